"""The random moves with which a global search makes new starts from the minima it has found.

The moves are those of population basin hopping (Grosso, Locatelli and Schoen, 2007) and of
differential evolution (Storn and Price, 1997). Each acts on one flat vector of variables.

A *parent* is a known minimum from which a start is made. A *group* is a set of entries of x that
probably belong together, such as the coordinates of one point, and a *grouping* is one way to split
x into groups. The *window* is the finite box from which fresh points are drawn. The *widening* is
the factor by which it extends beyond the centre where a bound is infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, sizes

# A variable's range is wide if its magnitudes span this ratio. Some draws from a wide range are
# uniform in the logarithm.
WIDE = 1e3
# The limits of the noise's standard deviation, as fractions of a variable's range. Small noise is
# from 1% to 6% of the range, and large noise is from 6% to 30%.
NOISE_SHARES = 0.01, 0.06, 0.3
# The search guesses that consecutive entries form groups of these sizes, as coordinates do.
GROUP_SIZES = 1, 2, 3

# The kinds of move are numbered. Those that need no grouping come first:
# - FRESH draws every variable uniformly from the window.
# - FRESH_LOGARITHM does the same, but log-uniformly where the range is wide.
# - SMALL_NOISE and LARGE_NOISE add normal noise to a parent.
# - DIFFERENCE adds 0.5 to 1 times the difference of two further parents.
# - PARTIAL_DIFFERENCE adds that to a random subset of the entries.
FRESH, FRESH_LOGARITHM, SMALL_NOISE, LARGE_NOISE, DIFFERENCE, PARTIAL_DIFFERENCE = range(6)
# The kind REDRAW + i draws one group of grouping i afresh.
REDRAW = 6
# The kind SWAP + i exchanges two groups of grouping i.
SWAP = REDRAW + len(GROUP_SIZES)
# The number of kinds of move.
KINDS = SWAP + len(GROUP_SIZES)


class Groupings(NamedTuple):
    """Tables with a row for each grouping of x, and a column for each entry of x."""

    group: np.ndarray  # the index of the entry's group
    stride: np.ndarray  # the distance in x to the matching entry of the next group
    groups: np.ndarray  # the number of groups that have a matching entry

    @staticmethod
    def of(x: PyTree) -> "Groupings":
        """Build the groupings of x, with consecutive entries in groups of each of `GROUP_SIZES`.

        If x has several arrays or a matrix, the last grouping is by rows instead: group i holds row
        i of every array.
        """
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
    """The region in which starts may lie, and the ways to group the variables."""

    lower: Array
    upper: Array
    centre: Array  # a typical point, around which variables without bounds are searched
    groupings: Groupings

    def window(self, widening: Array) -> tuple[Array, Array]:
        """Return the lower and the upper limits of the window.

        They are the bounds, but an infinite bound is replaced by a limit at a distance of
        `widening` times max(|centre|, 1) from the centre.
        """
        reach = widening * sizes(self.centre)
        return (
            jnp.where(jnp.isfinite(self.lower), self.lower, self.centre - reach),
            jnp.where(jnp.isfinite(self.upper), self.upper, self.centre + reach),
        )

    def drawn(self, shares: Array, widening: Array) -> tuple[Array, Array]:
        """Draw two points from the window: a uniform one, and one that is log-uniform in magnitude.

        The second point differs from the first only in the variables whose range is wide or
        infinite. `shares` has two rows of uniform random numbers, with a column for each variable.
        """
        low, high = self.window(widening)
        even = low + shares[0] * (high - low)
        negative = (high <= 0) | ((low < 0) & (shares[1] < 0.5))
        near, far = jnp.where(negative, -high, low), jnp.where(negative, -low, high)
        # A range that reaches zero has no smallest magnitude to start the logarithmic scale from.
        # So one is chosen, which shrinks as the window widens.
        least = jnp.where(near > 0, near, jnp.minimum(sizes(self.centre), far) / (10 * widening))
        spread = jnp.where(negative, -1, 1) * least * (far / least) ** shares[0]
        open_ended = ~jnp.isfinite(self.upper - self.lower)
        wide = (far > 0) & (
            open_ended | (far >= WIDE * jnp.where(near > 0, near, sizes(self.centre)))
        )
        return even, jnp.where(wide, spread, even)

    def extents(self, x: Array, fresh: Array) -> Array:
        """Return the scale of each variable's noise, which is usually the range of its bounds.

        If that range is `WIDE` times max(|x|, 1) or more, the scale is instead |x| or the distance
        to the freshly drawn point `fresh`, whichever is larger.
        """
        ranges, own = self.upper - self.lower, jnp.maximum(abs(x), abs(fresh - x))
        return jnp.where(ranges < WIDE * sizes(x), ranges, own)


class Chance(NamedTuple):
    """The random numbers that one move uses."""

    shares: Array  # three rows of uniform numbers in [0, 1), with a column for each variable
    noise: Array  # a standard normal number for each variable
    picks: Array  # six uniform numbers in [0, 1), for the choices that concern the whole move


def moved(space: Space, kind: Array, parents: Array, chance: Chance, widening: Array) -> Array:
    """Return a new start within the bounds, made by a move of the given kind.

    `parents` has three rows. The first is the point that is moved, and the other two give the
    difference for differential evolution. Every kind of move is computed, and one is selected.
    """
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
    # A swap favours groups that are near each other in x. They tend to be alike, so exchanging them
    # disturbs the point the least.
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
    """Reflect x at any bound that it has crossed, and clip whatever is still outside.

    Clipping alone would pile the starts up on the bounds, where they often coincide.
    """
    x = jnp.where(
        x < space.lower, 2 * space.lower - x, jnp.where(x > space.upper, 2 * space.upper - x, x)
    )
    return jnp.clip(x, space.lower, space.upper)
