"""A limited-memory Hessian beside a sparse Jacobian."""

from dataclasses import dataclass
from typing import Self

import jax
from jax import Array

from jaxopt_sqp.algebra.low_rank.compact import Implicit
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.algebra.low_rank.systems import Corrected
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.sparse.form import SparseForm
from jaxopt_sqp.algebra.sparse.rows import SparseRows
from jaxopt_sqp.algebra.sparse.structure import Structure, structure_of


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
        system = self._rows(jacobian).system(hessian.base, regularisation, unit)
        return Corrected.of(hessian, system, self.rows)
