"""The step along the binding constraints, and the line search, of GRG and gradient projection.

The search restores each trial point to feasibility before it compares the objective.

A *form* holds the problem's flat functions and limits, in the scaled variables of the solve. A
*row* is a constraint or, if there are bounds, a variable, and the constraints come first. The
*radius* is the length of step that has lately been working.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Hessian
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    argmax,
    count,
    entry,
    epsilon,
    finite_or_zero,
    length,
    norm,
    one_hot,
    smallest,
)
from jaxopt_sqp.methods.feasible.restoration import Corrector, restore
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.search import Outcome, backtrack, longest_fraction, shrink_factor
from jaxopt_sqp.methods.subproblem import TOLERANCE_SHARE, pose
from jaxopt_sqp.optimality.criteria import allowed_violation, objective_rounding
from jaxopt_sqp.optimality.residuals import touching
from jaxopt_sqp.optimality.scales import slope_at
from jaxopt_sqp.parts.acceptance import armijo
from jaxopt_sqp.parts.line_search import Ending
from jaxopt_sqp.problem.point import Point

# A row counts as binding if it could reach its limit when each variable moves by this fraction of
# max(1, |xᵢ|). The margin shrinks with the radius. Without a margin, ever shorter steps could
# zigzag between two constraints.
BINDING = 1e-2
# The cap on a multiplier, relative to the size of the objective's gradient over that of the
# constraint's. A cap makes its row elastic, and is there only so that rounding cannot make the
# subproblem infeasible.
LARGEST_MULTIPLIER = 1e12
# The step is multiplied by this factor when Newton's method cannot restore a trial point.
RESTORATION_CUT = 0.3


class Restoring(NamedTuple):
    """What `feasible_search` records in `Outcome.notes`."""

    ending: Array  # why the search stopped, as the value of an `Ending`
    evaluations: Array  # how many times the constraints were evaluated, over all trials
    linearisations: Array  # how many times their Jacobian was evaluated, over all trials


class Tangent(NamedTuple):
    """A step along the binding rows, with its multipliers and working set."""

    step: Array
    multipliers: Array
    sides: Array  # +1 for a row that the step holds at its lower limit, -1 at its upper, else 0
    considered: Array  # the rows that the step already respects; any other may cut it short


def restoration_tolerance(form: Form, iterate: Iterate) -> Array:
    """Return the violation that a restored point may have in each constraint.

    It is what the KKT test would allow if its tolerance were multiplied by `TOLERANCE_SHARE`.
    """
    tight = iterate.criteria._replace(tol=TOLERANCE_SHARE * iterate.criteria.tol)
    return allowed_violation(form, iterate.point, tight) + smallest(tight.tol)


def tangent_step(
    form: Form, iterate: Iterate, hessian: Hessian, sides: Array, radius: Array
) -> Tangent:
    """Compute Newton's step −Z(ZᵀHZ)⁻¹Zᵀ∇f, where Z spans the tangent space of the binding rows.

    The step comes from a quadratic program (QP) with only those rows, which starts from the working
    set `sides`. The QP solver factorises the rows by QR, and releases the one with the most
    negative multiplier until none is negative. It takes back any row that the step would then
    violate. That raises the dual objective, so the solver cannot cycle at a degenerate point.
    """
    point, equality = iterate.point, form.limits.equality_rows
    at_low, at_high = touching(form, point, BINDING * xp.minimum(1, radius / length(point.x)))
    norms = form.row_norms(point.jacobian)
    caps = LARGEST_MULTIPLIER * slope_at(point) / xp.where(norms > 0, norms, 1)
    qp = pose(form, point, iterate.criteria, hessian, caps)
    # Any remaining violation is rounding error. The step is not asked to remove it, since that
    # could turn the step uphill.
    low = xp.where(at_low, xp.minimum(qp.low, 0), -np.inf)
    high = xp.where(at_high, xp.maximum(qp.high, 0), np.inf)
    qp = qp._replace(low=xp.where(equality, 0, low), high=xp.where(equality, 0, high))
    solution = form.solve_qp(qp, xp.where(equality, 1, sides), slope_at(point) / radius)
    considered = xp.where(form.push_rows(point.jacobian, solution.step) < 0, at_low, at_high)
    multipliers = finite_or_zero(solution.multipliers[: form.m])
    return Tangent(finite_or_zero(solution.step), multipliers, solution.sides, considered)


def first_obstacle(form: Form, point: Point, step: Array, free: Array) -> tuple[Array, Array]:
    """Find the first of the `free` rows whose linearisation reaches a limit along the step.

    The results are the fraction of the step at which that happens, and a one-hot mask of the row.
    The fraction is infinite if no such row reaches a limit.
    """
    if not form.rows:
        return form.number(np.inf), free
    low, high = form.limits.step_limits(point)
    change = form.push_rows(point.jacobian, step)
    fractions = xp.where(change < 0, low, high) / change
    fractions = xp.where(free & (change != 0), fractions, np.inf)
    index = argmax(-fractions)
    return entry(fractions, index), one_hot(form.rows, index)


def feasible_search(
    form: Form, iterate: Iterate, tangent: Tangent, radius: Array, correct: Corrector
) -> Outcome:
    """Search along a tangent step, restoring each trial point before the objective is compared.

    `correct` gives the Newton steps of the restoration. The first trial goes no farther than the
    first row in the way, and that row is then held at its limit too. The outcome's notes are a
    `Restoring`.
    """
    point, (step, _, sides, considered) = iterate.point, tangent
    tolerance, longest = restoration_tolerance(form, iterate), longest_fraction(radius, norm(step))
    obstacle, row = first_obstacle(form, point, step, ~considered)
    change = form.push(point.jacobian, step)
    slope, noise = point.gradient @ step, ROUNDINGS * objective_rounding(point)
    held = (sides != 0) | form.limits.equality_rows
    first = xp.minimum(obstacle, longest)
    least = xp.minimum(first, epsilon(step) * norm(point.x) / (norm(step) + smallest(step)))

    def attempt(last: Outcome, fraction: Array, _: None) -> tuple[Outcome, Array, None]:
        notes, blocked = last.notes, fraction >= obstacle
        # A blocked step is lengthened by two roundings, so that a variable lands exactly on the
        # bound that blocks it.
        x = form.limits.move(point.x, fraction * xp.where(blocked, 1 + 2 * epsilon(step), 1) * step)
        targets = xp.clip(point.constraints + fraction * change, form.limits.low, form.limits.high)
        restored = restore(form, x, held | (row & blocked), targets, tolerance, correct)
        value = flow.cond(
            restored.converged, lambda: form.functions.objective(restored.x), lambda: point.value
        )
        judgement = armijo(point.value - value + noise, -fraction * slope + noise)
        accepted = judgement.accepted & restored.converged & xp.isfinite(value)
        met = restored.held & ~held
        ending = xp.where(notes.ending == Ending.NEWTON_FAILED, notes.ending, Ending.MINIMUM.value)
        ending = xp.where(met[form.m :].any(), Ending.BOUND.value, ending)
        ending = xp.where(met[: form.m].any(), Ending.CONSTRAINT.value, ending)
        notes = Restoring(
            count(xp.where(restored.converged, ending, Ending.NEWTON_FAILED.value)),
            notes.evaluations + restored.evaluations,
            notes.linearisations + restored.linearisations,
        )
        there, judgement = (
            (restored.x, value, restored.constraints, None),
            judgement._replace(accepted=accepted),
        )
        cut = xp.where(restored.converged, shrink_factor(*judgement[1:]), RESTORATION_CUT)
        return Outcome(*there, fraction, judgement, last.trials + 1, notes), cut * fraction, None

    untried = Outcome.untried((*point[:3], None), Restoring(count(0), count(0), count(0)))
    return backtrack(attempt, untried, (first, least), None)
