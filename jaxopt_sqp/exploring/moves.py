"""The kinds of move that make a new start from the minima that have been found.

They are those of population basin hopping (Grosso, Locatelli and Schoen, 2007) and of differential
evolution (Storn and Price, 1997). Each acts on one flat point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, sizes

# A range is wide if it spans this ratio, and is then also drawn evenly in its logarithm.
WIDE = 1e3
# Noise is small from the first of these shares of a variable's range to the second, and large
# from the second to the third.
NOISE_SHARES = 0.01, 0.06, 0.3
# Entries that belong together are guessed to come in groups of these sizes, as coordinates do.
GROUP_SIZES = 1, 2, 3

FRESH, FRESH_LOGARITHM, SMALL_NOISE, LARGE_NOISE, DIFFERENCE, PARTIAL_DIFFERENCE = range(6)
# After those there is a kind for each grouping that draws a group afresh, and one that swaps two.
REDRAW = 6
SWAP = REDRAW + len(GROUP_SIZES)
KINDS = SWAP + len(GROUP_SIZES)


class Groupings(NamedTuple):
    """Each has a row for each way to group the entries of x, and a column for each entry."""

    group: np.ndarray  # the number of the entry's group
    stride: np.ndarray  # how far it is to the same entry of the next group
    groups: np.ndarray  # how many groups have such an entry

    @staticmethod
    def of(x: PyTree) -> "Groupings":
        """If x has several arrays or a matrix, its rows take the place of the last guess."""
        shapes = [np.shape(leaf) or (1,) for leaf in jax.tree.leaves(x)]
        places = np.arange(sum(map(np.prod, shapes)))
        ways = [np.broadcast_arrays(places // k, k, len(places) // k) for k in GROUP_SIZES]
        if len(shapes) > 1 or len(shapes[0]) > 1:
            strides = (int(np.prod(shape[1:])) for shape in shapes)
            leaves = [
                np.broadcast_arrays(np.arange(shape[0]).repeat(stride), stride, shape[0])
                for shape, stride in zip(shapes, strides, strict=True)
            ]
            ways[-1] = tuple(np.concatenate(leaves, axis=1))
        return Groupings(*np.array(ways, np.int32).transpose(1, 0, 2))


class Space(NamedTuple):
    """Where starts may lie."""

    lower: Array
    upper: Array
    centre: Array
    groupings: Groupings

    def window(self, widening: Array) -> tuple[Array, Array]:
        """The bounds, with a limit around the centre in place of any that is infinite."""
        reach = widening * sizes(self.centre)
        return (
            jnp.where(jnp.isfinite(self.lower), self.lower, self.centre - reach),
            jnp.where(jnp.isfinite(self.upper), self.upper, self.centre + reach),
        )

    def drawn(self, shares: Array, widening: Array) -> tuple[Array, Array]:
        """A point that is even in the window, and one that is even in the logarithm where the
        window is wide. `shares` has two random numbers for each variable."""
        low, high = self.window(widening)
        even = low + shares[0] * (high - low)
        negative = (high <= 0) | ((low < 0) & (shares[1] < 0.5))
        near, far = jnp.where(negative, -high, low), jnp.where(negative, -low, high)
        # A range that reaches zero has no least magnitude, so that narrows as the window widens.
        least = jnp.where(near > 0, near, jnp.minimum(sizes(self.centre), far) / (10 * widening))
        spread = jnp.where(negative, -1, 1) * least * (far / least) ** shares[0]
        open_ended = ~jnp.isfinite(self.upper - self.lower)
        wide = (far > 0) & (
            open_ended | (far >= WIDE * jnp.where(near > 0, near, sizes(self.centre)))
        )
        return even, jnp.where(wide, spread, even)

    def extents(self, x: Array, fresh: Array) -> Array:
        """The length on which each variable is moved: its range, unless that dwarfs its value."""
        ranges, own = self.upper - self.lower, jnp.maximum(abs(x), abs(fresh - x))
        return jnp.where(ranges < WIDE * sizes(x), ranges, own)


class Chance(NamedTuple):
    """The random numbers of one move."""

    shares: Array  # three for each variable, from zero to one
    noise: Array  # one for each variable, from the normal distribution
    picks: Array  # six more from zero to one


def moved(space: Space, kind: Array, parents: Array, chance: Chance, widening: Array) -> Array:
    """A new start. The first of the three `parents` is the one that is moved."""
    (x, first, second), (size, one, other, share, scale, coin) = parents, chance.picks
    even, spread = space.drawn(chance.shares[:2], widening**size)
    fresh = jnp.where(coin < 0.5, even, spread)
    low, high = (jnp.asarray(NOISE_SHARES, x.dtype)[(kind == LARGE_NOISE) + i] for i in (0, 1))
    noisy = x + low * (high / low) ** scale * space.extents(x, spread) * chance.noise

    chosen = chance.shares[2] <= jnp.maximum(share, chance.shares[2].min())
    difference = jnp.where((kind == DIFFERENCE) | chosen, (0.5 + scale / 2) * (first - second), 0)

    way = (kind - REDRAW) % len(GROUP_SIZES)
    group, stride, groups = (jnp.asarray(table)[way] for table in space.groupings)
    here = (one * (group.max() + 1)).astype(np.int32)
    # Neighbours tend to be alike, and to swap like with like disturbs the least.
    distance = (groups.max().astype(x.dtype) ** other).astype(np.int32)
    there = (here + distance) % jnp.maximum(groups.max(), 1)
    shift = jnp.where(group == here, there - here, jnp.where(group == there, here - there, 0))
    source = jnp.arange(len(x)) + stride * shift * (jnp.maximum(here, there) < groups)

    cases = [
        (kind == FRESH, even),
        (kind == FRESH_LOGARITHM, spread),
        (kind < DIFFERENCE, noisy),
        (kind < REDRAW, x + difference),
        (kind < SWAP, jnp.where(group == here, fresh, x)),
    ]
    conditions, choices = zip(*cases, strict=True)
    return _reflected(space, jnp.select(conditions, choices, x[source]))


def _reflected(space: Space, x: Array) -> Array:
    """Starts that were clipped would pile up on the bounds, where they often coincide."""
    x = jnp.where(
        x < space.lower, 2 * space.lower - x, jnp.where(x > space.upper, 2 * space.upper - x, x)
    )
    return jnp.clip(x, space.lower, space.upper)
