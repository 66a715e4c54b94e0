"""What a global search remembers: its best distinct minima, and which kinds of move succeed.

The search runs in *rounds*, each a batch of local solves. `next_round` makes the starts by applying
random moves (see `moves.py`) to *parents*, which are members of the population. `after_round`
updates the population from the solutions. A population that stops improving is emptied, so that the
search restarts. The *record*, the best result of the whole search, survives that.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.exploring.moves import FRESH_LOGARITHM, KINDS, Chance, Space, moved
from jaxopt_sqp.exploring.optima import flat_rows, is_usable
from jaxopt_sqp.problem.solution import Solution

# The population has room for this many members.
SIZE = 24
# The index of the parent to move is the number of members times a uniform random number to this
# power. The members are sorted, so that favours the best.
GREED = 4
# Values with a larger relative difference than this are different minima, however loose `tol` is.
MAX_SAME_VALUE = 3e-5
# The counts of tries and successes for each kind of move decay by this factor with each solve.
FADING = 0.998
# This fraction of the moves is spread evenly over the kinds, whatever their rates of success.
EXPLORATION = 0.2
# The search restarts after this many solves for each variable have not improved the best member.
PATIENCE_PER_VARIABLE = 15
# However few the variables are, a restart waits for at least this many solves without improvement.
LEAST_PATIENCE = 128
# An infinite range is searched this many times as widely after each doubling of the solves.
WIDENING = 10.0
# The searched part of an infinite range stops growing at this multiple of max(|centre|, 1).
MAX_WIDENING = 1e6
# The solves of the first round are limited to this many steps, and none gets over ten times this.
FIRST_STEPS = 100
# Later solves get this many times the steps that a successful one usually takes, so that a solve
# that fails to converge does not hold up the rest of its round.
STEP_ALLOWANCE = 5


class Ranks(NamedTuple):
    """The keys by which results are sorted, the best first.

    Solved points come first, in the order of their values. Failed ones follow, in the order of
    their violations.
    """

    failed: Array  # whether the solve failed
    score: Array  # the objective's value if it succeeded, and otherwise the violation

    @staticmethod
    def of(solutions: Solution) -> "Ranks":
        """Return the ranks of solutions. One without a usable point gets an infinite score."""
        score = jnp.where(solutions.success, solutions.value, solutions.violation)
        return Ranks(~solutions.success, jnp.where(is_usable(solutions), score, np.inf))

    def beat(self, other: "Ranks", tol: Array) -> Array:
        """Return where these ranks are better than `other` by more than the accuracy of a solve.

        A solved point beats any failed one. Otherwise the score must be lower by a relative margin
        of tol^0.75, or of `MAX_SAME_VALUE` if that is less.
        """
        size = jnp.where(jnp.isfinite(other.score), abs(other.score), 0)
        margin = jnp.minimum(tol**0.75, MAX_SAME_VALUE) * size
        lower = self.score < other.score - margin
        return jnp.where(self.failed == other.failed, lower, other.failed)

    def at(self, index: Array | int | slice) -> "Ranks":
        return Ranks(self.failed[index], self.score[index])


class Population(NamedTuple):
    """The state of a global search between two rounds."""

    points: Array  # the flat points of the members, one in each row, the best first
    ranks: Ranks  # the members' ranks, with an infinite score in the empty places
    record: Ranks  # the best rank since the search began
    tries: Array  # for each kind of move, a decaying count of its uses
    gains: Array  # for each kind, a decaying count of the new minima that beat their parent
    solves: Array  # the number of solves so far
    last_gain: Array  # the value of `solves` at the last restart or improvement of the best member
    last_record: Array  # the value of `solves` when the record last improved
    usual_steps: Array  # a running mean of the steps that successful solves take

    @staticmethod
    def empty(space: Space) -> "Population":
        """Return the population before the first round, with every place empty."""
        none, dtype = jnp.zeros((), np.int32), space.centre.dtype
        ranks = Ranks(jnp.ones(SIZE, bool), jnp.full(SIZE, np.inf, dtype))
        points, zeros = jnp.tile(space.centre, (SIZE, 1)), jnp.zeros(KINDS, dtype)
        steps = jnp.asarray(FIRST_STEPS / STEP_ALLOWANCE, dtype)
        return Population(points, ranks, ranks.at(0), zeros, zeros, none, none, none, steps)

    @property
    def patience(self) -> int:
        """The number of solves without improvement after which the population is emptied."""
        return max(PATIENCE_PER_VARIABLE * self.points.shape[1], LEAST_PATIENCE)

    @property
    def is_spent(self) -> Array:
        """Whether the search has gone on for so long without a new record that it should end.

        Since the last record, it must have made twice the solves that it took to reach that record,
        and also enough for two restarts (twice the `patience`).
        """
        return self.solves >= 3 * self.last_record + 2 * self.patience


class Round(NamedTuple):
    """The plan for one round of local solves."""

    starts: Array  # the flat starts, one in each row
    kinds: Array  # the kind of move that made each start
    parents: Ranks  # the rank of the parent that each start was moved from
    max_steps: Array  # the limit on the steps of each solve


def next_round(space: Space, population: Population, key: Array, size: int) -> Round:
    """Plan a round of `size` solves, with a random kind of move and random parents for each.

    A kind is chosen more often the more it has succeeded. While the population is empty, all starts
    are fresh draws, alternately uniform and log-uniform.
    """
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
    """Return the population updated with the solutions of the round `last`.

    This also updates the success counts of the moves and the usual number of steps, and empties the
    population if its best member has not improved for `patience` solves.
    """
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

    # If no solve of the round succeeded, the step limit may have been too low, so it grows by half.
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
    """Return the best rank among those just found and the old record."""
    failed, score = jnp.append(found.failed, record.failed), jnp.append(found.score, record.score)
    return Ranks(failed.all(), jnp.where(failed == failed.all(), score, np.inf).min())


def _is_known(ranks: Ranks, tol: Array, new: Ranks) -> Array:
    """Return whether the single rank `new` ties with any of `ranks`."""
    return (~new.beat(ranks, tol) & ~ranks.beat(new, tol)).any()


def _best_distinct(
    population: Population, points: Array, found: Ranks, tol: Array
) -> tuple[Array, Ranks]:
    """Merge new points into the population, and return the best `SIZE` points with their ranks.

    Minima of equal value count as one, since symmetry usually makes many copies of each. The newest
    copy is kept, so that the search can wander over a plateau.
    """
    points = jnp.concatenate([points, population.points])
    ranks = jax.tree.map(lambda *both: jnp.concatenate(both), found, population.ranks)
    order = jnp.arange(len(points))
    ahead = jax.vmap(lambda one: one.beat(ranks, tol))(ranks)
    repeated = (~ahead & ~ahead.T & (order[:, None] < order[None])).any(axis=0)
    ranks = Ranks(ranks.failed | repeated, jnp.where(repeated, np.inf, ranks.score))
    best = jnp.lexsort((ranks.score, ranks.failed))[:SIZE]
    return points[best], ranks.at(best)
