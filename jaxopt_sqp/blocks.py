"""Building blocks for a method of your own.

Each is a routine that our own methods call, offered with dense matrices and in your own units. All
work under `jit` and `vmap`. They need no derivatives, since `solve` takes those of the solution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxopt_sqp.algebra.choice import dense_view
from jaxopt_sqp.algebra.execute import execute_part
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import PyTree, all_finite, finite_or_zero, length, norm, select
from jaxopt_sqp.methods import search as line
from jaxopt_sqp.methods.curvature import Curvature
from jaxopt_sqp.methods.follower import Follower
from jaxopt_sqp.methods.iterate import Info
from jaxopt_sqp.methods.method import State
from jaxopt_sqp.methods.subproblem import FIRST_PENALTY, pose, propose
from jaxopt_sqp.optimality.criteria import Criteria
from jaxopt_sqp.optimality.scales import Origin, nonzero_row_slopes, slope_at
from jaxopt_sqp.parts.acceptance import Acceptance, Judgement, L1Merit, Trial
from jaxopt_sqp.parts.hessians import Exact, HessianModel
from jaxopt_sqp.parts.settings import in_dtype
from jaxopt_sqp.problem.inputs import ravel, read_start, unravel
from jaxopt_sqp.problem.limits import Limits
from jaxopt_sqp.problem.normalise import completed, normalise, read_point
from jaxopt_sqp.problem.point import Point
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.traces.kernel.primitive import fuse

__all__ = [
    "Linearisation",
    "QPStep",
    "SearchResult",
    "conclude",
    "hessian",
    "linearise",
    "search",
    "solve_qp",
    "start",
    "update_hessian",
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linearisation:
    """A problem's values, first derivatives and limits at a point, as flat arrays.

    The problem is to minimise the objective with low <= constraints <= high and
    lower <= x <= upper. A soft constraint adds variables at the end of x.

    Attributes:
        x: the n variables, in the order of the leaves of your own x.
        value: the objective.
        gradient: its n derivatives.
        constraints: the m values of all the constraints.
        jacobian: their derivatives, as a matrix of m by n.
        low, high: the limits of the constraints. They are equal for an equality.
        lower, upper: the bounds of the variables. A limit or bound that is absent is infinite.
    """

    x: Array
    value: Array
    gradient: Array
    constraints: Array
    jacobian: Array
    low: Array
    high: Array
    lower: Array
    upper: Array
    _variables: PyTree  # x in the structure of the problem's variables


class QPStep(NamedTuple):
    """The solution of a quadratic subproblem.

    Attributes:
        direction: the step in the flat x.
        multipliers: those of the m constraints. They are positive at `low` and negative at `high`.
        solved: whether the subproblem was solved.
        elastic: whether the linearised constraints conflict, so that the step only lessens their
            violation.
    """

    direction: Array
    multipliers: Array
    solved: Array
    elastic: Array


class SearchResult(NamedTuple):
    """Where a line search has ended.

    Attributes:
        x: the accepted point, or else the point from which the search began, in your structure.
        fraction: the share of the step that was taken.
        accepted: whether any trial point was accepted.
        memory: that of the acceptance rule, for the next search.
    """

    x: PyTree
    fraction: Array
    accepted: Array
    memory: PyTree


def start(
    problem: Statement, x0: PyTree, tol: float | None = None, max_steps: int | None = None
) -> State:
    """The first state of a method. Its point is x0, moved inside the bounds.

    The arguments are those of `solve`. Put what your method remembers in the state's `memory`.
    """
    return Follower().init(problem, x0, tol, max_steps)


def linearise(problem: Statement, x: PyTree) -> Linearisation:
    """Evaluate and differentiate the problem at x, which is first moved inside the bounds."""
    x = read_point(problem, x, exact=True)
    return execute_part(_linearise, None, normalise(problem, x), x, x)


def hessian(problem: Statement, point: Linearisation, multipliers: PyTree) -> Array:
    """The exact Hessian of the Lagrangian, objective − multipliers·constraints, at a point.

    The multipliers may be flat, or in the structure of the constraints as a state has them.
    """
    return _at(point, _hessian, None, problem, multipliers)


def solve_qp(problem: Statement, point: Linearisation, hessian: Array) -> QPStep:
    """Minimise gradient·d + d·hessian·d / 2 within the point's linearised limits and its bounds.

    A Hessian that is not positive along the active constraints is shifted until it is. For a trust
    region, narrow the point's `lower` and `upper` with `dataclasses.replace`.
    """
    if np.shape(hessian) != (wanted := 2 * point.x.shape):
        raise ValueError(f"`hessian` must have shape {wanted}, but has shape {np.shape(hessian)}.")
    return _at(point, _solve_qp, None, problem, hessian)


def search(
    problem: Statement,
    point: Linearisation,
    step: QPStep,
    acceptance: Acceptance = L1Merit(),  # noqa: B008
    memory: PyTree = None,
) -> SearchResult:
    """Shorten a step until an acceptance rule is satisfied with the point that it leads to.

    Args:
        problem, point: the problem, and the point from which to search.
        step: from `solve_qp`. Its direction may be changed, and trial points keep to the bounds.
        acceptance: a rule such as `parts.L1Merit()`, `parts.Filter()`, or your own.
        memory: what the last search returned, or else `acceptance.init(point.constraints)`.
    """
    memory = acceptance.init(point.constraints) if memory is None else memory
    structure, leaves = in_dtype(acceptance, point.x)
    return _at(point, _search, structure, problem, leaves, step, memory)


def update_hessian(
    model: HessianModel, memory: PyTree, old: Linearisation, new: Linearisation, multipliers: PyTree
) -> PyTree:
    """What a quasi-Newton model such as `BFGS()` learns from a step between two points.

    The `memory` starts as `model.init(matrix)`, and stands for `model.matrix(memory)`. For `BFGS`
    and `SR1` it is the matrix itself. It stays as it is if the update would not be finite.
    """
    pulled = ravel(multipliers, old.x.dtype) @ (new.jacobian - old.jacobian)
    updated = model.update(memory, new.x - old.x, new.gradient - old.gradient - pulled)
    return select(model._is_finite(updated) & jnp.any(new.x != old.x), updated, memory)


def conclude(
    problem: Statement, state: State, x: PyTree, multipliers: PyTree, stuck: Array | bool = False
) -> tuple[State, Info]:
    """End a step: move to x, and test the KKT conditions there. Return this from `step`.

    Args:
        problem, state: as `step` was given them. The state's `memory` is passed on, and a state
            that is done stays where it is.
        x: the new point, in the structure of the state's. The functions are evaluated there, and
            the state does not move if they or their derivatives are not finite.
        multipliers: your estimates for x, flat or in the structure of the constraints.
        stuck: whether the method can find no better point. It then ends, as `SOLVED` if only
            rounding is left, and otherwise as `STALLED` or `INFEASIBLE`.
    """
    x = completed(problem, read_start(x, finite=False), exact=True)
    return Follower(x, multipliers, jnp.asarray(stuck)).step(problem, state)


def _at(
    point: Linearisation, task: object, options: object, problem: Statement, *args: PyTree
) -> PyTree:
    """Run `task(options, form, point, *args)`, on a form with the point's own limits."""
    if not isinstance(point, Linearisation):
        raise TypeError(f"`point` must come from `linearise`, but is a {type(point).__name__}.")
    x = point._variables
    return execute_part(_on_point, (task, options), normalise(problem, x), x, point, *args)


