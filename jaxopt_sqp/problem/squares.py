"""An objective that is a sum of squares, and the robust losses that may replace the square."""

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
    """Make the objective Σ r² of a `Problem` from a function that returns the residuals r.

    The solver then sees the residuals and not only their sum, so by default it takes Gauss-Newton
    steps in a Levenberg-Marquardt trust region, and `covariance` can give standard errors. There is
    no factor of a half. With a robust loss ρ, the value is Σ scale² · ρ(r² / scale²).

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree of arrays. It may be a
            `black_box`. A complex residual counts by its squared modulus.
        loss: one of SciPy's functions ρ(z). "linear" is z. "soft_l1" is 2(√(1 + z) − 1). "huber" is
            z up to 1, and 2√z − 1 beyond. "cauchy" is log(1 + z). "arctan" is arctan(z).
        scale: the size of residual beyond which a robust loss treats it as an outlier.

    Returns:
        A function of x and the args, to be the objective of a `Problem`.

    Raises:
        ValueError: if the loss is unknown, or the scale is not one positive number.

    Example:
        >>> import jax.numpy as jnp, jaxopt_sqp as jsqp
        >>> t, y = jnp.arange(4.0), jnp.array([3.0, 1.5, 0.75, 0.375])
        >>> decay = jsqp.sum_of_squares(lambda p: p[0] * p[1] ** t - y)
        >>> fit = jsqp.solve(jsqp.Problem(decay), jnp.ones(2))
        >>> bool(jnp.allclose(fit.x, jnp.array([3.0, 0.5]), atol=1e-3))
        True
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
    """What turns a flat vector of residuals into the objective.

    That vector holds the real residuals, then the real and then the imaginary parts of the complex
    ones. For a robust loss it ends with the scale, which is thus traced as any other data are.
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
        return rows[:-1] if self.is_robust else rows

    def _parts(self, rows: Array) -> tuple[Array, Array, Array]:
        """The rows of the real residuals, of the real parts, and of the imaginary parts."""
        reals = len(rows) - self.is_robust - 2 * self.pairs
        ends = reals, reals + self.pairs, reals + 2 * self.pairs
        return rows[: ends[0]], rows[ends[0] : ends[1]], rows[ends[1] : ends[2]]

    def _squares(self, flat: Array) -> Array:
        """The argument z of the loss, once for each residual."""
        if not self.pairs:
            return xp.square(flat[:-1] / flat[-1])
        reals, first, second = self._parts(xp.square(flat / flat[-1]))
        return xp.concatenate([reals, first + second])

    def total(self, flat: Array) -> Array:
        if not self.is_robust:
            return (flat * flat).sum()
        z = self._squares(flat)
        if self.name == "huber":
            # A square root of a square would be taken for the kink of a norm.
            losses = xp.where(z > 1, 2 * z * xp.where(z > 1, z, 1) ** -0.5 - 1, z)
        elif self.name == "soft_l1":
            losses = 2 * z / (xp.sqrt(1 + z) + 1)
        else:
            losses = xp.log1p(z) if self.name == "cauchy" else xp.arctan(z)
        return xp.where(flat[-1] > 0, xp.square(flat[-1]), np.nan) * losses.sum()

    def weights(self, flat: Array) -> tuple[Array, Array]:
        """For each row, the slope ρ′ of the loss, and its curvature ρ′ + 2zρ″ along the residual.

        The first are the weights of iteratively reweighted least squares. Across a complex residual
        the curvature is ρ′, and that is given for the row of its imaginary part.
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
        """The gradient of the total by the residuals. The entry for a scale is zero."""
        if not self.is_robust:
            return 2 * flat
        return xp.concatenate([2 * self.weights(flat)[0] * flat[:-1], xp.zeros_like(flat[-1:])])

    def curve(self, flat: Array, change: Array, whole: Array) -> Array:
        """How the `slopes` change with the residuals. Unless `whole`, their weights stay fixed."""
        if not self.is_robust:
            return 2 * change
        reweighted = xp.pad(2 * self.weights(flat)[0], (0, 1)) * change
        return xp.where(whole, jax.jvp(self.slopes, (flat,), (change,))[1], reweighted)

    def aligned(self, flat: Array, jacobian: Array) -> Array:
        """The Jacobian in the rows of `weights`, which are along and across a complex residual."""
        if not (self.pairs and self.is_robust):
            return self.without_scale(jacobian)
        angle = xp.arctan2(*self._parts(flat)[:0:-1])[:, None]
        (reals, first, second), cos, sin = self._parts(jacobian), xp.cos(angle), xp.sin(angle)
        return xp.concatenate([reals, cos * first + sin * second, cos * second - sin * first])


# A list to which an evaluation adds its flat residuals and their loss.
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
        """The value. `guides` are for a black box, as in `BlackBox.within`."""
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
