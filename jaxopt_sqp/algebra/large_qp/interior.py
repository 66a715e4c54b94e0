"""Mehrotra's interior-point method for a large elastic QP.

At each limit of each row, room + excess = slack. The limit's dual lies between a least value and
a cap: the slack vanishes unless it is at the least, and the excess unless it is at the cap. An
equality has only a lower limit, whose dual may be negative. Each of these is one long row for the
lower limits and one for the upper, so that their arithmetic is vectorised.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.qp import QPSolution, mehrotra_share, partner_change, to_boundary
from jaxopt_sqp.algebra.regularised import LargeQP, RegularisedFactor, largest_weight
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    SOLVE_ROUNDINGS,
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    largest,
    norm,
    select,
    stored,
)

# The method gives up after this many iterations.
MAX_ITERATIONS = 100
# A step may go this share of the way to where a slack, an excess or a dual reaches its limit.
QP_TO_BOUNDARY = 0.995
# The method stops when complementarity is this share of what the step gains. The next subproblem
# then starts from the right active set, and is solved exactly.
ACCURACY = 1e-6
# The first barrier is this many times the energy of the guess's worst error.
FIRST_BARRIER = 10.0
# No slack starts below this share of the length that goes with that barrier.
LEAST_FIRST_SLACK = 0.3
# Bounds are elastic too, but at this many times the cap of any other row.
BOUND_CAP = 1e4


class _PrimalDual(NamedTuple):
    step: Array
    duals: Array
    slacks: Array
    excesses: Array


class _Iteration(NamedTuple):
    point: _PrimalDual
    complementarity: Array
    factor: RegularisedFactor
    left: Array  # the share of the first residuals that remains
    solved: Array
    finite: Array
    iterations: Array


class _NewtonPass(NamedTuple):
    """Where Newton's step led, and what the next one from the same point should aim at."""

    point: _PrimalDual
    complementarity: Array
    fraction: Array
    slack_aim: Array
    excess_aim: Array


def _pair(lower: Array, upper: Array) -> Array:
    return xp.stack([lower.reshape(-1), upper.reshape(-1)])


class _ElasticLimits(NamedTuple):
    present: Array  # one or zero
    values: Array  # signed, so that room = ±row - value
    least: Array
    caps: Array
    unit: Array
    regularisation: Array
    shape: tuple[int, ...]

    @staticmethod
    def of(problem: LargeQP) -> "_ElasticLimits":
        qp, equality = problem.qp, problem.qp.low == problem.qp.high
        present = _pair(xp.isfinite(qp.low), xp.isfinite(qp.high) & ~equality)
        largest_cap = largest(finite_or_zero(qp.cap))
        largest_cap = xp.where(
            largest_cap > 0, largest_cap, BOUND_CAP * (norm(qp.gradient) + problem.least_shift)
        )
        caps = xp.minimum(qp.cap, BOUND_CAP * largest_cap)
        values = xp.where(present, _pair(qp.low, -qp.high), 0)
        least = _pair(-caps * equality, 0 * caps)
        unit = _pair(problem.unit, problem.unit)
        return _ElasticLimits(
            present.astype(caps.dtype),
            values,
            least,
            _pair(caps, caps),
            unit,
            1 / (largest_weight(unit) * unit),
            caps.shape,
        )

    def halves(self, values: Array) -> tuple[Array, Array]:
        lower, upper = stored(values * self.present).reshape(2, *self.shape)
        return lower, upper

    def net(self, values: Array) -> Array:
        return xp.subtract(*self.halves(values))

    def complementarity(self, point: _PrimalDual) -> Array:
        _, duals, slacks, excesses = point
        return stored(
            self.present * (slacks * (duals - self.least) + excesses * (self.caps - duals))
        ).sum()


def _signed(values: Array) -> Array:
    return xp.array([[1], [-1]], values.dtype) * values.reshape(1, -1)


def _first_point(problem: LargeQP, limits: _ElasticLimits, guess: QPSolution) -> _PrimalDual:
    """A centred point near the guess, as far from the limits as the guess is wrong."""
    # Held rows that contradict each other give a guess that is worse than none.
    sane = (abs(guess.multipliers) < problem.qp.cap).all()
    step, multipliers = (xp.where(sane, a, 0) for a in (guess.step, guess.multipliers))
    equality, unit = limits.least < 0, limits.unit
    room = _signed(problem.qp.jacobian.push(step)) - limits.values
    duals = xp.where(_pair(guess.sides > 0, guess.sides < 0), _signed(multipliers), 0)
    duals = xp.clip(duals, -limits.caps / 2, limits.caps / 2)
    error = xp.maximum(xp.maximum(-room, xp.minimum(-duals / unit, norm(step))), 0)
    energy = xp.where(equality, xp.abs(room) * limits.caps, unit * error**2) * limits.present
    barrier = FIRST_BARRIER * xp.maximum(
        largest(energy), largest(problem.unit * problem.qp.tolerance**2)
    )
    centred = barrier / xp.maximum(room, xp.sqrt(barrier / unit) * LEAST_FIRST_SLACK)
    duals = xp.where(equality, duals, xp.minimum(centred, limits.caps / 2))
    return _PrimalDual(
        step, duals, barrier / (duals - limits.least), barrier / (limits.caps - duals)
    )


