"""What a user may swap in a method: Hessian models, acceptance rules, line search and radius."""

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
