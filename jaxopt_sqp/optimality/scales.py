"""The units in which a problem is measured: a size for each variable, a slope for each function.

Methods work on x divided by its scale, which starts as the user's own unit. A variable's size is at
least its magnitude. Beyond that, it is the change that moves some function about as much as the
other variables do, which holds in any units. A scale is changed only when it is far from that size,
and to a power of two, so that a well-scaled problem is left alone and nothing is rounded.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    epsilon,
    finite_or_zero,
    flag,
    largest,
    length,
    norm,
    power_of_two,
    smallest,
)
from jaxopt_sqp.problem.point import Point

# A scale is kept while it is within this factor of the variable's size.
BAND = 32
# Derivatives enlarge a scale by at most this factor a step.
MAX_GROWTH = 2 * BAND
# A scale grows to no more than this factor above the variable's magnitude and the user's unit. A
# variable that tends to zero has no size, so it also stays within this factor below the start's.
RANGE = 2.0**20
# A variable swamps the others if its terms are this many times the objective's slope.
SWAMPING = 1e4
# Among more variables than this, a sum is far from its largest term, and chance brings extremes.
MANY = 100


class Origin(NamedTuple):
    """What the start says of the variables, in the user's units."""

    size: Array  # the larger of its magnitude and the user's unit, unless the bounds are narrower
    least: Array  # of the scale

    @staticmethod
    def at(x: Array, lower: Array, upper: Array) -> "Origin":
        magnitude, width = finite_or_zero(abs(xp.clip(x, lower, upper))), upper - lower
        unit = xp.where(width > 0, xp.minimum(width, 1), 1)
        # A start of zero says nothing of how small a variable may turn out to be.
        least = xp.where(magnitude > 0, xp.minimum(magnitude, unit), unit / RANGE**0.5) / RANGE
        return Origin(xp.maximum(magnitude, unit), xp.maximum(least, smallest(x)))


def scale_for(size: Array) -> Array:
    """Ones, unless that is far from some variable's size."""
    error = xp.maximum(size, 1 / size)
    return xp.where((error > BAND).any() & (error > BAND**0.5), power_of_two(size), 1)


class Evidence(NamedTuple):
    """What the steps so far have shown of each variable, in its scale."""

    magnitudes: Array
    curvatures: Array  # the diagonal of the Lagrangian's Hessian, by secants
    newton_steps: Array  # how far one in that variable alone would go, if it matters so little
    multipliers: Array  # of what the method is minimising,
    restoring: Array  # which leaves out the objective if this is set

    @staticmethod
    def at(x: Array, multipliers: Array) -> "Evidence":
        return Evidence(abs(x), xp.zeros_like(x), xp.zeros_like(x), multipliers, flag(False))

    def after(
        self, old: Array, new: Array, unit: Array, multipliers: Array, restoring: Array
    ) -> "Evidence":
        """Landing on zero says nothing of a variable's size, but staying small does.

        A variable that seems to be zero keeps its magnitude only up to the user's `unit`. After a
        far start, its true size may be too small to see in the old scale.
        """
        visible = xp.minimum(abs(old), abs(new)) > epsilon(new) ** 0.5
        kept = xp.maximum(abs(old), xp.where(visible, 0, xp.minimum(self.magnitudes, unit)))
        magnitudes = xp.maximum(abs(new), kept)
        return self._replace(magnitudes=magnitudes, multipliers=multipliers, restoring=restoring)


def rescaling(
    form: Form,
    old: Point,
    point: Point,
    evidence: Evidence,
    origin: Origin,
    moved: Array,
    lost: Array,
    ended: Array,
) -> tuple[Array, Evidence]:
    """The factor by which to change each scale after a step, and the evidence in the new scales.

    Derivatives can vanish by accident, so a scale grows only as far as Newton's step would have
    gone twice in a row. If the method is `lost`, it may also return to the start's. A variable that
    is still growing keeps its scale, unless the solve has `ended`.
    """
    old, point = (
        at._replace(gradient=xp.where(evidence.restoring, 0, at.gradient)) for at in (old, point)
    )
    before, residual = (
        at.gradient - form.pull(at.jacobian, evidence.multipliers) for at in (old, point)
    )
    secants = form.secants(point.x - old.x, residual - before, evidence.curvatures)
    evidence = evidence._replace(curvatures=xp.where(moved, secants, evidence.curvatures))
    usual, width = origin.size / form.scale, form.limits.upper - form.limits.lower
    room = xp.where(residual > 0, point.x - form.limits.lower, form.limits.upper - point.x)
    newton = xp.minimum(abs(residual) / evidence.curvatures, room)
    # While x is still near a start of zero, the gain ahead says more than the terms so far.
    ahead = xp.where(evidence.curvatures > 0, abs(residual) * xp.minimum(newton, usual), 0)
    size = 1 / sensitivities(form, point, evidence, largest(ahead))
    size = xp.minimum(size, xp.where(width > 0, width, 1))

    # A rejected step shows nothing, and a restoring one does not show what the objective minds.
    idle = (residual == 0) | ~((moved.any() & ~evidence.restoring) | lost)
    newton_steps = xp.where(idle, 0, xp.minimum(newton, size))
    wanted = xp.minimum(xp.minimum(evidence.newton_steps, newton_steps), RANGE * usual)
    most = xp.clip(xp.maximum(wanted, xp.where(lost, usual, 1)), 1, MAX_GROWTH)
    least = xp.maximum(evidence.magnitudes, xp.minimum(origin.least / form.scale, 1))
    least = xp.where((abs(point.x) > 2 * abs(old.x)) & ~ended, xp.maximum(least, 1), least)
    ceiling = largest_scales(form, point, evidence)
    factor = scale_for(xp.minimum(xp.maximum(xp.minimum(size, most), least), ceiling))
    if form.limits.first_state is not None:  # it cannot move, and its slope must not swamp the rest
        factor = xp.where(form.limits.first_state.given, 1, factor)
    return factor, evidence._replace(
        magnitudes=xp.minimum(evidence.magnitudes, ceiling) / factor,
        curvatures=evidence.curvatures * factor**2,
        newton_steps=newton_steps / factor,
    )


