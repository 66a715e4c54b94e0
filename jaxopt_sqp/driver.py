"""The one loop around every method, and the second try of a default that has failed."""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import PyTree, count, flag, select
from jaxopt_sqp.methods.iterate import Request
from jaxopt_sqp.methods.loop import End, Loop, joined
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.methods.nonsmooth.takeover import Stepper, Takeover
from jaxopt_sqp.optimality.audit import agrees, upheld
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


def drive(
    options: Options, callback: Callback | None, stated: Form, request: Request
) -> tuple[Solution, Ending, Array]:
    """The solution with flat vectors, and whether JAX agrees on the numbers of its verdict."""
    cold = request.multipliers is None
    choice = options.method._chosen(stated, warm=not cold)
    run = partial(_run_method, options, callback, stated)
    own = request if choice.steps is None else request._replace(max_steps=count(choice.steps))
    found = run(choice.method, choice.reason, own, count(0))
    first, left = found[0], request.max_steps - (0 if choice.steps else found[0].steps)

    def has(*statuses: Status) -> Array:
        return reduce(xp.logical_or, (first.status == status.value for status in statuses))

    # A model cannot tell whether a start that is stationary is a saddle.
    due = ~has(Status.SOLVED, Status.STOPPED, Status.INVALID_INPUT, Status.NON_FINITE)
    due = (due | (has(Status.SOLVED) & (first.steps == 0) & cold)) & (left > 0)

    def try_second(second: Method | None) -> tuple[Solution, Ending, Array]:
        if second is None:
            return found
        # Under `vmap` every member comes here, so those that are not due take no step.
        x = xp.where(has(Status.MAX_STEPS), first.x, request.x)
        again = request._replace(x=x, max_steps=xp.where(due, left, 0))
        later = run(second, "the first choice has failed", again, first.steps)
        solution, kept = joined(first, later[0])
        return solution, *select(kept, found[1:], later[1:])

    if mode.is_stepwise():
        return try_second(choice.second()) if due else found
    second = choice.second()
    return found if second is None else flow.cond(due, partial(try_second, second), lambda: found)


def _run_method(
    options: Options,
    callback: Callback | None,
    stated: Form,
    method: Method,
    reason: str,
    request: Request,
    earlier: Array,
) -> tuple[Solution, Ending, Array]:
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

    def finish(loop: Loop) -> tuple[End, Units, PyTree]:
        def as_it_is() -> End:
            return End(loop.solution(), flag(True), method._claim(form, loop.iterate, loop.memory))

        end = takeover.finish(loop, advance, as_it_is) if takeover else as_it_is()
        return end, loop.iterate.units, method._last_subproblem(loop.memory)

    with showing_steps(not options.verbose) as show:
        end, units, subproblem = fuse_loop(start, lambda loop: loop.running, repeat, finish)
    solution, smooth, claim = end
    invalid = solution.status == Status.INVALID_INPUT.value
    agreed = agrees(stated, claim, method._from_jax(form)) | invalid
    ending = Ending(Units(units.scale) if units.step is None else units, smooth, subproblem)
    return replace(solution, status=upheld(solution.status, agreed)), ending, agreed


def blank_result(form: Form) -> tuple[Solution, Ending]:
    """With the shapes of a result that has no history and no subproblem."""
    x, number, whole = form.scale, form.number(0), count(0)
    counts, residuals = Evaluations(whole, whole, whole), (number, number, number)
    solution = Solution(
        x, number, form.limits.low, x, whole, whole, counts, *residuals, None, number
    )
    return solution, Ending(Units(x), flag(True))
