"""The JVP rule that gives a solution its derivative, by the implicit function theorem.

A *row* is a constraint or a variable with bounds. With C the Jacobian of the rows (constraints,
then bounds) and y their multipliers, the conditions ∇f − Cᵀy = 0 and row = limit on the active set
give one symmetric linear system for (dx, dy).

A *form* is the problem's flat functions and limits. It is a pytree whose leaves are the problem's
data, and `change` is always the form that holds their tangents. `stepwise` is a handle that runs
tasks on NumPy from inside JAX code, or None if everything is compiled.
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
from jaxopt_sqp.algebra.qp import at_sides
from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import GOLDEN_RATIO, PyTree, finite_or_zero
from jaxopt_sqp.methods.interior.central_path import Relaxed, relax
from jaxopt_sqp.optimality.doubts import Change
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.sensitivity.ending import Termination, obstacle_of, ran_out, warn_of, with_doubt
from jaxopt_sqp.sensitivity.system import Where, system_at
from jaxopt_sqp.traces.deferred import defer
from jaxopt_sqp.traces.kernel.primitive import fuse

Result = TypeVar("Result")


class _Settings(NamedTuple):
    """The inputs of the rule that are not differentiated."""

    tol: Array
    smoothing: Array | None  # the barrier parameter μ of a smoothed derivative, or None
    ending: Termination


def with_derivatives(
    form: Form,
    solution: Solution,
    ending: Termination,
    tol: Array,
    smoothing: Array | None,
    stepwise: Stepwise | None,
) -> tuple[Solution, Array]:
    """Attach to a flat solution its derivatives with respect to all the data in the form.

    The solution must come without derivatives of its own. The second result is the value of a
    `Doubt`, which is `NONE` unless a derivative is taken.
    """
    if mode.is_stepwise():
        return solution, 0 * solution.status
    execution = mode.execution()

    @jax.custom_jvp
    def attach(form: Form, solution: Solution, settings: _Settings) -> tuple[Solution, Array]:
        return solution, 0 * solution.status

    @partial(attach.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Form, Solution, _Settings], tangents: PyTree) -> tuple[PyTree, PyTree]:
        (form, _, settings), change = primals, tangents[0]
        # Calling `attach` again gives the solution a derivative inside this rule, for higher
        # orders.
        solution, doubt = attach(*primals)
        zeros, still = jax.tree.map(_zero_tangent, (solution, doubt))
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(change)):
            return (solution, doubt), (zeros, still)
        with mode.tracing(execution):
            found, own = _tangents(form, change, solution, settings, stepwise)
        return (solution, doubt + own), (replace(zeros, **found), still)

    return attach(form, solution, _Settings(*lax.stop_gradient((tol, smoothing)), ending))


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _view(form: Form, stepwise: bool) -> Form:
    """Return the form with the algebra (dense, sparse and so on) that suits the derivative."""
    # A black box never gets a Hessian that exists only as products, since each product would take a
    # whole matrix of finite differences.
    if form.layout.calls_python:
        return best_view(form)
    if by_stage(form) and form.functions.needs_differences:
        return best_view(replace(form, algebra="sparse"))
    form = form if by_stage(form) else examining_view(form)
    formulas = (
        all(f.is_plain and not f.is_taped for f in form.functions) and not form.layout.is_costly
    )
    if stepwise and formulas and type(form) is DenseForm:
        # For a single Hessian, the shortcuts (faster replacements for JAX's own derivatives) would
        # save less time than it takes to compile the check on them.
        return form.with_functions(layout=form.layout.plain)
    return form


def _aside(stepwise: Stepwise | None, task: Callable[..., Result], *args: PyTree) -> Result:
    """Run a task whose arguments have no derivative, either stepwise or as compiled code."""
    return stepwise(task, None, *args) if stepwise else fuse(partial(task, None, *args))


def _first_state(_: None, form: Form, tol: Array) -> tuple[PyTree, Array | None]:
    """Return a control problem's given first state, and the offsets for derivatives beside it."""
    posed = form.with_first_state(tol)
    return posed.limits.first_state, posed.functions.offsets


def _relax(_: None, form: Form, *args: Array) -> Relaxed:
    """Return the point on the central path at which a smoothed derivative is taken."""
    return relax(form, *args)


