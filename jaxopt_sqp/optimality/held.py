"""Factorise the KKT system of an active set, and solve it accurately.

A *row* is a constraint or a variable with bounds, and it is *held* if the active set keeps it at a
limit. A solve takes a gradient, and `targets` for how far the held rows are to move. It returns the
step that minimises the quadratic model, and the multipliers.

A direction is *flat* if its curvature is too small to tell from rounding (see `algebra/shifts.py`).
The Hessian is then shifted so that it can be factorised, and iterative refinement removes the
shift's effect on all other directions. A *form* is the problem's flat functions and limits, with
the algebra for their matrices.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.compact import Compact
from jaxopt_sqp.algebra.low_rank.krylov import Products, ProjectedCG
from jaxopt_sqp.algebra.qp import Hessian, System
from jaxopt_sqp.algebra.shifts import (
    SHIFT_GROWTH,
    Curvatures,
    correct_inertia,
    without_flat_directions,
)
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    ROW_ROUNDINGS,
    count,
    epsilon,
    finite_or_zero,
    flag,
    norm,
    sizes,
)
from jaxopt_sqp.problem.point import Point

# A solution is refined at most this many times.
MAX_REFINEMENTS = 12
# Refinement ends when the estimated error is more than this fraction of the one before.
STAGNANT = 0.9


def curvatures_at(
    form: Form, point: Point, hessian: Hessian, terms: Array, held: Array
) -> Curvatures:
    """Return the size, for each variable, against which its curvature is judged.

    `terms` are the sizes of the terms in each entry of the Lagrangian's gradient, and `held` marks
    the held rows.
    """
    pressed = held[form.m :] if form.limits.bounded else xp.zeros(form.n, bool)
    rows = form.row_sizes(hessian, pressed)
    return Curvatures.of(rows, terms / sizes(point.x), pressed, form.functions.needs_differences)


class HeldSystem(NamedTuple):
    """A factorised `System`, with what is needed to refine its solutions."""

    system: System
    hessian: Hessian  # without the shift
    jacobian: object
    curvatures: Curvatures
    held: Array  # which rows are held
    # For each other row, the weight with which row·rowᵀ is added to the Hessian.
    extra: Array | None
    idle: Array  # the variables that are in neither the Hessian nor any held or weighted row
    shift: Array  # as a multiple of `curvatures.own`, or zero if none was needed
    # The Hessian, if it exists only as products with vectors. `hessian` is then a diagonal matrix
    # that serves only as a preconditioner.
    products: Products | None = None

    @property
    def positive(self) -> Array:
        """Whether every direction that keeps the held rows fixed has positive curvature."""
        return (self.shift == 0) & ~self.idle.any()

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the step and the multipliers from one solve with the factor and its shift."""
        gradient, targets = xp.where(self.idle, 0, gradient), xp.where(self.held, targets, 0)
        step, multipliers = self.system.solve(gradient, targets, rough)
        return step, xp.where(self.held, multipliers, 0)


def factorise_at(
    form: Form,
    point: Point,
    hessian: Hessian,
    held: Array,
    curvatures: Curvatures,
    extra: Array | None = None,
    spares_idle: bool = False,
) -> HeldSystem:
    """Factorise with the least shift that leaves no direction flat, which is usually no shift.

    The first attempt subtracts the largest curvature that counts as flat, so its inertia tells
    whether a shift is needed. If one is, the shift that is used is `SHIFT_GROWTH` times the first
    that was enough, so that the matrix is not nearly singular.

    If `spares_idle` is true, variables that appear in neither the Hessian nor any held or weighted
    row do not move, and do not make a shift necessary.
    """
    products = hessian if isinstance(hessian, Products) else None
    hessian = hessian if products is None else Compact.of(curvatures.own)
    idle = xp.zeros(form.n, bool)
    if spares_idle:
        used = form.number(held if extra is None else held | (extra > 0))
        pulled = form.pull_magnitudes(point.jacobian, used[: form.m])
        idle = curvatures.linear & (pulled + (used[form.m :] if form.limits.bounded else 0) == 0)

    def attempt(shift: Array) -> tuple[System, Array, Array]:
        diagonal = xp.where(idle, 1, shift) * curvatures.own
        system = form.factorise(hessian, point.jacobian, held, curvatures, diagonal, extra)
        return system, system.positive, SHIFT_GROWTH * abs(shift)

    system, shift = correct_inertia(flow.shared(attempt), -curvatures.share, spare=1)
    shift = xp.maximum(shift, 0)
    return HeldSystem(
        system, hessian, point.jacobian, curvatures, held, extra, idle, shift, products
    )


