"""Optimal control and model predictive control, at a cost linear in the horizon."""

from jaxopt_sqp.control.problem import ControlProblem, shift
from jaxopt_sqp.control.stages import Trajectory, per_stage

__all__ = ["ControlProblem", "Trajectory", "per_stage", "shift"]
