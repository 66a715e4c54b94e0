"""Compare what a verdict rests on with what JAX computes from the user's functions.

The solver's numbers may have come through shortcuts: a pattern, a tape, a rewritten kernel, lanes.
A `Claim` has its values at a point, and its derivatives along one direction that no symmetry
favours, so that a wrong or missing entry shows.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.algebra.form import Form, Point
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, generic_vector, norm, sizes, smallest
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.traces.facts import work_of
from jaxopt_sqp.traces.kernel.primitive import in_turn
from jaxopt_sqp.traces.pieces import call_piece

# Two numbers agree if moving x by this power of the rounding unit, or by `tol`, explains their
# difference. That is 5e-7 in float64 and 2e-3 in float32: far above rounding, far below a fault.
DIGITS = 0.4
# On the CPU, a batch of functions that do more work than this is checked one member at a time.
MAX_WORK_TOGETHER = 2**12


class Curve(NamedTuple):
    """The Hessian of the Lagrangian, times the direction."""

    multipliers: Array
    product: Array
    size: Array  # of the Hessian and the gradient


class Claim(NamedTuple):
    """In the user's units, with a row for each constraint and then one for the objective."""

    x: Array
    scale: Array
    share: Array  # of the direction, which a move must explain
    values: Array
    slopes: Array  # along the direction
    extents: Array  # the most that each could be
    feasible: Array  # strictly so
    curve: Curve | None


def _direction(x: Array) -> Array:
    return sizes(x) * generic_vector(len(x), x.dtype)


def claim_at(
    form: Form, point: Point, tol: Array, curvature: tuple[Array, Array] | None = None
) -> Claim | None:
    """None if the form has taken no shortcut. `curvature` is a Hessian and its multipliers."""
    exact = mode.is_stepwise() and not form.takes_shortcuts and curvature is None
    if exact or not form.layout.shortcuts:
        return None
    jacobian, gradient, direction = point.jacobian, point.gradient, _direction(point.x)
    rows = (
        (point.constraints, point.value),
        (form.push(jacobian, direction), gradient @ direction),
        (form.row_norms(jacobian, sizes(point.x)), abs(gradient) @ sizes(point.x)),
    )
    curve = None
    if curvature is not None:
        hessian, multipliers = curvature
        size = form.hessian_norm(hessian) * norm(direction) + norm(gradient)
        curve = Curve(multipliers, form.curve(hessian, direction), size)
    share = xp.maximum(tol, epsilon(point.x) ** DIGITS)
    stacked = (xp.concatenate([own, xp.reshape(last, 1)]) for own, last in rows)
    values, slopes, extents = stacked
    inside = ((form.low < point.constraints) & (point.constraints < form.high)) | (
        form.low == form.high
    )
    return Claim(
        point.x * form.scale, form.scale, share, values, slopes, extents, inside.all(), curve
    )


def upheld(status: Array, agreed: Array) -> Array:
    """The status, or `STALLED` in place of a verdict that rests on wrong numbers."""
    verdict = status <= Status.UNBOUNDED.value  # or `SOLVED` or `INFEASIBLE`
    return xp.where(verdict & ~agreed, Status.STALLED.value, status)


def agrees(form: Form, claim: Claim | None) -> Array:
    """For the form as it was stated. Call this outside any kernel, whose rewrites it checks."""
    if claim is None:
        return xp.asarray(True)
    if mode.is_stepwise():
        return call_piece(_agrees, _agrees, form, claim)
    small = sum(work_of(function.traced) for function in form.functions) <= MAX_WORK_TOGETHER
    plain = all(function.is_plain for function in form.functions)
    if plain and (small or mode.execution() == "vectorised"):
        return _agrees(form, claim)
    return in_turn(partial(_agrees, form, claim))


class _Rows(NamedTuple):
    """A function's values, and their derivatives along the direction."""

    values: Array
    slopes: Array


