"""Estimate from a trace (jaxpr) how many operations and how much memory it takes to run."""

import math
from collections.abc import Callable
from functools import partial

from jaxopt_sqp.backend.unstable import JaxprEqn
from jaxopt_sqp.traces.table import TAPED
from jaxopt_sqp.traces.walk import Traced, equations, inner_jaxprs, types_in

# An operation in a product or a factorisation of matrices runs this many times faster than other
# work. So does an operation of a tape (a list of scalar instructions) on many points at once.
BLOCKED = 16
# The work of these primitives is cubic in the side of their matrix.
_FACTORISATIONS = "cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "schur"
# These primitives read or write only a part of their first operand, so its size does not count.
_INDEXING = "dynamic_slice", "dynamic_update_slice", "gather", "slice"


def work_of(traced: Traced, trips: float = math.inf, blocked: float = 1) -> float:
    """Return a rough count of the operations in one evaluation of a trace.

    Each `while` loop is assumed to make `trips` iterations. The operations of matrix products and
    factorisations are divided by `blocked`. The count is infinite if a size is not known.
    """
    return _total(traced.jaxpr.eqns, trips, partial(_operations, blocked))


def work_in(equation: JaxprEqn) -> float:
    """Return a rough count of the operations in one equation, which is infinite for a `while`."""
    return _total([equation], math.inf, partial(_operations, 1))


def memory_of(traced: Traced, trips: float) -> float:
    """Count the entries of all intermediate results, which a derivative may have to keep.

    Each `while` loop is assumed to make `trips` iterations.
    """
    return _total(traced.jaxpr.eqns, trips, lambda own, sizes: sum(sizes[len(own.invars) :]))


def widest_in(traced: Traced) -> int:
    """Return the number of entries in the largest intermediate result. All sizes must be known."""
    results = (result for equation in equations(traced.jaxpr) for result in equation.outvars)
    return max((getattr(result.aval, "size", 0) for result in results), default=0)


def _total(
    given: list[JaxprEqn], trips: float, count: Callable[[JaxprEqn, list[int]], float]
) -> float:
    """Sum `count(equation, sizes)` over the equations, and over each iteration of their bodies.

    `sizes` has the number of entries in each operand of the equation, and then in each result.
    """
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
    """Estimate the operations in one primitive, from the sizes of its operands and results."""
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
