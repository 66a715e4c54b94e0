"""Apply one operation to every member of a batch at once, with the batch as the last axis.

`jax.vmap` moves the batch to the front. A member's few numbers then lie side by side, and are too
few to fill a vector register. With the batch last, each member has a *lane* of its own in the
register, and every operation is vectorised along the batch. The other axes also keep their
positions, so most parameters of an operation stay as they are.

A rule takes the equation, the size of the batch and the operands. It returns the results with the
batch last, or None to leave the equation to JAX.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.unstable import JaxprEqn
from jaxopt_sqp.traces.facts import can_trace
from jaxopt_sqp.traces.table import CALL, ENTRYWISE, FLOW, LANES, PLAIN, has, optional, understands
from jaxopt_sqp.traces.walk import bind, type_of

# A reduction of up to this many terms is unrolled, so that XLA fuses it with the code for its
# terms.
MAX_WRITTEN_TERMS = 8
# A product of two matrices with more multiplications than this for each member is left to JAX,
# which calls a library.
MAX_MULTIPLICATIONS = 8**3


class Lanes(NamedTuple):
    """A value that differs between members, as an array whose last axis is the batch.

    Any value that is not wrapped in this class is the same for all members.
    """

    array: Array


Value = Any
Rule = Callable[..., Array | list[Array] | None]


def in_lanes(value: Value, size: int, shape: Sequence[int] | None = None) -> Array:
    """Return a value as an array whose last axis is the batch, which has `size` members.

    If `shape` is given, each member's value is also broadcast to that shape.
    """
    own = isinstance(value, Lanes)
    array = value.array if own else value
    rank = np.ndim(array) - own
    shape = np.shape(array)[:rank] if shape is None else tuple(shape)
    if own and array.shape[:-1] == shape:
        return array
    return lax.broadcast_in_dim(array, (*shape, size), (*range(rank), *[len(shape)] * own))


def choose(mask: Array, chosen: Array, other: Array) -> Array:
    """Return `chosen` for the members whose `mask` is true, and `other` for the rest."""
    return lax.select(in_lanes(Lanes(mask), mask.size, chosen.shape[:-1]), chosen, other)


def apply(equation: JaxprEqn, values: Sequence[Value], size: int) -> list[Lanes]:
    """Evaluate an equation of which at least one operand differs between members."""
    results = None
    if understands(LANES, equation) and not has(CALL | FLOW, equation):
        with optional(f"lanes for `{equation.primitive.name}`"):
            usual = _entrywise if has(ENTRYWISE, equation) else _unchanged
            results = _RULES.get(equation.primitive.name, usual)(equation, size, *values)
    if results is None:
        results = _by_jax(equation, values)
    return [Lanes(a) for a in (results if isinstance(results, list | tuple) else [results])]


def _by_jax(equation: JaxprEqn, values: Sequence[Value]) -> list[Array]:
    """Evaluate an equation under `jax.vmap`, or member by member if JAX cannot batch it.

    The batch is moved to the front for this, as some of JAX's rules need.
    """
    own = {i: jnp.moveaxis(a.array, -1, 0) for i, a in enumerate(values) if isinstance(a, Lanes)}

    def member(own: dict[int, Array]) -> list[Array]:
        return bind(equation, *(own.get(i, value) for i, value in enumerate(values)))

    together = has(PLAIN, equation) and not has(CALL | FLOW, equation)
    together = together or can_trace(jax.vmap(member), own)
    return [
        jnp.moveaxis(a, 0, -1)
        for a in (jax.vmap(member)(own) if together else lax.map(member, own))
    ]


def _shape(equation: JaxprEqn, size: int) -> tuple[int, ...]:
    """Return the shape of the equation's first result, with the batch as an added last axis."""
    return (*type_of(equation.outvars[0]).shape, size)


def _entrywise(equation: JaxprEqn, size: int, *values: Value) -> list[Array]:
    """Apply an elementwise primitive, after broadcasting every operand to the result's shape."""
    shape = type_of(equation.outvars[0]).shape
    return bind(equation, *(in_lanes(value, size, shape) for value in values))


def _unchanged(equation: JaxprEqn, size: int, *values: Value) -> list[Array]:
    """Apply a primitive whose parameters stay valid when a last axis is added."""
    return bind(equation, *(in_lanes(value, size) for value in values))


def _broadcast(equation: JaxprEqn, size: int, value: Lanes) -> Array:
    shape = _shape(equation, size)
    axes = (*equation.params["broadcast_dimensions"], len(shape) - 1)
    return lax.broadcast_in_dim(value.array, shape, axes)


def _reshape(equation: JaxprEqn, size: int, value: Lanes) -> Array:
    return lax.reshape(value.array, _shape(equation, size))


def _transpose(equation: JaxprEqn, _: int, value: Lanes) -> Array:
    return lax.transpose(value.array, (*equation.params["permutation"], value.array.ndim - 1))


