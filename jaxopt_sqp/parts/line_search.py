"""The settings of SQP's line search, and the codes for how a feasible method's search ended.

The searches themselves are in `methods/search.py` and `methods/feasible/search.py`.
"""

import enum
from dataclasses import dataclass

from jaxopt_sqp.parts.settings import Settings


@dataclass(frozen=True)
class Backtracking(Settings):
    """The settings that say how the line search of `SQP` goes on after it rejects a trial point.

    The search tries the points x + α·d + α²·c for falling α, where d is the step. The second-order
    correction c undoes the error of the linearised constraints, and is zero for the first trial.
    Change the defaults to reproduce a textbook method.

    Args:
        shrink: The factor by which α is multiplied after a rejection. The default, `None`, takes
            the minimum of a parabola that is fitted to the merit function, and keeps the factor
            between 0.1 and 0.5.
        correction: Whether a rejected first trial gets the second-order correction, as it does by
            default. This counters the Maratos effect, in which the curvature of the constraints
            makes the merit function reject good steps near a solution.

    Raises:
        ValueError: If `shrink` is not strictly between 0 and 1. If it is traced, the solve ends
            with the status `INVALID_INPUT` instead.

    References:
        Nocedal and Wright, *Numerical Optimization*, second edition, 2006, Sections 15.5 and 15.6.

    Examples:
        Minimise x₀ + x₁ on the disk of radius √2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.SQP(line_search=parts.Backtracking(shrink=0.5, correction=False))
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """

    shrink: float | None = None
    correction: bool = True

    def __post_init__(self) -> None:
        self._require("`shrink` must be above 0 and below 1")

    def _is_valid(self) -> bool:
        return self.shrink is None or (self.shrink > 0) & (self.shrink < 1)


class Ending(enum.IntEnum):
    """The reason why a line search of `GRG` or `GradientProjection` stopped where it did.

    A step of those methods reports the code as `info.details["ending"]`.

    Attributes:
        MINIMUM: The search met no new bound or constraint, so the objective alone decided where it
            stopped. That point need not be the exact minimum along the line.
        BOUND: A variable reached one of its bounds.
        CONSTRAINT: A constraint that was not binding reached its limit.
        NEWTON_FAILED: Newton's method could not bring a trial point back to the constraints, so the
            step had to be shortened.

    Examples:
        On its way from 2 to the minimum of x² at 0, the first step meets the bound at 1.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import parts
        >>> problem = jsqp.Problem(lambda x: x @ x, bounds=(1, 3))
        >>> method = jsqp.GRG()
        >>> state, info = method.step(problem, method.init(problem, [2.0]))
        >>> print(state.x.round(2), parts.Ending(int(info.details["ending"])).name)
        [1.] BOUND
    """

    MINIMUM = 0
    BOUND = 1
    CONSTRAINT = 2
    NEWTON_FAILED = 3
