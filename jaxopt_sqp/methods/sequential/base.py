"""What line-search and trust-region SQP share: their memory, their model, and how a step ends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, QPSolution
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, PyTree, count, flag, length, norm, select
from jaxopt_sqp.methods.curvature import Curvature, Estimate, check_model, view_for
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import (
    MAX_RECOVERIES,
    RECORD,
    Arrival,
    Iterate,
    Request,
    conclude,
    first_iterate,
)
from jaxopt_sqp.methods.sequential import descent, escape
from jaxopt_sqp.methods.sequential.ellipsoid import Ellipsoid
from jaxopt_sqp.methods.sequential.phases import (
    goal_of,
    initial_phase,
    plan_step,
    pose_step,
    rescaled,
    review_step,
)
from jaxopt_sqp.methods.sequential.steps import (
    DESCEND,
    LEAVE_SADDLE,
    RELEASE,
    RESTORE,
    Goal,
    Phase,
    Plan,
    Progress,
    Subproblem,
)
from jaxopt_sqp.methods.subproblem import pose
from jaxopt_sqp.methods.units import in_first_units, is_due, is_rarely_due
from jaxopt_sqp.optimality.criteria import is_feasible, multiplier_limit
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.optimality.scales import MANY, nonzero_row_slopes, slope_at
from jaxopt_sqp.parts.acceptance import Acceptance
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status


class SequentialMemory(NamedTuple):
    """What an SQP method carries from one step to the next."""

    multipliers: Array  # those of the Hessian
    sides: Array  # the working set
    estimate: Estimate | None  # of the Hessian, unless that is exact
    acceptance: PyTree
    radius: Array
    phase: Phase
    record: Array  # the least stationarity since the objective last fell by more than rounding
    region: Ellipsoid | None = None  # the shape of a trust region, if it remembers one


class Model(NamedTuple):
    """The quadratic model of a step's goal at the current point."""

    phase: Phase  # with the slopes of that point
    goal: Goal
    qp: QP
    least_shift: Array  # of a Hessian that needs one
    hessians: Array  # how many were evaluated


class SequentialStep(NamedTuple):
    """A step that has been taken."""

    model: Model
    solution: QPSolution
    plan: Plan
    trials: Array
    arrival: Arrival
    short: Array
    failed: Array


def quadratic_model(
    form: Form, curvature: Curvature, iterate: Iterate, memory: SequentialMemory, reach: Array
) -> Model:
    """A step along which the model is flat will be about as long as `reach`."""
    point, phase = iterate.point, memory.phase
    estimate = curvature.exactly(memory.estimate, point, phase.escaping)

    def matrix() -> Array:
        weight = form.number(~phase.restoring)
        return curvature.matrix(estimate, point, memory.multipliers, weight)

    # Equations need no curvature for as long as Newton's step exists.
    curved = flag(True) if form.functions.has_objective else phase.elastic
    if form.functions.has_objective:
        hessian = matrix()
    elif curvature.exact:
        hessian = flow.cond(curved, matrix, lambda: 0 * form.identity())
    else:
        hessian = form.number(curved) * matrix()
    phase = rescaled(
        form, point, phase, iterate.criteria, form.hessian_norm(hessian), iterate.steps == 0
    )
    goal = descent.goal(form, phase, point)
    qp = descent.keeping_positive(
        form, phase, point, pose(form, point, iterate.criteria, hessian, goal.caps)
    )
    if form.m and form.functions.has_objective:
        reach = reach / descent.unbalanced_share(form, phase, point, memory.multipliers, goal.slope)
    goal, qp, least_shift = pose_step(form, point, phase, iterate.criteria, goal, qp, reach)
    qp = qp._replace(cap=form.limits.on_first_state(np.inf, qp.cap))
    return Model(phase, goal, qp, least_shift, count(curved & curvature.is_exact(estimate)))


