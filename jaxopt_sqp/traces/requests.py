"""Compile a costly routine once, however many places call it.

A *routine* is JAX code that the solver calls, such as the user's functions and their derivatives.
XLA inlines every call, and so would compile a copy of a routine for each place that calls it.

To avoid that, the program is rewritten to use reverse communication, as solvers in Fortran do. It
is cut into basic blocks, each with an integer *address*, which share variables called *slots*. A
call becomes a *request*, which leaves its arguments and its return address in slots. One loop then
runs the blocks, and *serves* the requests from a single copy of each routine.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import flow
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    ShapedArray,
    jaxpr_as_fun,
    scan_sizes,
    zeros_like_aval,
)
from jaxopt_sqp.traces.kernel.reuse import tied
from jaxopt_sqp.traces.kernel.sizes import fits
from jaxopt_sqp.traces.table import FLOW, has
from jaxopt_sqp.traces.walk import (
    Traced,
    bind,
    body_of,
    equations,
    inner_jaxprs,
    interpret,
    type_of,
)
from jaxopt_sqp.traces.work import work_of

# The name of the `jit` call that stands for a routine in a trace.
ROUTINE = "jaxopt_sqp_routine"
# The loop that serves requests takes about as long to compile as this many equations.
LOOP_COST = 3000
# An equation that cannot be part of a kernel (one native function for the CPU) takes about as long
# to compile as this many ordinary equations.
LIBRARY_COST = 60
# At run time the loop copies the solver's arrays. That costs up to this many operations for each
# entry of the results of the solver's own equations.
COPYING_WORK = 10
# The loop also starts many small tasks. That costs up to this many operations for each of the
# solver's own equations.
TASK_WORK = 1000

Program = Callable[..., list[Array]]


def costly_routines(jaxprs: Sequence[Jaxpr]) -> frozenset[ClosedJaxpr]:
    """Return the routines that should be served by requests, given the jaxprs of a program.

    The result has either all the routines that are called from more than one place, or none. They
    are served if their extra copies would take longer to compile than the loop, and they take at
    least as long to run as the loop's own overhead.
    """
    calls = Counter(routine for jaxpr in jaxprs for routine in _calls(jaxpr.eqns))
    saved = {routine: (n - 1) * _cost(routine) for routine, n in calls.items() if n > 1}
    if sum(saved.values()) <= LOOP_COST:
        return frozenset()
    work = sum(work_of(Traced(routine.jaxpr, (), None)) for routine in saved)
    own = sum(map(_overhead, jaxprs)) - sum(calls[r] * _overhead(r.jaxpr) for r in saved)
    return frozenset(saved if work >= own else ())


def _overhead(jaxpr: Jaxpr) -> int:
    """Estimate how many operations the loop would add to the run time of a jaxpr's equations."""
    found = list(equations(jaxpr))
    sizes = (getattr(v.aval, "size", 0) for equation in found for v in equation.outvars)
    return TASK_WORK * len(found) + COPYING_WORK * sum(n for n in sizes if isinstance(n, int))


def _cost(routine: ClosedJaxpr) -> int:
    """Estimate the time to compile one copy of a routine, counted in ordinary equations."""
    return sum(1 if fits(equation) else LIBRARY_COST for equation in equations(routine.jaxpr))


def _calls(given: Iterable[JaxprEqn]) -> Iterator[ClosedJaxpr]:
    """Yield the routine of each call that could become a request.

    Such a call is among the given equations, or inside their `jit` calls, loops and branches.
    """
    for equation in given:
        if equation.primitive.name == "jit" and equation.params["name"] == ROUTINE:
            yield body_of(equation)
        elif equation.primitive.name == "jit" or has(FLOW, equation):
            for inner in inner_jaxprs(equation):
                yield from _calls(inner.eqns)


def serving(routines: frozenset[ClosedJaxpr], program: Program) -> Program:
    """Return a function that computes the same as `program`, with one copy of each routine."""

    def run(*operands: Array) -> list[Array]:
        graph = _Graph(routines)
        return graph.run(graph.walk(jax.make_jaxpr(program)(*operands), operands))

    return run if routines else program


@dataclass(eq=False)
class _Slot:
    """A variable of the rewritten program. Unlike a jaxpr's, it may be written in many places."""

    kind: ShapedArray


_Values = dict[_Slot, Array]
_Run = Callable[[_Values], _Values]


class _Operation(NamedTuple):
    """One instruction of a block, which stores `function(*operands)` in the slots `results`."""

    function: Callable[..., Sequence[Array]]
    operands: list[object]  # each is a slot, or a value that comes from outside the blocks
    results: list[_Slot]


