"""Look further into the result of a stepwise solve, to help the user mend the model.

A stepwise solve runs in Python, so it can do rare work without compiling it. It checks whether a
variable has no effect. After `INFEASIBLE` it also prepares a search for a smaller conflict.
"""

import zlib
from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra import costs
from jaxopt_sqp.algebra.choice import TooLarge
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import count
from jaxopt_sqp.backend.host import is_key
from jaxopt_sqp.backend.runner import TRIPS_WORTH_COMPILING
from jaxopt_sqp.driver import drive
from jaxopt_sqp.methods.default import Default
from jaxopt_sqp.methods.iterate import Iterate, Request
from jaxopt_sqp.problem.diagnosis import Conflict, Findings, weightiest_first
from jaxopt_sqp.problem.differences import nearby_point
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.progress import Watching

# After a failure, a variable has run away if it has grown to this many times max(1, |start|).
FAR_AFTER_FAILURE = 1e6
# The same after a success, where a large value is more likely to be meant.
FAR_AFTER_SUCCESS = 1e10
# The search for a smaller conflict may take about this many operations, or five seconds.
SEARCH_WORK = 5e9
# A step of that search costs about this many operations in Python,
STEP_WORK = 1e6
# and this many more for each variable and constraint.
ROW_WORK = 1e4
# Each solve of that search takes at most this many steps.
TRIAL_STEPS = 100


def findings_of(
    stated: Form, request: Request, solution: Solution, view: Form, last: Iterate
) -> Findings:
    """Examine a flat solution. `last` is the method's last iterate, and `view` is its algebra."""
    form, start = view.in_units(last.units), np.asarray(stated.limits.clip(request.x))
    effects = _effects(form, last.point)
    idle = (effects == 0) & (form.limits.lower < form.limits.upper)
    idle = _confirmed(form, last.point, idle, start)
    x, reach = np.asarray(solution.x), FAR_AFTER_SUCCESS if solution.success else FAR_AFTER_FAILURE
    unbounded = np.isinf(np.where(x > 0, stated.limits.upper, stated.limits.lower))
    far = unbounded & (abs(x) > reach * np.maximum(abs(start), 1))
    search = None
    if solution.status == Status.INFEASIBLE.value and not any(
        f.may_be_watched for f in stated.functions
    ):
        search = _Search(stated, request.tol, solution).run
    return Findings(start, np.asarray(idle), ~np.isfinite(effects), far, search)


def _confirmed(form: Form, point: Point, idle: Array, start: np.ndarray) -> Array:
    """Return which of the `idle` variables also have no effect when they are near their start.

    One point does not show that, since a derivative also vanishes at a minimum. The constraints are
    tried first, because `Barrier` promises to evaluate the objective only where they hold.
    """
    if not (idle.any() and np.isfinite(point.value)):
        return xp.zeros_like(idle)
    nearby = nearby_point(np.asarray(start / form.scale), (form.limits.lower, form.limits.upper))
    try:
        for functions in [form.with_functions(has_objective=False)] * bool(form.m) + [form]:
            moved = xp.where(idle, nearby, point.x)
            idle = idle & (_effects(functions, functions.point_at(moved)) == 0)
    except Exception:  # a simulator that fails at this extra point must not cost the solution
        return xp.zeros_like(idle)
    return idle


def _effects(form: Form, point: Point) -> Array:
    """Return, for each variable, the summed magnitudes of all functions' derivatives by it."""
    if not form.m:
        return abs(point.gradient)
    return abs(point.gradient) + form.pull_magnitudes(
        point.jacobian, xp.ones_like(point.constraints)
    )


def _conflict_in(solution: Solution) -> Conflict:
    assert solution._details is not None
    return Conflict(solution.x, solution.multipliers, solution.bound_multipliers, solution._details)


class _Search:
    """Shrinks a conflict by the deletion filter (Chinneck and Dravnieks, 1991).

    It solves the problem again, with no objective and with some of the conflict's constraints left
    out. If that is still `INFEASIBLE`, they were not needed. The bounds always stay, because the
    functions may not be evaluated outside them.
    """

    def __init__(self, stated: Form, tol: Array, solution: Solution) -> None:
        self._form = stated.with_functions(has_objective=False)
        # The search runs later, and is left out if the user has changed the data in place by then.
        self._checksums = self._checksums_now()
        self._tol, self._best, self._x64 = tol, _conflict_in(solution), mode.config.jax_enable_x64
        running = mode.current()
        assert running is not None
        self._mode = replace(running, trips=0, most_trips=TRIPS_WORTH_COMPILING)
        self._steps = 0.0  # that are left

    def run(self) -> Conflict:
        """Return the smallest conflict that is found within the allowed work."""
        if self._checksums_now() == self._checksums:
            with jax.enable_x64(self._x64), suppress(mode.OutOfTrips, TooLarge):
                mode.run_stepwise(self._mode, self._shrink)
        return self._best

    def _checksums_now(self) -> list[int]:
        arrays = (a for a in self._form.functions.given if not is_key(a))
        return [zlib.crc32(np.asarray(a).tobytes()) for a in arrays]

    def _members(self) -> list[int]:
        """Return the constraints of the best conflict so far, the weightiest first."""
        return weightiest_first(self._best.multipliers, self._best.details.slopes[:-1])

    def _shrink(self) -> None:
        form = self._form
        step = STEP_WORK + ROW_WORK * (form.n + form.m) + costs.first_derivatives(form)
        self._steps = SEARCH_WORK / step
        # A conflict among the linear constraints is preferred, since no other start can mend it.
        if not form.layout.linear_rows[self._members()].all():
            self._try(np.flatnonzero(form.layout.linear_rows).tolist())
        # Groups are left out from the light end, and they halve in size down to single constraints.
        size = len(self._members())
        while size > 1:
            size, waiting = -(-min(size, len(self._members())) // 2), self._members()
            while waiting and self._steps >= 1:
                members, group = self._members(), set(waiting[-size:])
                self._try([row for row in members if row not in group])
                waiting = list(filter(set(self._members()).__contains__, waiting[:-size]))

    def _try(self, rows: list[int]) -> None:
        """Take these constraints as the conflict, if they cannot be met by themselves."""
        if self._steps < 1 or not rows or rows == self._members():
            return
        kept, limits = np.isin(np.arange(self._form.m), rows), self._form.limits
        low, high = xp.where(kept, limits.low, -np.inf), xp.where(kept, limits.high, np.inf)
        form = replace(self._form, limits=replace(limits, low=low, high=high))
        request = Request(self._best.x, None, self._tol, count(min(TRIAL_STEPS, int(self._steps))))
        found = drive(Default(), Watching(0, False), form, request)[0].solution
        self._steps = self._steps - 1 - int(found.steps)
        if found.status == Status.INFEASIBLE.value:
            self._best = _conflict_in(found)
