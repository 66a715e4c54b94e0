"""Interior-point steps that all do the same work, for a batch that advances in lockstep.

A step has no branch and no loop of unknown length: one modified Cholesky factorisation, and a few
lengths tried at once. There are no safeguards and no verdict, so the steps may get lost, and
another method has to test where they arrive.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.qp import Hessian
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    count,
    epsilon,
    flag,
    largest,
    length,
    norm,
    select,
    smallest,
)
from jaxopt_sqp.methods.interior.barrier import BarrierProblem, Pairs, first_pairs, pushed_inside
from jaxopt_sqp.methods.interior.newton import (
    FIRST_SHIFT,
    NEXT_SHIFT,
    Direction,
    Newton,
    boundary_share,
)
from jaxopt_sqp.methods.interior.phases import FIRST_DUAL, slope_ahead
from jaxopt_sqp.methods.interior.schedule import probe
from jaxopt_sqp.methods.search import RADIUS_GROWTH
from jaxopt_sqp.optimality.criteria import objective_rounding
from jaxopt_sqp.optimality.scales import nonzero_row_slopes, slope_at
from jaxopt_sqp.problem.point import Point

# A batch waits for its slowest member, so its steps keep farther from the limits than those of
# `InteriorPoint`. The start is at least this many lengths from each bound.
BATCH_PUSH = 0.03
# A constraint's first slack is at least this many lengths.
BATCH_FIRST_SLACK = 1e-3
# While μ is large, a step may go this share of the way to a limit.
BATCH_TO_BOUNDARY = 0.9
# μ stays above this share of the squared error.
BATCH_ERROR_FLOOR = 1e-2
# The shares of the longest step that are tried.
FRACTIONS = (1.0, 0.4, 0.1)
# A trial may be worse than its model by this share of what the step changes.
MODEL_ERROR = 0.5
# The shift grows by this factor while it is needed.
BATCH_SHIFT_GROWTH = 1.5
# Otherwise it is at most this many times the error, so that the last steps are Newton's.
MOST_SHIFT = 10
# A step is jammed if it is cut to less than this share.
BATCH_JAMMED = 1e-3
# The steps are lost after this many have jammed.
MAX_JAMS = 20
# They have arrived when the errors are this share of the tolerance.
MARGIN = 0.1


class BranchFree(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    pairs: Pairs
    shift: Array
    reach: Array  # of a step, in lengths
    steps: Array
    jams: Array
    arrived: Array
    curved: Array  # the point that it has arrived at may be a saddle

    @property
    def lost(self) -> Array:
        return self.jams >= MAX_JAMS


class _BarrierModel(NamedTuple):
    point: Point
    hessian: Hessian
    newton: Newton
    missing: Array  # the shift that the factorisation found wanting
    slope: Array
    scales: Array  # of the rows


class _TrialPoint(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    fraction: Array


def branch_free_steps(form: DenseForm, x: Array, tol: Array, max_steps: Array) -> BranchFree:
    x = pushed_inside(form, x, BATCH_PUSH)
    point = form.point_at(x)
    rows, slope = nonzero_row_slopes(form, point), slope_at(point)
    pairs = first_pairs(form, point, rows, form.number(BATCH_FIRST_SLACK), FIRST_DUAL * slope)
    no, zero = flag(False), form.number(0)
    return flow.while_loop(
        lambda last: ~last.arrived & ~last.lost & (last.steps < max_steps),
        lambda last: _advance(form, last, slope, tol),
        BranchFree(*point[:3], pairs, zero, zero + 1, count(0), count(0), no, no),
    )


def _advance(form: DenseForm, last: BranchFree, first_slope: Array, tol: Array) -> BranchFree:
    # 1. Factorise, and let a step that aims at zero choose μ.
    model = _model(form, last, first_slope)
    newton, barrier, slope, size = model.newton, model.newton.barrier, model.slope, length(last.x)
    error = xp.maximum(norm(newton.imbalance), slope * norm(newton.residuals / model.scales))
    parameter, aims = probe(newton, error, slope, BATCH_ERROR_FLOOR)
    direction = newton.direction(parameter, aims)

    # 2. Take the longest of a few trials that bears its model out.
    primal, dual = direction.longest(
        barrier.pairs, boundary_share(parameter, slope, BATCH_TO_BOUNDARY)
    )
    extent = norm(direction.step) / size
    first = xp.minimum(primal, last.reach / (extent + smallest(size)))
    trial = _search(form, model, direction, first)
    slacks, _ = newton.reached(
        form.limits.stack(trial.constraints, trial.x), direction, trial.fraction
    )
    duals = barrier.pairs.duals + xp.where(trial.fraction > 0, dual, 0) * direction.pairs.duals
    pairs = barrier.moved(slacks, duals, trial.fraction * direction.pairs.multipliers, parameter)

    # 3. Learn how far to reach, and how much to shift the Hessian.
    taken = extent * xp.where(trial.fraction > 0, trial.fraction, first * FRACTIONS[-1] ** 2)
    reach = xp.maximum(RADIUS_GROWTH * taken, xp.where(trial.fraction < first, 0, last.reach))
    shift = _next_shift(form, model, error, wild=(extent > 1) & (trial.fraction < FRACTIONS[-1]))
    jams = xp.where(xp.isfinite(extent), last.jams + count(trial.fraction < BATCH_JAMMED), MAX_JAMS)

    # Only a factor with next to no shift shows the curvature.
    curved, seen = model.missing > 0, last.shift <= xp.sqrt(tol) * slope / size
    arrived = _has_arrived(model, extent, tol) & (curved | seen)
    moved = BranchFree(*trial[:3], pairs, shift, reach, last.steps + 1, jams, arrived, curved)
    return select(arrived, last._replace(arrived=arrived, curved=curved), moved)


def _model(form: DenseForm, last: BranchFree, first_slope: Array) -> _BarrierModel:
    point, barrier = form.linearise(*last[:3]), BarrierProblem.of(form, last.pairs)
    rows, size = nonzero_row_slopes(form, point), length(point.x)
    slope = slope_ahead(
        point, largest(form.limits.violations(point.constraints) / rows), first_slope
    )
    hessian = form.hessian(point.x, last.pairs.multipliers[: form.m])
    shifted = hessian + last.shift * form.identity()
    system = form.modified_kkt_system(shifted, point.jacobian, barrier.ratios, slope / size)
    newton = Newton.of(form, point, system, last.shift, barrier)
    return _BarrierModel(
        point, hessian, newton, system.missing, slope, form.limits.stack(rows, form.number(1))
    )


def _search(
    form: DenseForm, model: _BarrierModel, direction: Direction, first: Array
) -> _TrialPoint:
    """The slacks move as the model says, so only the problem's own functions are judged. Judging
    the Lagrangian lets a step follow a curved constraint with no correction."""
    (point, hessian, newton), step, rows = model[:3], direction.step, model.scales[: form.m]
    pairs, size = newton.barrier.pairs, length(point.x)
    multipliers = (pairs.multipliers + direction.pairs.multipliers)[: form.m]
    rate, rates = point.gradient @ step, form.push(point.jacobian, step)
    curvature = step @ form.curve(hessian, step)
    added = direction.pairs.slacks**2 @ (pairs.duals * newton.inverses) + newton.shift * step @ step
    energy, rounding = abs(rate) + abs(curvature) + added, ROUNDINGS * epsilon(size) * size
    noise = ROUNDINGS * objective_rounding(point) + rounding * abs(multipliers) @ rows
    distance = (abs(newton.residuals[: form.m]) / rows).sum() + rounding * form.m

    def attempt(fraction: Array) -> tuple[Array, _TrialPoint]:
        x = form.limits.move(point.x, fraction * step)
        value, constraints = form.values(x)
        bent = multipliers @ (constraints - point.constraints - fraction * rates)
        excess = value - point.value - fraction * (rate + fraction * curvature / 2) - bent
        strayed = (form.limits.violations(constraints) / rows).sum() - distance
        good = excess <= MODEL_ERROR * fraction * energy + noise
        good = good & (strayed <= MODEL_ERROR * fraction * norm(step)) & xp.isfinite(excess)
        return good, _TrialPoint(x, value, constraints, fraction)

    good, trials = flow.vmap(attempt)(first * form.number(FRACTIONS))
    best = _TrialPoint(*point[:3], xp.zeros_like(first))
    for index in reversed(range(len(FRACTIONS))):
        best = select(good[index], _TrialPoint(*(column[index] for column in trials)), best)
    return best


def _next_shift(form: DenseForm, model: _BarrierModel, error: Array, wild: Array) -> Array:
    """A modified factor gives poorer steps than a shifted one. A `wild` one was long, and cut."""
    last, size = model.newton.shift, length(model.point.x)
    grown = (
        BATCH_SHIFT_GROWTH * last + xp.minimum(model.missing, form.hessian_norm(model.hessian)) / 2
    )
    fallen = xp.minimum(NEXT_SHIFT * last, MOST_SHIFT * error / size)
    shift = xp.where(model.missing > 0, grown, fallen)
    return xp.where(wild, xp.maximum(2 * shift, FIRST_SHIFT * model.slope / size), shift)


def _has_arrived(model: _BarrierModel, extent: Array, tol: Array) -> Array:
    """Each slack or else its dual must be so small that the KKT test takes it for zero."""
    newton, (slacks, duals, _) = model.newton, model.newton.barrier.pairs
    scales, duals = newton.barrier.by_slack(model.scales), duals / model.slope
    undecided = xp.minimum(xp.sqrt(tol) * slacks / scales, duals * scales)
    missed = norm(newton.residuals / xp.minimum(model.scales, 1))
    error = xp.maximum(norm(newton.imbalance) / model.slope, missed)
    # A gradient that vanishes never gets small beside itself, but the steps do.
    settled = (error <= MARGIN * tol) | (extent <= MARGIN**2 * tol)
    return settled & (largest(xp.maximum(undecided, slacks * duals)) <= MARGIN * tol)
