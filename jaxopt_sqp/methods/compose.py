"""`chain` and `fallback`, which run several methods one after another.

Both build a `Succession` of two methods. With more than two, the second is itself a succession.
"""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend import xp
from jaxopt_sqp.backend.arrays import (
    Number,
    PyTree,
    count,
    is_concrete,
    norm,
    same_types,
    select,
    zeros_like,
)
from jaxopt_sqp.methods.iterate import Info, add
from jaxopt_sqp.methods.method import (
    Carry,
    Method,
    State,
    checked_state,
    prepare,
    with_users_leaves,
    with_x,
)
from jaxopt_sqp.methods.record import Record
from jaxopt_sqp.problem.excess import without_excess
from jaxopt_sqp.problem.inputs import ravel, read_start
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Status

# The stages of a succession: the first method is running, it has ended and the second is about to
# be initialised, or the second is running.
FIRST, HANDING_OVER, SECOND = range(3)


def chain(first: Method, second: Method, *more: Method, steps: int | None = None) -> Method:
    """Combine methods so that each goes on from where the one before it ended.

    Use a chain to let one method get close and another finish. Each method is warm-started from the
    last point and multipliers of the one before it, whether or not that one succeeded. The chain
    ends early only if the steps are used up, the input is invalid, or a callback stops the solve.

    The methods share the `max_steps` of the solve. With two methods, it defaults to twice the
    larger of their own limits. In a loop of your own, `Info.details["second"]` says whether the
    first method has ended, and handing over takes one call of `step` that does not count as a step.

    Args:
        first: The method to run first.
        second: The method to run next.
        *more: Any further methods, in order.
        steps: The most steps that each method but the last may take. `None` means half of the steps
            that are left when that method begins.

    Returns:
        A `Method`, which can be used wherever any other can.

    Raises:
        TypeError: If one of the methods is not an instance of `Method`.
        ValueError: If `steps` is negative.

    Examples:
        Take three steps of the interior-point method, and let SQP finish.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.chain(jsqp.InteriorPoint(), jsqp.SQP(), steps=3)
        >>> print(jsqp.solve(problem, [1.0, 0.0], method).x.round(2))
        [-1. -1.]
    """
    return _combine((first, second, *more), steps, always=True)


def fallback(first: Method, second: Method, *more: Method, steps: int | None = None) -> Method:
    """Combine methods so that each runs only if those before it have failed.

    Use a fallback to back up a fast method with a more reliable one. It works as `chain` does,
    except that it stops as soon as a method succeeds. A later method is warm-started from the last
    point and multipliers of the one that failed, and all of them share the `max_steps` of the
    solve. A compiled solve has to compile every method, even those that never run.

    Args:
        first: The method to try first.
        second: The method to run if the first one fails or uses up its steps.
        *more: Any further methods, in order.
        steps: The most steps that each method but the last may take. `None` means half of the steps
            that are left when that method begins.

    Returns:
        A `Method`, which can be used wherever any other can.

    Raises:
        TypeError: If one of the methods is not an instance of `Method`.
        ValueError: If `steps` is negative.

    Examples:
        Two steps are too few for BFGS here, so SQP with the exact Hessian takes over.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x[0] + x[1], jsqp.le(lambda x: x @ x, 2))
        >>> method = jsqp.fallback(jsqp.SQP(jsqp.BFGS()), jsqp.SQP(), steps=2)
        >>> solution = jsqp.solve(problem, [1.0, 0.0], method)
        >>> print(solution.x.round(2), solution.steps > 2)
        [-1. -1.] True
    """
    return _combine((first, second, *more), steps, always=False)


