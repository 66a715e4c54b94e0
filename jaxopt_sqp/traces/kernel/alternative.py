"""Give a function a second implementation, which is used only inside a CPU kernel.

A kernel is a part of a program that XLA compiles to one native function. The second implementation
gives the same numbers as the plain one, and is faster there. Anywhere else, and under any
transformation, the plain function is used, and only then is it traced.

Both are parameters of one primitive. `rewrite.py` replaces that primitive by its parameter
`in_kernel` when it prepares a kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.host import lifetime
from jaxopt_sqp.backend.unstable import ShapedArray, Zero, lower_fun, new_primitive


def call_either(
    plain: Callable[..., Array], fast: Callable[..., Array], shape: tuple[int, ...], *arrays: Array
) -> Array:
    """Return `plain(*arrays)`, or the equal `fast(*arrays)` if the call ends up in a CPU kernel.

    The result must have the given shape, and the dtype of the first array.
    """
    if mode.execution() != "compiled":
        return plain(*arrays)
    plain, fast = partial(_traced, plain), partial(_traced, fast)
    return _either.bind(*arrays, plain=plain, in_kernel=fast, shape=shape, lifetime=lifetime())


def _traced(function: Callable[..., Array], *arrays: Array) -> Array:
    """Call the function in the mode in which the solver's code acts on JAX arrays.

    The mode must be set here because JAX may lower the primitive in the middle of a stepwise run,
    in which the solver's code acts on NumPy arrays.
    """
    with mode.tracing():
        return function(*arrays)


def _plain(*arrays: Array, plain: Callable[..., Array], **_: Any) -> Array:
    return plain(*arrays)


def _shape(first: Any, *_: Any, shape: tuple[int, ...], **__: Any) -> Any:
    """Return the type of the result, which is not split over devices."""
    whole = jax.NamedSharding(first.sharding.mesh, jax.P())
    return ShapedArray(shape, first.dtype, sharding=whole)


def _batch(arrays: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return jax.vmap(partial(_plain, **params), tuple(axes))(*arrays), 0


def _derivative(arrays: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    """Return the plain function's result and its tangent. This is the primitive's JVP rule."""
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, Zero)}

    def of_moving(own: dict[int, Array]) -> Array:
        return _plain(*(own.get(i, array) for i, array in enumerate(arrays)), **params)

    return jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))


_either = new_primitive(
    "jaxopt_sqp_either",
    _shape,
    lower_fun(_plain, multiple_results=False),
    single=True,
    run=_plain,
    batch=_batch,
    differentiate=_derivative,
    cacheable=False,
)
