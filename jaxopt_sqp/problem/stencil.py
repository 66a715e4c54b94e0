"""Second derivatives of a JAX function that has only a first, by differences of that."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import PyTree, epsilon, finite_or_zero, norm


class Stencil(NamedTuple):
    """Central differences, about the nearest point that leaves room for them within the bounds."""

    centre: Array
    widths: Array
    lower: Array
    upper: Array

    @staticmethod
    def at(x: Array, sizes: Array, lower: Array, upper: Array) -> "Stencil":
        widths = jnp.minimum(epsilon(x) ** (1 / 3) * sizes, (upper - lower) / 2)
        return Stencil(jnp.clip(x, lower + widths, upper - widths), widths, lower, upper)

    def change(self, function: Callable[[Array], PyTree], shares: Array) -> PyTree:
        """Over these shares of the widths."""
        step = self.widths * shares
        ends = self.centre[None] + jnp.stack([step, -step])
        found = lax.map(function, jnp.clip(ends, self.lower[None], self.upper[None]))
        return jax.tree.map(lambda both: (both[0] - both[1]) / 2, found)

    def slope(self, function: Callable[[Array], Array], direction: Array) -> Array:
        shares = finite_or_zero(direction / self.widths)
        return norm(shares) * self.change(function, finite_or_zero(shares / norm(shares)))

    def slopes(self, function: Callable[[Array], PyTree]) -> PyTree:
        """By each variable, on a first axis. A fixed one gets zero."""

        def divided(width: Array, change: Array) -> Array:
            return jnp.where(width > 0, change / width, 0)

        def by(index: Array) -> PyTree:
            change = self.change(function, (places == index).astype(self.widths.dtype))
            return jax.tree.map(partial(divided, self.widths[index]), change)

        places = jnp.arange(len(self.centre))
        return lax.map(by, places)
