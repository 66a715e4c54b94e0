"""Estimate the covariance of fitted parameters, on the tangent space of the active constraints.

A *row* is one constraint value, or one parameter with its bounds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import dense_view
from jaxopt_sqp.algebra.dense.rooted import Rooted
from jaxopt_sqp.algebra.execute import execute
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    SOLVE_ROUNDINGS,
    PyTree,
    count,
    epsilon,
    finite_or_zero,
    flag,
    is_concrete,
    largest,
    sizes,
)
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.optimality.noise import measure_noise
from jaxopt_sqp.problem.carried import as_given
from jaxopt_sqp.problem.inputs import ravel
from jaxopt_sqp.problem.normalise import normalise, read_point
from jaxopt_sqp.problem.point import Point, Units
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.reports.names import Entries, number
from jaxopt_sqp.reports.tables import Report, Reported, Table
from jaxopt_sqp.traces.routines import call_routine

# The table lists the correlations that are at least this strong.
STRONG_CORRELATION = 0.5
# It shows at most this many parameters, and this many correlations.
MAX_LINES = 40


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Covariance(Reported):
    """The uncertainty of a fit, as `covariance` returns it. Printing it shows a table.

    Attributes:
        x: The fitted parameters.
        errors: Their standard errors, in the structure of x.
        matrix: Their covariance matrix. Its rows follow the leaves of x in the order of
            `jax.tree.leaves`, which sorts the keys of a dict.
        correlation: The same matrix, scaled to have ones on its diagonal.
        degrees_of_freedom: The number of residuals, less the number of combinations of parameters
            that they determine. It is zero for an objective that is not a sum of squares.
    """

    x: PyTree
    errors: PyTree
    matrix: Array
    correlation: Array
    degrees_of_freedom: Array

    def _report(self) -> Report:
        if not is_concrete(self.matrix) or np.ndim(self.matrix) != 2:
            return [f"Covariance(errors={self.errors})"]
        if np.isnan(self.matrix).all():
            return ["Covariance: unknown, since the solve did not succeed."]
        x, errors = Entries("x", self.x), np.sqrt(np.diag(self.matrix))
        rows = [
            (x.name(index), number(value, 7), number(error, 4), _remark(value, error))
            for index, value, error in zip(range(MAX_LINES), x.values, errors, strict=False)
        ]
        header = "parameter", "value", "standard error", ""
        parameters = Table(header, rows, "<>><", len(x) - len(rows))
        return ["Covariance of the parameters", parameters, self._correlations(x)]

    def _correlations(self, x: Entries) -> Table:
        above = np.triu(self.correlation, 1)
        pairs = np.argwhere(abs(above) >= STRONG_CORRELATION)
        pairs = pairs[np.argsort(-abs(above[tuple(pairs.T)]), kind="stable")]
        rows = [
            (f"{x.name(i)} and {x.name(j)}", f"{above[i, j]:+.4f}") for i, j in pairs[:MAX_LINES]
        ]
        return Table(("strongly correlated", "correlation"), rows, "<>", len(pairs) - len(rows))


def _remark(value: float, error: float) -> str:
    if np.isinf(error):
        return "not determined by the data"
    if error == 0:
        return "held by a limit, or fitted exactly"
    return f"({abs(error / value):.2%})" if value else ""


@on_device_of_arguments
def covariance(problem: Statement, solution: Solution, *, weighted: bool = False) -> Covariance:
    """Estimate the covariance and the standard errors of the parameters of a fit.

    For a `sum_of_squares` the covariance is σ²(JᵀJ)⁻¹, where J is the Jacobian of the residuals and
    σ² is their variance. With a robust loss it is Huber's estimate. Any other objective is taken to
    be a negative log-likelihood, whose Hessian is inverted.

    The parameters are taken to stay on the constraints and bounds that are active, so one that a
    bound holds has no error. One that the data do not determine has an infinite error. If the solve
    did not succeed, everything is NaN. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: The problem that was solved.
        solution: The result of `solve`, for one solve.
        weighted: Whether each residual has been divided by its known standard deviation, so that σ
            is one. Otherwise σ is estimated from the residuals.

    Returns:
        An object that prints as a table. Its `errors` are the standard errors, in the structure of
            its `x`. The rows of its `matrix` and its `correlation` follow `jax.tree.leaves(x)`. Its
            `degrees_of_freedom` are the residuals that are left over to estimate σ.

    Raises:
        TypeError: If `solution` is not a `Solution`.
        ValueError: If it is a batch, the problem has no objective, or it is too large for dense
            matrices.

    References:
        Huber, *Robust Statistics*, 1981, section 7.6.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> heights = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> mean = jsqp.Problem(jsqp.sum_of_squares(lambda m: heights - m))
        >>> round(float(jsqp.covariance(mean, jsqp.solve(mean, 0.0)).errors), 3)
        1.08
    """
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`covariance` takes the result of `solve`, but got a {type(solution).__name__}."
        )
    if np.ndim(solution.value):
        raise ValueError(
            "This is a batch of solutions. Use `jax.vmap` to call `covariance` on each."
        )
    return covariance_of(problem, solution, bool(weighted), within_bounds=True)


def covariance_of(
    problem: Statement, solution: Solution, weighted: bool, within_bounds: bool
) -> Covariance:
    """Return the covariance. Unless `within_bounds`, only equal bounds hold a parameter."""
    x = read_point(problem, solution.x, exact=True)
    stated = normalise(problem, x)
    if stated.objective is None:
        raise ValueError("A problem without an objective has no covariance.")
    given = x, solution.multipliers, solution.success
    return as_given(execute(_covariance, (weighted, within_bounds), stated, x, *given), solution.x)


class _Information(NamedTuple):
    """The inverse of the covariance before any constraint, with each parameter in its own unit."""

    matrix: Rooted
    units: Array
    accuracy: Array  # the relative error of the matrix, or of its root if it has one
    residuals: int
    noise: Array  # the variance of one residual, times the degrees of freedom


def _information(form: Form, x: Array, multipliers: Array) -> _Information:
    eps, loss, step = epsilon(x), form.functions.loss, form.layout.difference_step
    accuracy = form.number(ROUNDINGS * eps) if form.noise is None else form.noise.accuracy
    if loss is None:
        hessian = call_routine(_information, type(form).hessian, form, x, multipliers)
        units = _units(flow.frozen(abs(form.diagonal(hessian))))
        matrix = Rooted(hessian[:0], form.scale_hessian(hessian, units))
        if form.functions.needs_differences:
            accuracy = accuracy ** (3 / 4 if step else 2 / 3)
        return _Information(matrix, units, accuracy, 0, form.number(1))
    flat, jacobian = form.functions.evaluated_residuals(x)
    slopes, curvatures = loss.weights(flat)
    weights = xp.maximum(curvatures, 0)
    root = xp.where(weights > 0, xp.sqrt(xp.where(weights > 0, weights, 1)), 0)[:, None]
    root = root * loss.aligned(flat, jacobian)
    units = _units(flow.frozen(xp.square(root).sum(axis=0)))
    noise = xp.square(slopes * loss.without_scale(flat)).sum() / weights.mean()
    matrix = Rooted(root * units[None], 0 * form.identity())
    return _Information(matrix, units, accuracy, len(root), noise)


def _with_widths(form: Form, x: Array) -> Form:
    """Return the form with finite differences that suit the noise of its black boxes at x.

    Each width is first a share of its parameter. A parameter of a fit that happens to be near zero
    then gets a width that changes the residuals as much as the others' do.
    """

    def measured(scale: Array) -> Form:
        noise = measure_noise(flow.frozen(form).in_units(Units(scale)), at / scale)
        assert noise.step is not None
        return replace(form.with_functions(step=noise.step * scale), noise=noise)

    at = flow.frozen(x)
    if form.functions.loss is None:
        return measured(sizes(at))
    own = xp.where(at == 0, 1, abs(at))
    jacobian = flow.frozen(measured(own)).functions.evaluated_residuals(at)[1]
    columns = xp.sqrt(xp.square(jacobian).sum(axis=0))
    alike = xp.median(columns * own) / xp.where(columns > 0, columns, np.nan)
    return measured(xp.maximum(own, xp.fmin(alike, 1)))


def _units(curvatures: Array) -> Array:
    return xp.where(curvatures > 0, 1 / xp.sqrt(curvatures), 1)


def _active_rows(form: Form, point: Point, multipliers: Array, units: Array) -> Array:
    """Return the gradients of the active rows in these units, and zeros for the other rows.

    A row is active if letting it go would carry x past its limit. That test holds in any units, and
    ignores the small multipliers that an interior-point method leaves on other rows.
    """
    rows = xp.concatenate([point.jacobian, form.identity()]) * units[None]
    forces = form.limits.stack(multipliers, point.gradient - form.pull(point.jacobian, multipliers))
    (low, high), squares = form.limits.step_limits(point), flow.frozen(xp.square(rows).sum(axis=1))
    slacks = xp.maximum(xp.where(forces > 0, -low, high), 0)
    active = (low == high) | (abs(forces) * squares > slacks)
    return xp.where(active[:, None], rows * _units(squares)[:, None], 0)


class _Axes(NamedTuple):
    """Sets of directions, one to a row. Each set has n rows, of which the unused ones are zero."""

    determined: Array  # tangent to the active rows, and one standard deviation long
    flat: Array  # tangent, of unit length, and without curvature
    normal: Array  # across the active rows
    combinations: Array  # of those rows, whose products with the normals are the identity


def _axes(information: _Information, rows: Array, unsure: Array) -> _Axes:
    """Split the parameters' space into directions that are held, determined by the data, or flat.

    `unsure` is the curvature of each parameter that may be due to the solution's error.
    """
    matrix, size = information.matrix, len(information.units)
    left, values, right = xp.linalg.svd(rows, full_matrices=False)
    held = values > epsilon(values) ** 0.5
    tangent, normal = xp.where(held[:, None], 0, right), xp.where(held[:, None], right, 0)
    combinations = xp.where(held[:, None], left.T / xp.where(held, values, 1)[:, None], 0)
    # The normals get a unit curvature, which keeps them apart from the flat directions.
    if information.residuals:
        root = xp.concatenate([matrix.root @ tangent.T, xp.diag(held).astype(rows.dtype)])
        _, values, vectors = xp.linalg.svd(xp.linalg.qr(root, mode="r"))
        least = xp.full_like(values, information.accuracy * xp.maximum(largest(values), 1))
    else:
        squares, vectors = xp.linalg.eigh(matrix.between(tangent, tangent) + xp.diag(held))
        values, vectors = xp.sqrt(xp.maximum(squares, 0)), vectors.T
        least = xp.sqrt(size * information.accuracy + xp.square(vectors @ tangent) @ unsure)
    vectors, curved = vectors @ tangent, (values > least)[:, None]
    # Rounding must not free a parameter that the active rows hold.
    vectors = vectors * (xp.square(tangent).sum(axis=0) > (ROUNDINGS * epsilon(values)) ** 2)[None]
    determined = xp.where(curved, vectors / xp.where(curved, values[:, None], 1), 0)
    # A flat direction is known only as well as the matrix is. A smaller part of it is rounding.
    shown = abs(vectors) > xp.outer(least, xp.sqrt(xp.square(determined).sum(axis=0)))
    return _Axes(determined, xp.where(~curved & shown, vectors, 0), normal, combinations)


def _inverse(matrix: Rooted, rows: Array, axes: _Axes) -> Array:
    """Return the inverse of the matrix on the directions that the data determine.

    The axes have no derivative, so they are corrected for the matrix and the rows as those are.
    That changes nothing but rounding, and gives the result its derivatives.
    """
    identity, crossing = xp.eye(len(matrix), dtype=rows.dtype), axes.combinations @ rows
    products = crossing @ axes.normal.T
    products = products + (identity - flow.frozen(products))
    tangent = (
        axes.determined - xp.linalg.solve(products, crossing @ axes.determined.T).T @ axes.normal
    )
    inner = matrix.between(tangent, tangent)
    return tangent.T @ xp.linalg.solve(inner + (identity - flow.frozen(inner)), tangent)


def _covariance(
    options: tuple[bool, bool], form: Form, x: PyTree, multipliers: PyTree, success: Array
) -> Covariance:
    form = dense_view(form, "`covariance`").with_bounds()
    x, multipliers = ravel(x, form.dtype), ravel(multipliers, form.dtype)
    form = _with_widths(form, x) if form.layout.difference_step else form
    point, information = form.point_at(x), _information(form, x, multipliers)
    units, (weighted, within_bounds) = information.units, options
    rows = _active_rows(form, point, multipliers, units)
    holds = form.limits.equality_rows | form.limits.stack(flag(True), flag(within_bounds))
    rows = xp.where(holds[:, None], rows, 0)

    # Along a flat valley that bends, what is left of the gradient acts as a curvature.
    left = abs(point.gradient - form.pull(point.jacobian, multipliers)) * units
    free = ~rows[form.m :].any(axis=1)
    unsure = SOLVE_ROUNDINGS * xp.where(free, left, 0) / xp.maximum(abs(x) / units, 1)
    matrix, fixed_rows, unsure = jax.tree.map(
        finite_or_zero, flow.frozen((information.matrix, rows, unsure))
    )
    axes = _axes(information._replace(matrix=matrix), fixed_rows, unsure)
    inverse, flat = _inverse(information.matrix, rows, axes), axes.flat.T @ axes.flat

    fitted = xp.round(xp.trace(matrix.between(axes.determined, axes.determined)))
    freedom = xp.maximum(information.residuals - fitted, 0)
    variance = form.number(1)
    if information.residuals and not weighted:
        variance = xp.where(freedom > 0, information.noise / xp.maximum(freedom, 1), np.inf)
    # The excess of a soft constraint follows the user's own variables.
    own = slice(np.count_nonzero(~form.layout.is_excess))
    scaled = xp.where(inverse == 0, 0, variance * form.scale_hessian(inverse, units))
    found = xp.where(flat == 0, scaled, xp.where(flat > 0, np.inf, -np.inf))
    found, correlation = (
        xp.where(success, a, np.nan) for a in (found, _correlation(inverse, flat))
    )
    variances = form.number(xp.diag(found))
    errors = xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))
    return Covariance(
        form.functions.variables(x),
        form.functions.variables(errors),
        found[own, own],
        correlation[own, own],
        count(freedom),
    )


def _correlation(inverse: Array, flat: Array) -> Array:
    """Return the correlations. Undetermined parameters correlate as the flat directions do."""
    lost = xp.diag(flat) > 0
    matrix = xp.where(lost[:, None] | lost[None], flat, inverse)
    scale = 1 / xp.sqrt(xp.where(xp.diag(matrix) > 0, xp.diag(matrix), 1))
    return xp.where(xp.eye(len(lost), dtype=bool), 1, scale[:, None] * matrix * scale[None])
