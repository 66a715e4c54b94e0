"""How a function's values and its gradient change with its data."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.stencil import Stencil
from jaxopt_sqp.traces.facts import can_trace

# Differences by x know its scales and its bounds. Those by the data do not, and are taken only if
# they save more than this many gradients.
WORTH_SAVING = 100


def parameter_tangents(
    function: Smooth,
    data: Sequence[Array],
    changes: Sequence[Array | None],
    x: Array,
    weights: Array,
    stencil: Stencil,
) -> tuple[Array, Array]:
    """Of the values and of `pull`, by those data whose change is not None."""
    moving = [index for index in function.uses if changes[index] is not None]
    if not moving:
        return jnp.zeros_like(weights), jnp.zeros_like(x)

    def given(values: Sequence[Array]) -> list[Array]:
        own = dict(zip(moving, values, strict=True))
        return [own.get(index, value) for index, value in enumerate(data)]

    def both(values: Sequence[Array]) -> tuple[Array, Array]:
        return function(given(values), x), function.pull(given(values), x, weights)

    def value_at(x: Array, values: Sequence[Array]) -> Array:
        return function(given(values), x)

    at, along = [data[i] for i in moving], [cast(Array, changes[i]) for i in moving]
    modes = [jax.jacfwd, jax.jacrev]
    working = modes if function.is_plain else [m for m in modes if can_trace(m(both), at)]
    if working == modes:
        return jax.jvp(both, (at,), (along,))[1]
    # Matrices, however they were computed, can be applied and transposed in both modes.
    if working:
        blocks = working[0](both)(at)
    else:
        first = [m for m in modes[::-1] if can_trace(m(partial(value_at, x)), at)]
        if not first or x.size > sum(a.size for a in at) + WORTH_SAVING:
            blocks = _by_differences(both, at)
        else:
            by_data = first[0](lambda values, x: (weights * value_at(x, values)).sum())
            blocks = first[0](partial(value_at, x))(at), stencil.slopes(partial(by_data, at))
    value, gradient = (
        sum(jnp.tensordot(block, d, d.ndim) for block, d in zip(own, along, strict=True))
        for own in blocks
    )
    return jnp.asarray(value, x.dtype), jnp.asarray(gradient, x.dtype)


def _by_differences(
    function: Callable[[list[Array]], tuple[Array, Array]], at: list[Array]
) -> list[list[Array]]:
    """The Jacobian of each result by each array. No step changes the sign of an entry but zero."""
    flat = ravel(at, jnp.result_type(*at))
    stencil = Stencil.at(flat, jnp.where(flat == 0, 1, abs(flat)), flat - jnp.inf, flat + jnp.inf)

    def typed(flat: Array) -> list[Array]:
        return [new.astype(old.dtype) for new, old in zip(unravel(flat, at), at, strict=True)]

    def blocks(slopes: Array) -> list[Array]:
        parts = jnp.split(slopes, list(accumulate(a.size for a in at[:-1])))
        shapes = (slopes.shape[1:] + a.shape for a in at)
        return [jnp.moveaxis(a, 0, -1).reshape(s) for a, s in zip(parts, shapes, strict=True)]

    return list(map(blocks, stencil.slopes(lambda flat: function(typed(flat)))))
