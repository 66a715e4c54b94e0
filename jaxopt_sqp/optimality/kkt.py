"""The one test of optimality, which every method's `SOLVED` has passed.

Each condition is measured against a quantity in the same units, so that no change of units alters
the verdict. docs/statuses.md states the test.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    SOLVE_ROUNDINGS,
    count,
    entry,
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    largest,
    norm,
    sizes,
)
from jaxopt_sqp.optimality.criteria import (
    LEAST_SLOPE,
    Criteria,
    allowed_violation,
    is_feasible,
    multiplier_limit,
    objective_rounding,
    rounding,
    row_rounding,
)
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point

# Where the gradient vanishes, it is compared with its own change over this many times `tol`.
NEARBY = 1e-2
# What is this many lengths away is out of reach. Linearisations that meet only there conflict, and
# a point that is so far from the start may be running away along a valley.
FAR = 100
# At a kink, stationarity is held to this share of the root of the tolerance, and the errors of the
# linearisations to the square of that.
KINK_SHARE = 0.1
# Among more than `MANY` entries, some hardly change along one direction by chance. So up to this
# many directions are tried, while each leaves at most the second share of the entries in doubt.
DIRECTIONS, DOUBTFUL_SHARE = 4, 0.5

Admissible = Callable[[Form, Array], Array]


class Probes(NamedTuple):
    """What nearby gradients have shown, for the criteria of the next test."""

    gradients: Array
    steepness: Array
    awaited: Array | None


class Check(NamedTuple):
    """The KKT residuals at a point, in the user's units, and the verdict on them."""

    multipliers: Array
    bound_multipliers: Array
    violation: Array
    stationarity: Array
    complementarity: Array
    feasible: Array
    optimal: Array
    accuracy: Array  # the tolerance, or what noise or a kink allowed


class Blend(NamedTuple):
    """A combination of gradients from several points, which stands for the gradient at a kink."""

    multipliers: Array
    residual: Array  # the Lagrangian's gradient
    terms: Array  # the magnitudes of its terms
    slope: Array  # of the objective
    changes: Array  # of the Lagrangian's gradient over a length
    error: Array  # of the linearisations, at the point that they are to stand for
    blur: Array  # how far from their points the gradients were taken, in lengths


def _slacks(multipliers: Array, values: Array, low: Array, high: Array) -> Array:
    """The distance to the limit that the sign of each multiplier points at."""
    return xp.where(multipliers > 0, values - low, high - values)


class _Balance(NamedTuple):
    """The Lagrangian's gradient, and how the constraints are met."""

    multipliers: Array
    residual: Array  # the Lagrangian's gradient
    held: Array  # by a bound
    unbalanced: Array  # the rest, beyond what measured rounding explains
    complementarity: Array
    violation: Array
    feasible: Array


def _beyond_rounding(form: Form, point: Point, residual: Array) -> Array:
    measured = None if point.noise is None else point.noise.gradient
    return (
        abs(residual) if measured is None else xp.maximum(abs(residual) - measured * form.scale, 0)
    )


def _balance(
    form: Form, point: Point, multipliers: Array, criteria: Criteria, blended: Array | None = None
) -> _Balance:
    """Multipliers that point at no limit nearby are dropped, and bounds take what they can."""
    x, near = point.x, xp.sqrt(criteria.tol)
    extents = form.row_norms(point.jacobian, sizes(x))
    error = row_rounding(point, extents)
    met = (
        largest(form.limits.violations(point.constraints)),
        is_feasible(form, point, criteria, error),
    )
    slacks = _slacks(multipliers, point.constraints, form.limits.low, form.limits.high)
    slacks = slacks - xp.clip(slacks, -ROUNDINGS * error, ROUNDINGS * error)
    touches = (slacks <= near * extents) | (form.limits.low == form.limits.high)
    residual = blended
    if residual is None:
        multipliers = xp.where(touches & (norm(point.gradient) > 0), multipliers, 0)
        residual = point.gradient - form.pull(point.jacobian, multipliers)
    # A degenerate constraint is feasible this far from its root, so no more is asked of it here.
    counted = xp.where(
        abs(multipliers) > multiplier_limit(point, criteria), near / LEAST_SLOPE**0.5, 1
    )
    complementarity = largest(abs(multipliers * finite_or_zero(slacks)) * counted)
    excess = _beyond_rounding(form, point, residual)
    if not form.limits.bounded:
        return _Balance(
            multipliers, residual, xp.zeros(form.n, bool), excess, complementarity, *met
        )
    room = _slacks(residual, x, form.limits.lower, form.limits.upper)
    held = room <= near * sizes(x)
    room = xp.where(held, xp.maximum(room - ROUNDINGS * epsilon(x) * abs(x), 0), 0)
    return _Balance(
        multipliers,
        residual,
        held,
        xp.where(held, 0, excess),
        xp.maximum(complementarity, largest(excess * room)),
        *met,
    )


