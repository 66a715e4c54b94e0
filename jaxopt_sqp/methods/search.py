"""The backtracking line search, which tries a step and shortens it until a trial is accepted.

`backtrack` is the loop that the methods share. `search` uses it to follow a straight line, or an
arc that corrects for the curvature of the constraints. The feasible methods restore each trial
point to feasibility, and the interior-point method also moves its slacks, so those make their own
trials.

A *form* is the problem on flat vectors. A *fraction* is the multiple of the step that a trial
takes, and the *extent* of a step is its largest entry in magnitude. The *radius* follows the extent
of the steps that have been succeeding, and limits the first trial. A bound is *singular* if a
function or its gradient is not finite on it, as for x·log(x) at zero.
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

# An interior-point step may go this share of the way to where a slack or its multiplier would reach
# zero. This is IPOPT's `tau_min`.
TO_BOUNDARY = 0.99
# No trial point is more than this many radii away from the current point.
REACH = 10
# The radius grows by this factor after a search that did not have to backtrack.
RADIUS_GROWTH = 4
# The largest radius, relative to max(1, ‖x‖∞).
MAX_RADIUS = 1e8
# The type of whatever one trial of a search passes on to the next.
Plan = TypeVar("Plan")

# After a rejected trial, interpolation keeps at most this share of the fraction.
LEAST_SHRINK = 0.5
# After a rejected trial, interpolation keeps at least this share of the fraction.
MOST_SHRINK = 0.1
# A search fails after this many trials.
MAX_TRIALS = 40
# A search also fails once its fraction is below this share of the first one.
LEAST_FRACTION = 1e-10
# A step that would land on a singular bound goes this share of the way there. Shorter steps would
# crawl, because the next subproblem aims at the bound again.
TO_SINGULARITY = 0.9
# A second-order correction below this share of the step is not worth a trial at the same fraction.
LEAST_CORRECTION = 1e-6


def longest_fraction(radius: Array, extent: Array) -> Array:
    """Return the largest fraction, at most one, that keeps a step within `REACH` radii.

    Besides limiting the search, the radius also sets SQP's shift of a Hessian that is not positive.
    """
    return xp.minimum(1, REACH * radius / (extent + smallest(extent)))


def next_radius(
    radius: Array, extent: Array, fraction: Array, accepted: Array, shortened: Array, x: Array
) -> Array:
    """Return the radius after a search that ended at `fraction` of a step of the given extent.

    `shortened` says that the search had to backtrack. An accepted step enlarges the radius unless
    it was shortened, and a failed search reduces the radius.
    """
    taken, size = fraction * extent, length(x)
    longer = xp.minimum(RADIUS_GROWTH * xp.maximum(radius, taken), MAX_RADIUS * size)
    kept = xp.where(shortened, xp.maximum(taken, fraction * radius), longer)
    # A step can fail without being shortened if the gradient at its end is not finite. The radius
    # then falls so far that the next search reaches only half as far.
    retreat = xp.where(shortened, xp.minimum(radius, size) / RADIUS_GROWTH, taken / (2 * REACH))
    return xp.maximum(xp.where(accepted, kept, retreat), epsilon(size) ** 0.5 * size)


class Outcome(NamedTuple):
    """The last trial of a search."""

    x: Array
    value: Array
    constraints: Array
    # The gradient and the Jacobian if they came with the values, or else None.
    derivatives: Derivatives
    fraction: Array
    judgement: Judgement
    trials: Array  # the number of trials so far
    notes: PyTree = None  # anything else that a particular search records about a trial

    @staticmethod
    def untried(here: tuple[Array, Array, Array, Derivatives], notes: PyTree = None) -> "Outcome":
        """Return the outcome before any trial, from the current x, values and derivatives."""
        zero = xp.zeros_like(here[1])
        return Outcome(*here, zero, Judgement(flag(False), zero, zero), count(0), notes)

    def trial(self, form: Form) -> Trial:
        """Return this outcome as the `Trial` that an acceptance rule takes."""
        violations = form.limits.violations(self.constraints)
        return Trial(self.fraction, self.value, self.constraints, violations)


def fractions_of(point: Point, radius: Array, extent: Array) -> tuple[Array, Array]:
    """Return the first fraction of a step to try, and the least that is still worth a trial."""
    first = longest_fraction(radius, extent)
    rounding = epsilon(extent) * norm(point.x) / (extent + smallest(extent))
    return first, xp.minimum(xp.maximum(LEAST_FRACTION * first, rounding), first)


def backtrack(
    attempt: Callable[[Outcome, Array, Plan], tuple[Outcome, Array, Plan]],
    untried: Outcome,
    fractions: tuple[Array, Array],
    plan: Plan,
) -> Outcome:
    """Make trials until one is accepted or the search fails, and return the last trial.

    `fractions` holds the first fraction and the least. `attempt(last, fraction, plan)` makes one
    trial. It returns the outcome, the next fraction, and the next plan, which may be a correction
    of the step.
    """

    def undecided(carry: tuple[Outcome, Array, Plan]) -> Array:
        last, fraction, _ = carry
        return ~last.judgement.accepted & (fraction >= fractions[1]) & (last.trials < MAX_TRIALS)

    start = untried, fractions[0], plan
    return flow.while_loop(undecided, lambda carry: attempt(*carry), start)[0]


def shrink_factor(gain: Array, predicted: Array) -> Array:
    """Return the factor by which to shorten a rejected step.

    The factor is the minimiser of the parabola that has the predicted slope and the observed gain,
    clipped to lie between `MOST_SHRINK` and `LEAST_SHRINK`.
    """
    factor = predicted / (2 * (predicted - gain))
    return xp.where(factor > MOST_SHRINK, xp.minimum(factor, LEAST_SHRINK), MOST_SHRINK)


def judged(
    form: Form, judge: Callable[[Trial], Judgement], fraction: Array, values: tuple[Array, Array]
) -> Judgement:
    """Apply `judge` to a trial's objective and constraints, and reject any that are not finite."""
    judgement = judge(Trial(fraction, *values, form.limits.violations(values[1])))
    return judgement._replace(accepted=judgement.accepted & all_finite(values))


