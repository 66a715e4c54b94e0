"""Judge whether the derivative of a solution can be trusted, for `solve` and for `certify`."""

import enum
from functools import partial

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.krylov import Products
from jaxopt_sqp.algebra.qp import at_sides
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import all_finite, count, epsilon, generic_vector, norm
from jaxopt_sqp.optimality.criteria import ROW_ROUNDINGS
from jaxopt_sqp.optimality.crossover import ActiveSet
from jaxopt_sqp.optimality.held import solve_accurately

# A derivative is accurate if its error is estimated to be below this share of it.
TRUSTED_ERROR = 1e-2
# The second matrices are taken no further towards a bound than this share of the distance to it.
TOWARDS_BOUND = 1e-3

# A change of the Lagrangian's gradient, and of the room to each row's lower and upper limit.
Change = tuple[Array, Array, Array]


class Doubt(enum.IntEnum):
    """Why a derivative may be wrong."""

    NONE = 0
    WEAK_ROW = 1
    NO_HESSIAN = 2
    INACCURATE = 3


def doubt_at(
    form: Form, x: Array, active: ActiveSet, tol: Array, probe: Change | None = None
) -> Array:
    """The value of a `Doubt` about the derivative at the solution x.

    The system is solved for the `probe`. If that comes from a change of the problem's parameters,
    what they cannot move is not judged. Without a probe, every direction is.
    """
    system, own = active.system, active.system.curvatures.own
    generic = xp.sqrt(own) * generic_vector(form.n, form.dtype)
    pressed = system.held[form.m :] if form.limits.bounded else False
    moves = form.push_rows(system.jacobian, xp.where(pressed, 0, generic / own))
    gradient, low, high = probe or (generic, moves, moves)
    targets = at_sides(active.sides, low, high)
    step, multipliers = solve_accurately(form, system, gradient, targets, tol)

    # The residual with a second pair of matrices gives a correction, which estimates the error.
    curved, jacobian = _second_opinion(form, x, active, step)
    residual = gradient + curved - form.pull_rows(jacobian, multipliers)
    # Where a bound holds a variable, its own curvature may be infinite.
    residual, curved = (xp.where(pressed, 0, a) for a in (residual, curved))
    missed = form.push_rows(system.jacobian, step) - form.push_rows(jacobian, step)
    # With a Hessian of products this takes the diagonal model, and so no second iteration.
    error = solve_accurately(form, system._replace(products=None), residual, missed, tol)[0]
    energy = abs(step @ curved) + epsilon(step) * (own * step @ step)
    accurate = abs(error @ form.curve(system.hessian, error)) <= TRUSTED_ERROR**2 * energy

    if (widths := form.functions.widths) is not None:
        # Beside the stiffness of smoothed kinks, true curvature may pass for none.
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
    """Whether the `response` to a change of the data and the `limits` alters the active set.

    A weak row does no harm if it only repeats the held rows, so that no tangent moves it, or if it
    keeps both its slack and its multiplier at zero.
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
    """The Hessian times the step, and the Jacobian, as JAX gives them at the end of Newton's step.

    That shows how much they depend on rounding and on where the method stopped, which is much if
    a curvature or a constraint's gradient vanishes at the solution. It also shows entries of the
    Hessian that do not exist, which the matrix has as zeros.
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
