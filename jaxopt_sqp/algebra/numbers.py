"""A traced problem's numbers, from which its form is built wherever it runs."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import MAX_DENSE_ENTRIES
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Algebra, Form
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.functions import Functions
from jaxopt_sqp.problem.inputs import spread
from jaxopt_sqp.problem.layout import Layout, TracedProblem, trace_problem
from jaxopt_sqp.problem.limits import Limits
from jaxopt_sqp.problem.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Numbers:
    """A form whose right-hand sides are still as the user wrote them."""

    layout: Layout = field(metadata={"static": True})
    algebra: Algebra = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})
    data: list[Array]
    limits: list[tuple[PyTree, PyTree]]

    @staticmethod
    def of(problem: Problem, traced: TracedProblem, algebra: Algebra) -> "Numbers":
        constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
        limits = [(constraint.low, constraint.high) for constraint in constraints]
        return Numbers(traced.layout, algebra, problem.bounds is not None, traced.data, limits)

    def plainer(self) -> "Numbers | None":
        """With fewer shortcuts, if there is room for that."""
        if self.layout.dense_entries <= MAX_DENSE_ENTRIES:
            return replace(self, layout=self.layout.plain, algebra="dense")
        by_stage = self.layout.stages is not None and self.algebra == "auto"
        return replace(self, algebra="sparse") if by_stage else None

    def form(self) -> Form:
        layout, (lower, upper) = self.layout, map(xp.asarray, self.data[:2])
        lows, highs = [np.zeros(0, lower.dtype)], [np.zeros(0, lower.dtype)]
        for (name, results, equality), (low, high) in zip(layout.stated, self.limits, strict=True):
            spreading = lower.dtype, f"right-hand side of {name}"
            lows.append(spread(low, results, -np.inf, *spreading))
            highs.append(lows[-1] if equality else spread(high, results, np.inf, *spreading))
        kind = StagedForm if layout.stages else DenseForm
        functions = Functions(layout, layout.objective is not None, self.data, xp.ones_like(lower))
        limits = Limits(lower, upper, xp.concatenate(lows), xp.concatenate(highs), self.bounded)
        return kind(functions, limits, None, self.algebra)


def flatten(problem: Problem, x: PyTree, algebra: Algebra = "auto") -> Form:
    """The form of a normalised problem, for use on JAX arrays."""
    return Numbers.of(problem, trace_problem(problem, x), algebra).form()
