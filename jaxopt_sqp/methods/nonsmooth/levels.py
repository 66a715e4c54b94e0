"""Choose the widths of the next smoothed problem, and the point from which to solve it.

- A *kink* is a point where a derivative jumps. It is *visible* if there is a rule to smooth it, and
  otherwise *hidden*.
- Each visible kink is rounded off over a *width*. The width is a *share* of the kink's *span*,
  which is the typical distance of its operand from the kink. A share of zero means no smoothing.
- A *level* is the smoothed problem for one share. `smoothing.py` decides when a level has ended.
- *Damping* adds curvature outside the widths, so that Newton's step does not jump over a kink.
- A *form* is the problem's flat functions and limits, in the solver's scaled variables. A *row* is
  a constraint or a variable with bounds.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    all_finite,
    count,
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    largest,
    length,
    norm,
)
from jaxopt_sqp.methods.iterate import Iterate, add, first_status
from jaxopt_sqp.methods.nonsmooth.continuation import Continuation, Level, LevelProgress, Standing
from jaxopt_sqp.optimality.criteria import is_feasible
from jaxopt_sqp.optimality.noise import no_rounding
from jaxopt_sqp.optimality.residuals import row_scales
from jaxopt_sqp.optimality.scales import BAND, term_sizes
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status
from jaxopt_sqp.traces.smoothing import Distances, Widths

# The share of the first level.
FIRST_SHARE = 0.3
# The share is divided by this from one level to the next.
NARROWING = 10
# Below this share, a level is expected to have the same active set as the one before.
NEAR_SHARE = 1e-2
# The tolerance of a level is the square of its share, but no looser than this and no tighter than
# the user's `tol`.
LOOSEST_TOL = 1e-2
# Spans are measured at points that are up to this fraction of each variable's size away from x.
SPAN_DISTANCE = 0.3
# The second level starts about this many widths away from the solution of the first.
NUDGE = 0.03
# The damping is at most this many times the ratio of the stationarity residual to its largest value
# so far, so that the damping vanishes as a level converges.
MOST_DAMPING = 300
# Smoothing raises |t| near zero, which can make a constraint impossible to meet. After a level that
# has ended infeasible, the smoothed kinks are lowered by this multiple of that rise.
LOWERING = 1.5
# To get clear of a kink that lies on a limit, x is moved inside that limit by about this many
# widths.
INSIDE = 3


class _Start(NamedTuple):
    """A point at which a level may start, as the carry of the loop in `_evaluated`."""

    point: Point
    stationarity: Array  # the largest entry of the Lagrangian's gradient there, in the user's units
    tries: Array  # how many points have been evaluated
    # For each row, the multiple of its gradient that moves the next point inside its limit.
    pushes: Array
    again: Array  # whether to evaluate another point


def parts_of(iterate: Iterate) -> tuple[Continuation, Widths]:
    """Return the continuation and the widths of an iterate that is known to have both."""
    assert iterate.continuation is not None and iterate.units.widths is not None
    return iterate.continuation, iterate.units.widths


def standing_of(iterate: Iterate) -> Standing:
    """Return the parts of an iterate that differ between the user's problem and a smoothed one."""
    return Standing(*iterate.point[:3], iterate.check, iterate.criteria.tol)


def with_standing(iterate: Iterate, standing: Standing) -> Iterate:
    """Return the iterate with its point, values, KKT test and tolerance taken from `standing`."""
    x, value, constraints, check, tol = standing
    point = iterate.point._replace(x=x, value=value, constraints=constraints)
    return iterate._replace(point=point, check=check, criteria=iterate.criteria._replace(tol=tol))


def most_damping(stationarity: Array, steepest: Array) -> Array:
    """Return the largest damping to allow, given the stationarity residual and its peak so far."""
    return xp.minimum(MOST_DAMPING * finite_or_zero(stationarity / steepest), 1)


def predicted(form: Form, iterate: Iterate, share: Array | float) -> tuple[Array, Array]:
    """Return the solution and its value that are predicted for another share.

    The prediction follows the straight line through the previous level's solution and the current
    point. While the current level is still running, or if the previous one was not solved, the
    result is the current point and its value.
    """
    (own, widths), point = parts_of(iterate), iterate.point
    known = (own.last.share > 0) & (iterate.status != Status.MAX_STEPS.value)
    reach = xp.where(known, (widths.share - share) / (own.last.share - widths.share), 0)
    x = form.limits.move(point.x, reach * (point.x - own.last.x / form.scale))
    return x, point.value + reach * (point.value - own.last.value)


