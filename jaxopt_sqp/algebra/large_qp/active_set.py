"""Solve large QPs at the cost of a few factorisations.

A *row* is one linearised constraint or one bounded variable, and it is *held* if it is in the
working set. A vector of *sides* describes that set: +1 at the lower limit, -1 at the upper limit,
and 0 for a row that is not held. A row is *wrong* if it is violated, or is held with a multiplier
of the wrong sign. An *elastic* row may be violated at a price, which caps its multiplier.

The solver first guesses the active set from the warm start, which is right near a solution, and
corrects all wrong rows at once (Hintermüller and others, 2002). That may cycle, and it cannot let
elastic rows be violated, so Mehrotra's interior-point method takes over if it fails. Changing one
row at a time would take more iterations the larger the problem, whereas the interior-point method's
iterations hardly grow.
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
    """The limits at which the solver stops correcting its guess of the active set."""

    setbacks: int  # stop once this many guesses have had no fewer wrong rows than an earlier one
    wrong_rows: float  # stop at a guess that has more wrong rows than this
    guesses: float  # stop after this many guesses


# In sparse or staged algebra a guess costs as much as an interior-point iteration, so only a few
# are made.
FEW_GUESSES = Patience(setbacks=1, wrong_rows=12, guesses=3)
# In a `thorough` solve, the interior-point method's smallest shift of the Hessian is this fraction
# of `least_shift`.
SLIGHT = 1e-4


class Guess(NamedTuple):
    """The QP's minimiser on one working set, with a record of which rows are wrong."""

    solution: QPSolution
    following: Array  # the sides to try next
    faulty: Array  # marks rows that are violated, or whose multipliers clearly have the wrong sign
    wrong: Array  # the multipliers that have the wrong sign, and zeros for the others
    values: Array  # the rows' values at the step
    noise: Array  # for each row, the violation that counts as zero


def try_sides(
    problem: LargeQP, sides: Array, solve: Callable[[Array, Array], tuple[Factor, Array, Array]]
) -> Guess:
    """Minimise with the rows in `sides` held, and find the rows that should join or leave the set.

    `solve(sides, targets)` must return the factor, the step and the multipliers.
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
    """The state of the loop in `_best_guess`."""

    best: QPSolution
    sides: Array  # the sides to try next
    fewest: Array  # the fewest wrong rows of any guess so far
    setbacks: Array
    guesses: Array
    going: Array  # whether to make another guess


def _best_guess(
    guess: Callable[[Array], Guess], start: QPSolution, patience: Patience
) -> QPSolution:
    """Return the first guess that solves the QP, or else the one with the fewest wrong rows."""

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
    """Solve a QP by guessing from the sides of `start`, and call `search` if the guesses fail.

    `search` is the interior-point method, and is given the best guess. If `polishes` is true, the
    guesses then start again from the sides that the search has found. The two rounds are a loop, so
    that XLA compiles the guesses only once.

    Returns the solution, and whether a guess gave it. If so, its held rows are at their limits and
    not just near them.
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
    """Solve a QP whose Jacobian is `LargeRows`, and whose `cap` covers every row.

    The results are those of `guess_or_search`. A `thorough` solve spends more factorisations on two
    things: finding a small shift of the Hessian, and solving again on the active set that the
    interior-point method has found, which gives the exact solution.
    """
    problem, unshifted = LargeQP.of(qp, least_shift), xp.zeros_like(least_shift)

    def solve(sides: Array, targets: Array) -> tuple[Factor, Array, Array]:
        weights = xp.where(sides != 0, largest_weight(targets) * problem.unit, 0)
        factor = problem.factorise(weights, unshifted)
        return factor, *factor.solve(qp.gradient, targets)

    def search(guess: QPSolution) -> QPSolution:
        if not thorough:
            return interior_point(problem, guess, guess.factor.shift)
        # Start again with no shift. The guess may have needed one only for directions with no
        # curvature, to which the barrier now gives some.
        return interior_point(problem._replace(least_shift=SLIGHT * least_shift), guess, unshifted)

    start = qp.unsolved(sides, problem.blank)
    guess = partial(try_sides, problem, solve=solve)
    found, exact = guess_or_search(guess, search, start, FEW_GUESSES, polishes=thorough)
    return found._replace(strict=found.factor.shift == 0), exact
