"""The ordinary SQP step, which works on the problem itself.

The subproblem may violate any linearised constraint, at a penalty far above any likely multiplier,
so an inconsistent linearisation still gives a step. A step that does violate one is called
*elastic*. If elastic or very short steps fail to reduce the violation, restoration takes over.

A *form* is the problem on flat vectors. The *slope* of a function is the size of its gradient, and
a violation divided by its constraint's slope is a *distance* from feasibility. A *shift* is a
multiple of the identity that is added to a Hessian that is not positive.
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

# The penalty grows by this factor after an elastic step that did not halve the violation.
PENALTY_GROWTH = 10.0
# Restoration begins after this many elastic or short steps in a row that each remove less than a
# tenth of the violation.
POOR_STEPS = 3
# The least value of `unbalanced_share`.
LEAST_SHARE = 1e-3
# A point is nearly feasible if its distance from feasibility is at most this times max(1, ‖x‖∞).
NEARLY_FEASIBLE = 1e-2
# At a point that is not nearly feasible, a step keeps at least this share of a positive variable.
LEAST_RATIO = 0.3


def _distance(form: Form, phase: Phase, point: Point) -> Array:
    """Return the largest distance from feasibility of any constraint, over max(1, ‖x‖∞)."""
    return largest(form.limits.violations(point.constraints) / phase.row_scale) / length(point.x)


def _free_slope(form: Form, x: Array, gradient: Array) -> Array:
    """Return the largest magnitude among the entries of a gradient that no bound blocks."""
    return norm(xp.where(form.limits.blocked(x, gradient), 0, gradient))


def goal(form: Form, phase: Phase, point: Point) -> Goal:
    """Return the goal of descent: the objective plus a large penalty on each violation.

    The gradient may vanish at an infeasible point. The goal's slope is then an estimate of the
    slope that the objective will have after the move back to feasibility.
    """
    caps = phase.penalty * phase.objective_scale / phase.row_scale
    ahead = xp.maximum(_distance(form, phase, point), epsilon(point.x)) * phase.objective_scale
    slope = xp.maximum(_free_slope(form, point.x, point.gradient), ahead)
    return Goal(xp.ones_like(slope), caps, xp.where(slope <= smallest(slope), 1, slope))


def keeping_positive(form: Form, phase: Phase, point: Point, qp: QP) -> QP:
    """Return the QP with a limit on how far positive variables may fall, if far from feasibility.

    A product of variables loses its gradient once two of them are zero, and no later step can bring
    it back. Limiting the ratio keeps them off zero, as working with their logarithms would. The
    limit applies only if some constraint is neither linear nor quadratic. Control problems are
    exempt, since their inputs belong on their bounds.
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
    """Return the share of the objective's slope that the multipliers leave unbalanced.

    Only this part drives a step along the constraints, so the least shift is scaled by it. A shift
    in proportion to the whole slope would all but stop the steps near a solution. The share is one
    unless this is a descent step from a nearly feasible point.
    """
    residual = point.gradient - form.pull(point.jacobian, multipliers)
    share = xp.clip(_free_slope(form, point.x, residual) / slope, LEAST_SHARE, 1)
    near = _distance(form, phase, point) <= NEARLY_FEASIBLE
    return xp.where((phase.kind == DESCEND) & near, share, 1)


def estimate_multipliers(
    form: Form, point: Point, phase: Phase, subproblem: Subproblem, tol: Array
) -> tuple[Array, Array]:
    """Return the multipliers to go on with, and whether to pause and test the point with them.

    The subproblem's multipliers include the Hessian times the step towards the constraints, which
    gives Newton's rate of convergence. But with a shifted Hessian that term is noise, which grows
    from step to step. And where multipliers grow without limit, the term keeps them a step behind.
    First-order multipliers, which leave the term out, are used in those cases.

    A pause drops the step, because the first-order multipliers may already make the current point a
    solution. `tol` is zero at a point that is not feasible, which rules out a pause.
    """
    _, qp, solution = subproblem
    own, no = finite_or_zero(solution.multipliers[: form.m]), flag(False)
    if not (form.m and form.functions.has_objective):
        return own, no
    close = (tol > 0) & ~phase.paused & (norm(solution.step) <= xp.sqrt(tol) * length(point.x))
    shifted = solution.factor.shift > 0

    def first_order() -> tuple[Array, Array]:
        tangential, estimate = solution.factor.solve(qp.gradient, xp.zeros_like(qp.low))
        # Nearly dependent constraints leave an error, which one more solve removes.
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
    """Raise the penalty after an elastic step that did little, and decide whether to restore."""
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
