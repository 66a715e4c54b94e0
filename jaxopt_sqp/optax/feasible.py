"""`keep_feasible`, which projects the updates of an Optax optimiser onto the feasible set.

The private functions here are tasks for `updates.run`. They get a *form*, which holds the
constraint functions and their limits for the parameters as one flat vector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxopt_sqp.algebra.dense.nearest import measure, nearest_feasible
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, all_finite, largest, select
from jaxopt_sqp.optax.updates import Dtypes, check_params, run, updates_to, violation_at
from jaxopt_sqp.problem.constraints import Bounds
from jaxopt_sqp.problem.inputs import ravel
from jaxopt_sqp.problem.problem import Problem


class FeasibleState(NamedTuple):
    """The state of `keep_feasible`, which reports how the last projection went.

    Attributes:
        violation: The largest violation of any constraint or bound after the last update. After
            `init`, it is that of the initial parameters.
        feasible: Whether the violation is within the tolerance. It is also False if the projection
            failed, so that no update was made.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.optax import keep_feasible
        >>> state = keep_feasible(jsqp.le(jnp.sum, 1)).init(jnp.array([1.0, 2.0]))
        >>> print(state.violation.round(2), state.feasible)
        2.0 False
    """

    violation: Array
    feasible: Array


def keep_feasible(
    constraints: PyTree = (),
    bounds: Bounds | None = None,
    args: tuple[PyTree, ...] = (),
    tol: float | None = None,
) -> optax.GradientTransformation:
    """Change each update so that it leads to the nearest feasible parameters.

    The update u of the parameters x becomes P(x + u) − x, where P is the Euclidean projection onto
    the feasible set. Put the transformation last in `optax.chain`, and pass `params` to `update`.
    After `optax.sgd`, this is projected gradient descent. With an optimiser that rescales each
    entry, as Adam does, the fixed points need not be KKT points, so use `constrained` instead.

    It stores one gradient for each constraint value and no larger matrix, so it suits many
    parameters and few constraints. If an update is long compared with the curvature of the
    constraints, the result is feasible but may not be the nearest point. If it finds nothing more
    feasible than the current parameters, it only clips those to their bounds, and the state's
    `feasible` is False.

    Args:
        constraints: Constraints as for `Problem`, on functions `(params, *args)`. They cannot be
            soft. The default is to have none, so that only the bounds are kept.
        bounds: The bounds of the parameters, written as for `Problem`. None means no bounds.
        args: Further arguments of every constraint function.
        tol: The violation to allow. None means 1e-8 in float64, and otherwise 1e-6. Parameters of
            16 bits always keep their bounds, but need a `tol` that their rounding can meet.

    Returns:
        An Optax transformation whose state is a `FeasibleState`.

    Raises:
        TypeError: If `constraints` holds anything but constraints. `init` and `update` raise it if
            a constraint is soft, or if the parameters hold a function.
        ValueError: If `bounds` is not a valid pair. `init` and `update` raise it if `tol` is not
            between 0 and 1, and `update` if it gets no `params`.

    Examples:
        A step to (6, 8) is projected onto the disk of radius 5.

        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.optax import keep_feasible
        >>> optimiser = optax.chain(optax.sgd(1.0), keep_feasible(jsqp.le(lambda w: w @ w, 25)))
        >>> params, grads = jnp.zeros(2), jnp.array([-6.0, -8.0])
        >>> updates, state = optimiser.update(grads, optimiser.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [3. 4.]
    """
    problem = Problem(None, constraints, bounds, args)

    def init(params: PyTree) -> FeasibleState:
        if not jax.tree.leaves(params):  # `optax.tree_map_params` passes a tree with no leaves
            return FeasibleState(jnp.zeros(()), jnp.array(True))
        return run(_examine, problem, tol, params, ())

    def update(
        updates: PyTree, state: FeasibleState, params: PyTree = None
    ) -> tuple[PyTree, FeasibleState]:
        check_params(params, "keep_feasible")
        return run(_project, problem, tol, params, updates)

    return optax.GradientTransformation(init, update)


def _examine(_: Dtypes, form: Form, params: PyTree, tol: Array, __: object) -> FeasibleState:
    """Return the state that describes the parameters as they are, without moving them."""
    violation = violation_at(form, ravel(params, form.dtype))
    return FeasibleState(violation, violation <= tol)


def restore(form: Form, x: Array, aim: Array, tol: Array) -> tuple[Array, tuple[Array, Array]]:
    """Project `aim` onto the feasible set, and return (point, (violation, whether feasible)).

    If the projection is neither feasible nor less violated than the current point `x`, the result
    is `x` clipped to its bounds, and the flag is False.
    """
    target, state = nearest_feasible(form, aim, tol)
    staying = form.limits.clip(x)
    before = violation_at(form, staying)
    better = all_finite(target) & (state[1] | (state[0] < before))
    return select(better, (target, state), (staying, (before, xp.asarray(False))))


def _project(
    dtypes: Dtypes, form: Form, params: PyTree, tol: Array, updates: PyTree
) -> tuple[PyTree, FeasibleState]:
    """Return the updates that lead to the nearest feasible parameters, and the new state."""
    x = ravel(params, form.dtype)
    target, state = restore(form, x, x + ravel(updates, form.dtype), tol)
    updates, rounded = updates_to(dtypes, form, x, updates, target)
    # Rounding to a narrower dtype moves the point, so its violation is measured again.
    if any(dtype.itemsize < form.dtype.itemsize for dtype in (*dtypes[0], *dtypes[1])):
        inside = form.limits.clip(rounded)
        violation, feasible = measure(form, inside, tol)
        state = (
            xp.maximum(violation, largest(abs(rounded - inside))),
            feasible & (rounded == inside).all(),
        )
    return updates, FeasibleState(*state)
