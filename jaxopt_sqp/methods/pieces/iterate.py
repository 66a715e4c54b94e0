"""The iterate that every method keeps: how the first is made, and how a step is concluded."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form, Point
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    PyTree,
    all_finite,
    count,
    length,
    norm,
    select,
    sizes,
    smallest,
)
from jaxopt_sqp.optimality.kkt import Check, Gauge, check_kkt, conflict
from jaxopt_sqp.problem.solution import Evaluations, Status

# Feasible iterates this many times farther out than the start are diverging.
DIVERGED = 1e15
# A start at which the functions are not finite is moved off its bounds by this share, as in IPOPT.
INWARD = 1e-2


class Request(NamedTuple):
    """Where to start and when to stop. Multipliers are None for a cold start."""

    x: PyTree
    multipliers: PyTree | None
    tol: Array
    max_steps: Array


class Iterate(NamedTuple):
    """What the loop knows of any method. Its status is `MAX_STEPS` for as long as it runs."""

    point: Point
    check: Check
    status: Array
    steps: Array
    evaluations: Evaluations
    steepness: Array  # see `check_kkt`
    gauge: Gauge
    max_steps: Array

    @property
    def running(self) -> Array:
        return (self.status == Status.MAX_STEPS.value) & (self.steps < self.max_steps)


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
    evaluate: Callable[[Array], Point] | None = None,
    test: bool = True,
) -> Iterate:
    """Move the start inside the bounds and evaluate it. Without `test`, it cannot be `SOLVED`."""
    evaluate = evaluate or (lambda x: form.linearise(x, *form.values(x)))
    low, high = (xp.concatenate(pair) for pair in ((form.low, form.lower), (form.high, form.upper)))
    valid = ((low <= high) & (low < np.inf) & (high > -np.inf)).all() & all_finite(request.x)
    x = xp.where(valid, xp.clip(request.x, form.lower, form.upper), request.x)
    point, finite, tries = _evaluate_inside(form, x, evaluate)
    gauge, zero = Gauge.at(form, point, request.tol), form.number(0)
    multipliers = xp.zeros_like(form.low) if request.multipliers is None else request.multipliers
    if test:
        check, steepness, probed = check_kkt(form, point, multipliers, gauge, zero + np.inf)
        steepness = xp.where(probed, steepness, 0)
    else:
        check, _, _ = check_kkt(form, point, multipliers, gauge, zero, probe=False)
        check, steepness, probed = check._replace(optimal=xp.asarray(False)), zero, count(0)
    status = first_status(
        (~valid, Status.INVALID_INPUT), (~finite, Status.NON_FINITE), (check.optimal, Status.SOLVED)
    )
    evaluations = Evaluations(tries, tries + count(probed), count(0))
    return Iterate(point, check, status, count(0), evaluations, steepness, gauge, request.max_steps)


def _evaluate_inside(
    form: Form, x: Array, evaluate: Callable[[Array], Point]
) -> tuple[Point, Array, Array]:
    """Evaluate at x or, if that fails on a bound (as log(x) does at 0), a little way inside."""
    if not form.bounded:
        point = evaluate(x)
        return point, all_finite(point), count(1)
    margin = INWARD * xp.minimum(form.upper - form.lower, sizes(x))
    inside = xp.where(x == form.lower, x + margin, xp.where(x == form.upper, x - margin, x))

    def attempt(number: Array) -> tuple[tuple[Point, Array], Array]:
        point = evaluate(xp.where(number == 0, x, inside))
        finite = all_finite(point)
        return (point, finite), finite | (number > 0) | (inside == x).all()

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
    linearise: Callable[[Array, Array, Array], Point],
    point: Point,
    accepted: Array,
    x: Array,
    value: Array,
    constraints: Array,
) -> Arrival:
    """Differentiate at an accepted trial point, and go there if the derivatives are finite."""
    moves = accepted & (x != point.x).any()
    new = flow.cond(moves, lambda: linearise(x, value, constraints), lambda: point)
    finite = all_finite(new.gradient, new.jacobian)
    return Arrival(select(finite, new, point), accepted & finite, count(moves))


def conclude(
    form: Form,
    iterate: Iterate,
    point: Point,
    multipliers: Array,
    spent: Evaluations,
    stuck: Array,
    weights: Array | None = None,
    admissible: Callable[[Array], Array] | None = None,
) -> Iterate:
    """The iterate after a step to `point`, with the KKT test made and the status set.

    A method that is `stuck` ends as `INFEASIBLE` if `weights` (by default the multipliers) prove
    that constraints conflict, and otherwise as `STALLED`.
    """
    old = iterate.point
    distance = norm(point.x - old.x) / length(point.x)
    secant = norm(point.gradient - old.gradient) / (distance + smallest(distance))
    still = stuck | (distance <= iterate.gauge.tol)
    steepness = xp.where(still, np.inf, xp.maximum(iterate.steepness, secant))
    check, steepness, probed = check_kkt(
        form, point, multipliers, iterate.gauge, steepness, admissible
    )
    steepness = xp.where(xp.isfinite(steepness), steepness, iterate.steepness)

    infeasible = xp.asarray(False)
    if form.m:

        def diagnose() -> tuple[Array, Array, Array]:
            proof = multipliers if weights is None else weights
            proven, at_bounds = conflict(form, point, proof)
            return proven, *select(proven, (proof, at_bounds), check[:2])

        infeasible, multipliers, at_bounds = flow.cond(
            stuck & ~check.feasible, diagnose, lambda: (infeasible, *check[:2])
        )
        check = check._replace(multipliers=multipliers, bound_multipliers=at_bounds)

    overflowing = point.value < -1 / smallest(point.value)
    diverging = overflowing | (length(point.x) > DIVERGED * iterate.gauge.length)
    status = first_status(
        (check.optimal, Status.SOLVED),
        (check.feasible & diverging & (point.value < old.value), Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (stuck, Status.STALLED),
    )
    function, gradient, hessian = (
        total + more for total, more in zip(iterate.evaluations, spent, strict=True)
    )
    return iterate._replace(
        point=point,
        check=check,
        status=status,
        steps=iterate.steps + 1,
        evaluations=Evaluations(function, gradient + count(probed), hessian),
        steepness=steepness,
    )
