"""Compile a tiny program with less effort when it is called from Python, one solve at a time.

LLVM's optimiser is half of such a program's compile time. Without it the solve takes a fraction of
a millisecond rather than microseconds, which is still no more than the call from Python costs.
Under `jit`, `vmap` or `grad`, and for anything larger, the optimiser runs as usual.
"""

import math
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.extend.core import Jaxpr, get_opaque_trace_state

from jaxopt_sqp.backend.tracing import equations

MAX_TINY_ENTRIES = 512
# The solver's own loops of fixed length are shorter than this. A longer one is the user's work.
MAX_TINY_SCAN = 32

_verdicts: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


def call_jitted(function: Any, static: Any, *args: Any) -> Any:
    """Call a jitted function whose first argument is static."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    if get_opaque_trace_state() == outermost and jax.default_backend() == "cpu":
        jaxpr = function.trace(static, *args).jaxpr.jaxpr
        if jaxpr not in _verdicts:
            _verdicts[jaxpr] = _is_tiny(jaxpr)
        if _verdicts[jaxpr]:
            return _unoptimised(function)(static, *args)
    return function(static, *args)


@cache
def _unoptimised(function: Callable[..., Any]) -> Callable[..., Any]:
    options = {"xla_backend_optimization_level": 0}
    return jax.jit(function, static_argnums=0, compiler_options=options)


def _is_tiny(jaxpr: Jaxpr) -> bool:
    return all(
        equation.params.get("length", 0) <= MAX_TINY_SCAN
        and all(
            math.prod(getattr(variable.aval, "shape", ())) <= MAX_TINY_ENTRIES
            for variable in (*equation.invars, *equation.outvars)
        )
        for equation in equations(jaxpr)
    )
