"""Solve from many starts, and collect the distinct local optima."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxopt_sqp.backend import flow, mode
from jaxopt_sqp.backend.arrays import PyTree, is_concrete, sizes
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.batch import batch_size, map_batch
from jaxopt_sqp.exploring.optima import distinct_optima, on_numpy_if_possible, value_groups
from jaxopt_sqp.methods.default import Default, default_for
from jaxopt_sqp.methods.method import Method, prepare
from jaxopt_sqp.problem.carried import restored, with_objects_carried
from jaxopt_sqp.problem.excess import without_excess
from jaxopt_sqp.problem.inputs import (
    SomeNames,
    is_array,
    is_number_list,
    ravel,
    read_start,
    unravel,
)
from jaxopt_sqp.problem.normalise import flat_bounds, read_point, stated
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.reports.tables import Report, Reported, Table
from jaxopt_sqp.solve import solve
from jaxopt_sqp.traces.cache import compiled_for, quickly

# Printing lists this many of the lowest values.
MAX_VALUES = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class MultiStart(Reported):
    """The result of `multistart` or `global_search`, as a pytree.

    Print it for a table of the distinct values that were reached, and a report of the best solve.

    Attributes:
        best: The `Solution` with the lowest value among the solved ones. If none was solved, it is
            the least infeasible one.
        solutions: The `Solution` from every start, with a first axis that counts the starts.
        starts: Every start, along a first axis.
        optima: The distinct solved points as a batched `Solution`, the lowest first. Under `jit` it
            is padded to `max_optima` with rows that have no hits.
        hits: How many solves reached each of the optima.
        labels: For each start, the index of its optimum, or -1 if its result is not among the
            optima.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> wells = jsqp.Problem(lambda x: (x**2 - 1) ** 2 + 0.1 * x)
        >>> result = jsqp.multistart(wells, [-2.0, 0.7, 2.0])
        >>> print(result.optima.x.round(), result.hits, result.labels)
        [-1.  1.] [1 2] [0 1 1]
    """

    best: Solution
    solutions: Solution
    starts: PyTree
    optima: Solution
    hits: Array
    labels: Array

    def _report(self) -> Report:
        if not is_concrete(self) or getattr(self.hits, "ndim", None) != 1:
            return [f"MultiStart(hits={self.hits})"]
        solved, total = int(self.solutions.success.sum()), len(self.labels)
        numbers = jax.tree.map(lambda a: a if is_array(a) else None, self.solutions)
        groups = on_numpy_if_possible(partial(value_groups, most=MAX_VALUES), numbers, self.labels)
        more = " or more" * (int((self.labels >= 0).sum()) < solved)
        rows = [
            (f"{value:.8g}", str(hits), f"at {points}{more} points" * (points > 1))
            for value, hits, points in groups
        ]
        if higher := solved - sum(hits for _, hits, _ in groups):
            rows.append(("higher", str(higher), ""))
        title, *best = self.best._report()
        values = Table(("value", "hits", ""), rows, ">><")
        return [f"MultiStart: {solved} of {total} starts solved", values, f"Best {title}", *best]


@on_device_of_arguments
def multistart(
    problem: Statement,
    starts: PyTree = None,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    *,
    key: Array | None = None,
    count: int | None = None,
    centre: PyTree = None,
    max_optima: int = 32,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> MultiStart:
    """Solve a problem from each of many starts, and collect the distinct local minima.

    It works under `jit`, and the result's `best` is differentiable. To find the best of very many
    minima, use `global_search`, which chooses its starts from what it has found so far.

    Args:
        problem: A `Problem` or a `ControlProblem`.
        starts: A list of starts, or a pytree of arrays whose first axis counts the starts.
        method: The method of each solve, as for `solve`.
        tol: The tolerance of each solve, as for `solve`.
        max_steps: The most steps of each solve, as for `solve`.
        key: A random key. Give it with `count`, instead of `starts`, to draw a Latin hypercube of
            starts within the bounds. The same key gives the same starts.
        count: The number of starts to draw.
        centre: A typical x. Where a bound is infinite, the draws stay within max(1, |centre|) of
            it. It is needed if the bounds do not show the shapes of all variables, and is zero
            otherwise.
        max_optima: The most distinct optima to tell apart.
        chunk_size: The number of solves in one compiled call, as for `map_batch`.
        mesh: The devices to share the solves among, as for `map_batch`.

    Returns:
        A `MultiStart`, with the `best` solution, all `solutions`, and the distinct `optima`.

    Raises:
        ValueError: If it gets both `starts` and a `key` or neither, `count` or `max_optima` is
            below 1, or the shape of x is unknown. It also raises whatever `solve` does.

    References:
        McKay, Beckman and Conover, *Technometrics* 21(2), 1979, for the Latin hypercube.

    Examples:
        >>> import jax
        >>> import jaxopt_sqp as jsqp
        >>> wells = jsqp.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], bounds=([-2], [2]))
        >>> result = jsqp.multistart(wells, key=jax.random.key(0), count=8)
        >>> print(len(result.hits), result.best.x.round())
        2 [-1.]
    """
    if (starts is None) == (key is None) or (key is None) != (count is None):
        raise ValueError("Give `multistart` either `starts`, or both a `key` and a `count`.")
    if max_optima < 1 or (count is not None and count < 1):
        raise ValueError(
            f"`count` and `max_optima` must be at least 1, but are {count} and {max_optima}."
        )
    if key is not None and count is not None:
        starts = _latin_hypercube(problem, key, count, centre)
    starts = read_starts(starts)
    # This checks the input while it is concrete, and settles the defaults.
    first = jax.tree.map(lambda a: a[0], starts)
    normal, request = prepare(
        problem, first, Default() if method is None else method, tol, max_steps
    )
    method = method or default_for(normal, request.max_steps, unlimited=max_steps is None)
    shared = with_objects_carried(problem), method, request.tol, request.max_steps
    solutions = map_batch(solve_member, starts, *shared, chunk_size=chunk_size, mesh=mesh)
    return collected(solutions, starts, request.tol, max_optima)


def read_starts(starts: PyTree) -> PyTree:
    """Return the starts as one pytree with a first axis, from that form or from a list."""
    listed = isinstance(starts, list) and starts
    if listed and not all(isinstance(start, int | float | list) for start in starts):
        starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(read_start, starts))
    batch_size(starts := read_start(starts))
    return starts


def read_centre(problem: Statement, centre: PyTree) -> PyTree:
    """Return the user's typical x, or else zeros in the shape that the bounds show."""
    return without_excess(
        read_point(problem, _shape_of_bounds(problem) if centre is None else centre)
    )


