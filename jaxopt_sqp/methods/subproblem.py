"""The quadratic model of a problem at a point."""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import epsilon
from jaxopt_sqp.optimality.criteria import Criteria, allowed_violation, own_rounding
from jaxopt_sqp.problem.point import Point

# A subproblem or a feasible path may violate a row by this share of what the KKT test allows. The
# effect of more on the objective would hide the last steps' gains.
TOLERANCE_SHARE = 1e-4


def pose(form: Form, point: Point, criteria: Criteria, hessian: Hessian, caps: Array) -> QP:
    tolerance = TOLERANCE_SHARE * allowed_violation(form, point, criteria)
    tolerance = xp.maximum(tolerance, own_rounding(form, point))
    tolerance = form.limits.stack(tolerance, epsilon(point.x) * abs(point.x))
    return QP(
        hessian, point.gradient, point.jacobian, *form.limits.step_limits(point), caps, tolerance
    )
