"""Apply a function to each member of a large batch, in chunks and on many devices.

A *chunk* is the part of a batch that runs under one `vmap`. A small batch of solves can finish
sooner than it would compile, so its members may instead be solved one by one, *stepwise*, with the
solver running on NumPy. That work is counted in *trips*, which are iterations of the solver's
loops. `OutOfTrips` is raised to give up on it and compile the batch.
"""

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

# This many members are enough to keep an accelerator busy. For small problems, such a chunk takes
# little memory compared with the results.
DEFAULT_CHUNK_SIZE = 16384


def map_batch(
    function: Callable[..., PyTree],
    inputs: PyTree,
    *shared: PyTree,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """Apply a function to each member of a batch, like `jax.vmap` but in chunks and across devices.

    The result is `function(member, *shared)` for each member of `inputs`, stacked along a new first
    axis. Use this to solve a problem for many starts or many sets of data, when one `vmap` would
    take too much memory or should be spread over several devices. It needs memory for only one
    chunk and the results. Outside `jit`, a long run shows a progress bar on a terminal if tqdm is
    installed.

    Compiling a batch of solves takes several seconds. So outside `jit`, on the CPU and with no
    `chunk_size` or `mesh`, the function is called on one member after another, as long as its
    solves take less time than compiling them would. Otherwise the function is traced on each call
    of `map_batch`, and compiled once for each shape of chunk. The two ways differ by rounding.

    Args:
        function: The function `function(member, *shared)`, which returns a pytree of arrays and
            must work under `jax.vmap`. It usually calls `solve` with the member as start or data.
        inputs: An array or a pytree of arrays, whose first axis runs over the members.
        *shared: Further arguments for `function`, which are the same for all members.
        chunk_size: The largest number of members to run at once. None means 16,384.
        mesh: A `jax.sharding.Mesh` of devices among which each chunk is divided. The size of a
            chunk need not be a multiple of their number. With several hosts, each host passes all
            the inputs and gets all the results. With None, `map_batch` does not divide the chunks.

    Returns:
        The pytree that `function` returns, with a first axis for the members added to each leaf.

    Raises:
        ValueError: If `chunk_size` is less than 1, if the batch is empty, or if the leaves of
            `inputs` are not arrays whose first axes have the same length.

    Examples:
        Find the nearest point of the interval from 0 to 1 to each of three targets:

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x, target: (x - target) ** 2, bounds=(0, 1))
        >>> def nearest(target, problem):
        ...     return jsqp.solve(problem.replace(args=target), 0.5).x
        >>> print(jsqp.map_batch(nearest, jnp.array([0.25, 0.75, 2.0]), problem).round(2))
        [0.25 0.75 1.  ]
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
    inputs = replicated(inputs)  # a chunk may span the shards of several devices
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
    """Applies one fixed function to a series of batches of one shape, as `map_batch` would.

    Each batch is called a *round*. Whether a round is compiled depends only on the rounds of this
    series, and not on earlier solves in the process. So the same series always has the same
    rounding errors.
    """

    def __init__(
        self, function: Callable[..., PyTree], mesh: Mesh | None, is_last: Callable[[PyTree], bool]
    ) -> None:
        """A round that runs member by member ends at the first result that satisfies `is_last`."""
        self._function, self._mesh, self._meter = function, mesh, Meter(remembers=False)
        self._is_last = is_last
        self._compiled: Callable[..., PyTree] | None = None

    def __call__(self, inputs: PyTree, shared: tuple[PyTree, ...], coming: int) -> PyTree:
        """Return the stacked results of one round.

        `coming` is the number of members that are certain to run from here on, including those of
        this round. It helps to decide whether compiling is worthwhile.
        """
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
    """Call the function on each member in turn, and stack the results.

    `counting` adds up the trips of the solves, and `coming` is the number of members that are
    certain to run, including these. The loop ends early at a result that satisfies `is_last`.

    Raises `OutOfTrips` if the batch should be compiled instead. That is so if the call is under a
    transformation or its arrays are not on one CPU device, if the function makes no stepwise solve,
    or as soon as the expected trips would take longer than compiling.
    """
    given = inputs, shared
    split = any(
        len(a.devices()) > 1
        for a in jax.tree.leaves(given)
        if is_concrete(a) and isinstance(a, jax.Array)
    )
    if split or not (mode.is_direct() and is_concrete(given) and on_cpu(given)):
        raise mode.OutOfTrips
    inputs = jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), inputs)
    # As it would under `vmap`, each call gets JAX arrays, in pytree containers of its own.
    leaves, structure = jax.tree.flatten(jax.device_put(shared))
    before, results, token = counting.trips, [], meter.set(counting)
    try:
        for done in range(1, batch_size(inputs) + 1):
            member = jax.device_put(jax.tree.map(lambda a, at=done - 1: a[at], inputs))
            results.append(function(member, *jax.tree.unflatten(structure, leaves)))
            if is_last(results[-1]):
                break
            ahead = (counting.trips - before) / done * max(coming - done, 0)
            # For `Rounds`, count the trips so far twice, since a series that has already run for a
            # long time is likely to run for as long again.
            spent = 0 if counting.remembers else 2 * counting.trips
            if counting.trips == before or spent + ahead >= TRIPS_WORTH_COMPILING:
                counting.pay()
                raise mode.OutOfTrips
    except ValueError as error:
        # A direct solve raises on invalid numbers. A compiled batch reports them in that member's
        # status instead, and still solves the other members.
        raise mode.OutOfTrips from error
    finally:
        meter.reset(token)
    return jax.tree.map(_stacked, *results)


def _stacked(*leaves: Any) -> jax.Array:
    """Stack one leaf from each member's result, with NumPy unless they are tracers or keys."""
    at_hand = is_concrete(leaves) and not (isinstance(leaves[0], jax.Array) and is_key(leaves[0]))
    return jax.device_put(np.stack(leaves)) if at_hand else jnp.stack(leaves)


def _flat(mesh: Mesh | None) -> Mesh | None:
    """Return a mesh of the same devices with one axis, unless `mesh` is JAX's current mesh.

    Flattening keeps the types of the results from naming a mesh.
    """
    if mesh is None or jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
        return mesh
    return Mesh(mesh.devices.reshape(-1), ("batch",))


def batch_size(inputs: PyTree) -> int:
    """Return the length of the first axis, which must be positive and the same for every leaf."""
    shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(inputs)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            "A batch needs arrays whose first axes have one length above zero, "
            f"but got shapes {shapes}."
        )
    return sizes.pop()


