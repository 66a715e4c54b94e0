"""Models of the Hessian of the Lagrangian, which a method takes as its `hessian` argument.

A quasi-Newton model learns from each step s, and from the change y that the step made to the
Lagrangian's gradient. `Exact` and `GaussNewton` only name a choice, and `methods/curvature.py`
computes their matrices. `LBFGS` is in `limited_memory.py`.
"""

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
    """The base class of Hessian models, which you can subclass for a quasi-Newton update.

    Write `update` in JAX. The model's state is the matrix itself, unless you also override `init`
    and `matrix`. The matrix may be indefinite. A subclass works with every method that takes
    `hessian`. Those methods pass steps and gradients in their scaled variables, and start the model
    afresh when a scale changes.

    A model describes one square block of the Hessian: all of it for a `Problem`, and one stage for
    a `ControlProblem`.

    A model is a pytree. If it is a dataclass, its leaves are the arrays that it holds. Python
    numbers are static, so that `update` can branch on them. If the model is not a dataclass, or is
    one with `eq=False`, its arrays are static too, unless they are traced.

    Examples:
        This model is Powell's symmetric Broyden update. It is used to minimise x₀ + x₁ on the disk
        of radius √2.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> class PSB(jsqp.HessianModel):
        ...     def update(self, state, step, change):
        ...         error, unit = change - state @ step, step / (step @ step)
        ...         correction = jnp.outer(error, unit) + jnp.outer(unit, error)
        ...         return state + correction - (error @ step) * jnp.outer(unit, unit)
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> print(jsqp.solve(problem, [1.0, 0.0], jsqp.SQP(hessian=PSB())).x.round(2))
        [-1. -1.]
    """

    def __eq__(self, other: object) -> bool:
        """Return whether both models have the same type and the same current attributes."""
        return isinstance(other, HessianModel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Hashable:
        """Return a hashable summary of the model's static attributes and its leaves' values."""
        return self._static(), key_of_values({"leaves": jax.tree.leaves(self)})

    def _is_leaf(self, value: object) -> bool:
        """Return whether a value is an array that is to be traced, as the class docstring says."""
        if not (isinstance(value, np.ndarray | jax.Array) and super()._is_leaf(value)):
            return False
        return (is_dataclass(self) and "__eq__" in vars(type(self))) or not is_concrete(value)

    def init(self, matrix: Array) -> PyTree:
        """Return the model's state for a first guess of the Hessian.

        Args:
            matrix: The guess, which is a symmetric matrix and usually a multiple of the identity.

        Returns:
            A pytree of arrays. The base class returns the matrix itself.
        """
        return matrix

    def matrix(self, state: PyTree) -> Array:
        """Return the model's estimate of the Hessian.

        Args:
            state: The state from `init` or `update`.

        Returns:
            The symmetric matrix that the state stands for. The base class returns the state itself.
        """
        return state

    def update(self, state: PyTree, step: Array, change: Array) -> PyTree:
        """Return the state after learning from one step.

        A method discards a result that is not finite, so a zero step needs no special care.

        Args:
            state: The state from `init` or from the previous update.
            step: The step in the variables, as a flat vector.
            change: The change that the step made to the Lagrangian's gradient.

        Returns:
            The new state, with the same structure and shapes as the old one.

        Raises:
            NotImplementedError: If a subclass does not define this method.
        """
        raise NotImplementedError

    def _is_finite(self, state: PyTree) -> Array:
        """Return whether an updated state is finite, and so may be kept."""
        return all_finite(state)


@dataclass(frozen=True)
class Exact(HessianModel):
    """The exact Hessian of the Lagrangian, computed by automatic differentiation.

    It usually needs the fewest steps, but each Hessian costs about one gradient for each variable.
    A method whose `hessian` is `None` uses it already, unless JAX cannot compute it or would be
    slow to compile it. Pass `Exact()` to insist on it. The solve then raises a `ValueError` if JAX
    cannot differentiate the functions twice.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.SQP(hessian=jsqp.Exact())
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """


@dataclass(frozen=True)
class GaussNewton(HessianModel):
    """The Gauss-Newton Hessian 2JᵀJ of a `sum_of_squares`, where J is the residuals' Jacobian.

    Choose it for a fit. It needs only first derivatives of the residuals and is never indefinite,
    which makes it a better guide than the exact Hessian while the fit is still poor. The curvature
    of the constraints is added to it.

    Once a step lowers the objective by less than 1%, the residuals' own curvature is added too, so
    that residuals which stay large do not slow the final convergence. That term comes from JAX's
    second derivatives, or from secant updates where there are none (Dennis, Gay and Welsch, 1981).

    A solve with this model raises a `ValueError` unless the objective is a `sum_of_squares`.

    References:
        Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", 1981.

    Examples:
        Fit the curve a·bᵗ to the values 3, 6 and 12 at t = 0, 1 and 2.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> t, y = jnp.arange(3.0), jnp.array([3.0, 6.0, 12.0])
        >>> problem = jsqp.Problem(jsqp.sum_of_squares(lambda x: x[0] * x[1] ** t - y))
        >>> method = jsqp.SQP(hessian=jsqp.GaussNewton())
        >>> print(jsqp.solve(problem, [1.0, 1.0], method).x.round(2))
        [3. 2.]
    """


@dataclass(frozen=True)
class BFGS(HessianModel):
    """The BFGS update with Powell's damping, which keeps the model positive definite.

    Choose it when second derivatives are unavailable or costly. It stores a dense matrix, so
    `LBFGS` is the better choice for many variables. The update is

    ```text
    H ← H − Hs(Hs)ᵀ / sᵀHs + yyᵀ / sᵀy
    ```

    Here H is the model, s is the step, and y is the change that the step made to the Lagrangian's
    gradient. Damping first moves y towards Hs, as far as is needed for sᵀy ≥ 0.2 sᵀHs.

    References:
        Powell, "A fast algorithm for nonlinearly constrained optimization calculations", 1978.

        Nocedal and Wright, *Numerical Optimization*, second edition, 2006, Procedure 18.2.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.SQP(hessian=jsqp.BFGS())
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """

    def update(self, state: Array, step: Array, change: Array) -> Array:
        """Apply the damped BFGS update.

        Args:
            state: The current matrix H.
            step: The step s in the variables.
            change: The change y that the step made to the Lagrangian's gradient.

        Returns:
            The updated matrix. If sᵀHs is not positive, the model starts again as the identity
            times |sᵀy| / sᵀs.
        """
        expected = state @ step
        model, measured, change = step @ expected, step @ change, damped(step, change, expected)
        gained, lost = change / xp.sqrt(step @ change), expected / xp.sqrt(model)
        updated = state + xp.outer(gained, gained) - xp.outer(lost, lost)
        # After a very large update, rounding can leave the model with no positive curvature along a
        # step. No later update would repair that, so the model starts again.
        restarted = xp.abs(measured) / (step @ step) * xp.eye(len(state), dtype=state.dtype)
        return xp.where(model > 0, updated, restarted)


@dataclass(frozen=True)
class SR1(HessianModel):
    """The symmetric rank-one update, whose matrix may be indefinite.

    Unlike `BFGS`, it can represent negative curvature, which suits a trust region. The update is

    ```text
    H ← H + rrᵀ / rᵀs, where r = y − Hs
    ```

    Here H is the model, s is the step, and y is the change that the step made to the Lagrangian's
    gradient. The update is skipped if |rᵀs| < 1e-6·‖r‖·‖s‖.

    References:
        Nocedal and Wright, *Numerical Optimization*, second edition, 2006, Section 6.2.

    Examples:
        A unit step in x₀ lowers the gradient by 2, so the model learns a curvature of −2.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> step, change = jnp.array([1.0, 0.0]), jnp.array([-2.0, 0.0])
        >>> print(jsqp.SR1().update(jnp.eye(2), step, change).diagonal().round(2))
        [-2.  1.]

        To solve with it, pass it to a method.

        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> print(jsqp.solve(problem, [1.0, 0.0], jsqp.TrustRegionSQP(jsqp.SR1())).x.round(2))
        [-1. -1.]
    """

    def update(self, state: Array, step: Array, change: Array) -> Array:
        """Apply the symmetric rank-one update.

        Args:
            state: The current matrix H.
            step: The step s in the variables.
            change: The change y that the step made to the Lagrangian's gradient.

        Returns:
            The updated matrix, or H itself if the denominator is too small.
        """
        error = change - state @ step
        denominator = error @ step
        limit = SR1_THRESHOLD * xp.linalg.norm(step) * xp.linalg.norm(error)
        safe = (xp.abs(denominator) >= limit) & (denominator != 0)
        return xp.where(safe, state + xp.outer(error, error / denominator), state)


@dataclass(frozen=True)
class SR1Positive(SR1):
    """The `SR1` update, with the matrix made positive definite after each step.

    Choose it if you want SR1 with convex subproblems. After each update, the eigenvalues are
    replaced by their absolute values and kept above the level of rounding. That costs one
    eigendecomposition for each step.

    Examples:
        A unit step in x₀ lowers the gradient by 2. `SR1` would learn a curvature of −2, and this
        model reverses its sign.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> step, change = jnp.array([1.0, 0.0]), jnp.array([-2.0, 0.0])
        >>> print(jsqp.SR1Positive().update(jnp.eye(2), step, change).diagonal().round(2))
        [2. 1.]
    """

    def update(self, state: Array, step: Array, change: Array) -> Array:
        """Apply the symmetric rank-one update, and make the eigenvalues positive.

        Args:
            state: The current matrix H.
            step: The step s in the variables.
            change: The change y that the step made to the Lagrangian's gradient.

        Returns:
            The updated matrix, which is positive definite unless it is zero.
        """
        values, vectors = positive_spectrum(super().update(state, step, change))
        return (vectors * values[None]) @ vectors.T


@dataclass(frozen=True)
class SteepestDescent(HessianModel):
    """A multiple of the identity as the Hessian, which makes the direction the projected gradient.

    Choose it to get the classical first-order form of a method such as `GradientProjection`, which
    converges only linearly. The multiple is the curvature along the last step (Barzilai and
    Borwein, 1988), but at least 0.2 times the previous multiple:

    ```text
    H ← I · max(sᵀy, 0.2 sᵀHs) / sᵀs
    ```

    Here H is the model, s is the step, and y is the change that the step made to the Lagrangian's
    gradient.

    References:
        Barzilai and Borwein, "Two-point step size gradient methods", 1988.

    Examples:
        Find the point of the line x₀ + x₁ = 2 that is nearest to the origin.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.eq(lambda x: x.sum(), 2))
        >>> method = jsqp.GradientProjection(hessian=parts.SteepestDescent())
        >>> print(jsqp.solve(problem, [3.0, -1.0], method).x.round(2))
        [1. 1.]
    """

    def update(self, state: Array, step: Array, change: Array) -> Array:
        """Measure the curvature along the step.

        Args:
            state: The current matrix H.
            step: The step s in the variables.
            change: The change y that the step made to the Lagrangian's gradient.

        Returns:
            The identity times that curvature, or times 0.2 of the old one if that is more.
        """
        curvature = xp.maximum(step @ change, DAMPING * step @ state @ step) / (step @ step)
        return curvature * xp.eye(len(state), dtype=state.dtype)


def damped(step: Array, change: Array, expected: Array) -> Array:
    """Return the gradient's change after Powell's damping.

    `expected` is the change that the model predicts, which is its matrix times the step. The result
    is moved towards that until the curvature along the step is at least `DAMPING` times the
    model's.
    """
    model, measured = step @ expected, step @ change
    share = xp.where(measured < DAMPING * model, (1 - DAMPING) * model / (model - measured), 1)
    return share * change + (1 - share) * expected


def positive_spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return the absolute eigenvalues, raised above the level of rounding, and the eigenvectors."""
    values, vectors = xp.linalg.eigh(matrix)
    return xp.maximum(xp.abs(values), epsilon(matrix) ** 0.75 * norm(values)), vectors
