"""Evaluate JAX's simplest primitives with NumPy.

JAX would compile a small program for each primitive that it evaluates on concrete arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_sqp.backend.unstable import JaxprEqn, Tracer
from jaxopt_sqp.traces.table import NUMPY, understands
from jaxopt_sqp.traces.walk import Traced, bind, interpret, type_of

Operation = Callable[..., Any]


def _broadcast(array: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sides = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sides.get(i, 1) for i in range(len(shape))]), shape)


def _reshape(array: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: object) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _pad(array: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> np.ndarray:
    """Compute `lax.pad`, whose padding may be negative and may also go between the entries."""
    for axis, (low, high, between) in enumerate(padding_config):
        rows = np.moveaxis(array, axis, 0)
        side = low + high + len(rows) + between * max(len(rows) - 1, 0)
        places = low + (between + 1) * np.arange(len(rows))
        inside = (places >= 0) & (places < side)
        padded = np.full((side, *rows.shape[1:]), filler)
        padded[places[inside]] = rows[inside]
        array = np.moveaxis(padded, 0, axis)
    return array


def _iota(*, dtype: np.dtype, shape: Sequence[int], dimension: int, **_: object) -> np.ndarray:
    line = np.arange(shape[dimension], dtype=dtype)
    return _broadcast(line, shape=shape, broadcast_dimensions=[dimension])


def chosen(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """Compute `lax.select_n`, which is like `np.choose` but takes any number of cases.

    As in XLA, an index that is out of range selects the nearest case.
    """
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which >= number, case, result)
    return result


def _plain(function: Operation) -> Operation:
    """Wrap a NumPy function so that it ignores the parameters of a primitive."""
    return lambda *arrays, **_: function(*arrays)


# These primitives only move entries about. So their rules also serve `patterns/` and `tape/`, whose
# arrays hold integer labels in place of values.
MOVES: dict[str, Operation] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}

_ARITHMETIC: dict[str, Operation] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "convert_element_type": np.asarray,  # `evaluate` gives each result its type
    "select_n": chosen,
}
_ON_NUMPY = MOVES | {name: _plain(f) for name, f in _ARITHMETIC.items()} | {"iota": _iota}


def evaluate(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Return an equation's results, from NumPy if it has a rule here and no input is a tracer.

    Any other equation is left to JAX.
    """
    primitive = equation.primitive
    if not understands(NUMPY, equation) or any(isinstance(a, Tracer) for a in inputs):
        return bind(equation, *inputs)
    found = _ON_NUMPY[primitive.name](*map(np.asarray, inputs), **equation.params)
    results = zip(found if primitive.multiple_results else [found], equation.outvars, strict=True)
    return [np.asarray(result, type_of(variable).dtype) for result, variable in results]


def values_of(traced: Traced, *args: Any) -> Any:
    """Evaluate a trace one equation at a time, and return its only result as a flat array."""
    (result,) = interpret(traced.jaxpr, [*traced.constants, *args], evaluate)
    return np.ravel(result)
