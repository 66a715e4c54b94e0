"""Define the quadratic subproblem (QP), its solution, and the interfaces of KKT factorisations.

Every QP solver takes a `QP` and returns a `QPSolution`. The last three functions are the rules for
complementary pairs, such as a slack and its dual, that the interior-point methods share.

A *row* is one linearised constraint or, if there are bounds, one variable. A row is *held* if it is
in the working set. A vector of *sides* describes a working set: +1 for a row held at its lower
limit, -1 for a row held at its upper limit, and 0 for any other.
"""

from typing import Generic, NamedTuple, Protocol, TypeAlias

from jax import Array

from jaxopt_sqp.backend.arrays import Number, flag, largest
from jaxopt_sqp.backend.namespace import xp
from jaxopt_sqp.problem.point import Jacobian

# Only the algebra that made a Hessian (dense, sparse and so on) knows how its entries are arranged.
Hessian: TypeAlias = Array


class QP(NamedTuple, Generic[Jacobian]):
    """Minimise gradient·d + d·hessian·d / 2 subject to low <= rows(d) <= high.

    The rows are `jacobian @ d`, followed by d itself if `low` is long enough to hold bounds.
    Multipliers are positive at `low` and negative at `high`. A finite `cap` on a multiplier makes
    its row elastic: the row may be violated at that cost per unit.
    """

    hessian: Hessian
    gradient: Array
    jacobian: Jacobian
    low: Array
    high: Array
    cap: Array  # one for each row of the Jacobian, since bounds are never elastic
    tolerance: Array  # the violation that counts as zero, for each row including the bounds

    def unsolved(self, sides: Array, factor: "Factor") -> "QPSolution":
        """Return a placeholder solution, to start a loop that reads only its `sides`."""
        no = flag(False)
        return QPSolution(self.gradient, self.low, sides, factor, no, no, no)

    def on_held_bounds(self, step: Array, sides: Array) -> Array:
        """Put the step exactly on the held bounds, which a regularised solve only gets near to."""
        m = len(self.cap)
        if len(sides) == m:
            return step
        return at_sides(sides[m:], self.low[m:], self.high[m:], step)


class Factor(Protocol):
    """The factorised KKT system of a working set."""

    @property
    def shift(self) -> Array:
        """The multiple of the identity added to make the Hessian positive on the tangent space."""

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """Return the step and the multipliers, with the held rows at their `targets`."""


class System(Protocol):
    """A factorised KKT system in which each row may have a dual regularisation.

    A regularised row misses its target by its regularisation times its multiplier.
    """

    @property
    def positive(self) -> Array:
        """Whether the inertia is right, so that the step leads to a minimum of the model."""

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the step and the multipliers. If `rough`, iterative refinement may be skipped."""


class Factorised(NamedTuple):
    """A `Factor` together with the result of its inertia test, which makes it a `System`."""

    factor: Factor
    positive: Array

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        return self.factor.solve(gradient, targets)


class QPSolution(NamedTuple):
    """The result of a QP solver."""

    step: Array
    multipliers: Array
    sides: Array  # the next warm start: +1 for a row held at `low`, -1 at `high`, else 0
    factor: Factor  # the factorised KKT system of the final working set
    solved: Array  # whether the solver converged
    elastic: Array  # whether some multiplier reached its cap
    # True only if the Hessian was used unmodified. The dense solver also requires that no active
    # inequality has a zero multiplier, and the low-rank solver always reports false.
    strict: Array


def at_sides(sides: Array, low: Array, high: Array, free: Number = 0) -> Array:
    """Select `low` where `sides` is positive, `high` where it is negative, and else `free`."""
    return xp.where(sides > 0, low, xp.where(sides < 0, high, free))


def partner_change(aimed: Number, partner: Array, relative: Array) -> Array:
    """Return the change in one member of a complementary pair, from Newton's step on the product.

    For a pair (a, b), such as a slack and its dual, `relative` is Δa / a, `aimed` is the wanted
    product divided by a, and `partner` is b. The result is Δb.
    """
    return aimed - partner * (1 + relative)


def mehrotra_share(ratio: Array) -> Array:
    """Return the centring parameter of Mehrotra (1992): the fraction of the mean product to aim at.

    `ratio` is the fraction of the mean complementarity product that is left after a predictor step,
    which aims at zero.
    """
    return xp.minimum(ratio, 1) ** 3


def to_boundary(closing: Array, share: Number) -> Array:
    """Return the step length, at most one, that the fraction-to-the-boundary rule allows.

    For each positive quantity, `closing` is the fraction of it that the full step would remove. The
    shortened step removes at most the fraction `share` of any of them.
    """
    return share / xp.maximum(largest(closing), share)
