"""What a user may swap in a method: Hessian models, acceptance rules, line search and radius."""

from jaxopt_sqp.parts.acceptance import CostRatio, Filter, L1Merit, MultiplierMerit
from jaxopt_sqp.parts.hessians import SteepestDescent
from jaxopt_sqp.parts.line_search import Backtracking, Ending
from jaxopt_sqp.parts.radius import CostRadius, Radius

__all__ = [
    "Backtracking",
    "CostRadius",
    "CostRatio",
    "Ending",
    "Filter",
    "L1Merit",
    "MultiplierMerit",
    "Radius",
    "SteepestDescent",
]
