"""Factorise and solve the linearised KKT system at a solution, for the rule in `tangents.py`.

Nothing here is differentiated, so it can run *stepwise*, on NumPy, as well as in compiled code. A
`Stepwise` handle runs a task in that way from inside JAX code. It calls the task with None for its
options, which is the unused first argument of some functions here.

A *form* is the problem's flat functions and limits, with the algebra for their matrices. A *row* is
a constraint or a variable with bounds. `sides` gives an active set, as +1 for a row at its lower
limit, -1 for one at its upper limit, and 0 for an inactive row.
"""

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
    """The point at which the KKT conditions are linearised, in the solver's scaled variables."""

    x: Array
    rows: Array  # the multipliers of the constraints and any bounds
    tol: Array
    relaxed: Relaxed | None  # the point on the central path, if the derivative is smoothed
    solved: Array  # if false, `sides` is used as the active set, and the Hessian keeps its shift
    sides: Array  # the working set of the last subproblem, or zeros if there is none

    def matrices(self, form: Form) -> tuple[Point, Array, Array | None]:
        """Return the point with its derivatives, the Lagrangian's Hessian, and any barrier weights.

        A smoothed derivative has a weight for each of the two limits of every row. For any other
        derivative the weights are None.
        """
        point = form.point_at(self.x)
        weights = self.relaxed and self.relaxed.weights(form.limits.step_limits(point))
        return point, form.hessian(self.x, self.rows[: form.m]), weights


class Findings(NamedTuple):
    """The active set at the solution, and how far the derivative can be trusted."""

    sides: Array  # the active set
    multipliers: Array  # of all rows, and zero for those that are not active
    doubt: Array  # the value of a `Doubt`
    agreed: Array  # whether the matrices agree with what JAX itself computes


def system_at(
    stated: Form, form: Form, where: Where, probe: Change | None, stepwise: Stepwise | None
) -> tuple[Findings, Callable[[Array], Array]]:
    """Return the findings, and a function that solves the KKT system for a right-hand side.

    `form` is in the units of the solve, and `stated` is the same problem in the user's units,
    against which the matrices are checked. `probe` is a sample change of the data, by which the
    derivative's accuracy is judged.

    Compiled code factorises once. A stepwise task can return only arrays, so there the system is
    factorised again for each batch of right-hand sides.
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
    """Find the active set, judge the derivative, and return the findings and the factorised system.

    The doubt is computed in a `fuse` call of its own, so that it is dropped as dead code under
    `jit`, where nothing reads it. A smoothed derivative holds only the equalities, and has no
    doubt.
    """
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
    """Return the findings without the factorised system, as a stepwise task."""
    return _findings(stated, form.with_constants(), where, probe)[0]


def _factorise(form: Form, where: Where, sides: Array) -> tuple[HeldSystem, Claim | None]:
    """Factorise the system of a given active set, and return it with the numbers to be audited."""
    point, hessian, weights = where.matrices(form)
    terms, extra = term_sizes(form, point, where.rows[: form.m]), None
    curvatures = curvatures_at(form, point, hessian, terms, sides != 0)
    if weights is not None:
        extra = weights.sum(axis=0)
    system = factorise_at(form, point, hessian, sides != 0, curvatures, extra, spares_idle=True)
    return system, claim_at(form, point, where.tol, (hessian, where.rows[: form.m]))


def _solve_rows(_: None, form: Form, where: Where, sides: Array, rights: Array) -> Array:
    """Factorise once, and solve for each right-hand side in `rights`, as a stepwise task."""
    form = form.with_constants()
    system = fuse(lambda: _factorise(form, where, sides)[0])
    return flow.map_rows(partial(_solve, form, system, where), rights)


def _solve(form: Form, system: HeldSystem, where: Where, right: Array) -> Array:
    """Solve the system for one right-hand side, and return dx and the multipliers' change, joined.

    Away from a solution the curvature may be negative. So if the solve did not converge, the
    Hessian keeps its shift, as it does in a QP subproblem.
    """
    gradient, targets = -right[: form.n], -right[form.n :]
    found = solve_accurately(form, system, gradient, targets, where.tol, shifted=~where.solved)
    return xp.concatenate(found)
