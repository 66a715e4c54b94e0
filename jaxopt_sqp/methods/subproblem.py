"""Build the quadratic subproblem (QP) at a point, and predict what a step of it will achieve.

A *form* is the problem on flat vectors. Its *rows* are the constraints, followed by the variables
if there are bounds. The *slope* of a function is the size of its gradient.
"""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import epsilon, length
from jaxopt_sqp.optimality.criteria import Criteria, allowed_violation, objective_rounding, rounding
from jaxopt_sqp.parts.acceptance import Proposal
from jaxopt_sqp.problem.point import Point

# A subproblem, or the path of a feasible method, may violate a row by this share of what the KKT
# test allows. A larger violation would change the objective enough to hide the last steps' gains.
TOLERANCE_SHARE = 1e-4
# The penalty on a unit distance from feasibility starts at this many times the objective's slope.
FIRST_PENALTY = 1e4


def pose(form: Form, point: Point, criteria: Criteria, hessian: Hessian, caps: Array) -> QP:
    """Return the QP with the given Hessian and with the constraints linearised at the point.

    `caps` limits the multiplier of each constraint. A finite cap makes the constraint elastic: the
    QP may violate it at that cost per unit.
    """
    tolerance = allowed_violation(form, point, criteria, TOLERANCE_SHARE)
    tolerance = form.limits.stack(tolerance, epsilon(point.x) * abs(point.x))
    return QP(
        hessian, point.gradient, point.jacobian, *form.limits.step_limits(point), caps, tolerance
    )


def propose(
    form: Form, point: Point, step: Array, multipliers: Array, slope: Array, row_scale: Array
) -> Proposal:
    """Return what the linearisation predicts for a step, as the `Proposal` for an acceptance rule.

    `slope` is the objective's typical slope, and `row_scale` has the slope of each constraint. The
    proposal's curvature is left at zero.
    """
    # In a sum of squares, large terms cancel within each residual. The gradient does not show the
    # resulting rounding error, so this term is added to the estimate of the noise.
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
