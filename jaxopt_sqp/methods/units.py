"""Keep a solve's units suited to where it is: the scales of the variables, and any noise."""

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

# Variables that look well scaled are examined only after every so many steps.
EXAMINATIONS = 8
# Rounding may have caused a stall if it is this many times what was assumed.
NOISIER = 3


def is_due(iterate: Iterate) -> Array:
    """Whether the units are worth examining, which costs a fair share of a small step."""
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
    """For a method whose steps hardly depend on the units: at the start, the end, and seldom."""
    seldom = (iterate.steps == 1) | (iterate.steps % EXAMINATIONS == 0) | ~iterate.running
    return flow.cond(
        seldom | (iterate.units.step is not None), lambda: is_due(iterate), lambda: seldom
    )


def _has_failed(iterate: Iterate) -> Array:
    return (iterate.status == Status.STALLED.value) | (iterate.status == Status.INFEASIBLE.value)


def in_first_units(form: Form, iterate: Iterate) -> Iterate:
    """Before the first step, whose shift would otherwise move the steep variables alone."""
    scaled = form.in_units(
        form.units._replace(scale=form.scale * first_factor(form, iterate.point))
    )
    point = scaled.converted(iterate.point, form.scale)
    evidence = iterate.evidence._replace(magnitudes=abs(point.x))
    return iterate._replace(point=point, units=scaled.units, evidence=evidence)


def remeasured(form: Form, old: Point, iterate: Iterate) -> tuple[Iterate, Array]:
    """The iterate after a step from `old`, in the units that suit it, and whether they are new.

    A failure in the old units is withdrawn then, and so is a success that they made too easy.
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
    if step is not None:  # differences say little of a variable whose scale is not settled
        still = norm(point.x - old.x) <= criteria.tol * length(point.x)
        new, noisier = _with_noise(scaled, old, new, changed, still)
        changed = changed | noisier
        now, assumed = (gradient_error(at, iterate.check.multipliers) for at in (new.point, point))
        doubtful = changed | (now < assumed / AGREEMENT)
    withdrawn = (failed & changed) | (solved & doubtful)
    return new._replace(status=xp.where(withdrawn, Status.MAX_STEPS.value, new.status)), changed


def with_rounding(form: Form, iterate: Iterate) -> tuple[Iterate, Array]:
    """Measure the rounding after a stall, which is withdrawn if that may have been its cause.

    So is a success that rested on more rounding than there is here. Returns whether either was.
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
    """Measure the noise again if it may have changed. If the step of the differences then changes
    much, they are taken again, and that is returned too."""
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

    # Noise is often relative, so it changes with the value.
    noisy = before > 2 * form.layout.difference_step
    fallen = abs(point.value - old.value) > abs(point.value) / 2
    due = rescaled | ~iterate.running | still | (noisy & fallen)
    nothing = Evaluations(count(0), count(0), count(0))
    point, spent, different = flow.cond(due, measure, lambda: (point, nothing, flag(False)))
    units = iterate.units._replace(noise=point.noise)
    return iterate._replace(
        point=point, units=units, evaluations=add(iterate.evaluations, spent)
    ), different
