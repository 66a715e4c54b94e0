"""Answer simple questions about a function by reading its trace (jaxpr)."""

from collections.abc import Callable
from typing import Any

from jaxopt_sqp.backend.host import PYTHON_CALL
from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxopt_sqp.traces.table import FLOW, PLAIN, TABLE, TAPED, has, is_jaxs
from jaxopt_sqp.traces.walk import Traced, equations, has_state, trace


def length_of(traced: Traced) -> int:
    """Count the equations that JAX would have to differentiate, at any depth.

    The equations of a solve inside the function are left out, since they are not differentiated.
    """
    return _length(traced.jaxpr)


def _length(jaxpr: Jaxpr) -> int:
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(_length, inner))


def has_array_above(size: int, traced: Traced) -> bool:
    """Return whether any equation of the trace has a result with more than `size` entries."""
    results = (v.aval for equation in equations(traced.jaxpr) for v in equation.outvars)
    return not all(getattr(kind, "size", 1) <= size for kind in results)


def black_boxes(traced: Traced) -> list[Any]:
    """Return the black boxes that the trace calls: Python functions that JAX cannot trace."""
    found = equations(traced.jaxpr)
    return [e.params["function"] for e in found if e.primitive.name == PYTHON_CALL]


def is_plain(traced: Traced) -> bool:
    """Return whether the function is sure to work under `vmap` and to have every derivative.

    That means derivatives of any order, in both forward and reverse mode.
    """
    return all(has(PLAIN, equation) for equation in equations(traced.jaxpr))


def is_sealed(equation: JaxprEqn) -> bool:
    """Return whether an equation only computes its results from its operands, on the device.

    A callback, an effect, the use of a ref and an unknown primitive all make the answer false.
    """
    name = equation.primitive.name
    known = is_jaxs(equation) or name == TAPED or (name in TABLE and not name.startswith("jaxopt_"))
    return known and not equation.effects and not has_state(equation)


def is_own_call(jit: JaxprEqn) -> bool:
    """Return whether a `jit` equation is this library's, as for a solve in a user's function."""
    return jit.params["name"].startswith("jaxopt_sqp")


def may_be_watched(traced: Traced) -> bool:
    """Return whether a user could observe where the function is evaluated, as by a callback."""
    return not all(map(is_sealed, equations(traced.jaxpr)))


def may_iterate(traced: Traced) -> bool:
    """Return whether the function may run an iteration, in a `while` loop or on the host."""
    return any(e.primitive.name == "while" or not is_sealed(e) for e in equations(traced.jaxpr))


def has_open_loop(traced: Traced) -> bool:
    """Return whether the trace has a `while` loop, whose number of iterations is not known."""
    return any(equation.primitive.name == "while" for equation in equations(traced.jaxpr))


def has_effects(traced: Traced) -> bool:
    return bool(traced.jaxpr.effects)


def has_flow_or_state(traced: Traced) -> bool:
    """Return whether the trace has a loop or a branch, or uses a ref (a mutable array)."""
    return any(has(FLOW, equation) or has_state(equation) for equation in equations(traced.jaxpr))


def can_trace(function: Callable[..., Any], *args: Any) -> bool:
    """Return whether a transformed function, such as a derivative, can be traced on `args`.

    Any exception counts as a no, because a rule of the transformation may be missing or may refuse
    in any way.
    """
    try:
        jaxpr = trace(function, *args)[0].jaxpr
    except Exception:
        return False
    # Forward mode through a `custom_vjp` can be traced, but leaves a `custom_lin` that fails later.
    return all(equation.primitive.name != "custom_lin" for equation in equations(jaxpr))
