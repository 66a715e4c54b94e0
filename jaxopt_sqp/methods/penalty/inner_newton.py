"""Newton's method as the inner minimiser of penalty and barrier methods.

It minimises the *merit function* f + Σφ(c) of `minimiser.py` within the bounds, where φ is the
penalty or barrier term of a constraint value c. A *form* holds the problem's flat functions and
limits, in the scaled variables of the solve.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, to_boundary
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count, finite_or_zero, length, norm
from jaxopt_sqp.methods.curvature import Curvature, Estimate
from jaxopt_sqp.methods.penalty.minimiser import SHORTEST_TRIAL, InnerStep, Penalised
from jaxopt_sqp.methods.search import (
    TO_BOUNDARY,
    Outcome,
    linearisation_error,
    longest_fraction,
    next_radius,
    search,
)
from jaxopt_sqp.parts.acceptance import Judgement, Trial, armijo
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

# The radius is at most this multiple of max(1, ‖x‖∞), since a merit function with a weak penalty
# may have no minimum.
MAX_INNER_RADIUS = 2


class _NewtonMemory(NamedTuple):
    """What Newton's method remembers between steps."""

    estimate: Estimate | None  # the state of the BFGS model, or None for the exact Hessian
    radius: Array  # the length of step that has been working, which limits the next search
    sides: Array  # +1 for a variable held at its lower bound, -1 at its upper, else 0


@dataclass(frozen=True)
class NewtonMinimiser:
    """Newton's method with a line search, as a `Minimiser`.

    BFGS models the Lagrangian's Hessian if JAX cannot compute that, or would be slow to compile it.
    """

    def init(self, merit: Penalised, point: Point, slope: Array) -> _NewtonMemory:
        sides = xp.zeros(merit.form.rows - merit.form.m, np.int32)
        return _NewtonMemory(
            Curvature.of(merit.form, None).start(point, slope), length(point.x), sides
        )

    def restart(self, memory: _NewtonMemory, merit: Penalised, point: Point) -> _NewtonMemory:
        """Keep the memory, since the Lagrangian's Hessian does not depend on the penalty."""
        return memory

    def learn(
        self, memory: _NewtonMemory, merit: Penalised, old: Point, new: Point, multipliers: Array
    ) -> _NewtonMemory:
        curvature = Curvature.of(merit.form, None)
        return memory._replace(estimate=curvature.update(memory.estimate, old, new, multipliers))

    def step(
        self, memory: _NewtonMemory, merit: Penalised, point: Point, estimates: Array
    ) -> InnerStep:
        """Minimise a quadratic model of the merit within the bounds, and search along that step.

        The model's Hessian is that of the Lagrangian plus Jᵀ·diag(φ″)·J, for the constraints'
        Jacobian J. The first trial stops short of where the linearised constraints would reach a
        barrier.
        """
        form, terms, values = merit.form, merit.terms, point.constraints
        implied, weights = terms.multipliers(values), terms.curvatures(values, estimates)
        hessian = form.augment(_hessian(memory, merit, point, estimates), point.jacobian, weights)
        gradient = point.gradient - form.pull(point.jacobian, implied)
        low, high = (limits[form.m :] for limits in form.limits.step_limits(point))
        no_rows, zeros = xp.zeros((0, form.n), form.dtype), xp.zeros_like(low)
        qp = QP(hessian, gradient, no_rows, low, high, no_rows[:, 0], zeros)
        solution = form.solve_qp(qp, memory.sides, norm(merit.gradient(point)) / memory.radius)
        step = finite_or_zero(solution.step)
        change = form.push(point.jacobian, step)
        before, noise = merit.total(point.value, values), merit.noise(point)

        def judge(trial: Trial) -> Judgement:
            gain = before - merit.total(trial.value, trial.constraints) + noise
            return armijo(gain, -trial.fraction * gradient @ step + noise)

        def correct(last: Outcome) -> Array:
            """Return the second-order correction of a trial, for the constraints' curvature."""
            error = linearisation_error(form, point, last)
            return solution.factor.solve(form.pull(point.jacobian, weights * error), zeros)[0]

        inside = to_boundary(xp.stack([-change, change]) / terms.slacks(values), TO_BOUNDARY)
        first = xp.minimum(inside, longest_fraction(memory.radius, norm(step)))
        fractions = first, SHORTEST_TRIAL * first
        outcome = search(
            form, point, step, judge, fractions, correct if form.m else None, evaluate=merit.values
        )
        accepted, fraction = outcome.judgement.accepted, outcome.fraction
        radius = next_radius(
            memory.radius, norm(step), fraction, accepted, fraction < first, point.x
        )
        radius = xp.minimum(radius, MAX_INNER_RADIUS * length(point.x))

        # After a full step, the multipliers come from the linearised constraints. Those that the
        # constraints' new values imply would have their rounding error magnified by a large
        # penalty.
        newton = implied - weights * change
        newton = xp.where((newton * implied > 0) | (terms.low == terms.high), newton, 0)
        reached = xp.where(outcome.judgement.accepted, outcome.constraints, values)
        blended = estimates + outcome.fraction * (newton - estimates)
        shortened = xp.where(terms.has_barrier, terms.multipliers(reached), blended)
        multipliers = xp.where(outcome.fraction == 1, newton, shortened)
        evaluations = Evaluations(count(0), count(0), count(memory.estimate is None))
        memory = memory._replace(radius=radius, sides=solution.sides)
        return InnerStep(outcome, multipliers, evaluations, memory)


def _hessian(memory: _NewtonMemory, merit: Penalised, point: Point, multipliers: Array) -> Array:
    """Return the Lagrangian's Hessian or its model, without an objective that does not count."""
    form, model = merit.form, Curvature.of(merit.form, None).model

    def of(form: Form) -> Array:
        return Curvature(form, model).matrix(memory.estimate, point, multipliers)

    if not merit.interior:
        return of(form)
    return flow.cond(
        merit.counts, lambda: of(form), lambda: of(form.with_functions(has_objective=False))
    )
