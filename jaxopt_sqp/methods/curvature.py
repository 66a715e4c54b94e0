"""Give a method its Hessian, whether that is exact, quasi-Newton or Gauss-Newton.

`Curvature` starts a Hessian model, updates it after each step, and returns its matrix. It does so
for any *form*, which is the problem on flat vectors with dense, sparse, low-rank or staged
matrices. A staged form belongs to a control problem, and has a separate model for each time step.
In this file, `weight` is the factor of the objective in the Lagrangian, which is zero while a
method only seeks feasibility.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.choice import best_view, low_rank_view
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.dense.rooted import Rooted
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.low_rank.form import LowRank
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import Number, PyTree, all_finite, flag, length, norm, select
from jaxopt_sqp.parts.hessians import BFGS, SR1, Exact, GaussNewton, HessianModel
from jaxopt_sqp.parts.limited_memory import LBFGS
from jaxopt_sqp.problem.point import Point

# The curvature measured along the first step replaces the initial guess, but is clipped to within
# this factor of the guess.
MAX_RESCALING = 1e3
# A step that lowers a sum of squares by less than this share shows that the residuals will not
# vanish, so the next step includes their curvature (Fletcher and Xu, 1987).
SLIGHT_GAIN = 1e-2


class Estimate(NamedTuple):
    """What a method keeps of a Hessian model between steps."""

    state: PyTree  # the model's own state
    # The multiple of the identity with which the state began. It is zero after the first update, or
    # if the first measured curvature is not to replace it.
    guess: Array
    # The variables' scales if the state can be converted to others, or else None.
    scale: Array | None


def check_model(model: object) -> None:
    """Raise a `TypeError` unless `model` is None or a usable Hessian model."""
    if model is not None and not isinstance(model, HessianModel):
        raise TypeError(f"`hessian` must be a model such as Exact() or BFGS(), but got {model!r}.")
    if model is not None and not isinstance(model, Exact | GaussNewton):  # noqa: SIM102
        if type(model).update is HessianModel.update:
            raise TypeError(f"The Hessian model {type(model).__name__} must define `update`.")


def view_for(form: Form, model: HessianModel | None, solves_qps: bool) -> Form:
    """Return the form with the kind of matrices that suits the problem and the Hessian model.

    `solves_qps` says that the method solves a QP in each step, for which sparse matrices are
    worthwhile only on larger problems.
    """
    if isinstance(model, LBFGS):
        return low_rank_view(form)
    if isinstance(model, GaussNewton):
        _check_squares(form)
        # A tall Jacobian of the residuals makes dense matrices costly even for few variables.
        return best_view(form)
    return best_view(form, model is None or isinstance(model, Exact), solves_qps)


def _check_squares(form: Form) -> None:
    if form.layout.residuals is None:
        raise ValueError(
            "GaussNewton() needs the residuals of a fit. State the objective as "
            "`sum_of_squares(residuals)`, or use another Hessian model."
        )


@dataclass(frozen=True)
class Curvature:
    """A Hessian model applied to a form.

    The `memory` that its methods take and return is an `Estimate`, or None if the Hessian is exact.
    """

    form: Form
    model: HessianModel
    # Whether a model starts at the problem's own scale, and not at the identity.
    scaling: bool = True

    @staticmethod
    def of(
        form: Form, model: HessianModel | None, scaling: bool = True, rooted: bool = False
    ) -> "Curvature":
        """Return the `Curvature` for a model, after checking that the problem allows that model.

        A model of None means the exact Hessian. For a dense or staged form, it means BFGS if JAX
        cannot compute the Hessian or would be slow to compile it.

        `rooted` says that the method can take a Gauss-Newton Hessian as a `Rooted` matrix, which
        keeps J instead of forming JᵀJ. Other methods get an array.
        """
        if isinstance(model, GaussNewton):
            _check_squares(form)
            if form.functions.has_objective:
                return _OfSquares(form, model, scaling, rooted)
            model = None
        if model is None:
            modelled = isinstance(form, DenseForm | StagedForm)
            model = BFGS() if modelled and not form.affords_hessian else Exact()
        elif isinstance(model, Exact) and not form.functions.has_hessian:
            name = next(f.name for f in form.functions if not f.has_hessian)
            raise ValueError(
                f"Exact() needs second derivatives, but JAX cannot differentiate {name} twice. "
                "Use hessian=BFGS(), or leave the choice to the method."
            )
        return Curvature(form, model, scaling)

    @property
    def exact(self) -> bool:
        """Whether the matrix is always the exact Hessian."""
        return isinstance(self.model, Exact)

    @property
    def can_be_exact(self) -> bool:
        """Whether the exact Hessian is available, at least on request through `exactly`."""
        return self.exact

    @property
    def linearises_residuals(self) -> bool:
        """Whether this is a Gauss-Newton model that is not simply the exact Hessian."""
        return isinstance(self.model, GaussNewton) and not self.exact

    def is_rough(self, memory: Estimate | None) -> Array:
        """Return whether this is a fit that still gains much, and so uses JᵀJ alone."""
        return flag(False)

    def is_exact(self, memory: Estimate | None) -> Array:
        """Return whether the matrix for this memory is the exact Hessian."""
        return flag(self.exact)

    def exactly(self, memory: Estimate | None, point: Point, wanted: Array) -> Estimate | None:
        """Return the memory switched to the exact Hessian, if that is `wanted` and available."""
        return memory

    @property
    def _scale(self) -> Array | None:
        return self.form.scale if isinstance(self.form, LowRank) else None

    def _by_block(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Return the function mapped over the stages of a staged form, or else unchanged."""
        return flow.vmap(function) if isinstance(self.form, StagedForm) else function

    def _call(self, name: str, *args: PyTree) -> PyTree:
        """Call the model's method of this name, once for each stage if the form is staged."""
        mapped = flow.vmap if isinstance(self.form, StagedForm) else None
        return self.model._call(name, *args, mapped=mapped)

    def from_matrix(self, matrix: Array) -> Estimate:
        """Return the estimate that starts from the given matrix."""
        return Estimate(self._call("init", matrix), self.form.number(0), self._scale)

    def start(self, point: Point, slope: Array) -> Estimate | None:
        """Return the first estimate, which is a multiple of the identity.

        With `scaling`, the multiple is such that a gradient of size `slope` gives a step of max(1,
        ‖x‖∞).
        """
        if self.exact:
            return None
        guess = slope / length(point.x) if self.scaling else self.form.number(1)
        state = self._call("init", guess * self.form.identity())
        return Estimate(state, guess * self.scaling, self._scale)

    def in_new_units(self, memory: Estimate | None, fresh: Estimate | None) -> Estimate | None:
        """Return the estimate to use after the scales of the variables have changed.

        A limited-memory model is converted to the new scales. It would be slow to relearn what it
        had lost, and scales that suit the KKT test need not suit it. Any other model is replaced by
        `fresh`.
        """
        if memory is None or memory.scale is None:
            return fresh
        state = self._call("_converted", memory.state, self.form.scale / memory.scale)
        return select(memory.guess > 0, fresh, Estimate(state, memory.guess, self.form.scale))

    def matrix(
        self, memory: Estimate | None, point: Point, multipliers: Array, weight: Number = 1
    ) -> Array:
        """Return the Hessian of the Lagrangian at the point, or the model's estimate of it."""
        if memory is None:
            return self.form.hessian(point.x, multipliers, weight)
        return self._call("_compact" if isinstance(self.form, LowRank) else "matrix", memory.state)

    def update(
        self,
        memory: Estimate | None,
        old: Point,
        new: Point,
        multipliers: Array,
        weight: Number = 1,
        planned: Array | None = None,
    ) -> Estimate | None:
        """Return the estimate after a step from `old` to `new`, unless the update is not finite.

        `planned` is the subproblem's step, before a search shortened or bent it. Only the
        Gauss-Newton model reads it.
        """
        if memory is None:
            return None
        form = self.form
        step, change = form.secant(old, new, multipliers, weight)
        measured = xp.abs(step.ravel() @ change.ravel()) / (step.ravel() @ step.ravel())
        scale = xp.clip(measured, memory.guess / MAX_RESCALING, memory.guess * MAX_RESCALING)
        moved = norm(step) > 0
        state = flow.pick(
            (memory.guess > 0) & (measured > 0),
            [lambda: memory.state, lambda: self._call("init", scale * form.identity())],
        )
        updated = self._call("update", state, step, change)
        finite = self.model._is_finite
        state = self._by_block(lambda new, old: select(finite(new), new, old))(updated, state)
        guess = xp.where(moved, 0, memory.guess)
        return Estimate(select(moved, state, memory.state), guess, memory.scale)


