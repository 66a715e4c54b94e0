"""SciPy's `least_squares`, with general constraints besides."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult
from scipy.sparse import csr_array

from jaxopt_sqp.algebra.choice import best_view
from jaxopt_sqp.algebra.execute import execute, flatten
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.algebra.sparse.form import SparseForm
from jaxopt_sqp.algebra.sparse.pattern import filled
from jaxopt_sqp.algebra.sparse.products import column_colours, row_of_entries
from jaxopt_sqp.backend.unstable import eval_context
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.method import Method, State
from jaxopt_sqp.problem.constraints import eq
from jaxopt_sqp.problem.differences import RELATIVE_STEP, differences
from jaxopt_sqp.problem.normalise import normalise
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.problem.sparse_boxes import is_sparse
from jaxopt_sqp.problem.squares import Loss, LossName, sum_of_squares
from jaxopt_sqp.scipy.forms import (
    Rule,
    as_problem,
    functions_of,
    read_scipy_bounds,
    read_scipy_constraints,
)
from jaxopt_sqp.scipy.front import multipliers_of, solve_as_scipy, watcher
from jaxopt_sqp.scipy.functions import Function, OfX, trace_jax_functions

Limits = tuple[np.ndarray, np.ndarray]
# SciPy's codes are 1 for the test of the gradient, 0 for the limit on the work, and -2 for a stop
# by the callback. It has none for other failures, which get the negative of `minimize`'s.
_CODES = {Status.SOLVED: 1, Status.MAX_STEPS: 0, Status.INFEASIBLE: -4, Status.STALLED: -8}


def least_squares(
    fun: Callable[..., Any],
    x0: np.typing.ArrayLike,
    jac: str | Callable[..., Any] = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str | Method = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: object = None,
    loss: str | Callable[[np.ndarray], np.ndarray] = "linear",
    f_scale: float = 1.0,
    diff_step: np.typing.ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple[object, ...] = (),
    kwargs: dict[str, object] | None = None,
    callback: Callable[..., object] | None = None,
    workers: object = None,
    *,
    constraints: Any = (),
) -> OptimizeResult:
    """Solve a least-squares problem, with the arguments and result of SciPy's `least_squares`.

    Residuals that compute with JAX are differentiated automatically. Others are called with NumPy
    arrays, and use `jac` or finite differences. The computation is in float64. SciPy's methods all
    mean the default of `solve`, so `x_scale`, `tr_solver`, `tr_options` and `workers` change
    nothing. docs/scipy.md lists the differences.

    Args:
        constraints: general constraints, in any form that `minimize` takes.

    Returns:
        SciPy's `OptimizeResult`, in which `cost` is half of the sum of squares.
    """
    return fit(**{name: value for name, value in locals().items() if name not in UNUSED}).result


# These arguments tune what this solver does not have.
UNUSED = "x_scale", "tr_solver", "tr_options", "workers"


class Fit(NamedTuple):
    result: OptimizeResult
    problem: Problem
    solution: Solution


def fit(
    fun: Callable[..., Any], x0: np.typing.ArrayLike, bounds: Any, constraints: Any, **options: Any
) -> Fit:
    """`least_squares`, with the problem that it has stated. The options are its other arguments."""
    start, limits = _read_start(x0, bounds)
    method, loss, scale = _read_method(options["method"]), options["loss"], options["f_scale"]
    step = float(np.max(RELATIVE_STEP if options["diff_step"] is None else options["diff_step"]))
    callback = options["callback"]
    with eval_context(), jax.enable_x64(True):
        residuals = _read_residuals(fun, start, limits, step, options)
        stated = _under_loss(residuals, loss, scale) if callable(loss) else residuals
        rules = read_scipy_constraints(constraints, start)
        functions = functions_of(stated, rules)
        trace_jax_functions(functions, start, limits, bool(method and method._needs_traces()))
        watch = callback and watcher(callback, False, lambda *at: _progress(residuals, *at))
        while True:  # until every trace that was used holds at the answer too
            problem = as_problem(stated, rules, limits, step, (stated.size,))
            assert problem.objective is not None
            squares = sum_of_squares(problem.objective, "linear" if callable(loss) else loss, scale)
            problem = problem.replace(objective=squares)
            solution, stopped = solve_as_scipy(
                problem, start, method, None, _limits(options), watch
            )
            x = np.array(solution.x)
            if all([function.confirm(x) for function in functions]):  # noqa: C419
                break
        result = _result(solution, stopped, rules)
        result.update(_derivatives(residuals, x, limits, step, loss, scale))
    # The bounds and the constraints may balance the gradient, so the solver's residual is used.
    sides = np.array(solution.bound_multipliers)
    result.update(
        active_mask=-np.sign(sides).astype(int), optimality=float(solution.stationarity) / 2
    )
    if options["verbose"]:
        print(solution)
    return Fit(result, problem, solution)


def read_fit_bounds(bounds: Any, size: int) -> Limits:
    """From a `Bounds`, or from a pair of the lower and the upper ones."""
    if not hasattr(bounds, "lb") and len(bounds) != 2:
        raise ValueError("`bounds` must contain 2 elements: the lower bounds and the upper.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return read_scipy_bounds(OptimizeResult(lb=sides[0], ub=sides[1]), size)


def _read_start(x0: np.typing.ArrayLike, bounds: Any) -> tuple[np.ndarray, Limits]:
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1 or np.iscomplexobj(start):
        raise ValueError(f"`x0` must be a real vector, but is {start.dtype}{list(start.shape)}.")
    lower, upper = read_fit_bounds(bounds, len(start))
    if not ((lower <= start) & (start <= upper)).all():
        raise ValueError("Initial guess is outside of provided bounds.")
    return start.astype(np.float64), (lower, upper)


def _read_method(method: object) -> Method | None:
    if not isinstance(method, Method) and method not in ("trf", "dogbox", "lm"):
        raise ValueError(f"`method` must be 'trf', 'dogbox', 'lm' or a method, not {method!r}.")
    return method if isinstance(method, Method) else None


def _limits(options: dict[str, Any]) -> dict[str, Any]:
    """As `minimize` takes them. SciPy stops when any tolerance is met, so the loosest counts."""
    tolerances = [options[name] or 0 for name in ("ftol", "xtol", "gtol")]
    if max(tolerances) < np.finfo(float).eps:
        raise ValueError("At least one of the tolerances must be higher than machine epsilon.")
    if (most := options["max_nfev"]) is not None and most <= 0:
        raise ValueError(f"`max_nfev` must be None or a positive integer, but is {most}.")
    steps = None if most is None else int(most) - 1
    return {"ftol": max(tolerances), "maxiter": steps, "verbose": options["verbose"]}


def _read_residuals(
    fun: Callable[..., Any], start: np.ndarray, limits: Limits, step: float, options: dict[str, Any]
) -> Function:
    jac, args, kwargs = options["jac"], options["args"], options["kwargs"] or {}
    if not callable(jac) and jac not in ("2-point", "3-point", "cs"):
        raise ValueError(f"`jac` must be '2-point', '3-point', 'cs' or a function, not {jac!r}.")
    if not callable(options["loss"]) and options["loss"] not in get_args(LossName):
        raise ValueError(f"`loss` must be one of {get_args(LossName)}, or a function.")

    def call(x: Any) -> Any:
        values = fun(x, *args, **kwargs)
        own: Any = jnp if isinstance(values, jax.Array) or isinstance(x, jax.Array) else np
        if (values := own.atleast_1d(own.asarray(values))).ndim > 1:
            raise ValueError(f"`fun` must return at most a 1-d array, not shape {values.shape}.")
        if not np.iscomplexobj(values):
            return values
        if options["loss"] != "linear":
            raise ValueError(
                "Complex residuals with a robust loss need `jaxopt_sqp.sum_of_squares`."
            )
        return own.concatenate([values.real, values.imag])

    def jacobian(x: Any) -> Any:
        matrix = jac(x, *args, **kwargs)
        matrix = matrix @ np.eye(len(x)) if hasattr(matrix, "matvec") else matrix
        matrix = matrix if is_sparse(matrix) else np.atleast_2d(matrix)
        matrix = np.concatenate([matrix.real, matrix.imag]) if np.iscomplexobj(matrix) else matrix
        if matrix.shape != (wanted := (found.size, len(start))):
            raise ValueError(f"`jac` returned shape {matrix.shape}, but needs {wanted}.")
        return matrix

    found: Function = Function.of(fun, call, jacobian if callable(jac) else None, start)
    if not np.isfinite(found.call(start.copy())).all():
        raise ValueError("Residuals are not finite in the initial point.")
    if options["jac_sparsity"] is None or callable(jac) or found.in_jax:
        return found
    pattern = csr_array(options["jac_sparsity"]) != 0
    if pattern.shape != (wanted := (found.size, len(start))):
        raise ValueError(f"`jac_sparsity` has shape {pattern.shape}, but needs {wanted}.")
    return replace(found, jacobian=_sparse_differences(found.call, pattern, limits, step))


def _sparse_differences(call: OfX, pattern: csr_array, limits: Limits, step: float) -> OfX:
    """Columns that share no row are differenced together (Curtis, Powell and Reid, 1974)."""
    colours, rows = np.maximum(column_colours(pattern), 0), row_of_entries(pattern)

    def jacobian(x: Any) -> Any:
        below, above = x - limits[0], limits[1] - x
        moves = np.maximum(abs(x), 1) * np.where(above >= below, 1, -1) * (limits[0] < limits[1])
        rooms = np.full((2, colours.max() + 1), np.inf)
        for room, distance in zip(rooms, np.sort([below, above], axis=0), strict=True):
            np.minimum.at(room, colours[moves != 0], (distance / np.maximum(abs(x), 1))[moves != 0])

        def along(shares: np.ndarray) -> np.ndarray:
            return np.asarray(call(np.clip(x + shares[colours] * moves, *limits)), float)

        slopes = differences(along, np.zeros(rooms.shape[1]), (-rooms[0], rooms[1]), step)
        lengths = np.where(moves == 0, np.inf, moves)[pattern.indices]
        return filled(pattern, slopes[rows, colours[pattern.indices]] / lengths)

    return jacobian


def _under_loss(residuals: Function, loss: Callable[..., Any], scale: float) -> Function:
    """Residuals whose squares are the user's own loss of the given ones."""

    def both(x: Any) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(residuals.call(x), float)
        rho, slope, _ = loss((values / scale) ** 2)
        roots = np.sign(values) * scale * np.sqrt(rho)
        return roots, np.where(
            roots == 0, slope**0.5, slope * values / np.where(roots == 0, 1, roots)
        )

    given = residuals.jacobian
    jacobian = given and (lambda x: _rows_times(both(x)[1], given(x)))
    return Function(lambda x: both(x)[0], jacobian, residuals.size, in_jax=False, neutral=False)


