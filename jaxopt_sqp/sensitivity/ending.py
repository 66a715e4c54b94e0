"""Whether the way in which a solve ended gives it a derivative, and the warning if it does not."""

import warnings
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import beneath
from jaxopt_sqp.optimality.doubts import Doubt
from jaxopt_sqp.problem.point import Units
from jaxopt_sqp.problem.solution import Solution, Status

# An obstacle to a derivative is one number. It is zero if there is none, a `Status` if the solve
# failed, `_KINK` if it ended on a kink, and `_KINK` less a `Doubt` if the derivative may be wrong.
_KINK = -1
_DOUBTS = {
    Doubt.WEAK_ROW: "a constraint or a bound is at its limit with a multiplier of zero, so the "
    "solution has a derivative on one side only. `certify` shows the slacks and the multipliers.",
    Doubt.NO_HESSIAN: "JAX's second derivative of the functions is not finite at the solution, as "
    "happens at a repeated eigenvalue or at the zero of a norm. Restate that term smoothly.",
    Doubt.INACCURATE: "the Hessian or the active constraints' Jacobian is too close to singular "
    "for this precision and tolerance, or JAX cannot compute it accurately, as at a repeated "
    "eigenvalue. Try float64, a smaller `tol`, or a small quadratic penalty.",
}


class Termination(NamedTuple):
    """What the derivative needs to know of how a solve ended."""

    units: Units
    smooth: Array  # false if the bundle method has ended on a kink
    subproblem: tuple[Array, Array] | None = None  # as `Method._last_subproblem`
    offset: Array | None = None  # from x to the solution of the problem whose kinks were smoothed


def ran_out(solution: Solution, ending: Termination) -> Array:
    """Whether the last subproblem stands in for a solution."""
    if ending.subproblem is None:
        return solution.steps < 0
    sides, multipliers = ending.subproblem
    stepped = (solution.status == Status.MAX_STEPS.value) & (solution.steps > 0)
    return stepped & sides[: len(multipliers)].any()


def obstacle_of(solution: Solution, ending: Termination) -> Array:
    on_kink = (solution.status == Status.SOLVED.value) & ~ending.smooth
    return solution.status * ~ran_out(solution, ending) + on_kink.astype(np.int32) * _KINK


def with_doubt(obstacle: Array, doubt: Array) -> Array:
    """The obstacle or, if there is none, the one that stands for the value of a `Doubt`."""
    return obstacle + (_KINK - doubt) * ((obstacle == 0) & (doubt != 0))


def warn_of(obstacle: Array) -> Array:
    """Warn if the obstacle is known, which it is not under `jit`.

    The obstacle is returned, so that a trace which uses the result keeps this call.
    """
    if (under := beneath(obstacle)) is None:
        return obstacle
    codes = np.asarray(under.values)
    for code in np.unique(codes[codes != 0]):
        who = f"{(codes == code).sum()} of {codes.size} solves" if codes.ndim else "a solve"
        warnings.warn(f"The derivative of {who} {_effect(code)}", RuntimeWarning, stacklevel=3)
    return obstacle


def _effect(code: int) -> str:
    if code > 0:
        return f"is zero, since it ended as {Status(code).name}. {Status(code).message}"
    if code < _KINK:
        return f"may be wrong, since {_DOUBTS[Doubt(_KINK - code)]}"
    return (
        "is zero, since it ended on a kink that cannot be smoothed, such as that of an eigenvalue "
        "or of `where`. Write the kink with `abs`, `maximum` or a norm, or restate it smoothly."
    )
