"""Put one stage of a control problem on a tape, with programs for its whole Jacobian and Hessian.

A stage is one time step, and a tape is a list of scalar instructions that XLA need not compile. A
stage's function has few variables and is evaluated at many points. So each entry of a derivative
gets its own instructions, which leave out the zeros, and each instruction works on many of the
points at once.
"""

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
from jaxopt_sqp.traces.tape.program import Instructions
from jaxopt_sqp.traces.tape.reading import Nodes, Reader
from jaxopt_sqp.traces.walk import Traced, trace

# The most nodes in the graph of a stage and its derivatives. Python makes this many in about two
# seconds.
MAX_STAGE_NODES = 2**19


class StageTape:
    """The graph of a stage's function, from which programs for its derivatives are built on demand.

    Whatever does not depend on the variables stays ordinary JAX code. The trace `parameters` holds
    that code, and maps the function's data to one vector. A program takes the variables, then that
    vector, and then, for the Hessian, a weight for each of the function's results.
    """

    def __init__(self, traced: Traced) -> None:
        *data, x = traced.inputs
        self._graph = graph = Graph(x.dtype, MAX_STAGE_NODES)
        variables, reader = graph.new_inputs(x.size), Reader(graph)

        def read(data: list[Array]) -> Array:
            results = reader.read(traced.jaxpr, *traced.constants, *data, Nodes(variables))
            self._roots = reader.numbers(results[0]).ravel().tolist()
            arrays = (array.astype(x.dtype).ravel() for array, _ in reader.inputs.values())
            return jnp.concatenate([np.zeros(0, x.dtype), *arrays])

        self.parameters = trace(read, data)[0]
        parameters = (numbers for _, numbers in reader.inputs.values())
        self._variables = variables.tolist()
        self._given = np.concatenate([variables, *parameters], axis=None).tolist()
        self._derivatives = Derivatives(graph)
        self._programs: dict[int, Instructions | None] = {}
        self._lock = Lock()

    def program(self, order: int) -> Instructions | None:
        """Return the program for the values (order 0), the Jacobian (1) or the Hessian (2).

        The Hessian is that of the weighted sum of the results. The result is None if the graph
        cannot hold the derivative.
        """
        with self._lock:  # all programs add to one graph
            if order not in self._programs:
                self._programs[order] = None
                with optional("a tape"), suppress(UnreadableError):
                    self._programs[order] = self._build(order)
            return self._programs[order]

    def _build(self, order: int) -> Instructions:
        graph, roots = self._graph, self._roots
        if order < 2:
            found = self._derivatives.jacobian(roots, self._variables) if order else np.array(roots)
            return Instructions.of(graph, found, self._given)
        weights = graph.new_inputs(len(roots)).tolist()
        found = self._derivatives.hessian(roots, weights, self._variables)
        return Instructions.of(graph, found, self._given + weights)


_tapes: WeakKeyDictionary[Traced, StageTape | None] = WeakKeyDictionary()


def tape_of(traced: Traced) -> StageTape | None:
    """Return the cached tape of a function that takes its data and then x.

    The result is None if the function does something that a tape cannot hold.
    """
    if traced not in _tapes:
        tape = None
        with optional("a tape"), suppress(UnreadableError), jax.disable_jit(False):
            tape = None if black_boxes(traced) or has_effects(traced) else StageTape(traced)
        _tapes[traced] = tape
    return _tapes[traced]
