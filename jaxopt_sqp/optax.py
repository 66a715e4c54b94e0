"""Keep the parameters of an Optax optimiser feasible."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopt_sqp.backend.arrays import all_finite, epsilon, largest, select, solver_settings
from jaxopt_sqp.parts.nearest import nearest_feasible
from jaxopt_sqp.problem.flatten import flatten, normalise
from jaxopt_sqp.problem.inputs import ravel, read_start, read_tolerance
from jaxopt_sqp.problem.problem import Problem

__all__ = ["FeasibleState", "keep_feasible"]


class FeasibleState(NamedTuple):
    """The largest violation after the last update, and whether that was within the tolerance."""

    violation: Array
    feasible: Array


def keep_feasible(
    constraints: Any = (),
    bounds: tuple[Any, Any] | None = None,
    args: tuple[Any, ...] = (),
    tol: float | None = None,
) -> optax.GradientTransformation:
    """Change updates so that they lead to the nearest feasible parameters.

    Put it last in `optax.chain`, and pass `params` to `update`. It stores one gradient for each
    constraint and no larger matrix, so it suits many parameters and few constraints. If it finds
    nothing more feasible than the current parameters, it makes no update and its state says so.

    Args:
        constraints, bounds, args: as for `Problem`, with the parameters as x.
        tol: the violation to allow. None is 1e-8 in float64 and 1e-6 in float32.
    """
    problem = Problem(None, constraints, bounds, args)

    def init(params: Any) -> FeasibleState:
        x = read_start(params)
        form, flat = flatten(normalise(problem, x), x)
        violation = largest(
            form.violations(form.constraints(jnp.clip(flat, form.lower, form.upper)))
        )
        violation = jnp.maximum(
            violation, largest(jnp.maximum(form.lower - flat, flat - form.upper))
        )
        return FeasibleState(violation, violation <= tolerance(flat.dtype))

    def tolerance(dtype: Any) -> Any:
        return read_tolerance(
            (1e-8 if dtype.itemsize == 8 else 1e-6) if tol is None else tol, dtype
        )

    def update(updates: Any, state: FeasibleState, params: Any = None) -> tuple[Any, FeasibleState]:
        if params is None:
            raise ValueError(
                "`keep_feasible` needs the parameters: call update(grads, state, params)."
            )
        x = read_start(params)
        changes, state = _project(
            normalise(problem, x), x, updates, tolerance(jax.tree.leaves(x)[0].dtype)
        )
        leaves = zip(jax.tree.leaves(changes), jax.tree.leaves(updates), strict=True)
        return jax.tree.unflatten(
            jax.tree.structure(updates), [a.astype(jnp.result_type(b)) for a, b in leaves]
        ), state

    return optax.GradientTransformation(init, update)


@jax.jit
def _project(problem: Problem, params: Any, updates: Any, tol: Array) -> tuple[Any, FeasibleState]:
    form, x = flatten(problem, params)
    proposed = ravel(updates, form.dtype)
    with solver_settings():
        target, state = nearest_feasible(form, x + proposed, tol)
    staying = jnp.clip(x, form.lower, form.upper)
    before = largest(form.violations(form.constraints(staying)))
    better = all_finite(target) & (state[1] | (state[0] < before))
    target, state = select(better, (target, state), (staying, (before, jnp.asarray(False))))
    change = jnp.where(target == x + proposed, proposed, target - x)
    # Adding the change back to x rounds, and that must not cross a bound.
    beyond = jnp.sign(x + change - jnp.clip(x + change, form.lower, form.upper))
    change -= beyond * np.array(2 * epsilon(x), x.dtype) * jnp.maximum(jnp.abs(x), jnp.abs(change))
    return form.variables(change), FeasibleState(*state)
