"""The step that line-search and trust-region SQP share.

1. Model the problem by a QP, and solve it.
2. At a stationary point, replace the step by a direction of negative curvature.
3. Search along the step until the acceptance rule is met.
4. Move, update the Hessian model, and test the KKT conditions.

The two methods differ in how they limit the step, which is the `radius` in the memory.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import (
    all_finite,
    count,
    epsilon,
    generic_vector,
    length,
    norm,
    select,
)
from jaxopt_sqp.methods.iterate import Info, Iterate, Request, conclude, first_iterate, move_to
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.parts import subproblem
from jaxopt_sqp.parts.acceptance import Acceptance, Judgement, Merit, Proposal, Trial, judge_merit
from jaxopt_sqp.parts.curvature import Curvature, check_model, lowest_curvature, roomier
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.parts.restoration import Phase
from jaxopt_sqp.parts.search import Backtracking, Outcome, correction_by, search
from jaxopt_sqp.parts.subproblem import Direction, Memory, slope_of
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.kkt import ROUNDINGS, is_feasible
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.qp.program import QP, QPSolution

# A trial point may be this many lengths from feasibility, or twice as far as the current one.
MAX_DISTANCE = 10
# Along negative curvature, steps from one length down to this share of it are tried, and one must
# gain this many roundings.
LEAST_ESCAPE, ESCAPE_ROUNDINGS = 1e-3, 100
# Restoration tries this many ways out of a stationary point. The first two tilt the scaled
# violation by this slope.
ESCAPES, TILT = 3, 1e-3
# A method is stuck once its patience is used up: by three failed steps in a row, or by thirty
# whose gain is lost in rounding.
PATIENCE, FAILURE_COST = 30, 10
# Restorations and escapes from stationary points, together. Without a limit they could cycle.
MAX_DETOURS = 30


@dataclass(frozen=True)
class SequentialQP(Method):
    hessian: HessianModel | None
    acceptance: Acceptance

    _predicts_curvature: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_model(self.hessian)
        if not isinstance(self.acceptance, Acceptance):
            raise TypeError(
                f"`acceptance` must be a rule such as parts.L1Merit(), but got {self.acceptance!r}."
            )

    # What the two methods fill in.

    @property
    def _backtracking(self) -> Backtracking:
        raise NotImplementedError

    @property
    def _exploring(self) -> bool:
        return False

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian)

    def _first_radius(self, form: Form, point: Point) -> Array:
        raise NotImplementedError

    def _solve(
        self, form: Form, iterate: Iterate, memory: Memory, qp: QP, floor: Array
    ) -> tuple[QPSolution, Array]:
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

    # The step.

    def _view(self, form: Form) -> Form:
        form.check_size()
        return form

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        curvature, cold = self._curvature(form), request.multipliers is None
        # A cold start is not called a solution before its curvature has been seen.
        unseen = cold and curvature.exact and form.has_objective
        iterate = first_iterate(form, request, test=not unseen)
        point, multipliers = iterate.point, iterate.check.multipliers
        low, high = form.step_limits(point)
        sides = jnp.where(low >= 0, 1, jnp.where(high <= 0, -1, 0))
        if not cold:
            prices = form.stack(multipliers, iterate.check.bound_multipliers)
            sides = jnp.where(prices != 0, jnp.sign(prices), sides)
        phase, radius = Phase.start(form, point), self._first_radius(form, point)
        parts = curvature.start(point, slope_of(point, phase)), self.acceptance._init(multipliers)
        no, zero = jnp.asarray(False), count(0)
        return iterate, Memory(multipliers, count(sides), *parts, phase, radius, no, no, zero, zero)

    def _advance(
        self, form: Form, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Info]:
        point, restoring = iterate.point, memory.phase.restoring
        hessian, second_derivatives = self._model(form, point, memory)
        phase = memory.phase.rescaled(form, point, form.hessian_norm(hessian), iterate.steps == 0)
        memory = memory._replace(phase=phase)
        direction = self._direction(form, iterate, memory, hessian)
        proposal = subproblem.propose(form, point, memory, direction, self._predicts_curvature)
        outcome, acceptance = self._search(form, iterate, memory, direction, proposal)

        accepted = outcome.judgement.accepted
        visit = all_finite(outcome[:3]) if self._exploring else accepted
        seen, finite, gradients = move_to(form, point, visit, *outcome[:3])
        accepted &= finite & ((iterate.steps > 0) | (not self._exploring))
        outcome = outcome._replace(judgement=outcome.judgement._replace(accepted=accepted))
        new = select(accepted, seen, point) if self._exploring else seen
        after, stuck = self._remember(
            form, iterate, memory, direction, proposal, outcome, new, seen
        )
        forgotten = self.acceptance._init(form.low)
        after = after._replace(acceptance=select(after.phase.restoring, forgotten, acceptance))

        # Finding no way down from a stationary point confirms it, and counts as no step.
        confirmed = memory.stationary & ~accepted & ~restoring
        kept = memory.stationary | restoring
        multipliers = jnp.where(kept, iterate.check.multipliers, direction.prices)
        spent = outcome.trials, gradients, second_derivatives
        result = conclude(
            form, iterate, new, multipliers, spent, stuck | confirmed, direction.prices
        )
        result = result._replace(steps=result.steps - count(confirmed))
        if self._curvature(form).exact and form.has_objective:
            proven = confirmed | subproblem.shows_minimum(point, memory, direction)
            result, after = _defer_success(result, after, proven)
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
        hessian = lax.cond(phase.elastic, matrix, lambda: 0 * form.identity())
        return hessian, phase.elastic & curvature.exact

    def _direction(self, form: Form, iterate: Iterate, memory: Memory, hessian: Array) -> Direction:
        point, phase, tol = iterate.point, memory.phase, iterate.gauge.tol
        qp = subproblem.pose(form, point, iterate.gauge, hessian, phase.caps(memory.multipliers))
        # Rows that touch their limits may block the direction of least curvature. Tilting the
        # subproblem one way and then the other gives directions that respect them.
        failures = jnp.where(phase.restoring, (memory.impatience - PATIENCE) // FAILURE_COST, -1)
        tilt = jnp.where(failures == 0, TILT, jnp.where(failures == 1, -TILT, form.number(0)))
        generic = generic_vector(form.n, form.dtype)
        qp = qp._replace(gradient=phase.weight * qp.gradient + tilt * generic)
        # With this shift, a step along which the model is flat is about as long as the radius.
        floor = slope_of(point, phase) / memory.radius
        slight = epsilon(hessian) ** 0.5 * form.hessian_norm(hessian)
        floor = jnp.where(memory.stationary & (slight > 0), slight, floor)
        solution, extent = self._solve(form, iterate, memory, qp, floor)

        def escape() -> tuple[Array, Array]:
            if self._curvature(form).exact:
                step, usable = lowest_curvature(form, solution.factor, hessian)
            else:
                step, usable = jnp.asarray(generic), phase.restoring
            step = roomier(form, point, step * length(point.x), phase.row_scale)
            tilted = solution.step * (length(point.x) / norm(solution.step))
            return select(tilt != 0, (tilted, all_finite(tilted)), (step, usable))

        usable = all_finite(solution.step, solution.multipliers)
        step, usable = lax.cond(memory.stationary, escape, lambda: (solution.step, usable))
        close = iterate.check.feasible & (norm(solution.step) <= jnp.sqrt(tol) * length(point.x))
        prices, pause = subproblem.estimate_multipliers(form, memory, qp, solution, close, tol)
        return Direction(qp, solution, jnp.where(pause, 0, step), usable, extent, prices, pause)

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
        if isinstance(rule, Merit):
            penalties = jnp.where(special, penalties, prepared)
        distance = proposal.distance(proposal.violations)
        farthest = jnp.maximum(2 * distance, MAX_DISTANCE * size)
        unit = jnp.where(phase.restoring, distance, phase.objective_scale * size + abs(point.value))
        least_gain = jnp.where(escaping, ESCAPE_ROUNDINGS * epsilon(size) * unit, -np.inf)
        # Over so short a step the functions change by less than their rounding, whatever that is.
        negligible = ~escaping & (norm(direction.step) <= epsilon(size) ** 0.5 * norm(point.x))

        def judge(trial: Trial) -> Judgement:
            judgement = judge_merit(phase.weight, penalties, proposal, trial)
            if not isinstance(rule, Merit):
                judgement = select(special, judgement, rule._judge(prepared, proposal, trial))
            good = (judgement.accepted & (judgement.gain > least_gain)) | negligible
            return judgement._replace(
                accepted=good & (proposal.distance(trial.violations) <= farthest)
            )

        first, least = self._trials(iterate, memory, direction.extent)
        first, least = jnp.where(escaping, 1, first), jnp.where(escaping, LEAST_ESCAPE, least)
        fractions = first, jnp.where(direction.usable, least, np.inf)
        correct = correction_by(form, solution.factor) if self._backtracking.correction else None
        outcome = search(
            form, point, direction.step, judge, fractions, correct, self._backtracking.shrink
        )
        last = Trial.of(form, outcome.fraction, outcome.value, outcome.constraints)
        recorded = select(
            outcome.judgement.accepted, rule._record(prepared, proposal, last), prepared
        )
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
        seen: Point,
    ) -> tuple[Memory, Array]:
        """The memory for the next step, and whether the method is stuck."""
        point, phase, solution = iterate.point, memory.phase, direction.solution
        accepted, escaping = outcome.judgement.accepted, memory.stationary
        radius, short, failed = self._resize(point, memory, direction, outcome)
        violations = form.violations(new.constraints)
        before, after = proposal.distance(proposal.violations), proposal.distance(violations)
        noise = ROUNDINGS * proposal.distance(proposal.row_noise) + iterate.gauge.tol * before
        gained = (point.value - new.value) * phase.weight > ROUNDINGS * proposal.noise
        gained |= before - after > noise
        # Any direction passes once the step is so short that rounding hides the loss.
        failed = jnp.where(escaping, ~accepted & phase.restoring, failed | (short & ~gained))
        next_phase = phase._replace(elastic=solution.elastic)
        if form.has_objective and form.m:
            feasible = is_feasible(form, new, iterate.gauge)
            poor = accepted & (solution.elastic | short)
            next_phase = phase.after_step(before, after, feasible, solution.elastic, poor, failed)
        switched = next_phase.restoring != phase.restoring

        # Capped multipliers say nothing of the Lagrangian, only of the violation.
        informative = direction.usable & (solution.elastic == phase.restoring)
        prices = jnp.where(informative, direction.prices, memory.multipliers * phase.weight)
        curvature = self._curvature(form)
        model = curvature.update(memory.model, point, seen, prices, phase.weight)
        stale = (
            failed | switched | curvature.is_swamped(direction.qp.hessian, solution.factor.shift)
        )
        model = select(stale, curvature.start(new, slope_of(new, next_phase)), model)

        still = accepted & ~direction.pause & (new.x == point.x).all()
        idle = failed | still | (phase.restoring & accepted & (radius > length(new.x)))
        impatience = memory.impatience + jnp.where(idle, FAILURE_COST, count(accepted))
        impatience = jnp.where(gained | switched, 0, impatience)
        detours = memory.detours + count((escaping & accepted) | (switched & next_phase.restoring))
        stuck = (impatience >= PATIENCE + ESCAPES * FAILURE_COST * phase.restoring) | (
            detours > MAX_DETOURS
        )
        return Memory(
            multipliers=jnp.where(switched, 0, prices),
            sides=jnp.where(failed | (escaping & ~phase.restoring), 0, solution.sides),
            model=model,
            acceptance=memory.acceptance,
            phase=next_phase,
            radius=jnp.where(switched | escaping, self._first_radius(form, new), radius),
            stationary=(impatience >= PATIENCE) & phase.restoring,
            paused=direction.pause,
            impatience=impatience,
            detours=detours,
        ), stuck


def _defer_success(iterate: Iterate, memory: Memory, proven: Array) -> tuple[Iterate, Memory]:
    """Keep running at a KKT point that may be a saddle, so that the next step can look."""
    deferred = (iterate.status == Status.SOLVED.value) & ~proven
    deferred &= (iterate.steps < iterate.max_steps) & (memory.detours < MAX_DETOURS)
    memory = memory._replace(
        stationary=memory.stationary | deferred,
        multipliers=jnp.where(deferred, iterate.check.multipliers, memory.multipliers),
        phase=memory.phase._replace(restoring=memory.phase.restoring & ~deferred),
    )
    return iterate._replace(
        status=jnp.where(deferred, Status.MAX_STEPS.value, iterate.status)
    ), memory
