"""Small array helpers that work both on NumPy arrays and while JAX traces the solver.

A run of the solver on NumPy arrays is called *stepwise*. When they are traced instead, the helpers
use operations that suit a *kernel*: one native function for the CPU, into which XLA compiles a
solve with its loops and branches.
"""

from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.mode import is_stepwise
from jaxopt_sqp.backend.unstable import Tracer, unwrapped

Tree = TypeVar("Tree")
PyTree: TypeAlias = Any  # a pytree whose structure the user chooses
Number: TypeAlias = Array | float

# The computed value of a function is assumed to be wrong by up to this many rounding errors.
ROUNDINGS = 10
# A constraint may be violated by this many times the rounding error of its terms.
ROW_ROUNDINGS = 4
# The solution of a linear system is assumed to be wrong by up to this many rounding errors.
SOLVE_ROUNDINGS = ROUNDINGS**2
# Compiled products of matrices with up to this side are faster written out than in a loop.
MAX_UNROLLED_SIDE = 4
# A stepwise run solves a triangular system with up to this many rows by NumPy's general solver,
# which costs less than the checks and threads of SciPy's triangular solver.
MAX_PLAIN_TRIANGLE = 48
GOLDEN_RATIO = (1 + 5**0.5) / 2


@cache
def _limits(dtype: np.dtype) -> tuple[float, float]:
    return float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny) ** 0.45


def epsilon(like: Array) -> float:
    """Return the machine epsilon of an array's dtype."""
    return _limits(like.dtype)[0]


def smallest(like: Array) -> float:
    """Return a tiny positive number to divide by in place of zero.

    Its square does not underflow in the dtype of `like`.
    """
    return _limits(like.dtype)[1]


def largest(values: Array) -> Array:
    """Return the largest entry, or zero if all entries are negative or the array is empty."""
    if is_stepwise():
        return np.maximum.reduce(values, None, initial=0)
    # Zero cannot be the initial value of the reduction, because XLA ignores that value when the
    # array has only one entry.
    return xp.maximum(lax.reduce_max(values, tuple(range(values.ndim))), 0)


def norm(values: Array) -> Array:
    """Return the infinity norm, which is zero for an empty array."""
    return largest(abs(values))


def length(x: Array) -> Array:
    """Return max(1, ‖x‖∞), the scale against which a step from x counts as long or short."""
    return xp.maximum(norm(x), 1)


def sizes(x: Array) -> Array:
    """Return max(1, |x|) entry by entry, which is a scale for each variable on its own."""
    return xp.maximum(abs(x), 1)


