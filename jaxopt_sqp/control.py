"""Optimal control and model predictive control, at a cost linear in the horizon."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_sqp.problem.constraints import Constraint, check_constraints, is_constraint
from jaxopt_sqp.problem.flatten import checked_result
from jaxopt_sqp.problem.inputs import ByIdentity, ByValue, is_number_list, read_start
from jaxopt_sqp.problem.problem import (
    Problem,
    StagedProblem,
    Statement,
    join_args,
    read_args,
    read_bounds,
    split_args,
    unchecked,
)
from jaxopt_sqp.problem.solution import Solution

__all__ = ["ControlProblem", "Trajectory", "per_stage", "shift"]


class Trajectory(NamedTuple):
    """The variable of a control problem: horizon + 1 states and horizon inputs, on first axes."""

    states: Any
    inputs: Any


class _PerStage(NamedTuple):
    rows: Any


def per_stage(data: Any) -> Any:
    """Mark an entry of `args` as changing along the horizon: each stage gets its own row.

    The first axis has horizon + 1 rows, of which the terminal functions get the last. With one row
    fewer, they share the last stage's.
    """
    return _PerStage(_arrays(data))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class ControlProblem(Statement):
    """Minimise Σ stage_cost + terminal_cost over trajectories that obey the dynamics.

    `solve` takes it with a `Trajectory` as the start. States and inputs are arrays or pytrees.
    `Solution.multipliers` is a dict with the keys "initial_state", "dynamics" (for next state less
    `dynamics`), "constraints" and "terminal_constraints".

    Args:
        dynamics: `dynamics(state, input, *args)` gives the next state.
        stage_cost: `stage_cost(state, input, *args)` gives a scalar, at stages 0 to horizon − 1.
        initial_state: what state 0 must equal.
        horizon: the number of inputs.
        terminal_cost: `terminal_cost(state, *args)` or `terminal_cost(state)`, at the last state.
        constraints: as for `Problem`, on functions with the arguments of `stage_cost`.
        terminal_constraints: likewise, with the arguments of `terminal_cost`.
        state_bounds, input_bounds: `(lower, upper)`. They hold at every stage, the first included.
            Bounds and right-hand sides may have a first axis for the stages.
        args: further arguments of all functions. Wrap those that change in `per_stage`.
    """

    dynamics: Callable[..., Any]
    stage_cost: Callable[..., Any]
    initial_state: Any
    horizon: int
    terminal_cost: Callable[..., Any] | None = None
    constraints: Any = ()
    terminal_constraints: Any = ()
    state_bounds: tuple[Any, Any] | None = None
    input_bounds: tuple[Any, Any] | None = None
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        for name in ("dynamics", "stage_cost", "terminal_cost"):
            function = getattr(self, name)
            if not (callable(function) or (function is None and name == "terminal_cost")):
                raise TypeError(f"`{name}` must be a function, but is a {type(function).__name__}.")
        if not isinstance(self.horizon, int | np.integer) or self.horizon < 1:
            raise ValueError(f"`horizon` must be a whole number from 1, but is {self.horizon!r}.")
        check_constraints(self.constraints)
        check_constraints(self.terminal_constraints)
        bounds = {
            name: read_bounds(getattr(self, name), name)
            for name in ("state_bounds", "input_bounds")
        }
        vars(self).update(
            bounds, initial_state=_arrays(self.initial_state), args=read_args(self.args)
        )
        for leaf in jax.tree.leaves([arg for arg in self.args if isinstance(arg, _PerStage)]):
            if np.shape(leaf)[:1] not in ((self.horizon,), (self.horizon + 1,)):
                raise ValueError(
                    f"`per_stage` data needs {self.horizon} or {self.horizon + 1} rows for this "
                    f"horizon, but has shape {np.shape(leaf)}."
                )

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed. New values of the same shapes compile nothing."""
        return replace(self, **changes)

    def rollout(self, inputs: Any) -> Trajectory:
        """The trajectory that the inputs lead to, which makes a good start."""
        first, inputs = read_start((self.initial_state, inputs))

        def advance(state: Any, stage: Any) -> tuple[Any, Any]:
            state = _next_state(self.dynamics, state, stage[0], _merged(self.args, stage[1]))
            return state, state

        states = lax.scan(advance, first, (inputs, _varying(self.args, slice(self.horizon))))[1]
        return Trajectory(
            jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, states), inputs
        )

    def _stated(self, x: Any) -> Problem:
        """The same problem by multiple shooting, for a trajectory like x."""
        self._check_trajectory(x)

        def wrapped(kind: type, constraints: Any) -> Any:
            return jax.tree.map(
                lambda c: replace(c, function=kind(ByIdentity(c.function))),
                constraints,
                is_leaf=is_constraint,
            )

        constraints = {
            "initial_state": Constraint(_first_state, self.initial_state, None, equality=True),
            "dynamics": Constraint(_Gaps(ByIdentity(self.dynamics)), 0.0, None, equality=True),
            "constraints": wrapped(_AtStages, self.constraints),
            "terminal_constraints": wrapped(_AtEnd, self.terminal_constraints),
        }
        bounds = None
        if self.state_bounds or self.input_bounds:
            pairs = zip(
                self.state_bounds or (None, None), self.input_bounds or (None, None), strict=True
            )
            bounds = tuple(Trajectory(*pair) for pair in pairs)
        cost = _Cost(ByIdentity(self.stage_cost), ByIdentity(self.terminal_cost))
        return unchecked(
            StagedProblem, objective=cost, constraints=constraints, bounds=bounds, args=self.args
        )

    def _check_trajectory(self, x: Any) -> None:
        if not isinstance(x, Trajectory):
            raise TypeError(
                "A ControlProblem starts from a Trajectory(states, inputs), "
                "or from `problem.rollout(inputs)`."
            )
        wanted = jax.tree.map(lambda a: (self.horizon + 1, *a.shape), self.initial_state)
        states, inputs = (jax.tree.map(np.shape, part) for part in x)
        stages = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x.inputs)}
        if states != wanted or stages != {(self.horizon,)}:
            raise ValueError(
                f"The trajectory needs states of shape {wanted} and {self.horizon} inputs, but has "
                f"states of shape {states} and inputs of shape {inputs}."
            )

    def tree_flatten(self) -> tuple[Any, Any]:
        arrays, others = split_args(self.args)
        values = vars(self) | {"args": arrays}
        functions = tuple(ByIdentity(values[name]) for name in _FUNCTIONS)
        return [values[name] for name in _DATA], (functions, self.horizon, others)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        functions, horizon, others = static
        values = dict(zip(_DATA, children, strict=True))
        values |= {
            name: function.value for name, function in zip(_FUNCTIONS, functions, strict=True)
        }
        return unchecked(
            cls, **values | {"horizon": horizon, "args": join_args(values["args"], others)}
        )


