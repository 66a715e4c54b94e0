"""Constraints on the parameters of an Optax optimiser.

`constrained` wraps any optimiser so that its fixed points are KKT points. `keep_feasible` only
projects each update onto the feasible set.
"""

from jaxopt_sqp.optax.feasible import FeasibleState, keep_feasible
from jaxopt_sqp.optax.lagrangian import ConstrainedState, constrained

__all__ = ["ConstrainedState", "FeasibleState", "constrained", "keep_feasible"]

# A pickle records the module of each class. Naming this public module keeps stored states loadable
# if the internal modules move.
ConstrainedState.__module__ = FeasibleState.__module__ = __name__
