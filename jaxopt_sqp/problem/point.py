"""Define a point with its values and first derivatives, and the units in which it is measured.

The solver's x is the user's flattened x divided by a *scale* for each variable. An *algebra* is a
way to store and factorise the problem's matrices, such as dense or sparse. A *kink* is an operation
whose derivative can jump.
"""

from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jax import Array

from jaxopt_sqp.traces.smoothing import Widths

Jacobian = TypeVar("Jacobian")  # a pytree that only the algebra which made it can read


# The gradient and the Jacobian at a trial point if they were computed with its values, or None.
Derivatives: TypeAlias = tuple[Array, Jacobian] | None


class Noise(NamedTuple):
    """The measured noise in the functions' values, and the error that it causes in gradients."""

    objective: Array  # the standard deviation of the objective's value
    constraints: Array  # the standard deviation of each constraint's value
    accuracy: Array  # the relative error of finite differences, or zero if there are none
    step: Array | None = None  # the finite-difference step, as a share of each variable's scale
    # The rounding error in each entry of the Lagrangian's gradient, in the user's units. It is for
    # exact derivatives, and is None with finite differences.
    gradient: Array | None = None

    @property
    def is_measured(self) -> Array:
        """Return whether any function has been found to have noise above zero."""
        return (self.objective > 0) | (self.constraints > 0).any()


class Units(NamedTuple):
    """The settings that a solve adapts to its problem: scales, noise and the smoothing of kinks."""

    scale: Array  # the scale of each variable
    noise: Noise | None = None
    widths: Widths | None = None  # the widths that smooth the kinks, or None to keep the same ones

    @property
    def step(self) -> Array | None:
        """Return the relative step of finite differences, or None if none has been chosen."""
        return None if self.noise is None else self.noise.step


class Point(NamedTuple, Generic[Jacobian]):
    """A point in the solver's units, with the values and first derivatives of the functions."""

    x: Array
    value: Array  # the objective's value
    constraints: Array
    gradient: Array  # the objective's gradient
    jacobian: Jacobian  # the constraints' Jacobian
    noise: Noise | None
