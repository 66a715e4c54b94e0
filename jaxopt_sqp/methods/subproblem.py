"""The quadratic model of a problem at a point."""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import epsilon, length
from jaxopt_sqp.optimality.criteria import (
    Criteria,
    allowed_violation,
    objective_rounding,
    own_rounding,
    rounding,
)
from jaxopt_sqp.parts.acceptance import Proposal
from jaxopt_sqp.problem.point import Point

# A subproblem or a feasible path may violate a row by this share of what the KKT test allows. The
# effect of more on the objective would hide the last steps' gains.
TOLERANCE_SHARE = 1e-4
# The penalty of a violation starts at this many times the objective's slope.
FIRST_PENALTY = 1e4


def pose(form: Form, point: Point, criteria: Criteria, hessian: Hessian, caps: Array) -> QP:
    tolerance = TOLERANCE_SHARE * allowed_violation(form, point, criteria)
    tolerance = xp.maximum(tolerance, own_rounding(form, point))
    tolerance = form.limits.stack(tolerance, epsilon(point.x) * abs(point.x))
    return QP(
        hessian, point.gradient, point.jacobian, *form.limits.step_limits(point), caps, tolerance
    )


def propose(
    form: Form, point: Point, step: Array, multipliers: Array, slope: Array, row_scale: Array
) -> Proposal:
    """What the linearisation predicts for a step. `slope` is the objective's usual one."""
    # In a sum of squares, large terms cancel within each residual, where no gradient shows them.
    cancelled = xp.sqrt(abs(point.value)) * xp.sqrt(slope * length(point.x))
    return Proposal(
        point.value,
        form.limits.violations(point.constraints),
        form.limits.violations(point.constraints + form.push(point.jacobian, step)),
        point.gradient @ step,
        form.number(0),
        multipliers,
        slope,
        row_scale,
        objective_rounding(point) + epsilon(step) * cancelled,
        rounding(form, point),
        form.limits.low == form.limits.high,
    )
