"""Rows that couple neighbouring stages only, as tables in the order of `Tables`, and their KKT
systems, which take and give flat vectors."""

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

# A row whose weight the cap has lowered by more than this share calls for refinement.
CAPPED = 1e-3


def apply(matrices: Array, vectors: Array) -> Array:
    """matrix @ vector for each stage."""
    side = vectors.shape[-1]
    if side and is_unrolled(side):
        return reduce(xp.add, (matrices[..., j] * vectors[..., j : j + 1] for j in range(side)))
    return xp.einsum("tij,tj->ti", matrices, vectors)


def combine(vectors: Array, matrices: Array) -> Array:
    """vector @ matrix for each stage."""
    return (
        apply(matrices.mT, vectors)
        if is_unrolled(vectors.shape[-1])
        else xp.einsum("ti,tij->tj", vectors, matrices)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StageRows(LargeRows):
    """A link is `lead` times what a stage carries less `dynamics @ variables` of the one before."""

    dynamics: Array  # (stages, carried, variables); zero at the last stage
    constraints: Array  # (stages, constraints, variables)
    lead: Array  # (stages, carried): the scale of each
    tables: Tables = field(metadata={"static": True})

    def split(self, rows: Array) -> list[Array]:
        carried, constraints = self.dynamics.shape[1], self.constraints.shape[1]
        return xp.split(rows, [carried, carried + constraints], axis=1)

    def push_within(self, step: Array) -> Array:
        """How a step moves the rows that lie within one stage, which are all but the links."""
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
        return replace(self, dynamics=-abs(self.dynamics), constraints=abs(self.constraints))

    def scaled(self, factor: Array) -> "StageRows":
        """With each variable's column times its factor."""
        carried = factor[:, : self.lead.shape[1]]
        following = xp.concatenate([carried[1:], carried[-1:]])
        dynamics = self.dynamics * factor[:, None] * (1 / following)[:, :, None]
        return StageRows(
            dynamics, self.constraints * factor[:, None], self.lead * carried, self.tables
        )

    def augment(self, hessian: Array, weights: Array) -> Array:
        """The Hessian plus Σ weight·row·rowᵀ over the rows within each stage."""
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
        """For the weights of the rows within the stages, and those of the links.

        A variable that a stage lacks gets `idle` curvature.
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
        """The bounds of a stage with a wrong constraint. They may only be balancing that, as a soft
        limit's excess does, and without either the subproblem would be unbounded."""
        bounds = np.arange(wrong.shape[1]) >= self.tables.rows.shape[1]
        return bounds[None] & self.split(wrong)[1].any(axis=1, keepdims=True)

    def solve_condensed(
        self, factors: Riccati, gradient: Array, multipliers: Array, penalties: Array
    ) -> tuple[Array, Array]:
        gradient = gradient - self.pull(multipliers + penalties)
        step = factors.minimise(self.dynamics, gradient, xp.zeros_like(self.lead))[0]
        return step, self.push(step)


def diagonals(table: Array) -> Array:
    return table[:, None] * np.eye(table.shape[1], dtype=table.dtype)[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatFactor:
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

    The weights of the other rows have a cap. Where that binds, their targets are moved by as much
    as they missed them, and the system is solved again.
    """

    rows: StageRows
    weights: Array  # of those other rows, and
    surplus: Array  # their regularisation beyond what they should have
    linked: Array  # the links that are held at all
    riccati: Riccati
    positive: Array
    rounds: Array

    @staticmethod
    def of(rows: StageRows, hessian: Array, regularisation: Array, unit: Array) -> "StageSystem":
        links, constraints, bounds = rows.split(rows.tables.by_stage(regularisation, UNHELD))
        own = abs(hessian.diagonal(axis1=1, axis2=2)) + unit
        norms = partial(apply, abs(rows.constraints))
        # An exact link passes a state's whole weight on to the stage before.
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
