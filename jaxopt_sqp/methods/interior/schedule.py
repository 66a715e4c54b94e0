"""Choose the barrier parameter, as Nocedal, Wächter and Waltz (2009) do.

While the KKT error or the distance from feasibility keeps falling, Mehrotra's probe chooses it anew
for each step. If neither falls, it is held until its barrier problem is nearly solved.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import mehrotra_share
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import finite_or_zero, flag, norm
from jaxopt_sqp.methods.interior.newton import Direction, Newton

# The error must fall below the largest of this many before it: IPOPT's
# `adaptive_mu_kkterror_red_iters`.
REMEMBERED = 4
# Or else the distance from feasibility must fall below this share of its least value.
NEARER = 0.99
# A held parameter starts at this share of the mean product of a slack and its dual:
# IPOPT's `adaptive_mu_monotone_init_factor`.
HELD_SHARE = 0.8
# Its problem is solved once the error is this many times the parameter:
# IPOPT's `barrier_tol_factor`.
SOLVED_WITHIN = 10
# A free parameter is at least this multiple of the mean product.
LEAST_CENTRING = 1e-4
# It is at most this multiple, which lets it rise when the duals have to.
MOST_CENTRING = 10
# It stays above this share of the squared error, so that no slack closes before the rest is right.
ERROR_FLOOR = 1e-3
# The second order of a probe counts for less if the limits cut it to less than this share.
CUT_SHORT = 1e-2


class Schedule(NamedTuple):
    parameter: Array
    held: Array
    error: Array  # before the step
    nearer: Array  # whether the distance was a record then
    distance: Array  # the least
    errors: Array  # the latest while the parameter was free

    @staticmethod
    def start(form: Form) -> "Schedule":
        errors, no = xp.full(REMEMBERED, np.inf, form.dtype), flag(False)
        return Schedule(form.number(0), no, errors[0], no, errors[0], errors)


def choose(
    newton: Newton, last: Schedule, slope: Array, row_scale: Array, tol: Array, exact: Array
) -> tuple[Schedule, Direction]:
    """The parameter and its step. Errors are measured in the objective's units."""
    barrier, pairs, mean = newton.barrier, newton.barrier.pairs, newton.barrier.complementarity
    missed = abs(newton.residuals + barrier.offsets)[: len(row_scale)] / row_scale
    error, distance = xp.maximum(norm(newton.imbalance), slope * norm(missed)), missed.sum()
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
    """A step that aims at zero shows how far μ can fall. Returns μ, and the aim for each product,
    which allows for its second order. If the model is `exact`, this is Mehrotra's (1992) rule."""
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
