"""Define the forms whose Jacobian, and any exact Hessian, are sparse.

A *form* is a problem with its linear algebra, and `Form` documents the methods that are overridden
here. The sparsity patterns are fixed for each problem (see `structure.py`), so a matrix is stored
as just the vector of its entries. Those are read from a few products with the matrix, as a
*colouring* prescribes (see `products.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import most_entries
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.large_qp.active_set import solve_large
from jaxopt_sqp.algebra.low_rank.compact import Implicit
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.algebra.low_rank.systems import Corrected
from jaxopt_sqp.algebra.lowest import lowest_by_inertia
from jaxopt_sqp.algebra.qp import QP, Hessian, QPSolution, System
from jaxopt_sqp.algebra.regularised import regularisation_of
from jaxopt_sqp.algebra.shifts import Curvatures
from jaxopt_sqp.algebra.sparse.products import Colouring
from jaxopt_sqp.algebra.sparse.rows import HeldFactor, SparseRows
from jaxopt_sqp.algebra.sparse.structure import Structure, structure_of
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number, entries, finite_or_zero
from jaxopt_sqp.problem.functions import evaluation
from jaxopt_sqp.problem.point import Units
from jaxopt_sqp.traces.facts import has_effects


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseForm(Form[SparseRows]):
    """A form with a sparse Jacobian and a sparse exact Hessian."""

    # The Jacobian's entries in the user's units, precomputed if all constraints are linear.
    constant_jacobian: Array | None = None
    # The objective's Hessian in the user's units, precomputed if the problem is a QP.
    constant_hessian: Array | None = None

    @property
    def structure(self) -> Structure:
        structure = structure_of(self.layout, most=most_entries(self))
        assert structure is not None
        return structure

    def with_constants(self) -> Self:
        if not all(f.degree <= 1 for f in self.layout.constraints):
            return self
        new = self._with_constant_jacobian()
        if new is self or not self.functions.is_quadratic:
            return new
        plain, x = self._in_users_units()
        return replace(new, constant_hessian=plain.hessian(x, xp.zeros_like(self.limits.low)))

    def _in_users_units(self) -> tuple[Self, Array]:
        """Return the unscaled form, and a point within its bounds at which to evaluate it."""
        plain = self.in_units(Units(xp.ones_like(self.scale)))
        return plain, plain.limits.clip(xp.zeros_like(self.scale))

    def _with_constant_jacobian(self) -> Self:
        """Precompute the Jacobian of linear constraints, unless they have side effects."""
        if any(has_effects(f.traced) for f in self.layout.constraints):
            return self
        plain, x = self._in_users_units()
        return replace(self, constant_jacobian=plain._evaluated_jacobian(x))

    def _entries(self, colouring: Colouring, *maps: Callable[[Array], Array]) -> Array:
        """Compute the entries of a sparse matrix from products with it.

        `maps` is one function that multiplies by a Hessian, or two that multiply by the Jacobian
        and by its transpose.
        """
        functions = self.functions if len(maps) == 1 else self.layout.constraints
        splits = not self.layout.calls_python and all(
            f.forward and f.second_modes for f in functions
        )
        pairs = zip(colouring.products, maps, strict=True)
        together = min((function.directions for function in functions), default=1)
        found = (
            products.read(product, self.dtype, splits, together) for products, product in pairs
        )
        return entries(
            xp.concatenate([*found, xp.zeros(1, self.dtype)]), xp.asarray(colouring.places)
        )

    def jacobian(self, x: Array) -> SparseRows:
        if self.constant_jacobian is None:
            return SparseRows.of(self._derivatives(x)[1], self.structure)
        factors = entries(self.scale, self.structure.jacobian.columns)
        return SparseRows.of(self.constant_jacobian * factors, self.structure)

    @evaluation
    def _derivatives(self, x: Array) -> tuple[Array, Array]:
        return self.functions.gradient(x), self._jacobian(x)

    def _jacobian(self, x: Array) -> Array:
        functions = self.functions
        maps = partial(functions.push_at, x, at_any_cost=False), partial(functions.pull_at, x)
        values = self._entries(self.structure.jacobian_colouring, *maps)
        spread = partial(entries, indices=self.structure.jacobian.columns)
        return functions.existing(values, spread)

    _evaluated_jacobian = evaluation(_jacobian)

    @property
    def is_costly(self) -> bool:
        return self.layout.is_costly

    def first_order(self, x: Array) -> tuple[Array, Array, tuple[Array, SparseRows]]:
        value, gradient, constraints, values = self._first_order(x)
        jacobian = self.jacobian(x) if values is None else SparseRows.of(values, self.structure)
        return value, constraints, (gradient, jacobian)

    @evaluation
    def _first_order(self, x: Array) -> tuple[Array, Array, Array, Array | None]:
        functions = self.functions
        values = self._jacobian(x) if self.constant_jacobian is None else None
        return *functions.value_and_gradient(x), functions.constraints(x), values

    def derivatives(self, x: Array) -> tuple[Array, SparseRows]:
        """Return the gradient and the Jacobian, from a single call of compiled code.

        The overhead of one such call is as large as the cost of the derivatives for a thousand
        variables.
        """
        if self.shares_work:
            return self.first_order(x)[2]
        if self.constant_jacobian is not None:
            return super().derivatives(x)
        gradient, values = self._derivatives(x)
        return gradient, SparseRows.of(values, self.structure)

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Hessian:
        if self.constant_hessian is None:
            return self._hessian(x, multipliers, self.number(weight))
        return self.scale_hessian(self.number(weight) * self.constant_hessian, self.scale)

    @evaluation
    def _hessian(self, x: Array, multipliers: Array, weight: Array) -> Hessian:
        curve = partial(self.functions.curve_at, x, multipliers, weight)
        colouring = self.structure.hessian_colouring
        hessian = self._entries(colouring, curve)
        if self.functions.needs_differences:
            stencil = self.functions.stencil(x)
            gradient = partial(self.functions.gradient_of_rest, multipliers, weight)
            changes = self._entries(colouring, lambda s: self.scale * stencil.change(gradient, s))
            widths = entries(stencil.widths / self.scale, xp.asarray(colouring.columns))
            hessian = hessian + finite_or_zero(changes / widths)
        return self._finished(hessian)

    def gauss_newton(
        self,
        x: Array,
        multipliers: Array,
        weight: Number,
        whole: Array,
        plan: tuple[Array, Array] | None,
    ) -> Hessian:
        """Compute the Hessian that `Form.gauss_newton` describes, from products with it.

        JᵀJ has the pattern of the exact Hessian, so the same colouring serves. The exact Hessian is
        returned instead if it is constant, or if it needs finite differences.
        """
        assert plan is not None
        if self.functions.needs_differences or self.constant_hessian is not None:
            return self.hessian(x, multipliers, weight)
        return self._gauss_newton(x, multipliers, self.number(weight), whole, plan)

    @evaluation
    def _gauss_newton(
        self, x: Array, multipliers: Array, weight: Array, whole: Array, plan: tuple[Array, Array]
    ) -> Hessian:
        of_squares = self.functions.gauss_newton_at(x, whole, plan)

        def product(step: Array) -> Array:
            return weight * of_squares(step) + self.functions.curve_at(x, multipliers, None, step)

        return self._finished(self._entries(self.structure.hessian_colouring, product))

    def push(self, jacobian: SparseRows, step: Array) -> Array:
        return jacobian.push(step)

    def pull(self, jacobian: SparseRows, multipliers: Array) -> Array:
        return jacobian.pull(multipliers)

    def row_norms(self, jacobian: SparseRows, sizes: Array | None = None) -> Array:
        return jacobian.norms if sizes is None else jacobian.extents(sizes)

    def pull_magnitudes(self, jacobian: SparseRows, weights: Array) -> Array:
        return jacobian.structure.jacobian.pull(abs(jacobian.values), weights)

    def scale_columns(self, jacobian: SparseRows, factor: Array) -> SparseRows:
        columns = jacobian.structure.jacobian.columns
        return SparseRows.of(jacobian.values * entries(factor, columns), jacobian.structure)

    def scale_hessian(self, hessian: Hessian, factor: Array) -> Hessian:
        pattern = self.structure.hessian
        return entries(factor, pattern.rows) * hessian * entries(factor, pattern.columns)

    def identity(self) -> Hessian:
        return self.number(self.structure.hessian.on_diagonal)

    def diagonal(self, hessian: Hessian) -> Array:
        return self.curve(hessian * self.identity(), xp.ones(self.n, self.dtype))

    def curve(self, hessian: Hessian, step: Array) -> Array:
        return self.structure.hessian.push(hessian, step)

    def _rows(self, jacobian: SparseRows) -> SparseRows:
        """Return the Jacobian extended by one row for each variable, if the problem has bounds."""
        return replace(jacobian, bounded=self.limits.bounded)

    def kkt_system(
        self, hessian: Hessian, jacobian: SparseRows, regularisation: Array, unit: Array
    ) -> System:
        return self._rows(jacobian).system(hessian, regularisation, unit)

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        caps = self.limits.stack(qp.cap, self.number(np.inf))
        large = qp._replace(jacobian=self._rows(qp.jacobian), cap=caps)
        found, exact = solve_large(large, sides, least_shift, thorough=True)
        return found._replace(step=qp.on_held_bounds(found.step, found.sides * exact))

    def shifted(self, hessian: Hessian, shift: Array) -> Hessian:
        return hessian + self.identity() * entries(shift, self.structure.hessian.rows)

    def factorise(
        self,
        hessian: Hessian,
        jacobian: SparseRows,
        held: Array,
        curvatures: Curvatures,
        shift: Array,
        extra: Array | None,
    ) -> System:
        rows, hessian, unit = self._rows(jacobian), self.shifted(hessian, shift), curvatures.unit
        regularisation = regularisation_of(held, extra, self.dtype)
        softest = xp.minimum(curvatures.own, unit)
        system = rows.system(hessian, regularisation, unit, pivoting=True, softest=softest)
        return HeldFactor(system, rows, hessian, held)

    lowest_curvature = lowest_by_inertia


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseLowRankForm(LowRank[SparseRows], SparseForm):
    """A form with a limited-memory Hessian and a sparse Jacobian."""

    @property
    def structure(self) -> Structure:
        structure = structure_of(self.layout, curved=False)
        assert structure is not None
        return structure

    def with_constants(self) -> Self:
        if not all(f.linear if f.calls_python else f.degree <= 1 for f in self.layout.constraints):
            return self
        return self._with_constant_jacobian()

    @property
    def is_costly(self) -> bool:
        return not self.layout.calls_python

    def kkt_system(
        self, hessian: Implicit, jacobian: SparseRows, regularisation: Array, unit: Array
    ) -> System:
        rows = self._rows(jacobian)
        of_base = rows.system(hessian.base, regularisation, unit)
        return Corrected.of(hessian, rows, regularisation, of_base)
