"""Check the arguments of `solve`, run the method, and return the result in the user's structure."""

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
    """Find a local minimum of a problem.

    It works under `jax.jit` and `jax.vmap`. The solution can be differentiated by the problem's
    args, bounds and right-hand sides, and by any value that its functions close over. A solve that
    fails does not raise, so check `success` on the result.

    Args:
        problem: A `Problem` or a `ControlProblem`.
        x0: The start: a number, an array, a list of numbers, or a pytree of those. The whole
            computation has its dtype. An earlier `Solution` or a `State` gives a warm start from
            its point and multipliers.
        method: A method such as `SQP()`. With None, the choice follows the problem. It is `SQP()`
            for small formulas, `InteriorPoint()` for sparse and control problems, and `SQP` with
            `BFGS()` or `LBFGS()` if a Hessian costs too much. A `sum_of_squares` gets the method of
            Levenberg and Marquardt.
        tol: The tolerance of the optimality test. The default is 1e-4 in float32 and 1e-8 in
            float64, or 1e-6 in float64 with finite differences.
        max_steps: The most steps to take. The default is the method's own limit, which is 1,000 for
            `SQP`, or 10,000 with `LBFGS()`.
        history: Whether to record every iterate in `Solution.history`.
        verbose: Whether to print the choice of method, and a line for each step as it is taken.
        callback: A function that gets the `State` after each step. If it returns True or raises
            `StopIteration`, the solve ends as `STOPPED` with the best point so far. It cannot be
            used under `jit`, `vmap` or `grad`.
        smoothing: A barrier parameter in the objective's units, which smooths the solution's
            derivative and leaves the solution as it is. Without it, a solution at a vertex has a
            derivative of zero by the objective's parameters.
        execution: How the solver runs. `"stepwise"` runs it on NumPy, and compiles only the
            problem's functions. `"compiled"` makes one XLA program of the whole solve. `"auto"`
            compiles under `jit` or `vmap`, on an accelerator, and once a problem has been solved
            often enough to repay it. `"unfused"` compiles without the CPU's fused kernel.
            `"vectorised"` makes all members of a batch take each step together, as `"auto"` does on
            an accelerator.
        algebra: Whether matrices are `"dense"` or `"sparse"`. `"auto"` keeps those of a
            `ControlProblem` by stage, and uses sparse ones from 100 variables if the derivatives
            are sparse.

    Returns:
        A `Solution`, whose `x` has the structure of the start.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace one of the functions.
        ValueError: If the start is empty or not finite, the limits do not fit the shapes, an option
            is out of range, or the problem is too large for the method.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2nd edition, 2006, chapters 18 and 19.

    Examples:
        >>> import jax
        >>> import jaxopt_sqp as jsqp
        >>> def lowest(radius):
        ...     disk = jsqp.le(lambda x: x @ x, radius**2)
        ...     return jsqp.solve(jsqp.Problem(lambda x: 3 * x[0] + 4 * x[1], disk), [0.0, 0.0])
        >>> solution = lowest(5.0)
        >>> print(solution.success, solution.x.round(2))
        True [-3. -4.]
        >>> print(jax.grad(lambda radius: lowest(radius).value)(5.0).round(2))
        -5.0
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
    """Run a built-in method, or take the loop that a user's own method has been through."""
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
    """Return the solution in the user's structure with its derivative, and any obstacle to that."""
    tol = form.number(given.request.tol)
    flat, doubt = with_derivatives(form, *found, tol, given.smoothing, stepwise)
    return _structured(form, flat), with_doubt(obstacle_of(*found), doubt)


def _structured(form: Form, flat: Solution) -> Solution:
    """Return a flat solution in the structures of x and of the constraints."""
    history = flat.history and flat.history._replace(x=form.functions.variables(flat.history.x))
    structured = {
        "x": form.functions.variables(flat.x),
        "multipliers": form.functions.by_constraint(flat.multipliers),
        "bound_multipliers": form.functions.variables(flat.bound_multipliers),
        "history": history,
    }
    return Solution(**vars(flat) | structured)
