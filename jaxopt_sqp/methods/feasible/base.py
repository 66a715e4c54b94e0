"""The base class of the methods that keep their iterates feasible.

`GRG`, `GradientProjection` and `FeasibleDirections` all work in two phases. The first phase finds a
feasible point by running SQP on the constraints alone. The second lowers the objective among
feasible points, and each subclass writes its step in `_descend`.

A *form* holds the problem's flat functions and limits, in the scaled variables of the solve. A
*row* is a constraint or, if there are bounds, a variable.
"""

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

# Once the violation is at most this, the first phase goes on to its end within one reported step,
# taking up to `INNER_STEPS` steps of SQP.
RESTORABLE = 1e-3

# The iterate and the memory of the SQP solve that runs the first phase.
Seeker = tuple[Iterate, SequentialMemory]


class FeasibleMemory(NamedTuple):
    """What a feasible method remembers between steps."""

    seeking: Array  # whether the first phase is under way
    seeker: Seeker | None  # the state of the first phase, or None if there are no constraints
    multipliers: Array  # the latest estimates of the constraints' multipliers
    sides: Array  # the working set: +1 for a row held at its lower limit, -1 at its upper, else 0
    estimate: Estimate | None  # the state of the Hessian model, or None for the exact Hessian
    radius: Array  # the length of step that has been working, which limits the next search
    stalls: Array  # grows with each step that makes no progress, until it reaches `PATIENCE`
    least_residual: Array  # a KKT residual below this counts as progress
    own: Array | None  # anything else that the subclass remembers


class FeasibleStep(NamedTuple):
    """The result of a step of either phase, before the KKT test is made."""

    point: Point
    memory: FeasibleMemory
    weights: Array  # the multipliers, or in the first phase the weights of the violations
    spent: Evaluations  # the evaluations that this step made
    stuck: Array  # whether the method can make no more progress
    details: dict[str, PyTree]  # what `Info.details` reports


@dataclass(frozen=True)
class FeasiblePath(FlatMethod[FeasibleMemory]):
    """A method that first finds a feasible point, and then descends among feasible points."""

    hessian: HessianModel | None = None

    def __post_init__(self) -> None:
        check_model(self.hessian)

    def _descend(self, form: Form, iterate: Iterate, memory: FeasibleMemory) -> FeasibleStep:
        """Take one step of the second phase, which lowers the objective."""
        raise NotImplementedError

    def _own_memory(self, form: Form) -> Array | None:
        """Return the initial value of `FeasibleMemory.own`."""
        return None

    def _idle_details(self, form: Form) -> dict[str, PyTree]:
        """Return zeros in the structure of the details that `_descend` reports.

        The first phase reports these, since both branches of a `cond` need the same structure.
        """
        return {"fraction": form.number(0), "ending": count(Ending.MINIMUM.value)}

    def _means(self, form: Form) -> Means:
        """Tell the KKT test whether it may use the exact Hessian."""
        return Means(Curvature.of(form, self.hessian).exact)

    def _needs_first_phase(self, form: Form, seeker: Iterate) -> Array:
        """Return whether the first phase's iterate is still too infeasible for `_descend`."""
        return ~seeker.check.feasible

    def _start(self, form: Form, request: Request) -> tuple[Iterate, FeasibleMemory]:
        iterate = first_iterate(form, request, self._means(form))
        return iterate, self._resumed(form, iterate, None)

    def _stays_feasible(self) -> bool:
        return True

    def _resumed(
        self, form: Form, iterate: Iterate, memory: FeasibleMemory | None
    ) -> FeasibleMemory:
        """Return a fresh memory, and set up the first phase to start from the iterate.

        The first phase has no step limit of its own, and its tolerance is `TOLERANCE_SHARE` times
        that of the solve.
        """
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
        """Restart the Hessian model, the radius and the count of stalls after the scales change."""
        point = iterate.point
        estimate = Curvature.of(form, self.hessian).start(point, slope_at(point))
        return memory._replace(estimate=estimate, radius=length(point.x), stalls=count(0))

    def _inherited(
        self, fresh: FeasibleMemory, old: FeasibleMemory, ended: Array
    ) -> FeasibleMemory:
        """Keep the old Hessian model, and the old radius too unless the method had `ended`."""
        radius = xp.where(ended, fresh.radius, old.radius)
        return fresh._replace(estimate=old.estimate, radius=radius)

    def _advance(
        self, form: Form, iterate: Iterate, memory: FeasibleMemory
    ) -> tuple[Iterate, FeasibleMemory, Info]:
        """Take a step of the current phase, and make the KKT test at the new point."""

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
        """Take a step of the first phase, which runs SQP on the constraints with no objective.

        These are damped Newton steps on the constraints. The objective is evaluated afterwards, so
        that the new point can be reported and tested. The result is `stuck` if the phase ends at a
        point that is still too infeasible, or where something is not finite.
        """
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
    """Move to where a search ended, and update the Hessian model, the radius and the stall count.

    `extent` is the infinity norm of the full step along which the search was made. `memory` must
    already hold the step's multipliers and working set. If the search failed, the point stays where
    it is, and the Hessian model and the working set start afresh.
    """
    old, found = iterate.point, move.judgement.accepted
    new, accepted, gradients = move_to(curvature.form.linearise, old, found, *move[:3])
    ending, evaluations, linearisations = move.notes or (count(0), move.trials, count(0))
    blocked = (ending == Ending.BOUND.value) | (ending == Ending.CONSTRAINT.value)
    # A step that a bound or a constraint cut short is no reason to shrink the radius.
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