def hessian_multipliers(memory: SequentialMemory, model: Model, plan: Plan) -> Array:
    """Capped multipliers say nothing of the Lagrangian, only of the violation."""
    return xp.where(plan.informative, plan.multipliers, memory.multipliers * model.goal.weight)


@dataclass(frozen=True)
class SequentialQP(FlatMethod[SequentialMemory]):
    hessian: HessianModel | None
    acceptance: Acceptance
    _keeps_first_state = True

    def __post_init__(self) -> None:
        check_model(self.hessian)
        if not isinstance(self.acceptance, Acceptance):
            raise TypeError(
                f"`acceptance` must be a rule such as parts.L1Merit(), but got {self.acceptance!r}."
            )

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian, rooted=True)

    def _first_radius(self, form: Form, point: Point) -> Array:
        raise NotImplementedError

    def _fresh_estimate(self, form: Form, phase: Phase, point: Point) -> Estimate | None:
        curvature = self._curvature(form)
        if curvature.exact:
            return None
        return curvature.start(point, goal_of(phase, descent.goal(form, phase, point)).slope)

    def _view(self, form: Form) -> Form:
        return view_for(form, self.hessian, solves_qps=True)

    def _first_means(self, form: Form) -> Means:
        return Means(self._curvature(form).exact)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, SequentialMemory]:
        curvature, cold = self._curvature(form), request.multipliers is None
        # A cold start is not called a solution before its curvature has been seen.
        unseen = cold and curvature.can_be_exact and form.functions.has_objective
        iterate = first_iterate(form, request, None if unseen else self._first_means(form))
        if unseen:
            iterate = in_first_units(form, iterate)
            form = form.in_units(iterate.units)
        point, multipliers = iterate.point, iterate.check.multipliers
        low, high = form.limits.step_limits(point)
        sides = xp.where(low >= 0, 1, xp.where(high <= 0, -1, 0))
        if not cold:
            estimates = form.limits.stack(multipliers, iterate.check.bound_multipliers)
            sides = xp.where(estimates != 0, xp.sign(estimates), sides)
        phase = initial_phase(form, point, iterate.criteria)
        estimate = curvature.start(point, phase.objective_scale)
        acceptance, radius = (
            self.acceptance._call("init", multipliers),
            self._first_radius(form, point),
        )
        return iterate, SequentialMemory(
            multipliers, count(sides), estimate, acceptance, radius, phase, form.number(np.inf)
        )

    def _is_due(self, iterate: Iterate, memory: SequentialMemory) -> Array:
        many = memory.estimate is not None and len(iterate.point.x) > MANY
        return is_rarely_due(iterate) if many else is_due(iterate)

    def _rescaled(self, form: Form, iterate: Iterate, memory: SequentialMemory) -> SequentialMemory:
        point, phase = iterate.point, memory.phase
        phase = phase._replace(
            objective_scale=slope_at(point),
            row_scale=nonzero_row_slopes(form, point),
            stalls=count(0),
            kind=count(xp.where(phase.restoring, RESTORE, DESCEND)),
        )
        fresh = self._fresh_estimate(form, phase, point)
        return memory._replace(
            estimate=self._curvature(form).in_new_units(memory.estimate, fresh),
            acceptance=self.acceptance._call("init", form.limits.low),
            radius=self._first_radius(form, point),
            phase=phase,
        )

    def _resumed(self, form: Form, iterate: Iterate, memory: SequentialMemory) -> SequentialMemory:
        """The recoveries that the kinks have used up are given back."""
        phase = memory.phase._replace(recoveries=count(0))
        return self._rescaled(form, iterate, memory._replace(phase=phase))

    def _inherited(
        self, fresh: SequentialMemory, old: SequentialMemory, ended: Array
    ) -> SequentialMemory:
        """A model of the violation alone is of no use, and nor is a radius that has collapsed."""
        radius = xp.where(ended, fresh.radius, old.radius)
        kept = fresh._replace(estimate=old.estimate, radius=radius)
        return select(old.phase.restoring == fresh.phase.restoring, kept, fresh)

    def _plan(
        self,
        form: Form,
        iterate: Iterate,
        model: Model,
        solution: QPSolution,
        fractions: tuple[Array, Array],
        curved: bool,
    ) -> Plan:
        subproblem = Subproblem(model.goal, model.qp, solution)
        tol = xp.where(iterate.check.feasible, iterate.criteria.tol, 0)
        exact = self._curvature(form).can_be_exact
        return plan_step(
            form, iterate.point, model.phase, subproblem, fractions, tol, exact=exact, curved=curved
        )

    def _means(self, form: Form, step: SequentialStep, shown: Array) -> Means:
        """The subproblem has `shown` the curvature if it had the exact Hessian nearby."""
        if not self._curvature(form).linearises_residuals:
            return Means(shown, step.solution.factor)
        # In a curved valley of a fit, the curvature at the last point can hide a gain at this one.
        # So can a Jacobian that has changed much, as when an amplitude has fallen to almost zero.
        moved = norm(step.plan.step) * step.arrival.accepted
        stride = moved / length(step.arrival.point.x)
        stale = stride > escape.CURVATURE_RANGE
        return Means(False, step.solution.factor, credible=True, stale=stale)

    def _finish(
        self,
        form: Form,
        iterate: Iterate,
        before: SequentialMemory,
        learnt: SequentialMemory,
        step: SequentialStep,
    ) -> tuple[Iterate, SequentialMemory]:
        """Review a step, forget what the next kind of step cannot use, and make the KKT test."""
        phase, curvature, new = step.model.phase, self._curvature(form), step.arrival.point
        progress, stationarity = _progress(form, iterate, step), iterate.check.stationarity
        record = progress.gained | (progress.accepted & (stationarity < RECORD * before.record))
        review, stuck = review_step(form, phase, progress._replace(gained=record))
        following = review.phase._replace(paused=step.plan.pause)
        switched = following.restoring != phase.restoring
        misled = flag(False)
        if curvature.linearises_residuals:  # where their curvature is indefinite, JᵀJ does better
            misled = (step.model.hessians > 0) & (step.solution.factor.shift > 0)
        estimate = flow.pick(
            review.failed | switched | misled,
            [lambda: learnt.estimate, lambda: self._fresh_estimate(form, following, new)],
        )
        forgotten = self.acceptance._call("init", form.limits.low)
        memory = SequentialMemory(
            multipliers=xp.where(switched, 0, learnt.multipliers),
            sides=xp.where(
                review.failed | (phase.kind == LEAVE_SADDLE),
                0,
                xp.where(following.escaping, learnt.sides, _on_bounds(form, new, learnt.sides)),
            ),
            estimate=estimate,
            acceptance=select(following.restoring, forgotten, learnt.acceptance),
            radius=xp.where(
                switched | phase.escaping, self._first_radius(form, new), learnt.radius
            ),
            phase=following,
            record=xp.where(record, stationarity, before.record),
            region=learnt.region,
        )
        shown = flag(False)
        if curvature.can_be_exact:
            used, strict = before.multipliers, step.solution.strict & (step.model.hessians > 0)
            shown = escape.shows_minimum(form, iterate.point, phase, step.plan, used, strict)
        means = self._means(form, step, shown)
        result = _concluded(form, iterate, before, step, stuck, means, curvature.can_be_exact)
        if not form.functions.has_objective:
            return result, memory
        return _looking(result, memory, step, ~shown & curvature.can_be_exact)


