"""A solver for QPs with stages, at a cost linear in their number.

It first tries the warm start's active set, which near a solution is right. If it is wrong, an
active-set method would need more changes the longer the horizon, so Mehrotra's interior-point
method takes over, whose number of iterations hardly grows. Each is one Riccati recursion. As in
the dense solver, an elastic row is a cap on its multiplier.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import count, epsilon, norm, select
from jaxopt_sqp.backend.kernel import Execution
from jaxopt_sqp.qp.active_set import ROUNDINGS
from jaxopt_sqp.qp.basis import CURVATURE_ROUNDINGS
from jaxopt_sqp.qp.interior import interior_point
from jaxopt_sqp.qp.program import QP
from jaxopt_sqp.qp.springs import (
    StageFactor,
    StageQP,
    StageSolution,
    blank_riccati,
    completed,
    hessian_scale,
    stiffest,
    unit_stiffness,
)

# A guess is corrected only if so few rows are wrong, and only so often.
FEW_ROWS, MAX_GUESSES = 12, 3


def solve_stages(qp: QP, sides: Array, floor: Array, execution: Execution) -> StageSolution:
    """Solve a QP whose arrays are by stage, and which has a cap for every row."""
    unit = unit_stiffness(qp.jacobian, qp.hessian, floor)
    flat = CURVATURE_ROUNDINGS * epsilon(unit) * hessian_scale(qp.hessian, floor)
    qp = qp._replace(hessian=completed(qp.hessian, qp.jacobian, floor))
    problem = StageQP(qp, unit, floor, flat, execution)
    guess = _try_active_sets(problem, sides)
    return lax.cond(guess.solved, lambda: guess, lambda: interior_point(problem, guess))


def _try_active_sets(problem: StageQP, sides: Array) -> StageSolution:
    """Correct every wrong row at once, for as long as that leaves fewer of them."""

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, sides, fewest, _, attempts = carry
        guess, corrected = _try_active_set(problem, sides)
        wrong = count((corrected != guess.sides).sum())
        better = wrong < fewest
        going = better & (wrong > 0) & (wrong <= FEW_ROWS) & (attempts + 1 < MAX_GUESSES)
        return select(better, guess, best), corrected, wrong, going, attempts + 1

    no, zeros = jnp.asarray(False), jnp.zeros_like(problem.qp.low)
    factor = StageFactor(
        blank_riccati(problem.qp.jacobian),
        problem.qp.jacobian,
        problem.qp.hessian,
        zeros,
        problem.floor,
    )
    blank = StageSolution(problem.qp.gradient, zeros, sides, factor, no, no, no)
    return lax.while_loop(
        lambda carry: carry[3], attempt, (blank, sides, count(sides.size + 1), ~no, count(0))
    )[0]


def _try_active_set(problem: StageQP, sides: Array) -> tuple[StageSolution, Array]:
    """The solution with the given rows held, and the rows that it suggests instead."""
    qp, equality = problem.qp, problem.qp.low == problem.qp.high
    targets = jnp.where(sides < 0, qp.high, qp.low)
    sides = jnp.where(jnp.isfinite(targets), jnp.where(equality, 1, sides), 0)
    weights = jnp.where(sides != 0, stiffest(targets) * problem.unit, 0)
    factor = problem.factorise(weights, jnp.zeros_like(problem.floor))
    step, multipliers = factor.solve(qp.gradient, targets, problem.execution)
    values, noise = qp.jacobian.times(step), qp.tolerance + ROUNDINGS * epsilon(step) * norm(step)
    violated = count(values < qp.low - noise) - count(values > qp.high + noise)
    wrong = jnp.where(equality | (sides * multipliers >= 0), 0, multipliers)
    signed = jnp.abs(wrong) <= ROUNDINGS * epsilon(step) * norm(qp.gradient)
    solved = ((violated == 0) & signed & (jnp.abs(multipliers) < qp.cap)).all()
    multipliers = jnp.where(solved, multipliers - wrong, multipliers)
    guess = StageSolution(step, multipliers, sides, factor, solved, jnp.asarray(False), solved)
    return guess, jnp.where(sides == 0, violated, jnp.where(signed, sides, 0))
