"""Compile a costly routine once, however many places call it.

XLA inlines every call. So the program is rewritten as solvers in Fortran are written, by reverse
communication: it is cut into basic blocks, a call becomes a *request* that leaves its arguments and
its return address in slots, and one loop runs the blocks and serves the requests.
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

# The name by which a routine appears in a trace.
ROUTINE = "jaxopt_sqp_routine"
# The loop takes about as long to compile as this many equations, and an equation that no kernel
# can hold as long as the second figure.
LOOP_COST, LIBRARY_COST = 3000, 60
# To run, the loop copies the solver's arrays and starts many small tasks. That is up to this many
# operations for each entry of the solver's own results, and for each of its equations.
COPYING_WORK, TASK_WORK = 10, 1000

Program = Callable[..., list[Array]]


def costly_routines(jaxprs: Sequence[Jaxpr]) -> frozenset[ClosedJaxpr]:
    """Those that are called more than once, if their copies take longer to compile than the loop,
    and they take longer to run than it does."""
    calls = Counter(routine for jaxpr in jaxprs for routine in _calls(jaxpr.eqns))
    saved = {routine: (n - 1) * _cost(routine) for routine, n in calls.items() if n > 1}
    if sum(saved.values()) <= LOOP_COST:
        return frozenset()
    work = sum(work_of(Traced(routine.jaxpr, (), None)) for routine in saved)
    own = sum(map(_overhead, jaxprs)) - sum(calls[r] * _overhead(r.jaxpr) for r in saved)
    return frozenset(saved if work >= own else ())


def _overhead(jaxpr: Jaxpr) -> int:
    found = list(equations(jaxpr))
    sizes = (getattr(v.aval, "size", 0) for equation in found for v in equation.outvars)
    return TASK_WORK * len(found) + COPYING_WORK * sum(n for n in sizes if isinstance(n, int))


def _cost(routine: ClosedJaxpr) -> int:
    return sum(1 if fits(equation) else LIBRARY_COST for equation in equations(routine.jaxpr))


def _calls(given: Iterable[JaxprEqn]) -> Iterator[ClosedJaxpr]:
    """The routines that are called where a request can be made."""
    for equation in given:
        if equation.primitive.name == "jit" and equation.params["name"] == ROUTINE:
            yield body_of(equation)
        elif equation.primitive.name == "jit" or has(FLOW, equation):
            for inner in inner_jaxprs(equation):
                yield from _calls(inner.eqns)


def serving(routines: frozenset[ClosedJaxpr], program: Program) -> Program:
    """The same program, with one copy of each of these routines."""

    def run(*operands: Array) -> list[Array]:
        graph = _Graph(routines)
        return graph.run(graph.walk(jax.make_jaxpr(program)(*operands), operands))

    return run if routines else program


@dataclass(eq=False)
class _Slot:
    """A variable, which unlike those of a trace may be written in several places."""

    kind: ShapedArray


_Values = dict[_Slot, Array]
_Run = Callable[[_Values], _Values]


class _Operation(NamedTuple):
    function: Callable[..., Sequence[Array]]
    operands: list[object]  # slots, or values from outside
    results: list[_Slot]


@dataclass(eq=False)
class _Block:
    operations: list[_Operation] = field(default_factory=list)
    address: int = -1

    def run(self, values: _Values) -> _Values:
        values = dict(values)
        for function, operands, results in self.operations:
            values.update(zip(results, function(*_read(values, operands)), strict=True))
        return values

    def writes(self) -> list[_Slot]:
        return [slot for operation in self.operations for slot in operation.results]

    def needs(self) -> set[_Slot]:
        """The slots that it reads before it has written them."""
        needed: set[_Slot] = set()
        for _, operands, results in reversed(self.operations):
            needed.difference_update(results)
            needed.update(operand for operand in operands if isinstance(operand, _Slot))
        return needed


def _read(values: _Values, operands: Sequence[object]) -> list[PyTree]:
    return [values[a] if isinstance(a, _Slot) else a for a in operands]


def _slots(variables: Sequence[object]) -> list[_Slot]:
    return [_Slot(type_of(variable)) for variable in variables]


def _same(*values: Array) -> Sequence[Array]:
    return values


class _Request(NamedTuple):
    operands: list[object]
    passing: _Operation  # of those that differ between requests, which is known only at the end


class _Graph:
    """Equations that hold no request stay whole, with their own loops and branches."""

    def __init__(self, routines: frozenset[ClosedJaxpr]) -> None:
        self._routines, self._blocks = routines, [_Block(address=0)]
        self._next, self._back = (_Slot(jax.typeof(np.int32(0))) for _ in range(2))
        self._served: dict[ClosedJaxpr, tuple[_Block, list[_Slot], list[_Request]]] = {}

    def _add(
        self, function: Callable[..., PyTree], given: Sequence[object], *results: _Slot
    ) -> _Operation:
        self._blocks[-1].operations.append(_Operation(function, list(given), list(results)))
        return self._blocks[-1].operations[-1]

    def _begin(self, block: _Block) -> None:
        block.address = len(self._blocks)
        self._blocks.append(block)

    def _jump(self, target: _Block, slot: _Slot | None = None) -> None:
        self._add(lambda: [np.int32(target.address)], [], slot or self._next)

    def _branch(self, index: object, targets: Sequence[_Block]) -> None:
        def choose(index: Array) -> list[Array]:
            return [lax.select_n(index, *(np.int32(block.address) for block in targets))]

        self._add(choose, [index], self._next)

    def walk(self, body: ClosedJaxpr, operands: Sequence[object]) -> list[object]:
        return interpret(body.jaxpr, [*body.consts, *operands], self._apply)

    def _apply(self, equation: JaxprEqn, operands: list[object]) -> Sequence[object]:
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
        """The first block and the last run once, outside the loop."""
        if len(self._blocks) == 1:
            return _read(self._blocks[0].run({}), results)
        outputs = [_Slot(jax.typeof(0)) for _ in results]  # which no loop carries
        self._add(_same, results, *outputs)
        first, last = self._blocks[0], self._blocks[-1]
        for routine in self._served:
            self._serve(routine)
        needed = {self._next}.union(*(block.needs() for block in self._blocks))
        looped = [block for block in self._blocks if block is not first and block is not last]

        def loop(
            blocks: list[_Block], going: Callable[[Array], Array], run: _Run, values: _Values
        ) -> _Values:
            """It carries only what the blocks write, which XLA then updates in place."""
            written = (slot for block in blocks for slot in block.writes() if slot in needed)
            slots = list(dict.fromkeys([self._next, self._back, *written]))
            end = lax.while_loop(
                lambda carry: flow.uncounted(going(carry[0]), carry[1]),
                lambda carry: _read(run(values | dict(zip(slots, carry, strict=True))), slots),
                [values[slot] if slot in values else zeros_like_aval(slot.kind) for slot in slots],
            )
            return values | dict(zip(slots, end, strict=True))

        def each_in_turn(values: _Values) -> _Values:
            """A block is a loop and not a branch, since XLA copies what passes through a branch."""
            for block in looped:
                called = partial(lax.eq, np.int32(block.address))
                values = loop([block], called, partial(when_called, block), values)
            return values

        def when_called(block: _Block, values: _Values) -> _Values:
            slots = list(filter(block.needs().__contains__, values))
            given = tied(values[self._next], _read(values, slots))
            return block.run(values | dict(zip(slots, given, strict=True)))

        values = loop(looped, partial(lax.ne, np.int32(last.address)), each_in_turn, first.run({}))
        return _read(last.run(values), outputs)


def _as_while(scan: JaxprEqn, *operands: Array) -> list[Array]:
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
