"""What a solve returns."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem.constraints import path_name

# A multiplier below this share of the largest plays no part in a conflict.
NEGLIGIBLE_SHARE = 1e-9
MAX_LISTED = 12


class Status(enum.IntEnum):
    """How a solve ended. Only `SOLVED` is a success."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    STALLED = 4
    NON_FINITE = 5
    INVALID_INPUT = 6
    STOPPED = 7

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


_MASKED = (
    "the usual cause is a NaN that `jnp.where` or `jnp.nansum` masks, as in data with gaps: the "
    "mask does not keep it out of the derivative. Fill the gaps first, as with `jnp.nan_to_num`, "
    "and keep the mask."
)
_NO_DERIVATIVE = (
    f"The values are finite, but a derivative is not, here or nearby. For that {_MASKED}"
)
_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.INFEASIBLE: "The violation has a local minimum here. Relax the constraints that "
    "conflict, or try other starts with `multistart`.",
    Status.UNBOUNDED: "The objective keeps falling at feasible points. Add the missing bound or "
    "constraint, or check the objective's sign.",
    Status.MAX_STEPS: "The step limit was reached. Raise `max_steps`, or pass this solution as the "
    "next start.",
    Status.STALLED: "No step makes progress, and the optimality conditions do not hold. If there "
    "is a kink here, write it with `abs`, `maximum` or a norm and not with `where`, or replace |u| "
    "by a new variable t with -t <= u <= t. Otherwise use float64, or loosen `tol`.",
    Status.NON_FINITE: "A function or its derivative is NaN or infinite at the start. If a "
    "value is, start elsewhere or add bounds that keep x where the functions are defined. If only "
    f"a derivative is, {_MASKED}",
    Status.INVALID_INPUT: "The start is not finite, a limit is NaN, or a lower limit is above its "
    "upper one. Call `solve` outside `jit` to learn which.",
    Status.STOPPED: "The callback ended the solve. To go on, pass this solution as the next start.",
}


class Evaluations(NamedTuple):
    """The number of points at which the functions and their derivatives were computed."""

    function: Array
    gradient: Array
    hessian: Array


class History(NamedTuple):
    """One row for each iterate. Row 0 is the start, and rows after `steps` repeat the last."""

    x: PyTree
    value: Array
    violation: Array
    stationarity: Array
    complementarity: Array
    step_norm: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of `solve`, as a pytree. A failed solve holds the best point that it saw.

    Attributes:
        x: the point, in the structure of the start.
        value: the objective there, or zero if there is none.
        multipliers: in the structure of the constraints: the derivative of the optimal value by
            each right-hand side.
        bound_multipliers: in the structure of x: the derivative of the optimal value by the
            active bound.
        status: a `Status`, as an integer array.
        steps: the number of steps taken.
        evaluations: counts of `function`, `gradient` and `hessian` evaluations.
        violation: the largest violation of a constraint.
        stationarity: the largest entry of the Lagrangian's gradient.
        complementarity: the largest product of a multiplier and its slack.
        history: the iterates, if `solve` was asked for them.
        accuracy: the tolerance of the KKT test: `tol`, or what rounding, the noise of a black
            box or a kink allowed. It is None in a solution that was stored without one.
    """

    x: PyTree
    value: Array
    multipliers: PyTree
    bound_multipliers: PyTree
    status: Array
    steps: Array
    evaluations: Evaluations
    violation: Array
    stationarity: Array
    complementarity: Array
    history: History | None = None
    accuracy: Array | None = None

    @property
    def success(self) -> Array:
        """Whether the KKT conditions were checked at `x`, and hold."""
        if (
            np.ndim(self.status) == 0
            and isinstance(self.status, jax.Array)
            and is_concrete(self.status)
        ):
            return jax.device_put(
                np.asarray(self.status) == Status.SOLVED.value
            )  # compiles nothing
        return self.status == Status.SOLVED.value

    @property
    def conflicts(self) -> list[str]:
        """After `INFEASIBLE`, the constraints and bounds that cannot be met together.

        This needs the values of one solve, so it is not available under `jit` or `vmap`.
        """
        if int(self.status) != Status.INFEASIBLE:
            return []
        bounds = named_entries("x", self.bound_multipliers)
        weights = named_entries("constraints", self.multipliers) + [
            (f"{'lower' if value > 0 else 'upper'} bound on {name}", value)
            for name, value in bounds
        ]
        least = NEGLIGIBLE_SHARE * max(abs(value) for _, value in weights)
        return [name for name, value in weights if abs(value) > least]

    def __repr__(self) -> str:
        if not is_concrete(self) or not isinstance(self.status, jax.Array | np.ndarray | np.number):
            return f"Solution(x={self.x}, status={self.status})"
        if self.status.ndim:
            codes, members = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, members, strict=True))
            return f"Solution: a batch of shape {self.status.shape}: {tally}"
        status, counts = Status(int(self.status)), self.evaluations
        lines = [
            f"Solution: {status.name} after {self.steps} steps",
            f"  value        {float(self.value):.8g}",
            f"  x            {_brief(self.x)}",
            f"  residuals    violation {float(self.violation):.1e}, stationarity "
            f"{float(self.stationarity):.1e}, complementarity {float(self.complementarity):.1e}",
            f"  evaluations  {counts[0]} function, {counts[1]} gradient, {counts[2]} Hessian",
        ]
        if self.success and self.accuracy is not None:
            lines[0] = f"{lines[0]}, to an accuracy of {float(self.accuracy):.0e}"
        if conflicts := self.conflicts:
            more = f" and {len(conflicts) - MAX_LISTED} more" * (len(conflicts) > MAX_LISTED)
            lines.append(f"  conflict     {', '.join(conflicts[:MAX_LISTED])}{more}")
        defined = np.isfinite(self.value) and np.isfinite(self.violation)
        advice = _NO_DERIVATIVE if status == Status.NON_FINITE and defined else status.message
        return "\n".join(lines if self.success else [*lines, f"  {advice}"])


def named_entries(root: str, tree: PyTree) -> list[tuple[str, float]]:
    """Each number in a pytree of concrete arrays, with a name such as `stress[2]`."""
    return [
        (path_name(root, path) + (str(list(index)) if index else ""), float(value))
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
        for index, value in np.ndenumerate(np.asarray(leaf))
    ]


def _brief(tree: PyTree) -> str:
    with np.printoptions(precision=6, threshold=10, edgeitems=2, suppress=True):
        text = str(jax.tree.map(lambda leaf: str(np.asarray(leaf)), tree))
    return " ".join(text.replace("\\n", " ").replace("'", "").split())
