"""Read the objective, bounds and constraints as SciPy takes them, and build a `Problem` from them.

A function that has a *trace* (a JAX program recorded from it) is differentiated by JAX. Any other
becomes a *black box*, which the solver calls with NumPy arrays and differentiates with the user's
`jac` or by finite differences.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.problem.black_box import BlackBox
from jaxopt_sqp.problem.constraints import Constraint, between, eq
from jaxopt_sqp.problem.inputs import check_order
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.sparse_boxes import MIN_VARIABLES, is_sparse
from jaxopt_sqp.scipy.functions import Function, OfX


def read_scipy_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds as two vectors of length `size`.

    `bounds` is None, a `Bounds`, or a pair for each variable. None or NaN means no limit.
    """
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = list(() if bounds is None else bounds) or [(None, None)]
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise ValueError("`bounds` must be a `Bounds`, or a (min, max) pair for each variable.")
        sides = [
            [none if p[i] is None else np.asarray(p[i]).item() for p in pairs]
            for i, none in enumerate((-np.inf, np.inf))
        ]
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    except ValueError as error:
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`."
        ) from error
    lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
    check_order(lower, upper, "bound")
    return lower, upper


def _as_held(matrix: Any) -> Any:
    """Make a sparse matrix dense if it has fewer than `MIN_VARIABLES` columns."""
    return matrix.toarray() if is_sparse(matrix) and matrix.shape[-1] < MIN_VARIABLES else matrix


def _times(matrix: Any, x: Array) -> Array:
    """Multiply a NumPy matrix or a SciPy sparse matrix by x, in operations that JAX can trace."""
    if not is_sparse(matrix):
        return jnp.matmul(matrix, x)
    entries = matrix.tocoo()
    return jax.ops.segment_sum(entries.data * x[entries.col], entries.row, matrix.shape[0])


class ValueAndGradient:
    """The user's `fun` and `jac` as functions of x alone, with a count of the calls of `fun`.

    The last result is cached, so that with `jac=True` one call gives both value and gradient.
    """

    def __init__(self, fun: Callable[..., Any], jac: object, args: tuple[object, ...]) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._last: tuple[bytes, Any] = b"", None
        self.calls = 0

    def _call(self, x: object) -> Any:
        """Call `fun`. Only calls with NumPy arrays are cached and counted."""
        if not isinstance(x, np.ndarray):
            return self._fun(x, *self._args)
        if self._last[0] != (key := x.tobytes()):
            self.calls += 1
            self._last = key, self._fun(x, *self._args)
        return self._last[1]

    def function(self, start: np.ndarray) -> Function:
        """Return the objective as a `Function`, which evaluates it at `start`."""
        if self._jac is True:
            return Function.of(
                self._fun, lambda x: self._call(x)[0], lambda x: self._call(x)[1], start
            )
        return Function.of(self._fun, self._call, _with_args(self._jac, self._args), start)


def _with_args(jac: object, args: Iterable[object]) -> OfX | None:
    """Return `jac` as a function of x alone, or None if it is not callable."""
    return (lambda x: _as_held(jac(x, *args))) if callable(jac) else None


class Rule(NamedTuple):
    """One constraint, low <= function(x) <= high, as read from any of SciPy's forms."""

    function: Function | Any  # a dense or sparse matrix stands for a linear function
    low: np.ndarray
    high: np.ndarray

    @property
    def size(self) -> int:
        """The number of values that the constraint has."""
        return self.function.size if isinstance(self.function, Function) else self.function.shape[0]

    @property
    def equalities(self) -> np.ndarray:
        """A flag for each value, which is true if its two limits are equal."""
        return np.resize(self.low, self.size) == np.resize(self.high, self.size)


def read_scipy_constraints(constraints: Any, start: np.ndarray) -> list[Rule]:
    """Return a `Rule` for each constraint, given None, one constraint or a sequence of them."""
    single = isinstance(constraints, dict) or hasattr(constraints, "lb")
    listed = [constraints] if single else () if constraints is None else constraints
    return [_read_constraint(index, given, start) for index, given in enumerate(listed)]


def _read_constraint(index: int, given: Any, start: np.ndarray) -> Rule:
    """Convert a dict, a `LinearConstraint` or a `NonlinearConstraint` to a `Rule`.

    `index` identifies the constraint in error messages.
    """
    if hasattr(given, "lb"):
        low, high = (np.ravel(np.asarray(limit, float)) for limit in (given.lb, given.ub))
        if not hasattr(given, "A"):
            return Rule(
                Function.of(given.fun, given.fun, _with_args(given.jac, ()), start), low, high
            )
        matrix = _as_held(given.A)
        matrix = (
            matrix.tocsr().astype(float) if is_sparse(matrix) else np.array(matrix, float, ndmin=2)
        )
        if matrix.shape[1] != len(start):
            raise ValueError(
                f"Constraint {index} has {matrix.shape[1]} columns, "
                f"but `x0` has {len(start)} entries."
            )
        return Rule(matrix, low, high)
    if not isinstance(given, dict):
        raise TypeError(
            f"Constraint {index} must be a dict, a LinearConstraint or a NonlinearConstraint."
        )
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(
            f"Constraint {index} needs the type 'eq' or 'ineq', but has {given.get('type')!r}."
        )
    if "fun" not in given:
        raise ValueError(f"Constraint {index} has no function defined.")
    args = given.get("args", ())
    function = Function.of(
        given["fun"], lambda x: given["fun"](x, *args), _with_args(given.get("jac"), args), start
    )
    return Rule(function, np.zeros(1), np.array([0 if kind == "eq" else np.inf]))


def as_problem(
    objective: Function,
    rules: list[Rule],
    bounds: tuple[np.ndarray, np.ndarray],
    step: float,
    shape: tuple[int, ...] = (),
) -> Problem:
    """Build the `Problem`, in which each function without a trace is a black box.

    If there is any black box, the matrices of linear constraints become black boxes too. `step` is
    the relative step of finite differences. `shape` is that of the objective's result, which is a
    vector if the objective stands for the residuals of a fit.
    """
    boxed = any(f.traced is None for f in functions_of(objective, rules))

    def callable_of(function: Function | np.ndarray, shape: tuple[int, ...]) -> Callable[..., Any]:
        if not isinstance(function, Function):
            box = BlackBox(function.dot, lambda _: function, shape, None, step, linear=True)
            return box if boxed else partial(_times, function)
        if (traced := function.traced) is None:
            return BlackBox(function.call, function.jacobian, shape, None, step)
        return lambda x: traced(x).reshape(shape) if function.size == 1 else traced(x)

    def constraint(rule: Rule) -> Constraint:
        function = callable_of(rule.function, (rule.size,))
        return (
            eq(function, rule.low)
            if rule.equalities.all()
            else between(function, rule.low, rule.high)
        )

    return Problem(callable_of(objective, shape), [constraint(rule) for rule in rules], bounds)


def functions_of(objective: Function, rules: list[Rule]) -> list[Function]:
    """Return the objective and the constraints' functions, leaving out those that are matrices."""
    return [objective, *(rule.function for rule in rules if isinstance(rule.function, Function))]
