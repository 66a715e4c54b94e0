"""Read from a trace (jaxpr) whether it is a polynomial in its last argument, and of what degree.

The solver uses the degree to find derivatives that do not depend on x. A degree here is an upper
bound, and is infinite for anything that is not plainly a polynomial.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, Literal
from jaxopt_sqp.traces.table import CALL, DEGREE, FLOW, has, understands
from jaxopt_sqp.traces.walk import (
    Traced,
    body_of,
    equations,
    equations_in,
    has_state,
    interpret,
    opened,
    type_of,
)


def degree_of(traced: Traced) -> float:
    """Return an upper bound on the degree of the function, which may be infinite."""
    return max(_of_outputs(traced.jaxpr))


def degrees_by_row(traced: Traced) -> np.ndarray:
    """Return an upper bound on the degree of each entry of the function's vector result.

    The bounds can differ between entries only if the trace ends in a concatenation.
    """
    jaxpr, (result,) = traced.jaxpr, traced.jaxpr.outvars
    last = jaxpr.eqns[-1] if jaxpr.eqns else None
    joined = last and last.primitive.name == "concatenate" and last.outvars[0] is result
    parts = last.invars if last and joined else [result]
    degrees = _of_outputs(jaxpr.replace(outvars=parts))
    return np.repeat(degrees, [type_of(part).size for part in parts])


def hides_degree(given: Sequence[JaxprEqn]) -> bool:
    """Return whether the equations have a loop, branch or call that this analysis cannot enter."""
    inside = (own for equation in given for own in equations_in(equation))
    return any(has(CALL | FLOW, own) and not understands(DEGREE, own) for own in inside)


def _of_outputs(jaxpr: Jaxpr) -> list[float]:
    """Return the degree of each output of a jaxpr in the jaxpr's last argument."""
    if any(map(has_state, equations(jaxpr))):
        return [math.inf] * len(jaxpr.outvars)
    return _degrees(jaxpr, [0] * (len(jaxpr.invars) - 1) + [1])


def _degrees(jaxpr: Jaxpr, given: Sequence[float]) -> list[float]:
    """Return the degrees of a jaxpr's outputs, given the degrees of its arguments."""
    return interpret(jaxpr, [*[0] * len(jaxpr.constvars), *given], _of_results, lambda _: 0)


def _of_results(equation: JaxprEqn, inputs: list[float]) -> list[float]:
    """Return the degrees of an equation's results, given the degrees of its operands."""
    if not any(inputs) or not understands(DEGREE, equation):
        return [math.inf if any(inputs) else 0] * len(equation.outvars)
    if has(CALL, equation):
        return _degrees(opened(body_of(equation))[0], inputs)
    return [_degree(equation, inputs)] * len(equation.outvars)


def _degree(equation: JaxprEqn, inputs: list[float]) -> float:
    """Return the degree of the result of one primitive that has a rule here and is not a call."""
    name, last = equation.primitive.name, equation.invars[-1]
    if not all(type_of(variable).dtype.kind == "f" for variable in equation.outvars):
        return math.inf  # an index or flag that depends on x, and so whatever it selects
    if name in ("mul", "div") or name.endswith("dot_general"):
        return math.inf if name == "div" and inputs[1] else sum(inputs)
    if name not in ("square", "integer_pow", "pow"):
        return max(inputs)  # the primitive only adds floats or moves them to other positions
    power = equation.params.get("y", 2)
    if name == "pow":  # with an exponent below 2, JAX's second derivative divides by zero at x = 0
        known = isinstance(last, Literal) and not type_of(last).shape
        power = float(last.val) if isinstance(last, Literal) and known and last.val >= 2 else 0
    return inputs[0] * power if power > 0 and power % 1 == 0 else math.inf
