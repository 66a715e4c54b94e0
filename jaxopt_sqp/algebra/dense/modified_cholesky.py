"""A dense condensed KKT system, factorised in one pass whatever its curvature.

As in Gill and Murray (1974), a pivot is raised until it is positive and cannot make the rest of the
matrix grow, which amounts to adding to the Hessian's diagonal. The triangle is kept as its inverse,
so that a solve is two products and no recurrence.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.dense.basis import Rows
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, entry, epsilon, indices, largest

# Eliminating a variable lowers another's diagonal by at most its size and this many units.
ALLOWANCE = 10
# A pivot that is raised for that gets this many units besides, so as not to use up a large weight.
SPARE = 0.1

_Pair = tuple[Array, Array]


class ModifiedCholesky(NamedTuple):
    inverse: Array  # of the unit triangle in L·D·Lᵀ
    pivots: Array
    missing: Array  # about the shift that would have made modifying it needless, or zero
    clear: Array  # whether every pivot was well above its rounding, and none was raised
    rows: Rows
    weights: Array

    @staticmethod
    def of(matrix: Array, rows: Rows, weights: Array, unit: Array) -> "ModifiedCholesky":
        """For the Hessian with its weighted rows. `unit` is a typical curvature."""
        order, eps = indices(len(matrix)), epsilon(matrix)
        diagonal = xp.where(order[:, None] == order[None], matrix, 0).sum(axis=0)
        flat = ROUNDINGS * eps * abs(diagonal) + eps**0.5 * unit

        def eliminate(carry: _Pair, given: _Pair) -> tuple[_Pair, tuple[Array, Array, Array]]:
            """The inverse of L takes the place of the entries that become zero."""
            (table, diagonal), (number, least) = carry, given
            row = entry(table, number)
            found, rest = entry(row, number), xp.where(order > number, row, 0)
            stable = largest(rest**2 / (abs(diagonal) + ALLOWANCE * unit + flat))
            pivot = xp.maximum(abs(found), least)
            pivot = xp.where(pivot < stable, stable + SPARE * unit, pivot)
            shares, row = rest / pivot, xp.where(order == number, 1, row)
            table = table * (order != number).astype(row.dtype)[None] - shares[:, None] * row[None]
            return (table, diagonal - shares * rest), (row, pivot, pivot - found)

        table, pivots, added = flow.scan(eliminate, (matrix, diagonal), (order, flat))
        inverse = xp.where(order[:, None] >= order[None], table, 0)
        missing = largest(xp.where(added > 2 * flat, added / (inverse**2).sum(axis=1), 0))
        clear = ((added == 0) & (pivots > flat)).all()
        return ModifiedCholesky(inverse, pivots, missing, clear, rows, weights)

    @property
    def positive(self) -> Array:
        return self.missing == 0

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        right = self.rows.pull(self.weights * targets) - gradient
        step = (self.inverse @ right / self.pivots) @ self.inverse
        return step, self.weights * (targets - self.rows.push(step))
