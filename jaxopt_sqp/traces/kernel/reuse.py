"""Keep XLA on the CPU from computing a value more than once, and from copying arrays needlessly.

XLA fuses a cheap operation into every operation that reads its result, and does the same with that
operation's own inputs. In a long stretch without a branch or a loop, this multiplies both the work
and the compile time. XLA also copies the arrays that pass through a branch. The rewrites here avoid
both, mostly for kernels (parts of a program that become one native function).
"""

from collections import defaultdict
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxopt_sqp.traces.kernel.sizes import MAX_VECTOR_SIDE, fits
from jaxopt_sqp.traces.table import CHEAP, KERNEL, VIEW, has, with_bodies
from jaxopt_sqp.traces.walk import is_inexact, type_of, variables_in

# A value is stored once its uses would repeat more than this many operations.
MAX_REPEATED = 6
# Up to this many entries, copying an array through a branch costs less than avoiding the copy.
MAX_COPIED = 64
# Up to this many entries, computing a vector again in each use costs less than storing it.
MAX_RECOMPUTED = 8


@jax.jit
def _computed(values: Array) -> Array:
    """Return the values unchanged, in a way that makes XLA compute them once and store them.

    XLA fuses through a barrier, but never repeats a reduction. So this takes the bitwise OR of two
    copies of the values. XLA hands no such reduction to a library, so a kernel can hold it.
    """
    if values.dtype.kind != "f":
        return lax.reduce_or(lax.broadcast(values, (2,)), (0,))
    # The barrier keeps XLA from folding the bitcast of a constant, where it ignores the layout.
    bits = lax.bitcast_convert_type(lax.optimization_barrier(values), f"int{8 * values.itemsize}")
    return lax.bitcast_convert_type(_computed(bits), values.dtype)


@jax.jit
def computed_vectors(*arrays: Array) -> list[Array]:
    """Return the arrays, with each vector of medium size computed once and stored.

    In a kernel, this replaces `lax.optimization_barrier`. XLA can update a matrix in place only if
    the vectors of the update are not read from that matrix while it is being written.
    """
    return [
        _computed(a) if a.ndim == 1 and MAX_RECOMPUTED < a.size <= MAX_VECTOR_SIDE else a
        for a in arrays
    ]


def tied(counter: Array, values: Sequence[Array]) -> list[Array]:
    """Return the values unchanged, but made to seem dependent on a loop's counter.

    XLA moves work that does not depend on the carry out of a loop, where it runs even if the loop
    makes no iteration. Work on the returned values stays inside.
    """
    return lax.optimization_barrier([counter, *values])[1:]


def is_tie(barrier: JaxprEqn) -> bool:
    """Return whether a barrier looks like one from `tied`, with a scalar counter or flag first."""
    return not any(type_of(v).ndim or is_inexact(v.aval) for v in barrier.invars[:1])


def computed_once(jaxpr: Jaxpr) -> Jaxpr:
    """Return an equivalent program that stores each value which would be costly to recompute."""
    reads, costs, equations = _reads(jaxpr), defaultdict[Var, float](float), []
    for equation in jaxpr.eqns:
        equations.append(with_bodies(KERNEL, equation, computed_once))
        if not has(CHEAP | VIEW, equation) or not fits(equation):
            continue
        result, view = equation.outvars[0], has(VIEW, equation)
        cost = sum(costs[v] for v in set(variables_in(equation.invars))) + (not view)
        if view or cost * (reads[result] - 1) <= MAX_REPEATED:
            costs[result] = cost
            continue
        (call,), fresh = jax.make_jaxpr(_computed)(result.aval).eqns, Var(result.aval)
        equations[-1:] = (
            equation.replace(outvars=[fresh]),
            call.replace(invars=[fresh], outvars=[result]),
        )
    return jaxpr.replace(eqns=equations)


def _reads(jaxpr: Jaxpr) -> dict[Var, float]:
    """Return how many times, on average, each entry of each variable is read.

    A view, such as a slice or a broadcast, passes the reads of its result on to its operand.
    """
    reads = defaultdict[Var, float](float, dict.fromkeys(variables_in(jaxpr.outvars), 1))
    for equation in reversed(jaxpr.eqns):
        view = has(VIEW, equation) and fits(equation)
        for variable in set(variables_in(equation.invars)):
            if view:
                result = equation.outvars[0]
                share = type_of(result).size / (type_of(variable).size or 1)
                reads[variable] += share * reads[result]
            else:
                reads[variable] += 1
    return reads


def idle_branch(equation: JaxprEqn) -> int | None:
    """Return the index of the branch of a `cond` that computes nothing and only returns its inputs.

    The result is None unless there are two branches, one is idle, and some result is large enough
    for its copy to be worth avoiding.
    """
    branches = equation.params["branches"]
    large = any(type_of(v).size > MAX_COPIED for v in equation.outvars)
    idle = [number for number, branch in enumerate(branches) if not branch.jaxpr.eqns]
    return idle[0] if len(branches) == 2 and idle and large else None


def at_most_once(
    branches: Sequence[ClosedJaxpr], idle: int, index: Array, *operands: Array
) -> list[Array]:
    """Evaluate a `cond` that has an `idle` branch as a loop of zero or one iterations.

    XLA copies the arrays that pass through a branch, but updates a loop's carry in place.
    """
    passing, working = branches[idle], branches[1 - idle]
    places = {variable: place for place, variable in enumerate(passing.jaxpr.invars)}
    sources = [None if isinstance(v, Literal) else places.get(v) for v in passing.jaxpr.outvars]

    def once(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        carried = dict(zip(sources, state[1], strict=True))
        others = iter(tied(state[0], [a for i, a in enumerate(operands) if i not in carried]))
        given = (carried[i] if i in carried else next(others) for i in range(len(operands)))
        return jnp.array(False), jaxpr_as_fun(working)(*given)

    start = index != idle, jaxpr_as_fun(passing)(*operands)
    return lax.while_loop(lambda state: state[0], once, start)[1]
