"""Interchangeable parts of the methods."""

from jaxopt_sqp.parts.acceptance import CostRatio, Filter, L1Merit, MultiplierMerit
from jaxopt_sqp.parts.feasible_search import Ending
from jaxopt_sqp.parts.hessians import SteepestDescent
from jaxopt_sqp.parts.radius import CostRadius, Radius
from jaxopt_sqp.parts.search import Backtracking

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
