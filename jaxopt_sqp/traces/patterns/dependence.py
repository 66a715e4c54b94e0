"""Find the sparsity pattern of a linear map, by following dependence through its trace.

The map is a derivative along a direction. For each entry of each intermediate array, this module
finds the set of the direction's entries that it depends on (see `sets.py`). Only the direction is
followed. So custom rules and `stop_gradient` count as they do in the derivative, and nonlinear
primitives need no rule: they act only on x and the problem's args, of which nothing is assumed.
Whatever is computed from constants alone is evaluated here too, which gives the indices, masks and
zeros.

This file handles calls, branches, loops and tapes. `rules.py` handles the other primitives.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from jaxopt_sqp.backend.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    dce_jaxpr,
    eval_jaxpr,
    scan_sizes,
)
from jaxopt_sqp.traces.facts import can_trace, is_sealed
from jaxopt_sqp.traces.on_numpy import evaluate
from jaxopt_sqp.traces.patterns.rules import Operand, rule_for
from jaxopt_sqp.traces.patterns.sets import INDEPENDENT, SURELY_ZERO, Sets, TooDense
from jaxopt_sqp.traces.table import CALL, PATTERN, TAPED, has, understands
from jaxopt_sqp.traces.tape.graph import CONSTANT, PRODUCT
from jaxopt_sqp.traces.walk import (
    Traced,
    body_of,
    equations,
    equations_in,
    has_state,
    interpret,
    is_numeric,
    opened,
    type_of,
)

# A scan of up to this length is followed step by step, and a longer one for all steps at once.
MAX_FOLLOWED = 8
# If a dependence still travels along the carry of a long scan after this many steps, it is assumed
# to reach every step.
MAX_DELAY = 4
# If the sets in a loop's carry still grow after this many passes through its body, every result of
# the loop is assumed to depend on all of its operands.
MAX_ROUNDS = 30


def pattern_of(linear: Traced, known: Sequence[np.ndarray | None], limit: int) -> csr_array:
    """Return the sparsity pattern of the matrix of a map that is linear in its last argument.

    `known` has the values of the first arguments, with None for one that may have any value. Raises
    `TooDense` if the pattern has more than `limit` entries.
    """
    (*others, direction), jaxpr = linear.inputs, linear.jaxpr
    sets, values = Sets(direction.size, limit), [*linear.constants, *known, *[None] * len(others)]
    given = [
        *map(_operand, values, [*map(type_of, jaxpr.constvars), *others]),
        Operand(sets.singletons),
    ]
    with np.errstate(all="ignore"):
        (result,) = interpret(jaxpr, given, partial(_apply, sets), _literal)
    return sets.matrix(result.sets.ravel())


def _operand(value: object, like: ShapedArray) -> Operand:
    """Return the `Operand` of an array that does not depend on the direction.

    `value` is None if the array's values are not known.
    """
    if value is None or not is_numeric(like):
        return Operand(np.broadcast_to(np.int32(INDEPENDENT), getattr(like, "shape", ())))
    value = np.asarray(value, like.dtype)
    return Operand(np.asarray(value != 0, np.int32), value)


def _literal(literal: Literal) -> Operand:
    return _operand(literal.val, type_of(literal))


def _follow(sets: Sets, body: Jaxpr | ClosedJaxpr, operands: Sequence[Operand]) -> list[Operand]:
    """Return what the results of a jaxpr depend on, given what its operands depend on."""
    jaxpr, constants = opened(body)
    known = map(_operand, constants, map(type_of, jaxpr.constvars))
    return interpret(jaxpr, [*known, *operands], partial(_apply, sets), _literal)


def _apply(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Return what the results of one equation depend on.

    If the primitive has no rule, or its rule raises `TooDense`, every entry of the results is
    assumed to depend on everything that any operand depends on.
    """
    name, results = equation.primitive.name, list(map(type_of, equation.outvars))
    understood = understands(PATTERN, equation)
    if understood and has(CALL, equation):
        return _follow(sets, body_of(equation), operands)
    if all(a.known is not None for a in operands) and all(map(is_sealed, equations_in(equation))):
        return list(map(_operand, evaluate(equation, [a.known for a in operands]), results))
    varying = [operand.sets for operand in operands if operand.varies]
    if varying and has_state(equation):
        raise TooDense  # whatever reads the ref later could depend on these operands
    with suppress(TooDense):
        if understood and name in _HOLDERS:
            return _HOLDERS[name](sets, equation, operands)
        if understood and any((operand.sets != INDEPENDENT).any() for operand in operands):
            found = rule_for(name)(sets, *operands, **equation.params)
            pairs = zip(found if isinstance(found, list) else [found], results, strict=True)
            return [Operand(_fitted(own, kind.shape)) for own, kind in pairs]
    together = sets.everything(varying)
    return [Operand(np.broadcast_to(together, getattr(kind, "shape", ()))) for kind in results]