def _slice(equation: JaxprEqn, size: int, value: Lanes) -> Array:
    params = equation.params
    starts, limits, strides = params["start_indices"], params["limit_indices"], params["strides"]
    return lax.slice(value.array, (*starts, 0), (*limits, size), strides and (*strides, 1))


def _pad(equation: JaxprEqn, _: int, value: Value, filler: Value) -> Array | None:
    if isinstance(filler, Lanes):
        return None
    return lax.pad(value.array, filler, (*equation.params["padding_config"], (0, 0, 0)))


def _reduced(combine: Callable[..., Array], at_once: Callable[..., Array], terms: Array) -> Array:
    """Reduce along the first axis, with `combine` on each of a few terms or `at_once` on many."""
    if not 0 < len(terms) <= MAX_WRITTEN_TERMS:
        return at_once(terms, (0,))
    return reduce(combine, (lax.index_in_dim(terms, i, keepdims=False) for i in range(len(terms))))


def _reduction(combine: Callable[..., Array], at_once: Callable[..., Array]) -> Rule:
    """Return the rule for a reduction, given its binary operation and its form for arrays."""

    def rule(equation: JaxprEqn, size: int, value: Lanes) -> Array:
        axes = equation.params["axes"]
        terms = math.prod(value.array.shape[axis] for axis in axes)
        array = jnp.moveaxis(value.array, axes, range(len(axes)))
        return _reduced(combine, at_once, array.reshape(terms, *_shape(equation, size)))

    return rule


def _product(equation: JaxprEqn, size: int, *factors: Value) -> Array | None:
    """Compute a small `dot_general` as an elementwise product and a sum. A large one gives None."""
    summed, batched = equation.params["dimension_numbers"]
    types = [type_of(v) for v in (*equation.invars, *equation.outvars)]
    shape = _shape(equation, size)
    terms = math.prod(types[0].shape[axis] for axis in summed[0])
    large = terms * types[2].size > max(MAX_MULTIPLICATIONS, types[0].size, types[1].size)
    if large or not terms:
        return None
    spread, place = [], 1 + len(batched[0])
    for factor, kind, own_summed, own_batched in zip(factors, types, summed, batched, strict=False):
        free = [axis for axis in range(kind.ndim) if axis not in (*own_summed, *own_batched)]
        array = in_lanes(factor, size).transpose(*own_summed, *own_batched, *free, kind.ndim)
        array = array.reshape(terms, *array.shape[len(own_summed) :])
        axes = *range(1 + len(own_batched)), *range(place, place + len(free)), len(shape)
        spread.append(lax.broadcast_in_dim(array, (terms, *shape), axes))
        place = place + len(free)
    return _reduced(lax.add, lax.reduce_sum, spread[0] * spread[1])


def _dynamic_slice(equation: JaxprEqn, size: int, value: Value, *starts: Value) -> Array | None:
    if not starts or any(isinstance(start, Lanes) for start in starts):
        return None
    sizes = *equation.params["slice_sizes"], size
    return lax.dynamic_slice(
        value.array, (*starts, 0 * starts[0]), sizes, allow_negative_indices=False
    )


def _dynamic_update(_: JaxprEqn, size: int, old: Value, new: Value, *starts: Value) -> Array | None:
    if not starts or any(isinstance(start, Lanes) for start in starts):
        return None
    arrays, starts = (in_lanes(old, size), in_lanes(new, size)), (*starts, 0 * starts[0])
    return lax.dynamic_update_slice(*arrays, starts, allow_negative_indices=False)


def _gather(equation: JaxprEqn, size: int, value: Value, indices: Value) -> Array | None:
    if isinstance(indices, Lanes):
        return None
    params, axes = dict(equation.params), equation.params["dimension_numbers"]
    last = type_of(equation.outvars[0]).ndim
    params["dimension_numbers"] = axes._replace(offset_dims=(*axes.offset_dims, last))
    params["slice_sizes"] = (*params["slice_sizes"], size)
    return equation.primitive.bind(value.array, indices, **params)


def _scatter(equation: JaxprEqn, size: int, old: Value, indices: Value, new: Value) -> Array | None:
    if isinstance(indices, Lanes):
        return None
    params, new = dict(equation.params), in_lanes(new, size)
    axes = params["dimension_numbers"]
    windows = (*axes.update_window_dims, new.ndim - 1)
    params["dimension_numbers"] = axes._replace(update_window_dims=windows)
    return equation.primitive.bind(in_lanes(old, size), indices, new, **params)


# Any other primitive that `traces/table.py` lists for lanes is elementwise, or works along axes
# whose positions do not change, and so needs no rule of its own.
_RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reduce_and": _reduction(lax.bitwise_and, lax.reduce_and),
    "reduce_max": _reduction(lax.max, lax.reduce_max),
    "reduce_min": _reduction(lax.min, lax.reduce_min),
    "reduce_or": _reduction(lax.bitwise_or, lax.reduce_or),
    "reduce_sum": _reduction(lax.add, lax.reduce_sum),
    "reshape": _reshape,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "slice": _slice,
    "transpose": _transpose,
}
