"""The kinds of step that an SQP method takes, and the data types that all kinds share.

- `DESCEND` is the ordinary step on the problem itself (`descent.py`).
- `RESTORE` ignores the objective and reduces the violation (`restoration.py`).
- `RELEASE` tries to leave a constraint whose gradient vanishes (`release.py`).
- `LEAVE_SADDLE` looks for negative curvature at a point that passed the KKT test (`escape.py`).
- `LEAVE_STALL` looks for a way on from a point where restoration has stalled (`escape.py`).

A kind's file defines up to three things: the `Goal` of its subproblem, the `Plan` that it makes
from the solution, and its `Review` of the outcome. The Hessian, the QP solver and the search are
the same for all kinds, so a compiled solve holds only one copy of each.

The *slope* of a function is the size of its gradient. A violation divided by its constraint's slope
is a *distance* from feasibility. A subproblem is *elastic* if its solution violates a linearised
constraint and pays a penalty for that.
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

# The kinds of step. Their order matters to `Phase.escaping` and to `phases.review_step`.
DESCEND, RESTORE, RELEASE, LEAVE_SADDLE, LEAVE_STALL = range(5)
# A step counts as short if the search cuts it to less than this fraction.
SHORT_FRACTION = 0.05


class Phase(NamedTuple):
    """The kind of the next step, and what is remembered in order to choose later kinds."""

    kind: Array  # one of the five kinds of step
    objective_scale: Array  # the objective's slope
    row_scale: Array  # each constraint's slope
    ceilings: Array  # a trial point is rejected if Σ violation / ceiling exceeds one
    penalty: Array  # the cost of a unit distance from feasibility, divided by the objective's slope
    elastic: Array  # whether the last subproblem was elastic
    # In descent, the number of steps in a row that were elastic or short and hardly reduced the
    # violation. In restoration, one if the next step is to be damped.
    poor_steps: Array
    target: Array  # the distance from feasibility at which restoration may end
    paused: Array  # whether the last step was dropped, as `Plan.pause` describes
    stalls: Array  # the stall counter of `stalls_after`
    recoveries: Array  # the count of restorations and escapes, which `MAX_RECOVERIES` limits

    @property
    def restoring(self) -> Array:
        """Whether the step ignores the objective."""
        return self.of_constraints(RESTORE) | self.of_constraints(LEAVE_STALL)

    def of_constraints(self, kind: int) -> Array:
        """Return whether the step is of `kind`, which must be one that needs constraints.

        With bounds alone the answer is known to be false while tracing, so the compiled program
        holds no code for that kind.
        """
        return self.kind == kind if len(self.row_scale) else cast(Array, np.False_)

    @property
    def escaping(self) -> Array:
        """Whether the step tries to leave a saddle or a stall."""
        return self.kind >= LEAVE_SADDLE


class Goal(NamedTuple):
    """The problem that a step works on: minimise weight·f + Σ caps·violations."""

    weight: Array  # one, or zero in restoration
    caps: Array  # the penalty on each constraint's violation, which also caps its multiplier
    slope: Array  # the slope of the function that is minimised


class Subproblem(NamedTuple):
    """A step's QP, with the goal that it models and its solution."""

    goal: Goal
    qp: QP
    solution: QPSolution


class Plan(NamedTuple):
    """A direction, and how to search along it."""

    step: Array
    usable: Array  # whether the step is worth a trial
    first: Array  # the first fraction of the step to try
    least: Array  # the least fraction to try
    proposal: Proposal  # what the subproblem predicts for the full step
    penalised: Array  # whether `penalties` judge the trials, in place of the acceptance rule
    penalties: Array  # the weight of each violation in the merit function of a penalised plan
    least_gain: Array  # a trial is accepted only if it gains more than this
    ceilings: Array  # the limits on a trial's violations, as in `Phase`
    multipliers: Array  # the best estimate of the multipliers
    informative: Array  # whether the multipliers belong to the goal, and so are fit for its Hessian
    pause: Array  # whether the step is dropped, to test the current point with these multipliers

    @property
    def fractions(self) -> tuple[Array, Array]:
        """The first and the least fraction, set so that an unusable step gets no trial."""
        return self.first, xp.where(self.usable, self.least, np.inf)


class Progress(NamedTuple):
    """The facts about a finished step from which the next kind is chosen."""

    accepted: Array
    short: Array  # whether the search cut the step to less than `SHORT_FRACTION`
    failed: Array  # whether the search found no acceptable point, or the trust region collapsed
    still: Array  # whether the step was accepted and yet left x unchanged
    gained: Array  # whether the step made more progress than rounding could explain
    before: Array  # the distance from feasibility before the step
    after: Array  # the distance from feasibility after the step
    feasible: Array  # whether the new point is feasible
    elastic: Array  # whether the subproblem was elastic


class Review(NamedTuple):
    """The conclusions that are drawn from a step's `Progress`."""

    phase: Phase  # the phase for the next step
    failed: Array  # whether the working set and the Hessian model should be discarded
    idle: Array  # whether the step counts as a failure in the stall counter


@dataclass(frozen=True)
class Judge:
    """The test of a step's trial points, by the acceptance rule or by the plan's own penalties."""

    rule: Acceptance
    memory: PyTree  # the rule's memory before this step
    prepared: PyTree  # the rule's memory after `prepare` has seen this plan
    plan: Plan
    weight: Array  # the weight of the objective in the goal

    @staticmethod
    def of(rule: Acceptance, memory: PyTree, plan: Plan, weight: Array) -> "Judge":
        return Judge(rule, memory, rule._call("prepare", memory, plan.proposal), plan, weight)

    def __call__(self, trial: Trial) -> Judgement:
        plan, proposal = self.plan, self.plan.proposal
        # A merit rule differs from the plan's test only in its penalties, so one test serves both.
        if type(self.rule).judge is Merit.judge:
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
        """Return the rule's memory after the search. A penalised plan leaves it unchanged."""
        recorded = self.rule._call("record", self.prepared, self.plan.proposal, outcome.trial(form))
        recorded = select(outcome.judgement.accepted, recorded, self.prepared)
        return select(self.plan.penalised, self.memory, recorded)
