"""Estimate the constraints and their Jacobian on all data, from one minibatch at a time.

Each batch is evaluated at the last parameters too. The difference moves the estimate along with far
less noise than a value has, as in STORM (Cutkosky and Orabona, 2019), so that it does not lag. A
Kalman filter then weighs the batch's own value against it.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, count, finite_or_zero, select

# The weight of a batch in the running means, and the least that it has in the values.
RATE, LEAST_GAIN = 0.02, 1e-3
# A mean surprise of more than this many deviations shows that the data have changed.
DEVIATIONS = 3
# The bias is learnt at this share of the gain, which damps the filter critically.
INTEGRAL = 0.25


class Running(NamedTuple):
    x: Array  # at which the estimates hold
    values: Array
    jacobian: Array
    variance: Array  # of the values' error
    surprise: Array  # the mean of a batch's value less the estimate, and
    noise: Array  # of its square
    bias: Array  # that the estimate would settle at, since unseen data gain less from a step
    batches: Array

    @staticmethod
    def none(form: Form, x: Array) -> "Running":
        zeros, jacobian = xp.zeros(form.m, form.dtype), xp.zeros((form.m, form.n), form.dtype)
        return Running(x, zeros, jacobian, zeros, zeros, zeros, zeros, count(0))

    def rate(self, least: float = RATE) -> Array:
        """The first batches count alike."""
        return xp.maximum(1 / (self.batches + 1).astype(self.x.dtype), least)

    def after(self, form: Form, x: Array) -> tuple["Running", Array]:
        """With the form's batch, and that batch's Jacobian. One that is not finite is left out."""
        first, rate = self.batches == 0, self.rate()
        points = xp.stack([xp.where(first, x, self.x), x])
        values, jacobians = flow.map_rows(lambda at: values_and_jacobian(form, at), points)
        surprise, step = values[0] - self.values, x - points[0]
        changed = xp.maximum(self.surprise**2 - DEVIATIONS**2 * rate / 2 * self.noise, 0)
        gain = finite_or_zero((self.variance + changed) / (self.variance + self.noise))
        gain = xp.clip(gain, self.rate(LEAST_GAIN), 1)
        variance = self.variance + ((jacobians[0] - self.jacobian) @ step) ** 2
        counted = xp.where(first, 0, surprise)
        new = Running(
            x,
            values[1] - (1 - gain) * surprise + gain * self.bias,
            jacobians[1] - (1 - rate) * (jacobians[0] - self.jacobian),
            (1 - gain) ** 2 * variance + (gain * counted) ** 2,
            self.surprise + rate * (counted - self.surprise),
            self.noise + rate * (counted**2 - self.noise),
            self.bias + INTEGRAL * xp.minimum(gain, RATE) * counted,
            self.batches + 1,
        )
        moved = self._replace(x=x, values=self.values + self.jacobian @ step)
        return select(all_finite(new), (new, jacobians[1]), (moved, self.jacobian))


def values_and_jacobian(form: Form, x: Array) -> tuple[Array, Array]:
    _, values, (_, jacobian) = form.first_order(x)
    return values, jacobian
