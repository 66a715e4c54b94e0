"""The KKT systems of a control problem, which take and give flat vectors."""

from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp import Factor
from jaxopt_sqp.algebra.regularised import UNHELD, capped_weights
from jaxopt_sqp.algebra.staged.riccati import Riccati
from jaxopt_sqp.algebra.staged.rows import StageRows, apply
from jaxopt_sqp.algebra.staged.tables import Tables
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count, epsilon, zeros_like

# A row whose weight the cap has lowered by more than this share calls for refinement.
CAPPED = 1e-3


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
