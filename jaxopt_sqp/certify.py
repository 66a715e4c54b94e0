"""Examine any point, from any solver, for first- and second-order optimality.

A *row* is one constraint value, or one variable with its bounds. An active row is *strong* if its
multiplier is clearly other than zero, and otherwise *weak*.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import examining_view
from jaxopt_sqp.algebra.execute import Apart, Audited, execute
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    SOLVE_ROUNDINGS,
    PyTree,
    all_finite,
    count,
    epsilon,
    largest,
    length,
    norm,
    select,
    sizes,
    smallest,
)
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.optimality.audit import Claim, agrees, claim_at
from jaxopt_sqp.optimality.criteria import Criteria, allowed_violation, slacks_of
from jaxopt_sqp.optimality.crossover import ActiveSet, crossover
from jaxopt_sqp.optimality.doubts import Doubt, doubt_at
from jaxopt_sqp.optimality.held import is_definite
from jaxopt_sqp.optimality.kkt import Means, check_kkt
from jaxopt_sqp.optimality.noise import measure_noise
from jaxopt_sqp.optimality.residuals import curvature_scale, row_scales, touching
from jaxopt_sqp.optimality.scales import RANGE, Origin, fresh_scale, slope_at
from jaxopt_sqp.problem.certificate import Certificate, Rows, Verdict
from jaxopt_sqp.problem.inputs import ravel, read_tolerance
from jaxopt_sqp.problem.normalise import normalise, read_point
from jaxopt_sqp.problem.point import Point, Units
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.traces.kernel.primitive import fuse

# A row can be active if it is within this many times `tol` of its limit.
AT_LIMIT = 10
# A multiplier or an eigenvalue is unclear below `tol` times this share of the largest curvature.
UNCLEAR_SHARE = 1e-2
# An eigenvalue is also unclear below this many roundings of the largest one.
EIGENVALUE_ROUNDINGS = 3 * ROUNDINGS


@on_device_of_arguments
def certify(problem: Statement, x: PyTree, tol: float | None = None) -> Certificate:
    """Check whether a point is a local minimum, and report what holds it there.

    The point may come from any solver. Its multipliers are computed here, and are never taken on
    trust. The functions must be smooth at the point: a minimum on a kink is called
    `NOT_STATIONARY`. It works under `jit` and `vmap`.

    Args:
        problem: A `Problem` or a `ControlProblem`.
        x: The point, written as a start for `solve` is, or a `Solution`.
        tol: How accurate the point is meant to be. The default is 1e-6 in float64 and 1e-3 in
            float32. Loosen it for a point that has been rounded.

    Returns:
        A `Certificate`. Its `verdict` says what kind of point this is, `differentiable` says
            whether a derivative of the solution can be trusted, and printing it gives a sensitivity
            report.

    Raises:
        TypeError: If `problem` is not a problem, or JAX cannot trace one of its functions.
        ValueError: If the point is not finite or does not fit the bounds, or `tol` is not between 0
            and 1.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2nd edition, 2006, sections 12.3 and 12.5.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> circle = jsqp.Problem(lambda x: x[0], jsqp.eq(lambda x: x @ x, 1))
        >>> [jsqp.certify(circle, x).verdict.name for x in ([-1, 0], [1, 0], [0, 1])]
        ['MINIMUM', 'NOT_MINIMUM', 'NOT_STATIONARY']
    """
    x = read_point(problem, x.x if isinstance(x, Solution) else x, exact=True)
    dtype = jax.tree.leaves(x)[0].dtype
    tol = read_tolerance((1e-6 if dtype.itemsize == 8 else 1e-3) if tol is None else tol, dtype)
    apart = Apart(_certify, derivatives=None, blank=None)
    return execute(_certify, None, normalise(problem, x), x, x, tol, apart=apart)


def _certify(_: None, form: Form, x: PyTree, tol: Array) -> Audited:
    form, x, tol = flow.frozen((form, x, tol))
    form = examining_view(form).with_bounds()
    certificate, claim = fuse(lambda: _examine(form, ravel(x, form.dtype), form.number(tol)))
    agreed = agrees(form, claim)
    code = xp.where(agreed, certificate._code, Verdict.INCONCLUSIVE.value)
    return Audited(replace(certificate, _code=code), agreed)


class _Activity(NamedTuple):
    """Marks for the rows at their lower limit, those at their upper limit, and the strong ones."""

    at_low: Array
    at_high: Array
    strong: Array

    @property
    def active(self) -> Array:
        return self.at_low | self.at_high | self.strong


class _SecondOrder(NamedTuple):
    """What the curvature along the active rows says of the point."""

    curvature: Array  # the least along the strong rows, in the user's units
    independent: Array
    minimum: Array
    saddle: Array


def _examine(form: Form, x: Array, tol: Array) -> tuple[Certificate, Claim | None]:
    """Return the certificate, and the numbers behind it that JAX's own must confirm."""
    inside = form.limits.clip(x)
    origin = Origin.at(inside, form.limits.lower, form.limits.upper)
    form, point = _in_own_units(form, inside, origin, AT_LIMIT * tol)
    x, exact, equality = x / form.scale, form.functions.has_hessian, form.limits.equality_rows

    # 1. Find the multipliers that have the right signs.
    at_low, at_high = touching(form, point, AT_LIMIT * tol)
    signed = _multipliers(form, point, tol)
    hessian = form.hessian(point.x, signed[: form.m]) if exact else 0 * form.identity()
    slope = xp.maximum(norm(point.gradient), UNCLEAR_SHARE * curvature_scale(form, point, hessian))
    clear = (abs(signed) * row_scales(form, point) > tol * slope) | equality

    # 2. Test as a solve does. A row that is only near its limit needs a clear multiplier.
    criteria = Criteria.at(form, point, tol, origin, form.number(np.inf))
    slacks = slacks_of(signed[: form.m], point.constraints, form.limits.low, form.limits.high)
    holds = clear[: form.m] | (slacks <= allowed_violation(form, point, criteria))
    means = Means(exact and not isinstance(form, LowRank))
    check, _ = check_kkt(
        form, point, holds * signed[: form.m], criteria, means, stuck=True, resolution=1.0
    )
    feasible = (
        check.feasible & (xp.abs(x - point.x) <= tol * sizes(x)).all() & all_finite(point[:3])
    )

    # 3. Find the active set as a derivative does, and the curvature along it. Away from a KKT
    # point, that set belongs to some other point.
    found = crossover(form, point, hessian if exact else _stiff(form, point, tol), signed, tol)
    near = _Activity(at_low, at_high, (clear & (at_low | at_high)) | equality)
    strong = (found.sides != 0) & ~found.weak
    rows = select(check.optimal, _Activity(found.at_low, found.at_high, strong), near)
    second = _second_order(form, point, hessian, found, rows, tol)

    # 4. Report. Away from a KKT point, multipliers of free sign show which constraint to let go.
    free = _project(form, point, -point.gradient, near.active, near.active)[1]
    low, high = form.limits.step_limits(point._replace(x=x))
    per_row = form.limits.stack(form.number(1), form.scale)
    slacks = xp.minimum(-low, high) * per_row
    multipliers = xp.where(found.settled, found.multipliers, signed)
    multipliers = xp.where(check.optimal, multipliers, free) / per_row
    constraints, variables = (partial(_of_kind, form, bounds) for bounds in (False, True))
    claim = claim_at(form, point, tol, (hessian, signed[: form.m]) if exact else None)
    curvature = second.curvature
    return Certificate(
        _code=_verdict(feasible, check.optimal, second.minimum, second.saddle),
        value=point.value,
        violation=largest(-slacks),
        stationarity=check.stationarity,
        complementarity=check.complementarity,
        multipliers=constraints(multipliers),
        bound_multipliers=variables(multipliers),
        slacks=constraints(slacks),
        bound_slacks=variables(slacks),
        active=constraints(rows.active),
        active_bounds=variables(rows.active),
        independent=second.independent,
        strictly_complementary=(rows.strong | ~rows.active).all()
        & (found.settled | ~check.optimal),
        curvature=curvature if exact else xp.where(xp.isinf(curvature), curvature, np.nan),
        _rows=_reported_rows(form, point, x, multipliers * per_row, criteria),
    ), claim


