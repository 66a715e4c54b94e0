"""Build cache keys that are equal only if two traces compute the same from the same numbers.

A *trace* is the jaxpr of a function. Its *numbers* are its constants and its literals, including
the literals inside its loops and branches. Their values stay out of the key, so that the cache can
reuse compiled code when they change. Any other inner jaxpr, such as the body of a `jit`, is
*sealed*: the values of its constants and literals are part of the key.

A custom derivative enters the key through the traces of its rule. Below, `orders` is the number of
further orders of derivative for which such rules are traced.
"""

import dataclasses
import hashlib
import types
from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.backend.runner import PROGRAM
from jaxopt_sqp.backend.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Tracer, Var
from jaxopt_sqp.traces.snapshot import (
    ORDERS,
    CapturedError,
    has_fixed_rule,
    is_at_hand,
    rule_of,
    snapshot_of_jitted,
)
from jaxopt_sqp.traces.table import FLOW, has
from jaxopt_sqp.traces.walk import Traced, opened, type_of

# For each primitive with a custom derivative, the parameters that hold its rule as Python code.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# Values of these types go into a key directly.
_SIMPLE = frozenset({int, bool, str, type(None)})
# The objects of these packages show all that matters of them in their `repr`.
_DESCRIBED = "builtins", "numpy", "jax.", "jaxlib"


class Key:
    """A long tuple whose hash is computed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


def key_of(traced: Traced) -> Key:
    """Return the key of a traced function, which includes the structure and types of its result."""
    shapes, structure = jax.tree.flatten(traced.output)
    captured = tuple(value is None for value in traced.constants)
    return Key(_program(traced.jaxpr, ORDERS, sealed=False), captured, structure, *shapes)


def attributes_of(*holders: object) -> dict[str, Any]:
    """Return the attributes that these objects or classes hold themselves, without inherited ones.

    Slots are included, and names that begin with two underscores are not. If several holders have
    an attribute of the same name, the last takes precedence.
    """
    found: dict[str, Any] = {}
    for holder in holders:
        kinds = () if isinstance(holder, type) else type(holder).__mro__[:-1]
        for name in (name for kind in kinds for name in getattr(kind, "__slots__", ())):
            if hasattr(holder, name):
                found[name] = getattr(holder, name)
        found |= vars(holder)
    return {name: value for name, value in found.items() if not name.startswith("__")}


def key_of_values(values: dict[str, Any]) -> Hashable:
    """Return a key for the present contents of named values, which may change between calls.

    If any value is a tracer, the key is the identity of the dictionary.
    """
    try:
        return tuple((name, _value(value, 0)) for name, value in values.items())
    except CapturedError:
        return ByIdentity(values)


def digest_of(key: object) -> int | None:
    """Return a 64-bit hash of a key that is the same in every process.

    The result is None if some part of the key is known only by its identity.
    """
    digest, pending = hashlib.blake2b(digest_size=8), [key]
    while pending:
        part = pending.pop()
        if isinstance(part, Key | tuple):
            parts = part._parts if isinstance(part, Key) else part
            pending += *parts, len(parts)
        elif isinstance(part, np.ndarray):
            digest.update(part.tobytes())
        elif isinstance(part, ByIdentity):
            if part.value is not None:
                return None
        elif type(part).__module__.startswith(_DESCRIBED) and " at 0x" not in (text := repr(part)):
            digest.update(f"{text},".encode())
        else:
            return None
    return int.from_bytes(digest.digest(), "little")


def operation_of(equation: JaxprEqn) -> Hashable:
    """Return a key that is equal for equations that do the same to operands of the same types."""
    params = (
        (name, ByIdentity(value) if isinstance(value, Jaxpr | ClosedJaxpr) else _value(value, 0))
        for name, value in equation.params.items()
    )
    types = ((kind.shape, kind.dtype) for kind in map(type_of, equation.invars))
    return equation.primitive, equation.ctx, *types, *params


def open_bodies(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """Return the bodies of a loop or a branch whose literals count among the trace's numbers.

    The list is empty for any other equation, and for a loop or a branch that stays sealed because
    it cannot be rebuilt or because a body has constants of its own.
    """
    if not has(FLOW, equation):
        return []
    params = equation.params
    named = (params[name] for name in ("jaxpr", "cond_jaxpr", "body_jaxpr") if name in params)
    bodies = [*named, *params.get("branches", ())]
    # Under `vmap` a loop's condition can be a vector. `lax.while_loop` cannot rebuild such a loop.
    batched = "cond_jaxpr" in params and type_of(opened(params["cond_jaxpr"])[0].outvars[0]).shape
    return [] if batched or any(opened(body)[1] for body in bodies) else bodies


def literals_of(jaxpr: Jaxpr) -> list[Any]:
    """Return the values of a jaxpr's literals, including those in its `open_bodies`.

    They come in the order in which `interpret` reads them, with an equation's own literals before
    those of its bodies.
    """
    found = []
    for equation in jaxpr.eqns:
        found += [atom.val for atom in equation.invars if isinstance(atom, Literal)]
        for body in open_bodies(equation):
            found += literals_of(opened(body)[0])
    return found + [atom.val for atom in jaxpr.outvars if isinstance(atom, Literal)]


def _program(jaxpr: Jaxpr, orders: int, sealed: bool) -> Key:
    """Return the key of a jaxpr, which has the values of its literals only if it is `sealed`."""
    inputs = *jaxpr.constvars, *jaxpr.invars
    names: dict[Var, Hashable] = {variable: number for number, variable in enumerate(inputs)}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return type_of(atom), _value(atom.val, 0) if sealed else None
        return names[atom]

    lines = []
    for number, equation in enumerate(jaxpr.eqns):
        operation = equation.primitive, equation.ctx, _parameters(equation, orders, sealed)
        lines.append((*operation, *map(name, equation.invars)))
        names |= {variable: (number, i) for i, variable in enumerate(equation.outvars)}
    return Key(tuple(map(type_of, inputs)), tuple(map(name, jaxpr.outvars)), *lines)


def _parameters(equation: JaxprEqn, orders: int, sealed: bool) -> Hashable:
    """Return the key of an equation's parameters, with its bodies and any custom derivative."""
    name, params = equation.primitive.name, equation.params
    if name in _RULES:  # its body is never differentiated, so rules in the body are not traced
        others = tuple(item for item in params.items() if item[0] not in _RULES[name])
        return _value(others, 0), orders and _rule(equation, orders - 1)
    if name == "jit" and params["name"] == PROGRAM:  # an inner solve, which has its own cache
        return ByIdentity(params["jaxpr"])
    if name == "jit" and orders == ORDERS:
        params = params | {"jaxpr": snapshot_of_jitted(params["jaxpr"])}
    if not sealed and (bodies := open_bodies(equation)):
        others = tuple(item for item in params.items() if not _holds_body(item[1]))
        return _value(others, 0), *(_program(opened(b)[0], orders, False) for b in bodies)
    return _value(tuple(params.items()), orders)


