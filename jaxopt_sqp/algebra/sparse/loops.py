"""Carry out QDLDL's LDLᵀ factorisation as JAX loops that a CPU kernel can hold.

A *kernel* is a part of a solve that is compiled to one native function. Calling back from there to
Python costs more than factorising a matrix of a thousand rows whose factor has little fill. The
sparsity pattern fixes every multiplication, so they are listed once and the loops run down the
lists.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csc_array

from jaxopt_sqp.backend.arrays import entries, entry


@dataclass(frozen=True, eq=False)
class Elimination:
    """The index lists with which to factorise and solve for one sparsity pattern.

    A factor is one vector: the pivots, and then the entries below them, column by column.
    """

    order: Any  # the order in which the matrix's rows are eliminated
    rank: Any  # the inverse permutation of `order`
    rows: Any  # the row of each entry below the pivots, numbered in the order of elimination
    columns: Any  # the column of each such entry, numbered in the same way
    sources: Any  # for each factor entry, its index in the matrix's values, or past them for fill
    # One row of indices (target, first, second, pivot) for each update, which is
    # `factor[target] -= factor[first] * factor[second] / factor[pivot]`.
    updates: Any

    @staticmethod
    def of(upper: csc_array, lower: csc_array, order: np.ndarray) -> "Elimination":
        """Build the lists from the pattern `lower` of L and the `order` of elimination.

        `upper` is the matrix's upper triangle. Each of its entries holds that entry's position in
        the vector of values, counting from one.
        """
        size, counts = len(order), np.diff(lower.indptr)
        rows, columns = lower.indices.astype(int), np.repeat(np.arange(size), counts)
        keys = columns * size + rows

        def places(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            """Return the positions in the factor of the entries with these pairs of indices."""
            wanted = np.minimum(first, second) * size + np.maximum(first, second)
            return np.where(first == second, first, size + np.searchsorted(keys, wanted))

        given, rank = upper.tocoo(), np.argsort(order)
        sources = np.full(size + len(rows), given.data.max())
        sources[places(rank[given.row], rank[given.col])] = given.data - 1
        partners = np.arange(len(rows)) - lower.indptr[columns] + 1
        first = np.repeat(np.arange(len(rows)), partners)
        second = first - (np.arange(len(first)) - np.repeat(partners.cumsum() - partners, partners))
        updates = places(rows[first], rows[second]), size + first, size + second, columns[first]
        lists = order, rank, rows, columns, sources, np.stack(updates, axis=1)
        return Elimination(*(array.astype(np.int32) for array in lists))

    def factorise(self, values: Array, nudge: Array) -> Array:
        """Return the factor of the matrix with these `values`, plus `nudge` on its diagonal."""
        size = len(self.order)
        factor = entries(jnp.append(values, 0), self.sources)
        factor = factor + jnp.pad(entries(nudge, self.order), (0, len(self.rows)))

        def update(factor: Array, places: Array) -> tuple[Array, None]:
            target, first, second, pivot = (entry(factor, place) for place in places)
            return _written(factor, places[0], target - first * second / pivot), None

        factor = lax.scan(update, factor, self.updates)[0]
        return jnp.concatenate([factor[:size], factor[size:] / entries(factor, self.columns)])

    def solve(self, factor: Array, right: Array) -> Array:
        """Solve for the right-hand side `right` by forward and back substitution."""

        def substitute(vector: Array, term: tuple[Array, Array, Array]) -> tuple[Array, None]:
            target, source, value = term
            return _written(
                vector, target, entry(vector, target) - value * entry(vector, source)
            ), None

        pivots, below = jnp.split(factor, [len(self.order)])
        vector = lax.scan(substitute, entries(right, self.order), (self.rows, self.columns, below))[
            0
        ]
        vector = lax.scan(
            substitute, vector / pivots, (self.columns, self.rows, below), reverse=True
        )[0]
        return entries(vector, self.rank)


def _written(vector: Array, place: Array, value: Array) -> Array:
    """Return the vector with `value` written at the index `place`."""
    return lax.dynamic_update_slice(vector, value[None], [place], allow_negative_indices=False)
