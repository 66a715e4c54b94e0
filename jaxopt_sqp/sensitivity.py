"""Derivatives of the solution, by implicit differentiation of the KKT conditions.

With C the Jacobian of the rows (constraints, then bounds) and y their multipliers, the conditions
∇f − Cᵀy = 0 and row = limit on the active set give one symmetric linear system for (dx, dy).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_sqp.backend.arrays import solver_settings
from jaxopt_sqp.backend.kernel import fuse
from jaxopt_sqp.methods.iterate import Request
from jaxopt_sqp.parts.relaxation import Relaxed, relax
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.problem.regularity import active_sides, factorise_at
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.qp.program import Factor


def differentiable(
    run: Callable[[Form, Request], Solution], form: Form, request: Request, smoothing: Any
) -> Solution:
    """`run(form, request)`, with derivatives by everything that the form holds."""

    @jax.custom_jvp
    def solved(form: Form, request: Request, smoothing: Any) -> Solution:
        return run(form, request)

    @partial(solved.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        (form, request, smoothing), change = primals, tangents[0]
        solution = solved(form, request, smoothing)
        zeros = jax.tree.map(_zero_tangent, solution)
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(change)):
            return solution, zeros
        with solver_settings():
            found = _tangents(form, change, solution, lax.stop_gradient((request.tol, smoothing)))
        return solution, replace(zeros, **found)

    return solved(form, request, smoothing)


def _zero_tangent(value: Any) -> Any:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _tangents(form: Form, change: Form, solution: Solution, settings: Any) -> dict[str, Array]:
    form.check_differentiable()
    (tol, smoothing), success = settings, solution.success
    # A failed member of a batch is cut off on both sides of the linear map, and by selection:
    # multiplying by zero would let its NaNs through to parameters that the batch shares.
    form = jax.tree.map(lambda a: jnp.where(success, a, lax.stop_gradient(a)), form)
    change = jax.tree.map(partial(_masked, success), change)
    x, rows = solution.x, form.stack(solution.multipliers, solution.bound_multipliers)
    frozen, at, prices = lax.stop_gradient((form, x, rows))
    relaxed = None
    if smoothing is not None:
        relaxed = fuse(lambda: relax(frozen, at, prices, smoothing), form.layout.execution)
        # The derivative is taken at the relaxed point, and moves with x for higher orders.
        x, rows = x + (relaxed.x - at), rows + (relaxed.multipliers - prices)

    gradient, values, value = form.parameter_tangents(change.captured, x, rows[: form.m])
    moved = form.stack(values, form.number(0))
    low, high = _limit_tangents(form, change)
    step, multipliers = _solve_linearised(
        form, x, rows, tol, relaxed, gradient, (low - moved, high - moved)
    )
    found = {
        "x": step,
        "value": value + rows @ (jnp.where(rows > 0, low, high) - moved),
        "multipliers": multipliers[: form.m],
        "bound_multipliers": multipliers[form.m :] if form.layout.bounded else 0 * step,
    }
    return {name: jnp.where(success, tangent, 0) for name, tangent in found.items()}


def _masked(success: Array, tangent: Any) -> Array | None:
    if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
        return None
    return jnp.where(success, tangent, 0)


def _limit_tangents(form: Form, change: Any) -> tuple[Array, ...]:
    pairs = (change.low, change.lower), (change.high, change.upper)
    return tuple(form.stack(*(form.number(0) if a is None else a for a in pair)) for pair in pairs)


def _solve_linearised(
    form: Form,
    x: Array,
    rows: Array,
    tol: Array,
    relaxed: Relaxed | None,
    gradient: Array,
    limits: tuple[Array, Array],
) -> tuple[Array, Array]:
    """dx and dy, given the change in the Lagrangian's gradient and in each row's two limits."""

    def matrices(form: Form, x: Array, rows: Array) -> tuple[Any, Array, Any]:
        point = form.linearise(x, form.number(0), form.constraints(x))
        hessian = form.hessian(x, rows[: form.m])
        if relaxed is None:
            return point, hessian, None
        springs = relaxed.stiffness(form.step_limits(point))
        return point, form.stiffen(hessian, point.jacobian, springs[0] + springs[1]), springs

    frozen = lax.stop_gradient((form, x, rows))

    def factorise() -> tuple[Factor, Array]:
        point, hessian, _ = matrices(*frozen)
        sides = active_sides(frozen[0], point, frozen[2], tol)
        if relaxed is not None:
            sides = jnp.where(frozen[0].equality_rows, sides, 0)
        return factorise_at(frozen[0], point, hessian, sides != 0), sides

    factor, sides = fuse(factorise, form.layout.execution)
    point, hessian, springs = matrices(form, x, rows)
    push, pull = partial(form.push_rows, point.jacobian), partial(form.pull_rows, point.jacobian)
    targets = jnp.where(sides > 0, limits[0], jnp.where(sides < 0, limits[1], 0))
    if springs is not None:
        pulled = springs[0] * limits[0] + springs[1] * limits[1]
        gradient -= pull(pulled)

    def product(vector: Array) -> Array:
        step, prices = vector[: form.n], jnp.where(sides != 0, vector[form.n :], 0)
        top = form.curve(hessian, step) - pull(prices)
        return jnp.concatenate([top, jnp.where(sides != 0, -push(step), 0)])

    def inverse(_: Any, right: Array) -> Array:
        solve = partial(_pseudo_solve, factor, -right[: form.n], -right[form.n :])
        return jnp.concatenate(fuse(solve, form.layout.execution))

    right = -jnp.concatenate([gradient, targets])
    step, prices = jnp.split(
        lax.custom_linear_solve(product, right, inverse, symmetric=True), [form.n]
    )
    if springs is not None:
        prices += pulled - (springs[0] + springs[1]) * push(step)
    return step, prices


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
