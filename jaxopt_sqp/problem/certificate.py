"""The result of `certify`, and the sensitivity report that it prints."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem.diagnosis import non_finite
from jaxopt_sqp.problem.solution import residuals
from jaxopt_sqp.reports.names import Entries, number
from jaxopt_sqp.reports.tables import Report, Reported, Table

# Each table of the report has at most this many rows.
MAX_ROWS = 100


class Verdict(enum.IntEnum):
    """What the optimality conditions say of a point, as `certify` finds it.

    A KKT point is a feasible point at which multipliers of the right signs balance the objective's
    gradient.

    Attributes:
        MINIMUM: A KKT point with positive curvature, and so a strict local minimum.
        NOT_MINIMUM: A KKT point with a feasible direction of negative curvature, such as a saddle.
        INCONCLUSIVE: A KKT point whose second derivatives do not decide, or do not exist.
        NOT_STATIONARY: A feasible point that is not a KKT point.
        INFEASIBLE: A constraint or a bound is violated, or a function is not finite.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> saddle = jsqp.Problem(lambda x: x[0] ** 2 - x[1] ** 2)
        >>> jsqp.certify(saddle, [0.0, 0.0]).verdict.name
        'NOT_MINIMUM'
    """

    MINIMUM = 0
    NOT_MINIMUM = 1
    INCONCLUSIVE = 2
    NOT_STATIONARY = 3
    INFEASIBLE = 4


_MEANINGS = {
    Verdict.MINIMUM: "a KKT point with positive curvature, so a strict local minimum",
    Verdict.NOT_MINIMUM: "a KKT point with a feasible direction of negative curvature",
    Verdict.INCONCLUSIVE: "a KKT point whose second derivatives do not decide",
    Verdict.NOT_STATIONARY: "feasible, but no multipliers of the right signs balance the gradient",
    Verdict.INFEASIBLE: "a constraint or a bound is violated, or a function is not finite",
}


class Rows(NamedTuple):
    """Flat vectors for the report, with an entry for each constraint and then for each variable."""

    values: Array
    low: Array
    high: Array
    effects: Array  # as `Certificate` defines them
    violated: Array
    slopes: Array  # as in `diagnosis.Details`, and so only for the constraints and the objective


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Certificate(Reported):
    """The result of `certify`, as a pytree.

    Print it for a sensitivity report, which shows each variable beside its bounds and each
    constraint beside its limit. The constraints are ranked by their *effect*: the size of a
    constraint's gradient times its multiplier, relative to the size of the objective's gradient.
    Both gradients are taken by relative changes of the variables, so no units matter. An effect of
    one means that the constraint holds back as much as the whole objective pulls.

    Attributes:
        value: The objective at the point.
        violation: The largest violation of a constraint or a bound.
        stationarity: The largest entry of the Lagrangian's gradient.
        complementarity: The largest product of a multiplier and its slack.
        multipliers: The shadow prices of the constraints, in their structure. At a point that is
            not stationary they are least-squares estimates, and one of the wrong sign marks a
            constraint that the point should move away from.
        bound_multipliers: The same for the bounds, in the structure of x.
        slacks: The distance from each constraint's value to its nearer limit. It is negative where
            the constraint is violated.
        bound_slacks: The same for the bounds.
        active: Which constraints are at a limit.
        active_bounds: Which variables are on a bound.
        independent: Whether the gradients of the active constraints are linearly independent.
        strictly_complementary: Whether every active inequality has a multiplier other than zero.
        curvature: The least eigenvalue of the Lagrangian's Hessian, along the constraints and
            bounds that have a multiplier. It is infinite if those fix the point, and NaN if there
            are no second derivatives.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> limits = {"floor": jsqp.ge(lambda x: x, 3), "ceiling": jsqp.le(lambda x: x, 10)}
        >>> certificate = jsqp.certify(jsqp.Problem(lambda x: x**2, limits), 3.0)
        >>> print(certificate.active["floor"], certificate.slacks["ceiling"])
        True 7.0
    """

    _code: Array
    value: Array
    violation: Array
    stationarity: Array
    complementarity: Array
    multipliers: PyTree
    bound_multipliers: PyTree
    slacks: PyTree
    bound_slacks: PyTree
    active: PyTree
    active_bounds: PyTree
    independent: Array
    strictly_complementary: Array
    curvature: Array
    _rows: Rows | None = None  # None in a certificate that was stored without them

    @property
    def verdict(self) -> Verdict | Array:
        """The `Verdict` on the point. Inside `jit` or for a batch, it is an array of integers."""
        single = is_concrete(self._code) and getattr(self._code, "shape", None) == ()
        return Verdict(int(self._code)) if single else self._code

    @property
    def differentiable(self) -> Array:
        """Whether the solution depends smoothly on the data here, so its derivative is right."""
        return (
            (self._code == Verdict.MINIMUM.value) & self.independent & self.strictly_complementary
        )

    def _report(self) -> Report:
        verdict = self.verdict
        if not isinstance(verdict, Verdict):
            return [f"Certificate(verdict={verdict})"]
        yes = {True: "yes", False: "no"}
        figures = [
            ("value", f"{float(self.value):.8g}"),
            ("residuals", residuals(self.violation, self.stationarity, self.complementarity)),
            ("independent gradients", yes[bool(self.independent)]),
            ("strict complementarity", yes[bool(self.strictly_complementary)]),
            ("least curvature", number(float(self.curvature), 4)),
        ]
        names = Entries("constraints", self.slacks)
        notes: Report = []
        if (rows := jax.device_get(self._rows)) is not None:
            notes = non_finite(float(self.value), rows.values[: len(names)], rows.slopes, names)
        if verdict == Verdict.NOT_STATIONARY and not self.independent:
            notes.append("With dependent gradients, even a minimum may have no multipliers.")
        title = f"{verdict.name}: {_MEANINGS[verdict]}"
        return [title, Table((), figures, "<<"), *self._tables(names, rows), *notes]

    def _tables(self, constraints: Entries, rows: Rows | None) -> tuple[Table, Table]:
        """Return the table of the constraints, and that of the variables."""
        variables, m = Entries("x", self.bound_slacks), len(constraints)
        prices = Entries("", (self.multipliers, self.bound_multipliers)).values
        active = Entries("", (self.active, self.active_bounds)).values > 0
        # The rows end with any variables that soft constraints have added.
        columns = rows[:5] if rows else [*[np.nan * prices] * 4, np.zeros_like(active)]
        values, low, high, effects, violated = (np.asarray(a)[: len(prices)] for a in columns)
        # Violated rows come first, and then active ones by their effect.
        order = np.lexsort((-np.nan_to_num(effects), ~active, ~violated))

        def cells(row: int) -> list[str]:
            limits = ["" if np.isinf(limit[row]) else number(limit[row]) for limit in (low, high)]
            price = [number(prices[row]), number(effects[row], 2)] if prices[row] else ["", ""]
            state = "violated" if violated[row] else "active" * int(active[row])
            return [limits[0], number(values[row]), limits[1], *price, state]

        def table(title: str, entries: Entries, first: int, shown: np.ndarray) -> Table:
            header = title, "lower", "value", "upper", "shadow price", "effect", ""
            found = [[entries.name(row - first), *cells(row)] for row in shown]
            return Table(header, found, "<>>>>><", len(entries) - len(shown))

        return (
            table("constraint", constraints, 0, order[order < m][:MAX_ROWS]),
            table("variable", variables, m, np.sort(order[order >= m][:MAX_ROWS])),
        )
