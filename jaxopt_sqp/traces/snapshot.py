"""Copy a trace (jaxpr), so that nothing which the user does later can change what it computes.

A trace shares its arrays with the user's code. It also holds the *rules* of custom derivatives as
Python functions, which JAX calls only when it needs them. The copy, which is called a *snapshot*,
has its own arrays, and has traces of the rules in place of the functions.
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

# Rules are traced up to this order of derivative, which the second derivative of a solution needs.
ORDERS = 3
# The class names of the effects that change a ref, which is a mutable array.
_WRITES = {"WriteEffect", "AccumEffect"}
CUSTOM_CALLS = "custom_jvp_call", "custom_vjp_call"


def snapshot(traced: Traced, orders: int = ORDERS) -> Traced:
    """Return a copy of a trace with its own arrays, and with rules traced `orders` orders deep."""
    constants = tuple(map(_copied, traced.constants))
    return replace(traced, jaxpr=_of_jaxpr(traced.jaxpr, orders), constants=constants)


def with_refs_read(traced: Traced, captured: list[Tracer]) -> tuple[Traced, list[Tracer]]:
    """Replace the refs that a function closes over by their present values, if it only reads them.

    Those values are then data like any other, and a derivative that is taken later still has them.
    The results are the new trace and the tracers that it captures.
    """
    if "ReadEffect" not in (names := effect_names(traced.jaxpr)) or names & _WRITES:
        return traced, captured
    supply = iter(captured)
    constants = [next(supply) if value is None else value for value in traced.constants]
    refs = {i: a[...] for i, a in enumerate(constants) if isinstance(a, jax.Ref)}
    others = {i: a for i, a in enumerate(constants) if i not in refs}

    @jax.jit  # the effects of refs that are made inside a `jit` do not show outside it
    def call(refs: dict[int, Array], others: dict[int, Any], *args: Array) -> list[Array]:
        own = others | {i: jax.new_ref(value) for i, value in refs.items()}
        return eval_jaxpr(traced.jaxpr, [own[i] for i in range(len(own))], *args)

    new, captured = trace(partial(call, refs, others), *traced.inputs)
    return replace(new, output=traced.output), captured


def is_at_hand(value: Any) -> bool:
    """Return whether a value is a concrete number or array that NumPy can read from one device."""
    if isinstance(value, Tracer):
        return False
    if isinstance(value, jax.Array):
        return isinstance(value.dtype, np.dtype) and len(value.sharding.device_set) == 1
    return isinstance(value, int | float | complex | np.generic | np.ndarray)


def can_be_passed(value: Any) -> bool:
    """Return whether a concrete value would keep its dtype if passed to JAX as a NumPy array.

    A float64 array in a float32 program would not.
    """
    dtype = jax.typeof(value).dtype if is_at_hand(value) else None
    return dtype is not None and dtype == jax.dtypes.canonicalize_dtype(dtype)


def _copied(value: Any) -> Any:
    """Return a NumPy copy of an array where that is possible, and any other value as it is.

    JAX's arrays are copied too. They cannot change, but they can be deleted or donated.
    """
    if isinstance(value, np.ndarray):
        return value.copy()
    return np.array(value) if isinstance(value, jax.Array) and can_be_passed(value) else value


# The snapshots of the bodies of jitted functions. JAX keeps such a body and does not look at its
# data again. Likewise each body is copied only once, so that its key in the cache and its snapshot
# always describe the same data.
_jitted: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def snapshot_of_jitted(body: ClosedJaxpr) -> ClosedJaxpr:
    """Return the snapshot of a jitted function's body, taken when the body was first seen."""
    if body not in _jitted:
        _jitted[body] = _of_body(ORDERS, body)
    return _jitted[body]


def _of_body(orders: int, value: Any) -> Any:
    """Return a parameter of an equation, with any jaxprs in it replaced by their snapshots."""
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
    """Return a snapshot of one equation, including its literals, its bodies and any rule."""
    name, params = equation.primitive.name, equation.params
    if name == "jit" and params["name"] != PROGRAM:  # an inner solve has taken its own snapshot
        body = params["jaxpr"]
        params = params | {
            "jaxpr": snapshot_of_jitted(body) if orders == ORDERS else _of_body(orders, body)
        }
    elif name != "jit":
        params = {key: _of_body(orders, value) for key, value in params.items()}
    if name in CUSTOM_CALLS and orders and has_fixed_rule(equation):
        with suppress(Exception):  # JAX raises the error again if the derivative is needed
            params = _with_traced_rule(equation, params["call_jaxpr"], orders - 1).params
    return equation.replace(invars=list(map(_of_atom, equation.invars)), params=params)


def has_fixed_rule(call: JaxprEqn) -> bool:
    """Return whether one trace of a call's custom rule serves for all of its derivatives.

    That is not so for a rule with symbolic zeros, which is told which operands are being
    differentiated. JAX keeps only one record of what such a rule returns, so tracing it here could
    even break the user's own derivatives.
    """
    return not call.params["symbolic_zeros"]


def rule_of(call: JaxprEqn) -> list[Traced]:
    """Return the trace of a `custom_jvp` rule, or the traces of both halves of a `custom_vjp`.

    The trace of a `custom_jvp` takes the call's operands, and then the tangents of those that are
    floats. The forward half of a `custom_vjp` takes the operands. The backward half takes what the
    forward half has saved, and then the cotangents of the results.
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
    """Return the positions of a call's float operands, except those the function closed over."""
    positions = range(call.params["num_consts"], len(call.invars))
    return [position for position in positions if is_inexact(call.invars[position].aval)]


class CapturedError(Exception):
    """Raised when a trace holds a tracer that makes it valid for the current call alone.

    The usual cause is a custom derivative that closes over a tracer.
    """


def _closed(function: Callable[..., Any], *args: Any) -> Traced:
    """Trace a function, and raise `CapturedError` if it closes over a tracer."""
    traced, captured = trace(function, *args)
    if captured:
        raise CapturedError
    return traced


def _with_traced_rule(call: JaxprEqn, body: ClosedJaxpr, orders: int) -> JaxprEqn:
    """Return a call of `body` whose custom derivative is a snapshot of the rule of `call`."""
    first, *second = (snapshot(traced, orders) for traced in rule_of(call))
    types, fixed = list(map(type_of, call.invars)), call.params["num_consts"]
    floats = _differentiable(call)
    if second:
        # The pytree structure of the saved values refers to the user's own rule, so only the leaves
        # are kept.
        first = replace(first, output=(first.output[0], jax.tree.leaves(first.output[1])))

    def forward(given: Sequence[Array], *tangents: Array) -> Any:
        """Run the traced `custom_jvp` rule, or the forward half of the traced `custom_vjp`.

        Zeros stand in for the operands that the function has closed over. The rule has its own
        copies of those, and reads only the copies.
        """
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