def gradient_error(point: Point, multipliers: Array) -> Array:
    """What finite differences leave uncertain in the Lagrangian's gradient: three deviations of a
    central one, and one more for its truncation."""
    noise = point.noise
    if noise is None or noise.step is None:
        return xp.zeros_like(point.value)
    return 4 * (noise.objective + abs(multipliers) @ noise.constraints) / noise.step


def check_kkt(
    form: Form,
    point: Point,
    multipliers: Array,
    criteria: Criteria,
    admissible: Admissible | None = None,
    nearby: float = NEARBY,
    test: bool = True,
    stuck: Array | bool = False,
) -> tuple[Check, Probes]:
    """Test feasibility, stationarity, signs and complementarity. Without `test`, only measure.

    A vanishing gradient cannot be compared with itself, so it is compared with the gradient at a
    nearby point. That costs an evaluation, which is made only if the known steepness says that it
    could help.
    """
    tol, eps, slope = criteria.tol, epsilon(point.x), norm(point.gradient)
    balance = _balance(form, point, multipliers, criteria)
    unbalanced, complementarity = balance.unbalanced, balance.complementarity
    noise = ROUNDINGS * eps * slope
    allowed = xp.maximum(tol * norm(xp.where(balance.held, 0, point.gradient)), noise)
    allowed = allowed + gradient_error(point, balance.multipliers)
    balanced = (largest(unbalanced) <= allowed) & (complementarity <= tol * slope)
    share = xp.maximum(nearby * tol, ROUNDINGS * eps)
    # In a narrow valley the gradient is small beside its change, but of two steps one is long.
    settling = xp.maximum(criteria.stride, criteria.earlier) <= xp.sqrt(tol)
    credit = xp.where(settling, share, xp.minimum(share, SOLVE_ROUNDINGS * eps))
    residual = xp.maximum(largest(unbalanced), complementarity)
    nearly = residual <= credit * criteria.steepness
    unprobed = Probes(count(0), criteria.steepness, criteria.awaited)

    def in_doubt(terms: Array, own: Array, changes: Array) -> Array:
        """The entries that fail, given the changes over a length."""
        most = largest(own)
        allowance = xp.maximum(xp.maximum(credit * own, eps * most), allowed)
        complementary = complementarity <= xp.maximum(tol * slope, share * most)
        vanishes = (unbalanced <= allowance) & (
            complementary & _settled(form, point, balance, criteria)
        )
        # An effect that is lost in rounding counts as none, if a bound or a stall keeps it so.
        room = xp.where(
            stuck,
            1,
            sizes(_slacks(balance.residual, point.x, form.limits.lower, form.limits.upper)),
        )
        changes = changes + objective_rounding(point) / (room * xp.sqrt(tol))
        fewer = _without_negligible(form, point, balance, tol * xp.maximum(slope, most))
        each = _is_balanced(point, balance, terms + changes, tol)
        without = _is_balanced(
            point, fewer, term_sizes(form, point, fewer.multipliers) + changes, tol
        )
        return ~((balanced | vanishes) & (each | without.all()))

    def compare_nearby(terms: Array) -> tuple[Array, Probes]:
        changes = partial(_gradient_changes, form, point, balance, terms, criteria, admissible)
        if criteria.awaited is None:
            own, both = changes(generic_vector(form.n, form.dtype))
            return ~in_doubt(terms, own, both).any(), Probes(count(1), largest(own), None)
        own, doubts, tried = _in_several_directions(form, changes, partial(in_doubt, terms))
        return doubts == 0, Probes(tried, largest(own), xp.where(doubts == 0, np.inf, residual / 2))

    def examine() -> tuple[Array, Probes]:
        terms = term_sizes(form, point, balance.multipliers)
        plain = balanced & _is_balanced(point, balance, terms, tol).all()
        due = criteria.awaited is None or (residual <= criteria.awaited)
        return flow.cond(~plain & due, lambda: compare_nearby(terms), lambda: (plain, unprobed))

    valid = balance.feasible & xp.isfinite(point.value)
    optimal, probes = valid & test, unprobed
    if test and form.functions.has_objective:
        hopeful = valid & (balanced | nearly)
        optimal, probes = flow.cond(hopeful, examine, lambda: (flag(False), unprobed))
    return _report(form, point, balance, optimal, tol), probes