def largest_scales(form: Form, point: Point, evidence: Evidence) -> Array:
    """The scale above which a variable near zero would swamp the constraints that it is in.

    An equality may hold a variable at zero while its coefficient in another row grows without
    limit, as a force at a free end does over a vanishing area. A variable near a bound is exempt,
    since the multipliers of a problem with no interior are large for another reason.
    """
    slope, forces = norm(point.gradient), term_sizes(form, point, evidence.multipliers)
    room = xp.minimum(point.x - form.limits.lower, form.limits.upper - point.x)
    swamping = (forces > SWAMPING * slope) & (slope > 0) & (room > 1)
    least = xp.maximum(abs(point.x), smallest(slope) ** 0.5 / form.scale)
    # Its coefficient is likely to go on growing, so the scale falls until it is negligible.
    negligible = epsilon(slope) ** 0.75 * slope / forces
    return xp.where(swamping, xp.maximum(negligible, least), np.inf)


def fresh_scale(
    form: Form,
    point: Point,
    multipliers: Array,
    curvatures: Array,
    origin: Origin,
    gain: Array | float = 0,
) -> Array:
    """A scale from one point alone, which is no larger than the start's or the variable itself."""
    usual, magnitudes = origin.size / form.scale, abs(point.x)
    evidence = Evidence.at(point.x, multipliers)._replace(curvatures=curvatures)
    size = xp.minimum(1 / sensitivities(form, point, evidence, gain), usual)
    return scale_for(xp.maximum(xp.maximum(size, magnitudes) * form.scale, origin.least))


def first_factor(form: Form, point: Point) -> Array:
    """For the scales of variables that start small and steep, as the rates of a curve fit do."""
    size = 1 / sensitivities(form, point, Evidence.at(point.x, xp.zeros_like(form.limits.low)))
    return scale_for(xp.where(point.x == 0, 1, xp.maximum(xp.minimum(size, 1), abs(point.x))))


def term_sizes(form: Form, point: Point, multipliers: Array) -> Array:
    """The size of the terms in each entry of the Lagrangian's gradient."""
    return abs(point.gradient) + form.pull_magnitudes(point.jacobian, abs(multipliers))


def sensitivities(form: Form, point: Point, evidence: Evidence, gain: Array | float = 0) -> Array:
    """How much a unit of each variable changes the Lagrangian's terms, as a share of the most."""
    magnitudes, curvatures, _, multipliers, _ = evidence
    own = term_sizes(form, point, multipliers)
    terms = xp.maximum(largest((own + curvatures * magnitudes) * magnitudes), gain)
    share = xp.where(terms > smallest(terms), 1 / terms, 0)
    return finite_or_zero(own * share + xp.sqrt(curvatures * share))


def slope_at(point: Point) -> Array:
    """The objective's slope, or one where it has none."""
    slope = norm(point.gradient)
    return xp.where(slope > smallest(slope), slope, 1)


def row_slopes(form: Form, point: Point) -> Array:
    """Each constraint's slope. Where its gradient vanishes, its violation gives the unit."""
    violations = form.limits.violations(point.constraints)
    return xp.maximum(form.row_norms(point.jacobian), violations / length(point.x))


def spans_of(form: Form, point: Point) -> Array:
    """How many times `MANY` variables each constraint has to itself, in effect, and at least one.

    Its multiplier is that much larger than the objective's slope over its own.
    """
    rows = nonzero_row_slopes(form, point)
    shares = form.row_norms(point.jacobian, form.pull_magnitudes(point.jacobian, 1 / rows)) / rows
    return xp.clip(finite_or_zero(1 / shares), MANY, form.n) / MANY


def nonzero_row_slopes(form: Form, point: Point) -> Array:
    rows = row_slopes(form, point)
    return xp.where(rows > smallest(rows), rows, 1)
