"""Whether the way in which a solve ended gives it a derivative."""

import warnings
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import beneath
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.problem.units import Units

# What keeps a solve from having a derivative is its status, or this. Zero is nothing.
_KINK = -1


class Ending(NamedTuple):
    """What the derivative needs to know of how a solve ended."""

    units: Units
    smooth: Array  # not on a kink
    subproblem: tuple[Array, Array] | None = None  # as `Method._last_subproblem`


def ran_out(solution: Solution, ending: Ending) -> Array:
    """Whether the last subproblem stands in for a solution."""
    if ending.subproblem is None:
        return solution.steps < 0
    sides, multipliers = ending.subproblem
    stepped = (solution.status == Status.MAX_STEPS.value) & (solution.steps > 0)
    return stepped & sides[: len(multipliers)].any()


def obstacle_of(solution: Solution, ending: Ending) -> Array:
    on_kink = (solution.status == Status.SOLVED.value) & ~ending.smooth
    return solution.status * ~ran_out(solution, ending) + on_kink.astype(np.int32) * _KINK


def warn_of(obstacle: Array) -> Array:
    """If it is known, which it is not under `jit`. It is handed on, so that a trace keeps this."""
    if (under := beneath(obstacle)) is None:
        return obstacle
    codes = np.asarray(under.values)
    for code in np.unique(codes[codes != 0]):
        cause = (
            "on a kink, where the optimality conditions have no derivative. Restate it smoothly."
        )
        if code != _KINK:
            cause = f"as {Status(code).name}. {Status(code).message}"
        who = f"{(codes == code).sum()} of {codes.size} solves" if codes.ndim else "a solve"
        message = f"The derivative of {who} is zero, since it ended {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return obstacle
