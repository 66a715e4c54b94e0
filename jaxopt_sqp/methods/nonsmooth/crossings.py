"""Detect that a method is zigzagging across a hidden kink, and so needs the bundle method.

A *kink* is a point where a derivative jumps, and it is *hidden* if there is no rule to smooth it.
For a smooth function and a short step, the mean of the gradients at both ends predicts the change
in value well. The error of that prediction is the step's *misfit*, and a large misfit shows that
the step has crossed a kink. It is compared with the *jump*, which is how much the derivative along
the step differs between the two ends. A *form* is the problem's flat functions and limits.
"""

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import ROUNDINGS, count, norm, sizes
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.optimality.criteria import gradient_error, objective_rounding, rounding

# A short step has crossed a kink if its misfit is more than this share of its jump.
MISFIT = 0.02
# A step is short if no variable moves by more than this share of its size. Over a longer step, a
# smooth function can have a large misfit too.
SHORT_STEP = 1e-3
# A method is zigzagging once the score of its crossings reaches this.
CROSSINGS = 24
# A short step that has crossed a kink adds this to the score.
SHORT_CROSSING = 4
# A longer step adds one to the score if the misfit of some constraint is more than this share of
# its jump. The objective's misfit does not count for such a step.
GROSS_MISFIT = 0.1


def crossings_of(form: Form, old: Iterate, new: Iterate) -> Array:
    """Return how much the step from `old` to `new` adds to the score of kink crossings."""
    if new.point.jacobian is None:  # the misfits cannot be measured without derivatives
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
    # A variable that a kink holds at zero may have been given a tiny scale, so the step is also
    # measured against the variable's size at the start.
    stride = norm(step / xp.maximum(sizes(after.x), _usual(form, new)))
    # Near a point where the curvature vanishes, as that of x³ does at zero, short steps have a
    # large relative misfit too. So the jump must be larger than ordinary curvature would make it.
    objective = objective & (jump > new.criteria.slope * stride**2)
    crossed = (stride <= SHORT_STEP) & (objective | (misfits > MISFIT * jumps).any())
    missed = (misfits > GROSS_MISFIT * jumps).any()
    return xp.where(crossed, SHORT_CROSSING, count(missed))


def _usual(form: Form, iterate: Iterate) -> Array:
    """Return each variable's size at the start, capped at the current ‖x‖∞, in scaled variables."""
    return xp.minimum(iterate.criteria.origin.size / form.scale, norm(iterate.x) / form.scale)
