"""Small array helpers, written with operations that a fused kernel can hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

MAX_ROWWISE_SIDE = 64
GOLDEN_RATIO = (1 + 5**0.5) / 2


@contextmanager
def solver_settings() -> Iterator[None]:
    """For tracing the solver's own arithmetic, whatever the user has set for theirs.

    An accelerator's default precision for float32 products is too low for a factorisation.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


def epsilon(like: Any) -> float:
    """The rounding unit of an array's dtype."""
    return float(np.finfo(like.dtype).eps)


def smallest(like: Any) -> float:
    """A positive number to divide by in place of zero, whose square does not underflow."""
    return float(np.finfo(like.dtype).tiny) ** 0.45


def largest(values: Array) -> Array:
    """The largest entry, or zero if that is larger or there is none."""
    # Not a reduction that starts from zero: XLA drops its start when there is only one entry.
    return jnp.maximum(lax.reduce_max(values, tuple(range(values.ndim))), 0)


def norm(values: Array) -> Array:
    """The infinity norm."""
    return largest(lax.abs(values))


def length(x: Array) -> Array:
    """The length against which steps from x count as long or short."""
    return jnp.maximum(norm(x), 1)


def sizes(x: Array) -> Array:
    """`length` for each variable on its own."""
    return jnp.maximum(jnp.abs(x), 1)


def all_finite(*arrays: Any) -> Array:
    """Whether no entry of any of the pytrees is NaN or infinite."""
    first, *others = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(arrays))
    for other in others:
        first &= other
    return first


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`where` on two pytrees with a scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def product(left: Array, right: Array) -> Array:
    """`left @ right` for matrices, row by row where a kernel could hold that but not the whole."""
    if max(*left.shape, *right.shape) > MAX_ROWWISE_SIDE or not left.size:
        return left @ right
    return lax.map(lambda row: row @ right, left)


def stored(values: Tree) -> Tree:
    """Compute now. XLA would otherwise repeat the computation inside each use of the result."""
    return lax.optimization_barrier(values)


def entry(values: Array, index: Array) -> Array:
    """`values[index]` for a traced index, which is clamped to the valid range."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def entries(values: Array, indices: Array) -> Array:
    """`values[indices]` for a vector, with indices clamped to the valid range."""
    layout = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, indices[:, None], layout, (1,), mode="clip")


def one_hot(size: int, index: Array) -> Array:
    return lax.iota(np.int32, size) == index


def argmax(values: Array) -> Array:
    return lax.argmax(values, 0, np.int32)


def count(value: Any) -> Array:
    """A counter or a flag as int32, the type of every counter in a loop's carry."""
    return jnp.asarray(value, np.int32)


def generic_vector(size: int, dtype: Any) -> np.ndarray:
    """A fixed vector with entries of magnitude 1/2 to 1 that no symmetry is likely to cancel."""
    index = np.arange(1, size + 1)
    signs = np.where(index * 2**0.5 % 1 < 0.5, 1, -1)
    return (signs * (1 + index * GOLDEN_RATIO % 1) / 2).astype(dtype)
