"""A proximal bundle method, which takes over where another method has stalled on a kink.

It keeps the linearisations of the kinked functions at recent points as cuts in its subproblem, so
the model has the kink too. The subproblem's multipliers combine their gradients, and if a
combination from points nearby balances, the point is stationary (Curtis, Mitchell and Overton,
2017). The update of the cuts and of the proximity follows Kiwiel (1990).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    added,
    all_finite,
    argmax,
    count,
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    largest,
    length,
    norm,
    one_hot,
    select,
    sizes,
    smallest,
)
from jaxopt_sqp.methods.iterate import Info, Iterate, add, first_status
from jaxopt_sqp.methods.nonsmooth.blend import Blend, check_blend
from jaxopt_sqp.methods.subproblem import FIRST_PENALTY, pose
from jaxopt_sqp.optimality.criteria import objective_rounding, rounding
from jaxopt_sqp.optimality.kkt import Means, check_kkt
from jaxopt_sqp.optimality.noise import with_step
from jaxopt_sqp.optimality.residuals import Check
from jaxopt_sqp.optimality.scales import fresh_scale, nonzero_row_slopes, slope_at
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status

# The cuts of all kinked functions may have this many entries.
MAX_CUT_ENTRIES = 2**21
# A cut from a length away is relaxed by this share of a slope, so that only near ones can prove.
LOCALITY = 1e-2
# A trial point becomes the centre if it gains this share of the prediction.
SERIOUS = 0.1
# The proximity falls by the first factor after a good step, and rises by the second after a trial
# that has been tried before, or whose cut is too far from the centre to improve the model there.
RELAXING, TIGHTENING = 3, 2
# The first step is about this share of a length.
FIRST_STEP = 1e-2
# A difference across a kink would blur it, so the step is this power of the usual one. Trial points
# tend to lie exactly on kinks, so gradients are taken this many such steps, or roundings, aside.
STEP_POWER, ASIDE = 1.75, 30


class BundleMemory(NamedTuple):
    """Each cut's point, with the values and gradients of the objective and the kinked rows."""

    points: Array
    values: Array
    gradients: Array
    ages: Array  # steps since the cut last had a multiplier
    sides: Array
    proximity: Array
    penalties: Array
    changes: Array  # how much each entry of the gradient was seen to change over a length
    stalls: Array


def _kinked_rows(form: Form) -> np.ndarray:
    return np.flatnonzero(form.layout.kinked_rows)


def _capacity(form: Form) -> int:
    """A proof needs up to n + 1 cuts, and finding them takes as many again."""
    return 2 * form.n + 4


def can_follow_kinks(form: Form) -> bool:
    """Whether the problem may need a bundle, and is small enough for one.

    It is compiled only for hidden kinks. A stepwise run also tries it where smoothing has failed.
    """
    kinks = (f.may_kink if mode.is_stepwise() else f.hides_kinks for f in form.functions)
    if not (form.functions.has_objective and any(kinks)):
        return False
    cuts = _capacity(form) * (1 + len(_kinked_rows(form)))
    return (cuts + form.m) * form.n <= MAX_CUT_ENTRIES and form.algebra != "sparse"


def _blur(form: Form) -> Array:
    step = form.units.step
    return ASIDE * (form.number(ROUNDINGS * epsilon(form.limits.lower)) if step is None else step)


def _aside(form: Form, x: Array, turn: Array) -> Point:
    """The values at x, with the derivatives just beside it, in a new direction each turn."""
    direction = xp.sin(form.number(turn + 1) * generic_vector(form.n, form.dtype) * form.n)
    aside = form.limits.move(x, _blur(form) * sizes(x) * direction)
    return form.linearise(aside, *form.values(x))._replace(x=x)


def _cut(form: Form, point: Point) -> tuple[Array, Array, Array]:
    rows = _kinked_rows(form)
    values = xp.concatenate([point.value[None], point.constraints[rows]])
    return point.x, values, xp.concatenate([point.gradient[None], point.jacobian[rows]])


