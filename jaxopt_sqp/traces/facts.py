"""What can be seen of a function from its trace."""

from collections.abc import Callable
from typing import Any

from jaxopt_sqp.backend.host import PYTHON_CALL
from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxopt_sqp.traces.table import FLOW, PLAIN, TABLE, TAPED, has, is_jaxs
from jaxopt_sqp.traces.walk import Traced, equations, has_state, trace


def length_of(traced: Traced) -> int:
    """The equations to differentiate, which leaves out those of a solve inside the function."""
    return _length(traced.jaxpr)


def _length(jaxpr: Jaxpr) -> int:
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(_length, inner))


def has_array_above(size: int, traced: Traced) -> bool:
    results = (v.aval for equation in equations(traced.jaxpr) for v in equation.outvars)
    return not all(getattr(kind, "size", 1) <= size for kind in results)


def black_boxes(traced: Traced) -> list[Any]:
    found = equations(traced.jaxpr)
    return [e.params["function"] for e in found if e.primitive.name == PYTHON_CALL]


def is_plain(traced: Traced) -> bool:
    """Whether it is sure to have every derivative in both modes, and to work under `vmap`."""
    return all(has(PLAIN, equation) for equation in equations(traced.jaxpr))


def is_sealed(equation: JaxprEqn) -> bool:
    """Whether it does nothing but compute its results from its operands, on the device."""
    name = equation.primitive.name
    known = is_jaxs(equation) or name == TAPED or (name in TABLE and not name.startswith("jaxopt_"))
    return known and not equation.effects and not has_state(equation)


def is_own_call(jit: JaxprEqn) -> bool:
    """Whether a `jit` is one of ours, which holds a solve inside the user's function."""
    return jit.params["name"].startswith("jaxopt_sqp")


def may_be_watched(traced: Traced) -> bool:
    """Whether anything but its result may show where it was evaluated."""
    return not all(map(is_sealed, equations(traced.jaxpr)))


def may_iterate(traced: Traced) -> bool:
    """On the device, or on the host."""
    return any(e.primitive.name == "while" or not is_sealed(e) for e in equations(traced.jaxpr))


def has_open_loop(traced: Traced) -> bool:
    """Whether it has a loop of unknown length."""
    return any(equation.primitive.name == "while" for equation in equations(traced.jaxpr))


def has_effects(traced: Traced) -> bool:
    return bool(traced.jaxpr.effects)


def has_flow_or_state(traced: Traced) -> bool:
    return any(has(FLOW, equation) or has_state(equation) for equation in equations(traced.jaxpr))


def can_trace(function: Callable[..., Any], *args: Any) -> bool:
    """For a transformed function, whose rules may be missing or may refuse in any way."""
    try:
        jaxpr = trace(function, *args)[0].jaxpr
    except Exception:
        return False
    # Forward mode through a custom_vjp traces, and only fails later, at this primitive.
    return all(equation.primitive.name != "custom_lin" for equation in equations(jaxpr))
