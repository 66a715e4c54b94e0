"""From one plan to the next, in closed loop."""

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

_WITHOUT_STAGES = "initial_state", "terminal_constraints", "boundary_constraints"


def shift(solution: Solution) -> Solution:
    """The warm start for one stage later: all moves up by a stage, and the last one is repeated."""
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
    """The plan for one stage later, after at most `steps` steps of SQP from `shift(plan)`.

    The result is the last iterate, whose inputs are within their bounds. Its status is `SOLVED`
    only if it passed the KKT test, and `MAX_STEPS` if the steps ran out first. Its derivative
    is then taken with the working set and the multipliers of the last subproblem.

    Args:
        problem: with the new `initial_state`, and any new `previous_input` or `args`.
        plan: the last result of `solve` or of `replan`.
    """
    shifted, changes = shift(plan), ("change_bounds", "change_constraints")
    rows = {len(a) for name in changes for a in jax.tree.leaves(shifted.multipliers.get(name))}
    if rows - {problem.horizon - (problem.previous_input is None)}:
        raise ValueError("Give `previous_input` from the first plan on, or to none of them.")
    return solve(problem, shifted, _RealTime(), tol, steps)


@dataclass(frozen=True)
class _RealTime(SQP):
    def _returns_its_last(self) -> bool:
        """A shifted plan may be feasible and yet far from optimal, so the best could never move."""
        return True

    def _last_subproblem(self, memory: SequentialMemory) -> tuple[Array, Array]:
        """With no working set if that step sought feasibility alone."""
        phase = memory.phase
        return xp.where(phase.restoring | phase.elastic, 0, memory.sides), memory.multipliers

    def _follows_kinks(self) -> bool:
        return False
