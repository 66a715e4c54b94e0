"""Solve from many starts, and collect the distinct local optima."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxopt_sqp.backend.arrays import PyTree, is_concrete, sizes
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.batch import batch_size, map_batch
from jaxopt_sqp.methods.default import Default, default_for
from jaxopt_sqp.methods.method import Method, prepare
from jaxopt_sqp.problem.carried import restored
from jaxopt_sqp.problem.excess import without_excess
from jaxopt_sqp.problem.inputs import is_number_list, ravel, read_start, unravel
from jaxopt_sqp.problem.normalise import flat_bounds, read_point, stated
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.solve import solve

# Two solutions are one optimum if each variable agrees within this many times the root of `tol`,
# the accuracy that a minimum with little curvature allows, and within the second figure at most.
SAME_POINT, LOOSEST = 10, 1e-2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class MultiStart:
    """The result of `multistart`, as a pytree.

    Attributes:
        best: the lowest solved member or, if none was solved, the least infeasible one.
        solutions: every member's `Solution`, along a first axis.
        starts: every member's start.
        optima: the distinct solved points as a batched `Solution`, lowest first. Under `jit` it
            is padded to `max_optima` with rows that have no hits.
        hits: how many members reached each of the optima.
        labels: for each member, the index of its optimum, or -1 if that is not among them.
    """

    best: Solution
    solutions: Solution
    starts: PyTree
    optima: Solution
    hits: Array
    labels: Array

    def __repr__(self) -> str:
        if not is_concrete(self) or getattr(self.hits, "ndim", None) != 1:
            return f"MultiStart(hits={self.hits})"
        solved, total = int(self.solutions.success.sum()), len(self.labels)
        lines = [f"MultiStart: {solved} of {total} starts solved", "         value   hits"]
        pairs = zip(self.optima.value.tolist(), self.hits.tolist(), strict=True)
        lines += [f"{value:14.8g} {hits:6d}" for value, hits in pairs if hits]
        return "\n".join([*lines, f"Best {self.best!r}"])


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
    """Solve from each of many starts. It works under `jit`, and `.best` is differentiable.

    Args:
        problem, method, tol, max_steps: as for `solve`.
        starts: a pytree of arrays whose first axis counts the starts, or a list of starts.
        key, count: instead of `starts`, draw a Latin hypercube of `count` points in the bounds.
        centre: a typical x. Where a bound is infinite, draws stay within max(1, |centre|) of it.
            It is needed if the bounds do not show the shape of x, and is zero otherwise.
        max_optima: how many distinct optima to tell apart.
        chunk_size, mesh: as for `map_batch`.
    """
    if (starts is None) == (key is None) or (key is None) != (count is None):
        raise ValueError("Give `multistart` either `starts`, or both a `key` and a `count`.")
    if max_optima < 1 or (count is not None and count < 1):
        raise ValueError(
            f"`count` and `max_optima` must be at least 1, but are {count} and {max_optima}."
        )
    if key is not None and count is not None:
        starts = _latin_hypercube(problem, key, count, centre)
    elif (
        isinstance(starts, list)
        and starts
        and not all(isinstance(s, int | float | list) for s in starts)
    ):
        starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(read_start, starts))
    starts = read_start(starts)
    batch_size(starts)
    # This checks the input while it is concrete, and settles the defaults.
    first = jax.tree.map(lambda a: a[0], starts)
    normal, request = prepare(
        problem, first, Default() if method is None else method, tol, max_steps
    )
    method = method or default_for(normal, request.max_steps, unlimited=max_steps is None)
    shared = problem, method, request.tol, request.max_steps
    solutions = map_batch(_solve_member, starts, *shared, chunk_size=chunk_size, mesh=mesh)
    best, optima, hits, labels = _collect(
        solutions, request.tol, min(max_optima, len(solutions.value))
    )
    if is_concrete(hits):
        found = int((hits > 0).sum())
        optima, hits = jax.tree.map(lambda a: a[:found], (optima, hits))
    return restored(MultiStart(best, solutions, starts, optima, hits, labels))


def _solve_member(start: PyTree, problem: Statement, *options: Any) -> Solution:
    return solve(problem, start, *options)


def _shape_of_bounds(problem: Statement) -> PyTree:
    """Zeros in the shape of whichever bound says more about x."""

    def zeros(bound: PyTree) -> PyTree:
        return jax.tree.map(lambda a: np.zeros(np.shape(a)), bound, is_leaf=is_number_list)

    def detail(tree: PyTree) -> int:
        return sum(1 + leaf.ndim for leaf in jax.tree.leaves(tree))

    fullest = max(map(zeros, getattr(problem, "bounds", None) or [None]), key=detail)
    if fullest is None or getattr(fullest, "shape", None) == ():
        raise ValueError("The bounds do not show the shape of x. Give a typical x as `centre`.")
    return fullest


def _latin_hypercube(problem: Statement, key: Array, count: int, centre: PyTree) -> PyTree:
    """Each variable's range is cut into `count` equal parts, and each part gets one point."""
    centre = _shape_of_bounds(problem) if centre is None else centre
    centre = without_excess(read_point(problem, centre))
    dtype = jax.tree.leaves(centre)[0].dtype
    lower, upper = lax.stop_gradient(flat_bounds(stated(problem), centre))
    middle = jnp.clip(ravel(centre, dtype), lower, upper)
    lower = jnp.where(jnp.isfinite(lower), lower, middle - sizes(middle))
    upper = jnp.where(jnp.isfinite(upper), upper, middle + sizes(middle))
    order, offset = jax.random.split(key)
    parts = jnp.broadcast_to(jnp.arange(count, dtype=dtype)[:, None], (count, len(middle)))
    parts = jax.random.permutation(order, parts, independent=True)
    shares = (parts + jax.random.uniform(offset, parts.shape, dtype)) / count
    return unravel(lower[None] + shares * (upper - lower)[None], centre)


