"""Follow what each entry depends on through the trace of a linear map.

The map is a derivative along a direction, and only the direction is followed. So custom rules and
`stop_gradient` count as they do in the derivative, and nonlinear primitives need no rule: they act
on x and args, of which nothing is assumed. Whatever is computed from constants alone is computed
here too, which gives the indices, masks and zeros.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from scipy.sparse import csr_array

from jaxopt_sqp.algebra.sparsity.moves import evaluate
from jaxopt_sqp.algebra.sparsity.rules import RULES, Operand
from jaxopt_sqp.algebra.sparsity.sets import CONSTANT, ZERO, Sets, TooDense
from jaxopt_sqp.backend.tracing import equations_in, interpret, type_of

# A scan up to this length is followed step by step, and a longer one for all steps at once.
MAX_UNROLLED = 8
# What a long scan still carries after this many steps is taken to reach every step.
MAX_DELAY = 4
# A loop whose carry still spreads after this many rounds is dense.
MAX_ROUNDS = 30

_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})
_NOT_CONSTANT = ("callback", "ffi", "jaxopt_sqp", "platform_index")


def pattern_of(linear: Callable[..., Any], others: Any, direction: Any, limit: int) -> csr_array:
    """The entries of `linear(others, direction)`'s matrix that can be other than zero.

    The arguments are shapes. Raises `TooDense` if there are more than `limit`.
    """
    closed, sets = jax.make_jaxpr(linear)(others, direction), Sets(direction.size, limit)
    unknown = [_unknown(leaf.shape) for leaf in jax.tree.leaves(others)]
    with np.errstate(all="ignore"):
        (result,) = _follow(sets, closed, [*unknown, Operand(sets.singletons)])
    return sets.matrix(result.sets.ravel())


def _unknown(shape: Sequence[int]) -> Operand:
    return Operand(np.broadcast_to(np.int32(CONSTANT), shape))


def _known(value: Any, like: Any) -> Operand:
    if not isinstance(like.dtype, np.dtype):  # a random key
        return _unknown(like.shape)
    value = np.asarray(value, like.dtype)
    return Operand(np.asarray(value != 0, np.int32), value)


def _follow(sets: Sets, closed: Any, operands: Sequence[Operand]) -> list[Operand]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = [_known(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)]
    apply = partial(_apply, sets)
    return interpret(jaxpr, [*known, *operands], apply, lambda a: _known(a.val, type_of(a)))


def _apply(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    name, params = equation.primitive.name, equation.params
    shapes = [type_of(variable).shape for variable in equation.outvars]
    if name in _CALLS:
        inner = params.get("jaxpr") or params.get("call_jaxpr")
        return _follow(sets, inner or next(jaxprs_in_params(params)), operands)
    if all(operand.known is not None for operand in operands) and _is_constant(equation):
        values = evaluate(equation, [operand.known for operand in operands])
        return [_known(a, v.aval) for a, v in zip(values, equation.outvars, strict=True)]
    try:
        if name in _CONTROL_FLOW:
            return _CONTROL_FLOW[name](sets, operands, **params)
        if name in RULES and any((operand.sets != CONSTANT).any() for operand in operands):
            found = RULES[name](sets, *operands, **params)
            results = found if isinstance(found, list) else [found]
            return [Operand(_fitted(*pair)) for pair in zip(results, shapes, strict=True)]
    except TooDense:
        pass
    together = sets.everything([operand.sets for operand in operands if operand.varies])
    return [Operand(np.broadcast_to(together, shape)) for shape in shapes]


def _fitted(sets: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    sets = np.asarray(sets, np.int32)
    return sets.reshape(shape) if sets.size == np.prod(shape) else np.broadcast_to(sets, shape)


def _is_constant(equation: JaxprEqn) -> bool:
    names = (inner.primitive.name for inner in equations_in(equation))
    return not equation.effects and not any(w in name for name in names for w in _NOT_CONSTANT)


def _joined(sets: Sets, *lists: Sequence[Operand]) -> list[Operand]:
    return [Operand(sets.join(*(a.sets for a in same))) for same in zip(*lists, strict=True)]


def _cond(sets: Sets, operands: list[Operand], *, branches: Any, **_: Any) -> list[Operand]:
    index, *rest = operands
    if index.known is not None:
        return _follow(sets, branches[int(index.known)], rest)
    return _joined(sets, *(_follow(sets, branch, rest) for branch in branches))


def _while(sets: Sets, operands: list[Operand], **params: Any) -> list[Operand]:
    first = params["cond_nconsts"]
    last = first + params["body_nconsts"]
    carry = [Operand(operand.sets) for operand in operands[last:]]
    for _ in range(MAX_ROUNDS):
        old = carry
        carry = _joined(sets, old, _follow(sets, params["body_jaxpr"], operands[first:last] + old))
        if not any(sets.grew(a.sets, b.sets).any() for a, b in zip(old, carry, strict=True)):
            return carry
    raise TooDense


def _linear_solve(sets: Sets, operands: list[Operand], **params: Any) -> list[Operand]:
    """Its matrix never depends on the direction, which would not be linear."""
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    given = operands[first : first + counts.solve] + operands[sum(counts) :]
    return _follow(sets, params["jaxprs"].solve, given)


def _scan(sets: Sets, operands: list[Operand], **params: Any) -> list[Operand]:
    body, length, order = params["jaxpr"], params["length"], -1 if params["reverse"] else 1
    fixed, carried = _scan_counts(params)
    constants, carry = operands[:fixed], operands[fixed : fixed + carried]
    inputs = [_at(operand, slice(None, None, order)) for operand in operands[fixed + carried :]]
    if length > MAX_UNROLLED:
        carry, outputs = _all_steps(sets, body, length, constants, carry, inputs)
    elif length:
        rows = []
        for step in range(length):
            results = _follow(sets, body, constants + carry + [_at(a, step) for a in inputs])
            carry = results[:carried]
            rows.append([result.sets for result in results[carried:]])
        outputs = [Operand(np.stack(column)) for column in zip(*rows, strict=True)]
    else:
        raise TooDense
    return carry + [_at(output, slice(None, None, order)) for output in outputs]


def _scan_counts(params: Any) -> tuple[int, int]:
    """How many operands are constant, and how many are carried. JAX has said so in two ways."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