@dataclass(eq=False)
class _Block:
    """A basic block: a list of operations that always run from the first to the last."""

    operations: list[_Operation] = field(default_factory=list)
    address: int = -1  # its index among the blocks, which is set when the block is begun

    def run(self, values: _Values) -> _Values:
        """Return the values of the slots after the block has run."""
        values = dict(values)
        for function, operands, results in self.operations:
            values.update(zip(results, function(*_read(values, operands)), strict=True))
        return values

    def writes(self) -> list[_Slot]:
        return [slot for operation in self.operations for slot in operation.results]

    def needs(self) -> set[_Slot]:
        """Return the slots that the block reads before it has written them."""
        needed: set[_Slot] = set()
        for _, operands, results in reversed(self.operations):
            needed.difference_update(results)
            needed.update(operand for operand in operands if isinstance(operand, _Slot))
        return needed


def _read(values: _Values, operands: Sequence[object]) -> list[PyTree]:
    """Replace each slot among the operands by its value."""
    return [values[a] if isinstance(a, _Slot) else a for a in operands]


def _slots(variables: Sequence[object]) -> list[_Slot]:
    """Return a new slot for each variable of a jaxpr."""
    return [_Slot(type_of(variable)) for variable in variables]


def _same(*values: Array) -> Sequence[Array]:
    return values


class _Request(NamedTuple):
    """One place at which a routine is called."""

    operands: list[object]
    # The operation that copies arguments into the routine's slots. It copies only those that differ
    # between requests, so `_Graph._serve` fills it in once all requests are known.
    passing: _Operation


