"""Judge whether the derivative of a solution can be trusted, for `solve` and for `certify`.

A *form* is the problem's flat functions and limits. A *row* is a constraint or a variable with
bounds, and it is *held* if the active set keeps it at a limit. A *weak* row is an inequality that
is at its limit with a multiplier of zero.
"""

import enum
from functools import partial

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.krylov import Products
from jaxopt_sqp.algebra.qp import at_sides
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    ROW_ROUNDINGS,
    all_finite,
    count,
    epsilon,
    generic_vector,
    norm,
)
from jaxopt_sqp.optimality.crossover import ActiveSet
from jaxopt_sqp.optimality.held import solve_accurately

# A derivative counts as accurate if its estimated relative error is at most this.
TRUSTED_ERROR = 1e-2
# The error estimate takes the Hessian and the Jacobian again at a second point. Each variable moves
# to that point by at most this fraction of the distance to its nearer bound.
TOWARDS_BOUND = 1e-3

# What a change of the data does with x fixed: the change of the Lagrangian's gradient, of each
# row's lower limit relative to the row's value, and of its upper limit likewise.
Change = tuple[Array, Array, Array]


class Doubt(enum.IntEnum):
    """Why a derivative may be wrong."""

    NONE = 0
    WEAK_ROW = 1  # the active set may change, so the derivative holds on one side only
    NO_HESSIAN = 2  # JAX's second derivative is not finite
    INACCURATE = 3  # the estimated error is too large


def doubt_at(
    form: Form, x: Array, active: ActiveSet, tol: Array, probe: Change | None = None
) -> Array:
    """Return the value of the `Doubt` that applies to the derivative at the solution x.

    The KKT system is solved for the change `probe`. If that comes from a change of the problem's
    parameters, then what those cannot move is not judged. Without a probe, a generic change is
    used, which involves every direction.
    """
    system, own = active.system, active.system.curvatures.own
    generic = xp.sqrt(own) * generic_vector(form.n, form.dtype)
    pressed = system.held[form.m :] if form.limits.bounded else False
    moves = form.push_rows(system.jacobian, xp.where(pressed, 0, generic / own))
    gradient, low, high = probe or (generic, moves, moves)
    targets = at_sides(active.sides, low, high)
    step, multipliers = solve_accurately(form, system, gradient, targets, tol)

    # The residual with a second Hessian and Jacobian gives a correction to the solution of the
    # system, and the size of that correction estimates the error.
    curved, jacobian = _second_opinion(form, x, active, step)
    residual = gradient + curved - form.pull_rows(jacobian, multipliers)
    # Where a bound holds a variable, its own curvature may be infinite.
    residual, curved = (xp.where(pressed, 0, a) for a in (residual, curved))
    missed = form.push_rows(system.jacobian, step) - form.push_rows(jacobian, step)
    # If the Hessian exists only as products, this solve uses its diagonal stand-in, to avoid a
    # second run of conjugate gradients.
    error = solve_accurately(form, system._replace(products=None), residual, missed, tol)[0]
    energy = abs(step @ curved) + epsilon(step) * (own * step @ step)
    accurate = abs(error @ form.curve(system.hessian, error)) <= TRUSTED_ERROR**2 * energy

    if (widths := form.functions.widths) is not None:
        # Smoothed kinks have such large curvature that true curvature may pass for none beside it.
        # So a Hessian that needed a shift is not trusted then.
        accurate = accurate & ~((widths.share > 0) & (system.shift > 0))

    one_sided = _is_one_sided(form, active, generic, (step, multipliers), (low, high))
    cases = [all_finite(step) & ~all_finite(curved), ~accurate, one_sided]
    doubts = Doubt.NO_HESSIAN, Doubt.INACCURATE, Doubt.WEAK_ROW
    return count(xp.select(cases, [doubt.value for doubt in doubts], Doubt.NONE.value))


def _is_one_sided(
    form: Form,
    active: ActiveSet,
    generic: Array,
    response: tuple[Array, Array],
    limits: tuple[Array, Array],
) -> Array:
    """Return whether a change of the data alters the active set, or that set is itself unsettled.

    `limits` are the changes of the rows' lower and upper limits. `response` holds the resulting
    changes of x and of the multipliers, and `generic` is an arbitrary gradient.

    A weak row does no harm if it only repeats the held rows, so that no step along those moves it.
    It also does none if the response keeps both its slack and its multiplier at zero.
    """
    system, (step, multipliers) = active.system, response
    extents, spread = partial(form.row_extents, system.jacobian), system.curvatures.own**-0.5
    share = epsilon(step) ** 0.5
    tangent = system.solve(generic, xp.zeros_like(multipliers))[0]
    repeats = abs(form.push_rows(system.jacobian, tangent)) <= share * extents(
        abs(tangent) + spread
    )
    slacks = form.push_rows(system.jacobian, step) - xp.where(active.at_low, *limits)
    changes = xp.where(
        system.held, multipliers * extents(spread) ** 2, xp.where(repeats, 0, slacks)
    )
    moved = abs(changes) > share * extents(xp.full_like(step, norm(step)))
    return (active.weak & moved).any() | ~active.settled


def _second_opinion(form: Form, x: Array, active: ActiveSet, step: Array) -> tuple[Array, object]:
    """Return the Hessian times `step`, and the Jacobian, evaluated at the end of Newton's step.

    Comparing these with the matrices at x shows how much they depend on rounding and on where the
    method stopped. They do so strongly if a curvature or a constraint's gradient vanishes at the
    solution. The product also shows entries of the Hessian that do not exist, which the matrix has
    as zeros.

    If the Hessian is a matrix that is constant or comes from finite differences, nothing is
    evaluated again. One from differences is perturbed by its likely error instead.
    """
    system, functions, generic = active.system, form.functions, generic_vector(form.n, form.dtype)
    if system.products is None and (functions.is_quadratic or not functions.has_hessian):
        error = system.curvatures.share * system.curvatures.own * generic * step
        curved = form.curve(system.hessian, step) + error * (not functions.has_hessian)
        return curved, system.jacobian
    move = active.step + ROW_ROUNDINGS * epsilon(x) * abs(x) * generic
    room = TOWARDS_BOUND * xp.minimum(x - form.limits.lower, form.limits.upper - x)
    there = form.limits.placed(x + xp.clip(move, -room, room))
    multipliers, one = active.multipliers[: form.m], form.number(1)
    curved = Products(functions, there, multipliers, one, xp.ones_like(x)) @ step
    linear = all(function.linear for function in form.layout.constraints)
    return functions.existing(curved), system.jacobian if linear else form.point_at(there).jacobian