def solve_member(start: PyTree, problem: Statement, *options: Any) -> Solution:
    """Solve from one start of a batch. The problem's objects that are not arrays are `Carried`."""
    return solve(restored(problem), start, *options)


def collected(solutions: Solution, starts: PyTree, tol: Array, max_optima: int) -> MultiStart:
    """Return the `MultiStart` of a batch of solutions."""
    found = on_numpy_if_possible(partial(_collected, max_optima=max_optima), solutions, starts, tol)
    return restored(jax.device_put(found) if is_concrete(found) else found)


def _collected(solutions: Solution, starts: PyTree, tol: Array, max_optima: int) -> MultiStart:
    capacity = min(max_optima, len(solutions.value))
    best, members, hits, labels = distinct_optima(*flow.frozen((solutions, starts)), tol, capacity)
    if is_concrete(hits):
        members, hits = members[hits > 0], hits[hits > 0]
    lowest, optima = (jax.tree.map(lambda a, at=at: a[at], solutions) for at in (best, members))
    return MultiStart(lowest, solutions, starts, optima, hits, labels)


def _shape_of_bounds(problem: Statement) -> PyTree:
    """Return zeros in the shape that the problem's bounds show."""
    found = _zeros_like_bounds(*getattr(problem, "bounds", None) or (None, None))
    if getattr(found, "shape", None) == ():
        raise ValueError("The bounds do not show the shape of x. Give a typical x as `centre`.")
    return found


def _zeros_like_bounds(lower: PyTree, upper: PyTree) -> PyTree:
    """Return zeros in the shape of whichever bound says more, name by name if they have names."""
    if isinstance(lower, SomeNames):
        return {name: _zeros_like_bounds(lower[name], upper[name]) for name in lower}

    def zeros(bound: PyTree) -> PyTree:
        return jax.tree.map(lambda a: np.zeros(np.shape(a)), bound, is_leaf=is_number_list)

    def detail(tree: PyTree) -> int:
        return sum(1 + leaf.ndim for leaf in jax.tree.leaves(tree))

    return max(map(zeros, (lower, upper, 0.0)), key=detail)


def _latin_hypercube(problem: Statement, key: Array, count: int, centre: PyTree) -> PyTree:
    centre = read_centre(problem, centre)
    given = key, centre, *flat_bounds(stated(problem), centre)
    draw = partial(_drawn, count)
    direct = mode.is_direct() and is_concrete(given)
    return (compiled_for(draw, *given, compiler=quickly) if direct else draw)(*given)


def _drawn(count: int, key: Array, centre: PyTree, lower: Array, upper: Array) -> PyTree:
    """Draw the starts. Each variable's range is cut into `count` parts with one point each."""
    (lower, upper), dtype = lax.stop_gradient((lower, upper)), jax.tree.leaves(centre)[0].dtype
    middle = jnp.clip(ravel(centre, dtype), lower, upper)
    lower = jnp.where(jnp.isfinite(lower), lower, middle - sizes(middle))
    upper = jnp.where(jnp.isfinite(upper), upper, middle + sizes(middle))
    order, offset = jax.random.split(key)
    parts = jnp.broadcast_to(jnp.arange(count, dtype=dtype)[:, None], (count, len(middle)))
    parts = jax.random.permutation(order, parts, independent=True)
    shares = (parts + jax.random.uniform(offset, parts.shape, dtype)) / count
    return unravel(lower[None] + shares * (upper - lower)[None], centre)
