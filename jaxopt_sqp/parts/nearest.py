"""The nearest feasible point, for many variables and few constraints.

Each linearised problem is solved in its dual, which has one unknown for each constraint: the point
is clip(target + Jᵀλ), and Newton's method finds λ.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import all_finite, count, epsilon, largest, norm, sizes
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.qp.active_set import solve_dense
from jaxopt_sqp.qp.basis import Rows
from jaxopt_sqp.qp.program import QP

# Aiming at the target converges only if that is near, compared with the constraints' curvature. So
# after this many linearisations the rest aim at feasibility alone.
AIMED_STEPS, MAX_STEPS = 12, 60
MAX_DUAL_STEPS, BISECTIONS = 30, 30
# A sum over many variables rounds more than one term does, and less than all of them together.
ROUNDINGS = 2


def nearest_feasible(form: Form, target: Array, tol: Array) -> tuple[Array, tuple[Array, Array]]:
    """Returns the point, its violation, and whether that is within the tolerance."""
    start = jnp.clip(target, form.lower, form.upper)
    if not form.m:
        return start, (form.number(0), jnp.asarray(True))

    def iterate(carry: Any) -> Any:
        x, _, _, _, moved, steps = carry
        values, jacobian = form.constraints(x), form.jacobian(x)
        noise = ROUNDINGS * epsilon(x) * (jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(values))
        norms = form.row_norms(jacobian)
        allowed = jnp.maximum(tol * jnp.where(norms > 0, jnp.minimum(norms, 1), 1), noise)
        violations = form.violations(values)
        feasible = (violations <= allowed).all()
        settled = (moved <= jnp.sqrt(tol) * norm(target - x)) | (steps >= AIMED_STEPS)
        done = (feasible & settled) | (steps >= MAX_STEPS) | ~all_finite(values, jacobian)

        def project() -> Array:
            aim = jnp.where(steps < AIMED_STEPS, target, x)
            return _project_linear(form, x, aim, jacobian, values, allowed / 2)

        new = lax.cond(done, lambda: x, project)
        return new, largest(violations), feasible, done, norm(new - x), steps + 1

    no, zero = jnp.asarray(False), form.number(0)
    x, violation, feasible, *_ = lax.while_loop(
        lambda c: ~c[3], iterate, (start, zero, no, no, zero, count(0))
    )
    return x, (violation, feasible)


def _project_linear(
    form: Form, x: Array, aim: Array, jacobian: Array, values: Array, allowed: Array
) -> Array:
    """The point nearest to `aim` that meets the bounds and the constraints linearised at x."""
    rows = Rows.of(jacobian, form.m)
    low, high, allowed = (
        (limit / rows.norms) for limit in (form.low - values, form.high - values, allowed)
    )
    identity, eps = jnp.eye(form.m, dtype=form.dtype), epsilon(x)

    def point(prices: Array) -> Array:
        return jnp.clip(aim + rows.combined(prices), form.lower, form.upper)

    def shortfall(prices: Array) -> Array:
        """The gradient of the dual function."""
        at = rows.times(point(prices) - x)
        return jnp.where(prices > 0, low, jnp.where(prices < 0, high, jnp.clip(at, low, high))) - at

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        prices, error, steps = carry
        current = point(prices)
        free = jnp.where(((current > form.lower) & (current < form.upper))[None], rows.matrix, 0)
        gram = free @ free.T
        root = jnp.linalg.cholesky(
            gram
            + identity * (100 * eps * jnp.diag(gram)[None] + eps**0.5 * (jnp.diag(gram) == 0)[None])
        )
        offset = rows.times(current - x) - root @ (prices @ root)
        cap = jnp.full_like(low, norm(sizes(aim)) / eps)
        qp = QP(identity, 0 * prices, root, low - offset, high - offset, cap, 0 * prices)
        change = solve_dense(qp, count(jnp.sign(prices)), form.number(1)).multipliers - prices

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = sum(bracket) / 2
            rising = shortfall(prices + middle * change) @ change > 0
            return jnp.where(rising, middle, bracket[0]), jnp.where(rising, bracket[1], middle)

        full, one = shortfall(prices + change), form.number(1)
        good = (full @ change >= 0) | (norm(full / allowed) <= error / 2)
        fraction = lax.cond(
            good, lambda: one, lambda: lax.fori_loop(0, BISECTIONS, bisect, (0 * one, one))[1]
        )
        prices += fraction * change
        return prices, norm(shortfall(prices) / allowed), steps + 1

    zeros = jnp.zeros_like(low)
    start = (zeros, norm(shortfall(zeros) / allowed), count(0))
    most = MAX_DUAL_STEPS if form.layout.bounded else 2
    return point(lax.while_loop(lambda carry: (carry[1] > 1) & (carry[2] < most), newton, start)[0])
