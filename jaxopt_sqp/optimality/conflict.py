"""Test the evidence that the constraints cannot all be met, on which every `INFEASIBLE` rests.

The evidence is a *weight* for each constraint, signed like a multiplier: positive if it refers to
the lower limit. The constraints *conflict* if the weighted sum of their violations is too large,
and no move can reduce it enough. A *form* is the problem's flat functions and limits, in the
solver's scaled variables.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import SOLVE_ROUNDINGS, count, epsilon, generic_vector, sizes
from jaxopt_sqp.optimality.criteria import Criteria, allowed_violation, rounding, slacks_of
from jaxopt_sqp.problem.point import Point

# A move of a variable by more than this many times max(1, |xᵢ|) is out of reach. Linearised
# constraints that can be met only by such a move count as conflicting.
FAR = 100
# A quantity counts as negligible beside another if it is less than this share of it. After a stall,
# the weighted gradients of linear constraints must cancel to this share of their magnitudes. The
# same share decides whether a slope that is left matters, and whether it has changed at a probe.
NEGLIGIBLE = 1e-2
# A gradient has collapsed if one of its entries is less than this share of its value at a probe.
COLLAPSED = 1e-3
# The signs of the steps to the two probes, which lie on either side of the point.
SIDES = (1.0, -1.0)


class Conflict(NamedTuple):
    """The result of `conflict`."""

    proven: Array  # whether the weights prove that the constraints conflict
    # The weights of the bounds that take part in the proof, in the user's units.
    bound_weights: Array
    probes: Array  # how many times the constraints and their Jacobian were evaluated


def conflict(
    form: Form, point: Point, weights: Array, criteria: Criteria, stuck: Array
) -> Conflict:
    """Test whether a weighted sum of the constraints misses the tolerance and cannot improve.

    This is Farkas's certificate for the linearised constraints. Their weighted gradients must
    cancel to within rounding, except in variables that a bound stops. Once the method is `stuck`,
    it is enough that no point within reach (see `FAR`) would meet the linearised constraints. If a
    nonlinear constraint takes part, the proof must also survive a probe on either side of the
    point.
    """
    limits, magnitudes = form.limits, abs(weights)
    slacks = slacks_of(weights, point.constraints, limits.low, limits.high)
    shortfall = -xp.where(weights != 0, magnitudes * slacks, 0).sum()
    shortfall = shortfall - magnitudes @ allowed_violation(form, point, criteria)
    descent, reach = -form.pull(point.jacobian, weights), FAR * sizes(point.x)
    room = slacks_of(descent, point.x, limits.lower, limits.upper)
    terms = form.pull_magnitudes(point.jacobian, magnitudes)
    at_bound, linear = room <= epsilon(room) ** 0.5 * reach, is_linear(form, weights)
    # The gradient of a nonlinear constraint may vanish by itself, but those of linear constraints
    # have to cancel each other.
    cancelled = xp.where(at_bound, 0, abs(descent)) @ reach <= NEGLIGIBLE * terms @ reach
    bounded = (stuck & (cancelled | ~linear)) | (
        abs(descent) <= SOLVE_ROUNDINGS * epsilon(terms) * terms
    )
    # `way` is how far each variable may move to reduce the weighted violation.
    way = xp.where(bounded, xp.minimum(room, reach), xp.where(at_bound | linear, room, np.inf))
    proven, at_bounds = shortfall > abs(descent) @ way, xp.where(at_bound, descent, 0) / form.scale
    if form.layout.linear_rows.all():
        return Conflict(proven, at_bounds, count(0))
    probed = proven & ~linear

    def is_refuted() -> Array:
        # A scale may have shrunk with its variable, so here the sizes do not depend on the scales.
        size = xp.maximum(abs(point.x), xp.minimum(criteria.origin.size, 1) / form.scale)
        matters = abs(descent) * xp.minimum(room, FAR * size) > NEGLIGIBLE * shortfall
        left = xp.where(matters & (abs(descent) > NEGLIGIBLE * terms), descent, 0)
        return _is_refuted(form, point, weights, size, left)

    refuted = flow.cond(probed, is_refuted, lambda: probed)
    return Conflict(proven & ~refuted, at_bounds, count(probed) * len(SIDES))


def is_linear(form: Form, weights: Array) -> Array:
    """Return whether every constraint that has a nonzero weight is linear."""
    return ((weights == 0) | form.layout.linear_rows).all()


def _is_refuted(form: Form, point: Point, weights: Array, size: Array, left: Array) -> Array:
    """Return whether a probe on either side of the point shows that the linearisation misleads.

    The gradient of x·y ≥ 1 vanishes at the origin, and so does that of x² ≤ −1. Only the second is
    a conflict, and the difference is that a convex constraint never does better than its tangent.
    So the proof is refuted if a constraint does better than its tangent at a probe, and its
    gradient at the point has collapsed. The comments below give the other reasons for a refutation.

    A probe moves each variable by about its `size`. `left` holds the entries of the direction of
    descent that have not cancelled and are too large to ignore, and zeros elsewhere.
    """
    limits, x = form.limits, point.x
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
        jacobian = form.jacobian(end)
        here, there = (form.pull_magnitudes(j, helped) for j in (point.jacobian, jacobian))
        collapsed = (here < COLLAPSED * there).any()
        # A slope that is still the same at the probe has not vanished, however small it looks.
        steady = (abs(form.pull(jacobian, weights) + left) < NEGLIGIBLE * abs(left)).any()
        # There is also no proof if the weighted violation is still falling as its slope predicts,
        # or if the violated constraints lie on a plateau, as tanh does far from zero.
        falling = abs(weights @ (change - expected)) + abs(weights) @ error < weights @ expected / 2
        level = violated.any() & ((abs(change) <= error) | ~violated).all()
        refuted = collapsed | steady | falling | level
        if (widths := form.functions.widths) is None:
            return refuted
        # Exactly on a kink, the slope that JAX gives may be that of neither side. So while the
        # kinks are not smoothed, any clear improvement at a probe refutes the proof.
        return refuted | ((weights @ change > abs(weights) @ error) & (widths.share == 0))

    return flow.map_rows(on_side, form.number(SIDES)).any()
