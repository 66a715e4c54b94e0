"""Tell the distinct optima among many solutions apart, in any units.

Two solutions are one optimum if they are close, and if their values differ by no more than their
residuals can account for. Where the numbers are at hand, this runs on NumPy.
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

# Two points are close if each variable agrees within this many times the root of `tol`, as a share
# of its size. That is the accuracy which a minimum with little curvature allows.
SAME_POINT = 10
# That share is at most this.
LOOSEST = 1e-2


def flat_rows(batch: PyTree) -> Array:
    """A batch of pytrees as a matrix with a row for each."""
    leaves = jax.tree.leaves(batch)
    return xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def on_numpy_if_possible(
    function: Callable[..., Result], solutions: Solution, *args: PyTree
) -> Result:
    if not (mode.is_direct() and is_concrete((solutions, args))):
        return function(solutions, *args)
    running = mode.Mode("stepwise", solutions.value.dtype)
    return mode.run_stepwise(running, lambda: function(*to_numpy((solutions, *args))))


def value_errors(solutions: Solution, distances: Array) -> Array:
    """How far each value may be from that of an optimum at the given distance, in the 1-norm."""
    accuracy = 0 if solutions.accuracy is None else solutions.accuracy  # format 1 has none
    share = ROUNDINGS * accuracy**2 + epsilon(solutions.value)
    errors = share * abs(solutions.value) + solutions.complementarity
    if jax.tree.leaves(solutions.multipliers):
        errors = errors + solutions.violation * abs(flat_rows(solutions.multipliers)).sum(axis=1)
    return errors + solutions.stationarity * distances


class Optima(NamedTuple):
    best: Array  # the index of the lowest solved member, or else of the least infeasible
    members: Array  # that of the lowest member of each optimum
    hits: Array
    labels: Array


def distinct_optima(solutions: Solution, starts: PyTree, tol: Array, capacity: int) -> Optima:
    solved, values, points = solutions.success, solutions.value, flat_rows(solutions.x)
    near, starts = xp.minimum(SAME_POINT * xp.sqrt(tol), LOOSEST), flat_rows(starts)
    # Starts that lie close together show that a variable has small units.
    ends = (xp.where(solved[:, None], side * starts, -np.inf).max(axis=0) for side in (1, -1))
    unit = xp.where((spread := sum(ends)) > 0, xp.minimum(spread, 1), 1)

    def label_lowest(last: Optima) -> Optima:
        """Here `best` counts the optima so far."""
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
    # Among failures, feasible ones tie on violation and the value decides.
    violations = xp.where(is_usable(solutions), xp.maximum(solutions.violation, tol), np.inf)
    nearest = argmax(xp.where(violations == violations.min(), -values, -np.inf))
    return found._replace(best=xp.where(solved.any(), found.members[0], nearest))


def is_usable(solutions: Solution) -> Array:
    status = solutions.status
    return (status != Status.NON_FINITE.value) & (status != Status.INVALID_INPUT.value)


def value_groups(solutions: Solution, labels: Array, most: int) -> list[tuple[float, int, int]]:
    """The lowest values that differ, each with its hits and the number of its labelled optima."""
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