def _in_several_directions(
    form: Form,
    changes: Callable[[Array], tuple[Array, Array]],
    in_doubt: Callable[[Array, Array], Array],
) -> tuple[Array, Array, Array]:
    """The largest changes of the objective's gradient, the entries in doubt, and the directions."""
    signs = np.random.default_rng(0).integers(2, size=(DIRECTIONS, form.n), dtype=np.int8) * 2 - 1

    def again(last: tuple[Array, ...]) -> tuple[Array, ...]:
        *seen, doubts, _, tried = last
        direction = entry(xp.asarray(signs), tried).astype(form.dtype)
        own, both = map(xp.maximum, seen, changes(direction))
        left = count(in_doubt(own, both).sum())
        return own, both, left, (left > 0) & (left <= DOUBTFUL_SHARE * doubts), tried + 1

    zeros = xp.zeros_like(form.scale)
    start: tuple[Array, ...] = zeros, zeros, count(form.n), flag(True), count(0)
    own, _, doubts, _, tried = flow.while_loop(lambda c: c[3] & (c[4] < DIRECTIONS), again, start)
    return own, doubts, tried


def check_blend(form: Form, point: Point, blend: Blend, criteria: Criteria) -> Check:
    """The same test at a kink, where the gradient is known less well than the value."""
    tol, balance = criteria.tol, _balance(form, point, blend.multipliers, criteria, blend.residual)
    unbalanced, error = balance.unbalanced, gradient_error(point, blend.multipliers)
    accuracy = KINK_SHARE * xp.sqrt(tol)
    balanced = largest(unbalanced) <= accuracy * blend.slope + error
    each = (unbalanced <= xp.sqrt(tol) * (blend.terms + blend.changes) + error).all()
    uncertain = blend.blur * blend.terms.sum() + ROUNDINGS * objective_rounding(point)
    near = blend.error <= accuracy**2 * blend.slope + uncertain
    near = near & (balance.complementarity <= tol * blend.slope + uncertain)
    return _report(form, point, balance, balance.feasible & balanced & each & near, accuracy)


def _report(form: Form, point: Point, balance: _Balance, optimal: Array, tol: Array) -> Check:
    return Check(
        balance.multipliers,
        xp.where(balance.held, balance.residual, 0) / form.scale,
        balance.violation,
        norm(xp.where(balance.held, 0, balance.residual) / form.scale),
        balance.complementarity,
        balance.feasible,
        optimal,
        tol if point.noise is None else xp.maximum(tol, point.noise.accuracy),
    )


def _is_balanced(point: Point, balance: _Balance, terms: Array, tol: Array) -> Array:
    """Whether the terms in each entry of the gradient cancel to the root of `tol`.

    No other variable enters this, so a steep one cannot hide a flat one.
    """
    allowed = xp.sqrt(tol) * terms + gradient_error(point, balance.multipliers)
    return balance.unbalanced <= allowed


