"""Carry the leaves of x that are not numbers, such as the activations of an Equinox module."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.identity import ByIdentity


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Carried:
    """Any object as a pytree node without children, which JAX passes along untouched."""

    value: object

    def tree_flatten(self) -> tuple[tuple[()], ByIdentity]:
        return (), ByIdentity(self.value)

    @classmethod
    def tree_unflatten(cls, static: ByIdentity, _: object) -> "Carried":
        return cls(static.value)


def _is_carried(node: object) -> bool:
    return isinstance(node, Carried)


def holds_carried(tree: PyTree) -> bool:
    return any(map(_is_carried, jax.tree.leaves(tree, is_leaf=_is_carried)))


def with_objects_carried(tree: PyTree) -> PyTree:
    """Return the tree with each leaf that JAX cannot trace, such as a data frame, as `Carried`."""
    traceable = int, float, complex, np.generic, np.ndarray, jax.Array
    return jax.tree.map(lambda a: a if isinstance(a, traceable) else Carried(a), tree)


def restored(tree: PyTree) -> PyTree:
    """Return the tree with the user's own object in the place of each `Carried`."""
    return jax.tree.map(lambda a: a.value if _is_carried(a) else a, tree, is_leaf=_is_carried)


def as_given(result: PyTree, start: PyTree) -> PyTree:
    """Return a result with the user's own objects, unless the start had them `Carried` already."""
    return restored(result) if holds_carried(result) and not holds_carried(start) else result
