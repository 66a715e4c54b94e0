"""Zoutendijk's method of feasible directions."""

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

    Each direction d both descends and leads away from the constraints. With gradients of unit
    length, it maximises β subject to ∇f·d + β ≤ 0 and ∇g·d + θβ ≤ slack for each g ≤ 0, where θ
    is the push-off factor. Including the slacks (Topkis and Veinott) prevents jamming, and the
    Hessian model limits the length of d. Convergence is linear. `Info.details` has the accepted
    `fraction` of the step.

    Args:
        hessian: as for `SQP`.
        push_off: θ for nonlinear constraints. Linear ones have none, so they can be followed.
    """

    push_off: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("`push_off` must be positive")

    def _is_valid(self) -> bool:
        return self.push_off > 0

    def _needs_traces(self) -> bool:
        return True  # only a trace shows that an equality is linear

    def _view(self, form: Form) -> Form:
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
    linear = (f.linear_rows | f.linear for f in form.layout.constraints)
    return ~np.concatenate([np.zeros(0, bool), *linear])


def _find_direction(
    form: Form, iterate: Iterate, memory: FeasibleMemory, hessian: Hessian, push_off: float
) -> tuple[Array, Array]:
    """Solve the direction-finding problem in (d, β). Returns d and the multipliers it implies."""
    point, m, dtype = iterate.point, form.m, form.dtype
    push = push_off * _curved_rows(form).astype(dtype) * xp.linalg.norm(point.jacobian, axis=1)
    push = xp.where(form.limits.low == form.limits.high, 0, push)
    steepness = xp.linalg.norm(point.gradient / slope_at(point)) * slope_at(point)
    steepness = xp.where(steepness > smallest(steepness), steepness, 1)
    # Rows: descent, then each constraint at its lower limit, then each at its upper.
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
    # β needs some curvature for the QP solver, but so little that it changes nothing.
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
