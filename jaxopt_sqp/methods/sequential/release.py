"""The SQP step that tries to leave a constraint whose gradient vanishes.

At the corner of x·y = 0, a huge multiplier makes the KKT conditions hold although another branch
leads down. At a cusp they hold in the same way, and yet the point is a minimum. To tell the two
apart, this step lets the subproblem violate the constraint at a moderate penalty. The point stands
as a solution only if no long step then gains anything.
"""

from jax import Array

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import flag
from jaxopt_sqp.methods.sequential.steps import Goal, Plan

# The shortest trial, relative to max(1, ‖x‖∞). Beside a cusp, a shorter step would gain more than
# its violation costs, although the point is a minimum.
LEAST_RELEASE = 0.03


def goal(ordinary: Goal, multiplier_limit: Array) -> Goal:
    """Return the ordinary goal, with no penalty above the largest multiplier that is credible."""
    return ordinary._replace(caps=xp.fmin(ordinary.caps, multiplier_limit))


def plan(plan: Plan, share: Array, least_gain: Array) -> Plan:
    """Return the plan changed so that only a long step that gains `least_gain` is accepted.

    `share` is the length of the full step, relative to max(1, ‖x‖∞).
    """
    return plan._replace(
        least=LEAST_RELEASE / share,
        penalised=flag(True),
        least_gain=least_gain,
        informative=flag(False),
    )
