"""Write as loops the operations that a kernel cannot hold, but that derivatives are full of.

One scatter, which the gradient of `x[indices]` is, would otherwise leave the whole solve as
hundreds of separate kernels: twice as long to compile, and slower to run.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, ShapedArray
from jaxopt_sqp.traces.kernel.reuse import at_most_once, computed_vectors, idle_branch, is_tie
from jaxopt_sqp.traces.kernel.sizes import MAX_REDUCTION, fits, is_whole
from jaxopt_sqp.traces.table import KERNEL, LOOP, optional, understands, with_bodies
from jaxopt_sqp.traces.walk import as_matrices, type_of, types_in, with_inner

# Beyond this many multiplications a library's matrix product is worth more than the kernel.
MAX_LOOPED_PRODUCT = 64**3
# The same for each member of a batch of products, whose loop is slower.
MAX_BATCHED_PRODUCT = 16**3
# Likewise for the entries that a scatter or a running sum writes.
MAX_LOOPED_ENTRIES = 2**16

# A product with no larger factor is faster as a sum, which XLA fuses with what it multiplies.
MAX_SUMMED_FACTOR = 64


def for_kernel(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, with loops for what a kernel cannot hold, and what else runs faster."""
    equations = [_rewritten(equation) for equation in jaxpr.eqns]
    same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if same else jaxpr.replace(eqns=equations)


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    if understands(LOOP, equation):
        with optional(f"a loop for `{equation.primitive.name}`"):
            if (call := _replacement(equation)) is not None:
                return call
    return with_bodies(KERNEL, equation, for_kernel)


def _replacement(equation: JaxprEqn) -> JaxprEqn | None:
    name, params = equation.primitive.name, equation.params
    if "in_kernel" in params:  # one of our primitives, which brings its own loops
        return with_inner(_as_call(equation, jax.jit(params["in_kernel"])), for_kernel)
    if not is_whole(equation):
        return None
    if name == "optimization_barrier":
        return None if is_tie(equation) else _as_call(equation, computed_vectors)
    if name != "cond":
        loop = _loop_for(equation)
        return _as_call(equation, partial(_shared, loop.func, loop.args)) if loop else None
    if equation.effects or (idle := idle_branch(equation)) is None:
        return None
    once = jax.jit(partial(at_most_once, params["branches"], idle))
    return with_inner(_as_call(equation, once), for_kernel)


def _as_call(equation: JaxprEqn, jitted: Callable[..., Array]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jitted)(*(variable.aval for variable in equation.invars)).eqns
    results = zip(map(type_of, call.outvars), map(type_of, equation.outvars), strict=True)
    assert all((new.shape, new.dtype) == (old.shape, old.dtype) for new, old in results)
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@partial(jax.jit, static_argnums=(0, 1))
def _shared(loop: Callable[..., Array], settings: tuple[Hashable, ...], *arrays: Array) -> Array:
    """Equal loops are traced and lowered once."""
    return loop(*settings, *arrays)


def _loop_for(equation: JaxprEqn) -> partial[Array] | None:
    name, params, arrays = equation.primitive.name, equation.params, types_in(equation)
    if not all(array.size for array in arrays):
        return None
    if name == "dot_general":
        summed, batched = params["dimension_numbers"]
        if _is_summed(arrays):
            return partial(_products, summed, batched)
        members = math.prod(arrays[0].shape[axis] for axis in batched[0])
        most = MAX_BATCHED_PRODUCT if batched[0] else MAX_LOOPED_PRODUCT
        small = math.prod(array.size // members for array in arrays) <= most**2
        loop = partial(_products, summed, batched) if batched[0] else partial(_product, summed)
        return loop if small and not fits(equation) else None
    if arrays[-2].size > MAX_LOOPED_ENTRIES:
        return None
    if name == "cumsum":
        return partial(_running_sum, params["axis"], params["reverse"])
    clips = params["mode"] == lax.GatherScatterMode.CLIP
    return partial(_scatter, params["dimension_numbers"], name == "scatter-add", clips)


def _product(summed: tuple[tuple[int, ...], tuple[int, ...]], left: Array, right: Array) -> Array:
    left = jnp.moveaxis(left, summed[0], range(-len(summed[0]), 0))
    right = jnp.moveaxis(right, summed[1], range(len(summed[1])))
    inner = math.prod(right.shape[: len(summed[1])])
    matrix = right.reshape(inner, -1)
    rows = lax.map(lambda row: row @ matrix, left.reshape(-1, inner))
    return rows.reshape(left.shape[: -len(summed[0])] + right.shape[len(summed[1]) :])


def _is_summed(arrays: list[ShapedArray]) -> bool:
    small = all(a.size <= MAX_SUMMED_FACTOR for a in arrays)
    return small and arrays[0].ndim + arrays[1].ndim > 2


def _products(summed: Any, batched: Any, left: Array, right: Array) -> Array:
    """A product, or a batch of them, as one sum."""
    left, right, shape = as_matrices(left, right, (summed, batched))
    terms = left[:, :, None] * right[:, None]
    plain = terms.size <= MAX_REDUCTION and not batched[0]
    return (terms.sum(3) if plain else _summed(terms)).reshape(shape)


def _summed(terms: Array) -> Array:
    """Along the last axis, in one plain loop. XLA would make a tree of a sum or hand it to a
    library, unless it has two results, so this one sums an array of zeros alongside."""
    zero, axes = np.zeros((), terms.dtype), (terms.ndim - 1,)
    arrays = terms, lax.full_like(terms, zero)
    return lax.add(*lax.reduce(arrays, (zero, zero), lambda a, b: tuple(map(lax.add, a, b)), axes))


def _running_sum(axis: int, reverse: bool, values: Array) -> Array:
    rows = jnp.moveaxis(values, axis, 0)
    _, sums = lax.scan(
        lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse
    )
    return jnp.moveaxis(sums, 0, axis)


def _scatter(
    axes: lax.ScatterDimensionNumbers,
    adds: bool,
    clips: bool,
    array: Array,
    indices: Array,
    updates: Array,
) -> Array:
    """One window after another. One that does not fit is moved inside if `clips`, or dropped."""
    windows = jnp.moveaxis(
        updates, axes.update_window_dims, range(-len(axes.update_window_dims), 0)
    )
    windows = windows.reshape(-1, *(updates.shape[axis] for axis in axes.update_window_dims))

    def write(array: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        index, window = given[0], lax.expand_dims(given[1], axes.inserted_window_dims)
        starts = [jnp.zeros((), index.dtype)] * array.ndim
        for position, axis in enumerate(axes.scatter_dims_to_operand_dims):
            starts[axis] = index[position]
        old = lax.dynamic_slice(array, starts, window.shape, allow_negative_indices=False)
        new = old + window if adds else window
        if not clips:
            for start, room in zip(
                starts, np.subtract(array.shape, window.shape).tolist(), strict=True
            ):
                new = lax.select((start >= 0) & (start <= room), new, old)
        return lax.dynamic_update_slice(array, new, starts, allow_negative_indices=False), None

    indices = indices.reshape(len(windows), -1)
    if len(windows) == 1:
        return write(array, (indices[0], windows[0]))[0]
    return lax.scan(write, array, (indices, windows))[0]
