"""Estimate the cost of one solver step in each algebra, in operations of about a nanosecond.

The estimates come only from the problem's sizes and from its traces (the jaxprs of its functions).
They guide the choice of method and algebra, and only have to tell apart costs that differ tenfold.
Work in matrix products and factorisations is divided by `BLOCKED`, since it runs that much faster.
"""

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.work import BLOCKED

# One row of a function's Jacobian costs this many evaluations of it.
JACOBIAN_ROW = 3
# One row of a function's Hessian costs this many evaluations of the function.
HESSIAN_ROW = 6
# Apart from evaluating derivatives, a step makes about this many passes over its matrices.
SWEEPS = 30
# Every step costs this many operations, whatever the problem's size.
OVERHEAD = 2e6
# Newton's method takes about this many steps.
NEWTON_STEPS = 15
# The rank of a limited-memory Hessian: two vectors for each of the ten steps kept by default.
RANK = 20


def first_derivatives(form: Form) -> float:
    """Estimate the cost of evaluating the gradient and the Jacobian once."""
    return JACOBIAN_ROW * sum(f.work + (f.passes - 1) * f.work_among_many for f in form.functions)


def dense_hessian(form: Form) -> float:
    """Estimate the cost per step of evaluating the dense Hessian.

    The Hessian of a scalar quadratic is evaluated only once, so its cost is spread over all steps.
    """
    curved = (f for f in form.functions if f.degree > 1)
    once = (
        f.work_among_many / (NEWTON_STEPS if f.degree == 2 and f.passes == 1 else 1) for f in curved
    )
    return HESSIAN_ROW * form.n * sum(once)


def gauss_newton(form: Form, residuals: Smooth) -> float:
    """Estimate the cost of the residuals' Jacobian, its QR factorisation and the subproblem."""
    jacobian = JACOBIAN_ROW * residuals.passes * residuals.work_among_many
    return jacobian + 2 * residuals.shape[0] * form.n**2 / BLOCKED + dense_factor(form)


def dense_factor(form: Form) -> float:
    """Estimate the cost of a step's linear algebra with dense matrices."""
    n, m = form.n, form.m
    return n**2 * (n / 3 + m) / BLOCKED + SWEEPS * n * (n + m) + OVERHEAD


def low_rank_factor(form: Form) -> float:
    """Estimate the cost of a step's linear algebra with a limited-memory Hessian.

    The estimate assumes a dense Jacobian, which is the worst case.
    """
    n, border = form.n, form.m + RANK
    return border**2 * (n + border) / BLOCKED + SWEEPS * n * border / 3 + OVERHEAD
