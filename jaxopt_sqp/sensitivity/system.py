"""The KKT system at a solution. Nothing here is differentiated, so it can run stepwise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_sqp.algebra.execute import Stepwise
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import count
from jaxopt_sqp.methods.interior.central_path import Relaxed
from jaxopt_sqp.optimality.audit import Claim, agrees, claim_at
from jaxopt_sqp.optimality.crossover import ActiveSet, crossover
from jaxopt_sqp.optimality.doubts import Change, Doubt, doubt_at
from jaxopt_sqp.optimality.held import HeldSystem, curvatures_at, factorise_at, solve_accurately
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.traces.kernel.primitive import fuse


class Where(NamedTuple):
    """The point at which the KKT conditions are linearised, in the units of the solve."""

    x: Array
    rows: Array  # the multipliers of the constraints and any bounds
    tol: Array
    relaxed: Relaxed | None  # the point on the central path, if the derivative is smoothed
    solved: Array  # if false, `sides` is used as the active set, and the Hessian keeps its shift
    sides: Array

    def matrices(self, form: Form) -> tuple[Point, Array, Array | None]:
        """The point, the Hessian, and any weights of each row's two limits."""
        point = form.point_at(self.x)
        weights = self.relaxed and self.relaxed.weights(form.limits.step_limits(point))
        return point, form.hessian(self.x, self.rows[: form.m]), weights


class Findings(NamedTuple):
    sides: Array  # of the active rows
    multipliers: Array  # which are zero for all other rows
    doubt: Array  # the value of a `Doubt`
    agreed: Array  # whether JAX agrees with the matrices


def system_at(
    stated: Form, form: Form, where: Where, probe: Change | None, stepwise: Stepwise | None
) -> tuple[Findings, Callable[[Array], Array]]:
    """The findings, and a function that solves the system for a right-hand side.

    Compiled code factorises once. Stepwise, a factor lasts only for a batch of solves.
    """
    if stepwise is None:
        found, system = _findings(stated, form, where, probe)
        return found, lambda right: fuse(partial(_solve, form, system, where, right))

    sides, number = jnp.zeros(form.rows, jnp.int32), jnp.zeros((), jnp.int32)
    like = Findings(sides, where.rows, number, where.solved)
    found = stepwise(_findings_alone, like, form, stated, where, probe)

    def inverse(right: Array) -> Array:
        rights = right[None]
        return stepwise(_solve_rows, rights, form, where, found.sides, rights, by_row=True)[0]

    return found, inverse


def _findings(
    stated: Form, form: Form, where: Where, probe: Change | None
) -> tuple[Findings, HeldSystem]:
    """The doubt has a kernel of its own, which is dropped under `jit`, where nothing reads it."""
    if where.relaxed is not None:
        sides = count(form.limits.equality_rows)
        system, claim = fuse(partial(_factorise, form, where, sides))
        return Findings(sides, where.rows, count(Doubt.NONE.value), agrees(stated, claim)), system

    def examine() -> tuple[ActiveSet, Claim | None]:
        point, hessian, _ = where.matrices(form)
        active = crossover(
            form, point, hessian, where.rows, where.tol, (~where.solved, where.sides)
        )
        return active, claim_at(form, point, where.tol, (hessian, where.rows[: form.m]))

    active, claim = fuse(examine)
    doubt = fuse(partial(doubt_at, form, where.x, active, where.tol, probe))
    multipliers = xp.where(where.solved, active.multipliers, where.rows)
    found = Findings(active.sides, multipliers, doubt * count(where.solved), agrees(stated, claim))
    return found, active.system


def _findings_alone(
    _: None, form: Form, stated: Form, where: Where, probe: Change | None
) -> Findings:
    return _findings(stated, form.with_constants(), where, probe)[0]


def _factorise(form: Form, where: Where, sides: Array) -> tuple[HeldSystem, Claim | None]:
    point, hessian, weights = where.matrices(form)
    terms, extra = term_sizes(form, point, where.rows[: form.m]), None
    curvatures = curvatures_at(form, point, hessian, terms, sides != 0)
    if weights is not None:
        extra = weights.sum(axis=0)
    system = factorise_at(form, point, hessian, sides != 0, curvatures, extra, spares_idle=True)
    return system, claim_at(form, point, where.tol, (hessian, where.rows[: form.m]))


def _solve_rows(_: None, form: Form, where: Where, sides: Array, rights: Array) -> Array:
    form = form.with_constants()
    system = fuse(lambda: _factorise(form, where, sides)[0])
    return flow.map_rows(partial(_solve, form, system, where), rights)


def _solve(form: Form, system: HeldSystem, where: Where, right: Array) -> Array:
    """Away from a solution the curvature may be negative, and then the shift stays, as it does in
    a subproblem."""
    gradient, targets = -right[: form.n], -right[form.n :]
    found = solve_accurately(form, system, gradient, targets, where.tol, shifted=~where.solved)
    return xp.concatenate(found)