def _on_bounds(form: Form, point: Point, sides: Array) -> Array:
    """Variables that rest on a bound are held at first even without a multiplier, so that negative
    curvature along them does not shift the Hessian for all the others."""
    resting = count(point.x == form.limits.lower) - count(point.x == form.limits.upper)
    return xp.where(sides != 0, sides, form.limits.stack(count(0), resting))


def _progress(form: Form, iterate: Iterate, step: SequentialStep) -> Progress:
    old, (new, accepted, _), proposal = iterate.point, step.arrival, step.plan.proposal
    gained = (old.value - new.value) * step.model.goal.weight > ROUNDINGS * proposal.noise
    before, after, feasible = form.number(0), form.number(0), flag(True)
    if form.m:
        before = proposal.distance(proposal.violations)
        after = proposal.distance(form.limits.violations(new.constraints))
        noise = ROUNDINGS * proposal.distance(proposal.row_noise) + iterate.criteria.tol * before
        gained, feasible = (
            gained | (before - after > noise),
            is_feasible(form, new, iterate.criteria),
        )
    return Progress(
        accepted=accepted,
        short=step.short,
        failed=step.failed,
        still=accepted & ~step.plan.pause & (new.x == old.x).all(),
        gained=gained,
        before=before,
        after=after,
        feasible=feasible,
        elastic=step.solution.elastic,
    )


