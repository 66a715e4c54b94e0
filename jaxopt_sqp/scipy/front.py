"""`minimize`, and the translation of SciPy's options, callbacks and results.

`least_squares` shares the solve and the handling of callbacks. A `Rule` is one constraint as
`forms.py` has read it. A function's *trace* is the JAX program recorded from it, which gives exact
derivatives and is used only while it agrees with the function (see `functions.py`).
"""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxopt_sqp.algebra.execute import execute
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend.unstable import eval_context
from jaxopt_sqp.methods.default import MAX_ACTIVE_SET_VARIABLES
from jaxopt_sqp.methods.iterate import Iterate
from jaxopt_sqp.methods.method import Method, State
from jaxopt_sqp.methods.sequential.sqp import SQP
from jaxopt_sqp.parts.limited_memory import LBFGS
from jaxopt_sqp.problem.differences import RELATIVE_STEP
from jaxopt_sqp.problem.normalise import normalise, uses_differences
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.solution import Evaluations, Solution, Status
from jaxopt_sqp.problem.sparse_boxes import PatternGrew
from jaxopt_sqp.progress import Detailed
from jaxopt_sqp.scipy.forms import (
    Rule,
    ValueAndGradient,
    as_problem,
    functions_of,
    read_scipy_bounds,
    read_scipy_constraints,
)
from jaxopt_sqp.scipy.functions import trace_jax_functions
from jaxopt_sqp.solve import solve

