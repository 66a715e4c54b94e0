"""Cut a program into native functions for the CPU.

XLA compiles each fused operation on its own, and runs it as a task of its own. For small arrays
that is nearly all of both times. A call with the right tag becomes one function, loops included.
But LLVM's time grows faster than a function's length, so only the smallest problems are one.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.unstable import (
    Jaxpr,
    JaxprEqn,
    can_tag,
    eval_jaxpr,
    lower_fun,
    new_primitive,
    tagged,
)
from jaxopt_sqp.traces.kernel.rewrite import for_kernel
from jaxopt_sqp.traces.kernel.sizes import fits
from jaxopt_sqp.traces.table import CALL, KERNEL, VIEW, has, with_bodies
from jaxopt_sqp.traces.walk import equations, equations_in, grouped, type_of

# With no matrix or vector larger than these, a task costs more than its arithmetic.
MAX_TINY_MATRIX, MAX_TINY_VECTOR = 256, 300
# LLVM writes out a loop of up to this many trips.
MAX_UNROLLED = 128
# It takes over 20 s on a function that has this many operations once they are written out.
MAX_UNROLLED_TOTAL = 210_000
# The most equations in one function otherwise, and the fewest that are worth one.
MAX_EQUATIONS, MIN_EQUATIONS = 600, 4


def partitioned(jaxpr: Jaxpr, costly: bool = False) -> Jaxpr:
    """Long functions gain little beside a `costly` model that has to run between them."""
    jaxpr = for_kernel(jaxpr)
    if not can_tag():
        return jaxpr
    found = list(equations(jaxpr))
    whole = _is_tiny(found) and (not costly or all(map(fits, found)))
    return _cut(jaxpr, float("inf") if whole else MAX_EQUATIONS)


def _is_free(equation: JaxprEqn) -> bool:
    """Whether it only names or holds what other equations compute, and adds no code."""
    return has(CALL | VIEW, equation) or equation.primitive.name == "bitcast_convert_type"


def _is_tiny(found: list[JaxprEqn]) -> bool:
    factors = (type_of(v) for e in found if e.primitive.name == "dot_general" for v in e.invars)
    computing = (e for e in found if e.outvars and not _is_free(e))
    sizes = (getattr(e.outvars[0].aval, "size", 0) for e in computing)
    if not all(a.size <= (MAX_TINY_MATRIX if a.ndim > 1 else MAX_TINY_VECTOR) for a in factors):
        return False
    return (
        sum(min(size, MAX_UNROLLED) for size in sizes if isinstance(size, int))
        <= MAX_UNROLLED_TOTAL
    )


def _cut(jaxpr: Jaxpr, most: float) -> Jaxpr:
    """Equations that are too long or not allowed stay outside, and are cut inside in turn."""
    inside = partial(_cut, most=most)
    runs = (
        (run if native else [with_bodies(KERNEL, equation, inside) for equation in run], native)
        for run, native in _runs(jaxpr.eqns, most)
    )
    return grouped(jaxpr, runs, lambda run: run.replace(primitive=_native))


def _runs(given: Sequence[JaxprEqn], most: float) -> Iterator[tuple[list[JaxprEqn], bool]]:
    """Consecutive equations, and whether they are to be one function."""
    run: list[JaxprEqn] = []
    total = 0
    for equation in given:
        inside = list(equations_in(equation))
        allowed = len(inside) <= most and all(map(fits, inside))
        if not allowed or total + len(inside) > most:
            yield run, total >= MIN_EQUATIONS
            run, total = [], 0
        if allowed:
            run, total = [*run, equation], total + len(inside)
        else:
            yield [equation], False
    yield run, total >= MIN_EQUATIONS


def _tagged(*operands: Array, body: Jaxpr) -> list[Array]:
    """The body in a call that XLA compiles as a whole.

    On JAX 0.10 the process aborts if such a call has a parameter that is unused once XLA has
    simplified it. So empty operands are not passed, a barrier keeps constants from being folded
    into the call, and the call returns one entry of every operand.
    """

    def call(passed: list[Array]) -> tuple[list[Array], list[Array]]:
        supply = iter(passed)
        given = (next(supply) if a.size else jnp.zeros(a.shape, a.dtype) for a in operands)
        return eval_jaxpr(body, (), *given), [a.reshape(-1)[:1] for a in passed]

    outputs = jax.jit(call)(lax.optimization_barrier([a for a in operands if a.size]))
    return tagged(outputs)[0]


_native = new_primitive(
    "jaxopt_sqp_native", lambda *_, body: list(map(type_of, body.outvars)), lower_fun(_tagged)
)
