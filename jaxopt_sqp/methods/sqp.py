"""Line-search sequential quadratic programming."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.backend.arrays import epsilon, length, norm, smallest
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.sequential import SequentialQP
from jaxopt_sqp.parts.acceptance import Acceptance, CostRatio, L1Merit
from jaxopt_sqp.parts.curvature import Curvature
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.parts.search import Backtracking, Outcome
from jaxopt_sqp.parts.subproblem import Direction, Memory
from jaxopt_sqp.problem.form import Form, Point
from jaxopt_sqp.qp.program import QP, QPSolution

# The radius is the length of step that has been working. It sets the shift of a Hessian that is
# not positive, and no trial point is more than this many radii away.
REACH = 10
RADIUS_GROWTH = 4
MAX_RADIUS = 1e8
# A step cut to less than this fraction is short, and below the next it has failed.
SHORT_FRACTION, LEAST_FRACTION = 0.05, 1e-10


@dataclass(frozen=True)
class SQP(SequentialQP):
    """Sequential quadratic programming with a line search. This is the default method.

    Each step minimises a quadratic model of the Lagrangian subject to the linearised constraints,
    and searches along the result. `Info.details` has the accepted `fraction` of that step, and the
    `radius` that limited it.

    Args:
        hessian: `Exact()`, `BFGS()`, `SR1()`, `SR1Positive()` or your own `HessianModel`. None is
            `Exact()` if JAX can differentiate the functions twice, and `BFGS()` if not.
        acceptance: the test of a trial point: `L1Merit()`, `MultiplierMerit()` or `Filter()` from
            `jaxopt_sqp.parts`.
        line_search: what follows a rejected trial.
        scaling: whether a quasi-Newton model starts at the problem's own scale, rather than at
            the identity.
    """

    hessian: HessianModel | None = None
    acceptance: Acceptance = L1Merit()
    line_search: Backtracking = Backtracking()
    scaling: bool = True

    _predicts_curvature = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.line_search, Backtracking):
            raise TypeError(
                f"`line_search` must be a parts.Backtracking, not {self.line_search!r}."
            )
        if isinstance(self.acceptance, CostRatio):
            raise ValueError(
                "CostRatio() ignores the violation of equalities and relies on a trust region to "
                "limit it. Use it with TrustRegionSQP, or give SQP L1Merit() or Filter()."
            )

    @property
    def _backtracking(self) -> Backtracking:
        return self.line_search

    def _curvature(self, form: Form) -> Curvature:
        return Curvature.of(form, self.hessian, self.scaling)

    def _first_radius(self, form: Form, point: Point) -> Array:
        return length(point.x) * (1 if form.has_objective else REACH**2)

    def _solve(
        self, form: Form, iterate: Iterate, memory: Memory, qp: QP, floor: Array
    ) -> tuple[QPSolution, Array]:
        solution = form.solve_qp(qp, memory.sides, floor)
        return solution, norm(solution.step)

    def _trials(self, iterate: Iterate, memory: Memory, extent: Array) -> tuple[Array, Array]:
        extent += smallest(extent)
        first = jnp.minimum(1, REACH * memory.radius / extent)
        least = jnp.maximum(
            LEAST_FRACTION * first, epsilon(extent) * norm(iterate.point.x) / extent
        )
        return first, jnp.minimum(least, first)

    def _resize(
        self, point: Point, memory: Memory, direction: Direction, outcome: Outcome
    ) -> tuple[Array, Array, Array]:
        accepted, size = outcome.judgement.accepted, length(point.x)
        taken = outcome.fraction * direction.extent
        unshortened = outcome.fraction >= jnp.minimum(
            0.99, 0.99 * REACH * memory.radius / direction.extent
        )
        longer = jnp.minimum(RADIUS_GROWTH * jnp.maximum(memory.radius, taken), MAX_RADIUS * size)
        # A step that was judged good but led to an infinite gradient must not be tried again.
        retreat = jnp.where(
            unshortened, taken / (2 * REACH), jnp.minimum(memory.radius, size) / RADIUS_GROWTH
        )
        radius = jnp.where(
            accepted,
            jnp.where(unshortened, longer, jnp.maximum(taken, outcome.fraction * memory.radius)),
            retreat,
        )
        radius = jnp.maximum(radius, epsilon(size) ** 0.5 * size)
        return radius, outcome.fraction < SHORT_FRACTION, ~accepted
