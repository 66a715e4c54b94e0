"""Rules that resize a trust region after a trial step."""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.parts.acceptance import Judgement
from jaxopt_sqp.parts.settings import Settings


@dataclass(frozen=True)
class Radius(Settings):
    """Shrink the region after a poor step, and widen it after a good one.

    Args:
        initial: the first radius, in lengths of the start: the larger of 1 and its largest entry.
        maximum: the largest radius, in lengths of the current point.
    """

    initial: float = 1.0
    maximum: float = 1e8

    def __post_init__(self) -> None:
        self._require("A radius needs 0 < initial <= maximum")

    def _is_valid(self) -> bool:
        return (self.initial > 0) & (self.initial <= self.maximum)

    def _resize(self, radius: Array, extent: Array, judgement: Judgement, flat: Array) -> Array:
        """`extent` is the step's length. It is `flat` if a shift of the Hessian, which follows
        the radius, held it back."""
        accepted, gain, predicted = judgement
        reference = xp.where(flat, radius, extent)
        good = xp.maximum(radius, 3 * reference)
        fair = xp.where(gain < predicted / 10, reference / 2, radius)
        poor = xp.minimum(radius, xp.where(flat, 4 * extent, extent)) / 3
        return xp.where(accepted, xp.where(gain > predicted / 2, good, fair), poor)


@dataclass(frozen=True)
class CostRadius(Radius):
    """Henriksen and Poulsen's rule, which starts at the largest radius.

    With ρ the gain over the predicted gain, it halves the radius if ρ < 1/4, the cost rose or the
    step was rejected, and sets it to three times the step if ρ > 3/4. After an inconsistent
    subproblem the paper triples the radius; here the elastic step is taken and judged instead,
    which triples it if the step did as predicted.
    """

    initial: float = 10.0
    maximum: float = 10.0

    def _resize(self, radius: Array, extent: Array, judgement: Judgement, flat: Array) -> Array:
        accepted, gain, predicted = judgement
        rho = xp.where(predicted == 0, 1, gain / predicted)
        good = 3 * xp.where(flat | (extent == 0), radius, xp.minimum(radius, extent))
        poor = ~accepted | (rho < 1 / 4) | (gain < 0)
        return xp.where(poor, radius / 2, xp.where(rho > 3 / 4, good, radius))
