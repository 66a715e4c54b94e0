"""The KKT system at a solution. Nothing here is differentiated, so it can run stepwise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.algebra.execute import Stepwise
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.krylov import to_tolerance
from jaxopt_sqp.algebra.qp import Factor
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.methods.interior.central_path import Relaxed
from jaxopt_sqp.optimality.audit import Claim, agrees, claim_at
from jaxopt_sqp.optimality.regularity import active_sides, factorise_at
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.traces.kernel.primitive import fuse


class Where(NamedTuple):
    """At which the conditions are linearised, in the units of the solve."""

    x: Array
    rows: Array  # the multipliers
    tol: Array
    relaxed: Relaxed | None
    unsolved: Array  # so that the active set is
    sides: Array | None  # this one

    def matrices(self, form: Form) -> tuple[Point, Array, Array | None]:
        """The point, the Hessian, and any weights of each row's two limits."""
        point = form.point_at(self.x)
        weights = self.relaxed and self.relaxed.weights(form.limits.step_limits(point))
        return point, form.hessian(self.x, self.rows[: form.m]), weights


class KKTSystem(NamedTuple):
    sides: Array  # of the active rows
    agreed: Array  # whether JAX agrees with its matrices
    inverse: Callable[[Array], Array]


def system_at(stated: Form, form: Form, where: Where, stepwise: Stepwise | None) -> KKTSystem:
    """Compiled code factorises once. Stepwise, a factor lasts only for a batch of solves."""
    if stepwise is None:
        factor, sides, claim = fuse(partial(_factorise, form, where))
        return KKTSystem(
            sides, agrees(stated, claim), lambda right: fuse(partial(_solve, factor, where, right))
        )

    def inverse(right: Array) -> Array:
        return stepwise(_solve_rows, right[None], form, where, right[None], by_row=True)[0]

    like = jnp.zeros(form.rows, jnp.int32), where.unsolved
    sides, agreed = stepwise(_audit, like, form, stated, where)
    return KKTSystem(sides, agreed, inverse)


def _audit(_: None, form: Form, stated: Form, where: Where) -> tuple[Array, Array]:
    sides, claim = fuse(lambda: _examine(form.with_constants(), where)[-2:])
    return sides, agrees(stated, claim)


def _solve_rows(_: None, form: Form, where: Where, rights: Array) -> Array:
    factor = fuse(lambda: _factorise(form.with_constants(), where)[0])
    return flow.map_rows(partial(_solve, factor, where), rights)


def _examine(form: Form, where: Where) -> tuple[Point, Array, Array | None, Array, Claim | None]:
    point, hessian, weights = where.matrices(form)
    sides = active_sides(form, point, where.rows, where.tol)
    if where.sides is not None:
        sides = xp.where(where.unsolved & ~form.limits.equality_rows, where.sides, sides)
    if weights is not None:
        sides, weights = xp.where(form.limits.equality_rows, sides, 0), weights.sum(axis=0)
    claim = claim_at(form, point, where.tol, (hessian, where.rows[: form.m]))
    return point, hessian, weights, sides, claim


def _factorise(form: Form, where: Where) -> tuple[Factor, Array, Claim | None]:
    point, hessian, weights, sides, claim = _examine(form, where)
    factor = factorise_at(form, point, hessian, sides != 0, weights)
    return to_tolerance(factor, where.tol), sides, claim


def _solve(factor: Factor, where: Where, right: Array) -> Array:
    """Leave out tangent directions that have no curvature.

    Such a system was factorised with a shift δ. Applying δ(H + δ)⁻¹ keeps a flat direction as it
    is and shrinks one of curvature h by δ/h. So the sum below has no part along the first, and is
    right to second order in δ/h along the second. Away from a solution the curvature may be
    negative, and then the shift stays, as it does in a subproblem.
    """
    gradient, targets = -right[: len(where.x)], -right[len(where.x) :]
    first = factor.solve(gradient, targets)

    def filtered() -> tuple[Array, Array]:
        second = factor.solve(-factor.shift * first[0], xp.zeros_like(targets))
        third = factor.solve(-factor.shift * second[0], xp.zeros_like(targets))
        return jax.tree.map(lambda a, b, c: a + b - 2 * c, first, second, third)

    flat = (factor.shift > 0) & ~where.unsolved
    return xp.concatenate(flow.cond(flat, filtered, lambda: first))
