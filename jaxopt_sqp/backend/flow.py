"""Control flow with the meaning of `jax.lax`'s, which is Python's own in a stepwise run."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import count, flag, is_known, select, zeros_like

Carry = TypeVar("Carry")
Result = TypeVar("Result")

# A row of a scan is a few small products, and so less work than a trip through a loop.
ROWS_PER_TRIP = 5


def _count_trips(trips: int) -> None:
    running = mode.current()
    assert running is not None
    running.trips = running.trips + trips
    if running.trips > running.most_trips:
        raise mode.OutOfTrips


def cond(condition: Array, then: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    if mode.is_stepwise() or is_known(condition):
        return then() if condition else otherwise()
    return lax.cond(condition, then, otherwise)


def when(condition: Array, change: Callable[[Carry], Carry], value: Carry) -> Carry:
    """The value, changed if the condition holds. This suits a change that is rare and costly: a
    batch skips it unless some member needs it, whereas under `vmap` all take both branches of a
    `cond`. XLA may still run the part of it that does not depend on the value."""
    return while_loop(
        lambda last: last[0], lambda last: (flag(False), change(last[1])), (condition, value)
    )[1]


def switch(index: Array, branches: Sequence[Callable[[], Result]]) -> Result:
    return branches[int(index)]() if mode.is_stepwise() else lax.switch(index, branches)


def pick(index: Array, branches: Sequence[Callable[[], Result]]) -> Result:
    """`switch` for branches so cheap that compiled code is shorter if it computes them all."""
    if mode.is_stepwise() or is_known(index):
        return branches[int(index)]()
    result = branches[0]()
    for number, branch in enumerate(branches[1:], 1):
        result = select(index == number, branch(), result)
    return result


def while_loop(
    running: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if not mode.is_stepwise():
        return lax.while_loop(running, advance, carry)
    while running(carry):
        _count_trips(1)
        carry = advance(carry)
    return carry


def uncounted(running: Array, natural: Array) -> Array:
    """A loop's condition, which also reads a number from the carry that is never negative.

    If it read one value alone, XLA would ask whether that is a counter, by copying the whole body
    in several of its passes. That can be half of the time to compile.
    """
    return running & (natural >= 0)


def unset(function: Callable[[], Result]) -> Result:
    """A stand-in for what the function would return, to start a loop that does not read it."""
    return cast(Result, None) if mode.is_stepwise() else zeros_like(jax.eval_shape(function))


def until(attempt: Callable[[Array], tuple[Result, Array]]) -> tuple[Result, Array]:
    """Call `attempt(number)` until it says that it is done. Returns its result and the calls."""

    def again(last: tuple[Result, Array, Array]) -> tuple[Result, Array, Array]:
        return *attempt(last[2]), last[2] + 1

    nothing = unset(lambda: attempt(count(0))[0])
    result, _, calls = while_loop(lambda last: ~last[1], again, (nothing, flag(False), count(0)))
    return result, calls


def shared(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function that is traced only once, however often it is called."""
    return function if mode.is_stepwise() else jax.jit(function)


def repeat(times: int | Array, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if not mode.is_stepwise():
        return lax.fori_loop(0, times, lambda _, carry: advance(carry), carry)
    _count_trips(int(times))
    for _ in range(times):
        carry = advance(carry)
    return carry


def scan(
    advance: Callable[[Carry, Any], tuple[Carry, Result]],
    carry: Carry,
    inputs: Any,
    reverse: bool = False,
) -> Result:
    """The stacked results of `lax.scan`, over at least one row of inputs."""
    if not mode.is_stepwise():
        return lax.scan(advance, carry, inputs, reverse=reverse)[1]
    columns, structure = jax.tree.flatten(inputs)
    rows, order = list(zip(*columns, strict=True)), -1 if reverse else 1
    _count_trips(len(rows) // ROWS_PER_TRIP)
    results = []
    for row in rows[::order]:
        carry, result = advance(carry, jax.tree.unflatten(structure, row))
        results.append(result)
    return jax.tree.map(lambda *column: np.array(column), *results[::order])


def map_rows(function: Callable[[Any], Result], inputs: Any) -> Result:
    """As `lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, inputs)


def vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """Map over the first axis of every argument."""

    def mapped(*args: Any) -> Result:
        if not mode.is_stepwise():
            return jax.vmap(function)(*args)
        return map_rows(lambda row: function(*row), args)

    return mapped


def frozen(tree: Result) -> Result:
    """Without derivatives."""
    return tree if mode.is_stepwise() else lax.stop_gradient(tree)


def report(function: Callable[..., None], *scalars: Array) -> None:
    """Call a Python function with the scalars as Python's numbers, for what it prints."""

    def call(*scalars: Array) -> None:
        function(*(np.asarray(scalar).item() for scalar in scalars))

    if mode.is_stepwise():
        call(*scalars)
    else:  # JAX cannot order the calls of several devices
        jax.debug.callback(call, *scalars, ordered=jax.device_count() == 1)
