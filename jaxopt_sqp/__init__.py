"""Smooth nonlinear constrained optimisation in JAX."""

from jaxopt_sqp import parts
from jaxopt_sqp.methods.compose import chain, fallback
from jaxopt_sqp.methods.feasible_directions import FeasibleDirections
from jaxopt_sqp.methods.grg import GRG
from jaxopt_sqp.methods.penalty import AugmentedLagrangian, Barrier, QuadraticPenalty
from jaxopt_sqp.methods.projection import GradientProjection
from jaxopt_sqp.methods.iterate import Info
from jaxopt_sqp.methods.method import Method, State
from jaxopt_sqp.methods.trust_region import TrustRegionSQP
from jaxopt_sqp.methods.sqp import SQP
from jaxopt_sqp.parts.hessians import BFGS, SR1, Exact, HessianModel, SR1Positive
from jaxopt_sqp.problem.constraints import between, eq, ge, le
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.solve import solve
