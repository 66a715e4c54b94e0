"""The quadratic subproblem as every QP solver takes and answers it, and the rules for complementary
pairs that the interior-point methods share."""

from typing import Generic, NamedTuple, Protocol, TypeAlias

from jax import Array

from jaxopt_sqp.backend.arrays import Number, flag, largest
from jaxopt_sqp.backend.namespace import xp
from jaxopt_sqp.problem.point import Jacobian

Hessian: TypeAlias = Array  # whose entries are in an order that only its algebra knows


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
    cap: Array  # for each row of the Jacobian; bounds are never elastic
    tolerance: Array  # for each row, bounds included: a smaller violation is none

    def unsolved(self, sides: Array, factor: "Factor") -> "QPSolution":
        """A stand-in for a solution, to start a loop that reads only its sides."""
        no = flag(False)
        return QPSolution(self.gradient, self.low, sides, factor, no, no, no)

    def on_held_bounds(self, step: Array, sides: Array) -> Array:
        """The step exactly on those bounds that a regularised solve has brought it near."""
        m = len(self.cap)
        if len(sides) == m:
            return step
        return at_sides(sides[m:], self.low[m:], self.high[m:], step)


class Factor(Protocol):
    """The factorised KKT system of a working set."""

    @property
    def shift(self) -> Array:
        """The multiple of the identity that made the Hessian positive on the tangent space."""

    def solve(self, gradient: Array, targets: Array) -> tuple[Array, Array]:
        """The step and multipliers with the working rows held at their `targets`."""


class System(Protocol):
    """A KKT system in which each row misses its target by regularisation times multiplier."""

    @property
    def positive(self) -> Array:
        """Whether the inertia is right, so that the step is to a minimum."""

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        """The step, and the multipliers. A `rough` one need not be refined."""


class Factorised(NamedTuple):
    """A `System` from a factor."""

    factor: Factor
    positive: Array

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        return self.factor.solve(gradient, targets)


class QPSolution(NamedTuple):
    step: Array
    multipliers: Array
    sides: Array  # the next warm start: +1 for a row held at `low`, -1 at `high`, else 0
    factor: Factor
    solved: Array
    elastic: Array  # a multiplier reached its cap
    strict: Array  # the Hessian was used as it is, and no active row has a zero multiplier


def at_sides(sides: Array, low: Array, high: Array, free: Number = 0) -> Array:
    """For each held row, the entry that belongs to the limit at which it is held."""
    return xp.where(sides > 0, low, xp.where(sides < 0, high, free))


def partner_change(aimed: Number, partner: Array, relative: Array) -> Array:
    """Newton's step on the product of a complementary pair, such as a slack and its dual.

    One of the two changes by the share `relative` of itself, and `aimed` is the wanted product
    divided by that one. The result is the change of its `partner`.
    """
    return aimed - partner * (1 + relative)


def mehrotra_share(ratio: Array) -> Array:
    """The share of the mean product to aim at, after a step towards zero has left this `ratio` of
    it (Mehrotra, 1992)."""
    return xp.minimum(ratio, 1) ** 3


def to_boundary(closing: Array, share: Number) -> Array:
    """The fraction of a step, at most one, that takes nothing beyond `share` of its way to zero.

    `closing` is the share of that way which the whole step would go.
    """
    return share / xp.maximum(largest(closing), share)
