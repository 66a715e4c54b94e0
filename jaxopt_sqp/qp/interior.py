"""Mehrotra's interior-point method for an elastic QP with stages.

At each limit of each row, room + excess = slack. The limit's price lies between a least value and
a cap: the slack vanishes unless it is at the least, and the excess unless it is at the cap. An
equality has only a lower limit, whose price may be negative. Each of these is one long row for the
lower limits and one for the upper, so that their arithmetic is vectorised.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import all_finite, count, epsilon, largest, norm, select, stored
from jaxopt_sqp.qp.active_set import ROUNDINGS
from jaxopt_sqp.qp.riccati import apply
from jaxopt_sqp.qp.springs import StageFactor, StageQP, StageSolution, stiffest

MAX_ITERATIONS = 100
TO_BOUNDARY = 0.995
# The method stops when its gap is this share of what the step gains. The next subproblem then
# starts from the right active set, and is solved exactly.
ACCURACY = 1e-6
# The first barrier is this many times the energy of the guess's worst error, and no slack starts
# below this share of the length that goes with it.
FIRST_BARRIER, FIRST_SLACK = 10.0, 0.3
# Bounds are elastic too, but at this many times the price of any other row.
BOUND_PRICE = 1e4


class _Point(NamedTuple):
    step: Array
    prices: Array
    slacks: Array
    excesses: Array


def _pair(lower: Array, upper: Array) -> Array:
    return jnp.stack([lower.reshape(-1), upper.reshape(-1)])


class _Limits(NamedTuple):
    present: Array  # one or zero
    values: Array  # signed, so that room = ±row - value
    least: Array
    caps: Array
    unit: Array
    give: Array  # the least compliance
    shape: tuple[int, ...]

    @staticmethod
    def of(problem: StageQP) -> "_Limits":
        qp, equality = problem.qp, problem.qp.low == problem.qp.high
        present = _pair(jnp.isfinite(qp.low), jnp.isfinite(qp.high) & ~equality)
        caps = jnp.minimum(
            qp.cap, BOUND_PRICE * largest(jnp.where(jnp.isfinite(qp.cap), qp.cap, 0))
        )
        values = jnp.where(present, _pair(qp.low, -qp.high), 0)
        least = _pair(-caps * equality, 0 * caps)
        unit = _pair(problem.unit, problem.unit)
        return _Limits(
            present.astype(caps.dtype),
            values,
            least,
            _pair(caps, caps),
            unit,
            1 / (stiffest(unit) * unit),
            caps.shape,
        )

    def halves(self, values: Array) -> tuple[Array, Array]:
        lower, upper = stored(values * self.present).reshape(2, *self.shape)
        return lower, upper

    def net(self, values: Array) -> Array:
        return jnp.subtract(*self.halves(values))

    def gap(self, point: _Point) -> Array:
        _, prices, slacks, excesses = point
        return stored(
            self.present * (slacks * (prices - self.least) + excesses * (self.caps - prices))
        ).sum()


def _signed(values: Array) -> Array:
    return jnp.array([[1], [-1]], values.dtype) * values.reshape(1, -1)


def _first_point(problem: StageQP, limits: _Limits, guess: StageSolution) -> _Point:
    """A centred point near the guess, as far from the limits as the guess is wrong."""
    equality, unit = limits.least < 0, limits.unit
    room = _signed(problem.qp.jacobian.times(guess.step)) - limits.values
    prices = jnp.where(_pair(guess.sides > 0, guess.sides < 0), _signed(guess.multipliers), 0)
    prices = jnp.clip(prices, -limits.caps / 2, limits.caps / 2)
    error = jnp.maximum(jnp.maximum(-room, jnp.minimum(-prices / unit, norm(guess.step))), 0)
    energy = jnp.where(equality, jnp.abs(room) * limits.caps, unit * error**2) * limits.present
    barrier = FIRST_BARRIER * jnp.maximum(
        largest(energy), largest(problem.unit * problem.qp.tolerance**2)
    )
    centred = barrier / jnp.maximum(room, jnp.sqrt(barrier / unit) * FIRST_SLACK)
    prices = jnp.where(equality, prices, jnp.minimum(centred, limits.caps / 2))
    return _Point(
        guess.step, prices, barrier / (prices - limits.least), barrier / (limits.caps - prices)
    )


def interior_point(problem: StageQP, guess: StageSolution) -> StageSolution:
    qp, limits = problem.qp, _Limits.of(problem)
    accuracy = max(ACCURACY, ROUNDINGS * epsilon(qp.low))
    noise = accuracy * norm(qp.gradient) * largest(qp.tolerance)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, gap, factor, left, _, _, iterations = carry
        new, gap, gain, factor, fraction = _predict_and_correct(
            problem, limits, point, gap, factor.shift
        )
        left *= 1 - fraction  # the share of the first residuals that remains
        solved = (left <= accuracy) & (gap <= accuracy * gain + noise)
        finite = all_finite(gain, gap)
        return (
            select(finite, new, point),
            gap,
            factor,
            left,
            solved & finite,
            finite,
            iterations + 1,
        )

    first, no = _first_point(problem, limits, guess), jnp.asarray(False)
    start = (first, limits.gap(first), guess.factor, jnp.ones_like(noise), no, ~no, count(0))
    point, _, factor, _, solved, _, _ = lax.while_loop(
        lambda c: ~c[4] & c[5] & (c[6] < MAX_ITERATIONS), iterate, start
    )
    multipliers = limits.net(point.prices)
    capped = jnp.add(*limits.halves(jnp.abs(point.prices) > (1 - accuracy**0.25) * limits.caps)) > 0
    held = (factor.weights > problem.unit) & ~capped
    factor = factor._replace(weights=jnp.where(held, factor.weights, 0))
    sides = count(jnp.where(held, jnp.sign(multipliers), 0))
    return StageSolution(point.step, multipliers, sides, factor, solved, capped.any(), no)


def _predict_and_correct(
    problem: StageQP, limits: _Limits, point: _Point, gap: Array, shift: Array
) -> tuple[_Point, Array, Array, StageFactor, Array]:
    """One iteration. Returns the point, its gap, the size of what the step gains, the factor, and
    the fraction of Newton's step that was taken."""
    qp, rows, (step, prices, slacks, excesses) = problem.qp, problem.qp.jacobian, point
    below, above = stored((1 / (prices - limits.least), 1 / (limits.caps - prices)))
    compliance = slacks * below + excesses * above + limits.give
    weights, per_slack, per_excess = stored((limits.present / compliance, 1 / slacks, 1 / excesses))
    factor = problem.factorise(jnp.add(*limits.halves(weights)), shift)
    values, curved = _signed(rows.times(step)), apply(factor.hessian, step)
    gain = jnp.abs((step * curved).sum()) + jnp.abs(limits.present * prices * values).sum()
    room, slope, pairs = stored(
        (values - limits.values, qp.gradient + curved, 2 * limits.present.sum())
    )

    def newton(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Aim at the given slacks and excesses, and work out the next aim from how that went."""
        *_, slack_aim, excess_aim = carry
        pull = stored(weights * (slack_aim - excess_aim - room))
        change = factor.riccati.minimise(
            slope - rows.combined(limits.net(prices + pull)), problem.execution
        )
        rise = stored(pull - weights * _signed(rows.times(change)))
        widening = stored(limits.present * (slack_aim - slacks * (1 + below * rise)))
        growth = stored(limits.present * (excess_aim - excesses * (1 - above * rise)))
        closing = jnp.maximum(
            jnp.maximum(-widening * per_slack, -growth * per_excess),
            jnp.maximum(-rise * below, rise * above),
        )
        fraction = TO_BOUNDARY / jnp.maximum(largest(stored(closing)), TO_BOUNDARY)
        new = stored(
            _Point(
                *(
                    a + fraction * b
                    for a, b in zip(point, (change, rise, widening, growth), strict=True)
                )
            )
        )
        reached = limits.gap(new)
        barrier = (reached / gap) ** 3 * gap / pairs
        return (
            new,
            reached,
            fraction,
            (barrier - rise * widening) * below,
            (barrier + rise * growth) * above,
        )

    zeros = jnp.zeros_like(prices)
    new, reached, fraction, _, _ = lax.fori_loop(0, 2, newton, (point, gap, gap, zeros, zeros))
    return new, reached, gain, factor, fraction
