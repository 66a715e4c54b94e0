"""Put the scalar work of a long trace on tapes, so that compile time does not grow with its length.

A tape is one primitive that runs a graph of scalar operations as a list of instructions, which XLA
need not compile. An equation that the graph cannot hold, or that works on large arrays, is left to
JAX, and its results become further inputs of the graph.

That divides the trace into *phases*. The arguments are in phase 0, an equation is in the latest
phase of its operands, and the results of an equation that is left to JAX are in the next phase.
Each phase that has enough equations becomes one tape.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.unstable import JaxprEqn, Literal, eval_context
from jaxopt_sqp.traces.facts import is_own_call, length_of
from jaxopt_sqp.traces.table import CALL, FLOW, MOVE, PLAIN, TAPE, has, optional, understands
from jaxopt_sqp.traces.tape.derivatives import Derivatives
from jaxopt_sqp.traces.tape.graph import Graph, UnreadableError
from jaxopt_sqp.traces.tape.primitive import Tape
from jaxopt_sqp.traces.tape.reading import Nodes, Reader
from jaxopt_sqp.traces.walk import (
    Traced,
    bind,
    body_of,
    equations_in,
    interpret,
    opened,
    trace,
    type_of,
)
from jaxopt_sqp.traces.work import work_in

# A tape compiles faster than this many scalar equations do. So a stepwise solve, which runs on
# NumPy and compiles only the user's functions, uses a tape that replaces at least this many.
MIN_STEPWISE_EQUATIONS = 60
# A tape runs more slowly than compiled equations. So a compiled solve, which is likely to run
# often, uses tapes only if they replace at least this many.
MIN_COMPILED_EQUATIONS = 300
# An equation goes on a tape only if it has fewer scalar operations than this. Python takes as long
# to record this many as XLA takes to compile one equation.
MAX_WIDTH = 128
# The most nodes in a function's graph. The derivatives of a function of this size take about ten
# seconds to record.
MAX_NODES = 2**17
# The most entries in an array that a tape reads from, since each entry takes a node of the graph.
MAX_INPUT_SIZE = 2**20


@dataclass(eq=False)
class _Value:
    """An array in the trace, which is either a constant or is computed in some phase."""

    kind: Any  # its shape and dtype
    phase: int = 0
    constant: Any = None  # its value, or None if it is not a constant
    nodes: Nodes | None = None  # its entries in the graph, once it has any
    is_read: bool = False  # whether the graph computes it, as opposed to taking it as an input


class _Step(NamedTuple):
    """An equation of the trace, with its operands and results."""

    equation: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]


def shortened(traced: Traced) -> Traced:
    """Return the same function with tapes in place of its long scalar parts, if it has any."""
    if length_of(traced) < MIN_STEPWISE_EQUATIONS or traced.jaxpr.effects:
        return traced
    with optional("a tape"), suppress(UnreadableError), jax.disable_jit(False):
        return on_tapes(traced, MIN_STEPWISE_EQUATIONS)
    return traced


def on_tapes(traced: Traced, least: float) -> Traced:
    """Return the function with a tape for each phase where that saves `least` equations or more."""
    recording = _Recording(traced)
    phases = {phase for phase, saved in recording.savings.items() if saved >= least}
    if not phases:
        return traced
    short = trace(partial(recording.replay, phases), *traced.inputs)[0]
    return replace(short, output=traced.output)


def is_scalar_work(given: list[JaxprEqn]) -> bool:
    """Return whether these equations work on small arrays, and have derivatives in both modes."""
    inside = (own for equation in given for own in equations_in(equation))
    return all(
        has(PLAIN | TAPE, own) and (has(CALL, own) or _width(own) < MAX_WIDTH) for own in inside
    )


def _width(equation: JaxprEqn) -> float:
    """Return about how many scalar operations an equation would take on a tape.

    For an equation that joins or splits arrays, the count is per array. For a call, it is the
    largest count of any equation inside.
    """
    if has(CALL, equation):
        return max(map(_width, opened(body_of(equation))[0].eqns), default=0)
    if has(MOVE, equation):
        entries = sum(type_of(variable).size for variable in equation.outvars)
        return entries / max(len(equation.invars), len(equation.outvars))
    return work_in(equation)


class _Recording:
    """The equations of a trace by phase, with a graph of those that can go on a tape.

    `savings` has, for each phase, the number of equations that its tape would save compiling, less
    the cost of recording them.
    """

    def __init__(self, traced: Traced) -> None:
        self._graph = Graph(traced.inputs[-1].dtype, MAX_NODES)
        self._reader, self._inputs = Reader(self._graph, exact=True), list[_Value]()
        self._steps: dict[int, list[_Step]] = defaultdict(list)
        self.savings: dict[int, float] = defaultdict(float)
        self._arguments = list(map(_Value, traced.inputs))
        with eval_context():
            self._results = self._walk(traced.jaxpr, traced.constants, self._arguments)
        self._graph.limit = np.inf
        self._rules = Derivatives(self._graph)

    def _walk(self, jaxpr: Any, constants: Sequence[Any], given: list[_Value]) -> list[_Value]:
        known = [_Value(jax.typeof(value), constant=value) for value in constants]
        return interpret(jaxpr, [*known, *given], self._record, _literal)

    def _record(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """Add an equation to its phase, and to the graph if possible, and return its results."""
        if equation.primitive.name == "jit" and not is_own_call(equation):
            return self._walk(*opened(body_of(equation)), inputs)
        phase, kinds = max((a.phase for a in inputs), default=0), map(type_of, equation.outvars)
        try:
            found = self._read(equation, inputs)
        except UnreadableError:
            outputs = [_Value(kind, phase + 1) for kind in kinds]
        else:
            if not any(isinstance(result, Nodes) for result in found):
                return [_Value(kind, constant=a) for kind, a in zip(kinds, found, strict=True)]
            pairs = zip(kinds, map(self._reader.numbers, found), strict=True)
            outputs = [_Value(kind, phase, None, Nodes(numbers), True) for kind, numbers in pairs]
        self._steps[phase].append(_Step(equation, inputs, outputs))
        return outputs

    def _read(self, equation: JaxprEqn, inputs: list[_Value]) -> list[Any]:
        """Add an equation to the graph and count the saving, or raise `UnreadableError`."""
        inside = list(equations_in(equation))
        if not all(understands(TAPE, own) and not has(FLOW, own) for own in inside):
            raise UnreadableError
        if not (width := _width(equation)) < MAX_WIDTH:
            raise UnreadableError
        found = self._reader.apply(equation, [self._operand(a) for a in inputs])
        self.savings[max((a.phase for a in inputs), default=0)] += len(inside) * (
            1 - width / MAX_WIDTH
        )
        return found

    def _operand(self, value: _Value) -> Any:
        """Return a value as the reader takes it. An array from JAX becomes a graph input."""
        if value.constant is not None:
            return value.constant
        if value.nodes is None:
            if not self._graph.holds(value.kind.dtype) or value.kind.size > MAX_INPUT_SIZE:
                raise UnreadableError
            value.nodes = Nodes(self._graph.new_inputs(value.kind.size).reshape(value.kind.shape))
            self._inputs.append(value)
        return value.nodes

    def replay(self, phases: set[int], *arguments: Array) -> list[Array]:
        """Compute the results, with a tape for each of these phases and JAX for the rest."""
        known = dict(zip(self._arguments, arguments, strict=True))

        def is_taped(value: _Value) -> bool:
            return value.is_read and value.phase in phases

        def read(values: list[_Value]) -> list[Array]:
            return [known.get(value, value.constant) for value in values]

        left = {
            phase: [step for step in steps if not any(map(is_taped, step.outputs))]
            for phase, steps in sorted(self._steps.items())
        }
        needed = [value for steps in left.values() for step in steps for value in step.inputs]
        needed = list(dict.fromkeys(filter(is_taped, [*needed, *self._results])))
        for phase, steps in left.items():
            outputs = [value for value in needed if value.phase == phase]
            inputs = [value for value in self._inputs if value in known] if outputs else []
            known.update(zip(outputs, self._run(inputs, read(inputs), outputs), strict=True))
            for equation, operands, results in steps:
                known.update(zip(results, bind(equation, *read(operands)), strict=True))
        return read(self._results)

    def _run(self, inputs: list[_Value], arrays: list[Array], outputs: list[_Value]) -> list[Array]:
        """Compute the `outputs` with one tape, given the `arrays` that the `inputs` stand for."""
        dtype = self._graph.dtype
        given, wanted = (
            [self._operand(a).numbers.ravel() for a in some] for some in (inputs, outputs)
        )
        tape = Tape(self._graph, self._rules, given, wanted)
        self._rules.rehearse(tape.order)
        found = tape((), [lax.convert_element_type(array, dtype).ravel() for array in arrays])
        pairs = zip(found, outputs, strict=True)
        return [array.reshape(a.kind.shape).astype(a.kind.dtype) for array, a in pairs]


def _literal(literal: Literal) -> _Value:
    return _Value(type_of(literal), constant=np.asarray(literal.val, type_of(literal).dtype))
