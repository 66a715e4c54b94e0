"""SciPy's `minimize`, solved by this library. docs/scipy.md lists the differences."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxopt_sqp.methods.method import Method, State
from jaxopt_sqp.methods.sqp import SQP
from jaxopt_sqp.problem.black_box import RELATIVE_STEP, original_errors
from jaxopt_sqp.problem.flatten import flatten
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.scipy_forms import Translator, read_scipy_bounds
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.solve import solution_of, solve

__all__ = ["minimize"]

_METHODS = {"slsqp", "trust-constr", "l-bfgs-b", "tnc", "bfgs", "cobyla", "cobyqa"}
_USED = {"maxiter", "ftol", "gtol", "disp", "iprint", "verbose", "finite_diff_rel_step"}
# These tune what this solver does not have, so they are accepted and change nothing.
_IGNORED = {
    *("eps", "workers", "xtol", "barrier_tol", "sparse_jacobian", "factorization_method"),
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
    x0: Any,
    args: Any = (),
    method: str | Method | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun`, with the arguments and the result of `scipy.optimize.minimize`.

    Functions that JAX can trace are differentiated automatically. Others are called as black
    boxes, with `jac` or finite differences. The computation is in float64. `method` may be one of
    this library's, and SciPy's names all mean `SQP()`. `hess` and `hessp` are not used.
    """
    codes = _TRUST_CODES if str(method).lower() == "trust-constr" else _CODES
    options, method = _read_options(options or {}), _read_method(method)
    x0 = np.atleast_1d(np.asarray(x0))
    if x0.ndim != 1:
        raise ValueError(f"'x0' must only have one dimension, but has shape {x0.shape}.")
    if np.iscomplexobj(x0):
        raise TypeError("The start is complex. Make real and imaginary parts separate variables.")
    limits = read_scipy_bounds(bounds, len(x0))
    x0 = x0.astype(np.float64)
    step = options.get("finite_diff_rel_step")
    # The eval context lets this call finish even inside a function that an outer call is tracing.
    with jax.core.eval_context(), jax.enable_x64(True), original_errors():
        translator = Translator(
            np.clip(x0, *limits), RELATIVE_STEP if step is None else float(np.max(step))
        )
        objective = translator.objective(fun, jac, args if isinstance(args, tuple) else (args,))
        problem = Problem(objective, translator.constraints(constraints), limits)
        tol = options.get("ftol", options.get("gtol", tol))
        if tol is not None:
            tol = min(
                max(tol, _TIGHTEST["differences" if translator.differences else "exact"]), 0.1
            )
        settings = method, tol, options.get("maxiter")
        if callback is None:
            verbose = (options.get("disp") and options.get("iprint", 1) > 1) or options.get(
                "verbose", 0
            ) > 1
            solution, stopped = solve(problem, x0, *settings, verbose=bool(verbose)), False
        else:
            solution, stopped = _solve_with_callback(problem, x0, *settings, callback)
        form, x = flatten(problem, solution.x)
        result = _result(solution, stopped, codes, translator, np.array(jax.jit(form.gradient)(x)))
    if options.get("disp") or options.get("verbose"):
        print(solution)
    return result


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(set(options) - _USED - _IGNORED):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    return options


def _read_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if method is None or (isinstance(method, str) and method.lower() in _METHODS):
        return SQP()
    raise ValueError(
        f"Unknown solver {method!r}. Use 'SLSQP', 'trust-constr' or a method such as GRG()."
    )


def _solve_with_callback(
    problem: Problem,
    x0: Any,
    method: Method,
    tol: Any,
    max_steps: Any,
    callback: Callable[..., Any],
) -> tuple[Solution, bool]:
    """Step from Python, so that the callback may do anything, stopping the solve included."""
    state, stopped = method.init(problem, x0, tol, max_steps), False
    while not (state.done or stopped):
        steps = state.steps
        state, _ = method.step(problem, state)
        try:
            stopped = bool(state.steps > steps) and _call_back(callback, state)
        except StopIteration:
            stopped = True
    return solution_of(problem, state), stopped


def _call_back(callback: Callable[..., Any], state: State) -> bool:
    """Call in whichever of SciPy's three conventions fits. trust-constr's may return a stop."""
    x = np.array(state.x)
    result = OptimizeResult(
        x=x, fun=float(state.value), nit=int(state.steps), constr_violation=float(state.violation)
    )
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:
        parameters = {}  # type: ignore[assignment]
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]
    if set(parameters) == {"intermediate_result"}:
        callback(intermediate_result=result)
    elif len(required) == 2:
        return bool(callback(x, result))
    else:
        callback(x)
    return False


def _result(
    solution: Solution, stopped: bool, codes: Any, translator: Translator, gradient: np.ndarray
) -> OptimizeResult:
    status, x = Status(int(solution.status)), np.array(solution.x)
    prices = [np.atleast_1d(np.array(multipliers)) for multipliers in solution.multipliers]
    # SLSQP lists the multipliers of equalities first.
    flat, equality = np.concatenate([[], *prices]), np.concatenate([[], *translator.equalities]) > 0
    message = "Optimization terminated successfully" if status == Status.SOLVED else status.message
    return OptimizeResult(
        x=x,
        fun=float(solution.value),
        jac=gradient,
        success=status == Status.SOLVED and not stopped,
        status=_STOPPED if stopped else codes.get(status, _OTHER_CODES + status.value),
        message="`callback` raised `StopIteration`." if stopped else message,
        nit=int(solution.steps),
        nfev=translator.calls or int(solution.evaluations.function),
        njev=int(solution.evaluations.gradient),
        nhev=int(solution.evaluations.hessian),
        multipliers=np.concatenate([flat[equality], flat[~equality]]),
        v=[-multipliers for multipliers in prices],
        constr_violation=float(solution.violation),
        optimality=float(solution.stationarity),
    )
