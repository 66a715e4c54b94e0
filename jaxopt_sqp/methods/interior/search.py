"""Backtrack along an interior-point step until the filter accepts, or correct its curvature.

This is the filter line search of Wächter and Biegler (2006), whose names for the constants are
given. A trial point must lower the barrier function, or the distance of the rows from the positions
that their slacks give them.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    all_finite,
    epsilon,
    flag,
    length,
    norm,
    select,
    smallest,
    zeros_like,
)
from jaxopt_sqp.methods.interior.newton import Direction, Newton
from jaxopt_sqp.methods.search import Outcome, backtrack
from jaxopt_sqp.optimality.conflict import FAR
from jaxopt_sqp.optimality.criteria import objective_rounding
from jaxopt_sqp.parts.acceptance import Judgement
from jaxopt_sqp.parts.filter import CAPACITY, FilterEntry
from jaxopt_sqp.problem.point import Point

# γφ: a lower value must be lower by this share of the distance, times the objective's slope.
VALUE_MARGIN = 1e-8
# ηφ: the constant of Armijo's test, at IPOPT's value.
LEAST_DESCENT = 1e-8
# θmin: below this multiple of the first distance, a descent step must pass Armijo's test.
SMALL_DISTANCE = 1e-4
# θmax: no trial may be further away than this multiple of the first distance.
LARGE_DISTANCE = 1e4
# sφ: the power of the slope in the switching condition.
SLOPE_POWER = 2.3
# sθ: the power of the distance in the switching condition.
DISTANCE_POWER = 1.1
# No gain in distance pays for a rise of this many times the objective's slope, over that distance.
MAX_MULTIPLIER = 1e5
# The most second-order corrections in one search: IPOPT's `max_soc`.
MAX_CORRECTIONS = 4
# Corrections go on while each leaves less than this share of the distance: IPOPT's `kappa_soc`.
CORRECTED_SHARE = 0.99
# The search fails below this share of its first trial.
SHORTEST_SHARE = 1e-6


class Rivals(NamedTuple):
    """The filter of one phase of the method."""

    entries: FilterEntry
    usual: Array  # the distance at the start of the phase, or one if that is more

    @staticmethod
    def none(form: Form, usual: Array) -> "Rivals":
        return Rivals(FilterEntry.empty(CAPACITY, form.dtype), usual)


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


class Notes(NamedTuple):
    """What the search knows of a trial point beyond its values."""

    slacks: Array
    residuals: Array
    entry: FilterEntry
    before: FilterEntry  # that of the point where the search began
    descended: Array  # whether it passed for its descent alone, so that the filter need not grow
    direction: Direction  # with any correction


class _Plan(NamedTuple):
    """The next trial."""

    fraction: Array
    direction: Direction
    aimed: Array  # the residuals that the direction is to remove
    correcting: Array


class _FilterTest(NamedTuple):
    """All that decides whether a trial point is accepted."""

    known: Rivals
    here: FilterEntry
    parameter: Array
    rate: Array  # of the barrier function along the step
    slope: Array
    noise: Array  # of the barrier function
    distance_noise: Array

    def __call__(self, trial: FilterEntry, fraction: Array) -> tuple[Judgement, Array]:
        """The judgement of a trial, and whether it would be accepted for its descent alone."""
        (entries, usual), here = self.known, self.here.distance

        def surplus(rivals: FilterEntry) -> Array:
            gain = rivals.gain_to(trial, self.parameter) + self.noise
            return gain - VALUE_MARGIN * self.slope * rivals.distance

        rivals = FilterEntry(*map(xp.append, entries, self.here))
        better = rivals.is_beaten(trial, surplus(rivals), self.distance_noise)
        gain, predicted = (
            self.here.gain_to(trial, self.parameter) + self.noise,
            -fraction * self.rate,
        )
        descent = xp.maximum(-self.rate / self.slope, 0)
        seeks = fraction * descent**SLOPE_POWER > here**DISTANCE_POWER
        armijo = gain >= LEAST_DESCENT * predicted
        useful = (armijo | ~seeks | (here > SMALL_DISTANCE * usual)) & (
            (surplus(self.here) >= 0) | (here > self.distance_noise)
        )
        sane = (trial.distance <= LARGE_DISTANCE * usual) & (
            -gain <= MAX_MULTIPLIER * self.slope * (usual + here)
        )
        descended = (seeks & armijo) | (here <= self.distance_noise)
        return Judgement(better & useful & sane, gain, predicted), descended


def _entry(line: Line, value: Array, slacks: Array, residuals: Array) -> FilterEntry:
    """In restoration, the constraints' distance is the objective."""
    weight, m, missed = line.newton.barrier.weight, len(line.row_scale), abs(residuals)
    distances = missed[:m] / line.row_scale
    value = xp.where(weight > 0, value, distances @ distances / 2)
    return FilterEntry(
        value, line.newton.barrier.logarithms(slacks), weight * distances.sum() + missed[m:].sum()
    )


