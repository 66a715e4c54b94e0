"""The one test of optimality, which every method's `SOLVED` has passed.

Each condition is measured against a quantity in the same units, so that multiplying the objective
or a constraint by a constant does not change the verdict. docs/statuses.md states the test.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form, Point
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    epsilon,
    finite_or_zero,
    generic_vector,
    largest,
    length,
    norm,
    sizes,
)

# How many roundings the evaluation of a function may be off by.
ROUNDINGS = 10
# Entries of the gradient that a bound balances count for this share of their size.
HELD_SHARE = 1e-3
# A constraint whose gradient vanishes keeps this share of its scale at the start.
FADED = 1e-3
# Where the gradient vanishes, it is compared with its own change over this many times `tol`.
NEARBY = 1e-2
# A point this many times farther out than the start may be running away along a valley.
FAR = 100
# Constraints conflict if their linearisations do not meet within this many lengths of x.
CONFLICT_DISTANCE = 100


class Gauge(NamedTuple):
    """The tolerance, and the sizes at the start that the test refers to."""

    tol: Array
    row_norms: Array
    slope: Array
    length: Array

    @staticmethod
    def at(form: Form, point: Point, tol: Array) -> "Gauge":
        return Gauge(tol, form.row_norms(point.jacobian), norm(point.gradient), length(point.x))


class Check(NamedTuple):
    """The KKT residuals at a point, in the user's units, and the verdict on them."""

    multipliers: Array
    bound_multipliers: Array
    violation: Array
    stationarity: Array
    complementarity: Array
    feasible: Array
    optimal: Array


def rounding(form: Form, point: Point) -> Array:
    """The rounding error to expect in each constraint's value."""
    magnitude = form.row_norms(point.jacobian, sizes(point.x)) + xp.abs(point.constraints)
    return epsilon(point.x) * magnitude


def objective_rounding(point: Point) -> Array:
    return epsilon(point.x) * (xp.abs(point.value) + xp.abs(point.gradient) @ xp.abs(point.x))


def allowed_violation(form: Form, point: Point, gauge: Gauge) -> Array:
    """At most `tol`, and less for a constraint in small units, unless rounding forbids it."""
    scale = xp.maximum(form.row_norms(point.jacobian), FADED * gauge.row_norms)
    scale = xp.where(scale > 0, xp.minimum(scale, 1), 1)
    return xp.maximum(gauge.tol * scale, ROUNDINGS * rounding(form, point))


def is_feasible(form: Form, point: Point, gauge: Gauge) -> Array:
    return (form.violations(point.constraints) <= allowed_violation(form, point, gauge)).all()


def _slacks(multipliers: Array, values: Array, low: Array, high: Array) -> Array:
    """The distance to the limit that the sign of each multiplier points at."""
    return xp.where(multipliers > 0, values - low, high - values)


