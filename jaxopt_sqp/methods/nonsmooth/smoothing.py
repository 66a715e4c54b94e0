"""Solve a problem with visible kinks by smoothing them over ever narrower widths.

A *kink* is a point where a derivative jumps, and it is *visible* if there is a rule to smooth it.
Its *width* is a *share* of its *span*, which is the typical distance of its operand from the kink.

The share is zero until the method stalls or zigzags. The same method then solves a sequence of
smoothed problems, called *levels*. Their solutions and their values lie nearly on a line, which is
extrapolated to a width of zero. For a convex problem the value found in that way is a lower bound,
so a point is a solution if the user's own functions reach that value there.

This file reviews each step, and `levels.py` starts each level. *Damping* adds curvature outside the
widths, so that Newton's step does not jump over a kink. A *form* is the problem's flat functions
and limits.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, count, epsilon, largest, norm, select
from jaxopt_sqp.methods.iterate import INNER_STEPS, RECORD, Iterate, add, first_status
from jaxopt_sqp.methods.nonsmooth.continuation import Continuation, LevelProgress, Standing
from jaxopt_sqp.methods.nonsmooth.levels import (
    MOST_DAMPING,
    SPAN_DISTANCE,
    most_damping,
    parts_of,
    predicted,
    standing_of,
    with_standing,
)
from jaxopt_sqp.optimality.criteria import is_feasible
from jaxopt_sqp.optimality.kkt import RESOLUTION
from jaxopt_sqp.optimality.residuals import KINK_SHARE
from jaxopt_sqp.problem.solution import Evaluations, Status

# Smoothing begins after this many poor steps (see `_reviewed`) without a new record low of the
# stationarity residual. A level that has begun is abandoned only after `INNER_STEPS` such steps.
ZIGZAGS = 10
# A step is poor if it multiplies the stationarity residual by more than this.
WORSE = 1.1
# The damping rises by this factor after a poor step, and is halved after any other.
RISE = 10
# A level that passes the KKT test at the user's tolerance takes up to this many more steps, until
# one of them is undamped and short beside the widths.
MAX_POLISHES = 8
# A level can end the solve only if its share is at most √tol, and at most the rounding unit raised
# to this power. The error of the solution's derivative is about as large as the share, but at a
# much smaller share rounding would spoil that derivative.
FINAL_POWER = 0.4
# Between the last two levels, a variable may move, relative to its size, by this many times the
# largest share that can end the solve.
LAST_MOVE = 30
# A kink's operand is taken to be uncertain by this many times the rounding error of its span.
SPAN_ROUNDINGS = 30


class _Trial(NamedTuple):
    """A point at which the user's own functions have been evaluated, without smoothing."""

    x: Array
    value: Array
    constraints: Array
    feasible: Array
    optimal: Array
    number: Array  # how many points have been tried
    again: Array  # whether to try another


def with_continuation(form: Form, iterate: Iterate) -> Iterate:
    """Return the first iterate with a fresh `Continuation`, if the problem has kinks to smooth."""
    if iterate.units.widths is None or not form.functions.has_objective:
        return iterate
    first = Continuation.at(standing_of(iterate), iterate.criteria.origin.size)
    return iterate._replace(continuation=first)


def as_smoothed(iterate: Iterate) -> Iterate:
    """Return the iterate as the method sees it, on the smoothed problem and not the user's own."""
    own = iterate.continuation
    return iterate if own is None else with_standing(iterate, own.smoothed)


def follow_kinks(form: Form, old: Iterate, new: Iterate, monotone: bool) -> tuple[Iterate, Array]:
    """Return the iterate to report after a step of the method, and whether `next_level` is due.

    `old` is the iterate that was last reported, and `new` is the result of the method's step. If
    the method is `monotone`, a feasible iterate is never followed by one that is infeasible or
    worse.
    """
    form, tol = form.in_units(new.units), old.criteria.tol
    new = _reviewed(as_smoothed(old), new._replace(continuation=old.continuation), tol)
    own, widths = parts_of(new)
    begun = widths.share > 0
    zigzags = new.running & (own.progress.poor_steps >= xp.where(begun, INNER_STEPS, ZIGZAGS))
    stuck = (new.status == Status.STALLED.value) | zigzags
    ended = xp.where(begun, (new.status != Status.MAX_STEPS.value) | zigzags, stuck & ~own.spent)
    shown = _judged(form, new, tol)
    shown = select(begun, _no_worse(form, old, shown), shown) if monotone else shown
    return shown, ended & (shown.running | ~begun) & (new.steps < new.max_steps)


