"""Choose the units of a solve: a scale for each variable, and a slope for each function.

Methods work on x divided by its *scale*, which starts as the user's own unit. The scale should be
near the variable's *size*. A variable's size is at least its magnitude. Beyond that, it is the
change in the variable that moves some function about as much as the other variables do, a
definition that holds in any units. A scale is changed only when it is far from the size, and only
by a power of two, so that a well-scaled problem is left alone and nothing is rounded.

A *form* is the problem's flat functions and limits, in the scaled variables.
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
# Evidence from derivatives enlarges a scale by at most this factor in one step.
MAX_GROWTH = 2 * BAND
# Derivatives enlarge a scale to at most this many times the variable's size at the start. A
# variable that tends to zero has no size of its own, so its scale also stays within this factor
# below its magnitude at the start, or below the user's unit if that is smaller.
RANGE = 2.0**20
# A variable swamps the others if the terms in its entry of the Lagrangian's gradient are this many
# times the objective's slope.
SWAMPING = 1e4
# Above this many variables, a problem counts as having many. A sum over them is then far from its
# largest term, and extreme values occur by chance.
MANY = 100


class Origin(NamedTuple):
    """What the starting point says about the sizes of the variables, in the user's units."""

    size: Array  # for each variable, max(|x|, min(1, upper - lower))
    least: Array  # the least scale that each variable may be given

    @staticmethod
    def at(x: Array, lower: Array, upper: Array) -> "Origin":
        magnitude, width = finite_or_zero(abs(xp.clip(x, lower, upper))), upper - lower
        unit = xp.where(width > 0, xp.minimum(width, 1), 1)
        # A start of zero says nothing of how small a variable may turn out to be.
        least = xp.where(magnitude > 0, xp.minimum(magnitude, unit), unit / RANGE**0.5) / RANGE
        return Origin(xp.maximum(magnitude, unit), xp.maximum(least, smallest(x)))


def scale_for(size: Array) -> Array:
    """Return the factors by which to scale variables of these sizes, which are usually all one.

    If any size differs from one by more than a factor of `BAND`, then every variable that differs
    by more than a factor of √`BAND` gets the power of two at or below its size.
    """
    error = xp.maximum(size, 1 / size)
    return xp.where((error > BAND).any() & (error > BAND**0.5), power_of_two(size), 1)


class Evidence(NamedTuple):
    """What the steps so far have shown about each variable, in scaled variables."""

    magnitudes: Array  # each variable's recent magnitude
    curvatures: Array  # the diagonal of the Lagrangian's Hessian, estimated by secants
    # The length of Newton's step in each variable alone, limited to the size that its derivatives
    # suggest.
    newton_steps: Array
    multipliers: Array  # of the constraints, in the function that the method is minimising
    restoring: Array  # whether that function leaves out the objective, to restore feasibility

    @staticmethod
    def at(x: Array, multipliers: Array) -> "Evidence":
        """Return the evidence from a single point, before any step."""
        return Evidence(abs(x), xp.zeros_like(x), xp.zeros_like(x), multipliers, flag(False))

    def after(
        self, old: Array, new: Array, unit: Array, multipliers: Array, restoring: Array
    ) -> "Evidence":
        """Return the evidence after a step from `old` to `new`.

        Landing on zero says nothing about a variable's size, but staying small does, so the
        magnitude is the larger of the two ends. A variable that seems to be zero also keeps its
        earlier magnitude, but only up to the user's `unit`. After a far start, its true size may be
        too small to see in the old scale.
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
    """Return the factor by which to change each scale after a step, and the rescaled evidence.

    `moved` marks the variables that the step from `old` to `point` has changed measurably.

    Derivatives can vanish by accident, so they enlarge a scale only as far as Newton's step would
    have gone twice in a row. If the method is `lost` (it has failed, or relies on finite
    differences), a scale may also return to the variable's size at the start. The scale of a
    variable that has just more than doubled is not reduced, unless the solve has `ended`.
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
    # While x is still near a start of zero, the Lagrangian's terms are all small, and the fall that
    # Newton's step predicts is a better measure of them.
    ahead = xp.where(evidence.curvatures > 0, abs(residual) * xp.minimum(newton, usual), 0)
    size = 1 / sensitivities(form, point, evidence, largest(ahead))
    size = xp.minimum(size, xp.where(width > 0, width, 1))

    # A rejected step shows nothing, and a step that restores feasibility does not show which
    # variables matter to the objective.
    idle = (residual == 0) | ~((moved.any() & ~evidence.restoring) | lost)
    newton_steps = xp.where(idle, 0, xp.minimum(newton, size))
    wanted = xp.minimum(xp.minimum(evidence.newton_steps, newton_steps), RANGE * usual)
    most = xp.clip(xp.maximum(wanted, xp.where(lost, usual, 1)), 1, MAX_GROWTH)
    least = xp.maximum(evidence.magnitudes, xp.minimum(origin.least / form.scale, 1))
    least = xp.where((abs(point.x) > 2 * abs(old.x)) & ~ended, xp.maximum(least, 1), least)
    ceiling = largest_scales(form, point, evidence)
    factor = scale_for(xp.minimum(xp.maximum(xp.minimum(size, most), least), ceiling))
    # The given first state of a control problem keeps its scale. It cannot move, and its slope must
    # not swamp those of the other variables.
    if form.limits.first_state is not None:
        factor = xp.where(form.limits.first_state.given, 1, factor)
    return factor, evidence._replace(
        magnitudes=xp.minimum(evidence.magnitudes, ceiling) / factor,
        curvatures=evidence.curvatures * factor**2,
        newton_steps=newton_steps / factor,
    )


