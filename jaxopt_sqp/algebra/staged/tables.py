"""Convert between a control problem's flat vectors and tables with one line for each stage.

A *stage* is one time step, and a *segment* is a run of stages with the same function. A stage's
variables are those that it *carries* over from the stage before, followed by its own. It carries
its state, and a *copy* of any earlier variable that it or a later stage reads. A variable's *home*
is its first occurrence in the table. A *link* is an equality that sets one carried variable.

A *row* is one constraint value or one bounded variable, and a *place* is an index into a flat
vector. Negative places mark the entries of a table that have no counterpart in the vector.
"""

from collections.abc import Hashable
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import added, entries, stored
from jaxopt_sqp.problem.stages import Stages


def _picked(values: Array, places: np.ndarray, *fillers: float) -> Array:
    """Return the flattened `values` at `places`, where -1, -2 and so on select the `fillers`."""
    found = entries(stored(values.reshape(-1)), np.maximum(places, 0).ravel().astype(np.int32))
    found = found.reshape(places.shape)
    for number, filler in enumerate(fillers, 1):
        if (places == -number).any():
            found = xp.where(places == -number, filler, found)
    return stored(found)


def _inverse(places: np.ndarray, size: int) -> np.ndarray:
    """Return, for each place below `size`, its first flat position in the table, or -1 if none."""
    found, at = np.full(size, -1), np.flatnonzero(places.ravel() >= 0)[::-1]
    found[places.ravel()[at]] = at
    return found


