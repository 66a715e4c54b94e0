"""Run a built-in method to its end, and then any second method that is due.

A second method is due if the default's first choice has failed, or as the next of a `chain` or a
`fallback`. A *form* is the problem as flat functions and limits. The `stated` form is in the user's
units, and each method takes a view of it with its own kind of matrices.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import count, flag, select
from jaxopt_sqp.methods.compose import Succession
from jaxopt_sqp.methods.default import Default
from jaxopt_sqp.methods.flat import FlatMethod
from jaxopt_sqp.methods.iterate import Iterate, Request
from jaxopt_sqp.methods.loop import End, Loop, joined
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.methods.nonsmooth.takeover import Stepper, Takeover
from jaxopt_sqp.methods.record import Record
from jaxopt_sqp.optimality.audit import agrees, upheld
from jaxopt_sqp.optimality.conflict import is_linear
from jaxopt_sqp.problem.diagnosis import Details
from jaxopt_sqp.problem.point import Units
from jaxopt_sqp.problem.solution import Evaluations, Solution, Status
from jaxopt_sqp.progress import Watching, showing_steps
from jaxopt_sqp.sensitivity.ending import Termination
from jaxopt_sqp.traces.kernel.primitive import fuse_loop


class Run(NamedTuple):
    """The result of running one method, or several in a row."""

    solution: Solution  # with flat vectors
    ending: Termination
    agreed: Array  # whether JAX's own numbers agree with those behind the status
    last: tuple[Array, Array]  # x and the multipliers, from which another method could go on
    # In a stepwise run: the method's own form and its last iterate, which `findings.py` examines.
    seen: tuple[Form, Iterate] | None = None


def drive(method: Method, watching: Watching, stated: Form, request: Request) -> tuple[Run, Array]:
    """Run a method, and return the result and whether a second try is still due.

    A compiled run leaves out some second tries, because compiling them would double its cost.
    """
    if isinstance(method, Default):
        return _run_default(method, watching, stated, request)
    return _run(method, watching, stated, request), flag(False)


def _run_default(
    default: Default, watching: Watching, stated: Form, request: Request
) -> tuple[Run, Array]:
    """Run the method that suits the problem, and a second one if the first fails."""
    cold = request.multipliers is None
    choice = default.chosen(stated, warm=not cold)
    own = request if choice.steps is None else request._replace(max_steps=count(choice.steps))
    found = _run(choice.method, watching._replace(reason=choice.reason), stated, own)
    first, watching = found.solution, watching._replace(reason="the first choice has failed")
    left = request.max_steps - (0 if choice.steps else first.steps)

    def has(*statuses: Status) -> Array:
        return reduce(xp.logical_or, (first.status == status.value for status in statuses))

    failed = has(Status.MAX_STEPS, Status.STALLED, Status.INFEASIBLE) & (left > 0)
    if choice.other is not None:
        # No start can mend a conflict among linear constraints.
        due = failed & ~(has(Status.INFEASIBLE) & is_linear(stated, first.multipliers))
        if not mode.is_stepwise():
            return found, due
        other, most = choice.other
        again = request._replace(max_steps=xp.minimum(left, most))
        return _followed_by(found, due, lambda: other, watching, stated, again), flag(False)

    # A quasi-Newton model cannot tell whether a stationary start is a saddle.
    doubtful = has(Status.UNBOUNDED) | (has(Status.SOLVED) & (first.steps == 0) & cold)
    due, x = failed | (doubtful & (left > 0)), xp.where(has(Status.MAX_STEPS), first.x, request.x)
    again = request._replace(x=x, max_steps=left)
    return _followed_by(found, due, choice.second, watching, stated, again), flag(False)


def _run(
    method: Method, watching: Watching, stated: Form, request: Request, final: bool = True
) -> Run:
    """Run a method, or the methods of a `chain` or a `fallback` in turn.

    Only the `final` method may hand a kink that cannot be smoothed to the bundle method.
    """
    if not isinstance(method, Succession):
        assert isinstance(method, FlatMethod)
        return _run_loop(method, watching, stated, request, final)
    for later in method.second._nested():  # so that one which cannot serve is refused at once
        if isinstance(later, FlatMethod):
            later._view(stated)
    share = request._replace(max_steps=method._share(request.max_steps))
    found = _run(method.first, watching, stated, share, final=False)
    left = request.max_steps - found.solution.steps
    due, again = (
        method._goes_on(found.solution.status) & (left > 0),
        Request(*found.last, request.tol, left),
    )
    watching = watching._replace(reason="the method before it has ended")
    return _followed_by(found, due, lambda: method.second, watching, stated, again, final)


def _followed_by(
    found: Run,
    due: Array,
    choose: Callable[[], Method | None],
    watching: Watching,
    stated: Form,
    request: Request,
    final: bool = True,
) -> Run:
    """Return the run that was `found`, joined with that of a second method if one is `due`."""
    if (mode.is_stepwise() and not due) or (second := choose()) is None:
        return found

    def both() -> Run:
        # Under `vmap` every member takes both branches, so those that are not due get no step.
        own = request._replace(max_steps=xp.where(due, request.max_steps, 0))
        later = _run(second, watching.after(found.solution.steps), stated, own, final)
        solution, kept = joined(found.solution, later.solution)
        return select(kept, found, later)._replace(solution=solution, last=later.last)

    return flow.cond(due, both, lambda: found)


def _run_loop(
    method: FlatMethod, watching: Watching, stated: Form, request: Request, final: bool
) -> Run:
    """Run one method's loop, and check its last point against JAX's own values and derivatives."""
    form = method._view(stated).with_constants()
    takeover = Takeover.of(method, form) if final else None

    def start() -> Loop:
        iterate, memory = method._begin(form, request)
        loop = watching.start(method, form, iterate, memory)
        return loop._replace(crossings=count(0)) if takeover else loop

    def advance(step: Stepper, loop: Loop) -> Loop:
        iterate, memory, info = step(loop.iterate, loop.memory)
        show(iterate)
        return watching.step(
            form, loop, loop.after(iterate, memory, method._returns_its_last()), info
        )

    def repeat(loop: Loop) -> Loop:
        new = advance(partial(method._take, form), loop)
        return takeover.with_crossings(loop, new) if takeover else new

    def finish(loop: Loop) -> tuple[End, Termination, tuple[Array, Array], Any]:
        def as_it_is() -> End:
            return End(
                loop.solution(form), flag(True), method._claim(form, loop.iterate, loop.memory)
            )

        end = takeover.finish(loop, advance, as_it_is) if takeover else as_it_is()
        last, subproblem = Record.of(stated, loop.iterate), method._last_subproblem(loop.memory)
        proof = last.status == Status.INFEASIBLE.value  # its multipliers then weigh a conflict
        estimates = xp.where(proof, 0, last.check.multipliers)
        return (
            end,
            Termination(last.units, end.smooth, subproblem, last.offset),
            (last.x, estimates),
            (form, loop.iterate) if mode.is_stepwise() else None,
        )

    with showing_steps(not watching.verbose) as show:
        (solution, _, claim), ending, last, seen = fuse_loop(
            start, lambda a: a.running, repeat, finish
        )
    invalid = solution.status == Status.INVALID_INPUT.value
    agreed = agrees(stated, claim, form.from_jax) | invalid
    return Run(
        replace(solution, status=upheld(solution.status, agreed)), ending, agreed, last, seen
    )


def blank_result(form: Form) -> tuple[Solution, Termination]:
    """Return zeros in the shapes of a result that has no history and no subproblem."""
    x, number, whole = form.scale, form.number(0), count(0)
    widths = form.functions.widths
    counts, residuals = Evaluations(whole, whole, whole), (number, number, number)
    details = Details(form.limits.low, form.limits.low, xp.zeros(form.m + 1, form.dtype))
    solution = Solution(
        x, number, form.limits.low, x, whole, whole, counts, *residuals, None, number, details
    )
    return solution, Termination(Units(x, None, widths), flag(True), None, widths and x)
