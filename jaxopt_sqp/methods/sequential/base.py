"""What line-search and trust-region SQP share: their memory, their model, and the end of a step.

A step is of one of the kinds in `steps.py`, and its *phase* says which. Two kinds are called
*looks*: they search for a way down from a point that has already passed the KKT test, along
negative curvature or away from a constraint whose gradient vanishes.

A *form* is the problem on flat vectors of scaled variables. Its *rows* are the constraints,
followed by the variables if there are bounds. A *shift* is a multiple of the identity that is added
to a Hessian to make it positive on the tangent space.
"""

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

    multipliers: Array  # the multipliers with which the next Hessian is evaluated
    sides: Array  # the working set: 1 for a row held at its lower limit, -1 at its upper, or else 0
    estimate: Estimate | None  # the Hessian model's state, or None if the Hessian is exact
    acceptance: PyTree  # the acceptance rule's memory
    radius: Array  # the size of the trust region, or the radius that limits the line search
    phase: Phase
    record: Array  # the least stationarity since the last step that gained more than rounding
    region: Ellipsoid | None = None  # the shape of an ellipsoidal trust region, if there is one


class Model(NamedTuple):
    """The quadratic model of a step's goal at the current point."""

    phase: Phase  # the step's phase, with the slopes measured at the current point
    goal: Goal
    qp: QP
    least_shift: Array  # the smallest shift to use if the Hessian needs one
    hessians: Array  # the number of exact Hessians that were evaluated, zero or one


class SequentialStep(NamedTuple):
    """A step that has been taken, with all that `_finish` needs in order to review it."""

    model: Model
    solution: QPSolution
    plan: Plan
    trials: Array  # the number of trial points that were evaluated
    arrival: Arrival
    short: Array  # whether the search cut the step to a small fraction
    failed: Array  # whether the search found no acceptable point, or the trust region collapsed


def quadratic_model(
    form: Form, curvature: Curvature, iterate: Iterate, memory: SequentialMemory, reach: Array
) -> Model:
    """Build the QP for the kind of step that is due.

    The least shift is chosen so that a step along a direction without curvature is about `reach`
    long.
    """
    point, phase = iterate.point, memory.phase
    estimate = curvature.exactly(memory.estimate, point, phase.escaping)

    def matrix() -> Array:
        weight = form.number(~phase.restoring)
        return curvature.matrix(estimate, point, memory.multipliers, weight)

    # A problem without an objective needs no Hessian while its linearised constraints can be met,
    # since Newton's step then exists.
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
    """Return the multipliers for the next Hessian: the plan's if they are informative.

    Multipliers that have reached their caps describe the violation and not the Lagrangian. In that
    case descent keeps its old multipliers. Restoration wants only capped ones, and otherwise uses
    zeros.
    """
    return xp.where(plan.informative, plan.multipliers, memory.multipliers * model.goal.weight)


