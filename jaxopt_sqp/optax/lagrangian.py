"""`constrained`, which makes an Optax optimiser descend the Lagrangian along the constraints.

The optimiser is given the gradient of the loss minus the part that the active constraints and
bounds balance. That remainder vanishes only at a KKT point. However the optimiser rescales it, the
update still goes downhill once it is projected back onto the same limits. So every limit that has a
nonzero multiplier is *held*, that is treated as an equality, while feasibility is restored.

An update runs one task before the optimiser and one after it. These are `_balance` and `_restore`
for fixed constraints, and `_learn` and `_correct` for constraints that depend on a minibatch.
`updates.run` gives each task a *form*, which holds the constraint functions and their limits for
the parameters as one flat vector. A multiplier is positive at a lower limit and negative at an
upper one.

With minibatches, the state's `estimates` hold the fields of a `Running` estimate and the
*pressure*. That has an entry for each constraint value, whose sign says which limit to treat as
active in the next update.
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
from jaxopt_sqp.problem.constraints import Bounds, is_constraint
from jaxopt_sqp.problem.inputs import ravel, unravel
from jaxopt_sqp.problem.limits import Limits
from jaxopt_sqp.problem.normalise import flat_bounds
from jaxopt_sqp.problem.problem import Problem

# A constraint counts as active if it is within this many times its tolerance of a limit.
ACTIVE_MARGIN = 4


class ConstrainedState(NamedTuple):
    """The state of an optimiser that `constrained` has wrapped.

    Attributes:
        multipliers: The estimates of the Lagrange multipliers, in the structure of the constraints.
            As in a `Solution`, each is positive at a lower limit and negative at an upper one.
        violation: The largest violation after the last update. With minibatches, it is an estimate
            for the whole data set.
        inner_state: The state of the wrapped optimiser.
        estimates: Arrays that are kept from one minibatch to the next. Their meaning is private.

    Examples:
        A loss with a slope of 2 presses the parameter against its lower limit.

        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.optax import constrained
        >>> optimiser = constrained(optax.sgd(0.1), jsqp.ge(jnp.sum, 1))
        >>> params, grads = jnp.array([1.0]), jnp.array([2.0])
        >>> updates, state = optimiser.update(grads, optimiser.init(params), params)
        >>> print(state.multipliers.round(2), state.violation.round(2))
        2.0 0.0
    """

    multipliers: PyTree
    violation: Array
    inner_state: optax.OptState
    estimates: dict[str, Array]


def constrained(
    optimiser: optax.GradientTransformation,
    constraints: PyTree,
    bounds: Bounds | None = None,
    args: tuple[PyTree, ...] = (),
    tol: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an Optax optimiser so that it keeps constraints and its fixed points are KKT points.

    The optimiser gets the gradient of the Lagrangian, ∇f − Jᵀλ, in place of the gradient ∇f of the
    loss. Here J is the Jacobian of the active constraints and bounds, and λ holds their
    least-squares multipliers. Each update is then brought back to the feasible set. Unlike
    `keep_feasible`, this is also right for optimisers that rescale each entry, as Adam does. It
    stores one gradient for each constraint value, so it suits many parameters and few constraints.

    Call `update(grads, state, params)`, and every step is feasible. For constraints that depend on
    a minibatch, call `update(grads, state, params, args=batch)`. They then hold on average over the
    batches, and the bounds hold at every step. Further keywords of `update` go to the optimiser.
    For a line search, `grad` and `value_fn` are replaced by those of the Lagrangian.

    Put any weight decay in the loss, since an optimiser's own moves the fixed points.

    Args:
        optimiser: The complete optimiser with its learning rate, such as `optax.adam(0.01)`.
        constraints: Constraints as for `Problem`, on functions `(params, *args)`. They cannot be
            soft.
        bounds: The bounds of the parameters, written as for `Problem`. None means no bounds.
        args: Further arguments of every constraint function. With minibatches, give any one batch,
            from which `init` takes the shapes of the constraints.
        tol: The violation to allow. None means 1e-8 in float64, and otherwise 1e-6. Parameters of
            16 bits always keep their bounds, but need a `tol` that their rounding can meet.

    Returns:
        An Optax transformation whose state is a `ConstrainedState`.

    Raises:
        TypeError: If `optimiser` lacks `init` or `update`, or `constraints` holds anything but
            constraints. `init` and `update` raise it if a constraint is soft, or if the parameters
            hold a function.
        ValueError: If `bounds` is not a valid pair. `init` and `update` raise it if `tol` is not
            between 0 and 1, and `update` if it gets no `params`.

    References:
        Cutkosky and Orabona, "Momentum-based variance reduction in non-convex SGD", NeurIPS, 2019,
        for the running estimates that are used with minibatches.

    Examples:
        Find the point nearest to (1, 2) whose entries sum to 2.

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp.optax import constrained
        >>> def loss(params):
        ...     return jnp.sum((params - jnp.array([1.0, 2.0])) ** 2)
        >>> optimiser = constrained(optax.sgd(0.4), jsqp.eq(jnp.sum, 2))
        >>> params = jnp.ones(2)
        >>> state = optimiser.init(params)
        >>> for _ in range(5):
        ...     updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(2))
        [0.5 1.5]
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
        if "value_fn" in extra:  # a line search needs the function that `gradient` belongs to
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
    """Return the initial multipliers (all zero), violation and estimates."""
    x, zeros = ravel(params, form.dtype), xp.zeros(form.m, form.dtype)
    estimates = Running.none(form, form.limits.clip(x))._asdict() | {"pressure": zeros}
    # Orbax cannot save an empty array, so the estimates that are empty are left out.
    estimates = {name: array for name, array in estimates.items() if array.size}
    return form.functions.by_constraint(zeros), violation_at(form, x), estimates


def _outline(problem: Problem) -> tuple[PyTree, PyTree, PyTree]:
    """Return placeholders with the structure of `_start`'s result, but not its shapes.

    `optax.tree_map_params` calls `init` with no parameters to learn the structure of the state, and
    the constraints cannot be evaluated then.
    """
    zero = np.zeros(())
    multipliers = jax.tree.map(lambda _: zero, problem.constraints, is_leaf=is_constraint)
    names = (*Running._fields, "pressure") if jax.tree.leaves(multipliers) else ("x", "batches")
    return multipliers, zero, dict.fromkeys(names, zero)


def _rounding(dtypes: Dtypes, x: Array) -> Array:
    """Return how far rounding may have left each parameter from where the last update aimed."""
    return MAX_NUDGES * coarsest_epsilon(*dtypes[0], *dtypes[1], x.dtype) * abs(x)


def _on_bounds(form: Form, x: Array, near: Array) -> tuple[Array, Array]:
    """Return two masks: the entries of x within `near` of their lower and their upper bounds."""
    return x - form.limits.lower <= near, form.limits.upper - x <= near


def _unbalanced(
    form: Form, gradient: Array, jacobian: Array, at_low: Array, at_high: Array, *bounds: Array
) -> tuple[Array, Array]:
    """Return the part of a gradient that the active limits cannot balance, and the multipliers.

    The multipliers solve a least-squares problem in which each must have the sign that its limit
    allows. That is the projection of the negative gradient onto the cone of feasible directions.
    `at_low` and `at_high` flag the constraints that are at their lower and upper limits, and the
    two arrays in `bounds` flag the variables likewise. Equalities are always active.
    """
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
    """Return a flat gradient as a pytree with the structure of `like` and the updates' dtypes."""
    leaves = jax.tree.leaves(form.functions.variables(gradient))
    typed = [leaf.astype(dtype) for leaf, dtype in zip(leaves, dtypes[1], strict=True)]
    return jax.tree.unflatten(jax.tree.structure(like), typed)


