"""Derivatives of a function of NumPy arrays by finite differences."""

from collections.abc import Callable
from functools import cache

import numpy as np

# Central differences are most accurate near the cube root of the rounding unit.
RELATIVE_STEP = float(np.finfo(np.float64).eps ** (1 / 3))


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    step: float,
) -> np.ndarray:
    """The Jacobian by central differences, or by one-sided ones of the same order where a bound or
    a NaN is in the way. A fixed variable gets zero."""
    lower, upper = limits
    centre = cache(lambda: function(x))

    def at(index: int, offset: float) -> np.ndarray:
        moved = x.copy()
        moved[index] = np.clip(x[index] + offset, lower[index], upper[index])
        return function(moved)

    def column(index: int) -> np.ndarray:
        width = step * max(1, abs(x[index]))
        below, above = x[index] - lower[index], upper[index] - x[index]
        if min(below, above) >= width:
            slope = (at(index, width) - at(index, -width)) / (2 * width)
            if np.isfinite(slope).all():
                return slope
        slope = np.zeros_like(centre())
        offsets = min(width, above / 2), -min(width, below / 2)
        for offset in sorted(filter(None, offsets), key=abs, reverse=True):
            slope = (4 * at(index, offset) - at(index, 2 * offset) - 3 * centre()) / (2 * offset)
            if np.isfinite(slope).all():
                break
        return slope

    with np.errstate(invalid="ignore"):
        return np.stack([column(index) for index in range(len(x))], axis=-1)
