"""The trust region of Levenberg and Marquardt, ‖D·step‖₂ ≤ radius, as Moré (1978) arranged it.

Adding λ·D² to the Hessian shortens the step, and Newton's method finds the *damping* λ at which the
step just fits. D, the *metric*, is diagonal and holds the square roots of the largest diagonal
entries that the Hessian has had. For a fit, those are in proportion to the norms of the Jacobian's
columns, so the region does not depend on the units of the variables. A *form* is the problem on
flat vectors of scaled variables.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, Factor, QPSolution
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count, epsilon, finite_or_zero, largest, length, select
from jaxopt_sqp.problem.point import Point

# A step fits the region if it is no more than this many radii long.
LENIENCE = 1.2
# At most this many values of λ are tried. A step that is still too long is then cut to length.
MAX_DAMPINGS = 6
# At the first radius, a variable may change by at most this many times its own size. Otherwise a
# variable that hardly matters at the start could be thrown to where the model cannot be evaluated.
MAX_CHANGE = 10
# While a fit is still poor, a step goes at most this share of the way to a bound.
TO_BOUND = 0.5
# A step may go all the way to a bound that is closer than this share of the variable's first size.
CLOSE_TO_BOUND = 0.01


class Ellipsoid(NamedTuple):
    """The data from which the metric is computed, in the user's units."""

    columns: Array  # the square root of the largest diagonal entry so far, for each variable
    sizes: Array  # each variable's magnitude at the start, or infinity if it started at zero

    @staticmethod
    def at(form: Form, point: Point) -> "Ellipsoid":
        sizes = xp.where(point.x == 0, np.inf, abs(point.x) * form.scale)
        return Ellipsoid(xp.zeros_like(sizes), sizes)

    def after(self, form: Form, qp: QP, weight: Array) -> "Ellipsoid":
        """Return the ellipsoid updated with this QP's diagonal, unless the `weight` is zero."""
        columns = finite_or_zero(xp.sqrt(weight * abs(form.diagonal(qp.hessian))))
        columns, slight = xp.maximum(self.columns, columns / form.scale), epsilon(columns) ** 0.5
        # A variable whose start is tiny and has next to no effect is treated as if it had started
        # at zero. An earlier solve may leave such a value.
        effects = finite_or_zero(columns * self.sizes)
        void = (self.sizes < slight) & (effects < slight * largest(effects))
        return Ellipsoid(columns, xp.where(void, np.inf, self.sizes))

    def metric(self, form: Form, point: Point) -> Array:
        """Return the diagonal of D, scaled so that ‖D·x‖₂ is about max(1, ‖x‖∞).

        If ‖D·x‖₂ is zero, the square root of the objective sets the scale instead.
        """
        columns = self.columns * form.scale
        whole = xp.square(columns) @ xp.square(point.x)
        whole = xp.sqrt(xp.where(whole > 0, whole, abs(point.value)))
        sizes = xp.maximum(abs(point.x), self.sizes / form.scale)
        return length(point.x) * xp.maximum(
            finite_or_zero(columns / whole), 1 / (MAX_CHANGE * sizes)
        )


def short_of_bounds(form: Form, qp: QP, sizes: Array) -> QP:
    """Return the QP with the step limited to `TO_BOUND` of the way to any bound that is not close.

    A poor fit easily sends an amplitude or a width to its bound. That part of the fitted model then
    has no effect on the residuals, and so can never come back.
    """
    close = CLOSE_TO_BOUND * xp.where(xp.isfinite(sizes), sizes / form.scale, 1)
    limited = form.limits.stack(form.number(np.inf), close)
    low, high = (xp.where(abs(room) > limited, TO_BOUND * room, room) for room in (qp.low, qp.high))
    return qp._replace(low=low, high=high)


class Damped(NamedTuple):
    """The solution of the QP for one value of λ."""

    solution: QPSolution
    extent: Array  # the step's length ‖D·step‖₂
    undamped: Factor  # the factor for λ = 0, from which the KKT test estimates the remaining gain
    following: Array  # the next λ to try, or -1 if there is no need for another
    attempts: Array  # the number of values of λ that have been tried


def solve_in_ellipsoid(
    form: Form, qp: QP, sides: Array, least_shift: Array, metric: Array, radius: Array
) -> Damped:
    """Solve the QP with the least damping that brings its step within the radius.

    The part of the step that the constraints demand cannot be damped, so the result may still be
    too long. `sides` is the first working set, and `least_shift` is the usual least multiple of the
    identity to add to a Hessian that is not positive.
    """
    squares, no_targets = xp.square(metric), xp.zeros_like(qp.low)
    # The damping limits the step, so a shift has only to make the Hessian positive.
    least_shift = epsilon(least_shift) ** 0.25 * least_shift
    # With this much damping, a step along the constraints fits whatever the curvature is.
    slopes = finite_or_zero(qp.gradient / metric)
    most = xp.sqrt(slopes @ slopes) / radius

    def attempt(last: Damped) -> Damped:
        damping, first = last.following, last.attempts == 0
        damped = qp._replace(hessian=form.shifted(qp.hessian, damping * squares))
        found = form.solve_qp(damped, last.solution.sides, least_shift)
        pull = squares * found.step
        extent = xp.sqrt(pull @ found.step)

        def following() -> Array:
            """Take Newton's step on 1 / extent, which is nearly linear in λ (Hebden, 1973)."""
            rate = -pull @ found.factor.solve(pull, no_targets)[0]
            return xp.fmin(damping + (extent / radius - 1) * extent**2 / abs(rate), most)

        too_long = (extent > LENIENCE * radius) & (damping < most)
        # Damping spoils the multipliers as a shift does, so it is reported as a shift.
        shift = xp.maximum(found.factor.shift, damping * squares.min())
        factor = cast(Any, found.factor)._replace(shift=shift)
        return Damped(
            found._replace(factor=factor, strict=found.strict & first),
            extent,
            select(first, found.factor, last.undamped),
            flow.cond(too_long, following, lambda: form.number(-1)),
            last.attempts + 1,
        )

    solve = flow.unset(lambda: form.solve_qp(qp, sides, least_shift).factor)
    start = Damped(qp.unsolved(sides, solve), 0 * most, solve, xp.zeros_like(most), count(0))
    return flow.while_loop(
        lambda last: (last.following >= 0) & (last.attempts < MAX_DAMPINGS), attempt, start
    )
