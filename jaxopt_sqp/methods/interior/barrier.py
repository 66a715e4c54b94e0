"""The slacks and duals of an interior-point method, and the barrier problem that they define.

A *form* is the problem on flat vectors. Its *rows* are the constraints, followed by the variables
if there are bounds. Each row with a limit has a *position* between its limits, which the row's
value has to reach by the end of the solve. The difference between the two is the row's *residual*.

The *slacks* are the distances from the position to the lower and the upper limit. They are kept
positive, and so are their multipliers, which are called *duals* to tell them from the multipliers
of the rows. A slack and its dual are a *pair*. An equality has no slack, and its position is its
limit.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.regularised import UNHELD
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import sizes
from jaxopt_sqp.problem.point import Point

# A limit starts with a smaller dual if its slack is more than this many times the least slack.
DISTANT_LIMIT = 1e3


class Pairs(NamedTuple):
    """The slacks and duals of all limits, with the multipliers of the rows.

    Slacks and duals are tables of shape (2, rows), for the lower and the upper limits. Inside a
    `BarrierProblem` or a Newton direction, those tables are flattened. A limit that is absent has a
    slack of one and a dual of zero.
    """

    slacks: Array
    duals: Array
    multipliers: Array  # one for each row, positive at its lower limit

    def converted(self, form: Form, factor: Array) -> "Pairs":
        """Return the pairs after the scale of each variable has been multiplied by `factor`."""
        factor = form.limits.stack(form.number(1), factor)
        slacks = xp.where(limits_of(form)[1], self.slacks / factor[None], 1)
        return Pairs(slacks, self.duals * factor[None], self.multipliers * factor)


class BarrierProblem(NamedTuple):
    """Minimise weight·f − μ·Σ (log(slack) − damping·slack), with each limited row at its position.

    A regularised row may miss its position by regularisation·(multiplier − centre). Arrays with an
    entry for each slack are flat, with all lower limits ahead of all upper limits.
    """

    weight: Array  # the objective's factor: one, or zero while only feasibility is sought
    regularisation: Array  # for each row, zero if the row must be met exactly
    centre: Array  # for each row, the multiplier at which regularisation has no effect
    damping: Array  # for each slack, the linear cost that keeps it from growing without limit
    limits: Array  # the lower and upper limits, of shape (2, rows)
    present: Array  # which limits have a slack, as flags of shape (2, rows)
    mask: Array  # `present` as a flat vector of ones and zeros
    signs: Array  # 1 for a slack that grows with its row's position, -1 if it shrinks, or else 0
    pairs: Pairs  # with flat slacks and duals
    held: Array  # which rows are equalities
    limited: Array  # which rows have at least one finite limit
    positions: Array  # each row's position, or zero if the row has no limit

    @staticmethod
    def of(form: Form, pairs: Pairs) -> "BarrierProblem":
        """Return the barrier problem for these pairs, with no regularisation and no damping.

        Each position is computed from its nearer limit, since the other limit may be huge.
        """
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
        """Return the pairs with new flat slacks and duals, reshaped as tables.

        The multiplier of an inequality follows from its duals. Only equalities, and regularised
        rows while the objective has no weight, add `change` to their multiplier instead.
        `parameter` is μ.
        """
        own = self.held | ((self.regularisation > 0) & (self.weight == 0))
        netted = self.net(duals - parameter * self.damping)
        multipliers = xp.where(own, self.pairs.multipliers + change, netted)
        slacks, duals = (flat.reshape(self.present.shape) for flat in (slacks, duals))
        return Pairs(
            xp.where(self.present, slacks, 1), xp.where(self.present, duals, 0), multipliers
        )

    def by_slack(self, by_row: Array) -> Array:
        """Repeat a vector with an entry for each row, for the lower and the upper limits."""
        return xp.concatenate([by_row, by_row])

    def by_row(self, by_slack: Array) -> Array:
        """Return, for each row, the sum of the entries of its two limits."""
        return by_slack.reshape(self.present.shape).sum(axis=0)

    def spread(self, by_row: Array) -> Array:
        """Return how much each slack grows when the positions move by `by_row`."""
        return self.signs * self.by_slack(by_row)

    def net(self, by_slack: Array) -> Array:
        """Return, for each row, the entry of its lower limit minus that of its upper limit."""
        return self.by_row(self.signs * by_slack)

    def mean(self, by_slack: Array) -> Array:
        """Return the mean over the limits that are present. The other entries must be zero."""
        return by_slack.sum() / xp.maximum(self.mask.sum(), 1)

    @property
    def complementarity(self) -> Array:
        """The mean product of a slack and its dual."""
        return self.mean(self.pairs.slacks * self.pairs.duals)

    @property
    def weights(self) -> Array:
        """The curvature that the barrier adds along each row, which is Σ dual / slack."""
        return self.by_row(self.pairs.duals * (self.mask / self.pairs.slacks))

    @property
    def ratios(self) -> Array:
        """One over each row's weight. It is zero for an equality, and `UNHELD` with no limit."""
        return ~self.held / (self.weights + 1 / UNHELD)

    @property
    def offsets(self) -> Array:
        """How far the regularisation lets each row miss its position."""
        return self.regularisation * (self.pairs.multipliers - self.centre)

    def logarithms(self, slacks: Array) -> Array:
        """Return Σ (log(slack) − damping·slack), the sum that μ multiplies in the barrier."""
        return (xp.log(slacks) - self.damping * slacks).sum()

    def residuals(self, values: Array, moved: Array | float = 0) -> Array:
        """Return the rows' values minus their positions, after those have changed by `moved`."""
        return (values - self.positions - moved) * self.limited