def _combine(methods: tuple[Method, ...], steps: int | None, always: bool) -> Method:
    """Check the arguments, and nest the methods as `Succession(a, Succession(b, ...))`."""
    for method in methods:
        if not isinstance(method, Method):
            raise TypeError(f"Only methods such as SQP() can be combined, but got {method!r}.")
    if steps is not None and is_concrete(steps) and np.any(steps < 0):
        raise ValueError(f"`steps` cannot be negative, but is {steps}.")
    return reduce(lambda later, earlier: Succession(earlier, later, steps, always), methods[::-1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Turns:
    """The private data that a succession keeps in a `State`."""

    turn: Array  # `FIRST`, `HANDING_OVER` or `SECOND`
    first: State  # the first method's state
    second: State  # the second method's state, which is all zeros until that method begins
    maker: int = field(metadata={"static": True})  # a digest of the succession's settings


@dataclass(frozen=True)
class Succession(Method[None]):
    """A method that runs `first` and then `second`.

    Handing over takes one call of `step`, which is not counted as a step. If both methods are built
    in, `solve` runs one loop after the other and never calls `step`.
    """

    first: Method
    second: Method
    steps: int | None  # the first method's step limit, or None for half of `max_steps`
    always: bool  # whether the second method also runs after a success, as in `chain`

    _counts = ("steps",)

    def _is_built_in(self) -> bool:
        return self.first._is_built_in() and self.second._is_built_in()

    def _steps(self, recorded: bool = False) -> int:
        return 2 * super()._steps(recorded)

    def _share(self, allowance: Array) -> Any:
        """Return the first method's step limit, given the `allowance` of both together."""
        if self.steps is None:
            return allowance - allowance // 2
        return xp.clip(count(self.steps), 0, allowance)

    def _goes_on(self, status: Array) -> Array:
        """Return whether the second method should run after the first ended with `status`."""
        final = (status == Status.INVALID_INPUT.value) | (status == Status.STOPPED.value)
        return ~final & ((status != Status.SOLVED.value) | self.always)

    def init(
        self,
        problem: Statement,
        x0: PyTree,
        tol: Number | None = None,
        max_steps: int | Array | None = None,
    ) -> State:
        request = prepare(problem, x0, self, tol, max_steps)[1]
        tol, allowance = request.tol, request.max_steps
        start = with_x(x0, without_excess(request.x))
        first = self.first.init(problem, start, tol, self._share(allowance))
        second = zeros_like(jax.eval_shape(lambda: self.second.init(problem, first, tol, 0)))
        turns = _Turns(count(FIRST), first, second, self._digest())
        return with_users_leaves(self._reported(Carry(request.tol, allowance, None, turns)), x0)

    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        carry = checked_state(state, "The second argument of `step`")._carry
        x, found = read_start(state.x), None
        if (
            carry is not None
            and isinstance(carry.own, _Turns)
            and carry.own.maker == self._digest()
        ):
            found = self._advance(problem, replace(state, x=x), carry, wary=True)
        # Start afresh if the state belongs to another method or to a problem of another shape.
        if found is None:
            begun = self.init(problem, x, *(carry or ())[:2])
            assert begun._carry is not None
            found = self._advance(problem, begun, begun._carry, wary=False)
        assert found is not None
        return replace(with_users_leaves(found[0], state.x), memory=state.memory), found[1]

    def _advance(
        self, problem: Statement, state: State, carry: Carry, wary: bool
    ) -> tuple[State, Info] | None:
        """Take a step of whichever method has the turn, or hand over to the second.

        If `wary` is true, the result is None when the step would change the structure or the shapes
        of the stored states, as it does for a problem of another shape.
        """
        turns: _Turns = carry.own

        def moved(inner: State) -> State:
            return replace(inner, x=state.x, multipliers=state.multipliers)

        def run_first() -> tuple[_Turns, Array]:
            first, info = self.first.step(problem, moved(turns.first))
            return replace(turns, first=first), jnp.asarray(info.restoring)

        def hand_over() -> tuple[_Turns, Array]:
            # After `INFEASIBLE` the multipliers prove the conflict, and are not estimates.
            proof = turns.first.status == Status.INFEASIBLE.value
            estimates = jax.tree.map(lambda a: jnp.where(proof, 0, a), state.multipliers)
            start = replace(moved(turns.first), multipliers=estimates)
            second = self.second.init(problem, start, carry.tol, self._left(carry))
            return replace(turns, turn=count(SECOND), second=second), jnp.asarray(False)

        def run_second() -> tuple[_Turns, Array]:
            second, info = self.second.step(problem, moved(turns.second))
            return replace(turns, second=second), jnp.asarray(info.restoring)

        branches, known = (run_first, hand_over, run_second), is_concrete(turns.turn)
        found = branches[turns.turn]() if known else jax.eval_shape(run_first)
        if wary and not same_types(_outside(found[0]), _outside(turns)):
            return None
        after, restoring = found if known else lax.switch(turns.turn, branches)
        new, dtype = self._reported(carry._replace(own=after)), state.value.dtype
        extent = norm(ravel(new.x, dtype) - ravel(state.x, dtype))
        return new, Info(extent, restoring, {"second": turns.turn != FIRST})

    def _left(self, carry: Carry) -> Array:
        """Return the number of steps that the first method has left for the second."""
        return carry.allowance - jnp.minimum(carry.own.first.steps, self._share(carry.allowance))

    def _reported(self, carry: Carry) -> State:
        """Return the state of whichever method has the turn, with the step count of both.

        If the first method has ended and the second is due, the state is reported as still running,
        and the turn becomes `HANDING_OVER`.
        """
        turns, later = carry.own, carry.own.turn == SECOND
        (first, second), records = _outside(turns)
        ended = first.done | (first.steps >= self._share(carry.allowance))
        waiting = (
            ~later
            & ended
            & self._goes_on(_upheld(first, records[0], carry.tol))
            & (self._left(carry) > 0)
        )
        turns = replace(turns, turn=count(jnp.where(waiting, HANDING_OVER, turns.turn)))
        shown = select(later, second, first)
        return replace(
            shown,
            status=jnp.where(waiting, Status.MAX_STEPS.value, shown.status),
            steps=first.steps + second.steps,
            done=shown.done & ~waiting,
            _carry=carry._replace(record=_current(records, later), own=turns),
        )


def _outside(turns: _Turns) -> tuple[list[State], list[Record | None]]:
    """Return both states without their private parts, and the records of their last KKT tests."""
    states = turns.first, turns.second
    records = [None if state._carry is None else state._carry.record for state in states]
    dones = (np.bool_(state.done) if type(state.done) is bool else state.done for state in states)
    pairs = zip(states, dones, strict=True)
    return [replace(state, _carry=None, memory=None, done=done) for state, done in pairs], records


def _upheld(state: State, record: Record | None, tol: Array) -> Array:
    """Return the state's status, with `STALLED` in place of a success that is not verified.

    A success counts only if the record shows that the KKT test gave it at this very point, with a
    tolerance no looser than `tol`.
    """
    tested = jnp.asarray(False)
    if record is not None:
        # The record's x may be longer, since it ends with the extra variables of soft constraints.
        x = ravel(state.x, record.x.dtype)
        tested = (
            (record.status == state.status) & (record.tol <= tol) & (record.x[: len(x)] == x).all()
        )
    claimed = (state.status == Status.SOLVED.value) & ~tested
    return jnp.where(claimed, Status.STALLED.value, state.status)


def _current(records: list[Record | None], later: Array) -> Record | None:
    """Return the record of the method that has the turn, with the evaluations of both methods.

    `later` says that this is the second method. If only one of the two keeps a record, the other
    gets a blank one that matches no problem.
    """
    if (like := records[0] or records[1]) is None:
        return None
    nothing = zeros_like(like)._replace(status=count(Status.MAX_STEPS.value), max_steps=count(1))
    first, second = (record or nothing for record in records)
    spent = add(first.evaluations, second.evaluations)
    return select(later, second, first)._replace(evaluations=spent)
