"""Choose the method that `method=None` stands for. docs/large.md states the rule.

The choice rests on the problem's structure and on the *work* of a step, which is a number of
operations that `algebra/costs.py` estimates from the trace. A *form* is the problem on flat
vectors, and a *view* is that form with dense, sparse or staged (by time step) matrices. A *model*
is a quasi-Newton approximation of the Hessian. A *stepwise* solve runs the solver on NumPy without
compiling it. In a batch in *lockstep*, all members take each step together, as on an accelerator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra import costs
from jaxopt_sqp.algebra.choice import MAX_DENSE_ENTRIES, MIN_LOW_RANK_VARIABLES, TooLarge, best_view
from jaxopt_sqp.algebra.dense.basis import MAX_UPDATED_SIZE
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import is_concrete
from jaxopt_sqp.methods.flat import LIMITED_MEMORY_STEPS
from jaxopt_sqp.methods.interior.interior_point import InteriorPoint
from jaxopt_sqp.methods.interior.then_sqp import InteriorThenSQP
from jaxopt_sqp.methods.method import DEFAULT_STEPS, Method
from jaxopt_sqp.methods.sequential.sqp import SQP
from jaxopt_sqp.methods.sequential.trust_region import TrustRegionSQP
from jaxopt_sqp.optimality.scales import MANY
from jaxopt_sqp.parts.hessians import BFGS, GaussNewton
from jaxopt_sqp.parts.limited_memory import LBFGS
from jaxopt_sqp.problem.problem import Problem, StagedProblem

# A control problem whose `max_steps` is below this gets SQP, because an interior-point method takes
# tens of steps where SQP may take two or three.
MIN_INTERIOR_STEPS = 100
# A model is assumed to need 1 + n / VARIABLES_PER_SAVING times as many steps as the exact Hessian
# does, for n variables.
VARIABLES_PER_SAVING = 5
# That ratio of steps is assumed to be at most this.
MOST_SAVING = 10
# The exact Hessian is also more reliable than a model, which is worth this much work in each step.
RELIABILITY = 5e7
# After a model has failed, the exact Hessian is tried unless its step takes more work than this.
MAX_FALLBACK_WORK = 2.0**36
# A batch in lockstep has this lower limit, because it holds the second method's matrices for all
# members even if the model succeeds.
MAX_LOCKSTEP_FALLBACK_WORK = 2.0**31
# A fit of many variables is solved like any other problem if a Gauss-Newton step would take more
# work than this, as it would for a neural network.
MAX_JACOBIAN_WORK = 2.0**32
# If both the variables and the inequalities (with bounds) number more than this, a dense QP costs
# more than an interior-point solve.
MAX_ACTIVE_SET_VARIABLES = 200
# As the second try on a sparse or staged problem, SQP gets only this many steps, since each of them
# is expensive.
MAX_LARGE_SQP_STEPS = 100


class Choice(NamedTuple):
    """The method to run first, and what to try if that method fails."""

    method: Method
    reason: str = ""  # why the method was chosen, which a verbose solve prints
    # A function that returns the method to try after a failure, or None if there is no such method.
    second: Callable[[], Method | None] = lambda: None
    # The first method's own step limit. If this is None, the two methods share `max_steps`.
    steps: int | None = None
    # An alternative to `second`: a method of another family, with its step limit. It is not worth
    # compiling, so only a stepwise solve tries it.
    other: tuple[Method, int] | None = None


@dataclass(frozen=True)
class Default(Method[None]):
    """The placeholder for `method=None`, which the driver replaces by calling `chosen`.

    Cold starts of large problems go to `InteriorPoint`, because a single sparse or staged QP costs
    as many factorisations as a whole interior-point solve, unless a warm start knows its active
    set. Small dense problems go to `SQP`, because their QP costs little more than one
    factorisation.
    """

    # Whether this is a control problem whose `max_steps` is too low for an interior-point method.
    brief: bool = False
    # Whether each step is to be printed or recorded. That rules out `InteriorThenSQP`, whose first
    # steps cannot be.
    watched: bool = False
    # Whether each method gets its own step limit, because the user has set none.
    unlimited: bool = False
    # Whether this is one of the many solves of a search, where speed matters more than reliability.
    searching: bool = False

    def _is_built_in(self) -> bool:
        return True

    def chosen(self, form: Form, warm: bool) -> Choice:
        """Return the choice of method for a problem. `warm` says that the start has multipliers."""
        if form.functions.loss is not None and _affords_jacobian(form):
            fit = TrustRegionSQP(GaussNewton(), region="ellipsoid")
            steps, reason = DEFAULT_STEPS if self.unlimited else None, "it is a sum of squares"
            return Choice(fit, reason, steps=steps, other=(SQP(), DEFAULT_STEPS))
        try:
            view = best_view(form)
        except TooLarge:
            if form.algebra != "auto":
                raise
            return self._modelled(SQP(LBFGS()), "the Hessian would not fit")
        if isinstance(view, StagedForm):
            reason = "the variables fall into stages"
            return Choice(SQP(), reason) if self.brief else self._either(not warm, reason)
        if view.layout.kinks < form.layout.kinks:
            reason = "the derivatives are sparse unless the kinks are smoothed"
            return self._modelled(InteriorPoint(), reason, lambda: SQP(LBFGS()))
        if not isinstance(view, DenseForm):
            return self._either(True, "the derivatives are sparse")
        return self._dense(view, warm) if view.functions.has_objective else self._either(False, "")

    def _dense(self, form: Form, warm: bool) -> Choice:
        """Choose between the exact Hessian and a model for a dense problem, by their work."""
        first, dense = costs.first_derivatives(form), costs.dense_factor(form)
        # `limited` says whether the model would be LBFGS and not BFGS. Finite differences cost far
        # more than any linear algebra, so they get BFGS, which takes fewer steps.
        limited = form.n > MANY and form.algebra == "auto" and not form.layout.difference_step
        limited = limited and form.m <= form.n
        modelled = first + (costs.low_rank_factor(form) if limited else dense)
        exact = first + costs.dense_hessian(form) + dense
        saving = min(1 + form.n / VARIABLES_PER_SAVING, MOST_SAVING)
        many = form.n >= MIN_LOW_RANK_VARIABLES and not (form.m or form.layout.difference_step)
        if self.searching and many and costs.dense_hessian(form) > saving * first:
            return Choice(SQP(LBFGS()), "its steps cost far less", steps=DEFAULT_STEPS)
        if exact > RELIABILITY + saving * modelled:
            reason = (
                f"a step with the exact Hessian would cost {exact / modelled:.0f} times as much"
            )
        elif any(function.has_long_loop for function in form.functions):
            reason = "the Hessian of a long loop would be slow to compile"
        elif not form.affords_hessian:
            reason = "there is no Hessian, or it would be slow to compile"
        else:
            return self._exact(form, warm)

        most = MAX_LOCKSTEP_FALLBACK_WORK if mode.execution() == "vectorised" else MAX_FALLBACK_WORK
        # Finding out whether JAX has a Hessian may take seconds, so `second` does that on demand.
        if not limited:
            return self._modelled(
                SQP(BFGS()),
                reason,
                lambda: SQP() if exact <= most and form.affords_hessian else None,
            )
        second = exact if form.affords_hessian else first + dense
        if second > most:
            return self._modelled(SQP(LBFGS()), reason)
        # With this limit, a failure of LBFGS takes at most about as long as the second method.
        steps = int(min(2 * costs.NEWTON_STEPS * second / modelled, LIMITED_MEMORY_STEPS))
        return self._modelled(SQP(LBFGS()), reason, SQP, max(steps, DEFAULT_STEPS))

    def _either(self, interior: bool, reason: str) -> Choice:
        """Choose `InteriorPoint` if `interior` is true and `SQP` if not, with the other to follow.

        The two families fail on different problems, so each is a good second try after the other.
        """
        steps = DEFAULT_STEPS if self.unlimited else None
        if not interior:
            return Choice(SQP(), reason, steps=steps, other=(InteriorPoint(), DEFAULT_STEPS))
        return Choice(InteriorPoint(), reason, steps=steps, other=(SQP(), MAX_LARGE_SQP_STEPS))

    def _modelled(
        self,
        method: Method,
        reason: str,
        second: Callable[[], Method | None] = lambda: None,
        steps: int | None = None,
    ) -> Choice:
        """Return the choice of `method`, whose own limit is `steps` or else its usual default."""
        return Choice(
            method, reason, second, (steps or method._steps()) if self.unlimited else None
        )

    def _exact(self, form: Form, warm: bool) -> Choice:
        """Choose the method for a dense problem whose exact Hessian is cheap."""
        reason, lockstep = "the exact Hessian costs little", mode.execution() == "vectorised"
        if lockstep and not warm:
            small = SQP() if self.watched else InteriorThenSQP()
            return Choice(InteriorPoint() if form.n > MAX_UPDATED_SIZE else small, reason)
        limits = form.rows - form.layout.stated_equal.sum()
        if warm or min(form.n, limits) <= MAX_ACTIVE_SET_VARIABLES:
            return self._either(False, reason)
        steps = DEFAULT_STEPS if self.unlimited else None
        return Choice(InteriorPoint(), f"{reason}, and many limits may change", SQP, steps)


def _affords_jacobian(form: Form) -> bool:
    """Return whether the residuals' Jacobian fits in memory and is cheap enough for each step."""
    residuals = form.layout.residuals
    try:
        view = best_view(form)
    except TooLarge:
        return False
    if residuals is None or not isinstance(view, DenseForm):
        return residuals is not None
    fits = residuals.shape[0] * form.n <= MAX_DENSE_ENTRIES
    return fits and (form.n <= MANY or costs.gauss_newton(view, residuals) <= MAX_JACOBIAN_WORK)


def default_for(
    problem: Problem, max_steps: Array, watched: bool = False, unlimited: bool = False
) -> Default:
    """Return the `Default` for a solve, marked `brief` for a control problem with few steps."""
    known = isinstance(problem, StagedProblem) and is_concrete(max_steps)
    return Default(known and bool(max_steps < MIN_INTERIOR_STEPS), watched, unlimited)
