"""Keep a dense Gauss-Newton Hessian JᵀJ as its *root* J, so that the product is never formed.

Forming JᵀJ rounds away any curvature below machine epsilon times the largest, which loses half of
the digits of J. The product Jᵀ(Jv) does not, and the dense QP solver needs nothing but such
products to make its basis orthonormal. Doing so amounts to a QR factorisation of J by modified
Gram-Schmidt.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp

# A root with more rows than columns, and more entries than this, is replaced by the triangle R of
# its QR factorisation, since RᵀR = JᵀJ. A smaller root is not worth a call to LAPACK, which cannot
# be part of a fused CPU kernel.
MAX_ROOT_ENTRIES = 2048


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rooted:
    """The matrix rootᵀ·root + rest, which supports `+`, `@` and `abs` as an array does."""

    root: Array
    rest: Array

    __array_ufunc__ = None  # makes NumPy's arrays leave arithmetic with a `Rooted` to this class

    @property
    def dtype(self) -> np.dtype:
        return self.rest.dtype

    def __len__(self) -> int:
        return len(self.rest)

    def __add__(self, matrix: Array) -> "Rooted":
        return Rooted(self.root, self.rest + matrix)

    def __abs__(self) -> "Rooted":
        """Return a matrix whose entries are upper bounds on the magnitudes of this one's."""
        return Rooted(abs(self.root), abs(self.rest))

    def __matmul__(self, step: Array) -> Array:
        return (self.root @ step) @ self.root + self.rest @ step

    def squares(self) -> Array:
        """Return the diagonal of rootᵀ·root."""
        return xp.ones(len(self.root), self.dtype) @ xp.square(self.root)

    def between(self, first: Array, second: Array) -> Array:
        """Return first·H·secondᵀ, where H is this matrix."""
        return (first @ self.root.T) @ (self.root @ second.T) + first @ self.rest @ second.T

    def dense(self) -> Array:
        return self.root.T @ self.root + self.rest


def compressed(root: Array) -> Array:
    """Return a matrix R with RᵀR = rootᵀ·root, which is square if `root` is tall and large."""
    tall = len(root) > root.shape[1] and root.size > MAX_ROOT_ENTRIES
    return xp.linalg.qr(root, mode="r") if tall else root
