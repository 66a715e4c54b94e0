"""`Trajectory`, which holds the variables of a control problem: chiefly its states and inputs."""

from typing import Any, NamedTuple, Self

import jax
from jax.tree_util import GetAttrKey

from jaxopt_sqp.backend.arrays import PyTree


class Excess(NamedTuple):
    """How far the values of a soft constraint are below its lower limit and above its upper limit.

    A side on which the constraint has no limit is None.
    """

    below: PyTree
    above: PyTree


class _Pair(NamedTuple):
    """The tuple underneath `Trajectory`, which makes it unpack into just these two fields."""

    states: PyTree
    inputs: PyTree


@jax.tree_util.register_pytree_with_keys_class
class Trajectory(_Pair):
    """The variables of a `ControlProblem`: its states and inputs over the whole horizon.

    `solve` takes a trajectory as the start, and returns one as `Solution.x`. A start need not obey
    the dynamics, so you can guess the states directly. `ControlProblem.rollout` makes one that
    does. A trajectory is a pytree, and unpacks as `states, inputs = trajectory`.

    Args:
        states: An array or a pytree with horizon + 1 states along the first axis.
        inputs: An array or a pytree with horizon inputs along the first axis.
        shared: The unknowns that all stages share. In a start, None takes the problem's guess.
        excess: The amounts by which the soft limits are exceeded. A start can leave it as None.

    Attributes:
        states: The states, with the stages along the first axis.
        inputs: The inputs, with the stages along the first axis.
        shared: The unknowns that all stages share, or None if the problem has none.
        excess: How far each soft limit is exceeded, in the structure of the multipliers, or None if
            the problem has no soft limits. Each has the fields `below` and `above`, of which one is
            None if there is no limit on that side.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxopt_sqp.control import Trajectory
        >>> start = Trajectory(states=jnp.zeros((11, 2)), inputs=jnp.zeros(10))
        >>> states, inputs = start
        >>> print(states.shape, inputs.shape)
        (11, 2) (10,)
    """

    shared: PyTree = None
    excess: PyTree = None

    def __new__(cls, states: Any, inputs: Any, shared: Any = None, excess: Any = None) -> Self:
        new = super().__new__(cls, states, inputs)
        new.shared, new.excess = shared, excess
        return new

    def _asdict(self) -> dict[str, PyTree]:  # type: ignore[misc]
        """Return the fields by name, leaving out `shared` and `excess` where they are None.

        A trajectory without them is then a pytree with two children, like a plain pair.
        """
        further = {"shared": self.shared, "excess": self.excess}
        return super()._asdict() | {name: a for name, a in further.items() if a is not None}

    def _replace(self, **changes: PyTree) -> Self:  # type: ignore[misc]
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace
    __hash__ = _Pair.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Trajectory):
            return self._asdict() == other._asdict()
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return f"Trajectory({', '.join(f'{name}={a!r}' for name, a in self._asdict().items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[GetAttrKey, PyTree]], tuple[str, ...]]:
        """Split the trajectory for JAX into its fields, with their names as the static part."""
        fields = self._asdict()
        return [(GetAttrKey(name), value) for name, value in fields.items()], tuple(fields)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: Any) -> Self:
        """Rebuild a trajectory for JAX from the names and the values of its fields."""
        return cls(**dict(zip(names, children, strict=True)))