def _reported_rows(
    form: Form, point: Point, x: Array, multipliers: Array, criteria: Criteria
) -> Rows:
    """Return the figures of the printed tables in the user's units. x may be out of bounds."""
    limits, per_row = form.limits, form.limits.stack(form.number(1), form.scale)
    # A variable at zero goes by its scale. A soft constraint is shown without its excess.
    size, own = xp.where(abs(point.x) > criteria.tol, abs(point.x), 1), point.constraints
    pull = abs(point.gradient) @ size
    if (excess := form.layout.is_excess).any():
        size = xp.where(excess, 0, size)
        own = own - form.push(point.jacobian, xp.where(excess, point.x, 0))
    slopes = form.row_norms(point.jacobian, size)
    effects = abs(multipliers) * limits.stack(slopes, size) / xp.maximum(pull, smallest(pull))
    columns = (own, x), (limits.low, limits.lower), (limits.high, limits.upper)
    values, low, high = (limits.stack(*column) for column in columns)
    allowed = limits.stack(allowed_violation(form, point, criteria), criteria.tol * sizes(x))
    violated = ~(xp.maximum(low - values, values - high) <= allowed)
    slopes = xp.concatenate([slopes, pull[None]])
    return Rows(values * per_row, low * per_row, high * per_row, effects, violated, slopes)


