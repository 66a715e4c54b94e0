"""The trust region of Levenberg and Marquardt, ‖D·step‖₂ ≤ radius, as Moré (1978) arranged it.

Adding λ·D² to the Hessian shortens the step, and Newton's method finds the λ at which it just fits.
D is the square root of the largest diagonal that the Hessian has had. For a fit, those are the
lengths of the Jacobian's columns, so the region does not depend on the units of the variables.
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
# A step takes at most this many values of λ. If it is still too long, it is cut to length.
MAX_DAMPINGS = 6
# At the first radius, a variable may change by at most this many times its own size. Otherwise one
# that hardly matters at the start would be thrown to where the model cannot be evaluated.
MAX_CHANGE = 10
# While a fit is poor, a step goes at most this share of the way to a bound.
TO_BOUND = 0.5
# It may go all the way to one that is within this share of the variable's size at the start.
CLOSE_TO_BOUND = 0.01


class Ellipsoid(NamedTuple):
    """What the shape of the region remembers, in the user's units."""

    columns: Array  # the square root of the largest diagonal so far
    sizes: Array  # the magnitude of the start, or infinity where that is zero and so says nothing

    @staticmethod
    def at(form: Form, point: Point) -> "Ellipsoid":
        sizes = xp.where(point.x == 0, np.inf, abs(point.x) * form.scale)
        return Ellipsoid(xp.zeros_like(sizes), sizes)

    def after(self, form: Form, qp: QP, weight: Array) -> "Ellipsoid":
        """With the diagonal of this subproblem, unless the objective has no `weight` in it."""
        columns = finite_or_zero(xp.sqrt(weight * abs(form.diagonal(qp.hessian))))
        columns, slight = xp.maximum(self.columns, columns / form.scale), epsilon(columns) ** 0.5
        # A start that is tiny and has next to no effect stands for zero, as after an earlier solve.
        effects = finite_or_zero(columns * self.sizes)
        void = (self.sizes < slight) & (effects < slight * largest(effects))
        return Ellipsoid(columns, xp.where(void, np.inf, self.sizes))

    def metric(self, form: Form, point: Point) -> Array:
        """D, scaled so that x itself has about its usual length. At zero, the value stands in."""
        columns = self.columns * form.scale
        whole = xp.square(columns) @ xp.square(point.x)
        whole = xp.sqrt(xp.where(whole > 0, whole, abs(point.value)))
        sizes = xp.maximum(abs(point.x), self.sizes / form.scale)
        return length(point.x) * xp.maximum(
            finite_or_zero(columns / whole), 1 / (MAX_CHANGE * sizes)
        )


def short_of_bounds(form: Form, qp: QP, sizes: Array) -> QP:
    """The subproblem with a step that goes only part of the way to any bound that is not close.

    A poor model easily sends an amplitude or a width to its bound, where that part of the model no
    longer has any effect, and so can never come back.
    """
    close = CLOSE_TO_BOUND * xp.where(xp.isfinite(sizes), sizes / form.scale, 1)
    limited = form.limits.stack(form.number(np.inf), close)
    low, high = (xp.where(abs(room) > limited, TO_BOUND * room, room) for room in (qp.low, qp.high))
    return qp._replace(low=low, high=high)


class Damped(NamedTuple):
    solution: QPSolution
    extent: Array  # ‖D·step‖
    undamped: Factor  # that of λ = 0, which shows the KKT test how much is left to gain
    following: Array  # the next λ to try
    attempts: Array


def solve_in_ellipsoid(
    form: Form, qp: QP, sides: Array, least_shift: Array, metric: Array, radius: Array
) -> Damped:
    """Solve the subproblem with the least damping that brings its step within the radius.

    The step that the constraints demand cannot be damped, so the result may still be too long.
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
            """Newton's step on 1 / extent, which is nearly linear in λ (Hebden, 1973)."""
            rate = -pull @ found.factor.solve(pull, no_targets)[0]
            return xp.fmin(damping + (extent / radius - 1) * extent**2 / abs(rate), most)

        too_long = (extent > LENIENCE * radius) & (damping < most)
        # The multipliers of a damped step are no better than those of a shifted one.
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
