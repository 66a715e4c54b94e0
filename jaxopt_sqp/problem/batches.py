"""Compute a Jacobian a few directions at a time.

A *direction* is a unit vector, whose product with the Jacobian gives one column in forward mode or
one row in reverse mode. `jax.jacfwd` and `jax.jacrev` put all directions under one `vmap`, which
can take too much memory, and which some functions do not support.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree


def jacobian_in_batches(
    forward: bool,
    together: int | None,
    function: Callable[..., PyTree],
    argnums: int = 0,
    has_aux: bool = False,
) -> Callable[..., PyTree]:
    """Return a function like `jax.jacfwd(function)`, or like `jax.jacrev` if `forward` is false.

    The derivative is taken with respect to the argument at `argnums`, which must be a vector and
    the last argument. At most `together` directions share one `vmap`. If `together` is None, the
    directions are taken one by one, with no `vmap` at all.
    """

    def jacobian(*args: PyTree) -> PyTree:
        def of_x(x: Array) -> tuple[Array, PyTree]:
            found = function(*args[:argnums], x)
            return found if has_aux else (found, None)

        x = args[argnums]
        if forward:
            _, push, aux = jax.linearize(of_x, x, has_aux=True)
            table = jnp.moveaxis(_map_units(together, push, x), 0, -1)
        else:
            values, pull, aux = jax.vjp(of_x, x, has_aux=True)
            table = _map_units(together, lambda unit: pull(unit)[0], values)
            table = table.reshape(*values.shape, -1)
        return (table, aux) if has_aux else table

    return jacobian


def _map_units(together: int | None, product: Callable[[Array], Array], like: Array) -> Array:
    """Apply `product` to every unit vector with the shape of `like`, and stack the results.

    The last batch is padded to the size of the others, so that `product` is compiled only once.
    """

    def of_unit(index: Array) -> Array:
        return product((jnp.arange(like.size) == index).astype(like.dtype).reshape(like.shape))

    if together is None:
        return jax.lax.map(of_unit, jnp.arange(like.size))
    batches = -(-like.size // together)
    width = -(-like.size // batches)
    table = jax.lax.map(jax.vmap(of_unit), jnp.arange(batches * width).reshape(batches, width))
    return table.reshape(batches * width, *table.shape[2:])[: like.size]
