"""Newton's step on the barrier problem's optimality conditions.

Eliminating the slacks and their duals leaves each slack over its dual on the diagonal of the KKT
matrix. The unknowns are changes, so that an inexact solve does not move the solution.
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

# The first shift is this share of the typical curvature.
FIRST_SHIFT = 1e-2
# A later step starts from this share of the last shift that was needed: IPOPT's `perturb_dec_fact`.
NEXT_SHIFT = 1 / 3
# A shift that is too small is multiplied by this: IPOPT's `perturb_inc_fact`.
SHIFT_INCREASE = 8.0


class Direction(NamedTuple):
    step: Array
    positions: Array
    pairs: Pairs

    def longest(self, pairs: Pairs, share: Number) -> tuple[Array, Array]:
        """The fractions that take a slack, and a dual, `share` of the way to zero."""
        falling = -self.pairs.duals / (pairs.duals + np.finfo(self.step.dtype).tiny)
        return to_boundary(-self.pairs.slacks / pairs.slacks, share), to_boundary(falling, share)


class Newton(NamedTuple):
    system: System
    shift: Array
    barrier: BarrierProblem
    inverses: Array  # of the slacks
    ratios: Array  # of the limited rows
    imbalance: Array  # the Lagrangian's gradient
    residuals: Array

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
        """Towards given products of each slack and its dual, or with other residuals to remove."""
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
        """The slacks and residuals after a step that brought the rows to these values.

        A position with one limit `follows` its row's value wherever that enlarges the slack.
        """
        barrier, marks = self.barrier, self.barrier.present
        residuals = barrier.residuals(values, fraction * direction.positions)
        extra = xp.maximum(barrier.spread(residuals * ((marks[0] != marks[1]) & follows)), 0)
        slacks = barrier.pairs.slacks + fraction * direction.pairs.slacks + extra
        return slacks, residuals - barrier.net(extra)


def boundary_share(parameter: Array, slope: Array, least: float) -> Array:
    """The share of the way to a limit that a step may go, which nears one as μ falls."""
    return xp.clip(1 - parameter / slope, least, 1 - epsilon(slope) ** 0.5)


def newton_system(
    form: Form,
    point: Point,
    hessian: Hessian,
    barrier: BarrierProblem,
    unit: Array,
    shifts: tuple[Array, Array],
) -> Newton:
    """Correct the inertia: shift the Hessian until the step is to a minimum.

    `unit` is a typical curvature. `shifts` are the least that is wanted, and the last needed.
    """
    (least, last), total = shifts, barrier.ratios + barrier.regularisation
    # A QP is likely to be convex, and then only rounding has made the inertia wrong.
    share = epsilon(unit) ** 0.5 if form.functions.is_quadratic else FIRST_SHIFT
    first = xp.maximum(xp.where(last > 0, NEXT_SHIFT * last, share * unit), 2 * least)

    def attempt(shift: Array) -> tuple[System, Array, Array]:
        system = form.kkt_system(hessian + shift * form.identity(), point.jacobian, total, unit)
        return system, system.positive, xp.where(shift < first, first, SHIFT_INCREASE * shift)

    system, shift = correct_inertia(attempt, least)
    return Newton.of(form, point, system, shift, barrier)
