"""Say what is wrong at the point of a solution: what is violated, not finite or in conflict.

Every solution carries `Details`, so even one that has come out of `jit` can name its constraints.
A stepwise solve, which runs in Python, can also afford to look further, and adds `Findings`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import ROW_ROUNDINGS
from jaxopt_sqp.reports.names import Entries, listed, number
from jaxopt_sqp.reports.tables import Report, Table

# A multiplier below this share of the largest plays no part in a conflict.
NEGLIGIBLE_SHARE = 1e-9
# The report of a failure lists at most this many violated constraints,
MAX_VIOLATED = 5
# and at most this many members of a conflict.
MAX_CONFLICTS = 12
# Weights that agree to this many bits count as equal, and keep the order of the constraints.
WEIGHT_BITS = 8

MASKED_NAN = (
    "The usual causes are a square root, a norm or a fractional power at zero, and a NaN that "
    "`jnp.where` or `jnp.nansum` masks, as in data with gaps. A mask does not keep a NaN out of "
    "the derivative, so fill the gaps first, as with `jnp.nan_to_num`, and keep the mask."
)


class Details(NamedTuple):
    """Flat vectors that describe the constraints at a solution. Infinity stands for NaN too."""

    values: Array
    limits: Array  # the nearest value that each constraint allows
    # The change in each constraint, and last in the objective, if every variable moved by its own
    # size. Dividing by it removes the constraint's units. It is -1 if the details are unknown, as
    # in a solution that was stored without them.
    slopes: Array


class Conflict(NamedTuple):
    """The evidence of an `INFEASIBLE` solve, in flat vectors."""

    x: Any
    multipliers: Any
    bound_multipliers: Any
    details: Details


@dataclass
class Findings:
    """What a stepwise solve has found out about its variables and its conflict."""

    start: np.ndarray
    idle: np.ndarray  # marks the variables that have no effect
    broken: np.ndarray  # marks the variables by which some derivative is not finite
    far: np.ndarray  # marks the variables that have run far away
    # Looks for a smaller conflict. That takes further solves, so it waits until someone asks.
    search: Callable[[], Conflict] | None = field(default=None, repr=False)

    @cached_property
    def conflict(self) -> Conflict | None:
        found, self.search = self.search and self.search(), None
        return found

    def __getstate__(self) -> dict[str, Any]:
        """Finish the search, because a pickle cannot hold the problem that it needs."""
        return {"conflict": self.conflict, **vars(self)}


class Member(NamedTuple):
    """A constraint or a bound that takes part in a conflict."""

    name: str
    place: int  # among the constraints, followed by the variables
    limit: float


def weightiest_first(multipliers: Any, slopes: Any) -> list[int]:
    """Return the places of the multipliers that are not negligible, by multiplier times slope."""
    sizes = abs(np.asarray(multipliers, float))
    found = np.flatnonzero(sizes > NEGLIGIBLE_SHARE * sizes.max(initial=0))
    mantissas, exponents = np.frexp((sizes * np.nan_to_num(abs(slopes)))[found])
    weights = np.ldexp(np.round(mantissas * 2**WEIGHT_BITS), exponents - WEIGHT_BITS)
    return found[np.argsort(-weights, kind="stable")].tolist()


def members_of(conflict: Conflict, rows: Entries, variables: Entries) -> list[Member]:
    """Return the members of a conflict, the weightiest first.

    A constraint weighs its multiplier times its slope, and a bound its multiplier times its value.
    Neither depends on units.
    """
    m, n = len(rows), len(variables)
    x, on_bounds = (np.asarray(a, float)[:n] for a in (conflict.x, conflict.bound_multipliers))
    multipliers = np.concatenate([conflict.multipliers, on_bounds])
    limits = np.concatenate([conflict.details.limits, x])
    order = weightiest_first(multipliers, np.concatenate([conflict.details.slopes[:m], x]))

    def name(index: int) -> str:
        side = "lower" if multipliers[index] > 0 else "upper"
        return rows.name(index) if index < m else f"{side} bound on {variables.name(index - m)}"

    return [Member(name(index), index, limits[index]) for index in order]


def conflict_table(members: list[Member], details: Details, variables: Entries) -> Table:
    values = np.concatenate([details.values, variables.values])
    rows = [(a.name, number(values[a.place]), number(a.limit)) for a in members[:MAX_CONFLICTS]]
    if details.slopes[-1] < 0:
        rows = [(name, "unknown", "unknown") for name, *_ in rows]
    return Table(("in conflict", "value", "limit"), rows, "<>>", len(members) - len(rows))


def violation_table(details: Details, rows: Entries, accuracy: float, shown: list[Member]) -> Table:
    """Return the most violated constraints, apart from those that a conflict has `shown`.

    They are ranked by violation over slope, which is how far the variables would have to move.
    """
    values, limits, slopes = (np.asarray(a, float)[: len(rows)] for a in details)
    violations, slopes = abs(values - limits), np.where(np.isfinite(slopes), slopes, 1)
    rounding = ROW_ROUNDINGS * np.finfo(details.values.dtype).eps * (slopes + abs(limits))
    violated = np.isfinite(values) & (violations > accuracy * np.minimum(slopes, 1) + rounding)
    violated[[a.place for a in shown[:MAX_CONFLICTS] if a.place < len(rows)]] = False
    with np.errstate(divide="ignore"):
        found = np.flatnonzero(violated)
        worst = found[np.argsort(-violations[found] / slopes[found], kind="stable")[:MAX_VIOLATED]]
    cells = [(rows.name(i), *map(number, (values[i], limits[i], violations[i]))) for i in worst]
    header = "also violated" if shown else "most violated", "value", "limit", "violation"
    return Table(header, cells, "<>>>", len(found) - len(worst))


def non_finite(
    value: float, values: np.ndarray, slopes: np.ndarray, rows: Entries, by: str = ""
) -> Report:
    """Name the functions that are not finite, or else those whose derivative `by` x is not.

    `values` and `slopes` are as in `Details`.
    """

    def functions(marks: np.ndarray) -> str:
        return listed([*filter(None, ["the objective" * int(marks[-1]), rows.marked(marks[:-1])])])

    if (marks := ~np.isfinite(np.append(values, value))).any():
        return [f"The value is NaN or infinite for {functions(marks)}."]
    if (marks := ~np.isfinite(slopes)).any():
        derivative = f"The derivative by {by}" if by else "The derivative"
        return [f"{derivative} is NaN or infinite for {functions(marks)}.", MASKED_NAN]
    return []


def variable_notes(findings: Findings, variables: Entries) -> Report:
    """Name the variables that have no effect, and those that have run far away."""
    notes: Report = []
    if idle := variables.marked(findings.idle):
        notes.append(
            f"There is no effect of {idle} on the objective or on any constraint, here or near "
            "the start. A variable has none if it is unused or rounded, or if the functions are "
            "flat in it."
        )
    if far := sorted(
        np.flatnonzero(findings.far[: len(variables)]).tolist(),
        key=lambda index: -abs(variables.values[index]),
    ):
        ends = findings.start[far[0]], variables.values[far[0]]
        others = f" So did {listed([variables.name(i) for i in far[1:6]], len(far) - 1)}."
        notes.append(
            f"{variables.name(far[0])} ran far away, from {number(ends[0], 3)} to "
            f"{number(ends[1], 3)}.{others * (len(far) > 1)} Is a bound or a constraint missing?"
        )
    return notes
