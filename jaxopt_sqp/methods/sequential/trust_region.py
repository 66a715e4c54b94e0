"""Trust-region sequential quadratic programming: Fletcher's Sℓ1QP, in a box or an ellipsoid.

`TrustRegionSQP._advance` shows the whole algorithm, and `base.py` has the parts that it shares with
the line-search method. A *form* is the problem on flat vectors. Its *rows* are the constraints,
followed by the variables if there are bounds. A *shift* is a multiple of the identity that is added
to a Hessian that is not positive.
"""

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

# The least shift lets a step along a direction without curvature run this many radii, so that the
# region stops the step and the shift does not.
OVERSHOOT = 4
# A region that is shaped by the Hessian is at most this many times longer than the problem's own
# scale would make it. With `exploring`, this also limits how flat the first Hessian model may be.
MAX_ELONGATION = 100


@dataclass(frozen=True)
class TrustRegionSQP(SequentialQP):
    """Sequential quadratic programming with a trust region.

    Choose this method when the steps must be of limited length, or for a fit. With `GaussNewton()`
    and `region="ellipsoid"` it is the method of Levenberg and Marquardt, which is the default for a
    `sum_of_squares`.

    Each step solves the subproblem of `SQP` within a region around the current point:

    ```text
    minimise    ∇f(x)ᵀd + dᵀHd / 2
    subject to  low ≤ c(x) + J(x)d ≤ high, lower ≤ x + d ≤ upper and ‖Dd‖ ≤ radius
    ```

    Here f is the objective, c the constraints, J their Jacobian, and H the Hessian of the
    Lagrangian or a model of it. Linearised constraints that cannot be met are violated at an ℓ1
    penalty. A rejected step gets a second-order correction, except under `CostRatio()`, and if that
    fails too the region shrinks.

    `Info.details` has the `radius`, and the `fraction` of d that was accepted. In a box, that is
    normally 1 for an accepted step and 0 for a rejected one.

    Args:
        hessian: The source of H, with the same choices as for `SQP`. `None` means `Exact()`, or
            `BFGS()` if JAX cannot differentiate the functions twice or would be slow to compile
            their Hessian.
        acceptance: The test of a trial point: `L1Merit()`, `MultiplierMerit()`, `Filter()` or
            `CostRatio()` from `jaxopt_sqp.parts`, or your own `Acceptance`. The default asks for a
            sufficient decrease of the ℓ1 merit function.
        radius: The rule that resizes the region, `Radius()` or `CostRadius()` from
            `jaxopt_sqp.parts`. The default starts at max(1, ‖x‖∞).
        region: The shape of the region. The default, `"identity"`, is the box ‖d‖∞ ≤ radius.
            `"hessian"` is the box ‖Dd‖∞ ≤ radius, where D is a square root of H, and it needs dense
            matrices. `"ellipsoid"` is ‖Dd‖₂ ≤ radius, where D is diagonal and holds the square
            roots of the largest diagonal entries that H has had. In an ellipsoid, a rejected step
            is shortened at once by a line search.
        exploring: Whether a quasi-Newton model starts from the objective's Hessian, learns from
            rejected steps too, and uses the first step only to learn. This is off by default.

    Raises:
        TypeError: If `hessian`, `acceptance` or `radius` is not a part of the right kind.
        ValueError: If `region` is none of the three names, or if `exploring` is set without a
            quasi-Newton model.

    References:
        Fletcher, *Practical Methods of Optimization*, second edition, 1987.

        Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2, with a first radius of 0.5.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.TrustRegionSQP(radius=parts.Radius(0.5))
        >>> solution = jsqp.solve(problem, [1.0, 0.0], method, history=True)
        >>> print(solution.history.x[1].round(2), solution.x.round(2))
        [ 0.5 -0.5] [-1. -1.]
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
        """Return the trust-region method of Henriksen and Poulsen (2010).

        It combines `CostRatio()`, `CostRadius()`, `region="hessian"` and `exploring=True`. It
        departs from the paper where the paper would fail. It ends by the KKT test instead of on a
        small step, violates inconsistent linearised constraints at a penalty, and falls back on
        restoring feasibility.

        Args:
            hessian: A quasi-Newton model, such as `SR1()`. `None` means `BFGS()`, which is damped.

        Returns:
            A `TrustRegionSQP` with the paper's settings.

        Raises:
            ValueError: If `hessian` is `Exact()` or `GaussNewton()`.

        References:
            Henriksen and Poulsen, "A Trust-region-based Sequential Quadratic Programming
            Algorithm", IMM Technical Report 2010-14, Technical University of Denmark, 2010.
        """
        return cls(hessian or BFGS(), CostRatio(), CostRadius(), "hessian", exploring=True)

    def _view(self, form: Form) -> Form:
        if self.region == "hessian":
            # The sides of this box are constraints that couple all the variables.
            return dense_view(form, 'region="hessian"')
        view = super()._view(form)
        # `exploring` starts the model from a whole matrix, which a low-rank form does not hold.
        matrix = self.exploring and isinstance(view, LowRank)
        view = dense_view(form, "`exploring`") if matrix else view
        return view if self.region == "ellipsoid" else view.with_bounds()

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian, rooted=self.region != "hessian")

    def _start(self, form: Form, request: Request) -> tuple[Iterate, SequentialMemory]:
        iterate, memory = super()._start(form, request)
        if self.exploring and form.functions.has_hessian and memory.estimate is not None:
            # Henriksen and Poulsen assume a convex objective. For any other, the eigenvalues of its
            # Hessian are made positive.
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
        # In an ellipsoid, the search may have shortened the step.
        if region is not None:
            extent = extent * outcome.fraction
            radius = xp.where(outcome.fraction < plan.first, xp.minimum(radius, extent), radius)
        radius = self.radius._resize(radius, extent, judgement, within.flat)
        size = length(point.x)
        tried = plan.usable & ~plan.pause & (extent > smallest(size))
        radius = xp.where(tried, radius, memory.radius)
        # A region has collapsed once its radius is as small as this.
        least = SOLVE_ROUNDINGS * epsilon(size) * size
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
        """Return what the KKT test may use from this step to estimate the remaining gain.

        The factor of a subproblem in a box is not passed on. It holds the step on the sides of the
        box, which would hide a gain.
        """
        if self.region == "ellipsoid":
            return super()._means(form, step, shown)
        return Means(self._curvature(form).exact)

    def _solve_in_region(
        self, form: Form, iterate: Iterate, memory: SequentialMemory, model: Model
    ) -> "_Within":
        """Solve the model's QP within the ellipsoid, the Hessian's box or the plain box."""
        qp = model.qp
        if memory.region is not None:
            # The radius does not limit an escape from a saddle, or the step on a problem that is
            # itself a QP and so equals its model.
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
            # The Hessian is divided by a curvature that is fixed at the start of the solve, which
            # gives the radius the units of x.
            slope = model.goal.weight * iterate.criteria.slope
            usual = length(iterate.criteria.origin.size / form.scale)
            values, vectors = positive_spectrum(
                qp.hessian * usual**2 / xp.where(slope == 0, usual, slope)
            )
            shape = xp.maximum(xp.sqrt(values), 1 / MAX_ELONGATION)[:, None] * vectors.T
            solution = _solve_in_box(form, qp, memory, model.least_shift, shape)
            return _Within.box(solution, norm(shape @ solution.step))
        # The plain box only tightens the bounds. The KKT test derives the bounds' multipliers from
        # x, so it never sees those of the box.
        box = form.limits.stack(form.number(np.inf), memory.radius)
        qp = qp._replace(low=xp.maximum(qp.low, -box), high=xp.minimum(qp.high, box))
        solution = form.solve_qp(qp, memory.sides, model.least_shift)
        return _Within.box(solution, norm(solution.step))

    def _move(
        self, form: Form, iterate: Iterate, outcome: Outcome, judge: Judge
    ) -> tuple[Arrival, Outcome, Point]:
        """Return the arrival, the last trial, and the point from which the Hessian model learns.

        With `exploring`, the model learns from the trial point even if that is rejected, and the
        first step is always rejected.
        """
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
    extent: Array  # the length of the step in the region's norm
    fractions: tuple[Array, Array]  # the first fraction of the step to try, and the least
    factor: Factor  # the factor for the KKT test, which in an ellipsoid is the undamped one
    flat: Array  # whether the step was held back by a shift, whose size depends on the radius

    @staticmethod
    def box(solution: QPSolution, extent: Array) -> "_Within":
        """Wrap a solution in a box, where only the full step is tried."""
        one = xp.ones_like(extent)
        return _Within(solution, extent, (one, one), solution.factor, ~solution.strict)


class _BoxedFactor(NamedTuple):
    """The factor of a QP that has extra rows for a box, presented without those rows."""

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
    """Solve the QP with ‖shape·step‖∞ ≤ radius, as n extra rows ahead of the problem's own."""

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
