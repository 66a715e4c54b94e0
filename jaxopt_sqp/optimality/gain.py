"""Estimate the *gain*: how much the objective can still fall with the active set held fixed.

The estimate is half of Newton's decrement squared, rᵀH⁻¹r / 2, where r is the Lagrangian's gradient
and H is its Hessian on the tangent space. No linear change of variables alters that number (Boyd
and Vandenberghe, Convex Optimization, section 9.5.1), so it detects progress along the floor of a
narrow valley, where the gradient is tiny.

A factorisation of the KKT system with the exact Hessian gives the estimate in one solve. A
quasi-Newton model or a shifted Hessian may know nothing of the valley, so its factor only
preconditions conjugate gradients. Those measure the true curvature with *probes*, which are
evaluations of the functions and their gradients a short way along each direction.

A *form* is the problem's flat functions and limits, in the solver's scaled variables.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.qp import Factor, System
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import (
    ROUNDINGS,
    count,
    finite_or_zero,
    flag,
    largest,
    norm,
    select,
    sizes,
    smallest,
)
from jaxopt_sqp.optimality.criteria import slacks_of
from jaxopt_sqp.problem.point import Point

# Conjugate gradients try at most this many directions.
MAX_DIRECTIONS = 24
# With up to this many variables, conjugate gradients should converge within `MAX_DIRECTIONS`. If
# they do not, their estimate is marked as `exhausted`.
FEW_VARIABLES = 6
# Earlier directions are kept, to make new ones conjugate to them, up to this many entries in all.
MAX_KEPT = 2**16
# The length of a probe is corrected at most this many times along one direction.
MAX_STRETCHES = 4
# One correction changes that length by at most this factor.
MAX_STRETCH = 1e3
# A probe is repeated if it should have been this many times longer, or this number cubed times
# shorter.
LONGER = 3
# A probe normally moves each variable by at most this fraction of its size.
PROBE_SHARE = 0.1
# Along a direction with no curvature, a probe may move a variable by this many times its size.
FLAT_REACH = 1e4
# Once the gain is enough to reject the point, the search goes on only while each direction adds
# this fraction of the total.
WORTHWHILE = 0.1

# Whether the objective may be evaluated at a point. Only a barrier method forbids any.
Admissible = Callable[[Form, Array], Array]


class Landscape(NamedTuple):
    """The Lagrangian around a point, with its multipliers held fixed."""

    form: Form
    point: Point
    multipliers: Array  # of the constraints
    fixed: Array  # which variables a bound holds
    admissible: Admissible | None  # None if the objective may be evaluated anywhere

    def end_of(self, step: Array) -> Array:
        """Return the point at which to probe, which is as near to x + `step` as is allowed.

        A variable stops half way to its bound, since a gradient may be infinite there. If the step
        is not admissible, half of the opposite step is tried, and failing that the result is x
        itself.
        """
        form, x = self.form, self.point.x
        step = xp.where(self.fixed, 0, finite_or_zero(step))
        if form.limits.bounded:
            step = xp.clip(step, (form.limits.lower - x) / 2, (form.limits.upper - x) / 2)
        end = form.limits.placed(x + step)
        if self.admissible is not None:
            opposite = form.limits.move(x, -step / 2)
            opposite = xp.where(self.admissible(form, opposite), opposite, x)
            end = xp.where(self.admissible(form, end), end, opposite)
        return end


class Yardstick(NamedTuple):
    """The thresholds and the sizes against which the gain and the probes are measured."""

    worth: Array  # a gain above this shows that the point is not optimal
    rounding: Array  # a change of the objective below this cannot be measured
    clearance: Array  # curvature should change the objective by at least this much over a probe
    slope_error: Array  # the error of each entry of the Lagrangian's gradient
    sizes: Array  # of the variables
    # A probe may always move this far towards an inactive constraint, relative to max(1, |x|), even
    # if it then violates that constraint.
    overrun: Array


class Gain(NamedTuple):
    """The estimated gain, with the evidence on whether the estimate can be relied on."""

    value: Array  # by how much the objective can still fall
    step: Array  # the step that would achieve the gain
    multipliers: Array  # the change of the constraints' and any bounds' multipliers over that step
    probes: Array  # the number of points evaluated
    # The fraction of the residual that neither the step nor the gradient's error explains.
    unexplained: Array
    exhausted: Array  # whether the search failed to converge although it had enough directions
    lost: Array  # whether the estimate is unusable, as when a direction had no finite probe


class _GainSearch(NamedTuple):
    """The state of conjugate gradients."""

    gain: Gain
    residual: Array  # the Lagrangian's gradient at the end of the step so far
    steps: Array  # the steps of the latest probes, each divided by the curvature that it measured
    changes: Array  # the change of the Lagrangian's gradient over each of those probes
    stiffness: Array  # the ratio of the last measured curvature to what the factor predicted
    directions: Array  # how many have been tried
    done: Array


class _Probe(NamedTuple):
    """A probe along one direction."""

    length: Array  # as a multiple of the direction
    step: Array
    change: Array  # of the Lagrangian's gradient
    failed: Array  # whether the probe had numbers that are not finite, or no admissible point


def remaining_gain(
    landscape: Landscape,
    residual: Array,
    factor: Factor | System,
    trust: Array,
    yardstick: Yardstick,
    due: Array,
) -> Gain:
    """Estimate the gain that is left, given the Lagrangian's gradient as `residual`.

    The factor's own prediction is accepted once it is below `trust` times `yardstick.worth`. Until
    then the gain is what the probes have found, which is a lower bound.

    When the members of a batch run side by side, every member goes through every branch. So the
    loops here end at once for a member whose estimate is not `due`.
    """
    form, zeros = landscape.form, xp.zeros_like(residual)
    no_targets, no = xp.zeros(form.rows, form.dtype), flag(False)

    def advance(last: _GainSearch) -> _GainSearch:
        downhill, multipliers = factor.solve(last.residual, no_targets)
        residual = last.residual - form.pull_rows(landscape.point.jacobian, multipliers)
        predicted, gain = abs(last.residual @ downhill) / 2, last.gain
        trusted = predicted < trust * (yardstick.worth + smallest(predicted) ** 2)
        whole = gain._replace(value=gain.value + predicted, step=gain.step + downhill)
        gain = select(trusted, whole, gain)._replace(multipliers=gain.multipliers + multipliers)
        last = last._replace(gain=gain, residual=xp.where(trusted, 0, residual))
        left = (abs(last.residual) > yardstick.slope_error).any() & (predicted > 0)
        last = last._replace(done=last.done | ~left | (last.directions >= MAX_DIRECTIONS))
        return flow.cond(
            last.done, lambda: last, lambda: _along(landscape, yardstick, last, downhill, predicted)
        )

    nothing = Gain(form.number(0), zeros, no_targets, count(0), form.number(0), no, no)
    kept = max(min(form.n, MAX_DIRECTIONS, MAX_KEPT // form.n), 1)
    earlier = xp.zeros((kept, form.n), form.dtype)
    start = _GainSearch(nothing, residual, earlier, earlier, form.number(1), count(0), ~due)
    end = flow.while_loop(lambda last: ~last.done, advance, start)
    left = largest(abs(end.residual) - yardstick.slope_error)
    unsettled = (abs(end.residual) > ROUNDINGS * yardstick.slope_error).any()
    return end.gain._replace(
        unexplained=left / (norm(residual) + smallest(left)),
        exhausted=(end.directions >= MAX_DIRECTIONS) & unsettled & (form.n <= FEW_VARIABLES),
    )


def _along(
    landscape: Landscape, yardstick: Yardstick, last: _GainSearch, downhill: Array, predicted: Array
) -> _GainSearch:
    """Probe the next conjugate direction, and minimise the measured quadratic along it.

    This is one iteration of conjugate gradients (Hestenes and Stiefel). `downhill` is the step that
    the factor gives for the present residual, and `predicted` is the gain that it predicts.
    """
    # Measured products with the Hessian are inexact, so a direction is made conjugate to all those
    # that are kept. Once they span the tangent space, nothing is left of the new direction, and the
    # search restarts.
    direction = downhill - _parts(downhill, last.changes, last.steps)
    fresh = abs(last.residual @ direction) < predicted
    direction, kept = xp.where(fresh, downhill, direction), landscape.form.number(~fresh)
    longest = xp.where(last.done, 0, _longest(landscape, yardstick, direction))
    (length, step, change, failed), probes = _probe_line(
        landscape, yardstick, direction, 2 * last.stiffness * predicted, longest
    )

    # A direction is flat if its curvature is lost in the gradient's error. Its gain is then counted
    # only as far as the probe went.
    slope, curvature, error = (
        -last.residual @ step,
        step @ change,
        yardstick.slope_error @ abs(step),
    )
    curved = curvature > 2 * error
    clear = xp.maximum(abs(slope) - error, 0)
    fraction = xp.where(curved, xp.minimum(clear / curvature, longest / length), 0)
    gained = xp.where(curved, fraction * (clear - fraction * curvature / 2), clear)
    fraction = xp.where(~curved & (gained > yardstick.worth), 1, fraction)
    gain = last.gain._replace(
        value=last.gain.value + gained,
        step=last.gain.step + xp.sign(slope) * fraction * step,
        probes=last.gain.probes + probes,
        lost=failed,
    )
    # The error of this product brings back a little of what the earlier directions had removed.
    residual = last.residual + xp.where(curved, slope / curvature * change, 0)
    return _GainSearch(
        gain,
        residual - kept * _parts(residual, last.steps, last.changes),
        xp.concatenate([(step / curvature)[None], kept * last.steps[:-1]]),
        xp.concatenate([change[None], kept * last.changes[:-1]]),
        curvature / (2 * predicted * length**2),
        last.directions + 1,
        done=~curved | ((gain.value > yardstick.worth) & (gained < WORTHWHILE * gain.value)),
    )


def _parts(vector: Array, measures: Array, directions: Array) -> Array:
    """Return the sum of the directions, each weighted by its row of `measures` times the vector.

    This is not written with `@`, since a program with large matrix products is not compiled as one
    native function (see traces/kernel/partition.py).
    """
    return ((measures * vector[None]).sum(axis=1)[:, None] * directions).sum(axis=0)


def _longest(landscape: Landscape, yardstick: Yardstick, direction: Array) -> Array:
    """Return the largest multiple of a direction that a probe may take.

    The limits are `FLAT_REACH` and the linearised inactive constraints.
    """
    form, point, limits = landscape.form, landscape.point, landscape.form.limits
    rates = form.push(point.jacobian, direction)
    room = slacks_of(-rates, point.constraints, limits.low, limits.high)
    room = xp.maximum(room, yardstick.overrun * form.row_norms(point.jacobian, sizes(point.x)))
    inactive = (landscape.multipliers == 0) & (limits.low != limits.high) & (rates != 0)
    closing = largest(xp.where(inactive, abs(rates) / room, 0))
    return 1 / xp.maximum(closing, norm(direction / yardstick.sizes) / FLAT_REACH)


def _probe_line(
    landscape: Landscape, yardstick: Yardstick, direction: Array, guess: Array, longest: Array
) -> tuple[_Probe, Array]:
    """Return a probe of suitable length along a direction, and the number of points evaluated.

    `guess` is the expected curvature along the direction, and `longest` limits the length.

    A probe that is too short measures rounding, and one that is too long may step over a narrow
    feature. So the probe aims at a second-order change of the objective that is the geometric mean
    of the objective's rounding error and its value. Beyond `PROBE_SHARE` of the variables' sizes,
    it goes only far enough for the change to be clear of rounding. The curvature of the active
    constraints counts towards the change, since it takes the probe away from them.
    """
    form, point, multipliers = landscape.form, landscape.point, landscape.multipliers
    least = yardstick.clearance
    aim = xp.sqrt(yardstick.rounding) * xp.sqrt(abs(point.value)) + least
    nearby = PROBE_SHARE / norm(direction / yardstick.sizes)

    def suited(length: Array, energy: Array, longest: Array) -> Array:
        """Return the ideal length of a probe, given the change `energy` measured at `length`.

        The change is assumed to grow with the square of the length.
        """
        ample, enough = (length * xp.sqrt(target / energy) for target in (aim, least))
        return xp.minimum(xp.minimum(ample, xp.maximum(nearby, enough)), longest)

    def attempt(last: tuple[_Probe, Array, Array, Array]) -> tuple[_Probe, Array, Array, Array]:
        """Return a probe, the next length (0 to stop), the limit on that, and the tries so far."""
        _, length, longest, tries = last
        there = form.point_at(landscape.end_of(length * direction))
        step, pushed = there.x - point.x, form.push(point.jacobian, there.x - point.x)
        pulled = form.pull(there.jacobian, multipliers) - form.pull(point.jacobian, multipliers)
        change = there.gradient - point.gradient - pulled
        # If a probe has stepped over a peak, both gradients may be small, but the values show it.
        missed = abs(there.value - point.value - point.gradient @ step)
        missed = missed + abs(multipliers) @ abs(there.constraints - point.constraints - pushed)
        energy = xp.maximum(abs(step @ change), 2 * missed)
        failed = ~xp.isfinite(energy) | (~step.any() & (landscape.admissible is not None))
        longest = xp.where(failed, length / MAX_STRETCH**0.5, longest)
        stretch = suited(length, finite_or_zero(energy), longest) / length
        suits = ~failed & (stretch < LONGER) & (stretch > 1 / LONGER**3)
        following = length * xp.clip(stretch, 1 / MAX_STRETCH, MAX_STRETCH)
        line = _Probe(length, xp.where(failed, 0, step), finite_or_zero(change), failed)
        return line, xp.where(suits, 0, following), longest, tries + 1

    first = suited(form.number(1), guess, longest)
    start = _Probe(first, 0 * direction, 0 * direction, flag(True)), first, longest, count(0)
    line, *_, tries = flow.while_loop(
        lambda last: (last[1] > 0) & (last[3] <= MAX_STRETCHES), attempt, start
    )
    return line, tries
