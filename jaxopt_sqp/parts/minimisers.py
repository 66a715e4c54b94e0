"""One step on weight·f + Σφ(c) within the bounds: by Newton's method, or by an Optax optimiser."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import count, epsilon, finite_or_zero, largest, length, norm
from jaxopt_sqp.parts.acceptance import SUFFICIENT, Judgement, Trial
from jaxopt_sqp.parts.curvature import Curvature
from jaxopt_sqp.parts.search import Outcome, search
from jaxopt_sqp.parts.terms import Terms
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.problem.inputs import ravel
from jaxopt_sqp.problem.kkt import ROUNDINGS, objective_rounding, rounding
from jaxopt_sqp.qp.program import QP

# A step goes at most this share of the way to a barrier's linearised limit.
TO_BARRIER = 0.99
LEAST_FRACTION = 1e-12
# Newton's steps are limited by a radius, since a weak penalty may have no minimum. It grows by the
# first factor, shrinks by the second after a failure, and is at most so many lengths.
RADIUS_GROWTH, RETREAT, MAX_RADIUS = 4, 100, 10


class Merit(NamedTuple):
    """The function to minimise. The objective is evaluated only if it `counts`, and only inside
    every barrier."""

    form: Form
    terms: Terms
    counts: Array
    guarded: bool

    def values(self, x: Array) -> tuple[Array, Array]:
        if not self.guarded:
            return self.form.values(x)
        constraints = self.form.constraints(x)
        wanted = self.counts & self.terms.inside(constraints)
        return lax.cond(wanted, self.form.objective, lambda _: self.form.number(0), x), constraints

    def linearise(self, x: Array, value: Array, constraints: Array) -> Point:
        if not self.guarded:
            return self.form.linearise(x, value, constraints)
        wanted = self.counts & self.terms.inside(constraints)
        gradient = lax.cond(wanted, self.form.gradient, jnp.zeros_like, x)
        return Point(x, value, constraints, gradient, self.form.jacobian(x))

    def total(self, value: Array, constraints: Array) -> Array:
        return jnp.where(self.counts, value, 0) + self.terms.total(constraints)

    def noise(self, point: Point) -> Array:
        """A change of the total that may be only rounding."""
        forces = jnp.abs(self.terms.multipliers(point.constraints))
        own = objective_rounding(point._replace(value=self.total(point.value, point.constraints)))
        return ROUNDINGS * (own + forces @ rounding(self.form, point))

    def gradient(self, point: Point) -> Array:
        """With the entries that a bound blocks set to zero."""
        form, x = self.form, point.x
        forces = self.terms.multipliers(point.constraints)
        gradient = point.gradient - form.pull(point.jacobian, forces)
        return jnp.where(jnp.where(gradient > 0, x <= form.lower, x >= form.upper), 0, gradient)


class Step(NamedTuple):
    outcome: Outcome
    multipliers: Array  # estimated for the new point
    evaluations: tuple[Array, Array, Array]  # beyond those of the outcome
    memory: Any


class _NewtonMemory(NamedTuple):
    model: Any
    radius: Array
    sides: Array


@dataclass(frozen=True)
class Newton:
    """Newton's method with a line search. BFGS stands in where there are no second derivatives."""

    def init(self, merit: Merit, point: Point, slope: Array) -> _NewtonMemory:
        sides = jnp.zeros(merit.form.rows - merit.form.m, np.int32)
        return _NewtonMemory(
            Curvature.of(merit.form, None).start(point, slope), length(point.x), sides
        )

    def restart(self, memory: _NewtonMemory, merit: Merit, point: Point) -> _NewtonMemory:
        return memory

    def learn(
        self, memory: _NewtonMemory, merit: Merit, old: Point, new: Point, multipliers: Array
    ) -> Any:
        curvature = Curvature.of(merit.form, None)
        return memory._replace(model=curvature.update(memory.model, old, new, multipliers))

    def step(self, memory: _NewtonMemory, merit: Merit, point: Point, estimates: Array) -> Step:
        form, terms, values = merit.form, merit.terms, point.constraints
        forces, weights = terms.multipliers(values), terms.curvatures(values, estimates)
        hessian = form.stiffen(_hessian(memory, merit, point, estimates), point.jacobian, weights)
        gradient = point.gradient - form.pull(point.jacobian, forces)
        low, high = (limits[form.m :] for limits in form.step_limits(point))
        no_rows, zeros = jnp.zeros((0, form.n), form.dtype), jnp.zeros_like(low)
        qp = QP(hessian, gradient, no_rows, low, high, no_rows[:, 0], zeros)
        solution = form.solve_qp(qp, memory.sides, norm(merit.gradient(point)) / memory.radius)
        step = finite_or_zero(solution.step)
        change = form.push(point.jacobian, step)
        before, noise = merit.total(point.value, values), merit.noise(point)

        def judge(trial: Trial) -> Judgement:
            gain = before - merit.total(trial.value, trial.constraints) + noise
            predicted = -trial.fraction * gradient @ step + noise
            return Judgement(gain >= SUFFICIENT * jnp.abs(predicted), gain, predicted)

        def correct(error: Array) -> Array:
            return solution.factor.solve(form.pull(point.jacobian, weights * error), zeros)[0]

        closing = largest(jnp.stack([-change, change]) / terms.slacks(values)) / TO_BARRIER
        first = 1 / jnp.maximum(jnp.maximum(closing, norm(step) / (2 * memory.radius)), 1)
        fractions = first, LEAST_FRACTION * first
        outcome = search(form, point, step, judge, fractions, correct, evaluate=merit.values)
        radius = _next_radius(memory.radius, outcome, first, norm(step), length(point.x))

        # Newton's estimate is free of the rounding that a stiff term magnifies.
        newton = forces - weights * change
        newton = jnp.where((newton * forces > 0) | (terms.low == terms.high), newton, 0)
        reached = jnp.where(outcome.judgement.accepted, outcome.constraints, values)
        blended = estimates + outcome.fraction * (newton - estimates)
        shortened = jnp.where(terms.walled, terms.multipliers(reached), blended)
        multipliers = jnp.where(outcome.fraction == 1, newton, shortened)
        evaluations = count(0), count(0), count(form.has_hessian)
        memory = memory._replace(radius=radius, sides=solution.sides)
        return Step(outcome, multipliers, evaluations, memory)


