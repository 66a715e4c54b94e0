"""Second derivatives of a JAX function that has only a first, by differences of that."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import epsilon, finite_or_zero, indices, norm, one_hot

# Of each width to the one before. Truncation falls by the square of this, and rounding grows by it.
NARROWER = 1 / 8


class Stencil(NamedTuple):
    """Central differences, about the nearest point that leaves room for them within the bounds."""

    x: Array
    widths: Array
    lower: Array
    upper: Array

    @staticmethod
    def at(x: Array, sizes: Array, lower: Array, upper: Array) -> "Stencil":
        widths = jnp.minimum(epsilon(x) ** (1 / 3) * sizes, (upper - lower) / 2)
        return Stencil(x, widths, lower, upper)

    def change(self, function: Callable[[Array], Array], shares: Array) -> Array:
        """Over these shares of the widths."""
        centre = jnp.clip(self.x, self.lower + self.widths, self.upper - self.widths)
        ends = centre[None] + jnp.stack([shares, -shares]) * self.widths[None]
        ahead, behind = lax.map(function, jnp.clip(ends, self.lower[None], self.upper[None]))
        return (ahead - behind) / 2

    def slope(self, function: Callable[[Array], Array], direction: Array) -> Array:
        shares = finite_or_zero(direction / self.widths)
        return norm(shares) * self.change(function, finite_or_zero(shares / norm(shares)))

    def column(self, function: Callable[[Array], Array], index: Array) -> Array:
        """The slope of a vector by one variable. A fixed one gets zero."""
        shares, width = one_hot(len(self.x), index).astype(self.x.dtype), self.widths[index]
        return jnp.where(width > 0, self.change(function, shares) / width, 0)

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """A row for each variable. A function may bend over far less than a variable's size, so a
        narrower difference is taken if it is nearer to a narrower one still."""

        def by(index: Array) -> Array:
            def over(share: Array) -> Array:
                return self._replace(widths=share * self.widths).column(function, index)

            wide, narrow, least = lax.map(over, NARROWER ** np.arange(3, dtype=self.x.dtype))
            return jnp.where(norm(wide - narrow) <= norm(narrow - least), wide, narrow)

        return lax.map(by, indices(len(self.x)))
