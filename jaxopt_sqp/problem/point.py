"""A point with the values and the first derivatives there."""

from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jax import Array

from jaxopt_sqp.problem.units import Noise

Jacobian = TypeVar("Jacobian")  # a pytree that only the algebra which made it can read


# The gradient and the Jacobian at a trial point, if they came with its values.
Derivatives: TypeAlias = tuple[Array, Jacobian] | None


class Point(NamedTuple, Generic[Jacobian]):
    x: Array
    value: Array
    constraints: Array
    gradient: Array
    jacobian: Jacobian
    noise: Noise | None
