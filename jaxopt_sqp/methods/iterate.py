"""The iterate that all built-in methods share, and the functions that begin it and end each step.

`first_iterate` evaluates the start, `conclude` makes the KKT test after a step and sets the status,
and `stalls_after` counts the steps that make no progress. A *form* is the problem on flat vectors,
with each variable divided by its scale. *Restoration* is a phase in which a method ignores the
objective and only reduces the violation of the constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    PyTree,
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    length,
    norm,
    select,
    sizes,
    smallest,
)
from jaxopt_sqp.methods.nonsmooth.continuation import Continuation
from jaxopt_sqp.optimality.conflict import conflict, is_linear
from jaxopt_sqp.optimality.criteria import Criteria, is_degenerate
from jaxopt_sqp.optimality.kkt import Means, check_kkt
from jaxopt_sqp.optimality.residuals import Check, measure_kkt
from jaxopt_sqp.optimality.scales import Evidence, Origin
from jaxopt_sqp.problem.point import Point, Units
from jaxopt_sqp.problem.solution import Evaluations, Status

# A variable that must not lie on a bound is moved inside by this share of max(1, |x|), or of the
# distance between its bounds if that is less. This is IPOPT's `bound_push`.
PUSH = 1e-2
# A failed step adds this to the stall counter. A step whose gain is lost in rounding adds one.
FAILURE_COST = 10
# A method is stuck when its stall counter reaches this: after three failed steps in a row, or after
# thirty whose gain is lost in rounding.
PATIENCE = 3 * FAILURE_COST
# The step limit for Newton's method on an inner problem of a solve.
INNER_STEPS = 50
# A residual that falls below this share of its last or its least value also counts as progress.
# IPOPT asks as much of its restoration, in `required_infeasibility_reduction`.
RECORD = 0.9
# The limit on restoration phases and escapes from saddles together, which could otherwise cycle.
MAX_RECOVERIES = 30
# Restoration aims to reduce the violation to this share of what it was when the phase began.
RESTORED_SHARE = 0.1


class Request(NamedTuple):
    """Where a solve starts, and when it stops."""

    x: PyTree
    multipliers: PyTree | None  # None for a cold start
    tol: Array
    max_steps: Array
    origin: Origin | None = None  # the variables' sizes at the start, set once x is flat


class Iterate(NamedTuple):
    """The part of a method's state that is the same for all methods, and that the loop reads."""

    point: Point  # x, the values and the first derivatives, in scaled variables
    check: Check  # the result of the KKT test at the point
    status: Array  # `MAX_STEPS` for as long as the method is running
    steps: Array
    evaluations: Evaluations
    units: Units  # the scales, the noise and the kinks' widths with which the point was evaluated
    evidence: Evidence  # what the steps have shown about the right scale for each variable
    criteria: Criteria  # the tolerance, and what the KKT test remembers from earlier points
    max_steps: Array
    lead: Array  # a descent step that the KKT test has found, in the user's units, or else zeros
    continuation: Continuation | None = None  # the progress in smoothing kinks, if there are any

    @property
    def running(self) -> Array:
        return (self.status == Status.MAX_STEPS.value) & (self.steps < self.max_steps)

    @property
    def value(self) -> Array:
        return self.point.value

    @property
    def constraints(self) -> Array:
        return self.point.constraints

    @property
    def x(self) -> Array:
        """The point in the user's units."""
        return self.point.x * self.units.scale


class Info(NamedTuple):
    """A description of one step, which `Method.step` returns beside the new state.

    A `State` holds what the next step needs, whereas an `Info` is only a report. Use it to log or
    plot the progress of a loop of your own.

    Attributes:
        step_norm: The largest change of any variable. It is zero after a rejected step.
        restoring: Whether the step ignored the objective and only sought feasibility.
        details: A dictionary of further quantities, which each method's docstring lists.

    Examples:
        The first step of SQP goes all the way from (3, 1) to the minimum at (1, 1).

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> method = jsqp.SQP()
        >>> state, info = method.step(problem, method.init(problem, [3.0, 1.0]))
        >>> print(info.step_norm.round(2), info.restoring, info.details["fraction"])
        2.0 False 1.0
    """

    step_norm: Array
    restoring: Array
    details: dict[str, PyTree]


