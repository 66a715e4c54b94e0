"""The active set at a solution, and the factorised KKT system on it."""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Factor, Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, length, norm, sizes, smallest
from jaxopt_sqp.problem.point import Point

# Curvature below this many roundings of the problem's own counts as none.
FLAT_ROUNDINGS = 3 * ROUNDINGS


def row_scales(form: Form, point: Point) -> Array:
    """The length of each row's gradient."""
    return form.limits.stack(form.row_norms(point.jacobian), form.number(1))


def touching(form: Form, point: Point, share: Array) -> tuple[Array, Array]:
    """Which rows are within `share` of a length of their lower limit, and of their upper."""
    low, high = form.limits.step_limits(point)
    near = share * form.limits.stack(form.row_norms(point.jacobian, sizes(point.x)), sizes(point.x))
    return low >= -near, high <= near


def active_sides(form: Form, point: Point, multipliers: Array, tol: Array) -> Array:
    """+1 or -1 for each row that holds the solution at its lower or upper limit, and else 0.

    A row that touches its limit with a zero multiplier does not hold it.
    """
    at_low, at_high = touching(form, point, xp.sqrt(tol))
    low, high = form.limits.step_limits(point)
    scales, slope = row_scales(form, point), norm(point.gradient)
    weighed = xp.abs(multipliers) * scales
    slack = xp.where(multipliers > 0, -low, high) / (scales * length(point.x) + smallest(scales))
    # A method that stops short of the limits leaves small multipliers on rows that are merely near.
    binding = weighed > slope * xp.maximum(slack, ROUNDINGS**3 * epsilon(weighed))
    binding = binding & xp.where(multipliers > 0, at_low, at_high)
    sides = xp.where(multipliers < 0, -1, 1).astype(xp.int32)
    return xp.where(binding | form.limits.equality_rows, sides, 0)


def curvature_scale(form: Form, point: Point, hessian: Hessian) -> Array:
    scale = xp.maximum(form.hessian_norm(hessian), norm(point.gradient) / length(point.x))
    return xp.where(scale > smallest(scale), scale, 1)


def factorise_at(
    form: Form, point: Point, hessian: Hessian, held: Array, extra: Array | None = None
) -> Factor:
    """Its shift is zero unless the held rows leave a direction without positive curvature."""
    scale, eps = curvature_scale(form, point, hessian), epsilon(point.x)
    own = form.curve(abs(hessian), xp.ones_like(point.x)) + abs(point.gradient) / length(point.x)
    error = eps ** (2 / 3) if form.functions.needs_differences else FLAT_ROUNDINGS * eps
    flat = error * own + smallest(own)
    return form.factorise(hessian, point.jacobian, held, eps ** (1 / 3) * scale, flat, extra)
