"""Derivatives of a function beyond its gradient: with respect to its data, and by differences."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import (
    epsilon,
    finite_or_zero,
    generic_vector,
    indices,
    norm,
    one_hot,
)
from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.facts import can_trace

# Of each width to the one before. Truncation falls by the square of this, and rounding grows by it.
NARROWER = 1 / 8
# Differences by x know its scales and its bounds. Those by the data do not, and are taken only if
# there are this many more variables.
WORTH_SAVING = 100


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
        value, gradient = (_applied(blocks, along) for blocks in working[0](both)(at))
        return value.astype(x.dtype), gradient.astype(x.dtype)
    first = next((mode for mode in modes[::-1] if can_trace(mode(partial(value_at, x)), at)), None)
    if first is None:
        raise TypeError(f"JAX cannot differentiate {function.name} by its parameters.")

    def by_data(x: Array) -> Array:
        return ravel(first(lambda values: (weights * value_at(x, values)).sum())(at), x.dtype)

    def by_x(flat: Array) -> Array:
        return both([a.astype(b.dtype) for a, b in zip(unravel(flat, at), at, strict=True)])[1]

    flat = ravel(at, x.dtype)
    few = x.size <= flat.size + WORTH_SAVING
    mixed = stencil.slopes(by_data) if few else _by_parameter(by_x, flat, by_data, stencil)
    value = _applied(first(partial(value_at, x))(at), along)
    return value.astype(x.dtype), mixed @ ravel(along, x.dtype)


def _applied(blocks: Sequence[Array], changes: Sequence[Array]) -> Array:
    pairs = zip(blocks, changes, strict=True)
    return jnp.asarray(sum(jnp.tensordot(block, d, d.ndim) for block, d in pairs))


def _by_parameter(
    by_x: Callable[[Array], Array], flat: Array, by_data: Callable[[Array], Array], stencil: Stencil
) -> Array:
    """A small parameter may be in small units, or near zero by chance. So its size is taken from
    its own up to one, whichever agrees best with one difference along x."""
    shares = generic_vector(len(stencil.x), flat.dtype)
    known, own = stencil.change(by_data, shares), jnp.where(flat == 0, 1, abs(flat))

    def column(index: Array) -> Array:
        def over(power: Array) -> Array:
            sizes = jnp.maximum(own, own**power)
            return Stencil.at(flat, sizes, flat - np.inf, flat + np.inf).column(by_x, index)

        found = lax.map(over, np.array([1, 0.5, 0], flat.dtype))
        errors = abs(found @ (shares * stencil.widths) - known[index])
        return found[jnp.nanargmin(errors)]

    return lax.map(column, indices(len(flat))).T
