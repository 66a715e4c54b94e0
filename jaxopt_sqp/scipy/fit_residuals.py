"""SciPy's `least_squares`, extended to take general constraints.

This library minimises the sum of squares, whereas SciPy's cost is half of it. So the value, the
multipliers and the optimality are halved in the result. A function's *trace* is the JAX program
recorded from it, which gives exact derivatives and is used only while it agrees with the function
(see `functions.py`).
"""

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

Limits = tuple[np.ndarray, np.ndarray]  # the lower and the upper bounds
# SciPy's status is 1 if the test of the gradient holds, 0 at the limit on evaluations, and -2 after
# a stop by the callback. SciPy has no code for other failures, so they get minus `minimize`'s code.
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

    It minimises ½ Σᵢ s² ρ(rᵢ² / s²), where r is `fun(x)`, ρ is the `loss` and s is `f_scale`. By
    default that is half the sum of squares. Unlike SciPy's function, it takes general constraints,
    and differentiates residuals that compute with JAX automatically. Other residuals are called
    with NumPy arrays, and use `jac` or central differences. The computation is in float64.
    docs/scipy.md lists the differences from SciPy.

    Args:
        fun: A function `fun(x, *args, **kwargs)` that returns the vector of residuals. They may be
            complex if the loss is linear.
        x0: The start, a real vector within the bounds.
        jac: A function with the arguments of `fun` that returns its Jacobian, as an array, a sparse
            matrix or a `LinearOperator`. "2-point", "3-point" and "cs" all mean automatic
            differentiation for a JAX function, and central differences for any other.
        bounds: A `scipy.optimize.Bounds`, or `(lower, upper)` with a scalar or a vector on each
            side. Equal bounds fix a variable. The default is to have no bounds.
        method: A method of this library. "trf", "dogbox" and "lm" all mean the default of `solve`.
        ftol: A tolerance, or None to leave it out. The loosest of `ftol`, `xtol` and `gtol` is the
            tolerance of the KKT test, within the limits that `minimize` has.
        xtol: A tolerance that is used as `ftol` is.
        gtol: A tolerance that is used as `ftol` is.
        x_scale: Accepted and not used. The scale of the variables follows the Jacobian.
        loss: "linear" for plain squares, or one of the robust losses "soft_l1", "huber", "cauchy"
            and "arctan". It may also be a function of z that returns ρ(z) and its first two
            derivatives.
        f_scale: The size of residual from which a robust loss treats it as an outlier.
        diff_step: The relative step of the finite differences. Of an array, the largest entry is
            used. None means about 6e-6.
        tr_solver: Accepted and not used.
        tr_options: Accepted and not used.
        jac_sparsity: The pattern of the Jacobian's nonzeros, which saves evaluations in finite
            differences. None means a dense Jacobian. A JAX function needs no pattern.
        max_nfev: Limits the number of steps to `max_nfev` − 1. None means the default of `solve`.
        verbose: 0 prints nothing, 1 prints a report at the end, and 2 also prints each step.
        args: Further positional arguments of `fun` and `jac`.
        kwargs: Keyword arguments of `fun` and `jac`. None means that there are none.
        callback: A function that is called after each step, as `callback(x)` or
            `callback(intermediate_result)`. It can raise `StopIteration` to end the solve.
        workers: Accepted and not used.
        constraints: General constraints, in any form that `minimize` takes. The default is to have
            none.

    Returns:
        An `OptimizeResult` with `x`, `cost`, `fun`, `jac`, `grad`, `optimality`, `active_mask`,
        `nfev`, `njev`, `status`, `message` and `success`, as in SciPy, and also `nit`,
        `multipliers` and `constr_violation`. `cost` is the value of the formula above. `status` is
        1 if the KKT test holds, 0 at the step limit, -2 for a stop by the callback, -4 for
        infeasible constraints and -8 for a stall.

    Raises:
        ValueError: If `x0` is not a real vector within the bounds, the residuals there are not a
            finite vector, `method`, `jac` or `loss` is unknown, the bounds, the Jacobian or its
            pattern have the wrong shape, all tolerances are below machine epsilon, `max_nfev` is
            not positive, or complex residuals have a robust loss.
        TypeError: If a constraint has none of the forms that `minimize` takes.

    Examples:
        Find the point nearest to (1, 2) whose entries sum to 2.

        >>> from scipy.optimize import LinearConstraint
        >>> from jaxopt_sqp.scipy import least_squares
        >>> on_line = LinearConstraint([1, 1], 2, 2)
        >>> result = least_squares(lambda x: x - [1, 2], [0, 0], constraints=on_line)
        >>> print(result.x.round(2), round(result.cost, 2))
        [0.5 1.5] 0.25
    """
    return fit(**{name: value for name, value in locals().items() if name not in UNUSED}).result


# These arguments of `least_squares` tune what this solver does not have, so they change nothing.
UNUSED = "x_scale", "tr_solver", "tr_options", "workers"


class Fit(NamedTuple):
    """SciPy's result of a fit, with the problem and the solution, which `curve_fit` needs."""

    result: OptimizeResult
    problem: Problem
    solution: Solution


