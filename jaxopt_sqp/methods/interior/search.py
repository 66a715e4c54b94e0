"""Backtrack along an interior-point step until the filter accepts, or correct its curvature."""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    all_finite,
    count,
    epsilon,
    flag,
    length,
    norm,
    select,
    smallest,
    zeros_like,
)
from jaxopt_sqp.methods.interior.filter import Entry, Filter, Judge
from jaxopt_sqp.methods.interior.newton import Direction, Newton
from jaxopt_sqp.optimality.conflict import FAR
from jaxopt_sqp.optimality.criteria import objective_rounding
from jaxopt_sqp.problem.point import Derivatives, Point

# Corrections go on while each leaves less than this share of the distance: IPOPT's `max_soc` and
# `kappa_soc`.
MAX_CORRECTIONS, CORRECTED_SHARE = 4, 0.99
# The search fails below this share of its first trial.
LEAST_FRACTION = 1e-6


class Line(NamedTuple):
    """All that stays the same in one search."""

    point: Point
    newton: Newton
    parameter: Array
    slope: Array  # of what is minimised
    unit: Array  # of curvature
    row_scale: Array
    share: Array  # of the way to a limit that a step may go
    landing: Array  # see `_landed`
    exact: Array  # whether the model is the problem itself, so that there is nothing to search for


