"""The merit function of the penalty and barrier methods, and the protocol of its minimisers.

The *merit function* is f + Σφ(c), where f is the objective and φ is a penalty or barrier term for
each constraint value c. `inner_newton.py` and `inner_optax.py` minimise it within the bounds. A
*form* holds the problem's flat functions and limits, in the scaled variables of the solve.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, PyTree
from jaxopt_sqp.methods.search import LEAST_SHRINK, MAX_TRIALS, Outcome
from jaxopt_sqp.optimality.criteria import objective_rounding, rounding
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

Memory = TypeVar("Memory")

# An inner line search gives up below this fraction of its first trial step, which is about 1e-12.
SHORTEST_TRIAL = LEAST_SHRINK**MAX_TRIALS


class Terms(NamedTuple):
    """The term φ for each constraint value, which is a shifted quadratic penalty or a barrier.

    The quadratic term is penalty / 2 · excess², where the excess is how far value − shift / penalty
    lies outside the limits. With the multipliers as shifts, this gives the augmented Lagrangian.

    The barrier term, at each finite limit, is −height·log(slack / unit), or height·unit / slack if
    `power` is 1.
    """

    low: Array  # the lower limit of each constraint
    high: Array  # the upper limit of each constraint
    penalty: Array  # the weight of each quadratic term
    shifts: Array  # the multipliers that shift the quadratic terms
    has_barrier: Array  # which constraints have a barrier in place of a quadratic term
    height: Array  # the weight that all the barriers share
    unit: Array  # a typical slack for each constraint
    power: Array  # 0 for the logarithmic barrier, and 1 for the inverse barrier

    def _excess(self, values: Array) -> Array:
        """Return how far each shifted value is above `high` (positive) or below `low`."""
        # The order of the subtractions keeps a small excess from being lost in a large limit.
        offset = self.shifts / self.penalty
        return xp.minimum(values - self.low - offset, 0) + xp.maximum(
            values - self.high - offset, 0
        )

    def slacks(self, values: Array) -> Array:
        """Return the distances to the lower and the upper limits, as two rows.

        A distance is infinite where there is no barrier.
        """
        return xp.where(
            self.has_barrier[None], xp.stack([values - self.low, self.high - values]), np.inf
        )

    def inside(self, values: Array) -> Array:
        """Return whether the values are strictly inside every barrier."""
        return (self.slacks(values) > 0).all()

    def _duals(self, slacks: Array) -> Array:
        """Return the multiplier that each barrier implies, which is −dφ/d(slack)."""
        return self.height / slacks * xp.where(self.power == 1, self.unit[None] / slacks, 1)

    def total(self, values: Array) -> Array:
        """Return Σφ, which is infinite unless the values are strictly inside every barrier."""
        ratios = self.slacks(values) / self.unit[None]
        barriers = xp.where(self.power == 1, 1 / ratios, -xp.log(ratios))
        quadratics = xp.where(self.has_barrier, 0, self.penalty / 2 * self._excess(values) ** 2)
        total = quadratics.sum() + self.height * xp.where(xp.isinf(ratios), 0, barriers).sum()
        return xp.where(self.inside(values), total, np.inf)

    def multipliers(self, values: Array) -> Array:
        """Return −φ′, the multipliers with which the Lagrangian has the gradient of f + Σφ."""
        implied = self._duals(self.slacks(values))
        return xp.where(
            self.has_barrier, implied[0] - implied[1], -self.penalty * self._excess(values)
        )

    def curvatures(self, values: Array, estimates: Array) -> Array:
        """Return φ″ for each constraint, to be used in Newton's step.

        A barrier's curvature is proportional to multiplier / slack. The multiplier is taken from
        `estimates` if that is larger than the one that the barrier implies. Otherwise, just after
        the height has been lowered, Newton's step would go through the limit.
        """
        slacks = self.slacks(values)
        implied = xp.maximum(self._duals(slacks), xp.stack([estimates, -estimates]))
        pressed = (self._excess(values) != 0) | (self.low == self.high)
        barriers = (1 + self.power) * (implied / slacks).sum(axis=0)
        return xp.where(self.has_barrier, barriers, self.penalty * pressed)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalised:
    """The merit function f + Σφ(c) of one inner problem.

    In a barrier method, the objective is evaluated only if it `counts` and the point is inside
    every barrier. Elsewhere its value and its gradient are taken to be zero.
    """

    form: Form
    terms: Terms
    counts: Array  # whether f is included, which it is not while a barrier method seeks the inside
    interior: bool = field(metadata={"static": True})  # whether this is a barrier method

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return the objective and the constraints at x."""
        if not self.interior:
            return self.form.values(x)
        constraints = self.form.functions.constraints(x)
        wanted = self.counts & self.terms.inside(constraints)
        value = flow.cond(
            wanted, lambda: self.form.functions.objective(x), lambda: self.form.number(0)
        )
        return value, constraints

    def linearise(self, x: Array, value: Array, constraints: Array) -> Point:
        """Return the point with these values, and with the gradient and the Jacobian at x."""
        if not self.interior:
            return self.form.linearise(x, value, constraints)
        wanted = self.counts & self.terms.inside(constraints)
        gradient = flow.cond(
            wanted, lambda: self.form.functions.gradient(x), lambda: xp.zeros_like(x)
        )
        return Point(x, value, constraints, gradient, self.form.jacobian(x), self.form.units.noise)

    def total(self, value: Array, constraints: Array) -> Array:
        """Return the merit, given the values of the objective and the constraints."""
        return xp.where(self.counts, value, 0) + self.terms.total(constraints)

    def noise(self, point: Point) -> Array:
        """Return the largest change in the merit that could be due to rounding error alone."""
        implied = xp.abs(self.terms.multipliers(point.constraints))
        own = objective_rounding(point._replace(value=self.total(point.value, point.constraints)))
        return ROUNDINGS * (own + implied @ rounding(self.form, point))

    def gradient(self, point: Point) -> Array:
        """Return the merit's gradient, with zeros for the variables that a bound blocks."""
        form, x = self.form, point.x
        implied = self.terms.multipliers(point.constraints)
        gradient = point.gradient - form.pull(point.jacobian, implied)
        return xp.where(form.limits.blocked(x, gradient), 0, gradient)


class InnerStep(NamedTuple, Generic[Memory]):
    """The result of one step of an inner minimiser."""

    outcome: Outcome  # the last trial of the line search
    multipliers: Array  # the estimates of the constraints' multipliers at the new point
    evaluations: Evaluations  # those made in addition to the trials of the line search
    memory: Memory  # the minimiser's memory after the step


class Minimiser(Protocol[Memory]):
    """A method that minimises a merit function within the bounds, one step at a time."""

    def init(self, merit: Penalised, point: Point, slope: Array) -> Memory:
        """Return the first memory. `slope` is the size of the objective's gradient."""

    def restart(self, memory: Memory, merit: Penalised, point: Point) -> Memory:
        """Return the memory with which to begin on a new merit function."""

    def step(
        self, memory: Memory, merit: Penalised, point: Point, estimates: Array
    ) -> InnerStep[Memory]:
        """Find a step from `point` and search along it. `estimates` are the latest multipliers."""

    def learn(
        self, memory: Memory, merit: Penalised, old: Point, new: Point, multipliers: Array
    ) -> Memory:
        """Return the memory updated with the derivatives at `new`, where the step ended."""


class Optimiser(Protocol):
    """The part of an Optax optimiser's interface that is used here."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...
