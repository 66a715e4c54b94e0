"""KKT systems whose Hessian is compact, by the formula of Sherman, Morrison and Woodbury."""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.low_rank.compact import Compact
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.regularised import largest_weight, schur_diagonal
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, gram, inverse_of


class Bordered(NamedTuple):
    """For dense rows. Eliminating the step leaves one equation for each vector and each row."""

    hessian: Compact
    jacobian: Array
    yielding: Array  # the share of each variable's move that its bound leaves free
    flexibility: Array  # that, over its curvature
    small: Array
    inverse: Array  # of that, nudged in case rows are dependent

    @staticmethod
    def of(hessian: Compact, jacobian: Array, regularisation: Array, unit: Array) -> "Bordered":
        base, vectors, middle = hessian.base, hessian.vectors, hessian.middle
        m, rank = len(jacobian), len(vectors)
        base = xp.where(base > 0, base, unit)
        bounded = len(regularisation) > m
        yielding = 1 / (1 + 1 / (base * regularisation[m:])) if bounded else xp.ones_like(base)
        flexibility = yielding / base
        border = xp.concatenate([vectors, jacobian]) if m else vectors
        products = gram(border, flexibility)
        ones = xp.ones(rank, base.dtype)
        small = xp.concatenate([middle @ products[:rank], products[rank:]])
        small = small + xp.diag(xp.concatenate([ones, regularisation[:m]]))
        own = xp.diag(products)[rank:]
        whole = schur_diagonal(xp.sqrt(xp.square(jacobian) @ (1 / base)), unit)
        nudge = xp.where(own > 0, own, whole) / largest_weight(unit)
        scales = xp.concatenate([ones, 1 / xp.sqrt(own + nudge + regularisation[:m])])
        nudged = small + xp.diag(xp.concatenate([0 * ones, nudge]))
        both = scales[:, None] * scales[None]
        inverse = both * inverse_of(both * nudged)
        return Bordered(
            Compact(base, vectors, middle), jacobian, yielding, flexibility, small, inverse
        )

    @property
    def positive(self) -> Array:
        return all_finite(self.inverse)

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        hessian, jacobian = self.hessian, self.jacobian
        m, rank = len(jacobian), len(hessian.vectors)
        held = (1 - self.yielding) * targets[m:] if len(targets) > m else 0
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
        bounds = (1 - self.yielding) * (hessian.base * targets[m:] + force)
        return step, xp.concatenate([-found[rank:], bounds])


class Corrected(NamedTuple):
    """The system of the Hessian's base, with a correction for the rest."""

    system: System
    vectors: Array
    steps: Array  # with each of the vectors as the gradient, and
    multipliers: Array
    inverse: Array

    @staticmethod
    def of(hessian: Compact, system: System, rows: int) -> "Corrected":
        vectors, middle = hessian.vectors, hessian.middle
        targets = xp.zeros(rows, vectors.dtype)
        if not len(vectors):
            return Corrected(system, vectors, vectors, targets[None][:0], middle)
        steps, multipliers = flow.map_rows(lambda vector: system.solve(vector, targets), vectors)
        small = xp.eye(len(vectors), dtype=vectors.dtype) - middle @ (vectors @ steps.T)
        return Corrected(system, vectors, steps, multipliers, inverse_of(small) @ middle)

    @property
    def positive(self) -> Array:
        return self.system.positive & all_finite(self.inverse)

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        step, multipliers = self.system.solve(gradient, targets, rough)
        shares = self.inverse @ (self.vectors @ step)
        return step + shares @ self.steps, multipliers + shares @ self.multipliers
