"""The form that never builds a matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form, evaluation
from jaxopt_sqp.backend import flow, xp

# This many samples give a row's norm to about a quarter.
NORM_SAMPLES = 8


class Linearisation(NamedTuple):
    """Stands for a Jacobian: the point at which to differentiate, and its rows' 2-norms."""

    x: Array
    norms: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixFreeForm(Form):
    @evaluation
    def jacobian(self, x: Array) -> Linearisation:
        """The norms are estimated from products with fixed vectors of signs."""
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (NORM_SAMPLES, self.n))
        products = flow.vmap(lambda step: self.push_at(x, step.astype(x.dtype)))(signs)
        return Linearisation(x, xp.linalg.norm(products, axis=0) / NORM_SAMPLES**0.5)

    @evaluation
    def push(self, jacobian: Linearisation, step: Array) -> Array:
        return self.push_at(jacobian.x, step)

    @evaluation
    def pull(self, jacobian: Linearisation, multipliers: Array) -> Array:
        terms = self.without_objective().weighted(0, -multipliers)
        return sum((f.pull(self.data, jacobian.x, w) for f, w in terms), xp.zeros_like(jacobian.x))

    def row_norms(self, jacobian: Linearisation, sizes: Array | None = None) -> Array:
        return jacobian.norms if sizes is None else jacobian.norms * sizes.mean()