def _reviewed(old: Iterate, new: Iterate, tol: Array) -> Iterate:
    """Return `new` with the level's progress updated, and with the damping for the next step.

    A step is *poor* if the stationarity residual has grown by the factor `WORSE`, or if the step
    took more than two evaluations of the functions. It is also poor if that residual has hardly
    fallen, while the gradient has changed by more than half of its size or x has not moved.

    `tol` is the user's tolerance, which may be tighter than the level's.
    """
    (own, widths), residual, before = parts_of(new), new.check.stationarity, old.check.stationarity
    move, begun = new.x - old.x, widths.share > 0
    earlier = old.point.gradient * (new.units.scale / old.units.scale)
    turned = norm(new.point.gradient - earlier) > norm(new.point.gradient) / 2
    futile = (turned | ~move.any()) & (residual > RECORD * before)
    cut_twice = new.evaluations.function - old.evaluations.function > 2
    poor = futile | cut_twice | (residual > WORSE * before)

    steepest = xp.fmax(own.steepest, residual)
    most = most_damping(residual, steepest)
    damping = xp.where(
        poor, xp.maximum(RISE * widths.damping, most / MOST_DAMPING), widths.damping / 2
    )
    damping = xp.where(new.running & begun, xp.minimum(damping, most), 0)

    # Passing the KKT test is not enough to end a level. The test leaves x too uncertain to tell
    # which kinks are active, and it relies on a Hessian that may be damped.
    record, poor_steps, polishes = own.progress
    short = (abs(move) <= SPAN_DISTANCE * widths.share * xp.maximum(abs(new.x), own.sizes)).all()
    settled = (
        (short & (widths.damping == 0)) | (polishes >= MAX_POLISHES) | (new.criteria.tol > tol)
    )
    goes_on = (new.status == Status.SOLVED.value) & begun & ~settled
    better = residual < RECORD * record
    progress = LevelProgress(
        xp.where(better, residual, record),
        xp.where(better, 0, poor_steps + poor),
        polishes + goes_on,
    )
    return new._replace(
        status=xp.where(goes_on, Status.MAX_STEPS.value, new.status),
        units=new.units._replace(widths=widths._replace(damping=damping)),
        continuation=own._replace(smoothed=standing_of(new), progress=progress, steepest=steepest),
    )


def _judged(form: Form, iterate: Iterate, tol: Array) -> Iterate:
    """Return the iterate as a point of the user's own problem, with the status that it has there.

    Before smoothing has begun, the point and the status stay as the method left them.
    """
    (own, widths), point, check = parts_of(iterate), iterate.point, iterate.check
    begun = widths.share > 0

    # 1. Predict the optimal value, `least`, from the last two solved levels. The gap between this
    # level's value and `least`, divided by the share, is what smoothing would add at a share of
    # one. The user's objective may miss `least` by the fraction of that amount which rounding or a
    # negligible move would cause, and also by `tol` relative to its own size.
    (ahead, least), eps = predicted(form, iterate, 0.0), epsilon(tol)
    known = (iterate.status == Status.SOLVED.value) & (own.last.share > 0)
    known = known & (iterate.criteria.tol <= tol)
    allowed = (RESOLUTION * tol + SPAN_ROUNDINGS * eps) * abs(point.value - least) / widths.share
    allowed = allowed + (tol + ROUNDINGS * eps) * abs(least)
    least, allowed = select(known, (least, allowed), (own.least, own.allowed))

    # 2. Evaluate the user's functions at the predicted point. Extrapolation can mislead along a
    # flat direction, so at the end of a narrow level, that level's own point is tried too.
    widest = xp.minimum(xp.sqrt(tol), eps**FINAL_POWER)
    final = begun & (widths.share <= widest) & (iterate.status != Status.MAX_STEPS.value)
    # The entries of an array share one width, which may still be wide for the smallest of them. So
    # the levels go on until no variable moves much any more.
    lengths = xp.maximum(abs(iterate.x), iterate.criteria.origin.size)
    near = largest(abs(iterate.x - own.last.x) / lengths) <= LAST_MOVE * widest
    sharp = form.in_units(form.units._replace(widths=widths._replace(share=0 * tol)))

    def attempt(last: _Trial) -> _Trial:
        x = xp.where(last.number == 0, ahead, point.x)
        value, constraints = sharp.values(x)
        there = point._replace(x=x, value=value, constraints=constraints)
        feasible = is_feasible(form, there, iterate.criteria._replace(tol=tol))
        optimal = final & near & feasible & (abs(value - least) <= allowed)
        again = final & ~optimal & (last.number == 0)
        return _Trial(x, value, constraints, feasible, optimal, last.number + 1, again)

    start = _Trial(*point[:3], check.feasible, check.optimal, count(0), again=begun)
    found = flow.while_loop(lambda last: last.again, attempt, start)
    x, value, constraints, feasible, optimal, tries, _ = found
    violation = largest(form.limits.violations(constraints))

    # 3. Set the status. A conflict between the constraints counts only if more than half of the
    # violation remains without the smoothing.
    conflict = (iterate.status == Status.INFEASIBLE.value) & (violation > check.violation / 2)
    status = first_status(
        (optimal, Status.SOLVED),
        (final & conflict & ~feasible, Status.INFEASIBLE),
        (iterate.status == Status.UNBOUNDED.value, Status.UNBOUNDED),
    )
    accuracy = xp.maximum(check.accuracy, xp.where(final, KINK_SHARE * xp.sqrt(tol), 0))
    check = check._replace(
        violation=violation, feasible=feasible, optimal=optimal, accuracy=accuracy
    )
    return with_standing(iterate, Standing(x, value, constraints, check, tol))._replace(
        status=xp.where(begun, status, iterate.status),
        evaluations=add(iterate.evaluations, Evaluations(tries, count(0), count(0))),
        continuation=own._replace(least=least, allowed=allowed, status=iterate.status),
    )


def _no_worse(form: Form, old: Iterate, new: Iterate) -> Iterate:
    """Return the new iterate, moved back to the old point if that was feasible and better.

    A new point that counts as optimal may be higher than the old one by the margin `allowed`.
    """
    margin = xp.where(new.check.optimal, parts_of(new)[0].allowed, 0)
    better = new.check.feasible & (new.point.value <= old.point.value + margin)
    kept = with_standing(new, standing_of(old)._replace(x=old.x / form.scale))
    kept = kept._replace(status=xp.where(new.check.optimal, Status.MAX_STEPS.value, new.status))
    return select(better | ~old.check.feasible, new, kept)
