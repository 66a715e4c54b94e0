"""Evaluate the objective, the constraints and their derivatives at one flat, scaled vector.

The solver's x is the user's flattened x divided by a `scale` for each variable. Arguments and
results here are in the solver's units, unless a docstring says that they are in the user's.

The *data* are the arrays that the functions take besides x. A *routine* is JAX code that is
compiled even when the solver itself runs on NumPy. A *black box* is a Python function that JAX
cannot trace, and a *kink* is an operation whose derivative can jump. The *first state* is the given
initial state of a control problem (see `limits.py`).
"""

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
    """Decorate a method that calls the user's functions, so that it runs as one routine.

    If any of the functions calls a black box, the method runs as it is, and so calls each function
    separately.
    """

    @wraps(method)
    def evaluate(owner: PyTree, *args: Array) -> PyTree:
        if owner.layout.calls_python:
            return method(owner, *args)
        # The method does not need the noise, whose presence would only cause another compilation.
        if getattr(owner, "noise", None) is not None:
            owner = replace(owner, noise=None)
        return call_routine(method, method, owner, *args)

    return cast(Evaluation, evaluate)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """A problem's traced functions, together with their data and the scales of the variables.

    Iterating gives the `Smooth` of the objective, if `has_objective`, and then those of the
    constraints.
    """

    layout: Layout = field(metadata={"static": True})
    # If this is false, the objective counts as zero, as in a search for a feasible point.
    has_objective: bool = field(metadata={"static": True})
    # The data, which begin with the lower bounds, the upper bounds and the widths of finite
    # differences, all in the user's units. `TracedProblem.data` lists the rest.
    given: Sequence[Array]
    scale: Array  # the user's x is this vector times the solver's x
    step: Array | None = None  # the width of finite differences, as a share of `scale`
    # How far from a given first state to take derivatives, for each variable in the user's units.
    offsets: Array | None = None

    def __iter__(self) -> Iterator[Smooth]:
        return iter(self.layout.functions if self.has_objective else self.layout.constraints)

    @property
    def data(self) -> Sequence[Array]:
        """Return `given`, with the widths of finite differences set to `step` times `scale`."""
        if self.step is None:
            return self.given
        return [*self.given[:2], self.step * self.scale, *self.given[3:]]

    @property
    def widths(self) -> Widths | None:
        """Return the widths over which kinks are smoothed, or None if no kink is smoothed."""
        return Widths(*self.given[self.layout.widths]) if self.layout.kinks else None

    def with_widths(self, widths: Widths | None) -> "Functions":
        """Return a copy that smooths its kinks over these widths. None changes nothing."""
        if widths is None or not self.layout.kinks:
            return self
        given = list(self.given)
        given[self.layout.widths] = widths
        return replace(self, given=given)

    @evaluation
    def distances(self, x: Array) -> Array:
        """Return a matrix with a row for each kink, which says how far x is from that kink.

        `smoothed` in `traces/smoothing.py` describes the columns.
        """
        own = (f.distances(self.data, self.scale * x) for f in self if f.distances is not None)
        return xp.asarray(sum(own))

    @property
    def has_hessian(self) -> bool:
        return all(function.has_hessian for function in self)

    @property
    def is_quadratic(self) -> bool:
        """Return whether the problem is a QP, so that its quadratic model is exact everywhere."""
        return all(f.degree <= (2 if f is self.layout.objective else 1) for f in self)

    def variables(self, flat: Array) -> PyTree:
        """Return a flat vector in the structure of the user's x, without changing its units.

        The extra variables that soft constraints add are left out.
        """
        return without_excess(unravel(flat, self.layout.variables))

    def by_constraint(self, flat: Array) -> PyTree:
        """Return a flat vector, such as multipliers, in the structure of the user's constraints."""
        return unravel(flat, self.layout.multipliers)

    @property
    def _objective_function(self) -> Smooth:
        assert self.layout.objective is not None
        return stand_in(self.layout.objective)

    @property
    def constraint_functions(self) -> list[Smooth]:
        return [stand_in(function) for function in self.layout.constraints]

    def weighted(self, weight: Number | None, multipliers: Array) -> list[tuple[Smooth, Array]]:
        """Return the terms of the Lagrangian weight·f − multipliers·c.

        Each term is a function paired with the weights of its values. The objective comes last, and
        is left out if `weight` is None or `has_objective` is false.
        """
        weights = unravel(-multipliers, [f.traced.output for f in self.layout.constraints])
        terms = list(zip(self.constraint_functions, weights, strict=True))
        if weight is None or not self.has_objective:
            return terms
        return [*terms, (self._objective_function, xp.asarray(weight, self.scale.dtype))]

    @property
    def loss(self) -> Loss | None:
        """Return the objective's loss if the objective is a sum of squares, and otherwise None."""
        objective = self.layout.objective
        return objective.loss if objective and self.has_objective else None

    @property
    def residual_function(self) -> Smooth:
        assert self.layout.residuals is not None
        return stand_in(self.layout.residuals)

    def linearised_residuals(self, x: Array) -> tuple[Array, Array]:
        """Return the flat residuals, laid out as `Loss` describes, and their dense Jacobian."""
        flat, jacobian = self.residual_function.first_order(self.data, self.scale * x)
        return flat, jacobian * self.scale[None]

    evaluated_residuals = evaluation(linearised_residuals)

    def predicted_slopes(self, x: Array, step: Array) -> Array:
        """Return the loss's gradient at the residuals that a linear model predicts for x + step.

        These slopes weight the residuals' second derivatives in the Hessian. They are the
        multipliers that SQP would have if the residuals were variables. The true residuals would be
        worse weights, because they also show how far a step has left a curved valley, which the
        next step will undo. With those weights, the Hessian would make the valley seem many times
        stiffer than it is.
        """
        assert self.loss is not None
        function, at = self.residual_function, self.scale * x
        change = function.push(self.data, at, self.scale * step)
        return self.loss.slopes(function.value(self.data, at) + change)

    def gauss_newton_at(
        self, x: Array, whole: Array, plan: tuple[Array, Array]
    ) -> Callable[[Array], Array]:
        """Return a function that multiplies a step by the objective's part of `Form.gauss_newton`.

        If `whole` is true, the matrix includes the curvature of the loss and of the residuals.
        `plan` is the previous point and the step planned from there, for `predicted_slopes`.
        """
        function, loss, at = self.residual_function, self.loss, self.scale * x
        assert loss is not None
        slopes = xp.where(whole, self.predicted_slopes(*plan), 0)

        def model(values: Array) -> Array:
            """Return a scalar function of the residuals whose Hessian in x is the wanted matrix.

            One Hessian-vector product then gives both the Gauss-Newton term and the term for the
            residuals' curvature.
            """
            change = values - (flat := jax.lax.stop_gradient(values))
            return ((slopes + loss.curve(flat, change, whole) / 2) * change).sum()

        def product(step: Array) -> Array:
            return self.scale * function.curve_of(model, self.data, at, self.scale * step)

        return product

    @evaluation
    def unpredicted_pull(self, x: Array, last: Array) -> Array:
        """Return the gradient that is due to the error of the residuals' linear model.

        The model is made at `last` and evaluated at x. The result is Jᵀe, where J is the residuals'
        Jacobian at `last`, and e is the true slopes of the loss at x minus the predicted ones. A
        second-order correction uses it to follow a curved valley.
        """
        assert self.loss is not None
        function = self.residual_function
        slopes = self.loss.slopes(function.value(self.data, self.scale * x))
        missed = slopes - self.predicted_slopes(last, x - last)
        return self.scale * function.pull(self.data, self.scale * last, missed)

    def _joined(self, vectors: list[Array]) -> Array:
        return xp.concatenate(vectors) if vectors else xp.zeros(0, self.scale.dtype)

    def beside(self, x: Array) -> Array:
        """Return the point, in the user's units, at which to take the derivatives for x.

        It is x itself, except that `offsets` moves a given first state slightly.
        """
        return self.scale * x if self.offsets is None else self.scale * x + self.offsets

    def existing(self, derivative: Array, spread: Callable[[Array], Array] = lambda a: a) -> Array:
        """Return a derivative with zeros for the entries that do not exist at a given first state.

        A derivative that is infinite at the state is huge at the point `beside` it. So an entry is
        dropped if its variable has an offset and its magnitude is not below 1/ε. `spread` maps a
        vector with a number for each variable to the layout of the derivative's entries.
        """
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
        """Return the objective's value and the flat vector of the constraints' values."""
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
        """Return the constraints' Jacobian at x times a step.

        If `at_any_cost` is false, a function that would have to form its whole Jacobian for this
        product contributes zeros instead.
        """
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
        """Return the transpose of the constraints' Jacobian at x times the multipliers."""
        terms, x = self.weighted(None, -multipliers), self.beside(x)
        return self.scale * sum((f.pull(self.data, x, w) for f, w in terms), xp.zeros_like(x))

    def curve_at(self, x: Array, multipliers: Array, weight: Number | None, step: Array) -> Array:
        """Return the Lagrangian's Hessian at x times a step.

        Functions that have no second derivative are left out. See `gradient_of_rest`.
        """
        terms = (term for term in self.weighted(weight, multipliers) if term[0].second_modes)
        products = (f.curve(self.data, self.beside(x), w, self.scale * step) for f, w in terms)
        return self.scale * sum(products, xp.zeros_like(x))

    @property
    def needs_differences(self) -> bool:
        """Return whether some function has no second derivative, and needs finite differences."""
        return not all(function.second_modes for function in self)

    def stencil(self, x: Array) -> Stencil:
        """Return a stencil for finite differences about x, in the user's units and bounds."""
        return Stencil.at(self.beside(x), self.scale * sizes(x), *self.given[:2])

    def gradient_of_rest(self, multipliers: Array, weight: Number | None, at: Array) -> Array:
        """Return the gradient of the terms of the Lagrangian that `curve_at` leaves out.

        Finite differences of this gradient supply the rest of the Hessian. Both the point `at` and
        the result are in the user's units.
        """
        terms = (term for term in self.weighted(weight, multipliers) if not term[0].second_modes)
        return sum((f.pull(self.data, at, w) for f, w in terms), xp.zeros_like(at))

    def parameter_tangents(
        self, changes: Sequence[Array | None], x: Array, multipliers: Array
    ) -> tuple[Array, Array, Array]:
        """Return the tangents of the Lagrangian's gradient, the constraints and the objective.

        `changes` has a tangent for each array of the data, or None for an array that does not
        change. Both x and the multipliers are held fixed.
        """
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
