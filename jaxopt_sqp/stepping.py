"""The loop that `solve` runs around a user's own method, by calling its `init` and `step`.

The loop does not trust a state's claim of success. A state carries a `Record` of the library's last
KKT test. Unless that test was made at the state's point and on this very problem, it is made again.
A *form* is the problem's functions and limits on flat vectors.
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

# A call of `step` need not raise the state's count of steps. So that the loop always ends, a method
# gets only this many calls beyond `max_steps`.
SPARE_CALLS = 100


class _Seen(NamedTuple):
    """The parts of a user's `State` and `Info` that the loop reads."""

    request: Request  # the state's x and multipliers, with the solve's tolerance and step limit
    status: Array
    steps: Array
    done: Array
    record: Record | None  # the last KKT test that the state carries, if any
    restoring: Array  # whether the step only sought feasibility


def run_by_steps(
    method: Method,
    statement: Statement,
    problem: Problem,
    start: PyTree,
    request: Request,
    watching: Watching,
    compiled: bool,
) -> Loop:
    """Run a user's method to its end, and return the final `Loop`, whose iterate is a `Record`.

    The method is given `statement`, which is the problem as the user wrote it. `problem` is the
    same problem after `normalise`. The loop runs in Python for as long as its condition is
    concrete, unless `compiled` is set, and otherwise it is a `lax.while_loop`.
    """
    name, tol, max_steps = type(method).__name__, request.tol, request.max_steps
    options, callback = (watching._replace(callback=None), name), watching.callback

    def watch(loop: Loop | None, state: State, restoring: Array) -> tuple[Array, Loop, State]:
        """Check a state, and return whether to go on, the updated loop, and the state."""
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
    """Record and report a state, and return whether to go on, with the updated loop.

    `loop` is None for the first state. The loop's `memory` counts the calls of `step`. `options`
    holds the settings for reporting progress, and the method's name.
    """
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
    """Return the KKT test of a state's point, with a status and a limit that say whether to go on.

    `before` is the record of the previous state, and `calls` counts the calls of `step` so far. If
    the method has ended and the test gives no verdict, the status is `STALLED`, unless the method's
    own status is `STOPPED` or `MAX_STEPS`.
    """
    request, own, checksum = flatten_request(form, seen.request), seen.record, checksum_of(form)

    def test() -> Record:
        """Make the KKT test at the state's point, and check its numbers against JAX's own."""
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

    # If the state's record says that the method has ended, but at another point or on another
    # problem, then `done` is out of date and the method goes on.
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
    # A method that is not `done` may go on although its own record has a verdict, as a `chain` does
    # when its first method has ended.
    status = xp.where(intact & ~done & ~spent, Status.MAX_STEPS.value, tested)
    status = xp.where(status == Status.MAX_STEPS.value, given, status)
    limit = xp.where(done | spent, steps, request.max_steps)
    return record._replace(status=count(status), steps=steps, max_steps=limit)
