"""Keep the parameters of an Optax optimiser feasible."""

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
from jaxopt_sqp.problem.inputs import ravel
from jaxopt_sqp.problem.problem import Problem


class FeasibleState(NamedTuple):
    """The largest violation after the last update, and whether that was within the tolerance."""

    violation: Array
    feasible: Array


def keep_feasible(
    constraints: PyTree = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    args: tuple[PyTree, ...] = (),
    tol: float | None = None,
) -> optax.GradientTransformation:
    """Change updates so that they lead to the nearest feasible parameters.

    With an optimiser that rescales entries, as Adam does, use `constrained` instead. Otherwise put
    it last in `optax.chain`, and pass `params` to `update`. It stores one gradient for each
    constraint and no larger matrix, so it suits many parameters and few constraints. If it finds
    nothing more feasible than the current parameters, it makes no update and its state says so.

    Args:
        constraints, bounds, args: as for `Problem`, with the parameters as x.
        tol: the violation to allow. None is 1e-8 in float64 and else 1e-6. Parameters of 16 bits
            always keep their bounds, but need a `tol` that their rounding can meet.
    """
    problem = Problem(None, constraints, bounds, args)

    def init(params: PyTree) -> FeasibleState:
        if not jax.tree.leaves(params):  # as `optax.tree_map_params` calls it
            return FeasibleState(jnp.zeros(()), jnp.array(True))
        return run(_examine, problem, tol, params, ())

    def update(
        updates: PyTree, state: FeasibleState, params: PyTree = None
    ) -> tuple[PyTree, FeasibleState]:
        check_params(params, "keep_feasible")
        return run(_project, problem, tol, params, updates)

    return optax.GradientTransformation(init, update)


def _examine(_: Dtypes, form: Form, params: PyTree, tol: Array, __: object) -> FeasibleState:
    violation = violation_at(form, ravel(params, form.dtype))
    return FeasibleState(violation, violation <= tol)


def restore(form: Form, x: Array, aim: Array, tol: Array) -> tuple[Array, tuple[Array, Array]]:
    """As `nearest_feasible`, but x if that finds nothing more feasible."""
    target, state = nearest_feasible(form, aim, tol)
    staying = form.limits.clip(x)
    before = violation_at(form, staying)
    better = all_finite(target) & (state[1] | (state[0] < before))
    return select(better, (target, state), (staying, (before, xp.asarray(False))))


def _project(
    dtypes: Dtypes, form: Form, params: PyTree, tol: Array, updates: PyTree
) -> tuple[PyTree, FeasibleState]:
    x = ravel(params, form.dtype)
    target, state = restore(form, x, x + ravel(updates, form.dtype), tol)
    updates, rounded = updates_to(dtypes, form, x, updates, target)
    if any(dtype.itemsize < form.dtype.itemsize for dtype in (*dtypes[0], *dtypes[1])):
        inside = form.limits.clip(rounded)
        violation, feasible = measure(form, inside, tol)
        state = (
            xp.maximum(violation, largest(abs(rounded - inside))),
            feasible & (rounded == inside).all(),
        )
    return updates, FeasibleState(*state)
