"""Rosen's gradient projection method."""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.dense.basis import Rows, factorise_unshifted
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Factor
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    argmax,
    count,
    epsilon,
    finite_or_zero,
    largest,
    length,
    norm,
    one_hot,
    smallest,
)
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.feasible.base import (
    FeasibleMemory,
    FeasiblePath,
    FeasibleStep,
    arrive_and_learn,
)
from jaxopt_sqp.methods.feasible.restoration import by_projection
from jaxopt_sqp.methods.feasible.search import (
    Tangent,
    feasible_search,
    first_obstacle,
    tangent_step,
)
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.search import Outcome, search
from jaxopt_sqp.optimality.criteria import objective_rounding, rounding
from jaxopt_sqp.optimality.residuals import row_scales, touching
from jaxopt_sqp.optimality.scales import slope_at
from jaxopt_sqp.parts.acceptance import Judgement, Trial, armijo
from jaxopt_sqp.parts.hessians import SteepestDescent
from jaxopt_sqp.parts.line_search import Ending
from jaxopt_sqp.problem.point import Point

# With a target reduction: a row within this share of a length is active,
ACTIVE_DISTANCE = 1e-3
# a start within this share of a length of feasibility needs no first phase,
NEAR_ENOUGH = 0.05
# and a row is dropped once the projected gradient is below this share of its negative multiplier.
EXHAUSTED = 0.1
# No step is longer than this many times the one that the last measured curvature suggests.
OVERSTEP = 1.5