@dataclass(frozen=True)
class Bundle:
    """For a dense form in the units of the iterate."""

    exact: bool  # whether its model has the Hessian, or else only the proximity

    def start(self, form: Form, iterate: Iterate) -> tuple[Iterate, BundleMemory]:
        form, capacity = form.in_units(iterate.units), _capacity(form)
        # The jumps of the gradient have misled the scales, which took them for curvature.
        point = form.linearise(*iterate.point[:3])
        flat, noise = xp.zeros_like(point.x), point.noise
        # The smooth variables may have no slope left, so their curvature shows what they weigh.
        weight = largest(iterate.evidence.curvatures * point.x**2)
        multipliers, origin = iterate.check.multipliers, iterate.criteria.origin
        scale = fresh_scale(form, point, multipliers, flat, origin, weight)
        if noise is not None and noise.step is not None:
            noise = with_step(noise, noise.step**STEP_POWER)
        form = form.in_units(units := form.units._replace(scale=scale, noise=noise))
        point = _aside(form, iterate.x / scale, iterate.steps)
        points, values, gradients = (
            xp.repeat(own[None], capacity, axis=0) for own in _cut(form, point)
        )
        rows = capacity * values.shape[1] + form.with_bounds().rows + 1
        memory = BundleMemory(
            points,
            values,
            gradients,
            ages=xp.zeros(capacity, np.int32),
            sides=-count(one_hot(rows, count(0))),
            proximity=slope_at(point) / (FIRST_STEP * length(point.x)),
            penalties=xp.zeros_like(form.limits.low),
            changes=xp.zeros_like(point.x),
            stalls=count(0),
        )
        running = count(Status.MAX_STEPS.value)
        return iterate._replace(point=point, units=units, status=running), memory

    def advance(
        self, form: Form, iterate: Iterate, memory: BundleMemory
    ) -> tuple[Iterate, BundleMemory, Info]:
        form, point = form.in_units(iterate.units).with_bounds(), iterate.point

        # 1. Minimise the model of the cuts near the centre, and test their combination.
        qp, errors = _subproblem(form, iterate, memory, self.exact)
        solution = form.solve_qp(qp, memory.sides, memory.proximity)
        step, weights = finite_or_zero(solution.step[:-1]), finite_or_zero(solution.multipliers)
        blend = _blend(form, point, memory, errors, weights)
        check = check_blend(form, point, blend, iterate.criteria)

        # 2. Try the step. It is serious if an exact penalty function falls as predicted.
        x = form.limits.move(point.x, step)
        trial = _aside(form, x, iterate.steps)
        own = 2 * abs(blend.multipliers)
        penalties = xp.maximum(own, (memory.penalties + own) / 2)
        violation = penalties @ form.limits.violations(point.constraints)
        predicted = violation - slope_at(point) * solution.step[-1]
        remaining = penalties @ form.limits.violations(trial.constraints)
        gain = point.value + violation - trial.value - remaining
        noise = ROUNDINGS * (objective_rounding(point) + penalties @ rounding(form, point))
        finite = all_finite(trial)
        serious = finite & ~check.optimal & (gain + noise >= SERIOUS * abs(predicted))

        # 3. Keep its cut either way, in place of the one that has been idle longest.
        used = (weights[: errors.size].reshape(errors.shape) != 0).any(axis=1)
        after = select(
            finite, _with_cut(form, memory, used, solution.sides, point, trial, blend), memory
        )
        distant = ~finite | (_error(form, point, trial, penalties) > abs(predicted) / SERIOUS)
        repeated = abs(memory.points - x[None]).max(axis=1).min() <= SERIOUS * norm(step)
        factor = xp.where(
            serious,
            xp.where(gain > predicted / 2, 1 / RELAXING, 1),
            xp.where(distant | repeated, TIGHTENING, 1),
        )
        # A step too short to show anything can only be helped by a longer one.
        blurred = (
            noise
            + _blur(form) * slope_at(point)
            + penalties @ qp.tolerance[errors.size : errors.size + form.m]
        )
        factor = xp.where(finite & (abs(predicted) <= ROUNDINGS * blurred), 1 / RELAXING, factor)
        least, most = epsilon(x) ** 0.5, 1 / xp.sqrt(iterate.criteria.tol)
        proximity = form.number(factor) * memory.proximity
        after = after._replace(
            proximity=xp.clip(proximity, least * slope_at(point), most * slope_at(point)),
            penalties=penalties,
            stalls=xp.where(serious & (gain > noise), 0, memory.stalls + 1),
        )
        stuck = (after.stalls > 2 * _capacity(form)) | check.optimal
        check = flow.cond(stuck, lambda: _reviewed(form, iterate, check, penalties), lambda: check)
        spent = Evaluations(count(1), count(1), count(self.exact))
        new = iterate._replace(
            point=select(serious & ~stuck, trial, point),
            check=select(
                serious & ~stuck,
                check_blend(form, trial, blend, iterate.criteria)._replace(optimal=flag(False)),
                check,
            ),
            status=first_status((check.optimal, Status.SOLVED), (stuck, Status.STALLED)),
            steps=iterate.steps + 1,
            evaluations=add(iterate.evaluations, spent),
        )
        return new, after, Info(norm(new.x - iterate.x), flag(False), {})


