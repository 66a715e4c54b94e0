"""Estimate the constraints and their Jacobian on the whole data set, one minibatch at a time.

Each batch is evaluated at both the previous and the current parameters. The difference between the
two is far less noisy than either value, and adding it to the estimate keeps that from lagging
behind the parameters, as in STORM (Cutkosky and Orabona, 2019). A Kalman filter then weighs the
batch's own value against the estimate.

The *surprise* (the filter's innovation) is a batch's value minus the estimate, both at the previous
parameters. The *gain* is the fraction of the surprise that is added to the estimate. A *form* holds
the constraint functions of the flat parameters, with the current batch as their data.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import all_finite, count, finite_or_zero, select

# The weight of a new batch in the running means, which therefore remember about 50 batches.
RATE = 0.02
# The gain of the Kalman filter never falls below this.
LEAST_GAIN = 1e-3
# A mean surprise of more than this many standard deviations shows that the data have changed, and
# raises the gain.
DEVIATIONS = 3
# The bias is an integral term. It is learnt at this fraction of the gain (or of `RATE`, if that is
# less), which damps the filter critically.
INTEGRAL = 0.25


class Running(NamedTuple):
    """The running estimates of the constraints and their Jacobian, with the state of the filter."""

    x: Array  # the parameters at which the estimates hold
    values: Array  # the estimated values of the constraints
    jacobian: Array  # their estimated Jacobian
    variance: Array  # the variance of the error in `values`
    surprise: Array  # the running mean of the surprise
    noise: Array  # the running mean of the squared surprise
    # The steady error that `values` would have without this correction. It arises because a step
    # helps unseen data less than the data that it was computed from.
    bias: Array
    batches: Array  # the number of batches that the estimates include

    @staticmethod
    def none(form: Form, x: Array) -> "Running":
        """Return the estimates at x before any batch has been seen."""
        zeros, jacobian = xp.zeros(form.m, form.dtype), xp.zeros((form.m, form.n), form.dtype)
        return Running(x, zeros, jacobian, zeros, zeros, zeros, zeros, count(0))

    def rate(self, least: float = RATE) -> Array:
        """Return the weight of the next batch in a running mean, which is at least `least`.

        Until it falls that low, the k-th batch has the weight 1/k, so the first batches count
        equally.
        """
        return xp.maximum(1 / (self.batches + 1).astype(self.x.dtype), least)

    def after(self, form: Form, x: Array) -> tuple["Running", Array]:
        """Return the estimates at x after the form's batch, and that batch's own Jacobian at x.

        A batch that makes any estimate non-finite is left out. The values are then extrapolated
        linearly to x, and the estimated Jacobian is returned in place of the batch's.
        """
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
    """Return the values of the constraints at x, and their Jacobian."""
    _, values, (_, jacobian) = form.first_order(x)
    return values, jacobian
