"""Model predictive control: turn the plan for one time step into the plan for the next.

A *plan* is the `Solution` of a `ControlProblem`, and a *stage* is one time step of its horizon.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.control.problem import ControlProblem
from jaxopt_sqp.control.trajectory import Trajectory
from jaxopt_sqp.methods.sequential.base import SequentialMemory
from jaxopt_sqp.methods.sequential.sqp import SQP
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.solve import solve

# The multipliers and excesses of these fields have no axis for the stages, so they do not shift.
_WITHOUT_STAGES = "initial_state", "terminal_constraints", "boundary_constraints"


def shift(solution: Solution) -> Solution:
    """Move a solution forward by one stage, to make a warm start for the next time step.

    The states, the inputs and their multipliers lose their first stage, and their last stage is
    repeated. Whatever has no axis for the stages, such as the shared unknowns, stays as it is. Pass
    the result to `solve` to solve the next problem fully, or use `replan` to limit the work.

    Args:
        solution: The result of `solve` or `replan` for a `ControlProblem`.

    Returns:
        A `Solution` whose `x`, `multipliers` and `bound_multipliers` are shifted. Its other fields,
        such as `value` and `status`, still describe the original solution.

    Raises:
        TypeError: If `solution` is not the solution of a `ControlProblem`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.control import ControlProblem, shift
        >>> problem = ControlProblem(
        ...     dynamics=lambda state, input: state + input,
        ...     stage_cost=lambda state, input: state**2 + input**2,
        ...     terminal_cost=lambda state: state**2,
        ...     initial_state=5.0,
        ...     horizon=2,
        ... )
        >>> plan = jsqp.solve(problem, problem.rollout(jnp.zeros(2)))
        >>> print(plan.x.states.round(2))
        [5. 2. 1.]
        >>> print(shift(plan).x.states.round(2))
        [2. 1. 1.]
    """
    if not isinstance(getattr(solution, "x", None), Trajectory):
        raise TypeError("`shift` takes the Solution of a ControlProblem.")

    def moved(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), tree)

    def by_field(fields: dict[str, PyTree]) -> dict[str, PyTree]:
        return {name: a if name in _WITHOUT_STAGES else moved(a) for name, a in fields.items()}

    def trajectory(x: Trajectory) -> Trajectory:
        return Trajectory(
            moved(x.states), moved(x.inputs), x.shared, x.excess and by_field(x.excess)
        )

    # State 1 becomes the initial state, so it keeps the multiplier of the equation that set it.
    first = jax.tree.map(lambda a: a[0], solution.multipliers["dynamics"])
    return replace(
        solution,
        x=trajectory(solution.x),
        multipliers=by_field(solution.multipliers) | {"initial_state": first},
        bound_multipliers=trajectory(solution.bound_multipliers),
    )


def replan(
    problem: ControlProblem, plan: Solution, steps: int = 1, tol: float | None = None
) -> Solution:
    """Compute the plan for the next time step, with at most `steps` steps of SQP.

    The solve starts from `shift(plan)`. Use it in a control loop that has a limited time for each
    step. With `steps=1` it is the real-time iteration, which improves the plan a little at each
    time step instead of solving each problem fully.

    If the steps run out, the derivative of the result is taken at the last iterate, with the
    working set and the multipliers of the last quadratic subproblem. That derivative leaves out how
    the result depends on `plan`.

    Args:
        problem: The problem at the next time step, with the new `initial_state` and any new
            `previous_input` or `args`. Make it with `ControlProblem.replace`.
        plan: The last result of `solve` or `replan`. Do not shift it first.
        steps: The largest number of SQP steps to take.
        tol: The tolerance of the KKT test. None means the default of `solve`.

    Returns:
        A `Solution` at the last iterate, whose inputs are within their bounds. Its status is
        `SOLVED` only if it passed the KKT test, and `MAX_STEPS` if the steps ran out first.

    Raises:
        TypeError: If `plan` is not the solution of a `ControlProblem`.
        ValueError: If the problem has `change_bounds` or `change_constraints`, and only one of
            `problem` and the problem that gave `plan` has a `previous_input`.

    References:
        Diehl, Bock and Schlöder, "A real-time iteration scheme for nonlinear optimization in
        optimal feedback control", SIAM Journal on Control and Optimization, 2005.

    Examples:
        The best first input for this problem is −0.6 times the state.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.control import ControlProblem, replan
        >>> problem = ControlProblem(
        ...     dynamics=lambda state, input: state + input,
        ...     stage_cost=lambda state, input: state**2 + input**2,
        ...     terminal_cost=lambda state: state**2,
        ...     initial_state=5.0,
        ...     horizon=2,
        ... )
        >>> plan = jsqp.solve(problem, problem.rollout(jnp.zeros(2)))
        >>> print(plan.x.inputs.round(2))
        [-3. -1.]
        >>> plan = replan(problem.replace(initial_state=2.5), plan)
        >>> print(plan.x.inputs.round(2))
        [-1.5 -0.5]
    """
    shifted, changes = shift(plan), ("change_bounds", "change_constraints")
    rows = {len(a) for name in changes for a in jax.tree.leaves(shifted.multipliers.get(name))}
    if rows - {problem.horizon - (problem.previous_input is None)}:
        raise ValueError("Give `previous_input` from the first plan on, or to none of them.")
    return solve(problem, shifted, _RealTime(), tol, steps)


@dataclass(frozen=True)
class _RealTime(SQP):
    """The variant of SQP that `replan` runs, whose result is of use before it has converged."""

    def _returns_its_last(self) -> bool:
        """Return True, so that an unfinished solve gives its last iterate and not its best one.

        A shifted plan may be feasible and yet far from optimal. It would then rank above any
        slightly infeasible iterate, and the plan might never change.
        """
        return True

    def _last_subproblem(self, memory: SequentialMemory) -> tuple[Array, Array]:
        """Return the working set and the multipliers of the last quadratic subproblem.

        They define the derivative of an unfinished solve. The working set is empty if the last step
        only sought feasibility.
        """
        phase = memory.phase
        return xp.where(phase.restoring | phase.elastic, 0, memory.sides), memory.multipliers

    def _follows_kinks(self) -> bool:
        """Return False, so that a stall on a kink starts no smoothing and no bundle method."""
        return False
