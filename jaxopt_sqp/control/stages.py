"""Wrap the user's functions of one stage (time step) as functions of the whole trajectory.

Each wrapper is a `Term`: a cost or a constraint function, with the range of stages at which it
applies. A term can be evaluated on the whole trajectory, as in an ordinary problem, or at a single
stage, for the linear algebra that works stage by stage.

A *soft* constraint may be exceeded at a price. Its *excess* is a nonnegative variable for the
amount by which that happens.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.control.trajectory import Excess, Trajectory
from jaxopt_sqp.problem.inputs import as_arrays, checked_result, ravel, spread

# The variables that a term's function takes:
# - "stage": the state and the input, at each of its stages;
# - "change": the input minus the previous input, at each of its stages;
# - "states": the state, at each of its stages, without any `args` (for soft state bounds);
# - "state": the state at a single stage;
# - "ends": the first state and the last.
Reads = Literal["stage", "change", "states", "state", "ends"]


class PerStage(NamedTuple):
    """An entry of `args` that `per_stage` has marked as having a row for each stage."""

    rows: PyTree


def per_stage(data: PyTree) -> PerStage:
    """Mark an entry of a `ControlProblem`'s `args` as changing along the horizon.

    At stage k the functions get row k of the data, where any other entry of `args` is passed whole.
    Use it for a reference to track, or for a forecast of prices or disturbances.

    Args:
        data: An array or a pytree whose first axis has horizon + 1 rows, of which the terminal
            functions get the last. It may also have only horizon rows. The terminal functions then
            get the same row as the last stage.

    Returns:
        A wrapper around the data, to be given as one entry of `args`.

    Examples:
        Each stage adds its own inflow to the state.

        >>> import jax.numpy as jnp
        >>> from jaxopt_sqp.control import ControlProblem, per_stage
        >>> problem = ControlProblem(
        ...     dynamics=lambda state, input, inflow: state + input + inflow,
        ...     stage_cost=lambda state, input, inflow: state**2 + input**2,
        ...     initial_state=0.0,
        ...     horizon=3,
        ...     args=(per_stage(jnp.array([1.0, 2.0, 3.0])),),
        ... )
        >>> print(problem.rollout(jnp.zeros(3)).states.round(2))
        [0. 1. 3. 6.]
    """
    return PerStage(as_arrays(data))


def varying(args: Sequence[object], stages: int | slice | Array) -> list[PyTree]:
    """Return the rows of each `per_stage` argument for a slice of stages, or for one stage.

    A single stage beyond the end of the data gets the last row.
    """

    def rows(data: Array) -> Array:
        if isinstance(stages, slice):
            return data[stages]
        return data[(min if isinstance(stages, int) else jnp.minimum)(stages, len(data) - 1)]

    return [jax.tree.map(rows, arg.rows) for arg in args if isinstance(arg, PerStage)]


def merged(args: Sequence[object], rows: list[PyTree]) -> list[object]:
    """Return `args` with each `per_stage` argument replaced by its entry of `rows`, in order."""
    supply = iter(rows)
    return [next(supply) if isinstance(arg, PerStage) else arg for arg in args]


def with_shared(shared: PyTree, args: list[object]) -> list[object]:
    """Return `args` with the unknowns that all stages share in front, if there are any."""
    return args if shared is None else [shared, *args]


def next_state(dynamics: Callable[..., Any], state: Any, input: Any, args: list[object]) -> PyTree:
    """Call the user's dynamics, check the result's shapes, and give it the state's dtypes."""
    result = checked_result(dynamics(state, input, *args), "`dynamics`", scalar=False)
    found, wanted = jax.tree.map(np.shape, result), jax.tree.map(np.shape, state)
    if found != wanted:
        raise ValueError(f"`dynamics` must return a state of shape {wanted}, but returned {found}.")
    return jax.tree.map(lambda new, old: new.astype(old.dtype), result, state)


def first_state(x: Trajectory, *_: object) -> PyTree:
    return jax.tree.map(lambda a: a[0], x.states)


def excesses(x: Trajectory) -> list[Excess]:
    """Return the `Excess` of each soft constraint, in the order that `Term.soft` indexes."""
    return jax.tree.leaves(x.excess, is_leaf=lambda node: isinstance(node, Excess))


class Stage(NamedTuple):
    """The variables that a term can read at one stage.

    The fields from `state` to `shared` are carried over from the stage before, and must stay first
    because `objective.py` slices them off. The others are the stage's own.
    """

    state: PyTree
    previous: PyTree  # the input of the stage before
    first: PyTree  # the state of stage 0
    shared: PyTree  # the unknowns that all stages share
    input: PyTree
    excess: Any  # the `Excess` of the term's constraint, or a dict of all of them by `Term.soft`


