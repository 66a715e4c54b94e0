"""Interchangeable parts of the SQP methods."""

from jaxopt_sqp.parts.acceptance import CostRatio, Filter, L1Merit, MultiplierMerit
from jaxopt_sqp.parts.radius import CostRadius, Radius
from jaxopt_sqp.parts.search import Backtracking

__all__ = ["Backtracking", "CostRadius", "CostRatio", "Filter", "L1Merit", "MultiplierMerit", "Radius"]
