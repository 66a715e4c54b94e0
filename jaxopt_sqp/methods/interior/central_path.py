"""Find the point near a solution at which every slack times its dual equals a barrier parameter.

That point of the central path depends smoothly on the problem's data, even where the solution is
stuck at a vertex. So `solve` takes its derivative there when it is given `smoothing`.

A *form* is the problem on flat vectors, and its *rows* are the constraints and any bounded
variables. A *slack* is the distance to one limit of a row, and its *dual* is that limit's
multiplier.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, count, epsilon, flag, norm, select, sizes
from jaxopt_sqp.methods.interior.barrier import BarrierProblem, Pairs, limits_of, slacks_at
from jaxopt_sqp.methods.interior.newton import Newton
from jaxopt_sqp.methods.iterate import INNER_STEPS
from jaxopt_sqp.methods.search import TO_BOUNDARY
from jaxopt_sqp.optimality.held import HeldSystem, curvatures_at, factorise_at, solve_accurately
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point

# The first guess pushes a row off its limit by at most this share of the row's typical change, or
# of the distance between its limits if that is less.
MOST_FIRST_SLACK = 0.1


class Relaxed(NamedTuple):
    """A point on the central path, with its slacks, duals and multipliers."""

    x: Array
    pairs: Pairs

    def weights(self, limits: tuple[Array, Array]) -> Array:
        """Return the barrier's curvature μ / slack² at each limit, where μ is the parameter.

        The value does not depend on `limits`, but its derivative does. Higher derivatives of the
        solution need that dependence.
        """
        slacks, duals, _ = self.pairs
        room = xp.where(duals > 0, xp.stack([-limits[0], limits[1]]), 0)
        return duals * slacks / (slacks + (room - flow.frozen(room))) ** 2


class _Condensed(NamedTuple):
    """A KKT `System` that holds the equalities exactly, and adds the other rows to its Hessian."""

    form: Form
    point: Point
    factor: HeldSystem
    weights: Array  # the curvature that the barrier adds along each row

    @property
    def positive(self) -> Array:
        return self.factor.positive

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        form, jacobian, equality = self.form, self.point.jacobian, self.form.limits.equality_rows
        pulled = form.pull_rows(jacobian, self.weights * targets)
        step, held = solve_accurately(
            form, self.factor, gradient - pulled, targets, form.number(0), shifted=True
        )
        return step, xp.where(
            equality, held, self.weights * (targets - form.push_rows(jacobian, step))
        )


def relax(form: Form, x: Array, multipliers: Array, parameter: Array) -> Relaxed:
    """Return the point of the central path for the barrier `parameter`, by Newton's method.

    The iteration starts from a solution x, and from `multipliers` that have an entry for each row.
    """
    parameter = form.number(parameter)

    def advance(carry: tuple[Relaxed, Array, Array]) -> tuple[Relaxed, Array, Array]:
        last, _, steps = carry
        barrier = BarrierProblem.of(form, last.pairs)
        (slacks, duals, _), newton = barrier.pairs, _newton(form, last.x, barrier)
        direction = newton.direction(parameter, parameter)
        change = direction.pairs
        fraction = xp.minimum(*direction.longest(barrier.pairs, TO_BOUNDARY))
        moved = slacks + fraction * change.slacks, duals + fraction * change.duals
        pairs = barrier.moved(*moved, change.multipliers, parameter)
        new = Relaxed(form.limits.move(last.x, fraction * direction.step), pairs)
        size = xp.maximum(norm(change.slacks / slacks), norm(change.duals * slacks / parameter))
        going = all_finite(new) & (size > epsilon(x) ** 0.5) & (steps < INNER_STEPS)
        return select(all_finite(new), new, last), going, steps + 1

    start = Relaxed(x, _first_pairs(form, x, multipliers, parameter))
    return flow.while_loop(lambda carry: carry[1], advance, (start, flag(True), count(0)))[0]


def _point(form: Form, x: Array) -> Point:
    """Linearise the problem at x without evaluating the objective, whose value is not needed."""
    return form.linearise(x, form.number(0), form.functions.constraints(x))


def _first_pairs(form: Form, x: Array, multipliers: Array, parameter: Array) -> Pairs:
    """Guess the slacks from the multipliers, with duals that make each product the parameter."""
    point, (limits, present) = _point(form, x), limits_of(form)
    lengths = form.row_extents(point.jacobian, sizes(x))
    most = MOST_FIRST_SLACK * xp.minimum(xp.where(lengths > 0, lengths, 1), limits[1] - limits[0])
    slacks = slacks_at(form, point, xp.minimum(parameter / abs(multipliers), most))
    return Pairs(slacks, present * parameter / slacks, multipliers)


def _newton(form: Form, x: Array, barrier: BarrierProblem) -> Newton:
    """Return the Newton system of the barrier problem at x, with refined solves."""
    point, weights = _point(form, x), barrier.weights
    hessian = form.hessian(x, barrier.pairs.multipliers[: form.m])
    terms = term_sizes(form, point, barrier.pairs.multipliers[: form.m])
    curvatures = curvatures_at(form, point, hessian, terms, barrier.held)
    factor = factorise_at(form, point, hessian, barrier.held, curvatures, weights)
    system = _Condensed(form, point, factor, weights)
    return Newton.of(form, point, system, factor.shift, barrier)