class Trial(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    derivatives: Derivatives
    slacks: Array
    residuals: Array
    entry: Entry


class Found(NamedTuple):
    trial: Trial
    before: Entry
    accepted: Array
    descended: Array
    fraction: Array
    direction: Direction  # with any correction
    trials: Array


class _Searching(NamedTuple):
    last: Found
    fraction: Array  # of the next trial,
    direction: Direction  # along this,
    aimed: Array  # which is to remove these residuals
    correcting: Array


def _entry(line: Line, value: Array, slacks: Array, residuals: Array) -> Entry:
    """In restoration, the constraints' distance is the objective."""
    weight, m, missed = line.newton.barrier.weight, len(line.row_scale), abs(residuals)
    distances = missed[:m] / line.row_scale
    value = xp.where(weight > 0, value, distances @ distances / 2)
    return Entry(
        value, line.newton.barrier.logarithms(slacks), weight * distances.sum() + missed[m:].sum()
    )


def _trial(form: Form, line: Line, direction: Direction, fraction: Array, lands: Array) -> Trial:
    x = form.limits.move(line.point.x, fraction * direction.step)
    if form.limits.bounded:
        x = flow.cond(lands, lambda: _landed(form, line, x), lambda: x)
    value, constraints, derivatives = form.trial(x)
    values = form.limits.stack(constraints, x)
    slacks, residuals = line.newton.reached(values, direction, fraction, follows=~line.exact)
    entry = _entry(line, value, slacks, residuals)
    return Trial(x, value, constraints, derivatives, slacks, residuals, entry)


def _landed(form: Form, line: Line, x: Array) -> Array:
    """In the last steps, a variable goes onto a bound whose dual is far larger than its slack."""
    near = line.landing * line.newton.barrier.pairs.multipliers[form.m :] / line.slope
    near = xp.clip(near, -line.landing, line.landing)
    return form.limits.landed(x, near, -near)


def _is_spoilt(form: Form, line: Line, trial: Trial) -> Array:
    """Whether landing has moved a constraint by more than the tolerance."""
    allowed = line.landing**2 * xp.minimum(line.row_scale, 1)
    allowed = xp.maximum(form.limits.violations(line.point.constraints), allowed)
    return (form.limits.violations(trial.constraints) > allowed).any()


def _judge(form: Form, line: Line, direction: Direction, here: Entry, known: Filter) -> Judge:
    point, newton, parameter = line[:3]

    def restoring() -> Array:
        closing = form.push(point.jacobian, direction.step) - direction.positions[: form.m]
        return (newton.residuals[: form.m] / line.row_scale**2) @ closing

    rate = flow.cond(newton.barrier.weight > 0, lambda: point.gradient @ direction.step, restoring)
    rate = rate - parameter * ((newton.inverses - newton.barrier.damping) @ direction.pairs.slacks)
    eps = epsilon(rate)
    noise = newton.barrier.weight * objective_rounding(point)
    noise = noise + eps * (abs(here.value) + parameter * abs(here.logarithms))
    row_noise = eps * form.rows * length(point.x)
    if point.noise is not None:
        row_noise = row_noise + (point.noise.constraints / line.row_scale).sum()
    # A distance that is lost in the sum of all rows may still cost its multipliers to remove.
    owed = abs(newton.barrier.pairs.multipliers) @ abs(newton.residuals)
    noise = noise + xp.where(here.distance <= ROUNDINGS * row_noise, owed, 0)
    return Judge(
        known.added(here), parameter, rate, line.slope, ROUNDINGS * noise, ROUNDINGS * row_noise
    )


def filter_search(
    form: Form, line: Line, direction: Direction, known: Filter, way_out: Array
) -> tuple[Found, Filter]:
    """The last trial, and the filter if that is accepted.

    A `way_out` of a saddle takes the step's place, and any finite trial along it will do.
    """
    leaving = way_out.any()
    direction = flow.cond(
        leaving, lambda: zeros_like(direction)._replace(step=way_out), lambda: direction
    )
    point, newton, pairs = line.point, line.newton, line.newton.barrier.pairs
    here = _entry(line, point.value, pairs.slacks, newton.residuals)
    judge = _judge(form, line, direction, here, known)
    reach = FAR * length(point.x) / (norm(direction.step) + smallest(point.x))
    first = xp.minimum(direction.longest(pairs, line.share)[0], xp.where(line.exact, 1, reach))

    def attempt(state: _Searching) -> _Searching:
        trials, along = state.last.trials + 1, xp.where(state.correcting, first, state.fraction)
        lands = (line.landing > 0) & (trials == 1)
        trial = _trial(form, line, state.direction, state.fraction, lands)
        spoilt = flow.cond(
            lands & line.exact, lambda: _is_spoilt(form, line, trial), lambda: flag(False)
        )
        accepted, descended = judge(trial.entry, along)
        accepted = (
            (accepted | leaving | line.exact) & ~spoilt & all_finite(trial.value, trial.constraints)
        )
        found = Found(trial, here, accepted, descended, state.fraction, state.direction, trials)
        distance, least = trial.entry.distance, xp.maximum(here.distance, judge.distance_noise)
        helps = xp.where(
            state.correcting,
            distance <= CORRECTED_SHARE * state.last.trial.entry.distance,
            (trials == 1) & (distance >= least) & xp.isfinite(distance),
        )

        shorter = _Searching(
            found, xp.where(spoilt, along, along / 2), direction, state.aimed, flag(False)
        )

        def correct() -> _Searching:
            """A correction that is longer than the step shows that the linearisation has failed."""
            aimed = state.fraction * state.aimed + trial.residuals
            corrected = newton.direction(line.parameter, line.parameter, aimed)
            longest = corrected.longest(pairs, line.share)[0]
            plausible = norm(corrected.step - direction.step) <= norm(direction.step)
            return select(
                plausible, _Searching(found, longest, corrected, aimed, flag(True)), shorter
            )

        return flow.cond(
            ~accepted & ~line.exact & helps & (trials <= MAX_CORRECTIONS), correct, lambda: shorter
        )

    def undecided(state: _Searching) -> Array:
        long = state.correcting | (state.fraction >= LEAST_FRACTION * first)
        return ~state.last.accepted & long & (first > 0)

    stay = Trial(*form.untried(point), pairs.slacks, newton.residuals, here)
    nothing = Found(stay, here, flag(False), flag(False), xp.zeros_like(first), direction, count(0))
    start = _Searching(nothing, first, direction, newton.residuals, flag(False))
    found = flow.while_loop(undecided, attempt, start).last
    return found, select(found.descended, known, judge.rivals)
