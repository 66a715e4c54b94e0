"""A line search among feasible points: each trial is restored before the objective is compared."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import argmax, count, entry, epsilon, norm, one_hot, smallest
from jaxopt_sqp.parts.acceptance import SUFFICIENT
from jaxopt_sqp.parts.search import MAX_TRIALS, shrink_factor
from jaxopt_sqp.parts.tangent import Corrector, restore
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.kkt import ROUNDINGS, objective_rounding

# The step is cut to this share when Newton's method cannot restore it.
RESTORATION_CUT = 0.3


class Ending(enum.IntEnum):
    """Why a line search of `GRG` or `GradientProjection` stopped where it did."""

    MINIMUM = 0
    BOUND = 1
    CONSTRAINT = 2
    NEWTON_FAILED = 3


class Move(NamedTuple):
    x: Array
    value: Array
    constraints: Array
    accepted: Array
    fraction: Array
    ending: Array
    evaluations: Array
    linearisations: Array


def first_obstacle(form: Form, point: Point, step: Array, free: Array) -> tuple[Array, Array]:
    """The fraction of the step at which the first of the `free` rows' linearisations reaches its
    limit, and which row that is."""
    if not form.rows:
        return form.number(np.inf), free
    low, high = form.step_limits(point)
    change = form.push_rows(point.jacobian, step)
    fractions = jnp.where(change < 0, low, high) / change
    fractions = jnp.where(free & (change != 0), fractions, np.inf)
    index = argmax(-fractions)
    return entry(fractions, index), one_hot(form.rows, index)


def feasible_search(
    form: Form,
    point: Point,
    step: Array,
    sides: Array,
    considered: Array,
    longest: Array,
    tolerance: Array,
    correct: Corrector,
) -> Move:
    """Search along a tangent step on which the rows in `sides` go to their limits.

    Rows that were not `considered` for the step may cut it short, and are then held too.
    """
    obstacle, row = first_obstacle(form, point, step, ~considered)
    change = form.push(point.jacobian, step)
    slope, noise = point.gradient @ step, ROUNDINGS * objective_rounding(point)
    held = (sides != 0) | form.equality_rows
    first = jnp.minimum(obstacle, longest)
    least = jnp.minimum(first, epsilon(step) * norm(point.x) / (norm(step) + smallest(step)))

    def attempt(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        last, fraction = carry
        blocked = fraction >= obstacle
        # The extra rounding puts a variable exactly on the bound that blocks it.
        x = form.move(point.x, fraction * (1 + 2 * epsilon(step) * blocked) * step)
        targets = jnp.clip(point.constraints + fraction * change, form.low, form.high)
        restored = restore(form, x, held | (row & blocked), targets, tolerance, correct)
        value = lax.cond(restored.converged, form.objective, lambda _: point.value, restored.x)
        gain, predicted = point.value - value + noise, -fraction * slope + noise
        accepted = restored.converged & jnp.isfinite(value) & (gain >= SUFFICIENT * abs(predicted))
        met = restored.held & ~held
        ending = jnp.where(last.ending == Ending.NEWTON_FAILED, last.ending, Ending.MINIMUM.value)
        ending = jnp.where(met[form.m :].any(), Ending.BOUND.value, ending)
        ending = jnp.where(met[: form.m].any(), Ending.CONSTRAINT.value, ending)
        ending = jnp.where(restored.converged, ending, Ending.NEWTON_FAILED.value)
        counts = (
            last.evaluations + restored.evaluations,
            last.linearisations + restored.linearisations,
        )
        move = Move(
            restored.x, value, restored.constraints, accepted, fraction, count(ending), *counts
        )
        cut = jnp.where(restored.converged, shrink_factor(gain, predicted), RESTORATION_CUT)
        return move, cut * fraction

    def undecided(carry: tuple[Move, Array]) -> Array:
        last, fraction = carry
        return ~last.accepted & (fraction >= least) & (last.evaluations < 4 * MAX_TRIALS)

    nothing = Move(*point[:3], jnp.asarray(False), form.number(0), count(0), count(0), count(0))
    return lax.while_loop(undecided, attempt, (nothing, first))[0]
