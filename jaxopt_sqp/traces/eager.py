"""A replacement for `jax.jit`, for use outside `jit`, that leaves deferred calls uncompiled.

A *deferred* call is one that is meant to run in Python (see `deferred.py`). A function that is
wrapped in `Eager` runs *in pieces*: only the code between its deferred calls is compiled. Its
derivatives and its batches under `vmap` run in pieces too, whereas `jax.jit` would compile each of
them whole, with the deferred calls inside.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.unstable import (
    Zero,
    is_undefined_primal,
    lower_fun,
    new_primitive,
    zeros_like_aval,
)
from jaxopt_sqp.traces.deferred import in_pieces
from jaxopt_sqp.traces.routines import compile_quickly, traced_by_jit
from jaxopt_sqp.traces.walk import is_inexact, type_of

Flags = tuple[bool, ...]


class Eager:
    """A function of arrays that runs in pieces, also when it is differentiated or batched.

    Each derivative computes the function again, so the function should be cheap.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._jitted = jax.jit(function)
        self._derived: dict[Hashable, Eager] = {}
        self._programs: dict[Hashable, Callable[..., list[Array]]] = {}

    def __call__(self, *operands: Array) -> PyTree:
        structure = jax.tree.structure(self._jitted.eval_shape(*operands))
        return jax.tree.unflatten(structure, _call.bind(*operands, function=self))

    def flat(self, *operands: Array) -> list[Array]:
        """Return the leaves of the result by plain `jax.jit`, for use in compiled code."""
        return jax.tree.leaves(self._jitted(*operands))

    def run(self, *operands: Array) -> list[Array]:
        """Run the function in pieces on concrete arrays, and return the leaves of its result."""
        types = tuple(map(jax.typeof, operands))
        if types not in self._programs:
            self._programs[types] = in_pieces(traced_by_jit(self._jitted, types), compile_quickly)
        return jax.device_put(self._programs[types](*operands))

    def shapes(self, *types: Any) -> list[Any]:
        """Return the types of the leaves of the result, for operands of these types."""
        return list(map(type_of, traced_by_jit(self._jitted, types).jaxpr.outvars))

    def derived(self, rule: Callable[..., list[Array]], *settings: Hashable) -> "Eager":
        """Return an `Eager` for `rule(function, *settings, *operands)`, made once and then kept."""
        if (rule, settings) not in self._derived:
            self._derived[rule, settings] = Eager(partial(rule, self._jitted, *settings))
        return self._derived[rule, settings]


def _filled(flags: Flags, chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Merge two lists, taking from `chosen` where a flag is set and from `others` elsewhere."""
    supplies = iter(others), iter(chosen)
    return [next(supplies[flag]) for flag in flags]


def _rest(values: Sequence[Any], flags: Flags) -> list[Any]:
    """Return the values whose flags are not set."""
    return [value for value, flag in zip(values, flags, strict=True) if not flag]


def _of_some(
    function: Callable[..., PyTree], moving: Flags, kept: Flags, fixed: Sequence[Array], *own: Array
) -> list[Array]:
    """Call a function with only some of its operands free, and return the results flagged `kept`.

    `own` has the operands that are flagged in `moving`, and `fixed` has the others.
    """
    return list(compress(jax.tree.leaves(function(*_filled(moving, own, fixed))), kept))


def _pushed(function: Any, moving: Flags, kept: Flags, *given: Array) -> list[Array]:
    """Return the tangents of the `kept` results.

    `given` has all the operands, and then the tangents of those that are flagged in `moving`.
    """
    operands, tangents = given[: len(moving)], given[len(moving) :]
    moved = partial(_of_some, function, moving, kept, _rest(operands, moving))
    return jax.jvp(moved, tuple(compress(operands, moving)), tangents)[1]


def _pulled(function: Any, linear: Flags, kept: Flags, types: Any, *given: Array) -> list[Array]:
    """Return the cotangents of the operands in which the function is `linear`.

    `types` has the types of those operands. `given` has the other operands, and then the cotangents
    of the `kept` results.
    """
    fixed, cotangents = given[: linear.count(False)], given[linear.count(False) :]
    zeros = map(zeros_like_aval, types)
    return jax.vjp(partial(_of_some, function, linear, kept, fixed), *zeros)[1](list(cotangents))


def _mapped(function: Any, axes: tuple[int | None, ...], *operands: Array) -> list[Array]:
    return jax.vmap(function, axes)(*operands)


def _differentiate(operands: Any, tangents: Any, function: Eager) -> tuple[Any, list[Any]]:
    """Apply the JVP rule, which computes the tangents by a call of another `Eager`."""
    results = _call.bind(*operands, function=function)
    moving = tuple(not isinstance(tangent, Zero) for tangent in tangents)
    kept = tuple(is_inexact(jax.typeof(result)) for result in results)
    pushed = function.derived(_pushed, moving, kept)
    found = _call.bind(*operands, *compress(tangents, moving), function=pushed)
    zeros = [Zero(jax.typeof(result).to_tangent_aval()) for result in _rest(results, kept)]
    return results, _filled(kept, found, zeros)


def _transpose(cotangents: Any, *operands: Any, function: Eager) -> list[Array | None]:
    """Apply the transpose rule, which computes the cotangents by a call of another `Eager`."""
    linear = tuple(map(is_undefined_primal, operands))
    kept = tuple(not isinstance(cotangent, Zero) for cotangent in cotangents)
    types = tuple(operand.aval for operand in compress(operands, linear))
    pulled = function.derived(_pulled, linear, kept, types)
    found = _call.bind(*_rest(operands, linear), *compress(cotangents, kept), function=pulled)
    return _filled(linear, found, [None] * len(operands))


def _batch(operands: Any, axes: Any, function: Eager) -> tuple[list[Array], list[int]]:
    results = _call.bind(*operands, function=function.derived(_mapped, tuple(axes)))
    return results, [0] * len(results)


_call = new_primitive(
    "jaxopt_sqp_eager",
    lambda *types, function: function.shapes(*types),
    lower_fun(lambda *operands, function: function.flat(*operands)),
    run=lambda *operands, function: function.run(*operands),
    batch=_batch,
    differentiate=_differentiate,
    transpose=_transpose,
)