def _multipliers(form: Form, point: Point, tol: Array) -> Array:
    """Return the multipliers of the right signs that best balance the gradient.

    The rows at their limits first balance what they can. The rest is left to the rows within √tol
    of a limit, on which an interior-point method leaves small multipliers.
    """

    def widen(multipliers: Array, reach: Array) -> tuple[Array, Array]:
        at_low, at_high = (at | (multipliers != 0) for at in touching(form, point, reach))
        rest = point.gradient - form.pull_rows(point.jacobian, multipliers)
        return (multipliers + _project(form, point, -rest, at_low, at_high)[1],) * 2

    reaches = xp.stack([AT_LIMIT * tol, xp.sqrt(tol)])
    return flow.scan(widen, xp.zeros(form.rows, form.dtype), reaches)[-1]


def _stiff(form: Form, point: Point, tol: Array) -> Hessian:
    """Return a stand-in for a missing Hessian that keeps Newton's step within √tol of x's size."""
    return slope_at(point) / (xp.sqrt(tol) * length(point.x)) * form.identity()


def _second_order(
    form: Form, point: Point, hessian: Hessian, found: ActiveSet, rows: _Activity, tol: Array
) -> _SecondOrder:
    """Decide from the curvature whether the point is a minimum, a saddle or neither."""
    exact, (at_low, at_high, strong) = form.functions.has_hessian, rows
    scale, lowest = (
        curvature_scale(form, point, hessian),
        partial(_lowest_curvature, form, point, hessian),
    )
    curvature, direction, _ = on_strong = lowest(strong)
    on_all, _, independent = flow.cond(
        (rows.active == strong).all(), lambda: on_strong, lambda: lowest(rows.active)
    )
    flat = xp.maximum(tol * UNCLEAR_SHARE, EIGENVALUE_ROUNDINGS * epsilon(scale)) * scale
    flat = flat + tol * scale * (curvature < 0)

    # Weakly active rows allow only some directions. Those nearest to the lowest one are tried.
    def along(sign: Array) -> Array:
        step = _project(form, point, sign * direction, at_low | strong, at_high | strong)[0]
        return xp.where(norm(step) > tol**0.5, step @ form.curve(hessian, step) / (step @ step), 0)

    descends = xp.minimum(on_all, flow.vmap(along)(form.number([1, -1])).min()) < -flat
    linear = all(function.linear for function in form.layout.constraints)
    minimum = curvature > flat
    if exact:
        # A steep variable hides the others from an eigenvalue, but not from the factor's pivots.
        comparable = ~minimum & (found.system.held == strong).all()
        minimum = flow.cond(comparable, lambda: is_definite(form, found.system), lambda: minimum)
        # A weak row leaves a minimum what it is, and shows in `strictly_complementary`.
        minimum = minimum & (doubt_at(form, point.x, found, tol) <= Doubt.WEAK_ROW.value)
    return _SecondOrder(
        _users_curvature(form, point, hessian, strong, curvature),
        independent,
        minimum,
        descends & (independent | linear),
    )


