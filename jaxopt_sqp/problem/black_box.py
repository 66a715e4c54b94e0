"""Functions that JAX cannot trace: NumPy code and simulators."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_sqp.problem.inputs import ravel, shapes_of, spread, unravel
from jaxopt_sqp.problem.problem import join_args, read_bounds, split_args

# Central differences are most accurate near the cube root of the rounding unit.
RELATIVE_STEP = float(np.finfo(np.float64).eps ** (1 / 3))

_raised: list[BaseException] = []


def black_box(
    fn: Callable[..., Any],
    gradient: Callable[..., Any] | None = None,
    *,
    shape: int | tuple[int, ...] | None = None,
    bounds: tuple[Any, Any] | None = None,
    step: float = RELATIVE_STEP,
) -> "BlackBox":
    """Wrap a function of NumPy arrays so that `Problem` accepts it.

    The solver then uses a quasi-Newton model. A NaN from the function rejects the step, and an
    exception from it ends the solve and reaches the caller.

    Args:
        fn: `fn(x, *args)` gets x in float64 and returns a scalar or an array.
        gradient: `gradient(x, *args)` returns the gradient, or the Jacobian with the output's axes
            first. None takes second-order finite differences.
        shape: of the result. It is found by one call at the start if the wrapper itself is a
            constraint and `solve` is called outside `jit`. Otherwise None means a scalar.
        bounds: what finite differences stay within. None is the problem's bounds if the wrapper
            itself is the objective or a constraint.
        step: of the differences, relative to max(1, |x|). Raise it for a noisy function.
    """
    if not callable(fn) or not (gradient is None or callable(gradient)):
        raise TypeError("`black_box` takes a function, and optionally a function for its gradient.")
    if not step > 0:
        raise ValueError(f"`step` must be positive, but is {step}.")
    shape = (shape,) if isinstance(shape, int) else shape
    return BlackBox(fn, gradient, shape, read_bounds(bounds, "bounds"), step)


class BlackBox:
    """A host function with a first derivative, made by `black_box`."""

    def __init__(self, fn: Any, gradient: Any, shape: Any, bounds: Any, step: float) -> None:
        self.fn = fn
        self.gradient = gradient
        self.shape = shape
        self.bounds = bounds
        self.step = step
        self._found: dict[Any, tuple[int, ...]] = {}

    def find_shape(self, x: Any, args: tuple[Any, ...]) -> None:
        """Call the function at a concrete point, once for each shape of input."""
        key = _shapes_key(x, args)
        if self.shape is None and key not in self._found:
            self._found[key] = np.shape(self.fn(jax.tree.map(_float64, x), *args))

    def __call__(self, x: Any, *args: Any) -> Array:
        return self.within(None, x, *args)

    def within(self, limits: Any, x: Any, *args: Any) -> Array:
        """The value, with finite differences inside flat `limits` unless it has its own bounds."""
        shape = self._found.get(_shapes_key(x, args), ()) if self.shape is None else self.shape
        x = jax.tree.map(jnp.asarray, x)
        dtype = jnp.result_type(float, *jax.tree.leaves(x))
        like, (arrays, others) = shapes_of(x, dtype), split_args(args)
        if self.bounds is not None or limits is None:
            pairs = zip(self.bounds or (None, None), (-np.inf, np.inf), strict=True)
            limits = tuple(spread(bound, x, none, dtype, "bound") for bound, none in pairs)

        def call(function: Any, flat: np.ndarray, arrays: Any) -> Any:
            return function(unravel(flat.copy(), like), *join_args(arrays, others))

        def value(flat: np.ndarray, _: Any, arrays: Any) -> np.ndarray:
            return _checked(call(self.fn, flat, arrays), shape)

        def jacobian(flat: np.ndarray, limits: Any, arrays: Any) -> np.ndarray:
            if self.gradient is None:
                return differences(lambda at: value(at, None, arrays), flat, limits, self.step)
            return _flat_jacobian(call(self.gradient, flat, arrays), like, shape)

        @jax.custom_jvp
        def wrapped(*operands: Any) -> Array:
            return _on_host(value, shape, *operands)

        @partial(wrapped.defjvp, symbolic_zeros=True)
        def _(operands: Any, tangents: Any) -> tuple[Array, Array]:
            if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[2])):
                raise TypeError("A black box has a derivative by x only, and none by its args.")
            return wrapped(*operands), matrix(*operands) @ tangents[0]

        @jax.custom_jvp
        def matrix(*operands: Any) -> Array:
            return _on_host(jacobian, (*shape, len(operands[0])), *operands)

        @matrix.defjvp
        def _(*_: Any) -> Any:
            # Without this, JAX would take the second derivative of the words to be zero.
            raise TypeError("A black box has no second derivative.")

        return wrapped(ravel(x, dtype), lax.stop_gradient(limits), arrays)


def _shapes_key(x: Any, args: tuple[Any, ...]) -> Any:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves((x, split_args(args)[0])))


def _float64(values: Any) -> np.ndarray:
    return np.array(values, np.float64)


def _checked(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    if result is None or np.iscomplexobj(result):
        raise TypeError(f"A black box must return real numbers, but returned {result!r}.")
    result = _float64(result)
    if result.size != math.prod(shape):
        raise ValueError(
            f"A black box returned shape {result.shape} where {shape} was expected. An objective "
            "must be a scalar. For a constraint, state the shape: black_box(fn, shape=...)."
        )
    return result.reshape(shape)


def _flat_jacobian(result: Any, like: Any, shape: tuple[int, ...]) -> np.ndarray:
    blocks = jax.tree.leaves(jax.tree.map(lambda _, block: _float64(block), like, result))
    variables = jax.tree.leaves(like)
    for block, variable in zip(blocks, variables, strict=True):
        wanted = (*shape, *variable.shape)
        if np.squeeze(block).shape != tuple(side for side in wanted if side != 1):
            raise ValueError(
                f"A black box's gradient has shape {np.shape(block)}, but needs {wanted}."
            )
    return np.concatenate([block.reshape(*shape, -1) for block in blocks], axis=-1)


def differences(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, limits: Any, step: float
) -> np.ndarray:
    """The Jacobian by central differences, or by one-sided ones of the same order where a bound or
    a NaN is in the way. A fixed variable gets zero."""
    lower, upper = limits
    centre: list[np.ndarray] = []

    def at(index: int, offset: float) -> np.ndarray:
        moved = x.copy()
        moved[index] = np.clip(x[index] + offset, lower[index], upper[index])
        return function(moved)

    def column(index: int) -> np.ndarray:
        width = step * max(1, abs(x[index]))
        below = x[index] - lower[index]
        above = upper[index] - x[index]
        if min(below, above) >= width:
            slope = (at(index, width) - at(index, -width)) / (2 * width)
            if np.isfinite(slope).all():
                return slope
        if not centre:
            centre.append(function(x))
        slope = np.zeros_like(centre[0])
        for offset in sorted(
            (min(width, above / 2), -min(width, below / 2)), key=abs, reverse=True
        ):
            if offset:
                slope = (4 * at(index, offset) - at(index, 2 * offset) - 3 * centre[0]) / (
                    2 * offset
                )
                if np.isfinite(slope).all():
                    break
        return slope

    with np.errstate(invalid="ignore"):
        return np.stack([column(index) for index in range(len(x))], axis=-1)


def _on_host(
    function: Callable[..., np.ndarray], shape: tuple[int, ...], flat: Array, *others: Any
) -> Array:
    """Call back with everything as 32-bit words, since the thread that runs a callback may not
    have float64 enabled although the caller's has."""
    operands, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, (flat, *others)))
    wide = [operand.dtype.itemsize == 8 and not jnp.iscomplexobj(operand) for operand in operands]
    kinds, dtype = [(operand.dtype, operand.shape) for operand in operands], flat.dtype

    def host(*words: Any) -> np.ndarray:
        arrays = [
            np.array(a).reshape(-1).view(kind).reshape(shape)
            for a, (kind, shape) in zip(words, kinds, strict=True)
        ]
        flat, *others = jax.tree.unflatten(structure, arrays)
        try:
            with np.errstate(over="ignore"):
                return function(_float64(flat), *others).astype(dtype).reshape(-1).view(np.uint32)
        except BaseException as error:
            _raised[:] = [error]
            raise

    words = [
        lax.bitcast_convert_type(a, np.uint32) if w else a
        for a, w in zip(operands, wide, strict=True)
    ]
    per_number = dtype.itemsize // 4
    result = jax.ShapeDtypeStruct((math.prod(shape) * per_number,), np.uint32)
    returned = jax.pure_callback(host, result, *words, vmap_method="sequential")
    return lax.bitcast_convert_type(returned.reshape(*shape, *[2][: per_number - 1]), dtype)


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise a black box's own exception, where JAX would raise its text in one of its own."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _raised and "callback" in str(error).lower():
            raise _raised.pop() from None
        raise
