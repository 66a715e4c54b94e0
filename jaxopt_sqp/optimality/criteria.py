"""What the KKT test knows from earlier points, and what it allows for rounding."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, norm, sizes
from jaxopt_sqp.optimality.runaway import Runaway
from jaxopt_sqp.optimality.scales import MANY, Origin, spans_of
from jaxopt_sqp.problem.point import Point

# A constraint whose gradient vanishes keeps a slope: the gradient's change over this many lengths.
LEAST_SLOPE = 1e-3


class Criteria(NamedTuple):
    """The tolerance, and what the test knows from earlier points."""

    tol: Array
    origin: Origin
    slope: Array  # of the objective at the start, over the sizes there
    bends: Array  # how much each constraint's slope changes over a length
    steepness: Array  # a rough guess of the same for the objective's
    stride: Array  # the last step, in lengths, and
    earlier: Array  # the one before it
    runaway: Runaway
    # With many variables: `spans_of` each constraint, and the residual worth a nearby gradient.
    spans: Array | None
    awaited: Array | None

    @staticmethod
    def at(form: Form, point: Point, tol: Array, origin: Origin, slope: Array) -> "Criteria":
        """Before any step."""
        zero, bends = xp.zeros_like(point.value), xp.zeros_like(point.constraints)
        many = (spans_of(form, point), zero + np.inf) if form.n > MANY else (None, None)
        return Criteria(
            tol, origin, slope, bends, zero + np.inf, zero, zero, Runaway.at(point.value), *many
        )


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


def allowed_violation(form: Form, point: Point, criteria: Criteria, error: Array) -> Array:
    """At most `tol`, and less for a constraint in small units, unless its `error` forbids it.

    After a long step, more than that error may be curvature which the next step would remove.
    """
    scale = xp.maximum(form.row_norms(point.jacobian), LEAST_SLOPE * criteria.bends)
    scale = xp.where(scale > 0, xp.minimum(scale, 1), 1)
    roundings = xp.where(criteria.stride > epsilon(error) ** 0.5, 1, form.number(ROUNDINGS))
    return xp.maximum(criteria.tol * scale, roundings * error)


def is_feasible(form: Form, point: Point, criteria: Criteria, error: Array | None = None) -> Array:
    error = rounding(form, point) if error is None else error
    return (
        form.limits.violations(point.constraints) <= allowed_violation(form, point, criteria, error)
    ).all()


def multiplier_limit(point: Point, criteria: Criteria) -> Array:
    """A multiplier above this balances the objective only because its constraint's gradient has
    all but vanished, as at a corner of x·y = 0. It proves nothing."""
    bends = criteria.bends if criteria.spans is None else criteria.bends / criteria.spans
    return norm(point.gradient) / (10 * xp.sqrt(LEAST_SLOPE * criteria.tol) * bends)


def is_degenerate(point: Point, multipliers: Array, criteria: Criteria) -> Array:
    return (abs(multipliers) > multiplier_limit(point, criteria)).any()
