"""The one test of optimality, which every method's `SOLVED` has passed.

A point must be feasible, its Lagrangian's gradient must be small, and a second-order estimate must
show that nothing worth having is left to gain. docs/statuses.md states the test in full.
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
    count,
    epsilon,
    finite_or_zero,
    flag,
    largest,
    norm,
    select,
    sizes,
)
from jaxopt_sqp.optimality.criteria import Criteria, gradient_error, own_sizes, slacks_of
from jaxopt_sqp.optimality.gain import Admissible, Gain, Landscape, Yardstick, remaining_gain
from jaxopt_sqp.optimality.held import curvatures_at, factorise_at
from jaxopt_sqp.optimality.nearby import look_nearby
from jaxopt_sqp.optimality.residuals import Balance, Check, balance_at, row_scales
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

# A move of x by this share of `tol` is too small to matter.
RESOLUTION = 1e-2
# The objective counts as zero if it is at most this many times what such a move changes it by.
VANISHING = 2
# The estimate of the gain counts only if it accounts for all but this share of the residual.
UNEXPLAINED = 0.1
# A probe should change the objective by this many times the rounding that is assumed for it.
CLEARANCE = 1e3


# Makes a factor from a Hessian, the held rows and the sizes of the gradient's terms. It also says
# whether all of its pivots were positive.
Factoriser = Callable[[Form, Point, Hessian, Array, Array], tuple[System, Array]]


def _factorised(
    form: Form, point: Point, hessian: Hessian, held: Array, terms: Array
) -> tuple[System, Array]:
    curvatures = curvatures_at(form, point, hessian, terms, held)
    system = factorise_at(form, point, hessian, held, curvatures)
    return system, system.positive


class Means(NamedTuple):
    """What a method lends to the test, so that it can estimate the remaining gain."""

    # Whether the factor is of the exact Hessian, with no shift. Without a factor, the test makes
    # its own: from the exact Hessian if this is true, and otherwise from the identity.
    exact: Array | bool = False
    factor: Factor | System | None = None  # of the KKT system of the method's last step
    admissible: Admissible | None = None
    clear: bool = True  # whether the factor would have had a shift if a pivot were only rounding
    factorise: Factoriser = _factorised  # how the test makes its own factor
    # Whether the gain that the factor predicts counts even if probes do not find it. A straight
    # probe cannot follow a curved valley, but the Gauss-Newton matrix of a fit sees along it.
    credible: bool = False
    stale: Array | bool = False  # whether such a factor is from too far away to give a verdict


class Finding(NamedTuple):
    """What the costly parts of the test have found."""

    optimal: Array
    accuracy: Array
    functions: Array  # at how many points they evaluated the functions
    gradients: Array  # and at how many the gradient
    lead: Array  # a step that they have shown to lead down, in the user's units, or else zeros
    steepness: Array  # for the next `Criteria`
    awaited: Array  # likewise

    @property
    def spent(self) -> Evaluations:
        return Evaluations(self.functions, self.gradients, count(0))


class _Candidate(NamedTuple):
    """A feasible point whose first-order residuals are worth a closer look."""

    landscape: Landscape
    balance: Balance
    criteria: Criteria
    allowed: Array  # the residual that counts as none beside the objective's gradient
    changes: Array  # from `look_nearby`, or zeros if they were not needed
    resolution: Array  # the move that is too small to matter, as a share of a variable's unit
    due: Array  # false only in a batch in lockstep, where every member takes every branch


def check_kkt(
    form: Form,
    point: Point,
    multipliers: Array,
    criteria: Criteria,
    means: Means,
    stuck: Array | bool = False,
    resolution: float = RESOLUTION,
) -> tuple[Check, Finding]:
    """Test a point. If the method is `stuck`, it is enough that rounding is all that is left."""
    tol, balance = criteria.tol, balance_at(form, point, multipliers, criteria)
    valid, zeros = balance.feasible & xp.isfinite(point.value), xp.zeros_like(point.x)
    none = count(0)
    nothing = Finding(flag(False), tol, none, none, zeros, criteria.steepness, criteria.awaited)
    if not form.functions.has_objective:
        return balance.check(form, valid, tol), nothing

    # 1. Compare the residuals with the objective's gradient.
    noise, slope = ROUNDINGS * epsilon(tol), norm(point.gradient)
    allowed = xp.maximum(tol * norm(xp.where(balance.held, 0, point.gradient)), noise * slope)
    allowed = allowed + gradient_error(point, balance.multipliers)
    balanced = (largest(balance.unbalanced) <= allowed) & (balance.complementarity <= tol * slope)
    residual = xp.maximum(largest(balance.unbalanced), balance.complementarity)
    share, stuck = xp.maximum(resolution * tol, noise), xp.asarray(stuck)
    if point.noise is not None and point.noise.gradient is not None:
        # Steps that follow a gradient of mere rounding wander for ever, and so count as stuck.
        stuck = stuck | (balance.unbalanced < point.noise.gradient * form.scale).all()

    def examine() -> Finding:
        # 2. A gradient that vanishes cannot be compared with itself, but it can with its change.
        room = slacks_of(balance.residual, point.x, form.limits.lower, form.limits.upper)
        fixed, measured = room <= tol * sizes(point.x), ~balanced | stuck
        landscape = Landscape(form, point, balance.multipliers, fixed, means.admissible)
        changes, jumps, spent = look_nearby(landscape, criteria, share / RESOLUTION, measured)
        small = balanced | (residual <= allowed + share * largest(changes))

        # 3. Estimate the gain that is left.
        near = due & (small | stuck) & ~jumps
        candidate = _Candidate(
            landscape, balance, criteria, allowed, changes, resolution * tol, near
        )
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


def _second_order(candidate: _Candidate, means: Means, small: Array, stuck: Array) -> Finding:
    """Whether nothing worth having is left, at a point whose residuals may be `small`."""
    landscape, balance, criteria = candidate[:3]
    form, point, tol = landscape.form, landscape.point, criteria.tol
    near, own = xp.sqrt(tol), own_sizes(form, point, criteria)
    terms = term_sizes(form, point, balance.multipliers)
    yardstick, blur, rounding = _yardstick(candidate, own, terms, small)
    gain = _estimate(candidate, means, stuck, yardstick, terms)
    left = gain.value + _gap(candidate, gain.multipliers, yardstick.worth)

    # A steep variable must not hide a flat one, so each is either balanced or all but still.
    moves = abs(gain.step) / own
    each = (moves <= near) | (balance.unbalanced <= near * terms + yardstick.slope_error)
    converged = small & each.all() & (left <= yardstick.worth)
    # If rounding x changes the objective by a fair share of itself, only the step shows anything.
    resolved = (blur <= near * abs(point.value)) | (largest(moves) <= ROUNDINGS * tol)
    # A factor that is of no use finds no gain either, which must not pass for evidence.
    seen = (gain.unexplained <= UNEXPLAINED) | (small & (gain.probes > 0))
    optimal = seen & ~gain.lost & resolved & (converged | (stuck & (left <= rounding)))
    accuracy = xp.where(converged, tol, xp.clip(largest(moves), tol, 1))
    accuracy = xp.maximum(accuracy, largest(tol / balance.shares))
    lead = xp.where((gain.probes > 0) & (gain.value > yardstick.worth), gain.step * form.scale, 0)
    return Finding(
        optimal, accuracy, gain.probes, gain.probes, lead, criteria.steepness, criteria.awaited
    )


def _yardstick(
    candidate: _Candidate, own: Array, terms: Array, small: Array
) -> tuple[Yardstick, Array, Array]:
    """The yardstick, what rounding x does to the objective, and the objective's whole rounding.

    `own` are the sizes of the variables, and `terms` those of the terms in the gradient.
    """
    (form, point, multipliers, fixed, _), balance, criteria, _, changes, resolution, _ = candidate
    eps, value = epsilon(own), abs(point.value)
    slopes, curvatures = (xp.where(fixed, 0, a) for a in (abs(point.gradient), changes / own))
    # A unit is never more than the user's own, so a variable earns nothing by being far from zero.
    rounded = 2 * eps * abs(point.x)
    slight = xp.maximum(rounded, resolution * xp.minimum(own, 1 / form.scale))
    blur, bend = (slopes + curvatures * rounded) @ rounded, curvatures * slight @ slight
    noise, measured = ROUNDINGS * eps * value, form.number(0)
    if point.noise is not None and point.noise.step is not None:
        noise = noise + point.noise.objective
    elif point.noise is not None:
        # An exact gradient sees through noise in the values, so there it excuses only so much.
        measured = xp.minimum(point.noise.objective, xp.sqrt(criteria.tol) * value)
    # A value of zero gives no yardstick, so there a move that is too small to matter gives one.
    moved, tolerated = slopes @ slight + bend, criteria.tol * value
    moved = xp.where(value <= VANISHING * moved, moved, xp.minimum(moved, ROUNDINGS * tolerated))
    # A slope that no constraint balances would vanish at the minimum, so it excuses nothing.
    spare = xp.minimum(slopes, abs(balance.residual)) @ rounded
    worth = noise + measured + blur + xp.where(small, tolerated + moved - spare, 0)

    # In a sum of squares, large terms cancel within each residual, where no gradient shows them.
    # A variable's own curvature is at most its share of the change that all of them made together.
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
    """The remaining gain, with the whole multipliers of the constraints and the bounds."""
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
    # A method may be stuck because its factor is wrong, so then only probes count.
    # An unclear one is trusted within a wide margin, and not at all where the gradient vanishes.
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


def _gap(candidate: _Candidate, multipliers: Array, worth: Array) -> Array:
    """What the objective would change by if each row went exactly to the limit that holds it.

    It is infinite if the multipliers have shown that some row should be let go.
    """
    form, point = candidate.landscape[:2]
    low, high = form.limits.step_limits(point)
    costs = abs(multipliers) * xp.where(multipliers > 0, -low, high)
    costs = costs * form.limits.stack(candidate.balance.shares, form.number(1))
    astray = (costs > worth) & ~form.limits.equality_rows
    force = largest(xp.where(astray, abs(multipliers) * row_scales(form, point), 0))
    none = candidate.allowed + ROUNDINGS * epsilon(worth) * largest(candidate.changes)
    return xp.where(force > none, np.inf, abs(xp.where(astray, 0, finite_or_zero(costs)).sum()))
