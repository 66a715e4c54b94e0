"""Loops and branches that work both while JAX traces the solver and while it runs on NumPy.

In a trace these functions use `jax.lax`. In a *stepwise* run, which works on NumPy arrays, they use
Python's own control flow with the same meaning. A stepwise run measures its work in *trips*, where
a trip is one iteration of a loop, so that the solver can tell when compiling would be faster.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import count, flag, is_known, select, zeros_like

Carry = TypeVar("Carry")
Result = TypeVar("Result")

# This many rows of a scan count as one trip. A row takes only a few small products, which is less
# work than an iteration of another loop.
ROWS_PER_TRIP = 5


def _count_trips(trips: int) -> None:
    """Add to the work of the stepwise run, and raise `OutOfTrips` if that passes its limit."""
    running = mode.current()
    assert running is not None
    running.trips = running.trips + trips
    if running.trips > running.most_trips:
        raise mode.OutOfTrips


def cond(condition: Array, then: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    """Return `then()` if the condition holds, and otherwise `otherwise()`."""
    if mode.is_stepwise() or is_known(condition):
        return then() if condition else otherwise()
    return lax.cond(condition, then, otherwise)


def when(condition: Array, change: Callable[[Carry], Carry], value: Carry) -> Carry:
    """Return `change(value)` if the condition holds, and otherwise the value as it is.

    This suits a change that is rare and costly. It is written as a loop that runs at most once, so
    a batch skips it unless some member needs it, whereas under `vmap` all members take both
    branches of a `cond`. XLA may still run any part of the change that does not depend on the
    value.
    """
    return while_loop(
        lambda last: last[0], lambda last: (flag(False), change(last[1])), (condition, value)
    )[1]


def switch(index: Array, branches: Sequence[Callable[[], Result]]) -> Result:
    """Return `branches[index]()`."""
    return branches[int(index)]() if mode.is_stepwise() else lax.switch(index, branches)


def pick(index: Array, branches: Sequence[Callable[[], Result]]) -> Result:
    """Return `branches[index]()`, which compiled code finds by computing every branch.

    For very cheap branches, this gives shorter compiled code than `switch` does.
    """
    if mode.is_stepwise() or is_known(index):
        return branches[int(index)]()
    result = branches[0]()
    for number, branch in enumerate(branches[1:], 1):
        result = select(index == number, branch(), result)
    return result


def while_loop(
    running: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Apply `advance` to the carry for as long as `running(carry)` holds, and return the carry."""
    if not mode.is_stepwise():
        return lax.while_loop(running, advance, carry)
    while running(carry):
        _count_trips(1)
        carry = advance(carry)
    return carry


def uncounted(running: Array, natural: Array) -> Array:
    """Return the loop condition `running`, written so that XLA does not look for a counter in it.

    `natural` is any other number in the loop's carry that is never negative. If a condition reads
    only one value of the carry, XLA checks whether that value is a counter, and copies the whole
    body of the loop in several of its passes to do so. That can take half of the compile time.
    Reading a second value prevents the check.
    """
    return running & (natural >= 0)


def unset(function: Callable[[], Result]) -> Result:
    """Return a placeholder for `function()`, as the first carry of a loop that does not read it.

    The placeholder is None in a stepwise run, and zeros of the right shapes in a trace.
    """
    return cast(Result, None) if mode.is_stepwise() else zeros_like(jax.eval_shape(function))


def until(attempt: Callable[[Array], tuple[Result, Array]]) -> tuple[Result, Array]:
    """Call `attempt(0)`, `attempt(1)` and so on until one of them reports that it is done.

    Each attempt returns a result and whether it is done. This function returns the last result and
    the number of attempts.
    """

    def again(last: tuple[Result, Array, Array]) -> tuple[Result, Array, Array]:
        return *attempt(last[2]), last[2] + 1

    nothing = unset(lambda: attempt(count(0))[0])
    result, _, calls = while_loop(lambda last: ~last[1], again, (nothing, flag(False), count(0)))
    return result, calls


def shared(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function so that JAX traces it only once, however many places call it."""
    return function if mode.is_stepwise() else jax.jit(function)


def repeat(times: int | Array, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `advance` to the carry the given number of times, and return the carry."""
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
    """Run `lax.scan`, and return its stacked results without the final carry.

    The inputs must have at least one row.
    """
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
    """Apply a function to each row of the inputs in turn and stack the results, like `lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, inputs)


def vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """Map a function over the first axis of every argument. A stepwise run does so in a loop."""

    def mapped(*args: Any) -> Result:
        if not mode.is_stepwise():
            return jax.vmap(function)(*args)
        return map_rows(lambda row: function(*row), args)

    return mapped


def frozen(tree: Result) -> Result:
    """Return the pytree with no derivative passing through it, like `lax.stop_gradient`."""
    return tree if mode.is_stepwise() else lax.stop_gradient(tree)


def report(function: Callable[..., None], *scalars: Array) -> None:
    """Call a Python function that prints, and pass it the scalars as Python numbers."""

    def call(*scalars: Array) -> None:
        function(*(np.asarray(scalar).item() for scalar in scalars))

    if mode.is_stepwise():
        call(*scalars)
    else:  # JAX can keep callbacks in order only if there is a single device
        jax.debug.callback(call, *scalars, ordered=jax.device_count() == 1)