def _cut_off(form: Form, change: Form, success: Array) -> tuple[Form, Form]:
    """Return the form and its tangents, with the derivatives cut off if the solve has failed.

    A failed member of a batch is cut off on both sides of the linear map. That is done with
    `where`, because multiplying by zero would let its NaNs through to parameters that the batch
    shares.
    """
    stated, closed_over = lax.stop_gradient(form), form.layout.closed_over
    form = jax.tree.map(lambda a: jnp.where(success, a, lax.stop_gradient(a)), form)
    # The arrays that the functions closed over are left as they are. They have no derivative, and
    # `where` would copy them for each member of a batch.
    both = enumerate(zip(stated.functions.given, form.functions.given, strict=True))
    form = form.with_functions(given=[a if i in closed_over else b for i, (a, b) in both])
    return form, jax.tree.map(partial(_masked, success), change)


def _where(form: Form, solution: Solution, settings: _Settings, stepwise: Stepwise | None) -> Where:
    """Return the point and the multipliers at which the KKT conditions are linearised.

    The form must have no derivatives. The result keeps those of the solution, so that higher
    derivatives see the point move.
    """
    tol, smoothing, ending = settings
    unsolved, multipliers = ran_out(solution, ending), solution.multipliers
    solved = (obstacle_of(solution, ending) == 0) & ~unsolved
    sides, own = ending.subproblem or (jnp.zeros(form.rows, jnp.int32), None)
    if own is not None:
        multipliers += lax.stop_gradient(jnp.where(unsolved, own - multipliers, 0))
    x = (solution.x if ending.offset is None else solution.x + ending.offset) / form.scale
    rows = form.limits.stack(multipliers, solution.bound_multipliers * form.scale)
    if smoothing is None:
        return Where(x, rows, tol, None, solved, sides)
    at, duals = lax.stop_gradient((x, rows))
    relaxed = _aside(stepwise, _relax, form, at, duals, smoothing)
    x, rows = x + (relaxed.x - at), rows + (relaxed.pairs.multipliers - duals)
    return Where(x, rows, tol, relaxed, solved, sides)


def _tangents(
    form: Form, change: Form, solution: Solution, settings: _Settings, stepwise: Stepwise | None
) -> tuple[dict[str, Array], Array]:
    """Return the tangents of the solution's fields by name, and the value of a `Doubt` about them.

    The tangents are zero if the solve failed, and NaN if the matrices disagree with JAX's own.
    """
    form, (tol, _, ending) = _view(form, stepwise is not None), settings
    if form.layout.first_state is not None and isinstance(change.limits.low, SymbolicZero):
        first, offsets = _aside(stepwise, _first_state, lax.stop_gradient(form), tol)
        limits = replace(form.limits, first_state=first)
        form = replace(form.with_functions(offsets=offsets), limits=limits)
    stated, obstacle = lax.stop_gradient(form), obstacle_of(solution, ending)
    # A solve inside another problem's function is traced, so `solve` cannot see the obstacle. The
    # warning is given from here instead, once the numbers are known.
    if stepwise and stepwise.nested:
        obstacle = defer(warn_of, obstacle, obstacle)
    success = obstacle == 0
    frozen = (stated if stepwise else stated.with_constants()).in_units(ending.units)
    where = _where(frozen, solution, settings, stepwise)
    probe = _probe(stated, change, ending, lax.stop_gradient(where))
    found, inverse = system_at(stated, frozen, lax.stop_gradient(where), probe, stepwise)
    # In a stepwise solve, `solve` does not see this rule's doubt, so the warning is given from
    # here. The result of `warn_of` is never positive, and is used only to keep the call in the
    # trace.
    if stepwise:
        doubt = with_doubt(0 * obstacle, found.doubt)
        success = success & (defer(warn_of, doubt, doubt) <= 0)

    form, change = _cut_off(form, change, success)
    form, rows = form.in_units(ending.units), where.rows
    where = where._replace(rows=rows + (found.multipliers - lax.stop_gradient(rows)))
    right, value = _linearised(form, change, where)
    step, multipliers = _solve_linearised(form, where, found.sides, inverse, right)
    tangents = {
        "x": step * form.scale,
        "value": value + (where.rows * jnp.where(where.rows > 0, *right[1:])).sum(),
        "multipliers": multipliers[: form.m],
        "bound_multipliers": multipliers[form.m :] / form.scale
        if form.limits.bounded
        else 0 * step,
    }
    one = jnp.ones_like(solution.value)  # an array whose type names the mesh, as `vmap` needs
    factor = jnp.where(found.agreed | ~success, one, np.nan)
    return {name: jnp.where(success, factor * a, 0) for name, a in tangents.items()}, found.doubt


