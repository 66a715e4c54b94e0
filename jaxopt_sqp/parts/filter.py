"""The filter of Fletcher and Leyffer (2002), which SQP and the interior-point method share.

A *filter* is a list of earlier points. A trial point is acceptable if, against each of them, it has
either a lower value or a smaller *distance* from the feasible set. That distance is a sum of scaled
violations of the constraints. `FilterEntry` is the shared list, and `Filter` is the acceptance rule
that the SQP methods build on it.

The interior-point method compares values of its *barrier function*, which is the objective minus
the barrier `parameter` times the sum of the logarithms of the slacks. SQP passes a `parameter` of
zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, Number, argmax, entry, one_hot, select
from jaxopt_sqp.parts.acceptance import Acceptance, Judgement, Proposal, Trial, judge_merit

# The number of points that a filter holds by default.
CAPACITY = 16
# A trial counts as nearer than an entry only if its distance is smaller by this share (Wächter and
# Biegler, 2006). `Filter` also asks for a margin in value, of this share of the trial's distance
# times the size of the objective's gradient.
FILTER_MARGIN = 1e-5


class FilterEntry(NamedTuple):
    """One point of a filter, or a whole filter with its points stacked along the first axis.

    An empty slot of a filter has an infinite value and an infinite distance.
    """

    value: Array
    # The sum of the logarithms of the slacks, which is zero in SQP. It is kept apart from the value
    # so that an entry still holds when the barrier parameter has changed.
    logarithms: Array
    distance: Array

    @staticmethod
    def empty(capacity: int, dtype: np.dtype) -> "FilterEntry":
        """Return a filter with `capacity` empty slots."""
        nothing = xp.full(capacity, np.inf, dtype)
        return FilterEntry(nothing, xp.zeros_like(nothing), nothing)

    def gain_to(self, other: "FilterEntry", parameter: Number) -> Array:
        """Return how far the barrier function falls from each of these points to `other`."""
        return self.value - other.value - parameter * (self.logarithms - other.logarithms)

    def is_beaten(self, trial: "FilterEntry", gain: Array, distance_noise: Array) -> Array:
        """Return whether the trial has a lower value or a smaller distance than each stored point.

        `gain` is the fall in value from each point to the trial, less any margin that the caller
        requires. `distance_noise` is the distance that rounding could explain.
        """
        nearer = trial.distance <= (1 - FILTER_MARGIN) * self.distance + distance_noise
        return ((gain >= 0) | nearer).all()

    def added(self, new: "FilterEntry", parameter: Number) -> "FilterEntry":
        """Return the filter with a new point, and without the points that the new one dominates.

        If there is no room, the two most distant points are merged into one. That has the lower
        value and the smaller distance of the two, so it forbids all that either of them did.
        """
        size = len(self.value)
        obsolete = (self.gain_to(new, parameter) >= 0) & (self.distance >= new.distance)
        kept = self._where(obsolete, self.empty(size, self.value.dtype))
        worst = argmax(kept.distance)  # an empty slot if there is one
        evicted, leaving = one_hot(size, worst), FilterEntry(*(entry(a, worst) for a in kept))
        heir = one_hot(size, argmax(xp.where(evicted, -1, kept.distance)))
        inherits = heir & (kept.gain_to(leaving, parameter) > 0)
        return kept._where(inherits, leaving._replace(distance=kept.distance))._where(evicted, new)

    def _where(self, slots: Array, other: "FilterEntry") -> "FilterEntry":
        """Return the filter with `other` written into the slots that the mask `slots` marks."""
        return FilterEntry(*(xp.where(slots, a, b) for a, b in zip(other, self, strict=True)))


class _FilterMemory(NamedTuple):
    """What the `Filter` rule keeps between steps."""

    entries: FilterEntry
    row_scale: Array  # the divisor of each constraint's violation in the entries' distances

    def entry(self, value: Array, violations: Array) -> FilterEntry:
        """Return the entry for a point with this objective and these violations."""
        return FilterEntry(value, xp.zeros_like(value), (violations / self.row_scale).sum())


@dataclass(frozen=True)
class Filter(Acceptance):
    """Accept a trial point unless an earlier point is better in both objective and violation.

    This is the filter of Fletcher and Leyffer. Choose it as an alternative to `L1Merit` that needs
    no penalties. The rule remembers pairs of an objective value and a total violation. Against each
    of those pairs, and against the current point, a trial must improve one of the two by a small
    margin.

    If the predicted fall of the objective is large beside the current violation, the trial must
    also lower the objective enough to pass Armijo's test. After any other step, the point that the
    method has left is added to the filter, unless that point was feasible.

    Args:
        capacity: The number of points that are remembered, which is 16 by default. A full filter
            merges its two most violated entries into one that forbids all that they forbade.

    Raises:
        ValueError: If `capacity` is less than 2.

    References:
        Fletcher and Leyffer, "Nonlinear programming without a penalty function", 2002.

        Wächter and Biegler, "On the implementation of an interior-point filter line-search
        algorithm for large-scale nonlinear programming", 2006.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.SQP(acceptance=parts.Filter())
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """

    capacity: int = CAPACITY

    def __post_init__(self) -> None:
        if self.capacity < 2:
            raise ValueError(f"A filter needs a capacity of at least 2, but got {self.capacity}.")

    def init(self, constraints: Array) -> _FilterMemory:
        """Return the memory of an empty filter.

        Args:
            constraints: A flat vector that gives the number of constraint values and the dtype.

        Returns:
            The memory to pass to the first call of `prepare`.
        """
        entries = FilterEntry.empty(self.capacity, constraints.dtype)
        return _FilterMemory(entries, xp.zeros_like(constraints))

    def prepare(self, memory: _FilterMemory, proposal: Proposal) -> _FilterMemory:
        """Choose the scales of the violations, if the filter is still empty.

        Args:
            memory: The memory from `init` or from the previous step.
            proposal: The current point, and the predictions for the step.

        Returns:
            The memory with which to judge this step's trial points.
        """
        # Distances can be compared only if they use the same scales, so the scales are fixed once
        # the filter has an entry.
        empty = xp.isinf(memory.entries.value).all()
        return memory._replace(row_scale=xp.where(empty, proposal.row_scale, memory.row_scale))

    def _seeks_objective(self, memory: _FilterMemory, proposal: Proposal, trial: Trial) -> Array:
        """Return whether the trial is to be judged by the objective and not by the violation.

        That is so if the predicted fall of the objective is large beside the current distance. The
        literature calls this the switching condition.
        """
        distance = memory.entry(proposal.value, proposal.violations).distance
        predicted = judge_merit(1, 0 * memory.row_scale, proposal, trial).predicted
        return predicted > proposal.objective_scale * distance * xp.minimum(distance, 1)

    def judge(self, memory: _FilterMemory, proposal: Proposal, trial: Trial) -> Judgement:
        """Test a trial point against the filter and against the current point.

        Args:
            memory: The memory that `prepare` returned.
            proposal: The current point, and the predictions for the step.
            trial: The point to judge.

        Returns:
            A `Judgement`. Its gains are those of the objective if the step mainly serves to lower
            that, and otherwise those of the total violation.
        """
        here, there = (memory.entry(at.value, at.violations) for at in (proposal, trial))
        rivals = FilterEntry(*map(xp.append, memory.entries, here))
        gains = rivals.gain_to(there, 0) + ROUNDINGS * proposal.noise
        gains = gains - FILTER_MARGIN * proposal.objective_scale * there.distance
        scale = memory.row_scale
        better = rivals.is_beaten(there, gains, ROUNDINGS * (proposal.row_noise / scale).sum())
        objective = judge_merit(1, 0 * scale, proposal, trial)
        violation = judge_merit(0, 1 / scale, proposal._replace(curvature=0 * here.distance), trial)
        seeks_objective = self._seeks_objective(memory, proposal, trial)
        judgement = select(seeks_objective, objective, violation)
        useful = xp.where(seeks_objective, objective.accepted, here.distance > 0)
        return judgement._replace(accepted=better & useful)

    def record(self, memory: _FilterMemory, proposal: Proposal, trial: Trial) -> _FilterMemory:
        """Add the point that is being left, if the step mainly served to lower its violation.

        Args:
            memory: The memory that `prepare` returned.
            proposal: The point that the method is leaving, and the predictions for the step.
            trial: The accepted point.

        Returns:
            The memory for the next step.
        """
        here = memory.entry(proposal.value, proposal.violations)
        keep = self._seeks_objective(memory, proposal, trial) | (here.distance == 0)
        return select(keep, memory, memory._replace(entries=memory.entries.added(here, 0)))
