"""Wrap part of a graph of scalar operations as one JAX primitive, which is called a tape.

A tape runs as a list of instructions (see `program.py`), so XLA need not compile its operations.
Its derivatives in both modes are tapes too. Each derivative is a product with one direction, so its
program is only a few times as long as the function's. Each instruction works on many points at
once, and under `vmap` the directions of a Jacobian or a Hessian are those points.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from itertools import compress
from threading import RLock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.sharding import mesh_of, replicated
from jaxopt_sqp.backend.unstable import (
    ShapedArray,
    Zero,
    eval_jaxpr,
    is_undefined_primal,
    lower_fun,
    new_primitive,
)
from jaxopt_sqp.traces.kernel.partition import partitioned
from jaxopt_sqp.traces.table import TAPED
from jaxopt_sqp.traces.tape.derivatives import Derivatives
from jaxopt_sqp.traces.tape.graph import ZERO, Graph
from jaxopt_sqp.traces.tape.program import MAX_LANES, Instructions

Flags = tuple[bool, ...]
# For each operand or result of a tape, the numbers of the nodes that are its entries.
Vectors = Sequence[np.ndarray]

_lock = RLock()  # derivatives add to a graph that other threads may share


class Tape:
    """A function whose operands are vectors of a graph's inputs, and whose results are its nodes.

    The operands may have further axes in front, whose shape `batch` must be the same for all.
    """

    def __init__(self, graph: Graph, rules: Derivatives, inputs: Vectors, outputs: Vectors) -> None:
        self.graph, self._rules, self.outputs = graph, rules, outputs
        self.order = graph.ancestors(_joined(outputs))
        # An operand that the tape does not read is not passed to the primitive, so that JAX can see
        # what the results depend on.
        self._read = [np.isin(numbers, self.order) for numbers in inputs]
        self.inputs = [a[read] for a, read in zip(inputs, self._read, strict=True) if read.any()]
        self._derived: dict[Hashable, tuple[Tape, Flags]] = {}

    def __call__(self, batch: tuple[int, ...], operands: Sequence[Array]) -> list[Array]:
        pairs = zip(operands, self._read, strict=True)
        used = [_some(operand, read) for operand, read in pairs if read.any()]
        return _bind(self, batch, used) if self.outputs else []

    @cached_property
    def program(self) -> Instructions:
        """The instructions that compute all results, as one vector, from all inputs."""
        return Instructions.of(
            self.graph, np.array(_joined(self.outputs), int), _joined(self.inputs)
        )

    def pushed(self, moving: Flags) -> tuple["Tape", Flags]:
        """Return the tape of the forward derivative, and a flag for each result of this tape.

        The new tape takes the operands and then the tangents of those that are `moving`. It returns
        the tangents of the flagged results. The other tangents are zero.
        """

        def derive() -> tuple[Vectors, Vectors]:
            given = list(compress(self.inputs, moving))
            new = [self.graph.new_inputs(len(numbers)) for numbers in given]
            found = self._rules.push(
                self.order, dict(zip(*map(_joined, (given, new)), strict=True))
            )
            tangents = ([found.get(number, ZERO) for number in a.tolist()] for a in self.outputs)
            return [*self.inputs, *new], list(map(np.array, tangents))

        return self._derivative(moving, derive)

    def transposed(self, linear: Flags, weighted: Flags) -> tuple["Tape", Flags]:
        """Return the tape of the transpose, and a flag for each operand in which this is `linear`.

        The new tape takes the other operands, and then the cotangents of the `weighted` results. It
        returns the cotangents of the flagged linear operands. The other cotangents are zero.
        """

        def derive() -> tuple[Vectors, Vectors]:
            roots, wanted = (
                list(compress(self.outputs, weighted)),
                list(compress(self.inputs, linear)),
            )
            new = [self.graph.new_inputs(len(numbers)) for numbers in roots]
            found = np.array(self._rules.transpose(*map(_joined, (roots, new, wanted))), int)
            fixed = [a for a, is_linear in zip(self.inputs, linear, strict=True) if not is_linear]
            return [*fixed, *new], np.split(found, np.cumsum(list(map(len, wanted)))[:-1])

        return self._derivative((linear, weighted), derive)

    def _derivative(
        self, key: Hashable, derive: Callable[[], tuple[Vectors, Vectors]]
    ) -> tuple["Tape", Flags]:
        """Return the cached tape and flags for `key`, or make them from `derive()`.

        `derive` returns the new tape's inputs and outputs. Outputs that are all zero are left out.
        """
        with _lock:
            if key not in self._derived:
                inputs, outputs = derive()
                given = tuple(bool((numbers != ZERO).any()) for numbers in outputs)
                tape = Tape(self.graph, self._rules, inputs, list(compress(outputs, given)))
                self._derived[key] = tape, given
            return self._derived[key]


def _joined(vectors: Vectors) -> list[int]:
    return [number for vector in vectors for number in vector.tolist()]


def _some(operand: Array, read: np.ndarray) -> Array:
    """Return the entries of an operand, along its last axis, that the mask `read` marks."""
    if read.all():
        return operand
    places = np.flatnonzero(read).astype(np.int32)
    return operand.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Run:
    """The loop that runs a tape, as JAX code."""

    def __init__(self, tape: Tape, batch: tuple[int, ...], most_lanes: float = MAX_LANES) -> None:
        self._tape, self._batch, self._most_lanes = tape, batch, most_lanes

    def __call__(self, *operands: Array) -> list[Array]:
        tape, batch = self._tape, self._batch
        given = jnp.concatenate([jnp.zeros((*batch, 0), tape.graph.dtype), *operands], axis=-1)
        with mode.tracing():  # since lowering may come in the middle of a stepwise run
            found = tape.program(given.reshape(math.prod(batch), given.shape[-1]), self._most_lanes)
        found = found.reshape(*batch, found.shape[-1])
        return list(lax.split(found, list(map(len, tape.outputs)), len(batch)))


def _bind(tape: Tape, batch: tuple[int, ...], operands: Sequence[Array]) -> list[Array]:
    return _taped.bind(*operands, tape=tape, batch=batch, in_kernel=_Run(tape, batch))


def _shapes(
    *given: ShapedArray, tape: Tape, batch: tuple[int, ...], **_: object
) -> list[ShapedArray]:
    whole = jax.NamedSharding(mesh_of(given), jax.P())
    return [ShapedArray((*batch, len(a)), tape.graph.dtype, sharding=whole) for a in tape.outputs]


def _differentiate(operands: Any, tangents: Any, *, tape: Tape, batch: Any, **_: object) -> Any:
    """Return a tape's results and their tangents. This is the primitive's JVP rule."""
    moving = tuple(not isinstance(tangent, Zero) for tangent in tangents)
    pushed, given = tape.pushed(moving)
    found = iter(pushed(batch, [*operands, *compress(tangents, moving)]))
    pairs = zip(given, _shapes(*map(jax.typeof, operands), tape=tape, batch=batch), strict=True)
    return _bind(tape, batch, operands), [next(found) if a else Zero(kind) for a, kind in pairs]


def _transpose(cotangents: Any, *operands: Any, tape: Tape, batch: Any, **_: object) -> Any:
    linear = tuple(map(is_undefined_primal, operands))
    weighted = tuple(not isinstance(cotangent, Zero) for cotangent in cotangents)
    transposed, given = tape.transposed(linear, weighted)
    fixed = [a for a, is_linear in zip(operands, linear, strict=True) if not is_linear]
    found, flags = iter(transposed(batch, [*fixed, *compress(cotangents, weighted)])), iter(given)
    return [next(found) if is_linear and next(flags) else None for is_linear in linear]


def _batch(operands: Any, axes: Any, *, tape: Tape, batch: Any, **_: object) -> Any:
    """Put a new batch axis in front of every operand. This is the primitive's rule for `vmap`.

    A batch that is split over the devices of a mesh is gathered, and split again afterwards.
    """
    like, axis = next(
        (jax.typeof(a), i) for a, i in zip(operands, axes, strict=True) if i is not None
    )
    size, split = like.shape[axis], like.sharding.spec[axis]
    pairs = zip(replicated(list(operands)), axes, strict=True)
    moved = [lax.broadcast(a, [size]) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]
    results = _bind(tape, (size, *batch), moved)
    if split is not None:
        results = jax.sharding.reshard(results, jax.NamedSharding(like.sharding.mesh, jax.P(split)))
    return results, [0] * len(results)


def _as_kernel(*operands: Array, in_kernel: _Run, **_: object) -> list[Array]:
    """Run a tape on the CPU, with its loop compiled to one native function.

    XLA would otherwise run each instruction as a task of its own.
    """
    closed = jax.make_jaxpr(in_kernel)(*operands)
    return eval_jaxpr(partitioned(closed.jaxpr), closed.consts, *operands)


def _all_at_once(*operands: Array, tape: Tape, batch: Any, **_: object) -> list[Array]:
    """Run a tape on an accelerator, with all points in one group.

    An accelerator has room for all the points, and starting each instruction there is costly.
    """
    return _Run(tape, batch, math.inf)(*operands)


def _lower(run: Callable[..., list[Array]], context: Any, *operands: Any, **params: Any) -> Any:
    with jax.sharding.use_abstract_mesh(mesh_of(context.avals_in)):
        return lower_fun(run)(context, *operands, **params)


_taped = new_primitive(
    TAPED,
    _shapes,
    partial(_lower, _all_at_once),
    lower_cpu=partial(_lower, _as_kernel),
    batch=_batch,
    differentiate=_differentiate,
    transpose=_transpose,
)
