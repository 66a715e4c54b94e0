"""Tell JAX functions, which get exact derivatives, from code that must be called as SciPy would.

A function's *trace* is the JAX program that is recorded by calling it with a tracer for x. That
tracing succeeds does not prove the trace right: a `try` may swallow an error, an update in place is
lost, and an index out of range is clamped. So a function is first called with a NumPy array. It
counts as a JAX function if it returns a JAX array and its trace gives the same results as it does.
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

# A trace must agree with its function to this relative tolerance, which is loose enough for a
# function that computes in float32.
TRACE_TOLERANCE = 1e-6

OfX = Callable[[np.ndarray | jax.Array], np.typing.ArrayLike]


@dataclass
class Function:
    """One of the user's functions, as a function of x alone, with its `jac` and any trace."""

    call: OfX
    jacobian: OfX | None  # the user's `jac`, if there is one
    size: int  # the number of values that it returns
    in_jax: bool  # whether it returned a JAX array
    neutral: bool  # whether it is plain arithmetic, which works on JAX and NumPy arrays alike
    traced: Callable[..., jax.Array] | None = None  # its trace, if JAX is to differentiate it

    @staticmethod
    def of(source: object, call: OfX, jacobian: OfX | None, start: np.ndarray) -> "Function":
        """Build a `Function` by calling it at `start`, to see what it returns.

        `source` is the function as the user gave it, whose bytecode is inspected. `call` and
        `jacobian` take x alone.
        """
        try:
            result = call(start.copy())
        except (AttributeError, jax.errors.JAXTypeError) as error:
            # The function may need a JAX array, as when it uses `x.at[0]` or indexes x inside
            # `lax.scan`. Any other AttributeError is the user's own.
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
        """Trace the function, and keep the trace if it is right at `start` and at a point nearby.

        If tracing fails or the trace is wrong, `traced` is left as None.
        """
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
        except Exception:  # a tracer may cause any error, and a real one will recur with NumPy
            self.traced = None
            return
        for x in (start, nearby_point(start, bounds)):
            self.confirm(x)

    def confirm(self, x: np.ndarray) -> bool:
        """Check the trace at x, and drop it and return False if it is wrong there.

        The trace must give the function's values, and its derivative must agree with the user's
        `jac` if there is one. A function without a trace passes.
        """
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
    """Try to trace each function that returned a JAX array, or all of them if `every` is true.

    Functions of plain arithmetic are also tried if there is a JAX function and no function of any
    third kind.
    """
    in_jax = [function.in_jax for function in functions]
    every = every or (any(in_jax) and all(f.in_jax or f.neutral for f in functions))
    for function in functions:
        if function.in_jax or every:
            function.try_tracing(start, bounds)


def _value_of(traced: Traced) -> Callable[..., jax.Array]:
    """Compile a function that evaluates the trace."""
    return compile_quickly(partial(shortened(traced), ()), *traced.inputs)


def _slope_of(traced: Traced) -> Callable[..., jax.Array]:
    """Compile a function that gives the Jacobian of the trace with respect to x, its last input."""
    slope = jax.jacrev(partial(shortened(traced), ()), len(traced.inputs) - 1)
    return compile_quickly(slope, *traced.inputs)


def _product_of(traced: Traced) -> Callable[..., jax.Array]:
    """Compile a function that gives the product of the trace's Jacobian with a fixed vector.

    The product is compared in place of a sparse Jacobian, which may be too large to hold densely.
    """
    function = partial(shortened(traced), ())

    def product(*args: jax.Array) -> jax.Array:
        *data, x = args
        values, pull = jax.vjp(partial(function, *data), x)
        return jax.linear_transpose(pull, values)((generic_vector(len(x), x.dtype),))[0]

    return compile_quickly(product, *traced.inputs)


def _is_arithmetic(function: object) -> bool:
    """Return whether a function is plain arithmetic, such as `lambda x: x[0] - 1`.

    Its bytecode must call nothing, catch no exception, and assign only to local variables.
    """
    if not isinstance(function, types.FunctionType) or function.__code__.co_exceptiontable:
        return False
    names = {instruction.opname for instruction in dis.get_instructions(function)}
    return not any("CALL" in name or ("STORE" in name and "FAST" not in name) for name in names)


def _on_jax(function: OfX) -> OfX:
    """Wrap a function so that it always gets x as a JAX array."""
    return lambda x: function(jnp.asarray(x))


def _agree(traced: np.typing.ArrayLike, called: np.typing.ArrayLike, floor: float = 1e-6) -> bool:
    """Return whether two results agree to the relative tolerance `TRACE_TOLERANCE`.

    Values below `floor` are compared as if they were that large, since a small value may come from
    larger terms that cancel.
    """
    traced, called = (np.ravel(np.asarray(values, float)) for values in (traced, called))
    if traced.shape != called.shape:
        return False
    return np.allclose(traced, called, TRACE_TOLERANCE, TRACE_TOLERANCE * floor, equal_nan=True)
