"""Interior-point steps that all do the same work, for a batch that advances in lockstep.

In *lockstep*, all members of a batch take each step together, so each pays for any branch or loop
that another needs. These steps have no branch and no loop of unknown length. Each makes one
modified Cholesky factorisation, and tries three step lengths at once. There are no safeguards and
no KKT test, so the steps may fail, and another method has to test the point at which they end.

A *form* is the problem on flat vectors, and its *rows* are the constraints and any bounded
variables. A *dual* is the multiplier of a slack, and μ is the barrier parameter. The *slope* of a
function is the size of its gradient. A *shift* is a multiple of the identity that is added to the
Hessian.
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

# The start is moved inside each bound by this share of max(1, |x|). A batch waits for its slowest
# member, so these steps keep farther from the limits than those of `InteriorPoint` do.
BATCH_PUSH = 0.03
# A constraint's first slack is at least this share of what the constraint can change by when each
# variable moves by max(1, |x|).
BATCH_FIRST_SLACK = 1e-3
# While μ is large, a step may go this share of the way to a limit.
BATCH_TO_BOUNDARY = 0.9
# μ stays above this share of the squared KKT error divided by the objective's slope.
BATCH_ERROR_FLOOR = 1e-2
# The trials of a step go these shares of the longest distance that is allowed.
FRACTIONS = (1.0, 0.4, 0.1)
# A trial may be worse than the model predicts by this share of the change that the step makes.
MODEL_ERROR = 0.5
# The shift grows by at least this factor after each factorisation that had to be modified.
BATCH_SHIFT_GROWTH = 1.5
# After any other, the shift is at most this many times the KKT error over max(1, ‖x‖∞), so that the
# last steps are Newton's.
MOST_SHIFT = 10
# A step is jammed if it is cut to less than this fraction.
BATCH_JAMMED = 1e-3
# The steps are given up after this many have jammed.
MAX_JAMS = 20
# The steps have converged when their errors are below this share of the tolerance.
MARGIN = 0.1


class BranchFree(NamedTuple):
    """The state of the branch-free steps."""

    x: Array
    value: Array
    constraints: Array
    pairs: Pairs  # the slacks, the duals and the rows' multipliers
    shift: Array  # the shift for the next step
    reach: Array  # the longest that the next step may be, relative to max(1, ‖x‖∞)
    steps: Array
    jams: Array  # the number of steps that have jammed
    arrived: Array  # whether the steps have converged
    curved: Array  # whether the last factor had to be modified, so that the point may be a saddle

    @property
    def lost(self) -> Array:
        """Whether the steps have been given up."""
        return self.jams >= MAX_JAMS


class _BarrierModel(NamedTuple):
    """The derivatives and the factorised Newton system at the current point."""

    point: Point
    hessian: Hessian  # the Hessian without its shift
    newton: Newton
    missing: Array  # about the extra shift that would have left the factor unmodified, or zero
    slope: Array  # the objective's slope
    scales: Array  # each row's slope


class _TrialPoint(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    fraction: Array


def branch_free_steps(form: DenseForm, x: Array, tol: Array, max_steps: Array) -> BranchFree:
    """Take steps from x until they converge, are given up, or number `max_steps`."""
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
    """Take one step, or stay at the current point and mark it if the steps have converged."""
    # 1. Factorise, and choose μ by Mehrotra's probe, a step that aims at μ = 0.
    model = _model(form, last, first_slope)
    newton, barrier, slope, size = model.newton, model.newton.barrier, model.slope, length(last.x)
    error = xp.maximum(norm(newton.imbalance), slope * norm(newton.residuals / model.scales))
    parameter, aims = probe(newton, error, slope, BATCH_ERROR_FLOOR)
    direction = newton.direction(parameter, aims)

    # 2. Take the longest of three trials that agrees with the model.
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

    # 3. Choose the longest length and the shift for the next step.
    taken = extent * xp.where(trial.fraction > 0, trial.fraction, first * FRACTIONS[-1] ** 2)
    reach = xp.maximum(RADIUS_GROWTH * taken, xp.where(trial.fraction < first, 0, last.reach))
    shift = _next_shift(form, model, error, wild=(extent > 1) & (trial.fraction < FRACTIONS[-1]))
    jams = xp.where(xp.isfinite(extent), last.jams + count(trial.fraction < BATCH_JAMMED), MAX_JAMS)

    # A factor shows that the curvature is positive only if it had next to no shift.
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
    """Try all `FRACTIONS` of the step, and return the longest trial that agrees with the model.

    If none agrees, the result is the current point with a fraction of zero. The slacks move exactly
    as the model says, so only the problem's own functions are judged. Judging the Lagrangian and
    not the objective lets a step follow a curved constraint with no second-order correction.
    """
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
    """Return the shift for the next step.

    A modified factor gives poorer steps than a shifted one, so the shift grows while the factor has
    to be modified, and falls otherwise. `wild` says that the step was longer than max(1, ‖x‖∞) and
    was cut to less than a tenth, which raises the shift further.
    """
    last, size = model.newton.shift, length(model.point.x)
    grown = (
        BATCH_SHIFT_GROWTH * last + xp.minimum(model.missing, form.hessian_norm(model.hessian)) / 2
    )
    fallen = xp.minimum(NEXT_SHIFT * last, MOST_SHIFT * error / size)
    shift = xp.where(model.missing > 0, grown, fallen)
    return xp.where(wild, xp.maximum(2 * shift, FIRST_SHIFT * model.slope / size), shift)


def _has_arrived(model: _BarrierModel, extent: Array, tol: Array) -> Array:
    """Return whether the current point is likely to pass the KKT test.

    Besides the residuals being small, each slack or else its dual must be so small that the test
    takes it for zero.
    """
    newton, (slacks, duals, _) = model.newton, model.newton.barrier.pairs
    scales, duals = newton.barrier.by_slack(model.scales), duals / model.slope
    undecided = xp.minimum(xp.sqrt(tol) * slacks / scales, duals * scales)
    missed = norm(newton.residuals / xp.minimum(model.scales, 1))
    error = xp.maximum(norm(newton.imbalance) / model.slope, missed)
    # A gradient that vanishes at the solution never becomes small relative to itself, so a tiny
    # step also counts as convergence.
    settled = (error <= MARGIN * tol) | (extent <= MARGIN**2 * tol)
    return settled & (largest(xp.maximum(undecided, slacks * duals)) <= MARGIN * tol)
