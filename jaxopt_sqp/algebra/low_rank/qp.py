"""QPs with a compact Hessian, by a primal-dual active-set method (Hintermüller and others, 2002).

Every wrong row changes at once, so a few solves settle any number of bounds. That may cycle, and it
knows no elastic rows, so the interior-point solver for large QPs stands behind it.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.large_qp.active_set import solve_from
from jaxopt_sqp.algebra.low_rank.compact import Compact, Implicit
from jaxopt_sqp.algebra.qp import QP, QPSolution, System
from jaxopt_sqp.algebra.regularised import UNHELD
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

# The guesses go on until so many have failed to leave fewer wrong rows than all before them.
MAX_SETBACKS = 4
# A step will do if what is wrong with it is worth this share of what it gains.
INEXACT = 3e-3

_Factors = tuple[System, Array]  # with the regularisation


class CompactRows(NamedTuple):
    """A form's rows, as the solver for large QPs takes them."""

    form: Form
    jacobian: object

    def times(self, step: Array) -> Array:
        return self.form.push_rows(self.jacobian, step)

    def combined(self, weights: Array) -> Array:
        return self.form.pull_rows(self.jacobian, weights)

    def magnitudes(self, sizes: Array) -> Array:
        return self.form.limits.stack(self.form.row_norms(self.jacobian, sizes), sizes)

    def curve(self, hessian: Implicit, step: Array) -> Array:
        return hessian @ step

    def identity(self) -> Implicit:
        return Compact.of(self.ones())

    def ones(self) -> Array:
        return xp.ones_like(self.form.scale)

    def waiting(self, wrong: Array) -> Array:
        return xp.zeros_like(wrong)

    def invert(
        self, hessian: Implicit, weights: Array, unit: Array, margin: Array
    ) -> tuple[_Factors, Array]:
        regularisation = 1 / xp.maximum(weights, 1 / UNHELD)
        system = self.form.kkt_system(hessian, self.jacobian, regularisation, unit)
        return (system, regularisation), system.positive & (hessian.base > 0).all()

    def blank(self, hessian: Implicit) -> _Factors:
        ones = xp.ones(self.form.rows, self.form.dtype)
        return flow.unset(lambda: self.invert(hessian, ones, self.ones()[0], ones)[0])

    def solve_condensed(
        self, factors: _Factors, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        system, regularisation = factors
        step, left = system.solve(gradient - self.combined(multipliers), penalties * regularisation)
        return step, (penalties - left) * regularisation


class _Held(NamedTuple):
    """The `Factor` of a working set."""

    system: System
    held: Array
    shift: Array

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        step, multipliers = self.system.solve(gradient, xp.where(self.held, targets, 0))
        return step, multipliers * self.held


class _Guess(NamedTuple):
    solution: QPSolution  # with the sides to try next
    errors: Array  # how many rows are wrong
    hopeless: Array


class _Guessing(NamedTuple):
    last: QPSolution
    fewest: Array  # errors
    setbacks: Array


class _Attempt(NamedTuple):
    solution: QPSolution
    searched: Array
    done: Array


def solve_compact(form: Form, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
    """A Hessian of zero is shifted."""
    rows = CompactRows(form, qp.jacobian)
    shift = xp.where((cast(Compact, qp.hessian).base > 0).all(), 0, least_shift)
    caps = form.limits.stack(qp.cap, form.number(np.inf))
    large = qp._replace(hessian=qp.hessian + shift * rows.identity(), jacobian=rows, cap=caps)

    def holding(held: Array) -> _Held:
        regularisation = ~held * form.number(UNHELD)
        return _Held(
            form.kkt_system(large.hessian, qp.jacobian, regularisation, least_shift), held, shift
        )

    def again(state: _Guessing) -> _Guessing:
        solution, errors, hopeless = _guess(form, large, state.last.sides, holding)
        setbacks = xp.where(hopeless, MAX_SETBACKS, state.setbacks + (errors >= state.fewest))
        return _Guessing(solution, xp.minimum(errors, state.fewest), setbacks)

    def search(guess: QPSolution) -> QPSolution:
        found = solve_from(large, guess.step, guess.multipliers, guess.sides, least_shift)
        return QPSolution(*found[:3], holding(found.sides != 0), *found[4:6], no)

    def attempt(last: _Attempt) -> _Attempt:
        """The second time, the guesses start from the search, to find the exact solution."""
        start = _Guessing(last.solution._replace(solved=no), count(len(sides) + 1), count(0))
        guess = flow.while_loop(
            lambda state: ~state.last.solved & (state.setbacks < MAX_SETBACKS), again, start
        ).last
        found = flow.cond(guess.solved | last.searched, lambda: guess, lambda: search(guess))
        found = select(last.searched & ~guess.solved, last.solution, found)
        return _Attempt(found, ~no, guess.solved | last.searched)

    no, factor = flag(False), flow.unset(lambda: holding(sides != 0))
    start = _Attempt(QPSolution(qp.gradient, qp.low, sides, factor, no, no, no), no, no)
    return flow.while_loop(lambda last: ~last.done, attempt, start).solution


def _guess(form: Form, qp: QP, sides: Array, holding: Callable[[Array], _Held]) -> _Guess:
    """The solution with these rows held, and the rows that it suggests instead."""
    rows, m, equality = qp.jacobian, form.m, qp.low == qp.high
    targets = xp.where(sides < 0, qp.high, qp.low)
    held = ((sides != 0) | equality) & xp.isfinite(targets)
    sides, factor = (sides * ~equality + equality) * held, holding(held)
    step, multipliers = factor.solve(qp.gradient, targets)
    if form.limits.bounded:
        step = xp.where(held[m:], targets[m:], step)

    values, rounding = rows.times(step), SOLVE_ROUNDINGS * epsilon(step)
    noise = qp.tolerance + rounding * norm(step) * rows.magnitudes(rows.ones())
    violated = count(values < qp.low - noise) - count(values > qp.high + noise)
    wrong = multipliers * (~equality & (sides.astype(step.dtype) * multipliers < 0))
    released = abs(wrong) > rounding * norm(qp.gradient)
    following = sides * ~released + violated * ~held
    errors = count(((violated != 0) | released).sum())
    solved = errors == 0
    if form.limits.bounded:
        # An error in a bound costs about its square times the curvature. The constraints must
        # still be met.
        base, inside = cast(Compact, qp.hessian).base, xp.clip(step, qp.low[m:], qp.high[m:])
        lost = (inside - step) ** 2 @ base + wrong[m:] ** 2 @ (1 / base)
        curvature = multipliers @ values - qp.gradient @ step
        moved = abs(form.push(rows.jacobian, inside - step))
        met = (moved <= noise[:m]) & (violated[:m] == 0) & ~released[:m]
        solved, step = solved | (met.all() & (lost <= INEXACT * curvature)), inside
    finite, no = all_finite(step), flag(False)
    solved = solved & finite & (abs(multipliers[:m]) < qp.cap[:m]).all()
    solution = QPSolution(step, multipliers - wrong, following, factor, solved, no, no)
    return _Guess(solution, errors, (following == sides).all() | ~finite)