class Tables:
    """The index tables of one control problem, and the conversions that use them.

    A table over the rows has, for each stage, its links, then its own constraints, and then its
    bounds. A *tie* is a link that corresponds to no constraint of the user's: it keeps a copy equal
    to its source, or holds at zero a carried variable that the first stage lacks.

    These attributes have one line for each stage:

    - `variables` has the place of each variable, or -1 where the stage lacks one that others have.
    - `owned` marks the entries of `variables` that are homes.
    - `idle` marks the own (not carried) variables that the stage lacks.
    - `rows` has the place of each link and own constraint, with -1 for padding and -2 for a tie.
    - `sources` says where to find the gradient of each row, as `_sources` describes.
    """

    def __init__(self, stages: Stages) -> None:
        variables, carried, states = stages.variables, stages.carried, stages.links.shape[1]
        self.n, self.carried, self.variables = int(variables.max()) + 1, carried, variables
        self.m = states + sum(segment.rows.size for segment in stages.segments)
        self._homes = _inverse(variables, self.n)
        self.owned = np.isin(np.arange(variables.size), self._homes).reshape(variables.shape)
        self.idle = (variables < 0) & (np.arange(variables.shape[1]) >= carried)
        self._copies = np.flatnonzero(~self.owned & (variables >= 0)).astype(np.int32)
        links = np.where(self.owned[:, :carried], -1, -2)
        links[:, :states] = stages.links
        self.rows = np.concatenate([links, self._own_rows(stages)], axis=1)
        self._row_homes = _inverse(self.rows, self.m)
        self._leads = np.full(self.m, -1)
        self._leads[stages.links] = variables[:, :states]
        # In the segments' concatenated results, each stage has its cost and then its constraints.
        results = [
            np.pad(p.rows, ((0, 0), (1, 0)), constant_values=-1).ravel() for p in stages.segments
        ]
        self._results = _inverse(np.concatenate(results), self.m)
        self.sources = self._sources(sum(map(len, results)))

    @staticmethod
    def _own_rows(stages: Stages) -> np.ndarray:
        """Return the places of each stage's constraints other than links, padded with -1."""
        own = [
            segment.rows[:, ~np.isin(segment.rows[:1], stages.links).ravel()]
            for segment in stages.segments
        ]
        table = np.full((len(stages.links), sum(rows.shape[1] for rows in own)), -1)
        used = np.zeros(len(table), int)
        for segment, rows in zip(stages.segments, own, strict=True):
            at = np.arange(segment.start, segment.stop)
            table[at[:, None], used[at, None] + np.arange(rows.shape[1])] = rows
            used[at] = used[at] + rows.shape[1]
        return table[:, : used.max()]

    def _sources(self, results: int) -> np.ndarray:
        """Return, for each stage, where to find the gradients of the next links and its own rows.

        The next links are those of the following stage. The result indexes a stack of gradients:
        those of the segments' results, of which there are `results`, then a vector of zeros, and
        then one vector for copying each of a stage's variables.
        """
        variables, carried = self.variables, self.carried
        rows = np.concatenate([np.roll(self.rows[:, :carried], -1, 0), self.rows[:, carried:]], 1)
        sources = np.where(rows >= 0, self._results[rows], results)
        same = variables[1:, :carried, None] == variables[:-1, None]
        copied = sources[:-1, :carried]
        sources[:-1, :carried] = np.where(
            same.any(axis=2), results + 1 + same.argmax(axis=2), copied
        )
        sources[-1, :carried] = results
        return sources.astype(np.int32)

    def spread(self, vector: Array, padding: float = 0) -> Array:
        """Convert a flat step to a table, in which every copy of a variable has its value."""
        return _picked(vector, self.variables, padding)

    def blocks(self, vector: Array) -> Array:
        """Convert a flat gradient to a table, with each value at its home and zero elsewhere."""
        return _picked(vector, np.where(self.owned, self.variables, -1), 0)

    def unspread(self, table: Array) -> Array:
        """Convert a table to a flat vector, reading each variable from its home."""
        return _picked(table, self._homes)

    def collect(self, table: Array) -> Array:
        """Convert a table to a flat vector, summing each variable over its home and its copies."""
        if not len(self._copies):
            return self.unspread(table)
        places = self.variables.ravel()[self._copies].astype(np.int32)
        return added(self.unspread(table), xp.asarray(places), _picked(table, self._copies))

    def by_stage(self, rows: Array, padding: float = 0, tie: float = 0) -> Array:
        """Convert a flat vector over the constraints, and any bounds, to a table over the rows.

        Ties get the value `tie`, and other entries with no counterpart get `padding`.
        """
        bounds = np.where(self.owned & (len(rows) > self.m), self.m + self.variables, -1)
        return _picked(rows, np.concatenate([self.rows, bounds], axis=1), padding, tie)

    def by_row(self, table: Array, bounded: bool) -> Array:
        """Convert a table over the rows to a flat vector, with the bounds if `bounded`."""
        own, width = self.rows.shape[1], self.variables.shape[1]
        stage, row = np.divmod(self._row_homes, own)
        home, column = np.divmod(self._homes, width)
        places = [stage * table.shape[1] + row, home * table.shape[1] + own + column]
        return _picked(table, np.concatenate(places[: 1 + bounded]))

    def constraints(self, results: Array, x: Array) -> Array:
        """Assemble the flat constraint values from the segments' concatenated `results`.

        A segment's result for a link leaves out the state that the link sets, so that is added from
        x.
        """
        return _picked(results, self._results, 0) + _picked(x, self._leads, 0)

    def weights(self, weights: Array, rows: np.ndarray) -> Array:
        """Return the weight of each result of a segment at each of its stages.

        `weights` has those of the flat constraints and then that of the objective. `rows` has the
        places of the segment's constraints.
        """
        return _picked(weights, np.pad(rows, ((0, 0), (1, 0)), constant_values=self.m))


_tables: WeakKeyDictionary[Stages, Tables] = WeakKeyDictionary()
# Equal tables are the same object, since a `State` holds its tables and may be used with a problem
# that has been traced again.
_by_outline: WeakValueDictionary[Hashable, Tables] = WeakValueDictionary()


def tables_of(stages: Stages) -> Tables:
    """Return the `Tables` of these stages, which are built only once."""
    if stages not in _tables:
        _tables[stages] = _by_outline.setdefault(stages.outline, Tables(stages))
    return _tables[stages]
