"""The step that leaves a stationary point along negative curvature.

It is taken at a KKT point that may be a saddle, and where restoration has stalled.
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

# Steps from one length down to this share of it are tried.
LEAST_ESCAPE = 1e-6
# Restoration tries this many ways out.
ESCAPES = 3
# The first two of them tilt the scaled violation by this slope.
TILT = 1e-3
# A way out is futile if it removes less than this share of the violation.
FUTILE = 1e-4
# A futile one counts as this many recoveries.
FUTILE_COST = 5
# Curvature measured within this share of a length, and of the multipliers, still holds.
CURVATURE_RANGE = 0.05


def _tilt(form: Form, phase: Phase) -> Array:
    """Rows that touch their limits may block the direction of least curvature. Tilting the
    subproblem one way and then the other gives directions that respect them."""
    failures = (phase.stalls - PATIENCE) // FAILURE_COST
    tilt = xp.where(failures == 0, TILT, xp.where(failures == 1, -TILT, form.number(0)))
    return xp.where(phase.of_constraints(LEAVE_STALL), tilt, 0)


def pose(form: Form, phase: Phase, qp: QP, least_shift: Array) -> tuple[QP, Array]:
    """The subproblem, with a least shift so slight that its factor shows the curvature."""
    gradient = qp.gradient + _tilt(form, phase) * generic_vector(form.n, form.dtype)
    slight = epsilon(least_shift) ** 0.5 * form.hessian_norm(qp.hessian)
    return qp._replace(gradient=gradient), xp.where(slight > 0, slight, least_shift)


def direction(
    form: Form, point: Point, phase: Phase, subproblem: Subproblem, exact: bool
) -> tuple[Array, Array]:
    """A step of one length, and whether it is worth trying."""
    _, qp, solution = subproblem
    iterations = INVERSE_ITERATIONS if exact else 1
    step, negative = way_out(form, point, solution.factor, qp.hessian, phase.row_scale, iterations)
    usable = negative | (not exact)  # a model knows no curvature, so any tangent is worth a try
    tilted = solution.step * (length(point.x) / norm(solution.step))
    return select(_tilt(form, phase) != 0, (tilted, all_finite(tilted)), (step, usable))


def least_gain(point: Point, phase: Phase, proposal: Proposal) -> Array:
    distance = proposal.distance(proposal.violations)
    unit = xp.where(
        phase.restoring, distance, phase.objective_scale * length(point.x) + abs(point.value)
    )
    return (
        SOLVE_ROUNDINGS * epsilon(unit) * unit + 2 * ROUNDINGS * proposal.noise * ~phase.restoring
    )


def plan(point: Point, phase: Phase, plan: Plan, curvature: Array) -> Plan:
    """Curvature alone predicts the gain. At a saddle, penalties just above the multipliers keep
    the constraints' own curvature from hiding it."""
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
    """After a look for a way down from a KKT point. Finding none is no failure."""
    phase = phase._replace(kind=count(DESCEND), recoveries=phase.recoveries + progress.accepted)
    return Review(phase, flag(False), progress.still)


def review_stall(phase: Phase, progress: Progress, has_objective: bool) -> Review:
    """A way out that leads nowhere uses up more of the recoveries, since it would come again."""
    cost = xp.where(progress.after < (1 - FUTILE) * progress.before, 1, FUTILE_COST)
    phase = phase._replace(recoveries=phase.recoveries + count(cost * progress.accepted))
    return restoration.review(phase, progress._replace(failed=~progress.accepted), has_objective)


def shows_minimum(
    form: Form, point: Point, phase: Phase, plan: Plan, used: Array, strict: Array
) -> Array:
    """Whether a `strict` subproblem, whose Hessian had the multipliers `used`, shows positive
    curvature at the point that its step leads to."""
    if form.functions.is_quadratic:
        return strict & ~phase.restoring
    near = norm(plan.step) <= CURVATURE_RANGE * length(point.x)
    new, old = plan.multipliers * phase.row_scale, used * phase.row_scale
    return strict & near & (norm(new - old) <= CURVATURE_RANGE * norm(new)) & ~phase.restoring
