"""The generalised reduced gradient method."""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, norm
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.feasible.base import (
    FeasibleMemory,
    FeasiblePath,
    FeasibleStep,
    arrive_and_learn,
)
from jaxopt_sqp.methods.feasible.restoration import by_dependent_variables, choose_dependent
from jaxopt_sqp.methods.feasible.search import feasible_search, tangent_step
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.optimality.residuals import touching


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
        return xp.zeros(form.n, bool)  # the dependent variables

    def _idle_details(self, form: Form) -> dict[str, PyTree]:
        return super()._idle_details(form) | _report(
            form,
            self._own_memory(form),
            xp.zeros_like(form.limits.lower),
            xp.zeros_like(form.limits.low),
        )

    def _descend(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleStep:
        assert memory.own is not None
        point, curvature = iterate.point, Curvature.of(form, self.hessian)

        # 1. Give each binding constraint a dependent variable, and keep the last ones if they do.
        at_low, at_high = touching(form, point, xp.sqrt(iterate.criteria.tol))
        basis = choose_dependent(form, point.x, point.jacobian, at_low | at_high, memory.own)

        # 2. Reduce the gradient to the independent variables and the slacks.
        reduced = basis.vectors @ point.gradient
        by_slack = xp.where(at_low[: form.m], 1, -1) * basis.by_row(reduced)

        # 3. Take Newton's step on the reduced problem, freeing the slacks that want to grow.
        hessian = curvature.matrix(memory.estimate, point, memory.multipliers)
        tangent = tangent_step(form, iterate, hessian, memory.sides, memory.radius)

        # 4. Search along it. At each trial, Newton's method restores the dependent variables.
        restore = by_dependent_variables(form, basis.held)
        move = feasible_search(form, iterate, tangent, memory.radius, restore)

        # 5. Move, differentiate there, and update the Hessian model.
        memory = memory._replace(
            multipliers=tangent.multipliers, sides=tangent.sides, own=basis.held
        )
        details = {"ending": move.notes.ending} | _report(form, basis.held, reduced, by_slack)
        return arrive_and_learn(curvature, iterate, memory, move, norm(tangent.step), details)


def _report(form: Form, dependent: Array, reduced: Array, by_slack: Array) -> dict[str, PyTree]:
    return {
        "dependent": form.functions.variables(dependent),
        "reduced_gradient": form.functions.variables(xp.where(dependent, 0, reduced / form.scale)),
        "slack_gradient": form.functions.by_constraint(by_slack),
    }
