"""The evidence that constraints cannot be met together, which every `INFEASIBLE` rests on."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import SOLVE_ROUNDINGS, count, epsilon, generic_vector, sizes
from jaxopt_sqp.optimality.criteria import Criteria, allowed_violation, rounding, slacks_of
from jaxopt_sqp.problem.point import Point

# What is this many lengths away is out of reach. Linearisations that meet only there conflict.
FAR = 100
# After a stall, the gradients of linear constraints must cancel to this share of their sizes.
CANCELLED = 1e-2
# A gradient has collapsed if it is less than this share of what it is a short way off.
COLLAPSED = 1e-3
# That is tested on either side of the point.
SIDES = (1.0, -1.0)


class Conflict(NamedTuple):
    proven: Array
    bound_weights: Array  # of the bounds that take part, in the user's units
    probes: Array  # how many times the constraints and their Jacobian were evaluated


def conflict(
    form: Form, point: Point, weights: Array, criteria: Criteria, stuck: Array
) -> Conflict:
    """Whether a weighted sum of the constraints misses the tolerance and cannot improve.

    This is Farkas's certificate for the linearised constraints. Their weighted gradients must
    cancel to within rounding, except in variables that a bound stops. Once the method is `stuck`,
    it is enough that no point within reach would meet them.
    """
    limits, magnitudes = form.limits, abs(weights)
    slacks = slacks_of(weights, point.constraints, limits.low, limits.high)
    shortfall = -xp.where(weights != 0, magnitudes * slacks, 0).sum()
    shortfall = shortfall - magnitudes @ allowed_violation(form, point, criteria)
    descent, reach = -form.pull(point.jacobian, weights), FAR * sizes(point.x)
    room = slacks_of(descent, point.x, limits.lower, limits.upper)
    terms = form.pull_magnitudes(point.jacobian, magnitudes)
    at_bound, linear = room <= epsilon(room) ** 0.5 * reach, is_linear(form, weights)
    # The gradient of a curved constraint may vanish by itself, but linear ones have to cancel.
    cancelled = xp.where(at_bound, 0, abs(descent)) @ reach <= CANCELLED * terms @ reach
    bounded = (stuck & (cancelled | ~linear)) | (
        abs(descent) <= SOLVE_ROUNDINGS * epsilon(terms) * terms
    )
    way = xp.where(bounded, xp.minimum(room, reach), xp.where(at_bound | linear, room, np.inf))
    proven, at_bounds = shortfall > abs(descent) @ way, xp.where(at_bound, descent, 0) / form.scale
    if form.layout.linear_rows.all():
        return Conflict(proven, at_bounds, count(0))
    probed = proven & ~linear
    refuted = flow.cond(probed, lambda: _is_refuted(form, point, weights, criteria), lambda: probed)
    return Conflict(proven & ~refuted, at_bounds, count(probed) * len(SIDES))


def is_linear(form: Form, weights: Array) -> Array:
    """Whether every constraint that has a weight is linear."""
    return ((weights == 0) | form.layout.linear_rows).all()


def _is_refuted(form: Form, point: Point, weights: Array, criteria: Criteria) -> Array:
    """Whether a look to either side shows that the linearisation proves nothing.

    The gradient of x·y ≥ 1 vanishes at the origin, and so does that of x² ≤ −1. Only the second is
    a conflict, and the difference is that a convex constraint never does better than its tangent.
    """
    limits, x = form.limits, point.x
    size = xp.maximum(abs(x), xp.minimum(criteria.origin.size, 1) / form.scale)
    violated = (
        (weights != 0) & (limits.violations(point.constraints) > 0) & ~form.layout.linear_rows
    )

    def on_side(side: Array) -> Array:
        step = side * size * generic_vector(form.n, form.dtype)
        step = xp.where(slacks_of(-step, x, limits.lower, limits.upper) < size / FAR, -step, step)
        end = limits.placed(x + xp.clip(step, (limits.lower - x) / 2, (limits.upper - x) / 2))
        change = form.functions.constraints(end) - point.constraints
        expected = form.push(point.jacobian, end - x)
        error = SOLVE_ROUNDINGS * (rounding(form, point) + epsilon(x) * abs(change))
        helped = xp.where(xp.sign(weights) * (change - expected) > error, abs(weights), 0)
        here, there = (
            form.pull_magnitudes(j, helped) for j in (point.jacobian, form.jacobian(end))
        )
        collapsed = (here < COLLAPSED * there).any()
        # The sum may still be falling as its slope says, or lie on a plateau, as far out on tanh.
        falling = abs(weights @ (change - expected)) + abs(weights) @ error < weights @ expected / 2
        level = violated.any() & ((abs(change) <= error) | ~violated).all()
        refuted = collapsed | falling | level
        if (widths := form.functions.widths) is None:
            return refuted
        # Exactly on a kink, the slope that JAX gives may be that of neither side.
        return refuted | ((weights @ change > abs(weights) @ error) & (widths.share == 0))

    return flow.map_rows(on_side, form.number(SIDES)).any()