def _is_convex(before: SequentialMemory, step: SequentialStep) -> Array:
    """Whether the Hessian had about this step's weights, and showed no negative curvature."""
    model, weights = step.model, step.plan.multipliers
    undamped = model.phase.of_constraints(RESTORE) & (model.phase.poor_steps == 0)
    same = norm(weights - before.multipliers) <= escape.CURVATURE_RANGE * norm(weights)
    return undamped & same & (step.solution.factor.shift <= model.least_shift)


def _is_confirmed(step: SequentialStep) -> Array:
    """Whether the last look at a point that passed the KKT test has found no way down."""
    return (step.model.phase.kind == LEAVE_SADDLE) & ~step.arrival.accepted


def _concluded(
    form: Form,
    iterate: Iterate,
    before: SequentialMemory,
    step: SequentialStep,
    stuck: Array,
    means: Means,
    exact: bool,
) -> Iterate:
    """The iterate after the KKT test. A look that finds no way down counts as no step."""
    phase, plan, arrival = step.model.phase, step.plan, step.arrival
    # Where a feasible point's multipliers are not unique, capped ones may do as well as any.
    offered = (phase.kind == DESCEND) & (plan.informative | (plan.usable & iterate.check.feasible))
    multipliers = xp.where(offered, plan.multipliers, iterate.check.multipliers)
    gradients = form.gradients_in(step.trials, arrival.gradients)
    spent = Evaluations(step.trials, gradients, step.model.hessians)
    looked = (phase.of_constraints(RELEASE) | (phase.kind == LEAVE_SADDLE)) & ~arrival.accepted
    result = conclude(
        form,
        iterate,
        arrival.point,
        multipliers,
        spent,
        stuck,
        plan.multipliers,
        means,
        vouched=_is_confirmed(step),
        restoring=phase.restoring,
        convex=_is_convex(before, step) if exact and form.m else False,
        tested=looked,
    )
    return result._replace(steps=result.steps - count(looked))


def _looking(
    result: Iterate, memory: SequentialMemory, step: SequentialStep, unseen: Array
) -> tuple[Iterate, SequentialMemory]:
    """A point that passes the test gets another look if its curvature is `unseen`, or if one of
    its multipliers proves nothing."""
    multipliers = result.check.multipliers
    degenerate = abs(multipliers) > multiplier_limit(result.point, result.criteria)
    doubtful = (degenerate.any() | unseen) & result.check.optimal & ~_is_confirmed(step)
    doubtful = doubtful & (result.steps < result.max_steps)
    releasing = degenerate.any() & (step.model.phase.kind != RELEASE)
    looking = memory._replace(
        sides=step.solution.sides,
        multipliers=xp.where(degenerate & releasing, 0, multipliers),
        phase=memory.phase._replace(kind=count(xp.where(releasing, RELEASE, LEAVE_SADDLE))),
    )
    running = result._replace(status=count(Status.MAX_STEPS.value))
    return select(
        doubtful & (memory.phase.recoveries < MAX_RECOVERIES), (running, looking), (result, memory)
    )
