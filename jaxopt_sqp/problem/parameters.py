"""Differentiate a function's values and gradient with respect to its data.

The *data*, or parameters, are the arrays that a function takes besides x. The derivative of a
solution needs the mixed second derivative in x and the data. If JAX cannot supply that, it comes
from finite differences of a first derivative. `Stencil` takes those differences, and also serves
for the Hessian of a function that has no second derivative.
"""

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

# The ratio of each width that `Stencil.slopes` tries to the one before. A narrower difference has
# 1/64 of the truncation error, and 8 times the rounding error.
NARROWER = 1 / 8
# Differences along x are preferred, since the scales and bounds of x are known and those of the
# data are not. Differences along the data are taken only if the variables outnumber the changing
# parameters by more than this.
WORTH_SAVING = 100


class Stencil(NamedTuple):
    """The point, widths and bounds for taking central differences.

    The differences are centred on the nearest point to x that leaves room for them within the
    bounds.
    """

    x: Array
    widths: Array
    lower: Array
    upper: Array

    @staticmethod
    def at(x: Array, sizes: Array, lower: Array, upper: Array) -> "Stencil":
        """Return a stencil whose widths are ∛ε times `sizes`, or less if the bounds require it."""
        widths = jnp.minimum(epsilon(x) ** (1 / 3) * sizes, (upper - lower) / 2)
        return Stencil(x, widths, lower, upper)

    def change(self, function: Callable[[Array], Array], shares: Array) -> Array:
        """Return (f(c + d) − f(c − d)) / 2, where c is the centre and d is `shares * widths`."""
        centre = jnp.clip(self.x, self.lower + self.widths, self.upper - self.widths)
        ends = centre[None] + jnp.stack([shares, -shares]) * self.widths[None]
        ahead, behind = lax.map(function, jnp.clip(ends, self.lower[None], self.upper[None]))
        return (ahead - behind) / 2

    def slope(self, function: Callable[[Array], Array], direction: Array) -> Array:
        """Return the function's derivative along `direction`, from one central difference."""
        shares = finite_or_zero(direction / self.widths)
        return norm(shares) * self.change(function, finite_or_zero(shares / norm(shares)))

    def column(self, function: Callable[[Array], Array], index: Array) -> Array:
        """Return the function's derivative with respect to one variable, or zero if it is fixed."""
        shares, width = one_hot(len(self.x), index).astype(self.x.dtype), self.widths[index]
        return jnp.where(width > 0, self.change(function, shares) / width, 0)

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """Return the transposed Jacobian of the function, which has a row for each variable.

        A function may bend over a distance far less than a variable's size, so three widths are
        tried. The middle one replaces the widest if its slope is closer to that of the narrowest
        than to that of the widest.
        """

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
    """Return the tangents of a function's values and of its weighted gradient as its data change.

    The weighted gradient is `function.pull(data, x, weights)`. `changes` has a tangent for each
    array of the data, or None for an array that does not change. The caller may transpose the
    result, so it must be a linear function of `changes` that works in both of JAX's modes.
    """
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
    # If only one mode works, form the Jacobians in that mode. A product with a matrix can then be
    # applied and transposed, however the matrix was computed.
    if working:
        value, gradient = (_applied(blocks, along) for blocks in working[0](both)(at))
        return value.astype(x.dtype), gradient.astype(x.dtype)
    # JAX has no mixed second derivative, so take finite differences of a first derivative.
    first = next((mode for mode in modes[::-1] if can_trace(mode(partial(value_at, x)), at)), None)
    if first is None:
        raise TypeError(f"JAX cannot differentiate {function.name} by its parameters.")

    def by_data(x: Array) -> Array:
        """Return the gradient of the weighted values with respect to the flat changing data."""
        return ravel(first(lambda values: (weights * value_at(x, values)).sum())(at), x.dtype)

    def by_x(flat: Array) -> Array:
        """Return the gradient of the weighted values with respect to x, given the flat data."""
        return both([a.astype(b.dtype) for a, b in zip(unravel(flat, at), at, strict=True)])[1]

    flat = ravel(at, x.dtype)
    few = x.size <= flat.size + WORTH_SAVING
    mixed = stencil.slopes(by_data) if few else _by_parameter(by_x, flat, by_data, stencil)
    value = _applied(first(partial(value_at, x))(at), along)
    return value.astype(x.dtype), mixed @ ravel(along, x.dtype)


def _applied(blocks: Sequence[Array], changes: Sequence[Array]) -> Array:
    """Return a Jacobian times `changes`, given the Jacobian's block for each changing array."""
    pairs = zip(blocks, changes, strict=True)
    return jnp.asarray(sum(jnp.tensordot(block, d, d.ndim) for block, d in pairs))


def _by_parameter(
    by_x: Callable[[Array], Array], flat: Array, by_data: Callable[[Array], Array], stencil: Stencil
) -> Array:
    """Return the mixed second derivative by differences of `by_x` along each parameter in `flat`.

    The result has a row for each variable and a column for each parameter. The right width for a
    small parameter is unclear, since it may be in small units or may be near zero by chance. So
    three sizes are tried: its magnitude, the square root of that, and one. The column that is kept
    is the one that agrees best with a single difference of `by_data` along a direction in x.
    """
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
