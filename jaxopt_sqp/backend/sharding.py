"""Handle arrays that are committed to one device or spread over a mesh of devices.

On a mesh with explicit axes, the type of an array says how it is spread over the devices.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxopt_sqp.backend.arrays import PyTree, Tree, is_concrete
from jaxopt_sqp.backend.mode import is_direct
from jaxopt_sqp.backend.unstable import Tracer

Given = ParamSpec("Given")
Result = TypeVar("Result")


def mesh_of(types: Iterable[object]) -> AbstractMesh:
    """Return the first mesh in these array types, or else the current mesh, which may be empty."""
    meshes = (kind.sharding.mesh for kind in types if hasattr(kind, "sharding"))
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def _on_mesh(tree: PyTree) -> list[Any]:
    """Return the leaves that are JAX arrays on a mesh with explicit axes."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return [array for array in arrays if jax.typeof(array).sharding.mesh.explicit_axes]


def within_mesh_of(tree: PyTree) -> AbstractContextManager[object]:
    """Return a context that sets the mesh which the arrays are on, unless a mesh is already set.

    JAX's own rules fail on such arrays if no mesh is set.
    """
    arrays = _on_mesh(tree)
    if not arrays or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    if is_direct() and is_concrete(arrays):
        return jax.set_mesh(arrays[0].sharding.mesh)
    return jax.sharding.use_abstract_mesh(jax.typeof(arrays[0]).sharding.mesh)


def on_device_of_arguments(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """Make a function run on the device of its committed arguments, and leave its results there.

    JAX's own functions follow that rule. Ours read their arguments with NumPy, which would lose
    track of the device.
    """

    @wraps(function)
    def placed(*args: Given.args, **keywords: Given.kwargs) -> Result:
        arrays = (a for a in jax.tree.leaves((args, keywords)) if not isinstance(a, Tracer))
        devices = {d for a in arrays if getattr(a, "committed", False) for d in a.devices()}
        if len(devices) != 1 or devices == {jax.local_devices()[0]} or not is_direct():
            return function(*args, **keywords)
        with jax.default_device(device := devices.pop()):
            result = function(*args, **keywords)
        return jax.tree.map(
            lambda a: jax.device_put(a, device) if isinstance(a, jax.Array) else a, result
        )

    return placed


def replicated(tree: Tree) -> Tree:
    """Return the pytree with every array that is split over a mesh copied whole to each device."""

    def whole(leaf: Any) -> Any:
        if not _on_mesh(leaf) or not any(jax.typeof(leaf).sharding.spec):
            return leaf
        mesh = (jax.typeof(leaf) if isinstance(leaf, Tracer) else leaf).sharding.mesh
        return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def refuse_varying(tree: PyTree) -> None:
    """Raise a `ValueError` if a `shard_map` has marked any leaf as varying between devices."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Tracer) and jax.typeof(leaf).manual_axis_type.varying:
            raise ValueError(
                "Inside your own `jax.shard_map`, pass it check_vma=False. Or let "
                "`map_batch(..., mesh=mesh)` share the batch among the devices."
            )
