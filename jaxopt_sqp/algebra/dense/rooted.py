"""A dense Hessian whose main part is kept as its root, so that it never has to be squared.

Forming JᵀJ rounds away any curvature below the rounding unit times the largest, which loses half of
the digits of J. The product Jᵀ(Jv) does not, and the dense QP solver needs nothing but products to
make its basis orthonormal. That is then the QR factorisation of J by modified Gram-Schmidt.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp

# A taller matrix with more entries than this is replaced by the triangle of its QR factorisation,
# which has the same square. A smaller one is not worth a call of LAPACK, which no kernel can hold.
MAX_ROOT_ENTRIES = 2048


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rooted:
    """The matrix rootᵀ·root + rest. It can be shifted and multiplied as an array can."""

    root: Array
    rest: Array

    __array_ufunc__ = None  # so that NumPy's arrays leave a sum to this class

    @property
    def dtype(self) -> np.dtype:
        return self.rest.dtype

    def __len__(self) -> int:
        return len(self.rest)

    def __add__(self, matrix: Array) -> "Rooted":
        return Rooted(self.root, self.rest + matrix)

    def __abs__(self) -> "Rooted":
        """This is no less than the magnitude of each entry."""
        return Rooted(abs(self.root), abs(self.rest))

    def __matmul__(self, step: Array) -> Array:
        return (self.root @ step) @ self.root + self.rest @ step

    def squares(self) -> Array:
        """The diagonal of rootᵀ·root."""
        return xp.ones(len(self.root), self.dtype) @ xp.square(self.root)

    def between(self, first: Array, second: Array) -> Array:
        """The inner products of the rows of one matrix with those of another."""
        return (first @ self.root.T) @ (self.root @ second.T) + first @ self.rest @ second.T

    def dense(self) -> Array:
        return self.root.T @ self.root + self.rest


def compressed(root: Array) -> Array:
    """A matrix with the same square, and with no more rows than columns if that saves work."""
    tall = len(root) > root.shape[1] and root.size > MAX_ROOT_ENTRIES
    return xp.linalg.qr(root, mode="r") if tall else root
