"""The function f + Σφ(c) of penalty and barrier methods, and what they ask of its minimiser."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, PyTree
from jaxopt_sqp.methods.penalty.terms import Terms
from jaxopt_sqp.methods.search import LEAST_SHRINK, MAX_TRIALS, Outcome
from jaxopt_sqp.optimality.criteria import objective_rounding, rounding
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

Memory = TypeVar("Memory")

LEAST_FRACTION = LEAST_SHRINK**MAX_TRIALS


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Merit:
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


class Step(NamedTuple, Generic[Memory]):
    outcome: Outcome
    multipliers: Array  # estimated for the new point
    evaluations: Evaluations  # beyond those of the outcome
    memory: Memory


class Minimiser(Protocol[Memory]):
    def init(self, merit: Merit, point: Point, slope: Array) -> Memory: ...

    def restart(self, memory: Memory, merit: Merit, point: Point) -> Memory:
        """The memory for a new merit function."""

    def step(
        self, memory: Memory, merit: Merit, point: Point, estimates: Array
    ) -> Step[Memory]: ...

    def learn(
        self, memory: Memory, merit: Merit, old: Point, new: Point, multipliers: Array
    ) -> Memory:
        """The memory once the derivatives at the end of the step are known."""


class Optimiser(Protocol):
    """An Optax optimiser."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...
