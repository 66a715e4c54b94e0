"""Derivatives of the solution, by implicit differentiation of the KKT conditions.

With C the Jacobian of the rows (constraints, then bounds) and y their multipliers, the conditions
∇f − Cᵀy = 0 and row = limit on the active set give one symmetric linear system for (dx, dy).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_sqp.algebra.choice import best_view, by_stage, examining_view
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.krylov import to_tolerance
from jaxopt_sqp.algebra.qp import Factor
from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.methods.interior.central_path import Relaxed, relax
from jaxopt_sqp.optimality.audit import Claim, agrees, claim_at
from jaxopt_sqp.optimality.regularity import active_sides, factorise_at
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.problem.units import Units
from jaxopt_sqp.traces.kernel.primitive import fuse


class Ending(NamedTuple):
    """What the derivative needs to know of how a solve ended."""

    units: Units
    smooth: Array  # not on a kink


class _Settings(NamedTuple):
    tol: Array
    smoothing: Array | None
    ending: Ending


def with_derivatives(
    form: Form, solution: Solution, ending: Ending, tol: Array, smoothing: Array | None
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
            return solution, replace(zeros, **_tangents(form, change, solution, settings))

    return attach(form, solution, _Settings(*lax.stop_gradient((tol, smoothing)), ending))


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _tangents(
    form: Form, change: Form, solution: Solution, settings: _Settings
) -> dict[str, Array]:
    for function in form.functions:
        if not function.second_modes:
            raise TypeError(
                "The derivative of a solution needs second derivatives, but JAX cannot "
                f"differentiate {function.name} twice. Use `lax.stop_gradient` on what goes "
                "into `solve` if its derivative is not needed."
            )
    # A black box would take a whole matrix of differences for each product.
    form = best_view(form) if by_stage(form) or form.layout.calls_python else examining_view(form)
    tol, smoothing, (units, smooth) = settings
    if form.layout.first_state is not None and isinstance(change.limits.low, SymbolicZero):
        posed = partial(lax.stop_gradient(form).with_first_state, tol)
        first, offsets = fuse(lambda: ((own := posed()).limits.first_state, own.functions.offsets))
        limits = replace(form.limits, first_state=first)
        form = replace(form.with_functions(offsets=offsets), limits=limits)
    success, frozen = solution.success & smooth, lax.stop_gradient(form).with_constants()
    # A failed member of a batch is cut off on both sides of the linear map, and by selection:
    # multiplying by zero would let its NaNs through to parameters that the batch shares.
    stated, closed_over = lax.stop_gradient(form), form.layout.closed_over
    form = jax.tree.map(lambda a: jnp.where(success, a, lax.stop_gradient(a)), form)
    # What the functions closed over has no derivative, and would be copied for each member.
    both = enumerate(zip(stated.functions.given, form.functions.given, strict=True))
    form = form.with_functions(given=[a if i in closed_over else b for i, (a, b) in both])
    change = jax.tree.map(partial(_masked, success), change)
    form, scale = form.in_units(units), units.scale
    x = solution.x / scale
    rows = form.limits.stack(solution.multipliers, solution.bound_multipliers * scale)
    frozen, (at, duals) = frozen.in_units(units), lax.stop_gradient((x, rows))
    relaxed = None
    if smoothing is not None:
        relaxed = fuse(lambda: relax(frozen, at, duals, smoothing))
        # The derivative is taken at the relaxed point, and moves with x for higher orders.
        x, rows = x + (relaxed.x - at), rows + (relaxed.pairs.multipliers - duals)

    gradient, values, value = form.functions.parameter_tangents(
        change.functions.given, x, rows[: form.m]
    )
    moved = form.limits.stack(values, form.number(0))
    low, high = _limit_tangents(form, change)
    step, multipliers, claim = _solve_linearised(
        form, frozen, x, rows, tol, relaxed, gradient, (low - moved, high - moved)
    )
    found = {
        "x": step * scale,
        "value": value + (rows * (jnp.where(rows > 0, low, high) - moved)).sum(),
        "multipliers": multipliers[: form.m],
        "bound_multipliers": multipliers[form.m :] / scale if form.limits.bounded else 0 * step,
    }
    # A derivative has no status, and a zero would pass for an answer.
    one = jnp.ones_like(solution.value)  # whose type names the mesh, as `vmap` needs
    factor = jnp.where(agrees(stated, claim) | ~success, one, np.nan)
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
    form: Form,
    frozen: Form,
    x: Array,
    rows: Array,
    tol: Array,
    relaxed: Relaxed | None,
    gradient: Array,
    limits: tuple[Array, Array],
) -> tuple[Array, Array, Claim | None]:
    """dx and dy, given the change in the Lagrangian's gradient and in each row's two limits.

    `frozen` is the form without derivatives. The claim is that of the matrices.
    """

    def matrices(form: Form, x: Array, rows: Array) -> tuple[Point, Array, Array | None]:
        point = form.point_at(x)
        hessian = form.hessian(x, rows[: form.m])
        return point, hessian, relaxed and relaxed.weights(form.limits.step_limits(point))

    at, multipliers = lax.stop_gradient((x, rows))

    def factorise() -> tuple[Factor, Array, Claim | None]:
        point, hessian, weights = matrices(frozen, at, multipliers)
        sides = active_sides(frozen, point, multipliers, tol)
        claim = claim_at(frozen, point, tol, (hessian, multipliers[: form.m]))
        if weights is None:
            return factorise_at(frozen, point, hessian, sides != 0), sides, claim
        sides = jnp.where(frozen.limits.equality_rows, sides, 0)
        return (factorise_at(frozen, point, hessian, sides != 0, weights.sum(axis=0)), sides, claim)

    factor, sides, claim = fuse(factorise)
    factor = to_tolerance(factor, tol)
    point, hessian, weights = matrices(form, x, rows)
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

    def inverse(_: object, right: Array) -> Array:
        solve = partial(_pseudo_solve, factor, -right[: form.n], -right[form.n :])
        return jnp.concatenate(fuse(solve))

    right = -jnp.concatenate([gradient, targets])
    step, duals = jnp.split(
        lax.custom_linear_solve(product, right, inverse, symmetric=True), [form.n]
    )
    if weights is not None:
        duals += pulled - (weights[0] + weights[1]) * push(step)
    return step, duals, claim


def _pseudo_solve(factor: Factor, gradient: Array, targets: Array) -> tuple[Array, Array]:
    """Solve the KKT system, leaving out tangent directions that have no curvature.

    Such a system was factorised with a shift δ. Applying δ(H + δ)⁻¹ keeps a flat direction as it
    is and shrinks one of curvature h by δ/h. So the sum below has no part along the first, and is
    right to second order in δ/h along the second.
    """
    first = factor.solve(gradient, targets)

    def filtered() -> tuple[Array, Array]:
        second = factor.solve(-factor.shift * first[0], jnp.zeros_like(targets))
        third = factor.solve(-factor.shift * second[0], jnp.zeros_like(targets))
        return jax.tree.map(lambda a, b, c: a + b - 2 * c, first, second, third)

    return lax.cond(factor.shift > 0, filtered, lambda: first)
