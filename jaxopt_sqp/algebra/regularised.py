"""KKT systems with dual regularisation, solved in their condensed form.

Eliminating the multipliers leaves the Hessian plus Σ weight·row·rowᵀ, where a row's weight is one
over its regularisation. Iterative refinement removes what the regularisation has changed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.algebra.shifts import SHIFT_GROWTH, correct_inertia
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, largest, smallest

# The regularisation of a row that is not held at all. It is finite even in float32.
UNHELD = 1e30


class KKTRows(Protocol):
    """A Jacobian with the rows of any bounds, in the layout that its algebra factorises.

    `push` and `pull` mean what a form's `push_rows` and `pull_rows` do.
    """

    def push(self, step: Array) -> Array: ...

    def pull(self, weights: Array) -> Array: ...

    def curve(self, hessian: Hessian, step: Array) -> Array:
        """The product with a Hessian in the same layout."""

    def solve_condensed(
        self, factors: Any, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        """The step that balances the gradient with the rows' `multipliers` and `penalties`, and
        how far it moves the rows. The two are apart, since the second may all but cancel.

        The `factors` are of hessian + Σ weight·row·rowᵀ, and only these rows can read them.
        """


class LargeRows(KKTRows, Protocol):
    """What the solver for large QPs needs besides. Unless a subclass says otherwise, the factors
    are a `System` and the regularisation that it was made with."""

    def extents(self, moves: Array) -> Array:
        """As a form's `row_extents`."""

    def identity(self) -> Hessian: ...

    def ones(self) -> Array:
        """A step of ones."""

    def invert(
        self, hessian: Hessian, weights: Array, unit: Array, margin: Array
    ) -> tuple[Any, Array]:
        """The factors, and whether the curvature exceeds `margin`. `unit` is a typical one."""

    def waiting(self, wrong: Array) -> Array:
        """Which of the held rows whose multipliers have the wrong sign not to let go of yet."""
        return xp.zeros_like(wrong)

    def solve_condensed(
        self, factors: Any, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        system, regularisation = factors
        step, left = system.solve(gradient - self.pull(multipliers), penalties * regularisation)
        return step, (penalties - left) * regularisation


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


class RegularisedFactor(NamedTuple):
    factors: Any
    rows: KKTRows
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
            residuals = targets - rows.push(step)
            if self.regularisation is not None:
                residuals = residuals - self.regularisation * multipliers
            penalties, slope = self.weights * residuals, gradient + rows.curve(self.hessian, step)
            change, moved = rows.solve_condensed(self.factors, slope, multipliers, penalties)
            return step + change, multipliers + penalties - self.weights * moved

        updates = 3 if gradient.dtype.itemsize == 8 else 6
        return flow.repeat(updates, refine, (xp.zeros_like(gradient), xp.zeros_like(targets)))


class LargeQP(NamedTuple):
    """A QP whose Jacobian is `LargeRows`, with a cap for every row."""

    qp: QP[LargeRows]
    norms: Array  # of the rows
    unit: Array  # for each row, the weight that matches the Hessian
    least_shift: Array
    flat: Array  # the curvature that cannot be told from zero
    blank: RegularisedFactor  # of the right shape, to start a loop with

    @staticmethod
    def of(qp: QP[LargeRows], least_shift: Array) -> "LargeQP":
        rows, hessian, eps = qp.jacobian, qp.hessian, epsilon(qp.low)
        norms, scale = rows.extents(rows.ones()), largest(rows.curve(abs(hessian), rows.ones()))
        scale = xp.where(scale > eps**0.5 * least_shift, scale, least_shift)
        unit = scale / xp.where(norms > smallest(norms), norms, 1) ** 2
        factors = flow.unset(lambda: rows.invert(hessian, unit, scale, scale)[0])
        blank = RegularisedFactor(factors, rows, hessian, unit, xp.zeros_like(least_shift))
        return LargeQP(qp, norms, unit, least_shift, ROUNDINGS * eps * scale, blank)

    def factorise(self, weights: Array, first: Array) -> RegularisedFactor:
        """With the `first` shift or, while a pivot is flat, larger ones from the least up."""
        rows, hessian, least = self.qp.jacobian, self.qp.hessian, self.least_shift

        def attempt(shift: Array) -> tuple[Any, Array, Array]:
            margin = xp.maximum(self.flat, shift / SHIFT_GROWTH)
            larger = xp.maximum(SHIFT_GROWTH * xp.maximum(shift, self.flat), least)
            return *rows.invert(hessian + shift * rows.identity(), weights, least, margin), larger

        factors, shift = correct_inertia(attempt, first, self.blank.factors)
        return RegularisedFactor(factors, rows, hessian + shift * rows.identity(), weights, shift)
