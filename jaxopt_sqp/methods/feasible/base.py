"""What the methods that follow a feasible path share: the first phase, the memory, the ending."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    PyTree,
    all_finite,
    count,
    flag,
    length,
    norm,
    select,
)
from jaxopt_sqp.methods.curvature import Curvature, Estimate, check_model
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import (
    INNER_STEPS,
    PATIENCE,
    RECORD,
    Info,
    Iterate,
    Request,
    conclude,
    first_iterate,
    move_to,
    stalls_after,
)
from jaxopt_sqp.methods.search import Outcome, longest_fraction, next_radius
from jaxopt_sqp.methods.sequential.base import SequentialMemory
from jaxopt_sqp.methods.sequential.sqp import SQP
from jaxopt_sqp.methods.subproblem import TOLERANCE_SHARE
from jaxopt_sqp.optimality.criteria import is_feasible, objective_rounding
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.optimality.scales import slope_at
from jaxopt_sqp.parts.hessians import HessianModel
from jaxopt_sqp.parts.line_search import Ending
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations

# Once this near, the first phase finishes within the step.
RESTORABLE = 1e-3

Seeker = tuple[Iterate, SequentialMemory]


class FeasibleMemory(NamedTuple):
    seeking: Array  # the first phase is under way
    seeker: Seeker | None  # its state, if there are constraints
    multipliers: Array
    sides: Array
    estimate: Estimate | None
    radius: Array
    stalls: Array
    least_residual: Array
    own: Array | None  # what the particular method adds


class FeasibleStep(NamedTuple):
    """A step of either phase, before the KKT test."""

    point: Point
    memory: FeasibleMemory
    weights: Array  # the multipliers, or in the first phase the weights of the violations
    spent: Evaluations
    stuck: Array
    details: dict[str, PyTree]


@dataclass(frozen=True)
class FeasiblePath(FlatMethod[FeasibleMemory]):
    """First find a feasible point, and then descend among feasible points."""

    hessian: HessianModel | None = None

    def __post_init__(self) -> None:
        check_model(self.hessian)

    def _descend(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleStep:
        raise NotImplementedError

    def _own_memory(self, form: Form) -> Array | None:
        return None

    def _idle_details(self, form: Form) -> dict[str, PyTree]:
        """Zeros for what `_descend` reports."""
        return {"fraction": form.number(0), "ending": count(Ending.MINIMUM.value)}

    def _means(self, form: Form) -> Means:
        return Means(Curvature.of(form, self.hessian).exact)

    def _needs_first_phase(self, form: Form, seeker: Iterate) -> Array:
        return ~seeker.check.feasible

    def _start(self, form: Form, request: Request) -> tuple[Iterate, FeasibleMemory]:
        iterate = first_iterate(form, request, self._means(form))
        return iterate, self._resumed(form, iterate, None)

    def _stays_feasible(self) -> bool:
        return True

    def _resumed(
        self, form: Form, iterate: Iterate, memory: FeasibleMemory | None
    ) -> FeasibleMemory:
        point, seeker, seeking = iterate.point, None, flag(False)
        if form.m:
            tol = TOLERANCE_SHARE * iterate.criteria.tol
            tight = Request(iterate.x, None, tol, count(np.iinfo(np.int32).max))
            seeker = SQP(self.hessian)._begin(form.with_functions(has_objective=False), tight)
            seeking = self._needs_first_phase(form, seeker[0])
        return FeasibleMemory(
            seeking,
            seeker,
            multipliers=iterate.check.multipliers,
            sides=xp.zeros(form.rows, np.int32),
            estimate=Curvature.of(form, self.hessian).start(point, slope_at(point)),
            radius=length(point.x),
            stalls=count(0),
            least_residual=form.number(np.inf),
            own=self._own_memory(form),
        )

    def _rescaled(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleMemory:
        point = iterate.point
        estimate = Curvature.of(form, self.hessian).start(point, slope_at(point))
        return memory._replace(estimate=estimate, radius=length(point.x), stalls=count(0))

    def _inherited(
        self, fresh: FeasibleMemory, old: FeasibleMemory, ended: Array
    ) -> FeasibleMemory:
        radius = xp.where(ended, fresh.radius, old.radius)
        return fresh._replace(estimate=old.estimate, radius=radius)

    def _advance(
        self, form: Form, iterate: Iterate, memory: FeasibleMemory
    ) -> tuple[Iterate, FeasibleMemory, Info]:
        def descend() -> FeasibleStep:
            return self._descend(form, iterate, memory)

        def seek() -> FeasibleStep:
            return self._seek(form, iterate, memory)

        step = flow.cond(memory.seeking, seek, descend) if form.m else descend()
        multipliers = xp.where(memory.seeking, 0, step.weights)
        result = conclude(
            form,
            iterate,
            step.point,
            multipliers,
            step.spent,
            step.stuck,
            step.weights,
            self._means(form),
        )
        info = Info(norm(step.point.x - iterate.point.x), memory.seeking, step.details)
        return result, step.memory, info

    def _seek(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleStep:
        """The first phase solves the constraints alone, by SQP's damped Newton steps."""
        assert memory.seeker is not None
        method = SQP(self.hessian)
        constraints = form.with_functions(has_objective=False)
        before = memory.seeker[0]

        def unfinished(seeker: Seeker) -> Array:
            taken = seeker[0].steps - before.steps
            near = (seeker[0].check.violation <= RESTORABLE) & (taken < INNER_STEPS)
            return seeker[0].running & ((taken == 0) | near)

        seeker = flow.while_loop(
            unfinished, lambda s: method._take(constraints, *s)[:2], memory.seeker
        )
        after = seeker[0]
        point = form.converted(after.point, after.units.scale)
        x, noise = point.x, form.units.noise
        point = point._replace(
            value=form.functions.objective(x), gradient=form.functions.gradient(x), noise=noise
        )
        needed = self._needs_first_phase(form.in_units(after.units), after)
        seeking = after.running & needed
        lost = ~all_finite(point) | (needed & ~is_feasible(form, point, iterate.criteria))
        estimate = Curvature.of(form, self.hessian).start(point, slope_at(point))
        return FeasibleStep(
            point,
            memory._replace(seeking=seeking, seeker=seeker, estimate=estimate, radius=length(x)),
            after.check.multipliers,
            jax.tree.map(xp.subtract, after.evaluations, before.evaluations),
            lost & ~seeking,
            self._idle_details(form) | {"fraction": form.number(1)},
        )


