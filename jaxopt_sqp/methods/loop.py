"""What a solve carries from step to step besides the method's own state."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    PyTree,
    entry,
    finite_or_zero,
    indices,
    norm,
    overwrite,
    select,
)
from jaxopt_sqp.methods.iterate import add
from jaxopt_sqp.methods.nonsmooth.crossings import CROSSINGS
from jaxopt_sqp.optimality.audit import Claim
from jaxopt_sqp.optimality.residuals import Check
from jaxopt_sqp.problem.solution import History, Solution, Status

# An `Iterate` of a built-in method, or a `Record` of a user's own.
Latest: TypeAlias = Any


class _Best(NamedTuple):
    x: Array
    value: Array
    check: Check

    @staticmethod
    def at(iterate: Latest) -> "_Best":
        return _Best(iterate.x, iterate.value, iterate.check)

    def or_better(self, iterate: Latest) -> "_Best":
        """The lower of two feasible points, or else the less violated. A verdict keeps its own."""
        check, status = iterate.check, iterate.status
        lower = check.feasible & (iterate.value <= self.value)
        nearer = check.feasible | (check.violation <= self.check.violation)
        verdict = (status != Status.MAX_STEPS.value) & (status != Status.STALLED.value)
        better = xp.where(self.check.feasible, lower, nearer) | verdict | xp.isnan(self.value)
        return select(better, _Best.at(iterate), self)


class Loop(NamedTuple):
    iterate: Latest
    memory: PyTree  # the method's
    best: _Best
    history: History | None
    crossings: Array | None = None  # of hidden kinks, if the bundle method can take over

    @staticmethod
    def at(iterate: Latest, memory: PyTree = None, history_rows: int = 0) -> "Loop":
        history = None
        if history_rows:
            first = _history_row(iterate, xp.zeros_like(iterate.value))
            history = jax.tree.map(lambda a: xp.repeat(a[None], history_rows, axis=0), first)
        return Loop(iterate, memory, _Best.at(iterate), history)

    @property
    def running(self) -> Array:
        return self.iterate.running & (self.crossings is None or self.crossings < CROSSINGS)

    def after(self, iterate: Latest, memory: PyTree, keeps_last: bool) -> "Loop":
        history = self.history and _recorded(self.history, self.iterate, iterate)
        best = _Best.at(iterate) if keeps_last else self.best.or_better(iterate)
        return Loop(iterate, memory, best, history, self.crossings)

    def stopped(self) -> "Loop":
        """Unless it has succeeded. Any other ending might be followed by another try."""
        solved = self.iterate.status == Status.SOLVED.value
        status = xp.where(solved, self.iterate.status, Status.STOPPED.value)
        return self._replace(iterate=self.iterate._replace(status=status))

    def solution(self) -> Solution:
        """With flat vectors."""
        iterate, best, check, history = self.iterate, self.best, self.best.check, self.history
        if history is not None:
            rows = xp.minimum(indices(len(history.value)), iterate.steps)
            history = jax.tree.map(lambda column: column[rows], history)
        return Solution(
            best.x,
            _or_infinite(best.value),
            finite_or_zero(check.multipliers),
            finite_or_zero(check.bound_multipliers),
            iterate.status,
            iterate.steps,
            iterate.evaluations,
            _or_infinite(check.violation),
            _or_infinite(check.stationarity),
            _or_infinite(check.complementarity),
            history,
            check.accuracy,
        )


class End(NamedTuple):
    solution: Solution
    smooth: Array  # false if the bundle method has ended on a kink
    claim: Claim | None


def joined(first: Solution, second: Solution) -> tuple[Solution, Array]:
    """The answer after the steps of both, and whether it has the first one's point."""
    history = second.history
    if history is not None:
        rows = indices(len(history.value))

        def join(early: Array, late: Array) -> Array:
            chosen = xp.where(rows <= first.steps, rows, len(rows) + rows - first.steps)
            return xp.concatenate([early, late])[chosen]

        history = jax.tree.map(join, first.history, history)
    kept = _is_no_worse(first, second)
    stands = kept & (first.status <= Status.UNBOUNDED.value)  # or `SOLVED` or `INFEASIBLE`
    stands = stands | (kept & (second.status == Status.INFEASIBLE.value))
    return replace(
        select(kept, first, second),
        status=xp.where(
            stands & (second.status != Status.STOPPED.value), first.status, second.status
        ),
        steps=first.steps + second.steps,
        evaluations=add(first.evaluations, second.evaluations),
        history=history,
    ), kept


def _is_no_worse(first: Solution, second: Solution) -> Array:
    """A feasible point refutes a conflict. Otherwise a verdict beats none, and then the less
    violated or the lower point wins."""
    floor = cast(Array, first.accuracy)
    one, other = (xp.maximum(solution.violation, floor) for solution in (first, second))
    ahead = xp.where(one == other, first.value <= second.value, one < other)
    ahead = xp.where(second.status == Status.INFEASIBLE.value, one == floor, ahead)
    ahead = xp.where(first.status == Status.INFEASIBLE.value, other > floor, ahead)
    return (
        ahead & (second.status != Status.SOLVED.value) & (second.status != Status.UNBOUNDED.value)
    )


def _or_infinite(number: Array) -> Array:
    return xp.where(xp.isnan(number), np.inf, number)


def _history_row(iterate: Latest, step_norm: Array) -> History:
    check = iterate.check
    residuals = check.violation, check.stationarity, check.complementarity
    return History(iterate.x, iterate.value, *residuals, step_norm)


def _recorded(history: History, old: Latest, new: Latest) -> History:
    def write(column: Array, value: Array) -> Array:
        value = xp.where(new.steps > old.steps, value, entry(column, new.steps))
        return overwrite(column, new.steps, value)

    return jax.tree.map(write, history, _history_row(new, norm(new.x - old.x)))
