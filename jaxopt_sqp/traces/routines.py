"""Call *routines*: the parts of a solve that are JAX code however the solver itself runs.

The main routines are the user's functions and their derivatives. In a *stepwise* run, where the
solver works in Python on NumPy arrays, each routine is compiled once on its own and called with
those arrays. When the whole solver is traced, each routine is traced once, however many places call
it.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree, zeros_like
from jaxopt_sqp.backend.mode import config
from jaxopt_sqp.traces.deferred import defers, in_pieces
from jaxopt_sqp.traces.facts import black_boxes
from jaxopt_sqp.traces.kernel.primitive import fuse
from jaxopt_sqp.traces.requests import ROUTINE
from jaxopt_sqp.traces.walk import Traced
from jaxopt_sqp.traces.work import work_of

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# A routine with up to this many operations is compiled without LLVM's optimiser, in a third of the
# time. It still runs in less time than the rest of a step takes in Python.
MAX_UNOPTIMISED_WORK = 100_000


def to_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


def call_routine(
    key: Hashable, function: Callable[..., Result], *args: PyTree, rare: bool = False
) -> Result:
    """Return `function(*args)`, computed as JAX code.

    The traced or compiled function is kept under `key`, so within one problem a key must always
    stand for the same function. A `rare` routine is one that is called about once in a solve, and
    is therefore not worth optimising. A stepwise run does not compile a routine that calls Python,
    or any routine under `jax.disable_jit`, but runs it one operation at a time.
    """
    running = mode.current()
    if running is None:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    key = key, structure
    if running.execution != "stepwise":
        if key not in running.routines:
            routine = partial(_on_leaves, function, structure)
            vars(routine)["__name__"] = ROUTINE
            running.routines[key] = jax.jit(routine)
        return running.routines[key](*leaves)
    if not config.jax_disable_jit:
        if key not in running.routines:
            running.routines[key] = _compile(function, structure, leaves, rare)
        if running.routines[key] is not None:
            return to_numpy(running.routines[key](*leaves))
    return to_numpy(mode.call_users(_call_eagerly, running.stand_ins, function, *args))


def kernel_routine(method: Function) -> Function:
    """Make a method of a pytree class a routine that is a kernel even in a stepwise run.

    A kernel is one native function for the CPU, with its loops and branches inside.
    """

    def fused(*args: PyTree) -> PyTree:
        return fuse(partial(method, *args))

    @wraps(method)
    def call(*args: PyTree) -> PyTree:
        return call_routine(method, fused if mode.is_stepwise() else method, *args)

    return cast(Function, call)


def blank(key: Hashable, function: Callable[[], Result]) -> Result:
    """Return zeros in the shape of `function()`, without running it. `key` caches the shapes."""
    running = mode.current()
    assert running is not None
    if key not in running.routines:
        with mode.tracing():
            running.routines[key] = jax.eval_shape(function)
    return zeros_like(running.routines[key])


def _call_eagerly(
    stand_ins: mode.StandIns, function: Callable[..., Result], *args: PyTree
) -> Result:
    """Run JAX code one operation at a time, so that the Python it calls sees concrete arrays."""
    with mode.tracing("unfused", stand_ins), jax.disable_jit():
        return function(*jax.device_put(args))


def _on_leaves(function: Callable[..., Result], structure: PyTreeDef, *leaves: Array) -> Result:
    return function(*structure.unflatten(leaves))


def traced_by_jit(function: Callable[..., Any], args: Sequence[PyTree]) -> Traced:
    """Trace a function through `jax.jit`, so that JAX reuses the trace when it compiles it."""
    closed = jax.jit(function).trace(*args).jaxpr
    return Traced(closed.jaxpr, tuple(closed.consts), None)


def compile_quickly(
    function: Callable[..., Result], *args: PyTree, rare: bool = False
) -> Callable[..., Result]:
    """Return `jax.jit(function)` with options that shorten its compile time.

    LLVM's optimiser is turned off if calls are `rare`, or if the function does little work on
    arguments like `args`. JAX's checks for NaNs and infinities are turned off during a call.
    """
    quick = rare or work_of(traced_by_jit(function, args)) <= MAX_UNOPTIMISED_WORK
    options = _older_emitters() | ({"xla_backend_optimization_level": 0} if quick else {})
    jitted = jax.jit(function, compiler_options=options)

    def compiled(*args: PyTree) -> Result:
        if not (config.jax_debug_nans or config.jax_debug_infs):
            return jitted(*args)
        with jax.debug_nans(False), jax.debug_infs(False):  # a trial point may give either
            return jitted(*args)

    return compiled


def _compile(
    function: Callable[..., Any], structure: PyTreeDef, leaves: list[Array], rare: bool
) -> Callable[..., PyTree] | None:
    """Compile a routine for a stepwise run, as a function of the leaves of its arguments.

    The result is None if the routine calls a black box (a user's Python function), which compiled
    code could do only from another thread. A routine that holds deferred calls, such as an inner
    solve, is compiled in pieces between them.
    """

    def traced(*leaves: Array) -> PyTree:
        with mode.tracing():
            return _on_leaves(function, structure, *leaves)

    if black_boxes(whole := traced_by_jit(traced, leaves)):
        return None
    if defers(whole):
        pieces = in_pieces(whole, compile_quickly)
        results = jax.tree.structure(jax.eval_shape(traced, *leaves))
        return lambda *leaves: jax.tree.unflatten(results, mode.call_users(pieces, *leaves))
    return compile_quickly(traced, *leaves, rare=rare)


@cache
def _older_emitters() -> dict[str, Any]:
    """Return the options that select XLA's older emitters, or none if this XLA lacks them.

    The older emitters compile in half the time.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
