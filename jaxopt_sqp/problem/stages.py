"""Describe how the variables and the constraints of a control problem divide into stages.

A *stage* is one time step. Its variables are those that it *carries* over from the stage before,
followed by its own. It carries its state, and a copy of any earlier variable that it or a later
stage needs. So the functions of a stage read only that stage's variables, and only *links* join one
stage to the next. A link is the equality constraint that sets one entry of a stage's state.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.problem.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Segment:
    """A run of consecutive stages that share one function for their cost and some constraints.

    The function takes the variables of any one of those stages, and the stage's number as the last
    of its data. It returns the cost, followed by the constraints' values. For a link, it returns
    the constraint without the term for the next state, which belongs to another stage.
    """

    function: Smooth
    start: int  # the number of the first stage
    stop: int  # one more than the number of the last stage
    rows: np.ndarray  # for each of the stages, the indices of its values in the flat constraints


@dataclass(frozen=True, eq=False)
class Stages:
    """Tables that locate each stage's variables and constraints in the problem's flat vectors.

    Each table has a row for each stage, and its entries are indices into a flat vector.
    """

    variables: np.ndarray  # each variable's index, or -1 where a stage lacks one that others have
    carried: int  # how many of a stage's variables are carried over from the stage before
    # The index of the constraint that sets each entry of the state. The state comes first among a
    # stage's variables.
    links: np.ndarray
    segments: tuple[Segment, ...]

    @property
    def first_state(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the maps between the initial state's variables and the constraints that set them.

        One array gives a constraint's index for each variable, and the other a variable's index for
        each constraint, in that order. Entries that do not concern the initial state are -1.
        """
        rows, variables = self.links[0], self.variables[0, : self.links.shape[1]]
        count = len(rows) + sum(segment.rows.size for segment in self.segments)
        by_variable, by_row = np.full(self.variables.max() + 1, -1), np.full(count, -1)
        by_variable[variables], by_row[rows] = rows, variables
        return by_variable.astype(np.int32), by_row.astype(np.int32)

    @property
    def outline(self) -> Hashable:
        """Return a hashable key that describes everything here except the segments' functions."""
        tables = self.variables, self.links, *(segment.rows for segment in self.segments)
        spans = ((segment.start, segment.stop) for segment in self.segments)
        return self.carried, *spans, *((table.shape, table.tobytes()) for table in tables)


class Staging(Protocol):
    """The interface by which the objective of a `StagedProblem` describes the problem's stages."""

    def stages(
        self,
        constraints: PyTree,
        variables: PyTree,
        multipliers: PyTree,
        smooth: Callable[..., Smooth],
    ) -> Stages:
        """Return the stages, given the shapes of the variables and of the multipliers.

        `smooth(function, width)` traces `function(variables, stage, *args)`, where `variables` is
        the vector of one stage's `width` variables.
        """
