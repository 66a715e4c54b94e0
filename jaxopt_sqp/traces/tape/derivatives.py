"""Differentiate a graph of scalar operations, by adding the derivatives to it as further nodes.

Nodes are referred to by their numbers in the graph (see `graph.py`), so a tangent or a weight here
is the number of a node, and `roots` are the nodes of a function's results. JAX supplies the
derivative rule for each operation. As in JAX, there is only a forward mode, and reverse mode is the
transpose of its result.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxopt_sqp.backend.unstable import JaxprEqn, eval_context
from jaxopt_sqp.traces.tape.graph import (
    CONSTANT,
    INPUT,
    ONE,
    PRODUCT,
    ZERO,
    Custom,
    Graph,
    Operation,
)
from jaxopt_sqp.traces.tape.reading import Nodes, Reader
from jaxopt_sqp.traces.walk import Traced, is_inexact, pruned, pushed, trace, type_of

# `rehearse` checks derivatives up to this order. The derivative of a solution needs two orders, and
# the second derivative of a solution needs a third.
REHEARSED_ORDERS = 3


@cache
def _rule(operation: Operation, position: int, dtype: np.dtype) -> Traced:
    """Trace the derivative of an operation with respect to its input at `position`.

    The trace takes the operation's inputs and then a tangent, and returns the result's tangent.
    """

    def slope(*values: jax.Array) -> jax.Array:
        def moved(value: jax.Array) -> jax.Array:
            return operation(*values[:position], value, *values[position + 1 : -1])

        return jax.jvp(moved, values[position : position + 1], values[-1:])[1]

    types = [jax.ShapeDtypeStruct((), dtype)] * (len(operation.dtypes) + 1)
    return pruned(trace(slope, *types)[0], kept=len(types))[0]


class Derivatives:
    """Adds derivatives to one graph, and remembers the rules that it has read for them.

    Each method raises `UnreadableError` if a rule does something that a graph cannot hold.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._slopes: dict[tuple[int, int], int] = {}
        self._custom_rules: dict[Hashable, Traced] = {}

    def push(self, order: Iterable[int], tangents: Mapping[int, int]) -> dict[int, int]:
        """Return the tangents of the nodes in `order`, given those of some inputs (forward mode).

        Both mappings take a node to the node of its tangent. Tangents that are zero are left out.
        """
        nodes, tangents, calls = self._graph.nodes, dict(tangents), dict[Custom, list[int]]()
        for number in order:
            kind, inputs, index = nodes[number]
            if tangents.keys().isdisjoint(inputs):
                continue
            total = ZERO
            if isinstance(kind, Custom):
                if kind not in calls:
                    calls[kind] = self._pushed_by_rule(kind, tangents)
                total = calls[kind][int(index)]
            else:
                for position, source in enumerate(inputs):
                    if source in tangents:
                        total = self._passed(number, position, tangents[source], total)
            if total != ZERO:
                tangents[number] = total
        return tangents

    def transpose(
        self, roots: Sequence[int], weights: Sequence[int], inputs: Sequence[int]
    ) -> list[int]:
        """Return the gradient of a weighted sum of roots, which must be linear in the `inputs`."""
        graph, linear, pulls = self._graph, set(inputs), dict.fromkeys(roots, ZERO)
        order = graph.ancestors(roots)
        for number in order:
            if not linear.isdisjoint(graph.nodes[number].inputs):
                linear.add(number)
        for root, weight in zip(roots, weights, strict=True):
            pulls[root] = graph.product(ONE, weight, pulls[root])
        for number in reversed(order):
            if (pull := pulls.get(number, ZERO)) != ZERO:
                for position, source in enumerate(graph.nodes[number].inputs[:3]):
                    if source in linear:
                        total = pulls.get(source, ZERO)
                        pulls[source] = self._passed(number, position, pull, total)
        return [pulls.get(number, ZERO) for number in inputs]

    def rehearse(self, order: Iterable[int]) -> None:
        """Read the rules that the first three derivatives of these nodes will need.

        An unreadable rule then fails at once, while the caller can still do without the tape.
        """
        nodes, seen = self._graph.nodes, set[Hashable]([CONSTANT, INPUT, PRODUCT])
        for _ in range(REHEARSED_ORDERS):
            known = len(nodes)
            for number in order:
                kind, inputs, _ = nodes[number]
                if (name := id(kind.equation) if isinstance(kind, Custom) else kind) not in seen:
                    seen.add(name)
                    self.push([number], dict.fromkeys(inputs, ONE))
            order = range(known, len(nodes))

    def jacobian(self, roots: Sequence[int], variables: Sequence[int]) -> np.ndarray:
        """Return the Jacobian's nodes, with a row for each root and a column for each variable.

        The nodes are made column by column, so that a program that computes them in order needs to
        hold few values at a time.
        """
        order = self._graph.ancestors(roots)
        columns = (self.push(order, {variable: ONE}) for variable in variables)
        return np.array([[column.get(root, ZERO) for root in roots] for column in columns]).T

    def hessian(
        self, roots: Sequence[int], weights: Sequence[int], variables: Sequence[int]
    ) -> np.ndarray:
        """Return the nodes of the Hessian of the weighted sum of the roots.

        The lower triangle is mirrored, so that a program never computes the upper one.
        """
        direction = self._graph.new_inputs(len(variables)).tolist()
        seeds = dict(zip(variables, direction, strict=True))
        tangents = self.push(self._graph.ancestors(roots), seeds)
        gradient = self.transpose([tangents.get(root, ZERO) for root in roots], weights, direction)
        found = np.tril(self.jacobian(gradient, variables))
        return found + np.tril(found, -1).T

    def _passed(self, number: int, position: int, change: int, total: int) -> int:
        """Return `total` plus `change` times the derivative of node `number` by one input."""
        graph = self._graph
        kind, inputs, _ = graph.nodes[number]
        if not isinstance(kind, Operation):
            return graph.product(ONE if position == 2 else inputs[1 - position], change, total)
        # Select the change, since multiplying by zero would let in a NaN that was not chosen.
        if kind.primitive.name == "select_n" and position:
            cases = (change if case == position else ZERO for case in range(1, len(inputs)))
            return graph.product(ONE, graph.apply(kind, inputs[0], *cases), total)

        def ruled(tangent: int) -> int:
            given = [Nodes(np.array(source)) for source in (*inputs, tangent)]
            return int(self._read(_rule(kind, position, graph.dtype), given)[0])

        if kind.primitive.name == "clamp":  # its rule also selects, and does not multiply
            return graph.product(ONE, ruled(change), total)
        if (number, position) not in self._slopes:
            self._slopes[number, position] = ruled(ONE)
        return graph.product(self._slopes[number, position], change, total)

    def _pushed_by_rule(self, call: Custom, tangents: Mapping[int, int]) -> list[int]:
        """Return the tangents of all the entries that a call with a custom derivative returns."""
        look_up = np.vectorize(lambda number: tangents.get(number, ZERO), [int])
        found = (
            look_up(a.numbers) if isinstance(a, Nodes) else np.array(ZERO) for a in call.operands
        )
        floats = (is_inexact(type_of(variable)) for variable in call.equation.invars)
        each = enumerate(zip(found, floats, strict=True))
        moving = {position: Nodes(own) for position, (own, able) in each if able and np.any(own)}
        rule = self._custom_rule(call.equation, tuple(moving))
        results = self._read(rule, [*call.operands, *moving.values()])
        return [number for result in results for number in result.ravel().tolist()]

    def _custom_rule(self, equation: JaxprEqn, moving: tuple[int, ...]) -> Traced:
        """Trace a call's custom JVP, with tangents for the operands at the `moving` positions."""
        key = id(equation), moving  # the id is safe, since the graph keeps the equation alive
        if key not in self._custom_rules:
            types = list(map(type_of, equation.invars))
            rule = trace(partial(pushed, equation), types, {i: types[i] for i in moving})[0]
            self._custom_rules[key] = pruned(rule, kept=len(rule.inputs))[0]
        return self._custom_rules[key]

    def _read(self, rule: Traced, given: list[Any]) -> list[np.ndarray]:
        """Add the operations of a traced rule to the graph, and return the nodes of its results."""
        reader = Reader(self._graph)
        with eval_context():
            return list(map(reader.numbers, reader.read(rule.jaxpr, *rule.constants, *given)))