def _users_curvature(
    form: Form, point: Point, hessian: Hessian, held: Array, in_own_units: Array
) -> Array:
    """Return the least curvature along the `held` rows in the user's units."""

    def unscaled() -> Array:
        users = form.in_units(Units(xp.ones_like(point.x)))
        plain = form.scale_hessian(hessian, 1 / form.scale)
        return _lowest_curvature(users, users.converted(point, form.scale), plain, held)[0]

    return flow.cond((form.scale != 1).any(), unscaled, lambda: in_own_units)


def _verdict(feasible: Array, stationary: Array, minimum: Array, saddle: Array) -> Array:
    verdicts = Verdict.INFEASIBLE, Verdict.NOT_STATIONARY, Verdict.MINIMUM, Verdict.NOT_MINIMUM
    cases = [~feasible, ~stationary, minimum, saddle]
    return count(xp.select(cases, [v.value for v in verdicts], Verdict.INCONCLUSIVE.value))


def _in_own_units(form: Form, x: Array, origin: Origin, tol: Array) -> tuple[Form, Point]:
    """Return the form with a scale for each variable that suits x, and the point in that form.

    In a solve, long steps can enlarge a scale. There are none here, so the Hessian may do so
    instead, by as much as steps could.
    """
    point = form.point_at(x)
    at_low, at_high = touching(form, point, tol)
    multipliers = _project(form, point, -point.gradient, at_low, at_high)[1][: form.m]
    curvatures = (
        abs(form.diagonal(form.hessian(x, multipliers)))
        if form.functions.has_hessian
        else xp.zeros_like(x)
    )
    origin = origin._replace(size=xp.where(curvatures > 0, RANGE, 1) * origin.size)
    scale = fresh_scale(form, point, multipliers, curvatures, origin)
    noise = (
        measure_noise(form.in_units(Units(scale)), x / scale)
        if form.layout.difference_step
        else None
    )
    form = form.in_units(Units(scale, noise))
    if noise is None:
        return form, form.converted(point, xp.ones_like(x))
    return form, form.linearise(x / scale, *point[1:3])


def _of_kind(form: Form, bounds: bool, rows: Array) -> PyTree:
    """Return the entries of either the bounds or the constraints, in the user's structure."""
    return (
        form.functions.variables(rows[form.m :])
        if bounds
        else form.functions.by_constraint(rows[: form.m])
    )


def _project(
    form: Form, point: Point, vector: Array, at_low: Array, at_high: Array
) -> tuple[Array, Array]:
    """Return the nearest direction that the marked rows allow, and the multipliers of that."""
    equality = form.limits.equality_rows
    low, high = xp.where(at_low | equality, 0, -np.inf), xp.where(at_high | equality, 0, np.inf)
    noise = SOLVE_ROUNDINGS * epsilon(vector) * norm(vector) * row_scales(form, point)
    hard = xp.full(form.m, np.inf, form.dtype)
    qp = QP(
        form.identity(), -vector, point.jacobian, form.number(low), form.number(high), hard, noise
    )
    solution = form.solve_qp(
        qp, count(at_low) - count(at_high & ~at_low), form.number(smallest(vector))
    )
    return solution.step, solution.multipliers


def _lowest_curvature(
    form: Form, point: Point, hessian: Hessian, held: Array
) -> tuple[Array, Array, Array]:
    above = 2 * curvature_scale(form, point, hessian)
    return form.lowest_curvature(hessian, point.jacobian, held, above)
