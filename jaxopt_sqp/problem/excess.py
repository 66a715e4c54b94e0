"""Restate a `Problem` that has soft constraints as one that has none.

Each side of each soft value gets a variable that is not negative: its excess. The constraint holds
for the value less the excess, and the objective pays the price of the excess. These variables
follow the user's own in the flat vector, and are left out of every result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem.black_box import BlackBox, with_shapes_found
from jaxopt_sqp.problem.carried import restored
from jaxopt_sqp.problem.constraints import Constraint, Soft, as_hard, is_limit
from jaxopt_sqp.problem.inputs import checked_result, ravel, spread, unravel
from jaxopt_sqp.problem.problem import Arguments, Problem, unchecked
from jaxopt_sqp.problem.squares import SumOfSquares, Tap
from jaxopt_sqp.reports.names import path_name


class WithExcess(NamedTuple):
    """The user's x, together with the excess of the soft constraints.

    Each soft constraint has a pair: how far its values are below their lower limits, and how far
    above their upper limits. A side without a limit is None.
    """

    x: PyTree
    excess: list[tuple[PyTree, PyTree]]


def without_excess(x: PyTree) -> PyTree:
    return x.x if isinstance(x, WithExcess) else x


@dataclass(frozen=True, eq=False)
class OfExcess:
    """A user's function, restated to take a `WithExcess` in place of x.

    `adjust` changes its result by the excess. `function` is None for a missing objective.
    """

    function: Callable[..., PyTree] | None
    adjust: Callable[[PyTree, WithExcess], PyTree] = lambda result, _: result

    def __call__(self, point: WithExcess, *args: PyTree) -> PyTree:
        return self.within(None, point, *args)

    def within(
        self, guides: Sequence[Array] | None, point: WithExcess, *args: PyTree, **options: Tap
    ) -> PyTree:
        """Call the function, and pass on the `guides` that a black box's differences need."""
        call: Callable[..., PyTree] = self.function or (lambda *_: 0.0)
        if isinstance(call, BlackBox | SumOfSquares) and guides is not None:
            extra = sum(leaf.size for leaf in jax.tree.leaves(point.excess))
            call = partial(
                call.within, [guide[: len(guide) - extra] for guide in guides], **options
            )
        result = call(point.x, *args)
        return None if result is None else self.adjust(result, point)


def as_stated(function: Callable[..., PyTree] | None) -> Callable[..., PyTree] | None:
    """Return the user's own function, from one that may have been restated."""
    return function.function if isinstance(function, OfExcess) else function


def _soft_constraints(problem: Problem) -> list[tuple[str, Soft]]:
    found = jax.tree_util.tree_leaves_with_path(problem.constraints, is_leaf=is_limit)
    named = ((f"constraint `{path_name('constraints', path)}`", limit) for path, limit in found)
    return [(name, limit) for name, limit in named if isinstance(limit, Soft)]


def is_soft(problem: Problem) -> bool:
    return bool(_soft_constraints(problem))


def hardened(problem: Problem) -> Problem:
    """Return the same problem with each soft constraint as a hard one."""
    constraints = jax.tree.map(as_hard, problem.constraints, is_leaf=is_limit)
    return unchecked(Problem, **vars(problem) | {"constraints": constraints})


def with_excess(problem: Problem, hard: Problem, x: PyTree, exact: bool) -> WithExcess:
    """Return x with the excess that it has if `exact` is true, and otherwise with zeros.

    `hard` is the result of `hardened`, after `normalise`.
    """
    (arrays, arguments), dtype = Arguments.split(hard.args), jax.tree.leaves(x)[0].dtype

    def pair(name: str, rule: Constraint) -> tuple[PyTree, PyTree]:
        def values(x: PyTree, arrays: list[Array]) -> PyTree:
            return checked_result(
                rule.function(restored(x), *arguments.join_for_jax(arrays)), name, False
            )

        def at_start() -> PyTree:
            inside = jnp.clip(ravel(x, dtype), *hard.bounds or (None, None))
            return values(unravel(inside, x), arrays)

        if exact:
            results = at_start()
            what, flat = f"right-hand side of {name}", ravel(results, dtype)
            low = spread(rule.low, results, -np.inf, dtype, what)
            high = low if rule.equality else spread(rule.high, results, np.inf, dtype, what)
            below, above = (unravel(jnp.fmax(a, 0), results) for a in (low - flat, flat - high))
        else:
            run = at_start if is_concrete((x, hard.bounds, arrays)) else None
            shapes = with_shapes_found(partial(jax.eval_shape, values, x, arrays), run)
            below = above = jax.tree.map(lambda a: np.zeros(a.shape, dtype), shapes)
        has_upper = rule.equality or rule.high is not None
        return None if rule.low is None else below, above if has_upper else None

    return WithExcess(x, [pair(name, a.constraint) for name, a in _soft_constraints(problem)])


def softened(problem: Problem, hard: Problem, point: WithExcess) -> Problem:
    """Return the normalised problem whose variable is a `WithExcess`.

    `hard` is the result of `hardened`, after `normalise`.
    """
    dtype, softs = jax.tree.leaves(point)[0].dtype, _soft_constraints(problem)
    prices = [
        spread(limit.price, side, np.nan, dtype, f"price of {name}")
        for (name, limit), pair in zip(softs, point.excess, strict=True)
        for side in pair
        if side is not None
    ]

    def priced(value: PyTree, point: WithExcess) -> Array:
        value = checked_result(value, "the objective", scalar=True)
        return value + (jnp.concatenate(prices) * ravel(point.excess, dtype)).sum()

    def lessened(index: int, values: PyTree, point: WithExcess) -> PyTree:
        below, above = point.excess[index]
        values = jax.tree.map(jnp.asarray, values)
        values = values if below is None else jax.tree.map(jnp.add, values, below)
        return values if above is None else jax.tree.map(jnp.subtract, values, above)

    indices = iter(range(len(softs)))

    def restated(limit: Constraint | Soft, rule: Constraint) -> Constraint:
        adjust = [partial(lessened, next(indices))] if isinstance(limit, Soft) else []
        return replace(rule, function=OfExcess(rule.function, *adjust))

    unlimited = np.full(sum(leaf.size for leaf in jax.tree.leaves(point.x)), np.inf, dtype)
    lower, upper = hard.bounds or (-unlimited, unlimited)
    zeros = np.zeros(sum(map(len, prices)), dtype)
    join = np.concatenate if is_concrete((lower, upper)) else jnp.concatenate
    return unchecked(
        Problem,
        objective=OfExcess(hard.objective, priced),
        constraints=jax.tree.map(restated, problem.constraints, hard.constraints, is_leaf=is_limit),
        bounds=(join([lower, zeros]), join([upper, zeros + np.inf])),
        args=hard.args,
    )
