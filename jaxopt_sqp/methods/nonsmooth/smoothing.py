"""Take over from a method that has stalled on the kinks of a staged, sparse or large problem.

`InteriorPoint` solves it with the kinks rounded off, over a width that falls with its tolerance.
The smooth gradient is then a combination of those on either side of each kink. The user's own
functions give the value and the violation, and must agree with the smooth ones at the end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import PyTree, count, epsilon, flag, largest, norm, sizes, smallest
from jaxopt_sqp.methods.interior.interior_point import InteriorPoint
from jaxopt_sqp.methods.iterate import Info, Iterate, Request, add, first_status
from jaxopt_sqp.methods.nonsmooth.bundle import can_follow_kinks
from jaxopt_sqp.methods.stalling import INNER_STEPS
from jaxopt_sqp.optimality.criteria import is_feasible
from jaxopt_sqp.optimality.residuals import KINK_SHARE, Check
from jaxopt_sqp.optimality.scales import nonzero_row_slopes
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Evaluations, Status
from jaxopt_sqp.traces.routines import blank

# The first width changes some function by about this share of its change over a length.
FIRST_CHANGE = 1e-2
# Each width is this many times narrower than the last.
NARROWING = 10
# The damping rises after a step that is cut, or makes the stationarity worse by the first factor.
WORSE, RISE, FALL = 1.1, 10.0, 2.0
# No width is tried whose gradient is less accurate than this.
LEAST_ACCURACY = 0.1


class Memory(NamedTuple):
    inner: tuple[Iterate, PyTree]  # on the smooth problem
    width: Array
    damping: Array
    share: Array  # of the first width
    fresh: Array  # whether this width has yet to begin
    slopes: Array  # on each variable where the method stalled, in the user's units


def can_smooth_kinks(form: Form) -> bool:
    """A dense problem is left to the bundle method if that can hold it."""
    if not (form.functions.has_objective and any(f.can_be_smoothed for f in form.functions)):
        return False
    return (
        not (isinstance(form, DenseForm) and can_follow_kinks(form)) and form.functions.has_hessian
    )


def smooth_view(form: Form) -> Form | None:
    """None if the curvature of the kinks would make the problem too large."""
    kind = StagedForm if form.layout.stages else DenseForm
    stated = kind(form.functions, form.limits, form.noise, form.algebra)
    try:
        return InteriorPoint()._view(stated.with_functions(layout=form.layout.smoothed))
    except ValueError:
        return None


@dataclass(frozen=True)
class Smoothing:
    smooth: Form

    def _at(self, width: Array, damping: Array) -> Form:
        given = self.smooth.functions.given
        widths = xp.where(np.arange(len(given[2])) == 0, width, damping)
        return self.smooth.with_functions(given=[*given[:2], widths, *given[3:]])

    def _begin(self, iterate: Iterate, width: Array, share: Array) -> tuple[Iterate, PyTree]:
        tol = xp.maximum(FIRST_CHANGE * share / NARROWING, iterate.criteria.tol / 2)
        multipliers = xp.where(share < 1, iterate.check.multipliers, 0)
        request = Request(iterate.x, multipliers, tol, count(INNER_STEPS))
        return InteriorPoint()._begin(self._at(width, width), request)

    def start(self, form: Form, iterate: Iterate) -> tuple[Iterate, Memory]:
        form, one = form.in_units(iterate.units), form.number(1)
        point = form.linearise(*iterate.point[:3])
        slopes, rows = abs(point.gradient), nonzero_row_slopes(form, point)
        slopes = xp.maximum(slopes, slopes.mean())
        slope, slopes = slopes @ sizes(point.x) + smallest(one), slopes / form.scale

        def widen(number: Array) -> tuple[Array, Array]:
            width = epsilon(one) ** 0.75 * NARROWING ** form.number(number)
            value, constraints = self._at(width, one).in_units(iterate.units).values(point.x)
            change = xp.maximum(
                abs(value - point.value) / slope, norm((constraints - point.constraints) / rows)
            )
            return width, ~(change < FIRST_CHANGE / NARROWING**0.5) | (width > 1 / epsilon(one))

        width, tries = flow.until(widen)
        key = "smoothing", jax.tree.structure(self.smooth)
        inner = blank(key, lambda: self._begin(iterate, width, one))
        outer = iterate._replace(
            point=point._replace(jacobian=None),
            status=count(Status.MAX_STEPS.value),
            evaluations=add(iterate.evaluations, Evaluations(tries, count(1), count(0))),
        )
        return outer, Memory(inner, width, one, one, flag(True), slopes)

    def advance(self, form: Form, iterate: Iterate, memory: Memory) -> tuple[Iterate, Memory, Info]:
        (last, _), width, damping, share, fresh, slopes = memory

        # 1. Begin with a new width, which counts as no step, or go on with the last.
        inner, learnt = flow.cond(
            fresh,
            lambda: self._begin(iterate, width, share),
            lambda: InteriorPoint()._take(self._at(width, damping), *memory.inner)[:2],
        )
        counts = zip(inner.evaluations, last.evaluations, strict=True)
        spent = Evaluations(*(now - xp.where(fresh, 0, before) for now, before in counts))

        # 2. Test the user's own functions there.
        point, check = self._tested(form.in_units(inner.units), inner, memory, iterate.criteria.tol)
        ended, narrow = ~inner.running, share <= xp.sqrt(iterate.criteria.tol)
        hopeless = (check.accuracy > LEAST_ACCURACY) | (inner.status == Status.NON_FINITE.value)
        status = first_status(
            (check.optimal & narrow, Status.SOLVED),
            (
                (inner.status == Status.INFEASIBLE.value) & narrow & ~check.feasible,
                Status.INFEASIBLE,
            ),
            (ended & hopeless, Status.STALLED),
        )
        new = iterate._replace(
            point=point._replace(jacobian=None),
            check=check,
            status=status,
            steps=iterate.steps + count(~fresh),
            evaluations=add(iterate.evaluations, spent._replace(function=spent.function + 1)),
            units=inner.units,
        )

        # 3. Adapt the damping, and narrow the kinks once the smooth problem has ended.
        worse = (check.stationarity > WORSE * last.check.stationarity) | (spent.function > 2)
        damping = xp.where(fresh, 1, xp.minimum(damping * xp.where(worse, RISE, 1 / FALL), 1))
        factor = xp.where(ended, form.number(1 / NARROWING), 1)
        after = Memory((inner, learnt), width * factor, damping, share * factor, ended, slopes)
        return new, after, Info(norm(new.x - iterate.x), flag(False), {})

    def _tested(
        self, form: Form, inner: Iterate, memory: Memory, tol: Array
    ) -> tuple[Point, Check]:
        smooth, check = inner.point, inner.check
        value, constraints = form.values(smooth.x)
        point = smooth._replace(value=value, constraints=constraints)
        feasible = is_feasible(
            self.smooth.in_units(form.units), point, inner.criteria._replace(tol=tol)
        )
        error = abs(value - smooth.value) + abs(check.multipliers) @ abs(
            constraints - smooth.constraints
        )
        slope = xp.maximum(abs(point.gradient), memory.slopes * form.scale) @ sizes(point.x)
        solved = (inner.status == Status.SOLVED.value) & (
            inner.criteria.tol <= KINK_SHARE * xp.sqrt(tol)
        )
        return point, check._replace(
            violation=largest(form.limits.violations(constraints)),
            feasible=feasible,
            optimal=solved & feasible & (error <= tol * slope),
            accuracy=xp.maximum(_accuracy(tol, memory.share), check.accuracy),
        )

    def is_off_kinks(self, form: Form, point: Point, iterate: Iterate, memory: Memory) -> Array:
        """Whether the user's own gradients balance too, so that the solution has a derivative."""
        smooth, check = memory.inner[0].point, iterate.check
        own, other = (
            at.gradient - form.pull(at.jacobian, check.multipliers) for at in (point, smooth)
        )
        return (abs(own - other) <= check.accuracy * memory.slopes * form.scale).all()


def _accuracy(tol: Array, share: Array) -> Array:
    """Of the gradient, which a rounding of x changes more the narrower the kinks are."""
    return xp.maximum(KINK_SHARE * xp.sqrt(tol), epsilon(share) / (FIRST_CHANGE * share))
