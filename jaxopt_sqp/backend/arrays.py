"""Small array helpers, written with operations that a fused kernel can hold."""

from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.mode import is_stepwise
from jaxopt_sqp.backend.unstable import Tracer, unwrapped

Tree = TypeVar("Tree")
PyTree: TypeAlias = Any  # of a structure that the user chooses
Number: TypeAlias = Array | float

# How many roundings a function's value may be off by, and the solution of a linear system.
ROUNDINGS = 10
SOLVE_ROUNDINGS = ROUNDINGS**2
MAX_UNROLLED_SIDE = 4
# Up to this side, SciPy's checks and threads cost more than solving a triangle as a full matrix.
MAX_PLAIN_TRIANGLE = 48
GOLDEN_RATIO = (1 + 5**0.5) / 2


@cache
def _limits(dtype: np.dtype) -> tuple[float, float]:
    return float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny) ** 0.45


def epsilon(like: Array) -> float:
    """The rounding unit of an array's dtype."""
    return _limits(like.dtype)[0]


def smallest(like: Array) -> float:
    """A positive number to divide by in place of zero, whose square does not underflow."""
    return _limits(like.dtype)[1]


def largest(values: Array) -> Array:
    """The largest entry, or zero if that is larger or there is none."""
    if is_stepwise():
        return np.maximum.reduce(values, None, initial=0)
    # Not a reduction that starts from zero: XLA drops its start when there is only one entry.
    return xp.maximum(lax.reduce_max(values, tuple(range(values.ndim))), 0)


def norm(values: Array) -> Array:
    """The infinity norm."""
    return largest(abs(values))


def length(x: Array) -> Array:
    """The length against which steps from x count as long or short."""
    return xp.maximum(norm(x), 1)


def sizes(x: Array) -> Array:
    """`length` for each variable on its own."""
    return xp.maximum(abs(x), 1)


def is_concrete(tree: PyTree) -> bool:
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


class Beneath(NamedTuple):
    """What lies under the tracers of transformations outside `jit`."""

    values: PyTree  # with the axes of any batch
    differentiated: bool
    batched: bool


def beneath(tree: PyTree) -> Beneath | None:
    """None if some value is not known yet."""
    (leaves, structure), values, batched = jax.tree.flatten(tree), [], set()
    for leaf in leaves:
        while isinstance(leaf, Tracer):
            if (found := unwrapped(leaf)) is None:
                return None
            leaf = found[0]
            batched.add(found[1])
        values.append(leaf)
    return Beneath(jax.tree.unflatten(structure, values), False in batched, True in batched)


def same_types(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees of arrays have the same structure, shapes and dtypes."""

    def types(tree: PyTree) -> object:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    return types(first) == types(second)


def all_finite(*trees: PyTree) -> Array:
    """Whether no entry of any of the pytrees is NaN or infinite."""
    first, *others = (xp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees))
    for other in others:
        first = first & other
    return first


def finite_or_zero(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)


def is_known(condition: Array) -> bool:
    """Whether a condition is settled while the solver is traced, so that one case needs no code."""
    return isinstance(condition, np.bool_)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`where` on two pytrees with a scalar condition."""
    if is_stepwise() or is_known(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), chosen, other)


def zeros_like(tree: Tree) -> Tree:
    """Zeros for a pytree of arrays, or of their shapes."""
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), tree)


def solve_triangular(matrix: Array, right: Array, lower: bool = False) -> Array:
    """With NaNs if the matrix is singular."""
    if not is_stepwise():
        return lax.linalg.triangular_solve(matrix, right, left_side=True, lower=lower)
    try:
        if len(matrix) <= MAX_PLAIN_TRIANGLE:  # elimination needs no pivots in an upper triangle
            order = slice(None, None, -1 if lower else 1)
            return xp.linalg.solve(np.triu(matrix[order, order]), right[order])[order]
        import scipy.linalg  # here, because small problems would wait for it and never need it

        return scipy.linalg.solve_triangular(matrix, right, lower=lower, check_finite=False)
    except np.linalg.LinAlgError:
        return xp.full_like(right, np.nan)


def inverse_of(matrix: Array) -> Array:
    """With entries that are not finite if the matrix is singular."""
    try:
        return xp.linalg.solve(matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    except np.linalg.LinAlgError:
        return xp.full_like(matrix, np.nan)


def is_unrolled(side: int) -> bool:
    """Whether many products of this size are faster written out than in a loop."""
    return side <= MAX_UNROLLED_SIDE and not is_stepwise()


def stored(values: Tree) -> Tree:
    """Compute now. XLA would otherwise repeat the computation inside each use of the result."""
    return values if is_stepwise() else lax.optimization_barrier(values)


def power_of_two(values: Array) -> Array:
    """The power of two at or below each positive value."""
    digits = np.finfo(values.dtype).nmant
    kind = np.dtype(f"int{8 * values.dtype.itemsize}").type
    mask = kind(-1 << digits)
    if is_stepwise():
        return (values.view(kind) & mask).view(values.dtype)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(values, kind) & mask, values.dtype)


def round_to(values: Array, dtype: np.dtype) -> Array:
    """The nearest numbers that a narrower dtype can hold. XLA may skip a plain conversion."""
    if dtype.itemsize >= values.dtype.itemsize or not jax.dtypes.issubdtype(dtype, np.floating):
        return values
    if is_stepwise():
        return values.astype(dtype).astype(values.dtype)
    limits = jax.dtypes.finfo(dtype)
    return lax.reduce_precision(values, limits.nexp, limits.nmant)


def entry(values: Array, index: Array) -> Array:
    """`values[index]` for a traced index, which is clamped to the valid range."""
    if is_stepwise():
        return values[min(max(int(index), 0), len(values) - 1)]
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def entries(values: Array, indices: Array) -> Array:
    """`values[indices]` for a vector, with indices clamped to the valid range."""
    if is_stepwise():
        return values.take(indices, mode="clip")
    layout = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, indices[:, None], layout, (1,), mode="clip")


def added(values: Array, indices: Array, terms: Array) -> Array:
    """A vector with each term added at its index."""
    if is_stepwise():
        return values + xp.bincount(indices, terms, len(values)).astype(values.dtype)
    return values.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def overwrite(table: Array, index: Array, row: Array) -> Array:
    """The table with one row replaced. The caller gives up the old one."""
    if is_stepwise():
        own: Any = np.require(table, requirements="W")  # which copies one that came from JAX
        own[index] = row
        return own
    return lax.dynamic_update_index_in_dim(table, row, index, 0)


def indices(size: int) -> Array:
    return xp.arange(size, dtype=np.int32)


def one_hot(size: int, index: Array) -> Array:
    return indices(size) == index


def argmax(values: Array) -> Array:
    return count(values.argmax()) if is_stepwise() else lax.argmax(values, 0, np.int32)


def count(value: Array | int) -> Array:
    """A counter or a flag as int32, the type of every counter in a loop's carry."""
    return xp.asarray(value, np.int32)


def flag(value: bool) -> Array:
    return xp.asarray(value)


def generic_vector(size: int, dtype: np.dtype) -> Array:
    """A fixed vector with entries of magnitude 1/2 to 1 that no symmetry is likely to cancel."""
    index = np.arange(1, size + 1)
    signs = np.where(index * 2**0.5 % 1 < 0.5, 1, -1)
    return cast(Array, (signs * (1 + index * GOLDEN_RATIO % 1) / 2).astype(dtype))
