"""Define `xp`, the array namespace in which the solver is written.

`xp` is `jax.numpy` while the solver is traced. It is NumPy while the solver runs *stepwise*, which
means in Python on concrete arrays. Where the two libraries differ, NumPy is made to follow JAX.

Code that uses `xp` must still avoid two differences, and tests/test_execution.py looks for both:

- In NumPy, `a += b` changes an array that other code may hold.
- NumPy widens float32 to float64 when it meets an int32, or the product of a Python float and a
  boolean.
"""

import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_sqp.backend import mode

_PYTHON_NUMBERS = (int, float)
# Most of a step's operations are on scalars, for which NumPy's functions take five times as long
# as Python's operators. This maps each pair of scalar types that can use the operators instead to
# the type of the result.
_SCALAR_RESULTS = {
    pair: kind
    for kind in (np.float32, np.float64, np.int16, np.int32)
    for other in (kind, int, float if issubclass(kind, np.floating) else int)
    for pair in ((kind, other), (other, kind))
}


def _where(condition: ArrayLike, chosen: Any, other: Any) -> Any:
    """Compute `np.where`, with fast paths for a scalar condition.

    If both choices are Python numbers, the result gets a dtype that widens no array that it meets
    later: int16 for two integers, and otherwise the float dtype of the run.
    """
    first, second = type(chosen), type(other)
    if first in _PYTHON_NUMBERS and second in _PYTHON_NUMBERS:
        running = mode.current()
        assert running is not None and running.dtype is not None
        first = np.int16 if first is second is int else running.dtype.type
        chosen = first(chosen)
    if type(condition) is np.bool_ and (kind := _SCALAR_RESULTS.get((first, second))):
        return kind(chosen if condition else other)
    if type(condition) is np.bool_ and first is second is np.ndarray:  # noqa: SIM102
        if chosen.shape == other.shape != () and chosen.dtype == other.dtype:
            return chosen if condition else other
    return np.where(condition, chosen, other)[()]


def _extreme(on_arrays: np.ufunc, beats: Callable[[Any, Any], bool]) -> Callable[[Any, Any], Any]:
    """Make a `maximum` or a `minimum` that is fast on scalars and still propagates NaN."""

    def extreme(first: Any, second: Any) -> Any:
        if kind := _SCALAR_RESULTS.get((type(first), type(second))):
            return kind(first if beats(first, second) or first != first else second)
        return on_arrays(first, second)

    return extreme


_maximum, _minimum = _extreme(np.maximum, operator.ge), _extreme(np.minimum, operator.le)


def _clip(values: ArrayLike, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    return _minimum(_maximum(values, low), high)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Factorise as JAX does: symmetrise the matrix first, and return NaNs in place of an error."""
    try:
        return np.linalg.cholesky((matrix + matrix.mT) / 2)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose as JAX does: symmetrise the matrix first, and return NaNs in place of an error."""
    try:
        return np.linalg.eigh((matrix + matrix.mT) / 2)
    except np.linalg.LinAlgError:
        return np.full_like(matrix[..., 0], np.nan), np.full_like(matrix, np.nan)


# The names that a stepwise run takes from here instead of from NumPy.
_ON_NUMPY = {
    "where": _where,
    "maximum": _maximum,
    "minimum": _minimum,
    "clip": _clip,
    "asarray": lambda values, dtype=None: np.asarray(values, dtype)[()],
    "zeros_like": lambda a, dtype=None: np.zeros(a.shape, dtype or a.dtype)[()],
    "linalg": SimpleNamespace(
        svd=np.linalg.svd,
        cholesky=_cholesky,
        eigh=_eigh,
        norm=np.linalg.norm,
        qr=np.linalg.qr,
        solve=np.linalg.solve,
    ),
}


def _alike(*operands: Any, shape: tuple[int, ...] = ()) -> list[Array]:
    """Promote the operands to one dtype, and broadcast them against each other and `shape`.

    `jax.numpy` would do the same, but its wrappers take a long time to trace.
    """
    dtype = jax.dtypes.result_type(*operands)
    shape = lax.broadcast_shapes(shape, *map(np.shape, operands))
    arrays = [a if getattr(a, "dtype", object) == dtype else _cast(a, dtype) for a in operands]
    return [a if np.shape(a) == shape else _spread(a, shape) for a in arrays]


def _cast(value: ArrayLike, dtype: np.dtype) -> Any:
    return (
        lax.convert_element_type(value, dtype)
        if isinstance(value, Array)
        else np.asarray(value, dtype)
    )


def _spread(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Broadcast a value to a shape, matching their last axes as NumPy does."""
    return lax.broadcast_in_dim(value, shape, range(len(shape) - np.ndim(value), len(shape)))


def _select(condition: ArrayLike, chosen: ArrayLike, other: ArrayLike) -> Array:
    """Compute `jnp.where` with `lax` operations, which are quicker to trace."""
    if type(chosen) in _PYTHON_NUMBERS and type(other) in _PYTHON_NUMBERS:
        return jnp.where(condition, chosen, other)
    chosen, other = _alike(chosen, other, shape=np.shape(condition))
    if np.shape(condition) not in ((), np.shape(chosen)):
        condition = _spread(condition, np.shape(chosen))
    return lax.select(condition, chosen, other)


def _concatenate(arrays: Any, axis: int = 0) -> Array:
    """Compute `jnp.concatenate`, after putting every array on the current device mesh, if any.

    `vmap` cannot join a batch that is split over a mesh with a constant that is on no mesh.
    """
    if jax.sharding.get_abstract_mesh().explicit_axes:
        whole = jax.sharding.PartitionSpec()
        arrays = [
            jax.sharding.reshard(a, whole) if jax.typeof(a).sharding.mesh.empty else a
            for a in arrays
        ]
    return jnp.concatenate(arrays, axis)


# The names that traced code takes from here instead of from `jax.numpy`.
_ON_JAX = {"where": _select, "concatenate": _concatenate}


class _Namespace:
    """The type of `xp`. It looks up each name in NumPy or in JAX, according to the current mode."""

    def __getattribute__(self, name: str) -> Any:
        running = mode.current()
        if running is not None and running.execution == "stepwise":
            return _ON_NUMPY.get(name) or getattr(np, name)
        return _ON_JAX.get(name) or getattr(jnp, name)


xp = _Namespace()
