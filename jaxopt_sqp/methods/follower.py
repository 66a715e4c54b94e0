"""A method whose step goes to a point that it is given.

A user's own method chooses its points itself. Passing each of them through a step of `Follower`
gives them the same KKT test, scaling and detection of stalls as the built-in methods have. A *form*
is the problem on flat vectors of scaled variables.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_sqp.algebra.choice import TooLarge, best_view
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.matrix_free import MatrixFreeForm
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, all_finite, count, finite_or_zero, flag, norm, select
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import (
    PATIENCE,
    Info,
    Iterate,
    Request,
    conclude,
    first_iterate,
    stalls_after,
)
from jaxopt_sqp.optimality.kkt import Means
from jaxopt_sqp.problem.inputs import ravel
from jaxopt_sqp.problem.solution import Evaluations


@dataclass(frozen=True)
class Follower(FlatMethod[Array]):
    """The method that steps to `x` and makes the KKT test there with `multipliers`.

    Its memory is the stall counter of `stalls_after`, which rises whenever a step leaves x
    unchanged.
    """

    x: PyTree = None  # the point to go to, in the user's units
    multipliers: PyTree = None  # the multipliers with which to test that point
    stuck: Array | bool = False  # whether the user's method has found no way to go on

    def _static(self) -> type:
        # All followers count as the same method, whatever the structure of their point.
        return Follower

    def _view(self, form: Form) -> Form:
        try:
            return best_view(form)
        except TooLarge:
            return form.viewed_as(MatrixFreeForm)

    def _follows_kinks(self) -> bool:
        return False

    def _measures_rounding(self) -> bool:
        return True

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Array]:
        """Evaluate the start. As in other methods, a cold start is not `SOLVED` before a step."""
        means = None if request.multipliers is None else _means(form)
        return first_iterate(form, request, means), count(0)

    def _rescaled(self, form: Form, iterate: Iterate, memory: Array) -> Array:
        return count(0)

    def _advance(self, form: Form, iterate: Iterate, stalls: Array) -> tuple[Iterate, Array, Info]:
        """Go to the given point, clipped to the bounds, unless something there is not finite."""
        old, x = iterate.point, ravel(self.x, form.dtype) / form.scale
        multipliers = finite_or_zero(ravel(self.multipliers, form.dtype))
        if len(multipliers) != form.m:
            raise ValueError(
                f"There must be {form.m} multipliers, but there are {len(multipliers)}."
            )
        new = form.point_at(xp.where(all_finite(x), form.limits.clip(x), old.x))
        new = select(all_finite(new), new, old)
        still = (new.x == old.x).all()
        stalls = stalls_after(stalls, ~still, still, ~still)
        stuck, spent = (stalls >= PATIENCE) | self.stuck, Evaluations(count(1), count(1), count(0))
        result = conclude(form, iterate, new, multipliers, spent, stuck, multipliers, _means(form))
        return result, stalls, Info(norm(new.x - old.x), flag(False), {})


def _means(form: Form) -> Means:
    """Tell the KKT test to use the exact Hessian if the form can afford one."""
    return Means(not isinstance(form, MatrixFreeForm) and form.affords_hessian)
