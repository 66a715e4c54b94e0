"""Acceptance rules, which decide whether a trial point is better than the current one.

A method solves a subproblem for a step, and describes it in a `Proposal`. It then evaluates `Trial`
points along the step until the rule's `Judgement` accepts one. A *merit function* is the objective
plus a weighted sum of the constraints' violations, and those weights are its *penalties*.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, Number, PyTree, epsilon, largest, smallest
from jaxopt_sqp.parts.settings import Settings

# A step must achieve this share of the gain that its model predicts. This is the usual constant of
# Armijo's test.
SUFFICIENT = 1e-4
# The penalties of `L1Merit` are at least this many times the multipliers, so that the merit
# function has a strict minimum at the solution.
PENALTY_MARGIN = 2
# `L1Merit` raises its penalties until the merit function is predicted to fall by at least this
# share of the fall in its penalty term, even if the objective rises.
FEASIBILITY_SHARE = 0.1


class Proposal(NamedTuple):
    """The current point, and what the subproblem predicts for a full step from it.

    A method passes this to an `Acceptance` rule, so you need it only to write or test a rule of
    your own. A field that describes the constraints is a flat vector with an entry for each of
    their values. The built-in methods take gradients with respect to their scaled variables.

    Attributes:
        value: The objective at the current point.
        violations: How far each constraint is outside its limits there, or zero if it is within
            them.
        remaining: The violations of the linearised constraints after the full step.
        slope: The objective's gradient times the step, which is negative for a step downhill.
        curvature: dᵀHd for the step d and the subproblem's Hessian H with a trust region, and zero
            with a line search.
        multipliers: The subproblem's multiplier for each constraint.
        objective_scale: The size of the objective's gradient.
        row_scale: The size of each constraint's gradient, which is always positive.
        noise: The rounding error to expect in the objective.
        row_noise: The rounding error to expect in each constraint.
        equality: Whether each constraint is an equality.

    Examples:
        The first of two constraints is violated by 3 and has a gradient of size 2, so the point is
        about 1.5 away from meeting it. The full step is predicted to remove that violation.

        >>> import jax.numpy as jnp
        >>> from jaxopt_sqp import parts
        >>> zeros = jnp.zeros(2)
        >>> proposal = parts.Proposal(
        ...     value=1.0, violations=jnp.array([3.0, 0.0]), remaining=zeros, slope=-1.0,
        ...     curvature=0.0, multipliers=zeros, objective_scale=1.0,
        ...     row_scale=jnp.array([2.0, 1.0]), noise=0.0, row_noise=zeros,
        ...     equality=jnp.array([True, False]),
        ... )
        >>> print(proposal.distance(proposal.violations), proposal.distance(proposal.remaining))
        1.5 0.0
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
        """Estimate a point's distance from the feasible set, whatever the constraints' units are.

        Args:
            violations: The violation of each constraint, such as `trial.violations`.

        Returns:
            The sum of the violations, each divided by the size of its constraint's gradient.
        """
        return (violations / self.row_scale).sum()


class Trial(NamedTuple):
    """A point along a step, which an `Acceptance` rule is asked to judge.

    Attributes:
        fraction: The fraction of the full step that leads to this point.
        value: The objective at this point.
        constraints: The values of the constraints at this point, as one flat vector.
        violations: How far each of those values is outside its limits, or zero if it is within
            them.

    Examples:
        This rule accepts only trials that go at most half way. On x², Newton's step from 4 leads to
        0, so the search ends at 2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks, parts
        >>> class HalfWay(parts.Acceptance):
        ...     def judge(self, memory, proposal, trial):
        ...         gain, predicted = proposal.value - trial.value, -trial.fraction * proposal.slope
        ...         return parts.Judgement(trial.fraction <= 0.5, gain, predicted)
        >>> problem = jsqp.Problem(lambda x: x @ x)
        >>> point = blocks.linearise(problem, [4.0])
        >>> step = blocks.solve_qp(problem, point, [[2.0]])
        >>> print(blocks.search(problem, point, step, HalfWay()).x.round(2))
        [2.]
    """

    fraction: Array
    value: Array
    constraints: Array
    violations: Array


