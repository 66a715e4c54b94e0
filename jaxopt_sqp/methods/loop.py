"""The state of the loop that `solve` runs around a method, and the `Solution` that is made from it.

Besides the method's iterate and memory, the loop keeps the best point so far, which a failed solve
returns, and an optional history. `joined` merges the solutions of two methods that ran in turn.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    PyTree,
    entry,
    finite_or_zero,
    indices,
    norm,
    overwrite,
    select,
    sizes,
)
from jaxopt_sqp.methods.iterate import Iterate, add
from jaxopt_sqp.methods.nonsmooth.crossings import CROSSINGS
from jaxopt_sqp.optimality.audit import Claim
from jaxopt_sqp.optimality.residuals import Check
from jaxopt_sqp.problem.diagnosis import Details
from jaxopt_sqp.problem.solution import History, Solution, Status

# The latest point of a solve: an `Iterate` for a built-in method, or a `Record` for a user's own.
Latest: TypeAlias = Any


class _Best(NamedTuple):
    """The best point so far, with its functions' values and the result of its KKT test."""

    x: Array
    value: Array
    constraints: Array
    check: Check

    @staticmethod
    def at(iterate: Latest) -> "_Best":
        return _Best(iterate.x, iterate.value, iterate.constraints, iterate.check)

    def or_better(self, iterate: Latest) -> "_Best":
        """Return the better of this point and the iterate.

        A feasible point beats an infeasible one. Of two feasible points the lower wins, and of two
        infeasible points the less violated. An iterate whose status is neither `MAX_STEPS` nor
        `STALLED` always wins, because such a status is a statement about that very point.
        """
        check, status = iterate.check, iterate.status
        lower = check.feasible & (iterate.value <= self.value)
        nearer = check.feasible | (check.violation <= self.check.violation)
        verdict = (status != Status.MAX_STEPS.value) & (status != Status.STALLED.value)
        better = xp.where(self.check.feasible, lower, nearer) | verdict | xp.isnan(self.value)
        return select(better, _Best.at(iterate), self)


class Loop(NamedTuple):
    """The carry of the loop of a solve."""

    iterate: Latest
    memory: PyTree  # what the method keeps between steps
    best: _Best
    history: History | None
    # The evidence that the method is zigzagging across a kink that cannot be smoothed. When it
    # reaches `CROSSINGS`, the loop ends and the bundle method takes over. It is None if the bundle
    # method is not available.
    crossings: Array | None = None

    @staticmethod
    def at(iterate: Latest, memory: PyTree = None, history_rows: int = 0) -> "Loop":
        """Return the loop at its first iterate. It keeps no history if `history_rows` is zero."""
        history = None
        if history_rows:
            first = _history_row(iterate, xp.zeros_like(iterate.value))
            history = jax.tree.map(lambda a: xp.repeat(a[None], history_rows, axis=0), first)
        return Loop(iterate, memory, _Best.at(iterate), history)

    @property
    def running(self) -> Array:
        return self.iterate.running & (self.crossings is None or self.crossings < CROSSINGS)

    def after(self, iterate: Latest, memory: PyTree, keeps_last: bool) -> "Loop":
        """Return the loop after a step. With `keeps_last`, the new iterate counts as the best."""
        history = self.history and _recorded(self.history, self.iterate, iterate)
        best = _Best.at(iterate) if keeps_last else self.best.or_better(iterate)
        return Loop(iterate, memory, best, history, self.crossings)

    def stopped(self) -> "Loop":
        """Return the loop with the status `STOPPED`, unless it has already succeeded.

        Any other ending is overwritten, since the driver might follow it with a second method.
        """
        solved = self.iterate.status == Status.SOLVED.value
        status = xp.where(solved, self.iterate.status, Status.STOPPED.value)
        return self._replace(iterate=self.iterate._replace(status=status))

    def solution(self, form: Form) -> Solution:
        """Return the `Solution` at the best point, with flat vectors."""
        iterate, best, check, history = self.iterate, self.best, self.best.check, self.history
        if history is not None:
            # The rows after the last step repeat the last row that was written.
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
            _details(form, best.constraints, iterate),
        )


class End(NamedTuple):
    """The result of a loop."""

    solution: Solution
    smooth: Array  # false if the solve was ended on a kink by the bundle method
    claim: Claim | None  # the numbers behind the status, which the audit compares with JAX's own


def joined(first: Solution, second: Solution) -> tuple[Solution, Array]:
    """Merge the solutions of two methods that ran in turn.

    The result has the better of the two points, and the steps, evaluations and history of both
    runs. It is returned with a flag that says whether its point is that of `first`.
    """
    history = second.history
    if history is not None:
        rows = indices(len(history.value))

        def join(early: Array, late: Array) -> Array:
            chosen = xp.where(rows <= first.steps, rows, len(rows) + rows - first.steps)
            return xp.concatenate([early, late])[chosen]

        history = jax.tree.map(join, first.history, history)
    kept = _is_no_worse(first, second)
    # If the first point is kept, so is a status of `SOLVED`, `INFEASIBLE` or `UNBOUNDED`, which are
    # the lowest three codes. The second run's `INFEASIBLE` does not apply to that point either.
    stands = kept & (first.status <= Status.UNBOUNDED.value)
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
    """Return whether the first solution is at least as good as the second.

    A second solution that is `SOLVED` or `UNBOUNDED` always wins. A solution that is `INFEASIBLE`
    loses if the other point is feasible, since that refutes it, and otherwise wins. In all other
    cases the less violated point wins, and then the lower one. Violations below the first
    solution's accuracy count as equal.
    """
    floor = cast(Array, first.accuracy)
    one, other = (xp.maximum(solution.violation, floor) for solution in (first, second))
    ahead = xp.where(one == other, first.value <= second.value, one < other)
    ahead = xp.where(second.status == Status.INFEASIBLE.value, one == floor, ahead)
    ahead = xp.where(first.status == Status.INFEASIBLE.value, other > floor, ahead)
    return (
        ahead & (second.status != Status.SOLVED.value) & (second.status != Status.UNBOUNDED.value)
    )


def _details(form: Form, values: Array, last: Latest) -> Details:
    """Describe the constraints for a report. A user's method has no slopes, so all count as one."""
    slopes = xp.ones(form.m + 1, form.dtype)
    nearest = xp.minimum(xp.maximum(values, form.limits.low), form.limits.high)
    if isinstance(last, Iterate):
        point, size = last.point, sizes(last.point.x)
        rows = form.row_norms(point.jacobian, size)
        slopes = _or_infinite(xp.concatenate([rows, (abs(point.gradient) @ size)[None]]))
        if (excess := form.layout.is_excess).any():  # a soft constraint allows any value
            soft = form.row_norms(point.jacobian, xp.asarray(excess, form.dtype)) > 0
            nearest = xp.where(soft, values, nearest)
    return Details(_or_infinite(values), finite_or_zero(nearest), slopes)


def _or_infinite(number: Array) -> Array:
    return xp.where(xp.isnan(number), np.inf, number)


def _history_row(iterate: Latest, step_norm: Array) -> History:
    check = iterate.check
    residuals = check.violation, check.stationarity, check.complementarity
    return History(iterate.x, iterate.value, *residuals, step_norm)


def _recorded(history: History, old: Latest, new: Latest) -> History:
    """Return the history with a row for the new iterate, unless the step count did not rise."""

    def write(column: Array, value: Array) -> Array:
        value = xp.where(new.steps > old.steps, value, entry(column, new.steps))
        return overwrite(column, new.steps, value)

    return jax.tree.map(write, history, _history_row(new, norm(new.x - old.x)))
