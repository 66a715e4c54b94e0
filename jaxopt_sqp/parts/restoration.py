"""Automatic scaling, elastic mode, and when to put the objective aside to regain feasibility.

Every constraint of the subproblem is elastic, at a price far above any likely multiplier, so an
inconsistent linearisation still gives a step. If such steps, or very short ones, fail to reduce
the violation, restoration hands the same machinery another problem: to minimise the sum of the
scaled violations. It ends when that has fallen tenfold and the linearisation is consistent again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import count, epsilon, length, norm, smallest
from jaxopt_sqp.problem.form import Form, Point

# The price of a violation starts at this many times the objective's slope.
FIRST_PRICE = 1e4
PRICE_GROWTH = 10.0
# A multiplier that grows without limit may lead to a cusp that is the solution, or to a point where
# a constraint merely touches another. The first price carries the iterate through the second kind.
# After that a multiplier may always grow by this factor, as the first kind needs.
MULTIPLIER_GROWTH = 100
# Restoration begins after this many poor steps in a row.
PATIENCE = 3
# An elastic or short step is poor if it leaves more than this share of the violation.
POOR_SHARE = 0.9
RESTORED_SHARE = 0.1


class Phase(NamedTuple):
    restoring: Array
    objective_scale: Array
    row_scale: Array
    price: Array
    elastic: Array  # whether the last subproblem was
    poor_steps: Array
    goal: Array  # the scaled violation at which restoration may end

    @staticmethod
    def start(form: Form, point: Point) -> "Phase":
        restoring, no = jnp.asarray(not form.has_objective), jnp.asarray(False)
        one, price, zero = map(form.number, (1, FIRST_PRICE, 0))
        slope = norm(point.gradient)
        slope = jnp.where(slope > smallest(slope), slope, one)
        return Phase(restoring, slope, jnp.ones_like(form.low), price, no, count(0), zero)

    @property
    def weight(self) -> Array:
        """The weight of the objective."""
        return (~self.restoring).astype(self.price.dtype)

    def rescaled(self, form: Form, point: Point, curvature: Array, first: Array) -> "Phase":
        """Measure the slopes again, unless the violation is being minimised on the old ones.

        Where a gradient vanishes, the violation or the curvature gives the unit instead.
        """
        size, earlier = length(point.x), jnp.where(first, np.inf, self.objective_scale)
        rows = jnp.maximum(
            form.row_norms(point.jacobian), form.violations(point.constraints) / size
        )
        slope = jnp.maximum(norm(point.gradient), jnp.minimum(earlier, curvature * size))
        slope = jnp.where(slope > smallest(slope), slope, self.objective_scale)
        frozen = self.elastic | (self.restoring & form.has_objective)
        return self._replace(
            objective_scale=jnp.where(frozen, self.objective_scale, slope),
            row_scale=jnp.where(frozen | (rows <= smallest(rows)), self.row_scale, rows),
        )

    def caps(self, multipliers: Array) -> Array:
        """The price of each constraint's violation."""
        usual = self.price * self.objective_scale / self.row_scale
        growth = jnp.where(self.price > FIRST_PRICE, MULTIPLIER_GROWTH, 0)
        usual = jnp.maximum(usual, growth * jnp.abs(multipliers))
        return jnp.where(self.restoring, 1 / self.row_scale, usual)

    def after_step(
        self,
        before: Array,
        after: Array,
        feasible: Array,
        elastic: Array,
        poor: Array,
        failed: Array,
    ) -> "Phase":
        """The next phase, given the scaled violation before and after a step.

        A step that was elastic or short is `poor` unless it reduced the violation.
        """
        poor &= ~feasible & ~self.restoring & (after > POOR_SHARE * before)
        poor_steps = jnp.where(poor, self.poor_steps + 1, 0)
        begin = ~self.restoring & ~feasible & (failed | (poor_steps >= PATIENCE))
        end = feasible | (~elastic & (after <= self.goal))
        dearer = jnp.minimum(self.price * PRICE_GROWTH, FIRST_PRICE / epsilon(after) ** 0.5)
        return self._replace(
            restoring=jnp.where(self.restoring, ~end, begin),
            price=jnp.where(elastic & (after >= before / 2) & ~self.restoring, dearer, self.price),
            elastic=elastic,
            poor_steps=poor_steps,
            goal=jnp.where(begin, RESTORED_SHARE * after, self.goal),
        )
