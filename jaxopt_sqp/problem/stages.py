"""How the variables and the constraints of a control problem fall into stages.

A stage's variables are those that it carries over from the stage before, and then its own. It
carries its state, and a copy of any earlier variable that it or a later stage needs. So the
functions of a stage read only that stage, and only *links* join one stage to the next.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxopt_sqp.problem.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Part:
    """The cost, and then some constraints, as a function of one stage's variables.

    The last of its data is the stage's number. Of a link, it gives all but the next state.
    """

    function: Smooth
    start: int
    stop: int
    rows: np.ndarray  # for each of those stages, the places of its values among the constraints


@dataclass(frozen=True, eq=False)
class Stages:
    """Tables with a row for each stage, of places in the flat variables or constraints."""

    variables: np.ndarray  # -1 where a stage lacks a variable that others have
    carried: int  # how many of a stage's variables are
    links: np.ndarray  # the constraint that sets each entry of the state, which comes first
    parts: tuple[Part, ...]

    @property
    def first_state(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variable of state 0 its constraint, and the reverse. All others have -1."""
        rows, variables = self.links[0], self.variables[0, : self.links.shape[1]]
        count = len(rows) + sum(part.rows.size for part in self.parts)
        by_variable, by_row = np.full(self.variables.max() + 1, -1), np.full(count, -1)
        by_variable[variables], by_row[rows] = rows, variables
        return by_variable.astype(np.int32), by_row.astype(np.int32)

    @property
    def outline(self) -> Hashable:
        """All but the functions."""
        tables = self.variables, self.links, *(part.rows for part in self.parts)
        spans = ((part.start, part.stop) for part in self.parts)
        return self.carried, *spans, *((table.shape, table.tobytes()) for table in tables)


class Staging(Protocol):
    """The objective of a `StagedProblem`."""

    def stages(
        self, constraints: Any, variables: Any, multipliers: Any, smooth: Callable[..., Smooth]
    ) -> Stages:
        """From shapes. `smooth(function, width)` traces a `function(variables, stage, *args)`."""
