"""Follow the visible kinks of a problem by smoothing them, ever more narrowly.

The widths of the kinks are zero until the method stalls or zigzags. The same method then solves a
sequence of smoothed problems, called levels. Their solutions and their values lie nearly on a line,
which is followed to a width of zero. For a convex problem the value found in that way is a lower
bound, so a point is a solution if the user's own functions reach that value there.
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

# A method is zigzagging after this many poor steps in which its stationarity has set no record.
ZIGZAGS = 10
# A step is poor if it makes the stationarity this many times worse.
WORSE = 1.1
# The damping rises by this factor after a poor step, and is halved after any other.
RISE = 10
# A level that passes the KKT test takes up to this many more steps, until one is within the widths.
MAX_POLISHES = 8
# A verdict needs a share of at most this power of the rounding unit. The error of the solution's
# derivative is about the share, and rounding spoils it at a much smaller one.
FINAL_POWER = 0.4
# Between the last two levels, a variable may move by this many times that share of its size.
LAST_MOVE = 30
# The value of a kink's operand is taken to be uncertain by this many roundings of its span.
SPAN_ROUNDINGS = 30


class _Trial(NamedTuple):
    """A point at which the user's own functions have been evaluated."""

    x: Array
    value: Array
    constraints: Array
    feasible: Array
    optimal: Array
    number: Array  # how many points have been tried
    again: Array  # whether to try another


def with_continuation(form: Form, iterate: Iterate) -> Iterate:
    """The first iterate, ready for smoothing if there is anything to smooth."""
    if iterate.units.widths is None or not form.functions.has_objective:
        return iterate
    first = Continuation.at(standing_of(iterate), iterate.criteria.origin.size)
    return iterate._replace(continuation=first)


def as_smoothed(iterate: Iterate) -> Iterate:
    """The iterate as the method sees it."""
    own = iterate.continuation
    return iterate if own is None else with_standing(iterate, own.smoothed)


def follow_kinks(form: Form, old: Iterate, new: Iterate, monotone: bool) -> tuple[Iterate, Array]:
    """The iterate to report after a step of the method, and whether `next_level` is due.

    `old` is the last that was reported. If the method is `monotone`, a feasible iterate is never
    followed by one that is infeasible or worse.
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
    """With the method's progress brought up to date, and with the damping for its next step."""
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

    # The KKT test leaves x too uncertain to tell which kinks hold it, and trusts a damped Hessian.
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
    """The iterate on the user's own problem, with the verdict on that, if smoothing has begun."""
    (own, widths), point, check = parts_of(iterate), iterate.point, iterate.check
    begun = widths.share > 0

    # 1. Two solved levels predict the optimal value. Their difference, divided by the share, is
    # what the kinks would add to it at the full spans. The user's value may miss the prediction by
    # the part of that which rounding or a negligible move causes, and by its own tolerance.
    (ahead, least), eps = predicted(form, iterate, 0.0), epsilon(tol)
    known = (iterate.status == Status.SOLVED.value) & (own.last.share > 0)
    known = known & (iterate.criteria.tol <= tol)
    allowed = (RESOLUTION * tol + SPAN_ROUNDINGS * eps) * abs(point.value - least) / widths.share
    allowed = allowed + (tol + ROUNDINGS * eps) * abs(least)
    least, allowed = select(known, (least, allowed), (own.least, own.allowed))

    # 2. Evaluate at the predicted point. Along a flat direction the line can mislead, so at the end
    # of a narrow level its own point is tried too.
    widest = xp.minimum(xp.sqrt(tol), eps**FINAL_POWER)
    final = begun & (widths.share <= widest) & (iterate.status != Status.MAX_STEPS.value)
    # The entries of an array share one width, so it may still be wide for the smallest of them.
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

    # 3. A conflict counts only if most of it remains without the smoothing.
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
    """The new iterate, or the old point if that was feasible and better."""
    margin = xp.where(new.check.optimal, parts_of(new)[0].allowed, 0)
    better = new.check.feasible & (new.point.value <= old.point.value + margin)
    kept = with_standing(new, standing_of(old)._replace(x=old.x / form.scale))
    kept = kept._replace(status=xp.where(new.check.optimal, Status.MAX_STEPS.value, new.status))
    return select(better | ~old.check.feasible, new, kept)
