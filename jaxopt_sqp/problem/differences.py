"""Derivatives of a function of NumPy arrays by finite differences."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxopt_sqp.backend.arrays import generic_vector

# Central differences are most accurate near the cube root of the rounding unit.
RELATIVE_STEP = float(np.finfo(np.float64).eps ** (1 / 3))
# A feature is narrow if the function bends over less than a variable's magnitude divided by this.
NARROW = 300
# However wide a difference is, a bend above this share of its change calls for a narrower one.
MOST_BEND = 0.1
# Each narrower difference divides the width by this.
WIDTH_DIVISOR = 8
# No difference is narrowed to less than this share of its variable, which is 5,000 roundings.
LEAST_WIDTH = 1e-12
# Two differences see the same smooth function if they agree to this share of its bend.
SMOOTH = 0.02
# A nearby point is this share of each variable's size away.
NEARBY = 1e-3


def nearby_point(x: np.ndarray, bounds: Sequence[ArrayLike]) -> np.ndarray:
    """A point close to x within the bounds, where no symmetry makes anything vanish by chance."""
    aside = NEARBY * np.maximum(abs(x), 1) * np.asarray(generic_vector(len(x), x.dtype))
    aside = np.where(np.clip(x + aside, bounds[0], bounds[1]) == x, -aside, aside)
    return np.clip(x + aside, bounds[0], bounds[1])


class _Difference(NamedTuple):
    width: float
    slope: np.ndarray
    mean: np.ndarray  # of the values on either side, which a bend moves away from the centre's


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    step: float,
    widths: np.ndarray | None = None,
) -> np.ndarray:
    """The Jacobian by central differences, or by one-sided ones of the same order where a bound or
    a NaN is in the way. A fixed variable gets zero.

    Where no width is given, it is `step` times the variable's magnitude. It grows towards `step`
    itself until the values differ by enough.
    """
    lower, upper = limits
    centre = cache(lambda: function(x))

    def at(index: int, offset: float) -> np.ndarray:
        moved = x.copy()
        moved[index] = min(max(x[index] + offset, lower[index]), upper[index])
        return function(moved)

    def slope(index: int, width: float) -> _Difference:
        width = 2.0 ** round(math.log2(width))  # so that adding it to x rarely rounds
        below, above = x[index] - lower[index], upper[index] - x[index]
        if min(below, above) >= width:
            ahead, behind = at(index, width), at(index, -width)
            found = _Difference(width, (ahead - behind) / (2 * width), (ahead + behind) / 2)
            if np.isfinite(found.slope).all():
                return found
        found = _Difference(width, np.zeros_like(centre()), centre())
        offsets = min(width, above / 2), -min(width, below / 2)
        for offset in sorted(filter(None, offsets), key=abs, reverse=True):
            near, far = at(index, offset), at(index, 2 * offset)
            rate = (4 * near - far - 3 * centre()) / (2 * offset)
            found = _Difference(abs(offset), rate, (far + 3 * centre()) / 2 - near)
            if np.isfinite(rate).all():
                break
        return found

    def narrowed(index: int, first: _Difference) -> _Difference:
        """A narrower difference if the function bends over far less than the variable's magnitude.

        It is taken only once the bend has shrunk with the square of the width, as that of a smooth
        function does, and as noise does not.
        """
        if first.width > abs(x[index]):
            return first
        share, last = min(NARROW * first.width / abs(x[index]), MOST_BEND), first
        expected = share * abs(first.slope) * first.width + share**2 * abs(centre())
        sharp = abs(first.mean - centre()) > expected
        quiet = first.width <= WIDTH_DIVISOR * RELATIVE_STEP * abs(x[index])
        while sharp.any() and last.width > LEAST_WIDTH * abs(x[index]):
            found = slope(index, last.width / WIDTH_DIVISOR)
            wide, bend = last.mean - centre(), found.mean - centre()
            error = abs(wide - bend * (last.width / found.width) ** 2)
            error = error + abs(last.slope - found.slope) * last.width
            # A value at an inflection shows no bend, but its slope is as wrong. So all go by the
            # largest bend and take the narrower difference, unless noise has made the first wide.
            if (error <= SMOOTH * (abs(wide).max() if quiet else abs(wide)))[sharp].all():
                return first._replace(slope=np.where(sharp | quiet, found.slope, first.slope))
            last = found
        return first

    def column(index: int) -> np.ndarray:
        given = widths is not None and widths[index] > 0
        width = widths[index] if widths is not None and given else step * (abs(x[index]) or 1)
        found = narrowed(index, slope(index, width)).slope
        # One value may be level because x is optimal. Several are so if the width is too small.
        grows = found.size > 1 or not given
        while grows and width < step and (abs(found) * width <= step**2 * abs(centre())).all():
            width = min(width / step**0.5, step)
            found = slope(index, width).slope
        return found

    with np.errstate(invalid="ignore"):
        return np.stack([column(index) for index in range(len(x))], axis=-1)
