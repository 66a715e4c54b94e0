"""Define `Form`, through which every method evaluates a problem and does its linear algebra.

A *form* is a problem's functions of one flat vector and their limits, in one algebra. An *algebra*
is a way to store and factorise the Jacobian and the Hessian: dense, sparse, by stage or low rank.
Methods never look inside those matrices, so each subclass stores them in its own way and supplies
the solvers to match.

A *row* is one constraint value or, if the problem has bounds, one variable. The constraints come
first. A row is *held* if it is in the working set, and so fixed at one of its limits. To *push* is
to multiply a step by the Jacobian, and to *pull* is to multiply by the Jacobian's transpose.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, Literal, Self, TypeVar

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.qp import QP, Hessian, QPSolution, System
from jaxopt_sqp.algebra.regularised import regularisation_of
from jaxopt_sqp.algebra.shifts import Curvatures
from jaxopt_sqp.backend.arrays import Number, PyTree, finite_or_zero, largest
from jaxopt_sqp.backend.namespace import xp
from jaxopt_sqp.problem.functions import Functions
from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.limits import Limits, read_first_state
from jaxopt_sqp.problem.point import Derivatives, Jacobian, Noise, Point, Units

View = TypeVar("View", bound="Form")
Algebra = Literal["auto", "dense", "sparse"]

# A variable's new curvature estimate is at least this fraction of its previous estimate, since a
# single secant may be zero by chance.
KEPT_CURVATURE = 0.25


@dataclass(frozen=True)
class Form(Generic[Jacobian]):
    """A problem's flat functions and limits, with the operations on its Jacobian and Hessian.

    A form works in scaled variables: its x is the user's x divided by `scale`. Its bounds and all
    its derivatives refer to those scaled variables too.
    """

    functions: Functions
    limits: Limits
    noise: Noise | None  # the estimated error in the functions' values, if there is an estimate
    algebra: Algebra = field(metadata={"static": True})  # the user's `algebra` argument

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.scale)

    @property
    def m(self) -> int:
        """The number of constraint values, not counting bounds."""
        return self.layout.m

    @property
    def rows(self) -> int:
        """The number of rows: m, plus n if the problem has bounds."""
        return self.m + self.n * self.limits.bounded

    @property
    def dtype(self) -> np.dtype:
        return self.scale.dtype

    @property
    def scale(self) -> Array:
        return self.functions.scale

    @property
    def units(self) -> Units:
        return Units(self.scale, self.noise, self.functions.widths)

    @property
    def may_be_singular(self) -> bool:
        """Whether a value or a derivative could be infinite on a bound, as log(x) is at zero."""
        return self.limits.bounded and any(f.degree == np.inf for f in self.functions)

    def number(self, value: Number | Sequence[float]) -> Array:
        """Convert a number, or a sequence of numbers, to an array of the form's dtype."""
        return xp.asarray(value, self.dtype)

    # Other views of the same problem.

    def in_units(self, units: Units) -> Self:
        """Return the same problem with the scales, noise and smoothing widths of `units`."""
        functions = replace(self.functions, scale=units.scale, step=units.step)
        functions = functions.with_widths(units.widths)
        limits = self.limits.rescaled(self.scale / units.scale)
        return replace(self, functions=functions, limits=limits, noise=units.noise)

    def viewed_as(self, kind: type[View]) -> View:
        """Return the same problem as a form of the class `kind`, and so in that algebra."""
        return (
            self
            if type(self) is kind
            else kind(self.functions, self.limits, self.noise, self.algebra)
        )

    def with_functions(self, **changes: PyTree) -> Self:
        """Return a copy in which the given fields of `functions` are replaced."""
        return replace(self, functions=replace(self.functions, **changes))

    def with_bounds(self) -> Self:
        """Return a copy that has a row for each variable, even if all bounds are infinite."""
        return replace(self, limits=replace(self.limits, bounded=True))

    def with_first_state(self, tol: Array) -> Self:
        """Return a copy that treats a control problem's given initial state as data.

        That state is then fixed by its equality constraints alone, and its bounds are removed (see
        `FirstState`). Any other kind of problem is returned unchanged.
        """
        if self.layout.first_state is None:
            return self
        own = self.limits.rescaled(self.scale)
        first, values, offsets = read_first_state(
            self.layout.first_state, (own.low, own.high), (own.lower, own.upper), tol
        )
        limits = own.with_first_state(first, values).rescaled(1 / self.scale)
        return replace(self.with_functions(offsets=offsets), limits=limits)

    def with_constants(self) -> Self:
        """Return a form that has precomputed the derivatives that do not depend on x.

        The base class precomputes nothing.
        """
        return self

    # Points.

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return the objective and the constraint values at x."""
        return self.functions.values(x)

    def trial(self, x: Array) -> tuple[Array, Array, Derivatives[Jacobian]]:
        """Evaluate the objective and the constraints at a trial point.

        The third result is the pair (gradient, Jacobian) if `shares_work` is true, or else None.
        """
        return self.first_order(x) if self.shares_work else (*self.values(x), None)

    def untried(self, point: Point[Jacobian]) -> tuple[Array, Array, Array, Derivatives[Jacobian]]:
        """Return x and what `trial(x)` would return, for a point that is already evaluated."""
        return *point[:3], (point.gradient, point.jacobian) if self.shares_work else None

    def gradients_in(self, trials: Array, moves: Array) -> Array:
        """Return the number of gradient evaluations to report for a search.

        A costly problem takes a gradient at each of the search's `trials`. For any other problem
        the count is `moves`, the number of gradients taken at the points that the search moved to.
        """
        return trials if self.is_costly else moves

    def linearise(
        self, x: Array, value: Array, constraints: Array, known: Derivatives[Jacobian] = None
    ) -> Point[Jacobian]:
        """Build the `Point` at x from its values, evaluating the derivatives unless `known`."""
        return Point(x, value, constraints, *(known or self.derivatives(x)), self.noise)

    def point_at(self, x: Array) -> Point[Jacobian]:
        """Evaluate the values and the first derivatives at x."""
        return self.linearise(x, *self.trial(x))

    def converted(self, point: Point[Jacobian], scale: Array) -> Point[Jacobian]:
        """Convert a point that was evaluated with another `scale` to this form's scale."""
        factor = self.scale / scale
        jacobian = self.scale_columns(point.jacobian, factor)
        return point._replace(
            x=point.x / factor, gradient=point.gradient * factor, jacobian=jacobian
        )

    def push_rows(self, jacobian: Jacobian, step: Array) -> Array:
        """Return the change in every row, bounds included, that is linear in the step."""
        return self.limits.stack(self.push(jacobian, step), step)

    def pull_rows(self, jacobian: Jacobian, multipliers: Array) -> Array:
        """Return the sum of all rows' gradients, bounds included, weighted by the multipliers."""
        total = self.pull(jacobian, multipliers[: self.m])
        return total + multipliers[self.m :] if self.limits.bounded else total

    def row_extents(self, jacobian: Jacobian, moves: Array) -> Array:
        """Return the most that each row can change if each variable moves by up to `moves`."""
        return self.limits.stack(self.row_norms(jacobian, moves), moves)

    def _finished(self, hessian: Hessian) -> Hessian:
        """Return the Hessian with zeros in place of the entries that do not exist.

        These are the entries that are not finite, and those that are infinite at a control
        problem's given initial state (see `Functions.existing`).
        """
        spread = partial(self.scale_hessian, xp.ones_like(hessian))
        return finite_or_zero(self.functions.existing(hessian, spread))

    # The algebra, which each subclass supplies.

    @property
    def from_jax(self) -> Sequence[bool]:
        """For each function, whether JAX's rules alone give its values and first derivatives."""
        return [False] * len(self.layout.functions)

    @property
    def affords_hessian(self) -> bool:
        """Whether an exact Hessian exists, and is likely to save more than its compile time."""
        return not any(f.is_long for f in self.functions) and self.functions.has_hessian

    @property
    def is_costly(self) -> bool:
        """Whether the functions are so costly that values and derivatives should share one pass.

        That is so if a second forward pass at each accepted point would cost more than the
        derivatives wasted at rejected trial points, or if a second copy of the functions would be
        slow to compile.
        """
        return False

    @property
    def shares_work(self) -> bool:
        """Whether the derivatives are evaluated together with the values at every trial point."""
        return self.is_costly

    def first_order(self, x: Array) -> tuple[Array, Array, tuple[Array, Jacobian]]:
        """Return the objective, the constraint values and the pair (gradient, Jacobian) at x."""
        return *self.values(x), self.derivatives(x)

    def derivatives(self, x: Array) -> tuple[Array, Jacobian]:
        """Return the objective's gradient and the constraints' Jacobian at x."""
        return self.functions.gradient(x), self.jacobian(x)

    def secants(self, step: Array, change: Array, earlier: Array) -> Array:
        """Estimate each variable's curvature from the `change` in a gradient over a `step`.

        `earlier` holds the previous estimates, which only `FirstOrder` uses.
        """
        return finite_or_zero(abs(change / step))

    def jacobian(self, x: Array) -> Jacobian:
        """Return the constraints' Jacobian at x, in this algebra's own representation."""
        raise NotImplementedError

    def push(self, jacobian: Jacobian, step: Array) -> Array:
        """Return J·step, for the constraints only."""
        raise NotImplementedError

    def pull(self, jacobian: Jacobian, multipliers: Array) -> Array:
        """Return Jᵀ·multipliers, for the constraints only."""
        raise NotImplementedError

    def row_norms(self, jacobian: Jacobian, sizes: Array | None = None) -> Array:
        """Return the 1-norm of each constraint's gradient, or |J|·sizes if `sizes` is given."""
        raise NotImplementedError

    def pull_magnitudes(self, jacobian: Jacobian, weights: Array) -> Array:
        """Return |J|ᵀ·weights, which measures the size of the terms that `pull` adds up."""
        raise NotImplementedError

    def scale_columns(self, jacobian: Jacobian, factor: Array) -> Jacobian:
        """Return J·diag(factor)."""
        raise NotImplementedError

    def scale_hessian(self, hessian: Hessian, factor: Array) -> Hessian:
        """Return diag(factor)·H·diag(factor)."""
        raise NotImplementedError

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Hessian:
        """Return the Hessian of weight·f − multipliers·c, with zero for any undefined entry."""
        raise NotImplementedError

    def gauss_newton(
        self,
        x: Array,
        multipliers: Array,
        weight: Number,
        whole: Array,
        plan: tuple[Array, Array] | None,
    ) -> Hessian:
        """Return the Gauss-Newton version of `hessian`, for an objective that is a sum of squares.

        The curvature of the residuals and of the loss is included only if `whole` is true. The
        residuals' curvature is weighted by the residuals that `plan` predicts, where `plan` is the
        previous point and the step that was planned from there. If `plan` is None, no second
        derivative is taken at all, not even of the constraints.
        """
        raise NotImplementedError

    def secant(
        self, old: Point, new: Point, multipliers: Array, weight: Number
    ) -> tuple[Array, Array]:
        """Return the step from `old` to `new`, and the change in the Lagrangian's gradient.

        A quasi-Newton update takes this pair. Both vectors are split to match the diagonal blocks
        of the Hessian. A dense Hessian is a single block, so here they stay flat.
        """
        pulled = self.pull(new.jacobian, multipliers) - self.pull(old.jacobian, multipliers)
        return new.x - old.x, weight * (new.gradient - old.gradient) - pulled

    def identity(self) -> Hessian:
        """Return the identity matrix, in this algebra's representation of a Hessian."""
        raise NotImplementedError

    def diagonal(self, hessian: Hessian) -> Array:
        """Return the Hessian's diagonal as a flat vector."""
        raise NotImplementedError

    def curve(self, hessian: Hessian, step: Array) -> Array:
        """Return the product of the Hessian and a step."""
        return hessian @ step

    def hessian_norm(self, hessian: Hessian) -> Array:
        """Return the Hessian's infinity norm, the largest sum of the magnitudes in a row."""
        return largest(self.curve(abs(hessian), xp.ones(self.n, self.dtype)))

    def augment(self, hessian: Hessian, jacobian: Jacobian, weights: Array) -> Hessian:
        """Return the Hessian plus Σ weight·row·rowᵀ, over the constraints and any bounds."""
        raise NotImplementedError

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        """Solve a QP, starting from the working set `sides` (see `QPSolution.sides`).

        A multiple of the identity is added to the Hessian only if its curvature is not positive
        enough. `least_shift` is the smallest such multiple that the method asks for.
        """
        raise NotImplementedError

    def shifted(self, hessian: Hessian, shift: Array) -> Hessian:
        """Return the Hessian plus diag(shift)."""
        raise NotImplementedError

    def row_sizes(self, hessian: Hessian, pressed: Array) -> Array:
        """Return the size of each variable's row of the Hessian, whatever the others' units are.

        The sizes are the row sums of the magnitudes after two rounds of Ruiz's equilibration. A
        variable that is `pressed` against a bound gets the magnitude of its diagonal entry, and is
        left out of the other variables' sums.
        """
        magnitudes, free = abs(hessian), self.number(~pressed)
        rows = self.curve(magnitudes, free)
        for _ in range(2):
            roots = xp.sqrt(rows)
            rows = roots * self.curve(magnitudes, finite_or_zero(free / roots))
        return xp.where(pressed, self.diagonal(magnitudes), rows)

    def factorise(
        self,
        hessian: Hessian,
        jacobian: Jacobian,
        held: Array,
        curvatures: Curvatures,
        shift: Array,
        extra: Array | None,
    ) -> System:
        """Factorise the KKT system in which the `held` rows are equality constraints.

        The vector `shift` is added to the Hessian's diagonal. If `extra` is given, each row that is
        not held adds extra·row·rowᵀ to the Hessian. `curvatures` gives the typical size of the
        Hessian's entries.
        """
        regularisation = regularisation_of(held, extra, self.dtype)
        return self.kkt_system(
            self.shifted(hessian, shift), jacobian, regularisation, curvatures.unit
        )

    def kkt_system(
        self, hessian: Hessian, jacobian: Jacobian, regularisation: Array, unit: Array
    ) -> System:
        """Factorise the KKT system in which each row has its own dual regularisation.

        A row's `regularisation` ranges from zero, which makes it an equality, to `UNHELD`, which in
        effect removes it. `unit` is a typical curvature.
        """
        raise NotImplementedError

    def lowest_curvature(
        self, hessian: Hessian, jacobian: Jacobian, held: Array, above: Array
    ) -> tuple[Array, Array, Array]:
        """Find the Hessian's lowest eigenvalue on the tangent space of the held rows.

        Returns that eigenvalue (infinite if the tangent space has no direction), its eigenvector,
        and whether the held rows are linearly independent. `above` must exceed every eigenvalue.
        """
        raise NotImplementedError


class FirstOrder(Form[Jacobian]):
    """A form for methods that learn little of the curvature, and so depend on good scales."""

    def secants(self, step: Array, change: Array, earlier: Array) -> Array:
        """Estimate each variable's curvature, treating no move as shorter than the mean move.

        Among many variables, some always stand nearly still while their neighbours change their
        entry of the gradient. Dividing by their own tiny moves would make them seem steep.
        """
        moves = xp.maximum(abs(step), abs(step).mean())
        return xp.maximum(finite_or_zero(abs(change) / moves), KEPT_CURVATURE * earlier)
