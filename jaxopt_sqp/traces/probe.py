"""Compare a rewritten trace with the long one that it came from, without compiling that.

JAX runs the long trace one equation at a time, with a derivative along one direction. The inputs
are made up, so that the comparison holds for whatever data come later.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_sqp.traces.keys import operation_of
from jaxopt_sqp.traces.on_numpy import evaluate
from jaxopt_sqp.traces.routines import compile_quickly
from jaxopt_sqp.traces.table import MOVE, NUMPY, ROLLING, has, understands
from jaxopt_sqp.traces.walk import (
    Traced,
    bind,
    equations_in,
    interpret,
    is_inexact,
    is_numeric,
    trace,
    type_of,
)

# A larger program, as a physics engine needs, would take minutes and gigabytes to compile.
MAX_MACHINE_SIZE = 5000


class _Dual(NamedTuple):
    value: Any
    tangent: Any = None  # None if it is known to be zero


_Function = Callable[[list[_Dual]], list[_Dual]]


def agree(long: Traced, short: Traced) -> bool:
    """Whether values and derivatives agree. It is false if the comparison would cost too much.

    If the inputs lie outside the function's domain, a second try replaces each NaN as it arises.
    """
    rng = np.random.default_rng(0)
    inputs = [
        _Dual(_made_up(kind, rng), _made_up(kind, rng) if is_inexact(kind) else None)
        for kind in long.inputs
    ]
    for tame in (False, True):
        with jax.core.eval_context(), jax.disable_jit(False):
            both = _both(long, short, inputs, partial(_apply, tame))
        if both is None:
            return False
        expected, found = both
        if all(np.isfinite(value).all() for value, _ in expected):
            return all(map(_is_close, expected, found))
    return False


def _made_up(kind: jax.core.ShapedArray, rng: np.random.Generator) -> Array | np.ndarray:
    if not is_numeric(kind):
        return lax.full(kind.shape, 0, kind.dtype)
    drawn = (
        rng.uniform(0.5, 1, kind.shape) if is_inexact(kind) else rng.integers(3, size=kind.shape)
    )
    return np.asarray(drawn, kind.dtype)


def _is_close(expected: _Dual, found: _Dual) -> bool:
    """To half the digits of the largest entry, since terms may cancel."""
    theirs, ours = (
        np.stack([value, 0 * value if tangent is None else tangent])
        for value, tangent in (expected, found)
    )
    finite = np.isfinite(theirs)
    share = np.finfo(np.result_type(theirs, np.float16)).eps ** 0.5
    return np.allclose(ours[finite], theirs[finite], 0, share * abs(theirs[finite]).max(initial=0))


def _apply(tame: bool, equation: JaxprEqn, values: list[Array]) -> list[Array]:
    """An equation that no rewrite touches may not be safe to run on made-up numbers. It gets a
    stand-in that depends on its operands."""
    if not all(understands(ROLLING, inner) for inner in equations_in(equation)):
        numeric = (jnp.real(a).mean(dtype=float) for a in values if is_numeric(jax.typeof(a)))
        level = jnp.cos(sum(i * mean for i, mean in enumerate(numeric, 1))) / 4 + 1
        return [
            lax.full(kind.shape, level if is_inexact(kind) else 0, kind.dtype)
            for kind in map(type_of, equation.outvars)
        ]
    results = bind(equation, *values)
    if not tame or has(MOVE, equation):
        return results
    return [jnp.where(jnp.isfinite(a), a, 1) if is_inexact(jax.typeof(a)) else a for a in results]


def _pushed(function: Callable[..., list[Array]], moves: bool, duals: list[_Dual]) -> list[_Dual]:
    moving = [i for i, dual in enumerate(duals) if dual.tangent is not None]

    def of_moving(*own: Array) -> list[Array]:
        given = dict(zip(moving, own, strict=True))
        return function([given.get(i, dual.value) for i, dual in enumerate(duals)])

    if not (moving and moves):
        return [_Dual(value) for value in function([dual.value for dual in duals])]
    values, tangents = zip(*(duals[i] for i in moving), strict=True)
    pairs = zip(*jax.jvp(of_moving, values, tangents), strict=True)
    return [_Dual(a, b if is_inexact(jax.typeof(a)) else None) for a, b in pairs]


def _both(long: Traced, short: Traced, inputs: list[_Dual], apply: Any) -> list[list[_Dual]] | None:
    """The long trace is walked twice: for the kinds of operation in it, and then with numbers.

    The result is None if it has too many kinds.
    """
    machine = _Machine()

    def walk(run: Callable[[Hashable, _Function, list[_Dual]], list[_Dual]]) -> list[list[_Dual]]:
        def step(equation: JaxprEqn, duals: list[_Dual]) -> list[_Dual]:
            if has(MOVE, equation) and understands(NUMPY, equation):
                return _moved(equation, duals)
            moves = equation.primitive.name != "stop_gradient"
            kind = operation_of(equation), *(dual.tangent is None for dual in duals)
            return run(kind, partial(_pushed, partial(apply, equation), moves), duals)

        def whole(values: list[Array]) -> list[Array]:
            return interpret(short.jaxpr, [*short.constants, *values], apply)

        given = [*map(_Dual, long.constants), *inputs]
        results = interpret(
            long.jaxpr, given, step, lambda a: _Dual(np.asarray(a.val, type_of(a).dtype))
        )
        return [results, run(short, partial(_pushed, whole, True), inputs)]

    walk(machine.learn)
    return walk(machine.compiled()) if machine.size <= MAX_MACHINE_SIZE else None


def _moved(equation: JaxprEqn, duals: list[_Dual]) -> list[_Dual]:
    """Each slice has parameters of its own, and would be one more operation to compile."""
    values = evaluate(equation, [dual.value for dual in duals])
    if all(dual.tangent is None for dual in duals):
        return list(map(_Dual, values))
    tangents = [np.zeros_like(value) if tangent is None else tangent for value, tangent in duals]
    return list(map(_Dual, values, evaluate(equation, tangents)))


class _Machine:
    """One program with a branch for each kind of operation, since each compilation has a high cost
    of its own. The branches share a few slots for their operands and their results."""

    def __init__(self) -> None:
        self._kinds: dict[Hashable, tuple[int, Traced, list[Hashable], Any, list[Hashable]]] = {}
        self._inputs: dict[Hashable, Array | np.ndarray] = {}
        self._outputs: dict[Hashable, Array | np.ndarray] = {}

    @property
    def size(self) -> int:
        """Every branch returns every slot, so the program grows with their product."""
        return len(self._kinds) * len(self._outputs)

    def learn(self, kind: Hashable, function: _Function, duals: list[_Dual]) -> list[_Dual]:
        if kind not in self._kinds:
            traced = trace(function, duals)[0]
            blanks = jax.tree.map(_zeros, traced.output)
            inputs = _slots(self._inputs, jax.tree.leaves(duals))
            outputs = _slots(self._outputs, jax.tree.leaves(blanks))
            self._kinds[kind] = len(self._kinds), traced, inputs, blanks, outputs
        return self._kinds[kind][3]

    def compiled(self) -> Callable[[Hashable, _Function, list[_Dual]], list[_Dual]]:
        def branch(traced: Traced, inputs: Any, _: Any, outputs: Any, *slots: Array) -> list[Any]:
            given = dict(zip(self._inputs, slots, strict=True))
            found = jax.tree.leaves(traced((), *map(given.get, inputs)))
            return list((self._outputs | dict(zip(outputs, found, strict=True))).values())

        branches = [partial(branch, *entry[1:]) for entry in self._kinds.values()]
        program = compile_quickly(
            lambda number, *slots: lax.switch(number, branches, *slots),
            np.int32(0),
            *self._inputs.values(),
            rare=True,
        )
        places = {slot: place for place, slot in enumerate(self._outputs)}

        def run(kind: Hashable, _: _Function, duals: list[_Dual]) -> list[_Dual]:
            number, _, inputs, blanks, outputs = self._kinds[kind]
            slots = self._inputs | dict(zip(inputs, jax.tree.leaves(duals), strict=True))
            found = program(np.int32(number), *slots.values())
            leaves = (_on_host(found[places[slot]]) for slot in outputs)
            return jax.tree.unflatten(jax.tree.structure(blanks), leaves)

        return run


def _zeros(like: Array | jax.ShapeDtypeStruct) -> Array | np.ndarray:
    return (np if isinstance(like.dtype, np.dtype) else jnp).zeros(like.shape, like.dtype)


def _on_host(array: Array) -> Array | np.ndarray:
    return np.asarray(array) if isinstance(array.dtype, np.dtype) else array


def _slots(slots: dict[Hashable, Array | np.ndarray], arrays: Sequence[Array]) -> list[Hashable]:
    """The name of a slot for each array. Those that are missing are added."""
    seen: Counter[Hashable] = Counter()
    names: list[Hashable] = []
    for array in arrays:
        seen[array.shape, array.dtype] += 1
        names.append((array.shape, array.dtype, seen[array.shape, array.dtype]))
        slots.setdefault(names[-1], _zeros(array))
    return names