class Given(NamedTuple):
    """The data that the terms need besides the user's `args`. It is passed ahead of those."""

    previous_input: PyTree  # the input before stage 0, or None
    prices: list[PyTree]  # the price of each soft constraint, indexed by `Term.soft`


@dataclass(frozen=True, eq=False)
class Term:
    """One of the user's functions, applied at each stage from `start` to `stop` − 1."""

    function: Callable[..., PyTree]
    reads: Reads
    start: int
    stop: int
    soft: int | None = None  # its index among the soft constraints, or None if it is not soft

    @property
    def is_single(self) -> bool:
        """Whether the term applies at only one stage, so that its results have no stage axis."""
        return self.reads in ("state", "ends")

    def at(self, stage: Stage, given: Given, args: list[object]) -> PyTree:
        """Evaluate the term at one stage, whose own rows of `per_stage` data are in `args`.

        For a soft constraint, the excess is added or subtracted to move the value towards its
        limits.
        """
        result = self._call(stage, with_shared(stage.shared, args))
        if self.soft is None:
            return result
        below, above = stage.excess
        result = result if below is None else jax.tree.map(jnp.add, result, below)
        return result if above is None else jax.tree.map(jnp.subtract, result, above)

    def _call(self, stage: Stage, args: list[object]) -> PyTree:
        """Call the user's function with the variables that it reads.

        Unless it reads both state and input, it gets no `args` if its signature has no room for
        them.
        """
        if self.reads == "stage":
            return self.function(stage.state, stage.input, *args)
        read = (stage.first, stage.state) if self.reads == "ends" else (stage.state,)
        if self.reads == "change":
            read = (jax.tree.map(jnp.subtract, stage.input, stage.previous),)
        brief = _takes(self.function, *read) and not _takes(self.function, *read, *args)
        return self.function(*read) if brief else self.function(*read, *args)

    def __call__(self, x: Trajectory, given: Given, *args: object) -> PyTree:
        """Evaluate the term at all of its stages of the trajectory `x`."""
        stages = self.start if self.is_single else slice(self.start, self.stop)
        state = jax.tree.map(lambda a: a[stages], x.states)
        input = previous = None
        if self.reads in ("stage", "change"):
            input = jax.tree.map(lambda a: a[stages], x.inputs)
        if self.reads == "change":
            previous = jax.tree.map(lambda a: a[:-1], x.inputs)
            if given.previous_input is not None:
                previous = jax.tree.map(_prepended, given.previous_input, previous)
        excess = None if self.soft is None else excesses(x)[self.soft]

        def one(own: Stage, rows: list[PyTree]) -> PyTree:
            stage = own._replace(first=first_state(x), shared=x.shared)
            return self.at(stage, given, merged(args, rows))

        args = () if self.reads == "states" else args
        own = Stage(state, previous, None, None, input, excess)
        return (one if self.is_single else jax.vmap(one))(own, varying(args, stages))


def _takes(function: Callable[..., object], *args: object) -> bool:
    """Return whether the function's signature accepts these positional arguments."""
    try:
        inspect.signature(function).bind(*args)
    except (TypeError, ValueError):  # a ValueError means that it has no signature to inspect
        return False
    return True


def _prepended(first: jax.typing.ArrayLike, rows: Array) -> Array:
    return jnp.concatenate([jnp.asarray(first, rows.dtype)[None], rows])


@dataclass(frozen=True, eq=False)
class Defects(Term):
    """The defects of multiple shooting: each next state minus what the dynamics predict for it.

    A single stage cannot read the next state, so `at` returns only the negated dynamics.
    """

    def at(self, stage: Stage, given: Given, args: list[object]) -> PyTree:
        ahead = next_state(self.function, stage.state, stage.input, with_shared(stage.shared, args))
        return jax.tree.map(jnp.negative, ahead)

    def __call__(self, x: Trajectory, given: Given, *args: object) -> PyTree:
        return jax.tree.map(lambda a, b: a[1:] + b, x.states, super().__call__(x, given, *args))


@dataclass(frozen=True, eq=False)
class Cost(Term):
    """A cost term, which must return a scalar."""

    name: str = ""  # the field of the problem that it came from, for error messages

    def at(self, stage: Stage, given: Given, args: list[object]) -> Array:
        return checked_result(super().at(stage, given, args), f"`{self.name}`", scalar=True)


@dataclass(frozen=True, eq=False)
class Price(Term):
    """The cost term of a soft constraint: its price times its excess, summed over both sides."""

    def at(self, stage: Stage, given: Given, args: list[object]) -> Array | int:
        assert self.soft is not None
        dtype, price = jax.tree.leaves(stage.state)[0].dtype, given.prices[self.soft]
        sides = (side for side in stage.excess if side is not None)
        return sum(spread(price, side, 0, dtype, "price") @ ravel(side, dtype) for side in sides)
