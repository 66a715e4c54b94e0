"""What an interior-point method remembers, and the problem that its next step works on.

Restoration hands the same machinery regularised rows and no objective. A problem without an
objective is all restoration.

Dependent rows, and limits that leave no interior, let multipliers grow without limit. Dual
regularisation then keeps the barrier problem well posed: it lets each row miss its limit in
proportion to its multiplier. It falls with the error, so the solution is the same, as in Armand and
Omheni (2017).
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

# A multiplier as large as the slope moves a regularised row by this share of the error.
ERROR_SHARE = 1e-3
# The largest multiplier moves its row by at most this share of the error.
MOST_ERROR_SHARE = 0.1
# The share of μ that counts as error. It makes room for an interior.
ROOM = 1e-2
# Multipliers are suspect from this many times the size at which their rounding takes half the
# digits of the objective's slope. They also grow so in a jam, which is for restoration to clear,
# so they count only after a step that has made progress on the residuals.
LARGE = 3
# Once rounding has spoilt the inertia of a QP, this power of the rounding unit is the least.
LEAST_REGULARISATION = 0.6
# Residuals within the tolerance cannot be removed if a step changes them by less than this share.
STUCK = 0.5
# IPOPT's `kappa_d`: a slack with nothing to hold it settles at its first size over this.
SLACK_DAMPING = 1e-5
# A limit that has no interior gives way by this share of μ, measured as a distance.
GIVE = 3e-3
# The duals of a phase start at this many times the slope. They fall much faster than they can rise.
FIRST_DUAL = 3
# A constraint's unit is at least its room, or its bend, over this many lengths.
STAND_IN = 10


class Degeneracy(NamedTuple):
    seen: Array  # whether the multipliers have shown signs of growing without limit
    missed: Array  # the largest residual before the last step
    relaxed: Array  # whether the next step takes the rows' limits to be met

    def after(
        self, multipliers: Array, residuals: Array, rows: Array, slope: Array, ending: Array
    ) -> "Degeneracy":
        """A step to these multipliers and residuals, which is `ending` if it began at a feasible
        point with μ spent."""
        large = _weighed(multipliers, rows) * epsilon(slope) ** 0.5 > LARGE * slope
        missed = norm(residuals[: len(rows)] / rows)
        large = large & (missed <= xp.maximum(RECORD * self.missed, epsilon(slope) ** 0.5))
        stuck = (abs(missed - self.missed) < STUCK * missed) & ~self.relaxed & ending
        return Degeneracy(self.seen | large, missed, stuck)


def _weighed(multipliers: Array, rows: Array) -> Array:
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
    """The centre is zero, which estimates the multipliers anew as the least that balance.

    A QP's Hessian has no multipliers, so there the present ones are the centre, which is faster.
    Its Hessian has been `shifted` only if the factorisation lost its inertia, or it is not convex.
    Rows that contradict each other within the tolerance have their limits relaxed for a step.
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
    """The regularisation that lets each limit of a control problem give way by a share of μ.

    Targets and dynamics often hold a state on its own bound, as when a vehicle must end at rest and
    may not reverse. That slack would vanish long before μ does, and its dual would grow without
    limit. This way the dual stays near the objective's slope divided by `GIVE`, while a limit with
    an ordinary dual gives way by far less than its slack. Other problems wait for signs of
    `Degeneracy`, since some have duals that are truly that large, as power grids do.
    """
    scales = form.limits.stack(rows, form.number(1))
    return xp.where(barrier.held, 0, (GIVE * scales / slope) ** 2 * barrier.complementarity)


def damping(form: Form, barrier: BarrierProblem, rows: Array, origin: Origin) -> Array:
    """For the slacks of rows with one limit, which the logarithm alone would push out for ever."""
    usual, (below, above) = origin.size / form.scale, barrier.present
    by_row = (below != above) / form.limits.stack(rows * length(usual), usual)
    return SLACK_DAMPING * barrier.mask * barrier.by_slack(by_row)


class InteriorMemory(NamedTuple):
    restoring: Array
    pairs: Pairs
    scale: Array  # of the variables, when the slacks were measured
    schedule: Schedule
    filter: Rivals
    estimate: Estimate | None
    slope: Array  # of the objective, and
    row_scale: Array  # of each constraint, when the phase began
    target: Array  # the distance from feasibility at which restoration ends
    shift: Array  # the last that was needed
    damping: Array  # the least for the next step
    degeneracy: Degeneracy
    record: Array  # the least KKT error
    stalls: Array
    recoveries: Array
    way_out: Array  # of a saddle, if that is to be the next step, and else zero
    saddles: Array  # the objective at the last one, and the distance at restoration's last


def row_units(form: Form, iterate: Iterate) -> Array:
    """Each constraint's slope. Where that all but vanishes, its room or its bend stands in."""
    point = iterate.point
    room = xp.minimum(point.constraints - form.limits.low, form.limits.high - point.constraints)
    other = xp.maximum(finite_or_zero(room) / length(point.x), iterate.criteria.bends)
    rows = xp.maximum(row_slopes(form, point), other / STAND_IN)
    return xp.where(rows > smallest(rows), rows, 1)


def distance_of(form: Form, point: Point, row_scale: Array) -> Array:
    return (form.limits.violations(point.constraints) / row_scale).sum()


def begin_phase(curvature: Curvature, iterate: Iterate, restoring: Array) -> InteriorMemory:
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
    """With the given multipliers, and no farther from the limits than the start is wrong."""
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
    """Where the gradient vanishes, the slope is what the way back to feasibility will give it."""
    share = xp.clip(distance / length(point.x), epsilon(first), 1)
    return xp.maximum(norm(point.gradient), share * first)


def pose(
    form: Form, iterate: Iterate, memory: InteriorMemory, size: Array
) -> tuple[BarrierProblem, Array]:
    """The step's barrier problem, and the slope of what it minimises."""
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
