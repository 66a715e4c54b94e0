"""The SQP step that ignores the objective in order to regain feasibility.

Restoration gives the usual QP solver and search another problem: to minimise the sum of the
violations, each divided by the size of its constraint's gradient. It ends at a feasible point, or
when that sum has reached its target and the linearised constraints can be met again. A problem
without an objective is solved by restoration alone.

A subproblem is *elastic* if its solution violates a linearised constraint. The multiplier of that
constraint is then at its *cap*, which is the penalty on the violation.
"""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import count, flag
from jaxopt_sqp.methods.sequential.steps import (
    DESCEND,
    RESTORE,
    Goal,
    Phase,
    Plan,
    Progress,
    Review,
)


def goal(phase: Phase) -> Goal:
    """Return the goal that has no objective and penalises each scaled violation equally."""
    return Goal(xp.zeros_like(phase.penalty), 1 / phase.row_scale, xp.ones_like(phase.penalty))


def pose(form: Form, phase: Phase, qp: QP, least_shift: Array) -> QP:
    """Return the QP with Levenberg-Marquardt damping if an earlier step had to be cut short.

    An escape from a stall is not damped, since that would hide the curvature that it looks for.
    """
    damped = (phase.poor_steps > 0) & phase.of_constraints(RESTORE)
    return qp._replace(hessian=qp.hessian + xp.where(damped, least_shift, 0) * form.identity())


def plan(plan: Plan, elastic: Array) -> Plan:
    """Return the plan changed so that the violation alone judges the trials.

    Only an elastic subproblem has multipliers at their caps, which the Hessian of the violation
    needs.
    """
    return plan._replace(penalised=flag(True), informative=plan.usable & elastic)


def review(phase: Phase, progress: Progress, has_objective: bool) -> Review:
    """Decide whether restoration is over and, if not, whether to damp its next step.

    Damping begins after a short step, and lasts for as long as the subproblems are elastic.
    """
    restored = progress.feasible | (~progress.elastic & (progress.after <= phase.target))
    restored = restored & has_objective
    damped = ~restored & (progress.short | (progress.elastic & (phase.poor_steps > 0)))
    phase = phase._replace(
        kind=count(xp.where(restored, DESCEND, RESTORE)), poor_steps=count(damped)
    )
    return Review(phase, progress.failed, progress.failed | progress.still)
