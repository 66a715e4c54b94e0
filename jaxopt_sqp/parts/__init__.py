"""The interchangeable parts from which the methods are assembled.

- An acceptance rule decides whether a method may move to a trial point. The rules are `L1Merit`,
  `MultiplierMerit`, `Filter` and `CostRatio`. To write your own, subclass `Acceptance`, which takes
  a `Proposal` and a `Trial` and returns a `Judgement`.
- `Backtracking` sets how the line search of `SQP` shortens a step. `Ending` says why the line
  search of `GRG` or `GradientProjection` stopped.
- `Radius` and `CostRadius` resize the trust region of `TrustRegionSQP`.
- `SteepestDescent` is a Hessian model. The other models, such as `BFGS`, are in `jaxopt_sqp`
  itself.
"""

from jaxopt_sqp.parts.acceptance import (
    Acceptance,
    CostRatio,
    Judgement,
    L1Merit,
    MultiplierMerit,
    Proposal,
    Trial,
)
from jaxopt_sqp.parts.filter import Filter
from jaxopt_sqp.parts.hessians import SteepestDescent
from jaxopt_sqp.parts.line_search import Backtracking, Ending
from jaxopt_sqp.parts.radius import CostRadius, Radius

__all__ = [
    "Acceptance",
    "Backtracking",
    "CostRadius",
    "CostRatio",
    "Ending",
    "Filter",
    "Judgement",
    "L1Merit",
    "MultiplierMerit",
    "Proposal",
    "Radius",
    "SteepestDescent",
    "Trial",
]
