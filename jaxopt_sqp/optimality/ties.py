"""Tell whether a verdict rests on the slope that JAX happens to give exactly on a kink.

At a tie in `maximum`, JAX averages the two slopes, and for `abs` and `relu` it takes one of them.
That slope may balance the others by chance, although the objective falls to one side.
"""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, finite_or_zero, generic_vector, sizes
from jaxopt_sqp.optimality.criteria import Criteria, slacks_of
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point

SIDES = (1.0, -1.0)
# A change of the gradient is a jump if it is this many times what curvature would explain.
ABRUPT = 10


def is_on_tie(
    form: Form, point: Point, multipliers: Array, criteria: Criteria, weight: Array
) -> Array:
    """Whether the gradient of weight·f − multipliers·c jumps within a few roundings of the point.

    A jump does not count in a variable that the new gradient still presses against a bound.
    """
    x, limits, distance = point.x, form.limits, ROUNDINGS * epsilon(point.x)
    step = distance * sizes(x) * generic_vector(form.n, form.dtype)
    here = weight * point.gradient - form.pull(point.jacobian, multipliers)
    terms = term_sizes(form, point._replace(gradient=weight * point.gradient), multipliers)
    allowed = xp.sqrt(criteria.tol) * terms + ABRUPT * distance * finite_or_zero(criteria.steepness)

    def jumps(side: Array) -> Array:
        gradient, jacobian = form.derivatives(limits.move(x, side * step))
        there = weight * gradient - form.pull(jacobian, multipliers)
        free = slacks_of(there, x, limits.lower, limits.upper) > criteria.tol * sizes(x)
        return (free & (abs(there - here) > allowed)).any()

    return flow.map_rows(jumps, form.number(SIDES)).any()