def fit(
    fun: Callable[..., Any], x0: np.typing.ArrayLike, bounds: Any, constraints: Any, **options: Any
) -> Fit:
    """Do the work of `least_squares`, and return its result with the problem and the solution.

    `options` holds all other arguments of `least_squares`, except for those in `UNUSED`.
    """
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
        # A trace that disagrees with its function at the answer is dropped, and the solve is run
        # again. The list below makes sure that every function is checked.
        while True:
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
    # The gradient need not vanish where bounds or constraints are active, so `optimality` is the
    # solver's stationarity residual and not the size of the gradient.
    sides = np.array(solution.bound_multipliers)
    result.update(
        active_mask=-np.sign(sides).astype(int), optimality=float(solution.stationarity) / 2
    )
    if options["verbose"]:
        print(solution)
    return Fit(result, problem, solution)


def read_fit_bounds(bounds: Any, size: int) -> Limits:
    """Return the lower and upper bounds as vectors, from a `Bounds` or a pair (lower, upper)."""
    if not hasattr(bounds, "lb") and len(bounds) != 2:
        raise ValueError("`bounds` must contain 2 elements: the lower bounds and the upper.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return read_scipy_bounds(OptimizeResult(lb=sides[0], ub=sides[1]), size)


def _read_start(x0: np.typing.ArrayLike, bounds: Any) -> tuple[np.ndarray, Limits]:
    """Check the start against the bounds, and return it in float64 with those bounds."""
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1 or np.iscomplexobj(start):
        raise ValueError(f"`x0` must be a real vector, but is {start.dtype}{list(start.shape)}.")
    lower, upper = read_fit_bounds(bounds, len(start))
    if not ((lower <= start) & (start <= upper)).all():
        raise ValueError("Initial guess is outside of provided bounds.")
    return start.astype(np.float64), (lower, upper)


def _read_method(method: object) -> Method | None:
    """Return the method, or None for any of SciPy's names, which lets `solve` choose."""
    if not isinstance(method, Method) and method not in ("trf", "dogbox", "lm"):
        raise ValueError(f"`method` must be 'trf', 'dogbox', 'lm' or a method, not {method!r}.")
    return method if isinstance(method, Method) else None


def _limits(options: dict[str, Any]) -> dict[str, Any]:
    """Translate the tolerances, `max_nfev` and `verbose` into the options of `minimize`.

    SciPy stops as soon as any one tolerance is met, so the loosest is the one that counts.
    """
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
    """Return the residuals and their Jacobian as a `Function` of x alone, with checks of shapes.

    Complex residuals become their real parts followed by their imaginary parts.
    """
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
    """Return a function that computes a Jacobian with this pattern by finite differences.

    Columns that share no row get the same colour, and are differenced together (Curtis, Powell and
    Reid, 1974). No evaluation leaves the bounds.
    """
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
    """Return new residuals whose squares equal the user's own `loss` of the given residuals."""

    def both(x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the new residuals, and the derivative of each by its original residual."""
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
    """Multiply each row of a dense or sparse matrix by its factor."""
    if is_sparse(matrix):
        return csr_array(matrix.multiply(factors[:, None]))
    return factors[:, None] * np.asarray(matrix)


def _progress(residuals: Function, state: State, iterate: Iterate) -> OptimizeResult:
    """Return the intermediate result that a callback of `least_squares` gets."""
    x, calls = np.array(state.x), int(iterate.evaluations.function)
    fun = np.array(residuals.call(x.copy()))
    return OptimizeResult(
        x=x, cost=float(state.value) / 2, fun=fun, nit=int(state.steps), nfev=calls
    )


def _result(solution: Solution, stopped: bool, rules: list[Rule]) -> OptimizeResult:
    """Return the fields of SciPy's result that need no further evaluation of the residuals."""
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
    """Return the fields `fun`, `jac` and `grad` of the result at x.

    As in SciPy, a robust loss weights the rows of the Jacobian J so that JᵀJ is the Gauss-Newton
    approximation of the cost's Hessian.
    """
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
    """Return the Jacobian of a traced function at x, as a NumPy array or a SciPy sparse matrix.

    The function is posed as an equality constraint, so that the Jacobian is sparse whenever the
    solver would choose sparse linear algebra for such a constraint.
    """
    problem = normalise(Problem(None, eq(function)), x)
    found, view = np.array(execute(_jacobian, None, problem, x, x)), best_view(flatten(problem, x))
    return (
        filled(view.structure.jacobian.matrix, found).copy()
        if isinstance(view, SparseForm)
        else found
    )


def _jacobian(_: None, form: Form, x: Array) -> Array:
    """Return the constraints' Jacobian at x, or only its stored entries if it is sparse."""
    found = best_view(form).jacobian(x)
    return getattr(found, "values", found)
