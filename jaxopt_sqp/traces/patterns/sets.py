"""Store sets of inputs by number, so that an integer array can say what each entry depends on.

The inputs are the entries of the vector to which a linear map is applied. With one set number for
each entry of an array, slicing, gathering and the like only move numbers about. An array whose
entries all depend on the same inputs costs only one set.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

# The number of the empty set for an entry that is known to be zero.
SURELY_ZERO = 0
# The number of the empty set for an entry that depends on no input, but may be other than zero.
INDEPENDENT = 1
# A union may read this many times more members than the limit allows it to keep.
WORK_PER_MEMBER = 30


class TooDense(Exception):
    """The sets would take more memory than they are allowed."""


class Sets:
    """A growing store of sets of inputs. Its methods take and return arrays of set numbers.

    The sets are the rows of a boolean matrix in CSR format. The two empty sets come first, and then
    the `singletons`, which hold one input each.
    """

    def __init__(self, inputs: int, limit: int) -> None:
        """Start a store in which no single operation may make more than `limit` members in all."""
        self._inputs, self.limit, self._count = inputs, limit, inputs + 2
        self._starts = np.concatenate(
            [np.zeros(2, np.int32), np.arange(inputs + 1, dtype=np.int32)]
        )
        self._members = np.arange(inputs, dtype=np.int32)
        self.singletons = np.arange(2, inputs + 2, dtype=np.int32)

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        """Return the number of members in each set."""
        return self._starts[sets + 1] - self._starts[sets]

    def grew(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Return where the `new` sets differ from the `old` ones, which they must contain."""
        return (self.sizes(new) > self.sizes(old)) | ((old == SURELY_ZERO) & (new != SURELY_ZERO))

    def matrix(self, sets: np.ndarray) -> csr_array:
        """Return a boolean matrix with a row for each of these sets and a column for each input."""
        self.allow(self.sizes(sets).sum(dtype=np.int64))
        return self._table()[sets]

    def allow(self, members: int | np.integer) -> None:
        """Raise `TooDense` if this many members would exceed the limit."""
        if members > self.limit:
            raise TooDense

    def unite(self, owners: np.ndarray, sets: np.ndarray, size: int) -> np.ndarray:
        """Return `size` unions, of which union i has every `sets[k]` for which `owners[k]` is i."""
        united = np.zeros(size, np.int32)
        united[owners[sets != SURELY_ZERO]] = INDEPENDENT
        owners, sets = owners[sets > INDEPENDENT], sets[sets > INDEPENDENT]
        if not len(sets):
            return united
        choice = csr_array((np.ones(len(sets), bool), (owners, sets)), (size, self._count))
        work = np.diff(np.append(0, self.sizes(choice.indices).cumsum())[choice.indptr])
        self.allow(max(work.sum() // WORK_PER_MEMBER, np.minimum(work, self._inputs).sum()))
        product = choice @ self._table()
        sizes = np.diff(product.indptr)
        whole = self.sizes(sets) == sizes[owners]  # reuse a set that already equals the union
        united[owners[whole]] = sets[whole]
        new = np.flatnonzero((sizes > 0) & (united == INDEPENDENT))
        united[new] = self._add(product[new])
        return united

    def join(self, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the entrywise union of arrays of sets, with broadcasting."""
        for other in others:
            low, first = np.minimum(first, other), np.array(np.maximum(first, other))
            both = (low > INDEPENDENT) & (low != first)
            if pairs := int(np.count_nonzero(both)):
                sets = np.concatenate([low[both], first[both]])
                first[both] = self.unite(np.tile(np.arange(pairs, dtype=np.int32), 2), sets, pairs)
        return first

    def mix(self, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """Return the union along some axes, which are kept with a length of one."""
        shape = [1 if axis in axes else side for axis, side in enumerate(sets.shape)]
        owners = np.arange(np.prod(shape, dtype=int), dtype=np.int32)
        spread = np.broadcast_to(owners.reshape(shape), sets.shape)
        return self.unite(spread.ravel(), sets.ravel(), len(owners)).reshape(shape)

    def everything(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the union of all sets in these arrays, which is never `SURELY_ZERO`.

        If that union would exceed the limit, the result is the set of all inputs.
        """
        sets = np.unique(
            np.concatenate([[INDEPENDENT], *(a.ravel() for a in arrays)], dtype=np.int32)
        )
        try:
            return self.unite(np.zeros_like(sets), sets, 1).reshape(())
        except TooDense:
            return self._add(csr_array(np.ones((1, self._inputs), bool))).reshape(())

    def _table(self) -> csr_array:
        """Return the matrix of all sets so far."""
        starts = self._starts[: self._count + 1]
        flags = np.ones(starts[-1], bool)
        return csr_array((flags, self._members[: starts[-1]], starts), (self._count, self._inputs))

    def _add(self, rows: csr_array) -> np.ndarray:
        """Store each row as a new set, and return the new sets' numbers."""
        first, used = self._count, int(self._starts[self._count])
        if used + rows.nnz >= np.iinfo(np.int32).max // 2:
            raise TooDense
        self._starts = _extended(self._starts, first + 1, used + rows.indptr[1:])
        self._members = _extended(self._members, used, rows.indices)
        self._count = first + rows.shape[0]
        return np.arange(first, self._count, dtype=np.int32)


def _extended(store: np.ndarray, used: int, more: np.ndarray) -> np.ndarray:
    """Write `more` after the first `used` entries of a buffer, and return the buffer.

    A full buffer is replaced by one of twice the size needed, so that appending takes linear time.
    """
    end = used + len(more)
    if end > len(store):
        store = np.concatenate([store[:used], np.empty(2 * end - used, store.dtype)])
    store[used:end] = more
    return store
