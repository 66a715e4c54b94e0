"""Find the kinks in a trace (jaxpr): the operations whose derivative can jump as x changes.

A kink is *visible* if `smoothing.py` has a rule for it, and otherwise *hidden*. Both sorts are
found from the primitives alone, by following how each value depends on x. A value *moves* if it
changes with x and is not piecewise constant.

One sort of visible kink is a *table*: a jitted call, such as `interp`, that is piecewise linear in
each entry of one operand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.unstable import Jaxpr, JaxprEqn, Literal, Var, scan_sizes
from jaxopt_sqp.traces.keys import open_bodies
from jaxopt_sqp.traces.table import CALL, DEGREE, ENTRYWISE, FLOW, KINK, PATTERN, has
from jaxopt_sqp.traces.walk import (
    Traced,
    bind,
    body_of,
    equations_in,
    has_state,
    inner_jaxprs,
    is_inexact,
    opened,
    trace,
    type_of,
    variables_in,
)

# The square root of a sum of squares still counts as a kink if a constant up to this size is added
# to the sum. Such a constant is called a guard.
GUARD = 1e-6

_PIECEWISE_LINEAR = "abs", "max", "min", "clamp", "reduce_max", "reduce_min"
_PIECEWISE_CONSTANT = "sign", "floor", "ceil", "round"
# The slope of these primitives jumps if an operand is piecewise constant in x, as in sign(x)·x or
# x[argmax(x)].
_PIECE_BY_PIECE = "mul", "div", "dot_general", "gather", "dynamic_slice"
_RESHAPES = "broadcast_in_dim", "reshape", "squeeze"


class Kind(IntEnum):
    """How a value depends on x."""

    FIXED = 0  # it does not depend on x
    STEPS = 1  # it is piecewise constant, as a comparison or an index is
    LINEAR = 2  # it is linear or piecewise linear
    SQUARES = 3  # it is a sum of squares
    POSITIVE = 4  # it is a sum of exponentials, as in `logsumexp`
    CURVED = 5  # it depends on x in any other way


@dataclass
class Kinks:
    """The kinks that were found in one jaxpr. Equations are known by their positions in it."""

    # The positions of the visible kinks. A table maps to the index of its operand that depends on
    # x, and any other kink maps to None.
    visible: dict[int, int | None] = field(default_factory=dict)
    # For each call, loop or branch with visible kinks inside, what was found in each of its bodies.
    inner: dict[int, list["Kinks"]] = field(default_factory=dict)
    hidden: bool = False  # whether there is a hidden kink, at any depth
    looks_up: bool = False  # whether x chooses an entry of an array
    mixes: bool = False  # whether entries that depend on x are rearranged or combined
    results: list[Kind] = field(default_factory=list)  # how each output of the jaxpr depends on x

    @property
    def count(self) -> int:
        """The number of visible kinks, including those inside calls, loops and branches."""
        return len(self.visible) + sum(a.count for bodies in self.inner.values() for a in bodies)


def kinks_in(traced: Traced) -> Kinks:
    """Find the kinks of a traced function whose last argument is x."""
    kinds = [Kind.FIXED] * (len(traced.inputs) - 1) + [Kind.LINEAR]
    return _search(traced.jaxpr, kinds, [True] * len(traced.jaxpr.outvars))


def _search(
    jaxpr: Jaxpr, given: Sequence[Kind], wanted: Sequence[bool], in_rule: bool = False
) -> Kinks:
    """Find the kinks of a jaxpr whose arguments have the `given` kinds.

    A kink counts only if it affects the derivative of a result that is flagged in `wanted`.
    `in_rule` is true for the trace of a custom derivative. Such a rule may call its own function,
    so calls with a `custom_jvp` are not entered there.
    """
    known = dict.fromkeys(jaxpr.constvars, Kind.FIXED) | dict(zip(jaxpr.invars, given, strict=True))
    found, live, matched = Kinks(), _differentiated(jaxpr, wanted), _matched(jaxpr)

    def read(atoms: Sequence[Var | Literal]) -> list[Kind]:
        return [Kind.FIXED if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for position, equation in enumerate(jaxpr.eqns):
        kinds, needed = read(equation.invars), [result in live for result in equation.outvars]
        if not (any(kinds) or has_state(equation)):
            results = [Kind.FIXED] * len(needed)
        elif in_rule and equation.primitive.name == "custom_jvp_call":
            results = [Kind.CURVED] * len(needed)
        elif any(inner_jaxprs(equation)) and has(CALL | FLOW, equation):
            results = _enter(found, position, equation, kinds, needed, in_rule)
        else:
            results = [_kind_of(equation, kinds)] * len(needed)
            if any(needed):
                _note(found, position, equation, kinds)
        if position in found.visible and equation.outvars[0] in matched:
            del found.visible[position]
            found.hidden = True
        for variable, kind in zip(equation.outvars, results, strict=True):
            known[variable] = kind if is_inexact(variable.aval) else min(kind, Kind.STEPS)
    found.results = read(jaxpr.outvars)
    return found


def _differentiated(jaxpr: Jaxpr, wanted: Sequence[bool]) -> set[Var]:
    """Return the variables whose derivatives the `wanted` results need.

    This leaves out, for example, the maximum inside `logsumexp`, which is behind a `stop_gradient`.
    """
    live = set(variables_in([v for v, want in zip(jaxpr.outvars, wanted, strict=True) if want]))
    for equation in reversed(jaxpr.eqns):
        stops = equation.primitive.name in ("stop_gradient", *_PIECEWISE_CONSTANT)
        if has_state(equation) or not (stops or live.isdisjoint(equation.outvars)):
            live.update(v for v in variables_in(equation.invars) if is_inexact(v.aval))
    return live


def _matched(jaxpr: Jaxpr) -> set[Var]:
    """Return the variables that are tested for equality with other variables.

    The derivative of a maximum, for example, compares the maximum with each entry. Smoothing the
    maximum would make that test fail, so a kink whose result is in this set counts as hidden.
    """
    found: set[Var] = set()
    for equation in reversed(jaxpr.eqns):
        name, operands = equation.primitive.name, set(variables_in(equation.invars))
        compares = name in ("eq", "ne") and len(operands) == 2
        if compares or (name in _RESHAPES and equation.outvars[0] in found):
            found |= operands
    return found


def _kind_of(equation: JaxprEqn, kinds: list[Kind]) -> Kind:
    """Return how the result of a primitive depends on x, given the kinds of its operands."""
    name, (first, *_, last) = equation.primitive.name, (*equation.invars[:1], *equation.invars)
    moving = [kind for kind in kinds if kind > Kind.STEPS]
    if name == "is_finite" or (name in ("eq", "ne") and (first is last or not all(kinds))):
        return Kind.FIXED  # a test for one special value does not divide x into two regions
    if name in _PIECEWISE_CONSTANT or not (moving or has_state(equation)):
        return Kind.STEPS
    if name in _PIECEWISE_LINEAR and max(kinds) == Kind.LINEAR:
        return Kind.LINEAR
    if name == "exp" or Kind.POSITIVE in kinds:
        return Kind.POSITIVE if name in ("exp", "reduce_sum", *_RESHAPES) else Kind.CURVED
    squared = name == "square" or power_of(equation) == 2 or (name == "mul" and first is last)
    if squared or (name == "dot_general" and len(moving) == 2):
        return Kind.SQUARES
    product = (name == "mul" and len(moving) == 2) or (name == "div" and kinds[1] > Kind.STEPS)
    if product or not (has(DEGREE, equation) and has(PATTERN, equation)) or len(set(moving)) > 1:
        return Kind.CURVED
    if name in ("add", "sub") and moving[0] == Kind.SQUARES:
        terms = zip(equation.invars, kinds, strict=True)
        pure = all(kind == Kind.SQUARES or _is_guard(term) for term, kind in terms)
        return Kind.SQUARES if pure and name == "add" else Kind.CURVED
    return moving[0]


def _is_guard(term: Var | Literal) -> bool:
    """Return whether a term is a literal no larger than `GUARD` in magnitude."""
    return isinstance(term, Literal) and bool(np.all(abs(term.val) <= GUARD))


def power_of(equation: JaxprEqn) -> float | None:
    """Return the exponent if the equation raises its operand to a known power, or else None."""
    if equation.primitive.name == "pow" and isinstance(exponent := equation.invars[1], Literal):
        return float(np.real(exponent.val)) if np.ndim(exponent.val) == 0 else None
    return {"sqrt": 0.5, "integer_pow": equation.params.get("y")}.get(equation.primitive.name)


def _note(found: Kinks, position: int, equation: JaxprEqn, kinds: list[Kind]) -> None:
    """Record in `found` whether one primitive is a kink, looks up an entry or mixes entries."""
    name, result = equation.primitive.name, type_of(equation.outvars[0])
    moves, real = max(kinds, default=0) > Kind.STEPS, _is_real(equation.outvars[0])
    found.mixes |= moves and not (has(ENTRYWISE, equation) or name in _RESHAPES)
    found.looks_up |= name in ("gather", "dynamic_slice") and any(kinds[1:])
    if name == "select_n":
        found.hidden |= kinds[0] > Kind.FIXED
    elif moves and Kind.STEPS in kinds and name in _PIECE_BY_PIECE:
        found.hidden = True
    elif name in _PIECEWISE_LINEAR and has(KINK, equation) and real:
        single = name.startswith("reduce") and type_of(equation.invars[0]).size <= result.size
        if moves and not single and not (name == "abs" and kinds[0] == Kind.POSITIVE):
            found.visible[position] = None
    elif power_of(equation) == 0.5 and kinds[0] == Kind.SQUARES and real:
        found.visible[position] = None
    elif moves:  # smoothing cannot enter any bodies of this primitive, so their kinks are hidden
        for body in inner_jaxprs(equation):
            inner = _search(body, _all_moving(body), [True] * len(body.outvars))
            found.hidden |= inner.hidden or inner.count > 0
        found.hidden |= has(KINK, equation)


def _all_moving(body: Jaxpr) -> list[Kind]:
    """Return the most general kinds for a body's arguments, as if all of them depended on x."""
    return [Kind.CURVED if is_inexact(v.aval) else Kind.STEPS for v in body.invars]