def _hessian(memory: _NewtonMemory, merit: Merit, point: Point, multipliers: Array) -> Array:
    """Of the Lagrangian, without the objective for as long as that does not count."""
    form, model = merit.form, Curvature.of(merit.form, None).model

    def of(form: Form) -> Array:
        return Curvature(form, model).matrix(memory.model, point, multipliers)

    if not merit.guarded:
        return of(form)
    return lax.cond(merit.counts, lambda: of(form), lambda: of(form.without_objective()))


def _next_radius(
    radius: Array, outcome: Outcome, first: Array, extent: Array, size: Array
) -> Array:
    kept = outcome.fraction / first
    shorter = jnp.maximum(outcome.fraction * extent, kept * radius)
    resized = jnp.where(kept < 1, shorter, RADIUS_GROWTH * radius)
    resized = jnp.where(outcome.judgement.accepted, resized, radius / RETREAT)
    return jnp.clip(resized, epsilon(size) ** 0.5 * size, MAX_RADIUS * size)


class _OptaxMemory(NamedTuple):
    state: Any
    scale: Array
    ceiling: Array  # the merit when the optimiser was started


@dataclass(frozen=True)
class Optax:
    """An Optax optimiser, which sees the user's variables and a merit of about unit slope.

    Bounds are kept by projection. An update is halved only if it leaves a barrier or makes the
    merit worse than it was when the optimiser started, so that momentum is left alone.
    """

    optimiser: Any

    def init(self, merit: Merit, point: Point, slope: Array) -> _OptaxMemory:
        state = self.optimiser.init(merit.form.variables(point.x))
        # Optax makes some counters and sizes in the default dtype, and then follows the gradient.
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
        return _OptaxMemory(state, slope, merit.total(point.value, point.constraints))

    def restart(self, memory: _OptaxMemory, merit: Merit, point: Point) -> _OptaxMemory:
        return self.init(merit, point, memory.scale)

    def learn(
        self, memory: _OptaxMemory, merit: Merit, old: Point, new: Point, multipliers: Array
    ) -> Any:
        return memory

    def step(self, memory: _OptaxMemory, merit: Merit, point: Point, estimates: Array) -> Step:
        import optax  # here, because it takes as long to import as a small solve takes to compile

        form, scale = merit.form, memory.scale
        gradient = merit.gradient(point)
        movable = (gradient != 0) | ((point.x > form.lower) & (point.x < form.upper))

        def project(x: Array) -> Array:
            return jnp.where(movable, jnp.clip(x, form.lower, form.upper), point.x)

        @jax.custom_jvp
        def scaled_merit(x: Array) -> Array:
            return merit.total(*merit.values(project(x))) / scale

        @scaled_merit.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            x = project(primals[0])
            at = merit.linearise(x, *merit.values(x))
            slope = finite_or_zero(jnp.where(x == primals[0], merit.gradient(at), 0))
            return merit.total(at.value, at.constraints) / scale, (slope / scale) @ tangents[0]

        before = merit.total(point.value, point.constraints)
        scaled = form.variables(gradient / scale)
        updates, state = optax.with_extra_args_support(self.optimiser).update(
            scaled,
            memory.state,
            form.variables(point.x),
            value=before / scale,
            grad=scaled,
            value_fn=lambda variables: scaled_merit(ravel(variables, form.dtype)),
        )
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, memory.state)
        step = jnp.where(movable, finite_or_zero(ravel(updates, form.dtype)), 0)
        ceiling = memory.ceiling + epsilon(step) ** 0.75 * (
            jnp.abs(memory.ceiling) + scale * length(point.x)
        )

        def judge(trial: Trial) -> Judgement:
            after = merit.total(trial.value, trial.constraints)
            return Judgement(after <= ceiling, before - after, before - after)

        fractions = form.number(1), form.number(LEAST_FRACTION)
        outcome = search(form, point, step, judge, fractions, None, 0.5, merit.values)
        reached = jnp.where(outcome.judgement.accepted, outcome.constraints, point.constraints)
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        trials = count(sum(number for _, number in searches))
        return Step(
            outcome,
            merit.terms.multipliers(reached),
            (trials, trials, count(0)),
            memory._replace(state=state),
        )
