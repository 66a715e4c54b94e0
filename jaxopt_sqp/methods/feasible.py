"""What the methods that follow a feasible path share: the first phase, the model and the ending."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import (
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    length,
    norm,
    select,
    smallest,
)
from jaxopt_sqp.methods.iterate import Info, Iterate, Request, conclude, first_iterate
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.methods.sequential import FAILURE_COST, PATIENCE
from jaxopt_sqp.methods.sqp import MAX_RADIUS, RADIUS_GROWTH, REACH, SQP
from jaxopt_sqp.methods.unconstrained import RECORD
from jaxopt_sqp.parts.curvature import Curvature, check_model
from jaxopt_sqp.parts.feasible_search import Ending, Move, feasible_search
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.parts.subproblem import pose
from jaxopt_sqp.parts.tangent import Corrector
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.kkt import ROUNDINGS, allowed_violation, is_feasible, objective_rounding
from jaxopt_sqp.problem.regularity import touching
from jaxopt_sqp.qp.program import QPSolution

# Feasible points meet the constraints to this share of `tol`, or the violation's effect on the
# objective would hide the last steps' gains.
TIGHTNESS = 1e-4
# Once this near, the first phase finishes within the step, in at most so many iterations.
NEARLY_FEASIBLE, MAX_FINISHING_STEPS = 1e-3, 50
# A constraint within this share of a length of its limit counts as binding. With none, ever
# shorter steps could zigzag between two constraints.
BINDING = 1e-2
# Multipliers are capped here, relative to the slopes, only so that rounding cannot make the
# subproblem infeasible.
LARGEST_MULTIPLIER = 1e12


class Memory(NamedTuple):
    seeking: Array  # the first phase is under way
    seeker: tuple[Iterate, Any]
    multipliers: Array
    sides: Array
    model: Any
    radius: Array
    impatience: Array
    least_residual: Array
    own: Any


class Advance(NamedTuple):
    """A step of the second phase."""

    move: Move
    multipliers: Array
    sides: Array
    extent: Array  # the length of the full step
    own: Any
    details: dict[str, Any]


@dataclass(frozen=True)
class FeasiblePath(Method):
    hessian: HessianModel | None = None

    def __post_init__(self) -> None:
        check_model(self.hessian)

    def _own_memory(self, form: Form) -> Any:
        return None

    def _descend(self, form: Form, iterate: Iterate, memory: Memory, hessian: Array) -> Advance:
        raise NotImplementedError

    def _needs_first_phase(self, form: Form, seeker: Iterate) -> Array:
        return ~seeker.check.feasible

    def _seeker(self, form: Form) -> tuple[SQP, Form]:
        """The first phase solves the constraints alone, by SQP's damped Newton steps."""
        return SQP(self.hessian), form.without_objective()

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        iterate = first_iterate(form, request)
        point, (method, constraints) = iterate.point, self._seeker(form)
        tight = Request(point.x, None, TIGHTNESS * request.tol, count(np.iinfo(np.int32).max))
        seeker: Any = method._start(constraints, tight) if form.m else (None, None)
        memory = Memory(
            seeking=self._needs_first_phase(form, seeker[0]) if form.m else jnp.asarray(False),
            seeker=seeker,
            multipliers=iterate.check.multipliers,
            sides=jnp.zeros(form.rows, np.int32),
            model=Curvature.of(form, self.hessian).start(point, slope(point)),
            radius=length(point.x),
            impatience=count(0),
            least_residual=form.number(np.inf),
            own=self._own_memory(form),
        )
        return iterate, memory

    def _advance(
        self, form: Form, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Info]:
        point, curvature = iterate.point, Curvature.of(form, self.hessian)

        @jax.jit  # so that asking for its shapes does not trace it twice
        def descend() -> tuple[Advance, Any, Array]:
            hessian = curvature.matrix(memory.model, point, memory.multipliers)
            advance = self._descend(form, iterate, memory, hessian)
            return advance, memory.seeker, count(curvature.exact)

        def seek() -> tuple[Advance, Any, Array]:
            seeker = self._seek(form, memory.seeker)
            move, hessians = _seekers_move(form, memory.seeker[0], seeker[0])
            blank = jax.tree.map(jnp.zeros_like, descend.eval_shape()[0])
            weights = seeker[0].check.multipliers
            return blank._replace(move=move, multipliers=weights, own=memory.own), seeker, hessians

        advance, seeker, hessians = lax.cond(memory.seeking, seek, descend) if form.m else descend()
        move = advance.move
        moves = move.accepted & (move.x != point.x).any()
        new = lax.cond(moves, lambda: form.linearise(*move[:3]), lambda: point)
        finite = all_finite(new)
        new = select(finite | memory.seeking, new, point)
        after = _remember(curvature, iterate, new, memory, advance, move.accepted & finite)
        stuck = after.impatience >= PATIENCE
        if form.m:
            needed = self._needs_first_phase(form, seeker[0])
            seeking = memory.seeking & seeker[0].running & needed
            lost = ~seeking & (~finite | (needed & ~is_feasible(form, new, iterate.gauge)))
            fresh = memory._replace(model=curvature.start(new, slope(new)), radius=length(new.x))
            after = select(memory.seeking, fresh, after)._replace(seeking=seeking, seeker=seeker)
            stuck = jnp.where(memory.seeking, lost, stuck)
        spent = move.evaluations, move.linearisations + count(moves), hessians
        multipliers = jnp.where(memory.seeking, 0, advance.multipliers)
        result = conclude(form, iterate, new, multipliers, spent, stuck, advance.multipliers)
        details = {"fraction": move.fraction * move.accepted, **advance.details}
        return result, after, Info(norm(new.x - point.x), memory.seeking, details)

    def _seek(self, form: Form, seeker: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        method, constraints = self._seeker(form)
        first = seeker[0].steps

        def unfinished(carry: tuple[Iterate, Any]) -> Array:
            iterate, taken = carry[0], carry[0].steps - first
            near = (iterate.check.violation <= NEARLY_FEASIBLE) & (taken < MAX_FINISHING_STEPS)
            return iterate.running & ((taken == 0) | near)

        return lax.while_loop(
            unfinished, lambda carry: method._advance(constraints, *carry)[:2], seeker
        )


def _seekers_move(form: Form, before: Iterate, after: Iterate) -> tuple[Move, Array]:
    """A step of the first phase as a move, and how many Hessians it took."""
    spent = jax.tree.map(jnp.subtract, after.evaluations, before.evaluations)
    x, constraints = after.point.x, after.point.constraints
    counts = spent.function, jnp.maximum(spent.gradient - 1, 0)  # the caller counts the last one
    taken = jnp.asarray(True), form.number(1), count(Ending.MINIMUM.value)
    return Move(x, form.objective(x), constraints, *taken, *counts), spent.hessian


def slope(point: Point) -> Array:
    size = norm(point.gradient)
    return jnp.where(size > smallest(size), size, 1)


def restoration_tolerance(form: Form, iterate: Iterate) -> Array:
    tight = iterate.gauge._replace(tol=TIGHTNESS * iterate.gauge.tol)
    return allowed_violation(form, iterate.point, tight) + smallest(tight.tol)


def longest_fraction(memory: Memory, step: Array) -> Array:
    return jnp.minimum(1, REACH * memory.radius / (norm(step) + smallest(step)))


def tangent_step(
    form: Form, iterate: Iterate, memory: Memory, hessian: Array
) -> tuple[QPSolution, Array]:
    """Newton's step −Z(ZᵀHZ)⁻¹Zᵀg on the binding rows, and which rows those are.

    The QP solver factorises them by QR and drops the one with the most negative multiplier until
    none is left. It takes back any that the step would then violate, and since that raises the
    dual objective, it cannot cycle at a degenerate point.
    """
    point = iterate.point
    at_low, at_high = touching(
        form, point, BINDING * jnp.minimum(1, memory.radius / length(point.x))
    )
    norms = form.row_norms(point.jacobian)
    qp = pose(
        form,
        point,
        iterate.gauge,
        hessian,
        LARGEST_MULTIPLIER * slope(point) / jnp.where(norms > 0, norms, 1),
    )
    # What is left of the violation is rounding, and chasing it would turn the step uphill.
    low = jnp.where(at_low, jnp.minimum(qp.low, 0), -np.inf)
    high = jnp.where(at_high, jnp.maximum(qp.high, 0), np.inf)
    equality = form.equality_rows
    qp = qp._replace(low=jnp.where(equality, 0, low), high=jnp.where(equality, 0, high))
    sides = jnp.where(equality, 1, memory.sides)
    solution = form.solve_qp(qp, sides, slope(point) / memory.radius)
    change = form.push_rows(point.jacobian, solution.step)
    return solution, jnp.where(change < 0, at_low, at_high)


def follow_tangent(
    form: Form,
    iterate: Iterate,
    memory: Memory,
    solution: QPSolution,
    considered: Array,
    correct: Corrector,
) -> Advance:
    """Search along a tangent step, restoring each trial point with `correct`."""
    step, tolerance = finite_or_zero(solution.step), restoration_tolerance(form, iterate)
    longest = longest_fraction(memory, step)
    move = feasible_search(
        form, iterate.point, step, solution.sides, considered, longest, tolerance, correct
    )
    multipliers = finite_or_zero(solution.multipliers[: form.m])
    return Advance(
        move, multipliers, solution.sides, norm(step), memory.own, {"ending": move.ending}
    )


def _remember(
    curvature: Curvature,
    iterate: Iterate,
    new: Point,
    memory: Memory,
    advance: Advance,
    accepted: Array,
) -> Memory:
    point, size, move = iterate.point, length(new.x), advance.move
    taken = move.fraction * advance.extent
    blocked = (move.ending == Ending.BOUND.value) | (move.ending == Ending.CONSTRAINT.value)
    shortened = (move.fraction < 1) & (taken < 0.99 * REACH * memory.radius) & ~blocked
    longer = jnp.minimum(RADIUS_GROWTH * jnp.maximum(memory.radius, taken), MAX_RADIUS * size)
    radius = jnp.where(shortened, jnp.maximum(taken, move.fraction * memory.radius), longer)
    retreat = jnp.minimum(memory.radius, advance.extent) / (2 * REACH)
    radius = jnp.maximum(jnp.where(accepted, radius, retreat), epsilon(size) ** 0.5 * size)
    model = curvature.update(memory.model, point, new, advance.multipliers)
    gained = point.value - new.value > ROUNDINGS * objective_rounding(point)
    residual = jnp.maximum(iterate.check.stationarity, iterate.check.complementarity)
    gained |= residual < memory.least_residual
    cost = jnp.where((new.x == point.x).all(), FAILURE_COST, 1)
    return memory._replace(
        multipliers=advance.multipliers,
        sides=jnp.where(accepted, advance.sides, 0),
        model=select(accepted, model, curvature.start(new, slope(new))),
        radius=radius,
        impatience=jnp.where(gained, 0, memory.impatience + count(cost)),
        least_residual=jnp.minimum(memory.least_residual, RECORD * residual),
        own=advance.own,
    )
