"""Correct the inertia of a KKT system by adding a *shift* to the diagonal of its Hessian.

A direction is *flat* if its curvature is too small to be told from zero. This module defines that
threshold, finds a shift that leaves no direction flat, and removes the flat directions from a
solution of the shifted system. The *held* rows are the constraints and bounds in the working set.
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
# A shift that `without_flat_directions` is to undo is at least this many times the threshold for a
# flat direction.
LEAST_SHIFT = 16

Factors = TypeVar("Factors")
# A function that takes a gradient and the targets of the held rows, and returns the step and the
# multipliers.
Solve = Callable[[Array, Array], tuple[Array, Array]]


class Curvatures(NamedTuple):
    """The sizes against which a Hessian's curvature is judged, variable by variable."""

    # A positive reference curvature for each variable. Adding a term in other variables to the
    # objective does not change it.
    own: Array
    unit: Array  # the geometric mean of `own`
    linear: Array  # marks the variables whose row of the Hessian is zero
    share: Array  # a direction v is flat if its curvature is below share · Σ own·v²

    @staticmethod
    def of(rows: Array, slopes: Array, pressed: Array, differenced: bool) -> "Curvatures":
        """Compute the reference curvatures from the sizes of the Hessian and of the gradient.

        `rows` is the size of each row of the Hessian, and `slopes` is the size of the gradient's
        terms per unit of each variable. `pressed` marks the variables that a bound holds.
        `differenced` says that the Hessian comes from finite differences of gradients, and so has
        fewer correct digits.
        """
        own, eps = rows + slopes, epsilon(rows)
        known = own > smallest(own)
        logarithms = xp.log(xp.maximum(own, eps * largest(own) + smallest(own)))
        known_share = known.astype(own.dtype) / xp.maximum(known.sum(), 1).astype(own.dtype)
        unit = xp.exp(known_share @ logarithms)
        # For an exact Hessian, the share is about 3 machine epsilons in float32, which has no
        # digits to spare, and about 500 in float64.
        share = eps ** (2 / 3) if differenced else eps ** (3 / 4) / LEAST_SHIFT
        # For a free variable with no curvature, the gradient's terms may be nothing but rounding
        # error from other variables. Such a variable gets the mean curvature.
        lost = (rows == 0) & ~pressed & (own <= ROUNDINGS * eps * unit)
        own = xp.where(known & ~lost, own, unit)
        return Curvatures(own, unit, rows == 0, xp.full_like(unit, share))

    @staticmethod
    def uniform(size: int, unit: Array) -> "Curvatures":
        """Give all `size` variables the curvature `unit`, with a threshold of zero for flatness."""
        return Curvatures(xp.full(size, unit, unit.dtype), unit, xp.zeros(size, bool), 0 * unit)


class _Shifting(NamedTuple, Generic[Factors]):
    """The state of the loop in `correct_inertia`."""

    factors: Factors
    shift: Array
    next_shift: Array
    owed: Array  # how many more attempts in a row must have the right inertia
    attempts: Array


def correct_inertia(
    attempt: Callable[[Array], tuple[Factors, Array, Array]],
    first: Array,
    blank: Factors | None = None,
    spare: int = 0,
) -> tuple[Factors, Array]:
    """Factorise with growing shifts until the inertia is right, and return the factors and shift.

    `attempt(shift)` must return the factors, whether their inertia is right, and the shift to try
    next. The loop begins with the shift `first`. `blank` is any set of factors of the right shape,
    which saves tracing `attempt` a second time. After the first shift that is large enough, the
    loop takes `spare` more, unless `first` itself was enough.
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
    """Solve a system whose Hessian has a `shift`, and filter the flat directions out of the result.

    Along a direction of curvature h, three calls of `solve` give the unshifted system's solution
    times (h / (h + δ))³, where δ is the shift. That factor is nearly zero for a flat direction, and
    nearly one for any other. If `wanted` is false, `solve` is called once and nothing is filtered.
    """

    def again(last: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
        earlier, number = last
        pushed, final = shift * earlier[0], number == 2
        found = solve(xp.where(final, -pushed, gradient + pushed), xp.where(final, 0, targets))
        return select(final, jax.tree.map(xp.subtract, earlier, found), found), number + 1

    start = (xp.zeros_like(gradient), xp.zeros_like(targets)), count(0)
    return flow.while_loop(lambda last: last[1] <= 2 * count(wanted), again, start)[0]
