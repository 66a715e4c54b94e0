"""Decide whether the way in which a solve ended gives it a derivative, and warn if it does not.

The reason for a missing or doubtful derivative is called an *obstacle*. It is encoded as one
integer, so that compiled code can return it:

- 0 means that there is no obstacle.
- A positive number is the `Status` of a solve that failed.
- `_KINK` means that the solve ended on a kink that cannot be smoothed.
- `_KINK` minus the value of a `Doubt` means that there is a derivative, but it may be wrong.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import beneath
from jaxopt_sqp.optimality.doubts import Doubt
from jaxopt_sqp.problem.point import Units
from jaxopt_sqp.problem.solution import Solution, Status

# The obstacle of a solve that ended on a kink, which is a point where a function's slope jumps.
_KINK = -1
# For each doubt, the end of the warning "The derivative of a solve may be wrong, since ...".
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
    """What the derivative needs to know about how a solve ended."""

    units: Units  # the scales of the variables, the noise and the smoothing at the last point
    smooth: Array  # false if the bundle method has ended on a kink
    # The working set and the multipliers of the last QP subproblem, from `Method._last_subproblem`.
    # It is None unless the method takes its derivative from those when its steps run out.
    subproblem: tuple[Array, Array] | None = None
    # The step from x to the solution of the problem whose kinks were smoothed, if there is one.
    offset: Array | None = None


def ran_out(solution: Solution, ending: Termination) -> Array:
    """Return whether the steps ran out, and the last subproblem stands in for a solution.

    That needs a method which reports its subproblem, at least one step, and at least one constraint
    in the subproblem's working set.
    """
    if ending.subproblem is None:
        return solution.steps < 0
    sides, multipliers = ending.subproblem
    stepped = (solution.status == Status.MAX_STEPS.value) & (solution.steps > 0)
    return stepped & sides[: len(multipliers)].any()


def obstacle_of(solution: Solution, ending: Termination) -> Array:
    """Return the obstacle that follows from how the solve ended, or 0 if there is none."""
    on_kink = (solution.status == Status.SOLVED.value) & ~ending.smooth
    return solution.status * ~ran_out(solution, ending) + on_kink.astype(np.int32) * _KINK


def with_doubt(obstacle: Array, doubt: Array) -> Array:
    """Return the obstacle or, if there is none, the one that encodes this value of a `Doubt`."""
    return obstacle + (_KINK - doubt) * ((obstacle == 0) & (doubt != 0))


def warn_of(obstacle: Array) -> Array:
    """Warn about an obstacle, or a batch of them, unless its value is unknown as under `jit`.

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
    """Return the part of the warning that says what an obstacle does to the derivative, and why."""
    if code > 0:
        return f"is zero, since it ended as {Status(code).name}. {Status(code).message}"
    if code < _KINK:
        return f"may be wrong, since {_DOUBTS[Doubt(_KINK - code)]}"
    return (
        "is zero, since it ended on a kink that cannot be smoothed, such as that of an eigenvalue "
        "or of `where`. Write the kink with `abs`, `maximum` or a norm, or restate it smoothly."
    )
