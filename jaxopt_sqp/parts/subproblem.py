"""The subproblem of an SQP step: how it is posed, and what is read from its solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, length, norm, smallest
from jaxopt_sqp.parts.acceptance import Proposal
from jaxopt_sqp.parts.restoration import Phase
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.kkt import Gauge, allowed_violation, objective_rounding, rounding
from jaxopt_sqp.qp.program import QP, QPSolution

# The subproblem may violate a row by this share of what the KKT test allows.
TOLERANCE_SHARE = 1e-4
# Curvature measured within this share of a length, and of the multipliers, still holds.
CURVATURE_RANGE = 0.05


class Memory(NamedTuple):
    """What an SQP method carries from one step to the next."""

    multipliers: Array  # those of the Hessian
    sides: Array
    model: Any
    acceptance: Any
    phase: Phase
    radius: Array
    stationary: Array  # first-order conditions hold, and curvature has yet to be checked
    paused: Array
    impatience: Array
    detours: Array


class Direction(NamedTuple):
    """A solved subproblem."""

    qp: QP
    solution: QPSolution
    step: Array
    usable: Array
    extent: Array  # the step's length, in the norm of the radius
    prices: Array  # the best estimate of the multipliers
    pause: Array  # the step is dropped, to test the current point with these multipliers


def pose(form: Form, point: Point, gauge: Gauge, hessian: Array, caps: Array) -> QP:
    """The quadratic model of the problem at a point."""
    tolerance = TOLERANCE_SHARE * allowed_violation(form, point, gauge)
    tolerance = jnp.maximum(tolerance, rounding(form, point))
    tolerance = form.stack(tolerance, epsilon(hessian) * jnp.abs(point.x))
    return QP(hessian, point.gradient, point.jacobian, *form.step_limits(point), caps, tolerance)


def slope_of(point: Point, phase: Phase) -> Array:
    """The slope of what is being minimised. That of the scaled violation is one."""
    slope = jnp.maximum(norm(point.gradient), epsilon(point.x) * phase.objective_scale)
    return jnp.where(phase.restoring | (slope <= smallest(slope)), 1, slope)


def estimate_multipliers(
    form: Form, memory: Memory, qp: QP, solution: QPSolution, close: Array, tol: Array
) -> tuple[Array, Array]:
    """The multipliers to go on with, and whether they may make the current point a solution.

    The subproblem's multipliers include the Hessian times the step towards the constraints, which
    gives Newton's rate. But with a shifted Hessian that term is noise, and feeds on itself; and
    where multipliers grow without limit, it keeps them a step behind. First-order multipliers,
    which leave it out, serve in those cases. `close` says that the point is feasible and the step
    is tiny.
    """
    prices, no = finite_or_zero(solution.multipliers[: form.m]), jnp.asarray(False)
    if not (form.m and form.has_objective):
        return prices, no
    close &= ~memory.paused
    shifted = solution.factor.shift > 0

    def first_order() -> tuple[Array, Array]:
        tangential, estimate = solution.factor.solve(qp.gradient, jnp.zeros_like(qp.low))
        estimate = finite_or_zero(estimate[: form.m])
        estimate = jnp.where((estimate * prices > 0) | (form.low == form.high), estimate, 0)
        pause = close & (norm(form.curve(qp.hessian, tangential)) <= tol * norm(qp.gradient))
        return jnp.where(pause | shifted, estimate, prices), pause

    ordinary = ~(memory.phase.restoring | solution.elastic | memory.stationary)
    return lax.cond(ordinary & (close | shifted), first_order, lambda: (prices, no))


def propose(
    form: Form, point: Point, memory: Memory, direction: Direction, curved: bool
) -> Proposal:
    """What the subproblem predicts. Along negative curvature, that is the curvature alone."""
    step, escaping = direction.step, memory.stationary
    curvature = step @ form.curve(direction.qp.hessian, step)
    violations = form.violations(point.constraints)
    remaining = form.violations(point.constraints + form.push(point.jacobian, step))
    return Proposal(
        point.value,
        violations,
        jnp.where(escaping, violations, remaining),
        jnp.where(escaping, 0, point.gradient @ step),
        jnp.where(escaping, jnp.minimum(curvature, 0), curvature if curved else 0),
        direction.solution.multipliers[: form.m],
        slope_of(point, memory.phase),
        memory.phase.row_scale,
        objective_rounding(point),
        rounding(form, point),
        form.low == form.high,
    )


def shows_minimum(point: Point, memory: Memory, direction: Direction) -> Array:
    """Whether the subproblem shows positive curvature at the point that its step leads to."""
    near = norm(direction.step) <= CURVATURE_RANGE * length(point.x)
    new, old = (
        prices * memory.phase.row_scale for prices in (direction.prices, memory.multipliers)
    )
    settled = norm(new - old) <= CURVATURE_RANGE * norm(new)
    return direction.solution.strict & near & settled & ~memory.phase.restoring