def next_level(form: Form, shown: Iterate) -> tuple[Iterate, Array]:
    """Return the iterate at the start of the next level, and whether the problem has changed.

    `shown` is the iterate as it is reported, on the user's own problem. If the second result is
    true, the method must adapt its memory to the new problem.

    After the narrowest level, the method returns to the user's problem. It also stays on that
    problem if the first level would change no value at the point, since the method was then not
    stuck on a visible kink.
    """
    form, (own, old), tol = form.in_units(shown.units), parts_of(shown), shown.criteria.tol
    ended = with_standing(shown, own.smoothed)._replace(status=own.status)
    point = ended.point

    # 1. Narrow the widths.
    first = old.share == 0
    sizes = xp.where(first, _natural_sizes(form, ended), own.sizes)
    reach = xp.maximum(abs(ended.x), xp.minimum(sizes, length(ended.x))) / form.scale
    widths, comparable = _narrowed(form, ended, reach)
    share, spent = widths.share, widths.share == 0

    # 2. Evaluate at the predicted solution.
    form = form.in_units(form.units._replace(widths=widths, noise=form.noise and no_rounding(form)))
    # Smoothing turns a ridge, such as that of -|t|, into a stationary point at which the first
    # level may have stopped. So the second level starts a little way off.
    nudge = xp.where(old.share == FIRST_SHARE, NUDGE * share, 0) * generic_vector(
        form.n, form.dtype
    )
    x = form.limits.move(predicted(form, ended, share)[0], nudge * reach)
    x = xp.where(spent, shown.point.x, x)
    new, residual, tries = _evaluated(form, ended, x, xp.where(first, 0, widths.share), reach)
    idle = first & (new.value == point.value) & (new.constraints == point.constraints).all()
    share = xp.where(idle, 0, share)

    # 3. Reset the parts of the KKT test and of the progress that held only for the old widths.
    criteria = ended.criteria._replace(
        tol=xp.maximum(xp.minimum(share**2, LOOSEST_TOL), tol),
        bends=xp.zeros_like(new.constraints),
        steepness=0 * tol,
        awaited=form.number(np.inf),
    )
    check = ended.check._replace(
        violation=largest(form.limits.violations(new.constraints)),
        stationarity=residual,
        feasible=is_feasible(form, new, criteria),
        optimal=flag(False),
    )
    solved = (ended.status == Status.SOLVED.value) & comparable
    steepest = xp.where(first, xp.fmax(ended.check.stationarity, residual), own.steepest)
    own = own._replace(
        smoothed=Standing(*new[:3], check, criteria.tol),
        progress=LevelProgress.at(residual),
        last=Level(ended.x, point.value, xp.where(solved & ~spent, old.share, 0)),
        sizes=sizes,
        steepest=steepest,
        near=solved & (new.x == x).all() & (share < NEAR_SHARE),
        spent=spent,
    )
    damping = xp.where(share > 0, most_damping(residual, steepest), 0)
    begun = ended._replace(
        point=new,
        status=xp.where(idle, ended.status, first_status((~all_finite(new), Status.STALLED))),
        evaluations=add(shown.evaluations, Evaluations(tries + 3, tries, count(0))),
        units=form.units._replace(widths=widths._replace(share=share, damping=damping)),
        criteria=criteria,
        lead=xp.zeros_like(x),
        continuation=own,
    )
    return with_standing(begun, standing_of(shown)), ~idle


