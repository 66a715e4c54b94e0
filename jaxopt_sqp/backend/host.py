"""A JAX primitive that calls a Python function, or one of that function's derivatives.

This is how a *black box*, a user's function that JAX cannot trace, appears in a trace. On concrete
arrays the primitive is an ordinary Python call. In compiled code it is a callback to the host.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.mode import config
from jaxopt_sqp.backend.unstable import (
    Jaxpr,
    Primitive,
    ShapedArray,
    Zero,
    lower_fun,
    new_primitive,
)


class HostFunction(Protocol):
    """A Python function that can compute its own derivatives.

    Its operands are a flat x, three vectors that guide its finite differences (the lower bounds,
    the upper bounds and the widths of the differences), and then any further arrays. `shape` is the
    shape of its value.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def derivative(self, by: tuple[int, ...], *operands: Array | np.ndarray) -> np.ndarray:
        """Differentiate with respect to the operands at the positions `by`, one after another.

        Each differentiation adds a last axis, as long as that operand has entries. An empty `by`
        gives the function's value.
        """


# The positions of the operands that only guide finite differences. They are not differentiated.
GUIDES = range(1, 4)
# The name of the primitive that stands for a black box in a trace.
PYTHON_CALL = "jaxopt_sqp_black_box"


def call_host(function: HostFunction, x: Array, *operands: Array) -> Array:
    """Return the value of a Python function, in a way that JAX can trace and differentiate."""
    return _call.bind(x, *operands, function=function, by=(), lifetime=lifetime())


def lifetime() -> Jaxpr:
    """Return a new empty jaxpr, for a primitive to take as an extra parameter.

    JAX's caches would otherwise keep the primitive's other parameters alive for ever. They drop an
    entry when a jaxpr in it is garbage collected, and this jaxpr lives only as long as its
    equation.
    """
    return _empty_jaxpr().replace()


@cache
def _empty_jaxpr() -> Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr


def is_key(array: Array) -> bool:
    """Return whether an array holds JAX's typed random keys."""
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def on_host(arrays: Sequence[jax.typing.ArrayLike]) -> list[Any]:
    """Return NumPy copies of the arrays. Random keys have no NumPy form, and stay as they are."""
    return [a if isinstance(a, jax.Array) and is_key(a) else np.array(a) for a in arrays]


def _evaluate(*operands: Any, function: HostFunction, by: tuple[int, ...], **_: Any) -> np.ndarray:
    """Compute the value or a derivative on the host, and convert it to the dtype of x."""
    result = function.derivative(by, *on_host(operands))
    with np.errstate(over="ignore"):
        return result.astype(operands[0].dtype)


def _call_now(*operands: Array, **params: Any) -> Array:
    """Evaluate the primitive on concrete arrays, without compiling anything."""
    with jax.disable_jit(False):
        return jax.device_put(_evaluate(*operands, **params))


def _shape(*operands: Any, function: HostFunction, by: tuple[int, ...], **_: object) -> ShapedArray:
    """Return the type of the result, which has one more axis for each differentiation."""
    return ShapedArray((*function.shape, *(operands[i].size for i in by)), operands[0].dtype)


def _differentiate(operands: Any, tangents: Any, *, by: tuple[int, ...], **params: Any) -> Any:
    """Apply the JVP rule, which multiplies each tangent by the Jacobian for its operand."""
    value = _call.bind(*operands, by=by, **params)
    change = jnp.zeros_like(value)
    for index, tangent in enumerate(tangents):
        if not (isinstance(tangent, Zero) or index in GUIDES):
            matrix = _call.bind(*operands, by=(*by, index), **params)
            change = change + matrix @ jnp.ravel(tangent).astype(value.dtype)
    return value, change


def one_by_one(primitive: Primitive, operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    """Batch a primitive that calls the host, by applying it to one member after another."""
    pairs = enumerate(zip(operands, axes, strict=True))
    batched = {i: jnp.moveaxis(a, axis, 0) for i, (a, axis) in pairs if axis is not None}

    def member(own: dict[int, Array]) -> Array:
        return primitive.bind(*(own.get(i, a) for i, a in enumerate(operands)), **params)

    return lax.map(member, batched), 0


def _call_back(*operands: Array, **params: Any) -> Array:
    """Evaluate the primitive in compiled code, where it becomes a callback."""
    return call_back(partial(_evaluate, **params), _shape(*operands, **params), *operands)


def call_back(function: Callable[..., np.ndarray], result: ShapedArray, *operands: Array) -> Array:
    """Call a NumPy function from compiled code. It must return one array of the type `result`.

    The result and any 64-bit real operands travel as 32-bit words, because the thread that runs a
    callback may not have float64 enabled even though the caller's thread has.
    """
    x64 = config.jax_enable_x64
    packed, unpackers = zip(*map(_packed, operands), strict=True)

    def host(*words: Array) -> np.ndarray:
        with jax.enable_x64(x64):
            arrays = [unpack(np.array(a)) for unpack, a in zip(unpackers, words, strict=True)]
            return function(*arrays).reshape(-1).view(np.uint32)

    per_number = result.dtype.itemsize // 4
    words = jax.ShapeDtypeStruct((math.prod(result.shape) * per_number,), np.uint32)
    returned = jax.pure_callback(host, words, *packed)
    pairs = (2,) * (per_number - 1)
    return lax.bitcast_convert_type(returned.reshape(result.shape + pairs), result.dtype)


def _packed(array: Array) -> tuple[Array, Callable[[np.ndarray], Array | np.ndarray]]:
    """Return the array in a dtype that a callback does not convert, and a function to undo that."""
    if is_key(array):
        restore = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(array))
        return jax.random.key_data(array), restore
    dtype, shape = array.dtype, array.shape
    if dtype.itemsize == 8 and not jnp.iscomplexobj(array):
        array = lax.bitcast_convert_type(array, np.uint32)
    return array, lambda words: words.reshape(-1).view(dtype).reshape(shape)


_call: Primitive = new_primitive(
    PYTHON_CALL,
    _shape,
    lower_fun(_call_back, multiple_results=False),
    single=True,
    run=_call_now,
    batch=lambda *given, **params: one_by_one(_call, *given, **params),
    differentiate=_differentiate,
    cacheable=False,
)
