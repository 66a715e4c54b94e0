"""A proximal bundle method, which takes over where another method has stalled on a kink.

A *kink* is a point where a derivative jumps. The method keeps the linearisations of the kinked
functions at recent points, called *cuts*, as constraints of its quadratic subproblem (QP), so the
model has the kink too. The QP's multipliers combine the cuts' gradients. If such a combination from
nearby points satisfies the first-order conditions, the point is stationary (Curtis, Mitchell and
Overton, 2017). The update of the cuts and of the proximity follows Kiwiel (1990).

- The *centre* is the current iterate. A step is *serious* if its trial point becomes the centre.
- The *proximity* is the multiple of the identity in the QP's Hessian. Raising it shortens the step.
- The *error* of a cut is how far it misses its function's value at the centre.
- A *form* is the problem's flat functions and limits, in the solver's scaled variables. A *row* is
  one value of a constraint, and the *slope* of a function is the size of its gradient.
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

# The method is used only if the gradients of all cuts and the Jacobian have at most this many
# entries together.
MAX_CUT_ENTRIES = 2**21
# A cut's error is taken to be at least this share of its function's slope, times its squared
# distance from the centre relative to max(1, |x|). So only nearby cuts can prove stationarity.
LOCALITY = 1e-2
# A trial point becomes the centre if it achieves this share of the predicted gain.
SERIOUS = 0.1
# The proximity is divided by this after a serious step that achieves half of the predicted gain.
RELAXING = 3
# The proximity is multiplied by this after a rejected trial that nearly repeats a stored point, or
# whose cut has too large an error to improve the model at the centre.
TIGHTENING = 2
# The first step is about this share of max(1, ‖x‖∞).
FIRST_STEP = 1e-2
# A finite difference across a kink would mix the slopes of both sides, so the usual relative step
# of finite differences is shortened by raising it to this power.
STEP_POWER = 1.75
# Trial points tend to lie exactly on kinks, so derivatives are taken this many finite-difference
# steps to one side. With exact derivatives, ten times the rounding unit stands for that step.
ASIDE = 30


class BundleMemory(NamedTuple):
    """What the bundle method keeps between steps.

    The first four fields have one slot for each stored point. A slot holds the cuts of the
    objective and then of each kinked row.
    """

    points: Array  # shape (slots, n)
    values: Array  # shape (slots, 1 + kinked rows)
    gradients: Array  # shape (slots, 1 + kinked rows, n)
    ages: Array  # the steps since each slot was filled, had a multiplier, or held the centre
    sides: Array  # the last QP's working set: +1 at a lower limit, -1 at an upper one, else 0
    proximity: Array
    penalties: Array  # the weight of each constraint's violation in the exact penalty function
    # The largest change seen in each entry of the Lagrangian's gradient, for a step of
    # max(1, ‖x‖∞).
    changes: Array
    stalls: Array  # the steps since the last serious one that gained more than rounding


def _kinked_rows(form: Form) -> np.ndarray:
    """Return the indices of the constraints' values that may have kinks."""
    return np.flatnonzero(form.layout.kinked_rows)


def _capacity(form: Form) -> int:
    """Return the number of points that the bundle stores.

    A proof of stationarity needs up to n + 1 cuts, and finding them takes as many again.
    """
    return 2 * form.n + 4


def can_follow_kinks(form: Form) -> bool:
    """Return whether the problem may need the bundle method, and is small enough for it.

    A compiled solve includes the method only for *hidden* kinks, which cannot be smoothed. A
    *stepwise* solve runs on NumPy and does not have to compile it, so it also tries the method
    where smoothing has failed.
    """
    kinks = (f.may_kink if mode.is_stepwise() else f.hides_kinks for f in form.functions)
    if not (form.functions.has_objective and any(kinks)):
        return False
    cuts = _capacity(form) * (1 + len(_kinked_rows(form)))
    return (cuts + form.m) * form.n <= MAX_CUT_ENTRIES and form.algebra != "sparse"


def _blur(form: Form) -> Array:
    """Return how far from a point its derivatives are taken, relative to max(1, |x|)."""
    step = form.units.step
    return ASIDE * (form.number(ROUNDINGS * epsilon(form.limits.lower)) if step is None else step)


def _aside(form: Form, x: Array, turn: Array) -> Point:
    """Return the point with the values at x, but with the derivatives from just beside x.

    Each value of `turn`, which is the number of the step, gives another direction to move in.
    """
    direction = xp.sin(form.number(turn + 1) * generic_vector(form.n, form.dtype) * form.n)
    aside = form.limits.move(x, _blur(form) * sizes(x) * direction)
    return form.linearise(aside, *form.values(x))._replace(x=x)


