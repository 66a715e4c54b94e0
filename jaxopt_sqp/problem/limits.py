"""The feasible set: low <= c(x) <= high and lower <= x <= upper.

A *row* is a constraint or, if there are bounds, a variable. The constraints come first.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, Number, entries, epsilon, generic_vector, smallest
from jaxopt_sqp.problem.point import Point


class FirstState(NamedTuple):
    """The given first state of a control problem, which is data although it is among the variables.

    Its equality alone holds it. A bound as well would leave no interior, and one that the last plan
    missed by rounding would leave no solution.
    """

    given: Array  # a flag for each variable, and
    rows: Array  # for each constraint
    values: Array  # of the variables


def read_first_state(
    places: tuple[np.ndarray, np.ndarray],
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    tol: Array,
) -> tuple[FirstState, Array, Array]:
    """In the user's units, for the `places` of `Stages.first_state`. Also returns its value in
    each row, and how far aside to take derivatives.

    On a bound or at zero, the derivative by the state may not exist, and forward mode would spread
    its NaN to the others. Only a zero feels so small a move.
    """
    (rows, variables), (lower, upper) = map(xp.asarray, places), bounds
    low, high = (entries(side, rows) for side in limits)
    values = xp.clip(low, lower, upper)
    near = abs(values - low) <= xp.maximum(tol, ROUNDINGS * epsilon(low) * abs(low))
    given = near & (low == high) & (lower <= upper) & (rows >= 0)
    values = xp.where(given, values, 0)
    offsets = smallest(low) * abs(generic_vector(len(low), low.dtype))
    suspect = given & (lower < upper) & ((values == lower) | (values == upper) | (values == 0))
    offsets = xp.where(suspect, xp.where(values == upper, -offsets, offsets), 0)
    first = FirstState(given, entries(given, variables) & (variables >= 0), values)
    return first, entries(values, variables), offsets


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limits:
    lower: Array
    upper: Array
    low: Array
    high: Array
    bounded: bool = field(metadata={"static": True})  # whether the variables are rows
    first_state: FirstState | None = None

    def rescaled(self, ratio: Array) -> "Limits":
        """For variables that are multiplied by the ratio."""
        first = self.first_state and self.first_state._replace(
            values=self.first_state.values * ratio
        )
        return Limits(
            self.lower * ratio, self.upper * ratio, self.low, self.high, self.bounded, first
        )

    def with_first_state(self, first: FirstState, values: Array) -> "Limits":
        """The constraints that give it hold it alone, at these values."""
        low, high = (xp.where(first.rows, values, side) for side in (self.low, self.high))
        lower = xp.where(first.given, -np.inf, self.lower)
        return Limits(
            lower, xp.where(first.given, np.inf, self.upper), low, high, self.bounded, first
        )

    def on_first_state(self, own: Number, others: Array) -> Array:
        """For each constraint. Those that give the first state cannot be elastic or regularised."""
        return others if self.first_state is None else xp.where(self.first_state.rows, own, others)

    @property
    def equality_rows(self) -> Array:
        return self.stack(self.low == self.high, self.lower == self.upper)

    def violations(self, constraints: Array) -> Array:
        return xp.maximum(xp.maximum(self.low - constraints, constraints - self.high), 0)

    def strictly_inside(self, constraints: Array) -> Array:
        """The inequalities."""
        inside = (self.low < constraints) & (constraints < self.high)
        return (inside | (self.low == self.high)).all()

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)

    def move(self, x: Array, step: Array) -> Array:
        """x + step within the bounds, and exactly on those that the step reaches."""
        if not self.bounded:
            return self.placed(x + step)
        moved = xp.where(step >= self.upper - x, self.upper, x + step)
        return self.placed(self.clip(xp.where(step <= self.lower - x, self.lower, moved)))

    def landed(self, x: Array, below: Array, above: Array) -> Array:
        """Exactly on the bounds that are nearer than these distances."""
        return xp.where(
            x - self.lower < below, self.lower, xp.where(self.upper - x < above, self.upper, x)
        )

    def blocked(self, x: Array, gradient: Array) -> Array:
        """Which variables a bound keeps from going downhill."""
        return xp.where(gradient > 0, x <= self.lower, x >= self.upper)

    def placed(self, x: Array) -> Array:
        """With exactly the given first state."""
        first = self.first_state
        return x if first is None else xp.where(first.given, first.values, x)

    def stack(self, for_constraints: Array | bool, for_bounds: Array | bool) -> Array:
        """One entry for each row. A scalar stands for all of its kind."""
        kinds = [(for_constraints, self.low), (for_bounds, self.lower)][: 1 + self.bounded]
        parts = [cast(Array, a) if np.ndim(a) else xp.full(len(like), a) for a, like in kinds]
        # The rows of a problem that has only bounds need no copy.
        if self.bounded and not len(self.low) and parts[0].dtype == parts[1].dtype:
            return parts[1]
        return xp.concatenate(parts)

    def step_limits(self, point: Point) -> tuple[Array, Array]:
        """How far each row may fall and rise from the point."""
        at = self.stack(point.constraints, point.x)
        return self.stack(self.low, self.lower) - at, self.stack(self.high, self.upper) - at
