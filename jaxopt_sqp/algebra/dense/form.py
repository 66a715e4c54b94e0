"""Define the form whose Jacobian and Hessian are plain dense matrices.

A *form* is a problem with its linear algebra, and `Form` documents the methods that are overridden
here. A *row* is one constraint value or one bounded variable. A *stepwise* run executes the solver
in Python on NumPy arrays, and compiles each method that is marked `@evaluation` as a separate
*routine*. A *kernel* is a part of a compiled solve that becomes one native function for the CPU.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.dense.active_set import solve_dense
from jaxopt_sqp.algebra.dense.basis import Rows, factorise_unshifted, span
from jaxopt_sqp.algebra.dense.modified_cholesky import ModifiedCholesky
from jaxopt_sqp.algebra.dense.rooted import Rooted, compressed
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, Factorised, QPSolution, System
from jaxopt_sqp.algebra.regularised import UNHELD, RegularisedFactor, capped_weights
from jaxopt_sqp.algebra.shifts import Curvatures
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import Number, epsilon, finite_or_zero
from jaxopt_sqp.backend.mode import config, is_stepwise, stand_in
from jaxopt_sqp.problem.functions import evaluation
from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.facts import has_effects
from jaxopt_sqp.traces.routines import MAX_UNOPTIMISED_WORK
from jaxopt_sqp.traces.walk import pruned, trace

# If each member of a batch may need its own copy of a constant derivative, that derivative is
# precomputed only if it is at most this many times as large as the data that it comes from.
MAX_COPY_RATIO = 4
# For each function, its constant Jacobian and its constant Hessian. Each is None unless it has been
# precomputed.
Derivatives = list[tuple[Array | None, Array | None]]


_known: WeakKeyDictionary[Layout, list[int]] = WeakKeyDictionary()


def constant_orders(layout: Layout) -> list[int]:
    """Return, for each function, which derivative to precompute: 1 or 2, or 0 for neither."""
    if layout not in _known:
        shared = set(layout.closed_over)
        _known[layout] = [
            _constant_order(f, f is layout.objective, shared) for f in layout.functions
        ]
    return _known[layout]


def constants_of(layout: Layout, data: Sequence[Array]) -> Derivatives:
    """Evaluate the constant derivatives that `constant_orders` selects, in the user's units."""
    found: Derivatives = []
    for function, order in zip(layout.functions, constant_orders(layout), strict=True):
        derivative = _derivative(function, order, data) if order else None
        found.append((derivative, None) if order == 1 else (None, derivative))
    return found


def _constant_order(function: Smooth, is_objective: bool, shared: set[int]) -> int:
    """Return 1 for a linear constraint function, 2 for a scalar quadratic, and otherwise 0.

    The result is also 0 if the derivative would take too much memory in a batch. Each member may
    get its own copy, unless the derivative depends only on the data whose indices are in `shared`.
    """
    # A side effect would reveal the evaluation at x = 0, which may be outside the bounds.
    if has_effects(function.traced):
        return 0
    (data, x), rows = function.arguments, math.prod(function.shape)
    if function.degree <= 1 and not is_objective:
        order, size = 1, rows * x.size
    elif function.degree == 2 and rows == 1:
        order, size = 2, x.size**2
    else:
        return 0
    if shared.issuperset(data):
        return order
    used = pruned(trace(partial(_derivative, function, order), data)[0])[1]
    sources = sum(data[index].size for index in compress(sorted(data), used))
    if shared.issuperset(compress(sorted(data), used)):
        return order
    return order if size <= MAX_COPY_RATIO * sources else 0


