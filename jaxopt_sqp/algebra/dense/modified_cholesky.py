"""Factorise a dense condensed KKT matrix in one pass, even if it is not positive definite.

The condensed matrix is the Hessian plus Σ weight·row·rowᵀ, over the constraints and bounds. As in
Gill and Murray (1974), each pivot is raised until it is positive and cannot make the rest of the
matrix grow, which amounts to adding to the Hessian's diagonal. The triangular factor is kept as its
inverse, so that a solve is two matrix-vector products and needs no substitution loop.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.dense.basis import Rows
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, entry, epsilon, indices, largest

# A pivot is raised until eliminating its variable lowers any other diagonal entry by at most that
# entry's magnitude plus this many times the typical curvature.
ALLOWANCE = 10
# A pivot that is raised for that reason also gets this many times the typical curvature, so that
# the elimination does not cancel all of a large weight on the diagonal.
SPARE = 0.1

_Pair = tuple[Array, Array]


class ModifiedCholesky(NamedTuple):
    """A `System` that holds the L·D·Lᵀ factors of the condensed matrix with raised pivots."""

    inverse: Array  # the inverse of the unit lower triangle L
    pivots: Array  # the diagonal of D
    # An estimate of the shift of the Hessian with which no pivot would have been raised. It is zero
    # if no pivot was raised by more than the level of rounding.
    missing: Array
    clear: Array  # whether every pivot was well above its rounding error, and none was raised
    rows: Rows
    weights: Array

    @staticmethod
    def of(matrix: Array, rows: Rows, weights: Array, unit: Array) -> "ModifiedCholesky":
        """Factorise `matrix`, which must already include the `rows` with their `weights`.

        `unit` is a typical curvature.
        """
        order, eps = indices(len(matrix)), epsilon(matrix)
        diagonal = xp.where(order[:, None] == order[None], matrix, 0).sum(axis=0)
        flat = ROUNDINGS * eps * abs(diagonal) + eps**0.5 * unit

        def eliminate(carry: _Pair, given: _Pair) -> tuple[_Pair, tuple[Array, Array, Array]]:
            """Eliminate one variable, storing the inverse of L in the entries that become zero."""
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
