"""An Optax optimiser as the inner minimiser of penalty and barrier methods.

It minimises the *merit function* of `minimiser.py`, which is the objective plus the penalty or
barrier terms. Optax is JAX code, so it is called through `call_routine`, which compiles it even
when the rest of the solve runs on NumPy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, count, epsilon, finite_or_zero, length
from jaxopt_sqp.methods.penalty.minimiser import SHORTEST_TRIAL, InnerStep, Optimiser, Penalised
from jaxopt_sqp.methods.search import search
from jaxopt_sqp.parts.acceptance import Judgement, Trial
from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations
from jaxopt_sqp.traces.routines import call_routine


class _OptaxMemory(NamedTuple):
    """What the Optax minimiser remembers between steps."""

    state: PyTree  # the optimiser's own state
    scale: Array  # the size of the objective's gradient, by which the merit is divided
    ceiling: Array  # the merit when the optimiser was started, which no step may exceed


@dataclass(frozen=True)
class Optax:
    """An Optax optimiser as a `Minimiser`.

    The optimiser sees the scaled variables in the structure of the user's pytree, and a merit
    function that is scaled to a gradient of about one. Bounds are kept by projection. An update is
    halved only if it crosses a barrier or makes the merit worse than it was when the optimiser
    started. The merit may otherwise rise, so that momentum is not disturbed.
    """

    optimiser: Optimiser

    def init(self, merit: Penalised, point: Point, slope: Array) -> _OptaxMemory:
        state = call_routine(
            (self, "init"), self._init, unravel(point.x, merit.form.layout.variables)
        )
        return _OptaxMemory(state, slope, merit.total(point.value, point.constraints))

    def restart(self, memory: _OptaxMemory, merit: Penalised, point: Point) -> _OptaxMemory:
        """Start the optimiser afresh, with any schedule that it has, but keep the merit's scale."""
        return self.init(merit, point, memory.scale)

    def learn(
        self, memory: _OptaxMemory, merit: Penalised, old: Point, new: Point, multipliers: Array
    ) -> _OptaxMemory:
        return memory

    def step(
        self, memory: _OptaxMemory, merit: Penalised, point: Point, estimates: Array
    ) -> InnerStep:
        form, scale, gradient = merit.form, memory.scale, merit.gradient(point)
        before = merit.total(point.value, point.constraints)
        given = merit, memory, point.x, before, gradient
        step, state, trials = call_routine((self, "update"), self._update, *given)
        size = abs(memory.ceiling) + scale * length(point.x)
        ceiling = memory.ceiling + epsilon(step) ** 0.75 * size

        def judge(trial: Trial) -> Judgement:
            after = merit.total(trial.value, trial.constraints)
            return Judgement(after <= ceiling, before - after, before - after)

        fractions = form.number(1), form.number(SHORTEST_TRIAL)
        outcome = search(form, point, step, judge, fractions, None, 0.5, merit.values)
        reached = xp.where(outcome.judgement.accepted, outcome.constraints, point.constraints)
        spent = Evaluations(trials, trials, count(0))
        return InnerStep(
            outcome, merit.terms.multipliers(reached), spent, memory._replace(state=state)
        )

    def _init(self, variables: PyTree) -> PyTree:
        """Return the optimiser's first state, with each leaf as an array of a definite dtype."""
        # Optax creates some counters and step sizes in the default dtype, but its updates follow
        # the gradient's dtype. A loop's carry must keep its types, so `_update` casts back to
        # these.
        state = self.optimiser.init(variables)
        return jax.tree.map(lambda leaf: xp.asarray(leaf, xp.result_type(leaf)), state)

    def _update(
        self, merit: Penalised, memory: _OptaxMemory, start: Array, value: Array, gradient: Array
    ) -> tuple[Array, PyTree, Array]:
        """Return the optimiser's step, its new state, and the evaluations in its own line search.

        `value` and `gradient` are those of the merit at `start`. An optimiser with a line search is
        also given the merit as a function, which projects its argument onto the bounds.
        """
        import optax  # imported late, because the import takes longer than a small solve

        form, scale = merit.form, memory.scale
        movable = (gradient != 0) | ((start > form.limits.lower) & (start < form.limits.upper))

        def project(x: Array) -> Array:
            return xp.where(movable, form.limits.clip(x), start)

        @jax.custom_jvp
        def scaled_merit(x: Array) -> Array:
            return merit.total(*merit.values(project(x))) / scale

        @scaled_merit.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            x = project(primals[0])
            at = merit.linearise(x, *merit.values(x))
            slope = finite_or_zero(xp.where(x == primals[0], merit.gradient(at), 0))
            return merit.total(at.value, at.constraints) / scale, (slope / scale) @ tangents[0]

        scaled = unravel(gradient / scale, form.layout.variables)
        updates, state = optax.with_extra_args_support(self.optimiser).update(
            scaled,
            memory.state,
            unravel(start, form.layout.variables),
            value=value / scale,
            grad=scaled,
            value_fn=lambda variables: scaled_merit(ravel(variables, form.dtype)),
        )
        state = jax.tree.map(lambda new, old: xp.asarray(new, old.dtype), state, memory.state)
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        step = xp.where(movable, finite_or_zero(ravel(updates, form.dtype)), 0)
        return step, state, count(sum(number for _, number in searches))
