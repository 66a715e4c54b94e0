"""What a global search remembers: its best distinct minima, and which kinds of move have paid."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.exploring.moves import FRESH_LOGARITHM, KINDS, Chance, Space, moved
from jaxopt_sqp.exploring.optima import flat_rows, is_usable
from jaxopt_sqp.problem.solution import Solution

# The population has this many members.
SIZE = 24
# A parent's rank is the size times a random share to this power, which favours the best.
GREED = 4
# Values that differ by more than this share are different minima, however loose the tolerance.
MAX_SAME_VALUE = 3e-5
# The record of each kind of move fades by this factor with each solve.
FADING = 0.998
# This share of the moves is spread evenly over the kinds, whatever their record.
EXPLORATION = 0.2
# The search starts afresh after this many solves for each variable have gained nothing.
PATIENCE_PER_VARIABLE = 15
# It waits for at least this many solves.
LEAST_PATIENCE = 128
# An infinite range is searched this many times as widely after each doubling of the solves.
WIDENING = 10.0
# It stops growing at this multiple of the centre's size.
MAX_WIDENING = 1e6
# The first solves get this many steps.
FIRST_STEPS = 100
# Later ones get this many times the usual number, so that one that is lost holds up no other.
STEP_ALLOWANCE = 5


class Ranks(NamedTuple):
    """Solved points come first, by their value. Any others follow, by their violation."""

    failed: Array
    score: Array

    @staticmethod
    def of(solutions: Solution) -> "Ranks":
        score = jnp.where(solutions.success, solutions.value, solutions.violation)
        return Ranks(~solutions.success, jnp.where(is_usable(solutions), score, np.inf))

    def beat(self, other: "Ranks", tol: Array) -> Array:
        """By more than the accuracy of a solve."""
        size = jnp.where(jnp.isfinite(other.score), abs(other.score), 0)
        margin = jnp.minimum(tol**0.75, MAX_SAME_VALUE) * size
        lower = self.score < other.score - margin
        return jnp.where(self.failed == other.failed, lower, other.failed)

    def at(self, index: Array | int | slice) -> "Ranks":
        return Ranks(self.failed[index], self.score[index])


class Population(NamedTuple):
    points: Array  # the best first
    ranks: Ranks  # with an infinite score in the empty places
    record: Ranks  # the best since the search began
    tries: Array  # of each kind of move
    gains: Array  # how many of those have beaten their parent
    solves: Array
    last_gain: Array  # the number of solves when this population's best last improved
    last_record: Array  # and that when the record did
    usual_steps: Array  # of the solves that succeed

    @staticmethod
    def empty(space: Space) -> "Population":
        none, dtype = jnp.zeros((), np.int32), space.centre.dtype
        ranks = Ranks(jnp.ones(SIZE, bool), jnp.full(SIZE, np.inf, dtype))
        points, zeros = jnp.tile(space.centre, (SIZE, 1)), jnp.zeros(KINDS, dtype)
        steps = jnp.asarray(FIRST_STEPS / STEP_ALLOWANCE, dtype)
        return Population(points, ranks, ranks.at(0), zeros, zeros, none, none, none, steps)

    @property
    def patience(self) -> int:
        return max(PATIENCE_PER_VARIABLE * self.points.shape[1], LEAST_PATIENCE)

    @property
    def is_spent(self) -> Array:
        """Whether twice the solves that the record took, and two fresh starts, found no better."""
        return self.solves >= 3 * self.last_record + 2 * self.patience


class Round(NamedTuple):
    starts: Array
    kinds: Array
    parents: Ranks
    max_steps: Array


def next_round(space: Space, population: Population, key: Array, size: int) -> Round:
    """The first start of all is the centre, and an empty population gets fresh draws."""
    dtype, n = space.centre.dtype, len(space.centre)
    numbers = jax.random.uniform(
        jax.random.fold_in(key, population.solves), (size, 4 * n + 10), dtype
    )
    shares, picks = numbers[:, : 4 * n].reshape(size, 4, n), numbers[:, 4 * n :]
    normal = jax.scipy.special.ndtri(jnp.clip(shares[:, 3], 1e-6, 1 - 1e-6))

    rates = (population.gains + 0.1) / (population.tries + 1)
    odds = EXPLORATION / KINDS + (1 - EXPLORATION) * rates / rates.sum()
    members = jnp.isfinite(population.ranks.score).sum()
    kinds = jnp.minimum((picks[:, :1] > jnp.cumsum(odds)[None]).sum(axis=1), KINDS - 1)
    kinds = jnp.where(members > 0, kinds, jnp.arange(size) % (FRESH_LOGARITHM + 1))
    parents = (members * picks[:, 1:4] ** np.array([[GREED, 1, 1]], dtype)).astype(np.int32)

    doublings = jnp.log2(1 + population.solves.astype(dtype) / size)
    widening = jnp.minimum(WIDENING**doublings, MAX_WIDENING)
    chance = Chance(shares[:, :3], normal, picks[:, 4:])
    move = jax.vmap(partial(moved, space, widening=widening))
    starts = move(kinds, population.points[parents], chance)
    steps = (STEP_ALLOWANCE * population.usual_steps).astype(np.int32)
    return Round(starts, kinds, population.ranks.at(parents[:, 0]), steps)


def after_round(population: Population, last: Round, solutions: Solution, tol: Array) -> Population:
    found, solves = Ranks.of(solutions), population.solves + len(last.kinds)
    points, ranks = _best_distinct(population, flat_rows(solutions.x), found, tol)
    best, solved = ranks.at(0), solutions.success
    last_gain = jnp.where(best.beat(population.ranks.at(0), tol), solves, population.last_gain)
    stagnant, is_record = (
        solves - last_gain >= population.patience,
        best.beat(population.record, tol),
    )

    # A move is credited for a new minimum that is better than its parent.
    known = jax.vmap(partial(_is_known, population.ranks, tol))(found)
    tried = (last.kinds[:, None] == jnp.arange(KINDS)[None]) & jnp.isfinite(last.parents.score)[
        :, None
    ]
    gained, kept = found.beat(last.parents, tol) & ~known, FADING ** len(solved)

    # While nothing is solved, the steps may be too few.
    steps = (solutions.steps * solved).sum() / jnp.maximum(solved.sum(), 1)
    usual = jnp.where(
        solved.any(), (population.usual_steps + steps + 2) / 2, 1.5 * population.usual_steps
    )
    return Population(
        points,
        Ranks(ranks.failed | stagnant, jnp.where(stagnant, np.inf, ranks.score)),
        _lowest(found, population.record),
        kept * population.tries + tried.sum(axis=0),
        kept * population.gains + (tried & gained[:, None]).sum(axis=0),
        solves,
        jnp.where(stagnant, solves, last_gain),
        jnp.where(is_record, solves, population.last_record),
        jnp.minimum(usual, 10 * FIRST_STEPS / STEP_ALLOWANCE).astype(population.usual_steps.dtype),
    )


def _lowest(found: Ranks, record: Ranks) -> Ranks:
    failed, score = jnp.append(found.failed, record.failed), jnp.append(found.score, record.score)
    return Ranks(failed.all(), jnp.where(failed == failed.all(), score, np.inf).min())


def _is_known(ranks: Ranks, tol: Array, new: Ranks) -> Array:
    return (~new.beat(ranks, tol) & ~ranks.beat(new, tol)).any()


def _best_distinct(
    population: Population, points: Array, found: Ranks, tol: Array
) -> tuple[Array, Ranks]:
    """Minima of equal value count as one, since symmetry usually makes many copies of each. The
    newest copy is kept, so that the search can wander over a plateau."""
    points = jnp.concatenate([points, population.points])
    ranks = jax.tree.map(lambda *both: jnp.concatenate(both), found, population.ranks)
    order = jnp.arange(len(points))
    ahead = jax.vmap(lambda one: one.beat(ranks, tol))(ranks)
    repeated = (~ahead & ~ahead.T & (order[:, None] < order[None])).any(axis=0)
    ranks = Ranks(ranks.failed | repeated, jnp.where(repeated, np.inf, ranks.score))
    best = jnp.lexsort((ranks.score, ranks.failed))[:SIZE]
    return points[best], ranks.at(best)
