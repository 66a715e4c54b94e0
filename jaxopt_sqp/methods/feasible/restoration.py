"""Ways to return to the active constraints after a step along their tangent space."""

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

# Newton's method gets this many iterations, and each must leave less than this share of the error.
MAX_NEWTON_STEPS, NEWTON_CONTRACTION = 12, 0.7
# A dependent variable stays one until another would give a pivot this many times larger.
KEPT_PIVOT = 10.0
# A variable beside a bound is chosen only if its pivot is this many times larger than any other.
BOUND_PIVOT = 1e4

Corrector = Callable[[Array, Array, Array, Array], Array]
"""(x, Jacobian, held rows, their errors) -> the step that removes the errors."""


def choose_dependent(form: Form, x: Array, jacobian: Array, held: Array, before: Array) -> Basis:
    """Gauss-Jordan elimination that gives each held constraint a dependent variable.

    Slot j of the result is variable j. If it is independent, its vector moves it alone and the
    dependent ones with it. If not, its vector changes the slack of its constraint alone. So
    `vectors @ gradient` is the reduced gradient. Rows that depend on earlier ones are left out.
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
    """Newton's step in the dependent variables alone."""

    def correct(x: Array, jacobian: Array, held: Array, errors: Array) -> Array:
        basis = choose_dependent(form, x, jacobian, held, before)
        return xp.where(basis.held, -basis.by_slot(errors[: form.m]), 0) @ basis.vectors

    return correct


def by_projection(form: Form) -> Corrector:
    """Rosen's restoration move −N(NᵀN)⁻¹g, the shortest step, from a QR factorisation of N."""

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
    x: Array
    constraints: Array
    held: Array  # with the rows that were run into on the way
    converged: Array
    evaluations: Array
    linearisations: Array


def restore(
    form: Form, x: Array, held: Array, targets: Array, tolerance: Array, correct: Corrector
) -> Restored:
    """Newton's method for the held constraints at their targets.

    A constraint that becomes violated, or a variable that reaches a bound, is held from then on.
    """
    if not form.m:
        return Restored(
            x, form.functions.constraints(x), held, xp.asarray(True), count(1), count(0)
        )

    def iterate(
        carry: tuple[Restored, Array, Array, Array],
    ) -> tuple[Restored, Array, Array, Array]:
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
