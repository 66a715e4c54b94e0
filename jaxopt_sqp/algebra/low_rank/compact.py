"""Store a limited-memory Hessian in the compact form of Byrd, Nocedal and Schnabel (1994).

That form is a diagonal matrix plus a matrix of low rank. `parts/limited_memory.py` updates it.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number

# The type of a Hessian in low-rank algebra, where other algebras have an array. It is either a
# `Compact` model, or `krylov.Products` for the exact Hessian.
Implicit: TypeAlias = Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compact:
    """The matrix diag(base) + vectorsᵀ·middle·vectors, which is positive definite or zero.

    As with an array, it can be multiplied by a number or a vector. A diagonal `Compact` can be
    added to it or subtracted from it.
    """

    base: Array
    vectors: Array  # shape (rank, n), where the rank is small
    middle: Array  # shape (rank, rank)

    __array_ufunc__ = None  # makes NumPy's scalars leave a product with a `Compact` to this class

    @staticmethod
    def of(base: Array) -> "Compact":
        """Return diag(base), with no low-rank part."""
        nothing = xp.zeros((0, len(base)), base.dtype)
        return Compact(base, nothing, nothing[:, :0])

    def __rmul__(self, factor: Number) -> "Compact":
        return Compact(factor * self.base, self.vectors, factor * self.middle)

    def __add__(self, shift: "Compact") -> "Compact":
        assert not len(shift.vectors)
        return replace(self, base=self.base + shift.base)

    def __sub__(self, shift: "Compact") -> "Compact":
        return self + -1 * shift

    def __abs__(self) -> "Compact":
        """Return diag(|base|), as an estimate of the size of the entries."""
        return Compact.of(abs(self.base))

    def __matmul__(self, step: Array) -> Array:
        return self.base * step + (self.middle @ (self.vectors @ step)) @ self.vectors

    def diagonal(self) -> Array:
        return self.base + (self.vectors * (self.middle @ self.vectors)).sum(axis=0)

    def dense(self) -> Array:
        low_rank = self.vectors.T @ self.middle @ self.vectors
        return xp.diag(self.base) + (low_rank + low_rank.T) / 2


def gram(vectors: Array, weights: Array) -> Array:
    """Return vectors·diag(weights)·vectorsᵀ, for weights that are not negative."""
    rows = vectors * xp.sqrt(weights)[None]
    return rows @ rows.T
