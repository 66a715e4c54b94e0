"""Arrays and control flow for NumPy or XLA, and the programs compiled from them."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jax.numpy as xp
else:
    from jaxopt_sqp.backend.namespace import xp

__all__ = ["xp"]
