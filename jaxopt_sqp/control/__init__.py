"""Optimal control and model predictive control, at a cost that is linear in the horizon.

State a `ControlProblem`, and pass it to `jaxopt_sqp.solve` with a `Trajectory` as the start. In
closed loop, `shift` and `replan` turn each solution into the next one.
"""

from jaxopt_sqp.control.feedback import replan, shift
from jaxopt_sqp.control.integration import discretise
from jaxopt_sqp.control.problem import ControlProblem
from jaxopt_sqp.control.stages import per_stage
from jaxopt_sqp.control.trajectory import Trajectory
from jaxopt_sqp.problem.constraints import soft

__all__ = ["ControlProblem", "Trajectory", "discretise", "per_stage", "replan", "shift", "soft"]
