"""Cut a program into kernels, which are parts that XLA compiles to one native CPU function each.

XLA normally compiles each fused operation on its own, and runs it as a task of its own. For small
arrays, that overhead is nearly all of the compile time and of the run time. A call that carries the
right metadata (the "tag") becomes one function instead, loops included. But LLVM's time grows
faster than a function's length, so only the smallest problems become a single kernel.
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

# A program is tiny only if no matrix in a product has more entries than this. Up to this size,
# starting a task costs more than the arithmetic in it.
MAX_TINY_MATRIX = 256
# A program is tiny only if no vector in a product has more entries than this, for the same reason.
MAX_TINY_VECTOR = 300
# LLVM unrolls a loop of up to this many iterations.
MAX_UNROLLED = 128
# A tiny program has at most this many operations after unrolling. LLVM takes over 20 s on a
# function of this size.
MAX_UNROLLED_TOTAL = 220_000
# A program that is not compiled whole is cut into kernels of at most this many equations.
MAX_EQUATIONS = 600
# A run of fewer equations than this is not worth a kernel of its own.
MIN_EQUATIONS = 4


def partitioned(jaxpr: Jaxpr, costly: bool = False) -> Jaxpr:
    """Return an equivalent program whose runs of equations are grouped into kernels.

    The kernels of a tiny program may have any length. `costly` says that the user's model is
    costly. If such a program also has equations that must run between kernels, long kernels gain
    little, and so the usual limit on their length applies.
    """
    jaxpr = for_kernel(jaxpr)
    if not can_tag():
        return jaxpr
    found = list(equations(jaxpr))
    whole = _is_tiny(found) and (not costly or all(map(fits, found)))
    return _cut(jaxpr, float("inf") if whole else MAX_EQUATIONS)


def _is_free(equation: JaxprEqn) -> bool:
    """Return whether an equation adds no code, since it only wraps or reinterprets values."""
    return has(CALL | VIEW, equation) or equation.primitive.name == "bitcast_convert_type"


def _is_tiny(found: list[JaxprEqn]) -> bool:
    """Return whether a program with these equations is small enough to be a single kernel."""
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
    """Group a program's equations into kernels of at most `most` equations each.

    An equation that is too long or not allowed in a kernel stays outside. If it is a call, a loop
    or a branch, its bodies are cut in the same way.
    """
    inside = partial(_cut, most=most)
    runs = (
        (run if native else [with_bodies(KERNEL, equation, inside) for equation in run], native)
        for run, native in _runs(jaxpr.eqns, most)
    )
    return grouped(jaxpr, runs, lambda run: run.replace(primitive=_native))


def _runs(given: Sequence[JaxprEqn], most: float) -> Iterator[tuple[list[JaxprEqn], bool]]:
    """Yield runs of consecutive equations, each with a flag for whether it becomes a kernel."""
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
    """Evaluate `body` in a tagged call, which XLA compiles as one function.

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
