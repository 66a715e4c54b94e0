"""Constraints on the parameters of an Optax optimiser."""

from jaxopt_sqp.optax.feasible import FeasibleState, keep_feasible
from jaxopt_sqp.optax.lagrangian import ConstrainedState, constrained

__all__ = ["ConstrainedState", "FeasibleState", "constrained", "keep_feasible"]

# A pickle names the module of each class, and only this one is public.
ConstrainedState.__module__ = FeasibleState.__module__ = __name__
