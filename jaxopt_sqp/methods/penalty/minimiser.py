"""The function f + Σφ(c) of penalty and barrier methods, its terms φ, and its minimiser."""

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

SHORTEST_TRIAL = LEAST_SHRINK**MAX_TRIALS


class Terms(NamedTuple):
    """One function φ of each constraint's value: a shifted quadratic penalty, or a barrier.

    The first is penalty / 2 · excess², where the excess is how far value − shift / penalty
    lies outside the limits. With the multipliers as shifts it is the augmented Lagrangian.
    The barrier is −height·log(slack), or height·unit / slack if `power` is 1, at each limit.
    """

    low: Array
    high: Array
    penalty: Array
    shifts: Array
    has_barrier: Array  # which constraints have a barrier
    height: Array
    unit: Array
    power: Array

    def _excess(self, values: Array) -> Array:
        # The order of the subtractions keeps a small excess from being lost in a large limit.
        offset = self.shifts / self.penalty
        return xp.minimum(values - self.low - offset, 0) + xp.maximum(
            values - self.high - offset, 0
        )

    def slacks(self, values: Array) -> Array:
        """To the lower and the upper limit of each barrier, and infinite where there is none."""
        return xp.where(
            self.has_barrier[None], xp.stack([values - self.low, self.high - values]), np.inf
        )

    def inside(self, values: Array) -> Array:
        return (self.slacks(values) > 0).all()

    def _duals(self, slacks: Array) -> Array:
        return self.height / slacks * xp.where(self.power == 1, self.unit[None] / slacks, 1)

    def total(self, values: Array) -> Array:
        ratios = self.slacks(values) / self.unit[None]
        barriers = xp.where(self.power == 1, 1 / ratios, -xp.log(ratios))
        quadratics = xp.where(self.has_barrier, 0, self.penalty / 2 * self._excess(values) ** 2)
        total = quadratics.sum() + self.height * xp.where(xp.isinf(ratios), 0, barriers).sum()
        return xp.where(self.inside(values), total, np.inf)

    def multipliers(self, values: Array) -> Array:
        """−φ′: the multipliers with which the Lagrangian has the same gradient as the sum."""
        implied = self._duals(self.slacks(values))
        return xp.where(
            self.has_barrier, implied[0] - implied[1], -self.penalty * self._excess(values)
        )

    def curvatures(self, values: Array, estimates: Array) -> Array:
        """φ″. A barrier takes its dual from the last multiplier if that is larger, since just
        after it is lowered, its own curvature would send Newton's step through the limit."""
        slacks = self.slacks(values)
        implied = xp.maximum(self._duals(slacks), xp.stack([estimates, -estimates]))
        pressed = (self._excess(values) != 0) | (self.low == self.high)
        barriers = (1 + self.power) * (implied / slacks).sum(axis=0)
        return xp.where(self.has_barrier, barriers, self.penalty * pressed)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalised:
    """The function to minimise. The objective is evaluated only if it `counts`, and only inside
    every barrier."""

    form: Form
    terms: Terms
    counts: Array
    interior: bool = field(metadata={"static": True})

    def values(self, x: Array) -> tuple[Array, Array]:
        if not self.interior:
            return self.form.values(x)
        constraints = self.form.functions.constraints(x)
        wanted = self.counts & self.terms.inside(constraints)
        value = flow.cond(
            wanted, lambda: self.form.functions.objective(x), lambda: self.form.number(0)
        )
        return value, constraints

    def linearise(self, x: Array, value: Array, constraints: Array) -> Point:
        if not self.interior:
            return self.form.linearise(x, value, constraints)
        wanted = self.counts & self.terms.inside(constraints)
        gradient = flow.cond(
            wanted, lambda: self.form.functions.gradient(x), lambda: xp.zeros_like(x)
        )
        return Point(x, value, constraints, gradient, self.form.jacobian(x), self.form.units.noise)

    def total(self, value: Array, constraints: Array) -> Array:
        return xp.where(self.counts, value, 0) + self.terms.total(constraints)

    def noise(self, point: Point) -> Array:
        """A change of the total that may be only rounding."""
        implied = xp.abs(self.terms.multipliers(point.constraints))
        own = objective_rounding(point._replace(value=self.total(point.value, point.constraints)))
        return ROUNDINGS * (own + implied @ rounding(self.form, point))

    def gradient(self, point: Point) -> Array:
        """With the entries that a bound blocks set to zero."""
        form, x = self.form, point.x
        implied = self.terms.multipliers(point.constraints)
        gradient = point.gradient - form.pull(point.jacobian, implied)
        return xp.where(form.limits.blocked(x, gradient), 0, gradient)


class InnerStep(NamedTuple, Generic[Memory]):
    outcome: Outcome
    multipliers: Array  # estimated for the new point
    evaluations: Evaluations  # beyond those of the outcome
    memory: Memory


class Minimiser(Protocol[Memory]):
    def init(self, merit: Penalised, point: Point, slope: Array) -> Memory: ...

    def restart(self, memory: Memory, merit: Penalised, point: Point) -> Memory:
        """The memory for a new merit function."""

    def step(
        self, memory: Memory, merit: Penalised, point: Point, estimates: Array
    ) -> InnerStep[Memory]: ...

    def learn(
        self, memory: Memory, merit: Penalised, old: Point, new: Point, multipliers: Array
    ) -> Memory:
        """The memory once the derivatives at the end of the step are known."""


class Optimiser(Protocol):
    """An Optax optimiser."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...