def _on_point(key: PyTree, form: Form, given: Linearisation, *args: PyTree) -> PyTree:
    lower, upper, low, high = map(form.number, (given.lower, given.upper, given.low, given.high))
    limits = Limits(lower, upper, low, high, bounded=True)
    form = replace(dense_view(form, "A block"), limits=limits)
    point = Point(given.x, given.value, given.constraints, given.gradient, given.jacobian, None)
    return fuse(lambda: key[0](key[1], form, point, *args))


def _linearise(_: None, form: Form, x: PyTree) -> Linearisation:
    form, limits = dense_view(form, "A block"), form.limits
    x, value, constraints, gradient, jacobian = form.point_at(limits.clip(ravel(x, form.dtype)))[:5]
    sides = limits.low, limits.high, limits.lower, limits.upper
    variables = unravel(x, form.layout.variables)
    return Linearisation(x, value, gradient, constraints, jacobian, *sides, variables)


def _hessian(_: None, form: Form, point: Point, multipliers: PyTree) -> Array:
    if len(flat := ravel(multipliers, form.dtype)) != form.m:
        raise ValueError(
            f"There must be {form.m} multipliers, but there are {len(flat)}. If the constraints "
            "have changed, make a new state from `state.x`."
        )
    return Curvature.of(form, Exact()).matrix(None, point, flat)


def _solve_qp(_: None, form: Form, point: Point, hessian: Array) -> QPStep:
    origin, slope = Origin.at(point.x, form.limits.lower, form.limits.upper), slope_at(point)
    criteria = Criteria.at(form, point, form.number(0), origin, slope)
    caps = FIRST_PENALTY * slope / nonzero_row_slopes(form, point)
    qp = pose(form, point, criteria, form.number(hessian), caps)
    found = form.solve_qp(qp, xp.zeros(form.rows, np.int32), slope / length(point.x))
    step, multipliers = finite_or_zero(found.step), finite_or_zero(found.multipliers[: form.m])
    return QPStep(step, multipliers, found.solved & all_finite(found.step), found.elastic)


def _search(
    structure: PyTreeDef, form: Form, point: Point, leaves: PyTree, step: QPStep, memory: PyTree
) -> SearchResult:
    rule, direction = jax.tree.unflatten(structure, leaves), form.number(step.direction)
    scales = slope_at(point), nonzero_row_slopes(form, point)
    proposal = propose(form, point, direction, form.number(step.multipliers), *scales)
    memory = rule._call("prepare", memory, proposal)

    def judge(trial: Trial) -> Judgement:
        return rule._call("judge", memory, proposal, trial)

    fractions = line.fractions_of(point, form.number(np.inf), norm(direction))
    end = line.search(form, point, direction, judge, fractions)
    accepted, recorded = (
        end.judgement.accepted,
        rule._call("record", memory, proposal, end.trial(form)),
    )
    x = form.functions.variables(xp.where(accepted, end.x, point.x))
    return SearchResult(x, end.fraction * accepted, accepted, select(accepted, recorded, memory))
