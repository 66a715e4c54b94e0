"""Find the active set at a solution from the problem itself, wherever a method has stopped.

A *row* is a constraint or a variable with bounds, and it is *held* if it is kept at one of its
limits. An active set is given as `sides`: +1 for a row that is held at its lower limit, -1 at its
upper limit, and otherwise 0. A *form* is the problem's flat functions and limits.

The active set is that of the quadratic model at the point. It is first guessed from the
multipliers. The guess is right if Newton's step on it violates no other row and leaves every
multiplier with its sign. If the guess is wrong, the QP solver finds the set.

Each row is judged in its own units. A multiplier is compared with a slack through the row's
*flexibility*, which is how far one unit of multiplier moves that row.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.compact import Compact
from jaxopt_sqp.algebra.low_rank.krylov import Products
from jaxopt_sqp.algebra.qp import QP, Hessian, at_sides
from jaxopt_sqp.algebra.shifts import Curvatures
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import ROW_ROUNDINGS, all_finite, count, epsilon, flag, sizes
from jaxopt_sqp.optimality.criteria import gradient_error, modest_sizes
from jaxopt_sqp.optimality.held import HeldSystem, curvatures_at, factorise_at, solve_accurately
from jaxopt_sqp.optimality.kkt import RESOLUTION
from jaxopt_sqp.optimality.scales import term_sizes
from jaxopt_sqp.problem.point import Point

# At most this many active sets are tried: the guess, the QP solver's set, and corrections of that.
MAX_SETS = 4
# The relative error of Newton's step is taken to be this factor times √tol.
STEP_ERROR = 0.1
# A slack or a multiplier is clearly other than zero only if it is this many times its uncertainty.
CLEARLY = 30
# A function may act as a barrier at a bound, as x·log(x) does at zero. A bound is tested for that
# only if its multiplier is at most this many times its slack divided by its flexibility.
MAX_BARRIER_FORCE = 1e3
# A bound has such a barrier only if, on the way to it, the gradient changes this many times more
# than the quadratic model predicts.
STEEPENING = 3

# The fields of a `HeldSystem` that are the same for every active set. They are None inside the loop
# over sets, which would otherwise copy them.
_SHARED: dict[str, Any] = dict.fromkeys(("hessian", "jacobian", "curvatures"))


class ActiveSet(NamedTuple):
    """An active set, with Newton's step on it and its factorised KKT system.

    `step` has an entry for each variable, and the other vectors have one for each row.
    """

    sides: Array  # +1 for a row that is held at its lower limit, -1 at its upper, and else 0
    multipliers: Array  # at the end of the step
    step: Array  # Newton's step from the point to the solution
    system: HeldSystem
    at_low: Array  # whether the step ends at the row's lower limit, as far as can be told
    at_high: Array  # whether the step ends at the row's upper limit, as far as can be told
    weak: Array  # the inequalities at a limit whose multiplier cannot be told from zero
    settled: Array  # whether no row is clearly held or left free by mistake


class _QuadraticModel(NamedTuple):
    """The quadratic model of the problem at the point, with the uncertainty of its numbers."""

    form: Form
    point: Point
    hessian: Hessian  # a diagonal matrix stands in for a Hessian that exists only as products
    curvatures: Curvatures
    multipliers: Array
    low: Array  # the change that takes each row to its lower limit, which is normally negative
    high: Array  # the change that takes each row to its upper limit
    flexibility: Array  # how far one unit of multiplier moves each row
    blur: Array  # the uncertainty of each variable, from rounding and finite differences
    rounding: Array  # the uncertainty of each row's value
    tol: Array

    def limits_at(self, sides: Array) -> Array:
        """Return the move that takes each held row to its limit, or zero if it is mere rounding."""
        moves = at_sides(sides, self.low, self.high)
        return xp.where(abs(moves) > self.rounding, moves, 0)


class _SetSearch(NamedTuple):
    """The state of the loop over active sets."""

    found: ActiveSet  # the last set that was tried
    sides: Array  # the set to try next
    sets: Array  # how many sets have been tried
    lost: Array  # whether the first guess has just proved clearly wrong, so that the QP is solved
    done: Array


def crossover(
    form: Form,
    point: Point,
    hessian: Hessian,
    multipliers: Array,
    tol: Array,
    given: tuple[Array, Array] | None = None,
) -> ActiveSet:
    """Return the active set near a point, starting from approximate multipliers of all rows.

    `given` is a flag and an active set. If the flag is true, that set is factorised and returned,
    whether or not it is right.
    """
    model = _model_at(form, point, hessian, multipliers, tol)
    equality, sides = form.limits.equality_rows, count(xp.sign(multipliers))
    slacks = xp.where(sides > 0, -model.low, model.high)
    sides = xp.where(abs(multipliers) * model.flexibility > slacks, sides, 0)
    fixed = flag(False)
    if given is not None:
        fixed, sides = given[0], xp.where(*given, sides)
    tried = flow.shared(lambda sides, first: _try(model, xp.where(equality, 1, sides), first))

    products = hessian if isinstance(hessian, Products) else None

    def again(last: _SetSearch) -> _SetSearch:
        sides = last.sides
        # A QP with a diagonal stand-in for the Hessian would find no better set than `_try` does.
        if products is None:
            sides = flow.when(last.lost, partial(_sides_of_qp, model), sides)
        first = last.sets == 0
        found, sides = tried(sides, first)
        done = (found.settled & (sides == found.sides).all()) | fixed | (last.sets + 1 >= MAX_SETS)
        return _SetSearch(found, sides, last.sets + 1, first & ~found.settled & ~done, done)

    if form.limits.bounded or not form.layout.stated_equal.all():
        blank = flow.unset(lambda: tried(sides, flag(True))[0])
        start = _SetSearch(blank, sides, count(0), flag(False), flag(False))
        found = flow.while_loop(lambda last: ~last.done, again, start).found
    else:
        found = tried(sides, flag(False))[0]
    system = found.system._replace(
        hessian=model.hessian,
        jacobian=point.jacobian,
        curvatures=model.curvatures,
        products=products,
    )
    return found._replace(system=system)


def _model_at(
    form: Form, point: Point, hessian: Hessian, multipliers: Array, tol: Array
) -> _QuadraticModel:
    terms = term_sizes(form, point, multipliers[: form.m])
    curvatures = curvatures_at(form, point, hessian, terms, multipliers != 0)
    own, eps = curvatures.own, epsilon(point.x)
    blur = ROW_ROUNDINGS * eps * (abs(point.x) + terms / own)
    blur = blur + gradient_error(point, multipliers[: form.m]) / own
    errors = ROW_ROUNDINGS * eps * abs(point.constraints)
    errors = errors if point.noise is None else errors + point.noise.constraints
    model = _QuadraticModel(
        form,
        point,
        Compact.of(own) if isinstance(hessian, Products) else hessian,
        curvatures,
        multipliers,
        *form.limits.step_limits(point),
        form.row_extents(point.jacobian, 1 / xp.sqrt(own)) ** 2,
        blur,
        form.row_extents(point.jacobian, blur) + form.limits.stack(errors, form.number(0)),
        tol,
    )
    return _without_barriers(model) if form.may_be_singular else model


def _without_barriers(model: _QuadraticModel) -> _QuadraticModel:
    """Remove from the model the nearby bounds at which the gradient turns and repels the variable.

    Under x·log(x), a variable at 1e-9 is held by its curvature and not by its bound. The quadratic
    model cannot show that, so the gradient is evaluated once more, with such variables all but on
    their bounds.
    """
    form, point, m, own = model.form, model.point, model.form.m, model.curvatures.own
    lower = -model.low[m:] < model.high[m:]
    move = xp.where(lower, model.low[m:], model.high[m:])
    residual = point.gradient - form.pull(point.jacobian, model.multipliers[:m])
    near = (move != 0) & (abs(move) <= xp.sqrt(model.tol) * sizes(point.x))
    suspect = near & (abs(residual) <= MAX_BARRIER_FORCE * own * abs(move))

    def barriers(suspect: Array) -> Array:
        bound = xp.where(lower, form.limits.lower, form.limits.upper)
        there = xp.where(suspect, bound - epsilon(move) ** 2 * move, point.x)
        gradient, jacobian = form.derivatives(there)
        new = gradient - form.pull(jacobian, model.multipliers[:m])
        turns = (new * xp.sign(move) > 0) & (abs(new - residual) > STEEPENING * own * abs(move))
        return suspect & (turns | ~xp.isfinite(new))

    barrier = flow.when(suspect.any(), barriers, suspect)
    return model._replace(
        low=xp.where(form.limits.stack(False, barrier & lower), -np.inf, model.low),
        high=xp.where(form.limits.stack(False, barrier & ~lower), np.inf, model.high),
    )


def _try(model: _QuadraticModel, sides: Array, is_guess: Array) -> tuple[ActiveSet, Array]:
    """Compute Newton's step with these rows held, and judge whether they are the active set.

    Returns the `ActiveSet` for these sides, and the sides that the step suggests trying next.
    `is_guess` is true for the first set, which came from the multipliers.
    """
    form, point, held = model.form, model.point, sides != 0
    system = factorise_at(form, point, model.hessian, held, model.curvatures, spares_idle=True)
    # Solving for a change of the multipliers keeps the rounding of the large ones out of the small.
    multipliers = xp.where(held, model.multipliers, 0)
    residual = point.gradient - form.pull_rows(point.jacobian, multipliers)
    step, change = _newton_step(model, system, residual, model.limits_at(sides))
    usable = all_finite(step, change)
    step, change = (xp.where(usable, a, 0) for a in (step, change))
    multipliers, values = multipliers + change, form.push_rows(point.jacobian, step)

    error = STEP_ERROR * xp.sqrt(model.tol) * abs(step)
    band = model.rounding + form.row_extents(point.jacobian, error)
    # A slack or a multiplier is also unclear if it amounts to a move that is too small to matter.
    least = RESOLUTION * model.tol * modest_sizes(form, point.x)
    wide = CLEARLY * band + form.row_extents(point.jacobian, least)
    below, above = values - model.low, model.high - values
    force = form.number(sides) * multipliers * model.flexibility
    equality, slack = form.limits.equality_rows, xp.where(sides > 0, below, above)
    # A held row can miss its limit only if it depends on other held rows that conflict with it.
    kept = equality | ((force > band) & (slack <= wide))
    following = xp.where(held, sides * count(kept), count(below < -band) - count(above < -band))
    wrong = xp.where(held, (force < -wide) | (abs(slack) > wide), xp.minimum(below, above) < -wide)

    # A row that the guess has left out may be the only thing that stops a direction with no
    # curvature. The step then leaves part of the gradient unbalanced.
    def is_unbalanced() -> Array:
        left = residual + form.curve(model.hessian, step) - form.pull_rows(point.jacobian, change)
        return (abs(left) / model.curvatures.own > CLEARLY * (model.blur + error) + least).any()

    doubted = is_guess & ~system.positive & ((model.multipliers != 0) & ~held).any()
    doubted = flow.cond(doubted, is_unbalanced, lambda: doubted)

    at_low, at_high = (below <= wide) | (sides > 0), (above <= wide) | (sides < 0)
    weak = (at_low | at_high) & ~equality & (force <= wide)
    settled = ~(wrong & ~equality).any() & ~doubted
    system = system._replace(**_SHARED)
    return ActiveSet(sides, multipliers, step, system, at_low, at_high, weak, settled), following


def _newton_step(
    model: _QuadraticModel, system: HeldSystem, residual: Array, targets: Array
) -> tuple[Array, Array]:
    """Return Newton's step and the change of the multipliers, with held rows moving by `targets`.

    Dependent rows whose targets conflict by a rounding error can get huge multipliers. So the
    multipliers are computed again from the gradient at the end of the step, where all targets are
    zero.
    """
    form = model.form
    step, change = solve_accurately(form, system, residual, targets, model.tol)

    def balanced() -> Array:
        return system.solve(residual + form.curve(model.hessian, step), xp.zeros_like(targets))[1]

    return step, flow.cond(targets.any(), balanced, lambda: change)


def _sides_of_qp(model: _QuadraticModel, sides: Array) -> Array:
    """Solve the model's QP from these sides, and return its working set, or `sides` if it fails."""
    form, point = model.form, model.point
    low, high = (xp.where(abs(a) > model.rounding, a, 0) for a in (model.low, model.high))
    hard = xp.full(form.m, np.inf, form.dtype)
    qp = QP(model.hessian, point.gradient, point.jacobian, low, high, hard, model.rounding)
    found = form.solve_qp(qp, sides, epsilon(low) ** 0.5 * model.curvatures.unit)
    return xp.where(found.solved, count(found.sides), sides)
