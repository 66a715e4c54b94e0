"""KKT systems with dual regularisation, solved in their condensed form.

Eliminating the multipliers leaves the Hessian plus Σ weight·row·rowᵀ, where a row's weight is one
over its regularisation. Iterative refinement removes what the regularisation has changed.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.algebra.shifts import SHIFT_GROWTH, Factors, correct_inertia
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import epsilon, largest, smallest

# The regularisation of a row that is not held at all. It is finite even in float32.
UNHELD = 1e30


Given = TypeVar("Given", contravariant=True)


class KKTRows(Protocol[Given]):
    """Rows with a way to factorise hessian + Σ weight·row·rowᵀ. Only they can read the factors."""

    def times(self, step: Array) -> Array: ...

    def combined(self, weights: Array) -> Array: ...

    def curve(self, hessian: Hessian, step: Array) -> Array: ...

    def solve_condensed(
        self, factors: Given, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        """The step that balances the gradient with the rows' `multipliers` and `penalties`, and
        how far it moves the rows. The two are apart, since the second may all but cancel."""


class LargeRows(KKTRows[Factors], Protocol[Factors]):
    """What the QP solver needs besides."""

    def magnitudes(self, sizes: Array) -> Array: ...

    def identity(self) -> Array: ...

    def ones(self) -> Array:
        """A step of ones."""

    def invert(
        self, hessian: Hessian, weights: Array, unit: Array, margin: Array
    ) -> tuple[Factors, Array]:
        """The factors, and whether the curvature exceeds `margin`. `unit` is a typical one."""

    def waiting(self, wrong: Array) -> Array:
        """Which of the held rows whose multipliers have the wrong sign not to let go of yet."""

    def blank(self, hessian: Hessian) -> Factors:
        """Factors of the right shape."""


def regularisation_of(held: Array, weights: Array | None, dtype: np.dtype) -> Array:
    """Zero for a held row, and for any other one over its weight, if it has one."""
    others = UNHELD if weights is None else 1 / (weights + 1 / UNHELD)
    return xp.where(held, 0, others).astype(dtype)


def largest_weight(like: Array) -> float:
    """Rounding in a row's value, times this, must stay far below the Hessian's own terms."""
    return epsilon(like) ** -0.7


def schur_diagonal(norms: Array, unit: Array) -> Array:
    """About the diagonal of J·H⁻¹·Jᵀ, from the norms of J·H^(−½)."""
    return xp.where(norms > smallest(norms), norms**2, 1 / unit)


def capped_weights(
    regularisations: tuple[Array, Array],
    own: Array,
    norms: Callable[[Array], Array],
    unit: Array,
    shielding: np.ndarray | bool = True,
) -> tuple[Array, Array]:
    """The weights of constraints and of bounds, but no more than leaves the variables' `own`
    curvature visible beside them. `norms(sizes)` gives those of the constraints' gradients.

    A variable that a bound holds can bear a larger weight, if it is `shielding`: if eliminating it
    passes none of that on to others.
    """
    most = largest_weight(unit)
    bounds = 1 / (regularisations[1] + 1 / (most * own))
    schur = schur_diagonal(norms(1 / xp.sqrt(own + bounds * shielding)), unit)
    return 1 / (regularisations[0] + schur / most), bounds


def hessian_scale(rows: LargeRows, hessian: Hessian, least_shift: Array) -> Array:
    scale = largest(rows.curve(abs(hessian), rows.ones()))
    return xp.where(scale > epsilon(scale) ** 0.5 * least_shift, scale, least_shift)


def unit_weights(rows: LargeRows, hessian: Hessian, least_shift: Array) -> Array:
    norms = rows.magnitudes(rows.ones())
    return (
        hessian_scale(rows, hessian, least_shift) / xp.where(norms > smallest(norms), norms, 1) ** 2
    )


class RegularisedFactor(NamedTuple, Generic[Factors]):
    factors: Factors
    rows: KKTRows[Factors]
    hessian: Hessian  # with the shift
    weights: Array  # of the held rows, and else zero
    shift: Array
    regularisation: Array | None = None  # that the rows are meant to have, if they are not exact

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """The step with the held rows at their targets. Updates of the multipliers remove the
        residuals, and each gains about as many digits as the weights have."""
        targets, rows = xp.where(self.weights > 0, targets, 0), self.rows

        def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step, multipliers = carry
            residuals = targets - rows.times(step)
            if self.regularisation is not None:
                residuals = residuals - self.regularisation * multipliers
            penalties, slope = self.weights * residuals, gradient + rows.curve(self.hessian, step)
            change, moved = rows.solve_condensed(self.factors, slope, multipliers, penalties)
            return step + change, multipliers + penalties - self.weights * moved

        updates = 3 if gradient.dtype.itemsize == 8 else 6
        return flow.repeat(updates, refine, (xp.zeros_like(gradient), xp.zeros_like(targets)))


def factorise_regularised(
    hessian: Hessian, rows: LargeRows[Factors], weights: Array, shifts: tuple[Array, Array, Array]
) -> RegularisedFactor[Factors]:
    """Factorise with the first shift or, while a pivot is flat, larger ones from the least up."""
    first, least_shift, flat = shifts

    def attempt(shift: Array) -> tuple[Factors, Array, Array]:
        margin = xp.maximum(flat, shift / SHIFT_GROWTH)
        factors, positive = rows.invert(
            hessian + shift * rows.identity(), weights, least_shift, margin
        )
        larger = xp.maximum(SHIFT_GROWTH * xp.maximum(shift, flat), least_shift)
        return factors, positive, larger

    factors, shift = correct_inertia(attempt, first)
    return RegularisedFactor(factors, rows, hessian + shift * rows.identity(), weights, shift)


class LargeSolution(NamedTuple):
    step: Array
    multipliers: Array
    sides: Array
    factor: RegularisedFactor
    solved: Array
    elastic: Array
    exact: Array  # the held rows are at their limits, and not just near


class LargeQP(NamedTuple):
    """A QP whose Jacobian is `LargeRows`, with a cap for every row."""

    qp: QP
    unit: Array  # for each row, the weight that matches the Hessian
    least_shift: Array
    flat: Array

    def factorise(self, weights: Array, shift: Array) -> RegularisedFactor:
        shifts = shift, self.least_shift, self.flat
        return factorise_regularised(self.qp.hessian, self.qp.jacobian, weights, shifts)