def first_iterate(
    form: Form,
    request: Request,
    means: Means | None,
    evaluate: Callable[[Form, Array], Point] = lambda form, x: form.point_at(x),
) -> Iterate:
    """Clip the start to the bounds, evaluate the problem there, and return the first iterate.

    `means` tells the KKT test how to estimate the remaining gain. If it is None, or the problem
    uses finite differences, only the residuals are measured and the start cannot be `SOLVED`.
    """
    assert request.origin is not None
    low, high = (
        xp.concatenate(pair)
        for pair in ((form.limits.low, form.limits.lower), (form.limits.high, form.limits.upper))
    )
    valid = ((low <= high) & (low < np.inf) & (high > -np.inf)).all() & all_finite(request.x)
    x = xp.where(form.limits.lower <= form.limits.upper, form.limits.clip(request.x), request.x)
    point, finite, tries = _evaluate_nearby(form, x, evaluate)
    slope = norm(point.gradient * request.origin.size / form.scale)
    criteria = Criteria.at(form, point, request.tol, request.origin, slope)
    multipliers = (
        xp.zeros_like(form.limits.low) if request.multipliers is None else request.multipliers
    )
    evaluations, steepness = Evaluations(tries, tries, count(0)), form.number(0)
    if means is None or form.layout.difference_step:
        check = measure_kkt(form, point, multipliers, criteria)
    else:
        # No step has shown yet that a small variable is really of a larger size, so the test judges
        # each nonzero variable by its own magnitude.
        wary = request.origin._replace(size=xp.where(x == 0, request.origin.size, 0))
        check, found = check_kkt(form, point, multipliers, criteria._replace(origin=wary), means)
        evaluations, steepness = add(evaluations, found.spent), found.steepness
    status = first_status(
        (~valid, Status.INVALID_INPUT), (~finite, Status.NON_FINITE), (check.optimal, Status.SOLVED)
    )
    criteria = criteria._replace(steepness=finite_or_zero(steepness))
    return Iterate(
        point,
        check,
        status,
        count(0),
        evaluations,
        form.units,
        Evidence.at(point.x, multipliers),
        criteria,
        request.max_steps,
        xp.zeros_like(x),
    )


def _evaluate_nearby(
    form: Form, x: Array, evaluate: Callable[[Form, Array], Point]
) -> tuple[Point, Array, Array]:
    """Evaluate the problem at x, or at a nearby point if something at x is not finite.

    For example, log(x) is infinite on a bound at zero, and a norm has no gradient at zero. The next
    try moves the variables off their bounds. If only the derivatives are still not finite, the last
    try also moves a little in a generic direction. The result is the point, whether all of it is
    finite, and the number of tries.
    """
    margin = PUSH * xp.minimum(form.limits.upper - form.limits.lower, sizes(x))
    inside = xp.where(
        x == form.limits.lower, x + margin, xp.where(x == form.limits.upper, x - margin, x)
    )
    aside = form.limits.move(inside, PUSH * margin * generic_vector(form.n, form.dtype))
    off_bounds = (inside != x).any()

    def attempt(number: Array) -> tuple[tuple[Point, Array], Array]:
        last = (number > 1) | ((number == 1) & ~off_bounds)
        point = evaluate(form, xp.where(number == 0, x, xp.where(last, aside, inside)))
        finite, defined = all_finite(point), all_finite(point.value, point.constraints)
        return (point, finite), finite | last | ~(defined | (off_bounds & (number == 0)))

    # The tries are written as a loop so that the functions are compiled only once.
    (point, finite), tries = flow.until(attempt)
    return point, finite, tries


def first_status(*cases: tuple[Array, Status]) -> Array:
    """Return the status of the first case whose condition holds, or else `MAX_STEPS`."""
    status = count(Status.MAX_STEPS.value)
    for condition, value in reversed(cases):
        status = xp.where(condition, count(value.value), status)
    return status


class Arrival(NamedTuple):
    """The point at which a step has ended."""

    point: Point  # the new point, or the old one if the step was not accepted
    accepted: Array  # whether the search accepted the step and the new derivatives are finite
    gradients: Array  # the number of points at which the derivatives were evaluated


def move_to(
    linearise: Callable[..., Point], point: Point, accepted: Array, x: Array, *found: PyTree
) -> Arrival:
    """Differentiate at an accepted trial point x, and move there if the derivatives are finite.

    `found` holds what the search has already evaluated at x, and is passed on to `linearise`.
    """
    moves = accepted & (x != point.x).any()
    new = flow.cond(moves, lambda: linearise(x, *found), lambda: point)
    finite = all_finite(new.gradient, new.jacobian)
    return Arrival(select(finite, new, point), accepted & finite, count(moves))


