"""The KKT system of a QP with stages, in which each row that is held is a stiff spring."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import count, epsilon, largest, smallest
from jaxopt_sqp.backend.kernel import Execution
from jaxopt_sqp.qp.basis import MAX_SHIFTS, SHIFT_GROWTH
from jaxopt_sqp.qp.program import QP
from jaxopt_sqp.qp.riccati import Riccati, StageRows, apply


def stiffest(like: Array) -> float:
    """Rounding in a row's value, times this, must stay far below the Hessian's own forces."""
    return epsilon(like) ** -0.7


def hessian_scale(hessian: Array, floor: Array) -> Array:
    scale = largest(apply(jnp.abs(hessian), jnp.ones_like(hessian[..., 0])))
    return jnp.where(scale > epsilon(scale) ** 0.5 * floor, scale, floor)


def unit_stiffness(rows: StageRows, hessian: Array, floor: Array) -> Array:
    norms = rows.magnitudes(jnp.ones_like(hessian[..., 0]))
    return hessian_scale(hessian, floor) / jnp.where(norms > smallest(norms), norms, 1) ** 2


def _identity(hessian: Array) -> np.ndarray:
    return np.eye(hessian.shape[-1], dtype=hessian.dtype)[None]


class StageFactor(NamedTuple):
    riccati: Riccati
    rows: StageRows
    hessian: Array  # with the shift
    weights: Array  # of the held rows, and else zero
    shift: Array

    def solve(self, gradient: Array, targets: Array, execution: Execution) -> tuple[Array, Array]:
        """The step with the held rows at their targets. Updates of the multipliers take up the
        springs' stretch; each gains about as many digits as the stiffness has."""
        targets = jnp.where(self.weights > 0, targets, 0)

        def refine(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step, multipliers = carry
            forces = multipliers + self.weights * (targets - self.rows.times(step))
            slope = gradient + apply(self.hessian, step) - self.rows.combined(forces)
            change = self.riccati.minimise(slope, execution)
            return step + change, forces - self.weights * self.rows.times(change)

        updates = 3 if gradient.dtype.itemsize == 8 else 6
        return lax.fori_loop(
            0, updates, refine, (jnp.zeros_like(gradient), jnp.zeros_like(targets))
        )


def factorise_springs(
    hessian: Array,
    rows: StageRows,
    weights: Array,
    shifts: tuple[Array, Array, Array],
    execution: Execution,
) -> StageFactor:
    """Factorise with the first shift or, while a pivot is flat, larger ones from the floor up."""
    first, floor, flat = shifts

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, shift, _, attempts = carry
        riccati, pivot = Riccati.of(hessian + shift * _identity(hessian), rows, weights, execution)
        larger = jnp.maximum(SHIFT_GROWTH * jnp.maximum(shift, flat), floor)
        return (
            riccati[1:],
            shift,
            larger,
            pivot > jnp.maximum(flat, shift / SHIFT_GROWTH),
            attempts + 1,
        )

    start = (blank_riccati(rows)[1:], first, first, jnp.asarray(False), count(0))
    factors, shift, *_ = lax.while_loop(lambda c: ~c[3] & (c[4] < MAX_SHIFTS), attempt, start)
    shifted = hessian + shift * _identity(hessian)
    return StageFactor(Riccati(rows.dynamics, *factors), rows, shifted, weights, shift)


def blank_riccati(rows: StageRows) -> Riccati:
    stages, states, variables = rows.dynamics.shape
    inputs = variables - states
    shapes = (inputs, inputs), (inputs, states), (states, states), (states, states)
    return Riccati(
        rows.dynamics, *(jnp.zeros((stages, *shape), rows.dynamics.dtype) for shape in shapes)
    )


def completed(hessian: Array, rows: StageRows, floor: Array) -> Array:
    """The last stage has no input, and curvature on the padding keeps that from seeming flat."""
    last = lax.iota(np.int32, len(hessian)) == len(hessian) - 1
    padding = _identity(hessian) * (np.arange(hessian.shape[-1]) >= rows.dynamics.shape[1])
    return hessian + jnp.where(last[:, None, None], padding * hessian_scale(hessian, floor), 0)


def factorise_stages(
    hessian: Array, rows: StageRows, held: Array, floor: Array, flat: Array, execution: Execution
) -> StageFactor:
    weights = jnp.where(held, stiffest(hessian) * unit_stiffness(rows, hessian, floor), 0)
    return factorise_springs(
        completed(hessian, rows, floor), rows, weights, (0 * floor, floor, flat), execution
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
    execution: Execution

    def factorise(self, weights: Array, shift: Array) -> StageFactor:
        shifts = shift, self.floor, self.flat
        return factorise_springs(self.qp.hessian, self.qp.jacobian, weights, shifts, self.execution)
