"""The derivatives that a dense solve works out before its first step, since they are constant."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.facts import has_effects
from jaxopt_sqp.traces.walk import pruned, trace

# A derivative that each member of a batch has to keep may be this many times as large as its data.
MAX_COPY_RATIO = 4
# For each function, its Jacobian and its Hessian. One that is not constant is None.
Derivatives = list[tuple[Array | None, Array | None]]


_known: WeakKeyDictionary[Layout, list[int]] = WeakKeyDictionary()


def constant_orders(layout: Layout) -> list[int]:
    """For each function, the order of its constant derivative, or zero if it has none to keep."""
    if layout not in _known:
        shared = set(layout.closed_over)
        _known[layout] = [
            _constant_order(f, f is layout.objective, shared) for f in layout.functions
        ]
    return _known[layout]


def constants_of(layout: Layout, data: Sequence[Array]) -> Derivatives:
    found: Derivatives = []
    for function, order in zip(layout.functions, constant_orders(layout), strict=True):
        derivative = _derivative(function, order, data) if order else None
        found.append((derivative, None) if order == 1 else (None, derivative))
    return found


def _constant_order(function: Smooth, is_objective: bool, shared: set[int]) -> int:
    """One for linear constraints, and two for a single quadratic. Each member of a batch may get
    a copy, unless it comes from `shared` data alone."""
    if has_effects(function.traced):  # which would show it being called outside the bounds
        return 0
    (data, x), rows = function.arguments, math.prod(function.shape)
    if function.degree <= 1 and not is_objective:
        order, size = 1, rows * x.size
    elif function.degree == 2 and rows == 1:
        order, size = 2, x.size**2
    else:
        return 0
    if shared.issuperset(data):
        return order
    used = pruned(trace(partial(_derivative, function, order), data)[0])[1]
    sources = sum(data[index].size for index in compress(sorted(data), used))
    if shared.issuperset(compress(sorted(data), used)):
        return order
    return order if size <= MAX_COPY_RATIO * sources else 0


def _derivative(function: Smooth, order: int, data: Sequence[Array]) -> Array:
    x = jnp.zeros_like(function.arguments[1])
    if order == 1:
        return function.jacobian(data, x)
    return function.hessian(data, x, jnp.ones(function.shape, x.dtype))
