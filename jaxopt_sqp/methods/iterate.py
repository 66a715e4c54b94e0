"""The iterate that every method keeps: how it begins, how a step ends, and when it has stalled."""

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

# A point that must be off its limits is moved by this share of a length: IPOPT's `bound_push`.
PUSH = 1e-2
# A method is stuck once its patience is used up: by three failed steps in a row, or by thirty
# whose gain is lost in rounding.
FAILURE_COST = 10
PATIENCE = 3 * FAILURE_COST
# The most that Newton's method gets on a problem within a solve.
INNER_STEPS = 50
# A residual below this share of the last or the least is progress too. IPOPT asks as much of its
# restoration, in `required_infeasibility_reduction`.
RECORD = 0.9
# Restorations and escapes, together. Without a limit they could cycle.
MAX_RECOVERIES = 30
# Restoration has to leave this share of the violation.
RESTORED_SHARE = 0.1


class Request(NamedTuple):
    """Where to start and when to stop. Multipliers are None for a cold start."""

    x: PyTree
    multipliers: PyTree | None
    tol: Array
    max_steps: Array
    origin: Origin | None = None  # set once x is flat


class Iterate(NamedTuple):
    """What the loop knows of any method. Its status is `MAX_STEPS` for as long as it runs."""

    point: Point
    check: Check
    status: Array
    steps: Array
    evaluations: Evaluations
    units: Units  # of the point
    evidence: Evidence
    criteria: Criteria
    max_steps: Array
    lead: Array  # a way down that the KKT test has found, in the user's units, or else zeros
    continuation: Continuation | None = None  # if there are kinks to smooth

    @property
    def running(self) -> Array:
        return (self.status == Status.MAX_STEPS.value) & (self.steps < self.max_steps)

    @property
    def value(self) -> Array:
        return self.point.value

    @property
    def x(self) -> Array:
        """In the user's units."""
        return self.point.x * self.units.scale


class Info(NamedTuple):
    """What one step did.

    Attributes:
        step_norm: the largest change of a variable. It is zero after a rejected step.
        restoring: whether the step sought feasibility alone.
        details: a dict of further quantities, which each method documents.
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
    """Move the start inside the bounds and evaluate it. Without `means`, it cannot be `SOLVED`."""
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
        # Nothing has shown yet that a small variable is larger than it looks.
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
    """Evaluate at x. If that fails, as log(x) does on a bound or the gradient of a norm at zero,
    step off the bounds, and then aside too if the values themselves were finite."""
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

    (point, finite), tries = flow.until(attempt)  # a loop, so that the functions are compiled once
    return point, finite, tries


def first_status(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or `MAX_STEPS`."""
    status = count(Status.MAX_STEPS.value)
    for condition, value in reversed(cases):
        status = xp.where(condition, count(value.value), status)
    return status


class Arrival(NamedTuple):
    point: Point
    accepted: Array  # by the search, and the derivatives there are finite
    gradients: Array  # how many were evaluated


def move_to(
    linearise: Callable[..., Point], point: Point, accepted: Array, x: Array, *found: PyTree
) -> Arrival:
    """Differentiate at an accepted trial point, and go there if the derivatives are finite."""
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
    """The iterate after a step to `point`, with the KKT test made and the status set.

    A method that is `stuck` ends as `INFEASIBLE` if `weights` prove that constraints conflict, and
    otherwise as `STALLED`. While it is `restoring`, they are the multipliers of what it minimises,
    and they prove a conflict without a stall if their sum of the constraints is `convex` here.
    Multipliers of constraints whose gradients vanish count only if they are `vouched` for.
    A point that has been `tested` already keeps its result.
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
        # Linear constraints are their own linearisation, so their weights are a proof at any time.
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
    proven, at_bounds, probes = conflict(form, iterate.point, weights, iterate.criteria, stuck)
    proof = check._replace(multipliers=weights, bound_multipliers=at_bounds)
    return proven, select(proven, proof, check), probes


def _criteria_after(form: Form, criteria: Criteria, old: Point, point: Point) -> Criteria:
    """With what a step showed of how the gradients change."""
    stride = norm(point.x - old.x) / length(point.x)
    secant = norm(point.gradient - old.gradient) / (stride + smallest(stride))
    bends = abs(form.row_norms(point.jacobian) - form.row_norms(old.jacobian)) / stride
    if (widths := form.functions.widths) is not None:
        # A smoothed kink bends sharply, but that is no sign that its row's gradient may vanish.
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
    """A step that neither failed nor moved, as when a trust region shrinks, costs nothing."""
    return xp.where(progressed, 0, stalls + xp.where(failed, FAILURE_COST, count(moved)))
