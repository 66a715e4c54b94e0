"""Sparse KKT systems whose rows are held or free, for derivatives and certificates.

These must tell a little curvature from none, so they are factorised with pivoting.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.regularised import REACHED, regularisation_of
from jaxopt_sqp.algebra.sparse.rows import SparseRows
from jaxopt_sqp.algebra.sparse.system import SparseSystem
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, generic_vector, norm

# This many bisections bracket an eigenvalue of any size within 1%, and then inverse iteration
# converges at once unless others are as near.
BISECTIONS, INVERSE_ITERATIONS = 13, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HeldFactor:
    system: SparseSystem
    rows: SparseRows
    hessian: Array
    held: Array

    @staticmethod
    def of(
        rows: SparseRows,
        hessian: Array,
        held: Array,
        unit: Array,
        extra: Array | None = None,
        softest: Array | None = None,
    ) -> "HeldFactor":
        """`unit` is a typical curvature. `softest` is as for `SparseRows.system`."""
        regularisation = regularisation_of(held, extra, hessian.dtype)
        system = rows.system(hessian, regularisation, unit, pivoting=True, softest=softest)
        return HeldFactor(system, rows, hessian, held)

    @property
    def positive(self) -> Array:
        return self.system.positive

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """The weights of held bounds hide their multipliers, so those come from the balance."""
        rows, m, targets = self.rows, len(self.rows.norms), xp.where(self.held, targets, 0)
        moved = targets[m:] if rows.bounded else xp.zeros_like(gradient)
        slope = gradient + rows.curve(self.hessian, moved)
        rest, multipliers = self.system.solve(slope, targets - rows.times(moved))
        if rows.bounded:
            left = slope + rows.curve(self.hessian, rest) - rows.combined(multipliers)
            multipliers = multipliers + xp.concatenate([xp.zeros_like(rows.norms), left])
        return moved + rest, xp.where(self.held, multipliers, 0)


def lowest_eigenpair(
    rows: SparseRows, hessian: Array, held: Array, above: Array
) -> tuple[Array, Array]:
    """On the tangent space. The inertia shows on which side of a number its eigenvalues all lie."""
    tiny, targets = epsilon(above) * above, xp.zeros(len(held), hessian.dtype)
    top = xp.full_like(above, np.arcsinh(1 / epsilon(above)))

    def less(level: Array) -> SparseSystem:
        lowered = hessian - tiny * xp.sinh(level) * rows.identity()
        return HeldFactor.of(rows, lowered, held, above).system

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = less(middle).positive
        return xp.where(below, middle, bracket[0]), xp.where(below, bracket[1], middle)

    low, high = flow.repeat(BISECTIONS, bisect, (-top, top))
    system = less(low)

    def iterate(vector: Array) -> Array:
        vector = system.solve(-vector, targets)[0]
        return finite_or_zero(vector / xp.linalg.norm(vector))

    vector = flow.repeat(
        INVERSE_ITERATIONS, iterate, generic_vector(len(rows.ones()), hessian.dtype)
    )
    value = xp.clip(vector @ rows.curve(hessian, vector), tiny * xp.sinh(low), tiny * xp.sinh(high))
    return xp.where(high == top, np.inf, value), vector


def are_independent(rows: SparseRows, held: Array) -> Array:
    ones, identity = rows.ones(), rows.identity()
    norms = rows.magnitudes(ones)
    norms = xp.where(norms > 0, norms, 1)
    targets = held * norms * generic_vector(len(held), ones.dtype)
    factor = HeldFactor.of(rows, identity, held, ones[0])
    return (
        norm(held * (rows.times(factor.solve(0 * ones, targets)[0]) - targets) / norms) <= REACHED
    )
