"""A solver for large QPs, at the cost of a few factorisations.

It first guesses the active set from the warm start, which near a solution is right, and corrects
all wrong rows at once (Hintermüller and others, 2002). That may cycle, and it knows no elastic
rows, so Mehrotra's interior-point method stands behind it. Changing one row at a time would take
more iterations the larger the problem, and those of the interior-point method hardly grow.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.large_qp.interior import interior_point
from jaxopt_sqp.algebra.qp import QP, Factor, QPSolution
from jaxopt_sqp.algebra.regularised import LargeQP, largest_weight
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    SOLVE_ROUNDINGS,
    all_finite,
    count,
    epsilon,
    flag,
    norm,
    select,
)


class Patience(NamedTuple):
    """The limits at which correcting a guess is given up."""

    setbacks: int  # the guesses that leave no fewer wrong rows than an earlier one
    wrong_rows: float  # the most that are corrected at once
    guesses: float


# A sparse or staged guess costs as much as an interior-point iteration, so only a few are made.
FEW_GUESSES = Patience(setbacks=1, wrong_rows=12, guesses=3)
# A thorough solve shifts the Hessian from this share of the least shift up.
SLIGHT = 1e-4


class Guess(NamedTuple):
    """The solution with some rows held, and what is wrong with it."""

    solution: QPSolution
    following: Array  # the sides to try next
    faulty: Array  # the rows that are violated, or whose multipliers clearly have the wrong sign
    wrong: Array  # the multipliers that have the wrong sign, and zeros for the others
    values: Array  # of the rows
    noise: Array  # the violation that counts as none


def try_sides(
    problem: LargeQP, sides: Array, solve: Callable[[Array, Array], tuple[Factor, Array, Array]]
) -> Guess:
    """Hold these rows, and find those that should join or leave them.

    Given the sides and the targets, `solve` returns the factor, the step and the multipliers.
    """
    qp, rows, equality = problem.qp, problem.qp.jacobian, problem.qp.low == problem.qp.high
    targets = xp.where(sides < 0, qp.high, qp.low)
    sides = xp.where(xp.isfinite(targets), xp.where(equality, 1, sides), 0)
    factor, step, multipliers = solve(sides, targets)
    values, rounding = rows.push(step), SOLVE_ROUNDINGS * epsilon(step)
    noise = qp.tolerance + rounding * norm(step) * problem.norms
    violated = count(values < qp.low - noise) - count(values > qp.high + noise)
    wrong = xp.where(equality | (sides.astype(step.dtype) * multipliers >= 0), 0, multipliers)
    signed = abs(wrong) <= rounding * norm(qp.gradient)
    following = xp.where(sides == 0, violated, xp.where(signed | rows.waiting(~signed), sides, 0))
    faulty, no = (violated != 0) | ~signed, flag(False)
    solved = (~faulty & (abs(multipliers) < qp.cap)).all() & all_finite(step)
    solution = QPSolution(step, multipliers, sides, factor, solved, no, no)
    return Guess(solution, following, faulty, wrong, values, noise)


class _Guessing(NamedTuple):
    best: QPSolution
    sides: Array  # to try next
    fewest: Array  # wrong rows
    setbacks: Array
    guesses: Array
    going: Array


def _best_guess(
    guess: Callable[[Array], Guess], start: QPSolution, patience: Patience
) -> QPSolution:
    """The first guess that solves the QP, or else the one with the fewest wrong rows."""

    def again(last: _Guessing) -> _Guessing:
        new, following, _, wrong, *_ = guess(last.sides)
        changes = count((following != new.sides).sum())
        better = new.solved | (changes < last.fewest)
        setbacks, guesses = last.setbacks + count(~better), last.guesses + 1
        going = ~new.solved & (changes > 0) & (changes <= patience.wrong_rows)
        going = going & (setbacks < patience.setbacks) & (guesses < patience.guesses)
        tidy = new._replace(multipliers=new.multipliers - wrong, sides=following)
        best = select(better, select(new.solved, tidy, new), last.best)
        return _Guessing(
            best, following, xp.minimum(changes, last.fewest), setbacks, guesses, going
        )

    first = _Guessing(
        start, start.sides, count(start.sides.size + 1), count(0), count(0), flag(True)
    )
    return flow.while_loop(lambda last: last.going, again, first).best


def guess_or_search(
    guess: Callable[[Array], Guess],
    search: Callable[[QPSolution], QPSolution],
    start: QPSolution,
    patience: Patience,
    polishes: bool = True,
) -> tuple[QPSolution, Array]:
    """Guess from the sides of `start`, and if that fails `search` from the best guess.

    If it `polishes`, the guesses then start again from the sides that the search has found. Also
    returns whether a guess gave the solution, whose held rows are then at their limits and not
    just near. It is a loop, so that XLA compiles the guesses only once.
    """

    def attempt(carry: tuple[QPSolution, Array, Array]) -> tuple[QPSolution, Array, Array]:
        last, searched = carry[0], carry[2] > 0
        best = _best_guess(guess, last, patience)
        found = flow.cond(best.solved | searched, lambda: best, lambda: search(best))
        return select(searched & ~best.solved, last, found), best.solved, carry[2] + 1

    first = start, flag(False), count(0)
    return flow.while_loop(lambda c: ~c[1] & (c[2] < 1 + polishes), attempt, first)[:2]


def solve_large(
    qp: QP, sides: Array, least_shift: Array, thorough: bool = False
) -> tuple[QPSolution, Array]:
    """`guess_or_search` for a QP whose Jacobian is `LargeRows`, with a cap for every row.

    A `thorough` solve spends more factorisations: on finding a small shift, and on the active set
    that the interior-point method has found, which gives the exact solution.
    """
    problem, unshifted = LargeQP.of(qp, least_shift), xp.zeros_like(least_shift)

    def solve(sides: Array, targets: Array) -> tuple[Factor, Array, Array]:
        weights = xp.where(sides != 0, largest_weight(targets) * problem.unit, 0)
        factor = problem.factorise(weights, unshifted)
        return factor, *factor.solve(qp.gradient, targets)

    def search(guess: QPSolution) -> QPSolution:
        if not thorough:
            return interior_point(problem, guess, guess.factor.shift)
        # The guess's shift may be for flat directions, in which the barrier gives curvature.
        return interior_point(problem._replace(least_shift=SLIGHT * least_shift), guess, unshifted)

    start = qp.unsolved(sides, problem.blank)
    guess = partial(try_sides, problem, solve=solve)
    found, exact = guess_or_search(guess, search, start, FEW_GUESSES, polishes=thorough)
    return found._replace(strict=found.factor.shift == 0), exact