def _holds_body(value: object) -> bool:
    return isinstance(value[0] if type(value) is tuple and value else value, Jaxpr | ClosedJaxpr)


def _rule(call: JaxprEqn, orders: int) -> Hashable:
    """Return the key of a custom derivative, which is made from the traces of its rule.

    The rule needs its own key because it may read values that the function itself does not.

    A rule with `symbolic_zeros` has a different trace for each pattern of zeros. Two such rules
    count as the same only if they are the very same object, as they are in repeated calls of one
    jitted function.
    """
    if not has_fixed_rule(call):
        return tuple(ByIdentity(call.params[name]) for name in _RULES[call.primitive.name])
    try:
        traces = rule_of(call)
    except CapturedError:
        raise
    except Exception as error:  # JAX raises the error again if the derivative is needed
        return type(error).__name__
    return tuple((_program(a.jaxpr, orders, sealed=True), _value(a.constants, 0)) for a in traces)


# The keys of sealed bodies, for each value of `orders`. JAX reuses the trace of a jitted function,
# so the key of that trace need be computed only once.
_bodies: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()


def _value(value: Any, orders: int) -> Any:
    """Return the key of a parameter or a constant, or raise `CapturedError` if it is a tracer.

    Numbers are compared by their types and bits, since in Python 1 == 1.0 and 0.0 == -0.0, while a
    NaN equals nothing.
    """
    if type(value) in _SIMPLE:
        return (value,) if type(value) is bool else value
    if isinstance(value, tuple | list):
        return type(value), *(_value(item, orders) for item in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        known, (jaxpr, constants) = _bodies.setdefault(value, {}), opened(value)
        if orders not in known:
            known[orders] = _program(jaxpr, orders, sealed=True), _value(constants, 0)
        return known[orders]
    if isinstance(value, Tracer):
        raise CapturedError
    if is_at_hand(value):
        return type(value), np.shape(value), np.asarray(value).dtype, _digest(value)
    return _object(value)


def _digest(value: Any) -> bytes:
    """Return the bytes of an array, or a hash of them if there are more than 64."""
    bits = np.asarray(value).tobytes()
    return bits if len(bits) <= 64 else hashlib.blake2b(bits).digest()


def _object(value: Any) -> Any:
    """Return the key of any other Python object, such as the function of a callback.

    A callback reads its variables when it runs. So a callback that is created anew in each trace
    counts as the same if it has the same code and closes over the very same variables.
    """
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        if value.__qualname__.endswith("._flat_callback") and value.__module__.startswith("jax."):
            # JAX's wrapper sets its variables only once, so their contents can stand for them.
            return value.__code__, *(_object(cell.cell_contents) for cell in cells)
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        return tuple(map(ByIdentity, (value.__code__, value.__globals__, *cells, *defaults)))
    if type(value) is dict:  # a callback's static arguments
        return dict, *((name, ByIdentity(item)) for name, item in value.items())
    if callback := getattr(value, "callback_func", None):  # JAX's wrapper around a callback
        return _object(callback), _object(dataclasses.replace(value, callback_func=None))
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return type(value), value