def check_kkt(
    form: Form,
    point: Point,
    multipliers: Array,
    gauge: Gauge,
    steepness: Array,
    admissible: Callable[[Array], Array] | None = None,
    nearby: float = NEARBY,
    probe: bool = True,
) -> tuple[Check, Array, Array]:
    """Test feasibility, stationarity, signs and complementarity.

    Bound multipliers are whatever the Lagrangian's gradient leaves on variables at their bounds.

    A vanishing gradient cannot be compared with itself, so it is compared with the gradient at a
    nearby point. That costs an evaluation, which is made only if `steepness`, a rough guess of the
    gradient's change over a length, says that it could help. Returns the check,
    the steepness for next time, and whether the evaluation was made.
    """
    tol, x, eps = gauge.tol, point.x, epsilon(point.x)
    slacks = xp.abs(_slacks(multipliers, point.constraints, form.low, form.high))
    slope = norm(point.gradient)
    multipliers = xp.where(xp.isfinite(slacks) & (slope > 0), multipliers, 0)
    slacks = xp.maximum(finite_or_zero(slacks) - ROUNDINGS * rounding(form, point), 0)
    complementarity = largest(xp.abs(multipliers) * slacks)
    residual = point.gradient - form.pull(point.jacobian, multipliers)
    held = xp.zeros(form.n, bool)
    if form.bounded:
        gaps = _slacks(residual, x, form.lower, form.upper)
        held = gaps <= xp.sqrt(tol) * sizes(x)
        gaps = xp.where(held, xp.maximum(gaps - ROUNDINGS * eps * xp.abs(x), 0), 0)
        complementarity = xp.maximum(complementarity, largest(xp.abs(residual) * gaps))
    bound_multipliers = xp.where(held, residual, 0)
    residual = xp.where(held, 0, xp.abs(residual))

    violations = form.violations(point.constraints)
    feasible = is_feasible(form, point, gauge)
    stationarity = largest(residual)
    floor = xp.maximum(HELD_SHARE * tol, ROUNDINGS * eps) * slope
    allowed = xp.maximum(tol * norm(xp.where(held, 0, point.gradient)), floor)
    valid = feasible & xp.isfinite(point.value)
    optimal = valid & (stationarity <= allowed) & (complementarity <= tol * slope)
    share = xp.maximum(nearby * tol, ROUNDINGS * eps)

    def compare_nearby() -> tuple[Array, Array]:
        change = _gradient_change(form, point, held, admissible)
        most = largest(change)
        allowance = xp.maximum(xp.maximum(share * change, eps * most), allowed)
        complementary = complementarity <= xp.maximum(tol * slope, share * most)
        settled = (length(x) <= FAR * gauge.length) | (stationarity <= xp.sqrt(tol) * gauge.slope)
        return (residual <= allowance).all() & complementary & settled, most

    probed = xp.asarray(False)
    if form.has_objective and probe:
        nearly = xp.maximum(stationarity, complementarity) <= share * steepness
        probed = valid & ~optimal & nearly
        optimal, steepness = flow.cond(probed, compare_nearby, lambda: (optimal, steepness))
    residuals = largest(violations), stationarity, complementarity
    return Check(multipliers, bound_multipliers, *residuals, feasible, optimal), steepness, probed


def _gradient_change(
    form: Form, point: Point, held: Array, admissible: Callable[[Array], Array] | None
) -> Array:
    """How much each entry of the gradient changes over a length, measured over a short one.

    The Hessian would mislead: beside a singularity, as in x·log(x), it is huge although the
    gradient hardly changes.
    """
    x, distance = point.x, epsilon(point.x) ** 0.25
    step = xp.where(held, 0, distance * sizes(x) * generic_vector(form.n, form.dtype))
    if form.bounded:
        step = xp.where((x + 2 * step < form.lower) | (x + 2 * step > form.upper), -step, step)
        # Stop half way to a bound, where the gradient may be singular.
        step = xp.clip(step, (form.lower - x) / 2, (form.upper - x) / 2)
    nearby = form.move(x, step)
    if admissible is not None:
        opposite = form.move(x, -step)
        nearby = xp.where(admissible(nearby), nearby, xp.where(admissible(opposite), opposite, x))
    return finite_or_zero(xp.abs(form.gradient(nearby) - point.gradient)) / distance


def conflict(form: Form, point: Point, weights: Array) -> tuple[Array, Array]:
    """Whether a weighted sum of the constraints is violated and cannot be improved nearby.

    This is Farkas's certificate for the linearised constraints. Also returns the weights of the
    bounds that take part in it.
    """
    slacks = _slacks(weights, point.constraints, form.low, form.high)
    shortfall = -xp.where(weights != 0, xp.abs(weights) * slacks, 0).sum()
    descent = -form.pull(point.jacobian, weights)
    reach = CONFLICT_DISTANCE * sizes(point.x)
    room = xp.minimum(_slacks(descent, point.x, form.lower, form.upper), reach)
    at_bound = room <= epsilon(room) ** 0.5 * reach
    return shortfall > xp.abs(descent) @ room, xp.where(at_bound, descent, 0)
