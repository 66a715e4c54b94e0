"""Translate a trace into a graph of scalar operations, with a node for each entry of each array.

Calls are inlined and scans are unrolled. Anything that a graph cannot hold raises
`UnreadableError`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import is_concrete
from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, Tracer, eval_context, scan_sizes
from jaxopt_sqp.traces.on_numpy import MOVES, evaluate
from jaxopt_sqp.traces.table import CALL, ENTRYWISE, MOVE, TAPE, has, understands
from jaxopt_sqp.traces.tape.graph import (
    MINUS_ONE,
    MINUS_ZERO,
    ONE,
    PLUS_ZERO,
    ZERO,
    Custom,
    Graph,
    Operation,
    UnreadableError,
)
from jaxopt_sqp.traces.walk import as_matrices, body_of, interpret, opened, type_of

# A product of matrices with more multiplications than this is better left to a library.
MAX_PRODUCT = 2048

# The primitives that pick entries by indices. Each is listed with the number of its first operands
# that hold entries, and its other operands are the indices.
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


@dataclass(frozen=True)
class Nodes:
    """An array whose entries are nodes of the graph."""

    numbers: np.ndarray


class Reader:
    """An interpreter that adds the equations of a trace to a graph.

    Each value is `Nodes`, a constant array, or a tracer of an outer trace that JAX is making. An
    equation with no `Nodes` among its operands is evaluated at once, or is added to that outer
    trace.

    Unless the reader is `exact`, it leaves out a product with a constant zero, although that
    product would be NaN if the other factor is.
    """

    def __init__(self, graph: Graph, exact: bool = False) -> None:
        self.graph, self._exact = graph, exact
        # The graph's floats hold every integer up to this one exactly.
        self._whole = 1 / np.finfo(graph.dtype).eps
        # The tracers that have become inputs of the graph, each with its nodes, by the tracer's id.
        self.inputs: dict[int, tuple[Array, np.ndarray]] = {}

    def read(self, jaxpr: Jaxpr, *given: Any) -> list[Any]:
        """Read a trace, given its constants and then its arguments, and return its results."""
        return interpret(jaxpr, given, self.apply, lambda a: np.asarray(a.val, type_of(a).dtype))

    def numbers(self, value: Any) -> np.ndarray:
        """Return the node of each entry of a value, adding constants or inputs as needed."""
        if isinstance(value, Nodes):
            return value.numbers
        if value.dtype.kind == "f" and value.dtype.itemsize > self.graph.dtype.itemsize:
            raise UnreadableError
        if not isinstance(value, Tracer):
            if value.dtype.kind in "iu" and (abs(value) > self._whole).any():
                raise UnreadableError
            found = _each(self.graph.constant, np.asarray(value))
            if self._exact and not found.all():
                return np.where(
                    found == ZERO, np.where(np.signbit(value), MINUS_ZERO, PLUS_ZERO), found
                )
            return found
        if id(value) not in self.inputs:
            self.inputs[id(value)] = value, self.graph.new_inputs(value.size).reshape(value.shape)
        return self.inputs[id(value)][1]

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        """Read one equation, and return its results."""
        name, varies = equation.primitive.name, any(isinstance(value, Nodes) for value in inputs)
        if has(CALL, equation) and understands(TAPE, equation):
            body, constants = opened(body_of(equation))
            results = self.read(body, *constants, *inputs)
            return (
                self._with_rule(equation, inputs, results) if varies and name != "jit" else results
            )
        if not varies:
            return evaluate(equation, inputs)
        if not understands(TAPE, equation):
            raise UnreadableError
        if name == "scan":
            return self._unrolled(equation, inputs)
        moves = has(MOVE, equation)
        if not all(self._fits(type_of(variable).dtype, moves) for variable in equation.outvars):
            raise UnreadableError
        return [Nodes(np.asarray(a)) for a in _listed(self._nodes(equation, inputs))]

    def _fits(self, dtype: np.dtype, moves: bool) -> bool:
        """Return whether the graph's floats can hold results of this dtype, and round them alike.

        An operation that only `moves` entries rounds nothing, so it may have a narrower dtype.
        """
        return (
            dtype == self.graph.dtype or dtype.kind in "bi" or (moves and self.graph.holds(dtype))
        )

    def _with_rule(self, equation: JaxprEqn, inputs: list[Any], results: list[Any]) -> list[Any]:
        """Wrap the results of a call with a custom derivative in nodes that remember the call."""
        floats = all(type_of(variable).dtype == self.graph.dtype for variable in equation.outvars)
        if not floats or equation.params["num_consts"]:
            raise UnreadableError
        operands = [Nodes(self.numbers(a)) if isinstance(a, Tracer) else a for a in inputs]
        sources = [n for a in operands if isinstance(a, Nodes) for n in a.numbers.ravel().tolist()]
        call, places = Custom(equation, operands), count()

        def result(value: int) -> int:
            return self.graph.result_of(call, next(places), value, sources)

        return [Nodes(_each(result, self.numbers(value).copy())) for value in results]

    def _nodes(self, equation: JaxprEqn, inputs: list[Any]) -> np.ndarray | list[np.ndarray]:
        """Return the nodes of the results of an equation that is neither a call nor a scan."""
        name, params, product = equation.primitive.name, equation.params, self.graph.product
        if name in _INDEXED or name in ("scatter", "scatter-add"):
            return self._indexed(equation, inputs)
        arrays = [self.numbers(value) for value in inputs]
        if has(MOVE, equation):
            return MOVES[name](*arrays, **params)
        before, after = (type_of(own[0]).dtype for own in (equation.invars, equation.outvars))
        if name in ("copy", "convert_element_type") and before.kind == after.kind == "f":
            return arrays[0]  # the result has the graph's type, which is at least as wide
        if before == after == self.graph.dtype:
            a, b = arrays[0], arrays[-1]
            linear = {"add": (ONE, a), "add_any": (ONE, a), "sub": (MINUS_ONE, a)}
            if name == "neg":
                return _each(product, a, MINUS_ONE)
            if name in linear:
                return _each(product, b, *linear[name])
            if name in ("mul", "square"):
                return _each(product, a, b)
            if name == "integer_pow" and params["y"] > 0:
                return reduce(partial(_each, product), [a] * params["y"])
            if name == "reduce_sum":
                ones = np.full([a.shape[axis] for axis in params["axes"]], ONE)
                return self._contracted(a, ones, ((params["axes"], range(ones.ndim)), ((), ())))
            if name == "dot_general":
                return self._contracted(a, b, params["dimension_numbers"])
        if not has(ENTRYWISE, equation) or len(arrays) > 3:
            raise UnreadableError
        dtypes = tuple(type_of(variable).dtype for variable in equation.invars)
        operation = Operation(equation.primitive, tuple(params.items()), dtypes)
        return _each(partial(self.graph.apply, operation), *arrays)

    def _contracted(self, left: np.ndarray, right: np.ndarray, axes: Any) -> np.ndarray:
        """Return the nodes of a `dot_general` whose dimension numbers are `axes`."""
        left, right, shape = as_matrices(left, right, axes)
        if left.size * right.shape[1] > MAX_PRODUCT:
            raise UnreadableError
        total = np.full((*left.shape[:2], right.shape[1]), ZERO)
        for j in range(left.shape[2]):
            total = _each(self.graph.product, left[:, :, None, j], right[:, None, :, j], total)
        return total.reshape(shape)

    def _indexed(self, equation: JaxprEqn, inputs: list[Any]) -> np.ndarray:
        """Return the nodes that result from a gather, a scatter or a dynamic slice or update.

        The indices must be constants. JAX's own primitive is applied to the numbers of the nodes.
        They are passed as floats, so that an index out of bounds shows as NaN.
        """
        primitive, params = equation.primitive, equation.params
        held = range(_INDEXED[primitive.name]) if primitive.name in _INDEXED else (0, 2)
        indices = [value for i, value in enumerate(inputs) if i not in held]
        known = is_concrete(indices) and not any(isinstance(value, Nodes) for value in indices)
        if not known or len(self.graph.nodes) > self._whole:
            raise UnreadableError
        if type_of(equation.outvars[0]).dtype != self.graph.dtype:
            raise UnreadableError
        arrays = [
            self.numbers(a).astype(self.graph.dtype) if i in held else a
            for i, a in enumerate(inputs)
        ]
        if "scatter" in primitive.name and params["mode"] != lax.GatherScatterMode.CLIP:
            params = params | {"mode": lax.GatherScatterMode.FILL_OR_DROP}  # as XLA does anyway
        move = partial(primitive.bind, **params)
        with eval_context():
            if primitive.name != "scatter-add":
                found = np.asarray(move(*arrays))
                return np.where(np.isnan(found), self.graph.constant(np.nan), found).astype(int)
            total, terms = arrays[0].astype(int).ravel(), arrays[2].astype(int).ravel()
            places = jnp.arange(1, total.size + 1, dtype=self.graph.dtype).reshape(arrays[0].shape)
            (targets,) = jax.vjp(partial(move, *arrays[:2]), arrays[2])[1](places)
        for target, term in zip(np.asarray(targets, int).ravel() - 1, terms.tolist(), strict=True):
            if target >= 0:
                total[target] = self.graph.product(ONE, term, int(total[target]))
        return total.reshape(places.shape)

    def _unrolled(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        """Read a scan by reading its body once for each step."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        constants, carried = scan_sizes(equation)
        given = constants + carried
        if not length:
            raise UnreadableError
        carry, order, rows = (inputs[constants:given], -1 if equation.params["reverse"] else 1, [])
        for step in range(length)[::order]:
            own = [
                Nodes(a.numbers[step, ...]) if isinstance(a, Nodes) else a[step]
                for a in inputs[given:]
            ]
            results = self.read(body.jaxpr, *body.consts, *inputs[:constants], *carry, *own)
            carry = results[:carried]
            rows.append([self.numbers(value) for value in results[carried:]])
        return [*carry, *(Nodes(np.stack(column)) for column in zip(*rows[::order], strict=True))]


def _each(function: Callable[..., int], *arrays: np.ndarray | int) -> np.ndarray:
    """Apply a function of node numbers to each entry of the arrays, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), int)


def _listed(results: np.ndarray | list[np.ndarray]) -> list[np.ndarray]:
    return list(results) if isinstance(results, Sequence) else [results]