@dataclass(frozen=True)
class SequentialQP(FlatMethod[SequentialMemory]):
    """The base class of `SQP` and `TrustRegionSQP`, each of which writes its own `_advance`."""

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
        """Return the radius to use at the start, and whenever the radius is reset."""
        raise NotImplementedError

    def _fresh_estimate(self, form: Form, phase: Phase, point: Point) -> Estimate | None:
        """Return a new Hessian estimate, scaled to the goal of the phase, or None if exact."""
        curvature = self._curvature(form)
        if curvature.exact:
            return None
        return curvature.start(point, goal_of(phase, descent.goal(form, phase, point)).slope)

    def _view(self, form: Form) -> Form:
        return view_for(form, self.hessian, solves_qps=True)

    def _first_means(self, form: Form) -> Means:
        """Return what the KKT test may use at the start, where there is no factor yet."""
        return Means(self._curvature(form).exact)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, SequentialMemory]:
        curvature, cold = self._curvature(form), request.multipliers is None
        # A cold start could be a saddle, so it is not called a solution before a step has seen its
        # curvature.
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
        # New units give a stalling restoration a fresh start. That counts as a recovery, since the
        # scales of variables at zero could otherwise shrink and grow again without end.
        phase = phase._replace(
            objective_scale=slope_at(point),
            row_scale=nonzero_row_slopes(form, point),
            stalls=count(0),
            recoveries=phase.recoveries + (phase.restoring & (phase.stalls > 0)),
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
        """Return the memory for a new smoothed problem, with the count of recoveries reset."""
        phase = memory.phase._replace(recoveries=count(0))
        return self._rescaled(form, iterate, memory._replace(phase=phase))

    def _inherited(
        self, fresh: SequentialMemory, old: SequentialMemory, ended: Array
    ) -> SequentialMemory:
        """Keep the old Hessian model and radius, unless only one of the phases is restoring.

        A model of the violation alone is of no use for the Lagrangian. The radius is not kept if
        the old solve had ended, since it may have collapsed.
        """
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
        """Return the plan for a solved QP. If `curved`, the predicted gain includes curvature."""
        subproblem = Subproblem(model.goal, model.qp, solution)
        tol = xp.where(iterate.check.feasible, iterate.criteria.tol, 0)
        exact = self._curvature(form).can_be_exact
        return plan_step(
            form, iterate.point, model.phase, subproblem, fractions, tol, exact=exact, curved=curved
        )

    def _means(self, form: Form, step: SequentialStep, shown: Array) -> Means:
        """Return what the KKT test may use from this step to estimate the remaining gain.

        `shown` says that the subproblem had the exact Hessian close to the new point, and found it
        positive.
        """
        if not self._curvature(form).linearises_residuals:
            return Means(shown, step.solution.factor)
        # The factor is from the point before the step. In a curved valley of a fit, it can hide a
        # gain at the new point. It can also do so if the Jacobian has changed much, as when an
        # amplitude has fallen to almost zero. So after a long step the factor is marked as stale.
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
        """Review a step, discard what the next kind of step cannot use, and make the KKT test.

        `before` is the memory with which the step began, and `learnt` is that memory with the
        step's updates.
        """
        phase, curvature, new = step.model.phase, self._curvature(form), step.arrival.point
        progress, stationarity = _progress(form, iterate, step), iterate.check.stationarity
        record = progress.gained | (progress.accepted & (stationarity < RECORD * before.record))
        review, stuck = review_step(form, phase, progress._replace(gained=record))
        following = review.phase._replace(paused=step.plan.pause)
        switched = following.restoring != phase.restoring
        misled = flag(False)
        # If the residuals' curvature made the Hessian indefinite, go back to JᵀJ alone.
        if curvature.linearises_residuals:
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
    """Return the working set with every variable that rests on a bound added to it.

    The next QP starts with those variables held even if they have no multiplier. Negative curvature
    along them then does not cause a shift that would slow all the other variables.
    """
    resting = count(point.x == form.limits.lower) - count(point.x == form.limits.upper)
    return xp.where(sides != 0, sides, form.limits.stack(count(0), resting))


def _progress(form: Form, iterate: Iterate, step: SequentialStep) -> Progress:
    """Measure what a step has achieved in the objective and in the distance from feasibility."""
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
    """Return whether a restoration step has shown its weighted sum of constraints to be convex.

    The step's Hessian must have been undamped, evaluated with about the step's own multipliers, and
    in need of no more than the least shift.
    """
    model, weights = step.model, step.plan.multipliers
    undamped = model.phase.of_constraints(RESTORE) & (model.phase.poor_steps == 0)
    same = norm(weights - before.multipliers) <= escape.CURVATURE_RANGE * norm(weights)
    return undamped & same & (step.solution.factor.shift <= model.least_shift)


def _is_confirmed(step: SequentialStep) -> Array:
    """Return whether this step looked for a way out of a saddle and found none."""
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
    """Return the iterate after the KKT test. A look that finds no way down is not counted."""
    phase, plan, arrival = step.model.phase, step.plan, step.arrival
    # The test gets the multipliers of a descent step. At a feasible point even capped ones will do,
    # since they may be as good as any where the multipliers are not unique.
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
    """Withdraw a doubtful success, and make the next step a look for a way down.

    A point that passed the KKT test is doubtful if its curvature is `unseen`, or if a multiplier is
    huge only because its constraint's gradient vanishes. Such a constraint first gets a `RELEASE`
    step. Otherwise the next step is `LEAVE_SADDLE`, and the point stands if that finds nothing.
    """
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