class Judgement(NamedTuple):
    """The decision of an `Acceptance` rule on a trial point.

    The ratio of `gain` to `predicted` guides the next trial of a line search, and the size of a
    trust region.

    Attributes:
        accepted: Whether the method may move to the trial point.
        gain: How far the rule's measure of merit has fallen. It is negative if the merit has risen.
        predicted: How far the subproblem predicted that it would fall.

    Examples:
        Armijo's test accepts a trial that achieves a small share of the predicted gain.

        >>> from jaxopt_sqp import parts
        >>> gain, predicted = 3.0, 4.0
        >>> judgement = parts.Judgement(gain >= 1e-4 * predicted, gain, predicted)
        >>> print(judgement.accepted, judgement.gain / judgement.predicted)
        True 0.75
    """

    accepted: Array
    gain: Array
    predicted: Array


class Acceptance(Settings):
    """The base class of acceptance rules, which decide whether a method may move to a trial point.

    To make your own rule, subclass this and write `judge` in JAX. If the rule keeps a memory
    between steps, also write `init`, `prepare` and `record`. Pass it as the `acceptance` of `SQP`,
    `TrustRegionSQP` or `blocks.search`. A rule is a pytree whose leaves are its floats and arrays.

    In each step a method calls `prepare` once, `judge` for each trial point, and `record` for the
    one that is accepted. A trial point whose values are not finite is rejected whatever the rule
    says. The two SQP methods use a merit function of their own, and not the rule, for steps that
    restore feasibility, that leave a saddle or a degenerate point, or whose linearised constraints
    conflict.

    Examples:
        This rule asks for a sufficient decrease of the objective plus 20 times the violation.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> class FixedPenalty(parts.Acceptance):
        ...     def judge(self, memory, proposal, trial):
        ...         removed = 20 * (proposal.violations - trial.violations).sum()
        ...         expected = 20 * (proposal.violations - proposal.remaining).sum()
        ...         gain = proposal.value - trial.value + removed + 10 * proposal.noise
        ...         predicted = trial.fraction * (expected - proposal.slope)
        ...         return parts.Judgement(gain >= 1e-4 * predicted, gain, predicted)
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> print(jsqp.solve(problem, [3.0, 1.0], jsqp.SQP(acceptance=FixedPenalty())).x.round(2))
        [1. 1.]
    """

    def init(self, constraints: Array) -> PyTree:
        """Return the rule's memory before the first step.

        Args:
            constraints: A flat vector that gives the number of constraint values and the dtype.

        Returns:
            A pytree of arrays, whose structure and shapes must stay the same in later steps. The
            base class returns `None`.
        """
        return None

    def prepare(self, memory: PyTree, proposal: Proposal) -> PyTree:
        """Update the memory at the start of a step, before any trial point is judged.

        Args:
            memory: The memory from `init` or from the previous step.
            proposal: The current point, and the predictions for the step.

        Returns:
            The memory with which to judge this step's trial points. The base class returns `memory`
            unchanged.
        """
        return memory

    def judge(self, memory: PyTree, proposal: Proposal, trial: Trial) -> Judgement:
        """Decide whether a trial point is better than the current one.

        Args:
            memory: The memory that `prepare` returned.
            proposal: The current point, and the predictions for the step.
            trial: The point to judge.

        Returns:
            A `Judgement` with the decision, the actual gain and the predicted gain.

        Raises:
            NotImplementedError: If a subclass does not define this method.
        """
        raise NotImplementedError(f"The acceptance rule {type(self).__name__} must define `judge`.")

    def record(self, memory: PyTree, proposal: Proposal, trial: Trial) -> PyTree:
        """Update the memory after a trial point has been accepted.

        Args:
            memory: The memory that `prepare` returned.
            proposal: The point that the method is leaving, and the predictions for the step.
            trial: The accepted point.

        Returns:
            The memory for the next step. The base class returns `memory` unchanged.
        """
        return memory


