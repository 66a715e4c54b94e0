"""The four kinds of constraint, their soft forms, and the forms in which bounds are written."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from jaxopt_sqp.backend.arrays import PyTree, Tree, is_concrete
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.problem.inputs import SomeNames, as_arrays, check_limits, check_order
from jaxopt_sqp.reports.names import path_name

# Bounds as users write them: one pair (lower, upper), or a dict of such pairs by name.
Bounds = tuple[PyTree, PyTree] | Mapping[Any, Any]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement low <= function(x, *args) <= high, as `eq`, `le`, `ge` and `between` make it.

    An equality keeps its right-hand side in `low` alone, so that there is one derivative by it.
    """

    function: Callable[..., PyTree]
    low: PyTree
    high: PyTree
    equality: bool = False

    def tree_flatten(self) -> tuple[tuple[PyTree, PyTree], tuple[ByIdentity, bool]]:
        return (self.low, self.high), (ByIdentity(self.function), self.equality)

    @classmethod
    def tree_unflatten(cls, static: tuple[ByIdentity, bool], limits: Any) -> "Constraint":
        return cls(static[0].value, limits[0], limits[1], static[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Soft:
    """A constraint that may be exceeded at a price. Made by `soft`."""

    constraint: Constraint
    price: PyTree


def eq(fn: Callable[..., Any], rhs: ArrayTree | float = 0) -> Constraint:
    """Require `fn(x, *args) == rhs`.

    Its multiplier is the derivative of the optimal value by `rhs`, and may have either sign.

    Args:
        fn: The function `fn(x, *args)`. It returns a scalar, an array of any shape, or a pytree of
            arrays. Each entry of the result is constrained.
        rhs: The right-hand side. It is a scalar, or a pytree prefix of the result.

    Returns:
        A constraint for the `constraints` of a `Problem`.

    Raises:
        TypeError: If `fn` is not a function, or a limit does not hold real numbers.
        ValueError: If no value can meet the limits, or one of them is NaN.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> line = jsqp.Problem(lambda x: x @ x, jsqp.eq(lambda x: x[0] + x[1], 2))
        >>> print(jsqp.solve(line, [5.0, 0.0]).x.round(2))
        [1. 1.]
    """
    return _checked("eq", Constraint(fn, rhs, None, equality=True))


def le(fn: Callable[..., Any], rhs: ArrayTree | float = 0) -> Constraint:
    """Require `fn(x, *args) <= rhs`.

    Its multiplier is the derivative of the optimal value by `rhs`. That is negative where the
    constraint is active, and zero elsewhere.

    Args:
        fn: The function `fn(x, *args)`. It returns a scalar, an array of any shape, or a pytree of
            arrays. Each entry of the result is constrained.
        rhs: The right-hand side. It is a scalar, or a pytree prefix of the result. Infinity means
            no limit.

    Returns:
        A constraint for the `constraints` of a `Problem`.

    Raises:
        TypeError: If `fn` is not a function, or a limit does not hold real numbers.
        ValueError: If no value can meet the limits, or one of them is NaN.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> capped = jsqp.Problem(lambda x: (x - 5) ** 2, jsqp.le(lambda x: x, 2))
        >>> solution = jsqp.solve(capped, 0.0)
        >>> print(solution.x.round(2), solution.multipliers.round(2))
        2.0 -6.0
    """
    return _checked("le", Constraint(fn, None, rhs))


def ge(fn: Callable[..., Any], rhs: ArrayTree | float = 0) -> Constraint:
    """Require `fn(x, *args) >= rhs`.

    Its multiplier is the derivative of the optimal value by `rhs`. That is positive where the
    constraint is active, and zero elsewhere.

    Args:
        fn: The function `fn(x, *args)`. It returns a scalar, an array of any shape, or a pytree of
            arrays. Each entry of the result is constrained.
        rhs: The right-hand side. It is a scalar, or a pytree prefix of the result. Minus infinity
            means no limit.

    Returns:
        A constraint for the `constraints` of a `Problem`.

    Raises:
        TypeError: If `fn` is not a function, or a limit does not hold real numbers.
        ValueError: If no value can meet the limits, or one of them is NaN.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> area = jsqp.Problem(lambda x: x.sum(), jsqp.ge(lambda x: x[0] * x[1], 9), (0, None))
        >>> print(jsqp.solve(area, [2.0, 5.0]).x.round(2))
        [3. 3.]
    """
    return _checked("ge", Constraint(fn, rhs, None))


def between(fn: Callable[..., Any], low: ArrayTree | float, high: ArrayTree | float) -> Constraint:
    """Require `low <= fn(x, *args) <= high`.

    Each entry has one multiplier, which is positive at `low`, negative at `high` and zero between.

    Args:
        fn: The function `fn(x, *args)`. It returns a scalar, an array of any shape, or a pytree of
            arrays. Each entry of the result is constrained.
        low: The lower limit. It is a scalar, or a pytree prefix of the result.
        high: The upper limit, in the same form. It may equal `low`, and either may be infinite.

    Returns:
        A constraint for the `constraints` of a `Problem`.

    Raises:
        TypeError: If `fn` is not a function, or a limit does not hold real numbers.
        ValueError: If no value can meet the limits, or one of them is NaN.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> ring = jsqp.Problem(lambda x: x[0], jsqp.between(lambda x: x @ x, 1, 4))
        >>> print(jsqp.solve(ring, [-1.0, 1.0]).value.round(2))
        -2.0
    """
    return _checked("between", Constraint(fn, low, high))


def soft(limit: Constraint | Bounds, price: ArrayTree | float) -> Soft:
    """Let a constraint be exceeded, at a price for each unit of excess.

    The price times the excess is added to the objective, and in a `ControlProblem` it is added at
    each stage. While the price is above the multiplier that the hard limit would have, the solution
    is that of the hard limit. A value that exceeds its limit has a multiplier as large as the
    price.

    Args:
        limit: A result of `eq`, `le`, `ge` or `between`. For the `state_bounds` or the
            `change_bounds` of a `ControlProblem`, it is the bounds, such as `(lower, upper)`.
        price: A positive scalar, or a price for each value in the structure of the constraint's
            result. In a `ControlProblem` that is the result at one stage.

    Returns:
        A soft constraint, which goes wherever `limit` could.

    Raises:
        ValueError: If a price is not positive and finite, or `limit` limits nothing.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2nd edition, 2006, section 17.2.

    Examples:
        >>> import jaxopt_sqp as jsqp
        >>> wish = jsqp.soft(jsqp.ge(lambda x: x, 3), price=100)
        >>> solution = jsqp.solve(jsqp.Problem(lambda x: x**2, wish, bounds=(0, 1)), 0.5)
        >>> print(solution.success, solution.x.round(2), solution.value.round())
        True 1.0 201.0
    """
    price = as_arrays(price)
    for leaf in filter(is_concrete, jax.tree.leaves(price)):
        if not (np.isfinite(leaf) & (leaf > 0)).all():
            raise ValueError(f"The price of `soft` must be positive and finite, but is {leaf}.")
    if not isinstance(limit, Constraint):
        bounds = read_bounds(limit, "limit of `soft`")
        if bounds is None:
            raise ValueError("`soft` needs a constraint, or bounds of which one is not None.")
        limit = Constraint(itself, *bounds)
    return Soft(limit, price)


def itself(value: Tree) -> Tree:
    """Return the value. Soft bounds are stored as a constraint on this function."""
    return value


def read_bounds(bounds: object, what: str) -> tuple[PyTree, PyTree] | None:
    """Check bounds in either form, and return them as one pair. Errors call them `what`."""
    if bounds is None:
        return None
    if isinstance(bounds, Soft):
        raise TypeError(
            f"`{what}` cannot be soft. State a soft constraint instead, as in "
            "soft(between(lambda x: x, lower, upper), price)."
        )
    if isinstance(bounds, Mapping):
        bounds = _by_side(bounds, what)
    pairs = isinstance(bounds, list) and any(isinstance(item, tuple) for item in bounds)
    if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"`{what}` must be one tuple (lower, upper) or a dict of such tuples by name, not a "
            "pair for each variable. From a list of pairs, make it with tuple(zip(*pairs))."
        )
    lower, upper = bounds
    check_limits(lower, "lower bound", -np.inf)
    check_limits(upper, "upper bound", np.inf)
    check_order(lower, upper, "bound")
    return None if lower is None and upper is None else (lower, upper)


def _by_side(bounds: object, what: str) -> tuple[PyTree, PyTree]:
    """Turn a dict of pairs `(lower, upper)`, which may be nested, into one such pair."""
    if isinstance(bounds, Mapping) and bounds:
        pairs = {name: _by_side(pair, f"{what}[{name!r}]") for name, pair in bounds.items()}
        lower, upper = (SomeNames({name: a[side] for name, a in pairs.items()}) for side in (0, 1))
        return lower, upper
    if bounds is None or isinstance(bounds, Mapping):
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"`{what}` must be a pair (lower, upper), but is {bounds!r}.")
    check_order(bounds[0], bounds[1], f"bound in `{what}`")
    return bounds[0], bounds[1]


