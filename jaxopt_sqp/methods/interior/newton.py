"""Newton's step on the optimality conditions of the barrier problem.

The terms are those of `barrier.py`. A *row* is a constraint or a bounded variable. It has a
*position* between its limits, a *slack* to each limit, and a multiplier for each slack, its *dual*.
Its *residual* is its value minus its position. μ is the barrier `parameter`.

Eliminating the slacks and the duals leaves the ratio of slack to dual on the diagonal of the KKT
matrix. The unknowns are changes and not new values, so that an inexact solve does not move the
solution. A *shift* is a multiple of the identity that is added to the Hessian.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Hessian, System, partner_change, to_boundary
from jaxopt_sqp.algebra.shifts import correct_inertia
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number, epsilon
from jaxopt_sqp.methods.interior.barrier import BarrierProblem, Pairs
from jaxopt_sqp.problem.point import Point

# The first shift that is tried in a phase is this share of the typical curvature.
FIRST_SHIFT = 1e-2
# A later step starts from this share of the last shift that was needed: IPOPT's `perturb_dec_fact`.
NEXT_SHIFT = 1 / 3
# A shift that is too small is multiplied by this: IPOPT's `perturb_inc_fact`.
SHIFT_INCREASE = 8.0


class Direction(NamedTuple):
    """The changes that a full Newton step makes."""

    step: Array  # the change of x
    positions: Array  # the change of each row's position
    pairs: Pairs  # the changes of the slacks, the duals and the rows' multipliers

    def longest(self, pairs: Pairs, share: Number) -> tuple[Array, Array]:
        """Return the longest fractions of the step for the slacks and for the duals.

        Each is at most one, and takes no entry more than `share` of its way to zero.
        """
        falling = -self.pairs.duals / (pairs.duals + np.finfo(self.step.dtype).tiny)
        return to_boundary(-self.pairs.slacks / pairs.slacks, share), to_boundary(falling, share)


class Newton(NamedTuple):
    """The factorised Newton system at a point, which can be solved for several directions."""

    system: System
    shift: Array  # the shift with which the system was factorised
    barrier: BarrierProblem
    inverses: Array  # one over each slack, or zero where a limit is absent
    # Each row's ratio of slack to dual, or zero for an equality or a row with no limit.
    ratios: Array
    imbalance: Array  # the gradient of the Lagrangian
    residuals: Array  # each row's value minus its position

    @staticmethod
    def of(
        form: Form, point: Point, system: System, shift: Array, barrier: BarrierProblem
    ) -> "Newton":
        pulled = form.pull_rows(point.jacobian, barrier.pairs.multipliers)
        imbalance = barrier.weight * point.gradient - pulled
        residuals = barrier.residuals(form.limits.stack(point.constraints, point.x))
        inverses, ratios = barrier.mask / barrier.pairs.slacks, barrier.ratios * barrier.limited
        return Newton(system, shift, barrier, inverses, ratios, imbalance, residuals)

    def direction(
        self, parameter: Array, aims: Array, residuals: Array | None = None, rough: bool = False
    ) -> Direction:
        """Return the Newton direction that aims the product of each slack and its dual at `aims`.

        `residuals` replaces the residuals that the step removes, as a second-order correction
        needs. If `rough` is true, the linear solve need not be refined.
        """
        barrier, (_, duals, multipliers) = self.barrier, self.barrier.pairs
        aimed, residuals = aims * self.inverses, self.residuals if residuals is None else residuals
        wanted = self.ratios * (barrier.net(aimed - parameter * barrier.damping) - multipliers)
        targets = wanted - barrier.offsets - residuals
        step, change = self.system.solve(self.imbalance, targets, rough)
        moved = wanted - self.ratios * change
        growth = barrier.spread(moved)
        rise = partner_change(aimed, duals, growth * self.inverses)
        return Direction(step, moved, Pairs(growth, rise, change))

    def reached(
        self, values: Array, direction: Direction, fraction: Array, follows: Array | bool = True
    ) -> tuple[Array, Array]:
        """Return the slacks and residuals after `fraction` of a step brought the rows to `values`.

        If `follows` is true, the position of a row with one limit moves on to the row's value
        wherever that enlarges the slack, which removes the row's residual.
        """
        barrier, marks = self.barrier, self.barrier.present
        residuals = barrier.residuals(values, fraction * direction.positions)
        extra = xp.maximum(barrier.spread(residuals * ((marks[0] != marks[1]) & follows)), 0)
        slacks = barrier.pairs.slacks + fraction * direction.pairs.slacks + extra
        return slacks, residuals - barrier.net(extra)


def boundary_share(parameter: Array, slope: Array, least: float) -> Array:
    """Return the share of the way to a limit that a step may go. It nears one as μ falls."""
    return xp.clip(1 - parameter / slope, least, 1 - epsilon(slope) ** 0.5)


def newton_system(
    form: Form,
    point: Point,
    hessian: Hessian,
    barrier: BarrierProblem,
    unit: Array,
    shifts: tuple[Array, Array],
) -> Newton:
    """Factorise the Newton system, with the Hessian shifted until the inertia is right.

    The right inertia means that the step leads to a minimum of the model. `unit` is a typical
    curvature. `shifts` holds the least shift to use, which is tried first, and the last shift that
    an earlier step needed.
    """
    (least, last), total = shifts, barrier.ratios + barrier.regularisation
    # A QP is likely to be convex. Only rounding can then spoil the inertia, so a tiny shift will
    # do.
    share = epsilon(unit) ** 0.5 if form.functions.is_quadratic else FIRST_SHIFT
    first = xp.maximum(xp.where(last > 0, NEXT_SHIFT * last, share * unit), 2 * least)

    def attempt(shift: Array) -> tuple[System, Array, Array]:
        system = form.kkt_system(hessian + shift * form.identity(), point.jacobian, total, unit)
        return system, system.positive, xp.where(shift < first, first, SHIFT_INCREASE * shift)

    system, shift = correct_inertia(attempt, least)
    return Newton.of(form, point, system, shift, barrier)
