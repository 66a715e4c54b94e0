"""Zoutendijk's method of feasible directions."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import count, epsilon, finite_or_zero, norm, smallest
from jaxopt_sqp.methods.feasible import (
    Advance,
    FeasiblePath,
    Memory,
    longest_fraction,
    restoration_tolerance,
    slope,
)
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.parts.acceptance import SUFFICIENT, Judgement, Trial
from jaxopt_sqp.parts.feasible_search import Move
from jaxopt_sqp.parts.search import search
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.problem.kkt import ROUNDINGS, objective_rounding, rounding
from jaxopt_sqp.qp.program import QP


@dataclass(frozen=True)
class FeasibleDirections(FeasiblePath):
    """Zoutendijk's method of feasible directions, for inequalities and linear equalities.

    Each direction d both descends and leads away from the constraints. With gradients of unit
    length, it maximises β subject to ∇f·d + β ≤ 0 and ∇g·d + θβ ≤ slack for each g ≤ 0, where θ
    is the push-off factor. Including the slacks (Topkis and Veinott) prevents jamming, and the
    Hessian model limits the length of d. Convergence is linear. `Info.details` has the accepted
    `fraction` of the step.

    Args:
        hessian: as for `SQP`.
        push_off: θ for nonlinear constraints. Linear ones have none, so they can be followed.
    """

    push_off: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.push_off > 0:
            raise ValueError(f"`push_off` must be positive, but is {self.push_off}.")

    def _view(self, form: Form) -> Form:
        form = super()._view(form)
        for function, equality in zip(form.layout.constraints, form.layout.equalities, strict=True):
            if equality and not function.linear:
                raise ValueError(
                    f"FeasibleDirections cannot follow a nonlinear equality, and {function.name} "
                    "is not plainly linear. Use GRG(), which keeps its iterates feasible too."
                )
        return form

    def _descend(self, form: Form, iterate: Iterate, memory: Memory, hessian: Array) -> Advance:
        point = iterate.point
        step, multipliers = _find_direction(form, iterate, memory, hessian, self.push_off)
        allowed = jnp.maximum(
            restoration_tolerance(form, iterate), form.violations(point.constraints)
        )
        noise = ROUNDINGS * objective_rounding(point)

        def judge(trial: Trial) -> Judgement:
            gain = point.value - trial.value + noise
            predicted = -trial.fraction * point.gradient @ step
            feasible = (trial.violations <= allowed).all()
            accepted = feasible & (gain >= SUFFICIENT * jnp.abs(predicted))
            return Judgement(accepted, jnp.where(feasible, gain, 0), predicted + noise)

        first = longest_fraction(memory, step)
        outcome = search(form, point, step, judge, (first, epsilon(first) * first))
        accepted, zero = outcome.judgement.accepted, count(0)
        move = Move(*outcome[:3], accepted, outcome.fraction, zero, outcome.trials, zero)
        return Advance(move, multipliers, memory.sides, norm(step), None, {})


def _find_direction(
    form: Form, iterate: Iterate, memory: Memory, hessian: Array, push_off: float
) -> tuple[Array, Array]:
    """Solve the direction-finding problem in (d, β). Returns d and the multipliers it implies."""
    point, m, dtype = iterate.point, form.m, form.dtype
    curved = [np.full(f.traced.output.size, not f.linear, dtype) for f in form.layout.constraints]
    push = (
        push_off
        * np.concatenate([np.zeros(0, dtype), *curved])
        * jnp.linalg.norm(point.jacobian, axis=1)
    )
    push = jnp.where(form.low == form.high, 0, push)
    steepness = jnp.linalg.norm(point.gradient / slope(point)) * slope(point)
    steepness = jnp.where(steepness > smallest(steepness), steepness, 1)
    # Rows: descent, then each constraint at its lower limit, then each at its upper.
    jacobian = jnp.block(
        [
            [point.gradient[None], steepness[None, None]],
            [point.jacobian, -push[:, None]],
            [point.jacobian, push[:, None]],
        ]
    )
    low, high = form.with_bounds().step_limits(point)
    low, high = jnp.minimum(low, 0), jnp.maximum(high, 0)
    unlimited, zero = jnp.full(m + 1, np.inf, dtype), jnp.zeros(1, dtype)
    floor = slope(point) / memory.radius
    # β needs some curvature for the QP solver, but so little that it changes nothing.
    slight = epsilon(floor) ** 0.5 * jnp.maximum(form.hessian_norm(hessian), floor)
    noise = rounding(form, point)
    qp = QP(
        jnp.pad(hessian, (0, 1)) + jnp.diag(jnp.pad(slight[None], (form.n, 0))),
        jnp.pad(-steepness[None], (form.n, 0)),
        jacobian,
        jnp.concatenate([-unlimited[:1], low[:m], -unlimited[1:], low[m:], -unlimited[:1]]),
        jnp.concatenate([zero, unlimited[1:], high, unlimited[:1]]),
        jnp.full(2 * m + 1, np.inf, dtype),
        jnp.concatenate([zero, noise, noise, epsilon(floor) * jnp.abs(point.x), zero]),
    )
    solution = form.solve_qp(qp, -count(jnp.arange(len(qp.low)) == 0), floor)
    descent, at_low, at_high = jnp.split(solution.multipliers[: 2 * m + 1], [1, m + 1])
    return finite_or_zero(solution.step[:-1]), finite_or_zero((at_low + at_high) / -descent)
