"""The memory of the interior-point method, and the barrier problem that its next step works on.

The method is in one of two *phases*. The ordinary phase works on the problem itself. *Restoration*
drops the objective and regularises the constraints, so that the same Newton step minimises their
squared residuals. A problem without an objective is solved by restoration alone.

Dependent constraints, and limits that leave no interior, let multipliers grow without limit. Dual
*regularisation* then keeps the barrier problem well posed: it lets each constraint miss its limit
in proportion to its multiplier. The regularisation falls with the error, so the solution is
unchanged, as in Armand and Omheni (2017).

A *form* is the problem on flat vectors, and its *rows* are the constraints and any bounded
variables. A *dual* is the multiplier of a slack, and μ is the barrier parameter. The *slope* of a
function is the size of its gradient, and an argument called `rows` holds the slope of each
constraint. A violation or a residual divided by that slope is a *distance*.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    count,
    epsilon,
    finite_or_zero,
    flag,
    largest,
    length,
    norm,
    smallest,
)
from jaxopt_sqp.methods.curvature import Curvature, Estimate
from jaxopt_sqp.methods.interior.barrier import BarrierProblem, Pairs, first_pairs
from jaxopt_sqp.methods.interior.schedule import Schedule
from jaxopt_sqp.methods.interior.search import Rivals
from jaxopt_sqp.methods.iterate import PUSH, RECORD, RESTORED_SHARE, Iterate
from jaxopt_sqp.optimality.scales import Origin, row_slopes, slope_at
from jaxopt_sqp.problem.point import Point

# A multiplier that just balances the objective's slope lets its regularised row miss by at most
# this share of the error.
ERROR_SHARE = 1e-3
# The largest multiplier lets its row miss by at most this share of the error.
MOST_ERROR_SHARE = 0.1
# The error is taken to be at least this share of μ over the objective's slope. That makes room for
# an interior even when the residuals are zero.
ROOM = 1e-2
# Multipliers are suspect once they exceed this many times slope / √ε, the size at which their
# rounding takes half of the digits of the objective's slope. They also grow that large when steps
# jam against the limits, which restoration should cure. So they count only after a step that has
# reduced the residuals, or has left next to none.
LARGE = 3
# Once a QP has needed a shift of its Hessian, its relative regularisation is at least the rounding
# unit ε to this power.
LEAST_REGULARISATION = 0.6
# Residuals that are within the tolerance are taken to be impossible to remove if a step changes
# them by less than this share.
STUCK = 0.5
# IPOPT's `kappa_d`. A slack that nothing else holds settles at its typical size divided by this.
SLACK_DAMPING = 1e-5
# A limit that leaves no interior gives way by a distance of this share of μ over the objective's
# slope.
GIVE = 3e-3
# The duals of a phase start at this many times the slope of what it minimises. They start high
# because they can fall much faster than they can rise.
FIRST_DUAL = 3
# `row_units` divides its substitutes for a constraint's slope by this.
STAND_IN = 10


class Degeneracy(NamedTuple):
    """The evidence that the constraints are degenerate and need regularisation."""

    seen: Array  # whether the multipliers have shown signs of growing without limit
    missed: Array  # the largest residual of a constraint after the last step, as a distance
    relaxed: Array  # whether the next step treats the constraints' residuals as already removed

    def after(
        self, multipliers: Array, residuals: Array, rows: Array, slope: Array, ending: Array
    ) -> "Degeneracy":
        """Return the evidence after a step that led to these multipliers and residuals.

        `ending` says that the step began at a feasible point, with μ already within the tolerance.
        """
        large = _weighed(multipliers, rows) * epsilon(slope) ** 0.5 > LARGE * slope
        missed = norm(residuals[: len(rows)] / rows)
        large = large & (missed <= xp.maximum(RECORD * self.missed, epsilon(slope) ** 0.5))
        stuck = (abs(missed - self.missed) < STUCK * missed) & ~self.relaxed & ending
        return Degeneracy(self.seen | large, missed, stuck)


def _weighed(multipliers: Array, rows: Array) -> Array:
    """Return the largest product of a constraint's multiplier and its slope."""
    return norm(multipliers[: len(rows)] * rows)


