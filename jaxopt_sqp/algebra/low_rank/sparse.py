"""A limited-memory Hessian beside a sparse Jacobian."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
from jax import Array

from jaxopt_sqp.algebra.low_rank.compact import Compact, Implicit
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.sparse.form import SparseForm
from jaxopt_sqp.algebra.sparse.rows import SparseRows
from jaxopt_sqp.algebra.sparse.structure import Structure, structure_of
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, inverse_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseLowRankForm(LowRank[SparseRows], SparseForm):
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
        return _Corrected.of(hessian, self._rows(jacobian), regularisation, unit)


class _Corrected(NamedTuple):
    """The sparse system of the Hessian's base, with Woodbury's correction for the rest."""

    hessian: Compact
    rows: SparseRows
    regularisation: Array
    system: System
    steps: Array  # with each of the vectors as the gradient, and
    multipliers: Array
    inverse: Array

    @staticmethod
    def of(hessian: Compact, rows: SparseRows, regularisation: Array, unit: Array) -> "_Corrected":
        vectors, middle = hessian.vectors, hessian.middle
        zeros = xp.zeros_like(regularisation)
        system = rows.system(hessian.base, regularisation, unit)
        steps, multipliers = vectors, zeros[None][:0]
        if len(vectors):
            steps, multipliers = flow.map_rows(
                lambda v: system.solve(v, zeros, rough=True), vectors
            )
        small = xp.eye(len(vectors), dtype=vectors.dtype) - middle @ (vectors @ steps.T)
        inverse = inverse_of(small) @ middle
        return _Corrected(hessian, rows, regularisation, system, steps, multipliers, inverse)

    @property
    def positive(self) -> Array:
        return self.system.positive & all_finite(self.inverse)

    def _once(self, gradient: Array, targets: Array, rough: bool) -> tuple[Array, Array]:
        step, multipliers = self.system.solve(gradient, targets, rough)
        shares = self.inverse @ (self.hessian.vectors @ step)
        return step + shares @ self.steps, multipliers + shares @ self.multipliers

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """The refinement also finds the multipliers of held bounds, which their weights hide."""
        step, multipliers = self._once(gradient, targets, rough)
        if rough:
            return step, multipliers
        imbalance = gradient + self.hessian @ step - self.rows.pull(multipliers)
        missed = targets - self.rows.push(step) - self.regularisation * multipliers
        more = self._once(imbalance, missed, rough)
        return step + more[0], multipliers + more[1]
