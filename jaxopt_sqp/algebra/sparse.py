"""The form whose Jacobian and Hessian are the entries of fixed patterns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.algebra.form import Form, evaluation
from jaxopt_sqp.algebra.qp.basis import SHIFT_GROWTH, Shifting, shift_until_positive
from jaxopt_sqp.algebra.qp.guess import solve_springs
from jaxopt_sqp.algebra.qp.program import QP, Factor, QPSolution
from jaxopt_sqp.algebra.qp.springs import LOOSE, give_of
from jaxopt_sqp.algebra.sparsity.colouring import Colouring, Colours
from jaxopt_sqp.algebra.sparsity.structure import Structure, structure_of
from jaxopt_sqp.algebra.sparsity.symmetric import Matrix
from jaxopt_sqp.algebra.sparsity.system import SparseSystem
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number, entries, finite_or_zero, largest, stored

# The diagonal is nudged by this share of its natural size, since QDLDL does not pivot. Less would
# lose the Hessian in rounding, and more would leave more to the refinement.
NUDGE = 1e-11
# A bound that is held is a spring this many times stiffer than its variable.
RIGID = 1e18
# All colours are differentiated at once if their products fit the cache, and otherwise in turn.
MAX_ENTRIES_AT_ONCE = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseRows:
    """A Jacobian. To the QP solver it is also the rows of the subproblem, with any bounds."""

    values: Array
    norms: Array
    structure: Structure = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True}, default=False)

    @staticmethod
    def of(values: Array, structure: Structure) -> "SparseRows":
        ones = xp.ones(structure.hessian.matrix.shape[0], values.dtype)
        return SparseRows(values, structure.jacobian.times(abs(values), ones), structure)

    def _with_bounds(self, constraints: Array, bounds: Array) -> Array:
        return xp.concatenate([constraints, bounds]) if self.bounded else constraints

    def times(self, step: Array) -> Array:
        return self._with_bounds(self.structure.jacobian.times(self.values, step), step)

    def combined(self, weights: Array) -> Array:
        total = self.structure.jacobian.combined(self.values, weights[: len(self.norms)])
        return total + weights[len(self.norms) :] if self.bounded else total

    def magnitudes(self, sizes: Array) -> Array:
        return self._with_bounds(self.structure.jacobian.times(abs(self.values), sizes), sizes)

    def curve(self, hessian: Array, step: Array) -> Array:
        return self.structure.hessian.times(hessian, step)

    def identity(self) -> Array:
        return xp.asarray(self.structure.hessian.on_diagonal, self.values.dtype)

    def ones(self) -> Array:
        return xp.ones(self.structure.hessian.matrix.shape[0], self.values.dtype)

    def system(
        self, hessian: Array, compliance: Array, unit: Array, pivoting: bool = False
    ) -> SparseSystem:
        pattern, m = self.structure.hessian, len(self.norms)
        own, weights = self.curve(abs(hessian), self.ones()) + unit, compliance[m:]
        if self.bounded:
            weights = 1 / (compliance[m:] + 1 / (RIGID * own))
            own, hessian = (
                own + weights,
                hessian + pattern.on_diagonal * entries(weights, pattern.rows),
            )
        give = give_of(self.structure.jacobian.times(abs(self.values), 1 / xp.sqrt(own)), unit)
        matrix = Matrix(
            xp.concatenate([hessian, self.values, -compliance[:m]]),
            NUDGE * xp.concatenate([xp.full_like(own, unit), -give]),
            1 / xp.sqrt(xp.concatenate([own, give + compliance[:m]])),
        )
        return SparseSystem(matrix, weights, self.structure.solver, pivoting)

    def invert(
        self, hessian: Array, weights: Array, unit: Array, margin: Array
    ) -> tuple[tuple[SparseSystem, Array], Array]:
        compliance = 1 / xp.maximum(weights, 1 / LOOSE)
        lowered = hessian - (margin + 2 * NUDGE * unit) * self.identity()
        positive = self.system(lowered, compliance, unit).positive
        return (self.system(hessian, compliance, unit), compliance), positive

    def blank(self) -> tuple[SparseSystem, Array]:
        ones = self._with_bounds(xp.ones_like(self.norms), self.ones())
        return self.system(self.identity(), ones, self.ones()[0]), ones

    def settle(
        self, factors: tuple[SparseSystem, Array], gradient: Array, forces: Array, pulls: Array
    ) -> Array:
        system, compliance = factors
        return system.solve(gradient - self.combined(forces), pulls * compliance)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseForm(Form):
    @property
    def structure(self) -> Structure:
        structure = structure_of(self.layout)
        assert structure is not None
        return structure

    def _products(self, product: Callable[[Array], Array], colours: Colours) -> list[Array]:
        if not colours.number:
            return []
        of = stored(xp.asarray(colours.of))  # or XLA would work out linear terms while it compiles
        # This leaves only the linear part to be repeated.
        linear = jax.linearize(product, xp.zeros(len(of), self.dtype))[1]

        def column(colour: Array) -> Array:
            return linear((of == colour).astype(self.dtype))

        numbers = xp.arange(colours.number, dtype=np.int32)
        small = colours.number * (self.n + self.m) <= MAX_ENTRIES_AT_ONCE
        return [(jax.vmap(column)(numbers) if small else lax.map(column, numbers)).ravel()]

    def _gathered(self, tables: list[Array], colouring: Colouring) -> Array:
        products = xp.concatenate([*tables, xp.zeros(1, self.dtype)])
        return entries(products, xp.asarray(colouring.places.astype(np.int32)))

    def jacobian(self, x: Array) -> SparseRows:
        return SparseRows.of(self._jacobian(x) if self.m else x[:0], self.structure)

    @evaluation
    def _jacobian(self, x: Array) -> Array:
        colouring = self.structure.jacobian_colouring
        tables = self._products(lambda step: self.push_at(x, step), colouring.columns)
        tables = tables + self._products(lambda weights: self.pull_at(x, weights), colouring.rows)
        return self._gathered(tables, colouring)

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Array:
        return self._hessian(x, multipliers, self.number(weight))

    @evaluation
    def _hessian(self, x: Array, multipliers: Array, weight: Array) -> Array:
        colouring = self.structure.hessian_colouring
        tables = self._products(
            lambda step: self.curve_at(x, multipliers, weight, step), colouring.columns
        )
        return finite_or_zero(self._gathered(tables, colouring))

    def push(self, jacobian: SparseRows, step: Array) -> Array:
        return jacobian.times(step)

    def pull(self, jacobian: SparseRows, multipliers: Array) -> Array:
        return jacobian.combined(multipliers)

    def row_norms(self, jacobian: SparseRows, sizes: Array | None = None) -> Array:
        return jacobian.norms if sizes is None else jacobian.magnitudes(sizes)

    def pull_magnitudes(self, jacobian: SparseRows, weights: Array) -> Array:
        return jacobian.structure.jacobian.combined(abs(jacobian.values), weights)

    def scale_columns(self, jacobian: SparseRows, factor: Array) -> SparseRows:
        columns = jacobian.structure.jacobian.columns
        return SparseRows.of(jacobian.values * entries(factor, columns), jacobian.structure)

    def identity(self) -> Array:
        return self.number(self.structure.hessian.on_diagonal)

    def diagonal(self, hessian: Array) -> Array:
        return self.curve(hessian * self.identity(), xp.ones(self.n, self.dtype))

    def curve(self, hessian: Array, step: Array) -> Array:
        return self.structure.hessian.times(hessian, step)

    def hessian_norm(self, hessian: Array) -> Array:
        return largest(self.curve(abs(hessian), xp.ones(self.n, self.dtype)))

    def _rows(self, jacobian: SparseRows) -> SparseRows:
        return replace(jacobian, bounded=self.bounded)

    def springs(
        self, hessian: Array, jacobian: SparseRows, compliance: Array, unit: Array
    ) -> SparseSystem:
        return self._rows(jacobian).system(hessian, compliance, unit)

    def solve_qp(self, qp: QP, sides: Array, floor: Array) -> QPSolution:
        caps = self.stack(qp.cap, self.number(np.inf))
        found = solve_springs(qp._replace(jacobian=self._rows(qp.jacobian), cap=caps), sides, floor)
        step = self.on_held_bounds(qp, found.step, found.sides * found.exact)
        strict = found.factor.shift == 0
        return QPSolution(step, *found[1:6], strict)  # type: ignore[misc]

    def factorise(
        self,
        hessian: Array,
        jacobian: SparseRows,
        held: Array,
        floor: Array,
        flat: Array,
        stiffness: Array | None = None,
    ) -> Factor:
        rows, unit = self._rows(jacobian), floor
        loose = LOOSE if stiffness is None else 1 / xp.maximum(stiffness, 1 / LOOSE)
        compliance = self.number(xp.where(held, 0, loose))

        def attempt(last: Shifting[None]) -> Shifting[None]:
            shift = last.next_shift
            margin = entries(xp.maximum(flat, shift / SHIFT_GROWTH), self.structure.hessian.rows)
            lowered = hessian + (shift - margin) * self.identity()
            positive = rows.system(lowered, compliance, unit, pivoting=True).positive
            larger = xp.maximum(SHIFT_GROWTH * shift, floor)
            return Shifting(None, shift, larger, positive, last.attempts + 1)

        shift = shift_until_positive(attempt, None, xp.zeros_like(floor))[1]
        shifted = hessian + shift * self.identity()
        system = rows.system(shifted, compliance, unit, pivoting=True)
        return _HeldFactor(system, rows, shifted, held, shift)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _HeldFactor:
    system: SparseSystem
    rows: SparseRows
    hessian: Array
    held: Array
    shift: Array

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """Held bounds are too stiff to show their forces, so those come from the balance."""
        rows, m, targets = self.rows, len(self.rows.norms), xp.where(self.held, targets, 0)
        moved = targets[m:] if rows.bounded else xp.zeros_like(gradient)
        slope = gradient + rows.curve(self.hessian, moved)
        rest, forces = self.system.solve(slope, targets - rows.times(moved))
        if rows.bounded:
            left = slope + rows.curve(self.hessian, rest) - rows.combined(forces)
            forces = forces + xp.concatenate([xp.zeros_like(rows.norms), left])
        return moved + rest, xp.where(self.held, forces, 0)