def _at(operand: Operand, index: int | slice) -> Operand:
    sets, known = operand
    return Operand(np.asarray(sets[index]), None if known is None else np.asarray(known[index]))


def _types(body: Any) -> list[Any]:
    return [variable.aval for variable in getattr(body, "jaxpr", body).invars]


def _run(body: Any, *args: Any) -> Any:
    return jax.core.eval_jaxpr(getattr(body, "jaxpr", body), body.consts, *args)


def _all_steps(
    sets: Sets,
    body: Any,
    length: int,
    constants: list[Operand],
    first: list[Operand],
    inputs: list[Operand],
) -> tuple[list[Operand], list[Operand]]:
    """Follow the body under `vmap`, and pass each step's carry on until nothing changes."""
    sets.allow(length * sum(operand.sets.size for operand in first))
    fixed, carried = len(constants), len(first)
    types = _types(body)
    stacked = [jax.ShapeDtypeStruct((length, *a.shape), a.dtype) for a in types[fixed:]]
    axes = (None,) * fixed + (0,) * len(stacked)
    steps = jax.vmap(lambda *args: _run(body, *args), axes, axis_size=length)
    together = jax.make_jaxpr(steps)(*types[:fixed], *stacked)
    counters = _counters(sets, body, length, constants, first, inputs)
    # The carry before each step, and after the last.
    carry = [
        counters.get(i)
        or Operand(np.concatenate([a.sets[None], np.full((length, *a.sets.shape), ZERO, np.int32)]))
        for i, a in enumerate(first)
    ]
    for rounds in range(MAX_ROUNDS):
        results = _follow(sets, together, constants + [_at(a, slice(-1)) for a in carry] + inputs)
        settled = True
        for i in set(range(carried)) - set(counters):
            old = carry[i].sets
            new = sets.join(old, np.concatenate([old[:1], results[i].sets]))
            grew = sets.grew(old, new).any(axis=0)
            if rounds >= MAX_DELAY:
                new = np.where(grew, sets.mix(np.where(grew, new, ZERO), [0]), new)
            carry[i], settled = Operand(new), settled and not grew.any()
        if settled:
            return [_at(operand, -1) for operand in carry], results[carried:]
    raise TooDense


def _counters(
    sets: Sets,
    body: Any,
    length: int,
    constants: list[Operand],
    first: list[Operand],
    inputs: list[Operand],
) -> dict[int, Operand]:
    """The integers in a scan's carry that follow from constants alone, with their every value."""
    wanted = [a.known is not None and a.known.dtype.kind in "iub" for a in first]
    while any(wanted):
        carry = [
            a if keep else _unknown(a.sets.shape) for a, keep in zip(first, wanted, strict=True)
        ]
        results = _follow(sets, body, constants + carry + [_at(a, 0) for a in inputs])
        still = [keep and a.known is not None for keep, a in zip(wanted, results, strict=False)]
        if still == wanted:
            break
        wanted = still
    if not any(wanted):
        return {}
    types = _types(body)
    positions = list(compress(range(len(first)), wanted))

    def advance(carry: dict[int, Any], row: list[Any]) -> Any:
        given = [a.known for a in constants] + [carry.get(i) for i in range(len(first))] + row
        pairs = zip(given, types, strict=True)
        after = _run(body, *(lax.full(t.shape, 0, t.dtype) if a is None else a for a, t in pairs))
        return ({i: after[i] for i in positions},) * 2

    start, rows = {i: np.asarray(first[i].known) for i in positions}, [a.known for a in inputs]
    later = jax.jit(lambda: lax.scan(advance, start, rows, length)[1])()
    return {
        i: _known(np.insert(np.asarray(later[i]), 0, start[i], axis=0), later[i]) for i in positions
    }


_CONTROL_FLOW: dict[str, Callable[..., list[Operand]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}
