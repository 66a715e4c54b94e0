"""Models of the Lagrangian's Hessian."""

from collections.abc import Hashable
from dataclasses import dataclass, is_dataclass

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, all_finite, epsilon, is_concrete, norm
from jaxopt_sqp.parts.settings import Settings
from jaxopt_sqp.traces.keys import key_of_values

# Powell (1978) damps an update until it keeps this share of the model's curvature along the step.
DAMPING = 0.2
# The SR1 update is skipped when its denominator is below this share of its largest possible size.
SR1_THRESHOLD = 1e-6


class HessianModel(Settings):
    """The base of quasi-Newton models. Override `update`, and the rest if you keep more state.

    A model describes one square block of the Hessian: all of it for a `Problem`, and one stage
    for a `ControlProblem`. Its matrix may be indefinite.

    A model is a pytree. If it is a dataclass, its leaves are the arrays that it holds. Python's
    numbers are static, so that `update` can branch on them. So are the arrays of any other class,
    or of a dataclass with `eq=False`, unless they are traced.
    """

    def __eq__(self, other: object) -> bool:
        """By its attributes as they are now."""
        return isinstance(other, HessianModel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Hashable:
        return self._static(), key_of_values({"leaves": jax.tree.leaves(self)})

    def _is_leaf(self, value: object) -> bool:
        if not (isinstance(value, np.ndarray | jax.Array) and super()._is_leaf(value)):
            return False
        return (is_dataclass(self) and "__eq__" in vars(type(self))) or not is_concrete(value)

    def init(self, matrix: Array) -> PyTree:
        """The state, a pytree of arrays, for a first guess of the Hessian."""
        return matrix

    def matrix(self, state: PyTree) -> Array:
        """The symmetric matrix that the state stands for."""
        return state

    def update(self, state: PyTree, step: Array, change: Array) -> PyTree:
        """The state after `step` in x changed the Lagrangian's gradient by `change`.

        A result that is not finite is discarded, so a zero step needs no special care.
        """
        raise NotImplementedError

    def _is_finite(self, state: PyTree) -> Array:
        return all_finite(state)


@dataclass(frozen=True)
class Exact(HessianModel):
    """The Hessian by automatic differentiation."""


@dataclass(frozen=True)
class GaussNewton(HessianModel):
    """The Hessian 2JᵀJ of a `sum_of_squares`, where J is the Jacobian of its residuals.

    It needs only first derivatives of the residuals and is never indefinite, which makes it a
    better guide than the exact Hessian while the fit is still poor. The constraints' curvature is
    added. Once a step lowers the value only slightly, the residuals' own curvature is added too, so
    that residuals which stay large do not slow the end. That term comes from JAX's second
    derivatives, or from secant updates where there are none (Dennis, Gay and Welsch, 1981).
    """


@dataclass(frozen=True)
class BFGS(HessianModel):
    """The BFGS update with Powell's damping, which keeps the model positive definite.

    H ← H − Hs(Hs)ᵀ / sᵀHs + yyᵀ / sᵀy, where y is moved towards Hs until sᵀy ≥ 0.2 sᵀHs.
    """

    def update(self, state: Array, step: Array, change: Array) -> Array:
        expected = state @ step
        model, measured, change = step @ expected, step @ change, damped(step, change, expected)
        gained, lost = change / xp.sqrt(step @ change), expected / xp.sqrt(model)
        updated = state + xp.outer(gained, gained) - xp.outer(lost, lost)
        # After a very large update, rounding can leave the model without curvature for good.
        restarted = xp.abs(measured) / (step @ step) * xp.eye(len(state), dtype=state.dtype)
        return xp.where(model > 0, updated, restarted)


@dataclass(frozen=True)
class SR1(HessianModel):
    """The symmetric rank-one update, H ← H + rrᵀ / rᵀs with r = y − Hs. It may be indefinite."""

    def update(self, state: Array, step: Array, change: Array) -> Array:
        error = change - state @ step
        denominator = error @ step
        limit = SR1_THRESHOLD * xp.linalg.norm(step) * xp.linalg.norm(error)
        safe = (xp.abs(denominator) >= limit) & (denominator != 0)
        return xp.where(safe, state + xp.outer(error, error / denominator), state)


@dataclass(frozen=True)
class SR1Positive(SR1):
    """`SR1`, rebuilt after each update from its eigenvalues made positive."""

    def update(self, state: Array, step: Array, change: Array) -> Array:
        values, vectors = positive_spectrum(super().update(state, step, change))
        return (vectors * values[None]) @ vectors.T


@dataclass(frozen=True)
class SteepestDescent(HessianModel):
    """A multiple of the identity, which makes the direction the projected gradient.

    The multiple is the curvature along the last step (Barzilai and Borwein, 1988).
    """

    def update(self, state: Array, step: Array, change: Array) -> Array:
        curvature = xp.maximum(step @ change, DAMPING * step @ state @ step) / (step @ step)
        return curvature * xp.eye(len(state), dtype=state.dtype)


def damped(step: Array, change: Array, expected: Array) -> Array:
    """The change, moved towards what the model `expected` as far as Powell's rule asks."""
    model, measured = step @ expected, step @ change
    share = xp.where(measured < DAMPING * model, (1 - DAMPING) * model / (model - measured), 1)
    return share * change + (1 - share) * expected


def positive_spectrum(matrix: Array) -> tuple[Array, Array]:
    """The absolute eigenvalues, raised above rounding level, and the eigenvectors."""
    values, vectors = xp.linalg.eigh(matrix)
    return xp.maximum(xp.abs(values), epsilon(matrix) ** 0.75 * norm(values)), vectors
