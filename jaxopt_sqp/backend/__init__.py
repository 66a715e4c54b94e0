"""Arrays and control flow for NumPy or XLA, and the programs compiled from them.

The solver's code is written once, with `xp` for arrays and `flow` for loops and branches. It then
runs in one of two ways: traced by JAX and compiled by XLA, or *stepwise*, which means on NumPy
arrays with Python's own control flow.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jax.numpy as xp
else:
    from jaxopt_sqp.backend.namespace import xp

__all__ = ["xp"]
