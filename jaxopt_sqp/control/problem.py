"""The control problem as the user states it."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.control.stages import merged, next_state, varying, with_shared
from jaxopt_sqp.control.statement import FUNCTIONS, Description, stated, with_excess
from jaxopt_sqp.control.trajectory import Trajectory
from jaxopt_sqp.problem.inputs import read_start
from jaxopt_sqp.problem.problem import Problem, join_args, split_args, unchecked


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class ControlProblem(Description):
    """Minimise the sum of the costs over trajectories that obey the dynamics.

    `solve` takes it with a `Trajectory` as the start. States and inputs are arrays or pytrees.
    `Solution.multipliers` is a dict with the keys "initial_state", "dynamics" (for next state less
    `dynamics`), "constraints" and "terminal_constraints", and one for each further field that
    holds constraints. Any constraint, `state_bounds` and `change_bounds` may be `soft`.

    Args:
        dynamics: `dynamics(state, input, *args)` gives the next state.
        stage_cost: `stage_cost(state, input, *args)` gives a scalar, at stages 0 to horizon − 1.
        initial_state: what state 0 must equal.
        horizon: the number of inputs.
        terminal_cost: `terminal_cost(state, *args)`, at the last state. Like all functions below,
            but for `constraints`, it may leave out `*args`.
        constraints: as for `Problem`, on functions with the arguments of `stage_cost`.
        terminal_constraints: likewise, with the arguments of `terminal_cost`.
        state_bounds, input_bounds: `(lower, upper)`. They hold at every stage: at a given first
            state, to the tolerance.
            Bounds and right-hand sides may have a first axis for the stages.
        args: further arguments of all functions. Wrap those that change in `per_stage`.
        shared: a guess of unknowns that all stages share, such as a final time. The functions get
            them as the first of `*args`, and `Solution.x.shared` has the result.
        shared_bounds: `(lower, upper)` for those.
        change_cost, change_constraints: functions `(change, *args)` of each input less the one
            before it.
        change_bounds: `(lower, upper)` for that change.
        previous_input: the input before stage 0. With None, the changes begin at stage 1.
        boundary_constraints: on functions `(first, last, *args)` of the first and the last state.
        free_initial: True, or flags in the structure of the state, for the entries of state 0 that
            the solver chooses. Their `initial_state` serves only `rollout`.
        initial_cost: `initial_cost(state, *args)`, at state 0.
    """

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed. New values of the same shapes compile nothing."""
        return replace(self, **changes)

    def rollout(self, inputs: PyTree) -> Trajectory:
        """The trajectory that the inputs lead to, which makes a good start."""
        first, inputs = read_start((self.initial_state, inputs))
        shared = self._guess_like(first)

        def advance(state: PyTree, stage: tuple[PyTree, list[PyTree]]) -> tuple[PyTree, PyTree]:
            args = with_shared(shared, merged(self.args, stage[1]))
            state = next_state(self.dynamics, state, stage[0], args)
            return state, state

        later = lax.scan(advance, first, (inputs, varying(self.args, slice(self.horizon))))[1]
        states = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
        return Trajectory(states, inputs, shared)

    def _guess_like(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a.astype(jax.tree.leaves(tree)[0].dtype), self.shared)

    def _completed(self, x: object, exact: bool) -> Trajectory:
        if not isinstance(x, Trajectory):
            raise TypeError(
                "A ControlProblem starts from a Trajectory(states, inputs), "
                "or from `problem.rollout(inputs)`."
            )
        if x.shared is None:
            x = x._replace(shared=self._guess_like(x))
        self._check_trajectory(x)
        return with_excess(self, x, exact)

    def _stated(self) -> Problem:
        return stated(self)

    def _check_trajectory(self, x: Trajectory) -> None:
        wanted = jax.tree.map(lambda a: (self.horizon + 1, *a.shape), self.initial_state)
        states, inputs = (jax.tree.map(np.shape, part) for part in x)
        stages = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x.inputs)}
        if states != wanted or stages != {(self.horizon,)}:
            raise ValueError(
                f"The trajectory needs states of shape {wanted} and {self.horizon} inputs, but has "
                f"states of shape {states} and inputs of shape {inputs}."
            )
        own = {"shared": jax.tree.map(np.shape, x.shared)}
        if self.previous_input is not None:
            own["previous_input"] = jax.tree.map(lambda a: a.shape[1:], x.inputs)
        for name, shapes in own.items():
            if (given := jax.tree.map(np.shape, getattr(self, name))) != shapes:
                raise ValueError(f"`{name}` has shape {given}, but the trajectory's is {shapes}.")

    def tree_flatten(self) -> tuple[list[PyTree], Hashable]:
        arrays, others = split_args(self.args)
        functions = tuple(ByIdentity(getattr(self, name)) for name in FUNCTIONS)
        data = [arrays if name == "args" else getattr(self, name) for name in _DATA]
        return data, (functions, self.horizon, others)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Iterable[PyTree]) -> Self:
        functions, horizon, others = static
        values = dict(zip(_DATA, children, strict=True))
        values |= {
            name: function.value for name, function in zip(FUNCTIONS, functions, strict=True)
        }
        return unchecked(
            cls, **values | {"horizon": horizon, "args": join_args(values["args"], others)}
        )


_DATA = [
    field.name for field in fields(ControlProblem) if field.name not in (*FUNCTIONS, "horizon")
]
