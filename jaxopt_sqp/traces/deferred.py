"""A call that stays out of the compiled code around it, so that a solve there can run stepwise.

A program that holds such calls is cut at them, and only what lies between is compiled. Where it
cannot be cut, as in a loop, the call is compiled after all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.unstable import (
    Jaxpr,
    JaxprEqn,
    ShapedArray,
    eval_jaxpr,
    lower_fun,
    new_primitive,
)
from jaxopt_sqp.traces.snapshot import is_at_hand
from jaxopt_sqp.traces.table import CALL, DEFERRED, has
from jaxopt_sqp.traces.walk import (
    Traced,
    bind,
    body_of,
    equations,
    equations_in,
    grouped,
    interpret,
    opened,
    pruned,
    trace,
)

Compiler = Callable[..., Callable[..., PyTree]]  # of a function, for these arguments


@dataclass(frozen=True, eq=False)
class _Call:
    function: Callable[..., PyTree]
    structure: Any  # of its arguments
    results: Sequence[ShapedArray]
    by_row: bool

    def __call__(self, *operands: Array) -> list[Array]:
        found = jax.tree.leaves(self.function(*jax.tree.unflatten(self.structure, operands)))
        pairs = zip(found, self.results, strict=True)
        return [a if a.dtype == kind.dtype else a.astype(kind.dtype) for a, kind in pairs]


def defer(
    function: Callable[..., PyTree], like: PyTree, *args: PyTree, by_row: bool = False
) -> PyTree:
    """`function(*args)`, which has the shapes of `like` and no derivative.

    It must take both numbers and tracers. `by_row`, it maps each row of its last argument to a row
    of its one result, so that a batch of those needs only one call.
    """
    (operands, structure), (results, shape) = jax.tree.flatten(args), jax.tree.flatten(like)
    call = _Call(function, structure, [ShapedArray(a.shape, a.dtype) for a in results], by_row)
    return jax.tree.unflatten(shape, _deferred.bind(*operands, call=call))


def remembering(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a pure function. A value and its derivatives are asked for in turn, at one point."""
    last: tuple[object, PyTree] = None, None

    def call(*args: PyTree) -> PyTree:
        nonlocal last
        if not all(map(is_at_hand, leaves := jax.tree.leaves(args))):
            return function(*args)
        key, known = [np.asarray(leaf).tobytes() for leaf in leaves], last
        if key != known[0]:
            last = known = key, function(*args)
        return known[1]

    return call


def _batch(operands: Any, axes: Any, call: _Call) -> tuple[list[Array], list[int]]:
    if not call.by_row or any(axis is not None for axis in axes[:-1]):
        return jax.vmap(call, tuple(axes))(*operands), [0] * len(call.results)
    batch = jnp.moveaxis(operands[-1], axes[-1], 0)
    rows = batch.reshape(-1, batch.shape[-1])
    longer = replace(call, results=[call.results[0].update(shape=rows.shape)])
    return [_deferred.bind(*operands[:-1], rows, call=longer)[0].reshape(batch.shape)], [0]


def _run(*operands: Array, call: _Call) -> list[Array]:
    return call(*operands)


_deferred = new_primitive(
    DEFERRED, lambda *_, call: call.results, lower_fun(_run), run=_run, batch=_batch
)


def _is_deferred(equation: JaxprEqn) -> bool:
    return equation.primitive is _deferred


def defers(traced: Traced) -> bool:
    return any(map(_is_deferred, equations(traced.jaxpr)))


def in_pieces(traced: Traced, compiler: Compiler) -> Callable[..., list[Array]]:
    """The function, with each run of equations between its deferred calls compiled on its own."""
    flat = partial(_inlined, traced.jaxpr, *traced.constants)
    whole = pruned(trace(flat, *traced.inputs)[0], kept=len(traced.inputs))[0]
    runs = ((list(run), not apart) for apart, run in groupby(whole.jaxpr.eqns, _is_deferred))
    program = grouped(whole.jaxpr, runs, partial(_compiled, compiler=compiler))

    def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        return equation.params["call"](*operands)

    return lambda *operands: interpret(program, [*whole.constants, *operands], apply)


def _inlined(jaxpr: Jaxpr, *given: Array) -> list[Array]:
    """Without the calls around deferred ones, and so without their rules for derivatives."""

    def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if not any(map(_is_deferred, equations_in(equation))):
            return bind(equation, *operands)
        if equation.primitive.name == "custom_linear_solve":
            sizes, body = equation.params["const_lengths"], equation.params["jaxprs"].solve
            own = operands[sizes.matvec + sizes.vecmat :][: sizes.solve]
            return _inlined(opened(body)[0], *opened(body)[1], *own, *operands[sum(sizes) :])
        if has(CALL, equation):
            inner, constants = opened(body_of(equation))
            return _inlined(inner, *constants, *operands)
        return bind(equation, *operands)

    return interpret(jaxpr, given, apply)


def _compiled(piece: JaxprEqn, compiler: Compiler) -> JaxprEqn:
    body = Traced(piece.params["body"], (), None)
    call = compiler(partial(eval_jaxpr, body.jaxpr, ()), *body.inputs)
    return piece.replace(params={"call": call})