# SciPy's names for its methods, all of which are accepted.
_METHODS = {
    *("slsqp", "trust-constr", "l-bfgs-b", "tnc", "cobyla", "cobyqa", "nelder-mead", "powell"),
    *("bfgs", "cg", "newton-cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
}
# The options that have an effect.
_USED = {"maxiter", "ftol", "gtol", "disp", "iprint", "verbose", "finite_diff_rel_step", "maxcor"}
# These options tune what this solver does not have, so they are accepted and change nothing.
_IGNORED = {
    *(
        "eps",
        "workers",
        "maxls",
        "maxfun",
        "xtol",
        "barrier_tol",
        "sparse_jacobian",
        "factorization_method",
    ),
    *("initial_tr_radius", "initial_constr_penalty"),
    *("initial_barrier_parameter", "initial_barrier_tolerance"),
}
# SLSQP's exit code for each status that has an equivalent there.
_CODES = {Status.SOLVED: 0, Status.INFEASIBLE: 4, Status.STALLED: 8, Status.MAX_STEPS: 9}
# The exit code of trust-constr for each status that has an equivalent there.
_TRUST_CODES = {Status.SOLVED: 1, Status.INFEASIBLE: 4, Status.STALLED: 2, Status.MAX_STEPS: 0}
# The exit code of any other status is its own value plus this offset.
_OTHER_CODES = 10
# The exit code of a solve that the callback has stopped.
_STOPPED = 99
# The tightest tolerance, with exact derivatives and with finite differences. SciPy's tolerances are
# on the objective, whose error falls as the square of the gradient. So its users often give values
# such as 1e-14, which a test of the gradient, like the KKT test, cannot reach.
_TIGHTEST = {"exact": 1e-10, "differences": 1e-7}


def minimize(
    fun: Callable[..., Any],
    x0: np.typing.ArrayLike,
    args: object = (),
    method: str | Method | None = None,
    jac: Callable[..., np.typing.ArrayLike] | str | bool | None = None,
    hess: object = None,
    hessp: object = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: object,
) -> OptimizeResult:
    """Minimise a function, with the arguments and the result of `scipy.optimize.minimize`.

    Use it to run code that was written for SciPy by changing one import. Functions that compute
    with JAX are differentiated automatically. Others are called with NumPy arrays, and use `jac` or
    central differences. The computation is in float64, whatever JAX's setting is. For a solve under
    `jit`, `vmap` or `grad`, use `jaxopt_sqp.solve`. docs/scipy.md lists the differences from SciPy.

    Args:
        fun: The objective `fun(x, *args)`, which returns a scalar.
        x0: The start, a vector. It is clipped to the bounds.
        args: Further arguments of `fun` and `jac`. Anything but a tuple is one argument.
        method: A method of this library, such as `GRG()`, or one of SciPy's names. None and all of
            those names mean `SQP()`, or above 200 variables the choice that `solve` makes.
            "trust-constr" also selects that method's status codes and callback convention.
        jac: The gradient `jac(x, *args)`, or True if `fun` returns both the value and the gradient.
            Anything else means automatic differentiation for a JAX function, and central
            differences for any other.
        hess: Accepted and not used. Hessians come from JAX or from a quasi-Newton model.
        hessp: Accepted and not used.
        bounds: A `scipy.optimize.Bounds`, or a pair `(min, max)` for each variable, in which None
            means no limit. The default is to have no bounds.
        constraints: A dict with the keys "type" and "fun" (and optionally "jac" and "args"), a
            `LinearConstraint`, a `NonlinearConstraint`, or a sequence of these. The type "eq" means
            `fun(x) = 0`, and "ineq" means `fun(x) >= 0`.
        tol: The tolerance of the KKT test. It is kept between 1e-10 and 0.1, and is at least 1e-7
            with finite differences. None means the default of `solve`.
        callback: A function that is called after each step, as `callback(x)`,
            `callback(intermediate_result)` or `callback(x, result)`, depending on its signature. It
            can raise `StopIteration` to end the solve.
        options: A dict of SciPy's options. `maxiter` limits the steps. `ftol`, or else `gtol`,
            takes the place of `tol`. `disp` or `verbose` prints a report, and `verbose=2`, or
            `disp` with `iprint=2`, also prints each step. `finite_diff_rel_step` sets the relative
            step of the differences. Above 200 variables, `maxcor` selects L-BFGS with that memory.
            Options that tune what this solver does not have, such as `eps` and `xtol`, change
            nothing.
        **more_options: Options as keywords, which is how SciPy passes them to a custom method.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `niter`,
        `nfev`, `njev`, `nhev`, `multipliers`, `v`, `constr_violation` and `optimality`. `success`
        means that the KKT test holds. `status` has SLSQP's codes (0 solved, 4 infeasible, 8
        stalled, 9 step limit), or for "trust-constr" that method's (1, 4, 2 and 0). It is 12 for an
        unbounded problem, 15 for values that are not finite, and 99 for a stop by the callback.

    Raises:
        ValueError: If `x0` has more than one dimension, `method` is unknown, the bounds are crossed
            or do not fit `x0`, or a constraint lacks a valid type, a function or the right number
            of columns.
        TypeError: If `x0` is complex, or a constraint has none of the accepted forms.

    Warns:
        OptimizeWarning: If an option is unknown.

    Examples:
        Find the point nearest to (1, 2) whose entries sum to at most 2.

        >>> from jaxopt_sqp.scipy import minimize
        >>> result = minimize(
        ...     lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
        ...     [0, 0],
        ...     constraints={"type": "ineq", "fun": lambda x: 2 - x[0] - x[1]},
        ... )
        >>> print(result.success, result.x.round(2))
        True [0.5 1.5]
    """
    trust = str(method).lower() == "trust-constr"
    options = _read_options(dict(options or {}) | more_options)
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1:
        raise ValueError(f"'x0' must only have one dimension, but has shape {x0.shape}.")
    if np.iscomplexobj(x0):
        raise TypeError("The start is complex. Make real and imaginary parts separate variables.")
    method = _read_method(method, len(x0), options)
    limits = read_scipy_bounds(bounds, len(x0))
    x0 = np.clip(x0.astype(np.float64), *limits)
    step = float(np.max(options.get("finite_diff_rel_step", RELATIVE_STEP)))
    # The eval context lets this call finish even inside a function that an outer call is tracing.
    with eval_context(), jax.enable_x64(True):
        counted = ValueAndGradient(fun, jac, args if isinstance(args, tuple) else (args,))
        objective, rules = counted.function(x0), read_scipy_constraints(constraints, x0)
        functions = functions_of(objective, rules)
        trace_jax_functions(functions, x0, limits, every=bool(method and method._needs_traces()))
        watch = callback and watcher(callback, trust, _progress_at)
        # A trace that disagrees with its function at the answer is dropped, and the solve is run
        # again. The list below makes sure that every function is checked.
        while True:
            problem = as_problem(objective, rules, limits, step)
            solution, stopped = solve_as_scipy(problem, x0, method, tol, options, watch)
            x = np.array(solution.x)
            if all([function.confirm(x) for function in functions]):  # noqa: C419
                break
        calls = int(solution.evaluations.function) if objective.traced else counted.calls
        result = _result(solution, stopped, _TRUST_CODES if trust else _CODES, rules)
        alone = normalise(problem.replace(constraints=()), x)
        result.update(nfev=calls, jac=np.array(execute(_gradient, None, alone, x, x)))
    if options.get("disp") or options.get("verbose"):
        print(solution)
    return result


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    """Warn of unknown options, and return the options whose value is not None."""
    if unknown := sorted(set(options) - _USED - _IGNORED):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    return {name: value for name, value in options.items() if value is not None}


def _read_method(method: object, size: int, options: dict[str, Any]) -> Method | None:
    """Return the method for a problem of `size` variables, or None to let `solve` choose."""
    if isinstance(method, Method):
        return method
    if method is None or (isinstance(method, str) and method.lower() in _METHODS):
        if size <= MAX_ACTIVE_SET_VARIABLES:
            return SQP()
        return SQP(LBFGS(options["maxcor"])) if "maxcor" in options else None
    raise ValueError(
        f"Unknown solver {method!r}. Use 'SLSQP', 'trust-constr' or a method such as GRG()."
    )


def solve_as_scipy(
    problem: Problem,
    x0: np.ndarray,
    method: Method | None,
    tol: float | None,
    options: dict[str, Any],
    stops: Callable[[State, Iterate], bool] | None,
) -> tuple[Solution, bool]:
    """Solve with SciPy's options, and return the solution and whether the callback stopped it.

    `stops` is a function from `watcher`, or None if there is no callback.
    """
    tol, max_steps = options.get("ftol", options.get("gtol", tol)), options.get("maxiter")
    max_steps = max_steps and min(max_steps, np.iinfo(np.int32).max)
    if tol is not None:
        tol = min(max(tol, _TIGHTEST["differences" if uses_differences(problem) else "exact"]), 0.1)
    detailed = options.get("iprint", 1) * bool(options.get("disp")) > 1
    verbose = detailed or options.get("verbose", 0) > 1
    seen: list[State] = []

    def callback(state: State, iterate: Iterate) -> bool:
        seen[:] = [state] if stops and stops(state, iterate) else []
        return bool(seen)

    # If a sparse `jac` returns an entry outside its known pattern, the pattern is enlarged and the
    # solve starts again.
    while True:
        with suppress(PatternGrew):
            watched = Detailed(callback) if stops else None
            solution = solve(problem, x0, method, tol, max_steps, verbose=verbose, callback=watched)
            break
    if not seen:
        return solution, False
    last = {name: getattr(seen[0], name) for name in ("x", "value", "multipliers", "violation")}
    return replace(solution, **last), True  # as in SciPy, the last point and not the best one


def _gradient(_: None, form: Form, x: Array) -> Array:
    return form.functions.gradient(x)


def watcher(
    callback: Callable[..., object],
    trust: bool,
    progress: Callable[[State, Iterate], OptimizeResult],
) -> Callable[[State, Iterate], bool]:
    """Wrap a SciPy callback as a function that calls it and returns whether to stop the solve.

    The callback's signature decides among SciPy's three conventions: `callback(x)`,
    `callback(intermediate_result)` and `callback(x, result)`. `progress` builds the result that the
    last two get. `trust` says that the user asked for trust-constr, which prefers the form with two
    arguments.

    `StopIteration` always stops the solve. So does a true answer from the form with two arguments,
    or with `trust` from the form with `intermediate_result`.
    """
    try:
        signature = inspect.signature(callback)
    except ValueError:
        signature = inspect.signature(lambda x: None)

    def takes(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    def stops(state: State, iterate: Iterate) -> bool:
        x, result = np.array(state.x), progress(state, iterate)
        try:
            if set(signature.parameters) == {"intermediate_result"}:
                return bool(callback(intermediate_result=result)) and trust
            if takes(2) and (trust or not takes(1)):
                return bool(callback(x, result))
            callback(x)
        except StopIteration:
            return True
        return False

    return stops


def _progress_at(state: State, iterate: Iterate) -> OptimizeResult:
    """Return the intermediate result that a callback of `minimize` gets."""
    return _progress(state, iterate.evaluations, iterate.check.stationarity)


def _progress(
    at: State | Solution, evaluations: Evaluations, stationarity: Array
) -> OptimizeResult:
    """Return the fields that a callback's intermediate result and the final result share."""
    return OptimizeResult(
        x=np.array(at.x),
        fun=float(at.value),
        nit=int(at.steps),
        niter=int(at.steps),
        nfev=int(evaluations.function),
        njev=int(evaluations.gradient),
        nhev=int(evaluations.hessian),
        constr_violation=float(at.violation),
        optimality=float(stationarity),
    )


def multipliers_of(solution: Solution, rules: list[Rule]) -> np.ndarray:
    """Return the multipliers as one vector, with those of the equalities first as in SLSQP."""
    flat = np.concatenate([[], *map(np.ravel, solution.multipliers)])
    equality = np.concatenate([[], *(rule.equalities for rule in rules)]) > 0
    return np.concatenate([flat[equality], flat[~equality]])


def _result(
    solution: Solution, stopped: bool, codes: dict[Status, int], rules: list[Rule]
) -> OptimizeResult:
    """Convert a solution to SciPy's result. `codes` maps statuses to SciPy's exit codes."""
    status = Status(int(solution.status))
    message = "Optimization terminated successfully" if status == Status.SOLVED else status.message
    return OptimizeResult(
        _progress(solution, solution.evaluations, solution.stationarity),
        success=status == Status.SOLVED and not stopped,
        status=_STOPPED if stopped else codes.get(status, _OTHER_CODES + status.value),
        message="`callback` raised `StopIteration`." if stopped else message,
        multipliers=multipliers_of(solution, rules),
        v=[-np.atleast_1d(np.array(multipliers)) for multipliers in solution.multipliers],
    )
