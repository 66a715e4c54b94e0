"""Smooth the visible kinks of a trace (jaxpr), over widths that become its first arguments.

A *kink* is an operation whose derivative can jump, and it is *visible* if this file has a rule for
it. `kinks.py` finds them. One sort is a *table*: a call such as `interp` that is piecewise linear
in each entry of one operand, and whose *pieces* meet in *corners*.

Within its *width* of a kink, a function is replaced by the parabola that joins both sides, as in
Huber's loss. Elsewhere its value and its slope stay exactly as they are, so that a width of zero
changes nothing. Each width is a share of the kink's *span*, which is the typical distance of its
operand from the kink.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn
from jaxopt_sqp.traces.keys import open_bodies
from jaxopt_sqp.traces.kinks import Kinks, power_of
from jaxopt_sqp.traces.opening import with_functions
from jaxopt_sqp.traces.walk import Traced, bind, body_of, interpret, opened, pruned, trace, type_of

# To damp a table (see `Widths.damping`), its corners are sought within each of these shares of its
# span from x.
REACHES = 1 / np.array([1, 2, 4, 16, 64])
# The span of a table is measured by testing its slope at these distances from x.
STEPS = 2.0 ** np.arange(-30, 31)
# The tangent lines from either side of x are taken to meet in a table's only nearby corner if they
# predict its value at x well. The error must be less than this share of the jump in slope times the
# distance at which the lines were taken.
MISS = 1e-2


class Widths(NamedTuple):
    """The settings that say how the kinks are smoothed."""

    spans: Array  # for each kink, how far its operand typically is from it
    # For each kink that is a table, one if x can reach a flat piece of it, and otherwise zero.
    # A table is flat beyond its ends, but if the bounds keep x from going there, the ends are not
    # corners and must not be smoothed.
    flats: Array
    share: Array  # the width of each kink is this share of its span
    # Newton's step cannot see a kink from outside its width, and so jumps over it. Damping adds
    # curvature there. With a damping of one, the quadratic model of |t| lies above |t|, as in
    # reweighted least squares. With a damping of zero, the Hessian is exact.
    damping: Array
    # Smoothing raises |t| to half the width at t = 0, so a constraint such as |t| ≤ 0 could not be
    # met. The smoothed function is lowered by this multiple of that rise, which at first is zero.
    lowering: Array


class Distances(NamedTuple):
    """Sums over the entries of each kink's operand, from which its span is estimated."""

    logarithms: Array  # the sum of the logarithms of the entries' distances from the kink
    counted: Array  # the number of entries in that sum
    table_logarithms: Array  # the same sum for a table, whose distances measure its pieces
    table_counted: Array  # the number of entries in the sum for a table
    flat: Array  # the number of entries that lie on a flat piece of a table


class _Kink(NamedTuple):
    """The entries of `Widths` for one kink, converted to the dtype of its result."""

    span: Array
    flat: Array
    share: Array
    damping: Array
    width: Array
    safe: Array  # the width, raised if necessary to a positive number that is safe to divide by

    def within(self, distance: Array) -> tuple[Array, Array]:
        """Return where |distance| is below the width, and distance / width there (else zero)."""
        near = abs(distance) < self.width
        return near, jnp.where(near, distance, 0) / self.safe

    def damper(self, distance: Array, factor: float = 1) -> Array:
        """Return a term with zero value and slope, whose curvature damps factor·|distance|."""
        fixed = lax.stop_gradient(distance)
        weight = self.damping * (factor / 2) / jnp.maximum(abs(fixed), self.safe)
        return weight * lax.square(distance - fixed)


# A rule returns the smoothed result, and how far each entry of its operand is from the kink.
_Smoothed = tuple[Array, Array]


def _abs(kink: _Kink, t: Array) -> _Smoothed:
    """Smooth |t|, for a real or a complex t."""
    if jnp.iscomplexobj(t):
        return _length(kink, t.real**2 + t.imag**2, lambda _: abs(t))
    near, share = kink.within(t)
    return jnp.where(near, (share**2 + 1) * (kink.width / 2), abs(t) + kink.damper(t)), t


def _length(kink: _Kink, square: Array, root: Callable[[Array], Array]) -> _Smoothed:
    """Smooth the square root of `square`, which is a sum of squares.

    `root(near)` gives the exact root. Where `near` is true its result is not used, so there it
    should avoid the infinite slope at zero, which would spoil the derivative of the parabola.
    """
    near = abs(square) < kink.width**2
    parabola, exact = square * (0.5 / kink.safe) + kink.width / 2, root(near)
    return jnp.where(near, parabola, exact + kink.damper(exact)), jnp.sqrt(square)


def _extreme(sign: int, kink: _Kink, first: Array, second: Array) -> _Smoothed:
    """Smooth the maximum of two arrays if `sign` is 1, or their minimum if it is -1."""
    near, share = kink.within(t := first - second)
    parabola = second + (share + sign) ** 2 * (kink.width * (sign / 4))
    exact = (lax.max if sign > 0 else lax.min)(first, second)
    return jnp.where(near, parabola, exact + kink.damper(_finite(t), sign / 2)), t


