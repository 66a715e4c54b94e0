"""Line-search sequential quadratic programming: Nocedal and Wright's Algorithm 18.3.

`SQP._advance` shows the whole algorithm, and `base.py` has the parts that it shares with the
trust-region method. A *form* is the problem on flat vectors. Its *rows* are the constraints,
followed by the variables if there are bounds. A *shift* is a multiple of the identity that is added
to a Hessian that is not positive. A *lead* is a descent step that the KKT test found while it was
probing a point.
"""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, QPSolution
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    argmax,
    count,
    entry,
    finite_or_zero,
    length,
    norm,
    one_hot,
    select,
)
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.iterate import Info, Iterate
from jaxopt_sqp.methods.search import (
    REACH,
    Outcome,
    arrive,
    correction_by,
    fractions_of,
    judged,
    next_radius,
    search,
)
from jaxopt_sqp.methods.sequential.base import (
    Model,
    SequentialMemory,
    SequentialQP,
    SequentialStep,
    hessian_multipliers,
    quadratic_model,
)
from jaxopt_sqp.methods.sequential.steps import DESCEND, SHORT_FRACTION, Judge
from jaxopt_sqp.parts.acceptance import Acceptance, CostRatio, L1Merit
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.parts.line_search import Backtracking
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Status

# `extend` adds at most this many times the length of the QP's step.
MAX_EXTENSION = 30


@dataclass(frozen=True)
class SQP(SequentialQP):
    """Sequential quadratic programming with a line search.

    This method solves the most problems in the fewest steps, and it is the default for small dense
    ones. It also makes good use of a warm start. With thousands of variables or inequalities,
    `InteriorPoint` is usually faster.

    Each step minimises a quadratic model of the Lagrangian subject to the linearised constraints:

    ```text
    minimise    ∇f(x)ᵀd + dᵀHd / 2
    subject to  low ≤ c(x) + J(x)d ≤ high and lower ≤ x + d ≤ upper
    ```

    Here f is the objective, c the constraints, J their Jacobian, and H the Hessian of the
    Lagrangian or a model of it. The method then backtracks along d until the acceptance rule is
    satisfied. If the linearised constraints cannot be met, the step violates them at a penalty. If
    such steps make no progress, the method sets the objective aside until it has reduced the
    violation.

    `Info.details` has the `fraction` of d that was accepted, and the `radius` that limited the
    search, whose first trial is at most ten radii away.

    Args:
        hessian: The source of H: `Exact()`, `BFGS()`, `LBFGS()`, `SR1()`, `SR1Positive()`,
            `GaussNewton()` or your own `HessianModel`. `None` means `Exact()`, or `BFGS()` if JAX
            cannot differentiate the functions twice or would be slow to compile their Hessian.
        acceptance: The test of a trial point: `L1Merit()`, `MultiplierMerit()` or `Filter()` from
            `jaxopt_sqp.parts`, or your own `Acceptance`. The default asks for a sufficient decrease
            of the ℓ1 merit function.
        line_search: A `parts.Backtracking`, which says what follows a rejected trial. The default
            tries a second-order correction, and then shortens the step by interpolation.
        scaling: Whether a quasi-Newton model starts at the problem's own scale, as it does by
            default. With `False` it starts at the identity.

    Raises:
        TypeError: If `hessian`, `acceptance` or `line_search` is not a part of the right kind.
        ValueError: If `acceptance` is `CostRatio()`, which needs a trust region.

    References:
        Nocedal and Wright, *Numerical Optimization*, second edition, 2006, Algorithm 18.3.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> print(jsqp.solve(problem, [1.0, 0.0], jsqp.SQP()).x.round(2))
        [-1. -1.]

        The same solve works without second derivatives.

        >>> print(jsqp.solve(problem, [1.0, 0.0], jsqp.SQP(hessian=jsqp.BFGS())).x.round(2))
        [-1. -1.]
    """

    hessian: HessianModel | None = None
    acceptance: Acceptance = L1Merit()
    line_search: Backtracking = Backtracking()
    scaling: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.line_search, Backtracking):
            raise TypeError(
                f"`line_search` must be a parts.Backtracking, not {self.line_search!r}."
            )
        if isinstance(self.acceptance, CostRatio):
            raise ValueError(
                "CostRatio() ignores the violation of equalities and relies on a trust region to "
                "limit it. Use it with TrustRegionSQP, or give SQP L1Merit() or Filter()."
            )

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian, self.scaling, rooted=True)

    def _first_radius(self, form: Form, point: Point) -> Array:
        return length(point.x) * (1 if form.functions.has_objective else REACH**2)

    def _advance(
        self, form: Form, iterate: Iterate, memory: SequentialMemory
    ) -> tuple[Iterate, SequentialMemory, Info]:
        point, curvature = iterate.point, self._curvature(form)

        # 1. Model the Lagrangian by a quadratic, and the constraints by their linearisations.
        model = quadratic_model(form, curvature, iterate, memory, reach=memory.radius)

        # 2. Solve that QP for a step and multipliers, from the last working set.
        solution = form.solve_qp(model.qp, memory.sides, model.least_shift)
        #    If the KKT test has found a way down that the model missed, that is the step instead.
        led = iterate.lead.any() & (model.phase.kind == DESCEND)
        solution = solution._replace(step=xp.where(led, iterate.lead / form.scale, solution.step))
        extent = norm(solution.step)
        trusted = led | (solution.strict & (form.functions.is_quadratic and curvature.exact))
        fractions = fractions_of(point, xp.where(trusted, extent, memory.radius), extent)
        plan = self._plan(form, iterate, model, solution, fractions, curved=False)

        # 3. Choose the merit function's penalties, and backtrack until it has fallen enough.
        judge = Judge.of(self.acceptance, memory.acceptance, plan, model.goal.weight)
        correct = correction_by(form, point, solution.factor, curvature.linearises_residuals)
        correct = correct if self.line_search.correction else None
        outcome = search(
            form, point, plan.step, judge, plan.fractions, correct, self.line_search.shrink
        )
        sides = solution.sides
        if curvature.exact and form.functions.has_objective:
            outcome, sides = extend(form, point, model, solution, judge, outcome)

        # 4. Move, and differentiate there.
        arrival, outcome = arrive(form, point, outcome, judge)
        new, accepted, fraction = arrival.point, arrival.accepted, outcome.fraction

        # 5. Update the multipliers, the Hessian model, and how far the next search may reach.
        multipliers = hessian_multipliers(memory, model, plan)
        shortened = fraction < fractions[0]
        learnt = memory._replace(
            multipliers=multipliers,
            sides=sides,
            estimate=curvature.update(
                memory.estimate, point, new, multipliers, model.goal.weight, plan.step
            ),
            acceptance=judge.memory_after(form, outcome),
            radius=next_radius(memory.radius, extent, fraction, accepted, shortened, point.x),
        )

        # 6. Test the KKT conditions. The safeguards choose what kind of step comes next.
        short = fraction < SHORT_FRACTION
        step = SequentialStep(
            model, solution, plan, outcome.trials, arrival, short, failed=~accepted
        )
        details = {"fraction": fraction * accepted, "radius": memory.radius}
        info = Info(norm(new.x - point.x), model.phase.restoring, details)
        result, memory = self._finish(form, iterate, memory, learnt, step)
        return _with_lead(iterate, result, accepted), memory, info


