"""Minimise a quadratic over the stages (time steps) of a control problem by the Riccati recursion.

Stage t has the variables z = (carried, own). The *carried* variables, such as the state, are set by
the stage before, and the *own* variables, such as the input, are the rest. A *link* is a quadratic
penalty that holds a carried variable near its entry of `dynamics[t - 1] @ z[t - 1]` plus an offset,
or at stage 0 near the offset alone. The links are eliminated in a form that stays accurate however
large or small their weights are.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count, entry, one_hot, solve_triangular
from jaxopt_sqp.backend.mode import is_stepwise

# Compiled code eliminates up to this many rows in a plain loop, which can be part of a fused CPU
# kernel. More rows are eliminated by a Cholesky factorisation.
MAX_LOOPED_ROWS = 64


def _sweep(matrix: Array, kept: int) -> tuple[Array, Array]:
    """Eliminate all but the first `kept` rows of a symmetric matrix `[[A, Bᵀ], [B, C]]`.

    Returns `[[A − BᵀC⁻¹B, (C⁻¹B)ᵀ], [C⁻¹B, −C⁻¹]]` and the least pivot, which is positive if C is
    positive definite.
    """
    side = len(matrix)
    if is_stepwise() or side - kept > MAX_LOOPED_ROWS:
        lower = xp.linalg.cholesky(matrix[kept:, kept:])
        right = xp.concatenate([matrix[kept:, :kept], -np.eye(side - kept, dtype=matrix.dtype)], 1)
        root, staying = solve_triangular(lower, right, lower=True), np.arange(side) < kept
        swept = xp.where(staying[:, None] & staying[None], matrix, 0) - root.T @ root
        return swept, lower.diagonal().min(initial=np.inf) ** 2

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, least, index = carry
        row, own = entry(matrix, index), one_hot(side, index)
        pivot, row = entry(row, index), xp.where(own, -1, row)
        matrix = xp.where(own[:, None] | own[None], 0, matrix) - row[:, None] * (row / pivot)[None]
        return matrix, xp.minimum(least, pivot), index + 1

    start = (matrix + matrix.T) / 2, xp.asarray(np.inf, matrix.dtype), count(kept)
    return flow.repeat(side - kept, eliminate, start)[:2]


class Riccati(NamedTuple):
    """The factors from the backward Riccati recursion, with one entry for each stage."""

    # The stage's Hessian plus the cost-to-go of the later stages, after `_sweep` has eliminated the
    # stage's own variables.
    swept: Array
    inverse: Array  # the inverse of the cost-to-go's Hessian plus diag(weights)
    weights: Array  # the weights of the links' penalties

    @staticmethod
    def of(
        hessian: Array, dynamics: Array, weights: Array, exact: Array | None = None
    ) -> tuple["Riccati", Array]:
        """Run the backward recursion, and return the factors and the least pivot.

        That pivot is positive if the quadratic has a minimum. `exact` marks the stages whose
        weights are so large that their links can be treated as exact equalities.
        """
        carried = weights.shape[1]
        identity = np.eye(carried, dtype=hessian.dtype)

        def backward(ahead: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
            own, dynamics, weights, exact = stage
            swept, least = _sweep(own + dynamics.T @ (ahead @ dynamics), carried)
            cost = swept[:carried, :carried]

            def soft() -> tuple[Array, Array, Array]:
                negated, pivot = _sweep(cost + identity * weights[None], 0)
                return -weights[:, None] * (negated @ cost), -negated, xp.minimum(least, pivot)

            def hard() -> tuple[Array, Array, Array]:
                return cost, identity * (1 / weights)[None], least

            ahead, inverse, pivot = soft() if exact is None else flow.cond(exact, hard, soft)
            return ahead, (swept, inverse, pivot)

        stages = hessian, dynamics, weights, exact
        swept, inverse, pivots = flow.scan(backward, xp.zeros_like(identity), stages, reverse=True)
        return Riccati(swept, inverse, weights), pivots.min()

    def minimise(self, dynamics: Array, gradient: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the minimising step and the multiplier of each link, both by stage."""
        carried = offsets.shape[1]

        def backward(
            ahead: Array, stage: tuple[Riccati, Array, Array, Array]
        ) -> tuple[Array, Array]:
            (swept, inverse, weights), dynamics, own, offset = stage
            total = own + ahead @ dynamics
            moved = swept @ xp.concatenate([offset, -total[carried:]])
            slope = total[:carried] + moved[:carried]
            return weights * (inverse @ slope), xp.concatenate([slope, moved[carried:]])

        def forward(
            predicted: Array, stage: tuple[Riccati, Array, Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            (swept, inverse, weights), dynamics, at_offset, offset = stage
            beyond = inverse @ (weights * predicted - at_offset[:carried])
            total = at_offset + beyond @ swept[:carried]
            step = xp.concatenate([offset + beyond, -total[carried:]])
            return dynamics @ step, (step, total[:carried])

        zero = xp.zeros(carried, gradient.dtype)
        at_offsets = flow.scan(backward, zero, (self, dynamics, gradient, offsets), reverse=True)
        return flow.scan(forward, zero, (self, dynamics, at_offsets, offsets))
