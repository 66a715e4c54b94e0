"""Building blocks for writing a method of your own.

Each block is a piece of the built-in methods, offered with dense matrices and in your own units. A
method's `init` calls `start`. Its `step` typically calls `linearise`, then `hessian` or
`update_hessian`, then `solve_qp` and `search`, and returns the result of `conclude`.

All blocks work under `jit` and `vmap`. They need not be differentiable, since `solve` computes the
derivatives of a solution from its optimality conditions.

Below, n is the number of variables and m is the number of constraint values. A *flat* vector holds
the entries of all leaves of a pytree, one leaf after another.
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

    `linearise` makes one, and the other blocks take it as their `point`. It describes the problem
    of minimising the objective subject to `low <= constraints <= high` and `lower <= x <= upper`. A
    limit or a bound that is absent is infinite. A `soft` constraint adds variables at the end of x.

    Attributes:
        x: The n variables, in the order of the leaves of your own x.
        value: The objective.
        gradient: The objective's n derivatives.
        constraints: The m values of all the constraints.
        jacobian: The constraints' derivatives, as an m by n matrix.
        low: The lower limit of each constraint.
        high: The upper limit of each constraint, which equals `low` for an equality.
        lower: The lower bound of each variable.
        upper: The upper bound of each variable.

    Examples:
        The constraint x₀ + x₁ ≥ 2 has the value 4 at (3, 1), and no upper limit.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> point = blocks.linearise(problem, [3.0, 1.0])
        >>> print(point.low, point.constraints, point.high)
        [2.] [4.] [inf]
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
    """The solution of a quadratic subproblem, as `solve_qp` returns it.

    Attributes:
        direction: The step in the flat x.
        multipliers: The multipliers of the m constraints. A multiplier is positive if its
            constraint is held at `low`, and negative if it is held at `high`.
        solved: Whether the subproblem was solved.
        elastic: Whether the linearised constraints conflict, so that the step only lessens their
            violation.

    Examples:
        The bound x ≤ 1 contradicts the constraint x ≥ 2, so the step from 0 goes as far as it can.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x, 2), bounds=(-1, 1))
        >>> step = blocks.solve_qp(problem, blocks.linearise(problem, [0.0]), [[2.0]])
        >>> print(step.direction.round(2), step.solved, step.elastic)
        [1.] True True
    """

    direction: Array
    multipliers: Array
    solved: Array
    elastic: Array


class SearchResult(NamedTuple):
    """The end of a line search, as `search` returns it.

    Attributes:
        x: The accepted point, or else the point from which the search began. It has the structure
            of your own variables.
        fraction: The fraction of the step that was taken, which is zero if no trial was accepted.
        accepted: Whether any trial point was accepted.
        memory: The acceptance rule's memory, to pass to the next search.

    Examples:
        A step that leads uphill is refused, so the search stays where it began.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x)
        >>> point = blocks.linearise(problem, [1.0])
        >>> step = blocks.solve_qp(problem, point, [[2.0]])
        >>> result = blocks.search(problem, point, step._replace(direction=-step.direction))
        >>> print(result.accepted, result.fraction, result.x)
        False 0.0 [1.]
    """

    x: PyTree
    fraction: Array
    accepted: Array
    memory: PyTree


def start(
    problem: Statement, x0: PyTree, tol: float | None = None, max_steps: int | None = None
) -> State:
    """Return the first state of a method. Call this from your method's `init`.

    Put whatever your method remembers in the state's `memory`, with `dataclasses.replace`.

    Args:
        problem: The problem to solve.
        x0: The start, as a pytree of arrays. A `Solution` or a `State` gives a warm start from its
            point and its multipliers.
        tol: The tolerance of the KKT test that `conclude` makes. `None` means the same default as
            in `solve`.
        max_steps: The limit on the number of steps. `None` means 1,000.

    Returns:
        A `State` whose point is `x0`, clipped to the bounds.

    Raises:
        ValueError: If `x0` is not finite, or if `tol` or `max_steps` is out of range.

    Examples:
        The start (3, 1) is clipped to the upper bound of 2.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, bounds=(0, 2))
        >>> state = blocks.start(problem, [3.0, 1.0])
        >>> print(state.x, state.value, state.done)
        [2. 1.] 5.0 False
    """
    return Follower().init(problem, x0, tol, max_steps)


def linearise(problem: Statement, x: PyTree) -> Linearisation:
    """Evaluate the problem's functions and their first derivatives at a point.

    Args:
        problem: The problem to evaluate.
        x: The point, in the structure of your variables, such as `state.x`. It is first clipped to
            the bounds.

    Returns:
        A `Linearisation`, which the other blocks take as their `point`.

    Raises:
        ValueError: If `x` is not finite, if the problem is too large for dense matrices, or if the
            enclosing solve has `algebra="sparse"`.

    Examples:
        Differentiate x₀² + x₁² and x₀ + x₁ at (3, 1).

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> point = blocks.linearise(problem, [3.0, 1.0])
        >>> print(point.value, point.gradient, point.jacobian)
        10.0 [6. 2.] [[1. 1.]]
    """
    x = read_point(problem, x, exact=True)
    return execute_part(_linearise, None, normalise(problem, x), x, x)


def hessian(problem: Statement, point: Linearisation, multipliers: PyTree) -> Array:
    """Compute the exact Hessian of the Lagrangian at a point.

    The Lagrangian is f − λᵀc, for the objective f, the multipliers λ and the constraints c.

    Args:
        problem: The problem to differentiate.
        point: The result of `linearise` for this problem.
        multipliers: The m multipliers, either flat or in the structure of the constraints, as a
            state has them.

    Returns:
        The Hessian with respect to the flat x, as an n by n matrix.

    Raises:
        TypeError: If `point` is not a `Linearisation`.
        ValueError: If the number of multipliers is not m, or if JAX cannot differentiate the
            functions twice.

    Examples:
        With a multiplier of −0.5, the Lagrangian is x₀ + x₁ + (x₀² + x₁²) / 2.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> point = blocks.linearise(problem, [-1.0, -1.0])
        >>> print(blocks.hessian(problem, point, jnp.array([-0.5])).diagonal())
        [1. 1.]
    """
    return _at(point, _hessian, None, problem, multipliers)


def solve_qp(problem: Statement, point: Linearisation, hessian: Array) -> QPStep:
    """Solve the quadratic subproblem of SQP at a point, for a step and multipliers.

    With the fields of `point`, the subproblem in the step d is

    ```text
    minimise    gradientᵀd + dᵀ·hessian·d / 2
    subject to  low ≤ constraints + jacobian·d ≤ high and lower ≤ x + d ≤ upper
    ```

    If the linearised constraints conflict, the step violates them at a penalty. For a trust region,
    narrow the point's `lower` and `upper` with `dataclasses.replace`.

    Args:
        problem: The problem that was linearised.
        point: The result of `linearise` for this problem.
        hessian: A symmetric n by n matrix, such as the result of `blocks.hessian`. If it is not
            positive definite along the active constraints, a multiple of the identity is added
            until it is.

    Returns:
        A `QPStep` with the step, the multipliers, and whether the subproblem was solved.

    Raises:
        TypeError: If `point` is not a `Linearisation`.
        ValueError: If `hessian` does not have the shape n by n.

    References:
        Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic
        programs", 1983.

    Examples:
        This problem is its own subproblem, so the step leads from (3, 1) to its solution (1, 1).

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> point = blocks.linearise(problem, [3.0, 1.0])
        >>> step = blocks.solve_qp(problem, point, 2 * jnp.eye(2))
        >>> print((point.x + step.direction).round(2), step.multipliers.round(2))
        [1. 1.] [2.]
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

    The search tries the full step first, and shortens it by quadratic interpolation for up to 40
    trials. Unlike the search of `SQP`, it makes no second-order correction.

    Args:
        problem: The problem that was linearised.
        point: The result of `linearise` at the point from which to search.
        step: The result of `solve_qp`. You may change its direction, since trial points are clipped
            to the bounds.
        acceptance: A rule such as `parts.Filter()`, or your own `parts.Acceptance`. The default is
            `parts.L1Merit()`.
        memory: The `memory` that the previous search returned. `None` means a fresh one, from
            `acceptance.init(point.constraints)`.

    Returns:
        A `SearchResult` with the new point and the rule's new memory.

    Raises:
        TypeError: If `point` is not a `Linearisation`.

    Examples:
        The Hessian that is given for x² is four times too small, so the step from 3 is four times
        too long. The search takes a quarter of it.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x)
        >>> point = blocks.linearise(problem, [3.0])
        >>> step = blocks.solve_qp(problem, point, [[0.5]])
        >>> result = blocks.search(problem, point, step)
        >>> print(step.direction.round(2), result.fraction.round(2), result.accepted)
        [-12.] 0.25 True
    """
    memory = acceptance.init(point.constraints) if memory is None else memory
    structure, leaves = in_dtype(acceptance, point.x)
    return _at(point, _search, structure, problem, leaves, step, memory)


def update_hessian(
    model: HessianModel, memory: PyTree, old: Linearisation, new: Linearisation, multipliers: PyTree
) -> PyTree:
    """Update a quasi-Newton model of the Lagrangian's Hessian from a step between two points.

    Use this in place of `hessian` if second derivatives are unavailable or costly. The model learns
    from the step in x and from the change in the Lagrangian's gradient, with the same multipliers
    at both points.

    Args:
        model: A quasi-Newton model, such as `BFGS()` or `SR1()`.
        memory: The model's state, which starts as `model.init(matrix)` for a first guess. For
            `BFGS` and `SR1` it is the matrix itself.
        old: The result of `linearise` before the step.
        new: The result of `linearise` after the step.
        multipliers: The newest multipliers, either flat or in the structure of the constraints.

    Returns:
        The model's new state, whose matrix is `model.matrix(state)`. It equals `memory` if x has
        not moved or if the update would not be finite.

    Raises:
        NotImplementedError: If the model has no update, as with `Exact()` and `GaussNewton()`.

    Examples:
        A step along x₀ shows that x₀² + x₁² has a curvature of 2 in that direction.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> old, new = blocks.linearise(problem, [3.0, 1.0]), blocks.linearise(problem, [1.0, 1.0])
        >>> matrix = blocks.update_hessian(jsqp.BFGS(), jnp.eye(2), old, new, jnp.array([2.0]))
        >>> print(matrix.diagonal().round(2))
        [2. 1.]
    """
    pulled = ravel(multipliers, old.x.dtype) @ (new.jacobian - old.jacobian)
    updated = model.update(memory, new.x - old.x, new.gradient - old.gradient - pulled)
    return select(model._is_finite(updated) & jnp.any(new.x != old.x), updated, memory)


def conclude(
    problem: Statement, state: State, x: PyTree, multipliers: PyTree, stuck: Array | bool = False
) -> tuple[State, Info]:
    """End a step by moving to x and testing the KKT conditions there.

    Return the result from your method's `step`. The test is the one that the built-in methods use,
    and it sets the state's `status` and `done`.

    Args:
        problem: The problem that `step` was given.
        state: The state that `step` was given. Its `memory` is passed on, and a state that is done
            stays where it is.
        x: The new point, in the structure of `state.x`. It is clipped to the bounds, and the
            functions are evaluated there. The state does not move if they or their derivatives are
            not finite.
        multipliers: Your estimates of the multipliers at x, either flat or in the structure of the
            constraints.
        stuck: Whether the method can find no better point. It then ends, as `SOLVED` if only
            rounding error is left, and otherwise as `STALLED` or `INFEASIBLE`. With the default of
            `False`, it counts as stuck only after three steps in a row that leave x unchanged.

    Returns:
        The new `State`, and an `Info` that describes the step.

    Raises:
        TypeError: If `state` is not a `State`.
        ValueError: If the number of multipliers is not m.

    Examples:
        Move straight to the solution (1, 1), whose multiplier is 2.

        >>> import jax.numpy as jnp
        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> state = blocks.start(problem, [3.0, 1.0])
        >>> state, info = blocks.conclude(problem, state, jnp.ones(2), jnp.array([2.0]))
        >>> print(state.x, state.status == jsqp.Status.SOLVED, info.step_norm)
        [1. 1.] True 2.0
    """
    x = completed(problem, read_start(x, finite=False), exact=True)
    return Follower(x, multipliers, jnp.asarray(stuck)).step(problem, state)


def _at(
    point: Linearisation, task: object, options: object, problem: Statement, *args: PyTree
) -> PyTree:
    """Run `task(options, form, point, *args)` at a user's `Linearisation`.

    The `form` is the solver's view of the problem, with its functions and limits on flat vectors.
    """
    if not isinstance(point, Linearisation):
        raise TypeError(f"`point` must come from `linearise`, but is a {type(point).__name__}.")
    x = point._variables
    return execute_part(_on_point, (task, options), normalise(problem, x), x, point, *args)


def _on_point(key: PyTree, form: Form, given: Linearisation, *args: PyTree) -> PyTree:
    """Call a task on a dense form, whose limits are those of `given` since a user may change them.

    `key` holds the task and its options.
    """
    lower, upper, low, high = map(form.number, (given.lower, given.upper, given.low, given.high))
    limits = Limits(lower, upper, low, high, bounded=True)
    form = replace(dense_view(form, "A block"), limits=limits)
    point = Point(given.x, given.value, given.constraints, given.gradient, given.jacobian, None)
    return fuse(lambda: key[0](key[1], form, point, *args))


def _linearise(_: None, form: Form, x: PyTree) -> Linearisation:
    """Do the work of `linearise` on the problem's form."""
    form, limits = dense_view(form, "A block"), form.limits
    x, value, constraints, gradient, jacobian = form.point_at(limits.clip(ravel(x, form.dtype)))[:5]
    sides = limits.low, limits.high, limits.lower, limits.upper
    variables = unravel(x, form.layout.variables)
    return Linearisation(x, value, gradient, constraints, jacobian, *sides, variables)


def _hessian(_: None, form: Form, point: Point, multipliers: PyTree) -> Array:
    """Do the work of `hessian` on the problem's form."""
    if len(flat := ravel(multipliers, form.dtype)) != form.m:
        raise ValueError(
            f"There must be {form.m} multipliers, but there are {len(flat)}. If the constraints "
            "have changed, make a new state from `state.x`."
        )
    return Curvature.of(form, Exact()).matrix(None, point, flat)


def _solve_qp(_: None, form: Form, point: Point, hessian: Array) -> QPStep:
    """Do the work of `solve_qp`, with the penalties with which SQP starts and no active set."""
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
    """Do the work of `search`, for the acceptance rule that `structure` and `leaves` make up."""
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
