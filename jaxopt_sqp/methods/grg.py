"""The generalised reduced gradient method."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.methods.feasible import Advance, FeasiblePath, Memory, follow_tangent, tangent_step
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.parts.tangent import by_dependent_variables, choose_dependent
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.problem.regularity import touching


@dataclass(frozen=True)
class GRG(FeasiblePath):
    """The generalised reduced gradient method (Abadie and Carpentier; Lasdon and others, 1978).

    Each binding constraint has a slack, which is an independent variable, and a dependent variable
    chosen by pivoting. The independent variables take a Newton or quasi-Newton step on the reduced
    problem, and at each trial point Newton's method moves the dependent ones back to feasibility.

    Once an iterate is feasible, every later one is feasible and, within rounding, no worse. So a
    solve that is stopped early leaves a usable design.

    `Info.details` has the accepted `fraction` of the step and the `ending` of its search (a
    `parts.Ending`). For the point at which the step began, it has which variables were
    `dependent`, the `reduced_gradient` by the others, and the `slack_gradient` by each binding
    constraint's distance from its limit.

    Args:
        hessian: as for `SQP`. The model is kept in all the variables and reduced at each step, so
            it survives a change of the dependent ones.
    """

    def _own_memory(self, form: Form) -> Array:
        return jnp.zeros(form.n, bool)  # the dependent variables

    def _descend(self, form: Form, iterate: Iterate, memory: Memory, hessian: Array) -> Advance:
        point = iterate.point
        solution, considered = tangent_step(form, iterate, memory, hessian)
        at_low, at_high = touching(form, point, jnp.sqrt(iterate.gauge.tol))
        basis = choose_dependent(form, point.x, point.jacobian, at_low | at_high, memory.own)
        correct = by_dependent_variables(form, basis.held)
        advance = follow_tangent(form, iterate, memory, solution, considered, correct)
        reduced = basis.vectors @ point.gradient
        details = {
            "dependent": form.variables(basis.held),
            "reduced_gradient": form.variables(jnp.where(basis.held, 0, reduced)),
            "slack_gradient": form.by_constraint(
                jnp.where(at_low[: form.m], 1, -1) * basis.by_row(reduced)
            ),
        }
        return advance._replace(own=basis.held, details=advance.details | details)
