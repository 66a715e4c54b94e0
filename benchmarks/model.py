"""A problem in the plain form that every benchmarked solver takes, and an independent judge."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import jaxopt_sqp as jsqp

FEASIBLE, OPTIMAL, CLEARLY_WRONG = 1e-6, 1e-5, 1e-3


@dataclass
class Model:
    """Minimise objective(x) subject to equalities(x) = 0, inequalities(x) >= 0 and bounds."""

    name: str
    objective: Callable
    equalities: Callable
    inequalities: Callable
    lower: np.ndarray
    upper: np.ndarray
    best: float | None = None

    @cached_property
    def counts(self):
        return [jax.eval_shape(f, self.lower).size for f in (self.equalities, self.inequalities)]

    @property
    def high(self):
        """The upper limits of the equalities and then the inequalities. The lower ones are zero."""
        return np.repeat([0.0, np.inf], self.counts)

    def stacked(self, x):
        return jnp.concatenate([self.objective(x)[None], self.equalities(x), self.inequalities(x)])

    @cached_property
    def derivatives(self):
        """Compiled functions for `stacked`, its Jacobian and its Hessians."""
        jacobian = jax.jacfwd(self.stacked)
        return jax.jit(self.stacked), jax.jit(jacobian), jax.jit(jax.jacfwd(jacobian))

    @cached_property
    def problem(self):
        """For jaxopt_sqp. Its one argument multiplies the objective."""
        kinds = {
            "equalities": jsqp.eq(lambda x, _: self.equalities(x)),
            "inequalities": jsqp.ge(lambda x, _: self.inequalities(x)),
        }
        constraints = {
            k: c for (k, c), size in zip(kinds.items(), self.counts, strict=True) if size
        }
        bounds = self.lower, self.upper
        return jsqp.Problem(lambda x, scale: scale * self.objective(x), constraints, bounds, (1.0,))

    def errors(self, x):
        """The violation at x, and its distance from optimality, trusting nothing from the solver.

        The second is the smaller of the excess over the best known objective, and the residual of
        the best non-negative multipliers in stationarity and complementarity together. Each is
        relative to the larger of 1 and the objective or its gradient.
        """
        x = np.asarray(x, float)
        values, jacobian = (np.asarray(f(x)) for f in self.derivatives[:2])
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return np.inf, np.inf
        (value, values), (gradient, jacobian) = ((a[0], a[1:]) for a in (values, jacobian))
        slacks = np.concatenate([values, self.high - values, x - self.lower, self.upper - x])
        normals = np.concatenate([jacobian, -jacobian, np.eye(x.size), -np.eye(x.size)])
        violation = max(0.0, -slacks.min())
        slacks[: 2 * len(values)][np.tile(self.high == 0, 2)] = 0  # equalities have no slack
        finite = np.isfinite(slacks)
        columns = np.vstack([normals[finite].T, np.diag(slacks[finite].clip(0))])
        residual = np.concatenate([gradient, np.zeros(finite.sum())])
        if finite.any():
            columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
            residual = residual - columns @ nnls(columns, residual, maxiter=100 * finite.sum())[0]
        error = np.abs(residual).max() / max(1, np.abs(gradient).max())
        if self.best is not None:
            error = min(error, (value - self.best) / max(1, abs(self.best)))
        return violation, error

    def has_curved_inequalities(self, x):
        """Whether their gradients differ between x and a point nearby."""
        here, there = (self.derivatives[1](at)[1 + self.counts[0] :] for at in (x, 1.01 * x + 0.01))
        return not np.allclose(here, there, rtol=1e-9, atol=0)

    def is_solved(self, x, feasible=FEASIBLE, optimal=OPTIMAL):
        violation, error = self.errors(x)
        return bool(violation <= feasible and error <= optimal)
