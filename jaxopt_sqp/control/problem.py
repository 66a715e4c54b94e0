"""`ControlProblem`, the public class with which a user states an optimal control problem.

Its fields and their checks are inherited from `Description` in `statement.py`, which also restates
the problem as an ordinary `Problem`.
"""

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
from jaxopt_sqp.problem.frames import for_jax, is_pandas
from jaxopt_sqp.problem.inputs import read_start
from jaxopt_sqp.problem.problem import Problem, join_args, split_args, unchecked


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class ControlProblem(Description):
    """An optimal control problem in discrete time.

    With states xₖ, inputs uₖ and a horizon of N stages (time steps), the basic problem is

    ```text
    minimise    Σₖ stage_cost(xₖ, uₖ) + terminal_cost(x_N)
    subject to  x₀ = initial_state
    and         xₖ₊₁ = dynamics(xₖ, uₖ) for k = 0, ..., N − 1,
    ```

    with any further constraints and bounds. Both the states and the inputs are variables (multiple
    shooting), and each may be an array or a pytree. Choose this class over a plain `Problem` when
    the problem has such stages: with `InteriorPoint`, `SQP` and `TrustRegionSQP`, the time and the
    memory of a step are then linear in the horizon.

    Pass it to `solve` with a `Trajectory` as the start, such as one from `rollout`. `Solution.x` is
    then a `Trajectory` too. `Solution.multipliers` is a dict with the keys "initial_state",
    "dynamics" (for the next state minus `dynamics`), "constraints" and "terminal_constraints", and
    one more for each further field that holds constraints.

    Any constraint, `state_bounds` and `change_bounds` may be wrapped in `soft`. The bounds and
    right-hand sides that apply at many stages may have a first axis for the stages. All functions
    may leave out `*args`, except for `dynamics`, `stage_cost` and those in `constraints`. The
    arguments from `shared` on are keyword-only.

    Args:
        dynamics: A function `dynamics(state, input, *args)` that returns the next state.
            `discretise` makes one from a differential equation.
        stage_cost: A function `stage_cost(state, input, *args)` that returns a scalar. It is summed
            over stages 0 to horizon − 1.
        initial_state: The value that state 0 must equal.
        horizon: The number of inputs. There is one more state than that.
        terminal_cost: A function `terminal_cost(state, *args)` of the last state. None adds no
            cost.
        constraints: Constraints as for `Problem`, on functions `(state, input, *args)`. They hold
            at stages 0 to horizon − 1.
        terminal_constraints: Constraints on functions `(state, *args)` of the last state.
        state_bounds: `(lower, upper)` for every state, or None for no bounds. A given initial state
            must meet them to within the tolerance.
        input_bounds: `(lower, upper)` for every input, or None for no bounds.
        args: Further arguments of all the functions. Wrap in `per_stage` those that change from
            stage to stage.
        shared: A guess of unknowns that all stages share, such as a final time. The functions get
            these unknowns as the first of `*args`, and `Solution.x.shared` has the result. None
            means that there are no such unknowns.
        shared_bounds: `(lower, upper)` for the shared unknowns, or None for no bounds.
        change_cost: A function `change_cost(change, *args)`, where `change` is an input minus the
            input before it. It is summed over the stages. None adds no cost.
        change_constraints: Constraints on functions `(change, *args)`.
        change_bounds: `(lower, upper)` for each change of the input, or None for no bounds.
        previous_input: The input before stage 0. With None, the changes begin at stage 1. In closed
            loop, give it from the first plan on.
        boundary_constraints: Constraints on functions `(first, last, *args)` of the first and the
            last state, as for a periodic orbit.
        free_initial: Which entries of state 0 the solver chooses, as in state estimation. It is
            True for all of them, or holds flags in the structure of the state. For those entries,
            `initial_state` is used only by `rollout`. None fixes all of state 0.
        initial_cost: A function `initial_cost(state, *args)` of state 0. None adds no cost.

    Raises:
        TypeError: If the dynamics or a cost is not a function, `initial_state` is None, a field of
            constraints holds anything else, or `input_bounds` or `shared_bounds` is soft.
        ValueError: If `horizon` is not an integer of at least 1, bounds are not a valid pair
            `(lower, upper)`, `shared_bounds` is given without `shared`, or `per_stage` data has
            neither horizon nor horizon + 1 rows.

    References:
        Bock and Plitt, "A multiple shooting algorithm for direct solution of optimal control
        problems", IFAC World Congress, 1984.

    Examples:
        Move from 0 to 3 in three stages with the least effort, which takes three equal inputs.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.control import ControlProblem
        >>> problem = ControlProblem(
        ...     dynamics=lambda state, input: state + input,
        ...     stage_cost=lambda state, input: input**2,
        ...     initial_state=0.0,
        ...     horizon=3,
        ...     terminal_constraints=jsqp.eq(lambda state: state, 3),
        ... )
        >>> solution = jsqp.solve(problem, problem.rollout(jnp.zeros(3)))
        >>> print(solution.x.inputs.round(2))
        [1. 1. 1.]
    """

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the problem with the given fields changed.

        New values of the same shapes, such as the next `initial_state`, cause no compilation.

        Args:
            **changes: New values for any arguments of the constructor, which checks them.

        Returns:
            The new problem. This one is unchanged.
        """
        return replace(self, **changes)

    def rollout(self, inputs: PyTree) -> Trajectory:
        """Simulate the dynamics from `initial_state`, which gives a good start for `solve`.

        Args:
            inputs: An array or a pytree whose first axis has one input for each of the `horizon`
                stages.

        Returns:
            The `Trajectory` of these inputs and the states that they lead to, with the problem's
            guess of any shared unknowns. It obeys the dynamics, but may violate the bounds and the
            other constraints.

        Raises:
            ValueError: If the inputs or the initial state are not finite, or `dynamics` returns
                other shapes than the state has.
        """
        first, inputs = read_start((self.initial_state, inputs))
        shared = self._guess_like(first)

        def advance(state: PyTree, stage: tuple[PyTree, list[PyTree]]) -> tuple[PyTree, PyTree]:
            args = jax.tree.map(for_jax, merged(self.args, stage[1]), is_leaf=is_pandas)
            args = with_shared(shared, args)
            state = next_state(self.dynamics, state, stage[0], args)
            return state, state

        later = lax.scan(advance, first, (inputs, varying(self.args, slice(self.horizon))))[1]
        states = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
        return Trajectory(states, inputs, shared)

    def _guess_like(self, tree: PyTree) -> PyTree:
        """Return the guess of the shared unknowns, in the dtype of `tree`."""
        return jax.tree.map(lambda a: a.astype(jax.tree.leaves(tree)[0].dtype), self.shared)

    def _completed(self, x: object, exact: bool) -> Trajectory:
        """Check a trajectory, and add any shared unknowns and excesses that the user left out.

        An excess is the amount by which a soft limit is exceeded. It is measured at `x` if `exact`
        is true, and is otherwise set to zero.
        """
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
        """Return the equivalent ordinary `Problem`, whose variable is the whole trajectory."""
        return stated(self)

    def _check_trajectory(self, x: Trajectory) -> None:
        """Raise a `ValueError` unless the shapes of `x` fit this problem."""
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
        """Split the problem for JAX. Functions, the horizon and non-array `args` are static."""
        arrays, others = split_args(self.args)
        functions = tuple(ByIdentity(getattr(self, name)) for name in FUNCTIONS)
        data = [arrays if name == "args" else getattr(self, name) for name in _DATA]
        return data, (functions, self.horizon, others)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Iterable[PyTree]) -> Self:
        """Rebuild a problem for JAX, without the checks, since the leaves may be placeholders."""
        functions, horizon, others = static
        values = dict(zip(_DATA, children, strict=True))
        values |= {
            name: function.value for name, function in zip(FUNCTIONS, functions, strict=True)
        }
        return unchecked(
            cls, **values | {"horizon": horizon, "args": join_args(values["args"], others)}
        )


# The names of the fields that are children of the pytree.
_DATA = [
    field.name for field in fields(ControlProblem) if field.name not in (*FUNCTIONS, "horizon")
]
