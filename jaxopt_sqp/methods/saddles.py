"""Find a direction of negative curvature, along which a method can leave a saddle."""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.lowest import inverse_iteration
from jaxopt_sqp.algebra.qp import Factor, Hessian, System
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import epsilon, largest, length
from jaxopt_sqp.problem.point import Point

# The shift is within a factor of about four of the lowest eigenvalue, so each inverse iteration
# gains a third on its eigenvector, and this many gain a factor of 1,000.
INVERSE_ITERATIONS = 24


def way_out(
    form: Form,
    point: Point,
    factor: Factor | System,
    hessian: Hessian,
    row_scale: Array,
    iterations: int = INVERSE_ITERATIONS,
) -> tuple[Array, Array]:
    """A tangent step of one length and about the least curvature, and whether that is clearly
    negative. The `factor` is of the shifted Hessian.

    Of the two opposite steps, this is the one that the limits obstruct less.
    """
    vector = inverse_iteration(form, factor, iterations)
    noise = epsilon(vector) ** 0.5 * form.hessian_norm(hessian) * (vector @ vector)
    step, (low, high) = length(point.x) * vector, form.limits.step_limits(point)
    change = form.push_rows(point.jacobian, step)
    scale = form.limits.stack(row_scale, form.number(1))
    ahead, behind = (largest(xp.maximum(low - c, c - high) / scale) for c in (change, -change))
    return xp.where(ahead <= behind, step, -step), vector @ form.curve(hessian, vector) < -noise
