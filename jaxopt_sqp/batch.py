"""Apply a function to a large batch: in chunks, and on many devices."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree, Tree, is_concrete
from jaxopt_sqp.backend.host import is_key
from jaxopt_sqp.backend.runner import TRIPS_WORTH_COMPILING, Meter, meter, on_cpu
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
    a terminal if tqdm is installed. There, on the CPU and with no `chunk_size` or `mesh`, the
    function is called on each member in turn if its solves take less time than compiling them
    would. Otherwise it is traced on each call, and compiles once for each shape of chunk.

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
    run: Callable[..., PyTree] = partial(_on_chunk, function, _flat(mesh))
    if jax.export.is_symbolic_dim(size):
        return run(inputs, shared)
    if mesh is None and chunk_size is None:
        with suppress(mode.OutOfTrips):
            return _one_by_one(function, inputs, shared, Meter(remembers=True), size)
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


class Rounds:
    """`map_batch` for batches of one shape in turn, with one function that does not change.

    Whether they are compiled depends only on the batches themselves, and not on earlier calls. So
    the same rounds always have the same rounding.
    """

    def __init__(
        self, function: Callable[..., PyTree], mesh: Mesh | None, is_last: Callable[[PyTree], bool]
    ) -> None:
        """A batch that runs member by member ends early, at a result for which `is_last` holds."""
        self._function, self._mesh, self._meter = function, mesh, Meter(remembers=False)
        self._is_last = is_last
        self._compiled: Callable[..., PyTree] | None = None

    def __call__(self, inputs: PyTree, shared: tuple[PyTree, ...], coming: int) -> PyTree:
        """`coming` is the number of members that are sure to follow, with these."""
        if self._compiled is None and self._mesh is None:
            with suppress(mode.OutOfTrips):
                return _one_by_one(
                    self._function, inputs, shared, self._meter, coming, self._is_last
                )
        if self._compiled is None:
            run = partial(_on_chunk, self._function, _flat(self._mesh))
            self._compiled = compiled_for(run, inputs, shared)
        return _local(self._compiled(inputs, shared))


def _one_by_one(
    function: Callable[..., PyTree],
    inputs: PyTree,
    shared: tuple[PyTree, ...],
    counting: Meter,
    coming: int,
    is_last: Callable[[PyTree], bool] = lambda _: False,
) -> PyTree:
    """Call the function on each member. Raises `OutOfTrips` as soon as compiling would pay."""
    given = inputs, shared
    split = any(
        len(a.devices()) > 1
        for a in jax.tree.leaves(given)
        if is_concrete(a) and isinstance(a, jax.Array)
    )
    if split or not (mode.is_direct() and is_concrete(given) and on_cpu(given)):
        raise mode.OutOfTrips
    inputs = jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), inputs)
    # As in a trace, each member gets JAX's arrays, in containers of its own.
    leaves, structure = jax.tree.flatten(jax.device_put(shared))
    before, results, token = counting.trips, [], meter.set(counting)
    try:
        for done in range(1, batch_size(inputs) + 1):
            member = jax.device_put(jax.tree.map(lambda a, at=done - 1: a[at], inputs))
            results.append(function(member, *jax.tree.unflatten(structure, leaves)))
            if is_last(results[-1]):
                break
            ahead = (counting.trips - before) / done * max(coming - done, 0)
            # Rounds that have gone on for long are likely to go on as long again.
            spent = 0 if counting.remembers else 2 * counting.trips
            if counting.trips == before or spent + ahead >= TRIPS_WORTH_COMPILING:
                counting.pay()
                raise mode.OutOfTrips
    except ValueError as error:  # bad numbers in one member are a status in a compiled batch
        raise mode.OutOfTrips from error
    finally:
        meter.reset(token)
    return jax.tree.map(_stacked, *results)


def _stacked(*leaves: Any) -> jax.Array:
    at_hand = is_concrete(leaves) and not (isinstance(leaves[0], jax.Array) and is_key(leaves[0]))
    return jax.device_put(np.stack(leaves)) if at_hand else jnp.stack(leaves)


def _flat(mesh: Mesh | None) -> Mesh | None:
    """Unless it is the mesh in force, a flat one, so that the types of the results name none."""
    if mesh is None or jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
        return mesh
    return Mesh(mesh.devices.reshape(-1), ("batch",))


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
