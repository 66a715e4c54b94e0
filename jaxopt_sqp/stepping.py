"""The loop around a user's own method, which calls its `init` and `step`.

Nothing that a state says is taken on trust. If its point is not the one that our KKT test last saw,
on this very problem, the test is made again.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxopt_sqp.algebra.execute import execute_part
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import PyTree, count, flag, is_concrete, same_types
from jaxopt_sqp.methods.follower import Follower
from jaxopt_sqp.methods.iterate import Info, Request, add, first_status
from jaxopt_sqp.methods.loop import Loop
from jaxopt_sqp.methods.method import Method, State, checked_state, flatten_request
from jaxopt_sqp.methods.record import Record, checksum_of
from jaxopt_sqp.optimality.audit import agrees, upheld
from jaxopt_sqp.problem.inputs import read_start
from jaxopt_sqp.problem.normalise import completed
from jaxopt_sqp.problem.problem import Problem, Statement
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.progress import Watching
from jaxopt_sqp.traces.kernel.primitive import fuse

# Some calls of `step` count as no step. A method gets this many, besides one for each step.
SPARE_CALLS = 100


class _Seen(NamedTuple):
    """All that the loop reads of a state."""

    request: Request
    status: Array
    steps: Array
    done: Array
    record: Record | None
    restoring: Array


def run_by_steps(
    method: Method,
    statement: Statement,
    problem: Problem,
    start: PyTree,
    request: Request,
    watching: Watching,
    compiled: bool,
) -> Loop:
    """The last loop, whose iterate is a `Record`. `problem` is the normalised `statement`."""
    name, tol, max_steps = type(method).__name__, request.tol, request.max_steps
    options, callback = (watching._replace(callback=None), name), watching.callback

    def watch(loop: Loop | None, state: State, restoring: Array) -> tuple[Array, Loop, State]:
        state = jax.tree.map(lambda a: a if is_concrete(a) else lax.stop_gradient(a), state)
        x, record = (
            completed(statement, read_start(state.x, finite=False), exact=True),
            state._carry and state._carry.record,
        )
        if jax.tree.map(np.shape, x) != (shapes := jax.tree.map(np.shape, request.x)):
            raise ValueError(f"The x of a state from {name} must be like the start, {shapes}.")
        own = request._replace(x=x, multipliers=state.multipliers)
        seen = _Seen(own, state.status, state.steps, state.done, record, restoring)
        return *execute_part(_watch, options, problem, request.x, loop, seen, callback), state

    def advance(last: tuple[Array, Loop, State]) -> tuple[Array, Loop, State]:
        result = method.step(statement, last[2])
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Info)):
            raise TypeError(f"`{name}.step` must return a pair of a State and an Info.")
        state = checked_state(result[0], f"The first result of `{name}.step`")
        return watch(last[1], state, result[1].restoring)

    first = method.init(statement, start, tol, max_steps)
    last = watch(None, checked_state(first, f"The result of `{name}.init`"), flag(False))
    while not compiled and is_concrete(last[0]):
        if not last[0]:
            return last[1]
        last = advance(last)
    return lax.while_loop(lambda last: last[0], advance, last)[1]


def _watch(
    options: tuple[Watching, str], form: Form, loop: Loop | None, seen: _Seen, callback: Any
) -> tuple[Array, Loop]:
    """Whether to go on, and the loop after a state. The loop's memory counts the calls."""
    watching = options[0]._replace(callback=callback)
    if loop is None:
        new = watching.start(options[1], form, _record_of(form, seen, None, count(0)), count(0))
        return new.running, new
    calls = loop.memory + 1
    record = _record_of(form, seen, loop.iterate, calls)
    info = Info(abs(record.x - loop.iterate.x).max(), xp.asarray(seen.restoring), {})
    new = watching.step(form, loop, loop.after(record, calls, keeps_last=False), info)
    return new.running, new


def _record_of(form: Form, seen: _Seen, before: Record | None, calls: Array) -> Record:
    """What our test says of a state's point, with a status that says whether to go on."""
    request, own, checksum = flatten_request(form, seen.request), seen.record, checksum_of(form)

    def test() -> Record:
        judge = Follower()
        view = judge._view(form)
        iterate, memory = fuse(lambda: judge._begin(view, request))
        status = upheld(iterate.status, agrees(view, judge._claim(view, iterate, memory)))
        found = Record.of(form, iterate._replace(status=status), checksum)
        earlier = own or before
        spent = (
            found.evaluations if earlier is None else add(earlier.evaluations, found.evaluations)
        )
        return found._replace(evaluations=spent)

    if own is None or not same_types((own.x, own.check.multipliers), request[:2]):
        intact, record = flag(False), test()
    else:
        intact = own.is_at(form, request) & xp.array_equal(checksum, own.checksum)
        intact = intact & (own.tol <= request.tol)
        record = flow.cond(intact, lambda: own, test)

    # A method that has ended at another point, or on another problem, goes on from this one.
    stale = flag(False) if own is None else ~intact & ~own.running
    steps, done = xp.minimum(count(seen.steps), request.max_steps), xp.asarray(seen.done) & ~stale
    spent = (steps >= request.max_steps) | (calls - SPARE_CALLS > request.max_steps)
    failed = (record.status == Status.NON_FINITE.value) | (
        record.status == Status.INVALID_INPUT.value
    )
    tested = xp.where(failed & (calls > 0), Status.STALLED.value, record.status)
    given = first_status(
        (done & (seen.status == Status.STOPPED.value), Status.STOPPED),
        (done & (seen.status != Status.MAX_STEPS.value), Status.STALLED),
    )
    # A method may go on from a verdict of its own, as one in a chain does.
    status = xp.where(intact & ~done & ~spent, Status.MAX_STEPS.value, tested)
    status = xp.where(status == Status.MAX_STEPS.value, given, status)
    limit = xp.where(done | spent, steps, request.max_steps)
    return record._replace(status=count(status), steps=steps, max_steps=limit)
