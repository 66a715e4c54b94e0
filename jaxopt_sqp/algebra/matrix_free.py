"""Define the form that never builds a matrix, for methods that need only first derivatives.

A *form* is a problem with its linear algebra (see `form.py`). This one takes each product with the
Jacobian by automatic differentiation, and estimates the Jacobian's norms by random sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import FirstOrder
from jaxopt_sqp.algebra.qp import System
from jaxopt_sqp.algebra.shifts import Curvatures
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.problem.functions import evaluation

# This many random products give the norm of each row of the Jacobian to about 25%.
NORM_SAMPLES = 8
# The number of random products in `pull_magnitudes`, which needs only an order of magnitude.
TERM_SAMPLES = 2


class ImplicitJacobian(NamedTuple):
    """A stand-in for the Jacobian, whose products are computed on demand."""

    x: Array  # the point at which to differentiate
    norms: Array  # the estimated 2-norm of each constraint's gradient


class _Diagonal(NamedTuple):
    """A stand-in for a `System`, with a diagonal Hessian.

    It keeps variables on their active bounds but ignores the constraints. So it can only
    overestimate how much a step could still lower the objective.
    """

    diagonal: Array
    free: Array  # marks the variables that no bound holds

    @property
    def positive(self) -> Array:
        return (self.diagonal > 0).all()

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        return xp.where(self.free, -gradient / self.diagonal, 0), xp.zeros_like(targets)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixFreeForm(FirstOrder[ImplicitJacobian]):
    """A form with an implicit Jacobian, and with only diagonal Hessians."""

    @property
    def from_jax(self) -> Sequence[bool]:
        return [function.is_left_to_jax for function in self.layout.functions]

    @evaluation
    def jacobian(self, x: Array) -> ImplicitJacobian:
        """Record x, and estimate the rows' norms from products with fixed random signs."""
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (NORM_SAMPLES, self.n))
        products = flow.vmap(lambda step: self.functions.push_at(x, step.astype(x.dtype)))(signs)
        return ImplicitJacobian(x, xp.linalg.norm(products, axis=0) / NORM_SAMPLES**0.5)

    @evaluation
    def push(self, jacobian: ImplicitJacobian, step: Array) -> Array:
        return self.functions.push_at(jacobian.x, step)

    @evaluation
    def pull(self, jacobian: ImplicitJacobian, multipliers: Array) -> Array:
        return self.functions.pull_at(jacobian.x, multipliers)

    def row_norms(self, jacobian: ImplicitJacobian, sizes: Array | None = None) -> Array:
        return jacobian.norms if sizes is None else jacobian.norms * sizes.mean()

    def pull_magnitudes(self, jacobian: ImplicitJacobian, weights: Array) -> Array:
        """Estimate |J|ᵀ·weights from randomly scaled weights, under which terms do not cancel."""
        samples = np.random.default_rng(0).standard_normal((TERM_SAMPLES, self.m), np.float32)
        pulled = flow.map_rows(lambda sample: self.pull(jacobian, sample * weights), samples)
        return abs(pulled).mean(axis=0)

    def identity(self) -> Array:
        """Return a vector of ones, since this form stores a Hessian as its diagonal."""
        return xp.ones_like(self.scale)

    def curve(self, hessian: Array, step: Array) -> Array:
        return hessian * step

    def diagonal(self, hessian: Array) -> Array:
        return hessian

    def factorise(
        self,
        hessian: Array,
        jacobian: ImplicitJacobian,
        held: Array,
        curvatures: Curvatures,
        shift: Array,
        extra: Array | None,
    ) -> System:
        free = ~held[self.m :] if self.limits.bounded else xp.ones(self.n, bool)
        return _Diagonal(hessian + shift, free)

    def scale_columns(self, jacobian: ImplicitJacobian, factor: Array) -> ImplicitJacobian:
        """Estimate the norms again in this form's scale, unless the scale has not changed."""
        return flow.cond(
            (factor != 1).any(), lambda: self.jacobian(jacobian.x / factor), lambda: jacobian
        )
