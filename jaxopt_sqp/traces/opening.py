"""Turn some of the numbers in a trace (jaxpr) into arguments, so that they can change.

The *numbers* of a trace are its constants and its literals, including the literals inside its loops
and branches. `keys.py` says exactly which count. The new arguments are called *operands*, and one
operand may be a stack of several numbers.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from jax import Array, lax

from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, Var, scan_sizes, with_constvars
from jaxopt_sqp.traces.keys import literals_of, open_bodies
from jaxopt_sqp.traces.walk import Traced, bind, interpret, opened, trace

# Where a number is found: the index of its operand, and its row if that operand is a stack.
Place = tuple[int, int | None]


def numbers_of(traced: Traced) -> list[Any]:
    """Return the constants of a trace and then its literals, with None for each captured tracer."""
    return [*traced.constants, *literals_of(traced.jaxpr)]


def with_operands(
    traced: Traced, numbers: Sequence[Any], places: Mapping[int, Place], types: Sequence[Any]
) -> Traced:
    """Return a trace that takes operands of these `types` ahead of the function's own arguments.

    `places` maps the position of a number to its place among the operands. A number that has no
    place keeps its value from `numbers`.
    """
    jaxpr, constants = traced.jaxpr, len(traced.constants)
    if all(number < constants and row is None for number, (_, row) in places.items()):
        # No equation changes, so there is no need to trace them all again.
        operands = list(map(Var, types))
        for number, (index, _) in places.items():
            operands[index] = jaxpr.constvars[number]
        fixed = [number for number in range(constants) if number not in places]
        variables, values = [jaxpr.constvars[i] for i in fixed], tuple(numbers[i] for i in fixed)
        jaxpr = with_constvars(jaxpr, variables, invars=[*operands, *jaxpr.invars])
        return Traced(jaxpr, values, traced.output)

    def call(operands: list[Array], *args: Array) -> list[Array]:
        values, stacks = list(numbers), defaultdict[int, dict[int, int]](dict)
        for number, (index, row) in places.items():
            values[number] = operands[index]
            stacks[index] |= {} if row is None else {row: number}
        # A stack holds the numbers of all the functions that were traced together. A function that
        # needs at most half of the rows indexes those, instead of unstacking them all.
        for index, own in stacks.items():
            stack = operands[index]
            rows = lax.unstack(stack) if own and 2 * len(own) > len(stack) else stack
            for row, number in own.items():
                values[number] = rows[row]
        moving = [(value, i in places) for i, value in enumerate(values)][constants:]
        return _run(jaxpr, moving, *values[:constants], *args)

    return replace(trace(call, list(types), *traced.inputs)[0], output=traced.output)


def _run(jaxpr: Jaxpr, literals: list[tuple[Any, bool]], *given: Any) -> list[Array]:
    """Evaluate a jaxpr with its literals replaced.

    For each literal, `literals` has the value to use and whether that value is an operand.
    """
    supply = iter(literals)
    return interpret(jaxpr, given, partial(_apply, supply), lambda _: next(supply)[0])


def _apply(supply: Iterator[tuple[Any, bool]], equation: JaxprEqn, values: list[Array]) -> Any:
    """Evaluate one equation, taking the literals of any loop or branch bodies from `supply`.

    If one of those is an operand, the loop or branch is traced anew. JAX then passes it the
    operands that its bodies close over.
    """
    inner = [opened(body)[0] for body in open_bodies(equation)]
    literals = [list(islice(supply, len(literals_of(body)))) for body in inner]
    if not any(moves for own in literals for _, moves in own):
        return bind(equation, *values)
    return with_functions(
        equation, values, [partial(_run, *a) for a in zip(inner, literals, strict=True)]
    )


def with_functions(equation: JaxprEqn, values: list[Any], bodies: list[Callable[..., Any]]) -> Any:
    """Evaluate a loop or a branch with a Python function in place of each of its `open_bodies`."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(values[0], bodies, *values[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: bodies[0](*values[:first], *carry)[0],
            lambda carry: bodies[1](*values[first:second], *carry),
            values[second:],
        )
    fixed, carried = scan_sizes(equation)

    def advance(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = bodies[0](*values[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    start, rows = values[fixed : fixed + carried], values[fixed + carried :]
    settings = (params[setting] for setting in ("length", "reverse", "unroll"))
    carry, stacked = lax.scan(advance, start, rows, *settings)
    return [*carry, *stacked]
