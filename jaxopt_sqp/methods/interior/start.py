"""A start for a QP that has the scale of its solution, after Mehrotra (1992).

Steps that keep inside the limits can only double a slack or so, and a start of zero may be many
powers of ten too small.
"""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.regularised import UNHELD
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, epsilon, largest, length
from jaxopt_sqp.methods.interior.barrier import DISTANT_LIMIT, Pairs, limits_of, pairs_at
from jaxopt_sqp.optimality.scales import nonzero_row_slopes, slope_at
from jaxopt_sqp.problem.point import Point

# No slack starts with more than this share of the distance between two limits.
MOST_WIDTH_SHARE = 0.25
# Duals start at this many times the slope.
QP_FIRST_DUAL = 10


def estimated_start(form: Form, point: Point, least: float) -> tuple[Array, Array]:
    """The minimum with each row drawn softly to its limits, moved inside the bounds by as much as
    it misses any. Also returns that distance. It is zero, and x stays, if there is no minimum."""
    (low, high), unit = form.limits.step_limits(point), slope_at(point) / length(point.x)
    scales = form.limits.stack(nonzero_row_slopes(form, point), form.number(1))

    def estimate() -> tuple[Array, Array]:
        ratios = xp.where(xp.isfinite(low) | xp.isfinite(high), scales**2 / unit, UNHELD)
        hessian = form.hessian(point.x, xp.zeros_like(form.limits.low))
        hessian = hessian + epsilon(unit) ** 0.4 * unit * form.identity()
        system = form.kkt_system(hessian, point.jacobian, xp.where(low == high, 0, ratios), unit)
        step = system.solve(point.gradient, xp.clip(xp.zeros_like(low), low, high))[0]
        moved = form.push_rows(point.jacobian, step)
        push = xp.maximum(largest(xp.maximum(low - moved, moved - high) / scales), least)
        margin = xp.minimum(push, MOST_WIDTH_SHARE * (form.limits.upper - form.limits.lower))
        x = xp.clip(
            form.limits.move(point.x, step), form.limits.lower + margin, form.limits.upper - margin
        )
        usable = system.positive & all_finite(x, push)
        return xp.where(usable, x, point.x), xp.where(usable, push, 0)

    return flow.cond(limits_of(form)[1].any(), estimate, lambda: (point.x, 0 * unit))


def estimated_pairs(form: Form, point: Point, rows: Array, push: Array, slope: Array) -> Pairs:
    limits, scales = limits_of(form)[0], form.limits.stack(rows, form.number(1))
    least = xp.minimum(push * scales, MOST_WIDTH_SHARE * (limits[1] - limits[0]))
    return pairs_at(
        form, point, least, QP_FIRST_DUAL * slope / scales, DISTANT_LIMIT**2 * push * scales
    )
