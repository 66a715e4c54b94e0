"""The one loop around every method: termination, the best point, and history."""

from functools import partial
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_sqp.backend.arrays import finite_or_zero, norm, select, solver_settings
from jaxopt_sqp.backend.eager import call_jitted
from jaxopt_sqp.backend.kernel import Execution, fuse_loop
from jaxopt_sqp.backend.tracing import is_concrete
from jaxopt_sqp.methods.iterate import Iterate, Request
from jaxopt_sqp.methods.method import Method, State, flatten_request, prepare
from jaxopt_sqp.methods.sqp import SQP
from jaxopt_sqp.problem.black_box import original_errors
from jaxopt_sqp.problem.flatten import flatten, normalise
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.problem.kkt import Check
from jaxopt_sqp.problem.problem import Problem, Statement
from jaxopt_sqp.problem.solution import History, Solution, Status
from jaxopt_sqp.progress import print_header, print_row
from jaxopt_sqp.sensitivity import differentiable


class _Options(NamedTuple):
    """The arguments that shape the compiled program."""

    method: Method
    history_rows: int
    verbose: bool
    execution: Execution


class _Best(NamedTuple):
    x: Array
    value: Array
    check: Check


class _Loop(NamedTuple):
    iterate: Iterate
    memory: Any
    best: _Best
    history: History | None


def solve(
    problem: Statement,
    x0: Any,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    *,
    verbose: bool = False,
    smoothing: float | None = None,
    execution: Execution = "auto",
) -> Solution:
    """Find a local minimum of the problem. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: what to solve.
        x0: the start, a pytree of arrays whose dtype is that of the whole computation. An
            earlier `Solution` gives a warm start from its point and multipliers.
        method: None is `SQP()`.
        tol: the tolerance of the KKT test. None is 1e-8 in float64 (1e-6 with finite
            differences) and 1e-4 in float32.
        max_steps: None is the method's own limit, which is 1,000 for `SQP`.
        history: whether to record every iterate in `Solution.history`.
        verbose: whether to print a line for each step as it is taken.
        smoothing: a barrier parameter, in the objective's units. It leaves the solution as it is
            and smooths its derivative, which is otherwise zero at a vertex.
        execution: "auto" compiles what it can to one kernel on the CPU, and "unfused" does not.
            "vectorised" advances a batch in lockstep on the CPU too, as on an accelerator.
    """
    method = SQP() if method is None else method
    problem, request = prepare(problem, x0, method, tol, max_steps)
    if execution not in get_args(Execution):
        raise ValueError(f"`execution` must be one of {get_args(Execution)}, not {execution!r}.")
    if history and not is_concrete(request.max_steps):
        raise ValueError("With history=True, `max_steps` sets a shape, so it cannot be traced.")
    if smoothing is not None and is_concrete(smoothing) and not smoothing > 0:
        raise ValueError(f"`smoothing` must be positive or None, but is {smoothing}.")
    rows = int(request.max_steps) + 1 if history else 0
    options = _Options(method, rows, bool(verbose), execution)
    with original_errors():
        return call_jitted(_solve, options, problem, request, smoothing)


@partial(jax.jit, static_argnums=0)
def _solve(options: _Options, problem: Problem, request: Request, smoothing: Any) -> Solution:
    form, x = flatten(problem, request.x, options.execution)
    request = flatten_request(form, x, request)
    return _structured(form, differentiable(partial(_run, options), form, request, smoothing))


def solution_of(problem: Problem, state: State) -> Solution:
    """The current iterate of a method that is stepped by hand."""
    form, iterate = flatten(normalise(problem, state.x), state.x)[0], state._carry[0]
    return _structured(form, _finish(_Loop(iterate, None, _snapshot(iterate), None)))


def _structured(form: Form, flat: Solution) -> Solution:
    history = flat.history and flat.history._replace(x=form.variables(flat.history.x))
    structured = {
        "x": form.variables(flat.x),
        "multipliers": form.by_constraint(flat.multipliers),
        "bound_multipliers": form.variables(flat.bound_multipliers),
        "history": history,
    }
    return Solution(**vars(flat) | structured)


def _run(options: _Options, form: Form, request: Request) -> Solution:
    """The solution, with flat vectors."""
    form = options.method._view(form)

    def start() -> _Loop:
        iterate, memory = options.method._start(form, request)
        history, rows = None, options.history_rows
        if rows:
            first = _history_row(iterate, form.number(0))
            history = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), first)
        if options.verbose:
            print_header(iterate)
        return _Loop(iterate, memory, _snapshot(iterate), history)

    def advance(loop: _Loop) -> _Loop:
        iterate, memory, info = options.method._advance(form, loop.iterate, loop.memory)
        history = loop.history
        if history is not None:
            put = partial(lax.dynamic_update_index_in_dim, index=iterate.steps, axis=0)
            row = _history_row(iterate, norm(iterate.point.x - loop.iterate.point.x))
            recorded = jax.tree.map(put, history, row)
            history = select(iterate.steps > loop.iterate.steps, recorded, history)
        if options.verbose:
            print_row(loop.iterate, iterate, info)
        return _Loop(iterate, memory, _better(iterate, loop.best), history)

    with solver_settings():
        return fuse_loop(
            start, lambda loop: loop.iterate.running, advance, _finish, options.execution
        )


def _snapshot(iterate: Iterate) -> _Best:
    return _Best(iterate.point.x, iterate.point.value, iterate.check)


def _better(iterate: Iterate, best: _Best) -> _Best:
    """The lower of two feasible points, or else the less violated. A verdict keeps its point."""
    check, status = iterate.check, iterate.status
    lower = check.feasible & (iterate.point.value <= best.value)
    nearer = check.feasible | (check.violation <= best.check.violation)
    verdict = (status != Status.MAX_STEPS.value) & (status != Status.STALLED.value)
    better = jnp.where(best.check.feasible, lower, nearer) | verdict | jnp.isnan(best.value)
    return select(better, _snapshot(iterate), best)


def _history_row(iterate: Iterate, step_norm: Array) -> History:
    point, check = iterate.point, iterate.check
    residuals = check.violation, check.stationarity, check.complementarity
    return History(point.x, point.value, *residuals, step_norm)


def _finish(loop: _Loop) -> Solution:
    iterate, best, check, history = loop.iterate, loop.best, loop.best.check, loop.history
    if history is not None:
        rows = jnp.minimum(jnp.arange(len(history.value), dtype=jnp.int32), iterate.steps)
        history = jax.tree.map(lambda column: column[rows], history)

    def reported(number: Array) -> Array:
        return jnp.where(jnp.isnan(number), jnp.inf, number)

    return Solution(
        best.x,
        reported(best.value),
        finite_or_zero(check.multipliers),
        finite_or_zero(check.bound_multipliers),
        iterate.status,
        iterate.steps,
        iterate.evaluations,
        reported(check.violation),
        reported(check.stationarity),
        reported(check.complementarity),
        history,
    )
