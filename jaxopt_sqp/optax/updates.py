"""Run a task on a model's parameters, and turn a new point into Optax updates.

A *task* is a function that works on a *form*, which holds the constraint functions and their limits
for the parameters as one flat vector. The form computes in float32 or float64. Parameters and
updates may have narrower dtypes, so the updates are rounded with care for the bounds.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.execute import execute
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, largest, round_to
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.problem.excess import is_soft
from jaxopt_sqp.problem.inputs import ravel, read_start, read_tolerance
from jaxopt_sqp.problem.normalise import normalise
from jaxopt_sqp.problem.problem import Problem

# An update that rounding takes across a bound is nudged back at most this many times: once for the
# rounding of the update itself, and once for that of its sum with the parameter.
MAX_NUDGES = 2

# A pair: the dtypes of the parameters' leaves, and the dtypes of the updates' leaves.
Dtypes = tuple[tuple[np.dtype, ...], ...]


@on_device_of_arguments
def run(
    task: Callable[..., PyTree],
    problem: Problem,
    tol: float | None,
    params: PyTree,
    updates: PyTree,
    *more: PyTree,
) -> PyTree:
    """Check the parameters, and return `task(dtypes, form, params, tol, updates, *more)`.

    The task gets the parameters converted to one floating dtype, and their original dtypes in
    `dtypes`. A `tol` of None becomes 1e-8 in float64, and otherwise 1e-6.
    """
    if is_soft(problem):
        raise TypeError("Constraints in Optax cannot be soft. Add the price to the loss instead.")
    leaves, structure = jax.tree.flatten(params)
    if any(map(callable, leaves)):
        raise TypeError(
            "The parameters must be arrays, but hold a function. For an Equinox model, pass "
            "`eqx.filter(model, eqx.is_inexact_array)`."
        )
    x = jax.tree.unflatten(structure, read_start(tuple(leaves)))
    dtype = jax.tree.leaves(x)[0].dtype
    allowed = (1e-8 if dtype.itemsize == 8 else 1e-6) if tol is None else tol
    dtypes = tuple(
        tuple(map(jax.dtypes.result_type, jax.tree.leaves(a))) for a in (params, updates)
    )
    given = x, read_tolerance(allowed, dtype), updates, *more
    return execute(task, dtypes, normalise(problem, x), x, *given)


def check_params(params: PyTree, name: str) -> None:
    """Raise a `ValueError` if the `update` of the transformation `name` got no parameters."""
    if params is None:
        raise ValueError(f"`{name}` needs the parameters: call update(grads, state, params).")


def violation_at(form: Form, x: Array) -> Array:
    """Return the largest violation of any constraint or bound at x.

    The constraints are evaluated at x clipped to the bounds.
    """
    inside = form.limits.clip(x)
    violations = form.limits.violations(form.functions.constraints(inside))
    return xp.maximum(largest(violations), largest(abs(x - inside)))


def updates_to(
    dtypes: Dtypes, form: Form, x: Array, updates: PyTree, target: Array
) -> tuple[PyTree, Array]:
    """Return the updates that lead from x to `target`, and the flat point that they really reach.

    The new updates have the structure and the dtypes of `updates`, so the two points differ by
    rounding. An entry that already leads to its target keeps its proposed value.
    """
    proposed = ravel(updates, form.dtype)
    change = xp.where(target == x + proposed, proposed, target - x)
    columns = (
        jax.tree.leaves(form.functions.variables(a))
        for a in (x, change, form.limits.lower, form.limits.upper)
    )
    changes, reached = zip(*map(_rounded, *dtypes, *columns), strict=True)
    return jax.tree.unflatten(jax.tree.structure(updates), changes), ravel(reached, form.dtype)


def coarsest_epsilon(*dtypes: np.dtype) -> float:
    """Return the largest machine epsilon among those of the dtypes that are floating."""
    floats = [dtype for dtype in dtypes if jax.dtypes.issubdtype(dtype, np.floating)]
    return max(float(jax.dtypes.finfo(dtype).eps) for dtype in floats)


def _rounded(
    own: np.dtype, kind: np.dtype, x: Array, change: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Round a change to the dtype `kind`, and return it with the value that the parameter reaches.

    The parameter has the dtype `own`, so both the change and the sum are rounded. If that takes the
    parameter across a bound, the change is nudged back by a unit of rounding at a time.
    """
    coarsest = coarsest_epsilon(own, kind, x.dtype)

    def reached(change: Array) -> Array:
        return round_to(x + change, own)

    change = round_to(change, kind)
    for _ in range(MAX_NUDGES):
        at = reached(change)
        unit = coarsest * xp.maximum(abs(at), abs(change))
        change = round_to(change - xp.sign(at - xp.clip(at, lower, upper)) * unit, kind)
    return change.astype(kind), reached(change)