def largest_scales(form: Form, point: Point, evidence: Evidence) -> Array:
    """Return a ceiling for the scale of each variable that swamps the others, and else infinity.

    An equality may hold a variable at zero while its coefficient in another constraint grows
    without limit, as a force at a free end does over a vanishing area. That coefficient would hide
    the rest of its constraint. A variable near a bound is exempt, since the multipliers of a
    problem with no interior are large for another reason.

    No variable swamps the others while some constraint is far from being met, since it may be the
    one that has to move. Far means more than a move of 1/`BAND` of the scales would mend.
    """
    slope, forces = norm(point.gradient), term_sizes(form, point, evidence.multipliers)
    room = xp.minimum(point.x - form.limits.lower, form.limits.upper - point.x)
    far = (BAND * form.limits.violations(point.constraints) > row_slopes(form, point)).any()
    swamping = (forces > SWAMPING * slope) & (slope > 0) & (room > 1) & ~far
    least = xp.maximum(abs(point.x), smallest(slope) ** 0.5 / form.scale)
    # The variable's coefficient is likely to go on growing, so the scale falls until the variable's
    # terms are negligible.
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
    """Return a scale for each variable from one point alone, in the user's units.

    The size that it follows is at most the larger of the variable's magnitude and its size at the
    start. `gain` is as in `sensitivities`.
    """
    usual, magnitudes = origin.size / form.scale, abs(point.x)
    evidence = Evidence.at(point.x, multipliers)._replace(curvatures=curvatures)
    size = xp.minimum(1 / sensitivities(form, point, evidence, gain), usual)
    return scale_for(xp.maximum(xp.maximum(size, magnitudes) * form.scale, origin.least))


def first_factor(form: Form, point: Point) -> Array:
    """Return the factor by which to change each scale before the first step.

    It reduces the scales of variables that start small and steep, as the rates in a curve fit do.
    """
    size = 1 / sensitivities(form, point, Evidence.at(point.x, xp.zeros_like(form.limits.low)))
    return scale_for(xp.where(point.x == 0, 1, xp.maximum(xp.minimum(size, 1), abs(point.x))))


def term_sizes(form: Form, point: Point, multipliers: Array) -> Array:
    """Return the summed magnitudes of the terms in each entry of the Lagrangian's gradient."""
    return abs(point.gradient) + form.pull_magnitudes(point.jacobian, abs(multipliers))


def sensitivities(form: Form, point: Point, evidence: Evidence, gain: Array | float = 0) -> Array:
    """Return how much a unit of each variable changes the Lagrangian's terms, in relative terms.

    The change is divided by the largest that any variable makes over its own magnitude, or by
    `gain`, an expected fall of the objective, if that is larger. The reciprocal of the result is
    the size that the derivatives suggest for the variable.
    """
    magnitudes, curvatures, _, multipliers, _ = evidence
    own = term_sizes(form, point, multipliers)
    terms = xp.maximum(largest((own + curvatures * magnitudes) * magnitudes), gain)
    share = xp.where(terms > smallest(terms), 1 / terms, 0)
    return finite_or_zero(own * share + xp.sqrt(curvatures * share))


def slope_at(point: Point) -> Array:
    """Return the largest magnitude in the objective's gradient, or one if the gradient vanishes."""
    slope = norm(point.gradient)
    return xp.where(slope > smallest(slope), slope, 1)


def row_slopes(form: Form, point: Point) -> Array:
    """Return each constraint's slope, which is the 1-norm of its gradient.

    So that a violated constraint has a slope where its gradient vanishes, the result is at least
    the violation divided by max(1, ‖x‖∞).
    """
    violations = form.limits.violations(point.constraints)
    return xp.maximum(form.row_norms(point.jacobian), violations / length(point.x))


def spans_of(form: Form, point: Point) -> Array:
    """Return how many variables each constraint has to itself, in units of `MANY` and at least one.

    A variable that several constraints share counts only in part. The constraint's multiplier is
    about this many times larger than the ratio of the objective's slope to its own would suggest.
    """
    rows = nonzero_row_slopes(form, point)
    shares = form.row_norms(point.jacobian, form.pull_magnitudes(point.jacobian, 1 / rows)) / rows
    return xp.clip(finite_or_zero(1 / shares), MANY, form.n) / MANY


def nonzero_row_slopes(form: Form, point: Point) -> Array:
    """Return `row_slopes`, with one in place of a slope that vanishes."""
    rows = row_slopes(form, point)
    return xp.where(rows > smallest(rows), rows, 1)