class _SecondOrder(NamedTuple):
    """The state of `GaussNewton`, which describes the term that it adds to JᵀJ."""

    wanted: Array  # whether the next matrix includes the curvature of the residuals
    # The last point and the step that was planned there. The residuals that this step predicted are
    # the weights of their curvature.
    plan: tuple[Array, Array]
    secant: Array | None  # an SR1 estimate of the term, if second derivatives are not to be used


def _at_rest(point: Point) -> tuple[Array, Array]:
    """Return the plan of a zero step, which predicts the true residuals at the point."""
    return point.x, xp.zeros_like(point.x)


@dataclass(frozen=True)
class _OfSquares(Curvature):
    """The `GaussNewton` model on a form. With linear residuals it is the exact Hessian."""

    rooted: bool = False  # whether the method can take a `Rooted` matrix

    @property
    def can_be_exact(self) -> bool:
        """Whether second derivatives are used for the residuals, in place of a secant estimate.

        A secant estimate is a dense matrix, so only a dense form uses one. A sparse form takes
        differences of the gradient if JAX has no second derivatives.
        """
        form = self.form
        slow = any(function.has_long_loop for function in form.functions)
        return not isinstance(form, DenseForm) or (not slow and form.affords_hessian)

    @property
    def exact(self) -> bool:
        objective = self.form.layout.objective
        return objective is not None and objective.degree <= 2 and self.can_be_exact

    def is_rough(self, memory: Estimate | None) -> Array:
        return flag(False) if memory is None else ~memory.state.wanted

    def is_exact(self, memory: Estimate | None) -> Array:
        return flag(True) if memory is None else memory.state.wanted & self.can_be_exact

    def exactly(self, memory: Estimate | None, point: Point, wanted: Array) -> Estimate | None:
        if memory is None:
            return None
        whole = memory.state._replace(wanted=flag(True), plan=_at_rest(point))
        return memory._replace(state=select(wanted, whole, memory.state))

    def start(self, point: Point, slope: Array) -> Estimate | None:
        if self.exact:
            return None
        secant = None if self.can_be_exact else 0 * self.form.identity()
        return Estimate(
            _SecondOrder(flag(False), _at_rest(point), secant), self.form.number(0), None
        )

    def matrix(
        self, memory: Estimate | None, point: Point, multipliers: Array, weight: Number = 1
    ) -> Array:
        wanted, plan, secant = (
            (flag(False), _at_rest(point), None) if memory is None else memory.state
        )
        if (widths := self.form.functions.widths) is not None:
            # A smoothed kink affects the step through its curvature, so that must be included.
            wanted = wanted | (widths.share > 0)
        plan = plan if secant is None else None
        matrix = self.form.gauss_newton(point.x, multipliers, weight, wanted, plan)
        matrix = matrix if secant is None else matrix + secant
        return matrix.dense() if isinstance(matrix, Rooted) and not self.rooted else matrix

    def update(
        self,
        memory: Estimate | None,
        old: Point,
        new: Point,
        multipliers: Array,
        weight: Number = 1,
        planned: Array | None = None,
    ) -> Estimate | None:
        if memory is None:
            return None
        secant, plan = memory.state.secant, (old.x, new.x - old.x if planned is None else planned)
        slight = abs(old.value - new.value) <= SLIGHT_GAIN * abs(old.value)
        learnt = memory._replace(state=_SecondOrder(slight | (weight == 0), plan, secant))
        if secant is not None:

            def updated() -> Array:
                step, change = self.form.secant(old, new, multipliers, weight)
                missed = change - self.matrix(learnt, new, multipliers, weight) @ step
                found = SR1().update(secant, step, secant @ step + missed)
                return xp.where(all_finite(found), found, secant)

            found = flow.cond(learnt.state.wanted, updated, lambda: xp.zeros_like(secant))
            learnt = learnt._replace(state=learnt.state._replace(secant=found))
        return select((new.x != old.x).any(), learnt, memory)
