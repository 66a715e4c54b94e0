"""Shifts of a Hessian's diagonal, which correct the inertia of a KKT system.

This module says how much curvature counts as none, finds a shift that gives more than that, and
takes the flat directions out of a solution of the shifted system.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
from jax import Array

from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, count, epsilon, largest, select, smallest

# A shift that is too small grows by at least this factor.
SHIFT_GROWTH = 4
# An inertia correction gives up after this many factorisations.
MAX_SHIFTS = 60
# A shift that is to be filtered out is at least this many times the curvature that counts as none.
LEAST_SHIFT = 16

Factors = TypeVar("Factors")
# From a gradient and the targets of the held rows, it gives the step and the multipliers.
Solve = Callable[[Array, Array], tuple[Array, Array]]


class Curvatures(NamedTuple):
    """The sizes against which a Hessian's curvature is judged, variable by variable."""

    own: Array  # a positive size for each variable, which a separate term does not change
    unit: Array  # their geometric mean
    linear: Array  # the variables whose row of the Hessian is zero
    share: Array  # a direction v is flat if its curvature is below share · Σ own·v²

    @staticmethod
    def of(rows: Array, slopes: Array, pressed: Array, differenced: bool) -> "Curvatures":
        """From the size of each row of the Hessian, and of the gradient's terms per unit of x.

        `pressed` marks the variables that a bound holds. A Hessian that is `differenced` comes from
        differences of gradients, and has fewer digits.
        """
        own, eps = rows + slopes, epsilon(rows)
        known = own > smallest(own)
        logarithms = xp.log(xp.maximum(own, eps * largest(own) + smallest(own)))
        known_share = known.astype(own.dtype) / xp.maximum(known.sum(), 1).astype(own.dtype)
        unit = xp.exp(known_share @ logarithms)
        # The share is about 3 roundings in float32, which has none to spare, and 500 in float64.
        share = eps ** (2 / 3) if differenced else eps ** (3 / 4) / LEAST_SHIFT
        # A free variable with no curvature may have terms that are only the others' rounding.
        lost = (rows == 0) & ~pressed & (own <= ROUNDINGS * eps * unit)
        own = xp.where(known & ~lost, own, unit)
        return Curvatures(own, unit, rows == 0, xp.full_like(unit, share))

    @staticmethod
    def uniform(size: int, unit: Array) -> "Curvatures":
        """The same for every variable, and with no direction that counts as flat."""
        return Curvatures(xp.full(size, unit, unit.dtype), unit, xp.zeros(size, bool), 0 * unit)


class _Shifting(NamedTuple, Generic[Factors]):
    factors: Factors
    shift: Array
    next_shift: Array
    owed: Array  # how many more attempts in a row have to be positive
    attempts: Array


def correct_inertia(
    attempt: Callable[[Array], tuple[Factors, Array, Array]],
    first: Array,
    blank: Factors | None = None,
    spare: int = 0,
) -> tuple[Factors, Array]:
    """Factorise with growing shifts until the inertia is right. Returns the factors and the shift.

    Args:
        attempt: for a shift, it gives the factors, whether they are positive, and the next shift.
        first: the shift to begin with.
        blank: any factors of the right shape, which save tracing `attempt` a second time.
        spare: how many more shifts are taken after one that is enough, unless that is the first.
    """

    def again(last: _Shifting[Factors]) -> _Shifting[Factors]:
        factors, positive, next_shift = attempt(last.next_shift)
        owed = xp.where(positive, last.owed - 1, 1 + spare)
        return _Shifting(factors, last.next_shift, next_shift, owed, last.attempts + 1)

    blank = flow.unset(lambda: attempt(first)[0]) if blank is None else blank
    start = _Shifting(blank, first, first, count(1), count(0))
    end = flow.while_loop(lambda last: (last.owed > 0) & (last.attempts < MAX_SHIFTS), again, start)
    return end.factors, end.shift


def without_flat_directions(
    solve: Solve, shift: Array, wanted: Array, gradient: Array, targets: Array
) -> tuple[Array, Array]:
    """The solution of a system whose Hessian has a `shift`, with no part along flat directions.

    Along a direction of curvature h, the three solves multiply the true solution by (h / (h + δ))³,
    where δ is the shift. That is nearly one unless the direction is flat, and then nearly zero. If
    this is not `wanted`, the result is the first solve's.
    """

    def again(last: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
        earlier, number = last
        pushed, final = shift * earlier[0], number == 2
        found = solve(xp.where(final, -pushed, gradient + pushed), xp.where(final, 0, targets))
        return select(final, jax.tree.map(xp.subtract, earlier, found), found), number + 1

    start = (xp.zeros_like(gradient), xp.zeros_like(targets)), count(0)
    return flow.while_loop(lambda last: last[1] <= 2 * count(wanted), again, start)[0]
