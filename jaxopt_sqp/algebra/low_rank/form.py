"""Define the forms that never hold the Hessian as a matrix, and their QP solver.

A *form* is a problem with its linear algebra, and `Form` documents the methods that are overridden
here. During a solve the Hessian is a limited-memory model (`Compact`). At a solution the exact
Hessian is available through its products with vectors (`Products`).

A *row* is one linearised constraint or one bounded variable, and it is *held* if it is in the
working set. A *guess* is the QP's minimiser on one working set, and its *wrong* rows are those that
are violated or whose multipliers have the wrong sign (see `large_qp/active_set.py`).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import FirstOrder, Form
from jaxopt_sqp.algebra.large_qp.active_set import Guess, Patience, guess_or_search, try_sides
from jaxopt_sqp.algebra.large_qp.interior import interior_point
from jaxopt_sqp.algebra.low_rank.compact import Compact, Implicit
from jaxopt_sqp.algebra.low_rank.krylov import Products
from jaxopt_sqp.algebra.low_rank.systems import Bordered
from jaxopt_sqp.algebra.lowest import lowest_by_products
from jaxopt_sqp.algebra.qp import QP, Factor, QPSolution, System
from jaxopt_sqp.algebra.regularised import UNHELD, LargeQP, LargeRows
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import Number, all_finite
from jaxopt_sqp.problem.point import Jacobian

# The QP solver keeps guessing until four guesses have had no fewer wrong rows than an earlier one.
MANY_GUESSES = Patience(setbacks=4, wrong_rows=np.inf, guesses=np.inf)
# A guess that is clipped to the bounds is accepted if the estimated loss in the objective is at
# most this fraction of step·H·step, which measures what the step gains.
INEXACT = 3e-3


class LowRank(FirstOrder[Jacobian]):
    """A mixin with the operations on the Hessian. Another form supplies those on the Jacobian."""

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Implicit:
        return Products(self.functions, x, multipliers, self.number(weight), xp.ones_like(x))

    def identity(self) -> Implicit:
        return Compact.of(xp.ones_like(self.scale))

    def diagonal(self, hessian: Implicit) -> Array:
        """Return zeros, as for a black box, since the diagonal takes one product per variable."""
        return xp.zeros_like(self.scale)

    def scale_hessian(self, hessian: Implicit, factor: Array) -> Implicit:
        # A `Compact` here is a zero that stands in for a Hessian which does not exist.
        if isinstance(hessian, Compact):
            return hessian
        return replace(hessian, factor=hessian.factor * factor)

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        return solve_compact(self, qp, sides, least_shift)

    def shifted(self, hessian: Implicit, shift: Array) -> Implicit:
        return hessian + Compact.of(shift)

    def row_sizes(self, hessian: Implicit, pressed: Array) -> Array:
        return abs(hessian.base) if isinstance(hessian, Compact) else hessian.row_sizes(pressed)

    # Use the base class's versions, and not those of the form that supplies the Jacobian.
    curve, factorise = Form.curve, Form.factorise
    lowest_curvature = lowest_by_products


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRankForm(LowRank[Array], DenseForm):
    """A form with a limited-memory Hessian and a dense Jacobian."""

    def with_constants(self) -> Self:
        return self

    @property
    def is_costly(self) -> bool:
        return self.layout.has_cheap_derivatives

    def kkt_system(
        self, hessian: Implicit, jacobian: Array, regularisation: Array, unit: Array
    ) -> System:
        return Bordered.of(hessian, jacobian, regularisation, unit)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompactRows(LargeRows):
    """The `LargeRows` of a form whose Hessian is `Compact`, however it stores its Jacobian."""

    form: Form
    jacobian: object

    def push(self, step: Array) -> Array:
        return self.form.push_rows(self.jacobian, step)

    def pull(self, weights: Array) -> Array:
        return self.form.pull_rows(self.jacobian, weights)

    def extents(self, moves: Array) -> Array:
        return self.form.row_extents(self.jacobian, moves)

    def curve(self, hessian: Implicit, step: Array) -> Array:
        return hessian @ step

    def identity(self) -> Implicit:
        return self.form.identity()

    def ones(self) -> Array:
        return xp.ones_like(self.form.scale)

    def invert(
        self, hessian: Implicit, weights: Array, unit: Array, margin: Array
    ) -> tuple[tuple[System, Array], Array]:
        regularisation = 1 / xp.maximum(weights, 1 / UNHELD)
        system = self.form.kkt_system(hessian, self.jacobian, regularisation, unit)
        return (system, regularisation), system.positive & (hessian.base > 0).all()


class _Held(NamedTuple):
    """The `Factor` of a working set, made from a `System` in which only the `held` rows act."""

    system: System
    held: Array
    shift: Array

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        step, multipliers = self.system.solve(gradient, xp.where(self.held, targets, 0))
        return step, multipliers * self.held


def solve_compact(form: Form, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
    """Solve a QP whose Hessian is `Compact`. A Hessian of zero is shifted by `least_shift`.

    A guess of the active set is cheap here, and a few guesses settle any number of bounds. If they
    fail, the interior-point method takes over.
    """
    shift = xp.where((cast(Compact, qp.hessian).base > 0).all(), 0, least_shift)
    qp = qp._replace(hessian=qp.hessian + shift * form.identity())
    rows, caps = CompactRows(form, qp.jacobian), form.limits.stack(qp.cap, form.number(np.inf))
    problem = LargeQP.of(qp._replace(jacobian=rows, cap=caps), least_shift)

    def holding(sides: Array) -> _Held:
        regularisation = (sides == 0) * form.number(UNHELD)
        system = form.kkt_system(qp.hessian, qp.jacobian, regularisation, least_shift)
        return _Held(system, sides != 0, shift)

    def solve(sides: Array, targets: Array) -> tuple[Factor, Array, Array]:
        factor = holding(sides)
        step, multipliers = factor.solve(qp.gradient, targets)
        return factor, qp.on_held_bounds(step, sides), multipliers

    def guess(sides: Array) -> Guess:
        exact = try_sides(problem, sides, solve)
        return _within_bounds(form, qp, exact) if form.limits.bounded else exact

    def search(guess: QPSolution) -> QPSolution:
        found = interior_point(problem, guess, 0 * least_shift)
        return found._replace(factor=holding(found.sides))

    start = qp.unsolved(sides, flow.unset(lambda: holding(sides)))
    return guess_or_search(guess, search, start, MANY_GUESSES)[0]


def _within_bounds(form: Form, qp: QP, guess: Guess) -> Guess:
    """Clip a guess's step to the bounds, and mark it as solved if that loses almost nothing.

    Clipping a variable by δ loses about δ² times its curvature in the objective, and a bound's
    multiplier λ of the wrong sign loses about λ² over that curvature. The constraints must still be
    met after clipping.
    """
    m, base, (step, multipliers, *_) = form.m, cast(Compact, qp.hessian).base, guess.solution
    inside = xp.clip(step, qp.low[m:], qp.high[m:])
    lost = (inside - step) ** 2 @ base + guess.wrong[m:] ** 2 @ (1 / base)
    curvature = multipliers @ guess.values - qp.gradient @ step
    kept = abs(form.push(qp.jacobian, inside - step)) <= guess.noise[:m]
    met = (kept & ~guess.faulty[:m] & (abs(multipliers[:m]) < qp.cap)).all() & all_finite(inside)
    solved = guess.solution.solved | (met & (lost <= INEXACT * curvature))
    return guess._replace(solution=guess.solution._replace(step=inside, solved=solved))
