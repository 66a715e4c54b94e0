"""Drive a Hessian model for a method: start it, and feed it steps."""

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

# The first measured curvature replaces the guess, but within this factor of it.
MAX_RESCALING = 1e3
# A step that lowers a sum of squares by less than this share shows that its residuals will stay, so
# the next one takes their curvature into account (Fletcher and Xu, 1987).
SLIGHT_GAIN = 1e-2


class Estimate(NamedTuple):
    state: PyTree
    guess: Array  # the multiple of the identity that the state still is, or else zero
    scale: Array | None  # of the variables, if the state outlasts a change of that


def check_model(model: object) -> None:
    if model is not None and not isinstance(model, HessianModel):
        raise TypeError(f"`hessian` must be a model such as Exact() or BFGS(), but got {model!r}.")
    if model is not None and not isinstance(model, Exact | GaussNewton):  # noqa: SIM102
        if type(model).update is HessianModel.update:
            raise TypeError(f"The Hessian model {type(model).__name__} must define `update`.")


def view_for(form: Form, model: HessianModel | None, solves_qps: bool) -> Form:
    if isinstance(model, LBFGS):
        return low_rank_view(form)
    if isinstance(model, GaussNewton):
        _check_squares(form)
        return best_view(form)  # a tall Jacobian makes dense algebra costly even for few variables
    return best_view(form, model is None or isinstance(model, Exact), solves_qps)


def _check_squares(form: Form) -> None:
    if form.layout.residuals is None:
        raise ValueError(
            "GaussNewton() needs the residuals of a fit. State the objective as "
            "`sum_of_squares(residuals)`, or use another Hessian model."
        )


@dataclass(frozen=True)
class Curvature:
    """A Hessian model on a form. Its memory is None if the Hessian is exact."""

    form: Form
    model: HessianModel
    scaling: bool = True

    @staticmethod
    def of(
        form: Form, model: HessianModel | None, scaling: bool = True, rooted: bool = False
    ) -> "Curvature":
        """None is the exact Hessian where JAX can compute it and soon compile it, or else BFGS.

        A method that can take a `Rooted` matrix says so. Any other gets an array.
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
        return isinstance(self.model, Exact)

    @property
    def can_be_exact(self) -> bool:
        """Whether `exactly` turns the matrix into the exact Hessian."""
        return self.exact

    @property
    def linearises_residuals(self) -> bool:
        """Whether it rests on a linear model of residuals that are not linear."""
        return isinstance(self.model, GaussNewton) and not self.exact

    def is_rough(self, memory: Estimate | None) -> Array:
        """Whether it is that of a fit whose steps still gain much."""
        return flag(False)

    def is_exact(self, memory: Estimate | None) -> Array:
        """Whether the matrix of this memory is the exact Hessian."""
        return flag(self.exact)

    def exactly(self, memory: Estimate | None, point: Point, wanted: Array) -> Estimate | None:
        """The memory whose matrix is exact, if that is `wanted` and can be had."""
        return memory

    @property
    def _scale(self) -> Array | None:
        return self.form.scale if isinstance(self.form, LowRank) else None

    def _by_block(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return flow.vmap(function) if isinstance(self.form, StagedForm) else function

    def _call(self, name: str, *args: PyTree) -> PyTree:
        """One of the model's methods, on each block."""
        mapped = flow.vmap if isinstance(self.form, StagedForm) else None
        return self.model._call(name, *args, mapped=mapped)

    def from_matrix(self, matrix: Array) -> Estimate:
        return Estimate(self._call("init", matrix), self.form.number(0), self._scale)

    def start(self, point: Point, slope: Array) -> Estimate | None:
        """The multiple of the identity that turns a gradient of `slope` into one length."""
        if self.exact:
            return None
        guess = slope / length(point.x) if self.scaling else self.form.number(1)
        state = self._call("init", guess * self.form.identity())
        return Estimate(state, guess * self.scaling, self._scale)

    def in_new_units(self, memory: Estimate | None, fresh: Estimate | None) -> Estimate | None:
        """A limited-memory model would be slow to learn what it has lost, and scales that suit the
        KKT test need not suit it. So it is converted, and any other starts `fresh`."""
        if memory is None or memory.scale is None:
            return fresh
        state = self._call("_converted", memory.state, self.form.scale / memory.scale)
        return select(memory.guess > 0, fresh, Estimate(state, memory.guess, self.form.scale))

    def matrix(
        self, memory: Estimate | None, point: Point, multipliers: Array, weight: Number = 1
    ) -> Array:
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
        """After a step from `old` to `new`, which a search may have made of the `planned` one."""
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
    """The state of `GaussNewton`: what it adds to JᵀJ."""

    wanted: Array
    plan: tuple[Array, Array]  # the last point, and the step that was planned there
    secant: Array | None  # the estimate that stands in for second derivatives, if one is needed


def _at_rest(point: Point) -> tuple[Array, Array]:
    return point.x, xp.zeros_like(point.x)


@dataclass(frozen=True)
class _OfSquares(Curvature):
    """`GaussNewton` on a form. Residuals that are linear make it the exact Hessian."""

    rooted: bool = False

    @property
    def can_be_exact(self) -> bool:
        """A secant estimate is dense, so sparse algebra takes differences where it must."""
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
            wanted = wanted | (widths.share > 0)  # smoothed kinks act through their curvature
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
