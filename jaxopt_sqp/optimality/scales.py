"""The units in which a problem is measured: a size for each variable, a slope for each function.

Methods work on x divided by its scale, which starts as the user's own unit. A variable's size is at
least its magnitude. Beyond that, it is the change that moves some function about as much as the
other variables do, which holds in any units. A scale is changed only when it is far from that size,
and to a power of two, so that a well-scaled problem is left alone and nothing is rounded.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form, Point
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import finite_or_zero, length, norm, power_of_two, smallest

# A scale is kept while it is within this factor of the variable's size.
BAND = 32
# Derivatives can vanish by accident, so they enlarge a scale by at most this factor a step,
MAX_GROWTH = 64
# and to no more than this factor above the variable's magnitude and the user's unit. A variable
# that tends to zero has no size, so a scale also stays within this factor below the start's.
RANGE = 2.0**20


class Origin(NamedTuple):
    """What the start says of the variables, in the user's units."""

    size: Array  # the larger of its magnitude and the user's unit, unless the bounds are narrower
    least: Array  # of the scale

    @staticmethod
    def at(x: Array, lower: Array, upper: Array) -> "Origin":
        magnitude, width = finite_or_zero(abs(xp.clip(x, lower, upper))), upper - lower
        unit = xp.where(width > 0, xp.minimum(width, 1), 1)
        # A start of zero says nothing of how small a variable may turn out to be.
        least = xp.where(magnitude > 0, xp.minimum(magnitude, unit), unit / RANGE**0.5) / RANGE
        return Origin(xp.maximum(magnitude, unit), xp.maximum(least, smallest(x)))


def scale_for(size: Array) -> Array:
    """One, unless that is far from the size."""
    return xp.where((size > BAND) | (size < 1 / BAND), power_of_two(size), 1)


def rescaling(form: Form, point: Point, curvatures: Array, origin: Origin) -> Array:
    """The factor by which to change each scale. `curvatures` are the Hessian's diagonal, roughly."""
    magnitude, usual = abs(point.x), origin.size / form.scale
    sensitivity = sensitivities(form, point, curvatures)
    size = xp.where(
        sensitivity > 0, xp.minimum(1 / sensitivity, MAX_GROWTH), xp.minimum(usual, MAX_GROWTH)
    )
    width = form.upper - form.lower
    size = xp.minimum(
        xp.minimum(size, RANGE * xp.maximum(usual, magnitude)), xp.where(width > 0, width, 1)
    )
    return scale_for(xp.maximum(xp.maximum(size, magnitude), origin.least / form.scale))


def sensitivities(form: Form, point: Point, curvatures: Array) -> Array:
    """How much a unit of each variable changes the functions, as a share of all their terms."""
    magnitude, slopes = abs(point.x), abs(point.gradient)
    terms = (slopes + curvatures * magnitude) @ magnitude
    share = xp.where(terms > smallest(terms), 1 / terms, 0)
    gaps = xp.minimum(abs(point.constraints - form.low), abs(point.constraints - form.high))
    rows = form.push_magnitudes(point.jacobian, magnitude) + gaps
    by_rows = form.pull_magnitudes(point.jacobian, xp.where(rows > smallest(rows), 1 / rows, 0))
    return finite_or_zero(slopes * share + xp.sqrt(curvatures * share) + by_rows)


def slope_at(point: Point) -> Array:
    """The objective's slope, or one where it has none."""
    slope = norm(point.gradient)
    return xp.where(slope > smallest(slope), slope, 1)


def row_slopes(form: Form, point: Point) -> Array:
    """Each constraint's slope. Where its gradient vanishes, its violation gives the unit."""
    violations = form.violations(point.constraints)
    return xp.maximum(form.row_norms(point.jacobian), violations / length(point.x))


def nonzero_row_slopes(form: Form, point: Point) -> Array:
    rows = row_slopes(form, point)
    return xp.where(rows > smallest(rows), rows, 1)