def _rows_times(factors: np.ndarray, matrix: Any) -> Any:
    if is_sparse(matrix):
        return csr_array(matrix.multiply(factors[:, None]))
    return factors[:, None] * np.asarray(matrix)


def _progress(residuals: Function, state: State, iterate: Iterate) -> OptimizeResult:
    x, calls = np.array(state.x), int(iterate.evaluations.function)
    fun = np.array(residuals.call(x.copy()))
    return OptimizeResult(
        x=x, cost=float(state.value) / 2, fun=fun, nit=int(state.steps), nfev=calls
    )


def _result(solution: Solution, stopped: bool, rules: list[Rule]) -> OptimizeResult:
    status = Status(int(solution.status))
    return OptimizeResult(
        x=np.array(solution.x),
        cost=float(solution.value) / 2,
        nfev=int(solution.evaluations.function),
        njev=int(solution.evaluations.gradient),
        nit=int(solution.steps),
        status=-2 if stopped else _CODES.get(status, -10 - status.value),
        message="`callback` raised `StopIteration`." if stopped else status.message,
        success=status == Status.SOLVED and not stopped,
        multipliers=multipliers_of(solution, rules) / 2,
        constr_violation=float(solution.violation),
    )


def _derivatives(
    residuals: Function, x: np.ndarray, limits: Limits, step: float, loss: Any, scale: float
) -> dict[str, Any]:
    """As in SciPy, the Jacobian is weighted so that its square is the Gauss-Newton matrix."""
    values = np.asarray(residuals.call(x.copy()), float)
    if residuals.traced is not None:
        jacobian = _traced_jacobian(residuals.traced, x)
    elif residuals.jacobian is not None:
        jacobian = residuals.jacobian(x.copy())
    else:
        jacobian = differences(lambda x: np.asarray(residuals.call(x), float), x, limits, step)
    slopes = curvatures = np.ones_like(values)
    if callable(loss):
        _, slopes, bends = loss(squares := (values / scale) ** 2)
        curvatures = slopes + 2 * bends * squares
    elif loss != "linear":
        slopes, curvatures = map(np.asarray, Loss(loss, 0).weights(jnp.append(values, scale)))
    weights = np.sqrt(np.maximum(curvatures, np.finfo(float).eps))
    return {
        "fun": values,
        "jac": _rows_times(weights, jacobian),
        "grad": (slopes * values) @ jacobian,
    }


def _traced_jacobian(function: Callable[..., Array], x: np.ndarray) -> Any:
    """It is found as that of constraints is, and so is sparse if that pays."""
    problem = normalise(Problem(None, eq(function)), x)
    found, view = np.array(execute(_jacobian, None, problem, x, x)), best_view(flatten(problem, x))
    return (
        filled(view.structure.jacobian.matrix, found).copy()
        if isinstance(view, SparseForm)
        else found
    )


def _jacobian(_: None, form: Form, x: Array) -> Array:
    found = best_view(form).jacobian(x)
    return getattr(found, "values", found)
