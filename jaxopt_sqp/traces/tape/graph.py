"""A function as a graph of operations on single numbers, in which nothing is computed twice."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.unstable import JaxprEqn, Primitive

# The kinds of node, besides an `Operation` and a `Custom`. A product is a·b + c.
CONSTANT, INPUT, PRODUCT = "constant", "input", "product"
# The first nodes. A product with `ZERO` is left out, whereas one with `PLUS_ZERO` is computed, and
# so may be NaN. A product can add `MINUS_ZERO` without losing the sign of a zero.
ZERO, ONE, MINUS_ONE, MINUS_ZERO, PLUS_ZERO = range(5)


class UnreadableError(Exception):
    """The function does something that a graph cannot hold."""


@dataclass(frozen=True)
class Operation:
    """One of JAX's elementwise primitives. Flags and integers pass in and out as floats."""

    primitive: Primitive
    params: tuple[tuple[str, Hashable], ...]
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *values: Array) -> Array:
        typed = (value.astype(dtype) for value, dtype in zip(values, self.dtypes, strict=False))
        return jnp.asarray(self.primitive.bind(*typed, **dict(self.params)), values[0].dtype)


@dataclass(frozen=True, eq=False)
class Custom:
    """A call of a function that has a rule of its own for its derivative.

    Each entry of its results is a node of this kind. The first three inputs of that node give its
    value, as those of a product do, and the others are the entries of the call's operands.
    """

    equation: JaxprEqn
    operands: list[Any]


class Node(NamedTuple):
    kind: str | Operation | Custom
    inputs: tuple[int, ...] = ()
    label: float = 0  # a constant's value, or the place among the results of a `Custom`


class Graph:
    """Nodes are numbered in the order in which they were made, so each follows its inputs."""

    def __init__(self, dtype: np.dtype, limit: float) -> None:
        """Any computed node beyond the `limit` raises `UnreadableError`."""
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
        """Whether its own floats can stand for every number of this type."""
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
        self.nodes.extend([Node(INPUT)] * size)
        return np.arange(len(self.nodes) - size, len(self.nodes))

    def product(self, a: int, b: int, c: int = ZERO) -> int:
        """a·b + c. Leaving out what a zero makes needless is what keeps derivatives sparse."""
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
        return self._add(Node(call, (ONE, value, MINUS_ZERO, *operands), index))

    def ancestors(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that they are computed from, in order."""
        needed, latest = set[int](), set(roots)
        while latest:
            needed |= latest
            latest = {source for number in latest for source in self.nodes[number].inputs}
            latest = {number for number in latest if number not in needed}
        return sorted(needed)
