"""The state that an iterate carries while its method solves a sequence of smoothed problems.

A *kink* is a point where a derivative jumps. Each kink is rounded off over a *width*, which is a
*share* of its *span*, the typical distance of its operand from the kink. A *level* is the smoothed
problem for one share, and the share falls from level to level. `smoothing.py` and `levels.py`
update this state.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import count, flag, select
from jaxopt_sqp.optimality.residuals import Check


class Standing(NamedTuple):
    """The parts of an iterate that differ between the user's problem and a smoothed one."""

    x: Array  # the point, in the solver's scaled variables
    value: Array
    constraints: Array
    check: Check  # the result of the KKT test
    tol: Array  # the tolerance of that test


class LevelProgress(NamedTuple):
    """The method's progress on the current level, or on the user's problem outside any level."""

    record: Array  # the stationarity residual when it last fell clearly below its earlier record
    poor_steps: Array  # the steps since that record that `smoothing.py` has judged to be poor
    polishes: Array  # the number of extra steps that were asked for after passing the KKT test

    @staticmethod
    def at(stationarity: Array) -> "LevelProgress":
        """Return the progress before any step, at a point with this stationarity residual."""
        return LevelProgress(stationarity, count(0), count(0))


class Level(NamedTuple):
    """The solution of one smoothed problem."""

    x: Array  # the point, in the user's units
    value: Array  # the smoothed objective there
    # The level's share, or zero if the level was not solved or cannot be extrapolated from.
    share: Array


class Continuation(NamedTuple):
    """The state of the smoothing, and the method's own view of the iterate.

    The iterate that holds a `Continuation` reports on the user's problem, whereas the method works
    on the smoothed one.
    """

    smoothed: Standing  # the point and its KKT test on the smoothed problem
    status: Array  # the status after the method's last step on the smoothed problem
    progress: LevelProgress
    last: Level  # the solution of the previous level
    sizes: Array  # the sizes of the variables when smoothing began, in the user's units
    steepest: Array  # the largest stationarity residual since smoothing began
    least: Array  # the user's optimal value as the last two solved levels predict it, or NaN
    allowed: Array  # by how much the value of a solution may differ from `least`
    # Whether this level began so near its solution that the active set should not change.
    near: Array
    spent: Array  # whether the levels have run out, so that smoothing is not tried again

    @staticmethod
    def at(standing: Standing, sizes: Array) -> "Continuation":
        """Return the state before any smoothing, for variables of the given sizes."""
        zero, no = standing.tol * 0, flag(False)
        progress, last = LevelProgress.at(zero + np.inf), Level(sizes, zero, zero)
        return Continuation(
            standing, count(0), progress, last, sizes, zero, zero + np.nan, zero, no, no
        )

    def resuming(self, old: "Continuation", same: Array) -> "Continuation":
        """Return this fresh state merged with the `old` one, after x or the problem has changed.

        If the problem is the `same`, all of the old state is kept except for its point. Otherwise
        the levels that were solved are no longer evidence, and only `progress`, `sizes` and
        `steepest` are kept.
        """
        begun = self._replace(progress=old.progress, sizes=old.sizes, steepest=old.steepest)
        return select(same, old._replace(smoothed=self.smoothed), begun)
