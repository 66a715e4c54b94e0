"""A primal-dual interior-point method with a filter line search: Wächter and Biegler (2006)."""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.regularised import UNHELD
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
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

# A dual stays within this factor of μ over its slack: IPOPT's `kappa_sigma`.
OFF_CENTRE = 1e10
# No slack starts with more than this share of the distance between two limits.
MOST_WIDTH_SHARE = 0.25
# Duals start at this many times the slope.
QP_FIRST_DUAL = 10


@dataclass(frozen=True)
class InteriorPoint(FlatMethod[InteriorMemory]):
    """A primal-dual interior-point method. This is the default for large sparse problems.

    Each step is Newton's on the optimality conditions, with every product of a multiplier and its
    slack aimed at a parameter μ that falls to zero. It costs one factorisation, however many
    constraints change from active to inactive. `Info.details` has the accepted `fraction` of the
    step, the `barrier` parameter μ, and the `shift` that the Hessian needed.

    Args:
        hessian: as for `SQP`. A quasi-Newton model needs dense algebra.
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
        # A cold start is not called a solution before its curvature has been seen.
        request = request._replace(x=pushed_inside(form, request.x, PUSH))
        if _is_qp(curvature):
            return _start_qp(curvature, request)
        unseen = curvature.exact and form.functions.has_objective
        iterate = first_iterate(form, request, None if unseen else Means())
        return iterate, phases.begin_phase(
            curvature, iterate, flag(not form.functions.has_objective)
        )

    def _is_due(self, iterate: Iterate, memory: InteriorMemory) -> Array:
        """Multipliers that are not unique say nothing of what a variable weighs."""
        arbitrary = memory.degeneracy.seen & ~memory.restoring & iterate.running
        # A multiplier that outgrows all duals belongs to an equality, which a scale can mend.
        most = SWAMPING * xp.maximum(norm(iterate.point.gradient), norm(memory.pairs.duals))
        swamped = (norm(iterate.evidence.multipliers * memory.row_scale) > most) & ~memory.restoring
        return (is_rarely_due(iterate) | swamped) & ~arbitrary

    def _rescaled(self, form: Form, iterate: Iterate, memory: InteriorMemory) -> InteriorMemory:
        return phases.in_new_units(Curvature.of(form, self.hessian), iterate, memory)

    def _resumed(self, form: Form, iterate: Iterate, memory: InteriorMemory) -> InteriorMemory:
        """A small barrier parameter is kept only if the active set is not expected to change."""
        assert iterate.continuation is not None
        return flow.cond(
            iterate.continuation.near,
            lambda: self._rescaled(form, iterate, memory),
            lambda: phases.begin_warm(Curvature.of(form, self.hessian), iterate),
        )

    def _inherited(
        self, fresh: InteriorMemory, old: InteriorMemory, ended: Array
    ) -> InteriorMemory:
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

        # 2. Choose the barrier parameter, and solve for the step. A convex QP is its own model.
        convex = newton.shift <= epsilon(size) ** 0.25 * unit
        exact = convex & ~memory.restoring if _is_qp(curvature) else flag(False)
        schedule, direction = choose(newton, memory.schedule, slope, memory.row_scale, tol, exact)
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
    return (
        curvature.exact
        and curvature.form.functions.has_objective
        and curvature.form.functions.is_quadratic
    )


def _start_qp(curvature: Curvature, request: Request) -> tuple[Iterate, InteriorMemory]:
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
    barrier, change, slacks = line.newton.barrier, found.notes.direction.pairs, found.notes.slacks
    fraction = found.notes.direction.longest(barrier.pairs, line.share)[1]
    centre = line.parameter * barrier.mask / slacks
    duals = barrier.pairs.duals + fraction * change.duals
    duals = xp.clip(duals, centre / OFF_CENTRE, centre * OFF_CENTRE)
    along = xp.where(line.exact, fraction, found.fraction)
    return barrier.moved(slacks, duals, along * change.multipliers, line.parameter)


def estimated_start(form: Form, point: Point, least: float) -> tuple[Array, Array]:
    """A start for a QP that has the scale of its solution, after Mehrotra (1992).

    Steps that keep inside the limits can only double a slack or so, and a start of zero may be many
    powers of ten too small. This one is the minimum with each row drawn softly to its limits, moved
    inside the bounds by as much as it misses any. That distance is returned too. If there is no
    minimum, it is zero and x stays where it is.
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
    limits, scales = limits_of(form)[0], form.limits.stack(rows, form.number(1))
    least = xp.minimum(push * scales, MOST_WIDTH_SHARE * (limits[1] - limits[0]))
    return pairs_at(
        form, point, least, QP_FIRST_DUAL * slope / scales, DISTANT_LIMIT**2 * push * scales
    )
