"""What `method=None` stands for."""

from dataclasses import dataclass

from jaxopt_sqp.algebra.choice import best_view
from jaxopt_sqp.algebra.dense import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.staged import StagedForm
from jaxopt_sqp.methods.interior_point import InteriorPoint
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.methods.sqp import SQP


@dataclass(frozen=True)
class Default(Method[None]):
    """A sparse QP costs as many factorisations as a whole interior-point solve, and a dense one
    little more than one."""

    def _chosen(self, form: Form) -> Method:
        return SQP() if isinstance(best_view(form), DenseForm | StagedForm) else InteriorPoint()