@partial(jax.jit, static_argnums=2)
def _collect(
    solutions: Solution, tol: Array, capacity: int
) -> tuple[Solution, Solution, Array, Array]:
    frozen = lax.stop_gradient(solutions)
    solved, values = frozen.success, frozen.value
    points = jax.vmap(partial(ravel, dtype=values.dtype))(frozen.x)
    near = jnp.minimum(SAME_POINT * jnp.sqrt(tol), LOOSEST)

    def unlabelled(labels: Array) -> Array:
        return solved & (labels < 0)

    def label_lowest(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        labels, members, hits, found = carry
        lowest = jnp.argmin(jnp.where(unlabelled(labels), values, np.inf)).astype(np.int32)
        point = points[lowest][None]
        same = unlabelled(labels) & (jnp.abs(points - point) <= near * sizes(point)).all(axis=1)
        hits = hits.at[found].set(same.sum(dtype=np.int32))
        return jnp.where(same, found, labels), members.at[found].set(lowest), hits, found + 1

    zeros = jnp.zeros(capacity, np.int32)
    labels, members, hits, _ = lax.while_loop(
        lambda carry: unlabelled(carry[0]).any() & (carry[3] < capacity),
        label_lowest,
        (jnp.full(len(values), -1, np.int32), zeros, zeros, jnp.int32(0)),
    )
    # Among failures, feasible ones tie on violation and the value decides.
    usable = (frozen.status != Status.NON_FINITE.value) & (
        frozen.status != Status.INVALID_INPUT.value
    )
    violations = jnp.where(usable, jnp.maximum(frozen.violation, tol), np.inf)
    nearest = jnp.argmin(jnp.where(violations == violations.min(), values, np.inf))
    best = jnp.where(solved.any(), members[0], nearest)
    lowest, optima = (jax.tree.map(lambda a, at=at: a[at], solutions) for at in (best, members))
    return lowest, optima, hits, labels
