"""Hold the positions of a sparse matrix's entries, and multiply by a matrix with that pattern.

Products use SciPy in a stepwise (uncompiled) run, and a JAX segment sum in compiled code.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.sparse import csc_array, csr_array

from jaxopt_sqp.algebra.sparse.products import row_of_entries
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import entries


@dataclass(frozen=True, eq=False)
class Pattern:
    """A sparsity pattern. A matrix with this pattern is one vector of values, row after row."""

    matrix: csr_array

    @staticmethod
    def of(matrix: csr_array) -> "Pattern":
        matrix.sort_indices()
        return Pattern(matrix)

    @cached_property
    def rows(self) -> Any:
        """The row index of each entry."""
        return row_of_entries(self.matrix)

    @cached_property
    def columns(self) -> Any:
        """The column index of each entry."""
        return self.matrix.indices.astype(np.int32, copy=False)

    @cached_property
    def on_diagonal(self) -> Any:
        """Whether each entry is on the diagonal."""
        return self.rows == self.columns

    @cached_property
    def _transpose(self) -> csc_array:
        return self.matrix.T

    def push(self, values: Array, vector: Array) -> Array:
        """Multiply a vector by the matrix that has these `values`."""
        if mode.is_stepwise():
            return filled(self.matrix, values) @ vector
        return _sums(values, vector, self.columns, self.rows, self.matrix.shape[0])

    def pull(self, values: Array, weights: Array) -> Array:
        """Multiply `weights` by the transpose of the matrix that has these `values`."""
        if mode.is_stepwise():
            return filled(self._transpose, values) @ weights
        return _sums(values, weights, self.rows, self.columns, self.matrix.shape[1])


def filled(matrix: csr_array | csc_array, values: Array | np.ndarray) -> csr_array | csc_array:
    """Return a matrix that shares the indices of `matrix`, but has the given values.

    This bypasses SciPy's constructors, whose check of the indices takes longer than a small
    product.
    """
    new = object.__new__(type(matrix))
    vars(new).update(vars(matrix), data=values)
    return new


def _sums(values: Array, vector: Array, sources: Any, targets: Any, size: int) -> Array:
    """Return the vector in which each `values[k] * vector[sources[k]]` is added at `targets[k]`."""
    if not len(sources):
        return xp.zeros(size, values.dtype)
    return jax.ops.segment_sum(values * entries(vector, sources), targets, size)
