"""Choose the barrier parameter μ, as Nocedal, Wächter and Waltz (2009) do.

While the KKT error or the distance from feasibility keeps falling, μ is *free*: Mehrotra's probe
chooses it anew for each step. If neither falls, μ is *held* fixed until its barrier problem is
nearly solved. A *dual* is the multiplier of a slack, and the *mean product* is the mean of slack
times dual. The *slope* of a function is the size of its gradient, and the *distance* from
feasibility is the sum of the constraints' residuals, each divided by its slope.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import mehrotra_share
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import finite_or_zero, flag, norm
from jaxopt_sqp.methods.interior.newton import Direction, Newton

# μ stays free while the error is below the largest of this many earlier errors. This is IPOPT's
# `adaptive_mu_kkterror_red_iters`.
REMEMBERED = 4
# μ also stays free if the distance from feasibility falls below this share of its least value.
NEARER = 0.99
# A held μ starts at this share of the mean product: IPOPT's `adaptive_mu_monotone_init_factor`.
HELD_SHARE = 0.8
# A held μ is freed once the error is at most this many times μ: IPOPT's `barrier_tol_factor`.
SOLVED_WITHIN = 10
# A free μ is at least this multiple of the mean product.
LEAST_CENTRING = 1e-4
# A free μ is at most this multiple of the mean product, which lets it rise when the duals have to.
MOST_CENTRING = 10
# A free μ stays above this share of error² / slope, so that no slack reaches zero before the other
# optimality conditions nearly hold.
ERROR_FLOOR = 1e-3
# On a convex QP, the probe's second-order term is scaled down if the limits cut the probe to less
# than this fraction.
CUT_SHORT = 1e-2


class Schedule(NamedTuple):
    """The barrier parameter, and what is remembered in order to choose the next one."""

    parameter: Array  # the barrier parameter μ
    held: Array  # whether μ is held
    error: Array  # the KKT error before the step, including the mean product
    nearer: Array  # whether the distance from feasibility before the step was a new low
    distance: Array  # the least distance from feasibility so far
    errors: Array  # the last `REMEMBERED` errors at which μ was free, the newest first

    @staticmethod
    def start(form: Form) -> "Schedule":
        errors, no = xp.full(REMEMBERED, np.inf, form.dtype), flag(False)
        return Schedule(form.number(0), no, errors[0], no, errors[0], errors)


def choose(
    newton: Newton,
    last: Schedule,
    slope: Array,
    row_scale: Array,
    tol: Array,
    exact: Array,
    rounding: Array,
) -> tuple[Schedule, Direction]:
    """Choose μ, and return the new schedule with the Newton direction for that μ.

    Errors are measured in the units of the objective, whose slope is `slope`. `row_scale` holds the
    slopes of the constraints, and `exact` says that the problem is a convex QP.

    `rounding` is the error to expect in each entry of the Lagrangian's gradient. An entry below it
    counts as zero, or else μ would wait for ever at a minimum where the objective's slope vanishes.
    """
    barrier, pairs, mean = newton.barrier, newton.barrier.pairs, newton.barrier.complementarity
    missed = abs(newton.residuals + barrier.offsets)[: len(row_scale)] / row_scale
    imbalance = xp.where(abs(newton.imbalance) > rounding, newton.imbalance, 0)
    error, distance = xp.maximum(norm(imbalance), slope * norm(missed)), missed.sum()
    nearer = (distance < NEARER * last.distance) & (distance > tol)
    solved = error <= SOLVED_WITHIN * last.parameter + tol * slope
    rising = (error + mean > last.errors.max() + tol * slope) & ~nearer
    held = xp.where(last.held, ~solved, rising) & (mean > 0)

    def keep() -> tuple[Array, Array]:
        parameter = xp.where(last.held, last.parameter, HELD_SHARE * mean)
        return parameter, xp.full_like(pairs.slacks, parameter)

    parameter, aims = flow.cond(
        held | (mean == 0), keep, lambda: probe(newton, error, slope, ERROR_FLOOR, exact)
    )
    errors = xp.where(held, last.errors, xp.concatenate([(error + mean)[None], last.errors[:-1]]))
    least = xp.where(nearer, distance, last.distance)
    return Schedule(parameter, held, error + mean, nearer, least, errors), newton.direction(
        parameter, aims
    )


def probe(
    newton: Newton, error: Array, slope: Array, error_floor: float, exact: Array | bool = False
) -> tuple[Array, Array]:
    """Return μ, and the value at which to aim each product of a slack and its dual.

    The probe is a Newton step that aims all products at zero. How far it can reduce the mean
    product shows how far μ can fall. The aims are μ minus the probe's second-order term, as in a
    predictor-corrector step. If `exact` is true, the problem is a convex QP and μ follows
    Mehrotra's (1992) rule.
    """
    barrier, pairs = newton.barrier, newton.barrier.pairs
    mean = barrier.complementarity
    affine = newton.direction(0 * mean, 0 * mean, rough=True)
    primal, dual = affine.longest(pairs, 1.0)
    growth, rise = primal * affine.pairs.slacks, dual * affine.pairs.duals
    reached = barrier.mean((pairs.slacks + growth) * (pairs.duals + rise))
    ratio = finite_or_zero(reached / mean)
    share = xp.where(exact, mehrotra_share(ratio), ratio**2)
    least = xp.minimum(mean, error_floor * error * xp.minimum(error / slope, 1))
    parameter = xp.maximum(
        mean * xp.clip(share, LEAST_CENTRING, MOST_CENTRING), xp.where(exact, 0, least)
    )
    trust = xp.where(exact, xp.minimum(xp.minimum(primal, dual) / CUT_SHORT, 1), primal * dual)
    return parameter, parameter - trust * affine.pairs.slacks * affine.pairs.duals
