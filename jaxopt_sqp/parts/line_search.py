"""How a line search proceeds, and how it can end."""

import enum
from dataclasses import dataclass

from jaxopt_sqp.parts.settings import Settings


@dataclass(frozen=True)
class Backtracking(Settings):
    """How a line search proceeds after a trial point is rejected.

    Args:
        shrink: the factor that shortens the step. None fits a parabola to the merit.
        correction: whether a rejected full step first gets a second-order correction, which
            counters the Maratos effect.
    """

    shrink: float | None = None
    correction: bool = True

    def __post_init__(self) -> None:
        self._require("`shrink` must be above 0 and below 1")

    def _is_valid(self) -> bool:
        return self.shrink is None or (self.shrink > 0) & (self.shrink < 1)


class Ending(enum.IntEnum):
    """Why a line search of `GRG` or `GradientProjection` stopped where it did."""

    MINIMUM = 0
    BOUND = 1
    CONSTRAINT = 2
    NEWTON_FAILED = 3