def _linearised(form: Form, change: Form, where: Where) -> tuple[Change, Array]:
    """Return what a change of the data does to the KKT conditions and the objective, at fixed x."""
    gradient, values, value = form.functions.parameter_tangents(
        change.functions.given, where.x, where.rows[: form.m]
    )
    moved = form.limits.stack(values, form.number(0))
    low, high = _limit_tangents(form, change)
    return (gradient, low - moved, high - moved), value


def _probe(form: Form, change: Form, ending: Termination, where: Where) -> Change | None:
    """Return what an arbitrary change of the differentiated data does to the KKT conditions.

    The accuracy of the derivative is judged on this change. The result is None for a smoothed
    derivative, and where the change would cost a whole matrix of derivatives or of finite
    differences.
    """
    if where.relaxed is not None or not all(function.is_plain for function in form.functions):
        return None

    def arbitrary(value: Array, tangent: Array | SymbolicZero) -> Array | None:
        """Return an irregular change as large as the value, or None if it is not differentiated."""
        if _is_zero(tangent):
            return None
        angles = 2 * np.pi * GOLDEN_RATIO * jnp.arange(1, value.size + 1, dtype=value.dtype)
        magnitudes = finite_or_zero(abs(value))
        return jnp.where(magnitudes.any(), magnitudes, 1) * jnp.cos(angles).reshape(value.shape)

    def together(name: str) -> Array | None:
        """Return a change of the limits with this name, or None if they are not differentiated.

        Equal limits get equal changes, since they usually come from one number.
        """
        value, tangent = getattr(form.limits, name), getattr(change.limits, name)
        return None if _is_zero(tangent) else 1 + finite_or_zero(abs(value))

    given = list(map(arbitrary, form.functions.given, change.functions.given))
    limits: dict[str, PyTree] = {name: together(name) for name in ("lower", "upper", "low", "high")}
    change = replace(change.with_functions(given=given), limits=replace(change.limits, **limits))
    return _linearised(form.in_units(ending.units), change, where)[0]


def _is_zero(tangent: Array | SymbolicZero) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _masked(success: Array, tangent: PyTree) -> Array | None:
    """Return the tangent, made zero if the solve has failed, or None if it is a symbolic zero."""
    return None if _is_zero(tangent) else jnp.where(success, tangent, 0)


def _limit_tangents(form: Form, change: Form) -> tuple[Array, ...]:
    """Return the tangents of every row's lower and upper limit, in scaled variables."""
    zero, per_row = form.number(0), form.limits.stack(form.number(1), form.scale)
    both = (change.limits.low, change.limits.lower), (change.limits.high, change.limits.upper)
    return tuple(
        form.limits.stack(*(zero if a is None else a for a in pair)) / per_row for pair in both
    )


def _solve_linearised(
    form: Form, where: Where, sides: Array, inverse: Callable[[Array], Array], change: Change
) -> tuple[Array, Array]:
    """Return dx and dy, given the changes of the Lagrangian's gradient and of each row's limits.

    `inverse` solves the KKT system. It is wrapped in `lax.custom_linear_solve`, so that JAX can
    transpose and differentiate the solve without looking inside it.
    """
    (gradient, *limits), (point, hessian, weights) = change, where.matrices(form)
    push, pull = partial(form.push_rows, point.jacobian), partial(form.pull_rows, point.jacobian)
    targets = at_sides(sides, *limits)
    if weights is not None:
        pulled = weights[0] * limits[0] + weights[1] * limits[1]
        gradient -= pull(pulled)

    def product(vector: Array) -> Array:
        step, duals = vector[: form.n], jnp.where(sides != 0, vector[form.n :], 0)
        total = duals if weights is None else duals - weights.sum(axis=0) * push(step)
        top = form.curve(hessian, step) - pull(total)
        return jnp.concatenate([top, jnp.where(sides != 0, -push(step), 0)])

    right = -jnp.concatenate([gradient, targets])
    found = lax.custom_linear_solve(product, right, lambda _, b: inverse(b), symmetric=True)
    step, duals = jnp.split(found, [form.n])
    if weights is not None:
        duals += pulled - (weights[0] + weights[1]) * push(step)
    return step, duals
