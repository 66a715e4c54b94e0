"""Measure what the gradient does close to a point: how fast it changes, and whether it jumps.

The gradient jumps if the point lies exactly on a kink. At a tie in `maximum`, JAX averages the two
slopes, and for `abs` and `relu` it takes one of them. That slope may satisfy the KKT conditions by
chance, although the objective falls to one side.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    count,
    epsilon,
    finite_or_zero,
    flag,
    generic_vector,
    largest,
    sizes,
)
from jaxopt_sqp.optimality.criteria import Criteria, gradient_error, own_sizes, slacks_of
from jaxopt_sqp.optimality.gain import Landscape
from jaxopt_sqp.optimality.scales import term_sizes

# A change of the gradient is a jump if it is this many times what curvature would explain.
ABRUPT = 10


class Nearby(NamedTuple):
    """What `look_nearby` has measured."""

    # How much each entry of the objective's gradient would change if the variables moved by their
    # own sizes, extrapolated from a short move.
    changes: Array
    jumps: Array  # whether the Lagrangian's gradient jumps within a few roundings of the point
    gradients: Array  # how many gradients were evaluated


def look_nearby(landscape: Landscape, criteria: Criteria, distance: Array, wanted: Array) -> Nearby:
    """Evaluate the gradient close to the point, to find how fast it changes and whether it jumps.

    The changes are measured over a move of `distance` times each variable's size, and are zero
    unless they are `wanted`. Jumps are looked for only if the problem has kinks that can be
    smoothed and the objective may be evaluated anywhere. They count only while the kinks are not
    smoothed.

    The Hessian would mislead here: beside a singularity, as in x·log(x), it is huge although the
    gradient hardly changes.
    """
    form, point, multipliers = landscape[:3]
    direction = own_sizes(form, point, criteria) * generic_vector(form.n, form.dtype)
    nothing = Nearby(xp.zeros_like(point.x), flag(False), count(0))

    def probe() -> Array:
        """Return the point at which to measure the changes, moving away from any close bound."""
        step = distance * direction
        if form.limits.bounded:
            ahead = slacks_of(-step, point.x, form.limits.lower, form.limits.upper)
            step = xp.where(2 * abs(step) > ahead, -step, step)
        return landscape.end_of(step)

    def changes_to(gradient: Array) -> Array:
        change = abs(gradient - point.gradient) - 2 * gradient_error(point, multipliers)
        return finite_or_zero(xp.maximum(change, 0)) / distance

    def smooth() -> Nearby:
        return Nearby(changes_to(form.derivatives(probe())[0]), flag(False), count(1))

    widths = form.functions.widths
    if widths is None or landscape.admissible is not None:
        return flow.cond(wanted, smooth, lambda: nothing)

    def gradients_at(x: Array) -> tuple[Array, Array]:
        """Return the gradients of the objective and of the Lagrangian."""
        gradient, jacobian = form.derivatives(x)
        return gradient, gradient - form.pull(jacobian, multipliers)

    step = ROUNDINGS * epsilon(direction) * direction
    points = xp.stack([probe(), *(form.limits.move(point.x, side) for side in (step, -step))])
    gradients, residuals = flow.map_rows(gradients_at, points)
    changes = changes_to(gradients[0])
    jumps = _jumps(landscape, criteria, residuals[1:], largest(changes)) & (widths.share == 0)
    return Nearby(xp.where(wanted, changes, 0), jumps, count(len(points)))


def _jumps(landscape: Landscape, criteria: Criteria, beside: Array, steepness: Array) -> Array:
    """Return whether the Lagrangian's gradient jumps between the point and its close neighbours.

    `beside` has that gradient at each neighbour, and `steepness` is how fast a smooth gradient
    changes. A jump does not count in a variable that the new gradient still presses against a
    bound.
    """
    (form, point, multipliers, *_), tol = landscape, criteria.tol
    here, x = point.gradient - form.pull(point.jacobian, multipliers), point.x
    # The second term is the slope at which, with this curvature, the objective could fall by about
    # its whole value.
    terms = term_sizes(form, point, multipliers) + xp.sqrt(abs(point.value) * steepness / sizes(x))
    explained = ABRUPT * ROUNDINGS * epsilon(x) * steepness + 2 * gradient_error(point, multipliers)
    room = slacks_of(beside, x[None], form.limits.lower[None], form.limits.upper[None])
    free, allowed = room > tol * sizes(x)[None], xp.sqrt(tol) * terms + explained
    return (free & (abs(beside - here[None]) > allowed[None])).any()