def _holding(limits: Limits, multipliers: Array) -> Limits:
    """Return limits that fix each constraint with a nonzero multiplier at its active limit."""
    low = xp.where(multipliers < 0, limits.high, limits.low)
    return replace(limits, low=low, high=xp.where(multipliers > 0, limits.low, limits.high))


def _balance(
    dtypes: Dtypes, form: Form, params: PyTree, tol: Array, grads: PyTree
) -> tuple[PyTree, PyTree, Limits]:
    """Return the Lagrangian's gradient, its multipliers, and the limits for `_restore` to meet.

    In those limits, the constraints and bounds that the gradient presses against are equalities.
    """
    limits, x = form.limits, form.limits.clip(ravel(params, form.dtype))
    values, jacobian = values_and_jacobian(form, x)
    # A constraint whose gradient is not finite, such as a norm at zero, balances nothing.
    jacobian = xp.where(xp.isfinite(jacobian).all(axis=1)[:, None], jacobian, 0)
    rounding = _rounding(dtypes, x)
    near = ACTIVE_MARGIN * row_tolerances(form, x, values, jacobian, tol) + abs(jacobian) @ rounding
    active = values - limits.low <= near, limits.high - values <= near
    bounds = _on_bounds(form, x, rounding)
    gradient, multipliers = _unbalanced(form, ravel(grads, form.dtype), jacobian, *active, *bounds)
    # Nothing is held at an infeasible point, since that might leave no way back to feasibility.
    feasible = (limits.violations(values) <= near).all()
    pressed = feasible & (bounds[0] | bounds[1]) & (gradient == 0)
    lower = xp.where(pressed & bounds[1], limits.upper, limits.lower)
    upper = xp.where(pressed & ~bounds[1], limits.lower, limits.upper)
    held = _holding(replace(limits, lower=lower, upper=upper), multipliers * feasible)
    return _as(grads, dtypes, form, gradient), form.functions.by_constraint(multipliers), held


