"""The KKT system of a QP with stages, in which each row that is held is a stiff spring."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp.basis import SHIFT_GROWTH, Shifting, shift_until_positive
from jaxopt_sqp.algebra.qp.program import QP
from jaxopt_sqp.algebra.qp.riccati import Riccati, StageRows, apply
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import epsilon, largest, smallest


def stiffest(like: Array) -> float:
    """Rounding in a row's value, times this, must stay far below the Hessian's own forces."""
    return epsilon(like) ** -0.7


def hessian_scale(hessian: Array, floor: Array) -> Array:
    scale = largest(apply(xp.abs(hessian), xp.ones_like(hessian[..., 0])))
    return xp.where(scale > epsilon(scale) ** 0.5 * floor, scale, floor)


def unit_stiffness(rows: StageRows, hessian: Array, floor: Array) -> Array:
    norms = rows.magnitudes(xp.ones_like(hessian[..., 0]))
    return hessian_scale(hessian, floor) / xp.where(norms > smallest(norms), norms, 1) ** 2


def _identity(hessian: Array) -> np.ndarray:
    return np.eye(hessian.shape[-1], dtype=hessian.dtype)[None]


class StageFactor(NamedTuple):
    riccati: Riccati
    rows: StageRows
    hessian: Array  # with the shift
    weights: Array  # of the held rows, and else zero
    shift: Array

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """The step with the held rows at their targets. Updates of the multipliers take up the
        springs' stretch; each gains about as many digits as the stiffness has."""
        targets = xp.where(self.weights > 0, targets, 0)

        def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step, multipliers = carry
            forces = multipliers + self.weights * (targets - self.rows.times(step))
            slope = gradient + apply(self.hessian, step) - self.rows.combined(forces)
            change = self.riccati.minimise(slope)
            return step + change, forces - self.weights * self.rows.times(change)

        updates = 3 if gradient.dtype.itemsize == 8 else 6
        return flow.repeat(updates, refine, (xp.zeros_like(gradient), xp.zeros_like(targets)))


def factorise_springs(
    hessian: Array, rows: StageRows, weights: Array, shifts: tuple[Array, Array, Array]
) -> StageFactor:
    """Factorise with the first shift or, while a pivot is flat, larger ones from the floor up."""
    first, floor, flat = shifts

    def attempt(last: Shifting[tuple[Array, ...]]) -> Shifting[tuple[Array, ...]]:
        shift = last.next_shift
        riccati, pivot = Riccati.of(hessian + shift * _identity(hessian), rows, weights)
        larger = xp.maximum(SHIFT_GROWTH * xp.maximum(shift, flat), floor)
        positive = pivot > xp.maximum(flat, shift / SHIFT_GROWTH)
        return Shifting(riccati[1:], shift, larger, positive, last.attempts + 1)

    blank: tuple[Array, ...] = blank_riccati(rows)[1:]
    factors, shift = shift_until_positive(attempt, blank, first)
    shifted = hessian + shift * _identity(hessian)
    return StageFactor(Riccati(rows.dynamics, *factors), rows, shifted, weights, shift)


def blank_riccati(rows: StageRows) -> Riccati:
    stages, states, variables = rows.dynamics.shape
    inputs = variables - states
    shapes = (inputs, inputs), (inputs, states), (states, states), (states, states)
    return Riccati(
        rows.dynamics, *(xp.zeros((stages, *shape), rows.dynamics.dtype) for shape in shapes)
    )


def completed(hessian: Array, rows: StageRows, floor: Array) -> Array:
    """The last stage has no input, and curvature on the padding keeps that from seeming flat."""
    last = xp.arange(len(hessian), dtype=np.int32) == len(hessian) - 1
    padding = _identity(hessian) * (np.arange(hessian.shape[-1]) >= rows.dynamics.shape[1])
    return hessian + xp.where(last[:, None, None], padding * hessian_scale(hessian, floor), 0)


def factorise_stages(
    hessian: Array, rows: StageRows, held: Array, floor: Array, flat: Array
) -> StageFactor:
    weights = xp.where(held, stiffest(hessian) * unit_stiffness(rows, hessian, floor), 0)
    return factorise_springs(
        completed(hessian, rows, floor), rows, weights, (0 * floor, floor, flat)
    )


class StageSolution(NamedTuple):
    step: Array
    multipliers: Array
    sides: Array
    factor: StageFactor
    solved: Array
    elastic: Array
    exact: Array  # the held rows are at their limits, and not just near


class StageQP(NamedTuple):
    """A QP whose arrays are by stage, with a cap for every row."""

    qp: QP
    unit: Array  # for each row, the stiffness that matches the Hessian
    floor: Array
    flat: Array

    def factorise(self, weights: Array, shift: Array) -> StageFactor:
        shifts = shift, self.floor, self.flat
        return factorise_springs(self.qp.hessian, self.qp.jacobian, weights, shifts)