def _iterated(form: Form, system: HeldSystem, tol: Array) -> ProjectedCG:
    """Return the conjugate-gradient solver for a system whose Hessian exists only as products."""
    assert system.products is not None
    extra = xp.zeros(form.rows, form.dtype) if system.extra is None else system.extra * ~system.held
    return ProjectedCG(
        form, system.products, system.jacobian, system, system.curvatures, extra, tol
    )


def is_definite(form: Form, system: HeldSystem) -> Array:
    """Return whether the Hessian is positive definite on the tangent space of the held rows.

    This is `system.positive`, except that a Hessian which exists only as products also takes a run
    of conjugate gradients.
    """
    if system.products is None:
        return system.positive
    return system.positive & _iterated(form, system, form.number(0)).probe()[1]


class _Refined(NamedTuple):
    """The state of iterative refinement."""

    step: Array
    multipliers: Array
    curved: Array  # the Hessian times the step
    imbalance: Array  # the Lagrangian's gradient that remains after the step
    missed: Array  # by how much each held row misses its target
    error: Array  # an estimate of the step's relative error
    passes: Array
    done: Array


def solve_accurately(
    form: Form,
    system: HeldSystem,
    gradient: Array,
    targets: Array,
    tol: Array,
    shifted: Array | bool = False,
) -> tuple[Array, Array]:
    """Return the step and the multipliers for the unshifted Hessian, with no flat part in the step.

    Iterative refinement removes what the shift and any regularisation have changed. If `shifted` is
    true, the result is for the Hessian with its shift instead. `tol` is the tolerance of the whole
    solve, and only conjugate gradients read it.
    """
    if system.products is not None:
        return _iterated(form, system, tol).solve(gradient, targets)
    jacobian, own, eps = system.jacobian, system.curvatures.own, epsilon(gradient)
    shift, filters = system.shift * own, (system.shift > 0) & ~xp.asarray(shifted)
    offset = xp.maximum(SHIFT_GROWTH * system.shift, system.curvatures.share) * own
    reach = form.row_extents(jacobian, 1 / xp.sqrt(own))

    def refine(last: _Refined) -> _Refined:
        residuals = last.imbalance, last.missed
        more, change = without_flat_directions(system.solve, shift, filters, *residuals)
        step, multipliers = last.step + more, last.multipliers + change
        curved = form.curve(system.hessian, step) + xp.where(shifted, shift * step, 0)
        values = form.push_rows(jacobian, step)
        if system.extra is not None:
            curved = curved + form.pull_rows(jacobian, system.extra * values)
        # A miss that is mere rounding is ignored, since it would give dependent rows huge
        # multipliers.
        rounding = ROW_ROUNDINGS * eps * form.row_extents(jacobian, abs(step))
        missed = xp.where(system.held & (abs(targets - values) > rounding), targets - values, 0)
        # An error e is measured by its energy eᵀHe, which ignores rounding along flat directions.
        # The next correction is smaller than this one, and also smaller than what the shift has
        # left of the residual.
        square = own * step @ step
        left = xp.minimum(abs(more @ (curved - last.curved)), offset * more @ more)
        energy = left / (abs(step @ curved) + eps * square)
        error = xp.sqrt(finite_or_zero(energy + norm(finite_or_zero(missed / reach)) ** 2 / square))
        # One steep variable can hold all of the energy, so each entry of the residual is also
        # compared with its own terms.
        pulled = form.pull_rows(jacobian, multipliers)
        imbalance = gradient + curved - pulled
        terms = abs(gradient) + abs(pulled) + own * (abs(step) + eps**0.5 * norm(step))
        error = xp.maximum(
            error, xp.where(system.positive, norm(finite_or_zero(imbalance / terms)), 0)
        )
        done = (error <= ROUNDINGS * eps**0.5) | (error > STAGNANT * last.error)
        return _Refined(step, multipliers, curved, imbalance, missed, error, last.passes + 1, done)

    zeros, unknown = xp.zeros_like(gradient), form.number(np.inf)
    none = xp.zeros_like(targets)
    start = _Refined(zeros, none, zeros, gradient, targets, unknown, count(0), flag(False))
    end = flow.while_loop(lambda last: ~last.done & (last.passes < MAX_REFINEMENTS), refine, start)
    return end.step, end.multipliers
