"""How a solve measures a problem: a scale for each variable, and the noise in its functions."""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.traces.smoothing import Widths


class Noise(NamedTuple):
    """The measured deviation of the functions' values, and what follows for their gradients."""

    objective: Array
    constraints: Array
    accuracy: Array  # the relative error of finite differences, or zero if there are none
    step: Array | None = None  # of finite differences, as a share of each variable's scale
    gradient: Array | None = None  # the error in each entry of an exact one, in the user's units

    @property
    def is_measured(self) -> Array:
        return (self.objective > 0) | (self.constraints > 0).any()


class Units(NamedTuple):
    scale: Array  # of each variable
    noise: Noise | None = None
    widths: Widths | None = None  # of the kinks, or None to leave those as they are

    @property
    def step(self) -> Array | None:
        """Of finite differences, if there are any."""
        return None if self.noise is None else self.noise.step
