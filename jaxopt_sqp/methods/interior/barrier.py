"""What an interior-point method keeps besides x, and the barrier problem that it makes of that.

Each row has a position between its limits, which its value has yet to reach. The slacks from that
position to the lower and the upper limit are kept positive, and so are their multipliers, which
are called *duals* to tell them from the rows' own.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.regularised import UNHELD
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import sizes
from jaxopt_sqp.problem.point import Point

# A limit more than this many times the least slack away starts with a lower dual.
DISTANT_LIMIT = 1e3


class Pairs(NamedTuple):
    """The complementary pairs, as tables of (2, rows) for lower and upper limits, or as the
    selected entries of those.

    A limit that is absent has a slack of one and a dual of zero.
    """

    slacks: Array
    duals: Array
    multipliers: Array  # of the rows

    def converted(self, form: Form, factor: Array) -> "Pairs":
        """With the unit of each variable multiplied by its factor."""
        factor = form.limits.stack(form.number(1), factor)
        slacks = xp.where(limits_of(form)[1], self.slacks / factor[None], 1)
        return Pairs(slacks, self.duals * factor[None], self.multipliers * factor)


class BarrierProblem(NamedTuple):
    """Minimise weight·f − μ·Σ (log(slack) − damping·slack), with each limited row at its position.

    A regularised row may miss it by the regularisation times its multiplier's offset from a centre.
    """

    weight: Array
    regularisation: Array
    centre: Array
    damping: Array  # of each slack
    limits: Array
    present: Array  # which limits have a slack, as flags, and
    mask: Array  # as ones and zeros in the order of the slacks
    signs: Array  # how each slack moves with its row's position
    pairs: Pairs
    held: Array  # the equalities
    limited: Array
    positions: Array

    @staticmethod
    def of(form: Form, pairs: Pairs) -> "BarrierProblem":
        """A position is measured from its nearer limit, since the other may be huge."""
        (limits, present), (below, above) = limits_of(form), pairs.slacks
        mask, held = present.ravel().astype(form.dtype), limits[0] == limits[1]
        from_above = present[1] & (~present[0] | (above < below))
        positions = xp.where(from_above, limits[1] - above, limits[0] + below * present[0])
        limited = xp.isfinite(positions)
        return BarrierProblem(
            form.number(1),
            xp.zeros_like(positions),
            xp.zeros_like(positions),
            xp.zeros_like(mask),
            limits,
            present,
            mask,
            mask * np.repeat(np.array([1, -1], form.dtype), form.rows),
            Pairs(pairs.slacks.ravel(), pairs.duals.ravel(), pairs.multipliers),
            held,
            limited,
            xp.where(limited, positions, 0),
        )

    def moved(self, slacks: Array, duals: Array, change: Array, parameter: Array) -> Pairs:
        """As tables. A row's multiplier takes its own `change` only where no dual gives it."""
        own = self.held | ((self.regularisation > 0) & (self.weight == 0))
        netted = self.net(duals - parameter * self.damping)
        multipliers = xp.where(own, self.pairs.multipliers + change, netted)
        slacks, duals = (flat.reshape(self.present.shape) for flat in (slacks, duals))
        return Pairs(
            xp.where(self.present, slacks, 1), xp.where(self.present, duals, 0), multipliers
        )

    def by_slack(self, by_row: Array) -> Array:
        """Each row's number for its lower limit, and again for its upper."""
        return xp.concatenate([by_row, by_row])

    def by_row(self, by_slack: Array) -> Array:
        """The sum over each row's two limits."""
        return by_slack.reshape(self.present.shape).sum(axis=0)

    def spread(self, by_row: Array) -> Array:
        """How far each slack grows if the positions move so far."""
        return self.signs * self.by_slack(by_row)

    def net(self, by_slack: Array) -> Array:
        """For each row, that of its lower limit less that of its upper."""
        return self.by_row(self.signs * by_slack)

    def mean(self, by_slack: Array) -> Array:
        return by_slack.sum() / xp.maximum(self.mask.sum(), 1)

    @property
    def complementarity(self) -> Array:
        return self.mean(self.pairs.slacks * self.pairs.duals)

    @property
    def weights(self) -> Array:
        """The curvature that each row's logarithms add along it."""
        return self.by_row(self.pairs.duals * (self.mask / self.pairs.slacks))

    @property
    def ratios(self) -> Array:
        """For each row, its slack over its dual, which is zero for an equality."""
        return ~self.held / (self.weights + 1 / UNHELD)

    @property
    def offsets(self) -> Array:
        return self.regularisation * (self.pairs.multipliers - self.centre)

    def logarithms(self, slacks: Array) -> Array:
        return (xp.log(slacks) - self.damping * slacks).sum()

    def residuals(self, values: Array, moved: Array | float = 0) -> Array:
        return (values - self.positions - moved) * self.limited


def limits_of(form: Form) -> tuple[Array, Array]:
    """The lower and upper limit of each row, and which of them have a slack."""
    limits = xp.array(
        [
            form.limits.stack(form.limits.low, form.limits.lower),
            form.limits.stack(form.limits.high, form.limits.upper),
        ]
    )
    return limits, xp.isfinite(limits) & (limits[0] < limits[1])[None]


def pushed_inside(form: Form, x: Array, share: float) -> Array:
    """At least `share` of a length from each bound, or of the distance between them."""
    x = form.limits.clip(x)
    push = share * xp.minimum(sizes(x), form.limits.upper - form.limits.lower)
    return xp.clip(x, form.limits.lower + push, form.limits.upper - push)


def first_pairs(form: Form, point: Point, slopes: Array, share: Array, dual: Array) -> Pairs:
    """Positions at least `share` of a length from the limits, whose duals are about `dual` in size.

    A variable that is off its bounds is its own position.
    """
    limits, scales = limits_of(form)[0], form.limits.stack(slopes, form.number(1))
    lengths = form.row_extents(point.jacobian, sizes(point.x))
    lengths = xp.maximum(lengths, scales)
    inside = form.limits.stack(False, (form.limits.lower < point.x) & (point.x < form.limits.upper))
    least = xp.where(inside, 0, share * xp.minimum(lengths, limits[1] - limits[0]))
    return pairs_at(form, point, least, dual / scales, DISTANT_LIMIT * share * lengths)


def slacks_at(form: Form, point: Point, least: Array) -> Array:
    """Of the positions that are nearest to the rows' values, and have at least so much room."""
    (limits, present), values = limits_of(form), form.limits.stack(point.constraints, point.x)
    room, width = xp.stack([values - limits[0], limits[1] - values]), limits[1] - limits[0]
    return xp.where(present, xp.clip(room, least[None], (width - least)[None]), 1)


def pairs_at(form: Form, point: Point, least: Array, duals: Array, far: Array) -> Pairs:
    """For each row, slacks of at least `least`, and duals that fall once a slack exceeds `far`."""
    slacks = slacks_at(form, point, least)
    duals = limits_of(form)[1] * duals[None] * xp.minimum(1, far[None] / slacks)
    return Pairs(slacks, duals, duals[0] - duals[1])
