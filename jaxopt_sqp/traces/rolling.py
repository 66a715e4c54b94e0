"""Roll up the repeated work of a long trace (jaxpr) into array operations.

A Python loop over k terms traces k copies of its body. Compile time grows with that count, and ten
times as fast for a Hessian. *Rolling* shortens such a trace. Equations that do the same thing at
the same *depth*, which is the length of the longest chain of operations from the inputs, run as one
under `vmap`. A chain of additions becomes one sum. Only the order of those additions changes.

The other remedy for a long trace is a tape, which is a list of scalar instructions (see `tape/`).
Unlike a tape, rolling also works for a loop over large arrays, and suits an accelerator.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, Literal, Var, eval_context
from jaxopt_sqp.traces.facts import has_effects, may_iterate
from jaxopt_sqp.traces.keys import operation_of
from jaxopt_sqp.traces.on_numpy import values_of
from jaxopt_sqp.traces.routines import compile_quickly
from jaxopt_sqp.traces.table import ROLLING, optional, understands
from jaxopt_sqp.traces.walk import (
    Traced,
    bind,
    body_of,
    equations_in,
    interpret,
    is_inexact,
    is_numeric,
    opened,
    trace,
    type_of,
    variables_in,
)

# A trace with fewer equations than this is not rolled. It compiles quickly as it is, and runs
# faster without the gathers that rolling adds.
MIN_ROLLED = 200
# Rolling needs at least this many like equations to join them, or this many terms to make one sum.
MIN_GROUP = 6
# A trace that would keep more than this share of its equations is better left to a tape.
MAX_SHARE = 0.1


@dataclass(eq=False)
class _Value:
    """A value in the trace, which is held as an array of its own or as one row of a stack."""

    depth: int
    sources: int  # a bit mask of the arguments with respect to which the value has a derivative
    array: Any = None  # the value on its own, once that has been computed
    stack: Array | None = None  # the stacked results of a group, if the value is one of them
    row: int = 0  # the index of the value in `stack`

    def alone(self) -> Any:
        """Return the value as an array of its own, slicing it from its stack if necessary."""
        if self.array is None:
            assert self.stack is not None
            self.array = lax.index_in_dim(self.stack, self.row, keepdims=False)
        return self.array


@dataclass
class _Operation:
    """A node of the graph: one equation, or one sum that replaces a chain of additions."""

    kind: Hashable  # equal for operations that can run as one, and None for one that runs alone
    function: Callable[..., Sequence[Array]]
    inputs: list[_Value]
    outputs: list[_Value]
    stacks: bool = False  # whether the function takes its inputs as one stacked array


def rolled(traced: Traced) -> Traced:
    """Return the rolled trace if it is far shorter and gives the same values, or else `traced`.

    The trace must not have captured any tracer.
    """
    with optional("rolling up a loop"):
        long = _inlined(traced)
        if len(long.jaxpr.eqns) >= MIN_ROLLED and not has_effects(long):
            short = roll(long, MAX_SHARE * len(long.jaxpr.eqns))
            if short is not None and _agree(long, short):
                return short
    return traced


def roll(traced: Traced, most: float = np.inf) -> Traced | None:
    """Roll a trace up without checking it, or return None if over `most` operations remain."""
    try:
        shorter = trace(partial(_evaluate, most, traced.jaxpr, *traced.constants), *traced.inputs)
    except _TooLongError:
        return None
    return replace(shorter[0], output=traced.output)


class _TooLongError(Exception):
    """Raised when rolling would leave too many operations."""


def _agree(long: Traced, short: Traced) -> bool:
    """Return whether the original trace and the rolled one give the same values at random inputs.

    The test uses random inputs because the rolled trace must serve for whatever data come later.
    The long trace runs one equation at a time, since the purpose of rolling is to avoid compiling
    it. A function with a callback, or with a loop that might never end on such inputs, is not run,
    and the answer is then false.
    """
    if may_iterate(long) or not all(map(is_numeric, long.inputs)):
        return False
    rng = np.random.default_rng(0)
    inputs = [np.asarray(rng.uniform(0.5, 1.5, kind.shape), kind.dtype) for kind in long.inputs]
    with eval_context(), jax.disable_jit(False), np.errstate(all="ignore"):
        expected = values_of(long, *inputs)
        found = np.ravel(compile_quickly(partial(short, ()), *inputs, rare=True)(*inputs))
    # Terms may cancel, so half of the digits of the largest entry must agree.
    allowed = np.finfo(expected.dtype).eps ** 0.5 * abs(expected).max(initial=0)
    return bool(np.isfinite(allowed) and (abs(found - expected) <= allowed).all())


def _inlined(traced: Traced) -> Traced:
    """Return the trace with its long `jit` calls inlined, since they may contain a Python loop.

    A function that is called `MIN_GROUP` times or more is itself the body of a loop. It is not
    inlined, so that its calls can be rolled up.
    """
    calls = Counter(id(body_of(e)) for e in traced.jaxpr.eqns if e.primitive.name == "jit")

    def is_long(equation: JaxprEqn) -> bool:
        if equation.primitive.name != "jit" or calls[id(body_of(equation))] >= MIN_GROUP:
            return False
        body = opened(body_of(equation))[0].eqns
        return len(body) >= MIN_ROLLED or any(map(is_long, body))

    def apply(equation: JaxprEqn, values: list[Array]) -> list[Array]:
        if not is_long(equation):
            return bind(equation, *values)
        body, constants = opened(body_of(equation))
        return interpret(body, [*constants, *values], apply)

    if not any(map(is_long, traced.jaxpr.eqns)):
        return traced
    flat = trace(lambda *a: interpret(traced.jaxpr, [*traced.constants, *a], apply), *traced.inputs)
    return replace(flat[0], output=traced.output)


def _evaluate(most: float, jaxpr: Jaxpr, *arrays: jax.typing.ArrayLike) -> list[Array]:
    """Evaluate a jaxpr in order of depth, running each large group of like operations as one.

    This raises `_TooLongError` if more than `most` operations would remain.
    """
    graph = _Graph(jaxpr, arrays)
    groups: dict[tuple[int, Hashable], list[_Operation]] = defaultdict(list)
    for operation in graph.operations.values():
        groups[operation.outputs[0].depth, operation.kind].append(operation)
    sizes = (
        len(own) if key[1] is None or len(own) < MIN_GROUP else 1 for key, own in groups.items()
    )
    if sum(sizes) > most:
        raise _TooLongError
    for key in sorted(groups, key=lambda key: key[0]):
        if len(groups[key]) >= MIN_GROUP and key[1] is not None:
            _run_together(groups[key])
        else:
            for operation in groups[key]:
                _run_alone(operation)
    return [value.alone() for value in graph.results]


class _Graph:
    """The operations of a trace, in which an operation that repeats on the same inputs is shared.

    Two operations are of one kind only if the same derivatives pass through them. JAX skips a
    derivative that it knows to be zero. In a stack with other rows it would have to multiply by
    that zero, and the other factor may be infinite.
    """

    def __init__(self, jaxpr: Jaxpr, arrays: Sequence[jax.typing.ArrayLike]) -> None:
        self.operations: dict[Hashable, _Operation] = {}
        self._constants: dict[Hashable, _Value] = {}
        self._sums, self._pulled = _long_sums(jaxpr), _pulled(jaxpr)
        self._terms: dict[Var, list[_Value]] = {}
        given = [
            _Value(0, (i >= len(jaxpr.constvars) and is_inexact(jax.typeof(array))) << i, array)
            for i, array in enumerate(arrays)
        ]
        self.results = interpret(
            jaxpr, given, self._read, lambda a: self._constant(np.asarray(a.val, type_of(a).dtype))
        )

    def _constant(self, array: np.ndarray) -> _Value:
        """Return the value for a constant, which equal constants share."""
        key = array.dtype, array.shape, array.tobytes()
        return self._constants.setdefault(key, _Value(0, 0, array))

    def _read(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """Add the operation for one equation to the graph, and return its outputs."""
        if not equation.outvars:
            return []
        name, params, result = equation.primitive.name, equation.params, equation.outvars[0]
        if not all(understands(ROLLING, inner) for inner in equations_in(equation)):
            return self._add(equation, None, partial(bind, equation), inputs)
        if result in self._sums:
            return self._sum(equation, inputs)
        types, shape = tuple(map(type_of, equation.invars)), type_of(result).shape
        if name == "slice" and params["strides"] is None:
            starts = [self._constant(np.array(i, np.int32)) for i in params["start_indices"]]
            return self._add(
                equation, (name, types, shape), partial(_slice, shape), inputs + starts
            )
        axis = params.get("dimension", params.get("axis"))
        if name == "unstack" and axis == 0 and inputs[0].array is not None:
            whole, rows = inputs[0], range(len(equation.outvars))
            return [_Value(0, whole.sources, None, whole.array, row) for row in rows]
        alike = len(inputs) >= MIN_GROUP and len({kind.shape for kind in types}) == 1
        if name in ("concatenate", "stack") and axis == 0 and alike:
            return self._add(equation, None, lambda rows: [rows.reshape(shape)], inputs, True)
        return self._add(equation, operation_of(equation), partial(bind, equation), inputs)

    def _sum(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """Read one addition or subtraction of a long chain.

        A partial sum only collects its terms. The last equation of the chain adds one operation
        that sums them all.
        """
        left, (total,) = equation.invars[0], equation.outvars
        earlier = None if isinstance(left, Literal) else self._terms.pop(left, None)
        terms = earlier or inputs[:1]
        terms.append(inputs[1])
        if not self._sums[total]:
            self._terms[total] = terms
            return inputs[:1]
        signs = np.array(self._sums[total], type_of(total).dtype)
        return self._add(equation, None, partial(_signed_sum, signs), terms, stacks=True)

    def _add(
        self,
        equation: JaxprEqn,
        kind: Hashable,
        function: Callable[..., Sequence[Array]],
        inputs: list[_Value],
        stacks: bool = False,
    ) -> list[_Value]:
        """Add an operation unless an equal one is already there, and return its outputs."""
        if kind is not None:
            pulled = (variable in self._pulled for variable in equation.outvars)
            kind = kind, *(value.sources for value in inputs), *pulled
        key = id(equation) if kind is None else (kind, *inputs)
        if key not in self.operations:
            depth = 1 + max((value.depth for value in inputs), default=0)
            sources = reduce(or_, (value.sources for value in inputs), 0)
            outputs = [_Value(depth, sources * _passes(equation, v)) for v in equation.outvars]
            self.operations[key] = _Operation(kind, function, inputs, outputs, stacks)
        return self.operations[key].outputs


def _passes(equation: JaxprEqn, result: Var) -> bool:
    """Return whether derivatives pass between an equation's operands and this result."""
    return equation.primitive.name != "stop_gradient" and is_inexact(type_of(result))


