"""Keep the barrier problem well posed when the problem's solutions or multipliers are unbounded.

Dependent rows, and limits that leave no interior, let multipliers grow without limit. Dual
regularisation lets each row miss its limit in proportion to its multiplier. It falls with the
error, so the solution is the same, as in Armand and Omheni (2017).
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import epsilon, length, norm
from jaxopt_sqp.methods.interior.barrier import BarrierProblem
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.stalling import RECORD
from jaxopt_sqp.optimality.scales import Origin

# A multiplier as large as the slope moves a row by the first share of the error, and the
# largest multiplier moves its row by at most the second.
ERROR_SHARE, MOST_ERROR_SHARE = 1e-3, 0.1
# The share of μ that counts as error. It makes room for an interior.
ROOM = 1e-2
# Multipliers are suspect from this many times the size at which their rounding takes half the
# digits of the objective's slope. They also grow so in a jam, which is for restoration to clear,
# so they count only after a step that has made progress on the residuals.
LARGE = 3
# Once rounding has spoilt the inertia of a QP, this power of the rounding unit is the least.
LEAST_REGULARISATION = 0.6
# Residuals within the tolerance cannot be removed if a step changes them by less than this share.
STUCK = 0.5
# IPOPT's `kappa_d`: a slack with nothing to hold it settles at its first size over this.
DAMPING = 1e-5
# A limit that has no interior gives way by this share of μ, measured as a distance.
GIVE = 3e-3


class Degeneracy(NamedTuple):
    seen: Array  # whether the multipliers have shown signs of growing without limit
    missed: Array  # the largest residual before the last step
    relaxed: Array  # whether the next step takes the rows' limits to be met

    def after(
        self, multipliers: Array, residuals: Array, rows: Array, slope: Array, ending: Array
    ) -> "Degeneracy":
        """A step to these multipliers and residuals, which is `ending` if it began at a feasible
        point with μ spent."""
        large = _weighed(multipliers, rows) * epsilon(slope) ** 0.5 > LARGE * slope
        missed = norm(residuals[: len(rows)] / rows)
        large = large & (missed <= xp.maximum(RECORD * self.missed, epsilon(slope) ** 0.5))
        stuck = (abs(missed - self.missed) < STUCK * missed) & ~self.relaxed & ending
        return Degeneracy(self.seen | large, missed, stuck)


def _weighed(multipliers: Array, rows: Array) -> Array:
    return norm(multipliers[: len(rows)] * rows)


def regularised(
    form: Form,
    iterate: Iterate,
    barrier: BarrierProblem,
    degeneracy: Degeneracy,
    rows: Array,
    slope: Array,
    shifted: Array,
) -> BarrierProblem:
    """The centre is zero, which estimates the multipliers anew as the least that balance.

    A QP's Hessian has no multipliers, so there the present ones are the centre, which is faster.
    Its Hessian has been `shifted` only if the factorisation lost its inertia, or it is not convex.
    Rows that contradict each other within the tolerance have their limits relaxed for a step.
    """
    point, multipliers, size = iterate.point, barrier.pairs.multipliers, length(iterate.point.x)
    residuals = barrier.residuals(form.limits.stack(point.constraints, point.x))
    error = xp.maximum(norm(residuals[: form.m] / rows), ROOM * barrier.complementarity / slope)
    regularisation = xp.minimum(error, size) / (
        slope / ERROR_SHARE + _weighed(multipliers, rows) / MOST_ERROR_SHARE
    )
    relaxed = degeneracy.relaxed
    regularisation = xp.where(relaxed, error / slope, regularisation)
    if form.functions.is_quadratic:
        regularisation = xp.maximum(
            regularisation,
            xp.where(shifted, epsilon(size) ** LEAST_REGULARISATION * size / slope, 0),
        )
        barrier = barrier._replace(centre=xp.where(relaxed, 0, multipliers))
    positions = barrier.positions + xp.where(form.limits.stack(relaxed, False), residuals, 0)
    return barrier._replace(
        regularisation=form.limits.stack(
            form.limits.on_first_state(0, regularisation * rows**2), form.number(0)
        ),
        positions=positions,
    )


def room_for(form: Form, barrier: BarrierProblem, rows: Array, slope: Array) -> Array:
    """The regularisation that lets each limit of a control problem give way by a share of μ.

    Targets and dynamics often hold a state on its own bound, as when a vehicle must end at rest and
    may not reverse. That slack would vanish long before μ does, and its dual would grow without
    limit. This way the dual stays near the objective's slope divided by `GIVE`, while a limit with
    an ordinary dual gives way by far less than its slack. Other problems wait for signs of
    `Degeneracy`, since some have duals that are truly that large, as power grids do.
    """
    scales = form.limits.stack(rows, form.number(1))
    return xp.where(barrier.held, 0, (GIVE * scales / slope) ** 2 * barrier.complementarity)


def damping(form: Form, barrier: BarrierProblem, rows: Array, origin: Origin) -> Array:
    """For the slacks of rows with one limit, which the logarithm alone would push out for ever."""
    usual, (below, above) = origin.size / form.scale, barrier.present
    by_row = (below != above) / form.limits.stack(rows * length(usual), usual)
    return DAMPING * barrier.mask * barrier.by_slack(by_row)
