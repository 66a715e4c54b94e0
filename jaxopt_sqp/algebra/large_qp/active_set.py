"""A solver for large QPs, by stage or sparse, at the cost of a few factorisations.

It first tries the warm start's active set, which near a solution is right. If it is wrong, an
active-set method would need more changes the larger the problem, so Mehrotra's interior-point
method takes over, whose number of iterations hardly grows. As in the dense solver,
an elastic row is a cap on its multiplier.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.large_qp.interior import interior_point
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.algebra.regularised import (
    LargeQP,
    LargeSolution,
    RegularisedFactor,
    hessian_scale,
    largest_weight,
    unit_weights,
)
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, SOLVE_ROUNDINGS, count, epsilon, norm, select

# The share of the least shift from which a thorough solve shifts the Hessian.
SLIGHT = 1e-4
# A guess is corrected only if so few rows are wrong, and only so often.
FEW_ROWS, MAX_GUESSES = 12, 3


def solve_large(qp: QP, sides: Array, least_shift: Array, thorough: bool = False) -> LargeSolution:
    """Solve a QP whose Jacobian is `LargeRows`, and which has a cap for every row.

    A `thorough` solve spends more factorisations: on finding a small shift, and on the active set
    that the interior-point method has found, which gives the exact solution.
    """
    problem = _posed(qp, least_shift)
    guess = _try_active_sets(problem, sides)

    def search() -> LargeSolution:
        start = _sane(qp, guess)
        if not thorough:
            return interior_point(problem, start)
        # The guess's shift may be for flat directions, in which the barrier gives curvature.
        start = start._replace(factor=guess.factor._replace(shift=0 * least_shift))
        found = interior_point(problem._replace(least_shift=SLIGHT * least_shift), start)
        polished = _try_active_sets(problem, found.sides)
        return select(polished.solved, polished, found)

    return flow.cond(guess.solved, lambda: guess, search)


def solve_from(
    qp: QP, step: Array, multipliers: Array, sides: Array, least_shift: Array
) -> LargeSolution:
    """By the interior-point method alone, from another solver's guess."""
    problem = _posed(qp, least_shift)
    guess = _blank(problem, sides, 0 * least_shift)._replace(step=step, multipliers=multipliers)
    return interior_point(problem, _sane(qp, guess))


def _posed(qp: QP, least_shift: Array) -> LargeQP:
    unit = unit_weights(qp.jacobian, qp.hessian, least_shift)
    flat = ROUNDINGS * epsilon(unit) * hessian_scale(qp.jacobian, qp.hessian, least_shift)
    return LargeQP(qp, unit, least_shift, flat)


def _sane(qp: QP, guess: LargeSolution) -> LargeSolution:
    """Held rows that contradict each other give a guess that is worse than none."""
    sane = (abs(guess.multipliers) < qp.cap).all()
    step, multipliers = (xp.where(sane, a, 0) for a in (guess.step, guess.multipliers))
    return guess._replace(step=step, multipliers=multipliers)


def _blank(problem: LargeQP, sides: Array, shift: Array) -> LargeSolution:
    qp, no, zeros = problem.qp, xp.asarray(False), xp.zeros_like(problem.qp.low)
    factor = RegularisedFactor(qp.jacobian.blank(qp.hessian), qp.jacobian, qp.hessian, zeros, shift)
    return LargeSolution(qp.gradient, zeros, sides, factor, no, no, no)


class _Guessing(NamedTuple):
    best: LargeSolution
    sides: Array  # to try next
    wrong: Array
    going: Array
    attempts: Array


def _try_active_sets(problem: LargeQP, sides: Array) -> LargeSolution:
    """Correct every wrong row at once, for as long as that leaves fewer of them."""

    def attempt(last: _Guessing) -> _Guessing:
        guess, corrected = _try_active_set(problem, last.sides)
        wrong, attempts = count((corrected != guess.sides).sum()), last.attempts + 1
        better = wrong < last.wrong
        going = better & (wrong > 0) & (wrong <= FEW_ROWS) & (attempts < MAX_GUESSES)
        return _Guessing(select(better, guess, last.best), corrected, wrong, going, attempts)

    blank = _blank(problem, sides, problem.least_shift)
    start = _Guessing(blank, sides, count(sides.size + 1), xp.asarray(True), count(0))
    return flow.while_loop(lambda last: last.going, attempt, start).best


def _try_active_set(problem: LargeQP, sides: Array) -> tuple[LargeSolution, Array]:
    """The solution with the given rows held, and the rows that it suggests instead."""
    qp, equality = problem.qp, problem.qp.low == problem.qp.high
    targets = xp.where(sides < 0, qp.high, qp.low)
    sides = xp.where(xp.isfinite(targets), xp.where(equality, 1, sides), 0)
    weights = xp.where(sides != 0, largest_weight(targets) * problem.unit, 0)
    factor = problem.factorise(weights, xp.zeros_like(problem.least_shift))
    step, multipliers = factor.solve(qp.gradient, targets)
    values = qp.jacobian.times(step)
    noise = qp.tolerance + SOLVE_ROUNDINGS * epsilon(step) * norm(step)
    violated = count(values < qp.low - noise) - count(values > qp.high + noise)
    wrong = xp.where(equality | (sides.astype(step.dtype) * multipliers >= 0), 0, multipliers)
    signed = xp.abs(wrong) <= SOLVE_ROUNDINGS * epsilon(step) * norm(qp.gradient)
    solved = ((violated == 0) & signed & (xp.abs(multipliers) < qp.cap)).all()
    multipliers = xp.where(solved, multipliers - wrong, multipliers)
    guess = LargeSolution(step, multipliers, sides, factor, solved, xp.asarray(False), solved)
    kept = signed | qp.jacobian.waiting(~signed)
    return guess, xp.where(sides == 0, violated, xp.where(kept, sides, 0))
