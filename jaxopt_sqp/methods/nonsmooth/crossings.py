"""Notice that a method is zigzagging across a hidden kink, so that the bundle method is due."""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, count, norm, sizes
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.optimality.criteria import gradient_error, objective_rounding, rounding

# A step has crossed a kink if the mean of the gradients at its ends misses the change in value by
# this share of their jump. A smooth function can do that only over a step that is not short.
MISFIT, SHORT_STEP = 0.02, 1e-3
# A method is zigzagging once the crossings add up to the first figure. A short one counts for the
# second. A long one counts for one, and only if it misses a constraint by the third.
CROSSINGS, SHORT_CROSSING, GROSS_MISFIT = 24, 4, 0.1


def crossings_of(form: Form, old: Iterate, new: Iterate) -> Array:
    """What a step adds to the evidence that the method is zigzagging across a kink."""
    if new.point.jacobian is None:  # methods in sequence keep theirs to themselves
        return count(0)
    form, after = form.in_units(new.units), new.point
    before = form.converted(old.point, old.units.scale)
    step = after.x - before.x
    misfit = abs(after.value - before.value - (before.gradient + after.gradient) @ step / 2)
    uncertain = gradient_error(after, xp.zeros_like(form.limits.low)) * abs(step).sum()
    jump = abs(after.gradient - before.gradient) @ abs(step)
    objective = misfit > MISFIT * jump + ROUNDINGS * objective_rounding(after) + uncertain
    first, second = form.push(before.jacobian, step), form.push(after.jacobian, step)
    noise = SHORT_STEP * form.row_norms(after.jacobian, abs(step))
    misfits = abs(after.constraints - before.constraints - (first + second) / 2)
    misfits, jumps = misfits - noise - ROUNDINGS * rounding(form, after), abs(second - first)
    # A variable that a kink holds at zero has lost its scale, so the start's stands in.
    stride = norm(step / xp.maximum(sizes(after.x), _usual(form, new)))
    # Beside a point as flat as x³ short steps misfit too, but there the curvature vanishes.
    objective = objective & (jump > new.criteria.slope * stride**2)
    crossed = (stride <= SHORT_STEP) & (objective | (misfits > MISFIT * jumps).any())
    missed = (misfits > GROSS_MISFIT * jumps).any()
    return xp.where(crossed, SHORT_CROSSING, count(missed))


def _usual(form: Form, iterate: Iterate) -> Array:
    return xp.minimum(iterate.criteria.origin.size / form.scale, norm(iterate.x) / form.scale)
