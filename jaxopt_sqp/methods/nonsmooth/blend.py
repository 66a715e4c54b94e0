"""The first-order optimality test that the bundle method makes at a kink.

At a *kink* a derivative jumps, so no single gradient need vanish at a minimum. The test is made
instead on a *blend*, which is a weighted combination of gradients from nearby points. A *form* is
the problem's flat functions and limits, in the solver's scaled variables.
"""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, largest
from jaxopt_sqp.optimality.criteria import Criteria, gradient_error, objective_rounding
from jaxopt_sqp.optimality.residuals import KINK_SHARE, Check, balance_at
from jaxopt_sqp.problem.point import Point


class Blend(NamedTuple):
    """A combination of gradients from several points, which replaces the gradient at a kink."""

    multipliers: Array  # the multiplier of each constraint
    residual: Array  # the combined gradient of the Lagrangian
    terms: Array  # for each entry of `residual`, the sum of the magnitudes of its terms
    slope: Array  # the largest entry in the weighted mean of the objective's |gradient|
    # How much each entry of the Lagrangian's gradient changes over a step of max(1, ‖x‖∞).
    changes: Array
    error: Array  # the weighted error of the linearisations at the point that is being tested
    blur: Array  # how far from its own point each gradient was taken, relative to max(1, |x|)


def check_blend(form: Form, point: Point, blend: Blend, criteria: Criteria) -> Check:
    """Return the KKT residuals of a blend at the point, and whether they show it to be a solution.

    The point must be feasible. The residual must be small beside the objective's slope
    (`balanced`), and each of its entries must be small beside that entry's own terms (`each`). The
    linearisations must be accurate at the point, and the multipliers complementary (`near`).

    Stationarity is held to a relative accuracy of 0.1·√tol. A value is known better than a
    gradient, so the error of the linearisations is held to the square of that accuracy.
    """
    tol, balance = (
        criteria.tol,
        balance_at(form, point, blend.multipliers, criteria, blend.residual),
    )
    unbalanced, error = balance.unbalanced, gradient_error(point, blend.multipliers)
    accuracy = KINK_SHARE * xp.sqrt(tol)
    balanced = largest(unbalanced) <= accuracy * blend.slope + error
    each = (unbalanced <= xp.sqrt(tol) * (blend.terms + blend.changes) + error).all()
    uncertain = blend.blur * blend.terms.sum() + ROUNDINGS * objective_rounding(point)
    near = blend.error <= accuracy**2 * blend.slope + uncertain
    near = near & (balance.complementarity <= tol * blend.slope + uncertain)
    # A very steep kink makes any residual look small beside the slope. So the gain that the
    # residual promises over each variable's size must also be small beside the objective's value,
    # unless that value is zero to within rounding.
    value, lengths = abs(point.value), xp.maximum(abs(point.x), criteria.origin.size / form.scale)
    vanishes = value <= ROUNDINGS * epsilon(tol) * (blend.terms @ lengths)
    slight = vanishes | (xp.maximum(unbalanced - error, 0) @ lengths <= xp.sqrt(tol) * value)
    return balance.check(form, balance.feasible & balanced & each & near & slight, accuracy)