def interior_point(problem: LargeQP, guess: QPSolution, shift: Array) -> QPSolution:
    """Start near a guess that may be wrong, and shift the Hessian by at least `shift`."""
    qp, limits = problem.qp, _ElasticLimits.of(problem)
    accuracy = max(ACCURACY, SOLVE_ROUNDINGS * epsilon(qp.low))
    noise = accuracy * norm(qp.gradient) * largest(qp.tolerance)

    def iterate(last: _Iteration) -> _Iteration:
        move, gain, factor = _predict_and_correct(
            problem, limits, last.point, last.complementarity, last.factor.shift
        )
        left, finite = last.left * (1 - move.fraction), all_finite(gain, move.complementarity)
        solved = finite & (left <= accuracy) & (move.complementarity <= accuracy * gain + noise)
        point = select(finite, move.point, last.point)
        return _Iteration(
            point, move.complementarity, factor, left, solved, finite, last.iterations + 1
        )

    def unfinished(last: _Iteration) -> Array:
        return ~last.solved & last.finite & (last.iterations < MAX_ITERATIONS)

    first, no = _first_point(problem, limits, guess), xp.asarray(False)
    blank = problem.blank._replace(shift=shift)
    start = _Iteration(
        first, limits.complementarity(first), blank, xp.ones_like(noise), no, ~no, count(0)
    )
    point, _, factor, _, solved, _, _ = flow.while_loop(unfinished, iterate, start)
    multipliers = limits.net(point.duals)
    capped = xp.add(*limits.halves(xp.abs(point.duals) > (1 - accuracy**0.25) * limits.caps)) > 0
    held = (factor.weights > problem.unit) & ~capped
    factor = factor._replace(weights=xp.where(held, factor.weights, 0))
    sides = count(xp.where(held, xp.sign(multipliers), 0))
    return QPSolution(point.step, multipliers, sides, factor, solved, capped.any(), no)


def _predict_and_correct(
    problem: LargeQP,
    limits: _ElasticLimits,
    point: _PrimalDual,
    complementarity: Array,
    shift: Array,
) -> tuple[_NewtonPass, Array, RegularisedFactor]:
    """One iteration. Also returns the size of what the step gains, and the factor."""
    qp, rows, (step, duals, slacks, excesses) = problem.qp, problem.qp.jacobian, point
    below, above = stored((1 / (duals - limits.least), 1 / (limits.caps - duals)))
    ratios = slacks * below + excesses * above + limits.regularisation
    weights, per_slack, per_excess = stored((limits.present / ratios, 1 / slacks, 1 / excesses))
    factor = problem.factorise(xp.add(*limits.halves(weights)), shift)
    values, curved = _signed(rows.push(step)), rows.curve(factor.hessian, step)
    gain = xp.abs((step * curved).sum()) + xp.abs(limits.present * duals * values).sum()
    room, slope, pairs = stored(
        (values - limits.values, qp.gradient + curved, 2 * limits.present.sum())
    )

    def newton(last: _NewtonPass) -> _NewtonPass:
        """Aim at the given slacks and excesses, and work out the next aim from how that went."""
        slack_aim, excess_aim = last.slack_aim, last.excess_aim
        pulled = stored(weights * (slack_aim - excess_aim - room))
        change, moved = rows.solve_condensed(
            factor.factors, slope, limits.net(duals), limits.net(pulled)
        )
        rise = stored(pulled - weights * _signed(moved))
        opening = stored(limits.present * partner_change(slack_aim, slacks, below * rise))
        growth = stored(limits.present * partner_change(excess_aim, excesses, -above * rise))
        closing = xp.maximum(
            xp.maximum(-opening * per_slack, -growth * per_excess),
            xp.maximum(-rise * below, rise * above),
        )
        fraction = to_boundary(stored(closing), QP_TO_BOUNDARY)
        changes = zip(point, (change, rise, opening, growth), strict=True)
        new = stored(_PrimalDual(*(value + fraction * rate for value, rate in changes)))
        reached = limits.complementarity(new)
        barrier = mehrotra_share(reached / complementarity) * complementarity / pairs
        aims = (barrier - rise * opening) * below, (barrier + rise * growth) * above
        return _NewtonPass(new, reached, fraction, *aims)

    zeros = xp.zeros_like(duals)
    return (
        flow.repeat(2, newton, _NewtonPass(point, complementarity, complementarity, zeros, zeros)),
        gain,
        factor,
    )
