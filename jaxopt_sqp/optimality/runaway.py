"""The evidence that a problem is unbounded: x runs off, and the objective keeps falling with it.

Where the solutions are not unique, x may also run off while the objective only nears its minimum.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import flag, select, smallest

# Iterates this many times farther out than the start are diverging.
DIVERGED = 1e15
# The objective is read each time that the iterates have gone this many times farther.
FARTHER = 1e4
# It must have fallen by this share of its change before. So a logarithm counts, and a reciprocal
# does not.
KEPT = 0.25


class Runaway(NamedTuple):
    distance: Array  # at the last reading, in sizes of the start
    value: Array
    fall: Array  # from the reading before
    falling: Array

    @staticmethod
    def at(value: Array) -> "Runaway":
        return Runaway(xp.ones_like(value), value, xp.zeros_like(value), flag(False))

    def after(self, distance: Array, value: Array) -> "Runaway":
        fall = self.value - value
        reading = Runaway(distance, value, fall, fall > KEPT * abs(self.fall))
        return select(distance >= FARTHER * self.distance, reading, self)

    def shows_no_minimum(self, distance: Array, value: Array) -> Array:
        """An objective that is still positive may only be nearing zero, however far x has gone."""
        diverged = (distance > DIVERGED) & self.falling & (value < 0)
        return (value < -1 / smallest(value)) | diverged
