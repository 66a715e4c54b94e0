"""Compare what a verdict rests on with what JAX computes from the user's functions.

The solver's numbers may have come through shortcuts: a pattern, a tape, a rewritten kernel, lanes.
A `Claim` has its values at a point, and its derivatives along one direction that no symmetry
favours, so that a wrong or missing entry shows.
"""

from collections.abc import Sequence, Set
from dataclasses import replace
from functools import partial
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import (
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    norm,
    select,
    sizes,
    smallest,
)
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.traces.kernel.primitive import by_jax
from jaxopt_sqp.traces.on_numpy import values_of
from jaxopt_sqp.traces.routines import call_routine
from jaxopt_sqp.traces.smoothing import Widths
from jaxopt_sqp.traces.work import work_of

# Two numbers agree if moving x by this power of the rounding unit, or by `tol`, explains their
# difference. That is 5e-7 in float64 and 2e-3 in float32: far above rounding, far below a fault.
DIGITS = 0.4
# A derivative that comes from an iteration, as an adjoint does, is linear only to the tolerance of
# that. It is held to this power of the usual share: 5% in float64.
ITERATED = 0.2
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
    interior: Array  # whether the objective exists only strictly inside the inequalities
    curve: Curve | None
    widths: Widths | None  # over which the kinks were smoothed


def _direction(x: Array) -> Array:
    return sizes(x) * generic_vector(len(x), x.dtype)


def claim_at(
    form: Form, point: Point, tol: Array, curvature: tuple[Array, Array] | None = None
) -> Claim | None:
    """None if the form has taken no shortcut. `curvature` is a Hessian and its multipliers."""
    curvature = curvature if curvature and form.functions.has_hessian else None
    exact = mode.is_stepwise() and all(form.from_jax) and curvature is None
    exact = exact and not any(function.is_taped for function in form.functions)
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
    values, slopes, extents = (xp.concatenate([own, xp.reshape(last, 1)]) for own, last in rows)
    x, widths = point.x * form.scale, form.functions.widths
    return Claim(x, form.scale, share, values, slopes, extents, flag(False), curve, widths)


def upheld(status: Array, agreed: Array) -> Array:
    """The status, or `STALLED` in place of a verdict that rests on wrong numbers."""
    verdict = status <= Status.UNBOUNDED.value  # or `SOLVED` or `INFEASIBLE`
    return xp.where(verdict & ~agreed, Status.STALLED.value, status)


def agrees(form: Form, claim: Claim | None, from_jax: Sequence[bool] = ()) -> Array:
    """For the form as it was stated. Call this outside `fuse`, whose rewrites it checks.

    Functions whose numbers came `from_jax` already are not compiled again. A black box, which may
    be dear or noisy, is never asked.
    """
    functions = form.layout.functions
    asked = frozenset(functions) - {
        *compress(functions, from_jax),
        *(f for f in functions if f.calls_python),
    }
    if claim is not None and mode.is_stepwise() and not _tapes_agree(form, claim):
        return flag(False)
    if claim is None or not (asked or claim.curve):
        return flag(True)
    if mode.is_stepwise():
        return call_routine((_agrees, asked), partial(_agrees, asked), form, claim, rare=True)
    small = sum(work_of(function.traced) for function in asked) <= MAX_WORK_TOGETHER
    plain = all(function.is_plain for function in asked)
    together = plain and (small or mode.execution() == "vectorised")
    return by_jax(partial(_agrees, asked, form, claim), together)


def _tapes_agree(form: Form, claim: Claim) -> bool:
    """Whether the values from tapes are those of the traces, run one equation at a time.

    Compiling those traces is what the tapes are there to avoid, so only a stepwise run can ask.
    """
    data, points = form.functions.with_widths(claim.widths).given, _points(form, claim)[0]
    ends = accumulate(map(_size, _by_row(form)), initial=0)
    for function, span in zip(_by_row(form), pairwise(ends), strict=True):
        if function is None or not function.is_taped or function.may_be_watched:
            continue
        claimed, extents = claim.values[slice(*span)], finite_or_zero(claim.extents[slice(*span)])
        at = partial(values_of, function.traced, *(data[index] for index in function.uses))
        errors = abs((found := at(points[0])) - claimed)
        errors = errors - claim.share * (abs(claimed) + extents) - smallest(claimed)
        wrong = ~(errors <= 0) & xp.isfinite(claimed)
        if wrong.any() and (wrong & ~(errors <= _change([found, *map(at, points[1:])]))).any():
            return False
    return True


