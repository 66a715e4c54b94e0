"""End an interior-point step: make the KKT test, and decide what the next step should do.

The method may go on, stop, begin a new phase, or leave a saddle. A new phase has fresh slacks,
duals (the slacks' multipliers) and filter. It is either an ordinary phase or *restoration*, which
ignores the objective and reduces the violation.

A *form* is the problem on flat vectors, and its *rows* are the constraints and any bounded
variables. The *slope* of a function is the size of its gradient. A *shift* is a multiple of the
identity that is added to the Hessian, and the *damping* is the least shift that the next step will
use.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.lowest import way_out
from jaxopt_sqp.algebra.qp import Hessian
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    count,
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    length,
    select,
    sizes,
)
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.interior.phases import InteriorMemory, begin_phase, distance_of
from jaxopt_sqp.methods.interior.search import Line, Rivals
from jaxopt_sqp.methods.iterate import (
    MAX_RECOVERIES,
    PATIENCE,
    RECORD,
    Arrival,
    Iterate,
    conclude,
    stalls_after,
)
from jaxopt_sqp.methods.search import Outcome
from jaxopt_sqp.optimality.criteria import is_degenerate, slacks_of
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.optimality.scales import slope_at
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status

# A step is crowded if its first trial is accepted, but was limited to less than this fraction.
CROWDED = 1e-2
# After a crowded step, the barrier parameter μ rises by this factor if it is being held fixed.
CROWDED_RISE = 10
# A step that is cut to less than this fraction is jammed against the limits, and has failed.
JAMMED = 1e-8
# Once degenerate rows are regularised, a step has also failed if it took more trials than this.
MOST_TRIALS = 9
# A relative fall below this is not progress, either in restoration or from one saddle to the next.
LEAST_PROGRESS = 1e-6
# After a rejected step, the damping is at least this many times that step's shift.
AFTER_FAILURE = 100
# After restoration has had to backtrack, the damping is at least this many times that step's shift.
AFTER_CUT = 4
# After a step of restoration whose first trial was accepted, the damping falls by this factor.
DAMPING_FALL = 10
# A constraint's stored slope is out of date if its true slope changes by this many times as much
# over a step of max(1, ‖x‖∞). If the search also had to backtrack, the phase begins again.
OUTGROWN = 1e4
# The length of a step out of a saddle, relative to max(1, ‖x‖∞).
ESCAPE = 0.1


class BarrierStep(NamedTuple):
    """An interior-point step that has been taken."""

    line: Line  # the Newton system and the other fixed data of the search
    hessian: Hessian  # the Hessian without its shift
    found: Outcome  # the last trial of the search
    arrival: Arrival  # the point at which the step has ended


def review(
    curvature: Curvature, iterate: Iterate, memory: InteriorMemory, step: BarrierStep
) -> tuple[Iterate, InteriorMemory]:
    """Return the iterate after a step, with its status, and the memory for the next step."""
    form, (line, _, found, arrival), restoring = curvature.form, step, memory.restoring
    before, memory = memory, _with_progress(form, memory, step, iterate.check.feasible)
    tired = memory.stalls >= PATIENCE
    # With regularised rows, trouble shows as much backtracking and not as a jam against the limits.
    cut = before.degeneracy.seen & (found.trials > MOST_TRIALS) & ~line.exact
    failed = ~arrival.accepted | (found.fraction < JAMMED) | cut | tired
    # The steps on a QP have no search that could fail, so its multipliers are watched instead.
    if form.functions.is_quadratic:
        failed = failed | _diverges(form, arrival.point, memory.pairs.multipliers[: form.m])
    restore = ~restoring & ~iterate.check.feasible & failed
    stuck = (tired & ~restore) | (memory.recoveries > MAX_RECOVERIES)
    result = _test(curvature, iterate, memory, step, stuck)

    def is_restored() -> Array:
        near = distance_of(form, arrival.point, memory.row_scale) <= memory.target
        return result.check.feasible | near

    restored = flow.cond(restoring & form.functions.has_objective, is_restored, lambda: flag(False))
    outgrown = (found.trials > 1) & (result.criteria.bends > OUTGROWN * memory.row_scale).any()
    # Duals that date from a far steeper point hide the objective in their rounding, so they are
    # reset.
    swamped = failed & (line.parameter > line.slope) & ~restoring
    recovery = restore | swamped | outgrown

    def begin_again() -> InteriorMemory:
        fresh = begin_phase(curvature, result, restore | (restoring & ~restored))
        return fresh._replace(
            recoveries=memory.recoveries + recovery,
            saddles=memory.saddles,
            degeneracy=memory.degeneracy,
        )

    after = flow.cond(recovery | restored | memory.way_out.any(), begin_again, lambda: memory)
    solved = (result.status == Status.SOLVED.value) & form.functions.has_objective
    curved = xp.where(restoring, tired & ~restored, solved) & (line.newton.shift > 0)
    degenerate = result.check.optimal & result.running
    degenerate = degenerate & is_degenerate(
        arrival.point, result.check.multipliers, result.criteria
    )
    doubtful = ((curved & curvature.exact) | degenerate) & (result.steps < result.max_steps)
    return flow.cond(
        doubtful, lambda: _look(form, result, after, step, degenerate), lambda: (result, after)
    )


def _diverges(form: Form, point: Point, multipliers: Array) -> Array:
    """Return whether the multipliers of a QP are diverging because its constraints conflict.

    Such multipliers put a price on the violation that is far above anything by which the objective
    could change.
    """
    slacks = slacks_of(multipliers, point.constraints, form.limits.low, form.limits.high)
    price = -abs(multipliers) @ finite_or_zero(slacks)
    extent = abs(point.value) + slope_at(point) * sizes(point.x).sum()
    return price * epsilon(price) ** 0.5 > extent


def _test(
    curvature: Curvature, iterate: Iterate, memory: InteriorMemory, step: BarrierStep, stuck: Array
) -> Iterate:
    """Make the KKT test at the end of the step, and return the new iterate.

    A point whose multipliers are degenerate passes only if the method has left it once and has come
    back to the same value.
    """
    form, (line, _, found, arrival), restoring = curvature.form, step, memory.restoring
    new, criteria = arrival.point, iterate.criteria
    multipliers = xp.where(restoring, iterate.check.multipliers, memory.pairs.multipliers[: form.m])
    gradients = form.gradients_in(found.trials, arrival.gradients)
    spent = Evaluations(found.trials, gradients, count(curvature.exact))
    # The weights that may prove a conflict are the scaled residuals. In restoration the multipliers
    # equal those, and are used because they do not carry the rounding of the rows' values.
    residuals = -found.notes.residuals[: form.m] / memory.row_scale**2
    own = memory.pairs.multipliers[: form.m]
    own = xp.where(xp.isfinite(xp.where(own > 0, form.limits.low, form.limits.high)), own, 0)
    weights = xp.where(restoring, own, residuals)
    same = xp.cbrt(criteria.tol) * (abs(new.value) + line.slope) + criteria.tol * criteria.slope
    returned = abs(new.value - memory.saddles[0]) <= same
    convex = (line.newton.shift == 0) & curvature.exact
    means = Means(convex & ~restoring, line.newton.system, clear=False)
    # Once the test has rejected a point, it runs again only when its residual has halved, which a
    # residual that is mere rounding may never do. So it does not wait while the mean product of the
    # slacks and duals is most of the KKT error, since that product can still fall.
    closing = memory.schedule.error < 2 * line.newton.barrier.complementarity
    awaited = xp.where(closing, np.inf, criteria.awaited)
    iterate = iterate._replace(criteria=criteria._replace(awaited=awaited))
    result = conclude(
        form, iterate, new, multipliers, spent, stuck, weights, means, returned, restoring, convex
    )
    if not (curvature.exact and form.functions.has_objective):
        return result
    solved = (result.status == Status.SOLVED.value) & arrival.accepted
    return flow.cond(solved, lambda: _unless_hidden(result, memory, line), lambda: result)


def _with_progress(
    form: Form, memory: InteriorMemory, step: BarrierStep, feasible: Array
) -> InteriorMemory:
    """Return the memory updated with the step's progress, and with the damping for the next step.

    A rejected step, or backtracking in restoration, damps the next step as in the
    Levenberg-Marquardt method. A rejected step also empties the filter and holds μ fixed.
    `feasible` describes the point before the step.
    """
    (line, _, found, arrival), schedule, restoring = step, memory.schedule, memory.restoring
    accepted, shift, unit = arrival.accepted, line.newton.shift, line.unit
    height, eps = abs(found.notes.before.value), epsilon(shift)
    distance = (abs(line.newton.residuals[: form.m]) / memory.row_scale).sum()
    rounding = eps * length(line.point.x) * distance
    least = xp.where(restoring, LEAST_PROGRESS * height + rounding, ROUNDINGS**3 * eps * height)
    record = schedule.error < RECORD * memory.record
    progressed = (found.notes.before.value - found.notes.entry.value > least) | record
    # A convex QP has no search, so while it is infeasible its objective may wander for ever. A fall
    # of the objective alone is then not progress.
    progressed = progressed & (feasible | record | ~line.exact)
    progressed = accepted & (progressed | (schedule.nearer & ~restoring))
    crowded = accepted & (found.trials == 1) & (found.fraction < CROWDED)
    cut = xp.maximum(AFTER_CUT * shift, unit / AFTER_FAILURE)
    cut = restoring * xp.where(found.trials > 1, cut, memory.damping / DAMPING_FALL)
    multipliers, ending = memory.pairs.multipliers * ~restoring, feasible & (line.landing > 0)
    degeneracy = memory.degeneracy.after(
        multipliers, found.notes.residuals, memory.row_scale, line.slope, ending
    )
    return memory._replace(
        degeneracy=degeneracy,
        schedule=schedule._replace(
            parameter=schedule.parameter * xp.where(crowded, CROWDED_RISE, 1),
            held=schedule.held | ~accepted,
        ),
        filter=flow.cond(
            accepted, lambda: memory.filter, lambda: Rivals.none(form, memory.filter.usual)
        ),
        shift=xp.where(shift > memory.damping, shift, memory.shift),
        damping=xp.where(accepted, cut, xp.maximum(AFTER_FAILURE * shift, unit)),
        record=xp.where(record, schedule.error, memory.record),
        stalls=stalls_after(memory.stalls, progressed, ~accepted, accepted),
    )


def _unless_hidden(iterate: Iterate, memory: InteriorMemory, line: Line) -> Iterate:
    """Withdraw a success while the barrier adds enough curvature to hide a saddle."""
    mean = line.newton.barrier.complementarity
    hidden = mean > xp.sqrt(iterate.criteria.tol) * xp.maximum(line.slope, memory.slope)
    hidden = hidden & (iterate.steps < iterate.max_steps)
    return iterate._replace(status=xp.where(hidden, Status.MAX_STEPS.value, iterate.status))


def _look(
    form: Form, iterate: Iterate, memory: InteriorMemory, step: BarrierStep, degenerate: Array
) -> tuple[Iterate, InteriorMemory]:
    """Make the next step leave a doubtful point, and withdraw the point's status if it does.

    At a saddle, the step follows negative curvature, unless the point is no lower than the last
    saddle that was left. At a `degenerate` point a constraint's gradient vanishes, so its
    multiplier proves nothing. The method then begins again a little way downhill, and the point
    stands only if the method comes back to it.
    """
    point, system, size = iterate.point, step.line.newton.system, length(iterate.point.x)
    direction, negative = way_out(form, point, system, step.hessian, memory.row_scale)
    downhill = generic_vector(form.n, form.dtype) / 2 - point.gradient / slope_at(point)
    own = xp.stack([~memory.restoring, memory.restoring])
    heights = xp.stack([point.value, iterate.check.violation])
    lower = (own & (heights + LEAST_PROGRESS * abs(heights) < memory.saddles)).any()
    leaving = memory._replace(
        way_out=ESCAPE * xp.where(degenerate, size * downhill, direction),
        saddles=xp.where(own, heights, memory.saddles),
        stalls=count(0),
        recoveries=memory.recoveries + 1,
    )
    running = iterate._replace(status=count(Status.MAX_STEPS.value))
    leaves = (degenerate | (negative & lower)) & (memory.recoveries < MAX_RECOVERIES)
    return select(leaves, (running, leaving), (iterate, memory))
