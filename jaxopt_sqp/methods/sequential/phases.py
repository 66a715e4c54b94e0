"""Dispatch each stage of an SQP step to the kind of step that is due, and choose the next kind.

`steps.py` lists the kinds: descent, restoration, release and two escapes. The *phase* holds the
kind that is due. `pose_step` builds its QP, `plan_step` turns the solution into a search, and
`review_step` gives the next phase.

A *form* is the problem on flat vectors. The *slope* of a function is the size of its gradient, and
a violation divided by its constraint's slope is a *distance* from feasibility. The *ceilings* limit
the violations of a trial point.
"""

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, count, flag, length, norm, select, smallest
from jaxopt_sqp.methods.iterate import FAILURE_COST, MAX_RECOVERIES, PATIENCE, stalls_after
from jaxopt_sqp.methods.sequential import descent, escape, release, restoration
from jaxopt_sqp.methods.sequential.steps import (
    DESCEND,
    LEAVE_STALL,
    RELEASE,
    RESTORE,
    Goal,
    Phase,
    Plan,
    Progress,
    Review,
    Subproblem,
)
from jaxopt_sqp.methods.subproblem import FIRST_PENALTY, propose
from jaxopt_sqp.optimality.criteria import Criteria, multiplier_limit
from jaxopt_sqp.optimality.scales import row_slopes, slope_at
from jaxopt_sqp.problem.point import Point

# The ceilings allow a distance from feasibility of at least this many times max(1, ‖x‖∞). They are
# measured at the start, during restoration, and at points that are nearly feasible.
MAX_DISTANCE = 10


def initial_phase(form: Form, point: Point, criteria: Criteria) -> Phase:
    """Return the first phase, which is descent, or restoration if there is no objective."""
    span = 1 if criteria.spans is None else length(criteria.spans)
    no, zero = flag(False), count(0)
    return Phase(
        kind=count(DESCEND if form.functions.has_objective else RESTORE),
        objective_scale=slope_at(point),
        row_scale=xp.ones_like(form.limits.low),
        ceilings=xp.ones_like(form.limits.low),
        penalty=form.number(FIRST_PENALTY * span),
        elastic=no,
        poor_steps=zero,
        target=form.number(0),
        paused=no,
        stalls=zero,
        recoveries=zero,
    )


def rescaled(
    form: Form, point: Point, phase: Phase, criteria: Criteria, curvature: Array, first: Array
) -> Phase:
    """Return the phase with its slopes and ceilings measured at the current point.

    The slopes are kept while a penalty function that is weighted by them is being minimised, that
    is, after an elastic step and in the restoration of a problem that has an objective. Where the
    objective's gradient vanishes, its slope comes from `curvature`, the norm of the Hessian.
    `first` says that this is the first step.
    """
    earlier = xp.where(first, np.inf, phase.objective_scale)
    slope = xp.maximum(norm(point.gradient), xp.minimum(earlier, curvature * length(point.x)))
    if not form.m:
        return phase._replace(
            objective_scale=xp.where(slope > smallest(slope), slope, phase.objective_scale)
        )
    rows = row_slopes(form, point)
    frozen = phase.elastic | (phase.restoring & form.functions.has_objective)
    rows = xp.where(frozen | (rows <= smallest(rows)), phase.row_scale, rows)
    # The ceilings stay fixed while the iterates are far from feasibility, so that the violation
    # cannot run away. A scale that is larger than its variable has yet been does not raise them.
    reached = xp.minimum(xp.maximum(criteria.origin.size / form.scale, abs(point.x)), 1)
    known = form.row_norms(point.jacobian, reached)
    known = xp.where((reached < 1).any() & (known > smallest(known)), known, rows)
    distance, size = (form.limits.violations(point.constraints) / known).sum(), length(point.x)
    anchored = first | phase.restoring | (distance <= descent.NEARLY_FEASIBLE * size)
    return phase._replace(
        objective_scale=xp.where(~frozen & (slope > smallest(slope)), slope, phase.objective_scale),
        row_scale=rows,
        ceilings=xp.where(
            anchored, known * xp.maximum(2 * distance, MAX_DISTANCE * size), phase.ceilings
        ),
    )


def goal_of(phase: Phase, ordinary: Goal) -> Goal:
    """Return the goal of restoration if the phase is restoring, and otherwise `ordinary`."""
    return flow.pick(phase.restoring, [lambda: ordinary, lambda: restoration.goal(phase)])


