"""Measures of a point's rows and curvature that methods and `certify` share."""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import length, norm, sizes, smallest
from jaxopt_sqp.problem.point import Point


def row_scales(form: Form, point: Point) -> Array:
    """The length of each row's gradient."""
    return form.limits.stack(form.row_norms(point.jacobian), form.number(1))


def touching(form: Form, point: Point, share: Array) -> tuple[Array, Array]:
    """Which rows are within `share` of a length of their lower limit, and of their upper."""
    low, high = form.limits.step_limits(point)
    near = share * form.row_extents(point.jacobian, sizes(point.x))
    return low >= -near, high <= near


def curvature_scale(form: Form, point: Point, hessian: Hessian) -> Array:
    scale = xp.maximum(form.hessian_norm(hessian), norm(point.gradient) / length(point.x))
    return xp.where(scale > smallest(scale), scale, 1)
