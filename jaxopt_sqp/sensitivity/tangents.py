"""The rule for the derivative of a solution.

With C the Jacobian of the rows (constraints, then bounds) and y their multipliers, the conditions
∇f − Cᵀy = 0 and row = limit on the active set give one symmetric linear system for (dx, dy).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_sqp.algebra.choice import best_view, by_stage, examining_view
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.execute import Stepwise
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.methods.interior.central_path import Relaxed, relax
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.sensitivity.ending import Ending, obstacle_of, ran_out, warn_of
from jaxopt_sqp.sensitivity.system import KKTSystem, Where, system_at
from jaxopt_sqp.traces.deferred import defer
from jaxopt_sqp.traces.kernel.primitive import fuse

Result = TypeVar("Result")


class _Settings(NamedTuple):
    tol: Array
    smoothing: Array | None
    ending: Ending


def with_derivatives(
    form: Form,
    solution: Solution,
    ending: Ending,
    tol: Array,
    smoothing: Array | None,
    stepwise: Stepwise | None,
) -> Solution:
    """A flat solution that has none, with derivatives by everything that the form holds."""
    if mode.is_stepwise():
        return solution
    execution = mode.execution()

    @jax.custom_jvp
    def attach(form: Form, solution: Solution, settings: _Settings) -> Solution:
        return solution

    @partial(attach.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Form, Solution, _Settings], tangents: PyTree) -> tuple[Solution, Solution]:
        (form, _, settings), change = primals, tangents[0]
        solution = attach(*primals)  # so that higher derivatives see it move
        zeros = jax.tree.map(_zero_tangent, solution)
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(change)):
            return solution, zeros
        with mode.tracing(execution):
            return solution, replace(zeros, **_tangents(form, change, solution, settings, stepwise))

    return attach(form, solution, _Settings(*lax.stop_gradient((tol, smoothing)), ending))


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _view(form: Form, stepwise: bool) -> Form:
    if form.layout.calls_python:  # it would take a whole matrix of differences for each product
        return best_view(form)
    if by_stage(form) and form.functions.needs_differences:
        return best_view(replace(form, algebra="sparse"))
    form = form if by_stage(form) else examining_view(form)
    formulas = all(function.is_plain for function in form.functions) and not form.layout.is_costly
    if stepwise and formulas and type(form) is DenseForm:
        # For one Hessian, shortcuts would save less than their audit takes to compile.
        return form.with_functions(layout=form.layout.plain)
    return form


def _aside(stepwise: Stepwise | None, task: Callable[..., Result], *args: PyTree) -> Result:
    """A task on numbers that have no derivative."""
    return stepwise(task, None, *args) if stepwise else fuse(partial(task, None, *args))


def _first_state(_: None, form: Form, tol: Array) -> tuple[PyTree, Array | None]:
    posed = form.with_first_state(tol)
    return posed.limits.first_state, posed.functions.offsets


def _relax(_: None, form: Form, *args: Array) -> Relaxed:
    return relax(form, *args)


def _cut_off(form: Form, change: Form, success: Array) -> tuple[Form, Form]:
    """A failed member of a batch is cut off on both sides of the linear map, and by selection:
    multiplying by zero would let its NaNs through to parameters that the batch shares."""
    stated, closed_over = lax.stop_gradient(form), form.layout.closed_over
    form = jax.tree.map(lambda a: jnp.where(success, a, lax.stop_gradient(a)), form)
    # What the functions closed over has no derivative, and would be copied for each member.
    both = enumerate(zip(stated.functions.given, form.functions.given, strict=True))
    form = form.with_functions(given=[a if i in closed_over else b for i, (a, b) in both])
    return form, jax.tree.map(partial(_masked, success), change)


def _where(form: Form, solution: Solution, settings: _Settings, stepwise: Stepwise | None) -> Where:
    """For a form without derivatives. The point moves with the solution, for higher orders."""
    tol, smoothing, ending = settings
    unsolved, multipliers = ran_out(solution, ending), solution.multipliers
    sides, own = ending.subproblem or (None, None)
    if own is not None:
        multipliers += lax.stop_gradient(jnp.where(unsolved, own - multipliers, 0))
    x = solution.x / form.scale
    rows = form.limits.stack(multipliers, solution.bound_multipliers * form.scale)
    if smoothing is None:
        return Where(x, rows, tol, None, unsolved, sides)
    at, duals = lax.stop_gradient((x, rows))
    relaxed = _aside(stepwise, _relax, form, at, duals, smoothing)
    x, rows = x + (relaxed.x - at), rows + (relaxed.pairs.multipliers - duals)
    return Where(x, rows, tol, relaxed, unsolved, sides)


def _tangents(
    form: Form, change: Form, solution: Solution, settings: _Settings, stepwise: Stepwise | None
) -> dict[str, Array]:
    form, (tol, _, ending) = _view(form, stepwise is not None), settings
    if form.layout.first_state is not None and isinstance(change.limits.low, SymbolicZero):
        first, offsets = _aside(stepwise, _first_state, lax.stop_gradient(form), tol)
        limits = replace(form.limits, first_state=first)
        form = replace(form.with_functions(offsets=offsets), limits=limits)
    stated, obstacle = lax.stop_gradient(form), obstacle_of(solution, ending)
    if stepwise and stepwise.nested:  # where `solve` does not see the numbers
        obstacle = defer(warn_of, obstacle, obstacle)
    success = obstacle == 0
    frozen = (stated if stepwise else stated.with_constants()).in_units(ending.units)
    form, change = _cut_off(form, change, success)
    form, where = form.in_units(ending.units), _where(frozen, solution, settings, stepwise)
    system = system_at(stated, frozen, lax.stop_gradient(where), stepwise)

    scale, rows = form.scale, where.rows
    gradient, values, value = form.functions.parameter_tangents(
        change.functions.given, where.x, rows[: form.m]
    )
    moved = form.limits.stack(values, form.number(0))
    low, high = _limit_tangents(form, change)
    step, multipliers = _solve_linearised(
        form, where, system, gradient, (low - moved, high - moved)
    )
    found = {
        "x": step * scale,
        "value": value + (rows * (jnp.where(rows > 0, low, high) - moved)).sum(),
        "multipliers": multipliers[: form.m],
        "bound_multipliers": multipliers[form.m :] / scale if form.limits.bounded else 0 * step,
    }
    # A derivative has no status, and a zero would pass for an answer.
    one = jnp.ones_like(solution.value)  # whose type names the mesh, as `vmap` needs
    factor = jnp.where(system.agreed | ~success, one, np.nan)
    return {name: jnp.where(success, factor * tangent, 0) for name, tangent in found.items()}


def _masked(success: Array, tangent: Array | SymbolicZero) -> Array | None:
    if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
        return None
    return jnp.where(success, tangent, 0)


def _limit_tangents(form: Form, change: Form) -> tuple[Array, ...]:
    zero, per_row = form.number(0), form.limits.stack(form.number(1), form.scale)
    both = (change.limits.low, change.limits.lower), (change.limits.high, change.limits.upper)
    return tuple(
        form.limits.stack(*(zero if a is None else a for a in pair)) / per_row for pair in both
    )


def _solve_linearised(
    form: Form, where: Where, system: KKTSystem, gradient: Array, limits: tuple[Array, Array]
) -> tuple[Array, Array]:
    """dx and dy, given the change in the Lagrangian's gradient and in each row's two limits."""
    sides, (point, hessian, weights) = system.sides, where.matrices(form)
    push, pull = partial(form.push_rows, point.jacobian), partial(form.pull_rows, point.jacobian)
    targets = jnp.where(sides > 0, limits[0], jnp.where(sides < 0, limits[1], 0))
    if weights is not None:
        pulled = weights[0] * limits[0] + weights[1] * limits[1]
        gradient -= pull(pulled)

    def product(vector: Array) -> Array:
        step, duals = vector[: form.n], jnp.where(sides != 0, vector[form.n :], 0)
        total = duals if weights is None else duals - weights.sum(axis=0) * push(step)
        top = form.curve(hessian, step) - pull(total)
        return jnp.concatenate([top, jnp.where(sides != 0, -push(step), 0)])

    right = -jnp.concatenate([gradient, targets])
    found = lax.custom_linear_solve(product, right, lambda _, b: system.inverse(b), symmetric=True)
    step, duals = jnp.split(found, [form.n])
    if weights is not None:
        duals += pulled - (weights[0] + weights[1]) * push(step)
    return step, duals
