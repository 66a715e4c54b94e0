"""Define objectives that are sums of squares, and the robust losses that can replace a square.

A loss is a function ρ(z) of z = r² / scale², where r is a residual. It is *robust* if it grows more
slowly than z, so that outliers count for less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import Number, PyTree, is_concrete
from jaxopt_sqp.problem.black_box import BlackBox
from jaxopt_sqp.problem.inputs import checked_result, ravel

LossName = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]
RESIDUALS = "the residual function"


def sum_of_squares(
    residuals: Callable[..., PyTree], loss: LossName = "linear", scale: Number = 1.0
) -> "SumOfSquares":
    """Make a least-squares objective for a `Problem` from a function that returns the residuals.

    For residuals r, the objective is Σ r², with no factor of a half. With a robust loss ρ, which
    limits the influence of outliers, it is Σ scale² · ρ(r² / scale²).

    Use this to fit a model to data, in place of summing the squares yourself. The solver then sees
    the residuals and not only their sum. By default it takes Gauss-Newton steps in a
    Levenberg-Marquardt trust region, and `covariance` can give standard errors. The problem may
    have constraints and bounds as usual.

    Args:
        residuals: The function `residuals(x, *args)`, which returns an array or a pytree of arrays.
            It may be a `black_box`. A complex residual contributes its squared modulus.
        loss: The name of the function ρ(z), as in SciPy's `least_squares`. The default, `"linear"`,
            is z, which gives ordinary least squares. `"soft_l1"` is 2(√(1 + z) − 1). `"huber"` is z
            up to z = 1, and 2√z − 1 beyond. `"cauchy"` is log(1 + z), and `"arctan"` is arctan(z).
            The last two are not convex in the residuals.
        scale: The size of residual beyond which a robust loss treats it as an outlier, in the units
            of the residuals. The default is 1. It has no effect with the linear loss.

    Returns:
        A function of `(x, *args)` that returns the scalar objective, to be passed to `Problem`.

    Raises:
        TypeError: If `residuals` is not a function.
        ValueError: If `loss` is unknown, or `scale` is not a single positive, finite number.

    References:
        - Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.
        - Triggs, McLauchlan, Hartley and Fitzgibbon, "Bundle adjustment: a modern synthesis", 2000,
          for the Gauss-Newton model of a robust loss.

    Examples:
        Fit a quantity that starts at 3 and halves at each step:

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> t, y = jnp.arange(4.0), jnp.array([3.0, 1.5, 0.75, 0.375])
        >>> decay = jsqp.sum_of_squares(lambda p: p[0] * p[1] ** t - y)
        >>> print(jsqp.solve(jsqp.Problem(decay), jnp.ones(2)).x.round(2))
        [3.  0.5]

        An outlier pulls the mean of these readings to 22, but Huber's loss resists it:

        >>> readings = jnp.array([1.0, 2.0, 3.0, 4.0, 100.0])
        >>> robust = jsqp.sum_of_squares(lambda level: level - readings, loss="huber")
        >>> print(jsqp.solve(jsqp.Problem(robust), 0.0).x.round(2))
        3.0
    """
    if not callable(residuals):
        raise TypeError(
            "`sum_of_squares` takes the function that computes the residuals from x, but got a "
            f"{type(residuals).__name__}."
        )
    if loss not in get_args(LossName):
        raise ValueError(f"`loss` must be one of {get_args(LossName)}, not {loss!r}.")
    if np.ndim(scale) or (is_concrete(scale) and not 0 < scale < np.inf):
        raise ValueError(
            f"`scale` must be one positive number, but is {scale}. To weight the residuals, divide "
            "each by its standard deviation."
        )
    return SumOfSquares(residuals, loss, scale)


class Loss(NamedTuple):
    """The function that turns a flat vector of residuals into the objective, with its derivatives.

    The vector holds the real residuals, then the real parts of the complex residuals, and then
    their imaginary parts. For a robust loss it ends with the scale, so that the scale is traced
    like any other data. Each entry of the vector is called a *row*, as it is one in the Jacobian.
    """

    name: LossName
    pairs: int  # the number of complex residuals

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    @property
    def is_convex(self) -> bool:
        return self.name not in ("cauchy", "arctan")

    def without_scale(self, rows: Array) -> Array:
        """Return the rows without the last one, if that belongs to the scale of a robust loss."""
        return rows[:-1] if self.is_robust else rows

    def _parts(self, rows: Array) -> tuple[Array, Array, Array]:
        """Split the rows into the real residuals, the real parts and the imaginary parts."""
        reals = len(rows) - self.is_robust - 2 * self.pairs
        ends = reals, reals + self.pairs, reals + 2 * self.pairs
        return rows[: ends[0]], rows[ends[0] : ends[1]], rows[ends[1] : ends[2]]

    def _squares(self, flat: Array) -> Array:
        """Return the argument z = |r|² / scale² of a robust loss, one for each residual."""
        if not self.pairs:
            return xp.square(flat[:-1] / flat[-1])
        reals, first, second = self._parts(xp.square(flat / flat[-1]))
        return xp.concatenate([reals, first + second])

    def total(self, flat: Array) -> Array:
        """Return the objective's value. It is NaN if a robust loss's scale is not positive."""
        if not self.is_robust:
            return (flat * flat).sum()
        z = self._squares(flat)
        if self.name == "huber":
            # This avoids writing √z, since the search for kinks would mistake the square root of a
            # square for a norm, whose slope jumps at zero.
            losses = xp.where(z > 1, 2 * z * xp.where(z > 1, z, 1) ** -0.5 - 1, z)
        elif self.name == "soft_l1":
            losses = 2 * z / (xp.sqrt(1 + z) + 1)
        else:
            losses = xp.log1p(z) if self.name == "cauchy" else xp.arctan(z)
        return xp.where(flat[-1] > 0, xp.square(flat[-1]), np.nan) * losses.sum()

    def weights(self, flat: Array) -> tuple[Array, Array]:
        """Return the loss's slope ρ′ and its curvature ρ′ + 2zρ″ for each row but the scale's.

        The slopes are the weights of iteratively reweighted least squares. The formula for the
        curvature holds along the residual. A complex residual also has a perpendicular direction in
        the complex plane, where the curvature is ρ′. That is given in the row of its imaginary
        part.
        """
        if not self.is_robust:
            return xp.ones_like(flat), xp.ones_like(flat)
        z = self._squares(flat)
        if self.name == "huber":
            slope, share = 1 / xp.sqrt(xp.maximum(z, 1)), (z <= 1).astype(z.dtype)
        elif self.name == "soft_l1":
            slope, share = 1 / xp.sqrt(1 + z), 1 / (1 + z)
        elif self.name == "cauchy":
            slope, share = 1 / (1 + z), 2 / (1 + z) - 1
        else:
            slope, share = 1 / (1 + z * z), 4 / (1 + z * z) - 3
        if not self.pairs:
            return slope, slope * share
        across = slope[-self.pairs :]
        return xp.concatenate([slope, across]), xp.concatenate([slope * share, across])

    def slopes(self, flat: Array) -> Array:
        """Return the gradient of `total` with respect to the residuals, with zero for the scale."""
        if not self.is_robust:
            return 2 * flat
        return xp.concatenate([2 * self.weights(flat)[0] * flat[:-1], xp.zeros_like(flat[-1:])])

    def curve(self, flat: Array, change: Array, whole: Array) -> Array:
        """Return the change in `slopes`, to first order, when the residuals change by `change`.

        If `whole` is false, the weights ρ′ are held fixed, as in reweighted least squares.
        """
        if not self.is_robust:
            return 2 * change
        reweighted = xp.pad(2 * self.weights(flat)[0], (0, 1)) * change
        return xp.where(whole, jax.jvp(self.slopes, (flat,), (change,))[1], reweighted)

    def aligned(self, flat: Array, jacobian: Array) -> Array:
        """Return the residuals' Jacobian with rows that match those of `weights`.

        For a robust loss, the scale's row is dropped. The two rows of each complex residual are
        then rotated, so that one is along the residual and the other is perpendicular to it.
        """
        if not (self.pairs and self.is_robust):
            return self.without_scale(jacobian)
        angle = xp.arctan2(*self._parts(flat)[:0:-1])[:, None]
        (reals, first, second), cos, sin = self._parts(jacobian), xp.cos(angle), xp.sin(angle)
        return xp.concatenate([reals, cos * first + sin * second, cos * second - sin * first])


# A list to which an evaluation appends its flat residuals and their loss. It lets one trace of the
# objective give the residuals too.
Tap = list[tuple[Array, Loss]]


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """The objective that `sum_of_squares` makes."""

    residuals: Callable[..., PyTree]
    loss: LossName
    scale: Number

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        return self.within(None, x, *args)

    def within(
        self, guides: Sequence[Array] | None, x: PyTree, *args: PyTree, tap: Tap | None = None
    ) -> Array:
        """Return the objective's value, and append the residuals and their loss to any `tap`.

        `guides` holds the bounds and the widths for finite differences. It is passed on if the
        residual function is a black box (see `BlackBox.within`).
        """
        if isinstance(self.residuals, BlackBox):
            result = self.residuals.within(guides, x, *args)
        else:
            result = self.residuals(x, *args)
        leaves = [] if result is None else list(map(jnp.asarray, jax.tree.leaves(result)))
        pairs = [leaf for leaf in leaves if jnp.iscomplexobj(leaf)]
        parts = [leaf for leaf in leaves if not jnp.iscomplexobj(leaf)]
        parts = [*parts, *map(jnp.real, pairs), *map(jnp.imag, pairs)]
        checked_result(None if result is None else parts, RESIDUALS, scalar=False)
        if not sum(part.size for part in parts):
            raise ValueError("The residual function returned no residuals. Are the data empty?")
        loss = Loss(self.loss, sum(leaf.size for leaf in pairs))
        dtype = jnp.result_type(float, *parts) if guides is None else guides[0].dtype
        flat = ravel([*parts, *[self.scale] * loss.is_robust], dtype)
        if tap is not None:
            tap.append((flat, loss))
        return loss.total(flat)
