"""A problem's flat functions and limits, with the algebra in which their derivatives are held.

Jacobians and Hessians are opaque to methods, so each subclass stores them in its own way and solves
the subproblem to match.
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

# A curvature keeps this share of its last estimate, since one sample may vanish by chance.
KEPT_CURVATURE = 0.25


@dataclass(frozen=True)
class Form(Generic[Jacobian]):
    """Its x, with the bounds and all derivatives, is the user's divided by the scale."""

    functions: Functions
    limits: Limits
    noise: Noise | None
    algebra: Algebra = field(metadata={"static": True})  # as the user asked

    @property
    def layout(self) -> Layout:
        return self.functions.layout

    @property
    def n(self) -> int:
        return len(self.scale)

    @property
    def m(self) -> int:
        return self.layout.m

    @property
    def rows(self) -> int:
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
        """Whether a value or a derivative could be infinite on a bound."""
        return self.limits.bounded and any(f.degree == np.inf for f in self.functions)

    def number(self, value: Number | Sequence[float]) -> Array:
        return xp.asarray(value, self.dtype)

    # Other views of the same problem.

    def in_units(self, units: Units) -> Self:
        functions = replace(self.functions, scale=units.scale, step=units.step)
        functions = functions.with_widths(units.widths)
        limits = self.limits.rescaled(self.scale / units.scale)
        return replace(self, functions=functions, limits=limits, noise=units.noise)

    def viewed_as(self, kind: type[View]) -> View:
        return (
            self
            if type(self) is kind
            else kind(self.functions, self.limits, self.noise, self.algebra)
        )

    def with_functions(self, **changes: PyTree) -> Self:
        return replace(self, functions=replace(self.functions, **changes))

    def with_bounds(self) -> Self:
        """With rows for bounds even if all are infinite."""
        return replace(self, limits=replace(self.limits, bounded=True))

    def with_first_state(self, tol: Array) -> Self:
        """With any given first state as data, and without its bounds."""
        if self.layout.first_state is None:
            return self
        own = self.limits.rescaled(self.scale)
        first, values, offsets = read_first_state(
            self.layout.first_state, (own.low, own.high), (own.lower, own.upper), tol
        )
        limits = own.with_first_state(first, values).rescaled(1 / self.scale)
        return replace(self.with_functions(offsets=offsets), limits=limits)

    def with_constants(self) -> Self:
        """With values and derivatives that do not depend on x worked out now."""
        return self

    # Points.

    def values(self, x: Array) -> tuple[Array, Array]:
        return self.functions.values(x)

    def trial(self, x: Array) -> tuple[Array, Array, Derivatives[Jacobian]]:
        """The values, and the derivatives if they share their work."""
        return self.first_order(x) if self.shares_work else (*self.values(x), None)

    def untried(self, point: Point[Jacobian]) -> tuple[Array, Array, Array, Derivatives[Jacobian]]:
        """A point as if it were a trial."""
        return *point[:3], (point.gradient, point.jacobian) if self.shares_work else None

    def gradients_in(self, trials: Array, moves: Array) -> Array:
        """How many a search has evaluated."""
        return trials if self.is_costly else moves

    def linearise(
        self, x: Array, value: Array, constraints: Array, known: Derivatives[Jacobian] = None
    ) -> Point[Jacobian]:
        return Point(x, value, constraints, *(known or self.derivatives(x)), self.noise)

    def point_at(self, x: Array) -> Point[Jacobian]:
        return self.linearise(x, *self.trial(x))

    def converted(self, point: Point[Jacobian], scale: Array) -> Point[Jacobian]:
        """A point that was measured with another scale."""
        factor = self.scale / scale
        jacobian = self.scale_columns(point.jacobian, factor)
        return point._replace(
            x=point.x / factor, gradient=point.gradient * factor, jacobian=jacobian
        )

    def push_rows(self, jacobian: Jacobian, step: Array) -> Array:
        return self.limits.stack(self.push(jacobian, step), step)

    def pull_rows(self, jacobian: Jacobian, multipliers: Array) -> Array:
        total = self.pull(jacobian, multipliers[: self.m])
        return total + multipliers[self.m :] if self.limits.bounded else total

    def row_extents(self, jacobian: Jacobian, moves: Array) -> Array:
        """The most by which each row can change if each variable moves by the given amount."""
        return self.limits.stack(self.row_norms(jacobian, moves), moves)

    def _finished(self, hessian: Hessian) -> Hessian:
        """Without the entries that do not exist."""
        spread = partial(self.scale_hessian, xp.ones_like(hessian))
        return finite_or_zero(self.functions.existing(hessian, spread))

    # The algebra, which each subclass supplies.

    @property
    def from_jax(self) -> Sequence[bool]:
        """For each function, whether JAX's rules alone give its values and first derivatives."""
        return [False] * len(self.layout.functions)

    @property
    def affords_hessian(self) -> bool:
        """Whether there is an exact one, that is likely to save the time it takes to compile."""
        return not any(f.is_long for f in self.functions) and self.functions.has_hessian

    @property
    def is_costly(self) -> bool:
        """Whether a second pass forward at each step would cost more than the derivatives at the
        trials that are rejected, or a second copy of the functions would be slow to compile."""
        return False

    @property
    def shares_work(self) -> bool:
        """Whether each trial point gets its derivatives with its values."""
        return self.is_costly

    def first_order(self, x: Array) -> tuple[Array, Array, tuple[Array, Jacobian]]:
        return *self.values(x), self.derivatives(x)

    def derivatives(self, x: Array) -> tuple[Array, Jacobian]:
        """The gradient and the Jacobian."""
        return self.functions.gradient(x), self.jacobian(x)

    def secants(self, step: Array, change: Array, earlier: Array) -> Array:
        """Each variable's curvature, from the `change` of a gradient over a step."""
        return finite_or_zero(abs(change / step))

    def jacobian(self, x: Array) -> Jacobian:
        raise NotImplementedError

    def push(self, jacobian: Jacobian, step: Array) -> Array:
        raise NotImplementedError

    def pull(self, jacobian: Jacobian, multipliers: Array) -> Array:
        raise NotImplementedError

    def row_norms(self, jacobian: Jacobian, sizes: Array | None = None) -> Array:
        """The 1-norm of each constraint's gradient, with each variable in units of its size."""
        raise NotImplementedError

    def pull_magnitudes(self, jacobian: Jacobian, weights: Array) -> Array:
        raise NotImplementedError

    def scale_columns(self, jacobian: Jacobian, factor: Array) -> Jacobian:
        raise NotImplementedError

    def scale_hessian(self, hessian: Hessian, factor: Array) -> Hessian:
        raise NotImplementedError

    def hessian(self, x: Array, multipliers: Array, weight: Number = 1) -> Hessian:
        """The Hessian of weight·f − multipliers·c. Entries that do not exist at x are zero."""
        raise NotImplementedError

    def gauss_newton(
        self,
        x: Array,
        multipliers: Array,
        weight: Number,
        whole: Array,
        plan: tuple[Array, Array] | None,
    ) -> Hessian:
        """`hessian` for a sum of squares, which has the curvature of the residuals and of the loss
        only if it is to be `whole`.

        That curvature is weighted by the residuals that the last `plan` predicted, which is a point
        and a step from there. Without a plan, no second derivative is taken at all.
        """
        raise NotImplementedError

    def secant(
        self, old: Point, new: Point, multipliers: Array, weight: Number
    ) -> tuple[Array, Array]:
        """A step, and the change that it made to the Lagrangian's gradient, cut to match the
        diagonal blocks of the Hessian. A dense one is one block."""
        pulled = self.pull(new.jacobian, multipliers) - self.pull(old.jacobian, multipliers)
        return new.x - old.x, weight * (new.gradient - old.gradient) - pulled

    def identity(self) -> Hessian:
        raise NotImplementedError

    def diagonal(self, hessian: Hessian) -> Array:
        raise NotImplementedError

    def curve(self, hessian: Hessian, step: Array) -> Array:
        return hessian @ step

    def hessian_norm(self, hessian: Hessian) -> Array:
        """The largest sum of the magnitudes in a row."""
        return largest(self.curve(abs(hessian), xp.ones(self.n, self.dtype)))

    def augment(self, hessian: Hessian, jacobian: Jacobian, weights: Array) -> Hessian:
        """The Hessian plus Σ weight·row·rowᵀ, over the constraints and any bounds."""
        raise NotImplementedError

    def solve_qp(self, qp: QP, sides: Array, least_shift: Array) -> QPSolution:
        """Solve from the working set `sides`. The Hessian is shifted only if it must be."""
        raise NotImplementedError

    def shifted(self, hessian: Hessian, shift: Array) -> Hessian:
        """The Hessian plus the diagonal matrix of a vector."""
        raise NotImplementedError

    def row_sizes(self, hessian: Hessian, pressed: Array) -> Array:
        """For each variable, the size of its row of the Hessian, whatever the others' units are.

        These are the row sums of the magnitudes after two rounds of Ruiz's equilibration. A
        variable that is `pressed` against a bound gets its diagonal, and is in no other's row.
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
        """The KKT system of the held rows, with a `shift` for each variable on the Hessian's
        diagonal, and with any `extra` weights of the other rows added to the Hessian."""
        regularisation = regularisation_of(held, extra, self.dtype)
        return self.kkt_system(
            self.shifted(hessian, shift), jacobian, regularisation, curvatures.unit
        )

    def kkt_system(
        self, hessian: Hessian, jacobian: Jacobian, regularisation: Array, unit: Array
    ) -> System:
        """With each row's regularisation from zero to `UNHELD`. `unit` is a typical curvature."""
        raise NotImplementedError

    def lowest_curvature(
        self, hessian: Hessian, jacobian: Jacobian, held: Array, above: Array
    ) -> tuple[Array, Array, Array]:
        """The least eigenvalue on the tangent space of the held rows (infinite if that is empty),
        its eigenvector, and whether the rows are independent. No eigenvalue reaches `above`."""
        raise NotImplementedError


class FirstOrder(Form[Jacobian]):
    """A form for methods that learn little of the curvature, and so depend on good scales."""

    def secants(self, step: Array, change: Array, earlier: Array) -> Array:
        """No variable is taken to have moved less than the mean. Among many, some always stand
        nearly still while their neighbours change their gradient, and would seem steep."""
        moves = xp.maximum(abs(step), abs(step).mean())
        return xp.maximum(finite_or_zero(abs(change) / moves), KEPT_CURVATURE * earlier)
