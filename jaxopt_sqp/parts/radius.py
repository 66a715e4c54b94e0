"""The rules by which `TrustRegionSQP` resizes its trust region after each trial step."""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.parts.acceptance import Judgement
from jaxopt_sqp.parts.settings import Settings


@dataclass(frozen=True)
class Radius(Settings):
    """The default rule for a trust region: shrink it after a poor step, widen it after a good one.

    Pass it as the `radius` of `TrustRegionSQP` to choose how long the first step may be, or to
    limit all steps. With ρ the ratio of the actual gain to the predicted gain, the radius changes
    as follows.

    | Step | New radius |
    |---|---|
    | Accepted, with ρ > 1/2 | Three times the step's length, if that is more than the old radius |
    | Accepted, with 1/10 ≤ ρ ≤ 1/2 | Unchanged |
    | Accepted, with ρ < 1/10 | Half of the step's length |
    | Rejected | A third of the step's length |

    If the subproblem's Hessian had to be modified, the step may be short for that reason alone. The
    old radius then takes the place of the step's length, but after a rejection only up to four
    times that length.

    Args:
        initial: The first radius, as a multiple of max(1, ‖x‖∞) at the start, in the method's
            scaled variables. The default is 1.
        maximum: The largest radius, as a multiple of max(1, ‖x‖∞) at the current point. The default
            of 1e8 is hardly a limit.

    Raises:
        ValueError: Unless 0 < `initial` ≤ `maximum`. If they are traced, the solve ends with the
            status `INVALID_INPUT` instead.

    Examples:
        Minimise (x − 10)² from 0. The first step is 0.5 long, and the second is three times that.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: ((x - 10) ** 2).sum())
        >>> method = jsqp.TrustRegionSQP(radius=parts.Radius(initial=0.5))
        >>> print(jsqp.solve(problem, [0.0], method, history=True).history.x[:3, 0].round(2))
        [0.  0.5 2. ]
    """

    initial: float = 1.0
    maximum: float = 1e8

    def __post_init__(self) -> None:
        self._require("A radius needs 0 < initial <= maximum")

    def _is_valid(self) -> bool:
        return (self.initial > 0) & (self.initial <= self.maximum)

    def _resize(self, radius: Array, extent: Array, judgement: Judgement, flat: Array) -> Array:
        """Return the radius after a trial step of length `extent`.

        `flat` says that the step may have been held back by a shift, a multiple of the identity
        that was added to the Hessian. The shift depends on the radius, so the radius is then a
        better guide than the step's length.
        """
        accepted, gain, predicted = judgement
        reference = xp.where(flat, radius, extent)
        good = xp.maximum(radius, 3 * reference)
        fair = xp.where(gain < predicted / 10, reference / 2, radius)
        poor = xp.minimum(radius, xp.where(flat, 4 * extent, extent)) / 3
        return xp.where(accepted, xp.where(gain > predicted / 2, good, fair), poor)


@dataclass(frozen=True)
class CostRadius(Radius):
    """Henriksen and Poulsen's rule for a trust region, which starts with a large radius.

    Choose it to reproduce their method, as `TrustRegionSQP.henriksen_poulsen` does. Let ρ be the
    ratio of the actual gain to the predicted gain. The radius is halved if ρ < 1/4, if the gain is
    negative, or if the step was rejected. Otherwise it becomes three times the step's length if ρ >
    3/4, and else stays as it is.

    If the linearised constraints cannot be met within the region, the paper triples the radius.
    Here the method instead takes a step that violates them at a penalty, and judges that like any
    other. The radius then triples if the step did as predicted.

    Args:
        initial: The first radius, as a multiple of max(1, ‖x‖∞) at the start, in the method's
            scaled variables. The default is 10, the same as that of `maximum`.
        maximum: The largest radius, as a multiple of max(1, ‖x‖∞) at the current point. The default
            is 10.

    Raises:
        ValueError: Unless 0 < `initial` ≤ `maximum`. If they are traced, the solve ends with the
            status `INVALID_INPUT` instead.

    References:
        Henriksen and Poulsen, "A Trust-region-based Sequential Quadratic Programming Algorithm",
        IMM Technical Report 2010-14, Technical University of Denmark, 2010.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.TrustRegionSQP(radius=parts.CostRadius())
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """

    initial: float = 10.0
    maximum: float = 10.0

    def _resize(self, radius: Array, extent: Array, judgement: Judgement, flat: Array) -> Array:
        accepted, gain, predicted = judgement
        rho = xp.where(predicted == 0, 1, gain / predicted)
        good = 3 * xp.where(flat | (extent == 0), radius, xp.minimum(radius, extent))
        poor = ~accepted | (rho < 1 / 4) | (gain < 0)
        return xp.where(poor, radius / 2, xp.where(rho > 3 / 4, good, radius))