def _reviewed(form: Form, iterate: Iterate, check: Check, penalties: Array) -> Check:
    """The verdict after the test for smooth functions has looked at the point too.

    The minimum may lie off the kinks, where the gradients vanish and cannot balance. And the walls
    of a narrow valley balance as those of a kink do, so a lower value along its floor refutes them.
    """
    point, unknown = iterate.point, form.number(np.inf)
    criteria = iterate.criteria._replace(tol=check.accuracy, steepness=unknown, awaited=unknown)
    smooth, probes = check_kkt(form, point, check.multipliers, criteria, Means(), stuck=True)
    value, constraints, _ = form.trial(form.limits.move(point.x, probes.lead / form.scale))
    gain = point.value - value - penalties @ form.limits.violations(constraints)
    refuted = gain > check.accuracy * abs(point.value) + check.accuracy**2 * slope_at(point)
    return check._replace(optimal=(check.optimal & ~refuted) | smooth.optimal)


def _subproblem(
    form: Form, iterate: Iterate, memory: BundleMemory, exact: bool
) -> tuple[QP, Array]:
    """The QP in the step and the objective's change over its slope, and the error of each cut.

    Its rows are the cuts, the constraints at the centre, and the bounds.
    """
    point, rows, multipliers = iterate.point, _kinked_rows(form), iterate.check.multipliers
    slopes = xp.concatenate([slope_at(point)[None], nonzero_row_slopes(form, point)[rows]])
    offsets, (_, values, _) = point.x[None] - memory.points, _cut(form, point)
    errors = abs(values[None] - memory.values - (memory.gradients * offsets[:, None]).sum(axis=2))
    distances = (abs(offsets) / sizes(point.x)[None]).max(axis=1)
    errors = xp.maximum(errors, LOCALITY * distances[:, None] ** 2 * slopes[None])

    hessian = memory.proximity * form.identity()
    if exact:
        own = form.hessian(point.x, multipliers)
        # Near the tip of a cone the Hessian is the kink itself, which the cuts hold already.
        moderate = form.hessian_norm(own) * xp.sqrt(iterate.criteria.tol) < slopes[0]
        hessian = hessian + xp.where(moderate, own, 0)
    caps = FIRST_PENALTY * slopes[0] / nonzero_row_slopes(form, point)
    centre = pose(form, point, iterate.criteria, hessian, caps)
    # A cut bounds its row only on the side that holds it, as a convex kink does.
    low, high, own = centre.low[rows], centre.high[rows], multipliers[rows]
    below = xp.where(own != 0, own > 0, -low < high)
    zero, unlimited = xp.zeros(1, form.dtype), xp.full(1, np.inf, form.dtype)
    low = xp.concatenate([-unlimited, xp.where(below, low, -np.inf)])[None] - errors
    high = xp.concatenate([zero, xp.where(below, np.inf, high)])[None] + errors
    if not (form.layout.objective and form.layout.objective.may_kink):
        newest = one_hot(len(errors), argmax(-distances))
        high = xp.where(newest[:, None] | (np.arange(len(slopes)) > 0)[None], high, np.inf)

    def per_cut(first: Array, others: Array) -> Array:
        return xp.tile(xp.concatenate([first, others[rows]]), len(errors))

    rise = per_cut(-slopes[:1], xp.zeros_like(caps))[:, None]
    cuts = xp.concatenate([memory.gradients.reshape(-1, form.n), rise], axis=1)
    # The QP solver needs some curvature in the change.
    slight = epsilon(errors) ** 0.75 * slopes[:1]
    return QP(
        xp.pad(hessian, (0, 1)) + xp.diag(xp.pad(slight, (form.n, 0))),
        xp.pad(slopes[:1], (form.n, 0)),
        xp.concatenate([cuts, xp.pad(point.jacobian, ((0, 0), (0, 1)))]),
        xp.concatenate([low.reshape(-1), centre.low, -unlimited]),
        xp.concatenate([high.reshape(-1), centre.high, unlimited]),
        xp.concatenate([per_cut(unlimited, caps), caps]),
        xp.concatenate([per_cut(zero, centre.tolerance), centre.tolerance, zero]),
    ), errors


