"""Rosen's gradient projection method."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import (
    argmax,
    count,
    epsilon,
    finite_or_zero,
    largest,
    length,
    norm,
    one_hot,
    smallest,
)
from jaxopt_sqp.methods.feasible import (
    Advance,
    FeasiblePath,
    Memory,
    follow_tangent,
    slope,
    tangent_step,
)
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.parts.acceptance import SUFFICIENT, Judgement, Trial
from jaxopt_sqp.parts.feasible_search import Move, first_obstacle
from jaxopt_sqp.parts.hessians import SteepestDescent
from jaxopt_sqp.parts.search import search
from jaxopt_sqp.parts.tangent import by_projection
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.kkt import ROUNDINGS, objective_rounding, rounding
from jaxopt_sqp.problem.regularity import row_scales, touching
from jaxopt_sqp.qp.program import Factor

# With a target reduction: a row within this share of a length is active,
ACTIVE = 1e-3
# a start within this share of a length of feasibility needs no first phase,
NEAR_ENOUGH = 0.05
# and a row is dropped once the projected gradient is below this share of its negative multiplier.
EXHAUSTED = 0.1
# No step is longer than this many times the one that the last measured curvature suggests.
OVERSTEP = 1.5


@dataclass(frozen=True)
class GradientProjection(FeasiblePath):
    """Rosen's gradient projection method.

    It steps along the tangent space of the binding constraints, no farther than the first other
    one, and returns to them by restoration moves normal to that space. `Info.details` has the
    accepted `fraction` of the step and the `ending` of its search, a `parts.Ending`.

    Args:
        hessian: as for `SQP`, which gives the direction −Z(ZᵀHZ)⁻¹Zᵀ∇f. `parts.SteepestDescent()`
            gives the projected gradient itself.
        target: Haug and Arora's variant, if not None. Each step follows the projected gradient as
            far as would reduce the objective by this share, and includes one restoration move, so
            iterates need not be feasible. The share halves when a step adds to the violation.
    """

    target: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target is None:
            return
        if not 0 < self.target < 1:
            raise ValueError(f"`target` must be a share above 0 and below 1, not {self.target}.")
        if self.hessian not in (None, SteepestDescent()):
            raise ValueError(
                "A `target` step follows the projected gradient, and takes no `hessian`."
            )
        object.__setattr__(self, "hessian", SteepestDescent())

    def _own_memory(self, form: Form) -> Array | None:
        return None if self.target is None else form.number(self.target)

    def _needs_first_phase(self, form: Form, seeker: Iterate) -> Array:
        if self.target is None:
            return super()._needs_first_phase(form, seeker)
        return _distance(form, seeker.point, seeker.point.constraints) > NEAR_ENOUGH * length(
            seeker.point.x
        )

    def _descend(self, form: Form, iterate: Iterate, memory: Memory, hessian: Array) -> Advance:
        if self.target is not None:
            return _target_step(form, iterate, memory, self.target, hessian[0, 0])
        solution, considered = tangent_step(form, iterate, memory, hessian)
        return follow_tangent(form, iterate, memory, solution, considered, by_projection(form))


def _distance(form: Form, point: Point, constraints: Array) -> Array:
    norms = form.row_norms(point.jacobian)
    return (form.violations(constraints) / (norms + smallest(norms))).sum()


def _active_set(form: Form, point: Point, sides: Array) -> tuple[Array, Factor, Array, Array]:
    """Rosen's rule. Returns the sides that are left, their factor, the projected gradient and the
    multipliers."""
    scales, zeros, tiny = row_scales(form, point), jnp.zeros(form.rows, form.dtype), form.number(0)

    def project(sides: Array) -> tuple[Array, Factor, Array, Array]:
        factor = form.factorise(form.identity(), point.jacobian, sides != 0, tiny, tiny)
        return sides, factor, *factor.solve(point.gradient, zeros)

    def wrongness(state: tuple[Array, Factor, Array, Array]) -> Array:
        return jnp.where(form.equality_rows, 0, -state[0] * state[3] * scales)

    if not form.rows:
        return project(sides)
    return lax.while_loop(
        lambda state: norm(state[2]) < EXHAUSTED * largest(wrongness(state)),
        lambda state: project(jnp.where(one_hot(form.rows, argmax(wrongness(state))), 0, state[0])),
        project(sides),
    )


def _target_step(
    form: Form, iterate: Iterate, memory: Memory, most: float, curvature: Array
) -> Advance:
    """x + α·s − N(NᵀN)⁻¹g, with α = −target·|f| / s·∇f, halved until a merit function falls."""
    point, (low, high) = iterate.point, form.step_limits(iterate.point)
    size = length(point.x)
    at_low, at_high = touching(form, point, ACTIVE * jnp.minimum(1, memory.radius / size))
    sides, factor, tangent, multipliers = _active_set(
        form, point, count(at_low) - count(at_high & ~at_low)
    )
    back, _ = factor.solve(
        jnp.zeros_like(tangent), jnp.where(sides > 0, low, jnp.where(sides < 0, high, 0))
    )
    # An objective that passes through zero has no size of its own to take a share of.
    magnitude = jnp.maximum(jnp.abs(point.value), ACTIVE * slope(point) * size)
    reach = jnp.minimum(
        memory.own * magnitude / (tangent @ tangent), 2 * memory.radius / norm(tangent)
    )
    # Near the optimum no share of the objective is left to gain, and the curvature limits the step.
    reach = jnp.minimum(reach, OVERSTEP / curvature)
    real = norm(tangent) > ROUNDINGS * epsilon(size) * slope(point)
    tangent = jnp.where(real, finite_or_zero(reach * tangent), 0)
    step = back + tangent * jnp.minimum(
        1, first_obstacle(form, point, tangent, ~(at_low | at_high))[0]
    )

    multipliers = multipliers[: form.m]
    penalties = 2 * jnp.abs(multipliers)
    violations = form.violations(point.constraints)
    noise = ROUNDINGS * (objective_rounding(point) + penalties @ rounding(form, point))

    def judge(trial: Trial) -> Judgement:
        gain = point.value - trial.value + penalties @ (violations - trial.violations) + noise
        predicted = trial.fraction * (penalties @ violations - point.gradient @ step)
        return Judgement(gain >= SUFFICIENT * jnp.abs(predicted), gain, predicted)

    outcome = search(
        form, point, step, judge, (form.number(1), form.number(epsilon(size))), shrink=0.5
    )
    before, after = (_distance(form, point, c) for c in (point.constraints, outcome.constraints))
    worse = (after > before + iterate.gauge.tol * size) | (outcome.fraction < 1)
    target = jnp.where(
        worse, memory.own * jnp.minimum(outcome.fraction, 0.5), jnp.minimum(2 * memory.own, most)
    )
    move = Move(
        *outcome[:3],
        outcome.judgement.accepted,
        outcome.fraction,
        count(0),
        outcome.trials,
        count(0),
    )
    return Advance(move, multipliers, sides, norm(step), target, {"ending": move.ending})