def _finite(distance: Array) -> Array:
    """Replace distances that are not finite by one, since a `max` or `min` may compare with ±∞."""
    return jnp.where(jnp.isfinite(distance), distance, 1)


def _clamp(kink: _Kink, low: Array, x: Array, high: Array) -> _Smoothed:
    """Smooth a clamp, as a maximum followed by a minimum."""
    raised, above = _extreme(1, kink, x, low)
    smooth, below = _extreme(-1, kink, raised, high)
    distances = jnp.minimum(abs(above), abs(below))
    return jnp.where(kink.width > 0, smooth, lax.clamp(low, x, high)), distances


def _reduction(equation: JaxprEqn, kink: _Kink, x: Array) -> _Smoothed:
    """Smooth the maximum or minimum over axes of an array, by a logarithm of summed exponentials.

    A parabola cannot be used, because it joins only two sides.
    """
    axes, exact = equation.params["axes"], bind(equation, x)[0]
    sign, top = 1 if equation.primitive.name == "reduce_max" else -1, lax.stop_gradient(exact)
    gaps, smooths = x - lax.expand_dims(top, axes), (kink.width > 0) & jnp.isfinite(top)
    shares = jnp.where(lax.expand_dims(smooths, axes), gaps, 0) * (sign / kink.safe)
    smooth = top + sign * kink.width * jnp.log(jnp.exp(shares).sum(axes))
    return jnp.where(smooths, smooth, exact), gaps


def _table(call: Callable[[Array], Array], kink: _Kink, x: Array) -> _Smoothed:
    """Smooth the table `call` at x.

    A corner is located as the point where the tangent lines from either side of x meet. That takes
    several calls of the table, so it is done only if the width is positive.
    """

    def corner(reach: Array) -> tuple[Array, Array, Array]:
        """Look for a single corner between x - reach and x + reach.

        The results are the value at x of the tangent line from the left, the jump in slope, and x
        minus the position of the corner. The last is infinite if there is no corner to smooth.
        """
        sides = x + reach * np.array([-1, 1], x.dtype).reshape(2, *[1] * x.ndim)
        (left, right), (before, after) = jax.jvp(jax.vmap(call), (sides,), (jnp.ones_like(sides),))
        left, right, jump = left + reach * before, right - reach * after, after - before
        t = (right - left) / jnp.where(jump == 0, 1, jump)
        miss = abs(jnp.where(t < 0, left, right) - exact)
        counts = (miss < MISS * abs(jump) * reach) & ((before * after != 0) | (kink.flat > 0))
        return left, jump, jnp.where(counts, t, np.inf)

    def smooth() -> Array:
        reaches = jnp.append(kink.width, kink.span * REACHES.astype(x.dtype))
        lefts, jumps, distances = jax.vmap(corner)(reaches)
        near, share = kink.within(distances[0])
        parabola = lefts[0] + jumps[0] * (share + 1) ** 2 * (kink.width / 4)
        found = jnp.isfinite(distances) & (abs(distances) > kink.width)
        weights = jumps * found / jnp.maximum(found.sum(axis=0, dtype=x.dtype), 1)
        damper = (weights * kink.damper(jnp.where(found, distances, 1), 1 / 2)).sum(axis=0)
        return jnp.where(near, parabola, exact + damper)

    exact = call(x)
    return lax.cond(kink.width > 0, smooth, lambda: exact), _to_corner(call, x)


def _to_corner(call: Callable[[Array], Array], x: Array) -> Array:
    """Estimate the distance from each entry of x to the farther end of its piece of a table.

    An end that lies beyond all `STEPS` is ignored. The result is NaN where the piece is flat.
    """

    def slope(x: Array) -> Array:
        return jax.jvp(call, (x,), (jnp.ones_like(x),))[1]

    own, steps = slope(x), STEPS.astype(x.dtype).reshape(-1, *[1] * x.ndim)
    sides = jax.vmap(jax.vmap(slope))(x + np.stack([steps, -steps]))
    ends = jnp.where(sides != own, steps, np.inf).min(axis=1)
    distances = jnp.where(ends < np.inf, ends, 0).max(axis=0)
    return jnp.where(own == 0, np.nan, distances)


_RULES: dict[str, Callable[..., _Smoothed]] = {
    "abs": _abs,
    "max": partial(_extreme, 1),
    "min": partial(_extreme, -1),
    "clamp": _clamp,
}


def _smooth(equation: JaxprEqn, moving: int | None, kink: _Kink, *values: Array) -> _Smoothed:
    """Apply the smoothing rule for one kink to the equation's operands, `values`.

    `moving` is the index of the operand that depends on x for a table, and None for any other kink.
    """

    def changed(position: int, value: Array) -> Array:
        return bind(equation, *values[:position], value, *values[position + 1 :])[0]

    if moving is not None:
        return _table(partial(changed, moving), kink, values[moving])
    if power_of(equation) == 0.5:
        return _length(kink, values[0], lambda near: changed(0, values[0] + near))
    return _RULES.get(equation.primitive.name, partial(_reduction, equation))(kink, *values)


