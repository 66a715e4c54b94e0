"""Group the solutions from many starts into distinct optima, whatever the problem's units are.

Two solutions are the same optimum if their points are close and their values differ by no more than
their KKT residuals can account for. Points that agree to ten times the tolerance are the same
optimum whatever their values. A *member* is one solution of the batch, and the *hits* of an optimum
are the number of members that reached it.

The code uses `xp` and `flow`, so it runs either on NumPy or under JAX's transformations.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    PyTree,
    argmax,
    count,
    epsilon,
    indices,
    is_concrete,
)
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.traces.routines import to_numpy

Result = TypeVar("Result")

# Two points are close if each variable agrees to this many times √tol, relative to its size. A
# minimum with little curvature cannot be located more accurately than that.
SAME_POINT = 10
# The relative distance at which points are close is never more than this, however loose `tol` is.
LOOSEST = 1e-2


def flat_rows(batch: PyTree) -> Array:
    """Flatten a batch of pytrees into a matrix with a row for each member."""
    leaves = jax.tree.leaves(batch)
    return xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def on_numpy_if_possible(
    function: Callable[..., Result], solutions: Solution, *args: PyTree
) -> Result:
    """Return `function(solutions, *args)`, computed with NumPy unless JAX is tracing the call.

    NumPy needs no compilation. Under `jit`, `vmap` or `grad`, the function runs on JAX's arrays.
    """
    if not (mode.is_direct() and is_concrete((solutions, args))):
        return function(solutions, *args)
    running = mode.Mode("stepwise", solutions.value.dtype)
    return mode.run_stepwise(running, lambda: function(*to_numpy((solutions, *args))))


def value_errors(solutions: Solution, distances: Array) -> Array:
    """Estimate how far each member's value may be from the value at the exact optimum.

    `distances` says how far that optimum may be from each member, in the 1-norm. The estimate adds
    up the effects of the solve's accuracy, of rounding and of the three KKT residuals.
    """
    # A solution that was pickled in the first stored format has no `accuracy`.
    accuracy = 0 if solutions.accuracy is None else solutions.accuracy
    share = ROUNDINGS * accuracy**2 + epsilon(solutions.value)
    errors = share * abs(solutions.value) + solutions.complementarity
    if jax.tree.leaves(solutions.multipliers):
        errors = errors + solutions.violation * abs(flat_rows(solutions.multipliers)).sum(axis=1)
    return errors + solutions.stationarity * distances


class Optima(NamedTuple):
    """The grouping of a batch of solutions into distinct optima, which are sorted by value."""

    best: Array  # the index of the lowest solved member, or of the least infeasible if none solved
    members: Array  # for each optimum, the index of its lowest member
    hits: Array  # for each optimum, the number of members that reached it
    labels: Array  # for each member, the index of its optimum, or -1 if it failed or had no room


def distinct_optima(solutions: Solution, starts: PyTree, tol: Array, capacity: int) -> Optima:
    """Group the solved members into at most `capacity` distinct optima, the lowest first.

    `members` and `hits` have the length `capacity`, and the entries that are not needed are zero.
    """
    solved, values, points = solutions.success, solutions.value, flat_rows(solutions.x)
    near, starts = xp.minimum(SAME_POINT * xp.sqrt(tol), LOOSEST), flat_rows(starts)
    # A variable's size is taken to be at least 1. But if the starts span less than 1, the variable
    # evidently has a small scale, and their spread is used instead.
    ends = (xp.where(solved[:, None], side * starts, -np.inf).max(axis=0) for side in (1, -1))
    unit = xp.where((spread := sum(ends)) > 0, xp.minimum(spread, 1), 1)

    def label_lowest(last: Optima) -> Optima:
        """Make the lowest unlabelled member a new optimum, and label all members that match it.

        Within this loop, the field `best` counts the optima that have been found so far.
        """
        waiting = solved & (last.labels < 0)
        lowest = argmax(xp.where(waiting, -values, -np.inf))
        point, apart = points[lowest], abs(points - points[lowest][None])
        sizes = xp.maximum(abs(point), unit)
        close = (apart <= near * sizes[None]).all(axis=1)
        alike = (apart <= ROUNDINGS * tol * xp.maximum(abs(point), tol * unit)[None]).all(axis=1)
        errors = value_errors(solutions, apart.sum(axis=1))
        slope = solutions.stationarity[lowest] * apart.sum(axis=1)
        level = values - values[lowest] <= ROUNDINGS * (errors + errors[lowest] + slope)
        same, slot = waiting & (alike | (close & level)), indices(capacity) == last.best
        return Optima(
            last.best + 1,
            xp.where(slot, lowest, last.members),
            xp.where(slot, count(same.sum()), last.hits),
            xp.where(same, last.best, last.labels),
        )

    zeros = xp.zeros(capacity, np.int32)
    found = flow.while_loop(
        lambda last: (solved & (last.labels < 0)).any() & (last.best < capacity),
        label_lowest,
        Optima(count(0), zeros, zeros, xp.full(len(values), -1, np.int32)),
    )
    # If no member is solved, the least violated is best. Violations within `tol` count as equal,
    # and the lowest value breaks a tie.
    violations = xp.where(is_usable(solutions), xp.maximum(solutions.violation, tol), np.inf)
    nearest = argmax(xp.where(violations == violations.min(), -values, -np.inf))
    return found._replace(best=xp.where(solved.any(), found.members[0], nearest))


def is_usable(solutions: Solution) -> Array:
    """Return which members have a meaningful point: those with valid input and finite numbers."""
    status = solutions.status
    return (status != Status.NON_FINITE.value) & (status != Status.INVALID_INPUT.value)


def value_groups(solutions: Solution, labels: Array, most: int) -> list[tuple[float, int, int]]:
    """Group the solved members by value alone, and return the `most` lowest groups for a report.

    Each group is a tuple of its lowest value, its number of members, and the number of distinct
    optima among them according to `labels`. The arrays must be concrete.
    """
    errors = ROUNDINGS * value_errors(solutions, abs(flat_rows(solutions.x)).sum(axis=1))
    waiting, values = solutions.success, solutions.value
    groups: list[tuple[float, int, int]] = []
    while waiting.any() and len(groups) < most:
        lowest = argmax(xp.where(waiting, -values, -np.inf))
        same = waiting & (values - values[lowest] <= errors + errors[lowest])
        optima = len(set(labels[same].tolist()) - {-1})
        groups.append((float(values[lowest]), int(same.sum()), optima))
        waiting = waiting & ~same
    return groups