def armijo(gain: Array, predicted: Array) -> Judgement:
    """Apply Armijo's test of sufficient decrease to a step that is known to lead downhill."""
    return Judgement(gain >= SUFFICIENT * abs(predicted), gain, predicted)


def judge_merit(weight: Number, penalties: Array, proposal: Proposal, trial: Trial) -> Judgement:
    """Apply Armijo's test to the merit function weight·f + penalties·violations.

    An allowance for rounding is added to both the actual and the predicted gain, so that a step
    whose effect is lost in rounding is accepted.
    """
    fraction = trial.fraction
    gain = weight * (proposal.value - trial.value)
    gain = gain + penalties @ (proposal.violations - trial.violations)
    rate = penalties @ (proposal.violations - proposal.remaining) - weight * proposal.slope
    predicted = fraction * (rate - fraction * proposal.curvature / 2)
    noise = ROUNDINGS * (weight * proposal.noise + penalties @ proposal.row_noise)
    gain, predicted = gain + noise, predicted + noise
    # A step that leads uphill must fail at every fraction. Without this test, it would pass once it
    # was so short that rounding hid the rise.
    downhill = (predicted >= 0) & (rate - xp.minimum(proposal.curvature, 0) / 2 + noise >= 0)
    return Judgement((gain >= SUFFICIENT * predicted) & downhill, gain, predicted)


class Merit(Acceptance):
    """The base of rules that apply `judge_merit`, with the penalties as their memory.

    A subclass chooses the penalties in `prepare`.
    """

    def init(self, constraints: Array) -> Array:
        """Return the first penalties.

        Args:
            constraints: A flat vector that gives the number of constraint values and the dtype.

        Returns:
            A penalty of zero for each constraint value.
        """
        return xp.zeros_like(constraints)

    def judge(self, memory: Array, proposal: Proposal, trial: Trial) -> Judgement:
        """Test whether the merit function has fallen by at least 1e-4 of the predicted amount.

        Args:
            memory: The penalties that `prepare` returned.
            proposal: The current point, and the predictions for the step.
            trial: The point to judge.

        Returns:
            A `Judgement` with the actual and the predicted fall of the merit function.
        """
        return judge_merit(1, memory, proposal, trial)


@dataclass(frozen=True)
class L1Merit(Merit):
    """Accept a trial point if it lowers the ℓ1 merit function enough.

    This is the default rule of `SQP` and `TrustRegionSQP`, and it fails least often in the
    benchmarks. The merit function is f + Σ wᵢ·violationᵢ, with one penalty wᵢ for each constraint.
    It must fall by at least 1e-4 of the amount that the subproblem predicts.

    In each step the penalties follow the subproblem's multipliers λ:

    ```text
    wᵢ ← max(2|λᵢ|, (wᵢ + 2|λᵢ|) / 2)
    ```

    So they stay above the multipliers and fall only gradually, as in Powell (1978). They rise
    further if an indefinite Hessian makes the step go uphill.

    References:
        Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.SQP(acceptance=parts.L1Merit())
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """

    def prepare(self, memory: Array, proposal: Proposal) -> Array:
        """Choose the penalties for a step.

        Args:
            memory: The penalties of the previous step.
            proposal: The current point, and the predictions for the step.

        Returns:
            A penalty for each constraint value, which is at least twice its multiplier's magnitude.
        """
        least = PENALTY_MARGIN * xp.abs(proposal.multipliers)
        penalties = xp.maximum(least, (memory + least) / 2)
        reduction = proposal.violations - proposal.remaining
        cost = proposal.slope + xp.maximum(proposal.curvature, 0) / 2
        missing = cost / (1 - FEASIBILITY_SHARE) - penalties @ reduction
        extra = missing / xp.maximum(proposal.distance(reduction), smallest(cost))
        # If the step removes almost no violation, no reasonable penalty can outweigh a rise of the
        # objective. So an increase of `most` or more is not made at all.
        most = (
            proposal.objective_scale + largest(penalties * proposal.row_scale)
        ) / FEASIBILITY_SHARE
        return penalties + xp.where(extra < most, xp.maximum(extra, 0), 0) / proposal.row_scale


