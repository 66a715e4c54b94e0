"""How a line search proceeds, and how it can end."""

import enum
from dataclasses import dataclass


@dataclass(frozen=True)
class Backtracking:
    """How a line search proceeds after a trial point is rejected.

    Args:
        shrink: the factor that shortens the step. None fits a parabola to the merit.
        correction: whether a rejected full step first gets a second-order correction, which
            counters the Maratos effect.
    """

    shrink: float | None = None
    correction: bool = True

    def __post_init__(self) -> None:
        if self.shrink is not None and not 0 < self.shrink < 1:
            raise ValueError(f"`shrink` must be above 0 and below 1, but is {self.shrink}.")


class Ending(enum.IntEnum):
    """Why a line search of `GRG` or `GradientProjection` stopped where it did."""

    MINIMUM = 0
    BOUND = 1
    CONSTRAINT = 2
    NEWTON_FAILED = 3
