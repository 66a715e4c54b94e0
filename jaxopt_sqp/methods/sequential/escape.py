"""The SQP step that leaves a stationary point along negative curvature.

Such an *escape* is tried at a KKT point that may be a saddle, and where the restoration of
feasibility has stalled. A *form* is the problem on flat vectors. A *shift* is a multiple of the
identity that is added to a Hessian that is not positive. *Recoveries* are the restorations and
escapes of a solve, whose number is limited.
"""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.lowest import INVERSE_ITERATIONS, way_out
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    SOLVE_ROUNDINGS,
    all_finite,
    count,
    epsilon,
    flag,
    generic_vector,
    length,
    norm,
    select,
)
from jaxopt_sqp.methods.iterate import FAILURE_COST, PATIENCE
from jaxopt_sqp.methods.sequential import restoration
from jaxopt_sqp.methods.sequential.steps import (
    DESCEND,
    LEAVE_STALL,
    Phase,
    Plan,
    Progress,
    Review,
    Subproblem,
)
from jaxopt_sqp.parts.acceptance import Proposal
from jaxopt_sqp.problem.point import Point

# An escape first tries a step of max(1, ‖x‖∞), and backtracks down to this fraction of it.
LEAST_ESCAPE = 1e-6
# A restoration that has stalled tries this many escapes.
ESCAPES = 3
# The first two of those add a linear term of this slope to the scaled violation.
TILT = 1e-3
# An escape from a stall is futile if it is cut short and removes less than this share of the
# violation.
FUTILE = 1e-4
# A futile escape counts as this many recoveries.
FUTILE_COST = 5
# Measured curvature is taken to hold while x moves by at most this share of max(1, ‖x‖∞), and the
# multipliers change by at most this share of their size.
CURVATURE_RANGE = 0.05


def _tilt(form: Form, phase: Phase) -> Array:
    """Return the slope of the linear term that an escape from a stall adds to its QP, or zero.

    Constraints or bounds that are at their limits may block the direction of least curvature.
    Tilting the QP one way and then the other gives directions that respect them. The third escape
    has no tilt.
    """
    failures = (phase.stalls - PATIENCE) // FAILURE_COST
    tilt = xp.where(failures == 0, TILT, xp.where(failures == 1, -TILT, form.number(0)))
    return xp.where(phase.of_constraints(LEAVE_STALL), tilt, 0)


def pose(form: Form, phase: Phase, qp: QP, least_shift: Array) -> tuple[QP, Array]:
    """Return the QP with any tilt, and a least shift so small that the factor shows curvature."""
    gradient = qp.gradient + _tilt(form, phase) * generic_vector(form.n, form.dtype)
    slight = epsilon(least_shift) ** 0.5 * form.hessian_norm(qp.hessian)
    return qp._replace(gradient=gradient), xp.where(slight > 0, slight, least_shift)


def direction(
    form: Form, point: Point, phase: Phase, subproblem: Subproblem, exact: bool
) -> tuple[Array, Array]:
    """Return an escape step of length max(1, ‖x‖∞), and whether it is worth trying.

    The step is the solution of a tilted QP, or else the tangent direction of least curvature.
    """
    _, qp, solution = subproblem
    iterations = INVERSE_ITERATIONS if exact else 1
    step, negative = way_out(form, point, solution.factor, qp.hessian, phase.row_scale, iterations)
    # A quasi-Newton model does not know the true curvature, so then any tangent is worth a try.
    usable = negative | (not exact)
    tilted = solution.step * (length(point.x) / norm(solution.step))
    return select(_tilt(form, phase) != 0, (tilted, all_finite(tilted)), (step, usable))


def least_gain(point: Point, phase: Phase, proposal: Proposal) -> Array:
    """Return the gain that a step from a stationary point must exceed to be more than rounding."""
    distance = proposal.distance(proposal.violations)
    unit = xp.where(
        phase.restoring, distance, phase.objective_scale * length(point.x) + abs(point.value)
    )
    return (
        SOLVE_ROUNDINGS * epsilon(unit) * unit + 2 * ROUNDINGS * proposal.noise * ~phase.restoring
    )


def plan(point: Point, phase: Phase, plan: Plan, curvature: Array) -> Plan:
    """Return the plan changed for an escape, whose gain is predicted by the curvature alone.

    At a saddle, the penalties are set only moderately above the multipliers. With larger ones, the
    violation that comes from the constraints' own curvature would hide the gain.
    """
    proposal, size = plan.proposal, length(point.x)
    moderate = 2 * abs(proposal.multipliers) + phase.objective_scale / phase.row_scale
    return plan._replace(
        first=xp.ones_like(size),
        least=xp.full_like(size, LEAST_ESCAPE),
        proposal=proposal._replace(
            remaining=proposal.violations,
            slope=xp.zeros_like(size),
            curvature=xp.minimum(curvature, 0),
        ),
        penalised=flag(True),
        penalties=xp.where(phase.restoring, plan.penalties, moderate),
        least_gain=least_gain(point, phase, proposal),
    )


def review_look(phase: Phase, progress: Progress) -> Review:
    """Review a step that sought a way down from a KKT point. Finding none is not a failure."""
    phase = phase._replace(kind=count(DESCEND), recoveries=phase.recoveries + progress.accepted)
    return Review(phase, flag(False), progress.still)


def review_stall(phase: Phase, progress: Progress, has_objective: bool) -> Review:
    """Review an escape from stalled restoration.

    A futile escape uses up more of the recoveries, since the same stall is likely to come again.
    One that was not cut short may gain little only because the variables' scales are still tiny.
    """
    futile = progress.short & (progress.after >= (1 - FUTILE) * progress.before)
    cost = xp.where(futile, FUTILE_COST, 1)
    phase = phase._replace(recoveries=phase.recoveries + count(cost * progress.accepted))
    return restoration.review(phase, progress._replace(failed=~progress.accepted), has_objective)


def shows_minimum(
    form: Form, point: Point, phase: Phase, plan: Plan, used: Array, strict: Array
) -> Array:
    """Return whether the subproblem shows positive curvature at the point that its step reaches.

    `strict` says that the subproblem had the exact Hessian with no shift, and that none of its
    active constraints had a zero multiplier. `used` holds the multipliers of that Hessian. Unless
    the problem is a QP, both the step and the change in the multipliers must be within
    `CURVATURE_RANGE`.
    """
    if form.functions.is_quadratic:
        return strict & ~phase.restoring
    near = norm(plan.step) <= CURVATURE_RANGE * length(point.x)
    new, old = plan.multipliers * phase.row_scale, used * phase.row_scale
    return strict & near & (norm(new - old) <= CURVATURE_RANGE * norm(new)) & ~phase.restoring
