"""Roll the repeated work of a long trace into array operations.

A Python loop over k terms traces k copies of its body, and compile time grows with that count, ten
times over for a Hessian. Equations that do the same thing at the same depth are run as one under
`vmap`, and a chain of additions becomes one sum. Only the order of those additions changes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxopt_sqp.backend.tracing import Traced, bind, calls_python, equations, trace, type_of

# A shorter trace compiles quickly as it is, and runs faster without the gathers that this adds.
MIN_EQUATIONS = 200
# Fewer equations than this are not worth gathering.
MIN_GROUP = 6
# Under `vmap` these would run branches and trips that a member does not take.
_CONTROL_FLOW = frozenset({"cond", "while"})


@dataclass(eq=False)
class _Value:
    """An array that is held alone, or as one row of a stack."""

    depth: int
    array: Any = None
    stack: Array | None = None
    row: int = 0

    def alone(self) -> Any:
        if self.array is None:
            assert self.stack is not None
            self.array = lax.index_in_dim(self.stack, self.row, keepdims=False)
        return self.array


@dataclass
class _Operation:
    kind: Hashable  # equal for operations that can run as one
    function: Callable[..., Sequence[Array]]
    inputs: list[_Value]
    outputs: list[_Value]
    stacks: bool = False  # the function takes its inputs as one stacked array


def vectorised(traced: Traced) -> Traced:
    """The same function of a trace that captured nothing, with a shorter trace if there is one."""
    jaxpr = traced.jaxpr
    if len(jaxpr.eqns) < MIN_EQUATIONS or jaxpr.effects:
        return traced
    shapes = [variable.aval for variable in jaxpr.invars]
    shorter, _ = trace(lambda *args: _evaluate(jaxpr, traced.constants, args), *shapes)
    if len(shorter.jaxpr.eqns) >= len(jaxpr.eqns):
        return traced
    return Traced(shorter.jaxpr, shorter.constants, traced.output)


def _evaluate(jaxpr: Jaxpr, constants: Sequence[Any], args: Sequence[Array]) -> list[Array]:
    graph = _Graph(jaxpr, [*constants, *args])
    groups: dict[tuple[int, Hashable], list[_Operation]] = defaultdict(list)
    for operation in graph.operations.values():
        groups[operation.outputs[0].depth, operation.kind].append(operation)
    for key in sorted(groups, key=lambda key: key[0]):
        if len(groups[key]) >= MIN_GROUP and key[1] is not None:
            _run_together(groups[key])
        else:
            for operation in groups[key]:
                _run_alone(operation)
    return [graph.read(variable).alone() for variable in jaxpr.outvars]


class _Graph:
    """The operations of a trace, each only once."""

    def __init__(self, jaxpr: Jaxpr, arrays: Sequence[Any]) -> None:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        self._values: dict[Hashable, _Value] = {
            variable: _Value(0, array) for variable, array in zip(variables, arrays, strict=True)
        }
        self.operations: dict[Hashable, _Operation] = {}
        sums = _long_sums(jaxpr)
        for equation in jaxpr.eqns:
            if equation.outvars and (terms := sums.get(equation.outvars[0])) is not None:
                if terms:
                    signs = np.array(
                        [sign for sign, _ in terms], type_of(equation.outvars[0]).dtype
                    )
                    inputs = [self.read(term) for _, term in terms]
                    self._add(equation, None, partial(_signed_sum, signs), inputs, stacks=True)
            else:
                self._add_equation(equation)

    def read(self, variable: Any) -> _Value:
        if not isinstance(variable, Literal):
            return self._values[variable]
        return self._constant(np.asarray(variable.val, type_of(variable).dtype))

    def _constant(self, array: np.ndarray) -> _Value:
        key = array.dtype, array.shape, array.tobytes()
        return self._values.setdefault(key, _Value(0, array))

    def _add_equation(self, equation: JaxprEqn) -> None:
        name, params = equation.primitive.name, equation.params
        inputs = [self.read(variable) for variable in equation.invars]
        types = tuple((type_of(v).shape, type_of(v).dtype) for v in equation.invars)
        shape = type_of(equation.outvars[0]).shape
        if name == "slice" and params["strides"] is None:
            starts = [
                self._constant(np.array(start, np.int32)) for start in params["start_indices"]
            ]
            self._add(equation, (name, types, shape), partial(_slice, shape), inputs + starts)
        elif _joins_rows(equation) and len(inputs) >= MIN_GROUP and len(set(types)) == 1:
            self._add(equation, None, lambda rows: [rows.reshape(shape)], inputs, stacks=True)
        else:
            kind = (name, types, *params.items()) if _can_group(equation) else None
            self._add(equation, kind, partial(bind, equation), inputs)

    def _add(
        self,
        equation: JaxprEqn,
        kind: Hashable,
        function: Callable[..., Sequence[Array]],
        inputs: list[_Value],
        stacks: bool = False,
    ) -> None:
        key = id(equation) if kind is None else (kind, *inputs)
        if key not in self.operations:
            depth = 1 + max((value.depth for value in inputs), default=0)
            outputs = [_Value(depth) for _ in equation.outvars]
            self.operations[key] = _Operation(kind, function, inputs, outputs, stacks)
        self._values.update(zip(equation.outvars, self.operations[key].outputs, strict=True))


def _long_sums(jaxpr: Jaxpr) -> dict[Any, list[tuple[int, Any]]]:
    """The signed terms of each long chain of additions. Its partial sums get an empty list."""
    reads = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    uses = Counter(variable for variable in reads if not isinstance(variable, Literal))
    chains: dict[Any, tuple[list[tuple[int, Any]], list[Any]]] = {}
    for equation in jaxpr.eqns:
        sign = {"add": 1, "sub": -1}.get(equation.primitive.name)
        if sign is None or len({type_of(v).shape for v in equation.invars}) > 1:
            continue
        (left, right), (total,) = equation.invars, equation.outvars
        if not jnp.issubdtype(type_of(total).dtype, jnp.floating):
            continue
        continues = not isinstance(left, Literal) and left in chains and uses[left] == 1
        terms, partial_sums = chains[total] = chains.pop(left) if continues else ([(1, left)], [])
        terms.append((sign, right))
        partial_sums.append(total)
    sums: dict[Any, list[tuple[int, Any]]] = {}
    for total, (terms, partial_sums) in chains.items():
        if len(terms) >= MIN_GROUP:
            sums.update({variable: [] for variable in partial_sums} | {total: terms})
    return sums


def _joins_rows(equation: JaxprEqn) -> bool:
    axis = {"concatenate": "dimension", "stack": "axis"}.get(equation.primitive.name)
    return axis is not None and equation.params[axis] == 0


def _can_group(equation: JaxprEqn) -> bool:
    inside = list(jaxprs_in_params(equation.params))
    names = {equation.primitive.name, *(e.primitive.name for j in inside for e in equations(j))}
    if names & _CONTROL_FLOW or any("callback" in name or "ffi" in name for name in names):
        return False
    arrays = (type_of(variable) for variable in (*equation.invars, *equation.outvars))
    plain = all(isinstance(array.dtype, np.dtype) for array in arrays)
    return plain and not any(map(calls_python, inside))


def _slice(shape: tuple[int, ...], array: Array, *starts: Any) -> list[Array]:
    if all(isinstance(start, np.ndarray) for start in starts):
        return [
            lax.slice(array, tuple(map(int, starts)), np.add(starts, shape, dtype=int).tolist())
        ]
    return [lax.dynamic_slice(array, starts, shape, allow_negative_indices=False)]


def _signed_sum(signs: np.ndarray, terms: Array) -> list[Array]:
    return [(signs.reshape(-1, *[1] * (terms.ndim - 1)) * terms).sum(axis=0)]


def _run_alone(operation: _Operation) -> None:
    inputs = operation.inputs
    arrays = [_stacked(inputs)] if operation.stacks else [value.alone() for value in inputs]
    for value, result in zip(operation.outputs, operation.function(*arrays), strict=True):
        value.array = result


def _run_together(operations: list[_Operation]) -> None:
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
    """The values along a new first axis, with one gather for each stack that they come from."""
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
    if (np.diff(rows) == 1).all():
        return lax.slice_in_dim(stack, int(rows[0]), int(rows[-1]) + 1)
    return stack.at[rows.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