def _is_real(variable: Var) -> bool:
    return is_inexact(variable.aval) and jnp.issubdtype(type_of(variable).dtype, jnp.floating)


def _enter(
    found: Kinks,
    position: int,
    equation: JaxprEqn,
    kinds: list[Kind],
    needed: list[bool],
    in_rule: bool,
) -> list[Kind]:
    """Search a call, a loop or a branch, add its kinks to `found`, and return its result kinds."""
    name, results = equation.primitive.name, [Kind.CURVED] * len(needed)
    search = partial(_search, in_rule=in_rule)
    if has(CALL, equation):
        bodies = [search(opened(body_of(equation))[0], kinds, needed)]
        results = bodies[0].results
        if (moving := _table_operand(equation, kinds, bodies[0])) is not None:
            found.visible |= {position: moving} if any(needed) else {}
            return results
        # A custom derivative may be what makes a function smooth, as it does for `softplus`.
        linear = name == "custom_jvp_call" and max(results) <= Kind.LINEAR
        opens = name in ("jit", "remat2") or linear
    else:
        bodies = [
            search(body, _kinds_inside(equation, body, kinds), [any(needed)] * len(body.outvars))
            for body in inner_jaxprs(equation)
        ]
        # A `while` loop is not smoothed: a smoothed residual might never pass its stopping test.
        opens = name != "while" and bool(open_bodies(equation))
    found.mixes |= any(body.mixes for body in bodies) or (any(needed) and has(FLOW, equation))
    found.looks_up |= any(body.looks_up for body in bodies)
    kinked = any(body.hidden or (body.count and not opens) for body in bodies)
    found.hidden |= kinked and (opens or not _has_smooth_rule(equation, kinds))
    if opens and any(body.count for body in bodies):
        found.inner[position] = bodies
    return results


