"""Bring a problem to one way of writing, while its numbers are still concrete.

Users may write the same bounds and numbers in many ways. After `normalise` those all look alike to
JAX, and so share one compiled program.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.problem.black_box import BlackBox
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.differences import nearby_point
from jaxopt_sqp.problem.excess import (
    WithExcess,
    as_stated,
    hardened,
    is_soft,
    softened,
    with_excess,
)
from jaxopt_sqp.problem.inputs import check_order, read_start, spread, unravel
from jaxopt_sqp.problem.problem import Problem, Statement, unchecked
from jaxopt_sqp.problem.slips import warn_of_pairs, warn_of_wrapping
from jaxopt_sqp.problem.squares import SumOfSquares


def _checked(problem: Statement) -> Statement:
    if not isinstance(problem, Statement):
        raise TypeError(
            f"Expected a Problem, but got a {type(problem).__name__}. State one as "
            "Problem(objective, constraints, bounds)."
        )
    return problem


def stated(problem: Statement) -> Problem:
    """Return any kind of problem as a plain `Problem`."""
    return _checked(problem)._stated()


def read_point(problem: Statement, x: PyTree, exact: bool = False) -> PyTree:
    """Check a point as `read_start` does, and add the variables that `completed` adds."""
    return completed(problem, read_start(x), exact)


def completed(problem: Statement, x: PyTree, exact: bool = False) -> PyTree:
    """Return x with any variables that the user may leave out, such as a soft limit's excess.

    Unless `exact` is true, a guess of those variables will do.
    """
    if isinstance(problem, Problem) and is_soft(problem):
        return with_excess(problem, normalise(hardened(problem), x), x, exact)
    return _checked(problem)._completed(x, exact)


def flat_bounds(problem: Problem, x: PyTree) -> tuple[Array, Array]:
    """Return the lower and the upper bounds as flat vectors, with an entry for each of x."""
    dtype, (lower, upper) = jax.tree.leaves(x)[0].dtype, problem.bounds or (None, None)
    lower = spread(lower, x, -np.inf, dtype, "lower bound")
    upper = spread(upper, x, np.inf, dtype, "upper bound")
    check_order(lower, upper, "bound")
    return lower, upper


def _vector_functions(problem: Problem) -> list[Callable[..., PyTree] | None]:
    """Return the user's own functions of any residuals and of the constraints."""
    constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
    objective, functions = as_stated(problem.objective), [c.function for c in constraints]
    residuals = [objective.residuals] if isinstance(objective, SumOfSquares) else []
    return [*residuals, *map(as_stated, functions)]


def uses_differences(problem: Problem) -> bool:
    """Return whether one of the stated functions is a black box without a gradient."""
    boxes = [as_stated(problem.objective), *_vector_functions(problem)]
    return any(isinstance(f, BlackBox) and f.gradient is None for f in boxes)


def normalise(statement: Statement, x: PyTree) -> Problem:
    """Return the problem with flat bounds, and with limits and Python floats in x's dtype."""
    problem, dtype = stated(statement), jax.tree.leaves(x)[0].dtype
    if isinstance(x, WithExcess):
        return softened(problem, normalise(hardened(problem), x.x), x)
    bounds = flat_bounds(problem, x)
    warn_of_pairs(problem.bounds, x)
    boxes = [f for f in _vector_functions(problem) if isinstance(f, BlackBox)]
    if boxes and is_concrete((x, bounds, problem.args)):
        flat = np.clip(np.hstack([np.ravel(a) for a in jax.tree.leaves(x)]), *bounds)
        points = [unravel(at, x) for at in (flat, nearby_point(flat, bounds))]
        for box in boxes:
            box.find_shape(points[0], problem.args)
            box.find_pattern(points, problem.args)

    def limit(leaf: jax.typing.ArrayLike) -> jax.typing.ArrayLike:
        return np.asarray(leaf, dtype) if is_concrete(leaf) else leaf

    def argument(leaf: Any) -> Any:
        warn_of_wrapping(leaf)
        weak = type(leaf) is float or (getattr(leaf, "weak_type", False) and leaf.dtype.kind == "f")
        return limit(leaf) if weak else leaf

    changes = {
        "constraints": jax.tree.map(limit, problem.constraints),
        "bounds": None if problem.bounds is None else bounds,
        "args": jax.tree.map(argument, problem.args),
    }
    return unchecked(type(problem), **vars(problem) | changes)


def without_idle_bounds(problem: Problem) -> Problem:
    """Drop bounds that are known to be all infinite, since they would only add work."""
    if problem.bounds and is_concrete(problem.bounds) and np.isinf(problem.bounds).all():
        return unchecked(type(problem), **vars(problem) | {"bounds": None})
    return problem
