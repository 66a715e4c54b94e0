"""Find the nearest feasible point, for problems with many variables and few constraints.

The constraints are linearised repeatedly. Each linearised problem is solved through its dual, which
has one unknown λ for each constraint: the point is clip(target + Jᵀλ), and Newton's method finds λ.
So no n by n matrix is formed. A `form` here is the problem with a dense Jacobian.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.dense.active_set import solve_dense
from jaxopt_sqp.algebra.dense.basis import Rows
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import QP, at_sides
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    SOLVE_ROUNDINGS,
    all_finite,
    count,
    epsilon,
    largest,
    norm,
    sizes,
)
from jaxopt_sqp.problem.limits import Limits

# After this many linearisations, the search stops moving towards the target and only seeks
# feasibility.
AIMED_STEPS = 25
# The search gives up after this many linearisations.
MAX_LINEARISATIONS = 60
# The most Newton steps on one dual problem, and also the number of bisections in a line search.
MAX_DUAL_STEPS = 30
# A constraint's rounding error is taken to be this many machine epsilons times the total size of
# its terms. A long sum has more error than one term, but less than the worst case.
SUM_ROUNDINGS = 2


class _Approach(NamedTuple):
    """The state of the loop in `nearest_feasible`."""

    x: Array
    jacobian: Array  # at the point before x
    violation: Array  # the largest violation at the point before x, which equals x once `done`
    feasible: Array  # whether that point met every constraint within its tolerance
    done: Array
    moved: Array  # the 2-norm of the step that led to x
    steps: Array


def row_tolerances(form: Form, x: Array, values: Array, jacobian: Array, tol: Array) -> Array:
    """Return the violation that is allowed for each constraint at x.

    This is `tol`, scaled down for a constraint whose gradient has a 1-norm below one, but never
    less than the constraint's rounding error.
    """
    noise = SUM_ROUNDINGS * epsilon(x) * (abs(jacobian) @ abs(x) + abs(values))
    norms = form.row_norms(jacobian)
    return xp.maximum(tol * xp.where(norms > 0, xp.minimum(norms, 1), 1), noise)


def measure(form: Form, x: Array, tol: Array) -> tuple[Array, Array]:
    """Return the largest violation at x, and whether every constraint is within its tolerance."""
    values = form.functions.constraints(x)
    violations = form.limits.violations(values)
    return largest(violations), (
        violations <= row_tolerances(form, x, values, form.jacobian(x), tol)
    ).all()


def nearest_feasible(form: Form, target: Array, tol: Array) -> tuple[Array, tuple[Array, Array]]:
    """Search for the feasible point that is nearest to `target`.

    Returns the point and a pair: its largest violation, and whether it is feasible within `tol`.
    """
    start = form.limits.clip(target)
    if not form.m:
        return start, (form.number(0), xp.asarray(True))

    def iterate(last: _Approach) -> _Approach:
        x = last.x
        values, jacobian = form.functions.constraints(x), form.jacobian(x)
        allowed = row_tolerances(form, x, values, jacobian, tol)
        violations, normals = form.limits.violations(values), Rows.of(jacobian, form.m)
        feasible, remaining = (violations <= allowed).all(), xp.linalg.norm(target - x)
        settled = (last.moved <= xp.sqrt(tol) * remaining) | (last.steps >= AIMED_STEPS)
        done = (
            (feasible & settled)
            | (last.steps >= MAX_LINEARISATIONS)
            | ~all_finite(values, jacobian)
        )

        def project() -> Array:
            # Projecting the target itself overshoots on a curved constraint. So project a point
            # that is only `share` of the way there, judged by how fast the constraints' normals
            # turn. For a sphere, this gives Newton's step.
            turn = largest(xp.linalg.norm(jacobian - last.jacobian, axis=1) / normals.norms)
            share = 1 / (1 + xp.where(last.moved > 0, remaining * turn / last.moved, 0))
            aim = x + share * (last.steps < AIMED_STEPS) * (target - x)
            return project_linear(form.limits, x, aim, jacobian, values, allowed / 2)[0]

        new = flow.cond(done, lambda: x, project)
        moved = xp.linalg.norm(new - x)
        return _Approach(new, jacobian, largest(violations), feasible, done, moved, last.steps + 1)

    no, zero = xp.asarray(False), form.number(0)
    first = _Approach(start, xp.zeros((form.m, form.n), form.dtype), zero, no, no, zero, count(0))
    end = flow.while_loop(lambda progress: ~progress.done, iterate, first)
    return end.x, (end.violation, end.feasible)


def project_linear(
    limits: Limits, x: Array, aim: Array, jacobian: Array, values: Array, allowed: Array
) -> tuple[Array, Array]:
    """Project `aim` onto the bounds and the constraints linearised at x.

    `values` and `jacobian` are the constraints' at x, and `allowed` is the error allowed in each.
    Returns the projected point and the constraints' multipliers.
    """
    if not len(values):
        return limits.clip(aim), values
    rows, one = Rows.of(jacobian, len(values)), xp.ones((), x.dtype)
    low, high, allowed = (
        (limit / rows.norms) for limit in (limits.low - values, limits.high - values, allowed)
    )
    identity, eps = xp.eye(len(values), dtype=x.dtype), epsilon(x)

    def point(multipliers: Array) -> Array:
        return xp.clip(aim + rows.pull(multipliers), limits.lower, limits.upper)

    def shortfall(multipliers: Array) -> Array:
        """Return the dual function's gradient: the change that each constraint still needs."""
        at = rows.push(point(multipliers) - x)
        return at_sides(multipliers, low, high, xp.clip(at, low, high)) - at

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Take one Newton step on the dual, by a QP with one variable for each constraint."""
        multipliers, error, steps = carry
        current = point(multipliers)
        free = xp.where(((current > limits.lower) & (current < limits.upper))[None], rows.matrix, 0)
        gram = free @ free.T
        root = xp.linalg.cholesky(
            gram
            + identity
            * (
                SOLVE_ROUNDINGS * eps * xp.diag(gram)[None]
                + xp.where(xp.diag(gram) == 0, eps**0.5, 0)[None]
            )
        )
        offset = rows.push(current - x) - root @ (multipliers @ root)
        cap = xp.full_like(low, norm(sizes(aim)) / eps)
        qp = QP(identity, 0 * multipliers, root, low - offset, high - offset, cap, 0 * multipliers)
        change = solve_dense(qp, count(xp.sign(multipliers)), one).multipliers - multipliers

        def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            rising = shortfall(multipliers + middle * change) @ change > 0
            return xp.where(rising, middle, bracket[0]), xp.where(rising, bracket[1], middle)

        full = shortfall(multipliers + change)
        good = (full @ change >= 0) | (norm(full / allowed) <= error / 2)
        fraction = flow.cond(
            good, lambda: one, lambda: flow.repeat(MAX_DUAL_STEPS, bisect, (0 * one, one))[1]
        )
        multipliers = multipliers + fraction * change
        return multipliers, norm(shortfall(multipliers) / allowed), steps + 1

    zeros = xp.zeros_like(low)
    start = (zeros, norm(shortfall(zeros) / allowed), count(0))
    most = MAX_DUAL_STEPS if limits.bounded else 2
    found = flow.while_loop(lambda carry: (carry[1] > 1) & (carry[2] < most), newton, start)[0]
    return point(found), found / rows.norms