def _kinds_inside(equation: JaxprEqn, body: Jaxpr, kinds: list[Kind]) -> list[Kind]:
    """Return the kinds of the arguments of one body of a loop or a branch.

    Anything that a loop carries is assumed to depend on x, since it may in a later iteration.
    """
    if equation.primitive.name == "cond":
        return kinds[1:]
    carried = _all_moving(body)
    if equation.primitive.name != "scan":
        return carried
    fixed, size = scan_sizes(equation)
    return [*kinds[:fixed], *carried[fixed : fixed + size], *kinds[fixed + size :]]


def _table_operand(call: JaxprEqn, kinds: list[Kind], body: Kinks) -> int | None:
    """Return the index of the operand that depends on x if the call is a table, or else None.

    A table is piecewise linear in that operand, entry by entry, and chooses its piece by a lookup
    or a comparison. `interp` and `leaky_relu` are such calls.
    """
    moving = [index for index, kind in enumerate(kinds) if kind]
    if len(moving) != 1 or len(call.outvars) != 1 or call.primitive.name != "jit":
        return None
    operand, result = type_of(call.invars[moving[0]]), type_of(call.outvars[0])
    alike = (operand.shape, operand.dtype) == (result.shape, result.dtype)
    if not (alike and _is_real(call.outvars[0]) and (body.hidden or body.looks_up)):
        return None
    own = _search(opened(body_of(call))[0], [Kind.LINEAR if a else a for a in kinds], [True])
    return moving[0] if own.results == [Kind.LINEAR] and not own.mixes else None


def _has_smooth_rule(equation: JaxprEqn, kinds: list[Kind]) -> bool:
    """Return whether the equation is a `custom_jvp` call whose derivative shows no kink.

    The rule is examined only for a simple function: one that has no loop or branch, and only
    primitives that `table.py` lists.
    """
    if equation.primitive.name != "custom_jvp_call":
        return False
    if any(has(FLOW, inner) or not has(~0, inner) for inner in equations_in(equation)):
        return False
    moving = [index for index, kind in enumerate(kinds) if kind > Kind.STEPS]

    def slopes(*operands: Array) -> list[Array]:
        def call(*changed: Array) -> list[Array]:
            own = dict(enumerate(operands)) | dict(zip(moving, changed, strict=True))
            return bind(equation, *own.values())

        at = [operands[index] for index in moving]
        return jax.jvp(call, at, list(map(jnp.ones_like, at)))[1]

    jaxpr = trace(slopes, *map(type_of, equation.invars))[0].jaxpr
    rule = _search(jaxpr, kinds, [True] * len(jaxpr.outvars), in_rule=True)
    return not (rule.hidden or rule.count or Kind.STEPS in rule.results)
