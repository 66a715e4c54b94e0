"""Rules that decide whether a trial point is better than the current one."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, Number, PyTree, epsilon, largest, smallest
from jaxopt_sqp.parts.settings import Settings

# A step must gain this share of what its model predicts: Armijo's usual constant.
SUFFICIENT = 1e-4
# Penalties exceed the multipliers by this factor, so that the merit's minimum is a strict one.
PENALTY_MARGIN = 2
# This share of the predicted gain in violation must be left over after paying for the objective.
FEASIBILITY_SHARE = 0.1


class Proposal(NamedTuple):
    """The current point, and what the subproblem predicts for a full step from it.

    Attributes:
        value: the objective at the current point.
        violations: the violation of each constraint there.
        remaining: the violations of the linearised constraints after the step.
        slope: the gradient times the step.
        curvature: step·Hessian·step with a trust region, and zero with a line search.
        multipliers: those of the subproblem.
        objective_scale: the size of the objective's gradient.
        row_scale: the size of each constraint's gradient.
        noise: the rounding error of the objective.
        row_noise: the rounding error of each constraint.
        equality: which constraints are equalities.
    """

    value: Array
    violations: Array
    remaining: Array
    slope: Array
    curvature: Array
    multipliers: Array
    objective_scale: Array
    row_scale: Array
    noise: Array
    row_noise: Array
    equality: Array

    def distance(self, violations: Array) -> Array:
        """The sum of the violations, each divided by the size of its constraint's gradient."""
        return (violations / self.row_scale).sum()


class Trial(NamedTuple):
    """A trial point.

    Attributes:
        fraction: the share of the full step that leads to it.
        value: the objective there.
        constraints: the values of the constraints there, as one vector.
        violations: how far each of them is outside its limits.
    """

    fraction: Array
    value: Array
    constraints: Array
    violations: Array


class Judgement(NamedTuple):
    """What a rule makes of a trial point.

    Attributes:
        accepted: whether the method may move there.
        gain: how far the rule's measure of merit has fallen.
        predicted: how far the model said that it would fall. The ratio of the two guides the next
            trial of a line search, and the size of a trust region.
    """

    accepted: Array
    gain: Array
    predicted: Array


class Acceptance(Settings):
    """The base of acceptance rules. Write `judge` in JAX, and the rest if the rule has a memory.

    In each step a method calls `prepare` once, `judge` for each trial point, and `record` for the
    one that is accepted. A trial point whose values are not finite is rejected whatever the rule
    says, and steps that only restore feasibility are judged without it.
    """

    def init(self, constraints: Array) -> PyTree:
        """The first memory, a pytree of arrays. `constraints` gives their number and the dtype."""
        return None

    def prepare(self, memory: PyTree, proposal: Proposal) -> PyTree:
        """The memory with which to judge the trial points of a step."""
        return memory

    def judge(self, memory: PyTree, proposal: Proposal, trial: Trial) -> Judgement:
        """Decide whether a trial point is better than the current one."""
        raise NotImplementedError(f"The acceptance rule {type(self).__name__} must define `judge`.")

    def record(self, memory: PyTree, proposal: Proposal, trial: Trial) -> PyTree:
        """The memory after a trial point has been accepted."""
        return memory


def armijo(gain: Array, predicted: Array) -> Judgement:
    """Armijo's test, for a step that is known to lead downhill."""
    return Judgement(gain >= SUFFICIENT * abs(predicted), gain, predicted)


def judge_merit(weight: Number, penalties: Array, proposal: Proposal, trial: Trial) -> Judgement:
    """Armijo's test on weight·f + penalties·violations, forgiving of rounding."""
    fraction = trial.fraction
    gain = weight * (proposal.value - trial.value)
    gain = gain + penalties @ (proposal.violations - trial.violations)
    rate = penalties @ (proposal.violations - proposal.remaining) - weight * proposal.slope
    predicted = fraction * (rate - fraction * proposal.curvature / 2)
    noise = ROUNDINGS * (weight * proposal.noise + penalties @ proposal.row_noise)
    gain, predicted = gain + noise, predicted + noise
    # A step that goes uphill must fail, and not pass once it is so short that rounding hides it.
    downhill = (predicted >= 0) & (rate - xp.minimum(proposal.curvature, 0) / 2 + noise >= 0)
    return Judgement((gain >= SUFFICIENT * predicted) & downhill, gain, predicted)


class Merit(Acceptance):
    """A rule that `judge_merit` applies, and whose memory is the penalties."""

    def init(self, constraints: Array) -> Array:
        return xp.zeros_like(constraints)

    def judge(self, memory: Array, proposal: Proposal, trial: Trial) -> Judgement:
        return judge_merit(1, memory, proposal, trial)


@dataclass(frozen=True)
class L1Merit(Merit):
    """Sufficient decrease of f + Σ wᵢ·violationᵢ, with one penalty for each constraint.

    Penalties stay above the multipliers and fall towards them gradually, as in Powell (1978). They
    rise further if an indefinite Hessian makes the step go uphill.
    """

    def prepare(self, memory: Array, proposal: Proposal) -> Array:
        least = PENALTY_MARGIN * xp.abs(proposal.multipliers)
        penalties = xp.maximum(least, (memory + least) / 2)
        reduction = proposal.violations - proposal.remaining
        cost = proposal.slope + xp.maximum(proposal.curvature, 0) / 2
        missing = cost / (1 - FEASIBILITY_SHARE) - penalties @ reduction
        extra = missing / xp.maximum(proposal.distance(reduction), smallest(cost))
        # When the violation is all but zero, no penalty can make an uphill step pay.
        most = (
            proposal.objective_scale + largest(penalties * proposal.row_scale)
        ) / FEASIBILITY_SHARE
        return penalties + xp.where(extra < most, xp.maximum(extra, 0), 0) / proposal.row_scale


@dataclass(frozen=True)
class MultiplierMerit(Merit):
    """Decrease of f + Σ |λᵢ|·violationᵢ with the newest multipliers: Powell's plain penalty."""

    def prepare(self, memory: Array, proposal: Proposal) -> Array:
        return xp.abs(proposal.multipliers)


@dataclass(frozen=True)
class CostRatio(Acceptance):
    """Henriksen and Poulsen's rule: max(ρ, γ) > 0, and the inequalities hold.

    ρ is the objective's decrease over the predicted one, and γ its decrease over its size. The
    rule ignores the violation of equalities, so it needs a trust region. Beyond the paper, γ
    divides by |f|, changes within rounding count as agreement, and inequalities that are violated
    already need only get no worse.

    Args:
        slack: how far a trial point may lie outside the inequalities, as a distance.
    """

    slack: float = 1e-3

    def judge(self, memory: None, proposal: Proposal, trial: Trial) -> Judgement:
        _, gain, predicted = judge_merit(1, 0 * proposal.row_scale, proposal, trial)
        rho = xp.where(predicted == 0, 1, gain / predicted)
        gamma = gain / (xp.abs(proposal.value) + epsilon(gain))
        before, after = (
            largest(xp.where(proposal.equality, 0, violations) / proposal.row_scale)
            for violations in (proposal.violations, trial.violations)
        )
        accepted = (xp.maximum(rho, gamma) > 0) & (after <= xp.maximum(before, self.slack))
        return Judgement(accepted, gain, predicted)
