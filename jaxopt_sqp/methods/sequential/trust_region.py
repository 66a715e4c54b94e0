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
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.iterate import Arrival, Info, Iterate, Request, move_to
from jaxopt_sqp.methods.search import Outcome, arrive, correction_by, fractions_of, search
from jaxopt_sqp.methods.sequential.base import (
    Model,
    SequentialMemory,
    SequentialQP,
    SequentialStep,
    hessian_multipliers,
    quadratic_model,
)
from jaxopt_sqp.methods.sequential.ellipsoid import (
    LENIENCE,
    Ellipsoid,
    short_of_bounds,
    solve_in_ellipsoid,
)
from jaxopt_sqp.methods.sequential.steps import SHORT_FRACTION, Judge
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.parts.acceptance import Acceptance, CostRatio, L1Merit
from jaxopt_sqp.parts.hessians import BFGS, Exact, GaussNewton, HessianModel, positive_spectrum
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
        region: D is the "identity", or the square root of the "hessian" model. With "ellipsoid",
            the region is ‖D·step‖₂ ≤ radius, where D is the square root of the largest diagonal
            that the Hessian has had, and a rejected step is shortened at once. With `GaussNewton()`
            that is the method of Levenberg and Marquardt, and the default for a `sum_of_squares`.
        exploring: whether a quasi-Newton model starts from the objective's Hessian, learns from
            rejected steps too, and uses the first step only to learn.
    """

    hessian: HessianModel | None = None
    acceptance: Acceptance = L1Merit()
    radius: Radius = Radius()
    region: Literal["identity", "hessian", "ellipsoid"] = "identity"
    exploring: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.radius, Radius):
            raise TypeError(f"`radius` must be a rule such as parts.Radius(), not {self.radius!r}.")
        if self.region not in ("identity", "hessian", "ellipsoid"):
            raise ValueError(
                f'`region` must be "identity", "hessian" or "ellipsoid", not {self.region!r}.'
            )
        if self.exploring and (
            self.hessian is None or isinstance(self.hessian, Exact | GaussNewton)
        ):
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
        view = dense_view(form, "`exploring`") if matrix else view
        return view if self.region == "ellipsoid" else view.with_bounds()

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian, rooted=self.region != "hessian")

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
        if self.region == "ellipsoid":
            region = Ellipsoid.at(form.in_units(iterate.units), iterate.point)
            memory = memory._replace(region=region)
        return iterate, memory

    def _first_radius(self, form: Form, point: Point) -> Array:
        return self.radius.initial * length(point.x)

    def _advance(
        self, form: Form, iterate: Iterate, memory: SequentialMemory
    ) -> tuple[Iterate, SequentialMemory, Info]:
        point, curvature = iterate.point, self._curvature(form)

        # 1. Model the Lagrangian by a quadratic, and the constraints by their linearisations.
        model = quadratic_model(form, curvature, iterate, memory, reach=OVERSHOOT * memory.radius)

        # 2. Solve that QP within the region.
        region = memory.region and memory.region.after(form, model.qp, model.goal.weight)
        within = self._solve_in_region(form, iterate, memory._replace(region=region), model)
        solution = within.solution
        plan = self._plan(form, iterate, model, solution, within.fractions, curved=True)

        # 3. Compare the gain of the step, or of its second-order correction, with the model's.
        judge = Judge.of(self.acceptance, memory.acceptance, plan, model.goal.weight)
        correct = correction_by(form, point, solution.factor, curvature.linearises_residuals)
        correct = None if isinstance(self.acceptance, CostRatio) else correct
        outcome = search(form, point, plan.step, judge, plan.fractions, correct)

        # 4. Move if it is accepted, and differentiate there.
        arrival, outcome, seen = self._move(form, iterate, outcome, judge)
        judgement = outcome.judgement._replace(accepted=arrival.accepted)

        # 5. Resize the region, and update the multipliers and the Hessian model.
        radius, extent = memory.radius, within.extent
        if region is not None:  # whose search may have shortened the step
            extent = extent * outcome.fraction
            radius = xp.where(outcome.fraction < plan.first, xp.minimum(radius, extent), radius)
        radius = self.radius._resize(radius, extent, judgement, within.flat)
        size = length(point.x)
        tried = plan.usable & ~plan.pause & (extent > smallest(size))
        radius = xp.where(tried, radius, memory.radius)
        least = SOLVE_ROUNDINGS * epsilon(size) * size  # of a region that has collapsed
        multipliers = hessian_multipliers(memory, model, plan)
        learnt = memory._replace(
            multipliers=multipliers,
            sides=solution.sides,
            estimate=curvature.update(
                memory.estimate, point, seen, multipliers, model.goal.weight, plan.step
            ),
            acceptance=judge.memory_after(form, outcome),
            radius=xp.clip(radius, least, self.radius.maximum * size),
            region=region,
        )

        # 6. Test the KKT conditions. The safeguards choose what kind of step comes next.
        failed = ~arrival.accepted & ((radius <= least) | ~plan.usable)
        solution = solution._replace(factor=within.factor)
        short = flag(False) if region is None else outcome.fraction < SHORT_FRACTION * plan.first
        step = SequentialStep(model, solution, plan, outcome.trials, arrival, short, failed)
        details = {"fraction": outcome.fraction * arrival.accepted, "radius": memory.radius}
        info = Info(norm(arrival.point.x - point.x), model.phase.restoring, details)
        return *self._finish(form, iterate, memory, learnt, step), info

    def _means(self, form: Form, step: SequentialStep, shown: Array) -> Means:
        """The factor of a subproblem in a box holds its sides, which would hide a gain."""
        if self.region == "ellipsoid":
            return super()._means(form, step, shown)
        return Means(self._curvature(form).exact)

    def _solve_in_region(
        self, form: Form, iterate: Iterate, memory: SequentialMemory, model: Model
    ) -> "_Within":
        qp = model.qp
        if memory.region is not None:
            # Nothing limits the step on a QP, which is its own model, or the look at a saddle.
            own = form.functions.is_quadratic and self._curvature(form).exact
            radius = xp.where(model.phase.escaping | own, np.inf, memory.radius)
            metric = memory.region.metric(form, iterate.point)
            if form.limits.bounded and self._curvature(form).linearises_residuals:
                careful = short_of_bounds(form, qp, memory.region.sizes)
                qp = select(
                    self._curvature(form).is_rough(memory.estimate) & ~model.phase.escaping,
                    careful,
                    qp,
                )
            found = solve_in_ellipsoid(form, qp, memory.sides, model.least_shift, metric, radius)
            fractions = fractions_of(iterate.point, radius, norm(found.solution.step))
            first = xp.minimum(LENIENCE * radius / (found.extent + smallest(radius)), 1)
            fractions = first, xp.minimum(fractions[1], first)
            return _Within(found.solution, found.extent, fractions, found.undamped, flag(False))
        if self.region == "hessian":
            # Dividing by a constant of the solve gives the radius the units of x.
            slope = model.goal.weight * iterate.criteria.slope
            usual = length(iterate.criteria.origin.size / form.scale)
            values, vectors = positive_spectrum(
                qp.hessian * usual**2 / xp.where(slope == 0, usual, slope)
            )
            shape = xp.maximum(xp.sqrt(values), 1 / MAX_ELONGATION)[:, None] * vectors.T
            solution = _solve_in_box(form, qp, memory, model.least_shift, shape)
            return _Within.box(solution, norm(shape @ solution.step))
        # The KKT test derives bound multipliers from x, so those of the box never reach it.
        box = form.limits.stack(form.number(np.inf), memory.radius)
        qp = qp._replace(low=xp.maximum(qp.low, -box), high=xp.minimum(qp.high, box))
        solution = form.solve_qp(qp, memory.sides, model.least_shift)
        return _Within.box(solution, norm(solution.step))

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


class _Within(NamedTuple):
    """A subproblem that has been solved within the region."""

    solution: QPSolution
    extent: Array  # the length of its step in the region's norm
    fractions: tuple[Array, Array]  # of that step: the first to try, and the least
    factor: Factor  # for the KKT test
    flat: Array  # whether a shift of the Hessian, which follows the radius, held the step back

    @staticmethod
    def box(solution: QPSolution, extent: Array) -> "_Within":
        one = xp.ones_like(extent)
        return _Within(solution, extent, (one, one), solution.factor, ~solution.strict)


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
