"""The one test of optimality, which every method's `SOLVED` has passed.

A point must be feasible, its Lagrangian's gradient (the *residual*) must be small, and a
second-order estimate must show that the objective cannot fall by a significant amount. That
possible fall is called the *gain*. docs/optimality.md states the test in full.

A *form* is the problem's flat functions and limits, in the solver's scaled variables. A *row* is a
constraint or a variable with bounds. A *factor* is a factorised KKT system, and a *probe* is an
evaluation at a nearby point, by which `gain.py` measures the true curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Factor, Hessian, System
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    ROW_ROUNDINGS,
    count,
    epsilon,
    finite_or_zero,
    flag,
    largest,
    norm,
    select,
    sizes,
)
from jaxopt_sqp.optimality.criteria import Criteria, gradient_error, own_sizes, rounding, slacks_of
from jaxopt_sqp.optimality.gain import Admissible, Gain, Landscape, Yardstick, remaining_gain
from jaxopt_sqp.optimality.held import curvatures_at, factorise_at
from jaxopt_sqp.optimality.nearby import look_nearby
from jaxopt_sqp.optimality.residuals import Balance, Check, balance_at, row_scales
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

# A relative move of x by this fraction of `tol` is too small to matter.
RESOLUTION = 1e-2
# The objective counts as zero if it is at most this many times the change that such a move makes.
VANISHING = 2
# The estimate of the gain is evidence only if it leaves at most this fraction of the residual
# unexplained, or if the residual is small and has been probed.
UNEXPLAINED = 0.1
# A probe should change the objective by this many times the objective's assumed rounding error.
CLEARANCE = 1e3


# A function that makes a factor from a Hessian, a mask of the active rows and the sizes of the
# terms in the gradient. It also returns whether all of the factor's pivots were positive.
Factoriser = Callable[[Form, Point, Hessian, Array, Array], tuple[System, Array]]


def _factorised(
    form: Form, point: Point, hessian: Hessian, held: Array, terms: Array
) -> tuple[System, Array]:
    """Factorise the KKT system with the least shift. This is the default `Factoriser`."""
    curvatures = curvatures_at(form, point, hessian, terms, held)
    system = factorise_at(form, point, hessian, held, curvatures)
    return system, system.positive


class Means(NamedTuple):
    """What a method provides to the test, so that the test can estimate the remaining gain."""

    # Whether the factor is of the exact Hessian, with no shift. Without a factor, the test makes
    # its own: from the exact Hessian if this is true, and otherwise from a multiple of the
    # identity.
    exact: Array | bool = False
    factor: Factor | System | None = None  # of the KKT system of the method's last step
    # Where the objective may be evaluated, or None for anywhere.
    admissible: Admissible | None = None
    # Whether the method shifts the Hessian even when a pivot is positive only by rounding, so that
    # a factor without a shift proves that the curvature is positive.
    clear: bool = True
    factorise: Factoriser = _factorised  # how the test makes its own factor
    # Whether the gain that the factor predicts counts even if probes do not find it. A straight
    # probe cannot follow a curved valley, but the Gauss-Newton matrix of a fit sees along it.
    credible: bool = False
    stale: Array | bool = False  # whether a credible factor is from too far away to give a verdict


class Finding(NamedTuple):
    """What the costly parts of the test, which evaluate the functions again, have found."""

    optimal: Array
    accuracy: Array  # the tolerance, or the larger error that had to be accepted
    functions: Array  # the number of evaluations of the functions
    gradients: Array  # the number of evaluations of the gradient
    lead: Array  # a step that probes have shown to lead down, in the user's units, or else zeros
    steepness: Array  # the next value of `Criteria.steepness`
    awaited: Array  # the next value of `Criteria.awaited`

    @property
    def spent(self) -> Evaluations:
        return Evaluations(self.functions, self.gradients, count(0))


class _Candidate(NamedTuple):
    """A feasible point whose first-order residuals are worth a closer look."""

    landscape: Landscape
    balance: Balance
    criteria: Criteria
    changes: Array  # how fast the gradient changes, from `look_nearby`, or zeros if not needed
    resolution: Array  # the relative move of a variable that is too small to matter
    # Whether the estimate is wanted. It is false only in a batch whose members run side by side,
    # where every member goes through every branch.
    due: Array


def check_kkt(
    form: Form,
    point: Point,
    multipliers: Array,
    criteria: Criteria,
    means: Means,
    stuck: Array | bool = False,
    resolution: float = RESOLUTION,
) -> tuple[Check, Finding]:
    """Test whether a point is optimal, and return its residuals and what the costly parts found.

    If the method is `stuck`, which means that it can make no more progress, it is enough that the
    remaining gain is within the objective's rounding error. `resolution` is the fraction of `tol`
    below which a move of x does not matter.
    """
    tol, balance = criteria.tol, balance_at(form, point, multipliers, criteria)
    valid, zeros = balance.feasible & xp.isfinite(point.value), xp.zeros_like(point.x)
    none = count(0)
    nothing = Finding(flag(False), tol, none, none, zeros, criteria.steepness, criteria.awaited)
    if not form.functions.has_objective:
        return balance.check(form, valid, tol), nothing

    # 1. Compare the residuals with the objective's gradient.
    noise, slope = ROUNDINGS * epsilon(tol), norm(point.gradient)
    allowed = _negligible(point, point.gradient, balance, tol)
    balanced = (largest(balance.unbalanced) <= allowed) & (balance.complementarity <= tol * slope)
    residual = xp.maximum(largest(balance.unbalanced), balance.complementarity)
    share, stuck = xp.maximum(resolution * tol, noise), xp.asarray(stuck)
    if point.noise is not None and point.noise.gradient is not None:
        # Steps along a gradient that is mere rounding wander for ever, so the method counts as
        # stuck.
        stuck = stuck | (balance.unbalanced < point.noise.gradient * form.scale).all()

    def examine() -> Finding:
        # 2. A gradient that vanishes gives no scale for the residual, so compare the residual with
        # the gradient's change over a tiny move too.
        room = slacks_of(balance.residual, point.x, form.limits.lower, form.limits.upper)
        fixed, measured = room <= tol * sizes(point.x), ~balanced | stuck
        landscape = Landscape(form, point, balance.multipliers, fixed, means.admissible)
        changes, jumps, spent = look_nearby(landscape, criteria, share / RESOLUTION, measured)
        small = balanced | (residual <= allowed + share * largest(changes))

        # 3. Estimate the gain that is left.
        near = due & (small | stuck) & ~jumps
        candidate = _Candidate(landscape, balance, criteria, changes, resolution * tol, near)
        found = flow.cond(
            near, lambda: _second_order(candidate, means, small, stuck), lambda: nothing
        )
        return found._replace(
            gradients=found.gradients + spent,
            steepness=xp.where(measured, largest(changes), criteria.steepness),
            awaited=xp.where(found.gradients > 0, residual / 2, np.inf),
        )

    hopeful = balanced | (residual <= allowed + share * criteria.steepness)
    due = valid & (stuck | (hopeful & (residual <= criteria.awaited)))
    found = flow.cond(due, examine, lambda: nothing)
    return balance.check(form, found.optimal, found.accuracy), found


def _negligible(point: Point, gradient: Array, balance: Balance, tol: Array) -> Array:
    """Return the largest residual that is negligible beside this gradient of the objective."""
    free, noise = norm(xp.where(balance.held, 0, gradient)), ROUNDINGS * epsilon(tol)
    error = gradient_error(point, balance.multipliers)
    return xp.maximum(tol * free, noise * norm(gradient)) + error


def _second_order(candidate: _Candidate, means: Means, small: Array, stuck: Array) -> Finding:
    """Estimate the remaining gain, and decide whether it is small enough for an optimal point.

    `small` says whether the first-order residuals have passed their test.
    """
    landscape, balance, criteria = candidate[:3]
    form, point, tol = landscape.form, landscape.point, criteria.tol
    near, own = xp.sqrt(tol), own_sizes(form, point, criteria)
    terms = term_sizes(form, point, balance.multipliers)
    yardstick, blur, error = _yardstick(candidate, own, terms, small)
    gain = _estimate(candidate, means, stuck, yardstick, terms)
    left = gain.value + _gap(candidate, gain.multipliers, yardstick.worth, own)

    # A steep variable must not hide a flat one. So for each variable, either Newton's step hardly
    # moves it, or the terms in its entry of the residual nearly cancel.
    moves = abs(gain.step) / own
    each = (moves <= near) | (balance.unbalanced <= near * terms + yardstick.slope_error)
    converged = small & each.all() & (left <= yardstick.worth)
    # If rounding x changes the objective by more than √tol of its value, the gain says little, and
    # Newton's step must be short too.
    resolved = (blur <= near * abs(point.value)) | (largest(moves) <= ROUNDINGS * tol)
    # A useless factor also finds no gain, and that must not pass for evidence of optimality.
    seen = (gain.unexplained <= UNEXPLAINED) | (small & (gain.probes > 0))
    optimal = seen & ~gain.lost & resolved & (converged | (stuck & (left <= error)))
    if form.m and form.limits.bounded:
        proven = small & _is_held_by_bounds(form, point)
        optimal, converged = optimal | proven, converged | proven
    accuracy = xp.where(converged, tol, xp.clip(largest(moves), tol, 1))
    accuracy = xp.maximum(xp.maximum(accuracy, epsilon(tol)), largest(tol / balance.shares))
    lead = xp.where((gain.probes > 0) & (gain.value > yardstick.worth), gain.step * form.scale, 0)
    return Finding(
        optimal, accuracy, gain.probes, gain.probes, lead, criteria.steepness, criteria.awaited
    )


def _is_held_by_bounds(form: Form, point: Point) -> Array:
    """Return whether the point is feasible, and a bound stops each variable that has a slope.

    The KKT conditions then hold with multipliers of zero for all constraints, so there is no gain.
    An estimate from the method's own multipliers would still show a tiny gain, from rounding. If
    the objective is zero, as a sum of unused slack variables is, even that would fail the test.

    The constraints must be met to within rounding. A violation that is only within the tolerance
    may stand in for a slack that is truly needed.
    """
    room = slacks_of(point.gradient, point.x, form.limits.lower, form.limits.upper)
    met = form.limits.violations(point.constraints) <= ROW_ROUNDINGS * rounding(form, point)
    return ((point.gradient == 0) | (room <= 0)).all() & met.all()


def _yardstick(
    candidate: _Candidate, own: Array, terms: Array, small: Array
) -> tuple[Yardstick, Array, Array]:
    """Return the thresholds for the gain, and two rounding errors of the objective.

    The results are the `Yardstick`, the change in the objective from rounding x alone, and the
    objective's whole rounding error. `own` are the sizes of the variables, and `terms` are the
    sizes of the terms in each entry of the Lagrangian's gradient.
    """
    (form, point, multipliers, fixed, _), balance, criteria, changes, resolution, _ = candidate
    eps, value = epsilon(own), abs(point.value)
    slopes, curvatures = (xp.where(fixed, 0, a) for a in (abs(point.gradient), changes / own))
    # The move that is too small to matter is measured in at most the user's own unit, so that a
    # variable gets no looser a test by being far from zero.
    rounded = 2 * eps * abs(point.x)
    slight = xp.maximum(rounded, resolution * xp.minimum(own, 1 / form.scale))
    blur, bend = (slopes + curvatures * rounded) @ rounded, curvatures * slight @ slight
    noise, measured = ROUNDINGS * eps * value, form.number(0)
    if point.noise is not None and point.noise.step is not None:
        noise = noise + point.noise.objective
    elif point.noise is not None:
        # An exact gradient is not affected by noise in the values, so that noise excuses a gain of
        # at most √tol·|f|.
        measured = xp.minimum(point.noise.objective, xp.sqrt(criteria.tol) * value)
    # An objective of zero makes tol·|f| useless, so there the threshold is the change from a move
    # that is too small to matter. Elsewhere that change counts only up to 10·tol·|f|.
    moved, tolerated = slopes @ slight + bend, criteria.tol * value
    moved = xp.where(value <= VANISHING * moved, moved, xp.minimum(moved, ROUNDINGS * tolerated))
    # A slope that no constraint balances would vanish at the minimum, so its part of the rounding
    # error excuses no gain.
    spare = xp.minimum(slopes, abs(balance.residual)) @ rounded
    worth = noise + measured + blur + xp.where(small, tolerated + moved - spare, 0)

    # In a sum of squares, large terms cancel within each residual, where no gradient shows them, so
    # the gradient's error gets a term in √(|f|·curvature). The changes were measured with all
    # variables moving together, and a variable's own curvature is at most its share of them.
    shares = xp.minimum(form.n * finite_or_zero(changes * own / (changes @ own)), 1)
    error = 2 * eps * (terms + xp.sqrt(value) * xp.sqrt(shares * curvatures))
    assumed = noise + blur + bend + eps * (slopes @ own)
    yardstick = Yardstick(
        worth,
        assumed + measured,
        CLEARANCE * assumed + ROUNDINGS * measured,
        error + gradient_error(point, multipliers),
        xp.maximum(sizes(point.x), criteria.origin.size / form.scale),
        xp.sqrt(criteria.tol),
    )
    return yardstick, blur, noise + measured + blur


def _estimate(
    candidate: _Candidate, means: Means, stuck: Array, yardstick: Yardstick, terms: Array
) -> Gain:
    """Return the remaining gain, with the full multipliers of all rows in place of their change."""
    landscape, balance = candidate[:2]
    form, point, factor, exact = landscape.form, landscape.point, means.factor, means.exact
    multipliers = form.limits.stack(
        balance.multipliers, xp.where(landscape.fixed, balance.residual, 0)
    )
    if factor is None:
        held = form.limits.stack(balance.multipliers != 0, landscape.fixed)
        if exact:
            hessian = form.hessian(point.x, balance.multipliers)
        else:
            hessian = (largest(candidate.changes) + norm(point.gradient)) * form.identity()
        held = held | form.limits.equality_rows
        factor, positive = means.factorise(form, point, hessian, held, terms)
        exact = exact & positive
    residual = xp.where(landscape.fixed, 0, balance.residual)
    # A method may be stuck because its factor is wrong, so then only probes count. A factor that is
    # not `clear` is trusted only if its prediction is below √ε times the threshold, and not at all
    # where the gradient vanishes.
    margin = xp.where(candidate.changes.any(), 0, epsilon(residual) ** 0.5)
    trust = xp.where(exact & ~stuck, np.inf if means.clear else margin, 0)
    gain = remaining_gain(landscape, residual, factor, form.number(trust), yardstick, candidate.due)
    if means.credible:
        downhill = factor.solve(residual, xp.zeros_like(multipliers))[0]
        predicted = xp.maximum(abs(residual @ downhill) - yardstick.slope_error @ abs(downhill), 0)
        credited = gain._replace(value=predicted / 2, step=downhill)
        gain = select(credited.value > gain.value, credited, gain)
    lost = gain.lost | (gain.exhausted & ~xp.asarray(exact & means.clear)) | means.stale
    return gain._replace(multipliers=multipliers + gain.multipliers, lost=lost)


def _gap(candidate: _Candidate, multipliers: Array, worth: Array, own: Array) -> Array:
    """Return the change in the objective if each active row went exactly to its limit.

    The result is infinite if the multipliers show that some inequality should leave the active set.
    `worth` is the least gain that matters, and `own` are the sizes of the variables.
    """
    form, point = candidate.landscape[:2]
    low, high = form.limits.step_limits(point)
    costs = abs(multipliers) * xp.where(multipliers > 0, -low, high)
    costs = costs * form.limits.stack(candidate.balance.shares, form.number(1))
    astray = (costs > worth) & ~form.limits.equality_rows
    force = largest(xp.where(astray, abs(multipliers) * row_scales(form, point), 0))
    # A scale far above its variable's size inflates the objective's gradient, and any force would
    # look negligible beside that. So here no variable is measured in more than its own size.
    units = xp.minimum(own, 1)
    none = _negligible(point, point.gradient * units, candidate.balance, candidate.criteria.tol)
    none = none + ROUNDINGS * epsilon(worth) * largest(candidate.changes * units)
    return xp.where(force > none, np.inf, abs(xp.where(astray, 0, finite_or_zero(costs)).sum()))
