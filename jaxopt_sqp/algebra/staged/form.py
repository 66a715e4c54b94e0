"""Define the form of a control problem, which keeps derivatives and solves QPs stage by stage.

A *form* is a problem with its linear algebra, and `Form` documents the methods that are overridden
here. They take and return flat vectors, but work on *tables*, which have one row for each stage
(see `tables.py`). The Hessian is one dense block for each stage.

A *stage* is one time step, and a *segment* is a run of stages with the same function, which returns
a stage's cost and then some of its constraints. A *link* is a constraint that joins a stage to the
one before it. A *tape* is a list of scalar instructions that a short compiled loop interprets. It
runs only in a *kernel*, a part of a solve that is compiled to one native CPU function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.large_qp.active_set import solve_large
from jaxopt_sqp.algebra.qp import QP, Hessian, QPSolution, System
from jaxopt_sqp.algebra.staged.rows import FlatFactor, StageRows, StageSystem, apply, diagonals
from jaxopt_sqp.algebra.staged.tables import Tables, tables_of
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number
from jaxopt_sqp.backend.mode import config
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.stages import Segment
from jaxopt_sqp.traces.kernel.alternative import call_either
from jaxopt_sqp.traces.routines import kernel_routine
from jaxopt_sqp.traces.tape.stage import StageTape, tape_of


class StageJacobian(NamedTuple):
    """The first derivatives of a control problem, by stage."""

    rows: StageRows
    slopes: Array  # the gradient of each stage's cost
    norms: Array  # the 1-norm of each constraint's gradient, as a flat vector

    @staticmethod
    def of(rows: StageRows, slopes: Array) -> "StageJacobian":
        return StageJacobian(rows, slopes, rows.tables.by_row(rows.extents(rows.ones()), False))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StagedForm(Form[StageJacobian]):
    """A form whose Jacobian and Hessian have one block for each stage."""

    @property
    def segments(self) -> tuple[Segment, ...]:
        assert self.layout.stages is not None
        return self.layout.stages.segments

    @property
    def tables(self) -> Tables:
        assert self.layout.stages is not None
        return tables_of(self.layout.stages)

    @property
    def _taped(self) -> bool:
        """Whether every segment's function can be put on a tape."""
        return all(tape_of(segment.function.traced) for segment in self.segments)

    @property
    def affords_hessian(self) -> bool:
        return self.functions.has_hessian if self._taped else super().affords_hessian

    # Values and derivatives.

    def _evaluate(self, order: int, x: Array, weights: list[Array] | None = None) -> list[Array]:
        """Return one table for each segment: values for order 0, Jacobians for 1, Hessians for 2.

        Order 2 needs the `weights` of each segment's results.
        """
        table = self.tables.spread(self.functions.beside(x) if order else self.scale * x)
        own = [table[segment.start : segment.stop] for segment in self.segments]
        given = zip(self.segments, own, weights or [rows[:, :0] for rows in own], strict=True)
        return [
            evaluator_of(segment)(order, self.functions.data, *arrays) for segment, *arrays in given
        ]

    def _summed(self, by_segment: list[Array]) -> Array:
        """Add up one table for each segment into a single table over all stages."""

        def padded(segment: Segment, table: Array) -> Array:
            margins = segment.start, len(self.tables.variables) - segment.stop
            return xp.pad(table, [margins] + [(0, 0)] * (table.ndim - 1))

        return reduce(xp.add, map(padded, self.segments, by_segment))

    def values(self, x: Array) -> tuple[Array, Array]:
        return self._values(x) if self._taped and not config.jax_disable_jit else super().values(x)

    @kernel_routine
    def _values(self, x: Array) -> tuple[Array, Array]:
        found = self._evaluate(0, x)
        cost = self._summed([table[:, 0] for table in found]).sum() * self.functions.has_objective
        results = xp.concatenate([table.ravel() for table in found])
        return cost, self.tables.constraints(results, self.scale * x)

    @kernel_routine
    def jacobian(self, x: Array) -> StageJacobian:
        tables, found = self.tables, self._evaluate(1, x)
        width, carried = tables.variables.shape[1], tables.carried
        copies = -np.eye(1 + width, width, -1, self.dtype)
        gradients = xp.concatenate([*(table.reshape(-1, width) for table in found), copies])
        table = gradients.at[tables.sources].get(mode="clip", wrap_negative_indices=False)
        table = self.functions.existing(table, lambda a: tables.spread(a, 1)[:, None])
        lead = xp.ones(table.shape[:1] + (carried,), self.dtype)
        rows = StageRows(-table[:, :carried], table[:, carried:], lead, tables)
        scale = tables.spread(self.scale, 1)
        slopes = self._summed([table[:, 0] for table in found]) * self.functions.has_objective
        slopes = self.functions.existing(slopes, partial(tables.spread, padding=1))
        return StageJacobian.of(rows.scaled(scale), slopes * scale)

    def derivatives(self, x: Array) -> tuple[Array, StageJacobian]:
        jacobian = self.jacobian(x)
        return self.tables.collect(jacobian.slopes), jacobian

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Hessian:
        return self._hessian(x, multipliers, self.number(weight))

    @kernel_routine
    def _hessian(self, x: Array, multipliers: Array, weight: Array) -> Hessian:
        weights = xp.concatenate([-multipliers, (weight * self.functions.has_objective)[None]])
        found = self._evaluate(
            2, x, [self.tables.weights(weights, segment.rows) for segment in self.segments]
        )
        return self._finished(self.scale_hessian(self._summed(found), self.scale))

    def secant(
        self, old: Point, new: Point, multipliers: Array, weight: Number
    ) -> tuple[Array, Array]:
        by_stage = self.tables.by_stage(multipliers)
        before, after = (
            weight * at.jacobian.slopes - at.jacobian.rows.pull(by_stage) for at in (old, new)
        )
        return self.tables.spread(new.x - old.x), after - before

    # Linear algebra.

    def push(self, jacobian: StageJacobian, step: Array) -> Array:
        return self.tables.by_row(jacobian.rows.push(self.tables.spread(step)), False)

    def pull(self, jacobian: StageJacobian, multipliers: Array) -> Array:
        return self.tables.collect(jacobian.rows.pull(self.tables.by_stage(multipliers)))

    def row_norms(self, jacobian: StageJacobian, sizes: Array | None = None) -> Array:
        return jacobian.norms if sizes is None else self.push(_absolute(jacobian), sizes)

    def pull_magnitudes(self, jacobian: StageJacobian, weights: Array) -> Array:
        return self.pull(_absolute(jacobian), weights)

    def scale_columns(self, jacobian: StageJacobian, factor: Array) -> StageJacobian:
        factor = self.tables.spread(factor, 1)
        return StageJacobian.of(jacobian.rows.scaled(factor), jacobian.slopes * factor)

    def scale_hessian(self, hessian: Hessian, factor: Array) -> Hessian:
        factor = self.tables.spread(factor, 1)
        return factor[:, :, None] * hessian * factor[:, None]

    def identity(self) -> Hessian:
        return diagonals(xp.asarray(self.tables.owned, self.dtype))

    def diagonal(self, hessian: Hessian) -> Array:
        return self.tables.collect(hessian.diagonal(axis1=1, axis2=2))

    def shifted(self, hessian: Hessian, shift: Array) -> Hessian:
        return hessian + diagonals(self.tables.blocks(shift))

    def curve(self, hessian: Hessian, step: Array) -> Array:
        return self.tables.collect(apply(hessian, self.tables.spread(step)))

    def augment(self, hessian: Hessian, jacobian: StageJacobian, weights: Array) -> Hessian:
        """Return the Hessian plus Σ weight·row·rowᵀ, over all constraints and bounds but the links.

        The links' weights must be zero, since a link would couple the blocks of two stages.
        """
        return jacobian.rows.augment(
            hessian, self.tables.by_stage(weights)[:, self.tables.carried :]
        )

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        tables, by_stage = self.tables, self.tables.by_stage
        limits = by_stage(qp.low, -np.inf), by_stage(qp.high, np.inf)
        caps, tolerance = by_stage(qp.cap, np.inf, np.inf), by_stage(qp.tolerance)
        staged = QP(
            qp.hessian, tables.blocks(qp.gradient), qp.jacobian.rows, *limits, caps, tolerance
        )
        found, exact = solve_large(staged, by_stage(sides), least_shift)
        sides = tables.by_row(found.sides, self.limits.bounded)
        return found._replace(
            step=qp.on_held_bounds(tables.unspread(found.step), sides * exact),
            multipliers=tables.by_row(found.multipliers, self.limits.bounded),
            sides=sides,
            factor=FlatFactor(found.factor, tables, self.limits.bounded),
        )

    def kkt_system(
        self, hessian: Hessian, jacobian: StageJacobian, regularisation: Array, unit: Array
    ) -> System:
        return StageSystem.of(jacobian.rows, hessian, regularisation, unit)