@dataclass(frozen=True)
class GradientProjection(FeasiblePath):
    """Rosen's gradient projection method.

    It steps along the tangent space of the binding constraints, no farther than the first other
    one, and returns to them by restoration moves normal to that space. `Info.details` has the
    accepted `fraction` of the step and the `ending` of its search, a `parts.Ending`.

    Args:
        hessian: as for `SQP`, which gives the direction −Z(ZᵀHZ)⁻¹Zᵀ∇f. `parts.SteepestDescent()`
            gives the projected gradient itself.
        target: Haug and Arora's variant, if not None. Each step follows the projected gradient as
            far as would reduce the objective by this share, and includes one restoration move, so
            iterates need not be feasible. The share halves when a step adds to the violation.
    """

    target: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target is None:
            return
        self._require("`target` must be a share above 0 and below 1")
        if self.hessian not in (None, SteepestDescent()):
            raise ValueError(
                "A `target` step follows the projected gradient, and takes no `hessian`."
            )
        object.__setattr__(self, "hessian", SteepestDescent())

    def _is_valid(self) -> bool:
        return self.target is None or (self.target > 0) & (self.target < 1)

    def _own_memory(self, form: Form) -> Array | None:
        return None if self.target is None else form.number(self.target)

    def _needs_first_phase(self, form: Form, seeker: Iterate) -> Array:
        if self.target is None:
            return super()._needs_first_phase(form, seeker)
        return _distance(form, seeker.point, seeker.point.constraints) > NEAR_ENOUGH * length(
            seeker.point.x
        )

    def _descend(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleStep:
        point, curvature = iterate.point, Curvature.of(form, self.hessian)
        hessian = curvature.matrix(memory.estimate, point, memory.multipliers)
        if self.target is None:
            tangent = tangent_step(form, iterate, hessian, memory.sides, memory.radius)
            move = feasible_search(form, iterate, tangent, memory.radius, by_projection(form))
        else:
            tangent = _target_step(form, point, memory, hessian[0, 0])
            move = _backtrack(form, point, tangent)
            memory = memory._replace(own=_next_target(form, iterate, memory, move, self.target))
        memory = memory._replace(multipliers=tangent.multipliers, sides=tangent.sides)
        details = {"ending": move.notes.ending if move.notes else count(Ending.MINIMUM.value)}
        return arrive_and_learn(curvature, iterate, memory, move, norm(tangent.step), details)


def _distance(form: Form, point: Point, constraints: Array) -> Array:
    norms = form.row_norms(point.jacobian)
    return (form.limits.violations(constraints) / (norms + smallest(norms))).sum()


def _active_set(form: Form, point: Point, sides: Array) -> tuple[Array, Factor, Array, Array]:
    """Rosen's rule. Returns the sides that are left, their factor, the projected gradient and the
    multipliers."""
    scales, zeros = row_scales(form, point), xp.zeros(form.rows, form.dtype)
    rows = Rows.of(point.jacobian, form.rows)

    def project(sides: Array) -> tuple[Array, Factor, Array, Array]:
        factor = factorise_unshifted(form.identity(), rows, sides != 0)[0]
        return sides, factor, *factor.solve(point.gradient, zeros)

    def wrongness(state: tuple[Array, Factor, Array, Array]) -> Array:
        return xp.where(form.limits.equality_rows, 0, -form.number(state[0]) * state[3] * scales)

    if not form.rows:
        return project(sides)
    return flow.while_loop(
        lambda state: norm(state[2]) < EXHAUSTED * largest(wrongness(state)),
        lambda state: project(xp.where(one_hot(form.rows, argmax(wrongness(state))), 0, state[0])),
        project(sides),
    )


def _target_step(form: Form, point: Point, memory: FeasibleMemory, curvature: Array) -> Tangent:
    """α·s − N(NᵀN)⁻¹g, with α = −target·|f| / s·∇f."""
    assert memory.own is not None
    low, high = form.limits.step_limits(point)
    size = length(point.x)
    at_low, at_high = touching(form, point, ACTIVE_DISTANCE * xp.minimum(1, memory.radius / size))
    sides, factor, tangent, multipliers = _active_set(
        form, point, count(at_low) - count(at_high & ~at_low)
    )
    back, _ = factor.solve(
        xp.zeros_like(tangent), xp.where(sides > 0, low, xp.where(sides < 0, high, 0))
    )
    # An objective that passes through zero has no size of its own to take a share of.
    magnitude = xp.maximum(xp.abs(point.value), ACTIVE_DISTANCE * slope_at(point) * size)
    reach = xp.minimum(
        memory.own * magnitude / (tangent @ tangent), 2 * memory.radius / norm(tangent)
    )
    # Near the optimum no share of the objective is left to gain, and the curvature limits the step.
    reach = xp.minimum(reach, OVERSTEP / curvature)
    real = norm(tangent) > ROUNDINGS * epsilon(size) * slope_at(point)
    tangent = xp.where(real, finite_or_zero(reach * tangent), 0)
    step = back + tangent * xp.minimum(
        1, first_obstacle(form, point, tangent, ~(at_low | at_high))[0]
    )
    return Tangent(step, multipliers[: form.m], sides, at_low | at_high)


def _backtrack(form: Form, point: Point, tangent: Tangent) -> Outcome:
    """Halve a step until a merit function falls."""
    step, penalties = tangent.step, 2 * abs(tangent.multipliers)
    violations = form.limits.violations(point.constraints)
    noise = ROUNDINGS * (objective_rounding(point) + penalties @ rounding(form, point))

    def judge(trial: Trial) -> Judgement:
        gain = point.value - trial.value + penalties @ (violations - trial.violations) + noise
        predicted = trial.fraction * (penalties @ violations - point.gradient @ step)
        return armijo(gain, predicted)

    fractions = form.number(1), form.number(epsilon(step))
    return search(form, point, step, judge, fractions, shrink=0.5)


def _next_target(
    form: Form, iterate: Iterate, memory: FeasibleMemory, move: Outcome, most: float
) -> Array:
    assert memory.own is not None
    point, target = iterate.point, memory.own
    before, after = (_distance(form, point, c) for c in (point.constraints, move.constraints))
    worse = (after > before + iterate.criteria.tol * length(point.x)) | (move.fraction < 1)
    return xp.where(worse, target * xp.minimum(move.fraction, 0.5), xp.minimum(2 * target, most))
