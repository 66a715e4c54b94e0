"""Estimate from a trace what it costs to run."""

import math
from collections.abc import Callable
from functools import partial

from jaxopt_sqp.backend.unstable import JaxprEqn
from jaxopt_sqp.traces.table import TAPED
from jaxopt_sqp.traces.walk import Traced, equations, inner_jaxprs, types_in

# Products and factorisations of matrices, and the lanes of a tape, are this many times faster than
# other work.
BLOCKED = 16
# Their work is cubic in the side of their matrix.
_FACTORISATIONS = "cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "schur"
# Their work is that of their smaller arrays, since they read or write a part of their first.
_INDEXING = "dynamic_slice", "dynamic_update_slice", "gather", "slice"


def work_of(traced: Traced, trips: float = math.inf, blocked: float = 1) -> float:
    """A rough count of operations, with so many `trips` through each loop of unknown length.

    Matrix products and factorisations count `blocked` times less. The count is infinite if a size
    is not known.
    """
    return _total(traced.jaxpr.eqns, trips, partial(_operations, blocked))


def work_in(equation: JaxprEqn) -> float:
    """`work_of` for one equation."""
    return _total([equation], math.inf, partial(_operations, 1))


def memory_of(traced: Traced, trips: float) -> float:
    """The entries of all its intermediate results, which a derivative may have to keep."""
    return _total(traced.jaxpr.eqns, trips, lambda own, sizes: sum(sizes[len(own.invars) :]))


def widest_in(traced: Traced) -> int:
    """The entries of its largest intermediate result, for a trace whose sizes are known."""
    results = (result for equation in equations(traced.jaxpr) for result in equation.outvars)
    return max((getattr(result.aval, "size", 0) for result in results), default=0)


def _total(
    given: list[JaxprEqn], trips: float, count: Callable[[JaxprEqn, list[int]], float]
) -> float:
    total = 0.0
    for equation in given:
        sizes = [math.prod(getattr(kind, "shape", ())) for kind in types_in(equation)]
        name = equation.primitive.name
        times = trips if name == "while" else equation.params.get("length", 1)
        if not all(isinstance(size, int | float) for size in (*sizes, times)):
            return math.inf
        inner = [_total(body.eqns, trips, count) for body in inner_jaxprs(equation)]
        total += times * sum(inner) if any(inner) else count(equation, sizes)
    return total


def _operations(blocked: float, equation: JaxprEqn, sizes: list[int]) -> float:
    name, most = equation.primitive.name, max(sizes, default=0)
    if name == TAPED:
        return len(equation.params["tape"].order) * max(
            math.prod(equation.params["batch"]) / BLOCKED, 1
        )
    if name == "dot_general":
        return math.isqrt(math.prod(sizes)) / blocked
    if name in _FACTORISATIONS:
        return most * min(types_in(equation)[0].shape[-2:]) / 3 / blocked
    if name == "triangular_solve":
        return sizes[1] * types_in(equation)[0].shape[-1] / 2 / blocked
    if name == "conv_general_dilated":
        outputs = types_in(equation)[1].shape[equation.params["dimension_numbers"].rhs_spec[0]]
        return sizes[2] * sizes[1] / max(outputs, 1)
    if name in ("fft", "sort"):
        return most * math.log2(most + 1)
    return max(sizes[1:]) if name in _INDEXING else most
