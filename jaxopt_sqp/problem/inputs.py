"""Read starts, bounds and right-hand sides as users write them, and refuse bad ones."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.backend.host import is_key
from jaxopt_sqp.backend.sharding import replicated
from jaxopt_sqp.problem.carried import Carried

_NUMBERS = (int, float, complex, np.number, np.bool_)


@jax.tree_util.register_pytree_node_class
class SomeNames(dict[Any, PyTree]):
    """Limits for some of the named entries of a pytree. The entries that it omits have no limit."""

    def tree_flatten(self) -> tuple[list[PyTree], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Any) -> "SomeNames":
        return cls(zip(names, values, strict=True))


def is_array(value: object) -> bool:
    return isinstance(value, (*_NUMBERS, np.ndarray, jax.Array))


def is_number_list(value: object) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, _NUMBERS) or is_number_list(item) for item in value
    )


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, bool) or (isinstance(leaf, jax.Array) and is_key(leaf)):
        return False
    return is_array(leaf) or isinstance(leaf, list) or hasattr(leaf, "__array__")


def read_start(x0: PyTree, finite: bool = True) -> PyTree:
    """Return the start as a pytree of arrays that all have one floating dtype.

    A list of numbers counts as one array, and a leaf that is not numeric becomes `Carried`. If
    `finite` is true, a NaN or an infinity among the concrete numbers raises an error.
    """
    leaves, structure = jax.tree.flatten(x0, is_leaf=is_number_list)
    if not any(isinstance(leaf, list) and leaf for leaf in leaves):
        leaves, structure = jax.tree.flatten(x0)  # among arrays, an empty list is just a branch
    if not all(map(_is_numeric, leaves)):
        if not any(map(_is_numeric, leaves)):
            raise TypeError(f"The start must hold numbers, but holds a {type(leaves[0]).__name__}.")
        carried = [a if _is_numeric(a) else Carried(a) for a in leaves]
        return read_start(jax.tree.unflatten(structure, carried), finite)
    arrays = [np.asarray(leaf) if is_concrete(leaf) else replicated(leaf) for leaf in leaves]
    if not sum(array.size for array in arrays):
        raise ValueError("The start is empty: there must be at least one variable.")
    if any(jnp.iscomplexobj(array) for array in arrays):
        raise TypeError("The start is complex. Make real and imaginary parts separate variables.")
    # Python numbers have no dtype of their own, so they follow the arrays beside them.
    pairs = zip(arrays, leaves, strict=True)
    typed = [array.dtype for array, leaf in pairs if hasattr(leaf, "dtype")]
    floats = [dtype.itemsize for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if floats and max(floats) <= 4 else np.float64)
    arrays = [array.astype(dtype) for array in arrays]
    if finite and not all(np.isfinite(array).all() for array in arrays if is_concrete(array)):
        raise ValueError("The start is not finite: it holds a NaN or an infinity.")
    return jax.tree.unflatten(structure, arrays)


def read_tolerance(tol: Any, dtype: DTypeLike) -> Any:
    if not is_concrete(tol):
        return tol
    if not 0 < tol < 1:
        raise ValueError(f"`tol` must be above 0 and below 1, but is {tol}.")
    return np.asarray(tol, dtype)


def check_limits(limits: PyTree, what: str, unlimited: float) -> None:
    """Refuse limits that no value can meet. `unlimited` is the infinity that means no limit."""
    for leaf in jax.tree.leaves(limits):
        if not (is_array(leaf) or hasattr(leaf, "__array__")) or jnp.iscomplexobj(leaf):
            raise TypeError(f"The {what} must hold real numbers, but holds {leaf!r}.")
        if is_concrete(leaf):
            values = np.asarray(leaf, float)
            if np.isnan(values).any():
                raise ValueError(f"The {what} holds a NaN. Write no limit as None or infinity.")
            if (values == -unlimited).any():
                raise ValueError(f"The {what} holds {-unlimited}, which no value can meet.")


def check_order(low: PyTree, high: PyTree, what: str) -> None:
    """Refuse a lower limit above the upper one, where that shows without knowing any shapes."""
    if low is None or high is None or not is_concrete((low, high)):
        return
    if isinstance(low, dict) and isinstance(high, dict):
        for key in low.keys() & high.keys():
            check_order(low[key], high[key], what)
        return
    try:
        low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
    except (TypeError, ValueError):
        return  # pytrees, or shapes that get their own error once x is known
    crossed = np.flatnonzero(low > high)
    if crossed.size:
        index = crossed[0]
        raise ValueError(
            f"The lower {what} is above the upper one at entry {index}: "
            f"{low.flat[index]} > {high.flat[index]}."
        )


def spread(limit: PyTree, like: PyTree, missing: float, dtype: DTypeLike, what: str) -> Any:
    """Return a flat vector that has the limit of each entry of `like`.

    `limit` is a pytree prefix of `like`. An entry without a limit gets `missing`, and errors call
    the limit `what`.
    """
    vectors = list(_vectors(limit, like, missing, dtype, what))
    library = np if is_concrete(vectors) else xp
    return library.concatenate(vectors) if vectors else np.zeros(0, dtype)


def _vectors(
    limit: PyTree, like: PyTree, missing: float, dtype: DTypeLike, what: str
) -> Iterator[Any]:
    if isinstance(limit, SomeNames):
        entries = _named_children(like)
        if unknown := [name for name in limit if name not in entries]:
            known = f"Its names are {list(entries)}." if entries else "It has no names."
            raise ValueError(
                f"There is a {what} for {unknown[0]!r}, which x does not have. {known}"
            )
        for name, entry in entries.items():
            yield from _vectors(limit.get(name), entry, missing, dtype, f"{what} of {name!r}")
    elif hasattr(like, "shape"):
        yield _broadcast(limit, like.shape, missing, dtype, what)
    elif limit is None or is_array(limit) or isinstance(like, Carried):
        for leaf in jax.tree.leaves(like):
            yield _broadcast(limit, leaf.shape, missing, dtype, what)
    else:
        (limits, found), (likes, expected) = _children(limit), _children(like)
        sequences = isinstance(limit, list | tuple) and isinstance(like, list | tuple)
        if found != expected and not (sequences and len(limits) == len(likes)):
            raise ValueError(f"The {what} has structure {found}, which does not match {expected}.")
        for pair in zip(limits, likes, strict=True):
            yield from _vectors(*pair, missing, dtype, what)


def _children(node: PyTree) -> tuple[list[PyTree], PyTreeDef]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _named_children(node: PyTree) -> dict[Any, PyTree]:
    """Return the children of a node by their keys, their field names or else their positions."""
    found = jax.tree_util.tree_leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {
        getattr(path[0], "key", getattr(path[0], "name", place)): child
        for place, (path, child) in enumerate(found)
        if path
    }


def _broadcast(
    limit: PyTree, shape: tuple[int, ...], missing: float, dtype: DTypeLike, what: str
) -> Any:
    library = np if is_concrete(limit) else jnp
    limit = jax.tree.map(lambda v: missing if v is None else v, limit, is_leaf=lambda v: v is None)
    try:
        with np.errstate(over="ignore"):  # 1e300 is infinite in float32, as it was meant
            values = library.asarray(replicated(limit), dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} must be a scalar or an array of shape {shape}.") from error
    try:
        return library.broadcast_to(values, shape).reshape(-1)
    except ValueError as error:
        raise ValueError(f"The {what} has shape {values.shape}, but must fit {shape}.") from error


def ravel(tree: PyTree, dtype: DTypeLike) -> Array:
    """Join the leaves of a pytree into one flat vector."""
    leaves = [xp.asarray(leaf, dtype).reshape(-1) for leaf in jax.tree.leaves(tree)]
    if len(leaves) == 1:
        return leaves[0]
    return xp.concatenate(leaves) if leaves else xp.zeros(0, dtype)


def unravel(flat: Array | np.ndarray, like: PyTree) -> PyTree:
    """Undo `ravel` on the last axis, which gives a pytree with the structure of `like`."""
    leaves, structure = jax.tree.flatten(like)
    if len(leaves) == 1:
        return jax.tree.unflatten(structure, [flat.reshape(flat.shape[:-1] + leaves[0].shape)])
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves], dtype=int).tolist()
    vectors = [
        _segment(flat, start, end).reshape(flat.shape[:-1] + leaf.shape)
        for leaf, start, end in zip(leaves, [0, *ends], ends, strict=False)
    ]
    return jax.tree.unflatten(structure, vectors)


def _segment(flat: Array | np.ndarray, start: int, end: int) -> Array | np.ndarray:
    """Slice the last axis. Ordinary indexing would take a third of the time of a trace."""
    if isinstance(flat, np.ndarray):
        return flat[..., start:end]
    return jax.lax.slice_in_dim(flat, start, end, axis=-1)


def shapes_of(tree: PyTree, dtype: DTypeLike) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), tree)


def as_arrays(tree: PyTree) -> PyTree:
    """Return the tree with each number, list of numbers or pandas object as a NumPy array."""
    return jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else np.asarray(a), tree, is_leaf=is_number_list
    )


def checked_result(result: Any, name: str, scalar: bool) -> Any:
    """Return the result of the function `name` as arrays, or raise an error that says why not."""
    name = name[0].upper() + name[1:]
    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a `return`?")
    result = jax.tree.map(jnp.asarray, result)
    if scalar and isinstance(result, tuple):
        raise ValueError(
            f"{name} must return a scalar, but returned a tuple. There is no `has_aux`: return the "
            "first entry alone, and compute the others from `solution.x` after the solve."
        )
    if scalar and getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name} must return a scalar, but returned {found}. Sum or index it.")
    for leaf in jax.tree.leaves(result):
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} returned a complex value. Return its real part or modulus.")
        if leaf.dtype == bool:
            raise TypeError(
                f"{name} returned a comparison, which has no derivative. Return the quantity "
                "itself, and state its limit with `eq`, `le` or `ge`."
            )
    return result
