"""Solve dense QPs by a dual active-set method, after Goldfarb and Idnani (1983).

A *row* is one linearised constraint or one bounded variable, and it is *held* if it is in the
working set. An *elastic* row may be violated at a price, which is a *cap* on its multiplier. The
factors are a `Basis`, in which each held row occupies one of n *slots*.

The iterate always minimises the objective on the working set, with multipliers of the right sign. A
violated row enters by raising its multiplier until one of three things happens: the row is met, a
held row's multiplier reaches the end of its range and that row leaves, or the entering multiplier
reaches its cap. So elastic rows need no slack variables, and a row that depends on the held ones
just displaces one of them.

The step and multipliers are computed afresh from the factors in each iteration. Updating them
instead would carry along the rounding error of a distant first minimiser.

An indefinite Hessian is shifted only as far as the first working set needs. If releasing a row then
uncovers negative curvature, curvature is added along that row alone, and the result is a local
solution.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.dense.basis import (
    FREE,
    Basis,
    Rows,
    SlotProducts,
    eliminate,
    factorise,
    flat_curvature,
    hold,
    minimise,
)
from jaxopt_sqp.algebra.qp import QP, QPSolution
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    SOLVE_ROUNDINGS,
    argmax,
    count,
    entry,
    epsilon,
    norm,
    one_hot,
    select,
)

# The solver stops after this many iterations for each row and each variable. A row rarely enters
# more than twice, so the limit only ends cycling caused by rounding.
ITERATIONS_PER_ROW = 5
# The solver's phases. While REPAIRING, it releases the rows of the warm start whose multipliers are
# out of range. While ENTERING, it brings in violated rows. The last two phases end the loop.
REPAIRING, ENTERING, SOLVED, INFEASIBLE = range(4)


class _Scaled(NamedTuple):
    """The data that stay fixed during the iteration, with each row scaled to a norm of one."""

    rows: Rows
    low: Array
    high: Array
    cap: Array  # infinite for the bounds
    tolerance: Array
    least_shift: Array
    flat: Array  # for each variable, the curvature that cannot be told from zero

    def multiplier_range(self, sides: Array) -> tuple[Array, Array]:
        """Return the lowest and highest multiplier allowed for each row, when held at `sides`."""
        equality = self.low == self.high
        return (
            xp.where((sides < 0) | equality, -self.cap, 0),
            xp.where((sides > 0) | equality, self.cap, 0),
        )


class _WorkingSet(NamedTuple):
    """The state of the iteration."""

    basis: Basis
    hessian: Array  # including the shift, and any curvature that `_release` has added
    gradient: Array  # including the linear terms that go with that added curvature
    sides: Array  # for a held row, +1 at its lower limit and -1 at its upper limit
    # The multipliers of the rows that are not held. Each is zero or at its cap, except that of a
    # row which is part of the way through entering.
    fixed: Array
    augmented: Array  # whether `_release` has added curvature
    phase: Array


def solve_dense(qp: QP, sides: Array, least_shift: Array) -> QPSolution:
    """Solve a dense QP, starting from the working set `sides` (see `QPSolution.sides`).

    The Hessian is shifted only if it must be, and then by at least `least_shift`.
    """
    rows = Rows.of(qp.jacobian, len(qp.low))
    hard = np.full(len(qp.low) - len(qp.cap), np.inf, qp.low.dtype)
    low, high, tolerance = (values / rows.norms for values in (qp.low, qp.high, qp.tolerance))
    cap = xp.concatenate([qp.cap, hard]) * rows.norms
    scaled = _Scaled(
        rows,
        low,
        high,
        cap,
        tolerance,
        least_shift,
        flat_curvature(qp.hessian, qp.gradient, least_shift),
    )
    wanted = (sides != 0) & xp.isfinite(xp.where(sides > 0, low, high))
    factor = factorise(qp.hessian, rows, wanted, least_shift, scaled.flat)
    no = xp.asarray(False)
    if not len(low):
        step, multipliers = factor.solve(qp.gradient, low)
        return QPSolution(step, multipliers, sides, factor, ~no, no, factor.shift == 0)

    def iterate(
        carry: tuple[_WorkingSet, Array, Array, Array],
    ) -> tuple[_WorkingSet, Array, Array, Array]:
        return *_iterate(scaled, carry[0]), carry[3] + 1

    limit = ITERATIONS_PER_ROW * (len(low) + len(qp.gradient))
    fixed, zero = xp.zeros_like(low), xp.zeros_like(qp.gradient)
    state = _WorkingSet(
        factor.basis, factor.hessian, qp.gradient, sides, fixed, no, count(REPAIRING)
    )
    state, step, by_slot, _ = flow.while_loop(
        lambda carry: (carry[0].phase < SOLVED) & (carry[3] < limit),
        iterate,
        (state, zero, zero, count(0)),
    )
    held = state.basis.slot_of_row != FREE
    multipliers = xp.clip(state.basis.by_row(by_slot), *scaled.multiplier_range(state.sides))
    binding = (xp.abs(multipliers) > SOLVE_ROUNDINGS * epsilon(low) * norm(multipliers)) | (
        low == high
    )
    if len(hard):
        limits = xp.where(state.sides > 0, low, high)
        step = xp.where(held[-len(hard) :], limits[-len(hard) :], step)
    return QPSolution(
        step,
        (multipliers + state.fixed) / rows.norms,
        xp.where(held & binding, state.sides, 0),
        factor._replace(basis=state.basis, hessian=state.hessian),
        solved=state.phase == SOLVED,
        elastic=(state.fixed != 0).any(),
        strict=(factor.shift == 0) & ~state.augmented & (binding | ~held).all(),
    )


def _iterate(qp: _Scaled, state: _WorkingSet) -> tuple[_WorkingSet, Array, Array]:
    """Minimise on the working set, and change the set if that minimiser does not solve the QP.

    Returns the new state, and the step and multipliers (by slot) from before the change.
    """
    basis = state.basis
    targets = basis.by_slot(xp.where(state.sides > 0, qp.low, qp.high))
    gradient = state.gradient - qp.rows.pull(state.fixed)
    step, multipliers = minimise(basis, state.hessian, gradient, targets)

    # How far each held multiplier may fall and rise. A warm start may leave one out of range.
    least, most = map(basis.by_slot, qp.multiplier_range(state.sides))
    fall = xp.where(basis.held, multipliers - least, np.inf)
    rise = xp.where(basis.held, most - multipliers, np.inf)
    excess = -xp.minimum(fall, rise)
    repair = (state.phase == REPAIRING) & (excess > 0).any()

    # A row with a nonzero multiplier must not be slack. So a row that is part of the way through
    # entering counts as violated, and is dealt with before any other.
    values, fixed = qp.rows.push(step), state.fixed
    below = xp.where(fixed >= qp.cap, -np.inf, xp.where(fixed < 0, qp.high, qp.low)) - values
    above = values - xp.where(fixed <= -qp.cap, np.inf, xp.where(fixed > 0, qp.low, qp.high))
    violation = xp.maximum(below, above)
    noise = qp.tolerance + SOLVE_ROUNDINGS * epsilon(step) * norm(step)
    priority = xp.where((basis.slot_of_row == FREE) & (violation > noise), violation, 0)
    priority = xp.where((fixed != 0) & (xp.abs(fixed) < qp.cap), np.inf, priority)

    def change() -> _WorkingSet:
        index = argmax(priority)
        shortfall = entry(xp.where(below > above, below, -above), index)
        return _pivot(qp, state, index, shortfall, fall, rise, repair, argmax(excess))

    done = ~repair & ~(priority > 0).any()
    new = flow.cond(done, lambda: state, change)
    return new._replace(phase=xp.where(done, SOLVED, new.phase)), step, multipliers


def _pivot(
    qp: _Scaled,
    state: _WorkingSet,
    index: Array,
    shortfall: Array,
    fall: Array,
    rise: Array,
    repair: Array,
    worst: Array,
) -> _WorkingSet:
    """Make one change to the working set, by moving the multiplier of the row `index`.

    The multiplier moves until the row is met (`meet`), a held row has to leave (`block`), or it
    reaches the end of its own range (`stop`). If nothing limits it, the QP is infeasible.
    `shortfall` is the signed change that the row's value needs, and `fall` and `rise` say how far
    each slot's multiplier may move. If `repair` is true, the row in the slot `worst` is released
    instead.
    """
    basis, zero = state.basis, SOLVE_ROUNDINGS * epsilon(shortfall)
    coordinates = basis.vectors @ qp.rows.row(index)
    free_part = xp.where(basis.held, 0, coordinates)
    direction, rate = free_part @ basis.vectors, free_part @ free_part
    to_meet = xp.where(rate > zero * norm(direction), xp.abs(shortfall) / rate, np.inf)

    sign, own = xp.where(shortfall > 0, 1, -1).astype(rate.dtype), entry(state.fixed, index)
    side = xp.where(own != 0, xp.sign(own), sign)
    end = xp.where(side == sign, sign * entry(qp.cap, index), 0)
    to_end = xp.abs(end - own)

    change = xp.where(basis.held, -sign * coordinates, 0)
    room = xp.maximum(xp.where(change > 0, rise, fall), 0)
    ratios = xp.where(xp.abs(change) > zero * norm(change), room / xp.abs(change), np.inf)
    blocking = argmax(-ratios)
    to_block = entry(ratios, blocking)
    distance = xp.minimum(xp.minimum(to_meet, to_end), to_block)
    entering = one_hot(len(state.fixed), index)

    def meet(state: _WorkingSet) -> _WorkingSet:
        return state._replace(
            basis=hold(state.basis, index, coordinates, direction),
            sides=xp.where(entering, count(side), state.sides),
            fixed=xp.where(entering, 0, state.fixed),
            phase=count(ENTERING),
        )

    def block(state: _WorkingSet) -> _WorkingSet:
        slot = xp.where(repair, worst, blocking)
        least, most = qp.multiplier_range(state.sides)
        rises = xp.where(repair, entry(rise, slot) < 0, entry(change, slot) > 0)
        fixed = xp.where(state.basis.slot_of_row == slot, xp.where(rises, most, least), state.fixed)
        moved = state._replace(
            fixed=xp.where(entering & ~repair, own + sign * distance, fixed),
            phase=count(xp.where(repair, REPAIRING, ENTERING)),
        )
        return _release(qp, moved, slot)

    def stop() -> _WorkingSet:
        possible = xp.isfinite(distance)
        return state._replace(
            fixed=xp.where(entering & possible, end, state.fixed),
            phase=count(xp.where(possible, ENTERING, INFEASIBLE)),
        )

    case = xp.where(to_meet <= distance, 0, xp.where(to_block < to_end, 1, 2))
    case = xp.where(repair, 1, xp.where(xp.isfinite(distance), case, 2))
    # Each `cond` has one branch that changes nothing, which lets compiled CPU code update the basis
    # in place.
    stopped = select(case == 2, stop(), state)
    met = flow.cond(case == 0, lambda: meet(stopped), lambda: stopped)
    return flow.cond(case == 1, lambda: block(met), lambda: met)


def _release(qp: _Scaled, state: _WorkingSet, slot: Array) -> _WorkingSet:
    """Remove the row in `slot` from the working set.

    If the direction that this frees has too little curvature, curvature is added along the row.
    """
    basis = state.basis
    index, released = (
        entry(basis.row_in_slot, slot),
        SlotProducts.of(basis.vectors, slot, state.hessian),
    )
    vector = released.vector
    curvature = released.curvature
    square = released.vector @ released.vector
    flat = (qp.flat * vector) @ vector
    enough = xp.maximum(xp.abs(curvature), xp.maximum(qp.least_shift * square, 2 * flat))
    positive = curvature > flat
    # Adding extra * (row·d - target)² / 2 changes neither the step nor any other slot.
    extra, row = xp.where(positive, 0, enough - curvature), qp.rows.row(index)
    target = entry(xp.where(state.sides > 0, qp.low, qp.high), index)
    curvature = xp.where(positive, curvature, enough)
    return state._replace(
        basis=Basis(
            eliminate(basis.vectors, released, curvature, basis.held),
            xp.where(basis.row_in_slot == index, FREE, basis.row_in_slot),
            xp.where(basis.slot_of_row == slot, FREE, basis.slot_of_row),
        ),
        hessian=flow.cond(
            positive,
            lambda: state.hessian,
            lambda: state.hessian + (extra * row)[:, None] * row[None],
        ),
        gradient=state.gradient - extra * target * row,
        augmented=state.augmented | ~positive,
    )
