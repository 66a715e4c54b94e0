"""Zoutendijk's method of feasible directions.

Each step solves a quadratic program (QP) for a direction, and backtracks along it until a trial
point is both feasible and lower. `base.py` has the first phase, which finds a feasible point. A
*form* holds the problem's flat functions and limits, in the scaled variables of the solve.
"""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    PyTree,
    count,
    epsilon,
    finite_or_zero,
    norm,
    smallest,
)
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.feasible.base import (
    FeasibleMemory,
    FeasiblePath,
    FeasibleStep,
    arrive_and_learn,
)
from jaxopt_sqp.methods.feasible.search import restoration_tolerance
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.search import longest_fraction, search
from jaxopt_sqp.optimality.criteria import objective_rounding, rounding
from jaxopt_sqp.optimality.scales import slope_at
from jaxopt_sqp.parts.acceptance import Judgement, Trial, armijo


@dataclass(frozen=True)
class FeasibleDirections(FeasiblePath):
    """Zoutendijk's method of feasible directions, for inequalities and linear equalities.

    Choose it when iterates should be pushed inside the inequalities. It first finds a feasible
    point, and every later iterate is feasible. It converges only linearly, and it refuses nonlinear
    equalities, which `GRG` accepts.

    Each direction d both descends and leads away from the constraints. With the objective f and
    each constraint g ≤ 0 scaled to gradients of unit length, d maximises β subject to

        ∇f·d + β ≤ 0,    ∇g·d + θβ ≤ −g,

    where θ is the push-off factor. A quadratic term from the Hessian model limits the length of d.
    Every constraint takes part with its slack −g, as Topkis and Veinott proposed. This prevents
    jamming, in which the steps shrink to nothing at a point that is not optimal.

    `Info.details["fraction"]` is the fraction of the step that was accepted.

    Args:
        hessian: The model of the Lagrangian's Hessian, as for `SQP`. The default, None, is
            `Exact()` where JAX can compute that and compile it quickly, and otherwise `BFGS()`.
        push_off: The factor θ for nonlinear inequalities. A larger one turns the direction further
            into the feasible set. Linear constraints have θ = 0, so steps can follow them.

    Raises:
        TypeError: If `hessian` is not None or a Hessian model.
        ValueError: If `push_off` is not positive. A solve also raises it if an equality cannot be
            seen to be linear.

    References:
        - Zoutendijk (1960), *Methods of Feasible Directions*.
        - Topkis and Veinott (1967), "On the convergence of some feasible direction algorithms for
          nonlinear programming".

    Examples:
        Minimise x₀ + x₁ in the disk of radius √2:

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> solution = jsqp.solve(problem, [1.0, 0.0], jsqp.FeasibleDirections())
        >>> print(solution.x.round(2))
        [-1. -1.]
    """

    push_off: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("`push_off` must be positive")

    def _is_valid(self) -> bool:
        return self.push_off > 0

    def _needs_traces(self) -> bool:
        return True  # a black box has no jaxpr from which to tell that an equality is linear

    def _view(self, form: Form) -> Form:
        """Return the dense form, or raise if an equality is not known to be linear."""
        form = super()._view(form)
        stated = form.layout.stated
        names = np.repeat([c.name for c in stated], [c.size for c in stated])
        for name in names[form.layout.stated_equal & _curved_rows(form)]:
            raise ValueError(
                f"FeasibleDirections cannot follow a nonlinear equality, and {name} is not plainly "
                "linear. Use GRG(), which keeps its iterates feasible too."
            )
        return form

    def _idle_details(self, form: Form) -> dict[str, PyTree]:
        return {"fraction": form.number(0)}

    def _descend(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleStep:
        """Find a direction, and backtrack to a feasible point that passes Armijo's test."""
        point, curvature = iterate.point, Curvature.of(form, self.hessian)
        hessian = curvature.matrix(memory.estimate, point, memory.multipliers)
        step, multipliers = _find_direction(form, iterate, memory, hessian, self.push_off)
        allowed = xp.maximum(
            restoration_tolerance(form, iterate), form.limits.violations(point.constraints)
        )
        noise = ROUNDINGS * objective_rounding(point)

        def judge(trial: Trial) -> Judgement:
            gain = point.value - trial.value + noise
            predicted = -trial.fraction * point.gradient @ step
            feasible = (trial.violations <= allowed).all()
            accepted = feasible & armijo(gain, predicted).accepted
            return Judgement(accepted, xp.where(feasible, gain, 0), predicted + noise)

        first = longest_fraction(memory.radius, norm(step))
        move = search(form, point, step, judge, (first, epsilon(first) * first))
        memory = memory._replace(multipliers=multipliers)
        return arrive_and_learn(curvature, iterate, memory, move, norm(step), {})


def _curved_rows(form: Form) -> np.ndarray:
    """Return a mask of the constraint values that are not known to be linear in x."""
    linear = (f.linear_rows | f.linear for f in form.layout.constraints)
    return ~np.concatenate([np.zeros(0, bool), *linear])


def _find_direction(
    form: Form, iterate: Iterate, memory: FeasibleMemory, hessian: Hessian, push_off: float
) -> tuple[Array, Array]:
    """Solve the QP in (d, β), and return d and the constraint multipliers that it implies.

    The QP minimises d·H·d / 2 − ‖∇f‖·β. The multipliers are those of its constraint rows, divided
    by that of the row which demands descent.
    """
    point, m, dtype = iterate.point, form.m, form.dtype
    push = push_off * _curved_rows(form).astype(dtype) * xp.linalg.norm(point.jacobian, axis=1)
    push = xp.where(form.limits.low == form.limits.high, 0, push)
    steepness = xp.linalg.norm(point.gradient / slope_at(point)) * slope_at(point)
    steepness = xp.where(steepness > smallest(steepness), steepness, 1)
    # The first row demands descent. The next m are the constraints' lower limits, and the last m
    # their upper limits.
    jacobian = xp.block(
        [
            [point.gradient[None], steepness[None, None]],
            [point.jacobian, -push[:, None]],
            [point.jacobian, push[:, None]],
        ]
    )
    low, high = form.with_bounds().limits.step_limits(point)
    low, high = xp.minimum(low, 0), xp.maximum(high, 0)
    unlimited, zero = xp.full(m + 1, np.inf, dtype), xp.zeros(1, dtype)
    least_shift = slope_at(point) / memory.radius
    # The QP solver needs positive curvature in β, so β gets an amount too small to matter.
    slight = epsilon(least_shift) ** 0.5 * xp.maximum(form.hessian_norm(hessian), least_shift)
    noise = rounding(form, point)
    qp = QP(
        xp.pad(hessian, (0, 1)) + xp.diag(xp.pad(slight[None], (form.n, 0))),
        xp.pad(-steepness[None], (form.n, 0)),
        jacobian,
        xp.concatenate([-unlimited[:1], low[:m], -unlimited[1:], low[m:], -unlimited[:1]]),
        xp.concatenate([zero, unlimited[1:], high, unlimited[:1]]),
        xp.full(2 * m + 1, np.inf, dtype),
        xp.concatenate([zero, noise, noise, epsilon(least_shift) * xp.abs(point.x), zero]),
    )
    solution = form.solve_qp(qp, -count(xp.arange(len(qp.low)) == 0), least_shift)
    descent, at_low, at_high = xp.split(solution.multipliers[: 2 * m + 1], [1, m + 1])
    return finite_or_zero(solution.step[:-1]), finite_or_zero((at_low + at_high) / -descent)
