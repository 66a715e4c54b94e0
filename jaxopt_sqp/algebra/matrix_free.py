"""The form that never builds a matrix."""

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

# This many samples give a row's norm to about a quarter.
NORM_SAMPLES = 8
# Sizes of terms need only their order of magnitude.
TERM_SAMPLES = 2


class ImplicitJacobian(NamedTuple):
    """Stands for a Jacobian: the point at which to differentiate, and its rows' 2-norms."""

    x: Array
    norms: Array


class _Diagonal(NamedTuple):
    """Stands for a `System`. It holds bounds but no constraint, so it can only overstate a gain."""

    diagonal: Array
    free: Array

    @property
    def positive(self) -> Array:
        return (self.diagonal > 0).all()

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        return xp.where(self.free, -gradient / self.diagonal, 0), xp.zeros_like(targets)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixFreeForm(FirstOrder[ImplicitJacobian]):
    @property
    def from_jax(self) -> Sequence[bool]:
        return [function.is_left_to_jax for function in self.layout.functions]

    @evaluation
    def jacobian(self, x: Array) -> ImplicitJacobian:
        """The norms are estimated from products with fixed vectors of signs."""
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
        """The size of the terms in each entry, by samples under which none cancel."""
        samples = np.random.default_rng(0).standard_normal((TERM_SAMPLES, self.m), np.float32)
        pulled = flow.map_rows(lambda sample: self.pull(jacobian, sample * weights), samples)
        return abs(pulled).mean(axis=0)

    def identity(self) -> Array:
        """Only diagonal Hessians exist in this form, and each is a vector."""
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
        return flow.cond(
            (factor != 1).any(), lambda: self.jacobian(jacobian.x / factor), lambda: jacobian
        )
