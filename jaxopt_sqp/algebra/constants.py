"""What a dense solve works out before its first step, because no step can change it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.backend.tracing import inputs_used, trace
from jaxopt_sqp.problem.hoisting import MAX_GROWTH, Hoisted, hoist
from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.smooth import Smooth

# For each function, its Jacobian and its Hessian. One that is not constant is None.
Derivatives = list[tuple[Array | None, Array | None]]


@dataclass(frozen=True)
class Constants:
    hoisted: list[Hoisted]
    layout: Layout | None  # with what is left of the functions, if anything was hoisted
    orders: list[int]  # of each function's constant derivative, or zero

    @property
    def any(self) -> bool:
        return any((*self.hoisted, *self.orders))

    def compute(self, layout: Layout, data: Sequence[Array]) -> tuple[list[Array], Derivatives]:
        """The further data for the new layout, and the derivatives."""
        more = [value for part in self.hoisted for value in part.results(data)]
        found: Derivatives = []
        for function, order in zip((self.layout or layout).functions, self.orders, strict=True):
            derivative = _derivative(function, order, [*data, *more]) if order else None
            found.append((derivative, None) if order == 1 else (None, derivative))
        return more, found


_known: WeakKeyDictionary[Layout, Constants] = WeakKeyDictionary()


def constants_of(layout: Layout, given: int) -> Constants:
    """`given` is the length of the data, which is the same for every form with this layout."""
    if layout not in _known:
        hoisted: list[Hoisted] = []
        rest = []
        for function in layout.functions:
            part = hoist(function, given + sum(len(h.first.output) for h in hoisted))
            hoisted.extend([part] if part else [])
            rest.append(part.rest if part else function)
        objective = rest[0] if layout.objective else None
        new = replace(layout, objective=objective, constraints=tuple(rest[bool(objective) :]))
        orders = [_constant_order(function, function is objective) for function in rest]
        _known[layout] = Constants(hoisted, new if hoisted else None, orders)
    return _known[layout]


def _constant_order(function: Smooth, is_objective: bool) -> int:
    """One for linear constraints, and two for a single quadratic."""
    if function.traced.jaxpr.effects:  # which would show it being called outside the bounds
        return 0
    (data, x), rows = function.arguments, math.prod(function.shape)
    if function.degree <= 1 and not is_objective:
        order, size = 1, rows * x.size
    elif function.degree == 2 and rows == 1:
        order, size = 2, x.size**2
    else:
        return 0
    used = inputs_used(trace(partial(_derivative, function, order), data)[0]) if data else []
    sources = sum(data[index].size for index in compress(sorted(data), used))
    return order if not sources or size <= MAX_GROWTH * sources else 0


def _derivative(function: Smooth, order: int, data: Sequence[Array]) -> Array:
    x = jnp.zeros_like(function.arguments[1])
    if order == 1:
        return function.jacobian(data, x)
    return function.hessian(data, x, jnp.ones(function.shape, x.dtype))
