"""The default method for a small problem in a batch that advances in lockstep.

In *lockstep*, all members of a batch take each step together, as they do on an accelerator. Every
loop then runs until the slowest member has finished it. So this method first takes the
interior-point steps of `branch_free.py`, which have no inner loops, and leaves the KKT test and any
remaining work to SQP. A *form* is the problem on flat vectors.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Hessian, System
from jaxopt_sqp.algebra.regularised import UNHELD
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import all_finite, count, length
from jaxopt_sqp.methods.interior.branch_free import FRACTIONS, MARGIN, branch_free_steps
from jaxopt_sqp.methods.iterate import Iterate, Request, add
from jaxopt_sqp.methods.sequential.base import SequentialMemory
from jaxopt_sqp.methods.sequential.sqp import SQP
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.optimality.scales import slope_at
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status

# The branch-free steps are skipped if half of `max_steps` is less than this.
LEAST_STEPS = 15
# The branch-free steps get half of `max_steps`, but no more than this.
MOST_STEPS = 150


@dataclass(frozen=True)
class InteriorThenSQP(SQP):
    """SQP from where the branch-free steps have ended, or from the start if they have failed.

    The loops of SQP's subproblem run for as long as any member needs them, which makes its steps
    expensive in lockstep. Most members pass the KKT test where the branch-free steps leave them,
    and need no SQP step at all.
    """

    def _first_means(self, form: Form) -> Means:
        return super()._first_means(form)._replace(factorise=_without_loops)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, SequentialMemory]:
        assert isinstance(form, DenseForm)
        most = xp.minimum(MOST_STEPS, request.max_steps // 2)
        end = branch_free_steps(form, request.x, request.tol, xp.where(most < LEAST_STEPS, 0, most))
        kept = (end.arrived | (end.steps > 0)) & ~end.lost & all_finite(request.x)
        x = xp.where(kept, _landed(form, end.x, MARGIN * request.tol), request.x)
        multipliers = xp.where(kept, end.pairs.multipliers[: form.m], 0)
        iterate, memory = super()._start(form, request._replace(x=x, multipliers=multipliers))
        # A point that may be a saddle is not `SOLVED` until a step of SQP has seen its curvature.
        unseen = (iterate.status == Status.SOLVED.value) & (end.curved | ~(kept & end.arrived))
        passes = end.steps + count(end.arrived)
        spent = Evaluations(1 + len(FRACTIONS) * passes, 1 + passes, passes)
        return iterate._replace(
            status=xp.where(unseen, Status.MAX_STEPS.value, iterate.status),
            steps=end.steps,
            evaluations=add(iterate.evaluations, spent),
        ), memory


def _without_loops(
    form: Form, point: Point, hessian: Hessian, held: Array, terms: Array
) -> tuple[System, Array]:
    """Factorise the KKT system for the KKT test in one pass, so that no member waits for another.

    The result is a modified Cholesky factor, and whether all of its pivots were clearly positive.
    """
    assert isinstance(form, DenseForm)
    regularisation, unit = ~held * form.number(UNHELD), slope_at(point) / length(point.x)
    system = form.modified_kkt_system(hessian, point.jacobian, regularisation, unit)
    return system, system.clear


def _landed(form: Form, x: Array, near: Array) -> Array:
    """Put x exactly on the bounds within `near`, unless something there is not finite."""
    if not form.limits.bounded:
        return x
    landed = form.limits.landed(x, near, near)
    if not form.may_be_singular:
        return landed
    return xp.where(all_finite(form.point_at(landed)), landed, x)
