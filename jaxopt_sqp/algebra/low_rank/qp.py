"""QPs with a compact Hessian, by a primal-dual active-set method (Hintermüller and others, 2002).

Every wrong row changes at once, so a few solves settle any number of bounds. That may cycle, and it
knows no elastic rows, so the interior-point solver for large QPs stands behind it.
"""

from typing import NamedTuple, cast

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.large_qp.active_set import solve_large
from jaxopt_sqp.algebra.low_rank.compact import Compact, Implicit
from jaxopt_sqp.algebra.qp import QP, QPSolution, System
from jaxopt_sqp.algebra.regularised import UNHELD, RegularisedFactor, largest_weight, unit_weights
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import SOLVE_ROUNDINGS, all_finite, count, epsilon, flag, norm

# The guesses go on until so many have failed to leave fewer wrong rows than all before them.
MAX_SETBACKS = 4
# A step will do if what is wrong with it is worth this share of what it gains.
INEXACT = 1e-2

_Factors = tuple[System, Array]  # with the regularisation
STATS = [0, 0, 0]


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


class _Guess(NamedTuple):
    step: Array
    multipliers: Array
    sides: Array
    system: System
    solved: Array
    following: Array  # the sides to try next
    fewest: Array  # wrong rows, in any guess so far
    setbacks: Array


def solve_compact(form: Form, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
    """A Hessian of zero is shifted."""
    rows, flat = CompactRows(form, qp.jacobian), ~(cast(Compact, qp.hessian).base > 0).all()
    shift = xp.where(flat, least_shift, 0)
    hessian, caps = (
        qp.hessian + shift * rows.identity(),
        form.limits.stack(qp.cap, form.number(xp.inf)),
    )
    large = qp._replace(hessian=hessian, jacobian=rows, cap=caps)
    STATS[0] += 1

    def again(last: _Guess) -> _Guess:
        STATS[1] += 1
        return _guess(form, large, last.following, least_shift, last.fewest, last.setbacks)

    first = flow.unset(lambda: _guess(form, large, sides, least_shift, count(0), count(0)))
    first = _Guess(*(first or [None] * 8)[:4], flag(False), sides, count(len(sides) + 1), count(0))
    guess = flow.while_loop(
        lambda last: ~last.solved & (last.setbacks < MAX_SETBACKS), again, first
    )

    def as_guessed() -> QPSolution:
        held = guess.sides != 0
        weights = largest_weight(shift) * unit_weights(rows, hessian, least_shift)
        factors = guess.system, xp.where(held, 1 / weights, UNHELD)
        factor = RegularisedFactor(factors, rows, hessian, xp.where(held, weights, 0), shift)
        return QPSolution(
            guess.step, guess.multipliers, guess.following, factor, flag(True), flag(False), ~flat
        )

    def searched() -> QPSolution:
        STATS[2] += 1
        found = solve_large(large, sides, least_shift, thorough=True)
        step = qp.on_held_bounds(found.step, found.sides * found.exact)
        factor = found.factor._replace(shift=shift + found.factor.shift)
        return QPSolution(step, *found[1:3], factor, *found[4:6], ~flat)

    return flow.cond(guess.solved, as_guessed, searched)


def _guess(form: Form, qp: QP, sides: Array, unit: Array, fewest: Array, setbacks: Array) -> _Guess:
    """The solution with these rows held, and the rows that it suggests instead."""
    rows, m, equality = qp.jacobian, form.m, qp.low == qp.high
    targets = xp.where(sides < 0, qp.high, qp.low)
    held = ((sides != 0) | equality) & xp.isfinite(targets)
    sides = xp.where(equality, 1, sides) * held
    system = form.kkt_system(qp.hessian, rows.jacobian, ~held * form.number(UNHELD), unit)
    step, multipliers = system.solve(qp.gradient, xp.where(held, targets, 0))
    step, multipliers = qp.on_held_bounds(step, sides, m), multipliers * held

    values, rounding = rows.times(step), SOLVE_ROUNDINGS * epsilon(step)
    noise = qp.tolerance + rounding * norm(step) * rows.magnitudes(rows.ones())
    violated = count(values < qp.low - noise) - count(values > qp.high + noise)
    wrong = multipliers * (~equality & (sides.astype(step.dtype) * multipliers < 0))
    released = abs(wrong) > rounding * norm(qp.gradient)
    following = xp.where(held, sides * ~released, violated)
    errors = count(((violated != 0) | released).sum())
    usable = all_finite(step) & (abs(multipliers) < qp.cap).all()
    solved = usable & (errors == 0)
    if form.limits.bounded:
        # An error in a bound costs about its square times the curvature, which is small beside the
        # gain in all but the last few steps. The constraints must still be met.
        base, inside = cast(Compact, qp.hessian).base, xp.clip(step, qp.low[m:], qp.high[m:])
        lost = (inside - step) ** 2 @ base + wrong[m:] ** 2 @ (1 / base)
        gain = multipliers @ values - qp.gradient @ step  # which is step·hessian·step
        moved = form.push(rows.jacobian, inside)
        met = (moved >= qp.low[:m] - noise[:m]) & (moved <= qp.high[:m] + noise[:m])
        met = met & (abs(moved - values[:m]) * held[:m] <= noise[:m]) & ~released[:m]
        solved, step = solved | (usable & met.all() & (lost <= INEXACT * gain)), inside
    stuck = (following == sides).all() | ~all_finite(step)
    setbacks = xp.where(stuck, MAX_SETBACKS, setbacks + (errors >= fewest))
    return _Guess(
        step,
        multipliers - wrong,
        sides,
        system,
        solved,
        following,
        xp.minimum(errors, fewest),
        setbacks,
    )
