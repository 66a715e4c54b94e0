"""A traced function as a graph, with a program for its values and for each derivative."""

from contextlib import suppress
from threading import Lock
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.traces.facts import black_boxes, has_effects
from jaxopt_sqp.traces.table import optional
from jaxopt_sqp.traces.tape.derivatives import Derivatives
from jaxopt_sqp.traces.tape.graph import Graph, UnreadableError
from jaxopt_sqp.traces.tape.program import Program
from jaxopt_sqp.traces.tape.reading import Nodes, Reader
from jaxopt_sqp.traces.walk import Traced, trace


class Tape:
    """Its inputs are the variables, then the parameters, and then the Hessian's weights."""

    def __init__(self, traced: Traced) -> None:
        *data, x = traced.inputs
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

        self.parameters = trace(read, data)[0]
        self._given, self._derivatives = len(graph.inputs), Derivatives(graph, variables)
        self._programs: dict[int, Program | None] = {}
        self._lock = Lock()

    def program(self, order: int) -> Program | None:
        with self._lock:  # all programs add to one graph
            if order not in self._programs:
                self._programs[order] = None
                with optional("a tape"), suppress(UnreadableError):
                    self._programs[order] = self._build(order)
            return self._programs[order]

    def _build(self, order: int) -> Program:
        graph, roots = self._graph, self._roots.tolist()
        if order < 2:
            found = self._derivatives.jacobian(roots) if order else self._roots
            return Program.of(graph, found, self._given)
        found = self._derivatives.hessian(roots, graph.new_inputs(len(roots)))
        return Program.of(graph, found, len(graph.inputs))


_tapes: WeakKeyDictionary[Traced, Tape | None] = WeakKeyDictionary()


def tape_of(traced: Traced) -> Tape | None:
    """For a function of data and then x. None if it does something that a tape cannot hold."""
    if traced not in _tapes:
        tape = None
        with optional("a tape"), suppress(UnreadableError), jax.disable_jit(False):
            tape = None if black_boxes(traced) or has_effects(traced) else Tape(traced)
        _tapes[traced] = tape
    return _tapes[traced]