def arrive_and_learn(
    curvature: Curvature,
    iterate: Iterate,
    memory: FeasibleMemory,
    move: Outcome,
    extent: Array,
    details: dict[str, PyTree],
) -> FeasibleStep:
    """Go to where a search has ended, and update the Hessian model, the radius and the patience.

    The whole step had the length `extent`. The memory has its multipliers and working set already.
    """
    old, found = iterate.point, move.judgement.accepted
    new, accepted, gradients = move_to(curvature.form.linearise, old, found, *move[:3])
    ending, evaluations, linearisations = move.notes or (count(0), move.trials, count(0))
    blocked = (ending == Ending.BOUND.value) | (ending == Ending.CONSTRAINT.value)
    shortened = (move.fraction < longest_fraction(memory.radius, extent)) & ~blocked
    updated = curvature.update(memory.estimate, old, new, memory.multipliers)
    residual = xp.maximum(iterate.check.stationarity, iterate.check.complementarity)
    lower = old.value - new.value > ROUNDINGS * objective_rounding(old)
    gained, still = lower | (residual < memory.least_residual), (new.x == old.x).all()
    after = memory._replace(
        sides=xp.where(accepted, memory.sides, 0),
        estimate=select(accepted, updated, curvature.start(new, slope_at(new))),
        radius=next_radius(memory.radius, extent, move.fraction, accepted, shortened, new.x),
        stalls=stalls_after(memory.stalls, gained, still, ~still),
        least_residual=xp.minimum(memory.least_residual, RECORD * residual),
    )
    spent = Evaluations(evaluations, linearisations + gradients, count(curvature.exact))
    details = {"fraction": move.fraction * found, **details}
    return FeasibleStep(new, after, memory.multipliers, spent, after.stalls >= PATIENCE, details)