_FUNCTIONS = "dynamics", "stage_cost", "terminal_cost"
_DATA = [
    field.name for field in fields(ControlProblem) if field.name not in (*_FUNCTIONS, "horizon")
]


def shift(solution: Solution) -> Solution:
    """The warm start for one stage later: all moves up by a stage, and the last one is repeated."""

    def moved(tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), tree)

    if not isinstance(getattr(solution, "x", None), Trajectory):
        raise TypeError("`shift` takes the Solution of a ControlProblem.")
    prices = solution.multipliers
    prices = prices | {
        "initial_state": jax.tree.map(lambda a: a[0], prices["dynamics"]),
        "dynamics": moved(prices["dynamics"]),
        "constraints": moved(prices["constraints"]),
    }
    return replace(
        solution,
        x=moved(solution.x),
        multipliers=prices,
        bound_multipliers=moved(solution.bound_multipliers),
    )


def _arrays(tree: Any) -> Any:
    return jax.tree.map(
        lambda a: a if hasattr(a, "shape") else np.asarray(a), tree, is_leaf=is_number_list
    )


def _varying(args: tuple[Any, ...], stages: Any) -> list[Any]:
    """The given rows of each `per_stage` argument."""
    return [
        jax.tree.map(lambda a: a[stages], arg.rows) for arg in args if isinstance(arg, _PerStage)
    ]


def _merged(args: tuple[Any, ...], rows: list[Any]) -> list[Any]:
    supply = iter(rows)
    return [next(supply) if isinstance(arg, _PerStage) else arg for arg in args]


def _over_stages(function: Callable[..., Any], x: Trajectory, args: tuple[Any, ...]) -> Any:
    """`function(state, input, args)` at each stage."""
    horizon = len(jax.tree.leaves(x.inputs)[0])
    states = jax.tree.map(lambda a: a[:-1], x.states)
    each = jax.vmap(lambda state, input, rows: function(state, input, _merged(args, rows)))
    return each(states, x.inputs, _varying(args, slice(horizon)))


def _next_state(dynamics: Callable[..., Any], state: Any, input: Any, args: list[Any]) -> Any:
    result = checked_result(dynamics(state, input, *args), "`dynamics`", scalar=False)
    found, wanted = jax.tree.map(np.shape, result), jax.tree.map(np.shape, state)
    if found != wanted:
        raise ValueError(f"`dynamics` must return a state of shape {wanted}, but returned {found}.")
    return jax.tree.map(lambda new, old: new.astype(old.dtype), result, state)


def _first_state(x: Trajectory, *_: Any) -> Any:
    return jax.tree.map(lambda a: a[0], x.states)


@dataclass(frozen=True)
class _Gaps(ByValue):
    dynamics: ByIdentity

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        predicted = _over_stages(lambda *stage: _next_state(self.dynamics.value, *stage), x, args)
        return jax.tree.map(lambda states, ahead: states[1:] - ahead, x.states, predicted)


@dataclass(frozen=True)
class _AtStages(ByValue):
    function: ByIdentity

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        return _over_stages(
            lambda state, input, own: self.function.value(state, input, *own), x, args
        )


@dataclass(frozen=True)
class _AtEnd(ByValue):
    function: ByIdentity

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        function, state = self.function.value, jax.tree.map(lambda a: a[-1], x.states)
        try:
            inspect.signature(function).bind(state, *args)
        except TypeError:
            return function(state)
        except ValueError:
            pass  # it has no signature to look at
        return function(state, *_merged(args, _varying(args, -1)))


@dataclass(frozen=True)
class _Cost(ByValue):
    stage: ByIdentity
    terminal: ByIdentity

    def __call__(self, x: Trajectory, *args: Any) -> Any:
        def cost(state: Any, input: Any, own: list[Any]) -> Any:
            return checked_result(self.stage.value(state, input, *own), "`stage_cost`", scalar=True)

        total = _over_stages(cost, x, args).sum()
        if self.terminal.value is None:
            return total
        return total + checked_result(
            _AtEnd(self.terminal)(x, *args), "`terminal_cost`", scalar=True
        )