class _Graph:
    """The control-flow graph of a program, which `walk` builds and `run` executes.

    An equation that contains no request stays whole, with its own loops and branches. The slot
    `_next` holds the address of the block to run next, and `_back` holds the return address of the
    current request. `_served` has each routine's block, the slots of its results, and its requests.
    """

    def __init__(self, routines: frozenset[ClosedJaxpr]) -> None:
        self._routines, self._blocks = routines, [_Block(address=0)]
        self._next, self._back = (_Slot(jax.typeof(np.int32(0))) for _ in range(2))
        self._served: dict[ClosedJaxpr, tuple[_Block, list[_Slot], list[_Request]]] = {}

    def _add(
        self, function: Callable[..., PyTree], given: Sequence[object], *results: _Slot
    ) -> _Operation:
        """Append an operation to the current block, and return the operation."""
        self._blocks[-1].operations.append(_Operation(function, list(given), list(results)))
        return self._blocks[-1].operations[-1]

    def _begin(self, block: _Block) -> None:
        """Give a block its address, and make it the block to which operations are added."""
        block.address = len(self._blocks)
        self._blocks.append(block)

    def _jump(self, target: _Block, slot: _Slot | None = None) -> None:
        """Add an operation that writes the address of `target` to a slot, by default `_next`."""
        self._add(lambda: [np.int32(target.address)], [], slot or self._next)

    def _branch(self, index: object, targets: Sequence[_Block]) -> None:
        """Add an operation that makes `targets[index]` the next block to run."""

        def choose(index: Array) -> list[Array]:
            return [lax.select_n(index, *(np.int32(block.address) for block in targets))]

        self._add(choose, [index], self._next)

    def walk(self, body: ClosedJaxpr, operands: Sequence[object]) -> list[object]:
        """Add a jaxpr's equations to the graph, and return the slots or values of its results."""
        return interpret(body.jaxpr, [*body.consts, *operands], self._apply)

    def _apply(self, equation: JaxprEqn, operands: list[object]) -> Sequence[object]:
        """Add one equation to the graph, and cut it into blocks if it contains a request."""
        name, params, results = equation.primitive.name, equation.params, _slots(equation.outvars)
        if self._routines.isdisjoint(_calls([equation])):
            self._add(partial(bind, equation), operands, *results)
        elif name == "jit" and body_of(equation) in self._routines:
            self._request(body_of(equation), operands, results)
        elif name == "jit":
            return self.walk(body_of(equation), operands)
        elif name == "scan":
            loop = jax.make_jaxpr(partial(_as_while, equation))(*map(type_of, equation.invars))
            return self.walk(loop, operands)
        elif name == "cond":
            self._cond(params["branches"], operands, results)
        else:
            self._while(params, operands, results)
        return results

    def _request(self, routine: ClosedJaxpr, operands: list[object], results: list[_Slot]) -> None:
        """End the current block with a jump to a routine, and begin the block it returns to."""
        if routine not in self._served:
            self._served[routine] = _Block(), _slots(routine.jaxpr.outvars), []
        (block, answers, requests), after = self._served[routine], _Block()
        requests.append(_Request(operands, self._add(_same, [])))
        self._jump(after, self._back)
        self._jump(block)
        self._begin(after)
        self._add(_same, answers, *results)

    def _cond(
        self, branches: Sequence[ClosedJaxpr], operands: list[object], results: list[_Slot]
    ) -> None:
        blocks, after = [_Block() for _ in branches], _Block()
        self._branch(operands[0], blocks)
        for block, branch in zip(blocks, branches, strict=True):
            self._begin(block)
            self._add(_same, self.walk(branch, operands[1:]), *results)
            self._jump(after)
        self._begin(after)

    def _while(self, params: dict[str, PyTree], operands: list[object], carry: list[_Slot]) -> None:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        body, after = _Block(), _Block()

        def test(values: Sequence[object]) -> None:
            self._add(_same, values, *carry)
            (going,) = self.walk(params["cond_jaxpr"], [*operands[:first], *carry])
            self._branch(going, [after, body])

        test(operands[second:])
        self._begin(body)
        test(self.walk(params["body_jaxpr"], [*operands[first:second], *carry]))
        self._begin(after)

    def _serve(self, routine: ClosedJaxpr) -> None:
        """Add the block that runs a routine and then jumps to the return address."""
        block, answers, requests = self._served[routine]
        operands = list(requests[0].operands)
        for i, variable in enumerate(routine.jaxpr.invars):
            if any(request.operands[i] is not operands[i] for request in requests):
                operands[i] = slot = _Slot(type_of(variable))
                for own, passing in requests:
                    passing.operands.append(own[i])
                    passing.results.append(slot)
        self._begin(block)
        self._add(jaxpr_as_fun(routine), operands, *answers)
        self._add(_same, [self._back], self._next)

    def run(self, results: list[object]) -> list[Array]:
        """Execute the graph, and return the values of `results`.

        The first block and the last run once, outside the loop.
        """
        if len(self._blocks) == 1:
            return _read(self._blocks[0].run({}), results)
        outputs = [_Slot(jax.typeof(0)) for _ in results]  # never carried, so any type will do
        self._add(_same, results, *outputs)
        first, last = self._blocks[0], self._blocks[-1]
        for routine in self._served:
            self._serve(routine)
        needed = {self._next}.union(*(block.needs() for block in self._blocks))
        looped = [block for block in self._blocks if block is not first and block is not last]

        def loop(
            blocks: list[_Block], going: Callable[[Array], Array], run: _Run, values: _Values
        ) -> _Values:
            """Repeat `run` for as long as `going` holds for the address of the next block.

            The loop carries only slots that the blocks write, which XLA then updates in place.
            """
            written = (slot for block in blocks for slot in block.writes() if slot in needed)
            slots = list(dict.fromkeys([self._next, self._back, *written]))
            end = lax.while_loop(
                lambda carry: flow.uncounted(going(carry[0]), carry[1]),
                lambda carry: _read(run(values | dict(zip(slots, carry, strict=True))), slots),
                [values[slot] if slot in values else zeros_like_aval(slot.kind) for slot in slots],
            )
            return values | dict(zip(slots, end, strict=True))

        def each_in_turn(values: _Values) -> _Values:
            """Pass once through the blocks, and run each one whose address comes up.

            Each block is guarded by a loop and not by a branch, since XLA copies the arrays that
            pass through a branch.
            """
            for block in looped:
                called = partial(lax.eq, np.int32(block.address))
                values = loop([block], called, partial(when_called, block), values)
            return values

        def when_called(block: _Block, values: _Values) -> _Values:
            """Run a block, with its inputs tied to the carry so that XLA cannot hoist its work."""
            slots = list(filter(block.needs().__contains__, values))
            given = tied(values[self._next], _read(values, slots))
            return block.run(values | dict(zip(slots, given, strict=True)))

        values = loop(looped, partial(lax.ne, np.int32(last.address)), each_in_turn, first.run({}))
        return _read(last.run(values), outputs)


def _as_while(scan: JaxprEqn, *operands: Array) -> list[Array]:
    """Evaluate a scan as a `while` loop, which the graph knows how to cut into blocks."""
    (fixed, carried), length = scan_sizes(scan), scan.params["length"]

    def advance(
        state: tuple[Array, list[Array], list[Array]],
    ) -> tuple[Array, list[Array], list[Array]]:
        done, carry, stacks = state
        index = length - 1 - done if scan.params["reverse"] else done
        row = (lax.dynamic_index_in_dim(a, index, 0, False) for a in operands[fixed + carried :])
        results = jaxpr_as_fun(body_of(scan))(*operands[:fixed], *carry, *row)
        pairs = zip(stacks, results[carried:], strict=True)
        return (
            done + 1,
            results[:carried],
            [lax.dynamic_update_index_in_dim(a, b, index, 0) for a, b in pairs],
        )

    stacks = [zeros_like_aval(type_of(variable)) for variable in scan.outvars[carried:]]
    start = jnp.int32(0), list(operands[fixed : fixed + carried]), stacks
    _, carry, stacks = (
        lax.while_loop(lambda state: state[0] < length, advance, start) if length else start
    )
    return [*carry, *stacks]
