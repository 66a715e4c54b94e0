"""`jax.jit` for a function that may be new, or may read changed values, each time it is given."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.traces.cache import Opened, TraceCache
from jaxopt_sqp.traces.walk import Traced, trace

Compiler = Callable[[Traced], Callable[..., Any]]

_cache: TraceCache[Callable[..., Any]] = TraceCache()


def jitted(traced: Traced) -> Callable[..., Any]:
    return jax.jit(lambda *leaves: traced((), leaves))


def compiled_for(
    function: Callable[..., PyTree], *args: PyTree, compiler: Compiler = jitted
) -> Callable[..., PyTree]:
    """The function as it is now, for arguments like these. Equal traces share their code."""

    def build(opened: Opened) -> Callable[..., Any]:
        return compiler(opened.traces[0])

    # JAX would keep the structure of the arguments, and with it a problem's functions.
    leaves, structure = jax.tree.flatten(args)
    traced = trace(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), *leaves)
    program, operands = _cache.find([traced], compiler, build)
    return partial(_call, program, operands)


def _call(program: Callable[..., PyTree], operands: list[Any], *args: PyTree) -> PyTree:
    return program(*operands, *jax.tree.leaves(args))