def _narrowed(form: Form, ended: Iterate, reach: Array) -> tuple[Widths, Array]:
    """Return the next widths, and whether they differ from the last ones only in their share.

    `ended` is the iterate at the end of the last level, and `reach` has the size of each variable.
    The spans are kept unless x has moved so far that one of them is wrong by a factor of `BAND`.
    The new share is zero if there is no use in another level.
    """
    old = parts_of(ended)[1]
    first, (spans, flats) = old.share == 0, _spans_around(form, ended.point.x, reach)
    stale = first | ((spans > BAND * old.spans) | (spans < old.spans / BAND)).any()
    share = xp.where(first, FIRST_SHARE, old.share / NARROWING)
    spent = share < ROUNDINGS * epsilon(share)
    # A level that was abandoned for zigzagging may be stuck on a hidden kink, and narrower widths
    # cannot help with that.
    if any(function.hides_kinks for function in form.functions):
        spent = spent | (~first & (ended.status == Status.MAX_STEPS.value))
    lowering = xp.where(first | ended.check.feasible, old.lowering, LOWERING)
    spans, share = xp.where(stale, spans, old.spans), xp.where(spent, 0, share)
    return Widths(spans, flats, share, 0 * share, lowering), ~stale & (lowering == old.lowering)


def _natural_sizes(form: Form, iterate: Iterate) -> Array:
    """Return how far each variable must move to matter, in the user's units.

    The sizes come from first derivatives alone, and are at most the sizes at the start. The solve's
    own scales are of no use here, since they have mistaken the kinks for curvature.
    """
    point = iterate.point
    slopes = term_sizes(form, point, iterate.check.multipliers)
    most = xp.maximum(norm(slopes * point.x), abs(point.value))
    return xp.fmin(
        form.scale * xp.where(most > 0, most, np.inf) / slopes, iterate.criteria.origin.size
    )


def _spans_around(form: Form, x: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the `spans` and the `flats` of `Widths`, measured at a point on either side of x.

    A span is the geometric mean of the distances of an operand's entries from the kink, so that a
    few far entries do not decide it. The pieces of a lookup table, such as `interp`, are measured
    at x too, since both other points may be beyond the table's ends.
    """
    step = SPAN_DISTANCE * sizes * generic_vector(form.n, form.dtype)

    def on_side(side: Array) -> Array:
        return form.functions.distances(form.limits.move(x, side * step))

    ahead, behind, here = flow.map_rows(on_side, form.number([1, -1, 0]))
    aside, every = Distances(*(ahead + behind).T), Distances(*(ahead + behind + here).T)
    logarithms = aside.logarithms + every.table_logarithms
    counted = aside.counted + every.table_counted
    return xp.where(counted > 0, xp.exp(logarithms / counted), 0), xp.minimum(every.flat, 1)


def _evaluated(
    form: Form, ended: Iterate, x: Array, share: Array, sizes: Array
) -> tuple[Point, Array, Array]:
    """Return a level's first point, its stationarity residual, and the number of points evaluated.

    A kink may lie on a limit, as where a variable is clipped to its own bounds. Smoothing then
    brings in the slope from beyond the limit, which can make a false minimum there. So the gradient
    is first taken a little inside all active limits. The start stays inside those whose multipliers
    would then change their sign, and is otherwise at x.
    """
    point, check, limits = ended.point, ended.check, form.limits
    multipliers = limits.stack(check.multipliers, check.bound_multipliers * form.scale)
    # If the constraints conflict, the objective plays no part in the multipliers, and x is moved
    # inside its bounds only.
    weight = form.number(ended.status != Status.INFEASIBLE.value)
    extent = limits.upper - limits.lower
    moves = INSIDE * share * xp.where(extent < np.inf, extent, length(sizes))
    squares = row_scales(form, point) ** 2
    room = limits.stack(weight * form.row_norms(point.jacobian, moves), moves)
    pushes = finite_or_zero(
        xp.where(limits.equality_rows, 0, xp.sign(multipliers) * room / squares)
    )

    def attempt(last: _Start) -> _Start:
        new = form.point_at(limits.move(x, form.pull_rows(point.jacobian, last.pushes)))
        left = weight * new.gradient - form.pull_rows(new.jacobian, multipliers)
        turned = (multipliers + form.push_rows(point.jacobian, left) / squares) * multipliers < 0
        again = last.pushes.any() & (last.tries == 0)
        kept = xp.where(turned, last.pushes, 0)
        return _Start(new, norm(left / form.scale), last.tries + 1, kept, again)

    first = _Start(
        point._replace(noise=form.noise), check.stationarity, count(0), pushes, flag(True)
    )
    return flow.while_loop(lambda last: last.again, attempt, first)[:3]
