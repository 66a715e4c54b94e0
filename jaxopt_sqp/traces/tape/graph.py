"""Represent a function as a graph of operations on single numbers.

A node is referred to by its number, which is its position in the graph. Equal nodes are merged, so
nothing is computed twice. All values have one floating-point dtype, which is the graph's.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.unstable import JaxprEqn, Primitive

# The kinds of node, besides an `Operation` and a `Custom`. A `PRODUCT` computes a·b + c.
CONSTANT, INPUT, PRODUCT = "constant", "input", "product"
# The numbers of the five constants that begin every graph. Three of them are zeros. A product with
# the factor `ZERO` is left out. A product with the factor `PLUS_ZERO` is computed, and so may be
# NaN. A product with nothing to add adds `MINUS_ZERO`, which keeps the sign of a zero result.
ZERO, ONE, MINUS_ONE, MINUS_ZERO, PLUS_ZERO = range(5)


class UnreadableError(Exception):
    """The function does something that a graph cannot hold."""


@dataclass(frozen=True)
class Operation:
    """One of JAX's elementwise primitives, with its parameters.

    Booleans and integers pass in and out as floats, and are converted to `dtypes` for the call.
    """

    primitive: Primitive
    params: tuple[tuple[str, Hashable], ...]
    dtypes: tuple[np.dtype, ...]  # of the primitive's operands

    def __call__(self, *values: Array) -> Array:
        typed = (value.astype(dtype) for value, dtype in zip(values, self.dtypes, strict=False))
        return jnp.asarray(self.primitive.bind(*typed, **dict(self.params)), values[0].dtype)


@dataclass(frozen=True, eq=False)
class Custom:
    """A call of a function that has a custom derivative (`jax.custom_jvp`).

    Each entry of the call's results is a node of this kind. The first three inputs of that node
    give its value as a·b + c, like those of a product. Its other inputs are the entries of the
    call's operands, on which its derivative depends.
    """

    equation: JaxprEqn
    operands: list[Any]  # each is a constant array, or a `reading.Nodes`


class Node(NamedTuple):
    kind: str | Operation | Custom
    inputs: tuple[int, ...] = ()  # the numbers of the nodes that it is computed from
    label: float = 0  # a constant's value, or this entry's index among the results of a `Custom`


class Graph:
    """A growing list of nodes, in which each node comes after its inputs.

    The methods that make a node return its number, which is that of an equal node if there is one.
    """

    def __init__(self, dtype: np.dtype, limit: float) -> None:
        """Start a graph that raises `UnreadableError` beyond `limit` nodes, not counting inputs."""
        self.dtype, self.limit = dtype, limit
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._values: dict[int, float] = {}
        for value in 0, 1, -1:
            self.constant(value)
        self.nodes += Node(CONSTANT, (), -0.0), Node(CONSTANT, (), 0.0)

    def _add(self, node: Node) -> int:
        if len(self._numbers) >= self.limit:
            raise UnreadableError
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def holds(self, dtype: np.dtype) -> bool:
        """Return whether the graph's floats can represent every number of this dtype."""
        if not isinstance(dtype, np.dtype):  # such as that of a random key
            return False
        return dtype == self.dtype or (
            dtype.kind in "biuf" and dtype.itemsize < self.dtype.itemsize
        )

    def constant(self, value: float) -> int:
        number = self._add(Node(CONSTANT, (), float(value)))
        self._values[number] = float(value)
        return number

    def new_inputs(self, size: int) -> np.ndarray:
        """Add `size` input nodes, and return their numbers."""
        self.nodes.extend([Node(INPUT)] * size)
        return np.arange(len(self.nodes) - size, len(self.nodes))

    def product(self, a: int, b: int, c: int = ZERO) -> int:
        """Return the node of a·b + c, with constants folded.

        A product with the factor `ZERO` is left out, which is what keeps derivatives sparse.
        """
        values = self._values
        if ZERO in (a, b):
            return c
        if a in values and b in values:
            if c in values:
                return self.constant(values[a] * values[b] + values[c])
            a, b = ONE, self.constant(values[a] * values[b])
        a, b = min(a, b), max(a, b)
        return b if a == ONE and c == ZERO else self._add(Node(PRODUCT, (a, b, c or MINUS_ZERO)))

    def apply(self, operation: Operation, *inputs: int) -> int:
        return self._add(Node(operation, inputs))

    def result_of(self, call: Custom, index: int, value: int, operands: list[int]) -> int:
        """Return a node for entry `index` of a custom call's results, equal to node `value`."""
        return self._add(Node(call, (ONE, value, MINUS_ZERO, *operands), index))

    def ancestors(self, roots: Iterable[int]) -> list[int]:
        """Return the roots and all nodes that they are computed from, in increasing order."""
        needed, latest = set[int](), set(roots)
        while latest:
            needed |= latest
            latest = {source for number in latest for source in self.nodes[number].inputs}
            latest = {number for number in latest if number not in needed}
        return sorted(needed)
