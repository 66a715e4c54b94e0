"""The first-order test at a kink, where a combination of gradients stands for the gradient."""

from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, epsilon, largest
from jaxopt_sqp.optimality.criteria import Criteria, gradient_error, objective_rounding
from jaxopt_sqp.optimality.residuals import KINK_SHARE, Check, balance_at
from jaxopt_sqp.problem.point import Point


class Blend(NamedTuple):
    """A combination of gradients from several points, which stands for the gradient at a kink."""

    multipliers: Array
    residual: Array  # the Lagrangian's gradient
    terms: Array  # the magnitudes of its terms
    slope: Array  # of the objective
    changes: Array  # of the Lagrangian's gradient over a length
    error: Array  # of the linearisations, at the point that they are to stand for
    blur: Array  # how far from their points the gradients were taken, in lengths


def check_blend(form: Form, point: Point, blend: Blend, criteria: Criteria) -> Check:
    """The gradient is known less well than the value, so the errors of the linearisations are held
    to the square of the accuracy that stationarity is held to."""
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
    # Beside a very steep kink all else looks balanced, so what is left is also held to the value.
    value, lengths = abs(point.value), xp.maximum(abs(point.x), criteria.origin.size / form.scale)
    vanishes = value <= ROUNDINGS * epsilon(tol) * (blend.terms @ lengths)
    slight = vanishes | (xp.maximum(unbalanced - error, 0) @ lengths <= xp.sqrt(tol) * value)
    return balance.check(form, balance.feasible & balanced & each & near & slight, accuracy)
