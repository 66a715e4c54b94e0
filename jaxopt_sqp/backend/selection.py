"""Work on the marked entries of a table, whose number compiled code cannot know."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.mode import is_stepwise


class Selection(NamedTuple):
    """A stepwise run keeps only the marked entries. Compiled code keeps all, and masks the rest."""

    marks: Array  # the table of flags
    places: Array  # in the flat table, of each entry that is kept, and
    columns: Array  # its column
    mask: Array  # one or zero

    @staticmethod
    def of(marks: Array, dtype: np.dtype) -> "Selection":
        flat = marks.ravel()
        places = xp.flatnonzero(flat) if is_stepwise() else xp.arange(len(flat), dtype=np.int32)
        mask = xp.ones(len(places), dtype) if is_stepwise() else flat.astype(dtype)
        return Selection(marks, places, places % max(marks.shape[1], 1), mask)

    def take(self, table: Array) -> Array:
        return table.ravel()[self.places] if is_stepwise() else table.ravel()

    def put(self, values: Array, others: float) -> Array:
        if not is_stepwise():
            return xp.where(self.marks, values.reshape(self.marks.shape), others)
        table = xp.full(self.marks.size, others, values.dtype)
        table[self.places] = values
        return table.reshape(self.marks.shape)

    def spread(self, by_column: Array) -> Array:
        return by_column[self.columns] if is_stepwise() else xp.tile(by_column, len(self.marks))

    def collect(self, values: Array) -> Array:
        """The sum in each column, of values that are zero where they are masked."""
        if not is_stepwise():
            return values.reshape(self.marks.shape).sum(axis=0)
        sums = xp.bincount(self.columns, values, self.marks.shape[1])
        return sums.astype(values.dtype, copy=False)