def _restore(
    dtypes: Dtypes, form: Form, params: PyTree, tol: Array, updates: PyTree, held: Limits
) -> tuple[PyTree, Array]:
    """Change the updates so that they meet the `held` limits, and return them with the violation.

    An update that is not finite is passed on to the parameters, as is usual in Optax. To drop it
    would stop the training without anyone noticing.
    """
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
    """Return the Lagrangian's gradient on a minibatch, and the new multipliers and estimates.

    The gradient uses the old multipliers. They then move a fraction of the way towards those that
    would balance this batch, by a fit to the running estimate of the Jacobian. A fit to the batch's
    own Jacobian would be biased, since the noise of that Jacobian is also in the residual.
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
    """Rebuild the `Running` estimate from the state, which leaves out its empty arrays."""
    return Running(**_updated(Running.none(form, estimates["x"])._asdict(), estimates))


def _updated(old: dict[str, Array], new: dict[str, Array]) -> dict[str, Array]:
    """Return `old` with the values that `new` has for its keys. No key is added."""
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
    """Project a minibatch's update onto the linearisation of the estimated constraints.

    The linearisation is only trusted nearby, so the correction is no longer than the proposed
    update plus `RATE` times max(‖x‖, 1). The result is the new updates, the estimated violation
    after them, and the estimates with a new pressure. The pressure is the constraint's multiplier,
    or that of the projection where the multiplier is zero.
    """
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
    """Return the Lagrangian as a function of the parameters, for the line search of an optimiser.

    A constant is added so that it equals the objective at `params`. Its argument is clipped to the
    bounds, so that the user's functions are never evaluated outside them.
    """
    constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
    lower, upper = flat_bounds(problem, params)

    def weighted(params: PyTree) -> Array:
        values = [constraint.function(params, *problem.args) for constraint in constraints]
        return ravel(multipliers, lower.dtype) @ ravel(values, lower.dtype)

    here = weighted(params)

    @wraps(objective)  # Optax inspects the signature to see which keywords to pass
    def function(moved: PyTree, *args: Any, **keywords: Any) -> Array:
        flat = ravel(moved, lower.dtype)
        # `jnp.clip` is avoided because its derivative is 1/2 exactly on a bound.
        inside = unravel(
            jnp.where(flat < lower, lower, jnp.where(flat > upper, upper, flat)), moved
        )
        return objective(inside, *args, **keywords) - (weighted(inside) - here)

    return function