def limits_of(form: Form) -> tuple[Array, Array]:
    """Return the limits of all rows, of shape (2, rows), and which of them have a slack."""
    limits = xp.array(
        [
            form.limits.stack(form.limits.low, form.limits.lower),
            form.limits.stack(form.limits.high, form.limits.upper),
        ]
    )
    return limits, xp.isfinite(limits) & (limits[0] < limits[1])[None]


def pushed_inside(form: Form, x: Array, share: float) -> Array:
    """Return x moved inside its bounds.

    Each variable keeps a margin of `share` times max(1, |x|), or times the distance between its
    bounds if that is less.
    """
    x = form.limits.clip(x)
    push = share * xp.minimum(sizes(x), form.limits.upper - form.limits.lower)
    return xp.clip(x, form.limits.lower + push, form.limits.upper - push)


def first_pairs(form: Form, point: Point, slopes: Array, share: Array, dual: Array) -> Pairs:
    """Return the pairs with which to begin at a point.

    A slack is at least `share` of what its row can change by when each variable moves by max(1,
    |x|), or of the distance between the row's limits if that is less. A variable that is strictly
    inside its bounds is its own position, however close it is. Each dual is `dual` divided by the
    size of its row's gradient, which `slopes` gives for the constraints. Distant limits get less.
    """
    limits, scales = limits_of(form)[0], form.limits.stack(slopes, form.number(1))
    lengths = form.row_extents(point.jacobian, sizes(point.x))
    lengths = xp.maximum(lengths, scales)
    inside = form.limits.stack(False, (form.limits.lower < point.x) & (point.x < form.limits.upper))
    least = xp.where(inside, 0, share * xp.minimum(lengths, limits[1] - limits[0]))
    return pairs_at(form, point, least, dual / scales, DISTANT_LIMIT * share * lengths)


def slacks_at(form: Form, point: Point, least: Array) -> Array:
    """Return the slacks of the positions nearest to the rows' values, each at least `least`."""
    (limits, present), values = limits_of(form), form.limits.stack(point.constraints, point.x)
    room, width = xp.stack([values - limits[0], limits[1] - values]), limits[1] - limits[0]
    return xp.where(present, xp.clip(room, least[None], (width - least)[None]), 1)


def pairs_at(form: Form, point: Point, least: Array, duals: Array, far: Array) -> Pairs:
    """Return pairs with slacks of at least `least`, and with the given dual for each row.

    The dual of a slack that exceeds `far` is reduced in proportion.
    """
    slacks = slacks_at(form, point, least)
    duals = limits_of(form)[1] * duals[None] * xp.minimum(1, far[None] / slacks)
    return Pairs(slacks, duals, duals[0] - duals[1])
