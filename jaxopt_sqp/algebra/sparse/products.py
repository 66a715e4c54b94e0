"""Get every entry of a sparse matrix from a few products with it.

Columns that share no row have the same colour, and one product gives them all (Curtis, Powell and
Reid, 1974). A long row would need a colour for each of its entries, so long rows are coloured among
themselves and come from products with the transpose. A symmetric matrix needs no transpose, since
each entry is read from the shorter of its two rows.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array, tril

from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import entries, stored

# All colours are taken at once if their products have at most this many entries.
MAX_ENTRIES_AT_ONCE = 2**16
# Otherwise this many are, which fills the processor's vectors and still fits its cache.
FEW = 4
# What a second kind of product costs, in colours.
SPLIT_COST = 3


class Passes(NamedTuple):
    """Evaluates a linear map on a few colours at a time, and keeps only the wanted entries."""

    colours: np.ndarray  # of each column, or -1 if it is not needed
    groups: Any  # a row of colours for each pass
    starts: Any  # of each pass, among the wanted entries
    wanted: np.ndarray  # places in the passes' products, with room to read `most` from any start
    most: int

    @staticmethod
    def of(
        colours: np.ndarray, colour: np.ndarray, row: np.ndarray, size: int
    ) -> tuple["Passes", np.ndarray]:
        """For entries of a colour and a row each. Also returns where each will be in the result."""
        number = int(colours.max(initial=-1)) + 1
        passes = 1 if number * size <= MAX_ENTRIES_AT_ONCE else -(-number // FEW)
        width = max(-(-number // passes), 1)
        group, lane = np.divmod(colour, width)
        order, counts = np.argsort(group, kind="stable"), np.bincount(group, minlength=passes)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        most, groups = int(counts.max()), np.arange(passes * width).reshape(passes, width)
        starts, wanted = counts.cumsum() - counts, np.pad((row * width + lane)[order], (0, most))
        small = partial(np.asarray, dtype=np.int32)
        return Passes(colours, small(groups), small(starts), small(wanted), most), places

    @property
    def number(self) -> int:
        return int(self.colours.max(initial=-1)) + 1

    def read(
        self, product: Callable[[Array], Array], dtype: np.dtype, splits: bool, together: int
    ) -> Array:
        """A product that `splits` can be differentiated, which leaves only its linear part to be
        repeated in each pass.
        The memory is enough for so many directions `together`.
        """
        found = xp.zeros(len(self.wanted), dtype)
        if not self.most:
            return found
        if mode.is_stepwise():  # beside a black box
            return self._one_by_one(product, dtype)
        colours = stored(jnp.asarray(self.colours))  # or XLA works out linear terms as it compiles
        linear = jax.linearize(product, jnp.zeros(len(colours), dtype))[1] if splits else product

        def take(found: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
            group, start = given
            seeds = (colours[:, None] == group[None]).astype(dtype)
            fits = len(group) <= max(together, FEW)
            table = jax.vmap(linear, 1, 1)(seeds) if fits else lax.map(linear, seeds.T).T
            wanted = lax.dynamic_slice(self.wanted, [start], [self.most])
            return lax.dynamic_update_slice(found, entries(table.ravel(), wanted), [start]), None

        return lax.scan(take, found, (self.groups, self.starts))[0][: -self.most]

    def _one_by_one(self, product: Callable[[Any], Array], dtype: np.dtype) -> Array:
        ends, found = [*self.starts[1:], len(self.wanted) - self.most], []
        for group, start, end in zip(self.groups, self.starts, ends, strict=True):
            table = xp.stack([product((self.colours == own).astype(dtype)) for own in group], 1)
            found.append(table.ravel()[self.wanted[start:end]])
        return xp.concatenate(found)


def _greedy(read: csr_array, avoided: csr_array) -> np.ndarray:
    """Each column in turn takes a colour that is free in the rows that it is to avoid, and claims
    it in those from which it is read. A row's claims are the bits of an integer."""
    claimed, colours = [0] * read.shape[0], []
    for own, others in zip(_rows_by_column(read), _rows_by_column(avoided), strict=True):
        taken = 0
        for row in others:
            taken = taken | claimed[row]
        free = ~taken & (taken + 1)
        for row in own:
            claimed[row] = claimed[row] | free
        colours.append(free.bit_length() - 1 if own else -1)
    return np.array(colours, np.int32)


def column_colours(pattern: csr_array) -> np.ndarray:
    """Columns of one colour share no row. An empty column has the colour -1."""
    return _greedy(pattern, pattern)


def _rows_by_column(pattern: csr_array) -> Iterator[list[int]]:
    columns = pattern.tocsc()
    rows = columns.indices.tolist()
    return (rows[start:end] for start, end in pairwise(columns.indptr.tolist()))


class Colouring(NamedTuple):
    products: tuple[Passes, ...]  # with the matrix, and with its transpose if that is used
    places: np.ndarray  # of each entry, among their results and a last zero
    columns: np.ndarray | None = None  # from which each entry of a symmetric matrix is read


def row_of_entries(pattern: csr_array) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))


def _long_rows(pattern: csr_array) -> np.ndarray:
    """Those above the length that makes the least number of colours that could do the smallest."""
    lengths, rows = np.diff(pattern.indptr), row_of_entries(pattern)

    def least_colours(limit: int) -> int:
        crossing = np.bincount(pattern.indices[lengths[rows] > limit]).max(initial=0)
        return lengths[lengths <= limit].max(initial=0) + crossing + SPLIT_COST * (crossing > 0)

    limits = [int(lengths.max(initial=0))]
    while limits[-1]:
        limits.append(min(limits[-1] * 3 // 4, int(lengths[lengths < limits[-1]].max(initial=0))))
    return lengths > min(limits, key=least_colours)


def _only(pattern: csr_array, kept: np.ndarray) -> csr_array:
    subset = csr_array((kept.copy(), pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
    subset.eliminate_zeros()
    return subset


def colour(pattern: csr_array, pulled: np.ndarray) -> Colouring:
    """The rows that are marked as `pulled` come from the transpose, however short they are."""
    row, column = row_of_entries(pattern).astype(int), pattern.indices.astype(int)
    long = (_long_rows(pattern) | pulled)[row]
    size, places = sum(pattern.shape), np.empty_like(row)
    columns, rows = map(column_colours, (_only(pattern, ~long), _only(pattern, long).T))
    direct, places[~long] = Passes.of(columns, columns[column[~long]], row[~long], size)
    transposed, after = Passes.of(rows, rows[row[long]], column[long], size)
    places[long] = after + np.count_nonzero(~long)
    return Colouring((direct, transposed), places.astype(np.int32))


def colour_symmetric(pattern: csr_array, stored: csr_array) -> Colouring:
    """`stored` may also have diagonal entries that are always zero."""
    order = np.argsort(-np.diff(pattern.indptr), kind="stable")
    longest_first, rank = pattern[order][:, order], np.argsort(order)
    colours = _greedy(tril(longest_first), longest_first)[rank]
    row, column = row_of_entries(stored).astype(int), stored.indices.astype(int)
    row, column = np.where(rank[row] < rank[column], (column, row), (row, column))
    present = (row != column) | pattern.diagonal()[row]
    places = np.full(len(row), np.count_nonzero(present), np.int32)
    products, places[present] = Passes.of(
        colours, colours[column[present]], row[present], 2 * len(order)
    )
    return Colouring((products,), places, column.astype(np.int32))
