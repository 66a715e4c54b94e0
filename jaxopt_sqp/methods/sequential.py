"""The step that line-search and trust-region SQP share.

1. Model the problem by a QP, and solve it.
2. At a stationary point, replace the step by a direction of negative curvature.
3. Search along the step until the acceptance rule is met.
4. Move, update the Hessian model, and test the KKT conditions.

The two methods differ in how they limit the step, which is the `radius` in the memory.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import (
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    generic_vector,
    length,
    norm,
    select,
    smallest,
)
from jaxopt_sqp.methods.method import (
    Info,
    Iterate,
    Method,
    Request,
    conclude,
    first_iterate,
    move_to,
)
from jaxopt_sqp.parts.acceptance import Acceptance, Judgement, Proposal, Trial, judge_merit
from jaxopt_sqp.parts.curvature import Curvature, check_model, lowest_curvature, roomier
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.parts.restoration import Phase
from jaxopt_sqp.parts.search import Backtracking, Outcome, search
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.kkt import ROUNDINGS, allowed_violation, rounding
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.qp.program import QP, QPSolution

# The subproblem may violate a row by this share of what the KKT test allows.
QP_TOLERANCE_SHARE = 1e-4
# A trial point may be this many lengths from feasibility, or twice as far as the current one.
MAX_DISTANCE = 10
# Curvature measured within this share of a length, and of the multipliers, still holds.
CURVATURE_RANGE = 0.05
# Along negative curvature, steps from one length down to this share of it are tried.
LEAST_ESCAPE = 1e-3
# A method is stuck once its patience is used up: by three failed steps in a row, or by thirty
# whose gain is lost in rounding.
PATIENCE, FAILURE_COST = 30, 10
# Restorations and escapes from stationary points, together. Without a limit they could cycle.
MAX_DETOURS = 30


class Memory(NamedTuple):
    multipliers: Array  # those of the Hessian
    sides: Array
    model: Any
    acceptance: Any
    phase: Phase
    radius: Array
    stationary: Array  # first-order conditions hold, and curvature has yet to be checked
    impatience: Array
    detours: Array
    paused: Array


class Direction(NamedTuple):
    """A solved subproblem."""

    qp: QP
    solution: QPSolution
    step: Array
    usable: Array
    extent: Array  # the step's length, in the norm of the radius
    prices: Array  # the best estimate of the multipliers
    pause: Array  # the step is dropped, to test the current point with these multipliers


@dataclass(frozen=True)
class SequentialQP(Method):
    hessian: HessianModel | None
    acceptance: Acceptance

    def __post_init__(self) -> None:
        check_model(self.hessian)
        if not isinstance(self.acceptance, Acceptance):
            raise TypeError(
                f"`acceptance` must be a rule such as parts.L1Merit(), but got {self.acceptance!r}."
            )

    # What the two methods fill in.

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian)

    def _first_radius(self, form: Form, point: Point) -> Array:
        raise NotImplementedError

    def _solve(self, form: Form, qp: QP, memory: Memory, floor: Array) -> tuple[QPSolution, Array]:
        """The subproblem's solution, and the length of its step."""
        raise NotImplementedError

    def _trials(self, iterate: Iterate, memory: Memory, extent: Array) -> tuple[Array, Array]:
        """The first and the least fraction of the step to try."""
        raise NotImplementedError

    def _resize(
        self, point: Point, memory: Memory, direction: Direction, outcome: Outcome
    ) -> tuple[Array, Array, Array]:
        """The next radius, whether the step was short, and whether it failed."""
        raise NotImplementedError

    @property
    def _backtracking(self) -> Backtracking:
        raise NotImplementedError

    def _predicted_curvature(self, curvature: Array) -> Array:
        return curvature

    # The step.

    def _view(self, form: Form) -> Form:
        return form

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        curvature, cold = self._curvature(form), request.multipliers is None
        # A cold start is not called a solution before its curvature has been seen.
        iterate = first_iterate(form, request, test=not (cold and curvature.exact and form.has_objective))
        point, multipliers = iterate.point, iterate.check.multipliers
        low, high = form.step_limits(point)
        sides = jnp.where(low >= 0, 1, jnp.where(high <= 0, -1, 0))
        if not cold:
            prices = form.stack(multipliers, iterate.check.bound_multipliers)
            sides = jnp.where(prices != 0, jnp.sign(prices), sides)
        phase, zero = Phase.start(form, point), count(0)
        model = curvature.start(point, _slope(point, phase))
        acceptance, radius = self.acceptance._init(multipliers), self._first_radius(form, point)
        no = jnp.asarray(False)
        return iterate, Memory(multipliers, count(sides), model, acceptance, phase, radius, no, zero, zero, no)

    def _advance(self, form: Form, iterate: Iterate, memory: Memory) -> tuple[Iterate, Memory, Info]:
        point, restoring = iterate.point, memory.phase.restoring
        hessian, second_derivatives = self._model(form, point, memory)
        memory = memory._replace(phase=memory.phase.rescaled(form, point, form.hessian_norm(hessian)))
        direction = self._direction(form, iterate, memory, hessian)
        proposal = self._proposal(form, point, memory, direction)
        outcome, acceptance = self._search(form, iterate, memory, direction, proposal)
        new, accepted, gradients = move_to(form, point, outcome.judgement.accepted, *outcome[:3])
        outcome = outcome._replace(judgement=outcome.judgement._replace(accepted=accepted))

        after, stuck = self._remember(form, iterate, memory, direction, proposal, outcome, new)
        after = after._replace(acceptance=select(after.phase.restoring, self.acceptance._init(form.low), acceptance))
        confirmed = memory.stationary & ~accepted & ~restoring
        prices = direction.prices
        multipliers = jnp.where(memory.stationary | restoring, iterate.check.multipliers, prices)
        spent = outcome.trials, gradients, second_derivatives
        result = conclude(form, iterate, new, multipliers, spent, stuck | confirmed, prices)
        result = result._replace(steps=result.steps - count(confirmed))
        if self._curvature(form).exact and form.has_objective:
            unproven = (result.status == Status.SOLVED.value) & ~confirmed
            unproven &= ~_is_minimum(point, memory, direction, prices)
            unproven &= (result.steps < result.max_steps) & (after.detours < MAX_DETOURS)
            result = result._replace(status=jnp.where(unproven, Status.MAX_STEPS.value, result.status))
            phase = after.phase._replace(restoring=after.phase.restoring & ~unproven)
            after = after._replace(
                stationary=after.stationary | unproven,
                multipliers=jnp.where(unproven, multipliers, after.multipliers),
                phase=phase,
            )
        details = {"fraction": outcome.fraction * accepted, "radius": memory.radius}
        return result, after, Info(norm(new.x - point.x), restoring, details)

    def _model(self, form: Form, point: Point, memory: Memory) -> tuple[Array, Array]:
        """The Hessian of the subproblem, and whether it took second derivatives."""
        curvature, phase = self._curvature(form), memory.phase

        def matrix() -> Array:
            return curvature.matrix(memory.model, point, memory.multipliers, phase.weight)

        if form.has_objective:
            return matrix(), jnp.asarray(curvature.exact)
        # Equations need no curvature for as long as Newton's step exists.
        return lax.cond(phase.elastic, matrix, lambda: 0 * form.identity()), phase.elastic & curvature.exact

    def _direction(self, form: Form, iterate: Iterate, memory: Memory, hessian: Array) -> Direction:
        point, phase = iterate.point, memory.phase
        tolerance = QP_TOLERANCE_SHARE * allowed_violation(form, point, iterate.gauge)
        tolerance = jnp.maximum(tolerance, rounding(form, point))
        qp = QP(
            hessian,
            phase.weight * point.gradient,
            point.jacobian,
            *form.step_limits(point),
            cap=phase.caps(memory.multipliers),
            tolerance=form.stack(tolerance, epsilon(hessian) * jnp.abs(point.x)),
        )
        # With this shift, a step along which the model is flat is about as long as the radius.
        floor = _slope(point, phase) / memory.radius
        slight = epsilon(hessian) ** 0.5 * form.hessian_norm(hessian)
        floor = jnp.where(memory.stationary & (slight > 0), slight, floor)
        solution, extent = self._solve(form, qp, memory, floor)
        usable = all_finite(solution.step, solution.multipliers)

        def escape() -> tuple[Array, Array]:
            if self._curvature(form).exact:
                step, usable = lowest_curvature(form, solution.factor, hessian)
            else:
                step, usable = jnp.asarray(generic_vector(form.n, form.dtype)), phase.restoring
            return roomier(form, point, step * length(point.x), phase.row_scale), usable

        step, usable = lax.cond(memory.stationary, escape, lambda: (solution.step, usable))
        prices, pause = _estimate_multipliers(form, iterate, memory, qp, solution)
        return Direction(qp, solution, jnp.where(pause, 0, step), usable, extent, prices, pause)

    def _proposal(self, form: Form, point: Point, memory: Memory, direction: Direction) -> Proposal:
        step, phase = direction.step, memory.phase
        curvature = step @ form.curve(direction.qp.hessian, step)
        violations = form.violations(point.constraints)
        remaining = form.violations(point.constraints + form.push(point.jacobian, step))
        slope, escaping = point.gradient @ step, memory.stationary
        noise = epsilon(step) * (jnp.abs(point.value) + jnp.abs(point.gradient) @ jnp.abs(point.x))
        return Proposal(
            point.value,
            violations,
            jnp.where(escaping, violations, remaining),
            jnp.where(escaping, 0, slope),
            jnp.where(escaping, jnp.minimum(curvature, 0), self._predicted_curvature(curvature)),
            direction.solution.multipliers[: form.m],
            _slope(point, phase),
            phase.row_scale,
            noise,
            rounding(form, point),
            form.low == form.high,
        )

    def _search(
        self, form: Form, iterate: Iterate, memory: Memory, direction: Direction, proposal: Proposal
    ) -> tuple[Outcome, Any]:
        """The outcome of the search, and the acceptance rule's next memory."""
        point, phase, solution = iterate.point, memory.phase, direction.solution
        rule, size, escaping = self.acceptance, length(point.x), memory.stationary
        prepared = rule._prepare(memory.acceptance, proposal)
        # These steps minimise a penalty function of their own, so that is what judges them.
        special = phase.restoring | solution.elastic | escaping
        moderate = 2 * jnp.abs(proposal.multipliers) + phase.objective_scale / phase.row_scale
        penalties = jnp.where(escaping & ~phase.restoring, moderate, direction.qp.cap)
        farthest = jnp.maximum(2 * proposal.distance(proposal.violations), MAX_DISTANCE * size)
        # Over so short a step the functions change by less than their rounding, whatever that is.
        negligible = ~escaping & (norm(direction.step) <= epsilon(size) ** 0.5 * norm(point.x))
        unit = phase.objective_scale * size * phase.weight + proposal.distance(proposal.violations) * (1 - phase.weight)

        def judge(trial: Trial) -> Judgement:
            merit = judge_merit(phase.weight, penalties, proposal, trial)
            merit = merit._replace(accepted=merit.accepted & ~(escaping & (merit.gain <= 1e4 * epsilon(size) * unit + 30 * proposal.noise)))
            judgement = select(special, merit, rule._judge(prepared, proposal, trial))
            near = proposal.distance(trial.violations) <= farthest
            return judgement._replace(accepted=(judgement.accepted | negligible) & near)

        first, least = self._trials(iterate, memory, direction.extent)
        first, least = jnp.where(escaping, 1, first), jnp.where(escaping, LEAST_ESCAPE, least)
        least = jnp.where(direction.usable, least, np.inf)
        outcome = search(form, point, direction.step, solution.factor, judge, (first, least), self._backtracking)
        last = Trial(outcome.fraction, outcome.value, form.violations(outcome.constraints))
        recorded = select(outcome.judgement.accepted, rule._record(prepared, proposal, last), prepared)
        return outcome, select(special, memory.acceptance, recorded)

    def _remember(
        self,
        form: Form,
        iterate: Iterate,
        memory: Memory,
        direction: Direction,
        proposal: Proposal,
        outcome: Outcome,
        new: Point,
    ) -> tuple[Memory, Array]:
        """The memory for the next step, and whether the method is stuck."""
        point, phase, solution = iterate.point, memory.phase, direction.solution
        accepted, escaping = outcome.judgement.accepted, memory.stationary
        radius, short, failed = self._resize(point, memory, direction, outcome)
        failed = jnp.where(escaping, ~accepted, failed)
        violations = form.violations(new.constraints)
        before, after = proposal.distance(proposal.violations), proposal.distance(violations)
        next_phase = phase._replace(elastic=solution.elastic)
        if form.has_objective and form.m:
            feasible = (violations <= allowed_violation(form, new, iterate.gauge)).all()
            next_phase = phase.after_step((before, after), feasible, solution.elastic, short, failed)
        switched = next_phase.restoring != phase.restoring

        # Capped multipliers say nothing of the Lagrangian, only of the violation.
        informative = direction.usable & (solution.elastic == phase.restoring)
        prices = jnp.where(informative, direction.prices, memory.multipliers * phase.weight)
        curvature = self._curvature(form)
        model = curvature.update(memory.model, point, new, prices, phase.weight)
        model = select(failed | switched, curvature.start(new, _slope(new, next_phase)), model)

        noise = ROUNDINGS * proposal.noise * phase.weight
        nearer = before - after > ROUNDINGS * proposal.distance(proposal.row_noise) + iterate.gauge.tol * before
        gained = nearer | ((point.value - new.value) * phase.weight > noise)
        still = accepted & (new.x == point.x).all() & ~direction.pause
        cost = jnp.where(failed | still, FAILURE_COST, count(accepted))
        cost = jnp.where(phase.restoring & accepted & (radius > length(new.x)), FAILURE_COST, cost)
        impatience = jnp.where(gained | switched, 0, memory.impatience + count(cost))
        exhausted = impatience >= PATIENCE
        detours = memory.detours + count((escaping & accepted) | (switched & next_phase.restoring))
        stuck = jnp.where(phase.restoring, escaping & ~accepted, exhausted) | (detours > MAX_DETOURS)
        memory = Memory(
            jnp.where(switched, 0, prices),
            jnp.where(failed | (escaping & accepted & ~phase.restoring), 0, solution.sides),
            model,
            memory.acceptance,
            next_phase,
            jnp.where(switched | escaping, self._first_radius(form, new), radius),
            exhausted & phase.restoring & ~escaping,
            impatience,
            detours,
            direction.pause,
        )
        return memory, stuck


