"""The ordinary step, on the problem itself.

Every constraint of its subproblem is elastic, with a penalty far above any likely multiplier, so an
inconsistent linearisation still gives a step. If such steps, or very short ones, fail to reduce
the violation, restoration takes over.
"""

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, flag, largest, length, norm, smallest
from jaxopt_sqp.methods.iterate import RECORD, RESTORED_SHARE
from jaxopt_sqp.methods.sequential.steps import (
    DESCEND,
    RESTORE,
    Goal,
    Phase,
    Progress,
    Review,
    Subproblem,
)
from jaxopt_sqp.methods.subproblem import FIRST_PENALTY
from jaxopt_sqp.problem.point import Point

# The penalty of a violation grows by this factor after an elastic step that did little.
PENALTY_GROWTH = 10.0
# Restoration begins after this many elastic or short steps in a row that make no progress.
POOR_STEPS = 3
# At least this share of the slope is taken to be unbalanced.
LEAST_SHARE = 1e-3
# A point is nearly feasible within this many lengths.
NEARLY_FEASIBLE = 1e-2
# Farther from feasibility than that, a positive variable keeps at least this share of its value.
LEAST_RATIO = 0.3


def _distance(form: Form, phase: Phase, point: Point) -> Array:
    """From feasibility, in lengths."""
    return largest(form.limits.violations(point.constraints) / phase.row_scale) / length(point.x)


def _free_slope(form: Form, x: Array, gradient: Array) -> Array:
    """The largest entry of a gradient that no bound blocks."""
    return norm(xp.where(form.limits.blocked(x, gradient), 0, gradient))


def goal(form: Form, phase: Phase, point: Point) -> Goal:
    """Where the gradient vanishes, the slope is what the way back to feasibility will give it."""
    caps = phase.penalty * phase.objective_scale / phase.row_scale
    ahead = xp.maximum(_distance(form, phase, point), epsilon(point.x)) * phase.objective_scale
    slope = xp.maximum(_free_slope(form, point.x, point.gradient), ahead)
    return Goal(xp.ones_like(slope), caps, xp.where(slope <= smallest(slope), 1, slope))


def keeping_positive(form: Form, phase: Phase, point: Point, qp: QP) -> QP:
    """Far from feasibility, let a positive variable fall only by a limited ratio.

    A product of variables loses its gradient once two of them are zero, and no later step can bring
    it back. Limiting the ratio keeps them off zero, as working with their logarithms would. The
    inputs of a control problem are exempt, since they belong on their bounds.
    """
    products = any(function.degree > 2 for function in form.layout.constraints)
    if not (products and form.limits.bounded) or form.layout.stages:
        return qp
    far = (form.limits.lower >= 0) & (_distance(form, phase, point) > NEARLY_FEASIBLE)
    low = xp.where(far, (LEAST_RATIO - 1) * point.x, -np.inf)
    return qp._replace(low=xp.maximum(qp.low, form.limits.stack(form.number(-np.inf), low)))


def unbalanced_share(
    form: Form, phase: Phase, point: Point, multipliers: Array, slope: Array
) -> Array:
    """How much of the slope the constraints leave to drive a step along them.

    A shift in proportion to the whole slope would all but stop the steps near a solution.
    """
    residual = point.gradient - form.pull(point.jacobian, multipliers)
    share = xp.clip(_free_slope(form, point.x, residual) / slope, LEAST_SHARE, 1)
    near = _distance(form, phase, point) <= NEARLY_FEASIBLE
    return xp.where((phase.kind == DESCEND) & near, share, 1)


def estimate_multipliers(
    form: Form, point: Point, phase: Phase, subproblem: Subproblem, tol: Array
) -> tuple[Array, Array]:
    """The multipliers to go on with, and whether to pause: they may make the point a solution.

    The subproblem's multipliers include the Hessian times the step towards the constraints, which
    gives Newton's rate. But with a shifted Hessian that term is noise, and feeds on itself; and
    where multipliers grow without limit, it keeps them a step behind. First-order multipliers,
    which leave it out, serve in those cases. `tol` is zero at a point that is not feasible.
    """
    _, qp, solution = subproblem
    own, no = finite_or_zero(solution.multipliers[: form.m]), flag(False)
    if not (form.m and form.functions.has_objective):
        return own, no
    close = (tol > 0) & ~phase.paused & (norm(solution.step) <= xp.sqrt(tol) * length(point.x))
    shifted = solution.factor.shift > 0

    def first_order() -> tuple[Array, Array]:
        tangential, estimate = solution.factor.solve(qp.gradient, xp.zeros_like(qp.low))
        # Rows that are nearly dependent leave an error, which one more solve removes.
        left = qp.gradient - form.pull_rows(qp.jacobian, estimate)
        estimate = estimate + solution.factor.solve(left, xp.zeros_like(qp.low))[1]
        estimate = finite_or_zero(estimate[: form.m])
        estimate = xp.where(
            (estimate * own > 0) | (form.limits.low == form.limits.high), estimate, 0
        )
        pause = close & (norm(form.curve(qp.hessian, tangential)) <= tol * norm(qp.gradient))
        return xp.where(pause | shifted, estimate, own), pause

    ordinary = (phase.kind == DESCEND) & ~solution.elastic
    return flow.cond(ordinary & (close | shifted), first_order, lambda: (own, no))


def review(phase: Phase, progress: Progress) -> Review:
    """Raise the penalty after an elastic step that did little, and see whether to restore."""
    before, after, elastic = progress.before, progress.after, progress.elastic
    poor = progress.accepted & (elastic | progress.short) & (after > RECORD * before)
    poor_steps = xp.where(poor & ~progress.feasible, phase.poor_steps + 1, 0)
    restore = ~progress.feasible & (progress.failed | (poor_steps >= POOR_STEPS))
    raised = xp.minimum(phase.penalty * PENALTY_GROWTH, FIRST_PENALTY / epsilon(after) ** 0.5)
    phase = phase._replace(
        kind=xp.where(restore, RESTORE, phase.kind),
        penalty=xp.where(elastic & (after >= before / 2), raised, phase.penalty),
        poor_steps=xp.where(restore, 0, poor_steps),
        target=RESTORED_SHARE * after,
        recoveries=phase.recoveries + restore,
    )
    return Review(phase, progress.failed, progress.failed | progress.still)