def _derivative(function: Smooth, order: int, data: Sequence[Array]) -> Array:
    """Evaluate a function's constant Jacobian (order 1) or Hessian (order 2), at x = 0."""
    x = jnp.zeros_like(function.arguments[1])
    if order == 1:
        return function.jacobian(data, x)
    return function.hessian(data, x, jnp.ones(function.shape, x.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseForm(Form[Array]):
    """A form with an m by n Jacobian and an n by n Hessian."""

    constants: Derivatives | None = None  # the precomputed derivatives, in the user's units

    @property
    def from_jax(self) -> Sequence[bool]:
        return [f.is_left_to_jax and self._known(f, 1) is None for f in self.layout.functions]

    def with_constants(self) -> Self:
        if not self.layout.shortcuts:
            return self
        if any(stand_in(f) is not f or f.calls_python for f in self.layout.functions):
            return self
        # Under `jax.export`, a size may be symbolic.
        if not all(isinstance(a.size, int) for a in self.functions.given):
            return self
        if not any(constant_orders(self.layout)):
            return self
        return replace(self, constants=self._constants())

    @evaluation
    def _constants(self) -> Derivatives:
        return constants_of(self.layout, self.functions.given)

    def _known(self, function: Smooth, order: int) -> Array | None:
        """Return a function's precomputed derivative of the given order, or None."""
        if self.constants is None:
            return None
        return self.constants[self.layout.functions.index(function)][order - 1]

    @property
    def _has_jacobian(self) -> bool:
        """Whether the Jacobian of every constraint has been precomputed."""
        return all(self._known(f, 1) is not None for f in self.layout.constraints)

    @property
    def _is_light(self) -> bool:
        """Whether a stepwise run should use one routine for both values and derivatives.

        That is so if the derivatives are cheap. Compiling a second routine would then take longer
        than evaluating all the derivatives that a search turns out not to need.
        """
        compiles = is_stepwise() and not config.jax_disable_jit
        return compiles and self.layout.work_of_derivatives <= MAX_UNOPTIMISED_WORK

    @property
    def is_costly(self) -> bool:
        return self.layout.is_costly

    @property
    def shares_work(self) -> bool:
        return self.is_costly or self._is_light

    def values(self, x: Array) -> tuple[Array, Array]:
        return self.first_order(x)[:2] if self._is_light else super().values(x)

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x) if self._has_jacobian else self._evaluated_jacobian(x)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        if self.shares_work:
            return self.first_order(x)[2]
        return super().derivatives(x) if self._has_jacobian else self._derivatives(x)

    @evaluation
    def _derivatives(self, x: Array) -> tuple[Array, Array]:
        return self.functions.gradient(x), self._jacobian(x)

    @evaluation
    def first_order(self, x: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        functions, at = self.functions, self.scale * x
        value, gradient = functions.value_and_gradient(x)
        if functions.offsets is not None or not self.m:
            return value, functions.constraints(x), (gradient, self._jacobian(x))

        def block(function: Smooth) -> tuple[Array, Array]:
            if (known := self._known(function, 1)) is not None:
                return function.value(functions.data, at), known
            return function.first_order(functions.data, at)

        blocks = zip(*map(block, functions.constraint_functions), strict=True)
        constraints, jacobian = map(xp.concatenate, blocks)
        return value, constraints, (gradient, self.scale_columns(jacobian, self.scale))

    def _jacobian(self, x: Array) -> Array:
        if not self.m:
            return xp.zeros((0, self.n), self.dtype)

        def block(function: Smooth) -> Array:
            known = self._known(function, 1)
            return (
                function.jacobian(self.functions.data, self.functions.beside(x))
                if known is None
                else known
            )

        blocks = xp.concatenate(list(map(block, self.functions.constraint_functions)))
        return self.scale_columns(self.functions.existing(blocks, lambda a: a[None]), self.scale)

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Array:
        known = self.constants and all(
            f.degree <= 1 or self._known(f, 2) is not None for f in self.functions
        )
        hessian = self._hessian if known else self._evaluated_hessian
        return hessian(x, multipliers, self.number(weight))

    def gauss_newton(
        self,
        x: Array,
        multipliers: Array,
        weight: Number,
        whole: Array,
        plan: tuple[Array, Array] | None,
    ) -> Any:
        """Return the Hessian that `Form.gauss_newton` describes, as a `Rooted` matrix."""
        weight = self.number(weight)
        root, rest = self._root(x, weight, whole)
        if plan is not None and any(function.degree > 1 for function in self.layout.constraints):
            rest = rest + self._evaluated_hessian(x, multipliers, None)
        if plan is not None and self.layout.residuals and self.layout.residuals.degree > 1:
            rest = flow.cond(
                whole, lambda: rest + self._residual_hessian(x, plan, weight), lambda: rest
            )
        return Rooted(root, rest)

    @evaluation
    def _root(self, x: Array, weight: Array, whole: Array) -> tuple[Array, Array]:
        """Return a matrix R and a remainder, such that RᵀR plus the remainder is the weighted JᵀJ.

        J is the residuals' Jacobian. The remainder comes from the residuals with negative weights,
        which only a loss that is not convex can have.
        """
        (flat, jacobian), loss = self.functions.linearised_residuals(x), self.functions.loss
        assert loss is not None
        jacobian = finite_or_zero(loss.aligned(flat, jacobian))
        weights = 2 * weight * xp.where(whole, *loss.weights(flat)[::-1])
        root = compressed(xp.sqrt(xp.maximum(weights, 0))[:, None] * jacobian)
        rest = xp.zeros((self.n, self.n), self.dtype)
        if not loss.is_convex:
            rest = (xp.minimum(weights, 0)[:, None] * jacobian).T @ jacobian
        return root, rest

    @evaluation
    def _residual_hessian(self, x: Array, plan: tuple[Array, Array], weight: Array) -> Array:
        """Sum the residuals' Hessians, weighted by the loss's slopes that `plan` predicts."""
        slopes = weight * self.functions.predicted_slopes(*plan)
        found = self.functions.residual_function.hessian(
            self.functions.data, self.scale * x, slopes
        )
        return finite_or_zero(self.scale_hessian(found, self.scale))

    def _hessian(self, x: Array, multipliers: Array, weight: Array | None) -> Array:
        """Compute the Lagrangian's Hessian, leaving out the objective if `weight` is None."""
        hessian = xp.zeros((self.n, self.n), self.dtype)
        for function, weights in self.functions.weighted(weight, multipliers):
            if (known := self._known(function, 2)) is not None:
                hessian = hessian + weights.sum() * known
            elif (self.layout.calls_python or function.degree > 1) and function.second_modes:
                hessian = hessian + function.hessian(
                    self.functions.data, self.functions.beside(x), weights
                )
        if self.functions.needs_differences:
            gradient = partial(self.functions.gradient_of_rest, multipliers, weight)
            slopes = self.functions.stencil(x).slopes(gradient)
            hessian = hessian + (slopes + slopes.T) / 2
        return self._finished(self.scale_hessian(hessian, self.scale))

    _evaluated_jacobian, _evaluated_hessian = evaluation(_jacobian), evaluation(_hessian)

    def push(self, jacobian: Array, step: Array) -> Array:
        return jacobian @ step

    def pull(self, jacobian: Array, multipliers: Array) -> Array:
        return multipliers @ jacobian if self.m else xp.zeros_like(self.scale)

    def row_norms(self, jacobian: Array, sizes: Array | None = None) -> Array:
        if not self.m:
            return xp.zeros(0, self.dtype)
        return abs(jacobian) @ (np.ones(self.n, self.dtype) if sizes is None else sizes)

    def pull_magnitudes(self, jacobian: Array, weights: Array) -> Array:
        return weights @ abs(jacobian)

    def scale_columns(self, jacobian: Array, factor: Array) -> Array:
        return jacobian * factor[None]

    def scale_hessian(self, hessian: Array, factor: Array) -> Array:
        return factor[:, None] * hessian * factor[None]

    def identity(self) -> Array:
        return xp.eye(self.n, dtype=self.dtype)

    def diagonal(self, hessian: Array) -> Array:
        """Return the Hessian's diagonal, by a product, since a kernel cannot hold `jnp.diag`."""
        if isinstance(hessian, Rooted):
            return hessian.squares() + self.diagonal(hessian.rest)
        return (hessian * self.identity()) @ np.ones(self.n, self.dtype)

    def augment(self, hessian: Array, jacobian: Array, weights: Array) -> Array:
        hessian = hessian + (jacobian.T * weights[None, : self.m]) @ jacobian
        if len(weights) == self.m:
            return hessian
        return self.shifted(hessian, weights[self.m :])

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        return solve_dense(qp, sides, least_shift)

    def shifted(self, hessian: Array, shift: Array) -> Array:
        return hessian + self.identity() * shift[None]

    def factorise(
        self,
        hessian: Array,
        jacobian: Array,
        held: Array,
        curvatures: Curvatures,
        shift: Array,
        extra: Array | None,
    ) -> System:
        hessian = hessian if extra is None else self.augment(hessian, jacobian, extra)
        rows = Rows.of(jacobian, self.rows)
        return Factorised(*factorise_unshifted(self.shifted(hessian, shift), rows, held))

    def _weights(
        self, hessian: Array, jacobian: Array, regularisation: Array, unit: Array
    ) -> Array:
        """Return each row's weight: one over its regularisation, capped by `capped_weights`."""
        own = self.curve(abs(hessian), xp.ones_like(self.limits.lower)) + unit
        regularisations = (
            regularisation[: self.m],
            regularisation[self.m :] if self.limits.bounded else own + UNHELD,
        )
        return self.limits.stack(
            *capped_weights(regularisations, own, partial(self.row_norms, jacobian), unit)
        )

    def modified_kkt_system(
        self, hessian: Array, jacobian: Array, regularisation: Array, unit: Array
    ) -> ModifiedCholesky:
        """Factorise as `kkt_system` does, but raise pivots as needed so that it cannot fail.

        The solutions of this system are not refined.
        """
        weights = self._weights(hessian, jacobian, regularisation, unit)
        rows = Rows(jacobian, xp.ones_like(weights))
        return ModifiedCholesky.of(self.augment(hessian, jacobian, weights), rows, weights, unit)

    def kkt_system(
        self, hessian: Array, jacobian: Array, regularisation: Array, unit: Array
    ) -> System:
        """Factorise the Hessian plus Σ weight·row·rowᵀ by Cholesky's method."""
        weights = self._weights(hessian, jacobian, regularisation, unit)
        lower = xp.linalg.cholesky(self.augment(hessian, jacobian, weights))
        rows = Rows(jacobian, xp.ones_like(weights))
        factor = RegularisedFactor(lower, rows, hessian, weights, 0 * unit, regularisation)
        return Factorised(factor, xp.isfinite(lower).all())

    def lowest_curvature(
        self, hessian: Array, jacobian: Array, held: Array, above: Array
    ) -> tuple[Array, Array, Array]:
        basis = span(Rows.of(jacobian, self.rows), held, epsilon(hessian) ** 0.5)
        tangent = xp.where(basis.held[:, None], 0, basis.vectors)
        values, vectors = xp.linalg.eigh(
            tangent @ hessian @ tangent.T + xp.diag(xp.where(basis.held, above, 0))
        )
        lowest = xp.where(basis.held.all(), np.inf, values[0])
        return lowest, vectors[:, 0] @ tangent, basis.held.sum() == held.sum()
