"""Read functions, bounds and constraints in the forms that SciPy takes them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_sqp.problem.black_box import BlackBox, black_box
from jaxopt_sqp.problem.constraints import Constraint, between, eq, ge
from jaxopt_sqp.problem.inputs import check_order


def read_scipy_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """From a `Bounds`, or from a pair for each variable in which None is no limit."""
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = [(None, None)] if bounds is None or not len(bounds) else list(bounds)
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
    check_order(lower, upper, "bound")
    return lower, upper


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


class Translator:
    """Turns each function into one that `Problem` accepts, by tracing it or as a black box."""

    def __init__(self, start: np.ndarray, step: float) -> None:
        self.start, self.step = start, step
        self.differences = False  # whether any function needs finite differences
        self.calls = 0  # of an objective that is a black box
        self.equalities: list[np.ndarray] = []

    def _traces(self, *functions: Any) -> bool:
        try:
            for function in functions:
                if function is not None:
                    jax.eval_shape(lambda x, f=function: jnp.asarray(f(x), float), self.start)
        except Exception:  # whatever NumPy code does with a tracer; a real error will come again
            return False
        return True

    def _black_box(self, function: Any, jacobian: Any, shape: tuple[int, ...]) -> BlackBox:
        self.differences |= jacobian is None
        return black_box(function, jacobian, shape=shape, step=self.step)

    def objective(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
        def value(x: Any) -> Any:
            return fun(x, *args)[0] if jac is True else fun(x, *args)

        derivative = (lambda x: jac(x, *args)) if callable(jac) else None
        if self._traces(value, derivative):

            def scalar(x: Any) -> Any:
                result = jnp.asarray(value(x))
                return result.reshape(()) if result.size == 1 else result

            return scalar

        @functools.lru_cache(maxsize=1)  # with jac=True, one call gives the value and the gradient
        def called(data: bytes) -> Any:
            self.calls += 1
            return fun(np.frombuffer(data).copy(), *args)

        def part(index: int) -> Callable[..., Any]:
            return lambda x: called(x.tobytes())[index] if jac is True else called(x.tobytes())

        return self._black_box(part(0), part(1) if jac is True else derivative, ())

    def constraints(self, constraints: Any) -> list[Constraint]:
        single = isinstance(constraints, dict) or hasattr(constraints, "lb")
        listed = [constraints] if single else [] if constraints is None else list(constraints)
        return [self._constraint(index, constraint) for index, constraint in enumerate(listed)]

    def _constraint(self, index: int, given: Any) -> Constraint:
        if hasattr(given, "A"):
            matrix = np.atleast_2d(np.asarray(_dense(given.A), float))
            if matrix.shape[1] != len(self.start):
                raise ValueError(
                    f"Constraint {index} has {matrix.shape[1]} columns, "
                    f"but `x0` has {len(self.start)} entries."
                )
            return self._between(lambda x: jnp.matmul(matrix, x), len(matrix), given.lb, given.ub)
        if hasattr(given, "lb"):
            return self._between(*self._vector(given.fun, given.jac, ()), given.lb, given.ub)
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
        function, size = self._vector(given["fun"], given.get("jac"), given.get("args", ()))
        self.equalities.append(np.full(size, kind == "eq"))
        return eq(function) if kind == "eq" else ge(function)

    def _between(self, function: Any, size: int, low: Any, high: Any) -> Constraint:
        low, high = (np.ravel(np.asarray(limit, float)) for limit in (low, high))
        self.equalities.append(np.resize(low, size) == np.resize(high, size))
        return between(function, low, high)

    def _vector(self, fun: Any, jac: Any, args: Any) -> tuple[Callable[..., Any], int]:
        """A constraint function with a flat result, and the length of that."""

        def value(x: Any) -> Any:
            return fun(x, *args)

        def flat(x: Any) -> Any:
            return jnp.ravel(jnp.asarray(value(x)))

        derivative = (lambda x: _dense(jac(x, *args))) if callable(jac) else None
        if self._traces(value, derivative):
            return flat, jax.eval_shape(flat, self.start).size
        size = np.size(value(self.start.copy()))
        return self._black_box(value, derivative, (size,)), size