def _cut(form: Form, point: Point) -> tuple[Array, Array, Array]:
    """Return a point's x, and the values and gradients of the objective and the kinked rows."""
    rows = _kinked_rows(form)
    values = xp.concatenate([point.value[None], point.constraints[rows]])
    return point.x, values, xp.concatenate([point.gradient[None], point.jacobian[rows]])


@dataclass(frozen=True)
class Bundle:
    """The bundle method. It needs a form with dense matrices, and works in the iterate's units."""

    exact: bool  # whether the QP's Hessian includes the exact one, besides the proximity

    def start(self, form: Form, iterate: Iterate) -> tuple[Iterate, BundleMemory]:
        """Return the first iterate and memory, from the iterate at which another method stopped.

        The variables are scaled afresh, and every slot starts with the cuts at that point.
        """
        form, capacity = form.in_units(iterate.units), _capacity(form)
        # The old scales mistook the jumps of the gradient for curvature, so new ones are chosen.
        point = form.linearise(*iterate.point[:3])
        flat, noise = xp.zeros_like(point.x), point.noise
        # The variables that have no kink may have converged and have no slope left, so their
        # curvature is used to show how much they can change the objective.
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
        """Try one step, and return the new iterate and memory with a description of the step."""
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

        # 3. Store the trial's cuts whether or not the step is serious, and adapt the proximity.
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
        # If the predicted gain is lost in rounding and noise, the trial shows nothing. The
        # proximity then falls, so that the next step is longer.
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
    """Return the check with its verdict corrected by the KKT test for smooth functions.

    The minimum may lie off the kinks. The gradients vanish there instead of cancelling each other,
    so only the smooth test can accept it. Conversely, the gradients on the two walls of a narrow
    valley cancel as those at a kink do. So a success is withdrawn if the smooth test finds a step
    to a clearly lower value along the valley's floor.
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
    """Return the QP at the centre, and the error of each cut.

    The QP's variables are the step and one more, which is the model's change in the objective
    divided by the objective's slope. Its constraints are the cuts, each relaxed by its error, then
    the problem's constraints linearised at the centre, and then the bounds.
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
        # Near the tip of a cone, such as ‖x‖ at zero, the Hessian is huge and only describes the
        # kink. The cuts model that already, so such a Hessian is left out.
        moderate = form.hessian_norm(own) * xp.sqrt(iterate.criteria.tol) < slopes[0]
        hessian = hessian + xp.where(moderate, own, 0)
    caps = FIRST_PENALTY * slopes[0] / nonzero_row_slopes(form, point)
    centre = pose(form, point, iterate.criteria, hessian, caps)
    # A row's cuts apply to only one of its limits, as is right for a convex kink. That is the limit
    # which the multiplier's sign refers to, or the nearer one if the multiplier is zero.
    low, high, own = centre.low[rows], centre.high[rows], multipliers[rows]
    below = xp.where(own != 0, own > 0, -low < high)
    zero, unlimited = xp.zeros(1, form.dtype), xp.full(1, np.inf, form.dtype)
    low = xp.concatenate([-unlimited, xp.where(below, low, -np.inf)])[None] - errors
    high = xp.concatenate([zero, xp.where(below, np.inf, high)])[None] + errors
    if not (form.layout.objective and form.layout.objective.may_kink):
        # A smooth objective needs only one cut, so only the one nearest to the centre is kept.
        newest = one_hot(len(errors), argmax(-distances))
        high = xp.where(newest[:, None] | (np.arange(len(slopes)) > 0)[None], high, np.inf)

    def per_cut(first: Array, others: Array) -> Array:
        """Repeat the objective's entry and those of the kinked rows, once for each slot."""
        return xp.tile(xp.concatenate([first, others[rows]]), len(errors))

    rise = per_cut(-slopes[:1], xp.zeros_like(caps))[:, None]
    cuts = xp.concatenate([memory.gradients.reshape(-1, form.n), rise], axis=1)
    # The QP solver needs some curvature in the extra variable, which enters the model linearly.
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
    """Return the combination of gradients that the QP's multipliers, `weights`, define."""
    cuts = weights[: errors.size].reshape(errors.shape)
    own = weights[errors.size : errors.size + form.m]
    total = -cuts[:, 0].sum()  # the weights of the objective's cuts sum to one, but for rounding
    cuts, own = cuts / total, own / total
    rows = xp.asarray(_kinked_rows(form), np.int32)
    multipliers = added(own, rows, cuts[:, 1:].sum(axis=0))
    gradients, flat = memory.gradients.reshape(-1, form.n), cuts.reshape(-1)
    # If one row has weights of both signs, they are not a convex combination of its gradients. The
    # amount that cancels is counted as an error.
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
    """Return how far the trial point's linearisation misses the penalty function at the centre."""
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
    """Return the memory with the trial point's cuts in the slot that has been idle longest.

    `used` marks the slots that had a multiplier in the last QP. Those, and one slot that holds the
    centre, count as not idle. The estimate of how fast the gradient changes is updated too.
    """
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
