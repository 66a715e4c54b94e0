"""The filter of Fletcher and Leyffer (2002), which SQP and the interior-point method share.

A filter is a list of earlier points. A trial point is acceptable if, against each of them, it has
either a lower value or a smaller distance from the feasible set.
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
# An entry must be beaten by this share of its distance (Wächter and Biegler, 2006).
FILTER_MARGIN = 1e-5


class FilterEntry(NamedTuple):
    """A point of a filter, or a stack of them in which the empty slots are infinite."""

    value: Array
    # The sum of the logarithms of the slacks, which is zero in SQP. It is kept apart from the value
    # so that an entry still holds when the barrier parameter has changed.
    logarithms: Array
    distance: Array

    @staticmethod
    def empty(capacity: int, dtype: np.dtype) -> "FilterEntry":
        nothing = xp.full(capacity, np.inf, dtype)
        return FilterEntry(nothing, xp.zeros_like(nothing), nothing)

    def gain_to(self, other: "FilterEntry", parameter: Number) -> Array:
        """How far the barrier function falls on the way from here to another point."""
        return self.value - other.value - parameter * (self.logarithms - other.logarithms)

    def is_beaten(self, trial: "FilterEntry", gain: Array, distance_noise: Array) -> Array:
        """Whether a trial is better in one of the two ways. Any margin is already out of `gain`."""
        nearer = trial.distance <= (1 - FILTER_MARGIN) * self.distance + distance_noise
        return ((gain >= 0) | nearer).all()

    def added(self, new: "FilterEntry", parameter: Number) -> "FilterEntry":
        """The stack with one more point, and without those that this makes obsolete.

        If there is no room, the two most distant points become one that forbids all that they did.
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
        return FilterEntry(*(xp.where(slots, a, b) for a, b in zip(other, self, strict=True)))


class _FilterMemory(NamedTuple):
    entries: FilterEntry
    row_scale: Array  # the scale on which their distances were measured

    def entry(self, value: Array, violations: Array) -> FilterEntry:
        return FilterEntry(value, xp.zeros_like(value), (violations / self.row_scale).sum())


@dataclass(frozen=True)
class Filter(Acceptance):
    """Fletcher and Leyffer's filter: no earlier point may be better in objective and violation.

    Args:
        capacity: the number of points remembered. A full filter merges its two most violated
            entries into one that forbids all that they forbade.
    """

    capacity: int = CAPACITY

    def __post_init__(self) -> None:
        if self.capacity < 2:
            raise ValueError(f"A filter needs a capacity of at least 2, but got {self.capacity}.")

    def init(self, constraints: Array) -> _FilterMemory:
        entries = FilterEntry.empty(self.capacity, constraints.dtype)
        return _FilterMemory(entries, xp.zeros_like(constraints))

    def prepare(self, memory: _FilterMemory, proposal: Proposal) -> _FilterMemory:
        # Entries can only be compared on one scale, so it is fixed once there are any.
        empty = xp.isinf(memory.entries.value).all()
        return memory._replace(row_scale=xp.where(empty, proposal.row_scale, memory.row_scale))

    def _seeks_objective(self, memory: _FilterMemory, proposal: Proposal, trial: Trial) -> Array:
        distance = memory.entry(proposal.value, proposal.violations).distance
        predicted = judge_merit(1, 0 * memory.row_scale, proposal, trial).predicted
        return predicted > proposal.objective_scale * distance * xp.minimum(distance, 1)

    def judge(self, memory: _FilterMemory, proposal: Proposal, trial: Trial) -> Judgement:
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
        here = memory.entry(proposal.value, proposal.violations)
        keep = self._seeks_objective(memory, proposal, trial) | (here.distance == 0)
        return select(keep, memory, memory._replace(entries=memory.entries.added(here, 0)))
