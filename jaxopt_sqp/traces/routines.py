"""What is JAX code however a solve runs: above all, the user's functions and derivatives.

In a stepwise run each routine is compiled on its own, once, and called with NumPy arrays. In a
trace it is traced once, however many places call it.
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

# Without LLVM's optimiser a routine compiles in a third of the time. Up to this many operations it
# still runs in less time than the rest of a step takes in Python.
MAX_UNOPTIMISED_WORK = 100_000


def to_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


def call_routine(
    key: Hashable, function: Callable[..., Result], *args: PyTree, rare: bool = False
) -> Result:
    """`function(*args)` as JAX code. Within one problem, a key stands for one function.

    A `rare` routine is called about once in a solve.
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
    """Make a method of a pytree class a routine, which is a kernel even in a stepwise run."""

    def fused(*args: PyTree) -> PyTree:
        return fuse(partial(method, *args))

    @wraps(method)
    def call(*args: PyTree) -> PyTree:
        return call_routine(method, fused if mode.is_stepwise() else method, *args)

    return cast(Function, call)


def blank(key: Hashable, function: Callable[[], Result]) -> Result:
    """Zeros in the shape of what the function returns, without running it."""
    running = mode.current()
    assert running is not None
    if key not in running.routines:
        with mode.tracing():
            running.routines[key] = jax.eval_shape(function)
    return zeros_like(running.routines[key])


def _call_eagerly(
    stand_ins: mode.StandIns, function: Callable[..., Result], *args: PyTree
) -> Result:
    """Run JAX code one operation at a time, so that what it calls in Python sees numbers."""
    with mode.tracing("unfused", stand_ins), jax.disable_jit():
        return function(*jax.device_put(args))


def _on_leaves(function: Callable[..., Result], structure: PyTreeDef, *leaves: Array) -> Result:
    return function(*structure.unflatten(leaves))


def traced_by_jit(function: Callable[..., Any], args: Sequence[PyTree]) -> Traced:
    """JAX keeps this trace for the next `jit` of the function."""
    closed = jax.jit(function).trace(*args).jaxpr
    return Traced(closed.jaxpr, tuple(closed.consts), None)


def compile_quickly(
    function: Callable[..., Result], *args: PyTree, rare: bool = False
) -> Callable[..., Result]:
    """`jax.jit`, without the optimiser if calls are `rare` or do little work on these arguments."""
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
    """None if the routine calls Python, which compiled code could do only from another thread."""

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
    """XLA's older emitters compile in half the time, in the versions that still have them."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
