"""Read from a trace whether it is a polynomial in its last argument, and of what degree."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxopt_sqp.backend.tracing import interpret, type_of

# Those that add or move floats, whatever their other operands say of where.
_SUMS = """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter-add select_n slice split
    squeeze stack sub tile transpose unstack
"""
_LINEAR = frozenset(_SUMS.split())


def degree_of(jaxpr: Jaxpr) -> float:
    """At least the degree, and infinite for anything that is not plainly a polynomial."""
    return max(_degrees(jaxpr, [0] * (len(jaxpr.invars) - 1) + [1]))


def _degrees(jaxpr: Jaxpr, given: Sequence[float]) -> list[float]:
    return interpret(jaxpr, [*[0] * len(jaxpr.constvars), *given], _of_results, lambda _: 0)


def _of_results(equation: JaxprEqn, inputs: list[float]) -> list[float]:
    if any(inputs) and equation.primitive.name == "jit":
        return _degrees(equation.params["jaxpr"].jaxpr, inputs)
    return [_degree(equation, inputs) if any(inputs) else 0] * len(equation.outvars)


def _degree(equation: JaxprEqn, inputs: list[float]) -> float:
    name, last = equation.primitive.name, equation.invars[-1]
    if not all(jnp.issubdtype(type_of(v).dtype, jnp.floating) for v in equation.outvars):
        return math.inf  # and so is whatever such an index or flag picks
    if name in _LINEAR or (name == "scatter" and equation.params["update_jaxpr"] is None):
        return max(inputs)
    if name in ("mul", "dot_general") or (name == "div" and not inputs[1]):
        return sum(inputs)
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(last, Literal) and not type_of(last).shape:
        power = float(last.val) if last.val >= 2 else None  # else JAX divides by zero at x = 0
    return inputs[0] * power if power and power > 0 and power % 1 == 0 else math.inf
