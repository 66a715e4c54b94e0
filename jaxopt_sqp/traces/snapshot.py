"""Copy a trace, so that nothing which its owner does later can change what it computes.

A trace shares its arrays with the user's code, and holds the rules of custom derivatives as Python
functions that JAX calls when it needs them. A snapshot has its own arrays, and traces of the rules.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.runner import PROGRAM
from jaxopt_sqp.backend.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Tracer,
    effect_names,
    eval_jaxpr,
    jaxpr_as_fun,
    zeros_like_aval,
)
from jaxopt_sqp.traces.walk import Traced, bind, is_inexact, opened, trace, type_of

# Rules are traced this many orders deep, as a second derivative of a solution needs them.
ORDERS = 3
_WRITES = {"WriteEffect", "AccumEffect"}
CUSTOM_CALLS = "custom_jvp_call", "custom_vjp_call"


def snapshot(traced: Traced, orders: int = ORDERS) -> Traced:
    constants = tuple(map(_copied, traced.constants))
    return replace(traced, jaxpr=_of_jaxpr(traced.jaxpr, orders), constants=constants)


def with_refs_read(traced: Traced, captured: list[Tracer]) -> tuple[Traced, list[Tracer]]:
    """The function with the present values of the refs that it closes over, if it only reads them.

    Those values are then data like any other, and a derivative that is taken later still has them.
    """
    if "ReadEffect" not in (names := effect_names(traced.jaxpr)) or names & _WRITES:
        return traced, captured
    supply = iter(captured)
    constants = [next(supply) if value is None else value for value in traced.constants]
    refs = {i: a[...] for i, a in enumerate(constants) if isinstance(a, jax.Ref)}
    others = {i: a for i, a in enumerate(constants) if i not in refs}

    @jax.jit  # which keeps the effects of its own refs to itself
    def call(refs: dict[int, Array], others: dict[int, Any], *args: Array) -> list[Array]:
        own = others | {i: jax.new_ref(value) for i, value in refs.items()}
        return eval_jaxpr(traced.jaxpr, [own[i] for i in range(len(own))], *args)

    new, captured = trace(partial(call, refs, others), *traced.inputs)
    return replace(new, output=traced.output), captured


def is_at_hand(value: Any) -> bool:
    """Whether it is numbers that NumPy can read from one place."""
    if isinstance(value, Tracer):
        return False
    if isinstance(value, jax.Array):
        return isinstance(value.dtype, np.dtype) and len(value.sharding.device_set) == 1
    return isinstance(value, int | float | complex | np.generic | np.ndarray)


def can_be_passed(value: Any) -> bool:
    """Whether it would keep its type as a NumPy array. float64 in a float32 program would not."""
    dtype = jax.typeof(value).dtype if is_at_hand(value) else None
    return dtype is not None and dtype == jax.dtypes.canonicalize_dtype(dtype)


def _copied(value: Any) -> Any:
    """One of JAX's own arrays cannot change, but it can be deleted or donated."""
    if isinstance(value, np.ndarray):
        return value.copy()
    return np.array(value) if isinstance(value, jax.Array) and can_be_passed(value) else value


# JAX keeps the trace of a jitted function and does not look at its data again. This does the same,
# so that a body's key and its snapshot always belong together.
_jitted: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def snapshot_of_jitted(body: ClosedJaxpr) -> ClosedJaxpr:
    if body not in _jitted:
        _jitted[body] = _of_body(ORDERS, body)
    return _jitted[body]


def _of_body(orders: int, value: Any) -> Any:
    """For any parameter of an equation."""
    if isinstance(value, ClosedJaxpr):
        jaxpr, constants = opened(value)
        return ClosedJaxpr(_of_jaxpr(jaxpr, orders), list(map(_copied, constants)))
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value, orders)
    return tuple(_of_body(orders, item) for item in value) if type(value) is tuple else value


def _of_jaxpr(jaxpr: Jaxpr, orders: int) -> Jaxpr:
    equations = [_of_equation(equation, orders) for equation in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=list(map(_of_atom, jaxpr.outvars)))


def _of_atom(atom: Any) -> Any:
    return Literal(_copied(atom.val), atom.aval) if isinstance(atom, Literal) else atom