def pose_step(
    form: Form, point: Point, phase: Phase, criteria: Criteria, goal: Goal, qp: QP, reach: Array
) -> tuple[Goal, QP, Array]:
    """Adapt the goal and the QP of a descent step to the kind of step that is due.

    The result is the goal, the QP, and the least shift for a Hessian that is not positive. That
    shift makes a step along a direction without curvature about `reach` long.
    """

    def other() -> tuple[Goal, Array, Array, Array]:
        own, posed, least_shift = goal, qp, goal.slope / reach
        if form.m:
            released = release.goal(goal, multiplier_limit(point, criteria))
            own = select(phase.kind == RELEASE, released, goal_of(phase, goal))
            posed, least_shift = qp._replace(gradient=own.weight * qp.gradient), own.slope / reach
            posed = select(
                phase.restoring, restoration.pose(form, phase, posed, least_shift), posed
            )
        posed, least_shift = select(
            phase.escaping, escape.pose(form, phase, posed, least_shift), (posed, least_shift)
        )
        return own, posed.hessian, posed.gradient, least_shift

    usual = goal, qp.hessian, qp.gradient, goal.slope / reach
    found, hessian, gradient, least_shift = flow.cond(phase.kind == DESCEND, lambda: usual, other)
    return found, qp._replace(hessian=hessian, gradient=gradient, cap=found.caps), least_shift


def plan_step(
    form: Form,
    point: Point,
    phase: Phase,
    subproblem: Subproblem,
    fractions: tuple[Array, Array],
    tol: Array,
    *,
    exact: bool,
    curved: bool,
) -> Plan:
    """Turn a solved subproblem into the direction and the rules of a search.

    `exact` says that an escape has the exact Hessian. If `curved` is true, the predicted gain
    includes the curvature, as a trust region needs. `tol` must be zero at a point that is not
    feasible.
    """
    goal, qp, solution = subproblem
    step, usable = flow.cond(
        phase.escaping,
        lambda: escape.direction(form, point, phase, subproblem, exact),
        lambda: (solution.step, all_finite(solution.step, solution.multipliers)),
    )
    multipliers, pause = descent.estimate_multipliers(form, point, phase, subproblem, tol)
    step = xp.where(pause, 0, step)

    def curvature() -> Array:
        return step @ form.curve(qp.hessian, step)

    scales = phase.objective_scale, phase.row_scale
    proposal = propose(form, point, step, solution.multipliers[: form.m], *scales)
    proposal = proposal._replace(objective_scale=goal.slope)
    plan = Plan(
        step,
        usable,
        *fractions,
        proposal._replace(curvature=curvature()) if curved else proposal,
        penalised=solution.elastic,
        penalties=goal.caps,
        least_gain=form.number(-np.inf),
        ceilings=phase.ceilings,
        multipliers=multipliers,
        informative=usable & ~solution.elastic,
        pause=pause,
    )

    def other() -> Plan:
        if not form.m:
            return escape.plan(point, phase, plan, curvature())
        share = norm(step) / length(point.x)
        least_gain = escape.least_gain(point, phase, plan.proposal)
        own = select(phase.restoring, restoration.plan(plan, solution.elastic), plan)
        own = select(phase.of_constraints(RELEASE), release.plan(own, share, least_gain), own)
        return select(phase.escaping, escape.plan(point, phase, own, curvature()), own)

    return flow.cond(phase.kind == DESCEND, lambda: plan, other)


def review_step(form: Form, phase: Phase, progress: Progress) -> tuple[Review, Array]:
    """Return the review of a step, which holds the next phase, and whether the method is stuck."""
    # Without constraints, the only kinds are `DESCEND` and `LEAVE_SADDLE`.
    if not form.m:
        descended = Review(phase, progress.failed, progress.failed | progress.still)
        review = select(phase.escaping, escape.review_look(phase, progress), descended)
        stalls = stalls_after(phase.stalls, progress.gained, review.idle, progress.accepted)
        following = review.phase._replace(stalls=stalls)
        stuck = (stalls >= PATIENCE) | (following.recoveries > MAX_RECOVERIES)
        return review._replace(phase=following), stuck
    reviews = [
        lambda: descent.review(phase, progress),
        lambda: restoration.review(phase, progress, form.functions.has_objective),
        lambda: escape.review_look(phase, progress),
        lambda: escape.review_look(phase, progress),
        lambda: escape.review_stall(phase, progress, form.functions.has_objective),
    ]
    review = flow.pick(phase.kind, reviews)
    progressed = progress.gained | (review.phase.restoring != phase.restoring)
    stalls = stalls_after(phase.stalls, progressed, review.idle, progress.accepted)
    # When restoration stalls, its limit on stalls is raised to leave room for `ESCAPES` escapes.
    stalled = phase.restoring & (stalls >= PATIENCE)
    most = PATIENCE + xp.where(phase.restoring, escape.ESCAPES * FAILURE_COST, 0)
    following = review.phase._replace(
        kind=xp.where(stalled, LEAVE_STALL, review.phase.kind),
        elastic=progress.elastic,
        stalls=stalls,
    )
    # An escape from a stall perturbs its QP, whose multipliers then cannot prove that constraints
    # conflict. So the method gives up only after the step that follows.
    spent = (following.recoveries > MAX_RECOVERIES) & (phase.kind != LEAVE_STALL)
    return review._replace(phase=following), (stalls >= most) | spent
