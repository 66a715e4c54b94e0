"""A traced function as a graph, with a program for its values and for each derivative."""

from contextlib import suppress
from threading import Lock
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.tape.derivatives import Derivatives
from jaxopt_sqp.algebra.tape.graph import Graph, UnreadableError
from jaxopt_sqp.algebra.tape.program import Program
from jaxopt_sqp.algebra.tape.reading import Nodes, Reader
from jaxopt_sqp.backend.tracing import trace
from jaxopt_sqp.problem.smooth import Smooth


class Tape:
    """Its inputs are the variables, then the parameters, and then the Hessian's weights."""

    def __init__(self, function: Smooth) -> None:
        traced, (data, x) = function.traced, function.arguments
        self._graph = graph = Graph(x.dtype)
        variables, reader = graph.new_inputs(x.size), Reader(graph)

        def read(data: list[Array]) -> Array:
            results = reader.read(
                traced.jaxpr, *traced.constants, *data, Nodes(np.array(variables))
            )
            self._roots = reader.numbers(results[0]).ravel()
            return jnp.concatenate(
                [np.zeros(0, x.dtype), *(a.astype(x.dtype).ravel() for a in reader.parameters)]
            )

        self.parameters = trace(read, list(data.values()))[0]
        self._given, self._derivatives = len(graph.inputs), Derivatives(graph, variables)
        self._programs: dict[int, Program | None] = {}
        self._lock = Lock()

    def program(self, order: int) -> Program | None:
        with self._lock:  # all programs add to one graph
            if order not in self._programs:
                self._programs[order] = None
                with suppress(UnreadableError):
                    self._programs[order] = self._build(order)
            return self._programs[order]

    def _build(self, order: int) -> Program:
        graph, roots = self._graph, self._roots.tolist()
        if order < 2:
            found = self._derivatives.jacobian(roots) if order else self._roots
            return Program.of(graph, found, self._given)
        found = self._derivatives.hessian(roots, graph.new_inputs(len(roots)))
        return Program.of(graph, found, len(graph.inputs))


_tapes: WeakKeyDictionary[Smooth, Tape | None] = WeakKeyDictionary()


def tape_of(function: Smooth) -> Tape | None:
    """None if the function does something that a tape cannot hold."""
    if function not in _tapes:
        tape = None
        with suppress(UnreadableError), jax.disable_jit(False):
            plain = not (function.calls_python or function.traced.jaxpr.effects)
            tape = Tape(function) if plain else None
        _tapes[function] = tape
    return _tapes[function]
