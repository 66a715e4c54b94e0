"""Rewrite as loops the operations that a kernel cannot hold, but that derivatives are full of.

A kernel is a part of a program that XLA compiles to one native CPU function. It cannot hold a
scatter, a running sum or most products of two matrices. The gradient of `x[indices]` is a scatter,
and that alone would leave the whole solve as hundreds of separate native functions, which take
twice as long to compile and are slower to run.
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

# A matrix product becomes a loop only up to this many multiplications. Beyond that, a library's
# product gains more than the kernel does.
MAX_LOOPED_PRODUCT = 64**3
# Each member of a batch of products has this lower limit, because the loop for a batch is slower.
MAX_BATCHED_PRODUCT = 16**3
# A scatter or a running sum becomes a loop only if it writes at most this many entries.
MAX_LOOPED_ENTRIES = 2**16

# If the factors and the result of a matrix product have at most this many entries each, it is
# faster as an elementwise product and a sum, which XLA fuses with the code for the factors.
MAX_SUMMED_FACTOR = 64


def for_kernel(jaxpr: Jaxpr) -> Jaxpr:
    """Return an equivalent program that suits a kernel.

    Operations that a kernel cannot hold become loops. Barriers, small products and some branches
    are replaced by equivalents that run faster there.
    """
    equations = [_rewritten(equation) for equation in jaxpr.eqns]
    same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if same else jaxpr.replace(eqns=equations)


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    """Return the equation's replacement, or else the equation with its bodies rewritten."""
    if understands(LOOP, equation):
        with optional(f"a loop for `{equation.primitive.name}`"):
            if (call := _replacement(equation)) is not None:
                return call
    return with_bodies(KERNEL, equation, for_kernel)


def _replacement(equation: JaxprEqn) -> JaxprEqn | None:
    """Return an equivalent equation that suits a kernel better, or None if there is none."""
    name, params = equation.primitive.name, equation.params
    # One of this package's primitives, which supplies its own code for kernels.
    if "in_kernel" in params:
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
    """Return a call of `jitted` that has the same operands and results as the equation."""
    (call,) = jax.make_jaxpr(jitted)(*(variable.aval for variable in equation.invars)).eqns
    results = zip(map(type_of, call.outvars), map(type_of, equation.outvars), strict=True)
    assert all((new.shape, new.dtype) == (old.shape, old.dtype) for new, old in results)
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@partial(jax.jit, static_argnums=(0, 1))
def _shared(loop: Callable[..., Array], settings: tuple[Hashable, ...], *arrays: Array) -> Array:
    """Call `loop` under a single `jit`, so that equal loops are traced and lowered only once."""
    return loop(*settings, *arrays)


def _loop_for(equation: JaxprEqn) -> partial[Array] | None:
    """Return a function that computes a product, a running sum or a scatter inside a kernel.

    The result is None if the operation is empty, too large, or best left as it is.
    """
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
    """Compute a `dot_general` without batch axes as a loop of vector-matrix products."""
    left = jnp.moveaxis(left, summed[0], range(-len(summed[0]), 0))
    right = jnp.moveaxis(right, summed[1], range(len(summed[1])))
    inner = math.prod(right.shape[: len(summed[1])])
    matrix = right.reshape(inner, -1)
    rows = lax.map(lambda row: row @ matrix, left.reshape(-1, inner))
    return rows.reshape(left.shape[: -len(summed[0])] + right.shape[len(summed[1]) :])


def _is_summed(arrays: list[ShapedArray]) -> bool:
    """Return whether a product with these factors and result is small, and involves a matrix."""
    small = all(a.size <= MAX_SUMMED_FACTOR for a in arrays)
    return small and arrays[0].ndim + arrays[1].ndim > 2


def _products(summed: Any, batched: Any, left: Array, right: Array) -> Array:
    """Compute a `dot_general`, with or without batch axes, as an elementwise product and a sum."""
    left, right, shape = as_matrices(left, right, (summed, batched))
    terms = left[:, :, None] * right[:, None]
    plain = terms.size <= MAX_REDUCTION and not batched[0]
    return (terms.sum(3) if plain else _summed(terms)).reshape(shape)


def _summed(terms: Array) -> Array:
    """Sum along the last axis, in one plain loop.

    XLA would turn a sum into a tree of partial sums or hand it to a library, unless the reduction
    has two results. So this one sums an array of zeros alongside the terms.
    """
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
    """Compute a scatter by writing one window of updates after another.

    The windows are added to the array if `adds` is true, and otherwise overwrite it. A window that
    is out of bounds is moved inside if `clips` is true, and is otherwise dropped.
    """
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
