"""Measure the noise in a black box's values, or the rounding in any function's.

High differences along a short line remove what is smooth (Moré and Wild, 2011). What is left is
noise only if it is the same on a longer line, since a kink or a tight bend grows with the line.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, generic_vector, sizes, smallest
from jaxopt_sqp.problem.point import Noise, Point
from jaxopt_sqp.traces.work import work_of

# The points of each line are this many lengths apart. Values rounded to a few digits are level on
# the shorter lines.
SPACINGS = (1e-6, 1e-4, 1e-2)
# Each line has this many points.
POINTS = 7
NOISE_EVALUATIONS = len(SPACINGS) * POINTS
# Two lines show the same noise if their estimates are within this factor.
AGREEMENT = 10
# Fourth differences of independent noise are this many times its deviation.
AMPLIFICATION = 70**0.5
# Rounding shows on the two shorter lines.
ROUNDING_EVALUATIONS = 2 * POINTS
# An entry of a gradient may be off by this many deviations of its rounding.
GRADIENT_DEVIATIONS = 5
# A function of at most this many operations counts as a formula, whose rounding is slight.
MAX_FORMULA_WORK = 2000


def measure_noise(form: Form, x: Array) -> Noise:
    """With the step of finite differences that suits it."""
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
    # With a third derivative as large as the first two, this step makes the error least.
    longest, spacing = lines[-1], SPACINGS[-1]
    variation = abs(xp.diff(longest, axis=0)) / spacing
    variation = variation.max(axis=0) + abs(xp.diff(longest, 2, axis=0)).mean(axis=0) / spacing**2
    step = xp.cbrt(finite_or_zero(deviation / variation).max())
    step = xp.maximum(step, form.layout.difference_step)
    return with_step(Noise(deviation[0], deviation[1:], step), step)


def with_step(noise: Noise, step: Array) -> Noise:
    """For finite differences, whose error follows from their step as that was chosen to match."""
    return noise._replace(accuracy=4 * step**2, step=step)


def _lines(form: Form, numbers: Callable[[Array], Array], spacings: tuple[float, ...]) -> Array:
    """The `numbers` at each offset, by line and by point. A solution often lies on a kink, so the
    lines leave x itself out."""
    offsets = form.number(np.outer(spacings, np.arange(1, POINTS + 1)).ravel().tolist())
    return flow.map_rows(numbers, offsets).reshape(len(spacings), POINTS, -1)


def _estimates(lines: Array) -> Array:
    """The deviation that the fourth differences on each line would imply if they were noise."""
    return finite_or_zero(xp.sqrt((xp.diff(lines, 4, axis=1) ** 2).mean(axis=1))) / AMPLIFICATION


def _deviation(lines: Array) -> Array:
    """The noise of each function, from its values by line and by point."""
    level = (xp.diff(lines, axis=1) == 0).any(axis=1)
    short, middle, long = _estimates(lines)
    agreed = xp.where(
        (middle <= AGREEMENT * short) & (short <= AGREEMENT * middle), xp.maximum(short, middle), 0
    )
    # The least jump between rounded values is their unit, and half of that is their error.
    jumps = abs(xp.diff(lines, axis=1))
    unit = finite_or_zero(xp.where(jumps > 0, jumps, np.inf).min(axis=(0, 1)))
    rounded = xp.minimum(unit / 2, xp.where(level[1], long, xp.maximum(middle, short)))
    return xp.where(level[0], xp.maximum(rounded, agreed), agreed)


def may_be_rough(form: Form) -> bool:
    """Measuring costs another copy of the functions in compiled code. A short formula in float64
    is not worth it."""
    stages = form.layout.stages
    functions = (
        [segment.function for segment in stages.segments] if stages else form.layout.functions
    )
    formulas = all(f.is_plain and work_of(f.traced) <= MAX_FORMULA_WORK for f in functions)
    return form.dtype.itemsize < 8 or not formulas


def no_rounding(form: Form) -> Noise:
    zero = form.number(0)
    return Noise(zero, xp.zeros_like(form.limits.low), zero, gradient=xp.zeros_like(form.scale))


def measure_rounding(form: Form, point: Point, multipliers: Array) -> Noise:
    """Variables near a bound stay where they are, since a function may be singular there."""
    x, direction = point.x, sizes(point.x) * generic_vector(form.n, form.dtype)
    room = xp.minimum(x - form.limits.lower, form.limits.upper - x)
    direction = xp.where(room > 2 * POINTS * SPACINGS[1] * abs(direction), direction, 0)

    def numbers(offset: Array) -> Array:
        at = form.point_at(form.limits.move(x, offset * direction))
        residual = at.gradient - form.pull(at.jacobian, multipliers)
        return xp.concatenate([at.value[None], at.constraints, residual])

    lines = _lines(form, numbers, SPACINGS[:2])

    # A kink or a bend shows more on one line than on the other, and a bend keeps its sign.
    fourth = xp.diff(lines, 4, axis=1)
    rough = (xp.sign(fourth[:, 1:]) * xp.sign(fourth[:, :-1]) < 0).any(axis=(0, 1))
    by_line = xp.where(rough, _estimates(lines), 0)
    least, constraints, gradient = xp.split(by_line.min(axis=0), [1, 1 + form.m])
    # A line may show far too little by chance, and then no step would pass the search.
    objective = xp.minimum(by_line[:, 0].max(), AGREEMENT * least[0])
    # Among many entries of the gradient, some show far less than they have by chance too.
    gradient = GRADIENT_DEVIATIONS * xp.maximum(
        gradient, xp.exp(xp.log(gradient + smallest(x)).mean())
    )
    return Noise(objective, constraints, form.number(0), gradient=gradient / form.scale)
