"""Run a traced program for all members of a batch side by side.

Under `jax.vmap` both sides of every branch are computed, and a loop runs even for members that have
finished or that took the other side of a branch. Here each part of the program has a mask of the
members that are *active* in it. A long branch runs only if an active member takes it, and a loop
runs only while an active member needs it.

An array is "in lanes" if it has the batch as its last axis. A value that differs between members is
such an array wrapped in `Lanes`, and any other value is shared by all members.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import cond, while_loop

from jaxopt_sqp.backend.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, dce_jaxpr, scan_sizes
from jaxopt_sqp.traces.lanes.rules import Lanes, Value, apply, choose, in_lanes
from jaxopt_sqp.traces.table import CALL, LANES, has, understands
from jaxopt_sqp.traces.walk import bind, body_of, equations, interpret

# Asking whether any member takes a branch makes an accelerator wait for the host, which takes as
# long as running about this many equations.
MAX_SHORT_BRANCH = 100


def side_by_side(
    function: Callable[..., list[Array]], values: Sequence[Value], active: Array
) -> list[Array]:
    """Evaluate a function for every member, and return its results with the batch as the last axis.

    The results of members that are not `active` are meaningless.
    """
    first = (lax.index_in_dim(v.array, 0, -1, False) if isinstance(v, Lanes) else v for v in values)
    closed = jax.make_jaxpr(function)(*first)
    used = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
    return [
        in_lanes(value, active.size) for value in _evaluate(used, closed.consts, values, active)
    ]


def _call(closed: ClosedJaxpr, values: Sequence[Value], active: Array) -> list[Value]:
    return _evaluate(closed.jaxpr, closed.consts, values, active)


def _evaluate(
    jaxpr: Jaxpr, constants: Sequence[Value], values: Sequence[Value], active: Array
) -> list[Value]:
    run = partial(_run, active=active)
    return interpret(jaxpr, [*constants, *values], run)


def _run(equation: JaxprEqn, values: list[Value], active: Array) -> list[Value]:
    """Evaluate one equation for the batch, and pass the mask on into calls, branches and loops."""
    name, params = equation.primitive.name, equation.params
    if not any(isinstance(value, Lanes) for value in values):
        return bind(equation, *values)
    if not understands(LANES, equation):
        return apply(equation, values, active.size)
    if has(CALL, equation):
        return _call(body_of(equation), values, active)
    if name == "cond":
        return _branch(params["branches"], values[0], values[1:], active)
    if name == "while":
        return _loop(params, values, active)
    if name == "scan":
        return _scan(equation, values, active)
    return apply(equation, values, active.size)


def _all_in_lanes(closed: ClosedJaxpr, values: Sequence[Value], active: Array) -> list[Array]:
    """Evaluate a jaxpr, and give every result a batch axis, even one that all members share."""
    return [in_lanes(value, active.size) for value in _call(closed, values, active)]


def _is_short(closed: ClosedJaxpr) -> bool:
    """Return whether it is cheaper to run a branch than to ask whether any member takes it."""
    found = [equation.primitive.name for equation in equations(closed.jaxpr)]
    return len(found) <= MAX_SHORT_BRANCH and not {"while", "scan"} & set(found)


def _branch(
    branches: Sequence[ClosedJaxpr], index: Value, values: list[Value], active: Array
) -> list[Value]:
    """Evaluate a `cond`, and give each member the results of the branch that it takes.

    Short branches always run. A long one is skipped if no active member takes it.
    """
    index = in_lanes(index, active.size)
    results: list[Array] | None = None
    for number, branch in sorted(enumerate(branches), key=lambda pair: not _is_short(pair[1])):
        mask = active & (index == number)

        def merged(old: Any = results, branch: Any = branch, mask: Array = mask) -> list[Array]:
            new = _all_in_lanes(branch, values, mask)
            if old is None:
                return new
            return [a if a is b else choose(mask, a, b) for a, b in zip(new, old, strict=True)]

        if _is_short(branch):
            results = merged()
            continue
        blank = results or [jnp.zeros((*a.shape, active.size), a.dtype) for a in branch.out_avals]
        results = cond(mask.any(), merged, lambda blank=blank: blank)
    return list(map(Lanes, results or ()))


def _loop(params: dict[str, Any], values: list[Value], active: Array) -> list[Value]:
    """Evaluate a `while` until no active member goes on. A finished member keeps its carry."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def flagged(carry: list[Array], mask: Array) -> tuple[list[Array], Array]:
        given = [*values[:first], *map(Lanes, carry)]
        return carry, mask & _all_in_lanes(params["cond_jaxpr"], given, mask)[0]

    def advance(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        old, mask = state
        new = _all_in_lanes(params["body_jaxpr"], [*values[first:second], *map(Lanes, old)], mask)
        return flagged(
            [a if a is b else choose(mask, a, b) for a, b in zip(new, old, strict=True)], mask
        )

    start = flagged([in_lanes(value, active.size) for value in values[second:]], active)
    return list(map(Lanes, while_loop(lambda state: state[1].any(), advance, start)[0]))


def _scan(equation: JaxprEqn, values: list[Value], active: Array) -> list[Value]:
    """Evaluate a `scan`, whose length is the same for all members."""
    params, (first, carried), size = equation.params, scan_sizes(equation), active.size
    body, given = params["jaxpr"], first + carried

    def advance(carry: list[Array], row: list[Value]) -> tuple[list[Array], list[Array]]:
        results = _all_in_lanes(body, [*values[:first], *map(Lanes, carry), *row], active)
        return results[:carried], results[carried:]

    start = [in_lanes(value, size) for value in values[first:given]]
    carry, stacked = lax.scan(advance, start, values[given:], params["length"], params["reverse"])
    return list(map(Lanes, (*carry, *stacked)))
