"""The step that puts the objective aside to regain feasibility.

It hands the same machinery another problem: to minimise the sum of the scaled violations. It ends
when that has reached its target and the linearisation is consistent again. A problem without an
objective is all restoration.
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
    return Goal(xp.zeros_like(phase.penalty), 1 / phase.row_scale, xp.ones_like(phase.penalty))


def pose(form: Form, phase: Phase, qp: QP, least_shift: Array) -> QP:
    """Where Newton's step has had to be cut short, damp it as Levenberg and Marquardt do.

    An escape is not damped, since that would hide the curvature that it looks for.
    """
    damped = (phase.poor_steps > 0) & phase.of_constraints(RESTORE)
    return qp._replace(hessian=qp.hessian + xp.where(damped, least_shift, 0) * form.identity())


def plan(plan: Plan, elastic: Array) -> Plan:
    """The violation judges the step. Its Hessian wants only multipliers at their caps."""
    return plan._replace(penalised=flag(True), informative=plan.usable & elastic)


def review(phase: Phase, progress: Progress, has_objective: bool) -> Review:
    restored = progress.feasible | (~progress.elastic & (progress.after <= phase.target))
    restored = restored & has_objective
    damped = ~restored & (progress.short | (progress.elastic & (phase.poor_steps > 0)))
    phase = phase._replace(
        kind=count(xp.where(restored, DESCEND, RESTORE)), poor_steps=count(damped)
    )
    return Review(phase, progress.failed, progress.failed | progress.still)
