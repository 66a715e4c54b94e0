"""A primal-dual interior-point method with a filter line search: Wächter and Biegler (2006).

`InteriorPoint._advance` shows the whole algorithm. A *form* is the problem on flat vectors. Its
*rows* are the constraints, followed by the variables if there are bounds. Each limit of an
inequality row has a positive *slack* and a positive multiplier, its *dual*, and together they are a
*pair*. The *slope* of a function is the size of its gradient. *Restoration* is a phase that ignores
the objective and only reduces the violation.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.regularised import UNHELD
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    all_finite,
    count,
    epsilon,
    flag,
    largest,
    length,
    norm,
    select,
)
from jaxopt_sqp.methods.curvature import Curvature, check_model, view_for
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.interior import phases
from jaxopt_sqp.methods.interior.barrier import (
    DISTANT_LIMIT,
    Pairs,
    limits_of,
    pairs_at,
    pushed_inside,
)
from jaxopt_sqp.methods.interior.newton import newton_system
from jaxopt_sqp.methods.interior.phases import InteriorMemory
from jaxopt_sqp.methods.interior.review import BarrierStep, review
from jaxopt_sqp.methods.interior.schedule import choose
from jaxopt_sqp.methods.interior.search import Line, filter_search
from jaxopt_sqp.methods.iterate import PUSH, Info, Iterate, Request, add, first_iterate, move_to
from jaxopt_sqp.methods.search import TO_BOUNDARY, Outcome
from jaxopt_sqp.methods.units import is_rarely_due
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.optimality.scales import SWAMPING, nonzero_row_slopes, slope_at
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

# A dual is kept within this factor of μ divided by its slack. This is IPOPT's `kappa_sigma`.
OFF_CENTRE = 1e10
# The start of a QP is pushed inside a limit by at most this share of the distance to the other one.
MOST_WIDTH_SHARE = 0.25
# The duals of a QP start at this many times the objective's slope, divided by their row's slope.
QP_FIRST_DUAL = 10


@dataclass(frozen=True)
class InteriorPoint(FlatMethod[InteriorMemory]):
    """A primal-dual interior-point method with a filter line search.

    Choose this method for thousands of variables or inequalities. A step costs about one
    factorisation, however many constraints change between active and inactive. It is the default
    for large sparse problems, and for control problems from a cold start. It moves a cold start off
    its bounds, and from a good warm start `SQP` usually needs fewer steps.

    Each inequality and each bound gets a slack s > 0, and the method solves barrier problems

    ```text
    minimise    f(x) − μ Σ log(sᵢ)
    subject to  the equalities, and each slack being equal to the distance from its limit
    ```

    for a parameter μ that falls to zero. Each step is Newton's step on the optimality conditions,
    in which the product of each slack and its multiplier is aimed at μ. The method chooses μ
    adaptively, and backtracks until a filter accepts the step. It recognises a linear or convex
    quadratic program, and solves that by Mehrotra's predictor-corrector steps with no line search.

    `Info.details` has the `fraction` of the step that was accepted, the `barrier` parameter μ, and
    the `shift`, which is the multiple of the identity that was added to the Hessian.

    Args:
        hessian: The Hessian of the Lagrangian or a model of it, with the same choices as for `SQP`.
            `None` means `Exact()`, or `BFGS()` if JAX cannot differentiate the functions twice or
            would be slow to compile their Hessian. Quasi-Newton models other than `LBFGS()` need
            dense matrices, except on a control problem, where each stage has its own model.

    Raises:
        TypeError: If `hessian` is not a usable Hessian model.

    References:
        Wächter and Biegler, "On the implementation of an interior-point filter line-search
        algorithm for large-scale nonlinear programming", 2006.

        Nocedal, Wächter and Waltz, "Adaptive barrier update strategies for nonlinear interior
        methods", 2009.

        Mehrotra, "On the implementation of a primal-dual interior point method", 1992.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> print(jsqp.solve(problem, [1.0, 0.0], jsqp.InteriorPoint()).x.round(2))
        [-1. -1.]
    """

    hessian: HessianModel | None = None
    _keeps_first_state = True

    def __post_init__(self) -> None:
        check_model(self.hessian)

    def _view(self, form: Form) -> Form:
        return view_for(form, self.hessian, solves_qps=False)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, InteriorMemory]:
        curvature = Curvature.of(form, self.hessian)
        if request.multipliers is not None and form.functions.has_objective:
            iterate = first_iterate(form, request, Means(curvature.exact))
            return iterate, phases.begin_warm(curvature, iterate)
        # A cold start is moved inside its bounds. It could be a saddle, so it is not called a
        # solution before a step has seen its curvature.
        request = request._replace(x=pushed_inside(form, request.x, PUSH))
        if _is_qp(curvature):
            return _start_qp(curvature, request)
        unseen = curvature.exact and form.functions.has_objective
        iterate = first_iterate(form, request, None if unseen else Means())
        return iterate, phases.begin_phase(
            curvature, iterate, flag(not form.functions.has_objective)
        )

    def _is_due(self, iterate: Iterate, memory: InteriorMemory) -> Array:
        """Return whether to examine the variables' scales after this step.

        The examination waits while the multipliers appear not to be unique, since they then say
        nothing about how much each variable matters.
        """
        arbitrary = memory.degeneracy.seen & ~memory.restoring & iterate.running
        # A multiplier that is far larger than all duals belongs to an equality, and new scales can
        # cure that.
        most = SWAMPING * xp.maximum(norm(iterate.point.gradient), norm(memory.pairs.duals))
        swamped = (norm(iterate.evidence.multipliers * memory.row_scale) > most) & ~memory.restoring
        return (is_rarely_due(iterate) | swamped) & ~arbitrary

    def _rescaled(self, form: Form, iterate: Iterate, memory: InteriorMemory) -> InteriorMemory:
        return phases.in_new_units(Curvature.of(form, self.hessian), iterate, memory)

    def _resumed(self, form: Form, iterate: Iterate, memory: InteriorMemory) -> InteriorMemory:
        """Return the memory for the next in a sequence of problems with smoothed kinks.

        The small barrier parameter is kept only if the active set is not expected to change.
        """
        assert iterate.continuation is not None
        return flow.cond(
            iterate.continuation.near,
            lambda: self._rescaled(form, iterate, memory),
            lambda: phases.begin_warm(Curvature.of(form, self.hessian), iterate),
        )

    def _inherited(
        self, fresh: InteriorMemory, old: InteriorMemory, ended: Array
    ) -> InteriorMemory:
        """Keep the old Hessian model, unless only one of the two memories is in restoration."""
        same = old.restoring == fresh.restoring
        return fresh._replace(estimate=select(same, old.estimate, fresh.estimate))

    def _advance(
        self, form: Form, iterate: Iterate, memory: InteriorMemory
    ) -> tuple[Iterate, InteriorMemory, Info]:
        point = iterate.point
        curvature = Curvature.of(form, self.hessian)
        tol = iterate.criteria.tol

        # 1. Factorise the barrier problem's KKT matrix, shifted until it has the right inertia.
        size = length(point.x)
        barrier, slope = phases.pose(form, iterate, memory, size)
        multipliers, unit = barrier.pairs.multipliers[: form.m], slope / size
        hessian = curvature.matrix(memory.estimate, point, multipliers, barrier.weight)
        newton = newton_system(form, point, hessian, barrier, unit, (memory.damping, memory.shift))

        # 2. Choose the barrier parameter, and solve for the step. For a convex QP the model is
        # `exact`, so the step needs no search.
        convex = newton.shift <= epsilon(size) ** 0.25 * unit
        exact = convex & ~memory.restoring if _is_qp(curvature) else flag(False)
        rounding = ROUNDINGS * epsilon(size) * form.curve(abs(hessian), abs(point.x))
        schedule, direction = choose(
            newton, memory.schedule, slope, memory.row_scale, tol, exact, rounding
        )
        mu = schedule.parameter

        # 3. Backtrack from just short of the limits until the filter accepts.
        share = xp.clip(1 - mu / slope, TO_BOUNDARY, 1 - epsilon(size) ** 0.5)
        ending = (mu <= tol * slope) & ~schedule.held & ~memory.restoring
        landing = ending * xp.sqrt(tol)
        line = Line(point, newton, mu, slope, unit, memory.row_scale, share, landing, exact)
        found, known = filter_search(form, line, direction, memory.filter, memory.way_out)

        # 4. Move, and differentiate there. The duals take a step of their own length.
        arrival = move_to(form.linearise, point, found.judgement.accepted, *found[:4])
        new, accepted = arrival.point, arrival.accepted
        pairs = select(accepted, _pairs_after(line, found), memory.pairs)
        estimate = curvature.update(
            memory.estimate, point, new, pairs.multipliers[: form.m], barrier.weight
        )
        learnt = memory._replace(pairs=pairs, schedule=schedule, filter=known, estimate=estimate)

        # 5. Test the KKT conditions, and see whether to restore feasibility or leave a saddle.
        details = {"fraction": found.fraction * accepted, "barrier": mu, "shift": newton.shift}
        info = Info(norm(new.x - point.x), memory.restoring, details)
        return *review(curvature, iterate, learnt, BarrierStep(line, hessian, found, arrival)), info


def _is_qp(curvature: Curvature) -> bool:
    """Return whether the problem is a linear or quadratic program with its exact Hessian."""
    return (
        curvature.exact
        and curvature.form.functions.has_objective
        and curvature.form.functions.is_quadratic
    )


def _start_qp(curvature: Curvature, request: Request) -> tuple[Iterate, InteriorMemory]:
    """Return the first iterate and memory for a cold start of a QP, from `estimated_start`."""
    form = curvature.form
    given = form.point_at(request.x)
    x, push = estimated_start(form, given, PUSH)
    iterate = first_iterate(form, request._replace(x=x), None)
    iterate = iterate._replace(
        evaluations=add(iterate.evaluations, Evaluations(*map(count, (1, 1, 1))))
    )
    memory = phases.begin_phase(curvature, iterate, flag(False))
    slope = xp.maximum(memory.slope, norm(given.gradient))
    pairs = estimated_pairs(form, iterate.point, memory.row_scale, push, slope)
    return iterate, memory._replace(pairs=select(push > 0, pairs, memory.pairs))


def _pairs_after(line: Line, found: Outcome) -> Pairs:
    """Return the slacks, duals and multipliers after an accepted step.

    The duals take the longest fraction of their own step that keeps them safely positive, and are
    then clipped to within `OFF_CENTRE` of μ divided by their slacks.
    """
    barrier, change, slacks = line.newton.barrier, found.notes.direction.pairs, found.notes.slacks
    fraction = found.notes.direction.longest(barrier.pairs, line.share)[1]
    centre = line.parameter * barrier.mask / slacks
    duals = barrier.pairs.duals + fraction * change.duals
    duals = xp.clip(duals, centre / OFF_CENTRE, centre * OFF_CENTRE)
    along = xp.where(line.exact, fraction, found.fraction)
    return barrier.moved(slacks, duals, along * change.multipliers, line.parameter)


def estimated_start(form: Form, point: Point, least: float) -> tuple[Array, Array]:
    """Return a start for a QP that has the scale of its solution, after Mehrotra (1992).

    A step that stays inside the limits can only about double a slack, and a start of zero may be
    many powers of ten too small. So this function minimises the objective with a quadratic penalty
    that draws each inequality to its limits. The *push* is the largest distance by which that
    minimum violates a row, and at least `least`. The result is the minimum, moved inside the bounds
    by the push, and the push itself. If there is no minimum or no inequality, x stays where it is
    and the push is zero.
    """
    (low, high), unit = form.limits.step_limits(point), slope_at(point) / length(point.x)
    scales = form.limits.stack(nonzero_row_slopes(form, point), form.number(1))

    def estimate() -> tuple[Array, Array]:
        ratios = xp.where(xp.isfinite(low) | xp.isfinite(high), scales**2 / unit, UNHELD)
        hessian = form.hessian(point.x, xp.zeros_like(form.limits.low))
        hessian = hessian + epsilon(unit) ** 0.4 * unit * form.identity()
        system = form.kkt_system(hessian, point.jacobian, xp.where(low == high, 0, ratios), unit)
        step = system.solve(point.gradient, xp.clip(xp.zeros_like(low), low, high))[0]
        moved = form.push_rows(point.jacobian, step)
        push = xp.maximum(largest(xp.maximum(low - moved, moved - high) / scales), least)
        margin = xp.minimum(push, MOST_WIDTH_SHARE * (form.limits.upper - form.limits.lower))
        x = xp.clip(
            form.limits.move(point.x, step), form.limits.lower + margin, form.limits.upper - margin
        )
        usable = system.positive & all_finite(x, push)
        return xp.where(usable, x, point.x), xp.where(usable, push, 0)

    return flow.cond(limits_of(form)[1].any(), estimate, lambda: (point.x, 0 * unit))


def estimated_pairs(form: Form, point: Point, rows: Array, push: Array, slope: Array) -> Pairs:
    """Return the first pairs of a QP, whose slacks are at least the `push` of `estimated_start`.

    `rows` holds the slope of each constraint, and `slope` is that of the objective.
    """
    limits, scales = limits_of(form)[0], form.limits.stack(rows, form.number(1))
    least = xp.minimum(push * scales, MOST_WIDTH_SHARE * (limits[1] - limits[0]))
    return pairs_at(
        form, point, least, QP_FIRST_DUAL * slope / scales, DISTANT_LIMIT**2 * push * scales
    )
