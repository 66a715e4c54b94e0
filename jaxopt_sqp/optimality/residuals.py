"""Compute the first-order residuals of the KKT conditions at a point, and the scales of its rows.

A *form* is the problem's flat functions and limits, in the solver's scaled variables. A *row* is a
constraint or a variable with bounds, and its multiplier is positive at its lower limit. A *cusp* is
a point where a constraint's gradient vanishes, so that its multiplier grows without limit.
"""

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

# At a kink or a cusp the KKT conditions cannot hold exactly. The accuracy that is asked for there
# is this factor times √tol.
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
    # The tolerance, or the larger error that rounding, noise, a kink or a cusp allowed.
    accuracy: Array


class Balance(NamedTuple):
    """The KKT residuals at a point, in the solver's scaled variables."""

    multipliers: Array  # of the constraints, after dropping those that belong to no nearby limit
    residual: Array  # the Lagrangian's gradient, without the multipliers of the bounds
    held: Array  # which variables the residual presses against a nearby bound
    unbalanced: Array  # the residual's magnitude in the other variables, and zero in the held ones
    complementarity: Array  # the largest product of a multiplier and its slack
    shares: Array  # the weight of each constraint's slack in that product: one, or less at a cusp
    violation: Array  # the largest violation of a constraint
    feasible: Array

    def check(self, form: Form, optimal: Array, accuracy: Array) -> Check:
        """Return these residuals in the user's units, together with the given verdict."""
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
    """Compute the KKT residuals at a point, for these multipliers of the constraints.

    A multiplier is dropped unless its constraint is near the limit that its sign refers to. A
    nearby bound absorbs any entry of the Lagrangian's gradient that presses against it.

    The bundle method passes `blended`, a combination of Lagrangian gradients from nearby points.
    That then takes the place of the gradient at this point, and no multiplier is dropped.
    """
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
    # At a cusp the multiplier grows without limit, so the slack is held only to the accuracy that
    # is asked for at a kink.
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
    """Return the residuals and the feasibility of a point, with no claim that it is optimal."""
    return balance_at(form, point, multipliers, criteria).check(form, flag(False), criteria.tol)


def row_scales(form: Form, point: Point) -> Array:
    """Return the 1-norm of each row's gradient."""
    return form.limits.stack(form.row_norms(point.jacobian), form.number(1))


def touching(form: Form, point: Point, share: Array) -> tuple[Array, Array]:
    """Return a mask of the rows that are near their lower limit, and one for their upper limit.

    A row is near a limit if, to first order, moving each variable by `share` times max(1, |xᵢ|)
    could take it there.
    """
    low, high = form.limits.step_limits(point)
    near = share * form.row_extents(point.jacobian, sizes(point.x))
    return low >= -near, high <= near


def curvature_scale(form: Form, point: Point, hessian: Hessian) -> Array:
    """Return a typical curvature: max(‖H‖∞, ‖∇f‖∞ / max(1, ‖x‖∞)), or 1 if that vanishes."""
    scale = xp.maximum(form.hessian_norm(hessian), norm(point.gradient) / length(point.x))
    return xp.where(scale > smallest(scale), scale, 1)
