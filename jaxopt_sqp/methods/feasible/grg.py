"""The generalised reduced gradient method.

This file has the steps of the descent. `base.py` has the first phase, which finds a feasible point,
`restoration.py` chooses and restores the dependent variables, and `search.py` has the line search.
A *form* holds the problem's flat functions and limits, in the scaled variables of the solve.
"""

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
    """The generalised reduced gradient method, whose iterates stay feasible.

    Choose it when a solve that is stopped early must leave a usable design. Once an iterate is
    feasible, every later one is feasible and, within rounding, no worse. It takes about three times
    as many evaluations as `SQP`, and it uses dense matrices.

    Each binding constraint gets a slack, which is an independent variable, and a dependent variable
    that is chosen by pivoting. The independent variables take a Newton or quasi-Newton step on the
    reduced problem. At each trial point, Newton's method then moves the dependent variables back to
    feasibility.

    `Info.details` has these entries, of which the last three describe the point where the step
    began:

    - `fraction`: the fraction of the step that was accepted.
    - `ending`: why the line search stopped, as the value of a `parts.Ending`.
    - `dependent`: which variables were dependent.
    - `reduced_gradient`: the objective's derivative with respect to each independent variable.
    - `slack_gradient`: its derivative with respect to each binding constraint's slack, which is the
      distance from the constraint's limit.

    Args:
        hessian: The model of the Lagrangian's Hessian, as for `SQP`. The default, None, is
            `Exact()` where JAX can compute that and compile it quickly, and otherwise `BFGS()`. The
            model is kept in all the variables and reduced at each step, so it survives a change of
            the dependent ones.

    Raises:
        TypeError: If `hessian` is not None or a Hessian model.

    References:
        - Abadie and Carpentier (1969), "Generalization of the Wolfe reduced gradient method to the
          case of nonlinear constraints".
        - Lasdon, Waren, Jain and Ratner (1978), "Design and testing of a generalized reduced
          gradient code for nonlinear programming".

    Examples:
        Minimise x₀ + x₁ on the circle of radius √2:

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.eq(lambda x: x @ x, 2))
        >>> print(jsqp.solve(problem, [1.0, -1.0], jsqp.GRG()).x.round(2))
        [-1. -1.]

        After a single step, the point is already lower and is still on the circle:

        >>> early = jsqp.solve(problem, [1.0, -1.0], jsqp.GRG(), max_steps=1)
        >>> print(early.value < 0, early.violation < 1e-4)
        True True
    """

    def _own_memory(self, form: Form) -> Array:
        """Return a mask of the variables that were dependent in the last step."""
        return xp.zeros(form.n, bool)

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

        # 1. Give each binding constraint a dependent variable, preferring those of the last step.
        at_low, at_high = touching(form, point, xp.sqrt(iterate.criteria.tol))
        basis = choose_dependent(form, point.x, point.jacobian, at_low | at_high, memory.own)

        # 2. Reduce the gradient to the independent variables and the slacks.
        reduced = basis.vectors @ point.gradient
        by_slack = xp.where(at_low[: form.m], 1, -1) * basis.by_row(reduced)

        # 3. Take Newton's step on the reduced problem, releasing any constraint whose multiplier
        # shows that its slack should grow.
        hessian = curvature.matrix(memory.estimate, point, memory.multipliers)
        tangent = tangent_step(form, iterate, hessian, memory.sides, memory.radius)

        # 4. Search along that step. At each trial point, Newton's method moves the dependent
        # variables back to feasibility.
        restore = by_dependent_variables(form, basis.held)
        move = feasible_search(form, iterate, tangent, memory.radius, restore)

        # 5. Move, differentiate there, and update the Hessian model.
        memory = memory._replace(
            multipliers=tangent.multipliers, sides=tangent.sides, own=basis.held
        )
        details = {"ending": move.notes.ending} | _report(form, basis.held, reduced, by_slack)
        return arrive_and_learn(curvature, iterate, memory, move, norm(tangent.step), details)


def _report(form: Form, dependent: Array, reduced: Array, by_slack: Array) -> dict[str, PyTree]:
    """Return GRG's own entries of `Info.details`, in the user's structure and units."""
    return {
        "dependent": form.functions.variables(dependent),
        "reduced_gradient": form.functions.variables(xp.where(dependent, 0, reduced / form.scale)),
        "slack_gradient": form.functions.by_constraint(by_slack),
    }
