"""The outer loop of the penalty, augmented Lagrangian and barrier methods.

These methods solve a sequence of *inner problems*. Each minimises a *merit function*, which is the
objective plus a penalty or barrier term for each constraint, subject only to the bounds.

One step of the method is one step of the inner minimiser. An inner problem counts as solved once
the merit's gradient is small beside the remaining error in feasibility and complementarity. The
parameter is then raised, or the multipliers are updated, and the scales are measured again.

A *form* holds the problem's flat functions and limits, in the scaled variables of the solve. A
*distance* from feasibility is the largest ratio of a constraint's violation to the size of its
gradient.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.matrix_free import MatrixFreeForm
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    PyTree,
    count,
    epsilon,
    largest,
    length,
    norm,
    select,
    smallest,
)
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import (
    INNER_STEPS,
    PUSH,
    RECORD,
    Info,
    Iterate,
    Request,
    conclude,
    first_iterate,
    move_to,
)
from jaxopt_sqp.methods.method import DEFAULT_STEPS
from jaxopt_sqp.methods.penalty.inner_newton import NewtonMinimiser
from jaxopt_sqp.methods.penalty.inner_optax import Optax
from jaxopt_sqp.methods.penalty.minimiser import Minimiser, Optimiser, Penalised, Terms
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.optimality.scales import row_slopes
from jaxopt_sqp.problem.point import Noise, Point
from jaxopt_sqp.problem.solution import Evaluations

# An inner problem is solved when the merit's gradient is at most this fraction of `_outer_error`.
INNER_ACCURACY = 0.1
# An inner problem also counts as solved after this many steps in a row whose gain is lost in
# rounding. An Optax optimiser gets ten times as many, as long as they move x.
IDLE_STEPS = 3
# An Optax optimiser gets this many times as many steps as Newton's method, both for each inner
# problem and by default for the whole solve.
SLOWER = 20
# With Newton's method, the augmented Lagrangian keeps its penalty as long as each inner problem
# leaves less than this fraction of the distance from feasibility.
NEWTON_PROGRESS = 0.1
# The same fraction for an Optax optimiser. It is larger because a first-order method suffers more
# from a large penalty.
OPTAX_PROGRESS = 0.5
# The objective's scale in one inner problem is at least this fraction of its scale in the last.
MAX_FALL = 1e-2
# The method is stuck after this many inner problems at the largest parameter have failed to halve
# the distance from feasibility.
LAST_PROBLEMS = 6
# A step is rejected, and the parameter raised, if it ends farther from feasibility than this
# multiple of max(1, ‖x‖∞) and more than twice as far as the inner problem began. The penalty is
# then too weak to stop the iterates from running away.
RUNAWAY = 1.0


class Outer(NamedTuple):
    """The state of one outer iteration: what defines its inner problem, and the progress on it.

    The scales and the distance are measured at the point where the inner problem begins.
    """

    parameter: Array  # the relative penalty, or one over the barrier's relative height
    shifts: Array  # the multipliers that shift the penalty, or zeros for a plain penalty
    objective_scale: Array  # the size of the objective's gradient
    row_scale: Array  # the size of each constraint's gradient
    length: Array  # max(1, ‖x‖∞)
    distance: Array  # the distance from feasibility
    outside: Array  # whether a barrier method has yet to get strictly inside the inequalities
    steps: Array  # the steps taken on this inner problem
    idle: Array  # counts the latest steps that made no progress (see `IDLE_STEPS`)
    least_residual: Array  # a norm of the merit's gradient below this counts as progress
    last_problems: Array  # the failed inner problems so far (see `LAST_PROBLEMS`)


class PenaltyMemory(NamedTuple):
    """What a penalty or barrier method remembers between steps."""

    outer: Outer
    estimates: Array  # the latest estimates of the constraints' multipliers
    inner: PyTree  # the memory of the inner minimiser


@dataclass(frozen=True)
class UnconstrainedSequence(FlatMethod[PenaltyMemory]):
    """The base of methods that solve a sequence of problems with no constraints but the bounds.

    A subclass gives its `_schedule`, and may replace the quadratic penalty in `_terms`.
    """

    inner: Optimiser | None = None

    _interior: ClassVar[bool] = False  # whether the objective exists only inside the inequalities
    _shifted: ClassVar[bool] = False  # whether the multipliers shift the penalty from the start

    def __post_init__(self) -> None:
        if self.inner is not None and not (
            hasattr(self.inner, "init") and hasattr(self.inner, "update")
        ):
            raise TypeError(
                "`inner` must be None for Newton's method, or an Optax optimiser such as "
                f"optax.lbfgs(), but got {self.inner!r}."
            )

    @property
    def _schedule(self) -> tuple[float, float]:
        """The first value of `Outer.parameter`, and the factor by which it grows."""
        raise NotImplementedError

    def _terms(self, terms: Terms, outer: Outer) -> Terms:
        """Return this method's penalty or barrier terms, given those of a quadratic penalty."""
        return terms

    @property
    def _minimiser(self) -> Minimiser:
        return NewtonMinimiser() if self.inner is None else Optax(self.inner)

    def _steps(self, recorded: bool = False) -> int:
        return DEFAULT_STEPS * (1 if self.inner is None else SLOWER)

    def _view(self, form: Form) -> Form:
        """Return a dense form for Newton's method, or one that forms no matrix for Optax."""
        return super()._view(form) if self.inner is None else form.viewed_as(MatrixFreeForm)

    def _means(self, form: Form) -> Means:
        """Tell the KKT test whether it may use the exact Hessian, and where it may evaluate."""
        exact = self.inner is None and Curvature.of(form, None).exact
        return Means(exact, admissible=_admissible if self._interior else None)

    def _merit(self, form: Form, outer: Outer) -> Penalised:
        """Return the merit function of an outer iteration, with its relative parameter scaled."""
        unit = outer.row_scale * outer.length
        # Until a barrier method is inside the inequalities, it minimises only a quadratic penalty,
        # with the limits moved inwards by a margin. A growing parameter then narrows that margin,
        # and does not change the penalty.
        parameter, scale = (
            xp.where(outer.outside, 1, a) for a in (outer.parameter, outer.objective_scale)
        )
        penalty = (
            xp.minimum(parameter ** (1 / (1 + self._power)), _largest_penalty(form))
            * scale
            / (outer.row_scale * unit)
        )
        share = PUSH * self._schedule[0] / outer.parameter
        margin = xp.where(
            outer.outside, share * xp.minimum(unit, form.limits.high - form.limits.low), 0
        )
        no, zero = xp.zeros(form.m, bool), form.number(0)
        terms = Terms(
            form.limits.low + margin,
            form.limits.high - margin,
            penalty,
            outer.shifts,
            no,
            zero,
            unit,
            zero,
        )
        return Penalised(form, self._terms(terms, outer), ~outer.outside, self._interior)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, PenaltyMemory]:
        """Evaluate the start, and set up the first inner problem.

        A barrier method reports an infinite objective for as long as it is outside the
        inequalities.
        """
        if self._interior:
            iterate = first_iterate(form, request, None, _point_inside)
        else:
            iterate = first_iterate(form, request, self._means(form))
        point, zero = iterate.point, count(0)
        outside = ~form.limits.strictly_inside(point.constraints) & self._interior
        outer = Outer(
            parameter=form.number(self._schedule[0]),
            shifts=xp.zeros_like(form.limits.low),
            objective_scale=form.number(0),
            row_scale=xp.ones_like(form.limits.low),
            length=form.number(1),
            distance=form.number(0),
            outside=outside,
            steps=zero,
            idle=zero,
            least_residual=form.number(np.inf),
            last_problems=zero,
        )
        outer = _measured(form, point, outer)
        if self._shifted:
            outer = outer._replace(shifts=iterate.check.multipliers)
        inner = self._minimiser.init(self._merit(form, outer), point, outer.objective_scale)
        iterate = iterate._replace(
            point=point._replace(value=xp.where(outside, np.inf, point.value))
        )
        return iterate, PenaltyMemory(outer, iterate.check.multipliers, inner)

    def _follows_kinks(self) -> bool:
        return not self._interior

    def _measures_rounding(self) -> bool:
        return self.inner is None and super()._measures_rounding()

    def _first_noise(self, form: Form, x: Array) -> Noise:
        """Measure the functions' noise, without evaluating the objective in a barrier method."""
        return super()._first_noise(
            form.with_functions(has_objective=False) if self._interior else form, x
        )

    def _rescaled(self, form: Form, iterate: Iterate, memory: PenaltyMemory) -> PenaltyMemory:
        """Measure the scales again and restart the inner minimiser, keeping the parameter."""
        outside = memory.outer.outside
        point = iterate.point._replace(value=xp.where(outside, 0, iterate.point.value))
        outer = memory.outer._replace(
            objective_scale=form.number(0), idle=count(0), least_residual=form.number(np.inf)
        )
        outer = _measured(form, point, outer)
        inner = self._minimiser.init(self._merit(form, outer), point, outer.objective_scale)
        return memory._replace(outer=outer, inner=inner)

    def _inherited(self, fresh: PenaltyMemory, old: PenaltyMemory, ended: Array) -> PenaltyMemory:
        """Carry the old parameter and shifts over to a changed problem, if the method was running.

        A method that has `ended` starts afresh, since its last parameter would make the new inner
        problem far too ill-conditioned. So does a barrier method that is or was outside the
        inequalities.
        """
        outer = fresh.outer._replace(parameter=old.outer.parameter, shifts=old.outer.shifts)
        anew = ended | fresh.outer.outside | old.outer.outside
        return fresh._replace(outer=select(anew, fresh.outer, outer))

    def _advance(
        self, form: Form, iterate: Iterate, memory: PenaltyMemory
    ) -> tuple[Iterate, PenaltyMemory, Info]:
        """Take one inner step, begin the next inner problem if it is due, and make the KKT test."""
        outer, minimiser = memory.outer, self._minimiser
        point = iterate.point._replace(value=xp.where(outer.outside, 0, iterate.point.value))
        merit = self._merit(form, outer)
        step = minimiser.step(memory.inner, merit, point, memory.estimates)
        outcome = step.outcome
        distance = _distance(form, outer, outcome.constraints)
        farthest = xp.maximum(RUNAWAY * outer.length, 2 * outer.distance)
        runaway = outcome.judgement.accepted & (distance > farthest)
        accepted = outcome.judgement.accepted & ~runaway
        inside = outer.outside & form.limits.strictly_inside(outcome.constraints)

        def linearise(x: Array, value: Array, constraints: Array) -> Point:
            if self._interior:  # the search skipped the objective if this is the first point inside
                value = flow.cond(inside, lambda: form.functions.objective(x), lambda: value)
            return replace(merit, counts=merit.counts | inside).linearise(x, value, constraints)

        new, accepted, gradients = move_to(linearise, point, accepted, *outcome[:3])
        arrived = inside & accepted & (gradients > 0)
        multipliers = xp.where(arrived, 0, xp.where(runaway, memory.estimates, step.multipliers))
        inner = minimiser.learn(step.memory, merit, point, new, multipliers)

        after, changed = self._next_outer(merit, outer, point, new, multipliers, runaway, arrived)
        inner = select(changed, minimiser.restart(inner, self._merit(form, after), new), inner)
        extra = step.evaluations
        spent = Evaluations(
            outcome.trials + extra.function, gradients + extra.gradient, extra.hessian
        )
        new = new._replace(value=xp.where(after.outside, np.inf, new.value))
        stuck = after.last_problems >= LAST_PROBLEMS
        proof = merit.terms.multipliers(new.constraints)
        result = conclude(form, iterate, new, multipliers, spent, stuck, proof, self._means(form))
        details = {"parameter": 1 / outer.parameter if self._interior else outer.parameter}
        info = Info(norm(new.x - point.x), outer.outside, details)
        return result, PenaltyMemory(after, multipliers, inner), info

    def _next_outer(
        self,
        merit: Penalised,
        outer: Outer,
        old: Point,
        new: Point,
        multipliers: Array,
        runaway: Array,
        arrived: Array,
    ) -> tuple[Outer, Array]:
        """Return the outer iteration after a step, and whether a new inner problem begins.

        `runaway` says that the step was rejected for going too far from feasibility. `arrived` says
        that a barrier method has just reached its first point inside the inequalities.
        """
        form, implied = merit.form, merit.terms.multipliers(new.constraints)
        before, after = (merit.total(point.value, point.constraints) for point in (old, new))
        residual, patience = norm(merit.gradient(new)), 1 if self.inner is None else 10
        gained = (xp.abs(before - after) > merit.noise(old)) | (residual < outer.least_residual)
        idle = xp.where(gained, 0, outer.idle + xp.where((new.x == old.x).all(), patience, 1))

        distance = _distance(form, outer, new.constraints)
        solved = residual <= INNER_ACCURACY * _outer_error(form, outer, new, implied)
        solved = solved | (idle >= IDLE_STEPS * patience)
        exhausted = outer.steps >= INNER_STEPS * (1 if self.inner is None else SLOWER)
        changed = solved | exhausted | runaway | arrived

        first, growth = self._schedule
        progress = NEWTON_PROGRESS if self.inner is None else OPTAX_PROGRESS
        slow = ((distance >= progress * outer.distance) & (outer.distance > 0)) | (idle > 0)
        grow = slow | (not self._shifted)
        # Once the penalty is as large as the dtype allows, every method removes the rest of the
        # violation by shifting the penalty, as the augmented Lagrangian does.
        shifting = (outer.parameter >= _largest_penalty(form) ** (1 + self._power)) | self._shifted
        shifts = xp.where(shifting & ~(runaway | outer.outside), multipliers, outer.shifts)
        tightest = (epsilon(after) ** -0.75 * 10) ** (1 + self._power)
        parameter = xp.minimum(
            outer.parameter * xp.where((grow & solved) | runaway, growth, 1), tightest
        )
        futile = (outer.parameter >= tightest) & (solved | runaway)
        futile = futile & (distance >= outer.distance / 2)
        following = outer._replace(
            parameter=xp.where(arrived, first, parameter),
            shifts=shifts,
            objective_scale=xp.where(arrived, 0, outer.objective_scale),
            outside=outer.outside & ~arrived,
            steps=count(0),
            idle=count(0),
            least_residual=form.number(np.inf),
            last_problems=outer.last_problems + count(futile),
        )
        least = xp.minimum(outer.least_residual, RECORD * residual)
        continued = outer._replace(steps=outer.steps + 1, idle=count(idle), least_residual=least)
        return select(changed, _measured(form, new, following), continued), changed

    @property
    def _power(self) -> int:
        """The power of 1 / slack in the barrier: 1 for the inverse barrier, and otherwise 0."""
        return 0