def _without_rounding(
    point: Point, x: Array, value: Array, constraints: Array, derivatives: Derivatives
) -> tuple[Array, Array]:
    """Return the objective and constraints by which to judge a trial, allowing for rounding.

    A long computation may have lost half of the objective's digits. So if the step is short and the
    change is within those digits, the change is computed from the gradients at both ends instead.
    """
    if derivatives is None:
        return value, constraints
    change = (point.gradient + derivatives[0]) @ (x - point.x) / 2
    doubt = epsilon(x) ** 0.5 * abs(point.value)
    hidden = xp.maximum(abs(change), abs(value - point.value)) <= doubt
    hidden = hidden & (norm(x - point.x) <= epsilon(x) ** 0.25 * length(x))
    return xp.where(hidden, point.value + change, value), constraints


def _lands(form: Form, failed: Array, old: Array, new: Array) -> Array:
    """Return whether the move from `old` to `new` has `failed` and puts a variable on a bound."""

    def lands() -> Array:
        return ((new != old) & ((new == form.limits.lower) | (new == form.limits.upper))).any()

    return flow.pick(failed, [lambda: failed, lands])


def linearisation_error(form: Form, point: Point, trial: Outcome) -> Array:
    """Return by how much the constraints at a trial differ from their linear prediction."""
    return trial.constraints - point.constraints - form.push(point.jacobian, trial.x - point.x)


def correction_by(
    form: Form, point: Point, factor: Factor, of_residuals: bool = False
) -> Callable[[Outcome], Array] | None:
    """Return a function that computes the second-order correction of a trial from the QP's factor.

    The correction is the step that undoes the linearisation error of the constraints in the working
    set. With `of_residuals`, it also undoes that of a fit's residuals. This is the geodesic
    acceleration of Transtrum and Sethna (2012), which lets steps follow a curved valley. The result
    is None if there are neither constraints nor residuals to correct.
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
    """Backtrack along the arc x + α·step + α²·correction, and return the last trial.

    α runs from the first of the `fractions` down to the least. The correction is zero until the
    first trial has been rejected, and then comes from `correct`, if that is given. `shrink` is a
    fixed factor for α, and None means interpolation. `evaluate` replaces the form's own objective
    and constraints.
    """

    def bend(last: Outcome) -> Array:
        """Return the arc's correction, or zero if it would be longer than the step tried."""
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
    """Move to the last trial of a search, and return the arrival with the final outcome.

    If that trial puts a variable on a bound and something there is not finite, the bound is taken
    to be singular, and one more trial stops short of it.
    """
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
