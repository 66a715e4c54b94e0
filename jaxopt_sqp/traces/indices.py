"""Find a constant index that lies outside its array.

NumPy raises an error for `x[3]` if x has three entries. JAX cannot raise inside compiled code, so
it reads the last entry, and a model with that slip is solved as if nothing were wrong.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import lax

from jaxopt_sqp.backend.unstable import JaxprEqn, Literal
from jaxopt_sqp.traces.walk import Traced, type_of


def _broadcast(array: Any, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new), shape)


# The operations with which JAX prepares an index, as it counts a negative one from the end.
PREPARATIONS: dict[Any, Callable[..., Any]] = {
    lax.lt_p: lambda a, b, **_: a < b,
    lax.add_p: lambda a, b, **_: a + b,
    lax.select_n_p: lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    lax.convert_element_type_p: lambda a, **_: a,
    lax.broadcast_in_dim_p: _broadcast,
    lax.concatenate_p: lambda *parts, dimension, **_: np.concatenate(parts, dimension),
}


def indices_out_of_range(traced: Traced) -> Iterator[tuple[int, int]]:
    """Yield each index that is known to be out of range, with the length of its axis.

    Only the top level of the trace is read. An index whose `mode` the user has chosen is skipped.
    """
    constants = zip(traced.jaxpr.constvars, traced.constants, strict=True)
    known = {v: np.asarray(a) for v, a in constants if a is not None and _is_whole(v)}
    for equation in traced.jaxpr.eqns:
        values = [a.val if isinstance(a, Literal) else known.get(a) for a in equation.invars]
        if equation.primitive in PREPARATIONS:
            if _is_whole(result := equation.outvars[0]) and all(a is not None for a in values):
                known[result] = PREPARATIONS[equation.primitive](*values, **equation.params)
            continue
        for axis, indices in _indices_of(equation, values[1:]):
            length = type_of(equation.invars[0]).shape[axis]
            if indices is not None and np.size(indices) and isinstance(length, int):
                if (highest := int(np.max(indices))) >= length:
                    yield highest, length
                elif (lowest := int(np.min(indices))) < 0:
                    yield lowest - length, length  # as it was before the length was added


def _is_whole(variable: Any) -> bool:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "f") in "biu"


def _indices_of(equation: JaxprEqn, starts: list[Any]) -> Iterator[tuple[int, Any]]:
    """Yield each axis from which the equation reads, and its indices there if they are known."""
    if equation.primitive is lax.dynamic_slice_p:
        yield from enumerate(starts)
    elif equation.primitive is lax.gather_p and starts[0] is not None:
        plain = equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        axes = equation.params["dimension_numbers"].start_index_map if plain else ()
        yield from ((axis, np.asarray(starts[0])[..., i]) for i, axis in enumerate(axes))
