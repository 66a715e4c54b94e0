"""A Python function with its derivatives, as a JAX primitive.

On concrete arrays it is an ordinary call. Compiled, it is a callback.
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
    """A function of a flat x, three vectors that guide its differences, and further arrays."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def derivative(self, by: tuple[int, ...], *operands: Array | np.ndarray) -> np.ndarray:
        """By the operands at these positions in turn, each of which adds a flat last axis."""


GUIDES = range(1, 4)
# The primitive by which a black box appears in a trace.
PYTHON_CALL = "jaxopt_sqp_black_box"


def call_host(function: HostFunction, x: Array, *operands: Array) -> Array:
    return _call.bind(x, *operands, function=function, by=(), lifetime=lifetime())


def lifetime() -> Jaxpr:
    """A parameter that keeps JAX's caches from holding a primitive's other parameters for ever.

    They drop an entry when a jaxpr in it dies, and this one lives only as long as its equation.
    """
    return _empty_jaxpr().replace()


@cache
def _empty_jaxpr() -> Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr


def is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def on_host(arrays: Sequence[jax.typing.ArrayLike]) -> list[Any]:
    """NumPy copies of the arrays, but for JAX's random keys, which have none."""
    return [a if isinstance(a, jax.Array) and is_key(a) else np.array(a) for a in arrays]


def _evaluate(*operands: Any, function: HostFunction, by: tuple[int, ...], **_: Any) -> np.ndarray:
    result = function.derivative(by, *on_host(operands))
    with np.errstate(over="ignore"):
        return result.astype(operands[0].dtype)


def _call_now(*operands: Array, **params: Any) -> Array:
    with jax.disable_jit(False):
        return jax.device_put(_evaluate(*operands, **params))


def _shape(*operands: Any, function: HostFunction, by: tuple[int, ...], **_: object) -> ShapedArray:
    return ShapedArray((*function.shape, *(operands[i].size for i in by)), operands[0].dtype)


def _differentiate(operands: Any, tangents: Any, *, by: tuple[int, ...], **params: Any) -> Any:
    value = _call.bind(*operands, by=by, **params)
    change = jnp.zeros_like(value)
    for index, tangent in enumerate(tangents):
        if not (isinstance(tangent, Zero) or index in GUIDES):
            matrix = _call.bind(*operands, by=(*by, index), **params)
            change = change + matrix @ jnp.ravel(tangent).astype(value.dtype)
    return value, change


def one_by_one(primitive: Primitive, operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    """The batching rule of a primitive that calls the host."""
    pairs = enumerate(zip(operands, axes, strict=True))
    batched = {i: jnp.moveaxis(a, axis, 0) for i, (a, axis) in pairs if axis is not None}

    def member(own: dict[int, Array]) -> Array:
        return primitive.bind(*(own.get(i, a) for i, a in enumerate(operands)), **params)

    return lax.map(member, batched), 0


def _call_back(*operands: Array, **params: Any) -> Array:
    return call_back(partial(_evaluate, **params), _shape(*operands, **params), *operands)


def call_back(function: Callable[..., np.ndarray], result: ShapedArray, *operands: Array) -> Array:
    """Everything travels as 32-bit words, since the thread that runs a callback may not have
    float64 enabled although the caller's has."""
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
    """The array in a form that a callback leaves alone, and the function that restores it."""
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