def _blend(form: Form, point: Point, memory: BundleMemory, errors: Array, weights: Array) -> Blend:
    """The combination of gradients that the subproblem's multipliers make."""
    cuts = weights[: errors.size].reshape(errors.shape)
    own = weights[errors.size : errors.size + form.m]
    total = -cuts[:, 0].sum()  # of the objective's, which is one but for rounding
    cuts, own = cuts / total, own / total
    rows = xp.asarray(_kinked_rows(form), np.int32)
    multipliers = added(own, rows, cuts[:, 1:].sum(axis=0))
    gradients, flat = memory.gradients.reshape(-1, form.n), cuts.reshape(-1)
    # Weights of both signs for one row are no combination of its gradients.
    opposed = added(abs(own), rows, abs(cuts[:, 1:]).sum(axis=0)) - abs(multipliers)
    return Blend(
        multipliers,
        residual=-flat @ gradients - own @ point.jacobian,
        terms=abs(flat) @ abs(gradients) + abs(own) @ abs(point.jacobian),
        slope=largest(abs(cuts[:, 0]) @ abs(memory.gradients[:, 0])),
        changes=memory.changes,
        blur=_blur(form),
        error=abs(flat) @ errors.reshape(-1) + opposed @ form.row_norms(point.jacobian),
    )


def _error(form: Form, point: Point, trial: Point, penalties: Array) -> Array:
    """How far the trial's linearisation of the penalty function is off at the centre."""
    back = point.x - trial.x
    rows = point.constraints - trial.constraints - trial.jacobian @ back
    return abs(point.value - trial.value - trial.gradient @ back) + penalties @ abs(rows)


def _with_cut(
    form: Form,
    memory: BundleMemory,
    used: Array,
    sides: Array,
    point: Point,
    trial: Point,
    blend: Blend,
) -> BundleMemory:
    centre = (memory.points == point.x[None]).all(axis=1)
    kept = used | (centre & one_hot(len(used), argmax(centre)))
    ages = xp.where(kept, 0, memory.ages + 1)
    slot = one_hot(len(ages), argmax(ages))
    points, values, gradients = (
        xp.where(slot.reshape(-1, *[1] * new.ndim), new[None], old)
        for new, old in zip(_cut(form, trial), memory[:3], strict=True)
    )
    turn = trial.gradient - point.gradient - blend.multipliers @ (trial.jacobian - point.jacobian)
    distance = xp.maximum(norm(trial.x - point.x) / length(point.x), FIRST_STEP) + smallest(turn)
    changes = xp.maximum(memory.changes, abs(turn) / distance)
    return memory._replace(
        points=points,
        values=values,
        gradients=gradients,
        ages=xp.where(slot, 0, ages),
        sides=sides,
        changes=changes,
    )
