"""A point with its values and first derivatives, and the units in which a solve measures it."""

from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jax import Array

from jaxopt_sqp.traces.smoothing import Widths

Jacobian = TypeVar("Jacobian")  # a pytree that only the algebra which made it can read


# The gradient and the Jacobian at a trial point, if they came with its values.
Derivatives: TypeAlias = tuple[Array, Jacobian] | None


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


class Point(NamedTuple, Generic[Jacobian]):
    x: Array
    value: Array
    constraints: Array
    gradient: Array
    jacobian: Jacobian
    noise: Noise | None
