"""The line search: try a step, and shorten it until it is good.

`backtrack` is the loop of every method. `search` follows a straight line with it, or an arc that
corrects for the curvature of the constraints. The feasible methods restore each trial point, and
the interior-point method moves its slacks too, so those make their own trials.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Factor
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    PyTree,
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    flag,
    length,
    norm,
    smallest,
)
from jaxopt_sqp.methods.iterate import Arrival, move_to
from jaxopt_sqp.parts.acceptance import Judgement, Trial
from jaxopt_sqp.problem.point import Derivatives, Point

# A step may go this share of the way to where a slack or a dual vanishes: IPOPT's `tau_min`.
TO_BOUNDARY = 0.99
# No trial point is more than this many radii away.
REACH = 10
RADIUS_GROWTH = 4
# In lengths of x.
MAX_RADIUS = 1e8
Plan = TypeVar("Plan")

# Interpolation shortens a step to between these shares of its length.
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1
MAX_TRIALS = 40
# A search has failed below this share of its first trial.
LEAST_FRACTION = 1e-10
# Where a function or its gradient has no value on a bound, as x·log(x) at zero, a step goes this
# share of the way there. A shorter one would crawl, since the next model aims at the bound again.
TO_SINGULARITY = 0.9
# A correction below this share of the step is not worth another trial of the same length.
LEAST_CORRECTION = 1e-6


def longest_fraction(radius: Array, extent: Array) -> Array:
    """The share of a step of length `extent` that a search may try first.

    The radius follows the length of step that has been working. It also sets the shift of a Hessian
    that is not positive.
    """
    return xp.minimum(1, REACH * radius / (extent + smallest(extent)))


def next_radius(
    radius: Array, extent: Array, fraction: Array, accepted: Array, shortened: Array, x: Array
) -> Array:
    """After a search that ended at a `fraction` of the step, `shortened` if it had to backtrack."""
    taken, size = fraction * extent, length(x)
    longer = xp.minimum(RADIUS_GROWTH * xp.maximum(radius, taken), MAX_RADIUS * size)
    kept = xp.where(shortened, xp.maximum(taken, fraction * radius), longer)
    # A step that was judged good but led to an infinite gradient must not be tried again.
    retreat = xp.where(shortened, xp.minimum(radius, size) / RADIUS_GROWTH, taken / (2 * REACH))
    return xp.maximum(xp.where(accepted, kept, retreat), epsilon(size) ** 0.5 * size)


class Outcome(NamedTuple):
    """The last trial of a search."""

    x: Array
    value: Array
    constraints: Array
    derivatives: Derivatives
    fraction: Array
    judgement: Judgement
    trials: Array
    notes: PyTree = None  # whatever else a search finds out about a trial

    @staticmethod
    def untried(here: tuple[Array, Array, Array, Derivatives], notes: PyTree = None) -> "Outcome":
        """Before the first trial, with the current x and what is known there."""
        zero = xp.zeros_like(here[1])
        return Outcome(*here, zero, Judgement(flag(False), zero, zero), count(0), notes)

    def trial(self, form: Form) -> Trial:
        violations = form.limits.violations(self.constraints)
        return Trial(self.fraction, self.value, self.constraints, violations)


def fractions_of(point: Point, radius: Array, extent: Array) -> tuple[Array, Array]:
    """The first fraction to try of a step of length `extent`, and the least that can change x."""
    first = longest_fraction(radius, extent)
    rounding = epsilon(extent) * norm(point.x) / (extent + smallest(extent))
    return first, xp.minimum(xp.maximum(LEAST_FRACTION * first, rounding), first)


def backtrack(
    attempt: Callable[[Outcome, Array, Plan], tuple[Outcome, Array, Plan]],
    untried: Outcome,
    fractions: tuple[Array, Array],
    plan: Plan,
) -> Outcome:
    """Make trials until one is accepted, from the first of the `fractions` down to the least.

    `attempt(last, fraction, plan)` makes one. It returns that, with the fraction and the plan for
    the next, such as a correction of the step.
    """

    def undecided(carry: tuple[Outcome, Array, Plan]) -> Array:
        last, fraction, _ = carry
        return ~last.judgement.accepted & (fraction >= fractions[1]) & (last.trials < MAX_TRIALS)

    start = untried, fractions[0], plan
    return flow.while_loop(undecided, lambda carry: attempt(*carry), start)[0]


def shrink_factor(gain: Array, predicted: Array) -> Array:
    """Where a parabola with the predicted slope and the observed gain has its minimum."""
    factor = predicted / (2 * (predicted - gain))
    return xp.where(factor > MOST_SHRINK, xp.minimum(factor, LEAST_SHRINK), MOST_SHRINK)


def judged(
    form: Form, judge: Callable[[Trial], Judgement], fraction: Array, values: tuple[Array, Array]
) -> Judgement:
    judgement = judge(Trial(fraction, *values, form.limits.violations(values[1])))
    return judgement._replace(accepted=judgement.accepted & all_finite(values))


def _without_rounding(
    point: Point, x: Array, value: Array, constraints: Array, derivatives: Derivatives
) -> tuple[Array, Array]:
    """The values to judge. A long computation may have lost half of the objective's digits, so a
    change within those, over a short step, is taken from the slopes at both ends."""
    if derivatives is None:
        return value, constraints
    change = (point.gradient + derivatives[0]) @ (x - point.x) / 2
    doubt = epsilon(x) ** 0.5 * abs(point.value)
    hidden = xp.maximum(abs(change), abs(value - point.value)) <= doubt
    hidden = hidden & (norm(x - point.x) <= epsilon(x) ** 0.25 * length(x))
    return xp.where(hidden, point.value + change, value), constraints


def _lands(form: Form, failed: Array, old: Array, new: Array) -> Array:
    """Whether a move that has failed brings some variable onto a bound."""

    def lands() -> Array:
        return ((new != old) & ((new == form.limits.lower) | (new == form.limits.upper))).any()

    return flow.pick(failed, [lambda: failed, lands])


def linearisation_error(form: Form, point: Point, trial: Outcome) -> Array:
    """By how much the constraints at a trial differ from what their Jacobian predicted."""
    return trial.constraints - point.constraints - form.push(point.jacobian, trial.x - point.x)


def correction_by(
    form: Form, point: Point, factor: Factor, of_residuals: bool = False
) -> Callable[[Outcome], Array] | None:
    """The second-order correction of a trial: the step that undoes the error in the linearisation
    of the working rows, and perhaps `of_residuals` too. It is None if nothing can be in error.

    For residuals, it is the geodesic acceleration of Transtrum and Sethna (2012), with which steps
    follow a curved valley.
    """

    def correct(last: Outcome) -> Array:
        error, gradient = linearisation_error(form, point, last), xp.zeros(form.n, form.dtype)
        if of_residuals:
            gradient = form.functions.unpredicted_pull(last.x, point.x)
        return factor.solve(gradient, form.limits.stack(-error, form.number(0)))[0]

    return correct if form.m or of_residuals else None


def search(
    form: Form,
    point: Point,
    step: Array,
    judge: Callable[[Trial], Judgement],
    fractions: tuple[Array, Array],
    correct: Callable[[Outcome], Array] | None = None,
    shrink: float | None = None,
    evaluate: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Outcome:
    """Search the arc x + α·step + α²·correction, from the first α in `fractions` to the least.

    The correction is zero until the first trial is rejected.
    """

    def bend(last: Outcome) -> Array:
        assert correct is not None
        correction = correct(last)
        plausible = norm(correction) <= norm(step) * last.fraction
        return xp.where(plausible, finite_or_zero(correction) / last.fraction**2, 0)

    def attempt(last: Outcome, fraction: Array, correction: Array) -> tuple[Outcome, Array, Array]:
        x = form.limits.move(point.x, fraction * (step + fraction * correction))
        found = (*evaluate(x), None) if evaluate else form.trial(x)
        values = _without_rounding(point, x, *found) if form.is_costly else found[:2]
        judgement = judged(form, judge, fraction, values)
        outcome = Outcome(x, *found, fraction, judgement, last.trials + 1)
        shorter = fraction * (shrink_factor(*judgement[1:]) if shrink is None else shrink)
        if form.may_be_singular:
            singular = _lands(form, ~all_finite(values) & (outcome.trials == 1), point.x, x)
            shorter = xp.where(singular, TO_SINGULARITY * fraction, shorter)
        if correct is None:
            return outcome, shorter, correction
        due = ~judgement.accepted & (outcome.trials == 1) & all_finite(values)
        bent = flow.cond(due, lambda: bend(outcome), lambda: correction)
        matters = norm(bent) * fraction > LEAST_CORRECTION * norm(step)
        return outcome, xp.where(due & matters, fraction, shorter), bent

    untried = Outcome.untried((*point[:3], None) if evaluate else form.untried(point))
    return backtrack(attempt, untried, fractions, xp.zeros_like(step))


def arrive(
    form: Form, point: Point, outcome: Outcome, judge: Callable[[Trial], Judgement]
) -> tuple[Arrival, Outcome]:
    """Move to where a search ended, or stop short of a bound that proves to be singular."""
    accepted = outcome.judgement.accepted
    arrival = move_to(form.linearise, point, accepted, *outcome[:4])
    if not form.may_be_singular:
        return arrival, outcome

    def stop_short() -> tuple[Arrival, Outcome]:
        x = form.limits.move(point.x, TO_SINGULARITY * (outcome.x - point.x))
        found, fraction = form.trial(x), TO_SINGULARITY * outcome.fraction
        judgement = judged(form, judge, fraction, found[:2])
        again = move_to(form.linearise, point, judgement.accepted, x, *found)
        shorter = Outcome(x, *found, fraction, judgement, outcome.trials + 1)
        return again._replace(gradients=arrival.gradients + again.gradients), shorter

    singular = ~arrival.accepted & (accepted | ~all_finite(outcome[:3]))
    return flow.cond(
        _lands(form, singular, point.x, outcome.x), stop_short, lambda: (arrival, outcome)
    )
