"""What the KKT test remembers from earlier points, and what it allows for rounding and noise.

A *form* is the problem's flat functions and limits. It works in scaled variables, which are the
user's divided by `form.scale`. ε is the rounding unit of the dtype.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROW_ROUNDINGS, epsilon, flag, norm, select, sizes, smallest
from jaxopt_sqp.optimality.scales import MANY, Origin, spans_of
from jaxopt_sqp.problem.point import Point

# The iterates are diverging once a variable is this many times its size at the start.
DIVERGED = 1e15
# To detect divergence, the objective is recorded each time the iterates get this many times farther
# out.
FARTHER = 1e4
# The objective is still falling if its fall between two records is more than this fraction of the
# change before. So -log(x) counts as falling, and 1/x does not.
KEPT = 0.25
# A constraint whose gradient vanishes is still given a slope, which is the change of its gradient
# over a step of this many times max(1, ‖x‖∞).
LEAST_SLOPE = 1e-3


class Runaway(NamedTuple):
    """The evidence that a problem is unbounded: x runs off, and the objective keeps falling.

    Both are needed. If the solution is not unique, x may also run off while the objective nears its
    minimum.
    """

    distance: Array  # at the last record, the largest ratio of a variable to its size at the start
    value: Array  # the objective at the last record
    fall: Array  # how much the objective fell between the last two records
    falling: Array  # whether that fall was more than `KEPT` times the change before it

    @staticmethod
    def at(value: Array) -> "Runaway":
        """Return the record for the start, where the objective has this value."""
        return Runaway(xp.ones_like(value), value, xp.zeros_like(value), flag(False))

    def after(self, distance: Array, value: Array) -> "Runaway":
        """Return a new record if x has gone `FARTHER` times farther out, and otherwise this one."""
        fall = self.value - value
        reading = Runaway(distance, value, fall, fall > KEPT * abs(self.fall))
        return select(distance >= FARTHER * self.distance, reading, self)

    def shows_no_minimum(self, distance: Array, value: Array) -> Array:
        """Return whether the iterates diverge, or the objective is so low that it nears overflow.

        Divergence counts only if the objective is negative. One that is still positive may only be
        nearing zero, however far x has gone.
        """
        diverged = (distance > DIVERGED) & self.falling & (value < 0)
        return (value < -1 / smallest(value)) | diverged


class Criteria(NamedTuple):
    """The tolerance of the KKT test, and what the test knows from earlier points.

    `steepness` and `awaited` only decide when the costly parts of the test are worth running.
    """

    tol: Array
    origin: Origin  # the sizes of the variables at the start
    # The objective's largest slope at the start, with each variable in units of its size there.
    slope: Array
    bends: Array  # how much each constraint's slope changes over a step of max(1, ‖x‖∞)
    runaway: Runaway
    spans: Array | None  # the result of `spans_of`, or None with at most `MANY` variables
    # An estimate of how much the objective's slope changes over a step of max(1, ‖x‖∞).
    steepness: Array
    # After the costly parts have rejected a point, they run again only once the residual is down to
    # this value.
    awaited: Array

    @staticmethod
    def at(form: Form, point: Point, tol: Array, origin: Origin, slope: Array) -> "Criteria":
        """Return the criteria for the first point, before any step."""
        unknown, bends = form.number(np.inf), xp.zeros_like(point.constraints)
        spans = spans_of(form, point) if form.n > MANY else None
        return Criteria(tol, origin, slope, bends, Runaway.at(point.value), spans, unknown, unknown)


def slacks_of(multipliers: Array, values: Array, low: Array, high: Array) -> Array:
    """Return the slack to `low` where the multiplier is positive, and otherwise that to `high`."""
    return xp.where(multipliers > 0, values - low, high - values)


def own_sizes(form: Form, point: Point, criteria: Criteria) -> Array:
    """Return each variable's magnitude, but at least the smaller of its scale and its initial size.

    The result is in scaled variables.
    """
    return xp.maximum(abs(point.x), xp.minimum(criteria.origin.size / form.scale, 1))


def modest_sizes(form: Form, x: Array) -> Array:
    """Return each variable's magnitude, but at least the smaller of its scale and the user's unit.

    The result is in scaled variables.
    """
    return xp.maximum(abs(x), xp.minimum(1 / form.scale, 1))


def rounding(form: Form, point: Point) -> Array:
    """Return the error to expect in each constraint's value, from rounding and any noise."""
    if not form.m:
        return point.constraints
    return row_rounding(point, form.row_norms(point.jacobian, sizes(point.x)))


