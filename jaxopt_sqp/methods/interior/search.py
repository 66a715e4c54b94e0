"""The filter line search of the interior-point method, with its second-order corrections.

The search follows Wächter and Biegler (2006), and the comments give their symbols for the
constants. A trial point must lower either the barrier function or the distance, compared with the
current point and with each earlier point in the filter.

A *form* is the problem on flat vectors, and its *rows* are the constraints and any bounded
variables. A row's *residual* is the difference between its value and the position that its slacks
give it. The *slope* of a function is the size of its gradient, and the *distance* is the sum of the
residuals' magnitudes, each divided by its row's slope. A *dual* is the multiplier of a slack.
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
from jaxopt_sqp.methods.iterate import RECORD
from jaxopt_sqp.methods.search import Outcome, backtrack
from jaxopt_sqp.optimality.conflict import FAR
from jaxopt_sqp.optimality.criteria import objective_rounding
from jaxopt_sqp.parts.acceptance import Judgement
from jaxopt_sqp.parts.filter import CAPACITY, FilterEntry
from jaxopt_sqp.problem.point import Point

# γφ: to count as lower, the barrier function must fall by this share of the distance times the
# objective's slope.
VALUE_MARGIN = 1e-8
# ηφ: the constant of Armijo's test, at IPOPT's value.
LEAST_DESCENT = 1e-8
# θmin: below this multiple of `Rivals.usual`, a descent step must pass Armijo's test.
SMALL_DISTANCE = 1e-4
# θmax: no trial's distance may exceed this multiple of `Rivals.usual`.
LARGE_DISTANCE = 1e4
# sφ: the power of the rate of descent in the switching condition, which decides whether a step
# counts as a descent step.
SLOPE_POWER = 2.3
# sθ: the power of the distance in the switching condition.
DISTANCE_POWER = 1.1
# Whatever a trial gains in distance, the barrier function may not rise by more than this many times
# the objective's slope times the sum of the current distance and `Rivals.usual`.
MAX_MULTIPLIER = 1e5
# The most second-order corrections in one search: IPOPT's `max_soc`.
MAX_CORRECTIONS = 4
# Corrections go on while each leaves less than this share of the distance: IPOPT's `kappa_soc`.
CORRECTED_SHARE = 0.99
# The search fails once its fraction of the step is below this share of the first fraction.
SHORTEST_SHARE = 1e-6


class Rivals(NamedTuple):
    """The filter: the earlier points of this phase that a trial point has to beat."""

    entries: FilterEntry
    usual: Array  # the distance at the start of the phase, or one if that is more

    @staticmethod
    def none(form: Form, usual: Array) -> "Rivals":
        """Return an empty filter."""
        return Rivals(FilterEntry.empty(CAPACITY, form.dtype), usual)


class Line(NamedTuple):
    """The data that stay the same for all trials of one search."""

    point: Point
    newton: Newton
    parameter: Array  # the barrier parameter μ
    slope: Array  # the slope of the function that the phase minimises
    unit: Array  # a typical curvature
    row_scale: Array  # each constraint's slope
    share: Array  # the share of the way to a limit that a step may go
    # How far `_landed` may move a variable: √tol in the last steps, and otherwise zero.
    landing: Array
    exact: Array  # whether the problem is a convex QP, whose steps need no test by the filter


class Notes(NamedTuple):
    """What the search records about a trial point besides its values."""

    slacks: Array
    residuals: Array
    entry: FilterEntry  # the trial point as an entry of the filter
    before: FilterEntry  # the entry of the point at which the search began
    descended: Array  # whether the trial counts as a descent step, so that the filter need not grow
    direction: Direction  # the direction that led to the trial, with any correction


class _Plan(NamedTuple):
    """The direction and the fraction of the next trial."""

    fraction: Array
    direction: Direction
    aimed: Array  # the residuals that the direction is to remove
    correcting: Array  # whether the direction includes a second-order correction


class _FilterTest(NamedTuple):
    """The test that decides whether a trial point is accepted."""

    known: Rivals  # the filter
    here: FilterEntry  # the entry of the current point
    parameter: Array  # the barrier parameter μ
    rate: Array  # the derivative of the barrier function along the step
    slope: Array  # the slope of the function that the phase minimises
    noise: Array  # the change in the barrier function that rounding could explain
    distance_noise: Array  # the distance that rounding could explain

    def __call__(self, trial: FilterEntry, fraction: Array) -> tuple[Judgement, Array]:
        """Return the judgement of a trial, and whether it counts as a descent step."""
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
    """Return the filter's entry for a point.

    While the method is restoring feasibility, the entry's value is half the sum of the constraints'
    squared distances, and only the bounds count towards its distance.
    """
    weight, m, missed = line.newton.barrier.weight, len(line.row_scale), abs(residuals)
    distances = missed[:m] / line.row_scale
    value = xp.where(weight > 0, value, distances @ distances / 2)
    return FilterEntry(
        value, line.newton.barrier.logarithms(slacks), weight * distances.sum() + missed[m:].sum()
    )


def _landed(form: Form, line: Line, x: Array) -> Array:
    """Return x with variables put exactly on the nearby bounds whose duals dwarf their slacks.

    The method would otherwise end just short of its active bounds. This is done only in the last
    steps.
    """
    near = line.landing * line.newton.barrier.pairs.multipliers[form.m :] / line.slope
    near = xp.clip(near, -line.landing, line.landing)
    return form.limits.landed(x, near, -near)


def _is_spoilt(form: Form, line: Line, constraints: Array) -> Array:
    """Return whether landing on bounds has made a violation grow, and exceed the tolerance."""
    allowed = line.landing**2 * xp.minimum(line.row_scale, 1)
    allowed = xp.maximum(form.limits.violations(line.point.constraints), allowed)
    return (form.limits.violations(constraints) > allowed).any()


def _filter_test(
    form: Form, line: Line, direction: Direction, here: FilterEntry, known: Rivals
) -> _FilterTest:
    """Return the test for this search, with the rate of descent and the allowances for rounding."""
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
    # A distance that is within the rounding of all rows together may still cost its residuals times
    # their multipliers to remove, so that cost is allowed for.
    owed = abs(newton.barrier.pairs.multipliers) @ abs(newton.residuals)
    noise = noise + xp.where(here.distance <= ROUNDINGS * row_noise, owed, 0)
    return _FilterTest(
        known, here, parameter, rate, line.slope, ROUNDINGS * noise, ROUNDINGS * row_noise
    )


def filter_search(
    form: Form, line: Line, direction: Direction, known: Rivals, way_out: Array
) -> tuple[Outcome, Rivals]:
    """Search along the direction, and return the last trial and the filter to keep if it passed.

    A `way_out` that is not zero is a step out of a saddle. It replaces the direction, and any trial
    along it whose values are finite is accepted.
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
    # Putting a variable exactly on a bound whose dual is near zero can raise the KKT error, and μ
    # waits for that error to fall. Doing so at every step would hold μ up for ever, so a step lands
    # only while μ is falling. In a QP, μ does not wait for the error, and any step may land.
    falling = line.exact | (line.parameter < RECORD * newton.barrier.complementarity)

    def attempt(last: Outcome, along: Array, plan: _Plan) -> tuple[Outcome, Array, _Plan]:
        """Make one trial, and plan the next as either a correction or a shorter step.

        The trial goes `plan.fraction` along its direction, and is judged as if it had gone `along`.
        The two differ for a corrected step, which is judged as the first trial was.
        """
        trials = last.trials + 1
        lands = (line.landing > 0) & falling & (trials == 1)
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
    """Return the plan for a second-order correction, which removes the `aimed` residuals.

    A correction that is longer than the step itself shows that the linearisation has failed. In
    that case the result is the `shorter` plan.
    """
    corrected = line.newton.direction(line.parameter, line.parameter, aimed)
    longest = corrected.longest(line.newton.barrier.pairs, line.share)[0]
    plausible = norm(corrected.step - shorter.direction.step) <= norm(shorter.direction.step)
    return select(plausible, _Plan(longest, corrected, aimed, flag(True)), shorter)
