"""Compute every entry of a sparse matrix from a few products with it.

Columns that share no row can have the same *colour*, and one product with the sum of their unit
vectors gives them all (Curtis, Powell and Reid, 1974). A *long* row, one with many entries, would
need a colour for each entry. So long rows are coloured among themselves, and come from products
with the transpose. A symmetric matrix needs no transpose, since each entry is read from the shorter
of its two rows.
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

# All colours are evaluated in one pass if their products have at most this many entries in total.
MAX_ENTRIES_AT_ONCE = 2**16
# Otherwise a pass has up to this many colours, which fills the processor's vector registers and
# still fits in its cache.
FEW = 4
# Using products with the transpose as well costs as much as this many extra colours.
SPLIT_COST = 3


class Passes(NamedTuple):
    """A plan to evaluate a linear map on a few colours at a time, keeping the wanted entries."""

    colours: np.ndarray  # the colour of each column, or -1 if the column is not needed
    groups: Any  # one row for each pass, which lists that pass's colours
    starts: Any  # the index in `wanted` at which each pass's entries begin
    # The position of each wanted entry in the flattened products of its pass. The array is padded,
    # so that `most` positions can be read from any start.
    wanted: np.ndarray
    most: int  # the largest number of wanted entries in one pass

    @staticmethod
    def of(
        colours: np.ndarray, colour: np.ndarray, row: np.ndarray, size: int
    ) -> tuple["Passes", np.ndarray]:
        """Plan the passes, and return them with the position of each entry in the result of `read`.

        `colours` has the colour of each column. The wanted entry k is element `row[k]` of the
        product for the colour `colour[k]`. `size` is the number of entries that one product's input
        and output have together.
        """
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
        """The number of colours."""
        return int(self.colours.max(initial=-1)) + 1

    def read(
        self, product: Callable[[Array], Array], dtype: np.dtype, splits: bool, together: int
    ) -> Array:
        """Evaluate the linear map `product` on every colour, and return the wanted entries.

        If `splits` is true, `product` can be differentiated. It is then linearised once, so that
        only its linear part is repeated in each pass. `together` is the number of products that fit
        in memory at once.
        """
        found = xp.zeros(len(self.wanted), dtype)
        if not self.most:
            return found
        if mode.is_stepwise():  # uncompiled, because the problem has a black box
            return self._one_by_one(product, dtype)
        # Without `stored`, XLA would evaluate the linear terms as constants while it compiles.
        colours = stored(jnp.asarray(self.colours))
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
        """Do the work of `read` in Python, with one call of `product` for each colour."""
        ends, found = [*self.starts[1:], len(self.wanted) - self.most], []
        for group, start, end in zip(self.groups, self.starts, ends, strict=True):
            table = xp.stack([product((self.colours == own).astype(dtype)) for own in group], 1)
            found.append(table.ravel()[self.wanted[start:end]])
        return xp.concatenate(found)


def _greedy(read: csr_array, avoided: csr_array) -> np.ndarray:
    """Colour the columns greedily, and return their colours.

    Each column in turn takes the lowest colour that is unclaimed in all its rows of `avoided`, and
    claims that colour in all its rows of `read`. A column with no entry in `read` gets -1. A row's
    claims are stored as the bits of an integer.
    """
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
    """Colour the columns so that those of one colour share no row. An empty column gets -1."""
    return _greedy(pattern, pattern)


def _rows_by_column(pattern: csr_array) -> Iterator[list[int]]:
    """Yield, for each column, the rows in which it has an entry."""
    columns = pattern.tocsc()
    rows = columns.indices.tolist()
    return (rows[start:end] for start, end in pairwise(columns.indptr.tolist()))


class Colouring(NamedTuple):
    """A plan to compute all entries of one sparse matrix from products with it."""

    products: tuple[Passes, ...]  # the passes with the matrix, and then any with its transpose
    # The position of each entry in the concatenated results of `products`, after which comes one
    # zero for the entries that are always zero.
    places: np.ndarray
    # For a symmetric matrix, the column that each entry is read from.
    columns: np.ndarray | None = None


def row_of_entries(pattern: csr_array) -> np.ndarray:
    """Return the row index of each stored entry."""
    return np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))


def _long_rows(pattern: csr_array) -> np.ndarray:
    """Mark the rows that should be read from products with the transpose.

    These are the rows with more entries than some limit. The limit is chosen to minimise a lower
    bound on the total number of colours.
    """
    lengths, rows = np.diff(pattern.indptr), row_of_entries(pattern)

    def least_colours(limit: int) -> int:
        crossing = np.bincount(pattern.indices[lengths[rows] > limit]).max(initial=0)
        return lengths[lengths <= limit].max(initial=0) + crossing + SPLIT_COST * (crossing > 0)

    limits = [int(lengths.max(initial=0))]
    while limits[-1]:
        limits.append(min(limits[-1] * 3 // 4, int(lengths[lengths < limits[-1]].max(initial=0))))
    return lengths > min(limits, key=least_colours)


def _only(pattern: csr_array, kept: np.ndarray) -> csr_array:
    """Return the pattern with only the entries that `kept` marks."""
    subset = csr_array((kept.copy(), pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
    subset.eliminate_zeros()
    return subset


def colour(pattern: csr_array, pulled: np.ndarray) -> Colouring:
    """Colour a Jacobian's pattern.

    The rows that `pulled` marks are read from products with the transpose, however short they are.
    """
    row, column = row_of_entries(pattern).astype(int), pattern.indices.astype(int)
    long = (_long_rows(pattern) | pulled)[row]
    size, places = sum(pattern.shape), np.empty_like(row)
    columns, rows = map(column_colours, (_only(pattern, ~long), _only(pattern, long).T))
    direct, places[~long] = Passes.of(columns, columns[column[~long]], row[~long], size)
    transposed, after = Passes.of(rows, rows[row[long]], column[long], size)
    places[long] = after + np.count_nonzero(~long)
    return Colouring((direct, transposed), places.astype(np.int32))


def colour_symmetric(pattern: csr_array, stored: csr_array) -> Colouring:
    """Colour a symmetric pattern, so that each entry is read from the shorter of its two rows.

    `stored` is the pattern in which the result is laid out. It is `pattern`, possibly with more
    diagonal entries, which are always zero.
    """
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