def regularised(
    form: Form,
    iterate: Iterate,
    barrier: BarrierProblem,
    degeneracy: Degeneracy,
    rows: Array,
    slope: Array,
    shifted: Array,
) -> BarrierProblem:
    """Return the barrier problem with its constraints regularised in proportion to the error.

    A row misses its position in proportion to its multiplier's offset from a centre. The centre is
    normally zero, which estimates the multipliers anew as the smallest that balance the gradient.
    The Hessian of a QP does not depend on the multipliers, so there the centre is the present
    multipliers, which converges faster.

    `shifted` says that an earlier Hessian needed a shift. For a QP, that happens only if rounding
    spoilt the inertia or the QP is not convex. Constraints that contradict each other within the
    tolerance have their limits relaxed for one step.
    """
    point, multipliers, size = iterate.point, barrier.pairs.multipliers, length(iterate.point.x)
    residuals = barrier.residuals(form.limits.stack(point.constraints, point.x))
    error = xp.maximum(norm(residuals[: form.m] / rows), ROOM * barrier.complementarity / slope)
    regularisation = xp.minimum(error, size) / (
        slope / ERROR_SHARE + _weighed(multipliers, rows) / MOST_ERROR_SHARE
    )
    relaxed = degeneracy.relaxed
    regularisation = xp.where(relaxed, error / slope, regularisation)
    if form.functions.is_quadratic:
        regularisation = xp.maximum(
            regularisation,
            xp.where(shifted, epsilon(size) ** LEAST_REGULARISATION * size / slope, 0),
        )
        barrier = barrier._replace(centre=xp.where(relaxed, 0, multipliers))
    positions = barrier.positions + xp.where(form.limits.stack(relaxed, False), residuals, 0)
    return barrier._replace(
        regularisation=form.limits.stack(
            form.limits.on_first_state(0, regularisation * rows**2), form.number(0)
        ),
        positions=positions,
    )


def room_for(form: Form, barrier: BarrierProblem, rows: Array, slope: Array) -> Array:
    """Return the regularisation that lets each limit of a control problem give way by a share of μ.

    Targets and dynamics often hold a state on its own bound, as when a vehicle must end at rest and
    may not reverse. That slack would vanish long before μ does, and its dual would grow without
    limit. With this regularisation the dual stays near the objective's slope divided by `GIVE`,
    while a limit with an ordinary dual gives way by far less than its slack. Other problems wait
    for signs of `Degeneracy`, since some have duals that are truly that large, as power grids do.
    """
    scales = form.limits.stack(rows, form.number(1))
    return xp.where(barrier.held, 0, (GIVE * scales / slope) ** 2 * barrier.complementarity)


def damping(form: Form, barrier: BarrierProblem, rows: Array, origin: Origin) -> Array:
    """Return the linear cost of each slack, which is zero unless its row has only one limit.

    The logarithm alone would push such a slack outwards for ever.
    """
    usual, (below, above) = origin.size / form.scale, barrier.present
    by_row = (below != above) / form.limits.stack(rows * length(usual), usual)
    return SLACK_DAMPING * barrier.mask * barrier.by_slack(by_row)


class InteriorMemory(NamedTuple):
    """What the interior-point method carries from one step to the next."""

    restoring: Array  # whether the phase is restoration
    pairs: Pairs  # the slacks, the duals and the rows' multipliers
    scale: Array  # the variables' scales in which the slacks are measured
    schedule: Schedule  # μ, and the state of the rule that chooses it
    filter: Rivals
    estimate: Estimate | None  # the Hessian model's state, or None if the Hessian is exact
    slope: Array  # the objective's slope when the phase began or the scales last changed
    row_scale: Array  # each constraint's slope, from `row_units`
    target: Array  # the distance from feasibility at which restoration ends
    shift: Array  # the last shift of the Hessian that was needed to correct the inertia
    damping: Array  # the least shift for the next step
    degeneracy: Degeneracy
    record: Array  # the KKT error at its last clear fall
    stalls: Array  # the stall counter of `stalls_after`
    recoveries: Array  # the count of restorations, restarts and escapes from saddles
    way_out: Array  # the next step if that is to leave a saddle, and otherwise zeros
    # Two numbers: the objective at the last saddle that the ordinary phase left, and the violation
    # at the last one that restoration left.
    saddles: Array


def row_units(form: Form, iterate: Iterate) -> Array:
    """Return a positive slope for each constraint, by which its violation becomes a distance.

    A gradient may all but vanish, so there are two substitutes: the distance to the nearer limit
    over max(1, ‖x‖∞), and the change of the slope over a step of that length. The result is at
    least the larger of those divided by `STAND_IN`.
    """
    point = iterate.point
    room = xp.minimum(point.constraints - form.limits.low, form.limits.high - point.constraints)
    other = xp.maximum(finite_or_zero(room) / length(point.x), iterate.criteria.bends)
    rows = xp.maximum(row_slopes(form, point), other / STAND_IN)
    return xp.where(rows > smallest(rows), rows, 1)


def distance_of(form: Form, point: Point, row_scale: Array) -> Array:
    """Return the distance from feasibility, which is the sum of the scaled violations."""
    return (form.limits.violations(point.constraints) / row_scale).sum()