def _fitted(sets: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Reshape or broadcast the result of a rule to the shape of the equation's result."""
    sets = np.asarray(sets, np.int32)
    return sets.reshape(shape) if sets.size == np.prod(shape) else np.broadcast_to(sets, shape)


def _joined(sets: Sets, *lists: Sequence[Operand]) -> list[Operand]:
    """Return the entrywise unions of the corresponding operands in several lists."""
    return [Operand(sets.join(*(a.sets for a in same))) for same in zip(*lists, strict=True)]


def _cond(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Follow the branch that is taken if that is known, and otherwise unite all the branches."""
    (index, *rest), branches = operands, equation.params["branches"]
    if index.known is not None:
        return _follow(sets, branches[int(index.known)], rest)
    return _joined(sets, *(_follow(sets, branch, rest) for branch in branches))


def _while(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Follow a loop's body repeatedly, until the sets in its carry stop growing."""
    params = equation.params
    first = params["cond_nconsts"]
    last = first + params["body_nconsts"]
    carry = [Operand(operand.sets) for operand in operands[last:]]
    for _ in range(MAX_ROUNDS):
        old = carry
        carry = _joined(sets, old, _follow(sets, params["body_jaxpr"], operands[first:last] + old))
        if not any(sets.grew(a.sets, b.sets).any() for a, b in zip(old, carry, strict=True)):
            return carry
    raise TooDense


def _linear_solve(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Follow a `custom_linear_solve` through its `solve` function alone.

    The matrix never depends on the direction, since the map would then not be linear.
    """
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    given = operands[first : first + counts.solve] + operands[sum(counts) :]
    return _follow(sets, equation.params["jaxprs"].solve, given)


def _scan(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Follow a short scan step by step, and a long one for all steps at once."""
    params = equation.params
    body, length, order = params["jaxpr"], params["length"], -1 if params["reverse"] else 1
    fixed, carried = scan_sizes(equation)
    constants, carry = operands[:fixed], operands[fixed : fixed + carried]
    inputs = [_at(operand, slice(None, None, order)) for operand in operands[fixed + carried :]]
    if length > MAX_FOLLOWED:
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


def _at(operand: Operand, index: int | slice) -> Operand:
    """Index an operand along its first axis."""
    sets, known = operand
    return Operand(np.asarray(sets[index]), None if known is None else np.asarray(known[index]))


def _run(body: ClosedJaxpr, *args: Array) -> list[Array]:
    return eval_jaxpr(*opened(body), *args)


def _all_steps(
    sets: Sets,
    body: ClosedJaxpr,
    length: int,
    constants: list[Operand],
    first: list[Operand],
    inputs: list[Operand],
) -> tuple[list[Operand], list[Operand]]:
    """Follow all steps of a scan at once, and return its final carry and its stacked outputs.

    The body is followed under `vmap` over the steps. Each round passes every step's carry on to the
    next step, until no set grows. `first` is the initial carry.
    """
    sets.allow(length * sum(operand.sets.size for operand in first))
    fixed, carried = len(constants), len(first)
    types = list(map(type_of, opened(body)[0].invars))
    stacked = [jax.ShapeDtypeStruct((length, *a.shape), a.dtype) for a in types[fixed:]]
    axes = (None,) * fixed + (0,) * len(stacked)
    steps = jax.vmap(lambda *args: _run(body, *args), axes, axis_size=length)
    if not can_trace(steps, *types[:fixed], *stacked):
        raise TooDense
    together = jax.make_jaxpr(steps)(*types[:fixed], *stacked)
    counters = _counters(body, length, constants, first, inputs)
    # Each array has a row for the carry before each step, and one more for the final carry.
    carry = [
        counters.get(i)
        or Operand(
            np.concatenate([a.sets[None], np.full((length, *a.sets.shape), SURELY_ZERO, np.int32)])
        )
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
                new = np.where(grew, sets.mix(np.where(grew, new, SURELY_ZERO), [0]), new)
            carry[i], settled = Operand(new), settled and not grew.any()
        if settled:
            return [_at(operand, -1) for operand in carry], results[carried:]
    raise TooDense


def _counters(
    body: Any, length: int, constants: list[Operand], first: list[Operand], inputs: list[Operand]
) -> dict[int, Operand]:
    """Evaluate the integers and flags in a scan's carry that follow from constants alone.

    The result maps the position of each such counter in the carry to its values before every step
    and after the last. Those values let the rules resolve indexing by a loop's counter.
    """
    jaxpr, consts = opened(body)
    wanted = [a.known is not None and a.known.dtype.kind in "iub" for a in first]

    def needs(carry: Sequence[bool]) -> tuple[Jaxpr, list[bool]]:
        """Return the part of the body that computes the marked carries, and the inputs it uses."""
        return dce_jaxpr(jaxpr, [*carry, *[False] * (len(jaxpr.outvars) - len(carry))])

    def is_counter(index: int) -> bool:
        part, used = needs([i == index for i in range(len(first))])
        fixed, rows = ([a.known is not None for a in some] for some in (constants, inputs))
        return all(compress([*fixed, *wanted, *rows], used)) and all(
            map(is_sealed, equations(part))
        )

    while (still := [keep and is_counter(i) for i, keep in enumerate(wanted)]) != wanted:
        wanted = still
    if not any(wanted):
        return {}
    (part, used), positions = needs(wanted), list(compress(range(len(first)), wanted))

    def advance(carry: dict[int, Any], row: list[Any]) -> Any:
        given = [a.known for a in constants] + [carry.get(i) for i in range(len(first))] + row
        after = eval_jaxpr(part, consts, *compress(given, used))
        return (dict(zip(positions, after, strict=True)),) * 2

    start, rows = {i: np.asarray(first[i].known) for i in positions}, [a.known for a in inputs]
    later = jax.jit(lambda: lax.scan(advance, start, rows, length)[1])()
    return {
        i: _operand(np.insert(np.asarray(later[i]), 0, start[i], axis=0), jax.typeof(later[i]))
        for i in positions
    }


def _tape(sets: Sets, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Follow a tape, which is a graph of scalar operations held in one primitive (`traces/tape/`).

    A tape with batch axes is followed only once, for the union of what its members depend on.
    """
    tape, batch = equation.params["tape"], equation.params["batch"]
    if not any(operand.varies for operand in operands):
        raise TooDense  # `_apply` catches this, and marks the results as independent
    given = [sets.mix(a.sets, range(len(batch))) if batch else a.sets for a in operands]
    # Each node gets a bit mask, with one bit for each of the operands' sets that it depends on. The
    # mask of a node that is surely zero is 0.
    members = np.union1d(np.concatenate(given, axis=None), [SURELY_ZERO, INDEPENDENT])
    places = np.searchsorted(members, np.concatenate(given, axis=None)).tolist()
    inputs = np.concatenate(tape.inputs).tolist()
    bits = {number: place and 1 << place for number, place in zip(inputs, places, strict=True)}
    for number in tape.order:
        kind, sources, label = tape.graph.nodes[number]
        if kind is PRODUCT:
            left, right, term = (bits[source] for source in sources)
            bits[number] = (left and right and left | right) | term
        elif number not in bits:
            bits[number] = 0 if kind is CONSTANT and label == 0 else 1 << INDEPENDENT
            for source in sources:
                bits[number] |= bits[source]

    def united(numbers: np.ndarray) -> Operand:
        """Return the operand for these nodes, by uniting the sets in the mask of each."""
        rows = [members[_places(bits[number])] for number in numbers.tolist()]
        sets.allow(sum(map(len, rows)))
        owners = np.repeat(np.arange(len(rows), dtype=np.int32), list(map(len, rows)))
        found = sets.unite(owners, np.concatenate(rows).astype(np.int32), len(rows))
        return Operand(np.broadcast_to(found, (*batch, len(rows))))

    return list(map(united, tape.outputs))


def _places(bits: int) -> np.ndarray:
    """Return the positions of the bits that are set in an integer of any size."""
    octets = np.frombuffer(bits.to_bytes(-(-bits.bit_length() // 8), "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))


# The rules for primitives that hold other computations.
_HOLDERS: dict[str, Callable[[Sets, JaxprEqn, list[Operand]], list[Operand]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
    TAPED: _tape,
}
