"""`minimize` itself: SciPy's options, callbacks and result."""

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

_METHODS = {
    *("slsqp", "trust-constr", "l-bfgs-b", "tnc", "cobyla", "cobyqa", "nelder-mead", "powell"),
    *("bfgs", "cg", "newton-cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
}
_USED = {"maxiter", "ftol", "gtol", "disp", "iprint", "verbose", "finite_diff_rel_step", "maxcor"}
# These tune what this solver does not have, so they are accepted and change nothing.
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
# The exit modes of SLSQP and of trust-constr, where they have one that means the same.
_CODES = {Status.SOLVED: 0, Status.INFEASIBLE: 4, Status.STALLED: 8, Status.MAX_STEPS: 9}
_TRUST_CODES = {Status.SOLVED: 1, Status.INFEASIBLE: 4, Status.STALLED: 2, Status.MAX_STEPS: 0}
_OTHER_CODES, _STOPPED = 10, 99
# SciPy's tolerances are on the objective, which converges as the square of the gradient does. So
# habitual values such as 1e-14 are limited to what the KKT test can reach.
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
    """Minimise `fun`, with the arguments and the result of `scipy.optimize.minimize`.

    Functions that compute with JAX are differentiated automatically. Others are called with NumPy
    arrays, and use `jac` or finite differences. The computation is in float64. `method` may be one
    of this library's, and SciPy's names all mean `SQP()`, or above 200 variables the choice that
    `solve` makes. `hess` and `hessp` are not used. Options
    may be keywords too, which is how SciPy passes them to a custom method.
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
        while True:  # until every trace that was used holds at the answer too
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
    if unknown := sorted(set(options) - _USED - _IGNORED):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    return {name: value for name, value in options.items() if value is not None}


def _read_method(method: object, size: int, options: dict[str, Any]) -> Method | None:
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
    """The solution, and whether the callback stopped the solve."""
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

    while True:
        with suppress(PatternGrew):
            watched = Detailed(callback) if stops else None
            solution = solve(problem, x0, method, tol, max_steps, verbose=verbose, callback=watched)
            break
    if not seen:
        return solution, False
    last = {name: getattr(seen[0], name) for name in ("x", "value", "multipliers", "violation")}
    return replace(solution, **last), True  # SciPy gives the last point, and not the best


def _gradient(_: None, form: Form, x: Array) -> Array:
    return form.functions.gradient(x)


def watcher(
    callback: Callable[..., object],
    trust: bool,
    progress: Callable[[State, Iterate], OptimizeResult],
) -> Callable[[State, Iterate], bool]:
    """Calls back in whichever of SciPy's three conventions fits, and says whether to stop."""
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
    return _progress(state, iterate.evaluations, iterate.check.stationarity)


def _progress(
    at: State | Solution, evaluations: Evaluations, stationarity: Array
) -> OptimizeResult:
    """What both a callback and the final result get to know."""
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
    """As one vector, with those of the equalities first as in SLSQP."""
    flat = np.concatenate([[], *map(np.ravel, solution.multipliers)])
    equality = np.concatenate([[], *(rule.equalities for rule in rules)]) > 0
    return np.concatenate([flat[equality], flat[~equality]])


def _result(
    solution: Solution, stopped: bool, codes: dict[Status, int], rules: list[Rule]
) -> OptimizeResult:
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
