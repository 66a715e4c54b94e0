"""Rosen's gradient projection method, and Haug and Arora's variant of it.

`base.py` has the first phase, which finds a feasible point, and `search.py` has the step and the
line search of Rosen's method. The functions at the end of this file serve the variant, in which
each step aims to reduce the objective by a *target* fraction.

A *form* holds the problem's flat functions and limits, in the scaled variables of the solve. A
*row* is a constraint or, if there are bounds, a variable. An array of *sides* has +1 for a row that
is held at its lower limit, -1 for one at its upper limit, and 0 for a free row.
"""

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

# The four constants below apply only with a `target`.

# A row is active if it could reach its limit when each variable moves by this fraction of max(1,
# |xᵢ|).
ACTIVE_DISTANCE = 1e-3
# The first phase is needed only while the distance from feasibility exceeds this fraction of max(1,
# ‖x‖∞).
NEAR_ENOUGH = 0.05
# A row whose multiplier has the wrong sign is released once the projected gradient is below this
# fraction of that multiplier times the norm of the row's gradient.
EXHAUSTED = 0.1
# A step is at most this many times as long as Newton's step for the last measured curvature.
OVERSTEP = 1.5


@dataclass(frozen=True)
class GradientProjection(FeasiblePath):
    """Rosen's gradient projection method, whose iterates stay feasible.

    It first finds a feasible point. Each step then follows the tangent space of the binding
    constraints, no farther than the first other constraint that it meets. Restoration moves, which
    are normal to that space, bring each trial point back to the constraints. It performs like `GRG`
    and suits the same problems, but it restores feasibility by moving all the variables.

    In `Info.details`, `fraction` is the fraction of the step that was accepted, and `ending` says
    why the line search stopped, as the value of a `parts.Ending`.

    Args:
        hessian: The model H of the Lagrangian's Hessian, as for `SQP`. The direction is
            −Z(ZᵀHZ)⁻¹Zᵀ∇f, where the columns of Z span the tangent space. `parts.SteepestDescent()`
            gives the projected gradient itself. The default, None, is `Exact()` where JAX can
            compute that and compile it quickly, and otherwise `BFGS()`.
        target: None for Rosen's method, or a fraction between 0 and 1 for Haug and Arora's variant.
            Each step then follows the projected gradient as far as would reduce the objective by
            this fraction. It includes only one restoration move, so iterates need not be feasible.
            The fraction is at least halved when a step adds to the violation or has to be
            shortened, and otherwise doubles, up to `target`.

    Raises:
        TypeError: If `hessian` is not None or a Hessian model.
        ValueError: If `target` is not strictly between 0 and 1, or is given together with a
            `hessian` other than `parts.SteepestDescent()`.

    References:
        - Rosen (1961), "The gradient projection method for nonlinear programming. Part II.
          Nonlinear constraints".
        - Haug and Arora (1979), *Applied Optimal Design*.

    Examples:
        Minimise x₀ + x₁ on the circle of radius √2:

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.eq(lambda x: x @ x, 2))
        >>> solution = jsqp.solve(problem, [1.0, -1.0], jsqp.GradientProjection())
        >>> print(solution.x.round(2))
        [-1. -1.]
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
        """Return the first target fraction, which the steps adapt, or None if there is none."""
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
    """Estimate the distance from feasibility, as the sum of violation / gradient norm.

    The violations are those of `constraints`, and the gradients are those at `point`.
    """
    norms = form.row_norms(point.jacobian)
    return (form.limits.violations(constraints) / (norms + smallest(norms))).sum()


def _active_set(form: Form, point: Point, sides: Array) -> tuple[Array, Factor, Array, Array]:
    """Release rows by Rosen's rule, and project the negative gradient on the remaining ones.

    The row whose multiplier has the most wrong sign is released, for as long as the projected
    gradient is small beside that multiplier. The results are the remaining sides, their
    factorisation, the projected negative gradient, and the multipliers of all rows.
    """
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
    """Return Haug and Arora's step, α·s − N(NᵀN)⁻¹g with α = −target·|f| / (s·∇f).

    Here s is the projected negative gradient, the columns of N are the gradients of the active
    rows, and g holds their offsets from their limits. The term α·s is cut short at the first
    inactive row that it meets. `curvature` is the multiple of the identity that `SteepestDescent`
    has estimated.
    """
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
    # A fraction of |f| would vanish where the objective passes through zero, so |f| has a floor.
    magnitude = xp.maximum(xp.abs(point.value), ACTIVE_DISTANCE * slope_at(point) * size)
    reach = xp.minimum(
        memory.own * magnitude / (tangent @ tangent), 2 * memory.radius / norm(tangent)
    )
    # Near the optimum the target reduction cannot be reached, so the curvature limits the step.
    reach = xp.minimum(reach, OVERSTEP / curvature)
    real = norm(tangent) > ROUNDINGS * epsilon(size) * slope_at(point)
    tangent = xp.where(real, finite_or_zero(reach * tangent), 0)
    step = back + tangent * xp.minimum(
        1, first_obstacle(form, point, tangent, ~(at_low | at_high))[0]
    )
    return Tangent(step, multipliers[: form.m], sides, at_low | at_high)


def _backtrack(form: Form, point: Point, tangent: Tangent) -> Outcome:
    """Halve the step until f + Σ 2|λᵢ|·violationᵢ passes Armijo's test, for its multipliers λ."""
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
    """Return the target fraction for the next step.

    The fraction is at least halved if the step was shortened or ended farther from feasibility.
    Otherwise it doubles, up to `most`.
    """
    assert memory.own is not None
    point, target = iterate.point, memory.own
    before, after = (_distance(form, point, c) for c in (point.constraints, move.constraints))
    worse = (after > before + iterate.criteria.tol * length(point.x)) | (move.fraction < 1)
    return xp.where(worse, target * xp.minimum(move.fraction, 0.5), xp.minimum(2 * target, most))