def _largest_penalty(form: Form) -> float:
    """Return the largest relative penalty for the form's dtype.

    With a larger one, rounding error in the penalty's gradient would hide the objective's gradient.
    """
    return 4e9 if form.dtype.itemsize == 8 else 1e3


def _admissible(form: Form, x: Array) -> Array:
    """Return whether x is strictly inside the inequalities, where the objective exists."""
    return form.limits.strictly_inside(form.functions.constraints(x))


def _outer_error(form: Form, outer: Outer, point: Point, implied: Array) -> Array:
    """Return the error in feasibility and complementarity, in the units of the merit's gradient.

    This error is due to the parameter, so solving the inner problem much more accurately would gain
    nothing. `implied` holds the multipliers that the penalty or barrier terms imply at the point.
    """
    slacks = xp.abs(point.constraints - xp.where(implied > 0, form.limits.low, form.limits.high))
    slope = xp.maximum(norm(point.gradient), norm(implied * outer.row_scale) * outer.outside)
    complementarity = largest(xp.where(implied != 0, xp.abs(implied) * slacks, 0))
    error = xp.maximum(slope * _distance(form, outer, point.constraints), complementarity)
    return xp.minimum(error / outer.length, slope)


def _point_inside(form: Form, x: Array) -> Point:
    """Evaluate and differentiate at x, with zeros for the objective unless x is strictly inside."""
    constraints = form.functions.constraints(x)
    value, gradient = flow.cond(
        form.limits.strictly_inside(constraints),
        lambda: (form.functions.objective(x), form.functions.gradient(x)),
        lambda: (form.number(0), xp.zeros_like(x)),
    )
    return Point(x, value, constraints, gradient, form.jacobian(x), form.units.noise)


def _distance(form: Form, outer: Outer, constraints: Array) -> Array:
    """Return the distance from feasibility, measured with the outer iteration's scales."""
    return largest(form.limits.violations(constraints) / outer.row_scale)


def _measured(form: Form, point: Point, outer: Outer) -> Outer:
    """Return the outer iteration with its scales and its distance measured at `point`."""
    size, rows = length(point.x), row_slopes(form, point)
    slope = xp.maximum(norm(point.gradient), MAX_FALL * outer.objective_scale)
    outer = outer._replace(
        objective_scale=xp.where(slope > smallest(slope), slope, 1),
        row_scale=xp.where(rows > smallest(rows), rows, outer.row_scale),
        length=size,
    )
    return outer._replace(distance=_distance(form, outer, point.constraints))
