"""`solve`: its arguments, and its result in the user's structure."""

from typing import Any, get_args

from jax import Array

from jaxopt_sqp.algebra.execute import Apart, Audited, Stepwise, execute
from jaxopt_sqp.algebra.form import Algebra, Form
from jaxopt_sqp.backend import flow, mode
from jaxopt_sqp.backend.arrays import PyTree, beneath, is_concrete
from jaxopt_sqp.backend.mode import Execution
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.driver import Options, blank_result, drive
from jaxopt_sqp.methods.default import Default, default_for
from jaxopt_sqp.methods.iterate import Request
from jaxopt_sqp.methods.method import Method, flatten_request, prepare
from jaxopt_sqp.problem.carried import Carried, holds_carried, restored
from jaxopt_sqp.problem.normalise import without_idle_bounds
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.progress import Callback
from jaxopt_sqp.sensitivity.ending import Ending, obstacle_of, warn_of, with_doubt
from jaxopt_sqp.sensitivity.tangents import with_derivatives


@on_device_of_arguments
def solve(
    problem: Statement,
    x0: PyTree,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    *,
    verbose: bool = False,
    callback: Callback | None = None,
    smoothing: float | None = None,
    execution: Execution = "auto",
    algebra: Algebra = "auto",
) -> Solution:
    """Find a local minimum of the problem. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: what to solve.
        x0: the start, a pytree of arrays whose dtype is that of the whole computation. An
            earlier `Solution` gives a warm start from its point and multipliers.
        method: None chooses by cost: `SQP()` for small formulas, `InteriorPoint()` for sparse
            and control problems, and `SQP` with `BFGS()` or `LBFGS()` if a Hessian costs too much.
        tol: the tolerance of the KKT test. None is 1e-8 in float64 (1e-6 with finite
            differences) and 1e-4 in float32.
        max_steps: None is the method's own limit, which is 1,000 for `SQP`, or 10,000 with
            `LBFGS()`.
        history: whether to record every iterate in `Solution.history`.
        verbose: whether to print what was chosen, and a line for each step as it is taken.
        callback: called with the `State` after each step, outside `jit` only. If it returns True
            or raises `StopIteration`, the solve ends as `STOPPED` with the best point so far.
        smoothing: a barrier parameter, in the objective's units. It leaves the solution as it is
            and smooths its derivative, which is otherwise zero at a vertex.
        execution: "stepwise" runs the solver on NumPy and compiles only the problem's functions.
            "compiled" makes one XLA program of it all. "auto" compiles under a transformation, on
            an accelerator, and once a problem has come back often enough to pay for it.
            "unfused" compiles without the CPU's fused kernel, and "vectorised" advances a batch in
            lockstep, as "auto" does under a transformation on an accelerator.
        algebra: "dense" or "sparse" matrices. "auto" keeps a `ControlProblem` by stage, and is
            sparse from 100 variables if the derivatives are.
    """
    checked = Default() if method is None else method
    problem, request = prepare(problem, x0, checked, tol, max_steps, recorded=bool(history))
    if method is None:
        watched, unlimited = bool(history or verbose), max_steps is None and not history
        method = default_for(problem, request.max_steps, watched, unlimited)
    for name, value, kind in ("execution", execution, Execution), ("algebra", algebra, Algebra):
        if value not in get_args(kind):
            raise ValueError(f"`{name}` must be one of {get_args(kind)}, not {value!r}.")
    if history and not is_concrete(request.max_steps):
        raise ValueError("With history=True, `max_steps` sets a shape, so it cannot be traced.")
    if smoothing is not None and is_concrete(smoothing) and not smoothing > 0:
        raise ValueError(f"`smoothing` must be positive or None, but is {smoothing}.")
    if callback is not None:
        _check_callback(callback, execution, (problem, request))
        execution = "stepwise"
    rows = int(request.max_steps) + 1 if history else 0
    options = Options(method, rows, bool(verbose))
    given = (
        without_idle_bounds(problem),
        request.x,
        request,
        smoothing,
        callback and Carried(callback),
    )
    plain = not (history or verbose or method._returns_its_last())
    solution, obstacle = execute(
        _solve,
        options,
        *given,
        execution=execution,
        algebra=algebra,
        repeatable=not verbose,
        apart=Apart(_numbers, _derivatives, _blank if plain else None),
    )
    if (under := beneath(solution.value)) and under.differentiated:
        warn_of(obstacle)
    return restored(solution) if holds_carried(request.x) and not holds_carried(x0) else solution


def _check_callback(callback: object, execution: Execution, given: PyTree) -> None:
    if not callable(callback):
        raise TypeError(f"`callback` must be a function of the State, but is {callback!r}.")
    if execution not in ("auto", "stepwise") or not (mode.is_direct() and is_concrete(given)):
        raise ValueError(
            "`callback` needs a stepwise solve, so it cannot be compiled or run under `jit`, "
            "`vmap` or `grad`. There, use verbose=True, or the method's own `init` and `step`."
        )


def _solve(options: Options, form: Form, request: Request, *more: Any) -> Audited:
    found = _numbers(options, *flow.frozen((form, request)), *more)
    return found._replace(result=_derivatives(None, form, found.result, request, *more))


def _numbers(options: Options, form: Form, request: Request, _: object, callback: Any) -> Audited:
    request = flatten_request(form, request)
    run, unfinished = drive(options, callback and callback.value, form, request)
    return Audited((run.solution, run.ending), run.agreed, unfinished)


def _blank(options: Options, form: Form, *_: PyTree) -> tuple[Solution, Ending]:
    return blank_result(form)


def _derivatives(
    stepwise: Stepwise | None,
    form: Form,
    found: tuple[Solution, Ending],
    request: Request,
    smoothing: Array | None,
    _: object,
) -> tuple[Solution, Array]:
    flat, doubt = with_derivatives(form, *found, form.number(request.tol), smoothing, stepwise)
    return _structured(form, flat), with_doubt(obstacle_of(*found), doubt)


def _structured(form: Form, flat: Solution) -> Solution:
    history = flat.history and flat.history._replace(x=form.functions.variables(flat.history.x))
    structured = {
        "x": form.functions.variables(flat.x),
        "multipliers": form.functions.by_constraint(flat.multipliers),
        "bound_multipliers": form.functions.variables(flat.bound_multipliers),
        "history": history,
    }
    return Solution(**vars(flat) | structured)