def is_concrete(tree: PyTree) -> bool:
    """Return whether no leaf of the pytree is a tracer."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


class Beneath(NamedTuple):
    """The concrete values inside the tracers that `vmap` and differentiation make outside `jit`."""

    values: PyTree  # the concrete arrays, which include any batch axes
    differentiated: bool  # whether any leaf is being differentiated
    batched: bool  # whether any leaf is batched by `vmap`


def beneath(tree: PyTree) -> Beneath | None:
    """Unwrap the tracers of a pytree, or return None if one has no value yet, as under `jit`."""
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
    """Return whether two pytrees of arrays have the same structure, shapes and dtypes."""

    def types(tree: PyTree) -> object:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    return types(first) == types(second)


def all_finite(*trees: PyTree) -> Array:
    """Return whether no entry of any of the pytrees is NaN or infinite."""
    first, *others = (xp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees))
    for other in others:
        first = first & other
    return first


def finite_or_zero(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)


def is_known(condition: Array) -> bool:
    """Return whether a condition is a NumPy boolean, and so is known while the solver is traced.

    The case that such a condition rules out needs no compiled code.
    """
    return isinstance(condition, np.bool_)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """Return the pytree `chosen` if the scalar condition holds, and otherwise `other`."""
    if is_stepwise() or is_known(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), chosen, other)


def zeros_like(tree: Tree) -> Tree:
    """Return zeros like a pytree whose leaves are arrays, or only have a shape and a dtype."""
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), tree)


def solve_triangular(matrix: Array, right: Array, lower: bool = False) -> Array:
    """Solve `matrix @ x = right` for a triangular matrix, which is upper unless `lower` is set.

    If the matrix is singular, the result is not finite and no error is raised.
    """
    if not is_stepwise():
        return lax.linalg.triangular_solve(matrix, right, left_side=True, lower=lower)
    try:
        if len(matrix) <= MAX_PLAIN_TRIANGLE:
            # Elimination swaps no rows of an upper triangle, so a lower one is reversed into that.
            order = slice(None, None, -1 if lower else 1)
            return xp.linalg.solve(np.triu(matrix[order, order]), right[order])[order]
        import scipy.linalg  # imported late, since that takes time and small problems never need it

        return scipy.linalg.solve_triangular(matrix, right, lower=lower, check_finite=False)
    except np.linalg.LinAlgError:
        return xp.full_like(right, np.nan)


def inverse_of(matrix: Array) -> Array:
    """Return the inverse of a matrix. Its entries are not finite if the matrix is singular."""
    try:
        return xp.linalg.solve(matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    except np.linalg.LinAlgError:
        return xp.full_like(matrix, np.nan)


def is_unrolled(side: int) -> bool:
    """Return whether to write out many small products of this side, in place of a loop."""
    return side <= MAX_UNROLLED_SIDE and not is_stepwise()


def stored(values: Tree) -> Tree:
    """Return the values unchanged, and make XLA compute and store them at this point.

    XLA would otherwise repeat their computation inside each operation that uses them.
    """
    return values if is_stepwise() else lax.optimization_barrier(values)


def power_of_two(values: Array) -> Array:
    """Round each positive value down to a power of two, by clearing the bits of its mantissa."""
    digits = np.finfo(values.dtype).nmant
    kind = np.dtype(f"int{8 * values.dtype.itemsize}").type
    mask = kind(-1 << digits)
    if is_stepwise():
        return (values.view(kind) & mask).view(values.dtype)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(values, kind) & mask, values.dtype)


def round_to(values: Array, dtype: np.dtype) -> Array:
    """Round the values to the precision of a narrower float dtype, but keep their own dtype.

    Compiled code uses `reduce_precision`, because XLA may skip a plain conversion there and back.
    """
    if dtype.itemsize >= values.dtype.itemsize or not jax.dtypes.issubdtype(dtype, np.floating):
        return values
    if is_stepwise():
        return values.astype(dtype).astype(values.dtype)
    limits = jax.dtypes.finfo(dtype)
    return lax.reduce_precision(values, limits.nexp, limits.nmant)


def entry(values: Array, index: Array) -> Array:
    """Return `values[index]` for an index that may be traced. It is clamped to the valid range."""
    if is_stepwise():
        return values[min(max(int(index), 0), len(values) - 1)]
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def entries(values: Array, indices: Array) -> Array:
    """Return `values[indices]` for a vector, with the indices clamped to the valid range."""
    if is_stepwise():
        return values.take(indices, mode="clip")
    layout = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, indices[:, None], layout, (1,), mode="clip")


def added(values: Array, indices: Array, terms: Array) -> Array:
    """Return the vector with each term added at its index. The indices must be within range."""
    if is_stepwise():
        return values + xp.bincount(indices, terms, len(values)).astype(values.dtype)
    return values.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def overwrite(table: Array, index: Array, row: Array) -> Array:
    """Return the array `table` with the row at `index` replaced.

    A stepwise run updates the array in place, so the caller must not use the old one again.
    """
    if is_stepwise():
        own: Any = np.require(table, requirements="W")  # copies a read-only array, such as JAX's
        own[index] = row
        return own
    return lax.dynamic_update_index_in_dim(table, row, index, 0)


def indices(size: int) -> Array:
    return xp.arange(size, dtype=np.int32)


def one_hot(size: int, index: Array) -> Array:
    """Return a boolean vector that is true only at `index`."""
    return indices(size) == index


def argmax(values: Array) -> Array:
    """Return the index of the largest entry of a vector, as an int32."""
    return count(values.argmax()) if is_stepwise() else lax.argmax(values, 0, np.int32)


def count(value: Array | int) -> Array:
    """Convert an integer or a boolean to int32, the dtype of every counter in a loop's carry."""
    return xp.asarray(value, np.int32)


def flag(value: bool) -> Array:
    """Convert a Python boolean to a scalar that a loop can carry and that `~` negates."""
    return xp.asarray(value)


def generic_vector(size: int, dtype: np.dtype) -> Array:
    """Return a fixed vector so irregular that no symmetry of a problem is likely to cancel it.

    Its entries have mixed signs, and magnitudes between 1/2 and 1.
    """
    index = np.arange(1, size + 1)
    signs = np.where(index * 2**0.5 % 1 < 0.5, 1, -1)
    return cast(Array, (signs * (1 + index * GOLDEN_RATIO % 1) / 2).astype(dtype))