def _pulled(jaxpr: Jaxpr) -> set[Var]:
    """Return the variables that reverse-mode differentiation of the jaxpr's results reaches."""
    pulled = set(variables_in(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if any(v in pulled and _passes(equation, v) for v in equation.outvars):
            pulled.update(variables_in(equation.invars))
    return pulled


def _long_sums(jaxpr: Jaxpr) -> dict[Var, list[int]]:
    """Find the long chains of additions and subtractions.

    The result maps the total of each chain to the signs of its terms, and each of the chain's
    partial sums to an empty list.
    """
    reads = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    uses = Counter(variables_in(reads))
    chains: dict[Any, tuple[list[int], list[Var]]] = {}
    for equation in jaxpr.eqns:
        sign = {"add": 1, "sub": -1}.get(equation.primitive.name)
        if sign is None or len({type_of(v).shape for v in equation.invars}) > 1:
            continue
        left, (total,) = equation.invars[0], equation.outvars
        if not understands(ROLLING, equation) or type_of(total).dtype.kind != "f":
            continue
        continues = not isinstance(left, Literal) and left in chains and uses[left] == 1
        signs, partial_sums = chains[total] = chains.pop(left) if continues else ([1], [])
        signs.append(sign)
        partial_sums.append(total)
    sums: dict[Var, list[int]] = {}
    for total, (signs, partial_sums) in chains.items():
        if len(signs) >= MIN_GROUP:
            sums.update({variable: [] for variable in partial_sums} | {total: signs})
    return sums


def _slice(shape: tuple[int, ...], array: Array, *starts: Array | np.ndarray) -> list[Array]:
    """Slice an array at starts that are operands, so that slices of one shape can run as one."""
    if all(isinstance(start, np.ndarray) for start in starts):
        return [
            lax.slice(array, tuple(map(int, starts)), np.add(starts, shape, dtype=int).tolist())
        ]
    return [lax.dynamic_slice(array, starts, shape, allow_negative_indices=False)]


def _signed_sum(signs: np.ndarray, terms: Array) -> list[Array]:
    return [(signs.reshape(-1, *[1] * (terms.ndim - 1)) * terms).sum(axis=0)]


def _run_alone(operation: _Operation) -> None:
    """Run one operation, and store the results in its outputs."""
    inputs = operation.inputs
    arrays = [_stacked(inputs)] if operation.stacks else [value.alone() for value in inputs]
    for value, result in zip(operation.outputs, operation.function(*arrays), strict=True):
        value.array = result


def _run_together(operations: list[_Operation]) -> None:
    """Run operations of one kind under `vmap`, and give each output its row of the results."""
    columns = list(zip(*(operation.inputs for operation in operations), strict=True))
    axes = [0 if len(set(column)) > 1 else None for column in columns]
    arrays = [_stacked(c) if len(set(c)) > 1 else c[0].alone() for c in columns]
    moving = [index for index, axis in enumerate(axes) if axis == 0]

    def member(*own: Array) -> Sequence[Array]:
        given = dict(zip(moving, own, strict=True))
        return operations[0].function(*(given.get(i, a) for i, a in enumerate(arrays)))

    results = jax.vmap(member)(*(arrays[index] for index in moving))
    for row, operation in enumerate(operations):
        for value, stack in zip(operation.outputs, results, strict=True):
            value.stack, value.row = stack, row


def _stacked(values: Sequence[_Value]) -> Any:
    """Stack the values along a new first axis, with one gather for each stack that they are in."""
    if not any(value.stack is not None or isinstance(value.array, jax.Array) for value in values):
        return np.stack([value.array for value in values])
    sources: dict[int, int] = {}
    source = [sources.setdefault(id(value.stack), len(sources)) for value in values]
    order = np.argsort(source, kind="stable")
    blocks = []
    for _, positions in groupby(order, source.__getitem__):
        members = [values[position] for position in positions]
        if members[0].stack is None:
            blocks.append(jnp.stack([value.array for value in members]))
        else:
            blocks.append(_rows(members[0].stack, np.array([value.row for value in members])))
    return _rows(jnp.concatenate(blocks), np.argsort(order))


def _rows(stack: Array, rows: np.ndarray) -> Array:
    """Return `stack[rows]`, without a gather if the rows are consecutive."""
    if np.array_equal(rows, range(len(stack))):
        return stack
    if (np.diff(rows) == 1).all():
        return lax.slice_in_dim(stack, int(rows[0]), int(rows[-1]) + 1)
    return stack.at[rows.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
