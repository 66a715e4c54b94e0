"""`solve`: its arguments, and its result in the user's structure."""

from typing import Any, NamedTuple, get_args

import jax
from jax import Array
from jax.tree_util import PyTreeDef

from jaxopt_sqp.algebra.execute import Apart, Audited, Stepwise, execute, running_as
from jaxopt_sqp.algebra.form import Algebra, Form
from jaxopt_sqp.backend import flow, mode
from jaxopt_sqp.backend.arrays import PyTree, beneath, flag, is_concrete
from jaxopt_sqp.backend.mode import Execution
from jaxopt_sqp.backend.runner import meter
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.driver import Run, blank_result, drive
from jaxopt_sqp.findings import findings_of
from jaxopt_sqp.methods.default import Default, default_for
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import Request
from jaxopt_sqp.methods.loop import Loop
from jaxopt_sqp.methods.method import Method, flatten_request, prepare, with_x, x_of
from jaxopt_sqp.parts.settings import in_dtype
from jaxopt_sqp.problem.carried import Carried, as_given
from jaxopt_sqp.problem.excess import without_excess
from jaxopt_sqp.problem.normalise import without_idle_bounds
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Solution
from jaxopt_sqp.progress import Callback, Watching
from jaxopt_sqp.sensitivity.ending import Termination, obstacle_of, warn_of, with_doubt
from jaxopt_sqp.sensitivity.tangents import with_derivatives
from jaxopt_sqp.stepping import run_by_steps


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
            A `sum_of_squares` gets Levenberg and Marquardt's method.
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
    statement, checked = problem, Default() if method is None else method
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
        _check_callback(callback, execution, (problem, request, method))
        execution = "stepwise"
    watching = Watching(int(request.max_steps) + 1 if history else 0, bool(verbose))
    watcher = callback and Carried(callback)
    if method._is_built_in():
        structure, leaves = in_dtype(method, request.x)
        problem, given = without_idle_bounds(problem), _Given(request, smoothing, leaves, watcher)
    else:
        start = with_x(x0, without_excess(request.x))
        with running_as(execution, algebra):
            compiled, watched_by = (
                execution not in ("auto", "stepwise"),
                watching._replace(callback=watcher),
            )
            loop = run_by_steps(method, statement, problem, start, request, watched_by, compiled)
        structure, given = None, _Given(request, smoothing, [], None, loop)
    returns_its_last = isinstance(method, FlatMethod) and method._returns_its_last()
    plain = not (history or verbose or returns_its_last)
    solution, obstacle, *findings = execute(
        _solve,
        (structure, watching),
        problem,
        request.x,
        given,
        execution=execution,
        algebra=algebra,
        repeatable=not verbose,
        apart=Apart(_numbers, _derivatives, _blank if plain else None),
    )
    if (under := beneath(solution.value)) and under.differentiated:
        warn_of(obstacle)
    solution = as_given(solution, x_of(x0))
    return solution._with_findings(findings[0].value) if findings else solution


def _check_callback(callback: object, execution: Execution, given: PyTree) -> None:
    if not callable(callback):
        raise TypeError(f"`callback` must be a function of the State, but is {callback!r}.")
    if execution not in ("auto", "stepwise") or not (mode.is_direct() and is_concrete(given)):
        raise ValueError(
            "`callback` needs a stepwise solve, so it cannot be compiled or run under `jit`, "
            "`vmap` or `grad`. There, use verbose=True, or the method's own `init` and `step`."
        )


# What shapes the compiled program: the structure of a built-in method, and how it is watched.
_Options = tuple[PyTreeDef | None, Watching]


class _Given(NamedTuple):
    """The arguments that do not shape the compiled program."""

    request: Request
    smoothing: Any
    settings: list[Array]  # the leaves of a built-in method
    callback: Any
    loop: Loop | None = None  # that a user's own method has been through already


def _solve(options: _Options, form: Form, given: _Given) -> Audited:
    """Return the solution and any obstacle to its derivative. A stepwise run adds its findings."""
    found, run = _driven(options, *flow.frozen((form, given)))
    result: tuple[Any, ...] = _derivatives(None, form, found.result, given)
    if run is not None and run.seen is not None and meter.get() is None:  # a batch would lose them
        request = flatten_request(form, given.request)
        result += (Carried(findings_of(form, request, run.solution, *run.seen)),)
    return found._replace(result=result)


def _numbers(options: _Options, form: Form, given: _Given) -> Audited:
    """Return the flat solution and how it ended, without derivatives."""
    return _driven(options, form, given)[0]


def _driven(options: _Options, form: Form, given: _Given) -> tuple[Audited, Run | None]:
    if given.loop is not None:
        last = given.loop.iterate
        ending = Termination(last.units, flag(True), None, last.offset)
        return Audited((given.loop.solution(form), ending), flag(True)), None
    method = jax.tree.unflatten(options[0], given.settings)
    watching, request = options[1]._replace(callback=given.callback), given.request
    run, unfinished = drive(method, watching, form, flatten_request(form, request))
    return Audited((run.solution, run.ending), run.agreed, unfinished), run


def _blank(options: _Options, form: Form, given: _Given) -> tuple[Solution, Termination]:
    return blank_result(form)


def _derivatives(
    stepwise: Stepwise | None, form: Form, found: tuple[Solution, Termination], given: _Given
) -> tuple[Solution, Array]:
    tol = form.number(given.request.tol)
    flat, doubt = with_derivatives(form, *found, tol, given.smoothing, stepwise)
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