def _points(form: Form, claim: Claim) -> tuple[Array, Array]:
    """The point and one on either side of it, which show what rounding could explain, and the
    direction between them."""
    x, (lower, upper) = claim.x, form.functions.given[:2]
    direction = claim.scale * _direction(x / claim.scale)
    steps = np.array([[0], [1], [-1]], x.dtype) * (claim.share * direction)[None]
    # Stop half way to a bound, where a derivative may be singular.
    points = x[None] + xp.clip(steps, (lower - x)[None] / 2, (upper - x)[None] / 2)
    return xp.where(xp.isfinite(points), points, x[None]), direction


def _agrees(asked: Set[Smooth], form: Form, claim: Claim) -> Array:
    form = replace(form, functions=form.functions.with_widths(claim.widths))
    x, share, (lower, upper) = claim.x, claim.share, form.functions.given[:2]
    points, direction = _points(form, claim)
    measure = partial(_measure, asked, form, claim, direction)
    if form.layout.defers:  # in a loop, the inner solve would have to be compiled
        values, slopes, products = jax.tree.map(lambda *a: jnp.stack(a), *map(measure, points))
    else:
        values, slopes, products = lax.map(measure, points)

    extents, loose = finite_or_zero(claim.extents), share ** (ITERATED - 1)
    steepness = share * extents + _change(slopes) + smallest(x)
    allowed = share * abs(claim.values) + _change(values) + steepness
    neither = ~jnp.isfinite(claim.values) & ~jnp.isfinite(values[0])
    same = (abs(values[0] - claim.values) <= allowed) | neither
    # A derivative that is not finite proves nothing, since the two modes may differ in that.
    iterated = np.concatenate(
        [np.full(_size(f), bool(f and f in asked and f.iterates)) for f in _by_row(form)]
    )
    errors = finite_or_zero(abs(slopes[0] - claim.slopes))
    agreed = (same & (errors <= jnp.where(iterated, loose, 1) * steepness)).all()
    if claim.curve is None:
        return agreed
    errors = finite_or_zero(
        jnp.where((lower < x) & (x < upper), products[0] - claim.curve.product, 0)
    )
    allowed = share * claim.curve.size + norm(_change(products)) + smallest(x)
    return agreed & (norm(errors) <= (loose if iterated.any() else 1) * allowed)


def _change(found: Array | list[Array]) -> Array:
    return xp.maximum(*(finite_or_zero(abs(found[side] - found[0])) for side in (1, 2)))


def _by_row(form: Form) -> list[Smooth | None]:
    return [
        *form.layout.constraints,
        form.layout.objective if form.functions.has_objective else None,
    ]


def _size(function: Smooth | None) -> int:
    return 1 if function is None else function.traced.output.size


def _measure(
    asked: Set[Smooth], form: Form, claim: Claim, direction: Array, x: Array
) -> tuple[Array, Array, Array | None]:
    """JAX's values and slopes, or the claim's own where JAX is not asked. Then any product."""

    def of_rows(function: Smooth | None, rows: slice, x: Array) -> tuple[Array, ...]:
        claimed = claim.values[rows], claim.slopes[rows], claim.extents[rows]
        if function is None or function not in asked:
            return claimed[:2]
        return _of_function(function, form.functions.given, x, direction, *claimed[1:])

    *constraints, objective = _by_row(form)
    ends = [0, *accumulate(map(_size, constraints))]
    found = [
        of_rows(f, slice(*span), x) for f, span in zip(constraints, pairwise(ends), strict=True)
    ]
    # `Barrier` reports an infinite objective until it is inside.
    last = slice(form.m, None)
    stated = ~claim.interior | (claim.values[-1] != np.inf)
    claimed = partial(of_rows, None, last, x)
    if objective is None or objective not in asked or not objective.may_be_watched:
        found.append(select(stated, of_rows(objective, last, x), claimed()))
    else:
        values = jnp.concatenate([x[:0], *(own for own, _ in found)])
        at = jnp.where(form.limits.strictly_inside(values) | ~claim.interior, x, claim.x)
        found.append(lax.cond(stated, partial(of_rows, objective, last, at), claimed))
    values, slopes = map(jnp.concatenate, zip(*found, strict=True))
    if claim.curve is None:
        return values, slopes, None
    return (
        values,
        slopes,
        claim.scale * form.functions.curve_at(x, claim.curve.multipliers, 1, direction),
    )


def _of_function(
    function: Smooth,
    data: Sequence[Array],
    x: Array,
    direction: Array,
    slopes: Array,
    extents: Array,
) -> tuple[Array, ...]:
    """Reverse mode gives only the slope of a sum of the rows, whose error they then share."""
    if function.forward:
        return tuple(map(jnp.ravel, jax.jvp(partial(function, data), (x,), (direction,))))
    units = jnp.where(extents > 0, extents, 1)
    weights = generic_vector(len(units), x.dtype) / units
    values, pull = jax.vjp(partial(function, data), x)
    error = pull(weights.reshape(function.shape))[0] @ direction - weights @ slopes
    return values.ravel(), slopes + error * units / max(len(units), 1) ** 0.5
