"""The units in which a problem's functions are measured: their own slopes."""

from jax import Array

from jaxopt_sqp.algebra.form import Form, Point
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import length, norm, smallest


def slope_at(point: Point) -> Array:
    """The objective's slope, or one where it has none."""
    slope = norm(point.gradient)
    return xp.where(slope > smallest(slope), slope, 1)


def row_slopes(form: Form, point: Point) -> Array:
    """Each constraint's slope. Where its gradient vanishes, its violation gives the unit."""
    violations = form.violations(point.constraints)
    return xp.maximum(form.row_norms(point.jacobian), violations / length(point.x))
