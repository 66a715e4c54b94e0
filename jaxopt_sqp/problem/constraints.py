"""The four kinds of constraint, their soft forms, and bounds."""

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
    """low <= function(x, *args) <= high. Made by `eq`, `le`, `ge` and `between`.

    An equality keeps its one right-hand side in `low`, so that it has one derivative.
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

    `fn` returns an array of any shape, or a pytree. `rhs` is a scalar or a pytree prefix of that.
    """
    return _checked("eq", Constraint(fn, rhs, None, equality=True))


def le(fn: Callable[..., Any], rhs: ArrayTree | float = 0) -> Constraint:
    """Require `fn(x, *args) <= rhs`. Where it is active, its multiplier is negative."""
    return _checked("le", Constraint(fn, None, rhs))


def ge(fn: Callable[..., Any], rhs: ArrayTree | float = 0) -> Constraint:
    """Require `fn(x, *args) >= rhs`. Where it is active, its multiplier is positive."""
    return _checked("ge", Constraint(fn, rhs, None))


def between(fn: Callable[..., Any], low: ArrayTree | float, high: ArrayTree | float) -> Constraint:
    """Require `low <= fn(x, *args) <= high`. Its multiplier is positive at `low`."""
    return _checked("between", Constraint(fn, low, high))


def soft(limit: Constraint | Bounds, price: ArrayTree | float) -> Soft:
    """Let a constraint be exceeded, at a price for each unit of excess.

    The price times the excess is added to the objective, and in a `ControlProblem` at each stage.
    While the price is above the multiplier that the hard limit would have, the solution is that of
    the hard limit. A value that exceeds its limit has a multiplier as large as the price.

    Args:
        limit: a result of `eq`, `le`, `ge` or `between`. For the `state_bounds` or the
            `change_bounds` of a `ControlProblem`, it is `(lower, upper)`.
        price: a positive scalar, or a pytree prefix of the constraint's values at one stage.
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
    return value


def read_bounds(bounds: object, what: str) -> tuple[PyTree, PyTree] | None:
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
    if isinstance(bounds, Mapping):
        pairs = {name: _by_side(pair, f"{what}[{name!r}]") for name, pair in bounds.items()}
        lower, upper = (SomeNames({name: a[side] for name, a in pairs.items()}) for side in (0, 1))
        return lower, upper
    if bounds is None:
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
    """Whether it is a constraint, hard or soft."""
    return isinstance(value, Constraint | Soft)


def as_hard(limit: Constraint | Soft) -> Constraint:
    """Return the constraint inside a soft one, and a hard one as it is."""
    return limit.constraint if isinstance(limit, Soft) else limit


def named(constraints: PyTree) -> list[tuple[str, Constraint]]:
    """The constraints in flat order, each with the name that messages and reports use."""
    found = jax.tree_util.tree_leaves_with_path(constraints, is_leaf=is_constraint)
    return [(path_name("constraints", path), constraint) for path, constraint in found]


def check_constraints(constraints: PyTree) -> None:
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