def _slope(point: Point, phase: Phase) -> Array:
    """The slope of what is being minimised. That of the scaled violation is one."""
    least = epsilon(point.x) * jnp.nan_to_num(phase.objective_scale, posinf=0)
    slope = jnp.maximum(norm(point.gradient), least)
    return jnp.where(phase.restoring | (slope <= smallest(slope)), 1, slope)


def _estimate_multipliers(
    form: Form, iterate: Iterate, memory: Memory, qp: QP, solution: QPSolution
) -> tuple[Array, Array]:
    """The multipliers to go on with, and whether they may make the current point a solution.

    The subproblem's multipliers include the Hessian times the step towards the constraints, which
    gives Newton's rate. But with a shifted Hessian that term is noise, and feeds on itself; and
    where multipliers grow without limit, it keeps them a step behind. First-order multipliers,
    which leave it out, serve in those cases.
    """
    prices, no = finite_or_zero(solution.multipliers[: form.m]), jnp.asarray(False)
    if not (form.m and form.has_objective):
        return prices, no
    tol, size = iterate.gauge.tol, length(iterate.point.x)
    ordinary = ~(memory.phase.restoring | solution.elastic | memory.stationary)
    close = iterate.check.feasible & ~memory.paused & (norm(solution.step) <= jnp.sqrt(tol) * size)

    def first_order() -> tuple[Array, Array]:
        tangential, estimate = solution.factor.solve(qp.gradient, jnp.zeros_like(qp.low))
        estimate = finite_or_zero(estimate[: form.m])
        estimate = jnp.where((estimate * prices > 0) | (form.low == form.high), estimate, 0)
        pause = close & (norm(form.curve(qp.hessian, tangential)) <= tol * norm(qp.gradient))
        return jnp.where(pause | (solution.factor.shift > 0), estimate, prices), pause

    wanted = ordinary & (close | (solution.factor.shift > 0))
    return lax.cond(wanted, first_order, lambda: (prices, no))


def _is_minimum(point: Point, memory: Memory, direction: Direction, prices: Array) -> Array:
    """Whether the last subproblem shows positive curvature at the point that its step led to."""
    near = norm(direction.step) <= CURVATURE_RANGE * length(point.x)
    scale = memory.phase.row_scale
    settled = norm((prices - memory.multipliers) * scale) <= CURVATURE_RANGE * norm(prices * scale)
    return direction.solution.strict & near & settled & ~memory.phase.restoring
