"""Adapt the units of a solve as it goes: the scales of the variables, and the functions' noise.

Methods work on x divided by a scale for each variable. The noise is either that of a black box,
which sets the step of finite differences, or rounding error that is measured after a stall. A
status that rested on wrong units is *withdrawn*: it goes back to `MAX_STEPS`, so that the method
continues. A *form* is the problem on flat vectors, in given units.
"""

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count, epsilon, flag, length, norm, select, smallest
from jaxopt_sqp.methods.iterate import Iterate, add
from jaxopt_sqp.optimality.criteria import gradient_error, objective_rounding, rounding
from jaxopt_sqp.optimality.noise import (
    AGREEMENT,
    NOISE_EVALUATIONS,
    ROUNDING_EVALUATIONS,
    measure_noise,
    measure_rounding,
    with_step,
)
from jaxopt_sqp.optimality.scales import BAND, first_factor, rescaling, spans_of
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status

# While all variables look well scaled, the units are examined only once in this many steps.
EXAMINATIONS = 8
# Rounding may have caused a stall if it is measured to be this many times what was assumed.
NOISIER = 3


def is_due(iterate: Iterate) -> Array:
    """Return whether to examine the units after this step.

    An examination costs a fair share of a small problem's step. So it is made only if a variable
    looks badly scaled, the method has failed, it has ended with measured noise, it uses finite
    differences, or the step count is a multiple of `EXAMINATIONS`.
    """
    evidence, failed = iterate.evidence, _has_failed(iterate)
    unusual = (
        (evidence.magnitudes < 1 / BAND)
        | (evidence.magnitudes > BAND)
        | (evidence.newton_steps > BAND)
    ).any()
    if (noise := iterate.units.noise) is not None:
        failed = failed | (~iterate.running & noise.is_measured) | (noise.step is not None)
    return unusual | failed | (iterate.steps % EXAMINATIONS == 0)


def is_rarely_due(iterate: Iterate) -> Array:
    """Return `is_due`, but only at the first step, the last, and once in `EXAMINATIONS` steps.

    This suits a method whose steps hardly depend on the units. With finite differences, the units
    are still examined after every step.
    """
    seldom = (iterate.steps == 1) | (iterate.steps % EXAMINATIONS == 0) | ~iterate.running
    return flow.cond(
        seldom | (iterate.units.step is not None), lambda: is_due(iterate), lambda: seldom
    )


def _has_failed(iterate: Iterate) -> Array:
    return (iterate.status == Status.STALLED.value) | (iterate.status == Status.INFEASIBLE.value)


def in_first_units(form: Form, iterate: Iterate) -> Iterate:
    """Return the first iterate with smaller scales for variables that start small and steep.

    Without this, a shift of the Hessian would let the first step move only the steep variables.
    """
    scaled = form.in_units(
        form.units._replace(scale=form.scale * first_factor(form, iterate.point))
    )
    point = scaled.converted(iterate.point, form.scale)
    evidence = iterate.evidence._replace(magnitudes=abs(point.x))
    return iterate._replace(point=point, units=scaled.units, evidence=evidence)


def remeasured(form: Form, old: Point, iterate: Iterate) -> tuple[Iterate, Array]:
    """Return the iterate in the units that suit it, and whether those units are new.

    `old` is the point before the step. If the units change, a failure in the old ones is withdrawn.
    A success is withdrawn if the old units made the KKT test too easy.
    """
    point, step, failed = iterate.point, iterate.units.step, _has_failed(iterate)
    least_move = (
        epsilon(point.x) ** 0.5 * abs(point.x) + smallest(point.x) if step is None else step
    )
    moved = abs(point.x - old.x) > least_move
    lost, solved = failed | (step is not None), iterate.status == Status.SOLVED.value
    factor, evidence = rescaling(
        form, old, point, iterate.evidence, iterate.criteria.origin, moved, lost, solved
    )
    scaled = form.in_units(form.units._replace(scale=form.scale * factor))
    changed = (factor != 1).any()
    converted = scaled.converted(point, form.scale)
    before, after = form.row_norms(point.jacobian), scaled.row_norms(converted.jacobian)
    criteria = iterate.criteria._replace(
        bends=iterate.criteria.bends * xp.where(after < before, after / before, 1),
        steepness=xp.where(changed, 0, iterate.criteria.steepness),
        awaited=xp.where(changed, np.inf, iterate.criteria.awaited),
        spans=None if iterate.criteria.spans is None else spans_of(form, point),
    )
    new = iterate._replace(
        point=converted, units=scaled.units, evidence=evidence, criteria=criteria
    )
    doubtful = (factor < 1).any()
    # Finite differences are unreliable for a variable whose scale is not settled, so with them any
    # change of units casts doubt on a success.
    if step is not None:
        still = norm(point.x - old.x) <= criteria.tol * length(point.x)
        new, noisier = _with_noise(scaled, old, new, changed, still)
        changed = changed | noisier
        now, assumed = (gradient_error(at, iterate.check.multipliers) for at in (new.point, point))
        doubtful = changed | (now < assumed / AGREEMENT)
    withdrawn = (failed & changed) | (solved & doubtful)
    return new._replace(status=xp.where(withdrawn, Status.MAX_STEPS.value, new.status)), changed