def _without_negligible(form: Form, point: Point, balance: _Balance, least: Array) -> _Balance:
    """Without the multipliers whose terms are no larger than `least`."""
    matters = abs(balance.multipliers) * form.row_norms(point.jacobian) > least
    fewer = xp.where(matters, balance.multipliers, 0)
    residual = point.gradient - form.pull(point.jacobian, fewer)
    unbalanced = xp.where(balance.held, 0, _beyond_rounding(form, point, residual))
    return balance._replace(multipliers=fewer, residual=residual, unbalanced=unbalanced)


def _settled(form: Form, point: Point, balance: _Balance, criteria: Criteria) -> Array:
    """Far out along a valley any gradient is small beside its change, so it must have fallen."""
    usual = criteria.origin.size / form.scale
    fallen = largest(balance.unbalanced * usual) <= xp.sqrt(criteria.tol) * criteria.slope
    return (abs(point.x) <= FAR * usual).all() | fallen


def _gradient_changes(
    form: Form,
    point: Point,
    balance: _Balance,
    terms: Array,
    criteria: Criteria,
    admissible: Admissible | None,
    direction: Array,
) -> tuple[Array, Array]:
    """How much each entry of the objective's gradient, and of the Lagrangian's, changes over a
    length, measured over a short one.

    The Hessian would mislead: beside a singularity, as in x·log(x), it is huge although the
    gradient hardly changes. So would a scale that a steep neighbour has enlarged.
    """
    x, distance = point.x, epsilon(point.x) ** 0.25
    own = xp.maximum(abs(x), xp.minimum(criteria.origin.size / form.scale, 1))
    step = xp.where(balance.held, 0, distance * own * direction)
    if form.limits.bounded:
        step = xp.where(
            (x + 2 * step < form.limits.lower) | (x + 2 * step > form.limits.upper), -step, step
        )
        # Stop half way to a bound, where the gradient may be singular.
        step = xp.clip(step, (form.limits.lower - x) / 2, (form.limits.upper - x) / 2)
    nearby = form.limits.move(x, step)
    if admissible is not None:
        opposite = form.limits.move(x, -step)
        nearby = xp.where(
            admissible(form, nearby), nearby, xp.where(admissible(form, opposite), opposite, x)
        )
    there, multipliers = form.linearise(nearby, *point[1:3]), balance.multipliers
    residual = there.gradient - form.pull(there.jacobian, multipliers)
    objective, lagrangian = abs(there.gradient - point.gradient), abs(residual - balance.residual)
    # Terms that vanish at x, and cancel nearby, leave only their rounding.
    changed = abs(term_sizes(form, there, multipliers) - terms)
    lagrangian = xp.maximum(lagrangian, xp.sqrt(criteria.tol) * changed)
    error = 2 * gradient_error(point, balance.multipliers)
    own, both = (xp.maximum(change - error, 0) for change in (objective, objective + lagrangian))
    return finite_or_zero(own) / distance, finite_or_zero(both) / distance


def conflict(form: Form, point: Point, weights: Array, criteria: Criteria) -> tuple[Array, Array]:
    """Whether a weighted sum of the constraints misses the tolerance and cannot improve nearby.

    This is Farkas's certificate for the linearised constraints. Also returns the weights of the
    bounds that take part in it, in the user's units.
    """
    slacks = _slacks(weights, point.constraints, form.limits.low, form.limits.high)
    shortfall = -xp.where(weights != 0, abs(weights) * slacks, 0).sum()
    shortfall = shortfall - abs(weights) @ allowed_violation(
        form, point, criteria, rounding(form, point)
    )
    descent = -form.pull(point.jacobian, weights)
    reach = FAR * sizes(point.x)
    room = xp.minimum(_slacks(descent, point.x, form.limits.lower, form.limits.upper), reach)
    at_bound = room <= epsilon(room) ** 0.5 * reach
    return shortfall > abs(descent) @ room, xp.where(at_bound, descent, 0) / form.scale
