"""The result of a solve, its status, and the report that it prints."""

import enum
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem import diagnosis
from jaxopt_sqp.problem.diagnosis import Conflict, Details, Findings, Member
from jaxopt_sqp.reports.names import Entries, brief
from jaxopt_sqp.reports.tables import Report, Reported, Table

# A printed solution has a row for each leaf of x, up to this many.
MAX_LEAVES = 100


class Status(enum.IntEnum):
    """How a solve ended. Only `SOLVED` is a success.

    `Solution.status` is an integer array, so that it can pass through `jit` and `vmap`. Compare it
    with these members, or convert it with `Status(int(solution.status))`.

    Attributes:
        SOLVED: The optimality conditions were checked at the returned point, and hold.
        INFEASIBLE: The constraints cannot be met near the returned point.
        UNBOUNDED: The objective keeps falling at feasible points.
        MAX_STEPS: The limit on steps was reached.
        STALLED: No step makes progress, although the optimality conditions do not hold.
        NON_FINITE: A function or its derivative is NaN or infinite at the start.
        INVALID_INPUT: A traced start is not finite, or traced limits are NaN or crossed.
        STOPPED: The callback ended the solve.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> solution = jsqp.solve(jsqp.Problem(lambda x: -x), 0.0)
        >>> jsqp.Status(int(solution.status)).name
        'UNBOUNDED'
    """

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
        """A sentence or two on what the status means, and on what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.INFEASIBLE: "The constraints cannot all be met near this point. Relax one of those in "
    "conflict, check their units, or try other starts with `multistart`.",
    Status.UNBOUNDED: "The objective keeps falling at feasible points. Add the missing bound or "
    "constraint, or check the objective's sign.",
    Status.MAX_STEPS: "The step limit was reached. Raise `max_steps`, or pass this solution as the "
    "next start.",
    Status.STALLED: "No step makes progress, and the optimality conditions do not hold. If there "
    "is a kink here, write it with `abs`, `maximum` or a norm and not with `where`, or replace |u| "
    "by a new variable t with -t <= u <= t. Otherwise use float64, or loosen `tol`.",
    Status.NON_FINITE: "A function or its derivative is NaN or infinite at the start. Start "
    "elsewhere, or add bounds that keep x where the functions are defined.",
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
class Solution(Reported):
    """The result of `solve`.

    Check `success` before you use the numbers. A failed solve holds the lowest feasible point that
    it saw, or else the least violated one. Print a solution for a report, which after a failure
    names the constraints and variables that are at fault. A notebook shows the report as HTML.

    A solution is a pytree, so it can leave `jit`, be batched by `vmap`, be carried through
    `lax.scan` and be pickled. Pass it to `solve` as the start for a warm start.

    Attributes:
        x: The point, in the structure of the start.
        value: The objective there, or zero if there is no objective.
        multipliers: The Lagrange multipliers, in the structure of the constraints. Each is the
            derivative of the optimal value by its constraint's right-hand side.
        bound_multipliers: The derivative of the optimal value by each variable's active bound, in
            the structure of x. It is zero for a variable that is not on a bound.
        status: How the solve ended: the value of a `Status`, as an integer array.
        steps: The number of steps that were taken.
        evaluations: The numbers of points at which the `function` values, their first derivatives
            (`gradient`) and the `hessian` were evaluated.
        violation: The largest violation of a constraint.
        stationarity: The largest entry of the Lagrangian's gradient.
        complementarity: The largest product of a multiplier and its constraint's slack.
        history: None, unless `solve` was given `history=True`. It then has the fields `x`, `value`,
            `violation`, `stationarity`, `complementarity` and `step_norm`, with a row for each
            iterate. Row 0 is the start, and the rows after `steps` repeat the last.
        accuracy: The tolerance that the optimality test used. It is `tol`, or the larger figure
            that rounding, the noise of a black box or a kink allowed. It is None in a solution that
            was stored without one.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x**2, {"floor": jsqp.ge(lambda x: x, 3)})
        >>> solution = jsqp.solve(problem, 5.0)
        >>> print(solution.success, solution.x.round(2), solution.multipliers["floor"].round(2))
        True 3.0 6.0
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
    _details: Details | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a solution that was pickled without details the structure of today's solutions.

        It can then still be carried through `lax.scan` as a warm start.
        """
        vars(self).update(state)
        if "_details" not in state and self.accuracy is not None:
            vars(self)["_details"] = self._blank_details()

    def _blank_details(self) -> Details:
        """Return details that are marked as unknown. They weigh all constraints alike."""
        batch, dtype = np.shape(self.value), np.asarray(self.value).dtype
        size = sum(math.prod(np.shape(a)[len(batch) :]) for a in jax.tree.leaves(self.multipliers))
        zeros = np.zeros((*batch, size), dtype)
        return Details(*jax.device_put((zeros, zeros, np.full((*batch, size + 1), -1, dtype))))

    @property
    def _findings(self) -> Findings | None:
        """What a stepwise solve has added. It is no field, so a copy made by JAX has none."""
        return vars(self).get("_found")

    def _with_findings(self, findings: Findings) -> "Solution":
        vars(self)["_found"] = findings
        return self

    @property
    def success(self) -> Array:
        """Whether the optimality conditions were checked at `x` and hold, as a boolean array."""
        single = isinstance(self.status, jax.Array) and not self.status.ndim
        if single and is_concrete(self.status):  # a comparison by JAX would have to be compiled
            return jax.device_put(np.asarray(self.status) == Status.SOLVED.value)
        return self.status == Status.SOLVED.value

    @property
    def conflicts(self) -> list[str]:
        """After `INFEASIBLE`, the names of constraints and bounds that cannot be met together.

        The weightiest come first, and the list is empty for any other status. After a direct call,
        the first use of this property spends up to a few seconds on making the list short. It needs
        the numbers of one solve, so it is not available inside `jit` or for a batch.
        """
        return [member.name for member in self._conflict()]

    def _conflict(self) -> list[Member]:
        if int(self.status) != Status.INFEASIBLE:
            return []
        rows, variables = Entries("constraints", self.multipliers), Entries("x", self.x)
        on_bounds, details = (
            Entries("x", self.bound_multipliers),
            self._details or self._blank_details(),
        )
        own = Conflict(variables.values, rows.values, on_bounds.values, details)
        smaller = self._findings and self._findings.conflict
        return diagnosis.members_of(smaller or own, rows, variables)

    def _report(self) -> Report:
        if not is_concrete(self) or not isinstance(self.status, jax.Array | np.ndarray | np.number):
            return [f"Solution(x={self.x}, status={self.status})"]
        if self.status.ndim:
            codes, members = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, members, strict=True))
            return [f"Solution: a batch of shape {self.status.shape}: {tally}"]
        title = f"Solution: {Status(int(self.status)).name} after {self.steps} step"
        title += "s" * int(self.steps != 1)
        if self.success and self.accuracy is not None:
            title += f", to an accuracy of {float(self.accuracy):.0e}"
        variables = Entries("x", self.x)
        failure = [] if self.success else self._failure(variables)
        notes = diagnosis.variable_notes(self._findings, variables) if self._findings else []
        return [title, *self._summary(variables), *failure, *notes]

    def _summary(self, variables: Entries) -> Report:
        """Return the figures of the solve, and the point. A single array goes among the figures."""
        leaves = [(name, brief(leaf)) for name, leaf in variables.leaves[:MAX_LEAVES]]
        single, counts = [name for name, _ in leaves] == ["x"], self.evaluations
        figures = [
            ("value", f"{float(self.value):.8g}"),
            *leaves * single,
            ("residuals", residuals(self.violation, self.stationarity, self.complementarity)),
            ("evaluations", f"{counts[0]} function, {counts[1]} gradient, {counts[2]} Hessian"),
        ]
        more = len(variables.leaves) - len(leaves)
        return [
            Table((), figures, "<<"),
            Table(("variable", "value"), leaves * (not single), "<<", more),
        ]

    def _failure(self, variables: Entries) -> Report:
        """Return what is wrong at the point, and what to do about it."""
        status, rows = Status(int(self.status)), Entries("constraints", self.multipliers)
        if status == Status.INVALID_INPUT:
            return [status.message]
        details, members = jax.device_get(self._details or self._blank_details()), self._conflict()
        by = variables.marked(self._findings.broken) if self._findings else ""
        # Where `Barrier` has not evaluated the objective, that is infinite and has no slope.
        skipped = details.slopes[-1] == 0 and not np.isfinite(details.values).all()
        value = float(self.value) if status == Status.NON_FINITE and not skipped else 0.0
        broken = diagnosis.non_finite(value, details.values, details.slopes, rows, by)
        tables = [
            diagnosis.conflict_table(members, details, variables),
            diagnosis.violation_table(details, rows, float(self.accuracy or 0), members),
        ]
        explained = status == Status.NON_FINITE and diagnosis.MASKED_NAN in broken
        return [*tables, *broken, *[status.message] * (not explained)]


def residuals(violation: Array, stationarity: Array, complementarity: Array) -> str:
    """Format the three residuals of the optimality conditions for a report."""
    return (
        f"violation {float(violation) + 0:.1e}, stationarity {float(stationarity):.1e}, "
        f"complementarity {float(complementarity):.1e}"
    )
