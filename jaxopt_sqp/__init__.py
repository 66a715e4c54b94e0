"""Smooth nonlinear constrained optimisation in JAX.

State a `Problem` with `eq`, `le`, `ge` and `between`, and pass it to `solve`. The submodules
`control`, `optax`, `plot` and `scipy` are imported when they are first used.
"""

import importlib
from types import ModuleType

from jaxopt_sqp import blocks, parts
from jaxopt_sqp.batch import map_batch
from jaxopt_sqp.certify import certify
from jaxopt_sqp.covariance import covariance
from jaxopt_sqp.global_search import global_search
from jaxopt_sqp.methods.compose import chain, fallback
from jaxopt_sqp.methods.feasible.directions import FeasibleDirections
from jaxopt_sqp.methods.feasible.grg import GRG
from jaxopt_sqp.methods.feasible.projection import GradientProjection
from jaxopt_sqp.methods.interior.interior_point import InteriorPoint
from jaxopt_sqp.methods.iterate import Info
from jaxopt_sqp.methods.method import Method, State
from jaxopt_sqp.methods.penalty.penalty import AugmentedLagrangian, Barrier, QuadraticPenalty
from jaxopt_sqp.methods.sequential.sqp import SQP
from jaxopt_sqp.methods.sequential.trust_region import TrustRegionSQP
from jaxopt_sqp.multistart import MultiStart, multistart
from jaxopt_sqp.parts.hessians import BFGS, SR1, Exact, GaussNewton, HessianModel, SR1Positive
from jaxopt_sqp.parts.limited_memory import LBFGS
from jaxopt_sqp.problem.black_box import black_box
from jaxopt_sqp.problem.certificate import Certificate, Verdict
from jaxopt_sqp.problem.constraints import between, eq, ge, le, soft
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.problem.squares import sum_of_squares
from jaxopt_sqp.solve import solve

__all__ = [
    "BFGS",
    "GRG",
    "LBFGS",
    "SQP",
    "SR1",
    "AugmentedLagrangian",
    "Barrier",
    "Certificate",
    "Exact",
    "FeasibleDirections",
    "GaussNewton",
    "GradientProjection",
    "HessianModel",
    "Info",
    "InteriorPoint",
    "Method",
    "MultiStart",
    "Problem",
    "QuadraticPenalty",
    "SR1Positive",
    "Solution",
    "State",
    "Status",
    "TrustRegionSQP",
    "Verdict",
    "between",
    "black_box",
    "blocks",
    "certify",
    "chain",
    "covariance",
    "eq",
    "fallback",
    "ge",
    "global_search",
    "le",
    "map_batch",
    "multistart",
    "parts",
    "soft",
    "solve",
    "sum_of_squares",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("control", "optax", "plot", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