@dataclass(frozen=True)
class MultiplierMerit(Merit):
    """Accept a trial point if it lowers a merit function whose penalties are the multipliers.

    The merit function is f + Σ |λᵢ|·violationᵢ, where λ holds the newest multipliers. This is
    Powell's penalty in its plain form, without the margin and the memory of `L1Merit`. Choose it to
    reproduce the method as textbooks print it.

    References:
        Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.SQP(jsqp.BFGS(), parts.MultiplierMerit())
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """

    def prepare(self, memory: Array, proposal: Proposal) -> Array:
        """Choose the penalties for a step.

        Args:
            memory: The penalties of the previous step, which are ignored.
            proposal: The current point, and the predictions for the step.

        Returns:
            The magnitudes of the subproblem's multipliers.
        """
        return xp.abs(proposal.multipliers)


@dataclass(frozen=True)
class CostRatio(Acceptance):
    """Henriksen and Poulsen's acceptance rule, which looks at the objective and the inequalities.

    Choose it to reproduce their method, as `TrustRegionSQP.henriksen_poulsen` does. A trial point
    is accepted if the inequalities hold there and max(ρ, γ) > 0, where

    ```text
    ρ = (decrease of the objective f) / (predicted decrease)
    γ = (decrease of the objective f) / |f|
    ```

    The rule ignores the violation of equalities, so it needs a trust region, and `SQP` refuses it.

    It has three safeguards that the paper lacks. γ divides by |f| and not by f. A change within
    rounding counts as agreeing with the prediction. And if the inequalities are violated already,
    their largest violation need only get no worse.

    Args:
        slack: How far a trial point may lie outside an inequality, measured as the violation
            divided by the size of the constraint's gradient. The default is 1e-3.

    References:
        Henriksen and Poulsen, "A Trust-region-based Sequential Quadratic Programming Algorithm",
        IMM Technical Report 2010-14, Technical University of Denmark, 2010.

    Examples:
        Find the point of the line x₀ + x₁ = 2 that is nearest to the origin.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.eq(lambda x: x.sum(), 2))
        >>> method = jsqp.TrustRegionSQP(acceptance=parts.CostRatio())
        >>> print(jsqp.solve(problem, [3.0, 1.0], method).x.round(2))
        [1. 1.]
    """

    slack: float = 1e-3

    def judge(self, memory: None, proposal: Proposal, trial: Trial) -> Judgement:
        """Test whether max(ρ, γ) > 0 and the inequalities hold well enough.

        Args:
            memory: `None`, since this rule has no memory.
            proposal: The current point, and the predictions for the step.
            trial: The point to judge.

        Returns:
            A `Judgement` with the actual and the predicted fall of the objective.
        """
        _, gain, predicted = judge_merit(1, 0 * proposal.row_scale, proposal, trial)
        rho = xp.where(predicted == 0, 1, gain / predicted)
        gamma = gain / (xp.abs(proposal.value) + epsilon(gain))
        before, after = (
            largest(xp.where(proposal.equality, 0, violations) / proposal.row_scale)
            for violations in (proposal.violations, trial.violations)
        )
        accepted = (xp.maximum(rho, gamma) > 0) & (after <= xp.maximum(before, self.slack))
        return Judgement(accepted, gain, predicted)
