"""The first-order residuals of the KKT conditions at a point, and the scales of its rows."""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Hessian
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    epsilon,
    finite_or_zero,
    flag,
    largest,
    length,
    norm,
    sizes,
    smallest,
)
from jaxopt_sqp.optimality.criteria import (
    Criteria,
    is_feasible,
    multiplier_limit,
    row_rounding,
    slacks_of,
)
from jaxopt_sqp.problem.point import Point

# Where the KKT conditions cannot hold exactly, at a kink or a cusp, the accuracy that is asked for
# is this share of the root of the tolerance.
KINK_SHARE = 0.1


class Check(NamedTuple):
    """The KKT residuals at a point, in the user's units, and the verdict on them."""

    multipliers: Array
    bound_multipliers: Array
    violation: Array
    stationarity: Array
    complementarity: Array
    feasible: Array
    optimal: Array
    accuracy: Array  # the tolerance, or what rounding, noise, a kink or a cusp allowed


class Balance(NamedTuple):
    """The residuals in the units of the solve."""

    multipliers: Array
    residual: Array  # the Lagrangian's gradient, without the multipliers of the bounds
    held: Array  # the variables that it presses against a nearby bound
    unbalanced: Array  # its magnitude in the other variables
    complementarity: Array
    shares: Array  # how much of each constraint's slack counts, which is less than one at a cusp
    violation: Array
    feasible: Array

    def check(self, form: Form, optimal: Array, accuracy: Array) -> Check:
        return Check(
            self.multipliers,
            xp.where(self.held, self.residual, 0) / form.scale,
            self.violation,
            norm(self.unbalanced / form.scale),
            self.complementarity,
            self.feasible,
            optimal,
            accuracy if form.noise is None else xp.maximum(accuracy, form.noise.accuracy),
        )


def balance_at(
    form: Form, point: Point, multipliers: Array, criteria: Criteria, blended: Array | None = None
) -> Balance:
    """Multipliers that point at no limit nearby are dropped, and bounds take what they can."""
    x, near, limits = point.x, xp.sqrt(criteria.tol), form.limits
    extents = form.row_norms(point.jacobian, sizes(x))
    error = ROUNDINGS * row_rounding(point, extents)
    met = largest(limits.violations(point.constraints)), is_feasible(form, point, criteria)
    slacks = slacks_of(multipliers, point.constraints, limits.low, limits.high)
    slacks = slacks - xp.clip(slacks, -error, error)
    residual = blended
    if residual is None:
        touches = (slacks <= near * extents) | (limits.low == limits.high)
        multipliers = xp.where(touches & (norm(point.gradient) > 0), multipliers, 0)
        residual = point.gradient - form.pull(point.jacobian, multipliers)
    # At a cusp the multiplier has no limit, so the slack is held to the accuracy of a kink.
    shares = xp.where(abs(multipliers) > multiplier_limit(point, criteria), near / KINK_SHARE, 1)
    complementarity = largest(shares * abs(multipliers * finite_or_zero(slacks)))
    held = xp.zeros(form.n, bool)
    if limits.bounded:
        room = slacks_of(residual, x, limits.lower, limits.upper)
        held = room <= near * sizes(x)
        room = xp.where(held, room - ROUNDINGS * epsilon(x) * abs(x), 0)
        complementarity = xp.maximum(complementarity, largest(abs(residual) * room))
    unbalanced = xp.where(held, 0, abs(residual))
    return Balance(multipliers, residual, held, unbalanced, complementarity, shares, *met)


def measure_kkt(form: Form, point: Point, multipliers: Array, criteria: Criteria) -> Check:
    """The residuals and the feasibility of a point, with no claim that it is optimal."""
    return balance_at(form, point, multipliers, criteria).check(form, flag(False), criteria.tol)


def row_scales(form: Form, point: Point) -> Array:
    """The length of each row's gradient."""
    return form.limits.stack(form.row_norms(point.jacobian), form.number(1))


def touching(form: Form, point: Point, share: Array) -> tuple[Array, Array]:
    """Which rows are within `share` of a length of their lower limit, and of their upper."""
    low, high = form.limits.step_limits(point)
    near = share * form.row_extents(point.jacobian, sizes(point.x))
    return low >= -near, high <= near


def curvature_scale(form: Form, point: Point, hessian: Hessian) -> Array:
    scale = xp.maximum(form.hessian_norm(hessian), norm(point.gradient) / length(point.x))
    return xp.where(scale > smallest(scale), scale, 1)
