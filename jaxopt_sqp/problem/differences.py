"""Derivatives of a function of NumPy arrays by finite differences."""

import math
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
    widths: np.ndarray | None = None,
) -> np.ndarray:
    """The Jacobian by central differences, or by one-sided ones of the same order where a bound or
    a NaN is in the way. A fixed variable gets zero.

    Where no width is given, it is `step` times the variable's magnitude, and grows towards `step`
    itself until the values differ by enough.
    """
    lower, upper = limits
    centre = cache(lambda: function(x))

    def at(index: int, offset: float) -> np.ndarray:
        moved = x.copy()
        moved[index] = min(max(x[index] + offset, lower[index]), upper[index])
        return function(moved)

    def slope(index: int, width: float) -> np.ndarray:
        width = 2.0 ** round(math.log2(width))  # so that adding it to x rarely rounds
        below, above = x[index] - lower[index], upper[index] - x[index]
        if min(below, above) >= width:
            found = (at(index, width) - at(index, -width)) / (2 * width)
            if np.isfinite(found).all():
                return found
        found = np.zeros_like(centre())
        offsets = min(width, above / 2), -min(width, below / 2)
        for offset in sorted(filter(None, offsets), key=abs, reverse=True):
            found = (4 * at(index, offset) - at(index, 2 * offset) - 3 * centre()) / (2 * offset)
            if np.isfinite(found).all():
                break
        return found

    def column(index: int) -> np.ndarray:
        if widths is not None and widths[index] > 0:
            return slope(index, widths[index])
        width = step * (abs(x[index]) or 1)
        found = slope(index, width)
        while width < step and (abs(found) * width <= step**2 * abs(centre())).all():
            width = min(width / step**0.5, step)
            found = slope(index, width)
        return found

    with np.errstate(invalid="ignore"):
        return np.stack([column(index) for index in range(len(x))], axis=-1)
