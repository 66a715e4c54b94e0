"""Solve the KKT systems of a `Compact` Hessian, with a few dense constraints or many sparse ones.

The Hessian is a diagonal *base* plus a low-rank term made of a few *vectors*. A *row* is one
constraint or one bounded variable, and misses its target by its regularisation times its
multiplier. A bound's *weight* is one over its regularisation. Both classes implement `System`.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.dense.basis import Rows
from jaxopt_sqp.algebra.low_rank.compact import Compact, gram
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.regularised import KKTRows, largest_weight, schur_diagonal
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, inverse_of


class Bordered(NamedTuple):
    """The KKT system for a dense Jacobian.

    Eliminating the step leaves a small system, with one equation for each of the Hessian's vectors
    and one for each constraint.
    """

    hessian: Compact
    rows: Rows
    regularisation: Array
    firmness: Array  # for each variable, weight / (base + weight), with its bound's weight
    flexibility: Array  # for each variable, 1 / (base + weight)
    small: Array  # the matrix of the small system
    inverse: Array  # the inverse of `small`, slightly regularised in case rows are dependent

    @staticmethod
    def of(hessian: Compact, jacobian: Array, regularisation: Array, unit: Array) -> "Bordered":
        base, vectors, middle = hessian.base, hessian.vectors, hessian.middle
        m, rank = len(jacobian), len(vectors)
        base = xp.where(base > 0, base, unit)
        loose = base * regularisation[m:] if len(regularisation) > m else base + xp.inf
        firmness, flexibility = 1 / (1 + loose), 1 / (base + base / loose)
        pulled, ones = jacobian * flexibility[None], xp.ones(rank, base.dtype)
        cross, rows = vectors @ pulled.T, pulled @ jacobian.T
        top = middle @ xp.concatenate([gram(vectors, flexibility), cross], 1)
        small = xp.concatenate([top, xp.concatenate([cross.T, rows], 1)])
        small = small + xp.diag(xp.concatenate([ones, regularisation[:m]]))
        own = xp.diag(rows)
        whole = schur_diagonal(xp.sqrt(xp.square(jacobian) @ (1 / base)), unit)
        nudge = xp.where(own > 0, own, whole) / largest_weight(unit)
        scales = xp.concatenate([ones, 1 / xp.sqrt(own + nudge + regularisation[:m])])
        nudged = small + xp.diag(xp.concatenate([0 * ones, nudge]))
        both = scales[:, None] * scales[None]
        inverse = both * inverse_of(both * nudged)
        shifted = Compact(base, vectors, middle)
        plain = Rows(jacobian, xp.ones_like(regularisation))
        return Bordered(shifted, plain, regularisation, firmness, flexibility, small, inverse)

    @property
    def positive(self) -> Array:
        return all_finite(self.inverse)

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the step and the multipliers, refined once in float32 if there are constraints.

        Near a solution, the constraints' terms almost cancel the gradient. In float32 the rounding
        error of their long sums is then too large for the step, and the refinement removes it.
        """
        enough = rough or not len(self.rows.matrix) or gradient.dtype.itemsize > 4
        return self.once(gradient, targets) if enough else _refined(self, gradient, targets)

    def once(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """Solve through the small system, without refining against the whole KKT system."""
        hessian, jacobian = self.hessian, self.rows.matrix
        m, rank = len(jacobian), len(hessian.vectors)
        held = self.firmness * targets[m:] if len(targets) > m else 0
        alone = held - self.flexibility * gradient
        right = xp.concatenate(
            [hessian.middle @ (hessian.vectors @ alone), jacobian @ alone - targets[:m]]
        )
        found = self.inverse @ right
        for _ in range(2):
            found = found + self.inverse @ (right - self.small @ found)
        force = gradient + found[:rank] @ hessian.vectors
        force = force + found[rank:] @ jacobian if m else force
        step = held - self.flexibility * force
        if len(targets) == m:
            return step, -found[rank:]
        bounds = self.firmness * (hessian.base * targets[m:] + force)
        return step, xp.concatenate([-found[rank:], bounds])


class Corrected(NamedTuple):
    """The KKT system for a sparse Jacobian.

    `system` is the factorised KKT system of the Hessian's diagonal base, and Woodbury's formula
    corrects its solutions for the low-rank term.
    """

    hessian: Compact
    rows: KKTRows
    regularisation: Array
    system: System
    steps: Array  # the steps that `system` gives with each of the Hessian's vectors as the gradient
    multipliers: Array  # the multipliers that go with those steps
    inverse: Array  # the small matrix in the middle of Woodbury's formula

    @staticmethod
    def of(hessian: Compact, rows: KKTRows, regularisation: Array, system: System) -> "Corrected":
        vectors, middle, zeros = hessian.vectors, hessian.middle, xp.zeros_like(regularisation)
        steps, multipliers = vectors, zeros[None][:0]
        if len(vectors):
            steps, multipliers = flow.map_rows(
                lambda v: system.solve(v, zeros, rough=True), vectors
            )
        small = xp.eye(len(vectors), dtype=vectors.dtype) - middle @ (vectors @ steps.T)
        inverse = inverse_of(small) @ middle
        return Corrected(hessian, rows, regularisation, system, steps, multipliers, inverse)

    @property
    def positive(self) -> Array:
        return self.system.positive & all_finite(self.inverse)

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the step and the multipliers, refined once unless `rough`.

        The refinement also recovers the multipliers of active bounds, which the first solve loses
        to rounding because their weights are huge.
        """
        return self.once(gradient, targets, rough) if rough else _refined(self, gradient, targets)

    def once(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Solve with the base's system and apply Woodbury's correction, without refinement."""
        step, multipliers = self.system.solve(gradient, targets, rough)
        shares = self.inverse @ (self.hessian.vectors @ step)
        return step + shares @ self.steps, multipliers + shares @ self.multipliers


def _refined(system: Bordered | Corrected, gradient: Array, targets: Array) -> tuple[Array, Array]:
    """Solve the system with one round of iterative refinement."""
    step, multipliers = system.once(gradient, targets)
    imbalance = gradient + system.hessian @ step - system.rows.pull(multipliers)
    missed = targets - system.rows.push(step) - system.regularisation * multipliers
    more = system.once(imbalance, missed)
    return step + more[0], multipliers + more[1]
