"""Describe the feasible set, low <= c(x) <= high and lower <= x <= upper.

A *row* is a constraint's value or, if there are bounds, a variable. In a vector with an entry for
each row, the constraints come first. The *first state* is the initial state of a control problem.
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

    Only its equality constraints hold the state in place, and its bounds are removed. A state on a
    bound would leave the feasible set with no interior. A state that the previous plan left just
    outside a bound, by rounding, would leave the problem with no solution.
    """

    given: Array  # for each variable, whether it is a given entry of the first state
    rows: Array  # for each constraint, whether it sets such an entry
    values: Array  # for each variable, its given value, or zero if it has none


def read_first_state(
    places: tuple[np.ndarray, np.ndarray],
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    tol: Array,
) -> tuple[FirstState, Array, Array]:
    """Find which entries of the first state are given, and their values, in the user's units.

    `places` is `Stages.first_state`, `limits` is (low, high), and `bounds` is (lower, upper). An
    entry is given if an equality sets it to a value that is within `tol` or rounding error of the
    interval between its bounds. That value is then clipped to the bounds.

    The results are the `FirstState`, the value that each of its constraints should have (in a
    vector for all constraints), and an offset for each variable at which to take derivatives.

    On a bound or at zero, the derivative with respect to the state may not exist, and forward mode
    would spread its NaN to the other variables. So such an entry gets a tiny offset that stays
    within its bounds. Rounding absorbs the offset unless the entry is zero.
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
    """The bounds on the flat variables and the limits on the flat constraints."""

    lower: Array  # the lower bound of each variable
    upper: Array  # the upper bound of each variable
    low: Array  # the lower limit of each constraint
    high: Array  # the upper limit of each constraint
    bounded: bool = field(metadata={"static": True})  # whether the variables are rows
    first_state: FirstState | None = None

    def rescaled(self, ratio: Array) -> "Limits":
        """Return the limits that apply once the variables have been multiplied by `ratio`."""
        first = self.first_state and self.first_state._replace(
            values=self.first_state.values * ratio
        )
        return Limits(
            self.lower * ratio, self.upper * ratio, self.low, self.high, self.bounded, first
        )

    def with_first_state(self, first: FirstState, values: Array) -> "Limits":
        """Return limits in which only its equality constraints hold the first state.

        Those constraints get their limits from `values`, and the state's bounds become infinite.
        """
        low, high = (xp.where(first.rows, values, side) for side in (self.low, self.high))
        lower = xp.where(first.given, -np.inf, self.lower)
        return Limits(
            lower, xp.where(first.given, np.inf, self.upper), low, high, self.bounded, first
        )

    def on_first_state(self, own: Number, others: Array) -> Array:
        """Return `own` for each constraint that sets the first state, and `others` for the rest.

        Methods use this to exempt those constraints, which must not be made elastic or regularised.
        """
        return others if self.first_state is None else xp.where(self.first_state.rows, own, others)

    @property
    def equality_rows(self) -> Array:
        """Return a flag for each row, which is true if its two limits are equal."""
        return self.stack(self.low == self.high, self.lower == self.upper)

    def violations(self, constraints: Array) -> Array:
        """Return how far each constraint's value is outside its limits, or zero if it is inside."""
        return xp.maximum(xp.maximum(self.low - constraints, constraints - self.high), 0)

    def strictly_inside(self, constraints: Array) -> Array:
        """Return whether every inequality holds strictly. Equalities and bounds are ignored."""
        inside = (self.low < constraints) & (constraints < self.high)
        return (inside | (self.low == self.high)).all()

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)

    def move(self, x: Array, step: Array) -> Array:
        """Return x + step within the bounds, and exactly on any bound that the step reaches."""
        if not self.bounded:
            return self.placed(x + step)
        moved = xp.where(step >= self.upper - x, self.upper, x + step)
        return self.placed(self.clip(xp.where(step <= self.lower - x, self.lower, moved)))

    def landed(self, x: Array, below: Array, above: Array) -> Array:
        """Return x with each variable that is close to a bound moved exactly onto that bound.

        Close means less than `below` from a lower bound, or less than `above` from an upper bound.
        """
        return xp.where(
            x - self.lower < below, self.lower, xp.where(self.upper - x < above, self.upper, x)
        )

    def blocked(self, x: Array, gradient: Array) -> Array:
        """Return a flag for each variable, which is true if a bound stops it going downhill."""
        return xp.where(gradient > 0, x <= self.lower, x >= self.upper)

    def placed(self, x: Array) -> Array:
        """Return x with any given first state set exactly to its given values."""
        first = self.first_state
        return x if first is None else xp.where(first.given, first.values, x)

    def stack(self, for_constraints: Array | bool, for_bounds: Array | bool) -> Array:
        """Join entries for the constraints and for the variables into a vector for the rows.

        A scalar is repeated for all the rows of its kind. `for_bounds` is ignored if the variables
        are not rows.
        """
        kinds = [(for_constraints, self.low), (for_bounds, self.lower)][: 1 + self.bounded]
        parts = [cast(Array, a) if np.ndim(a) else xp.full(len(like), a) for a, like in kinds]
        # If the problem has only bounds, skip the concatenation, which would copy the vector.
        if self.bounded and not len(self.low) and parts[0].dtype == parts[1].dtype:
            return parts[1]
        return xp.concatenate(parts)

    def step_limits(self, point: Point) -> tuple[Array, Array]:
        """Return the lower and upper limits on the change in each row's value from this point."""
        at = self.stack(point.constraints, point.x)
        return self.stack(self.low, self.lower) - at, self.stack(self.high, self.upper) - at
