"""Make an Optax optimiser descend the Lagrangian along the constraints.

The optimiser gets the gradient less what the active limits balance, which vanishes only at a KKT
point. However it rescales that, its update goes downhill once it is projected back onto the same
limits. So those with a multiplier are held, as equalities, while feasibility is restored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopt_sqp.algebra.dense.nearest import project_linear, row_tolerances
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, all_finite, epsilon, largest, norm, smallest
from jaxopt_sqp.optax.feasible import restore
from jaxopt_sqp.optax.running import RATE, Running, values_and_jacobian
from jaxopt_sqp.optax.updates import (
    MAX_NUDGES,
    Dtypes,
    check_params,
    coarsest_epsilon,
    run,
    updates_to,
    violation_at,
)
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.limits import Limits
from jaxopt_sqp.problem.normalise import flat_bounds
from jaxopt_sqp.problem.problem import Problem

# A constraint is active within this many times the violation that it is allowed.
ACTIVE_MARGIN = 4


class ConstrainedState(NamedTuple):
    """The state of `constrained`.

    Attributes:
        multipliers: as in `Solution`.
        violation: the largest after the last update. With minibatches, an estimate for all data.
        inner_state: the optimiser's own.
        estimates: arrays that it keeps for minibatches, whose meaning is private.
    """

    multipliers: PyTree
    violation: Array
    inner_state: optax.OptState
    estimates: dict[str, Array]


def constrained(
    optimiser: optax.GradientTransformation,
    constraints: PyTree,
    bounds: tuple[PyTree, PyTree] | None = None,
    args: tuple[PyTree, ...] = (),
    tol: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimiser so that its fixed points are KKT points.

    Call `update(grads, state, params)`, and every step is feasible. For constraints that depend on
    a minibatch, call `update(grads, state, params, args=batch)`: they then hold on average over the
    batches, and the bounds at every step. Further keywords go to the optimiser. It stores one
    gradient for each constraint value, so it suits many parameters and few constraints.

    Args:
        optimiser: all of it, with its learning rate.
        constraints, bounds, args: as for `Problem`, with the parameters as x. With minibatches,
            `args` is any one of them, from which `init` takes the shapes of the constraints.
        tol: as for `keep_feasible`.
    """
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(f"`optimiser` must be one such as optax.adam(0.01), not {optimiser!r}.")
    problem, inner = (
        Problem(None, constraints, bounds, args),
        optax.with_extra_args_support(optimiser),
    )

    def init(params: PyTree) -> ConstrainedState:
        if not jax.tree.leaves(params):
            multipliers, violation, estimates = _outline(problem)
        else:
            multipliers, violation, estimates = run(_start, problem, tol, params, ())
        return ConstrainedState(multipliers, violation, inner.init(params), estimates)

    def update(
        updates: PyTree,
        state: ConstrainedState,
        params: PyTree = None,
        args: tuple[PyTree, ...] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, ConstrainedState]:
        check_params(params, "constrained")
        if args is None:
            now, estimates = problem, state.estimates
            gradient, multipliers, held = run(_balance, now, tol, params, updates)
        else:
            now, learnt = problem.replace(args=args), (state.multipliers, state.estimates)
            gradient, multipliers, estimates = run(_learn, now, tol, params, updates, *learnt)
        if "value_fn" in extra:  # a line search has to follow the same function
            used = multipliers if args is None else state.multipliers
            extra["value_fn"] = _lagrangian(extra["value_fn"], now, used, params)
        if "grad" in extra:
            extra["grad"] = gradient
        proposed, inner_state = inner.update(gradient, state.inner_state, params, **extra)
        if args is None:
            updates, violation = run(_restore, now, tol, params, proposed, held)
        else:
            found = run(_correct, now, tol, params, proposed, multipliers, estimates)
            updates, violation, estimates = found
        return updates, ConstrainedState(multipliers, violation, inner_state, estimates)

    return optax.GradientTransformationExtraArgs(init, update)


def _start(_: Dtypes, form: Form, params: PyTree, *__: PyTree) -> tuple[PyTree, Array, PyTree]:
    x, zeros = ravel(params, form.dtype), xp.zeros(form.m, form.dtype)
    estimates = Running.none(form, form.limits.clip(x))._asdict() | {"pressure": zeros}
    # Orbax cannot save an empty array, so without constraints those are left out.
    estimates = {name: array for name, array in estimates.items() if array.size}
    return form.functions.by_constraint(zeros), violation_at(form, x), estimates


