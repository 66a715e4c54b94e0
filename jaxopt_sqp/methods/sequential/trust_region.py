"""Trust-region sequential quadratic programming: Fletcher's Sℓ1QP, in a box."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import dense_view
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.algebra.qp import QP, Factor, QPSolution
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    SOLVE_ROUNDINGS,
    all_finite,
    epsilon,
    flag,
    length,
    norm,
    select,
    smallest,
)
from jaxopt_sqp.methods.iterate import Arrival, Info, Iterate, Request, move_to
from jaxopt_sqp.methods.search import Outcome, arrive, correction_by, search
from jaxopt_sqp.methods.sequential.base import (
    Model,
    SequentialMemory,
    SequentialQP,
    SequentialStep,
    hessian_multipliers,
    quadratic_model,
)
from jaxopt_sqp.methods.sequential.steps import Judge
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.parts.acceptance import Acceptance, CostRatio, L1Merit
from jaxopt_sqp.parts.hessians import BFGS, Exact, HessianModel, positive_spectrum
from jaxopt_sqp.parts.radius import CostRadius, Radius
from jaxopt_sqp.problem.point import Point

# A flat direction may run this many radii, so that it is the region that stops it.
OVERSHOOT = 4
# A region shaped by the Hessian is at most this many times longer than the problem's own scale.
MAX_ELONGATION = 100


@dataclass(frozen=True)
class TrustRegionSQP(SequentialQP):
    """Sequential quadratic programming within a box ‖D·step‖∞ ≤ radius.

    A rejected step gets a second-order correction, and failing that a smaller box. `Info.details`
    has the `radius`, and a `fraction` that is 1 for an accepted step and 0 for a rejected one.

    Args:
        hessian: as for `SQP`.
        acceptance: `L1Merit()`, `MultiplierMerit()`, `Filter()` or `CostRatio()` from
            `jaxopt_sqp.parts`.
        radius: the rule that resizes the box, `Radius()` or `CostRadius()`.
        region: D is the "identity", or the square root of the "hessian" model.
        exploring: whether a quasi-Newton model starts from the objective's Hessian, learns from
            rejected steps too, and uses the first step only to learn.
    """

    hessian: HessianModel | None = None
    acceptance: Acceptance = L1Merit()
    radius: Radius = Radius()
    region: Literal["identity", "hessian"] = "identity"
    exploring: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.radius, Radius):
            raise TypeError(f"`radius` must be a rule such as parts.Radius(), not {self.radius!r}.")
        if self.region not in ("identity", "hessian"):
            raise ValueError(f'`region` must be "identity" or "hessian", not {self.region!r}.')
        if self.exploring and (self.hessian is None or isinstance(self.hessian, Exact)):
            raise ValueError("`exploring` trains a quasi-Newton model: give one, such as BFGS().")

    @classmethod
    def henriksen_poulsen(cls, hessian: HessianModel | None = None) -> "TrustRegionSQP":
        """The algorithm of Henriksen and Poulsen (2010), by default with damped BFGS."""
        return cls(hessian or BFGS(), CostRatio(), CostRadius(), "hessian", exploring=True)

    def _view(self, form: Form) -> Form:
        if self.region == "hessian":
            return dense_view(form, 'region="hessian"')  # its rows couple all the variables
        view = super()._view(form)
        matrix = self.exploring and isinstance(view, LowRank)  # to start from
        return (dense_view(form, "`exploring`") if matrix else view).with_bounds()

    def _start(self, form: Form, request: Request) -> tuple[Iterate, SequentialMemory]:
        iterate, memory = super()._start(form, request)
        if self.exploring and form.functions.has_hessian and memory.estimate is not None:
            # The paper assumes a convex objective. Any other has its eigenvalues made positive.
            point, curvature = iterate.point, self._curvature(form)
            least = memory.estimate.guess / MAX_ELONGATION
            hessian = form.hessian(point.x, xp.zeros_like(form.limits.low))
            values, vectors = positive_spectrum(hessian)
            hessian = (vectors * xp.maximum(values, least)[..., None, :]) @ vectors.mT
            evaluations = iterate.evaluations._replace(hessian=iterate.evaluations.hessian + 1)
            iterate = iterate._replace(evaluations=evaluations)
            memory = memory._replace(estimate=curvature.from_matrix(hessian))
        return iterate, memory

    def _first_radius(self, form: Form, point: Point) -> Array:
        return self.radius.initial * length(point.x)

    def _advance(
        self, form: Form, iterate: Iterate, memory: SequentialMemory
    ) -> tuple[Iterate, SequentialMemory, Info]:
        point, curvature, one = iterate.point, self._curvature(form), form.number(1)

        # 1. Model the Lagrangian by a quadratic, and the constraints by their linearisations.
        model = quadratic_model(form, curvature, iterate, memory, reach=OVERSHOOT * memory.radius)

        # 2. Solve that QP within the region.
        solution, extent = self._solve_in_region(form, iterate, memory, model)
        plan = self._plan(form, iterate, model, solution, (one, one), curved=True)

        # 3. Compare the gain of the step, or of its second-order correction, with the model's.
        judge = Judge.of(self.acceptance, memory.acceptance, plan, model.goal.weight)
        corrects = not isinstance(self.acceptance, CostRatio)
        correct = correction_by(form, solution.factor) if corrects else None
        outcome = search(form, point, plan.step, judge, plan.fractions, correct)

        # 4. Move if it is accepted, and differentiate there.
        arrival, outcome, seen = self._move(form, iterate, outcome, judge)
        judgement = outcome.judgement._replace(accepted=arrival.accepted)

        # 5. Resize the region, and update the multipliers and the Hessian model.
        radius = self.radius._resize(memory.radius, extent, judgement, flat=~solution.strict)
        size = length(point.x)
        tried = plan.usable & ~plan.pause & (extent > smallest(size))
        radius = xp.where(tried, radius, memory.radius)
        least = SOLVE_ROUNDINGS * epsilon(size) * size  # of a region that has collapsed
        multipliers = hessian_multipliers(memory, model, plan)
        learnt = memory._replace(
            multipliers=multipliers,
            sides=solution.sides,
            estimate=curvature.update(memory.estimate, point, seen, multipliers, model.goal.weight),
            acceptance=judge.memory_after(form, outcome),
            radius=xp.clip(radius, least, self.radius.maximum * size),
        )

        # 6. Test the KKT conditions. The safeguards choose what kind of step comes next.
        failed = ~arrival.accepted & ((radius <= least) | ~plan.usable)
        step = SequentialStep(model, solution, plan, outcome.trials, arrival, flag(False), failed)
        details = {"fraction": outcome.fraction * arrival.accepted, "radius": memory.radius}
        info = Info(norm(arrival.point.x - point.x), model.phase.restoring, details)
        return *self._finish(form, iterate, memory, learnt, step), info

    def _means(self, form: Form, step: SequentialStep, shown: Array) -> Means:
        """The subproblem's factor holds the sides of the region, which would hide a gain."""
        return Means(self._curvature(form).exact)

    def _solve_in_region(
        self, form: Form, iterate: Iterate, memory: SequentialMemory, model: Model
    ) -> tuple[QPSolution, Array]:
        """The solution, and the length of its step in the region's norm."""
        qp = model.qp
        if self.region == "hessian":
            # Dividing by a constant of the solve gives the radius the units of x.
            slope = model.goal.weight * iterate.criteria.slope
            usual = length(iterate.criteria.origin.size / form.scale)
            values, vectors = positive_spectrum(
                qp.hessian * usual**2 / xp.where(slope == 0, usual, slope)
            )
            shape = xp.maximum(xp.sqrt(values), 1 / MAX_ELONGATION)[:, None] * vectors.T
            solution = _solve_in_box(form, qp, memory, model.least_shift, shape)
            return solution, norm(shape @ solution.step)
        # The KKT test derives bound multipliers from x, so those of the box never reach it.
        box = form.limits.stack(form.number(np.inf), memory.radius)
        qp = qp._replace(low=xp.maximum(qp.low, -box), high=xp.minimum(qp.high, box))
        solution = form.solve_qp(qp, memory.sides, model.least_shift)
        return solution, norm(solution.step)

    def _move(
        self, form: Form, iterate: Iterate, outcome: Outcome, judge: Judge
    ) -> tuple[Arrival, Outcome, Point]:
        """Where the step ends, its last trial, and the point that the Hessian model learns from."""
        point, accepted = iterate.point, outcome.judgement.accepted
        if not self.exploring:
            arrival, outcome = arrive(form, point, outcome, judge)
            return arrival, outcome, arrival.point
        visit = move_to(form.linearise, point, all_finite(outcome[:3]), *outcome[:4])
        accepted = accepted & visit.accepted & (iterate.steps > 0)
        arrival = Arrival(select(accepted, visit.point, point), accepted, visit.gradients)
        return arrival, outcome, visit.point


class _BoxedFactor(NamedTuple):
    """The factor of a subproblem that has the rows of a box ahead of the problem's own."""

    factor: Factor

    @property
    def shift(self) -> Array:
        return self.factor.shift

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        step, multipliers = self.factor.solve(gradient, xp.pad(targets, (len(gradient), 0)))
        return step, multipliers[len(gradient) :]


def _solve_in_box(
    form: Form, qp: QP, memory: SequentialMemory, least_shift: Array, shape: Array
) -> QPSolution:
    def ahead(values: Array, first: Array | float) -> Array:
        return xp.concatenate([xp.full(form.n, first, values.dtype), values])

    boxed = qp._replace(
        jacobian=xp.concatenate([shape, qp.jacobian]),
        low=ahead(qp.low, -memory.radius),
        high=ahead(qp.high, memory.radius),
        cap=ahead(qp.cap, np.inf),
        tolerance=ahead(qp.tolerance, 0),
    )
    solution = form.solve_qp(boxed, ahead(memory.sides, 0), least_shift)
    return solution._replace(
        multipliers=solution.multipliers[form.n :],
        sides=solution.sides[form.n :],
        factor=_BoxedFactor(solution.factor),
    )
