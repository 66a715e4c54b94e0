"""Solve a large elastic QP by Mehrotra's predictor-corrector interior-point method.

A *row* is one linearised constraint or one bounded variable, and has a lower and an upper *limit*.
It is *elastic* in that it may be violated at a price, which is the *cap* on its multiplier.

At each limit, room + excess = slack. The *room* is the row's signed distance inside the limit, and
the *excess* (the violation) and the *slack* are positive. The limit's *dual* lies between a least
value and the cap. At a solution the slack is zero unless the dual is at its least value, and the
excess is zero unless the dual is at the cap. An equality has only a lower limit, whose dual may be
negative.

Each of these quantities is an array of shape (2, rows), with the lower limits first and then the
upper limits, so that their arithmetic is vectorised.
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
# A step may go this fraction of the way to where a slack, an excess or a dual leaves its range.
QP_TO_BOUNDARY = 0.995
# The method stops when complementarity is this fraction of the objective's change over the step,
# and the residuals are this fraction of their first values. The next QP then starts from the right
# active set, and is solved exactly.
ACCURACY = 1e-6
# The first barrier parameter is this many times the guess's worst error, with each error converted
# to the units of the objective.
FIRST_BARRIER = 10.0
# No inequality's slack starts below this fraction of √(barrier / unit), which is the distance that
# corresponds to the first barrier parameter.
LEAST_FIRST_SLACK = 0.3
# Bounds are elastic too, but their cap is this many times the largest finite cap of any row.
BOUND_CAP = 1e4


class _PrimalDual(NamedTuple):
    """An iterate: the QP's step, and the dual, the slack and the excess of each limit."""

    step: Array
    duals: Array
    slacks: Array
    excesses: Array


class _Iteration(NamedTuple):
    """The state of the loop in `interior_point`."""

    point: _PrimalDual
    complementarity: Array
    factor: RegularisedFactor
    left: Array  # the fraction of the first residuals that remains
    solved: Array
    finite: Array  # false once an iteration has produced NaN or infinity
    iterations: Array


class _NewtonPass(NamedTuple):
    """The result of one Newton step, and the aims for the next step from the same point."""

    point: _PrimalDual
    complementarity: Array
    fraction: Array  # the step length
    slack_aim: Array  # the wanted product of slack and (dual − least), divided by the latter
    excess_aim: Array  # the wanted product of excess and (cap − dual), divided by the latter


def _pair(lower: Array, upper: Array) -> Array:
    """Stack values for the lower and the upper limits into an array of shape (2, rows)."""
    return xp.stack([lower.reshape(-1), upper.reshape(-1)])


class _ElasticLimits(NamedTuple):
    """The fixed data of all limits, as arrays of shape (2, rows)."""

    present: Array  # one where the limit exists, and zero where it does not
    values: Array  # the limits, with the upper ones negated so that room = ±row - value
    least: Array  # the dual's least value: minus the cap for an equality, and otherwise zero
    caps: Array  # the dual's largest value
    unit: Array  # the weight at which weight·row·rowᵀ is as large as the Hessian
    regularisation: Array  # one over the largest weight that the limit may get in the Newton system
    shape: tuple[int, ...]  # the shape in which the algebra stores one value for each row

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
        """Split values into those of the lower and the upper limits, with zero for absent ones."""
        lower, upper = stored(values * self.present).reshape(2, *self.shape)
        return lower, upper

    def net(self, values: Array) -> Array:
        """Return each row's value at its lower limit minus its value at its upper limit."""
        return xp.subtract(*self.halves(values))

    def complementarity(self, point: _PrimalDual) -> Array:
        """Return the sum of the products of all complementary pairs."""
        _, duals, slacks, excesses = point
        return stored(
            self.present * (slacks * (duals - self.least) + excesses * (self.caps - duals))
        ).sum()


def _signed(values: Array) -> Array:
    """Return the rows' values for the lower limits, stacked on their negatives for the upper."""
    return xp.array([[1], [-1]], values.dtype) * values.reshape(1, -1)


def _first_point(problem: LargeQP, limits: _ElasticLimits, guess: QPSolution) -> _PrimalDual:
    """Return a centred point near the guess. The worse the guess, the larger its slacks."""
    # A guess whose working set has contradictory rows is worse than starting from zero. Its
    # multipliers then exceed their caps.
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
    """Solve the QP from near a `guess` that may be wrong, with a shift of at least `shift`."""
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
    """Take one iteration, which is a predictor and a corrector step with one factorisation.

    Returns the corrector's result, the size of the objective's change over the QP's step (for the
    stopping test), and the factor.
    """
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
        """Take a Newton step towards the aims in `last`, and derive the next aims from it."""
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