def _outline(problem: Problem) -> tuple[PyTree, PyTree, PyTree]:
    """As `_start` but for the shapes. `optax.tree_map_params` asks for this with no parameters."""
    zero = np.zeros(())
    multipliers = jax.tree.map(lambda _: zero, problem.constraints, is_leaf=is_constraint)
    names = (*Running._fields, "pressure") if jax.tree.leaves(multipliers) else ("x", "batches")
    return multipliers, zero, dict.fromkeys(names, zero)


def _rounding(dtypes: Dtypes, x: Array) -> Array:
    """How far from a target the parameters may have ended."""
    return MAX_NUDGES * coarsest_epsilon(*dtypes[0], *dtypes[1], x.dtype) * abs(x)


def _on_bounds(form: Form, x: Array, near: Array) -> tuple[Array, Array]:
    return x - form.limits.lower <= near, form.limits.upper - x <= near


def _unbalanced(
    form: Form, gradient: Array, jacobian: Array, at_low: Array, at_high: Array, *bounds: Array
) -> tuple[Array, Array]:
    """What the active limits leave of a gradient, and their multipliers: least squares, with the
    right signs."""
    equality, zeros = form.limits.low == form.limits.high, xp.zeros_like(gradient)
    active = *bounds, at_low | equality, at_high | equality
    lower, upper, low, high = (
        form.number(xp.where(a, 0, b)) for a, b in zip(active, (-np.inf, np.inf) * 2, strict=True)
    )
    size = norm(gradient) + smallest(gradient)
    aim, cone = -gradient / size, Limits(lower, upper, low, high, form.limits.bounded)
    allowed = epsilon(aim) * (abs(jacobian) @ abs(aim)) + smallest(aim)
    step, multipliers = project_linear(cone, zeros, aim, jacobian, xp.zeros_like(allowed), allowed)
    return -size * step, size * multipliers


def _as(like: PyTree, dtypes: Dtypes, form: Form, gradient: Array) -> PyTree:
    leaves = jax.tree.leaves(form.functions.variables(gradient))
    typed = [leaf.astype(dtype) for leaf, dtype in zip(leaves, dtypes[1], strict=True)]
    return jax.tree.unflatten(jax.tree.structure(like), typed)


def _holding(limits: Limits, multipliers: Array) -> Limits:
    """With the constraints that have a multiplier as equalities."""
    low = xp.where(multipliers < 0, limits.high, limits.low)
    return replace(limits, low=low, high=xp.where(multipliers > 0, limits.low, limits.high))


def _balance(
    dtypes: Dtypes, form: Form, params: PyTree, tol: Array, grads: PyTree
) -> tuple[PyTree, PyTree, Limits]:
    """The Lagrangian's gradient, its multipliers, and the limits to restore."""
    limits, x = form.limits, form.limits.clip(ravel(params, form.dtype))
    values, jacobian = values_and_jacobian(form, x)
    # A row without a gradient, as a norm at zero, balances nothing.
    jacobian = xp.where(xp.isfinite(jacobian).all(axis=1)[:, None], jacobian, 0)
    rounding = _rounding(dtypes, x)
    near = ACTIVE_MARGIN * row_tolerances(form, x, values, jacobian, tol) + abs(jacobian) @ rounding
    active = values - limits.low <= near, limits.high - values <= near
    bounds = _on_bounds(form, x, rounding)
    gradient, multipliers = _unbalanced(form, ravel(grads, form.dtype), jacobian, *active, *bounds)
    # From an infeasible point, what is held might leave no way back.
    feasible = (limits.violations(values) <= near).all()
    pressed = feasible & (bounds[0] | bounds[1]) & (gradient == 0)
    lower = xp.where(pressed & bounds[1], limits.upper, limits.lower)
    upper = xp.where(pressed & ~bounds[1], limits.lower, limits.upper)
    held = _holding(replace(limits, lower=lower, upper=upper), multipliers * feasible)
    return _as(grads, dtypes, form, gradient), form.functions.by_constraint(multipliers), held


