"""Tell JAX functions, which get exact derivatives, from code that has to be called as SciPy would.

That a function traces proves nothing: with a tracer for x, a `try` may swallow an error, an update
in place is lost, and an index out of range is clamped. So a function is first called with NumPy's
numbers. It is a JAX function if it answers with JAX's, and its trace gives the same answers.
"""

import dis
import types
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_sqp.backend.arrays import generic_vector
from jaxopt_sqp.problem.differences import nearby_point
from jaxopt_sqp.problem.sparse_boxes import is_sparse
from jaxopt_sqp.traces.cache import compiled_for
from jaxopt_sqp.traces.routines import compile_quickly
from jaxopt_sqp.traces.tape.shortening import shortened
from jaxopt_sqp.traces.walk import Traced, trace

# A trace agrees with its function to this share of their values, which allows for float32 inside.
TRACE_TOLERANCE = 1e-6

OfX = Callable[[np.ndarray | jax.Array], np.typing.ArrayLike]


@dataclass
class Function:
    """One of the user's functions of x alone, with a flat result, and its `jac` if it has one."""

    call: OfX
    jacobian: OfX | None
    size: int
    in_jax: bool  # it answered with a JAX array
    neutral: bool  # it is plain arithmetic, which is JAX's as much as NumPy's
    traced: Callable[..., jax.Array] | None = None  # set if it is to be differentiated

    @staticmethod
    def of(source: object, call: OfX, jacobian: OfX | None, start: np.ndarray) -> "Function":
        try:
            result = call(start.copy())
        except (AttributeError, jax.errors.JAXTypeError) as error:
            # Such as `x.at[0]`, or x indexed inside `lax.scan`: it takes JAX's arrays only.
            if isinstance(error, AttributeError) and not (
                isinstance(error.obj, np.ndarray | np.generic)
                and hasattr(jax.Array, str(error.name))
            ):
                raise
            call = _on_jax(call)
            jacobian, result = jacobian and _on_jax(jacobian), call(start)
        in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
        return Function(call, jacobian, np.size(result), in_jax, _is_arithmetic(source))

    def try_tracing(self, start: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> None:
        sparse = self.jacobian is not None and is_sparse(self.jacobian(start.copy()))
        try:
            traced = trace(lambda x: jnp.ravel(jnp.asarray(self.call(x), float)), start)[0]
            self.traced = partial(traced, ())
            self._value = compiled_for(self.traced, start, compiler=_value_of)
            if self.jacobian is not None:
                self._slope = compiled_for(
                    self.traced, start, compiler=_product_of if sparse else _slope_of
                )
                self._sparse = sparse
        except Exception:  # whatever the function does with a tracer; a real error will come again
            self.traced = None
            return
        for x in (start, nearby_point(start, bounds)):
            self.confirm(x)

    def confirm(self, x: np.ndarray) -> bool:
        """Whether the trace, if one is in use, is right at x. If not, it is used no more."""
        if self.traced is None:
            return True
        agrees = _agree(self._value(x), self.call(x.copy()))
        if agrees and self.jacobian is not None:
            given: Any = self.jacobian(x.copy())
            if self._sparse:
                given = given @ generic_vector(len(x), x.dtype)
            agrees = _agree(
                self._slope(x), given.toarray() if is_sparse(given) else given, floor=1.0
            )
        if not agrees:
            self.traced = None
        return agrees


def trace_jax_functions(
    functions: list[Function], start: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], every: bool
) -> None:
    """Plain arithmetic counts as JAX if all else is. With `every`, any function is given a try."""
    in_jax = [function.in_jax for function in functions]
    every = every or (any(in_jax) and all(f.in_jax or f.neutral for f in functions))
    for function in functions:
        if function.in_jax or every:
            function.try_tracing(start, bounds)


def _value_of(traced: Traced) -> Callable[..., jax.Array]:
    return compile_quickly(partial(shortened(traced), ()), *traced.inputs)


def _slope_of(traced: Traced) -> Callable[..., jax.Array]:
    slope = jax.jacrev(partial(shortened(traced), ()), len(traced.inputs) - 1)
    return compile_quickly(slope, *traced.inputs)


def _product_of(traced: Traced) -> Callable[..., jax.Array]:
    """With a generic vector, in place of a Jacobian that may be too large to hold."""
    function = partial(shortened(traced), ())

    def product(*args: jax.Array) -> jax.Array:
        *data, x = args
        values, pull = jax.vjp(partial(function, *data), x)
        return jax.linear_transpose(pull, values)((generic_vector(len(x), x.dtype),))[0]

    return compile_quickly(product, *traced.inputs)


def _is_arithmetic(function: object) -> bool:
    """Whether a function, such as `lambda x: x[0] - 1`, calls, catches and changes nothing."""
    if not isinstance(function, types.FunctionType) or function.__code__.co_exceptiontable:
        return False
    names = {instruction.opname for instruction in dis.get_instructions(function)}
    return not any("CALL" in name or ("STORE" in name and "FAST" not in name) for name in names)


def _on_jax(function: OfX) -> OfX:
    return lambda x: function(jnp.asarray(x))


def _agree(traced: np.typing.ArrayLike, called: np.typing.ArrayLike, floor: float = 1e-6) -> bool:
    """Values below `floor` are compared as if they were that large, since terms may cancel."""
    traced, called = (np.ravel(np.asarray(values, float)) for values in (traced, called))
    if traced.shape != called.shape:
        return False
    return np.allclose(traced, called, TRACE_TOLERANCE, TRACE_TOLERANCE * floor, equal_nan=True)
