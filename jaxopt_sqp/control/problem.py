"""The control problem as the user states it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_sqp.control.stages import (
    AtEnd,
    AtStages,
    Cost,
    Gaps,
    PerStage,
    Trajectory,
    as_arrays,
    first_state,
    merged,
    next_state,
    varying,
)
from jaxopt_sqp.problem.constraints import Constraint, check_constraints, is_constraint
from jaxopt_sqp.problem.identity import ByIdentity
from jaxopt_sqp.problem.inputs import read_start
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
            bounds, initial_state=as_arrays(self.initial_state), args=read_args(self.args)
        )
        for leaf in jax.tree.leaves([arg for arg in self.args if isinstance(arg, PerStage)]):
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
            state = next_state(self.dynamics, state, stage[0], merged(self.args, stage[1]))
            return state, state

        states = lax.scan(advance, first, (inputs, varying(self.args, slice(self.horizon))))[1]
        return Trajectory(
            jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, states), inputs
        )

    def _stated(self, x: Any) -> Problem:
        """The same problem by multiple shooting, for a trajectory like x."""
        self._check_trajectory(x)

        def wrapped(kind: type, constraints: Any) -> Any:
            return jax.tree.map(
                lambda c: replace(c, function=kind(c.function)), constraints, is_leaf=is_constraint
            )

        constraints = {
            "initial_state": Constraint(first_state, self.initial_state, None, equality=True),
            "dynamics": Constraint(Gaps(self.dynamics), 0.0, None, equality=True),
            "constraints": wrapped(AtStages, self.constraints),
            "terminal_constraints": wrapped(AtEnd, self.terminal_constraints),
        }
        bounds = None
        if self.state_bounds or self.input_bounds:
            pairs = zip(
                self.state_bounds or (None, None), self.input_bounds or (None, None), strict=True
            )
            bounds = tuple(Trajectory(*pair) for pair in pairs)
        cost = Cost(self.stage_cost, self.terminal_cost)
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
