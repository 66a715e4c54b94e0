"""Functions of one stage, as functions of a whole trajectory."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_sqp.backend.cache import Wrapper
from jaxopt_sqp.problem.inputs import is_number_list
from jaxopt_sqp.problem.layout import checked_result


class Trajectory(NamedTuple):
    """The variable of a control problem: horizon + 1 states and horizon inputs, on first axes."""

    states: Any
    inputs: Any


class PerStage(NamedTuple):
    rows: Any


def per_stage(data: Any) -> Any:
    """Mark an entry of `args` as changing along the horizon: each stage gets its own row.

    The first axis has horizon + 1 rows, of which the terminal functions get the last. With one row
    fewer, they share the last stage's.
    """
    return PerStage(as_arrays(data))


def as_arrays(tree: Any) -> Any:
    return jax.tree.map(
        lambda a: a if hasattr(a, "shape") else np.asarray(a), tree, is_leaf=is_number_list
    )


def varying(args: tuple[Any, ...], stages: Any) -> list[Any]:
    """The given rows of each `per_stage` argument."""
    return [
        jax.tree.map(lambda a: a[stages], arg.rows) for arg in args if isinstance(arg, PerStage)
    ]


def merged(args: tuple[Any, ...], rows: list[Any]) -> list[Any]:
    supply = iter(rows)
    return [next(supply) if isinstance(arg, PerStage) else arg for arg in args]


def _over_stages(function: Callable[..., Any], x: Trajectory, args: tuple[Any, ...]) -> Any:
    """`function(state, input, args)` at each stage."""
    horizon = len(jax.tree.leaves(x.inputs)[0])
    states = jax.tree.map(lambda a: a[:-1], x.states)
    each = jax.vmap(lambda state, input, rows: function(state, input, merged(args, rows)))
    return each(states, x.inputs, varying(args, slice(horizon)))


def next_state(dynamics: Callable[..., Any], state: Any, input: Any, args: list[Any]) -> Any:
    result = checked_result(dynamics(state, input, *args), "`dynamics`", scalar=False)
    found, wanted = jax.tree.map(np.shape, result), jax.tree.map(np.shape, state)
    if found != wanted:
        raise ValueError(f"`dynamics` must return a state of shape {wanted}, but returned {found}.")
    return jax.tree.map(lambda new, old: new.astype(old.dtype), result, state)


def first_state(x: Trajectory, *_: Any) -> Any:
    return jax.tree.map(lambda a: a[0], x.states)


@dataclass(frozen=True, eq=False)
class Gaps(Wrapper):
    dynamics: Callable[..., Any]

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        predicted = _over_stages(lambda *stage: next_state(self.dynamics, *stage), x, args)
        return jax.tree.map(lambda states, ahead: states[1:] - ahead, x.states, predicted)


@dataclass(frozen=True, eq=False)
class AtStages(Wrapper):
    function: Callable[..., Any]

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        return _over_stages(lambda state, input, own: self.function(state, input, *own), x, args)


@dataclass(frozen=True, eq=False)
class AtEnd(Wrapper):
    function: Callable[..., Any]

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        function, state = self.function, jax.tree.map(lambda a: a[-1], x.states)
        try:
            inspect.signature(function).bind(state, *args)
        except TypeError:
            return function(state)
        except ValueError:
            pass  # it has no signature to look at
        return function(state, *merged(args, varying(args, -1)))


@dataclass(frozen=True, eq=False)
class Cost(Wrapper):
    stage: Callable[..., Any]
    terminal: Callable[..., Any] | None

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        def cost(state: Any, input: Any, own: list[Any]) -> Any:
            return checked_result(self.stage(state, input, *own), "`stage_cost`", scalar=True)

        total = _over_stages(cost, x, args).sum()
        if self.terminal is None:
            return total
        return total + checked_result(
            AtEnd(self.terminal)(x, *args), "`terminal_cost`", scalar=True
        )
