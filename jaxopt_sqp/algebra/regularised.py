"""Solve KKT systems with dual regularisation in their condensed form.

A *row* is one linearised constraint or one bounded variable, and its *weight* is one over its
regularisation. Eliminating the multipliers leaves the *condensed* matrix, which is the Hessian plus
Σ weight·row·rowᵀ. A row that is *held* at a target gets a large but finite weight, and iterative
refinement removes the error that this causes.

The file also defines what the solver for large QPs (`large_qp/`) needs from each algebra, that is,
from each way of storing the matrices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.algebra.shifts import SHIFT_GROWTH, correct_inertia
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, largest, smallest

# The regularisation that in effect removes a row from a system. It is finite even in float32.
UNHELD = 1e30


class KKTRows(Protocol):
    """A Jacobian followed by the rows of any bounds, in the layout that its algebra factorises."""

    def push(self, step: Array) -> Array:
        """Return the change in every row for a step, as `Form.push_rows` does."""

    def pull(self, weights: Array) -> Array:
        """Return the weighted sum of the rows, as `Form.pull_rows` does."""

    def curve(self, hessian: Hessian, step: Array) -> Array:
        """Multiply a step by a Hessian that is stored in the same layout."""

    def solve_condensed(
        self, factors: Any, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        """Solve the condensed system, and return the step and the change that it makes in the rows.

        The right-hand side is `pull(multipliers + penalties) - gradient`. The two vectors are
        passed separately, since the pull of the `penalties` may almost cancel in the solve.

        `factors` is the factorisation of the condensed matrix, in a format that only this class of
        rows can read.
        """


class LargeRows(KKTRows, Protocol):
    """`KKTRows` with the further operations that the solver for large QPs needs.

    Unless a subclass overrides `solve_condensed`, the factors are a pair: a `System` and the
    regularisation that it was made with.
    """

    def extents(self, moves: Array) -> Array:
        """Return the most that each row can change if each variable moves by up to `moves`."""

    def identity(self) -> Hessian:
        """Return the identity matrix, in the layout of a Hessian."""

    def ones(self) -> Array:
        """Return a vector of ones, in the layout of a step."""

    def invert(
        self, hessian: Hessian, weights: Array, unit: Array, margin: Array
    ) -> tuple[Any, Array]:
        """Factorise the condensed matrix for the given weights of the rows.

        Returns the factors, and whether the matrix's curvature exceeds `margin`. `unit` is a
        typical curvature.
        """

    def waiting(self, wrong: Array) -> Array:
        """Mark the rows that should stay held for now, even if their multiplier's sign is wrong.

        `wrong` marks all held rows whose multipliers have the wrong sign. By default no row waits.
        """
        return xp.zeros_like(wrong)

    def solve_condensed(
        self, factors: Any, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        system, regularisation = factors
        step, left = system.solve(gradient - self.pull(multipliers), penalties * regularisation)
        return step, (penalties - left) * regularisation


def regularisation_of(held: Array, weights: Array | None, dtype: np.dtype) -> Array:
    """Return each row's regularisation: zero if it is held, and otherwise one over its weight.

    A row with a weight of zero, or any row that is not held if `weights` is None, gets `UNHELD`.
    """
    others = UNHELD if weights is None else 1 / (weights + 1 / UNHELD)
    return xp.where(held, 0, others).astype(dtype)


def largest_weight(like: Array) -> float:
    """Return the largest weight that a row may have, relative to the Hessian's curvature.

    The rounding error in a row's value, times this weight, must stay far below the Hessian's own
    terms. The result is about 1e11 in float64 and 7e4 in float32.
    """
    return epsilon(like) ** -0.7


def schur_diagonal(norms: Array, unit: Array) -> Array:
    """Estimate the diagonal of J·H⁻¹·Jᵀ from the `norms` of the rows of J·H^(−½).

    A row of zeros gets one over `unit`, which is a typical curvature.
    """
    return xp.where(norms > smallest(norms), norms**2, 1 / unit)


def capped_weights(
    regularisations: tuple[Array, Array],
    own: Array,
    norms: Callable[[Array], Array],
    unit: Array,
    shielding: np.ndarray | bool = True,
) -> tuple[Array, Array]:
    """Return the weights of the constraints and of the bounds, from their two `regularisations`.

    The weights are capped, so that each variable's `own` curvature is not lost in rounding beside
    them. `norms(sizes)` must return |J|·sizes, and `unit` is a typical curvature.

    A constraint can have a larger weight if its variables are held by bounds, since a bound's
    weight adds to the variable's curvature. That is counted only for the variables marked as
    `shielding`, whose elimination passes none of the weight on to other variables.
    """
    most = largest_weight(unit)
    bounds = 1 / (regularisations[1] + 1 / (most * own))
    schur = schur_diagonal(norms(1 / xp.sqrt(own + bounds * shielding)), unit)
    return 1 / (regularisations[0] + schur / most), bounds


class RegularisedFactor(NamedTuple):
    """A factorised condensed matrix, with what is needed to refine its solutions."""

    factors: Any  # in the format that `rows.solve_condensed` reads
    rows: KKTRows
    hessian: Hessian  # including the shift
    weights: Array  # positive for the held rows, and zero for the others
    shift: Array  # the multiple of the identity that was added to the Hessian
    # The regularisation that the solution should have, or None to meet the targets exactly.
    regularisation: Array | None = None

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """Return the step and the multipliers, with the held rows at their `targets`.

        Repeated updates of the multipliers remove the residuals. Each update gains about as many
        digits as the weights have, and there are 3 in float64 and 6 in float32.
        """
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
    """A QP prepared for the solver for large QPs, with the scales that this solver needs.

    The QP's Jacobian must be `LargeRows`, and its `cap` must cover every row, bounds included.
    """

    qp: QP[LargeRows]
    norms: Array  # the 1-norm of each row
    unit: Array  # for each row, the weight at which weight·row·rowᵀ is as large as the Hessian
    least_shift: Array  # the smallest nonzero multiple of the identity to add to the Hessian
    flat: Array  # the curvature that cannot be told from zero
    blank: RegularisedFactor  # a placeholder of the right shape, to start a loop with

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
        """Factorise the condensed matrix, shifting the Hessian until its curvature is positive.

        The shift `first` is tried first. Later shifts are at least `least_shift`, and grow by
        `SHIFT_GROWTH` each time.
        """
        rows, hessian, least = self.qp.jacobian, self.qp.hessian, self.least_shift

        def attempt(shift: Array) -> tuple[Any, Array, Array]:
            margin = xp.maximum(self.flat, shift / SHIFT_GROWTH)
            larger = xp.maximum(SHIFT_GROWTH * xp.maximum(shift, self.flat), least)
            return *rows.invert(hessian + shift * rows.identity(), weights, least, margin), larger

        factors, shift = correct_inertia(attempt, first, self.blank.factors)
        return RegularisedFactor(factors, rows, hessian + shift * rows.identity(), weights, shift)
