"""The flat form of a control problem, with its derivatives and its subproblem kept by stage.

The functions are those of the dense form. Since no two stages share a term, one directional
derivative that moves the same variable of every stage gives a column of every stage's block.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form, Units
from jaxopt_sqp.algebra.qp.guess import solve_springs
from jaxopt_sqp.algebra.qp.program import QP, Factor, Factorised, QPSolution, System
from jaxopt_sqp.algebra.qp.riccati import StageRows, apply
from jaxopt_sqp.algebra.qp.springs import SpringFactor, factorise_springs, stiffest, unit_stiffness
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number, PyTree, finite_or_zero, largest, stored
from jaxopt_sqp.backend.pieces import piece
from jaxopt_sqp.problem.inputs import ravel


def _table(tree: PyTree, stages: int, dtype: np.dtype) -> Array:
    """The leaves side by side, with one row for each stage."""
    columns = [leaf.reshape(stages, leaf.size // stages) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate([xp.zeros((stages, 0), dtype), *columns], axis=1)


def _width(tree: PyTree, stages: int) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree)) // stages


def _untable(table: Array, like: PyTree) -> Array:
    """The flat vector of the pytree that `_table` laid out, without any further columns."""
    ends = np.cumsum([_width(leaf, len(table)) for leaf in jax.tree.leaves(like)], dtype=int)
    return ravel(xp.split(table, ends.tolist(), axis=1)[:-1], table.dtype)


def _widened(table: Array, width: int, padding: float) -> Array:
    return xp.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=padding)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StagedForm(Form):
    """Its variables are a `Trajectory`, and its constraints a dict as `ControlProblem` makes it."""

    @property
    def horizon(self) -> int:
        return jax.tree.leaves(self.layout.variables.inputs)[0].shape[0]

    @property
    def _block_shape(self) -> tuple[int, int]:
        (states, inputs), horizon = self.layout.variables, self.horizon
        return horizon + 1, _width(states, horizon + 1) + _width(inputs, horizon)

    # Between flat vectors and tables with a row for each stage.

    def blocks(self, vector: Array, padding: float = 0) -> Array:
        states, inputs = self.variables(stored(vector))
        inputs = _table(inputs, self.horizon, vector.dtype)
        inputs = xp.pad(inputs, ((0, 1), (0, 0)), constant_values=padding)
        return stored(
            xp.concatenate([_table(states, self.horizon + 1, vector.dtype), inputs], axis=1)
        )

    def unblock(self, table: Array) -> Array:
        states, inputs = self.layout.variables
        width = _width(states, self.horizon + 1)
        table = stored(table)
        return stored(
            xp.concatenate([_untable(table, states), _untable(table[:-1, width:], inputs)])
        )

    def by_stage(self, rows: Array, padding: float = 0) -> Array:
        """A vector over the constraints, and any bounds, in the order of `StageRows`."""
        named, horizon = self.by_constraint(stored(rows)[: self.m]), self.horizon
        first, links, path, last = (
            _table(named[key], stages, rows.dtype)
            for key, stages in (
                ("initial_state", 1),
                ("dynamics", horizon),
                ("constraints", horizon),
                ("terminal_constraints", 1),
            )
        )
        width = max(path.shape[1], last.shape[1])
        own = xp.concatenate([_widened(path, width, padding), _widened(last, width, padding)])
        bounds = rows[self.m :] if len(rows) > self.m else xp.full(self.n, padding, rows.dtype)
        return stored(
            xp.concatenate(
                [xp.concatenate([first, links]), own, self.blocks(bounds, padding)], axis=1
            )
        )

    def by_row(self, jacobian: StageRows, table: Array) -> Array:
        links, own, bounds = jacobian.split(table)
        pieces = {
            "initial_state": links[:1],
            "dynamics": links[1:],
            "constraints": own[:-1],
            "terminal_constraints": own[-1:],
        }
        flat = [_untable(pieces[key], self.layout.multipliers[key]) for key in sorted(pieces)]
        return stored(self.stack(xp.concatenate(flat), self.unblock(bounds)))

    # Derivatives.

    def _columns(self, derivative: Callable[[Array], Array], x: Array) -> Array:
        """The derivative along each of a stage's variables, on a last axis."""
        stages, width = self._block_shape
        seeds = jax.vmap(lambda unit: self.unblock(xp.broadcast_to(unit, (stages, width))))
        return jax.vmap(derivative, out_axes=-1)(seeds(xp.eye(width, dtype=self.dtype)))

    @piece
    def jacobian(self, x: Array) -> StageRows:
        table = self._columns(lambda step: self.by_stage(self.push_at(x, step)), x)
        states, width = _width(self.layout.variables.states, self.horizon + 1), table.shape[-1]
        lead = self.blocks(self.scale)[:, :states]
        dynamics = (
            np.eye(states, width, dtype=self.dtype)[None] - table[1:, :states] / lead[1:, :, None]
        )
        return StageRows(xp.pad(dynamics, ((0, 1), (0, 0), (0, 0))), table[:, states:-width], lead)

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Array:
        return self._hessian(x, multipliers, self.number(weight))

    @piece
    def _hessian(self, x: Array, multipliers: Array, weight: Array) -> Array:
        def curve(step: Array) -> Array:
            return self.blocks(self.curve_at(x, multipliers, weight, step))

        return finite_or_zero(self._columns(curve, x))

    # Linear algebra.

    def push(self, jacobian: StageRows, step: Array) -> Array:
        return self.by_row(jacobian, jacobian.times(self.blocks(step)))[: self.m]

    def pull(self, jacobian: StageRows, multipliers: Array) -> Array:
        return self.unblock(jacobian.combined(self.by_stage(multipliers)))

    def row_norms(self, jacobian: StageRows, sizes: Array | None = None) -> Array:
        sizes = xp.ones(self.n, self.dtype) if sizes is None else sizes
        return self.by_row(jacobian, jacobian.magnitudes(self.blocks(sizes)))[: self.m]

    def pull_magnitudes(self, jacobian: StageRows, weights: Array) -> Array:
        return self.pull(jacobian.absolute(), weights)

    def scale_columns(self, jacobian: StageRows, factor: Array) -> StageRows:
        return jacobian.scaled(self.blocks(factor, 1))

    def identity(self) -> Array:
        stages, width = self._block_shape
        return xp.broadcast_to(xp.eye(width, dtype=self.dtype), (stages, width, width))

    def curve(self, hessian: Array, step: Array) -> Array:
        return self.unblock(apply(hessian, self.blocks(step)))

    def hessian_norm(self, hessian: Array) -> Array:
        return largest(self.curve(xp.abs(hessian), xp.ones(self.n, self.dtype)))

    def stiffen(self, hessian: Array, jacobian: StageRows, weights: Array) -> Array:
        """Only for weights that are zero on the dynamics, which couple stages."""
        return jacobian.stiffen(hessian, self.by_stage(weights))

    def solve_qp(self, qp: QP, sides: Array, floor: Array) -> QPSolution:
        rows = qp.jacobian
        limits = self.by_stage(qp.low, -np.inf), self.by_stage(qp.high, np.inf)
        caps, tolerance = self.by_stage(qp.cap, np.inf), self.by_stage(qp.tolerance)
        staged = QP(qp.hessian, self.blocks(qp.gradient), rows, *limits, caps, tolerance)
        sides = self.by_stage(sides)
        found = solve_springs(staged, sides, floor)
        step, sides = self.unblock(found.step), self.by_row(rows, found.sides)
        return QPSolution(
            self.on_held_bounds(qp, step, sides * found.exact),
            self.by_row(rows, found.multipliers),
            sides,
            _FlatFactor(found.factor, self),
            found.solved,
            elastic=found.elastic,
            strict=found.factor.shift == 0,
        )

    def factorise(
        self,
        hessian: Array,
        jacobian: StageRows,
        held: Array,
        floor: Array,
        flat: Array,
        stiffness: Array | None = None,
    ) -> Factor:
        hessian = hessian if stiffness is None else self.stiffen(hessian, jacobian, stiffness)
        rigid = stiffest(hessian) * unit_stiffness(jacobian, hessian, floor)
        weights = xp.where(self.by_stage(held, False), rigid, 0)
        factor = factorise_springs(hessian, jacobian, weights, (0 * floor, floor, largest(flat)))
        return _FlatFactor(factor, self)

    def springs(
        self, hessian: Array, jacobian: StageRows, compliance: Array, unit: Array
    ) -> System:
        weights = self.by_stage(self.spring_weights(hessian, jacobian, compliance, unit))
        factors, positive = jacobian.invert(hessian, weights, unit, 0 * unit)
        factor = SpringFactor(
            factors, jacobian, hessian, weights, 0 * unit, self.by_stage(compliance)
        )
        return Factorised(_FlatFactor(factor, self), positive)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class _FlatFactor:
    factor: SpringFactor
    form: StagedForm

    @property
    def shift(self) -> Array:
        return self.factor.shift

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        form = self.form
        step, multipliers = self.factor.solve(form.blocks(gradient), form.by_stage(targets))
        return form.unblock(step), form.by_row(cast(StageRows, self.factor.rows), multipliers)

    def tree_flatten(self) -> tuple[tuple[SpringFactor], tuple[Any, ...]]:
        form = self.form
        return (self.factor,), (form.layout, form.bounded, form.n, form.m, form.dtype)

    @classmethod
    def tree_unflatten(
        cls, static: tuple[Any, ...], children: tuple[SpringFactor]
    ) -> "_FlatFactor":
        """A form without its data is enough to convert vectors."""
        layout, bounded, *sizes, dtype = static
        n, m = (cast(Array, np.empty(size, dtype)) for size in sizes)
        return cls(
            children[0], StagedForm(layout, "auto", bounded, True, (), Units(n, None), n, n, m, m)
        )
