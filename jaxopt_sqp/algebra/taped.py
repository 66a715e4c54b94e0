"""The dense Jacobian or Hessian of a whole function, from a tape where that is less work.

JAX takes the whole function through each direction, although most entries depend on few variables.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.backend import mode
from jaxopt_sqp.problem.smooth import MAX_FORWARD_SIZE, Smooth
from jaxopt_sqp.traces.facts import work_of
from jaxopt_sqp.traces.kernel.twin import call_twins
from jaxopt_sqp.traces.tape.tape import tape_of

# Python differentiates a tape in about a second for this many operations times variables.
MAX_WORK = 2**20
# An instruction takes about as long as this many operations of a vectorised loop.
INSTRUCTION_COST = 3


def jacobian_of(function: Smooth, data: Sequence[Array], x: Array) -> Array:
    return (
        _derivative(function, 1, data, x, x[:0]) if _suits(function) else function.jacobian(data, x)
    )


def hessian_of(function: Smooth, data: Sequence[Array], x: Array, weights: Array) -> Array:
    if not _suits(function):
        return function.hessian(data, x, weights)
    return _derivative(function, 2, data, x, weights)


def _work(function: Smooth) -> float:
    return function.arguments[1].size * work_of(function.traced)


def _suits(function: Smooth) -> bool:
    if mode.execution() != "compiled" or not function.is_plain:
        return False
    return function.arguments[1].size > MAX_FORWARD_SIZE and 0 < _work(function) <= MAX_WORK


def _derivative(
    function: Smooth, order: int, data: Sequence[Array], x: Array, weights: Array
) -> Array:
    shape = (*function.shape, len(x)) if order == 1 else (len(x), len(x))
    twins = partial(_plain, function, order), partial(_taped, function, order)
    return call_twins(*twins, shape, x, weights, *(data[index] for index in function.uses))


def _plain(function: Smooth, order: int, x: Array, weights: Array, *used: Array) -> Array:
    data: Any = dict(zip(function.uses, used, strict=True))
    return function.jacobian(data, x) if order == 1 else function.hessian(data, x, weights)


def _taped(function: Smooth, order: int, x: Array, weights: Array, *used: Array) -> Array:
    tape = tape_of(function.traced)
    program = tape and tape.program(order)
    if not tape or not program or INSTRUCTION_COST * program.length > order * _work(function):
        return _plain(function, order, x, weights, *used)
    given = x, tape.parameters((), list(used)), weights.ravel()
    return program(jnp.concatenate(given)[None])[0]
