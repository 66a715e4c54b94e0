"""What the KKT test knows from earlier points, and what it allows for rounding."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import epsilon, flag, norm, select, sizes, smallest
from jaxopt_sqp.optimality.scales import MANY, Origin, spans_of
from jaxopt_sqp.problem.point import Point

# Iterates this many times farther out than the start are diverging.
DIVERGED = 1e15
# The objective is read each time that the iterates have gone this many times farther.
FARTHER = 1e4
# It must have fallen by this share of its change before. So a logarithm counts, and a reciprocal
# does not.
KEPT = 0.25
# A constraint whose gradient vanishes keeps a slope: the gradient's change over this many lengths.
LEAST_SLOPE = 1e-3
# A constraint may be violated by this many times the rounding of its terms.
ROW_ROUNDINGS = 4


class Runaway(NamedTuple):
    """The evidence that a problem is unbounded: x runs off, and the objective keeps falling.

    Where the solutions are not unique, x may also run off while the objective nears its minimum.
    """

    distance: Array  # at the last reading, in sizes of the start
    value: Array
    fall: Array  # from the reading before
    falling: Array

    @staticmethod
    def at(value: Array) -> "Runaway":
        return Runaway(xp.ones_like(value), value, xp.zeros_like(value), flag(False))

    def after(self, distance: Array, value: Array) -> "Runaway":
        fall = self.value - value
        reading = Runaway(distance, value, fall, fall > KEPT * abs(self.fall))
        return select(distance >= FARTHER * self.distance, reading, self)

    def shows_no_minimum(self, distance: Array, value: Array) -> Array:
        """An objective that is still positive may only be nearing zero, however far x has gone."""
        diverged = (distance > DIVERGED) & self.falling & (value < 0)
        return (value < -1 / smallest(value)) | diverged


class Criteria(NamedTuple):
    """The tolerance, and what the test knows from earlier points."""

    tol: Array
    origin: Origin
    slope: Array  # of the objective at the start, over the sizes there
    bends: Array  # how much each constraint's slope changes over a length
    runaway: Runaway
    spans: Array | None  # `spans_of` each constraint, if there are many variables
    # The last two only decide when the costly parts of the test are worth running.
    steepness: Array  # a guess of how much the objective's slope changes over a length
    awaited: Array  # the residual below which to probe again, after probes have refuted a point

    @staticmethod
    def at(form: Form, point: Point, tol: Array, origin: Origin, slope: Array) -> "Criteria":
        """Before any step."""
        unknown, bends = form.number(np.inf), xp.zeros_like(point.constraints)
        spans = spans_of(form, point) if form.n > MANY else None
        return Criteria(tol, origin, slope, bends, Runaway.at(point.value), spans, unknown, unknown)


def slacks_of(multipliers: Array, values: Array, low: Array, high: Array) -> Array:
    """The distance to the limit that the sign of each multiplier points at."""
    return xp.where(multipliers > 0, values - low, high - values)


def own_sizes(form: Form, point: Point, criteria: Criteria) -> Array:
    """Each variable's magnitude or, near zero, the least of its scale and its size at the start."""
    return xp.maximum(abs(point.x), xp.minimum(criteria.origin.size / form.scale, 1))


def modest_sizes(form: Form, x: Array) -> Array:
    """Each variable's magnitude or, near zero, the smaller of its scale and the user's unit."""
    return xp.maximum(abs(x), xp.minimum(1 / form.scale, 1))


def rounding(form: Form, point: Point) -> Array:
    """The error to expect in each constraint's value."""
    if not form.m:
        return point.constraints
    return row_rounding(point, form.row_norms(point.jacobian, sizes(point.x)))


def row_rounding(point: Point, extents: Array) -> Array:
    error = epsilon(point.x) * (extents + abs(point.constraints))
    return error if point.noise is None else error + point.noise.constraints


def objective_rounding(point: Point) -> Array:
    error = epsilon(point.x) * (abs(point.value) + abs(point.gradient) @ abs(point.x))
    return error if point.noise is None else error + point.noise.objective


def gradient_error(point: Point, multipliers: Array) -> Array:
    """What finite differences leave uncertain in the Lagrangian's gradient: three deviations of a
    central one, and one more for its truncation."""
    noise = point.noise
    if noise is None or noise.step is None:
        return xp.zeros_like(point.value)
    return 4 * (noise.objective + abs(multipliers) @ noise.constraints) / noise.step


def own_rounding(form: Form, point: Point) -> Array:
    """The rounding of each constraint's own terms at the point, which no scale enters."""
    if not form.m:
        return point.constraints
    return row_rounding(point, form.row_norms(point.jacobian, abs(point.x)))


def allowed_violation(form: Form, point: Point, criteria: Criteria) -> Array:
    """`tol`, or less for a constraint in small units, or more if its rounding demands it."""
    if not form.m:
        return point.constraints
    units = modest_sizes(form, point.x)
    slopes = xp.maximum(form.row_norms(point.jacobian, units), LEAST_SLOPE * criteria.bends)
    share = xp.where(slopes > 0, xp.minimum(slopes, 1), 1)
    return xp.maximum(criteria.tol * share, ROW_ROUNDINGS * own_rounding(form, point))


def is_feasible(form: Form, point: Point, criteria: Criteria) -> Array:
    violations = form.limits.violations(point.constraints)
    return (violations <= allowed_violation(form, point, criteria)).all()


def multiplier_limit(point: Point, criteria: Criteria) -> Array:
    """A multiplier above this balances the objective only because its constraint's gradient has
    all but vanished, as at a corner of x·y = 0. It proves nothing."""
    if not len(point.constraints):
        return point.constraints
    bends = criteria.bends if criteria.spans is None else criteria.bends / criteria.spans
    return norm(point.gradient) / (10 * xp.sqrt(LEAST_SLOPE * criteria.tol) * bends)


def is_degenerate(point: Point, multipliers: Array, criteria: Criteria) -> Array:
    return (abs(multipliers) > multiplier_limit(point, criteria)).any()