def with_rounding(form: Form, iterate: Iterate) -> tuple[Iterate, Array]:
    """Measure the functions' rounding error, and withdraw a status that it calls into question.

    A stall is withdrawn if the rounding is more than `NOISIER` times what was assumed. A success is
    withdrawn if it relied on an earlier measurement that was much larger than the present one. The
    result is the iterate, and whether its status was withdrawn.
    """
    point, before = iterate.point, iterate.units.noise
    assert before is not None
    stalled, solved = (iterate.status == s.value for s in (Status.STALLED, Status.SOLVED))

    def measure() -> tuple[Iterate, Array]:
        noise = measure_rounding(form, point, iterate.check.multipliers)
        noisier = (noise.objective > NOISIER * objective_rounding(point)) | (
            noise.constraints > NOISIER * rounding(form, point)
        ).any()
        quieter = (noise.objective < before.objective / AGREEMENT) | (
            noise.constraints < before.constraints / AGREEMENT
        ).any()
        withdrawn = xp.where(stalled, noisier, quieter)
        spent = Evaluations(count(ROUNDING_EVALUATIONS), count(ROUNDING_EVALUATIONS), count(0))
        again = iterate._replace(
            point=point._replace(noise=noise),
            units=iterate.units._replace(noise=noise),
            status=count(Status.MAX_STEPS.value),
        )
        new = select(withdrawn, again, iterate)
        return new._replace(evaluations=add(iterate.evaluations, spent)), withdrawn

    due = stalled | (solved & before.is_measured)
    return flow.cond(due, measure, lambda: (iterate, flag(False)))


def _with_noise(
    form: Form, old: Point, iterate: Iterate, rescaled: Array, still: Array
) -> tuple[Iterate, Array]:
    """Measure the noise of finite differences again if it may have changed.

    `rescaled` says that the scales have just changed, and `still` that the last step hardly moved
    x. The result is the iterate, and whether the step of the differences has changed, which it does
    only by more than a factor of two. After a change of that step or of the scales, the derivatives
    are taken again.
    """
    point, before = iterate.point, form.units.step
    assert before is not None

    def measure() -> tuple[Point, Evaluations, Array]:
        noise = measure_noise(form, point.x)
        assert noise.step is not None
        different = (noise.step > 2 * before) | (noise.step < before / 2)
        noise = with_step(noise, xp.where(different, noise.step, before))
        anew = form.in_units(form.units._replace(noise=noise))
        again = flow.cond(
            different | rescaled,
            lambda: anew.linearise(*point[:3]),
            lambda: point._replace(noise=noise),
        )
        return (
            again,
            Evaluations(count(NOISE_EVALUATIONS), count(different | rescaled), count(0)),
            different,
        )

    # Noise is often proportional to the value, so a large change in the value calls for a new
    # measurement.
    noisy = before > 2 * form.layout.difference_step
    fallen = abs(point.value - old.value) > abs(point.value) / 2
    due = rescaled | ~iterate.running | still | (noisy & fallen)
    nothing = Evaluations(count(0), count(0), count(0))
    point, spent, different = flow.cond(due, measure, lambda: (point, nothing, flag(False)))
    units = iterate.units._replace(noise=point.noise)
    return iterate._replace(
        point=point, units=units, evaluations=add(iterate.evaluations, spent)
    ), different