def _absolute(jacobian: StageJacobian) -> StageJacobian:
    """Return the Jacobian with each constraint's entries replaced by their magnitudes."""
    return jacobian._replace(rows=jacobian.rows.absolute())


class Evaluator:
    """Computes the values, Jacobians and Hessians of a segment, at each of its stages.

    In a CPU kernel they come from a tape, which skips the zeros and compiles equally fast for any
    model. Elsewhere, and for a function that a tape cannot hold, they come from JAX's own
    derivatives.
    """

    def __init__(self, segment: Segment) -> None:
        self._function = segment.function
        self._stages = np.arange(segment.start, segment.stop, dtype=np.int32)

    def __call__(
        self, order: int, data: Sequence[Array], variables: Array, weights: Array
    ) -> Array:
        """Return the values for order 0, the Jacobians for order 1, or the Hessians for order 2.

        `variables` and `weights` have one row for each stage. A stage's Hessian is that of the sum
        of its results times their weights.
        """
        (count, width), size = variables.shape, self._function.shape[0]
        shape = count, *((size,), (size, width), (width, width))[order]
        arrays = variables, weights, *(data[index] for index in self._function.uses if index >= 0)
        plain, tape = partial(self._plain, order), tape_of(self._function.traced)
        if tape is None:
            return plain(*arrays)
        return call_either(plain, partial(self._taped, tape, order), shape, *arrays)

    def _data(self, used: Sequence[Array], stage: Array) -> Any:
        """Return the function's data by index: the `used` arrays, and then the stage's number."""
        return dict(zip(self._function.uses, (*used, stage), strict=False))

    def _plain(self, order: int, variables: Array, weights: Array, *used: Array) -> Array:
        """Evaluate all stages with JAX's own derivatives."""
        function, units = self._function, jnp.eye(variables.shape[1], dtype=variables.dtype)

        def at(stage: Array, x: Array, weights: Array) -> Array:
            data = self._data(used, stage)
            if order == 0:
                return function(data, x)
            along = (
                partial(function.push, data, x)
                if order == 1
                else partial(function.curve, data, x, weights)
            )
            return jax.vmap(along, out_axes=1)(units)

        return jax.vmap(at)(jnp.asarray(self._stages), variables, weights)

    def _taped(
        self, tape: StageTape, order: int, variables: Array, weights: Array, *used: Array
    ) -> Array:
        """Evaluate all stages on the tape, or with JAX if it has no program for this order."""
        if (program := tape.program(order)) is None:
            return self._plain(order, variables, weights, *used)

        def parameters(stage: Array) -> Array:
            return tape.parameters((), list(self._data(used, stage).values()))

        given = variables, jax.vmap(parameters)(jnp.asarray(self._stages)), weights
        return program(jnp.concatenate(given, axis=1))


_evaluators: WeakKeyDictionary[Segment, Evaluator] = WeakKeyDictionary()


def evaluator_of(segment: Segment) -> Evaluator:
    """Return the segment's `Evaluator`, which is made only once."""
    if segment not in _evaluators:
        _evaluators[segment] = Evaluator(segment)
    return _evaluators[segment]
