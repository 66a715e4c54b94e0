"""Judge whether the derivative of a solution can be trusted. `certify` and `solve` both ask this."""

import enum

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.krylov import Products
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import all_finite, count, epsilon, generic_vector
from jaxopt_sqp.optimality.criteria import ROW_ROUNDINGS
from jaxopt_sqp.optimality.crossover import ActiveSet
from jaxopt_sqp.optimality.held import row_extents, solve_accurately

# A derivative is accurate if its error is estimated to be below this share of it.
ACCURATE = 1e-2
# The second Hessian is taken no further towards a bound than this share of the distance to it.
TOWARDS_BOUND = 1e-3


class Doubt(enum.IntEnum):
    """Why a derivative may be wrong."""

    NONE = 0
    WEAK_ROW = 1
    NO_HESSIAN = 2
    INACCURATE = 3


def doubt_at(
    form: Form, x: Array, active: ActiveSet, tol: Array, probe: tuple[Array, Array] | None = None
) -> Array:
    """The value of a `Doubt` about the derivative at the solution x.

    The `probe` is a right-hand side of the KKT system: a gradient and the rows' targets. One that
    comes from the problem's parameters leaves out the directions in which the solution is free.
    Without one, every direction is judged.
    """
    linear = solve_doubt(form, x, active, tol, probe)
    return xp.where(_is_one_sided(form, active), count(Doubt.WEAK_ROW.value), linear)


def _generic_gradient(form: Form, active: ActiveSet) -> tuple[Array, Array]:
    gradient = xp.sqrt(active.system.curvatures.own) * generic_vector(form.n, form.dtype)
    return gradient, xp.zeros(form.rows, form.dtype)


def _is_one_sided(form: Form, active: ActiveSet) -> Array:
    """Whether an arbitrarily small change of the data can alter the active set.

    A weak row that only repeats the held ones does no harm, and no tangent direction moves it.
    """
    system = active.system
    tangent = system.solve(*_generic_gradient(form, active))[0]
    moves = abs(tangent) + 1 / xp.sqrt(system.curvatures.own)
    rounding = epsilon(tangent) ** 0.5 * row_extents(form, system.jacobian, moves)
    moved = abs(form.push_rows(system.jacobian, tangent)) > rounding
    return (active.weak & (moved | system.held)).any() | ~active.settled


def solve_doubt(
    form: Form, x: Array, active: ActiveSet, tol: Array, probe: tuple[Array, Array] | None = None
) -> Array:
    """The part of `doubt_at` that concerns the Hessian and the linear solve.

    The system is solved for the probe, and then for the residual that this leaves with a second
    Hessian. The second solution estimates the error of the first.
    """
    system, (gradient, targets) = active.system, probe or _generic_gradient(form, active)
    step, multipliers = solve_accurately(form, system, gradient, targets, tol)
    curved = _second_product(form, x, active, step)
    residual = gradient + curved - form.pull_rows(system.jacobian, multipliers)
    if form.limits.bounded:  # where a variable is held, its own curvature may be infinite
        residual, curved = (xp.where(system.held[form.m :], 0, a) for a in (residual, curved))
    # With a Hessian of products this takes the diagonal model, and so no second iteration.
    plain = system._replace(products=None)
    error = solve_accurately(form, plain, residual, xp.zeros_like(targets), tol)[0]
    energy = abs(step @ curved) + epsilon(step) * (system.curvatures.own * step @ step)
    accurate = abs(error @ form.curve(system.hessian, error)) <= ACCURATE**2 * energy
    doubt = xp.where(accurate, Doubt.NONE.value, Doubt.INACCURATE.value)
    return count(xp.where(all_finite(step) & ~all_finite(curved), Doubt.NO_HESSIAN.value, doubt))


def _second_product(form: Form, x: Array, active: ActiveSet, step: Array) -> Array:
    """The Hessian times the step, as JAX gives it at the end of Newton's step.

    That shows how much the Hessian depends on rounding and on where the method stopped. It also
    shows entries that do not exist, which the matrix has as zeros.
    """
    system, functions, generic = active.system, form.functions, generic_vector(form.n, form.dtype)
    if system.products is None and (functions.is_quadratic or not functions.has_hessian):
        error = system.curvatures.share * system.curvatures.own * generic * step
        return form.curve(system.hessian, step) + error * (not functions.has_hessian)
    move = active.step + ROW_ROUNDINGS * epsilon(x) * abs(x) * generic
    room = TOWARDS_BOUND * xp.minimum(x - form.limits.lower, form.limits.upper - x)
    there = form.limits.placed(x + xp.clip(move, -room, room))
    multipliers, one = active.multipliers[: form.m], form.number(1)
    return functions.existing(Products(functions, there, multipliers, one, xp.ones_like(x)) @ step)
