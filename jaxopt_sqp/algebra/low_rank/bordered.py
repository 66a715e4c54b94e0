"""The KKT system of a compact Hessian and a few dense rows."""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.low_rank.compact import Compact, gram
from jaxopt_sqp.algebra.regularised import largest_weight, schur_diagonal
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import all_finite, inverse_of


class Bordered(NamedTuple):
    """Eliminating the step leaves one equation for each vector and each row."""

    hessian: Compact
    jacobian: Array
    regularisation: Array  # of its rows
    firmness: Array  # the share of each variable's curvature that comes from its bound
    flexibility: Array  # one over that curvature
    small: Array
    inverse: Array  # of that, nudged in case rows are dependent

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
        return Bordered(
            shifted, jacobian, regularisation[:m], firmness, flexibility, small, inverse
        )

    @property
    def positive(self) -> Array:
        return all_finite(self.inverse)

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Near a solution the rows all but cancel the gradient. In float32, the rounding of their
        long sums is then more than the step should be off, so a second solve removes it."""
        m, (step, multipliers) = len(self.jacobian), self._once(gradient, targets)
        if rough or not m or step.dtype.itemsize > 4:
            return step, multipliers
        missed = targets[:m] - self.jacobian @ step - self.regularisation * multipliers[:m]
        more = self._once(0 * step, xp.concatenate([missed, xp.zeros_like(targets[m:])]))
        return step + more[0], multipliers + more[1]

    def _once(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        hessian, jacobian = self.hessian, self.jacobian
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
