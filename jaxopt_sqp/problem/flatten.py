"""From a stated problem to its flat form, in two stages: before `jit`, and inside it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.backend.kernel import Execution
from jaxopt_sqp.backend.tracing import is_concrete
from jaxopt_sqp.problem.black_box import BlackBox
from jaxopt_sqp.problem.constraints import Constraint, is_constraint, named
from jaxopt_sqp.problem.derivatives import Smooth, trace_function
from jaxopt_sqp.problem.form import Form, Layout
from jaxopt_sqp.problem.inputs import check_order, ravel, shapes_of, spread, unravel
from jaxopt_sqp.problem.problem import Problem, StagedProblem, Statement, unchecked
from jaxopt_sqp.problem.staged_form import StagedForm


def stated(problem: Statement, x: Any) -> Problem:
    if not isinstance(problem, Statement):
        raise TypeError(
            f"Expected a Problem, but got a {type(problem).__name__}. State one as "
            "Problem(objective, constraints, bounds)."
        )
    return problem._stated(x)


def flat_bounds(problem: Problem, x: Any) -> tuple[Any, Any]:
    dtype, (lower, upper) = jax.tree.leaves(x)[0].dtype, problem.bounds or (None, None)
    lower = spread(lower, x, -np.inf, dtype, "lower bound")
    upper = spread(upper, x, np.inf, dtype, "upper bound")
    check_order(lower, upper, "bound")
    return lower, upper


def uses_differences(problem: Problem) -> bool:
    functions = [problem.objective, *(c.function for _, c in named(problem.constraints))]
    return any(isinstance(f, BlackBox) and f.gradient is None for f in functions)


def normalise(statement: Statement, x: Any) -> Problem:
    """The problem with flat bounds and numbers of x's dtype, so that how they were written does
    not decide whether `jit` compiles again."""
    problem, dtype = stated(statement, x), jax.tree.leaves(x)[0].dtype
    bounds = flat_bounds(problem, x)
    boxes = [c.function for _, c in named(problem.constraints) if isinstance(c.function, BlackBox)]
    if boxes and is_concrete((x, bounds, problem.args)):
        inside = unravel(np.clip(np.hstack([np.ravel(a) for a in jax.tree.leaves(x)]), *bounds), x)
        for box in boxes:
            box.find_shape(inside, problem.args)

    def limit(leaf: Any) -> Any:
        return np.asarray(leaf, dtype) if is_concrete(leaf) else leaf

    def argument(leaf: Any) -> Any:
        weak = type(leaf) is float or (getattr(leaf, "weak_type", False) and leaf.dtype.kind == "f")
        return limit(leaf) if weak else leaf

    changes = {
        "constraints": jax.tree.map(limit, problem.constraints),
        "bounds": None if problem.bounds is None else bounds,
        "args": jax.tree.map(argument, problem.args),
    }
    return unchecked(type(problem), **vars(problem) | changes)


def flatten(problem: Problem, x: Any, execution: Execution = "auto") -> tuple[Form, Array]:
    """The form of a normalised problem, and the flat x. Each function is traced here, once."""
    dtype = jax.tree.leaves(x)[0].dtype
    flat, variables = ravel(x, dtype), shapes_of(x, dtype)
    objective, captured = None, [[]]  # type: tuple[Smooth | None, list[Any]]
    if problem.objective is not None:
        objective, captured[0], _ = _smooth(problem.objective, "the objective", problem, variables)

    functions, shapes, lows, highs = [], [], [np.zeros(0, dtype)], [np.zeros(0, dtype)]
    constraints = named(problem.constraints)
    for name, constraint in constraints:
        label = f"constraint `{name}`"
        function, own, shape = _smooth(constraint.function, label, problem, variables, scalar=False)
        low, high = _limits(constraint, shape, dtype, label)
        functions.append(function)
        captured.append(own)
        shapes.append(shape)
        lows.append(low)
        highs.append(high)

    structure = jax.tree.structure(problem.constraints, is_leaf=is_constraint)
    layout = Layout(
        objective,
        tuple(functions),
        tuple(constraint.equality for _, constraint in constraints),
        variables,
        jax.tree.unflatten(structure, shapes),
        problem.bounds is not None,
        execution,
    )
    unlimited = jnp.full_like(flat, np.inf)
    lower, upper = problem.bounds or (-unlimited, unlimited)
    limits = jnp.asarray(lower), jnp.asarray(upper), jnp.concatenate(lows), jnp.concatenate(highs)
    kind = StagedForm if isinstance(problem, StagedProblem) else Form
    return kind(layout, tuple(captured), *limits), flat


def _limits(constraint: Constraint, shape: Any, dtype: Any, label: str) -> tuple[Any, Any]:
    what = f"right-hand side of {label}"
    low = spread(constraint.low, shape, -np.inf, dtype, what)
    return low, low if constraint.equality else spread(constraint.high, shape, np.inf, dtype, what)


def _smooth(
    function: Any, name: str, problem: Problem, variables: Any, scalar: bool = True
) -> tuple[Smooth, list[Any], Any]:
    """The function of a flat x, what it captured, and the shapes that the original returns."""
    leaves = jax.tree.leaves(variables)
    x = jax.ShapeDtypeStruct((sum(leaf.size for leaf in leaves),), leaves[0].dtype)
    shapes = []
    if isinstance(function, BlackBox):
        function = partial(function.within, problem.bounds)

    def flat_function(flat: Array) -> Array:
        result = checked_result(function(unravel(flat, variables), *problem.args), name, scalar)
        shapes.append(shapes_of(result, x.dtype))
        values = ravel(result, x.dtype)
        return values.reshape(()) if scalar else values

    traced, captured = trace_function(flat_function, name[0].upper() + name[1:], x)
    arguments = ([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in captured], x)
    return Smooth(name, traced, arguments), captured, shapes[0]


def checked_result(result: Any, name: str, scalar: bool) -> Any:
    """What a user's function returned, as arrays."""
    name = name[0].upper() + name[1:]
    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a `return`?")
    result = jax.tree.map(jnp.asarray, result)
    if scalar and getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"{name} must return a scalar, but returned {found}. Sum or index it.")
    for leaf in jax.tree.leaves(result):
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} returned a complex value. Return its real part or modulus.")
        if leaf.dtype == bool:
            raise TypeError(
                f"{name} returned a comparison, which has no derivative. Return the quantity "
                "itself, and state its limit with `eq`, `le` or `ge`."
            )
    return result
