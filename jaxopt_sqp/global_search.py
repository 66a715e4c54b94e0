"""Search for the best of many local minima, by rounds of local solves.

This module runs the rounds, in Python for a direct call and in a `while_loop` under a
transformation. The package `exploring` chooses each round's starts and learns from its results.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import Number, PyTree, is_concrete
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.batch import Rounds, map_batch
from jaxopt_sqp.exploring.moves import Groupings, Space
from jaxopt_sqp.exploring.optima import flat_rows
from jaxopt_sqp.exploring.population import Population, Round, after_round, next_round
from jaxopt_sqp.methods.default import Default
from jaxopt_sqp.methods.method import DEFAULT_STEPS, Method, prepare
from jaxopt_sqp.multistart import MultiStart, collected, read_centre, read_starts, solve_member
from jaxopt_sqp.problem.carried import with_objects_carried
from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.normalise import flat_bounds, stated
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.progress import showing_solves
from jaxopt_sqp.solve import solve
from jaxopt_sqp.traces.cache import compiled_for, quickly
from jaxopt_sqp.traces.routines import to_numpy

# A round has this many solves for each device.
ROUND_SIZE = 16
# The cheapest method is given up if more than this share of a round runs out of steps.
MOST_LOST = 0.25
# Under a transformation the results have a fixed shape, which by default has room for this many.
TRACED_SOLVES = 2048


@on_device_of_arguments
def global_search(
    problem: Statement,
    key: Array,
    max_solves: int | None = None,
    *,
    target: Number | None = None,
    centre: PyTree = None,
    starts: PyTree = None,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    callback: Callable[[MultiStart], object] | None = None,
    max_optima: int = 32,
    mesh: Mesh | None = None,
) -> MultiStart:
    """Look for the lowest of a problem's local minima. It cannot prove that it has found that one.

    Each round of local solves starts near and between the best minima so far. The search learns
    which kinds of move pay, and starts afresh when it stagnates. The same key gives the same
    result. It works under `jit` and `vmap`. Only the result's `best` has derivatives, and its other
    fields count as constants.

    Args:
        problem: A `Problem` or a `ControlProblem`.
        key: A random key, as from `jax.random.key(0)`.
        max_solves: The most local solves. With None, the search stops when more solves no longer
            find anything better, and under `jit`, `vmap` or `grad` it also stops after 2,048.
        target: A value of the objective. The search stops as soon as a solved point reaches it.
        centre: A typical x. It is needed if neither the bounds nor the starts show the shapes of
            all variables. Variables without bounds are searched around it, more and more widely.
        starts: Points to try first, written as for `multistart`.
        method: The method of each solve, as for `solve`.
        tol: The tolerance of each solve, as for `solve`.
        max_steps: The most steps of each solve. The default is a few times what the successful
            solves have needed.
        callback: A function that gets the `MultiStart` so far after each round. If it returns True
            or raises `StopIteration`, the search ends. It cannot be used under a transformation.
        max_optima: The most distinct optima to tell apart.
        mesh: The devices to share each round among, as for `map_batch`.

    Returns:
        A `MultiStart` with the solves in their order. Under `jit`, its rows for solves that were
            not made have the status `STOPPED` and an infinite value.

    Raises:
        ValueError: If `max_solves` or `max_optima` is below 1, the shape of x is unknown, or there
            is a `callback` under a transformation. It also raises whatever `solve` does.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> ripples = jsqp.Problem(lambda x: (x**2 - jnp.cos(9 * x)).sum(), bounds=([-5, -5], 5))
        >>> found = jsqp.global_search(ripples, jax.random.key(0), target=-1.99)
        >>> round(float(found.best.value), 3)
        -2.0
    """
    if max_optima < 1 or (max_solves is not None and max_solves < 1):
        raise ValueError(
            "`max_solves` and `max_optima` must be at least 1, but are "
            f"{max_solves} and {max_optima}."
        )
    search = _Search.of(problem, key, centre, starts, method, tol, max_steps, target, mesh)
    if mode.is_direct() and is_concrete((problem, search[1:6])):
        return _run_directly(search, max_solves, max_optima, callback)
    if callback is not None:
        raise ValueError("`callback` cannot run under `jit`, `vmap` or `grad`.")
    starts, solutions = _run_traced(search, max_solves)
    found = collected(solutions, starts, search.tol, max_optima)
    # The search has no derivative, so a solve from its answer lends one. Unused, it is dropped.
    again = solve(problem, found.best, method, tol, max_steps)
    return replace(found, best=_with_tangents_of(found.best, again))


@jax.custom_jvp
def _with_tangents_of(solution: Solution, other: Solution) -> Solution:
    """Return `solution`, with the derivative of `other`."""
    return solution


@_with_tangents_of.defjvp
def _(primals: tuple[Solution, Solution], tangents: PyTree) -> tuple[Solution, Solution]:
    return _with_tangents_of(*primals), tangents[1]


class _Search(NamedTuple):
    """The arguments of a search, after they have been checked."""

    problem: Statement
    space: Space
    key: Array
    given: Array  # the flat starts to try first
    tol: Array
    target: Array
    like: PyTree  # has the structure of x
    method: Method
    max_steps: int | None
    mesh: Mesh | None

    @staticmethod
    def of(
        problem: Statement,
        key: Array,
        centre: PyTree,
        starts: PyTree,
        method: Method | None,
        tol: float | None,
        max_steps: int | None,
        target: Number | None,
        mesh: Mesh | None,
    ) -> "_Search":
        starts = None if starts is None else read_starts(starts)
        is_guess = centre is not None
        if starts is not None and centre is None:
            centre = jax.tree.map(lambda a: a[0], starts)
        like, method = read_centre(problem, centre), method or Default()
        request, dtype = (
            prepare(problem, like, method, tol, max_steps)[1],
            jax.tree.leaves(like)[0].dtype,
        )
        lower, upper = lax.stop_gradient(flat_bounds(stated(problem), like))
        middle = jnp.clip(lax.stop_gradient(ravel(like, dtype)), lower, upper)
        given = [] if starts is None else [lax.stop_gradient(flat_rows(starts)).astype(dtype)]
        first = jnp.concatenate([*given, middle[None][: int(is_guess)]])
        space = Space(lower, upper, middle, Groupings.of(like))
        least = jnp.asarray(-np.inf if target is None else target, dtype)
        return _Search(
            problem, space, key, first, request.tol, least, like, method, max_steps, mesh
        )

    @property
    def size(self) -> int:
        """The number of solves in a round."""
        return ROUND_SIZE * (1 if self.mesh is None else self.mesh.size)

    def rounds(self) -> Rounds:
        """Return what solves the rounds, and ends a round early if a solve reaches the target."""
        return Rounds(solve_member, self.mesh, self.is_reached_by)

    def is_reached_by(self, solution: Solution) -> bool:
        return bool(solution.success) and float(solution.value) <= float(self.target)

    def shared(self, planned: Round) -> tuple[Any, ...]:
        """Return the arguments of `solve_member` that all members of a round share."""
        steps = self.max_steps or planned.max_steps
        return with_objects_carried(self.problem), self.method, self.tol, steps


def _planned(size: int, space: Space, key: Array, given: Array, population: Population) -> Round:
    """Return the next round, which begins with any given starts that have not been tried."""
    found, places = next_round(space, population, key, size), population.solves + jnp.arange(size)
    if not len(given):
        return found
    starts = jnp.where(
        (places < len(given))[:, None], given[places.clip(max=len(given) - 1)], found.starts
    )
    return found._replace(starts=starts)


def _is_over(population: Population, target: Array, open_ended: bool) -> Array:
    reached = ~population.record.failed & (population.record.score <= target)
    return reached | (population.is_spent & open_ended)


def _run_directly(
    search: _Search,
    max_solves: int | None,
    max_optima: int,
    callback: Callable[[MultiStart], object] | None,
) -> MultiStart:
    """Run the rounds in Python, which can show progress and keep any number of results."""
    size, limit = search.size, max_solves or np.inf
    population = compiled_for(Population.empty, search.space, compiler=quickly)(search.space)
    plan_from = search.space, search.key, search.given
    plan = compiled_for(partial(_planned, size), *plan_from, population, compiler=quickly)
    rounds, learn, results = search.rounds(), None, _Results()
    # Without a target or a callback, the solves that are still to come are sure to be made.
    sure = 0 if search.target > -np.inf or callback else max_solves or 2 * population.patience

    # The default first tries whatever is cheapest, and drops that if it proves unreliable.
    hasty = search._replace(method=Default(searching=True))
    current = hasty if search.method == Default() and search.max_steps is None else search

    def so_far() -> MultiStart:
        solutions, starts = results.first(limit)
        return collected(solutions, starts, search.tol, max_optima)

    with showing_solves(max_solves) as show:
        while True:
            planned = to_numpy(plan(*plan_from, population))
            starts = unravel(planned.starts, search.like)
            solutions = to_numpy(rounds(starts, current.shared(planned), sure - results.count))
            if current is hasty and (solutions.steps >= DEFAULT_STEPS).mean() > MOST_LOST:
                current, rounds = search, search.rounds()
            solved = len(solutions.value)
            results.add((solutions, jax.tree.map(itemgetter(slice(solved)), starts)))
            if solved < size:
                _asks_to_stop(callback, so_far)
                return so_far()
            taught = population, planned, solutions, search.tol
            learn = learn or compiled_for(after_round, *taught, compiler=quickly)
            population = to_numpy(learn(*taught))
            show(size, np.nan if population.record.failed else float(population.record.score))
            over = results.count >= limit or _is_over(population, search.target, max_solves is None)
            if _asks_to_stop(callback, so_far) or over:
                return so_far()


def _asks_to_stop(callback: Callable[..., object] | None, so_far: Callable[[], MultiStart]) -> bool:
    try:
        return callback is not None and callback(so_far()) in (True, np.True_)
    except StopIteration:
        return True


class _Results:
    """Batches of pytrees, kept in arrays that double in length when they are full."""

    def __init__(self) -> None:
        self.count = 0
        self._rows: PyTree = None

    def add(self, batch: PyTree) -> None:
        end = self.count + len(jax.tree.leaves(batch)[0])

        def stored(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
            rows = rows if end <= len(rows) else np.concatenate([rows, np.empty_like(rows)])
            rows[self.count : end] = new
            return rows

        self._rows = jax.tree.map(stored, self._rows or jax.tree.map(np.array, batch), batch)
        self.count = end

    def first(self, most: float) -> PyTree:
        return jax.tree.map(lambda rows: rows[: int(min(self.count, most))], self._rows)


def _run_traced(search: _Search, max_solves: int | None) -> tuple[PyTree, Solution]:
    """Run the rounds in a `while_loop`, and return the starts and solutions in fixed shapes."""
    size, limit = search.size, max_solves or TRACED_SOLVES

    @jax.jit
    def solve_round(population: Population) -> tuple[Population, tuple[PyTree, Solution]]:
        planned = _planned(size, search.space, search.key, search.given, population)
        starts = unravel(planned.starts, search.like)
        solutions = map_batch(solve_member, starts, *search.shared(planned), mesh=search.mesh)
        solutions = lax.stop_gradient(solutions)
        return after_round(population, planned, solutions, search.tol), (starts, solutions)

    def advance(carry: tuple[Population, PyTree]) -> tuple[Population, PyTree]:
        population, batch = solve_round(carry[0])
        store = partial(lax.dynamic_update_slice_in_dim, start_index=carry[0].solves, axis=0)
        return population, jax.tree.map(store, carry[1], batch)

    def running(carry: tuple[Population, PyTree]) -> Array:
        return (carry[0].solves < limit) & ~_is_over(carry[0], search.target, max_solves is None)

    first, rows = Population.empty(search.space), -(-limit // size) * size
    starts, blank = jax.tree.map(
        lambda a: jnp.zeros((rows, *a.shape[1:]), a.dtype), solve_round.eval_shape(first)[1]
    )
    unmade = {"value": blank.value + np.inf, "violation": blank.violation + np.inf}
    blank = replace(blank, status=blank.status + Status.STOPPED.value, **unmade)
    results = lax.while_loop(running, advance, (first, (starts, blank)))[1]
    return jax.tree.map(lambda a: a[:limit], results)