def begin_phase(curvature: Curvature, iterate: Iterate, restoring: Array) -> InteriorMemory:
    """Return a fresh memory with which to begin the ordinary phase or restoration at an iterate."""
    form, point, zero = curvature.form, iterate.point, curvature.form.number(0)
    rows, slope = row_units(form, iterate), slope_at(point)
    distances = form.limits.violations(point.constraints) / rows
    own = xp.where(restoring, largest(distances), slope)
    return InteriorMemory(
        restoring,
        first_pairs(form, point, rows, form.number(PUSH), FIRST_DUAL * own),
        form.scale,
        Schedule.start(form),
        Rivals.none(form, xp.maximum(distances.sum(), 1)),
        curvature.start(point, own),
        slope,
        rows,
        target=RESTORED_SHARE * distances.sum(),
        shift=zero,
        damping=zero,
        degeneracy=Degeneracy(flag(False), zero + np.inf, flag(False)),
        record=zero + np.inf,
        stalls=count(0),
        recoveries=count(0),
        way_out=xp.zeros_like(point.x),
        saddles=xp.full(2, np.inf, form.dtype),
    )


def begin_warm(curvature: Curvature, iterate: Iterate) -> InteriorMemory:
    """Return the memory for a warm start, which keeps the given multipliers.

    The slacks are pushed off their limits only in proportion to the start's KKT error, so that a
    good start stays close to where it is.
    """
    form, point, check = curvature.form, iterate.point, iterate.check
    memory = begin_phase(curvature, iterate, flag(False))
    multipliers = form.limits.stack(
        iterate.evidence.multipliers, check.bound_multipliers * form.scale
    )
    imbalance = norm(point.gradient - form.pull_rows(point.jacobian, multipliers)) / memory.slope
    distance = largest(form.limits.violations(point.constraints) / memory.row_scale) / length(
        point.x
    )
    share = xp.clip(xp.maximum(imbalance, distance), iterate.criteria.tol, PUSH)
    pairs = first_pairs(form, point, memory.row_scale, share, share * memory.slope)
    duals = xp.maximum(pairs.duals, xp.stack([multipliers, -multipliers])) * (pairs.duals > 0)
    multipliers = xp.where(form.limits.equality_rows, multipliers, duals[0] - duals[1])
    return memory._replace(pairs=Pairs(pairs.slacks, duals, multipliers))


def in_new_units(curvature: Curvature, iterate: Iterate, memory: InteriorMemory) -> InteriorMemory:
    """Convert the memory to new scales. μ is kept, but the filter and the errors are reset."""
    form, point, schedule = curvature.form, iterate.point, memory.schedule
    rows = xp.where(memory.restoring, memory.row_scale, row_units(form, iterate))
    factor = form.scale / memory.scale
    return memory._replace(
        pairs=memory.pairs.converted(form, factor),
        scale=form.scale,
        schedule=Schedule.start(form)._replace(parameter=schedule.parameter, held=schedule.held),
        filter=Rivals.none(form, xp.maximum(distance_of(form, point, rows), 1)),
        estimate=curvature.in_new_units(memory.estimate, curvature.start(point, slope_at(point))),
        slope=slope_at(point),
        row_scale=rows,
        record=form.number(np.inf),
        stalls=count(0),
        way_out=memory.way_out / factor,
    )


def slope_ahead(point: Point, distance: Array, first: Array) -> Array:
    """Return the objective's slope, with a floor for points where the gradient vanishes.

    The floor estimates the slope that the objective will have after the move back to feasibility.
    It is the `first` slope of the phase times the relative `distance`, which is capped at one.
    """
    share = xp.clip(distance / length(point.x), epsilon(first), 1)
    return xp.maximum(norm(point.gradient), share * first)


def pose(
    form: Form, iterate: Iterate, memory: InteriorMemory, size: Array
) -> tuple[BarrierProblem, Array]:
    """Return the barrier problem for the next step, and the slope of what that step minimises.

    `size` is max(1, ‖x‖∞).
    """
    point, barrier, restoring = (
        iterate.point,
        BarrierProblem.of(form, memory.pairs),
        memory.restoring,
    )
    rows = memory.row_scale
    distance = largest(form.limits.violations(point.constraints) / rows)
    slope = slope_ahead(point, distance, memory.slope)
    barrier = barrier._replace(
        weight=form.number(~restoring),
        regularisation=form.limits.stack(
            form.limits.on_first_state(0, restoring * rows**2), form.number(0)
        ),
        damping=damping(form, barrier, rows, iterate.criteria.origin),
    )
    posed = flow.cond(
        (memory.degeneracy.seen | memory.degeneracy.relaxed | form.functions.is_quadratic)
        & ~restoring,
        lambda: regularised(
            form, iterate, barrier, memory.degeneracy, rows, slope, memory.shift > 0
        ),
        lambda: barrier,
    )
    if form.layout.stages:
        room = xp.where(restoring, 0, room_for(form, barrier, rows, slope))
        posed = posed._replace(regularisation=posed.regularisation + room)
    return posed, xp.where(restoring, distance + smallest(size), slope)
