"""Judge the trial points of an SQP step, by the acceptance rule or by the plan's own penalties."""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, select
from jaxopt_sqp.methods.search import Outcome
from jaxopt_sqp.methods.sequential.steps import Plan
from jaxopt_sqp.parts.acceptance import Acceptance, Judgement, Merit, Trial, judge_merit


@dataclass(frozen=True)
class Judge:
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