def smoothed(traced: Traced, kinks: Kinks, like: Widths, first: int) -> tuple[Traced, Traced]:
    """Return traces of the smoothed function and of the distances from its kinks.

    Both take `Widths` with the types of `like`, ahead of the original function's arguments. The
    trace of distances returns a matrix with a row for each span, whose columns are the fields of
    `Distances`. The kinks take the spans in order, starting at the index `first`. If there are too
    few spans, the remaining kinks share the last.
    """

    def call(widths: Widths, *args: Array) -> list[Array]:
        return _run(traced.jaxpr, kinks, widths, first, *traced.constants, *args)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        both = trace(call, like, *traced.inputs)[0]

    def only(part: slice, output: object) -> Traced:
        jaxpr = both.jaxpr.replace(outvars=both.jaxpr.outvars[part])
        return pruned(replace(both, jaxpr=jaxpr, output=output), kept=len(both.inputs))[0]

    return only(slice(-1), traced.output), only(slice(-1, None), both.output[-1])


def _run(jaxpr: Jaxpr, kinks: Kinks, widths: Widths, first: int, *given: Array) -> list[Array]:
    """Evaluate a jaxpr with its kinks smoothed, and append the matrix of distances as a result."""
    positions, size = iter(range(len(jaxpr.eqns))), len(widths.spans)
    rows = jnp.zeros((size, len(Distances._fields)), widths.spans.dtype)

    def apply(equation: JaxprEqn, values: list[Array]) -> Sequence[Array]:
        nonlocal first, rows
        position = next(positions)
        if position in kinks.visible:
            index, result = min(first, size - 1), type_of(equation.outvars[0])
            kink = _kink_at(widths, index, result.dtype)
            found = _smooth(equation, kinks.visible[position], kink, *map(jnp.asarray, values))
            row = _row_of(found[1], kinks.visible[position] is not None)
            first, rows = first + 1, rows.at[index].add(row.astype(rows.dtype))
            lowered = found[0] - _excess(equation) * widths.lowering * kink.width
            return [jnp.broadcast_to(lowered, result.shape).astype(result.dtype)]
        if position not in kinks.inner:
            return bind(equation, *values)
        bodies = kinks.inner[position]
        *firsts, first = accumulate((body.count for body in bodies), initial=first)
        *results, inner = _inside(equation, bodies, widths, firsts, values)
        rows = rows + inner.reshape(-1, *rows.shape).sum(axis=0)  # sums over a scan's iterations
        return results

    results = interpret(jaxpr, given, apply)
    return [*results, rows]


def _excess(equation: JaxprEqn) -> float:
    """Return the most by which smoothing raises an equation's result, as a multiple of the width.

    It is negative for a minimum. It is zero for a clamp or a table, whose corners turn both ways.
    """
    name, sign = equation.primitive.name, -1 if equation.primitive.name.endswith("min") else 1
    if name.startswith("reduce"):
        return sign * math.log(type_of(equation.invars[0]).size / type_of(equation.outvars[0]).size)
    return sign / 4 if name in ("max", "min") else 0 if name in ("clamp", "jit") else 1 / 2


def _kink_at(widths: Widths, index: int, dtype: np.dtype) -> _Kink:
    own = widths.spans[index], widths.flats[index], widths.share, widths.damping
    span, flat, share, damping = (a.astype(dtype) for a in own)
    width = share * span
    return _Kink(span, flat, share, damping, width, jnp.maximum(width, jnp.finfo(dtype).tiny))


def _row_of(distances: Array, is_table: bool) -> Array:
    """Return the fields of `Distances` for one kink, as a vector."""
    logarithms, flats = jnp.log(abs(distances)), jnp.isnan(distances).sum()
    counted = jnp.isfinite(logarithms)
    sums = [jnp.where(counted, logarithms, 0).sum(), counted.sum()]
    return jnp.stack([0, 0, *sums, flats] if is_table else [*sums, 0, 0, 0])


def _inside(
    equation: JaxprEqn, bodies: list[Kinks], widths: Widths, firsts: list[int], values: list[Array]
) -> list[Array]:
    """Do what `_run` does for a loop, a branch or a call that has kinks inside.

    `firsts` has the index of the first span for each of the equation's bodies.
    """
    if inner := open_bodies(equation):
        each = zip(inner, bodies, firsts, strict=True)
        runs: list[Callable[..., list[Array]]] = [
            partial(_run, opened(body)[0], own, widths, first) for body, own, first in each
        ]
        return with_functions(equation, values, runs)
    body, constants = opened(body_of(equation))
    run = partial(_run, body, bodies[0], widths, firsts[0], *constants)
    if equation.primitive.name == "remat2":
        settings = {name: equation.params[name] for name in ("prevent_cse", "policy")}
        return jax.checkpoint(run, **settings)(*values)
    *results, rows = run(*values)
    if equation.primitive.name != "jit":  # keep the custom derivative while the widths are zero
        both = zip(results, bind(equation, *values), strict=True)
        results = [jnp.where(widths.share > 0, smooth, own) for smooth, own in both]
    return [*results, rows]