def row_rounding(point: Point, extents: Array) -> Array:
    """Return the error to expect in each constraint, whose terms have the total size `extents`."""
    error = epsilon(point.x) * (extents + abs(point.constraints))
    return error if point.noise is None else error + point.noise.constraints


def objective_rounding(point: Point) -> Array:
    """Return the error to expect in the objective's value, from rounding and any noise."""
    error = epsilon(point.x) * (abs(point.value) + abs(point.gradient) @ abs(point.x))
    return error if point.noise is None else error + point.noise.objective


def gradient_error(point: Point, multipliers: Array) -> Array:
    """Return the error that finite differences leave in each entry of the Lagrangian's gradient.

    It allows three standard deviations for the noise in a central difference, and one more for the
    truncation error. Without finite differences it is zero.
    """
    noise = point.noise
    if noise is None or noise.step is None:
        return xp.zeros_like(point.value)
    return 4 * (noise.objective + abs(multipliers) @ noise.constraints) / noise.step


def allowed_violation(form: Form, point: Point, criteria: Criteria, share: float = 1) -> Array:
    """Return by how much each constraint may be violated at a point that counts as feasible.

    That is `tol`, times the constraint's slope if that is below one. It is never less than
    `ROW_ROUNDINGS` times the constraint's rounding error. Here that error comes from |x|, and not
    from max(1, |x|) as in `rounding`, so that it does not depend on the scales.

    The slope stands for what a tiny move of the variables could mend. A variable near zero cannot
    make that move if it has a huge coefficient in another constraint, so it then counts for less.

    A smaller `share` gives that part of the allowance, but never less than one rounding error.
    """
    if not form.m:
        return point.constraints
    extents = form.row_norms(point.jacobian, abs(point.x))
    upset = criteria.tol * form.pull_magnitudes(point.jacobian, 1 / (1 + extents))
    units = xp.maximum(xp.minimum(modest_sizes(form, point.x), 1 / upset), abs(point.x))
    slopes = xp.maximum(form.row_norms(point.jacobian, units), LEAST_SLOPE * criteria.bends)
    tolerance = criteria.tol * xp.where(slopes > 0, xp.minimum(slopes, 1), 1)
    roundings = max(share * ROW_ROUNDINGS, 1)
    return xp.maximum(share * tolerance, roundings * row_rounding(point, extents))


def is_feasible(form: Form, point: Point, criteria: Criteria) -> Array:
    violations = form.limits.violations(point.constraints)
    return (violations <= allowed_violation(form, point, criteria)).all()


def multiplier_limit(point: Point, criteria: Criteria) -> Array:
    """Return, for each constraint, the largest multiplier that is evidence of optimality.

    A larger multiplier balances the objective only because its constraint's gradient has all but
    vanished, as at the corner of x·y = 0, and so proves nothing.
    """
    if not len(point.constraints):
        return point.constraints
    bends = criteria.bends if criteria.spans is None else criteria.bends / criteria.spans
    return norm(point.gradient) / (10 * xp.sqrt(LEAST_SLOPE * criteria.tol) * bends)


def is_degenerate(point: Point, multipliers: Array, criteria: Criteria) -> Array:
    """Return whether any multiplier is above its `multiplier_limit`."""
    return (abs(multipliers) > multiplier_limit(point, criteria)).any()
