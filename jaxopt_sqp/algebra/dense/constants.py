"""What a dense solve works out before its first step, because no step can change it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from weakref import WeakKeyDictionary

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.facts import has_effects
from jaxopt_sqp.traces.hoisting import MAX_GROWTH, hoist
from jaxopt_sqp.traces.smoothing import Widths
from jaxopt_sqp.traces.table import optional
from jaxopt_sqp.traces.walk import Traced, pruned, trace

# For each function, its Jacobian and its Hessian. One that is not constant is None.
Derivatives = list[tuple[Array | None, Array | None]]


@dataclass(frozen=True)
class Constants:
    hoisted: list[tuple[Traced, tuple[int, ...]]]  # functions of data, and which they use
    layout: Layout | None  # with what is left of the functions, if anything was hoisted
    orders: list[int]  # of each function's constant derivative, or zero

    @property
    def any(self) -> bool:
        return bool(self.hoisted) or any(self.orders)

    def compute(self, layout: Layout, data: Sequence[Array]) -> tuple[list[Array], Derivatives]:
        """The further data for the new layout, and the derivatives."""
        more = [a for traced, uses in self.hoisted for a in traced((), [data[i] for i in uses])]
        found: Derivatives = []
        for function, order in zip((self.layout or layout).functions, self.orders, strict=True):
            derivative = _derivative(function, order, [*data, *more]) if order else None
            found.append((derivative, None) if order == 1 else (None, derivative))
        return more, found


_known: WeakKeyDictionary[Layout, Constants] = WeakKeyDictionary()


def constants_of(layout: Layout, given: int) -> Constants:
    """`given` is the length of the data, which is the same for every form with this layout."""
    if layout not in _known:
        hoisted: list[tuple[Traced, tuple[int, ...]]] = []
        rest, shared = [], set(layout.closed_over)
        for function in layout.functions:
            halves = None
            with optional("work ahead of the loop"):
                flags = [index in shared for index in function.uses]
                widths = 0 if function.distances is None else len(Widths._fields)
                halves = hoist(function.traced, flags, varying=widths)
            if halves is not None:
                hoisted.append((halves[0], function.uses))
                added = range(given, given := given + len(halves[0].output))
                shared.update(added if shared.issuperset(function.uses) else ())
                function = replace(function, traced=halves[1], uses=(*function.uses, *added))
            rest.append(function)
        new = layout.with_functions(rest)
        orders = [_constant_order(f, f is new.objective, shared) for f in rest]
        _known[layout] = Constants(hoisted, new if hoisted else None, orders)
    return _known[layout]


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
    return order if size <= MAX_GROWTH * sources else 0


def _derivative(function: Smooth, order: int, data: Sequence[Array]) -> Array:
    x = jnp.zeros_like(function.arguments[1])
    if order == 1:
        return function.jacobian(data, x)
    return function.hessian(data, x, jnp.ones(function.shape, x.dtype))