def _landed(form: Form, line: Line, x: Array) -> Array:
    """In the last steps, a variable goes onto a bound whose dual is far larger than its slack."""
    near = line.landing * line.newton.barrier.pairs.multipliers[form.m :] / line.slope
    near = xp.clip(near, -line.landing, line.landing)
    return form.limits.landed(x, near, -near)


def _is_spoilt(form: Form, line: Line, constraints: Array) -> Array:
    """Whether landing has moved a constraint by more than the tolerance."""
    allowed = line.landing**2 * xp.minimum(line.row_scale, 1)
    allowed = xp.maximum(form.limits.violations(line.point.constraints), allowed)
    return (form.limits.violations(constraints) > allowed).any()


def _filter_test(
    form: Form, line: Line, direction: Direction, here: FilterEntry, known: Rivals
) -> _FilterTest:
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
    return _FilterTest(
        known, here, parameter, rate, line.slope, ROUNDINGS * noise, ROUNDINGS * row_noise
    )


def filter_search(
    form: Form, line: Line, direction: Direction, known: Rivals, way_out: Array
) -> tuple[Outcome, Rivals]:
    """The last trial, and the filter if that is accepted.

    A `way_out` of a saddle takes the step's place, and any finite trial along it will do.
    """
    leaving = way_out.any()
    direction = flow.cond(
        leaving, lambda: zeros_like(direction)._replace(step=way_out), lambda: direction
    )
    point, newton, pairs = line.point, line.newton, line.newton.barrier.pairs
    here = _entry(line, point.value, pairs.slacks, newton.residuals)
    test = _filter_test(form, line, direction, here, known)
    reach = FAR * length(point.x) / (norm(direction.step) + smallest(point.x))
    first = xp.minimum(direction.longest(pairs, line.share)[0], xp.where(line.exact, 1, reach))

    def attempt(last: Outcome, along: Array, plan: _Plan) -> tuple[Outcome, Array, _Plan]:
        """A corrected step has its own fraction, but is judged as the first trial was."""
        trials = last.trials + 1
        lands = (line.landing > 0) & (trials == 1)
        x = form.limits.move(point.x, plan.fraction * plan.direction.step)
        if form.limits.bounded:
            x = flow.cond(lands, lambda: _landed(form, line, x), lambda: x)
        value, constraints, derivatives = form.trial(x)
        values = form.limits.stack(constraints, x)
        slacks, residuals = newton.reached(
            values, plan.direction, plan.fraction, follows=~line.exact
        )
        entry = _entry(line, value, slacks, residuals)
        spoilt = flow.cond(
            lands & line.exact, lambda: _is_spoilt(form, line, constraints), lambda: flag(False)
        )
        judgement, descended = test(entry, along)
        accepted = (judgement.accepted | leaving | line.exact) & ~spoilt
        judgement = judgement._replace(accepted=accepted & all_finite(value, constraints))
        notes = Notes(slacks, residuals, entry, here, descended, plan.direction)
        found = Outcome(x, value, constraints, derivatives, plan.fraction, judgement, trials, notes)
        helps = xp.where(
            plan.correcting,
            entry.distance <= CORRECTED_SHARE * last.notes.entry.distance,
            (trials == 1)
            & (entry.distance >= xp.maximum(here.distance, test.distance_noise))
            & xp.isfinite(entry.distance),
        )
        shorter = _Plan(xp.where(spoilt, along, along / 2), direction, plan.aimed, flag(False))
        following = flow.cond(
            ~judgement.accepted & ~line.exact & helps & (trials <= MAX_CORRECTIONS),
            lambda: _corrected(line, plan.fraction * plan.aimed + residuals, shorter),
            lambda: shorter,
        )
        return found, xp.where(following.correcting, first, following.fraction), following

    notes = Notes(pairs.slacks, newton.residuals, here, here, flag(False), direction)
    fractions = first, xp.where(first > 0, SHORTEST_SHARE * first, np.inf)
    plan = _Plan(first, direction, newton.residuals, flag(False))
    found = backtrack(attempt, Outcome.untried(form.untried(point), notes), fractions, plan)
    return found, flow.cond(
        found.notes.descended,
        lambda: known,
        lambda: known._replace(entries=known.entries.added(here, line.parameter)),
    )


def _corrected(line: Line, aimed: Array, shorter: _Plan) -> _Plan:
    """The plan for a second-order correction, which removes the `aimed` residuals.

    A correction that is longer than the step shows that the linearisation has failed, and then the
    search goes on with the `shorter` step.
    """
    corrected = line.newton.direction(line.parameter, line.parameter, aimed)
    longest = corrected.longest(line.newton.barrier.pairs, line.share)[0]
    plausible = norm(corrected.step - shorter.direction.step) <= norm(shorter.direction.step)
    return select(plausible, _Plan(longest, corrected, aimed, flag(True)), shorter)
