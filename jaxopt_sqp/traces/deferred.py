"""Keep a call out of the compiled code around it, so that the call can run in Python.

Such a call is *deferred*: it appears in a trace as one primitive that holds a Python function. This
lets a solve inside JAX code run stepwise, which means on NumPy arrays without being compiled.
`in_pieces` cuts a program at its deferred calls, and compiles only what lies between them. Where a
program cannot be cut, as inside a loop, the call is compiled after all.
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

# `compiler(function, *args)` returns the function compiled for arguments like `args`.
Compiler = Callable[..., Callable[..., PyTree]]


@dataclass(frozen=True, eq=False)
class _Call:
    """The parameter of the deferred primitive: a function, which this calls on flat operands."""

    function: Callable[..., PyTree]
    structure: Any  # the pytree structure of the function's arguments
    results: Sequence[ShapedArray]  # the types of the leaves of its result
    by_row: bool  # as in `defer`

    def __call__(self, *operands: Array) -> list[Array]:
        found = jax.tree.leaves(self.function(*jax.tree.unflatten(self.structure, operands)))
        pairs = zip(found, self.results, strict=True)
        return [a if a.dtype == kind.dtype else a.astype(kind.dtype) for a, kind in pairs]


def defer(
    function: Callable[..., PyTree], like: PyTree, *args: PyTree, by_row: bool = False
) -> PyTree:
    """Return `function(*args)` as a deferred call, which has no derivative.

    The result has the structure, shapes and dtypes of `like`. The function must accept both
    concrete arrays and tracers. `by_row` promises that it maps each row of its last argument to a
    row of its only result, so that a batch of such arguments needs only one call.
    """
    (operands, structure), (results, shape) = jax.tree.flatten(args), jax.tree.flatten(like)
    call = _Call(function, structure, [ShapedArray(a.shape, a.dtype) for a in results], by_row)
    return jax.tree.unflatten(shape, _deferred.bind(*operands, call=call))


def remembering(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a pure function so that it reuses its last result if the concrete arguments repeat.

    This saves work because a solver asks for a value and then for its derivatives at the same
    point.
    """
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
    """Batch a deferred call. It stays deferred if the batch can be passed as further rows."""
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
    """Return whether a trace contains a deferred call at any depth."""
    return any(map(_is_deferred, equations(traced.jaxpr)))


def in_pieces(traced: Traced, compiler: Compiler) -> Callable[..., list[Array]]:
    """Return a function that runs the trace, and makes its deferred calls from Python.

    Each run of equations between deferred calls is compiled on its own. The function takes and
    returns flat arrays.
    """
    flat = partial(_inlined, traced.jaxpr, *traced.constants)
    whole = pruned(trace(flat, *traced.inputs)[0], kept=len(traced.inputs))[0]
    runs = ((list(run), not apart) for apart, run in groupby(whole.jaxpr.eqns, _is_deferred))
    program = grouped(whole.jaxpr, runs, partial(_compiled, compiler=compiler))

    def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        return equation.params["call"](*operands)

    return lambda *operands: interpret(program, [*whole.constants, *operands], apply)


def _inlined(jaxpr: Jaxpr, *given: Array) -> list[Array]:
    """Evaluate a jaxpr, replacing each call that contains a deferred call by its body.

    This brings the deferred calls to the top level, where the program can be cut. Any custom
    derivatives of the replaced calls are lost.
    """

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
    """Compile the body of a piece, and store the result as the piece's `call` parameter."""
    body = Traced(piece.params["body"], (), None)
    call = compiler(partial(eval_jaxpr, body.jaxpr, ()), *body.inputs)
    return piece.replace(params={"call": call})
