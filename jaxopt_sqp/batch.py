"""Apply a function to a large batch: in chunks, and on many devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_sqp.backend.arrays import PyTree, Tree, is_concrete
from jaxopt_sqp.backend.sharding import replicated
from jaxopt_sqp.progress import progress_bar
from jaxopt_sqp.traces.cache import compiled_for

# Enough to fill an accelerator, and little memory beside the results of small problems.
DEFAULT_CHUNK_SIZE = 16384


def map_batch(
    function: Callable[..., PyTree],
    inputs: PyTree,
    *shared: PyTree,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """`function(member, *shared)` for each member of `inputs`, stacked as by `jax.vmap`.

    Memory is that of one chunk and the results. Outside `jit`, a long run shows a progress bar on
    a terminal if tqdm is installed. The function is traced on each call, and compiles once for
    each shape of chunk.

    Args:
        function: usually one that calls `solve` with a member's start or data.
        inputs: a pytree of arrays, whose first axis is the batch.
        shared: further arguments, the same for all members.
        chunk_size: how many members run at once. None is 16,384.
        mesh: devices to share each chunk among, whatever its size. With several hosts, each
            passes all the inputs and gets all the results.
    """
    size = batch_size(inputs)
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"`chunk_size` must be at least 1, but is {chunk_size}.")
    if mesh is not None and jax.sharding.get_abstract_mesh() != mesh.abstract_mesh:
        mesh = Mesh(mesh.devices.reshape(-1), ("batch",))  # the results' types then name no mesh
    run: Callable[..., PyTree] = partial(_on_chunk, function, mesh)
    if jax.export.is_symbolic_dim(size):
        return run(inputs, shared)
    chunks = -(-size // (chunk_size or DEFAULT_CHUNK_SIZE))
    width = -(-size // chunks)
    if chunks == 1:
        return _local(compiled_for(run, inputs, shared)(inputs, shared))
    inputs = replicated(inputs)  # chunks need not end where the devices' shares do
    run = compiled_for(run, jax.tree.map(lambda a: a[:width], inputs), shared)
    if not is_concrete((inputs, shared)):
        return _map_traced(run, inputs, shared, chunks, width)

    results = None
    for index in progress_bar(range(chunks), unit="chunk") or range(chunks):
        start = min(index * width, size - width)  # the last chunk overlaps, to keep its shape
        chunk = run(jax.tree.map(lambda a, start=start: a[start : start + width], inputs), shared)
        if not is_concrete(chunk):  # the function closes over a tracer, or this is inside `jit`
            return _map_traced(run, inputs, shared, chunks, width)
        chunk = jax.block_until_ready(_local(chunk))
        if results is None:
            results = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(size, *a.shape[1:])), chunk)
        results = _store(results, chunk, start)
    return results


def batch_size(inputs: PyTree) -> int:
    shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(inputs)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            "A batch needs arrays whose first axes have one length above zero, "
            f"but got shapes {shapes}."
        )
    return sizes.pop()


def _padded(inputs: Tree, size: int) -> Tree:
    """Copies of the last member fill the batch, so that nothing new is evaluated."""
    return jax.tree.map(
        lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], size - len(a), 0)]), inputs
    )


def _on_chunk(
    function: Callable[..., PyTree], mesh: Mesh | None, inputs: PyTree, shared: tuple[PyTree, ...]
) -> PyTree:
    def run(inputs: PyTree, shared: tuple[PyTree, ...]) -> PyTree:
        return jax.vmap(lambda member: function(member, *shared))(inputs)

    if mesh is None:
        return run(inputs, shared)
    size, split, whole = batch_size(inputs), PartitionSpec(mesh.axis_names), PartitionSpec()

    def placed(tree: PyTree, spec: PartitionSpec) -> PyTree:
        place = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
        return place(tree, NamedSharding(mesh, spec))

    sharded = jax.shard_map(
        run, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    padded = _padded(replicated(inputs), -(-size // mesh.size) * mesh.size)
    results = placed(sharded(placed(padded, split), replicated(shared)), whole)
    return jax.tree.map(lambda a: a[:size], results)


def _local(results: Tree) -> Tree:
    """Results that every host has in full, as arrays of this host."""
    if not is_concrete(results):
        return results
    return jax.tree.map(
        lambda a: a if a.is_fully_addressable else jnp.asarray(np.asarray(a)), results
    )


def _map_traced(run: Callable[..., Any], inputs: Any, shared: Any, chunks: int, width: int) -> Any:
    size = batch_size(inputs)
    stacked = jax.tree.map(
        lambda a: a.reshape(chunks, width, *a.shape[1:]), _padded(inputs, chunks * width)
    )
    results = lax.map(lambda chunk: run(chunk, shared), stacked)
    return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:size], results)


@partial(jax.jit, donate_argnums=0)
def _store(results: Tree, chunk: Tree, start: int) -> Tree:
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), results, chunk
    )
