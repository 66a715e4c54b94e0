"""Lengthen a step that a shift of the Hessian has held back.

A shift that outweighs negative curvature lets steps along it no more than double, so leaving a
saddle's neighbourhood takes dozens of them. The true model keeps falling there, so a second trial
goes on along the working set, until that model rises or another row is met.
"""

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, QPSolution
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import argmax, count, entry, finite_or_zero, norm, one_hot, select
from jaxopt_sqp.methods.search import Outcome, judged
from jaxopt_sqp.methods.sequential.base import Model
from jaxopt_sqp.methods.sequential.judge import Judge
from jaxopt_sqp.methods.sequential.steps import DESCEND
from jaxopt_sqp.problem.point import Point

# The extension is at most this many times as long as the step.
MAX_EXTENSION = 30


def extend(
    form: Form, point: Point, model: Model, solution: QPSolution, judge: Judge, outcome: Outcome
) -> tuple[Outcome, Array]:
    """The outcome of a search, or a better one farther on, and its working set."""
    held_back = (solution.factor.shift > model.least_shift) & (model.phase.kind == DESCEND)
    full = outcome.judgement.accepted & (outcome.fraction == 1) & (outcome.trials == 1)
    return flow.cond(
        held_back & full & ~(solution.elastic | judge.plan.pause),
        lambda: _better(form, point, model.qp, solution, judge, outcome),
        lambda: (outcome, solution.sides),
    )


def _better(
    form: Form, point: Point, qp: QP, solution: QPSolution, judge: Judge, outcome: Outcome
) -> tuple[Outcome, Array]:
    step, sides = _longer(form, qp, solution)
    x = form.limits.move(point.x, step)
    found = form.trial(x)
    judgement = judged(form, judge, outcome.fraction, found[:2])
    better = judgement.accepted & (judgement.gain > outcome.judgement.gain)
    outcome = outcome._replace(trials=outcome.trials + 1)
    longer = Outcome(x, *found, outcome.fraction, judgement, outcome.trials)
    return select(better, (longer, sides), (outcome, solution.sides))


def _longer(form: Form, qp: QP, solution: QPSolution) -> tuple[Array, Array]:
    step, sides = solution.step, solution.sides
    gradient = qp.gradient + form.curve(qp.hessian, step)
    direction = finite_or_zero(solution.factor.solve(gradient, xp.zeros_like(qp.low))[0])
    slope, curvature = gradient @ direction, direction @ form.curve(qp.hessian, direction)
    most = MAX_EXTENSION * norm(step) / norm(direction)
    wanted = finite_or_zero(xp.where(curvature * most > -slope, -slope / curvature, most))
    wanted = xp.maximum(wanted, 0)
    if not form.rows:
        return step + wanted * direction, sides
    at, rates = (form.push_rows(qp.jacobian, along) for along in (step, direction))
    room = xp.maximum(xp.where(rates > 0, qp.high - at, at - qp.low), 0) + qp.tolerance
    ratios = xp.where((sides == 0) & (rates != 0), room / abs(rates), np.inf)
    blocking = argmax(-ratios)
    distance = xp.minimum(wanted, entry(ratios, blocking))
    met = one_hot(form.rows, blocking) & (distance < wanted)
    sides = xp.where(met, -count(xp.sign(rates)), sides)
    return qp.on_held_bounds(step + distance * direction, sides), sides
