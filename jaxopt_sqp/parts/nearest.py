"""The nearest feasible point, for many variables and few constraints.

Each linearised problem is solved in its dual, which has one unknown for each constraint: the point
is clip(target + Jᵀλ), and Newton's method finds λ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import all_finite, count, epsilon, largest, norm, sizes
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.qp.active_set import solve_dense
from jaxopt_sqp.qp.basis import Rows
from jaxopt_sqp.qp.program import QP

# After this many linearisations, the rest aim at feasibility alone.
AIMED_STEPS, MAX_STEPS = 25, 60
MAX_DUAL_STEPS, BISECTIONS = 30, 30
# A sum over many variables rounds more than one term does, and less than all of them together.
ROUNDINGS = 2


class _Progress(NamedTuple):
    x: Array
    jacobian: Array  # at the point before x
    violation: Array
    feasible: Array
    done: Array
    moved: Array
    steps: Array


def nearest_feasible(form: Form, target: Array, tol: Array) -> tuple[Array, tuple[Array, Array]]:
    """Returns the point, its violation, and whether that is within the tolerance."""
    start = jnp.clip(target, form.lower, form.upper)
    if not form.m:
        return start, (form.number(0), jnp.asarray(True))

    def iterate(last: _Progress) -> _Progress:
        x = last.x
        values, jacobian = form.constraints(x), form.jacobian(x)
        noise = ROUNDINGS * epsilon(x) * (jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(values))
        norms = form.row_norms(jacobian)
        allowed = jnp.maximum(tol * jnp.where(norms > 0, jnp.minimum(norms, 1), 1), noise)
        violations, normals = form.violations(values), Rows.of(jacobian, form.m)
        feasible, remaining = (violations <= allowed).all(), jnp.linalg.norm(target - x)
        settled = (last.moved <= jnp.sqrt(tol) * remaining) | (last.steps >= AIMED_STEPS)
        done = (feasible & settled) | (last.steps >= MAX_STEPS) | ~all_finite(values, jacobian)

        def project() -> Array:
            # Aiming at the target itself overshoots on a curved constraint. For a sphere this
            # share of the way is Newton's step.
            turn = largest(jnp.linalg.norm(jacobian - last.jacobian, axis=1) / normals.norms)
            share = 1 / (1 + jnp.where(last.moved > 0, remaining * turn / last.moved, 0))
            aim = x + share * (last.steps < AIMED_STEPS) * (target - x)
            return _project_linear(form, x, aim, normals, values, allowed / 2)

        new = lax.cond(done, lambda: x, project)
        moved = jnp.linalg.norm(new - x)
        return _Progress(new, jacobian, largest(violations), feasible, done, moved, last.steps + 1)

    no, zero = jnp.asarray(False), form.number(0)
    first = _Progress(start, jnp.zeros((form.m, form.n), form.dtype), zero, no, no, zero, count(0))
    end = lax.while_loop(lambda progress: ~progress.done, iterate, first)
    return end.x, (end.violation, end.feasible)


def _project_linear(
    form: Form, x: Array, aim: Array, rows: Rows, values: Array, allowed: Array
) -> Array:
    """The point nearest to `aim` that meets the bounds and the constraints linearised at x."""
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
