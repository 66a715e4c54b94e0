"""The kinds of step that an SQP method takes, and what they have in common.

Each kind has a file of its own, which says three things: the `Goal` of its subproblem, the `Plan`
that it makes of the solution, and its `Review` of the outcome. The Hessian, the QP solver and the
search are the same for all, so a compiled solve holds one copy of each.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, QPSolution
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, select
from jaxopt_sqp.methods.search import Outcome
from jaxopt_sqp.parts.acceptance import Acceptance, Judgement, Merit, Proposal, Trial, judge_merit

# Descent and restoration; letting go of a degenerate row; leaving a stationary point of either.
DESCEND, RESTORE, RELEASE, LEAVE_SADDLE, LEAVE_STALL = range(5)
# A step that is cut to less than this fraction is short.
SHORT_FRACTION = 0.05


class Phase(NamedTuple):
    """The kind of the next step, and what the choice of kinds remembers."""

    kind: Array  # of the next step
    objective_scale: Array  # the objective's slope, and
    row_scale: Array  # each constraint's: a violation over its scale is a distance
    ceilings: Array  # the violations of a trial point, over these, may add up to one
    penalty: Array  # of a unit distance from feasibility, over the objective's slope
    elastic: Array  # whether the last subproblem was
    poor_steps: Array
    target: Array  # the distance from feasibility at which restoration may end
    paused: Array
    stalls: Array
    recoveries: Array

    @property
    def restoring(self) -> Array:
        return self.of_constraints(RESTORE) | self.of_constraints(LEAVE_STALL)

    def of_constraints(self, kind: int) -> Array:
        """Whether the step is of a kind that only constraints call for. With bounds alone that is
        known to be false, and the compiled program holds no code for it."""
        return self.kind == kind if len(self.row_scale) else cast(Array, np.False_)

    @property
    def escaping(self) -> Array:
        return self.kind >= LEAVE_SADDLE


class Goal(NamedTuple):
    """The problem that a step works on: minimise weight·f + Σ caps·violations."""

    weight: Array
    caps: Array
    slope: Array  # of what is minimised


class Subproblem(NamedTuple):
    goal: Goal
    qp: QP
    solution: QPSolution


class Plan(NamedTuple):
    """A direction, and how to search along it."""

    step: Array
    usable: Array
    first: Array  # the first fraction of the step to try,
    least: Array  # and the least
    proposal: Proposal
    penalised: Array  # the `penalties` judge a trial, in place of the acceptance rule
    penalties: Array
    least_gain: Array
    ceilings: Array
    multipliers: Array  # the best estimate
    informative: Array  # they are those of the goal, and so fit for its Hessian
    pause: Array  # the step is dropped, to test the current point with these multipliers

    @property
    def fractions(self) -> tuple[Array, Array]:
        """For `search`, which makes no trial of a step that is not usable."""
        return self.first, xp.where(self.usable, self.least, np.inf)


class Progress(NamedTuple):
    """How a step went."""

    accepted: Array
    short: Array  # the search cut it to a small share
    failed: Array
    still: Array  # it was accepted, and changed nothing
    gained: Array  # by more than rounding
    before: Array  # the distance from feasibility
    after: Array
    feasible: Array
    elastic: Array


class Review(NamedTuple):
    phase: Phase
    failed: Array  # the working set and the Hessian model are not to be trusted
    idle: Array  # it costs as much patience as a failure


@dataclass(frozen=True)
class Judge:
    """Judges the trial points of a step, by the acceptance rule or the plan's own penalties."""

    rule: Acceptance
    memory: PyTree  # the rule's
    prepared: PyTree  # the same, made ready for this plan
    plan: Plan
    weight: Array  # of the objective

    @staticmethod
    def of(rule: Acceptance, memory: PyTree, plan: Plan, weight: Array) -> "Judge":
        return Judge(rule, memory, rule._call("prepare", memory, plan.proposal), plan, weight)

    def __call__(self, trial: Trial) -> Judgement:
        plan, proposal = self.plan, self.plan.proposal
        if type(self.rule).judge is Merit.judge:  # one test then serves for both kinds of penalty
            penalties = xp.where(plan.penalised, plan.penalties, self.prepared)
            judgement = judge_merit(self.weight, penalties, proposal, trial)
        else:
            own = judge_merit(self.weight, plan.penalties, proposal, trial)
            judgement = select(
                plan.penalised, own, self.rule._call("judge", self.prepared, proposal, trial)
            )
        good = judgement.accepted & (judgement.gain > plan.least_gain)
        near = (trial.violations / plan.ceilings).sum() <= 1
        return judgement._replace(accepted=good & near)

    def memory_after(self, form: Form, outcome: Outcome) -> PyTree:
        recorded = self.rule._call("record", self.prepared, self.plan.proposal, outcome.trial(form))
        recorded = select(outcome.judgement.accepted, recorded, self.prepared)
        return select(self.plan.penalised, self.memory, recorded)
