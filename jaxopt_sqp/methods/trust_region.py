"""Trust-region sequential quadratic programming."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import epsilon, length, norm, smallest
from jaxopt_sqp.methods.iterate import Iterate, Request
from jaxopt_sqp.methods.sequential import SequentialQP
from jaxopt_sqp.parts.acceptance import Acceptance, CostRatio, L1Merit
from jaxopt_sqp.parts.hessians import BFGS, Exact, HessianModel, positive_spectrum
from jaxopt_sqp.parts.radius import CostRadius, Radius
from jaxopt_sqp.parts.search import Backtracking, Outcome
from jaxopt_sqp.parts.subproblem import Direction, Memory
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.qp.program import QP, Factor, QPSolution

# A flat direction may run this many radii, so that it is the region that stops it.
OVERSHOOT = 4
# The region has collapsed when its radius is this many roundings of x.
COLLAPSED = 100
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

    @property
    def _backtracking(self) -> Backtracking:
        return Backtracking(correction=not isinstance(self.acceptance, CostRatio))

    @property
    def _exploring(self) -> bool:
        return self.exploring

    def _view(self, form: Form) -> Form:
        if self.region == "hessian":
            return super(SequentialQP, self)._view(form)  # its rows couple all the stages
        return super()._view(form).with_bounds()

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        iterate, memory = super()._start(form, request)
        if self.exploring and form.has_hessian:
            # The paper assumes a convex objective. Any other has its eigenvalues made positive.
            point, curvature = iterate.point, self._curvature(form)
            least = memory.model.guess / MAX_ELONGATION
            hessian = form.hessian(point.x, jnp.zeros_like(form.low))
            values, vectors = positive_spectrum(hessian)
            hessian = (vectors * jnp.maximum(values, least)[..., None, :]) @ vectors.mT
            evaluations = iterate.evaluations._replace(hessian=iterate.evaluations.hessian + 1)
            iterate = iterate._replace(evaluations=evaluations)
            memory = memory._replace(model=curvature.from_matrix(hessian))
        return iterate, memory

    def _first_radius(self, form: Form, point: Point) -> Array:
        return self.radius.initial * length(point.x)

    def _solve(
        self, form: Form, iterate: Iterate, memory: Memory, qp: QP, floor: Array
    ) -> tuple[QPSolution, Array]:
        floor = jnp.where(memory.stationary, floor, floor / OVERSHOOT)
        if self.region == "hessian":
            # Dividing by a constant of the solve gives the radius the units of x.
            slope = jnp.where(
                memory.phase.restoring | (iterate.gauge.slope == 0), 1, iterate.gauge.slope
            )
            values, vectors = positive_spectrum(qp.hessian * (iterate.gauge.length / slope))
            shape = jnp.maximum(jnp.sqrt(values), 1 / MAX_ELONGATION)[:, None] * vectors.T
            solution = _solve_in_box(form, qp, memory, floor, shape)
            return solution, norm(shape @ solution.step)
        # The KKT test derives bound multipliers from x, so those of the box never reach it.
        box = form.stack(form.number(np.inf), memory.radius)
        qp = qp._replace(low=jnp.maximum(qp.low, -box), high=jnp.minimum(qp.high, box))
        solution = form.solve_qp(qp, memory.sides, floor)
        return solution, norm(solution.step)

    def _trials(self, iterate: Iterate, memory: Memory, extent: Array) -> tuple[Array, Array]:
        return jnp.ones_like(extent), jnp.ones_like(extent)

    def _resize(
        self, point: Point, memory: Memory, direction: Direction, outcome: Outcome
    ) -> tuple[Array, Array, Array]:
        size, judgement = length(point.x), outcome.judgement
        flat = ~direction.solution.strict
        radius = self.radius._resize(memory.radius, direction.extent, judgement, flat)
        radius = jnp.where(
            direction.usable & (direction.extent > smallest(size)), radius, memory.radius
        )
        least = COLLAPSED * epsilon(size) * size
        failed = ~judgement.accepted & ((radius <= least) | ~direction.usable)
        return jnp.clip(radius, least, self.radius.maximum * size), jnp.asarray(False), failed


class _BoxedFactor(NamedTuple):
    """The factor of a subproblem that has the rows of a box ahead of the problem's own."""

    factor: Factor

    @property
    def shift(self) -> Array:
        return self.factor.shift

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        step, multipliers = self.factor.solve(gradient, jnp.pad(targets, (len(gradient), 0)))
        return step, multipliers[len(gradient) :]


def _solve_in_box(form: Form, qp: QP, memory: Memory, floor: Array, shape: Array) -> QPSolution:
    def ahead(values: Array, first: Array | float) -> Array:
        return jnp.concatenate([jnp.full(form.n, first, values.dtype), values])

    boxed = qp._replace(
        jacobian=jnp.concatenate([shape, qp.jacobian]),
        low=ahead(qp.low, -memory.radius),
        high=ahead(qp.high, memory.radius),
        cap=ahead(qp.cap, np.inf),
        tolerance=ahead(qp.tolerance, 0),
    )
    solution = form.solve_qp(boxed, ahead(memory.sides, 0), floor)
    return solution._replace(
        multipliers=solution.multipliers[form.n :],
        sides=solution.sides[form.n :],
        factor=_BoxedFactor(solution.factor),
    )
