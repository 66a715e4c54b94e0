"""Let the pandas objects in `args` be used in JAX's arithmetic.

A user's function gets each `Series` or `DataFrame` as an instance of a subclass. That is a pandas
object in every way, with its labels, its alignment and its own `std`. It becomes an array only
where it meets a traced array or a function of `jax.numpy`, where the plain object would raise.
"""

import operator
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_sqp.backend.unstable import Tracer
from jaxopt_sqp.problem.slips import warn_of_wrapping

# The operators with which pandas would try to convert a traced right-hand side to NumPy.
OPERATORS = "add", "sub", "mul", "truediv", "pow", "matmul", "lt", "le", "gt", "ge"


def is_pandas(value: object) -> bool:
    """Return whether the value is a `Series` or a `DataFrame`, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def for_jax(value: Any) -> Any:
    """Return a plain pandas object as one that JAX accepts, and any other value as it is."""
    if not is_pandas(value) or type(value) not in _subclasses():
        return value
    wrapped = _subclasses()[type(value)](value).__finalize__(value)  # which copies its `attrs`
    vars(wrapped)["_plain"] = value
    return wrapped


def as_plain(value: Any) -> Any:
    """Undo `for_jax`, so that a black box gets the very object that the user has passed."""
    return vars(value).get("_plain", value) if is_pandas(value) else value


def _values(table: Any) -> np.ndarray:
    values = table.to_numpy()
    try:
        values = values.astype(float) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise TypeError(
            "A pandas object in `args` is used as an array, but does not hold only numbers. "
            "Select its numeric columns."
        ) from error
    warn_of_wrapping(values)
    return values


def _deferring(base: type, name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method that leaves the operation to JAX if the other operand is traced."""

    def method(table: Any, other: Any) -> Any:
        if isinstance(other, Tracer):
            return operation(jnp.asarray(_values(table)), other)
        return getattr(base, name)(table, other)

    return method


@cache
def _subclasses() -> dict[type, type]:
    """Return the subclasses of `Series` and `DataFrame`, by their bases."""
    series, frame = sys.modules["pandas"].Series, sys.modules["pandas"].DataFrame
    found: dict[type, type] = {}
    for base, other in (series, "_constructor_expanddim"), (frame, "_constructor_sliced"):
        members: dict[str, Any] = {
            f"__{name}__": _deferring(base, f"__{name}__", getattr(operator, name))
            for name in OPERATORS
        }
        members["dot"] = _deferring(base, "dot", operator.matmul)
        members["__jax_array__"] = lambda table: jnp.asarray(_values(table))
        # These are how pandas lets a subclass keep its type in columns and other results.
        members["_constructor"] = property(lambda _, base=base: found[base])  # type: ignore[misc]
        members[other] = property(lambda own: found[frame if isinstance(own, series) else series])
        found[base] = type(base.__name__, (base,), members)
        # Most functions of `jax.numpy` flatten their arguments, and so get the plain array.
        jax.tree_util.register_pytree_node(
            found[base], lambda table: ((_values(table),), None), lambda _, leaves: [*leaves][0]
        )
    return found
