"""What an iterate remembers of the smoothed problems, or levels, that its method is solving."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import count, flag, select
from jaxopt_sqp.optimality.residuals import Check


class Standing(NamedTuple):
    """The parts of an iterate that differ between the user's problem and a smoothed one."""

    x: Array
    value: Array
    constraints: Array
    check: Check
    tol: Array


class LevelProgress(NamedTuple):
    """How the method is doing at the present widths."""

    record: Array  # the least stationarity
    poor_steps: Array  # since that record was set
    polishes: Array  # the steps that it has taken after passing the KKT test

    @staticmethod
    def at(stationarity: Array) -> "LevelProgress":
        return LevelProgress(stationarity, count(0), count(0))


class Level(NamedTuple):
    """The solution of one smoothed problem."""

    x: Array  # in the user's units
    value: Array
    share: Array  # of the spans, or zero if that problem was not solved


class Continuation(NamedTuple):
    """The iterate itself reports on the user's problem, and this holds the method's view."""

    smoothed: Standing
    status: Array  # of the method's last step on the smoothed problem
    progress: LevelProgress
    last: Level
    sizes: Array  # of the variables when smoothing began, in the user's units
    steepest: Array  # the largest stationarity since then
    least: Array  # the user's optimal value as the last two solved levels predict it, or NaN
    allowed: Array  # by how much a solution may miss that value
    near: Array  # whether this level began so near its solution that the active set should hold
    spent: Array  # whether the narrowest widths have been tried

    @staticmethod
    def at(standing: Standing, sizes: Array) -> "Continuation":
        zero, no = standing.tol * 0, flag(False)
        progress, last = LevelProgress.at(zero + np.inf), Level(sizes, zero, zero)
        return Continuation(
            standing, count(0), progress, last, sizes, zero, zero + np.nan, zero, no, no
        )

    def resuming(self, old: "Continuation", same: Array) -> "Continuation":
        """This new one, going on from the old after x has moved. The levels that were solved are
        evidence only for the `same` problem."""
        begun = self._replace(progress=old.progress, sizes=old.sizes, steepest=old.steepest)
        return select(same, old._replace(smoothed=self.smoothed), begun)
