"""Audit a verdict, by comparing the numbers that it rests on with those that JAX computes.

The solver's numbers may have come through *shortcuts*, which are faster replacements for JAX's own
way of evaluating the user's functions: a sparsity pattern, a tape of scalar instructions, a program
rewritten for the CPU, or our own batching. A `Claim` records the solver's values at a point, and
its derivatives along one direction. No symmetry favours that direction, so a wrong or missing entry
shows.

A *form* is the problem's flat functions and limits. A *stepwise* run executes the solver on NumPy,
and compiles only the user's functions.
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
    all_finite,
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

# Two numbers agree if a relative move of x by ε to this power, or by `tol` if that is more,
# explains their difference. That is 5e-7 in float64 and 2e-3 in float32, which is far above
# rounding and far below the effect of a fault.
DIGITS = 0.4
# A derivative that comes from an iteration, as an adjoint does, is linear only to that iteration's
# tolerance. Its allowed relative error is the usual one to this power, which is 5% in float64.
ITERATED = 0.2
# On the CPU, a batch is checked one member at a time if its functions take more operations than
# this.
MAX_WORK_TOGETHER = 2**12


class Curve(NamedTuple):
    """The solver's product of the Lagrangian's Hessian with the audit's direction."""

    multipliers: Array  # of the constraints, at which the Hessian was taken
    product: Array
    size: Array  # ‖H‖·‖direction‖ + ‖∇f‖, against which the product's error is measured


class Claim(NamedTuple):
    """The solver's numbers at one point, which the audit is to compare with JAX's.

    `values`, `slopes` and `extents` have an entry for each constraint, and then one for the
    objective.
    """

    x: Array  # in the user's units
    scale: Array  # of each variable in the solve
    share: Array  # the relative move of x whose effect is the allowed error
    values: Array
    slopes: Array  # the derivatives along the audit's direction
    extents: Array  # the largest that each slope could be, if none of its terms cancelled
    interior: Array  # whether the objective exists only strictly inside the inequalities
    curve: Curve | None  # None if the Hessian is not audited
    widths: Widths | None  # the widths over which kinks were smoothed, if they were


def _direction(x: Array) -> Array:
    """Return the fixed direction along which derivatives are compared, in scaled variables."""
    return sizes(x) * generic_vector(len(x), x.dtype)


def claim_at(
    form: Form, point: Point, tol: Array, curvature: tuple[Array, Array] | None = None
) -> Claim | None:
    """Record the solver's numbers at a point, or return None if no shortcut has touched them.

    To audit the Hessian too, pass it and its multipliers as `curvature`.
    """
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
    """Return the status, or `STALLED` in place of a verdict whose numbers failed the audit."""
    verdict = status <= Status.UNBOUNDED.value  # `SOLVED`, `INFEASIBLE` or `UNBOUNDED`
    return xp.where(verdict & ~agreed, Status.STALLED.value, status)


def agrees(form: Form, claim: Claim | None, from_jax: Sequence[bool] = ()) -> Array:
    """Return whether JAX's own numbers agree with the claim. A claim of None always agrees.

    The form must be in the user's units. Call this outside `fuse`, since the rewrites that `fuse`
    makes are among the things to be checked.

    `from_jax` marks the functions whose numbers came from JAX already, which are not compiled
    again. A black box (a NumPy function) is never called, since it may be costly or noisy.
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
    """Return whether the values from tapes match the original traces, run one equation at a time.

    The tapes exist to avoid compiling those traces, so only a stepwise run can make this check.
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
    """Return the claim's point stacked with one on either side of it, and the audit's direction.

    The differences between the three points show how large an error rounding could explain.
    """
    x, (lower, upper) = claim.x, form.functions.given[:2]
    direction = claim.scale * _direction(x / claim.scale)
    steps = np.array([[0], [1], [-1]], x.dtype) * (claim.share * direction)[None]
    # Stop half way to a bound, where a derivative may be singular.
    points = x[None] + xp.clip(steps, (lower - x)[None] / 2, (upper - x)[None] / 2)
    return xp.where(xp.isfinite(points), points, x[None]), direction


def _agrees(asked: Set[Smooth], form: Form, claim: Claim) -> Array:
    """Compare the claim with JAX's values and slopes for the `asked` functions, and any Hessian."""
    form = replace(form, functions=form.functions.with_widths(claim.widths))
    x, share, (lower, upper) = claim.x, claim.share, form.functions.given[:2]
    points, direction = _points(form, claim)
    measure = partial(_measure, asked, form, claim, direction)
    # A function that holds a stepwise solve is not put in a loop, where that solve would have to be
    # compiled.
    if form.layout.defers:
        values, slopes, products = jax.tree.map(lambda *a: jnp.stack(a), *map(measure, points))
    else:
        values, slopes, products = lax.map(measure, points)

    extents, loose = finite_or_zero(claim.extents), share ** (ITERATED - 1)
    steepness = share * extents + _change(slopes) + smallest(x)
    allowed = share * abs(claim.values) + _change(values) + steepness
    neither = ~jnp.isfinite(claim.values) & ~jnp.isfinite(values[0])
    same = (abs(values[0] - claim.values) <= allowed) | neither
    # A derivative that is not finite is not compared, since forward and reverse mode may differ in
    # where that happens.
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
    # The solver puts zeros for the undefined entries of a Hessian. One such entry can make others
    # NaN, and which ones depends on the order of the operations, so there is nothing to compare.
    defined = all_finite(products[0], allowed)
    return agreed & ((norm(errors) <= (loose if iterated.any() else 1) * allowed) | ~defined)


def _change(found: Array | list[Array]) -> Array:
    """Return the larger change from the first of three results to either of the other two."""
    return xp.maximum(*(finite_or_zero(abs(found[side] - found[0])) for side in (1, 2)))


def _by_row(form: Form) -> list[Smooth | None]:
    """Return the constraint functions and then the objective, which is None if there is none."""
    return [
        *form.layout.constraints,
        form.layout.objective if form.functions.has_objective else None,
    ]


def _size(function: Smooth | None) -> int:
    """Return how many entries of a claim belong to a function."""
    return 1 if function is None else function.traced.output.size


def _measure(
    asked: Set[Smooth], form: Form, claim: Claim, direction: Array, x: Array
) -> tuple[Array, Array, Array | None]:
    """Return JAX's values and slopes at x, and its Hessian-vector product if the claim has one.

    For a function that is not `asked`, the claim's own numbers are returned.
    """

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
    # `Barrier` reports an infinite objective until it is strictly inside the inequalities, and that
    # value is not compared.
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
    """Return JAX's values of one function, and their slopes along the direction.

    If the function has only reverse mode, one pass gives only the slope of a weighted sum of its
    values. The result is then the claimed `slopes`, with the error of that sum spread over them.
    """
    if function.forward:
        return tuple(map(jnp.ravel, jax.jvp(partial(function, data), (x,), (direction,))))
    units = jnp.where(extents > 0, extents, 1)
    weights = generic_vector(len(units), x.dtype) / units
    values, pull = jax.vjp(partial(function, data), x)
    error = pull(weights.reshape(function.shape))[0] @ direction - weights @ slopes
    return values.ravel(), slopes + error * units / max(len(units), 1) ** 0.5