def _of_equation(equation: JaxprEqn, orders: int) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name == "jit" and params["name"] != PROGRAM:  # an inner solve has taken its own snapshot
        body = params["jaxpr"]
        params = params | {
            "jaxpr": snapshot_of_jitted(body) if orders == ORDERS else _of_body(orders, body)
        }
    elif name != "jit":
        params = {key: _of_body(orders, value) for key, value in params.items()}
    if name in CUSTOM_CALLS and orders and has_fixed_rule(equation):
        with suppress(Exception):  # which will come again if the derivative is needed
            params = _with_traced_rule(equation, params["call_jaxpr"], orders - 1).params
    return equation.replace(invars=list(map(_of_atom, equation.invars)), params=params)


def has_fixed_rule(call: JaxprEqn) -> bool:
    """Whether one trace of its rule serves for all derivatives.

    A rule with symbolic zeros is told which operands move. JAX keeps only one record of what such a
    rule returns, so tracing it here could even break the user's own derivatives.
    """
    return not call.params["symbolic_zeros"]


def rule_of(call: JaxprEqn) -> list[Traced]:
    """The trace of a forward rule, or those of both halves of a reverse rule.

    The first takes the call's operands, and for a forward rule then the tangents of its floats. The
    second half takes what the first has saved, and then the cotangents of the results.
    """
    types = list(map(type_of, call.invars))
    floats = {i: types[i] for i in _differentiable(call)}

    def moved(operands: list[Array], own: dict[int, Array]) -> list[Array]:
        return bind(call, *(own.get(i, operand) for i, operand in enumerate(operands)))

    def push(operands: list[Array], tangents: dict[int, Array]) -> Any:
        return jax.jvp(partial(moved, operands), ({i: operands[i] for i in floats},), (tangents,))

    def save(operands: list[Array]) -> Any:
        return jax.vjp(partial(moved, operands), {i: operands[i] for i in floats})

    if call.primitive.name == "custom_jvp_call":
        return [_closed(push, types, floats)]
    first = _closed(save, types)
    cotangents = [type_of(variable).to_tangent_aval() for variable in call.outvars]
    return [first, _closed(lambda pull, given: pull(given)[0], first.output[1], cotangents)]


def _differentiable(call: JaxprEqn) -> list[int]:
    """The positions of its floats, but for those that the function has closed over."""
    positions = range(call.params["num_consts"], len(call.invars))
    return [position for position in positions if is_inexact(call.invars[position].aval)]


class CapturedError(Exception):
    """A custom derivative closes over a tracer, so its trace is good for this call alone."""


def _closed(function: Callable[..., Any], *args: Any) -> Traced:
    traced, captured = trace(function, *args)
    if captured:
        raise CapturedError
    return traced


def _with_traced_rule(call: JaxprEqn, body: ClosedJaxpr, orders: int) -> JaxprEqn:
    """A call of this body, whose rule is a snapshot of the call's."""
    first, *second = (snapshot(traced, orders) for traced in rule_of(call))
    types, fixed = list(map(type_of, call.invars)), call.params["num_consts"]
    floats = _differentiable(call)
    if second:  # The structure of what is saved holds the user's own rule, so only its leaves stay.
        first = replace(first, output=(first.output[0], jax.tree.leaves(first.output[1])))

    def forward(given: Sequence[Array], *tangents: Array) -> Any:
        """A rule has its own copies of what the function has closed over, and reads only those."""
        return first((), list(map(zeros_like_aval, types[:fixed])), given, tangents)

    def backward(saved: list[Array], cotangents: list[Array]) -> tuple[Array | None, ...]:
        found = second[0]((), saved, cotangents)
        return tuple(found.get(position) for position in range(fixed, len(types)))

    def called(*operands: Array) -> list[Array]:
        custom: Any = jax.custom_vjp if second else jax.custom_jvp
        function = custom(lambda *own: jaxpr_as_fun(body)(*operands[:fixed], *own))
        if second:
            function.defvjp(lambda *given: forward(given), backward)
        else:
            function.defjvp(lambda given, own: forward(given, *(own[i - fixed] for i in floats)))
        return function(*operands[fixed:])

    jaxpr = jax.make_jaxpr(called)(*types).jaxpr
    (new,) = jaxpr.eqns
    assert new.invars == jaxpr.invars
    return new
