"""Differentiate a function of NumPy arrays by finite differences.

The *width* of a difference is how far it moves one variable from x. Its *bend* is the mean of the
values on either side minus the value at x, which for a smooth function is about f″·width²/2. A
large bend shows that the difference may be too wide to give an accurate slope.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxopt_sqp.backend.arrays import generic_vector

# The default width, relative to a variable's magnitude. Central differences are most accurate near
# the cube root of the machine epsilon.
RELATIVE_STEP = float(np.finfo(np.float64).eps ** (1 / 3))
# A function bends sharply if it does so within a variable's magnitude divided by this number.
NARROW = 300
# However wide a difference is, its bend counts as sharp if it exceeds this share of the change in
# the value over one width.
MOST_BEND = 0.1
# Each attempt at a narrower difference divides the width by this factor.
WIDTH_DIVISOR = 8
# Narrowing stops once the width is below this share of the variable's magnitude, which is about
# 5,000 rounding errors.
LEAST_WIDTH = 1e-12
# Two differences count as coming from one smooth function if they agree to this share of the bend.
SMOOTH = 0.02
# `nearby_point` moves each variable by up to this share of max(1, |x|).
NEARBY = 1e-3


def nearby_point(x: np.ndarray, bounds: Sequence[ArrayLike]) -> np.ndarray:
    """Return a point near x, within the bounds, where no symmetry is likely to cause a zero."""
    aside = NEARBY * np.maximum(abs(x), 1) * np.asarray(generic_vector(len(x), x.dtype))
    aside = np.where(np.clip(x + aside, bounds[0], bounds[1]) == x, -aside, aside)
    return np.clip(x + aside, bounds[0], bounds[1])


class _Difference(NamedTuple):
    """One finite difference along one variable, for all of the function's values."""

    width: float
    slope: np.ndarray
    mean: np.ndarray  # the mean of the values on either side, extrapolated if it is one-sided


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    step: float,
    widths: np.ndarray | None = None,
) -> np.ndarray:
    """Return the Jacobian of `function` at x by central differences.

    Where a bound or a value that is not finite is in the way, a one-sided difference of the same
    order is used. `limits` holds the lower and upper bounds, and a variable that they fix gets a
    slope of zero.

    A positive entry of `widths` is the first width to try for its variable. Otherwise that width is
    `step` times the variable's magnitude, or `step` if the variable is zero. A width shrinks if the
    function bends sharply. It grows, up to `step` itself, if the values change too little to
    measure a slope.
    """
    lower, upper = limits
    centre = cache(lambda: function(x))

    def at(index: int, offset: float) -> np.ndarray:
        moved = x.copy()
        moved[index] = min(max(x[index] + offset, lower[index]), upper[index])
        return function(moved)

    def slope(index: int, width: float) -> _Difference:
        """Take a central difference if possible, and otherwise a one-sided difference."""
        width = 2.0 ** round(math.log2(width))  # adding a power of two to x rarely rounds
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
        """Return `first`, with slopes from a narrower difference if the function bends sharply.

        Sharply means over a distance far less than the variable's magnitude. A narrower difference
        is accepted only once the bend has shrunk with the square of the width. The bend of a smooth
        function does so, and a bend that is due to noise does not.
        """
        if first.width > abs(x[index]):
            return first
        share, last = min(NARROW * first.width / abs(x[index]), MOST_BEND), first
        expected = share * abs(first.slope) * first.width + share**2 * abs(centre())
        sharp = abs(first.mean - centre()) > expected
        # The function is quiet if the first width has not been enlarged to cope with noise.
        quiet = first.width <= WIDTH_DIVISOR * RELATIVE_STEP * abs(x[index])
        while sharp.any() and last.width > LEAST_WIDTH * abs(x[index]):
            found = slope(index, last.width / WIDTH_DIVISOR)
            wide, bend = last.mean - centre(), found.mean - centre()
            error = abs(wide - bend * (last.width / found.width) ** 2)
            error = error + abs(last.slope - found.slope) * last.width
            # A value at an inflection point shows no bend, but its slope is just as inaccurate. So
            # for a quiet function, errors are compared with the largest bend among the values, and
            # every value takes its slope from the narrower difference.
            if (error <= SMOOTH * (abs(wide).max() if quiet else abs(wide)))[sharp].all():
                return first._replace(slope=np.where(sharp | quiet, found.slope, first.slope))
            last = found
        return first

    def column(index: int) -> np.ndarray:
        """Return the slopes along one variable, after adjusting the width as necessary."""
        given = widths is not None and widths[index] > 0
        width = widths[index] if widths is not None and given else step * (abs(x[index]) or 1)
        found = narrowed(index, slope(index, width)).slope
        # A single value may be flat because x is optimal, so a width that was given for it stays.
        # If several values are all flat, the width is too small.
        grows = found.size > 1 or not given
        while grows and width < step and (abs(found) * width <= step**2 * abs(centre())).all():
            width = min(width / step**0.5, step)
            found = slope(index, width).slope
        return found

    with np.errstate(invalid="ignore"):
        return np.stack([column(index) for index in range(len(x))], axis=-1)
