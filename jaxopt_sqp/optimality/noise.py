"""Measure the noise in the values of a black box (a NumPy function), or any function's rounding.

The functions are evaluated at evenly spaced points on short lines from x. Fourth differences along
a line remove what is smooth (Moré and Wild, 2011). What is left is noise only if it is the same on
a longer line, since the effect of a kink or a tight bend grows with the line.

A *form* is the problem's flat functions and limits, in the solver's scaled variables.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, generic_vector, sizes, smallest
from jaxopt_sqp.problem.point import Noise, Point
from jaxopt_sqp.traces.work import work_of

# The distance between the points of each line, relative to max(1, |x|) in each variable. Values
# that were rounded to a few digits do not change at all along the shorter lines.
SPACINGS = (1e-6, 1e-4, 1e-2)
# Each line has this many points.
POINTS = 7
# The number of points at which `measure_noise` evaluates the functions.
NOISE_EVALUATIONS = len(SPACINGS) * POINTS
# Two lines show the same noise if their estimates are within this factor.
AGREEMENT = 10
# Fourth differences multiply the standard deviation of independent noise by this factor.
AMPLIFICATION = 70**0.5
# The number of points that `measure_rounding` evaluates. It needs only the two shorter lines.
ROUNDING_EVALUATIONS = 2 * POINTS
# An entry of a gradient may be off by this many standard deviations of its rounding error.
GRADIENT_DEVIATIONS = 5
# A function of at most this many operations counts as a formula, whose rounding is slight.
MAX_FORMULA_WORK = 2000


def measure_noise(form: Form, x: Array) -> Noise:
    """Return the noise in each function near x, and the finite-difference step that suits it."""
    direction = sizes(x) * generic_vector(form.n, form.dtype)
    reach = 2 * POINTS * SPACINGS[-1] * direction
    direction = xp.where(
        (x + reach < form.limits.lower) | (x + reach > form.limits.upper), -direction, direction
    )
    room = xp.where(direction > 0, form.limits.upper - x, x - form.limits.lower)
    direction = direction * xp.minimum(1, room / abs(reach))

    def values(offset: Array) -> Array:
        value, constraints = form.values(form.limits.move(x, offset * direction))
        return xp.concatenate([value[None], constraints])

    lines = _lines(form, values, SPACINGS)
    deviation = xp.maximum(_deviation(lines), epsilon(x) * finite_or_zero(abs(lines[0, 0])))
    # This step minimises the error of a central difference, if the third derivative is about as
    # large as the first two.
    longest, spacing = lines[-1], SPACINGS[-1]
    variation = abs(xp.diff(longest, axis=0)) / spacing
    variation = variation.max(axis=0) + abs(xp.diff(longest, 2, axis=0)).mean(axis=0) / spacing**2
    step = xp.cbrt(finite_or_zero(deviation / variation).max())
    step = xp.maximum(step, form.layout.difference_step)
    return with_step(Noise(deviation[0], deviation[1:], step), step)


def with_step(noise: Noise, step: Array) -> Noise:
    """Return the noise with this finite-difference step, and the relative accuracy that it gives.

    The accuracy follows from the step alone, because the step is chosen to match the noise.
    """
    return noise._replace(accuracy=4 * step**2, step=step)


def _lines(form: Form, numbers: Callable[[Array], Array], spacings: tuple[float, ...]) -> Array:
    """Evaluate `numbers` along each line, and return an array indexed by line, point and entry.

    A solution often lies on a kink, so the lines leave out x itself.
    """
    offsets = form.number(np.outer(spacings, np.arange(1, POINTS + 1)).ravel().tolist())
    return flow.map_rows(numbers, offsets).reshape(len(spacings), POINTS, -1)


def _estimates(lines: Array) -> Array:
    """Return, for each line, the standard deviation of noise that its fourth differences imply."""
    return finite_or_zero(xp.sqrt((xp.diff(lines, 4, axis=1) ** 2).mean(axis=1))) / AMPLIFICATION


def _deviation(lines: Array) -> Array:
    """Return the standard deviation of each function's noise, from its values on all lines."""
    level = (xp.diff(lines, axis=1) == 0).any(axis=1)
    short, middle, long = _estimates(lines)
    agreed = xp.where(
        (middle <= AGREEMENT * short) & (short <= AGREEMENT * middle), xp.maximum(short, middle), 0
    )
    # If values were rounded to a few digits, the least jump between them is the unit of their last
    # digit, and their error is half of that.
    jumps = abs(xp.diff(lines, axis=1))
    unit = finite_or_zero(xp.where(jumps > 0, jumps, np.inf).min(axis=(0, 1)))
    rounded = xp.minimum(unit / 2, xp.where(level[1], long, xp.maximum(middle, short)))
    return xp.where(level[0], xp.maximum(rounded, agreed), agreed)


def may_be_rough(form: Form) -> bool:
    """Return whether the functions' rounding may be large enough to be worth measuring.

    Measuring costs another copy of the functions in compiled code, which is not worth it for short
    formulas in float64.
    """
    stages = form.layout.stages
    functions = (
        [segment.function for segment in stages.segments] if stages else form.layout.functions
    )
    formulas = all(f.is_plain and work_of(f.traced) <= MAX_FORMULA_WORK for f in functions)
    return form.dtype.itemsize < 8 or not formulas


def no_rounding(form: Form) -> Noise:
    """Return a `Noise` of zeros, in the structure that `measure_rounding` returns."""
    zero = form.number(0)
    return Noise(zero, xp.zeros_like(form.limits.low), zero, gradient=xp.zeros_like(form.scale))


def measure_rounding(form: Form, point: Point, multipliers: Array) -> Noise:
    """Measure the rounding error in the objective, the constraints and the Lagrangian's gradient.

    Variables near a bound stay where they are, since a function may be singular there.
    """
    x, direction = point.x, sizes(point.x) * generic_vector(form.n, form.dtype)
    room = xp.minimum(x - form.limits.lower, form.limits.upper - x)
    direction = xp.where(room > 2 * POINTS * SPACINGS[1] * abs(direction), direction, 0)

    def numbers(offset: Array) -> Array:
        at = form.point_at(form.limits.move(x, offset * direction))
        residual = at.gradient - form.pull(at.jacobian, multipliers)
        return xp.concatenate([at.value[None], at.constraints, residual])

    lines = _lines(form, numbers, SPACINGS[:2])

    # Tell rounding from a kink or a bend. Those show more on one line than on the other, and the
    # fourth differences of a bend keep their sign.
    fourth = xp.diff(lines, 4, axis=1)
    rough = (xp.sign(fourth[:, 1:]) * xp.sign(fourth[:, :-1]) < 0).any(axis=(0, 1))
    by_line = xp.where(rough, _estimates(lines), 0)
    least, constraints, gradient = xp.split(by_line.min(axis=0), [1, 1 + form.m])
    # One line may show far too little rounding by chance, and then no step would pass the line
    # search. So the objective takes the larger estimate, up to `AGREEMENT` times the smaller.
    objective = xp.minimum(by_line[:, 0].max(), AGREEMENT * least[0])
    # Some of the gradient's many entries also show far too little by chance, so each is raised to
    # at least the geometric mean of all.
    gradient = GRADIENT_DEVIATIONS * xp.maximum(
        gradient, xp.exp(xp.log(gradient + smallest(x)).mean())
    )
    return Noise(objective, constraints, form.number(0), gradient=gradient / form.scale)
