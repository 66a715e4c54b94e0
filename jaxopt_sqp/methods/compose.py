"""Methods made of other methods."""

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

FIRST, HANDING_OVER, SECOND = range(3)


def chain(first: Method, second: Method, *more: Method, steps: int | None = None) -> Method:
    """Run each method from the point and multipliers at which the one before it ended.

    Args:
        steps: the most steps that a method may take while another waits. None is half of those
            that are left.
    """
    return _combine((first, second, *more), steps, always=True)


def fallback(first: Method, second: Method, *more: Method, steps: int | None = None) -> Method:
    """As `chain`, but stop as soon as a method succeeds."""
    return _combine((first, second, *more), steps, always=False)


def _combine(methods: tuple[Method, ...], steps: int | None, always: bool) -> Method:
    for method in methods:
        if not isinstance(method, Method):
            raise TypeError(f"Only methods such as SQP() can be combined, but got {method!r}.")
    if steps is not None and is_concrete(steps) and np.any(steps < 0):
        raise ValueError(f"`steps` cannot be negative, but is {steps}.")
    return reduce(lambda later, earlier: Succession(earlier, later, steps, always), methods[::-1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Turns:
    """What a succession keeps in a state."""

    turn: Array
    first: State
    second: State  # zeros until its turn
    maker: int = field(metadata={"static": True})  # the digest of the succession


@dataclass(frozen=True)
class Succession(Method[None]):
    """One method, then another. Handing over takes a call of `step`, but counts as no step.

    If both methods are built in, `solve` runs one loop after the other and never calls `step`.
    """

    first: Method
    second: Method
    steps: int | None
    always: bool

    _counts = ("steps",)

    def _is_built_in(self) -> bool:
        return self.first._is_built_in() and self.second._is_built_in()

    def _steps(self, recorded: bool = False) -> int:
        return 2 * super()._steps(recorded)

    def _share(self, allowance: Array) -> Any:
        """The most steps that the first method may take."""
        if self.steps is None:
            return allowance - allowance // 2
        return xp.clip(count(self.steps), 0, allowance)

    def _goes_on(self, status: Array) -> Array:
        """Whether the second method is due after the first has ended in this way."""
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
        if found is None:  # the state is another method's, or is for a problem of another shape
            begun = self.init(problem, x, *(carry or ())[:2])
            assert begun._carry is not None
            found = self._advance(problem, begun, begun._carry, wary=False)
        assert found is not None
        return replace(with_users_leaves(found[0], state.x), memory=state.memory), found[1]

    def _advance(
        self, problem: Statement, state: State, carry: Carry, wary: bool
    ) -> tuple[State, Info] | None:
        """If it is `wary`, the result is None when the two methods' states no longer match."""
        turns: _Turns = carry.own

        def moved(inner: State) -> State:
            return replace(inner, x=state.x, multipliers=state.multipliers)

        def run_first() -> tuple[_Turns, Array]:
            first, info = self.first.step(problem, moved(turns.first))
            return replace(turns, first=first), jnp.asarray(info.restoring)

        def hand_over() -> tuple[_Turns, Array]:
            proof = turns.first.status == Status.INFEASIBLE.value  # and so no estimate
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
        return carry.allowance - jnp.minimum(carry.own.first.steps, self._share(carry.allowance))

    def _reported(self, carry: Carry) -> State:
        """The state of whichever method has the turn, with the totals of both."""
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
    """The public parts of both states, and their records."""
    states = turns.first, turns.second
    records = [None if state._carry is None else state._carry.record for state in states]
    dones = (np.bool_(state.done) if type(state.done) is bool else state.done for state in states)
    pairs = zip(states, dones, strict=True)
    return [replace(state, _carry=None, memory=None, done=done) for state, done in pairs], records


def _upheld(state: State, record: Record | None, tol: Array) -> Array:
    """The state's status. A success counts only if our test gave it at this point and `tol`."""
    tested = jnp.asarray(False)
    if record is not None:
        x = ravel(state.x, record.x.dtype)  # which the excess of any soft constraint follows
        tested = (
            (record.status == state.status) & (record.tol <= tol) & (record.x[: len(x)] == x).all()
        )
    claimed = (state.status == Status.SOLVED.value) & ~tested
    return jnp.where(claimed, Status.STALLED.value, state.status)


def _current(records: list[Record | None], later: Array) -> Record | None:
    """That of the method which has the turn. One without a record gets one that matches nothing."""
    if (like := records[0] or records[1]) is None:
        return None
    nothing = zeros_like(like)._replace(status=count(Status.MAX_STEPS.value), max_steps=count(1))
    first, second = (record or nothing for record in records)
    spent = add(first.evaluations, second.evaluations)
    return select(later, second, first)._replace(evaluations=spent)