def _checked(kind: str, constraint: Constraint) -> Constraint:
    if not callable(constraint.function):
        raise TypeError(
            f"`{kind}` takes a function of x first, as in {kind}(lambda x: x[0] + x[1], ...), "
            f"but got {type(constraint.function).__name__}."
        )
    if constraint.equality and constraint.low is None:
        raise TypeError("The right-hand side of `eq` cannot be None.")
    what = f"right-hand side of `{kind}`"
    check_limits(constraint.low, what, -np.inf)
    check_limits(constraint.low if constraint.equality else constraint.high, what, np.inf)
    check_order(constraint.low, constraint.high, "limit of `between`")
    return constraint


def is_constraint(value: object) -> bool:
    return isinstance(value, Constraint)


def is_limit(value: object) -> bool:
    """Return whether the value is a constraint, hard or soft."""
    return isinstance(value, Constraint | Soft)


def as_hard(limit: Constraint | Soft) -> Constraint:
    """Return the constraint inside a soft one, and a hard one as it is."""
    return limit.constraint if isinstance(limit, Soft) else limit


def named(constraints: PyTree) -> list[tuple[str, Constraint]]:
    """Return the constraints in flat order, each with the name that messages and reports use."""
    found = jax.tree_util.tree_leaves_with_path(constraints, is_leaf=is_limit)
    return [(path_name("constraints", path), constraint) for path, constraint in found]


def check_constraints(constraints: PyTree) -> None:
    """Raise an error that says what to write if any leaf is not a constraint."""

    def is_leaf(value: object) -> bool:
        scipys = isinstance(value, dict) and {"type", "fun"} <= set(value)
        return scipys or is_limit(value)

    for path, value in jax.tree_util.tree_leaves_with_path(constraints, is_leaf=is_leaf):
        if isinstance(value, Soft) and value.constraint.function is itself:
            raise TypeError(
                "Among constraints, `soft` needs a constraint, as in soft(le(...), price)."
            )
        if is_limit(value):
            continue
        name = path_name("constraints", path)
        if callable(value):
            raise TypeError(
                f"`{name}` is a bare function. Wrap it in `eq`, `le` or `ge` to say what it must "
                "satisfy, as in le(function, 0)."
            )
        raise TypeError(
            f"`{name}` is a {type(value).__name__}, not a constraint. Make one with `eq`, `le`, "
            "`ge` or `between`; `jaxopt_sqp.scipy.minimize` takes constraints in SciPy's forms."
        )