def _restore(
    dtypes: Dtypes, form: Form, params: PyTree, tol: Array, updates: PyTree, held: Limits
) -> tuple[PyTree, Array]:
    """A NaN goes on to the parameters, as in Optax. It would otherwise stop training unseen."""
    x = ravel(params, form.dtype)
    aim = x + ravel(updates, form.dtype)
    target = xp.where(all_finite(aim), restore(replace(form, limits=held), x, aim, tol)[0], aim)
    updates, reached = updates_to(dtypes, form, x, updates, target)
    return updates, violation_at(form, reached)


def _learn(
    dtypes: Dtypes,
    form: Form,
    params: PyTree,
    _: Array,
    grads: PyTree,
    multipliers: PyTree,
    estimates: dict[str, Array],
) -> tuple[PyTree, PyTree, dict[str, Array]]:
    """The multipliers move a share of the way to those that would balance this batch.

    Fitting them to the batch's own Jacobian, whose noise is in the residual too, would bias them.
    """
    x, old = form.limits.clip(ravel(params, form.dtype)), ravel(multipliers, form.dtype)
    before, pressure = _running(form, estimates), estimates.get("pressure", old)
    running, jacobian = before.after(form, x)
    gradient = ravel(grads, form.dtype) - old @ jacobian
    stuck = xp.logical_or(*_on_bounds(form, x, _rounding(dtypes, x)))
    wanted = old @ running.jacobian + before.rate() * gradient
    new = _unbalanced(form, wanted, running.jacobian, pressure > 0, pressure < 0, stuck, stuck)[1]
    new = form.functions.by_constraint(xp.where(xp.isfinite(new), new, old))
    return _as(grads, dtypes, form, gradient), new, _updated(estimates, running._asdict())


def _running(form: Form, estimates: dict[str, Array]) -> Running:
    return Running(**_updated(Running.none(form, estimates["x"])._asdict(), estimates))


def _updated(old: dict[str, Array], new: dict[str, Array]) -> dict[str, Array]:
    """With the same names as before."""
    return {name: new.get(name, array) for name, array in old.items()}


def _correct(
    dtypes: Dtypes,
    form: Form,
    params: PyTree,
    tol: Array,
    updates: PyTree,
    multipliers: PyTree,
    estimates: dict[str, Array],
) -> tuple[PyTree, Array, dict[str, Array]]:
    """Project onto the estimate's linearisation, which is trusted only so far from the update."""
    x, proposed = ravel(params, form.dtype), ravel(updates, form.dtype)
    (at, values, jacobian, *_), own = _running(form, estimates), ravel(multipliers, form.dtype)
    allowed = row_tolerances(form, at, values, jacobian, tol) + smallest(x)
    held, plain = _holding(form.limits, own), form.limits.clip(x + proposed)
    target, pushed = project_linear(held, at, x + proposed, jacobian, values, allowed)
    most = xp.linalg.norm(proposed) + RATE * xp.maximum(xp.linalg.norm(x), 1)
    share = xp.minimum(most / (xp.linalg.norm(target - plain) + smallest(x)), 1)
    target = xp.where(share < 1, form.limits.clip(plain + share * (target - plain)), target)
    updates, reached = updates_to(dtypes, form, x, updates, target)
    violation = largest(form.limits.violations(values + jacobian @ (reached - at)))
    return updates, violation, _updated(estimates, {"pressure": xp.where(own != 0, own, pushed)})


def _lagrangian(
    objective: Callable[..., Array], problem: Problem, multipliers: PyTree, params: PyTree
) -> Callable[..., Array]:
    """Which equals the objective at these parameters, and is evaluated within the bounds."""
    constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
    lower, upper = flat_bounds(problem, params)

    def weighted(params: PyTree) -> Array:
        values = [constraint.function(params, *problem.args) for constraint in constraints]
        return ravel(multipliers, lower.dtype) @ ravel(values, lower.dtype)

    here = weighted(params)

    @wraps(objective)  # Optax reads which keywords it takes
    def function(moved: PyTree, *args: Any, **keywords: Any) -> Array:
        flat = ravel(moved, lower.dtype)
        # Not `clip`, which has half the slope on a bound.
        inside = unravel(
            jnp.where(flat < lower, lower, jnp.where(flat > upper, upper, flat)), moved
        )
        return objective(inside, *args, **keywords) - (weighted(inside) - here)

    return function
