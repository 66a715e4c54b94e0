"""Hold the Jacobian of a control problem by stage, and solve its KKT systems.

A *stage* is one time step. Its variables are those that it *carries* over from the stage before,
such as the state, followed by its own. Its *rows* are its *links*, which are the equalities that
set the carried variables, then its other constraints, and then its bounds. So only links couple
neighbouring stages. A row's *weight* is one over its regularisation.

`StageRows` works on tables with one line for each stage, in the order of `Tables`, and `LargeRows`
documents the methods that it implements. `FlatFactor` and `StageSystem` take and return flat
vectors.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp import Factor
from jaxopt_sqp.algebra.regularised import UNHELD, LargeRows, capped_weights
from jaxopt_sqp.algebra.staged.riccati import Riccati
from jaxopt_sqp.algebra.staged.tables import Tables
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count, epsilon, is_unrolled, stored, zeros_like

# If the cap has lowered some row's weight by more than this fraction, solutions are refined.
CAPPED = 1e-3


def apply(matrices: Array, vectors: Array) -> Array:
    """Return `matrix @ vector` for each stage."""
    side = vectors.shape[-1]
    if side and is_unrolled(side):
        return reduce(xp.add, (matrices[..., j] * vectors[..., j : j + 1] for j in range(side)))
    return xp.einsum("tij,tj->ti", matrices, vectors)


def combine(vectors: Array, matrices: Array) -> Array:
    """Return `vector @ matrix` for each stage."""
    return (
        apply(matrices.mT, vectors)
        if is_unrolled(vectors.shape[-1])
        else xp.einsum("ti,tij->tj", vectors, matrices)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StageRows(LargeRows):
    """The linearised rows of a control problem.

    For a step z, the links of stage t change by `lead[t] * (carried - dynamics[t - 1] @ z[t -
    1])`, where `carried` is the carried part of `z[t]`.
    """

    dynamics: Array  # (stages, carried, variables); zero at the last stage
    constraints: Array  # (stages, constraints, variables)
    lead: Array  # (stages, carried); the coefficient of each carried variable, which is its scale
    tables: Tables = field(metadata={"static": True})

    def split(self, rows: Array) -> list[Array]:
        """Split a table over the rows into the links, the other constraints and the bounds."""
        carried, constraints = self.dynamics.shape[1], self.constraints.shape[1]
        return xp.split(rows, [carried, carried + constraints], axis=1)

    def push_within(self, step: Array) -> Array:
        """Return how a step changes the rows within each stage, which are all but the links."""
        return (
            xp.concatenate([apply(self.constraints, step), step], 1)
            if self.constraints.size
            else step
        )

    def push(self, step: Array) -> Array:
        step = stored(step)
        predicted = xp.pad(stored(apply(self.dynamics, step))[:-1], ((1, 0), (0, 0)))
        links = self.lead * (step[:, : self.dynamics.shape[1]] - predicted)
        return stored(xp.concatenate([links, self.push_within(step)], axis=1))

    def pull_within(self, weights: Array) -> Array:
        """Return the weighted sum of the rows within each stage, which are all but the links."""
        constraints, bounds = xp.split(weights, [self.constraints.shape[1]], axis=1)
        return bounds + combine(constraints, self.constraints) if constraints.size else bounds

    def pull(self, weights: Array) -> Array:
        links, others = xp.split(stored(weights), [self.tables.carried], axis=1)
        links, total = self.lead * links, self.pull_within(others)
        total = total + xp.pad(links, ((0, 0), (0, total.shape[1] - links.shape[1])))
        return stored(total - combine(stored(xp.pad(links[1:], ((0, 1), (0, 0)))), self.dynamics))

    def extents(self, moves: Array) -> Array:
        return self.absolute().push(moves)

    def absolute(self) -> "StageRows":
        """Return the rows with each entry replaced by its magnitude.

        The dynamics become negative, since a link subtracts them.
        """
        return replace(self, dynamics=-abs(self.dynamics), constraints=abs(self.constraints))

    def scaled(self, factor: Array) -> "StageRows":
        """Return the rows with each variable's column multiplied by its `factor`."""
        carried = factor[:, : self.lead.shape[1]]
        following = xp.concatenate([carried[1:], carried[-1:]])
        dynamics = self.dynamics * factor[:, None] * (1 / following)[:, :, None]
        return StageRows(
            dynamics, self.constraints * factor[:, None], self.lead * carried, self.tables
        )

    def augment(self, hessian: Array, weights: Array) -> Array:
        """Return the Hessian plus Σ weight·row·rowᵀ over the rows within each stage."""
        constraints, bounds = xp.split(weights, [self.constraints.shape[1]], axis=1)
        hessian = hessian + diagonals(bounds)
        if not constraints.size:
            return hessian
        return hessian + (self.constraints * constraints[:, :, None]).mT @ self.constraints

    def curve(self, hessian: Array, step: Array) -> Array:
        return apply(hessian, step)

    def identity(self) -> Array:
        return diagonals(xp.asarray(self.tables.owned, self.lead.dtype))

    def ones(self) -> Array:
        return xp.ones_like(self.dynamics[:, 0])

    def recurse(
        self,
        hessian: Array,
        weights: Array,
        link_weights: Array,
        idle: Array,
        exact: Array | None = None,
    ) -> tuple[Riccati, Array]:
        """Run the Riccati recursion, and return its factors and its least pivot.

        `weights` are those of the rows within the stages. `link_weights` and `exact` are passed to
        `Riccati.of`. A variable that a stage lacks, and that only pads the table, gets the
        curvature `idle`.
        """
        lacking = np.pad(self.tables.idle, ((0, 0), (self.constraints.shape[1], 0)))
        hessian = self.augment(hessian, xp.where(lacking, idle, weights))
        return Riccati.of(hessian, self.dynamics, link_weights, exact)

    def invert(
        self, hessian: Array, weights: Array, unit: Array, margin: Array
    ) -> tuple[Riccati, Array]:
        links, others = xp.split(weights, [self.tables.carried], axis=1)
        riccati, pivot = self.recurse(hessian, others, links * self.lead**2, unit + 2 * margin)
        return riccati, pivot > margin

    def waiting(self, wrong: Array) -> Array:
        """Mark the bounds of each stage in which a constraint's multiplier has the wrong sign.

        The QP solver keeps those bounds in its working set for now. Their multipliers may only be
        balancing that constraint's, as happens for the excess variable of a soft constraint, and
        releasing both would leave the subproblem unbounded.
        """
        bounds = np.arange(wrong.shape[1]) >= self.tables.rows.shape[1]
        return bounds[None] & self.split(wrong)[1].any(axis=1, keepdims=True)

    def solve_condensed(
        self, factors: Riccati, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        gradient = gradient - self.pull(multipliers + penalties)
        step = factors.minimise(self.dynamics, gradient, xp.zeros_like(self.lead))[0]
        return step, self.push(step)


def diagonals(table: Array) -> Array:
    """Return a diagonal matrix for each stage, from a table of the diagonals."""
    return table[:, None] * np.eye(table.shape[1], dtype=table.dtype)[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatFactor:
    """A wrapper that lets a `Factor` which works on tables take and return flat vectors."""

    factor: Factor
    tables: Tables = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})

    @property
    def shift(self) -> Array:
        return self.factor.shift

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        tables = self.tables
        step, multipliers = self.factor.solve(tables.blocks(gradient), tables.by_stage(targets))
        return tables.unspread(step), tables.by_row(multipliers, self.bounded)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StageSystem:
    """The `System` of a control problem. The links get exactly their regularisation.

    The weights of the other rows are capped, which regularises them more than was asked. Where that
    matters, their targets are moved by the extra amount by which they were missed, and the system
    is solved again.
    """

    rows: StageRows
    weights: Array  # the capped weights of the rows other than links
    surplus: Array  # the regularisation that the cap has added to each of those rows
    linked: Array  # marks the links that take part in the system at all
    riccati: Riccati
    positive: Array  # whether the inertia is right
    rounds: Array  # the number of solves: 1 with no surplus, and else 2 in float64 or 3 in float32

    @staticmethod
    def of(rows: StageRows, hessian: Array, regularisation: Array, unit: Array) -> "StageSystem":
        links, constraints, bounds = rows.split(rows.tables.by_stage(regularisation, UNHELD))
        own = abs(hessian.diagonal(axis1=1, axis2=2)) + unit
        norms = partial(apply, abs(rows.constraints))
        # An exact link passes a state's whole weight on to the stage before. So only the bounds on
        # a stage's own variables let a constraint have a larger weight.
        inputs = np.arange(own.shape[1])[None] >= rows.tables.carried
        weights = xp.concatenate(capped_weights((constraints, bounds), own, norms, unit, inputs), 1)
        link_weights = 1 / (links / rows.lead**2 + epsilon(unit) ** 2 / unit)
        riccati, pivot = rows.recurse(
            hessian, weights, link_weights, unit, (links == 0).all(axis=1)
        )
        lost = 1 - weights * xp.concatenate([constraints, bounds], axis=1)
        surplus = xp.where(lost > CAPPED, lost / weights, 0)
        rounds = 1 + count((surplus > 0).any()) * (1 if unit.dtype.itemsize == 8 else 2)
        return StageSystem(rows, weights, surplus, links < UNHELD / 2, riccati, pivot > 0, rounds)

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        rows, tables, bounded = self.rows, self.rows.tables, len(targets) > self.rows.tables.m
        links, others = xp.split(tables.by_stage(targets), [tables.carried], axis=1)
        gradient, offsets = tables.blocks(gradient), xp.where(self.linked, links / rows.lead, 0)

        def solve_condensed(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            penalties = self.weights * (others + self.surplus * last[2])
            step, held = self.riccati.minimise(
                rows.dynamics, gradient - rows.pull_within(penalties), offsets
            )
            return step, held, penalties - self.weights * rows.push_within(step)

        start = zeros_like((gradient, links, others))
        step, held, multipliers = (
            solve_condensed(start) if rough else flow.repeat(self.rounds, solve_condensed, start)
        )
        multipliers = xp.concatenate(
            [xp.where(self.linked, held / rows.lead, 0), multipliers], axis=1
        )
        return tables.unspread(step), tables.by_row(multipliers, bounded)
