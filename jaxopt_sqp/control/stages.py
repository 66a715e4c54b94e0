"""The user's functions of one stage, as terms of a problem in the whole trajectory."""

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

# What a function takes: state and input; the input's change; the state at every stage, or at one;
# the first state and the last.
Reads = Literal["stage", "change", "states", "state", "ends"]


class PerStage(NamedTuple):
    rows: PyTree


def per_stage(data: PyTree) -> PerStage:
    """Mark an entry of `args` as changing along the horizon: each stage gets its own row.

    The first axis has horizon + 1 rows, of which the terminal functions get the last. With one row
    fewer, they share the last stage's.
    """
    return PerStage(as_arrays(data))


def varying(args: Sequence[object], stages: int | slice | Array) -> list[PyTree]:
    """A slice of each `per_stage` argument, or its row for one stage."""

    def rows(data: Array) -> Array:
        if isinstance(stages, slice):
            return data[stages]
        return data[(min if isinstance(stages, int) else jnp.minimum)(stages, len(data) - 1)]

    return [jax.tree.map(rows, arg.rows) for arg in args if isinstance(arg, PerStage)]


def merged(args: Sequence[object], rows: list[PyTree]) -> list[object]:
    supply = iter(rows)
    return [next(supply) if isinstance(arg, PerStage) else arg for arg in args]


def with_shared(shared: PyTree, args: list[object]) -> list[object]:
    return args if shared is None else [shared, *args]


def next_state(dynamics: Callable[..., Any], state: Any, input: Any, args: list[object]) -> PyTree:
    result = checked_result(dynamics(state, input, *args), "`dynamics`", scalar=False)
    found, wanted = jax.tree.map(np.shape, result), jax.tree.map(np.shape, state)
    if found != wanted:
        raise ValueError(f"`dynamics` must return a state of shape {wanted}, but returned {found}.")
    return jax.tree.map(lambda new, old: new.astype(old.dtype), result, state)


def first_state(x: Trajectory, *_: object) -> PyTree:
    return jax.tree.map(lambda a: a[0], x.states)


def excesses(x: Trajectory) -> list[Excess]:
    return jax.tree.leaves(x.excess, is_leaf=lambda node: isinstance(node, Excess))


class Stage(NamedTuple):
    """The variables that a term can read at one stage. The first four are carried over."""

    state: PyTree
    previous: PyTree  # input
    first: PyTree  # state
    shared: PyTree
    input: PyTree
    excess: Any  # of the term's own constraint


class Given(NamedTuple):
    """The first of a stated problem's args."""

    previous_input: PyTree
    prices: list[PyTree]  # of the soft constraints


@dataclass(frozen=True, eq=False)
class Term:
    """A constraint's function at the stages from `start` up to `stop`."""

    function: Callable[..., PyTree]
    reads: Reads
    start: int
    stop: int
    soft: int | None = None  # its number among the soft constraints

    @property
    def is_single(self) -> bool:
        """Whether its results have no axis for the stages."""
        return self.reads in ("state", "ends")

    def at(self, stage: Stage, given: Given, args: list[object]) -> PyTree:
        result = self._call(stage, with_shared(stage.shared, args))
        if self.soft is None:
            return result
        below, above = stage.excess
        result = result if below is None else jax.tree.map(jnp.add, result, below)
        return result if above is None else jax.tree.map(jnp.subtract, result, above)

    def _call(self, stage: Stage, args: list[object]) -> PyTree:
        if self.reads == "stage":
            return self.function(stage.state, stage.input, *args)
        read = (stage.first, stage.state) if self.reads == "ends" else (stage.state,)
        if self.reads == "change":
            read = (jax.tree.map(jnp.subtract, stage.input, stage.previous),)
        brief = _takes(self.function, *read) and not _takes(self.function, *read, *args)
        return self.function(*read) if brief else self.function(*read, *args)

    def __call__(self, x: Trajectory, given: Given, *args: object) -> PyTree:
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
    try:
        inspect.signature(function).bind(*args)
    except (TypeError, ValueError):  # the second if it has no signature to look at
        return False
    return True


def _prepended(first: jax.typing.ArrayLike, rows: Array) -> Array:
    return jnp.concatenate([jnp.asarray(first, rows.dtype)[None], rows])


@dataclass(frozen=True, eq=False)
class Defects(Term):
    """The next state less the dynamics. A stage knows only the second."""

    def at(self, stage: Stage, given: Given, args: list[object]) -> PyTree:
        ahead = next_state(self.function, stage.state, stage.input, with_shared(stage.shared, args))
        return jax.tree.map(jnp.negative, ahead)

    def __call__(self, x: Trajectory, given: Given, *args: object) -> PyTree:
        return jax.tree.map(lambda a, b: a[1:] + b, x.states, super().__call__(x, given, *args))


@dataclass(frozen=True, eq=False)
class Cost(Term):
    name: str = ""

    def at(self, stage: Stage, given: Given, args: list[object]) -> Array:
        return checked_result(super().at(stage, given, args), f"`{self.name}`", scalar=True)


@dataclass(frozen=True, eq=False)
class Price(Term):
    """What a soft constraint's excess costs."""

    def at(self, stage: Stage, given: Given, args: list[object]) -> Array | int:
        assert self.soft is not None
        dtype, price = jax.tree.leaves(stage.state)[0].dtype, given.prices[self.soft]
        sides = (side for side in stage.excess if side is not None)
        return sum(spread(price, side, 0, dtype, "price") @ ravel(side, dtype) for side in sides)
