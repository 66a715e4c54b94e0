"""The forms that hold no Hessian: a step has a compact model, and a solution has products."""

from dataclasses import dataclass, replace
from typing import Self

import jax
from jax import Array

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import FirstOrder, Form
from jaxopt_sqp.algebra.low_rank.compact import Compact, Implicit
from jaxopt_sqp.algebra.low_rank.krylov import Products
from jaxopt_sqp.algebra.low_rank.qp import solve_compact
from jaxopt_sqp.algebra.low_rank.systems import Bordered
from jaxopt_sqp.algebra.lowest import lowest_by_products
from jaxopt_sqp.algebra.qp import QP, QPSolution, System
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number
from jaxopt_sqp.problem.point import Jacobian


class LowRank(FirstOrder[Jacobian]):
    """The Hessian's share of the algebra. Another form supplies the Jacobian's."""

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Implicit:
        return Products(self.functions, x, multipliers, self.number(weight), xp.ones_like(x))

    def identity(self) -> Implicit:
        return Compact.of(xp.ones_like(self.scale))

    def diagonal(self, hessian: Implicit) -> Array:
        """Zeros, as for a black box, since it would take a product for each variable."""
        return xp.zeros_like(self.scale)

    def scale_hessian(self, hessian: Implicit, factor: Array) -> Implicit:
        if isinstance(hessian, Compact):  # zero, in place of one that does not exist
            return hessian
        return replace(hessian, factor=hessian.factor * factor)

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        return solve_compact(self, qp, sides, least_shift)

    def shifted(self, hessian: Implicit, shift: Array) -> Implicit:
        return hessian + Compact.of(shift)

    def row_sizes(self, hessian: Implicit, pressed: Array) -> Array:
        return abs(hessian.base) if isinstance(hessian, Compact) else hessian.row_sizes(pressed)

    # These are the plain ones, and not those of the form which supplies the Jacobian.
    curve, factorise = Form.curve, Form.factorise
    lowest_curvature = lowest_by_products


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRankForm(LowRank[Array], DenseForm):
    """With dense rows."""

    def with_constants(self) -> Self:
        return self

    @property
    def is_costly(self) -> bool:
        return self.layout.has_cheap_derivatives

    def kkt_system(
        self, hessian: Implicit, jacobian: Array, regularisation: Array, unit: Array
    ) -> System:
        return Bordered.of(hessian, jacobian, regularisation, unit)
