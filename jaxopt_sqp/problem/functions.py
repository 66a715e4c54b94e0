"""The objective and the constraints as functions of one flat vector, in the units of a solve."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import TypeVar, cast

import jax
from jax import Array

from jaxopt_sqp.backend.arrays import Number, PyTree, epsilon, sizes
from jaxopt_sqp.backend.mode import stand_in
from jaxopt_sqp.backend.namespace import xp
from jaxopt_sqp.problem.excess import without_excess
from jaxopt_sqp.problem.inputs import unravel
from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.parameters import Stencil, parameter_tangents
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.squares import Loss
from jaxopt_sqp.traces.routines import call_routine
from jaxopt_sqp.traces.smoothing import Widths

Evaluation = TypeVar("Evaluation", bound=Callable[..., PyTree])


def evaluation(method: Evaluation) -> Evaluation:
    """Make a method that calls the user's functions one routine. If there is a black box among
    them, each is called on its own instead."""

    @wraps(method)
    def evaluate(owner: PyTree, *args: Array) -> PyTree:
        if owner.layout.calls_python:
            return method(owner, *args)
        if getattr(owner, "noise", None) is not None:  # which would only compile it again
            owner = replace(owner, noise=None)
        return call_routine(method, method, owner, *args)

    return cast(Evaluation, evaluate)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """Their x is the user's divided by the scale."""

    layout: Layout = field(metadata={"static": True})
    has_objective: bool = field(metadata={"static": True})
    given: Sequence[Array]  # what they take besides x
    scale: Array
    step: Array | None = None  # of finite differences
    offsets: Array | None = None  # of derivatives from a given first state, in the user's units

    def __iter__(self) -> Iterator[Smooth]:
        return iter(self.layout.functions if self.has_objective else self.layout.constraints)

    @property
    def data(self) -> Sequence[Array]:
        """`given`, with the widths of finite differences that suit the units."""
        if self.step is None:
            return self.given
        return [*self.given[:2], self.step * self.scale, *self.given[3:]]

    @property
    def widths(self) -> Widths | None:
        """Over which the kinks are smoothed, if there are any."""
        return Widths(*self.given[self.layout.widths]) if self.layout.kinks else None

    def with_widths(self, widths: Widths | None) -> "Functions":
        if widths is None or not self.layout.kinks:
            return self
        given = list(self.given)
        given[self.layout.widths] = widths
        return replace(self, given=given)

    @evaluation
    def distances(self, x: Array) -> Array:
        """A row for each kink that says how far x is from it, as `smoothed` describes."""
        own = (f.distances(self.data, self.scale * x) for f in self if f.distances is not None)
        return xp.asarray(sum(own))

    @property
    def has_hessian(self) -> bool:
        return all(function.has_hessian for function in self)

    @property
    def is_quadratic(self) -> bool:
        """Whether the problem is a QP, and so its own model at every point."""
        return all(f.degree <= (2 if f is self.layout.objective else 1) for f in self)

    def variables(self, flat: Array) -> PyTree:
        """In the structure of the user's x."""
        return without_excess(unravel(flat, self.layout.variables))

    def by_constraint(self, flat: Array) -> PyTree:
        return unravel(flat, self.layout.multipliers)

    @property
    def _objective_function(self) -> Smooth:
        assert self.layout.objective is not None
        return stand_in(self.layout.objective)

    @property
    def constraint_functions(self) -> list[Smooth]:
        return [stand_in(function) for function in self.layout.constraints]

    def weighted(self, weight: Number | None, multipliers: Array) -> list[tuple[Smooth, Array]]:
        """The terms of weight·f − multipliers·c: each function, with the weights of its values."""
        weights = unravel(-multipliers, [f.traced.output for f in self.layout.constraints])
        terms = list(zip(self.constraint_functions, weights, strict=True))
        if weight is None or not self.has_objective:
            return terms
        return [*terms, (self._objective_function, xp.asarray(weight, self.scale.dtype))]

    @property
    def loss(self) -> Loss | None:
        """That of the objective, if it is a sum of squares."""
        objective = self.layout.objective
        return objective.loss if objective and self.has_objective else None

    @property
    def residual_function(self) -> Smooth:
        assert self.layout.residuals is not None
        return stand_in(self.layout.residuals)

    def linearised_residuals(self, x: Array) -> tuple[Array, Array]:
        """The flat residuals that the loss takes, and their dense Jacobian."""
        flat, jacobian = self.residual_function.first_order(self.data, self.scale * x)
        return flat, jacobian * self.scale[None]

    evaluated_residuals = evaluation(linearised_residuals)

    def predicted_slopes(self, x: Array, step: Array) -> Array:
        """The loss's slope by each residual, where the residuals' linear model at x puts a step.

        These are the multipliers that SQP would have if the residuals were variables. The true
        residuals also show how far a step has left a curved valley, which the next step will undo.
        Weighted by those, the Hessian would make the valley seem many times stiffer than it is.
        """
        assert self.loss is not None
        function, at = self.residual_function, self.scale * x
        change = function.push(self.data, at, self.scale * step)
        return self.loss.slopes(function.value(self.data, at) + change)

    def gauss_newton_at(
        self, x: Array, whole: Array, plan: tuple[Array, Array]
    ) -> Callable[[Array], Array]:
        """The product with the objective's part of `Form.gauss_newton`."""
        function, loss, at = self.residual_function, self.loss, self.scale * x
        assert loss is not None
        slopes = xp.where(whole, self.predicted_slopes(*plan), 0)

        def model(values: Array) -> Array:
            """Its Hessian in x is the matrix, so one derivative gives both of the terms."""
            change = values - (flat := jax.lax.stop_gradient(values))
            return ((slopes + loss.curve(flat, change, whole) / 2) * change).sum()

        def product(step: Array) -> Array:
            return self.scale * function.curve_of(model, self.data, at, self.scale * step)

        return product

    @evaluation
    def unpredicted_pull(self, x: Array, last: Array) -> Array:
        """The gradient at `last` that is due to the error of its linear model at the point x."""
        assert self.loss is not None
        function = self.residual_function
        slopes = self.loss.slopes(function.value(self.data, self.scale * x))
        missed = slopes - self.predicted_slopes(last, x - last)
        return self.scale * function.pull(self.data, self.scale * last, missed)

    def _joined(self, vectors: list[Array]) -> Array:
        return xp.concatenate(vectors) if vectors else xp.zeros(0, self.scale.dtype)

    def beside(self, x: Array) -> Array:
        """Where to take the derivatives for x, in the user's units."""
        return self.scale * x if self.offsets is None else self.scale * x + self.offsets

    def existing(self, derivative: Array, spread: Callable[[Array], Array] = lambda a: a) -> Array:
        """With zero for what is infinite at a given first state, and so huge beside it. `spread`
        takes a number for each variable to the entries of the derivative."""
        if self.offsets is None:
            return derivative
        kept = spread((self.offsets == 0).astype(derivative.dtype)) > 0
        return xp.where(kept | (abs(derivative) < 1 / epsilon(derivative)), derivative, 0)

    def _objective(self, x: Array) -> Array:
        if not self.has_objective:
            return xp.zeros((), x.dtype)
        return self._objective_function.value(self.data, self.scale * x)

    def _constraints(self, x: Array) -> Array:
        return self._joined([f.value(self.data, self.scale * x) for f in self.constraint_functions])

    objective, constraints = evaluation(_objective), evaluation(_constraints)

    @evaluation
    def values(self, x: Array) -> tuple[Array, Array]:
        return self._objective(x), self._constraints(x)

    def gradient(self, x: Array) -> Array:
        return self._gradient(x) if self.has_objective else xp.zeros_like(x)

    @evaluation
    def _gradient(self, x: Array) -> Array:
        gradient = self._objective_function.jacobian(self.data, self.beside(x))
        return self.scale * self.existing(gradient)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if not self.has_objective or self.offsets is not None:
            return self._objective(x), self.gradient(x)
        value, gradient = self._objective_function.first_order(self.data, self.scale * x)
        return value, self.scale * gradient

    def push_at(self, x: Array, step: Array, at_any_cost: bool = True) -> Array:
        """The Jacobian at x times a step. Unless `at_any_cost`, that is zero for a function that
        would have to form its Jacobian."""
        x, step = self.beside(x), self.scale * step
        return self._joined(
            [
                f.push(self.data, x, step)
                if at_any_cost or f.pushes
                else xp.zeros(f.shape, x.dtype)
                for f in self.constraint_functions
            ]
        )

    def pull_at(self, x: Array, multipliers: Array) -> Array:
        terms, x = self.weighted(None, -multipliers), self.beside(x)
        return self.scale * sum((f.pull(self.data, x, w) for f, w in terms), xp.zeros_like(x))

    def curve_at(self, x: Array, multipliers: Array, weight: Number | None, step: Array) -> Array:
        """The Hessian times a step, for the functions that have a second derivative."""
        terms = (term for term in self.weighted(weight, multipliers) if term[0].second_modes)
        products = (f.curve(self.data, self.beside(x), w, self.scale * step) for f, w in terms)
        return self.scale * sum(products, xp.zeros_like(x))

    @property
    def needs_differences(self) -> bool:
        """Whether some function has no second derivative."""
        return not all(function.second_modes for function in self)

    def stencil(self, x: Array) -> Stencil:
        return Stencil.at(self.beside(x), self.scale * sizes(x), *self.given[:2])

    def gradient_of_rest(self, multipliers: Array, weight: Number | None, at: Array) -> Array:
        """Of the terms that `curve_at` leaves out, all in the user's units."""
        terms = (term for term in self.weighted(weight, multipliers) if not term[0].second_modes)
        return sum((f.pull(self.data, at, w) for f, w in terms), xp.zeros_like(at))

    def parameter_tangents(
        self, changes: Sequence[Array | None], x: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """How changes of the data, with x fixed, change the Lagrangian's gradient, the constraints
        and the objective. None is no change."""
        terms, at = self.weighted(1, multipliers), self.beside(x)
        stencil = self.stencil(x)
        found = [parameter_tangents(f, self.data, changes, at, w, stencil) for f, w in terms]
        constraints = self._joined([value for value, _ in found[: len(self.layout.constraints)]])
        objective = found[-1][0] if self.has_objective else xp.zeros((), x.dtype)
        gradient = sum((gradient for _, gradient in found), xp.zeros_like(x))
        if self.offsets is not None:
            whole = sum((f.pull(self.data, at, w) for f, w in terms), xp.zeros_like(x))
            gradient = xp.where(self.existing(whole) == whole, gradient, 0)
        return self.scale * gradient, constraints, objective
