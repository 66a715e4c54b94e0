"""Hold a sparse Jacobian, and assemble the KKT systems that it makes with a sparse Hessian.

A *row* is one constraint or one bounded variable. A row misses its target by its regularisation
times its multiplier, and its *weight* is one over that regularisation. A *held* row is in the
working set, and has no regularisation. `LargeRows` documents the methods implemented here.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array

from jaxopt_sqp.algebra.regularised import UNHELD, LargeRows, schur_diagonal
from jaxopt_sqp.algebra.sparse.structure import Structure
from jaxopt_sqp.algebra.sparse.symmetric import Matrix
from jaxopt_sqp.algebra.sparse.system import SparseSystem
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import entries, epsilon

# The diagonal is regularised ("nudged") by this fraction of its natural size, since QDLDL does not
# pivot. A smaller nudge would lose the Hessian in rounding, and a larger one would leave more work
# to iterative refinement.
DIAGONAL_NUDGE = 1e-11
# The weight of a held bound is this many times its variable's curvature.
HELD_WEIGHT = 1e18
# The factorisation runs in float64, and would take rows that differ only by float32 rounding to be
# independent. So with pivoting, each constraint gets a relative regularisation of machine epsilon
# to this power, which makes such rows act as dependent again.
DEPENDENT = 1.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseRows(LargeRows):
    """A sparse Jacobian. If `bounded` is true, its products include a row for each variable."""

    values: Array  # the entries, in the order of `structure.jacobian`
    norms: Array  # the 1-norm of each constraint's gradient
    structure: Structure = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True}, default=False)

    @staticmethod
    def of(values: Array, structure: Structure) -> "SparseRows":
        ones = xp.ones(structure.hessian.matrix.shape[0], values.dtype)
        return SparseRows(values, structure.jacobian.push(abs(values), ones), structure)

    def _with_bounds(self, constraints: Array, bounds: Array) -> Array:
        return xp.concatenate([constraints, bounds]) if self.bounded else constraints

    def push(self, step: Array) -> Array:
        return self._with_bounds(self.structure.jacobian.push(self.values, step), step)

    def pull(self, weights: Array) -> Array:
        total = self.structure.jacobian.pull(self.values, weights[: len(self.norms)])
        return total + weights[len(self.norms) :] if self.bounded else total

    def extents(self, moves: Array) -> Array:
        return self._with_bounds(self.structure.jacobian.push(abs(self.values), moves), moves)

    def curve(self, hessian: Array, step: Array) -> Array:
        return self.structure.hessian.push(hessian, step)

    def identity(self) -> Array:
        return xp.asarray(self.structure.hessian.on_diagonal, self.values.dtype)

    def ones(self) -> Array:
        return xp.ones(self.structure.hessian.matrix.shape[0], self.values.dtype)

    def system(
        self,
        hessian: Array,
        regularisation: Array,
        unit: Array,
        pivoting: bool = False,
        softest: Array | None = None,
    ) -> SparseSystem:
        """Assemble and factorise the KKT system with the given regularisation of each row.

        `unit` is a typical curvature. A variable's nudge is proportional to `unit`, or to its own
        entry of `softest` if that is given.
        """
        pattern, m = self.structure.hessian, len(self.norms)
        own, weights = self.curve(abs(hessian), self.ones()) + unit, regularisation[m:]
        if self.bounded:
            weights = 1 / (regularisation[m:] + 1 / (HELD_WEIGHT * own))
            own = own + weights
            hessian = hessian + pattern.on_diagonal * entries(weights, pattern.rows)
        schur = schur_diagonal(
            self.structure.jacobian.push(abs(self.values), 1 / xp.sqrt(own)), unit
        )
        dual = regularisation[:m] + (epsilon(schur) ** DEPENDENT * schur if pivoting else 0)
        matrix = Matrix(
            xp.concatenate([hessian, self.values, -dual]),
            DIAGONAL_NUDGE
            * xp.concatenate([xp.full_like(own, unit) if softest is None else softest, -schur]),
            1 / xp.sqrt(xp.concatenate([own, schur + regularisation[:m]])),
        )
        return SparseSystem.of(matrix, weights, self.structure.solver, pivoting)

    def invert(
        self, hessian: Array, weights: Array, unit: Array, margin: Array
    ) -> tuple[tuple[SparseSystem, Array], Array]:
        """Factorise, and test the `margin` by the inertia of a second, lowered, Hessian."""
        regularisation = 1 / xp.maximum(weights, 1 / UNHELD)
        lowered = hessian - (margin + 2 * DIAGONAL_NUDGE * unit) * self.identity()
        positive = self.system(lowered, regularisation, unit).positive
        return (self.system(hessian, regularisation, unit), regularisation), positive


class HeldFactor(NamedTuple):
    """A `System` in which each row is held or free, for derivatives and for `certify`.

    Those must tell a little curvature from none, so the system is factorised with pivoting.
    """

    system: SparseSystem
    rows: SparseRows
    hessian: Array
    held: Array

    @property
    def positive(self) -> Array:
        return self.system.positive

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the step and the multipliers, with the held rows at their `targets`.

        The huge weights of held bounds lose their multipliers to rounding, so those multipliers are
        recovered from the stationarity condition.
        """
        rows, m, targets = self.rows, len(self.rows.norms), xp.where(self.held, targets, 0)
        moved = targets[m:] if rows.bounded else xp.zeros_like(gradient)
        slope = gradient + rows.curve(self.hessian, moved)
        rest, multipliers = self.system.solve(slope, targets - rows.push(moved))
        if rows.bounded:
            left = slope + rows.curve(self.hessian, rest) - rows.pull(multipliers)
            multipliers = multipliers + xp.concatenate([xp.zeros_like(rows.norms), left])
        return moved + rest, xp.where(self.held, multipliers, 0)
