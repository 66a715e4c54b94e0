"""The one loop around every method, and the second try of a default that has failed."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import PyTree, count, flag, select
from jaxopt_sqp.methods.iterate import Iterate, Request
from jaxopt_sqp.methods.loop import End, Loop, joined
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.methods.nonsmooth.smoothing import as_smoothed
from jaxopt_sqp.methods.nonsmooth.takeover import Stepper, Takeover
from jaxopt_sqp.optimality.audit import agrees, upheld
from jaxopt_sqp.optimality.conflict import is_linear
from jaxopt_sqp.problem.solution import Evaluations, Solution, Status
from jaxopt_sqp.problem.units import Units
from jaxopt_sqp.progress import Callback, print_start, print_step, showing_steps, stops
from jaxopt_sqp.sensitivity.ending import Ending
from jaxopt_sqp.traces.kernel.primitive import fuse_loop


class Options(NamedTuple):
    """The arguments that shape the compiled program."""

    method: Method
    history_rows: int
    verbose: bool


class Run(NamedTuple):
    solution: Solution  # with flat vectors
    ending: Ending
    agreed: Array  # whether JAX agrees on the numbers of its verdict


def drive(
    options: Options, callback: Callback | None, stated: Form, request: Request
) -> tuple[Run, Array]:
    """The run, and whether it has left out a further try that only a stepwise run can make."""
    cold = request.multipliers is None
    choice = options.method._chosen(stated, warm=not cold)
    run = partial(_run_method, options, callback, stated)
    own = request if choice.steps is None else request._replace(max_steps=count(choice.steps))
    found = run(choice.method, choice.reason, own, count(0))
    first = found.solution
    left = request.max_steps - (0 if choice.steps else first.steps)

    def has(*statuses: Status) -> Array:
        return reduce(xp.logical_or, (first.status == status.value for status in statuses))

    def followed_by(second: Method | None, x: Array, steps: Array) -> Run:
        if second is None:
            return found
        again = request._replace(x=x, max_steps=steps)
        later = run(second, "the first choice has failed", again, first.steps)
        solution, kept = joined(first, later.solution)
        return select(kept, found, later)._replace(solution=solution)

    failed = has(Status.MAX_STEPS, Status.STALLED, Status.INFEASIBLE) & (left > 0)
    if choice.other is not None:
        # No start can mend a conflict among linear constraints.
        final = has(Status.INFEASIBLE) & is_linear(stated, first.multipliers)
        if mode.is_stepwise() and failed and not final:
            most = xp.minimum(left, choice.other[1])
            return followed_by(choice.other[0], request.x, most), flag(False)
        return found, failed & ~final

    # A model cannot tell whether a start that is stationary is a saddle.
    doubtful = has(Status.UNBOUNDED) | (has(Status.SOLVED) & (first.steps == 0) & cold)
    due, x = failed | (doubtful & (left > 0)), xp.where(has(Status.MAX_STEPS), first.x, request.x)
    if mode.is_stepwise():
        return followed_by(choice.second(), x, left) if due else found, flag(False)
    if (second := choice.second()) is None:
        return found, flag(False)
    # Under `vmap` every member takes both branches, so those that are not due get no step.
    retry = partial(followed_by, second, x, xp.where(due, left, 0))
    return flow.cond(due, retry, lambda: found), flag(False)


def _run_method(
    options: Options,
    callback: Callback | None,
    stated: Form,
    method: Method,
    reason: str,
    request: Request,
    earlier: Array,
) -> Run:
    """After some `earlier` steps by another."""
    form = method._prepared(stated)
    takeover = Takeover.of(method, form)

    def start() -> Loop:
        iterate, memory = method._begin(form, request)
        if options.verbose:
            print_start(method, reason, form, iterate)
        loop = Loop.at(iterate, memory, options.history_rows)
        return loop._replace(crossings=count(0)) if takeover else loop

    def advance(step: Stepper, loop: Loop) -> Loop:
        iterate, memory, info = step(loop.iterate, loop.memory)
        show(iterate)
        new = loop.after(iterate, memory, keeps_last=method._returns_its_last())
        if callback is not None and iterate.steps > loop.iterate.steps:
            counted = iterate._replace(steps=earlier + iterate.steps)
            new = new.stopped() if stops(callback, form, counted) else new
        if options.verbose:
            print_step(loop.iterate, new.iterate, info)
        return new

    def repeat(loop: Loop) -> Loop:
        new = advance(partial(method._take, form), loop)
        return takeover.with_crossings(loop, new) if takeover else new

    def finish(loop: Loop) -> tuple[End, Ending]:
        def as_it_is() -> End:
            return End(loop.solution(), flag(True), method._claim(form, loop.iterate, loop.memory))

        end = takeover.finish(loop, advance, as_it_is) if takeover else as_it_is()
        return end, _ending(stated, loop.iterate, end.smooth, method._last_subproblem(loop.memory))

    with showing_steps(not options.verbose) as show:
        end, ending = fuse_loop(start, lambda loop: loop.running, repeat, finish)
    solution, _, claim = end
    invalid = solution.status == Status.INVALID_INPUT.value
    agreed = agrees(stated, claim, method._from_jax(form)) | invalid
    return Run(replace(solution, status=upheld(solution.status, agreed)), ending, agreed)


def _ending(stated: Form, iterate: Iterate, smooth: Array, subproblem: PyTree) -> Ending:
    """It has the same structure after every method, whether or not that smoothed any kinks."""
    scale, noise, widths = iterate.units
    widths = widths or stated.functions.widths
    units = Units(scale, None if iterate.units.step is None else noise, widths)
    return Ending(units, smooth, subproblem, widths and as_smoothed(iterate).x - iterate.x)


def blank_result(form: Form) -> tuple[Solution, Ending]:
    """With the shapes of a result that has no history and no subproblem."""
    x, number, whole = form.scale, form.number(0), count(0)
    widths = form.functions.widths
    counts, residuals = Evaluations(whole, whole, whole), (number, number, number)
    solution = Solution(
        x, number, form.limits.low, x, whole, whole, counts, *residuals, None, number
    )
    return solution, Ending(Units(x, None, widths), flag(True), None, widths and x)
