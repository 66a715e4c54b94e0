"""What `method=None` stands for. docs/large.md states the rule."""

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

# An interior-point method takes tens of steps where SQP may take two or three.
MIN_INTERIOR_STEPS = 100
# The exact Hessian takes fewer steps than a model by a factor of one for each so many variables,
# up to the second figure.
VARIABLES_PER_SAVING, MOST_SAVING = 5, 10
# It is also more reliable, which is worth this much work in each step.
RELIABILITY = 5e7
# It is tried after a model has failed, unless a step would take more work than this. A batch in
# lockstep holds its matrices for all members even if the model succeeds, so has the second figure.
MAX_FALLBACK_WORK, MAX_LOCKSTEP_FALLBACK_WORK = 2.0**36, 2.0**31
# A fit of many variables is solved as any other objective if a Gauss-Newton step would take more
# work than this, as it would for a neural network.
MAX_JACOBIAN_WORK = 2.0**32
# Above this many variables and limits, a dense QP costs more than an interior-point solve.
MAX_ACTIVE_SET_VARIABLES = 200
# As a second try on a sparse or staged problem, SQP gets this many steps, since each is dear.
MAX_LARGE_SQP_STEPS = 100


class Choice(NamedTuple):
    method: Method
    reason: str = ""
    second: Callable[[], Method | None] = lambda: None  # to try if it fails
    steps: int | None = None  # its own, in place of those that the two would share
    # In place of `second`: a method of the other family with its most steps. It is not worth
    # compiling, so only a stepwise run tries it.
    other: tuple[Method, int] | None = None


@dataclass(frozen=True)
class Default(Method[None]):
    """A sparse or staged QP costs as many factorisations as a whole interior-point solve, unless a
    warm start knows its active set. A small dense one costs little more than one."""

    brief: bool = False  # a control problem has too few steps for an interior-point method
    watched: bool = False  # each step is to be printed or recorded, which branch-free ones are not
    unlimited: bool = False  # the steps are not, so each method may take as many as it needs
    searching: bool = False  # it is one of many solves, so speed counts for more than sureness

    def _is_built_in(self) -> bool:
        return True

    def chosen(self, form: Form, warm: bool) -> Choice:
        """The method that this one stands for on a problem."""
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
        first, dense = costs.first_derivatives(form), costs.dense_factor(form)
        # Finite differences cost far more than any algebra, so the fewest steps are the best.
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
        if not limited:  # to see whether there is a Hessian may take seconds, and so it waits
            return self._modelled(
                SQP(BFGS()),
                reason,
                lambda: SQP() if exact <= most and form.affords_hessian else None,
            )
        second = exact if form.affords_hessian else first + dense
        if second > most:
            return self._modelled(SQP(LBFGS()), reason)
        # Failing then takes at most about as long as the second method will.
        steps = int(min(2 * costs.NEWTON_STEPS * second / modelled, LIMITED_MEMORY_STEPS))
        return self._modelled(SQP(LBFGS()), reason, SQP, max(steps, DEFAULT_STEPS))

    def _either(self, interior: bool, reason: str) -> Choice:
        """The two families fail on different problems, so each is the other's second try."""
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
        return Choice(
            method, reason, second, (steps or method._steps()) if self.unlimited else None
        )

    def _exact(self, form: Form, warm: bool) -> Choice:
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
    """Whether the Jacobian of the residuals fits in memory, and is cheap enough for each step."""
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
    known = isinstance(problem, StagedProblem) and is_concrete(max_steps)
    return Default(known and bool(max_steps < MIN_INTERIOR_STEPS), watched, unlimited)