def _with_lead(before: Iterate, after: Iterate, accepted: Array) -> Iterate:
    """Return the new iterate, keeping its lead only if the next step should follow it.

    A lead is dropped if this step followed one and failed. A lead is worth a step even after a
    stall, so the stall is withdrawn, unless this step already followed a lead.
    """
    fresh = after.lead.any() & (accepted | ~before.lead.any())
    resumed = fresh & (after.status == Status.STALLED.value) & ~before.lead.any()
    status = xp.where(resumed, Status.MAX_STEPS.value, after.status)
    return after._replace(status=status, lead=xp.where(fresh, after.lead, 0))


def extend(
    form: Form, point: Point, model: Model, solution: QPSolution, judge: Judge, outcome: Outcome
) -> tuple[Outcome, Array]:
    """Try to lengthen a full step that a shift held back, and return the outcome and working set.

    A shift that outweighs negative curvature lets the steps along that curvature at most double
    each time, so leaving the neighbourhood of a saddle takes dozens of them. The unshifted model
    keeps falling there. So a second trial goes on along the working set, until that model rises or
    another row reaches its limit.
    """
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
    """Evaluate the longer step, and return it with its working set only if it gains more."""
    step, sides = _longer(form, qp, solution)
    x = form.limits.move(point.x, step)
    found = form.trial(x)
    judgement = judged(form, judge, outcome.fraction, found[:2])
    better = judgement.accepted & (judgement.gain > outcome.judgement.gain)
    outcome = outcome._replace(trials=outcome.trials + 1)
    longer = Outcome(x, *found, outcome.fraction, judgement, outcome.trials)
    return select(better, (longer, sides), (outcome, solution.sides))


def _longer(form: Form, qp: QP, solution: QPSolution) -> tuple[Array, Array]:
    """Return the extended step, and the working set with any row that blocks the extension.

    The extension keeps the rows of the working set at their limits. It ends at the minimum of the
    unshifted model along its direction, at the first row that blocks it, or at `MAX_EXTENSION`.
    """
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