def _padded(inputs: Tree, size: int) -> Tree:
    """Pad a batch to `size` with copies of its last member, so that no new input is evaluated."""
    return jax.tree.map(
        lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], size - len(a), 0)]), inputs
    )


def _on_chunk(
    function: Callable[..., PyTree], mesh: Mesh | None, inputs: PyTree, shared: tuple[PyTree, ...]
) -> PyTree:
    """Apply the function to one chunk under `vmap`, divided among the devices of any `mesh`."""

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
    """Convert results that every host holds in full to arrays that belong to this host alone."""
    if not is_concrete(results):
        return results
    return jax.tree.map(
        lambda a: a if a.is_fully_addressable else jnp.asarray(np.asarray(a)), results
    )


def _map_traced(run: Callable[..., Any], inputs: Any, shared: Any, chunks: int, width: int) -> Any:
    """Run `chunks` chunks of `width` members in a `lax.map`, for a batch that is being traced."""
    size = batch_size(inputs)
    stacked = jax.tree.map(
        lambda a: a.reshape(chunks, width, *a.shape[1:]), _padded(inputs, chunks * width)
    )
    results = lax.map(lambda chunk: run(chunk, shared), stacked)
    return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:])[:size], results)


@partial(jax.jit, donate_argnums=0)
def _store(results: Tree, chunk: Tree, start: int) -> Tree:
    """Write a chunk's results into `results` from index `start`, reusing the same memory."""
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), results, chunk
    )
