"""Return to the active constraints after a step along their tangent space.

`restore` runs Newton's method on those constraints. There are usually more variables than
equations, so a `Corrector` chooses the Newton step: GRG moves only its dependent variables, and
gradient projection takes the shortest step.

A *form* holds the problem's flat functions and limits, with n variables and m constraint values. A
*row* is a constraint or, if there are bounds, a variable, and the constraints come first. A row is
*held* if it must stay at a given value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.dense.basis import Basis, Rows, span
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    all_finite,
    argmax,
    count,
    entry,
    epsilon,
    largest,
    one_hot,
    sizes,
)

# A restoration fails if it has not converged after this many Newton steps.
MAX_NEWTON_STEPS = 12
# A restoration also fails if a Newton step leaves this fraction of the error or more, unless a new
# row has just come to be held.
NEWTON_CONTRACTION = 0.7
# A variable stays dependent until another would give a pivot this many times larger.
KEPT_PIVOT = 10.0
# A variable at a bound becomes dependent only if its pivot is this many times larger than those of
# the variables that are far from their bounds.
BOUND_PIVOT = 1e4

Corrector = Callable[[Array, Array, Array, Array], Array]
"""Maps x, the Jacobian, a mask of the held rows and the constraints' errors to a Newton step."""


def choose_dependent(form: Form, x: Array, jacobian: Array, held: Array, before: Array) -> Basis:
    """Choose a dependent variable for each held constraint, by Gauss-Jordan elimination.

    `before` marks the variables that were dependent in the last step, which are preferred. A
    variable that is held at a bound is never chosen, and a constraint that depends linearly on
    earlier ones is left out.

    In the result, `held` marks the dependent variables, and `vectors[j]` is a direction for
    variable j. If the variable is independent, the direction changes it by one and moves the
    dependent variables so that the held constraints stay as they are. If it is dependent, the
    direction changes its own constraint by one and no other held constraint. So `vectors @
    gradient` is the reduced gradient.
    """
    rows = Rows.of(jacobian, form.m)
    room = xp.minimum(x - form.limits.lower, form.limits.upper - x)
    merit = xp.clip(room, sizes(x) / BOUND_PIVOT, sizes(x)) * xp.where(before, KEPT_PIVOT, 1)
    movable = ~held[form.m :] if form.limits.bounded else True

    def pivot(state: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = state
        index = argmax(waiting)
        coordinates = basis.vectors @ rows.row(index)
        usable = movable & ~basis.held & (xp.abs(coordinates) > epsilon(x) ** 0.75)
        slot = argmax(xp.where(usable, xp.abs(coordinates) * merit, 0))

        def exchange() -> Basis:
            vector = (entry(basis.vectors, slot) / entry(coordinates, slot))[None]
            others = basis.vectors - coordinates[:, None] * vector
            own = vector / entry(rows.norms, index)
            return basis.assigned(
                xp.where(one_hot(form.n, slot)[:, None], own, others), slot, index
            )

        return flow.cond(usable.any(), exchange, lambda: basis), waiting & ~one_hot(form.m, index)

    if not form.m:
        return Basis.identity(rows)
    return flow.while_loop(
        lambda state: state[1].any(), pivot, (Basis.identity(rows), held[: form.m])
    )[0]


def by_dependent_variables(form: Form, before: Array) -> Corrector:
    """Return GRG's corrector, which takes Newton's step in the dependent variables alone.

    They are chosen again at each step, with a preference for those that `before` marks.
    """

    def correct(x: Array, jacobian: Array, held: Array, errors: Array) -> Array:
        basis = choose_dependent(form, x, jacobian, held, before)
        return xp.where(basis.held, -basis.by_slot(errors[: form.m]), 0) @ basis.vectors

    return correct


def by_projection(form: Form) -> Corrector:
    """Return Rosen's corrector, which takes the shortest step that removes the linearised errors.

    The step is −N(NᵀN)⁻¹g, where the columns of N are the gradients of the held constraints and g
    holds their errors. It comes from a QR factorisation of N. Variables that are held at a bound do
    not move.
    """

    def correct(x: Array, jacobian: Array, held: Array, errors: Array) -> Array:
        fixed = held[form.m :] if form.limits.bounded else xp.zeros(form.n, bool)
        rows = Rows.of(xp.where(fixed[None], 0, jacobian), form.m)
        basis = span(rows, held[: form.m], epsilon(x) ** 0.75)
        step = (
            xp.where(basis.held, -basis.by_slot(errors[: form.m] / rows.norms), 0) @ basis.vectors
        )
        return xp.where(fixed, 0, step)

    return correct


class Restored(NamedTuple):
    """The point at which a restoration ended."""

    x: Array
    constraints: Array  # the constraints' values at x
    held: Array  # a mask of the held rows, including those that were met during the restoration
    converged: Array  # whether every held constraint is within the tolerance of its target
    evaluations: Array  # how many times the constraints were evaluated
    linearisations: Array  # how many times their Jacobian was evaluated


def restore(
    form: Form, x: Array, held: Array, targets: Array, tolerance: Array, correct: Corrector
) -> Restored:
    """Move x by Newton's method until each held constraint is within `tolerance` of its target.

    A constraint that becomes violated is held at its limit from then on, and so is a variable that
    a bound stops.
    """
    if not form.m:
        return Restored(
            x, form.functions.constraints(x), held, xp.asarray(True), count(1), count(0)
        )

    def iterate(
        carry: tuple[Restored, Array, Array, Array],
    ) -> tuple[Restored, Array, Array, Array]:
        """Evaluate the constraints, and take a Newton step unless the restoration has ended.

        The carry is the state, the targets, the last largest error in units of the tolerance, and
        whether to go on.
        """
        (x, _, held, _, evaluations, linearisations), targets, worst_before, _ = carry
        values = form.functions.constraints(x)
        violated = ~held[: form.m] & (form.limits.violations(values) > tolerance)
        targets = xp.where(violated, xp.clip(values, form.limits.low, form.limits.high), targets)
        held = held | form.limits.stack(violated, False)
        errors = xp.where(held[: form.m], values - targets, 0)
        worst, finite = largest(xp.abs(errors) / tolerance), all_finite(values)
        converged = finite & (worst <= 1)
        going = finite & ~converged & (evaluations < MAX_NEWTON_STEPS)
        going = going & ((worst < NEWTON_CONTRACTION * worst_before) | violated.any())

        def newton() -> tuple[Array, Array]:
            step = correct(x, form.jacobian(x), held, errors)
            step = xp.where(all_finite(step), step, 0)
            return form.limits.move(x, step), (x + step < form.limits.lower) | (
                x + step > form.limits.upper
            )

        moved, stopped = flow.cond(going, newton, lambda: (x, xp.zeros(form.n, bool)))
        held = held | form.limits.stack(False, stopped)
        state = Restored(
            moved, values, held, converged, evaluations + 1, linearisations + count(going)
        )
        return state, targets, xp.where(stopped.any(), np.inf, worst), going

    start = Restored(x, xp.zeros_like(form.limits.low), held, xp.asarray(False), count(0), count(0))
    carry = (start, targets, form.number(np.inf), xp.asarray(True))
    return flow.while_loop(lambda carry: carry[3], iterate, carry)[0]