def conclude(
    form: Form,
    iterate: Iterate,
    point: Point,
    multipliers: Array,
    spent: Evaluations,
    stuck: Array,
    weights: Array,
    means: Means,
    vouched: Array | bool = False,
    restoring: Array | bool = False,
    convex: Array | bool = False,
    tested: Array | bool = False,
) -> Iterate:
    """Return the iterate after a step to `point`, with the KKT test made and the status set.

    - `spent` counts the evaluations of the step, and `means` is what the method lends to the test
      for estimating the remaining gain, such as its last factorisation.
    - `stuck` says that the method can make no more progress. Unless the point passes the test, it
      then ends as `INFEASIBLE` if `weights` prove that the constraints conflict, or else `STALLED`.
    - `weights` has a number for each constraint. While the method is `restoring`, they are the
      multipliers of the violation that it minimises. They can then prove a conflict without a
      stall, if the weighted sum of the constraints is linear or is `convex` at this point.
    - A multiplier may be huge only because its constraint's gradient vanishes. The point is then
      `SOLVED` only if the method has `vouched` for it, having looked for a way down in vain.
    - `tested` says that the point is the one that was tested last, so that result is kept.
    """
    old, restoring = iterate.point, xp.asarray(restoring)
    new = iterate._replace(
        point=point,
        steps=iterate.steps + 1,
        evaluations=add(iterate.evaluations, spent),
        evidence=iterate.evidence.after(
            old.x, point.x, 1 / form.scale, xp.where(restoring, weights, multipliers), restoring
        ),
        criteria=_criteria_after(form, iterate.criteria, old, point),
    )
    gated = new.criteria._replace(awaited=xp.where(tested, -1, new.criteria.awaited))
    check, found = check_kkt(form, point, multipliers, gated, means, stuck & ~xp.asarray(tested))
    check = select(xp.asarray(tested), iterate.check, check)
    infeasible, tries = flag(False), count(0)
    if form.m:
        # Linear constraints equal their linearisation, so their weights can prove a conflict at any
        # step.
        due = stuck | (restoring & (convex | is_linear(form, weights)))
        infeasible, check, tries = flow.cond(
            due & ~check.feasible,
            lambda: _diagnose(form, new, check, weights, stuck),
            lambda: (infeasible, check, tries),
        )
    degenerate = is_degenerate(point, check.multipliers, new.criteria)
    distance = norm(new.x / new.criteria.origin.size)
    runaway = new.criteria.runaway.after(distance, point.value)
    diverging = runaway.shows_no_minimum(distance, point.value)
    status = first_status(
        (check.optimal & (vouched | ~degenerate), Status.SOLVED),
        (check.feasible & diverging & (point.value < old.value), Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (stuck, Status.STALLED),
    )
    criteria = new.criteria._replace(
        steepness=xp.where(
            xp.isfinite(found.steepness), found.steepness, iterate.criteria.steepness
        ),
        awaited=xp.where(tested, np.inf, found.awaited),
        runaway=runaway,
    )
    evaluations = add(add(new.evaluations, found.spent), Evaluations(tries, tries, count(0)))
    return new._replace(
        check=check, status=status, evaluations=evaluations, criteria=criteria, lead=found.lead
    )


def add(first: Evaluations, second: Evaluations) -> Evaluations:
    return Evaluations(*(a + b for a, b in zip(first, second, strict=True)))


def _diagnose(
    form: Form, iterate: Iterate, check: Check, weights: Array, stuck: Array
) -> tuple[Array, Check, Array]:
    """Test whether the weights prove that the constraints conflict.

    The result is that answer, the check with the proof in place of its multipliers if there is one,
    and the number of extra points that were evaluated.
    """
    proven, at_bounds, probes = conflict(form, iterate.point, weights, iterate.criteria, stuck)
    proof = check._replace(multipliers=weights, bound_multipliers=at_bounds)
    return proven, select(proven, proof, check), probes


def _criteria_after(form: Form, criteria: Criteria, old: Point, point: Point) -> Criteria:
    """Update the KKT test's estimates of how fast the gradients change, from the last step."""
    stride = norm(point.x - old.x) / length(point.x)
    secant = norm(point.gradient - old.gradient) / (stride + smallest(stride))
    bends = abs(form.row_norms(point.jacobian) - form.row_norms(old.jacobian)) / stride
    if (widths := form.functions.widths) is not None:
        # A constraint bends sharply at a smoothed kink, but that is no sign that its gradient may
        # vanish.
        smoothed = form.layout.kinked_rows & (widths.share > 0)
        bends = xp.where(smoothed, xp.minimum(bends, form.row_norms(point.jacobian)), bends)
    least_stride = epsilon(stride) ** 0.5 if form.units.step is None else form.units.step
    still = stride <= criteria.tol**2 + ROUNDINGS * epsilon(stride)
    return criteria._replace(
        steepness=xp.where(stride <= criteria.tol, np.inf, xp.maximum(criteria.steepness, secant)),
        awaited=xp.where(still, np.inf, criteria.awaited),
        bends=xp.where(stride > least_stride, bends, criteria.bends),
    )


def stalls_after(stalls: Array, progressed: Array, failed: Array, moved: Array) -> Array:
    """Return the stall counter after a step.

    Progress resets the counter. Otherwise a failed step adds `FAILURE_COST`, and a step that moved
    adds one. A step that neither failed nor moved, as when a trust region shrinks, adds nothing.
    """
    return xp.where(progressed, 0, stalls + xp.where(failed, FAILURE_COST, count(moved)))