def _agrees(form: Form, claim: Claim) -> Array:
    """JAX evaluates at x and on either side of it, which shows what rounding could explain."""
    x, (lower, upper) = claim.x, form.given[:2]
    direction = claim.scale * _direction(x / claim.scale)
    steps = np.array([[0], [1], [-1]], x.dtype) * (claim.share * direction)[None]
    # Stop half way to a bound, where a derivative may be singular.
    points = x[None] + jnp.clip(steps, (lower - x)[None] / 2, (upper - x)[None] / 2)
    measure = partial(_measure, form, claim, direction)
    found, products = lax.map(measure, jnp.where(jnp.isfinite(points), points, x[None]))
    agreed = jnp.asarray(True)
    for function, rows in _checked(form):
        close = _is_close(function, claim, rows, found.pop(0))
        agreed = agreed & (close | ~_is_stated(claim) if rows.stop is None else close)
    if claim.curve is not None:
        free = (lower < x) & (x < upper)
        errors = finite_or_zero(jnp.where(free, products[0] - claim.curve.product, 0))
        allowed = claim.share * claim.curve.size + norm(_change(products))
        agreed = agreed & (norm(errors) <= allowed + smallest(x))
    return agreed


def _checked(form: Form) -> list[tuple[Smooth, slice]]:
    """Each function with its rows. A black box takes no shortcut, and may be dear or noisy."""
    ends = [0, *accumulate(function.shape[0] for function in form.layout.constraints)]
    pairs = list(zip(form.layout.constraints, map(slice, ends, ends[1:]), strict=True))
    if form.has_objective and form.layout.objective is not None:
        pairs.append((form.layout.objective, slice(form.m, None)))
    return [(function, rows) for function, rows in pairs if not function.calls_python]


def _is_stated(claim: Claim) -> Array:
    """`Barrier` leaves the objective at zero outside the inequalities, where it may not exist."""
    return (claim.values[-1] != 0) | (claim.extents[-1] != 0) | claim.feasible


def _measure(
    form: Form, claim: Claim, direction: Array, x: Array
) -> tuple[list[_Rows], Array | None]:
    found, inside = [], jnp.asarray(True)
    for function, rows in _checked(form):
        measure = partial(_of_function, function, form.given, claim.extents[rows], direction)
        if rows.stop is None and function.may_be_watched:  # then keep `Barrier`'s promise too
            at, nothing = jnp.where(inside, x, claim.x), jnp.zeros(1, x.dtype)
            found.append(lax.cond(_is_stated(claim), measure, lambda _, a=nothing: _Rows(a, a), at))
            continue
        found.append(measure(x))
        if rows.stop is not None:
            before, now, low, high = claim.values[rows], found[-1].values, form.low, form.high
            left = ((before > low[rows]) > (now > low[rows])) | (
                (before < high[rows]) > (now < high[rows])
            )
            inside = inside & ~left.any()
    if claim.curve is None:
        return found, None
    terms = form.weighted(1, claim.curve.multipliers)
    products = (function.curve(form.given, x, weights, direction) for function, weights in terms)
    return found, claim.scale * sum(products, jnp.zeros_like(x))


def _weights(extents: Array) -> Array:
    """For one sum of all rows, in which each counts alike."""
    return generic_vector(len(extents), extents.dtype) / jnp.where(extents > 0, extents, 1)


def _of_function(
    function: Smooth, data: Sequence[Array], extents: Array, direction: Array, x: Array
) -> _Rows:
    """Reverse mode gives only the slope of a sum of the rows."""
    if function.forward:
        return _Rows(*map(jnp.ravel, jax.jvp(partial(function, data), (x,), (direction,))))
    slope = function.pull(data, x, _weights(extents).reshape(function.shape)) @ direction
    return _Rows(function(data, x).ravel(), slope[None])


def _change(found: Array) -> Array:
    return finite_or_zero(abs(found[1:] - found[:1])).max(axis=0)


def _is_close(function: Smooth, claim: Claim, rows: slice, found: _Rows) -> Array:
    """A slope that is not finite proves nothing, since the two modes may differ in that."""
    values, slopes, extents = claim.values[rows], claim.slopes[rows], claim.extents[rows]
    bend = _change(found.slopes)
    bends, steepness = bend, extents
    if not function.forward:
        weights = _weights(extents)
        slopes, steepness, bends = weights @ slopes, abs(weights) @ extents, bend / abs(weights)
    tiny = smallest(values)
    allowed = claim.share * (abs(values) + finite_or_zero(extents)) + _change(found.values) + bends
    neither = ~jnp.isfinite(values) & ~jnp.isfinite(found.values[0])
    same = (abs(found.values[0] - values) <= allowed + tiny) | neither
    errors = finite_or_zero(abs(found.slopes[0] - slopes))
    return same.all() & ~(errors > claim.share * steepness + bend + tiny).any()
