"""The compact form of Byrd, Nocedal and Schnabel (1994)."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number

# What this algebra holds where the others have an array: a `Compact`, or the exact `Products`.
Implicit: TypeAlias = Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compact:
    """diag(base) + vectorsᵀ·middle·vectors, which is positive definite unless it is zero.

    It can be scaled and shifted as an array can.
    """

    base: Array
    vectors: Array  # a few long rows
    middle: Array

    __array_ufunc__ = None  # so that NumPy's numbers leave a product to this class

    @staticmethod
    def of(base: Array) -> "Compact":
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
        """The base stands for the size of the entries."""
        return Compact.of(abs(self.base))

    def __matmul__(self, step: Array) -> Array:
        return self.base * step + (self.middle @ (self.vectors @ step)) @ self.vectors

    def diagonal(self) -> Array:
        return self.base + (self.vectors * (self.middle @ self.vectors)).sum(axis=0)

    def dense(self) -> Array:
        low_rank = self.vectors.T @ self.middle @ self.vectors
        return xp.diag(self.base) + (low_rank + low_rank.T) / 2


def gram(vectors: Array, weights: Array) -> Array:
    """vectors·diag(weights)·vectorsᵀ, for weights that are not negative."""
    rows = vectors * xp.sqrt(weights)[None]
    return rows @ rows.T
