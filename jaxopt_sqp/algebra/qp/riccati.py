"""Linear algebra by stage: rows that couple neighbours only, and the Riccati recursion.

Stage t has variables z = (state, input). Its rows are, in this order: the links, which are its
state less `dynamics[t - 1] @ z[t - 1]` (at stage 0, the state alone); its own constraints; and its
variables, for bounds. Arrays have one entry for each stage along their first axis.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import is_unrolled, solve_triangular, stored


def apply(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, for one stage or for each."""
    side = vector.shape[-1]
    if not is_unrolled(side):
        return (matrix @ vector[..., None])[..., 0]
    if matrix.ndim == 2 or not side:
        return (matrix * vector[..., None, :]).sum(axis=-1)
    # A reduction over all stages at once would soon be too large for a kernel.
    return reduce(xp.add, (matrix[..., j] * vector[..., j : j + 1] for j in range(side)))


def multiply(left: Array, right: Array) -> Array:
    """left @ right, for one stage or for each."""
    side = left.shape[-1]
    if not is_unrolled(side):
        return left @ right
    if left.ndim == 2:
        return (left[:, :, None] * right[None]).sum(axis=1)
    return reduce(xp.add, (left[..., j : j + 1] * right[..., j : j + 1, :] for j in range(side)))


def _invert(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's inverse, and its least pivot, which is positive if the matrix is."""
    side = len(matrix)
    identity = np.eye(side, dtype=matrix.dtype)
    if not is_unrolled(side):
        lower = xp.linalg.cholesky(matrix)
        root = solve_triangular(lower, xp.asarray(identity), lower=True)
        return root.T @ root, xp.diag(lower).min() ** 2
    pivots = []
    for j in range(side):
        pivots.append(matrix[j, j])
        crossing = (identity[j][:, None] + identity[j][None]) > 0
        column = xp.where(identity[j] > 0, -1, matrix[j])
        matrix = xp.where(crossing, 0, matrix) - column[:, None] * (column / pivots[-1])[None]
    return -matrix, reduce(xp.minimum, pivots)


class StageRows(NamedTuple):
    dynamics: Array  # (stages, states, variables); zero at the last stage
    constraints: Array  # (stages, constraints, variables)
    lead: Array  # (stages, states): the factor of each link, which is the scale of its state

    def split(self, rows: Array) -> list[Array]:
        states, constraints = self.dynamics.shape[1], self.constraints.shape[1]
        return xp.split(rows, [states, states + constraints], axis=1)

    def times(self, step: Array) -> Array:
        step = stored(step)
        predicted = xp.pad(stored(apply(self.dynamics, step))[:-1], ((1, 0), (0, 0)))
        links = self.lead * (step[:, : self.dynamics.shape[1]] - predicted)
        return stored(xp.concatenate([links, apply(self.constraints, step), step], axis=1))

    def combined(self, weights: Array) -> Array:
        links, constraints, total = self.split(stored(weights))
        links = self.lead * links
        total = total + xp.pad(links, ((0, 0), (0, total.shape[1] - links.shape[1])))
        total = total - apply(self.dynamics.mT, stored(xp.pad(links[1:], ((0, 1), (0, 0)))))
        return stored(total + apply(self.constraints.mT, constraints))

    def magnitudes(self, sizes: Array) -> Array:
        """The 1-norm of each row, with variables in units of their sizes."""
        return self.absolute().times(sizes)

    def absolute(self) -> "StageRows":
        return StageRows(-abs(self.dynamics), abs(self.constraints), self.lead)

    def scaled(self, factor: Array) -> "StageRows":
        """With each variable's column times its factor."""
        states = factor[:, : self.lead.shape[1]]
        following = xp.concatenate([states[1:], states[-1:]])
        dynamics = self.dynamics * factor[:, None] / following[:, :, None]
        return StageRows(dynamics, self.constraints * factor[:, None], self.lead * states)

    def stiffen(self, hessian: Array, weights: Array) -> Array:
        """The Hessian plus Σ weight·row·rowᵀ over the rows within each stage."""
        _, constraints, bounds = self.split(weights)
        hessian = hessian + bounds[:, None] * np.eye(hessian.shape[-1], dtype=hessian.dtype)[None]
        if not constraints.shape[1]:
            return hessian
        return hessian + multiply(self.constraints.mT * constraints[:, None], self.constraints)

    def curve(self, hessian: Array, step: Array) -> Array:
        return apply(hessian, step)

    def identity(self) -> Array:
        return xp.eye(self.dynamics.shape[2], dtype=self.lead.dtype)[None]

    def ones(self) -> Array:
        return xp.ones_like(self.dynamics[:, 0])

    def invert(
        self, hessian: Array, weights: Array, unit: Array, margin: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """The last stage has no input, so its padding gets curvature, or it would seem flat."""
        stages, states, variables = self.dynamics.shape
        padding = np.outer(np.arange(stages) == stages - 1, np.arange(variables) >= states)
        hessian = hessian + xp.where(padding[:, None], unit + 2 * margin, 0) * self.identity()
        riccati, pivot = Riccati.of(hessian, self, weights)
        return riccati[1:], pivot > margin

    def blank(self) -> tuple[Array, ...]:
        stages, states, variables = self.dynamics.shape
        inputs = variables - states
        shapes = (inputs, inputs), (inputs, states), (states, states), (states, states)
        return tuple(xp.zeros((stages, *shape), self.lead.dtype) for shape in shapes)

    def settle(
        self, factors: tuple[Array, ...], gradient: Array, forces: Array, pulls: Array
    ) -> tuple[Array, Array]:
        step = Riccati(self.dynamics, *factors).minimise(gradient - self.combined(forces + pulls))
        return step, self.times(step)


class Riccati(NamedTuple):
    """The factors of hessian + Σ weight·row·rowᵀ.

    The links are springs, not rigid, so that the dynamics can be elastic. They are eliminated in a
    form that stays accurate however stiff they are.
    """

    dynamics: Array
    input_inverse: Array  # of the Hessian in the input, with all later stages minimised
    gain: Array  # the input falls by gain @ state
    give: Array  # the inverse of the cost-to-go's Hessian plus the links' stiffness
    sag: Array  # give @ the cost-to-go's Hessian

    @staticmethod
    def of(hessian: Array, rows: StageRows, weights: Array) -> tuple["Riccati", Array]:
        """Also returns the least pivot, which is positive if the matrix is positive definite."""
        states = rows.dynamics.shape[1]
        identity = np.eye(states, dtype=hessian.dtype)

        def backward(
            ahead: Array, stage: tuple[Array, Array, Array]
        ) -> tuple[Array, tuple[Array, ...]]:
            own, dynamics, stiffness = stage
            total = own + multiply(dynamics.T, multiply(ahead, dynamics))
            input_inverse, input_pivot = _invert(total[states:, states:])
            gain = multiply(input_inverse, total[states:, :states])
            cost = total[:states, :states] - multiply(total[:states, states:], gain)
            cost = (cost + cost.T) / 2
            give, link_pivot = _invert(cost + identity * stiffness[None])
            sag = multiply(give, cost)
            return cost - multiply(cost, sag), (
                input_inverse,
                gain,
                give,
                sag,
                xp.minimum(input_pivot, link_pivot),
            )

        stages = (
            rows.stiffen(hessian, weights),
            rows.dynamics,
            rows.split(weights)[0] * rows.lead**2,
        )
        *factors, pivots = flow.scan(backward, xp.zeros_like(identity), stages, reverse=True)
        return Riccati(rows.dynamics, *factors), pivots.min()

    def minimise(self, gradient: Array) -> Array:
        """The step that minimises the quadratic with this gradient."""
        states = self.dynamics.shape[1]

        def backward(ahead: Array, stage: tuple[Riccati, Array]) -> tuple[Array, Array]:
            factor, own = stage
            total = own + apply(factor.dynamics.T, ahead)
            slope = total[:states] - apply(factor.gain.T, total[states:])
            offsets = apply(factor.give, slope), apply(factor.input_inverse, total[states:])
            return slope - apply(factor.sag.T, slope), xp.concatenate(offsets)

        def forward(predicted: Array, stage: tuple[Riccati, Array]) -> tuple[Array, Array]:
            factor, offsets = stage
            state = predicted - apply(factor.sag, predicted) - offsets[:states]
            step = xp.concatenate([state, -apply(factor.gain, state) - offsets[states:]])
            return apply(factor.dynamics, step), step

        zero = xp.zeros(states, gradient.dtype)
        offsets = flow.scan(backward, zero, (self, gradient), reverse=True)
        return flow.scan(forward, zero, (self, offsets))
