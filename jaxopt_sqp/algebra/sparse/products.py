"""Evaluate a linear map on a few colours at a time, and keep only the entries that are wanted."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import entries, stored

# All colours are taken at once if their products have at most this many entries. Otherwise a few
# are, which fills the processor's vectors and still fits its cache.
MAX_ENTRIES_AT_ONCE, FEW = 2**16, 4


class Products(NamedTuple):
    colours: np.ndarray  # of each column, or -1 if it is not needed
    groups: Any  # a row of colours for each pass
    starts: Any  # of each pass, among the wanted entries
    wanted: np.ndarray  # places in the passes' products, with room to read `most` from any start
    most: int

    @staticmethod
    def of(
        colours: np.ndarray, colour: np.ndarray, row: np.ndarray, size: int
    ) -> tuple["Products", np.ndarray]:
        """For entries of a colour and a row each. Also returns where each will be in the result."""
        number = int(colours.max(initial=-1)) + 1
        passes = 1 if number * size <= MAX_ENTRIES_AT_ONCE else -(-number // FEW)
        width = max(-(-number // passes), 1)
        group, lane = np.divmod(colour, width)
        order, counts = np.argsort(group, kind="stable"), np.bincount(group, minlength=passes)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        most, groups = int(counts.max()), np.arange(passes * width).reshape(passes, width)
        starts, wanted = counts.cumsum() - counts, np.pad((row * width + lane)[order], (0, most))
        small = partial(np.asarray, dtype=np.int32)
        return Products(colours, small(groups), small(starts), small(wanted), most), places

    @property
    def number(self) -> int:
        return int(self.colours.max(initial=-1)) + 1

    def read(
        self, product: Callable[[Array], Array], dtype: np.dtype, splits: bool, together: int
    ) -> Array:
        """A product that `splits` can be differentiated, which leaves only its linear part to be
        repeated in each pass.
        The memory is enough for so many directions `together`.
        """
        found = xp.zeros(len(self.wanted), dtype)
        if not self.most:
            return found
        if mode.is_stepwise():  # beside a black box
            return self._one_by_one(product, dtype)
        colours = stored(jnp.asarray(self.colours))  # or XLA works out linear terms as it compiles
        linear = jax.linearize(product, jnp.zeros(len(colours), dtype))[1] if splits else product

        def take(found: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
            group, start = given
            seeds = (colours[:, None] == group[None]).astype(dtype)
            fits = len(group) <= max(together, FEW)
            table = jax.vmap(linear, 1, 1)(seeds) if fits else lax.map(linear, seeds.T).T
            wanted = lax.dynamic_slice(self.wanted, [start], [self.most])
            return lax.dynamic_update_slice(found, entries(table.ravel(), wanted), [start]), None

        return lax.scan(take, found, (self.groups, self.starts))[0][: -self.most]

    def _one_by_one(self, product: Callable[[Any], Array], dtype: np.dtype) -> Array:
        ends, found = [*self.starts[1:], len(self.wanted) - self.most], []
        for group, start, end in zip(self.groups, self.starts, ends, strict=True):
            table = xp.stack([product((self.colours == own).astype(dtype)) for own in group], 1)
            found.append(table.ravel()[self.wanted[start:end]])
        return xp.concatenate(found)
