"""Get every entry of a sparse matrix from a few products with it.

Columns that share no row have the same colour, and one product gives them all (Curtis, Powell and
Reid, 1974). A long row would need a colour for each of its entries, so long rows are coloured among
themselves and come from products with the transpose.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# What a second kind of product costs, in colours.
SPLIT_COST = 3


class Colours(NamedTuple):
    of: np.ndarray  # each column or row, or -1 if no product needs it
    number: int

    @staticmethod
    def for_columns(pattern: csr_array) -> "Colours":
        """Greedily, with the colours that each row has seen as the bits of an integer."""
        columns = pattern.tocsc()
        seen, rows, colours = [0] * pattern.shape[0], columns.indices.tolist(), []
        for start, end in pairwise(columns.indptr.tolist()):
            taken, own = 0, rows[start:end]
            for row in own:
                taken |= seen[row]
            free = ~taken & (taken + 1)
            for row in own:
                seen[row] |= free
            colours.append(free.bit_length() - 1 if own else -1)
        return Colours(np.array(colours, np.int32), max(colours, default=-1) + 1)


class Colouring(NamedTuple):
    columns: Colours
    rows: Colours
    # Of each entry, among the flattened products: the columns', the rows', and a last zero.
    places: np.ndarray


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
    part = csr_array((kept.copy(), pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
    part.eliminate_zeros()
    return part


def colour(pattern: csr_array) -> Colouring:
    row, column = row_of_entries(pattern).astype(int), pattern.indices.astype(int)
    long = _long_rows(pattern)[row]
    columns = Colours.for_columns(_only(pattern, ~long))
    rows = Colours.for_columns(_only(pattern, long).T)
    (m, n), direct = pattern.shape, columns.of[column].astype(int)
    transposed = m * columns.number + n * rows.of[row].astype(int) + column
    return Colouring(columns, rows, np.where(long, transposed, m * direct + row))


def colour_symmetric(pattern: csr_array, stored: csr_array) -> Colouring:
    """A long row is also a column, so no transpose is needed. `stored` may have more entries."""
    long, row = _long_rows(pattern), row_of_entries(pattern)
    short = Colours.for_columns(_only(pattern, ~long[row] & ~long[pattern.indices]))
    apart = Colours.for_columns(_only(pattern, long[pattern.indices]))
    colours = Colours(
        np.where(long, apart.of + short.number, short.of), short.number + apart.number
    )
    # An entry and its mirror image come from one place, which keeps the result symmetric.
    pair = row_of_entries(stored).astype(int), stored.indices.astype(int)
    row, column = np.minimum(*pair), np.maximum(*pair)
    row, column = np.where(long[row] & ~long[column], (column, row), (row, column))
    absent = (row == column) & ~pattern.diagonal()[row]
    places = (
        len(long) * np.where(absent, colours.number, colours.of[column].astype(int)) + row * ~absent
    )
    return Colouring(colours, Colours(np.zeros(0, np.int32), 0), places)
