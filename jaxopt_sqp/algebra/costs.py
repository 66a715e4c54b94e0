"""What a step would cost in each algebra, in operations of about a nanosecond.

The figures come from the traces and the sizes alone. They only have to tell a factor of ten.
"""

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.work import BLOCKED

# One row of a function's Jacobian costs this many evaluations of it.
JACOBIAN_ROW = 3
# One row of its Hessian costs this many.
HESSIAN_ROW = 6
# Besides its derivatives, a step goes this many times through its matrices.
SWEEPS = 30
# A step has this many operations of its own, whatever the problem's size.
OVERHEAD = 2e6
# Newton's method takes about this many steps.
NEWTON_STEPS = 15
# The rank of a limited-memory model.
RANK = 20


def first_derivatives(form: Form) -> float:
    return JACOBIAN_ROW * sum(f.work + (f.passes - 1) * f.work_among_many for f in form.functions)


def dense_hessian(form: Form) -> float:
    """For each step. That of a quadratic is taken once."""
    curved = (f for f in form.functions if f.degree > 1)
    once = (
        f.work_among_many / (NEWTON_STEPS if f.degree == 2 and f.passes == 1 else 1) for f in curved
    )
    return HESSIAN_ROW * form.n * sum(once)


def gauss_newton(form: Form, residuals: Smooth) -> float:
    """The Jacobian of the residuals, its QR factorisation, and the subproblem."""
    jacobian = JACOBIAN_ROW * residuals.passes * residuals.work_among_many
    return jacobian + 2 * residuals.shape[0] * form.n**2 / BLOCKED + dense_factor(form)


def dense_factor(form: Form) -> float:
    n, m = form.n, form.m
    return n**2 * (n / 3 + m) / BLOCKED + SWEEPS * n * (n + m) + OVERHEAD


def low_rank_factor(form: Form) -> float:
    """With dense rows, which is the most that it can be."""
    n, border = form.n, form.m + RANK
    return border**2 * (n + border) / BLOCKED + SWEEPS * n * border / 3 + OVERHEAD
