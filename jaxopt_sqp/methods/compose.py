"""Methods made of other methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, xp
from jaxopt_sqp.backend.arrays import PyTree, count, norm, select
from jaxopt_sqp.methods.iterate import Info, Iterate, Request
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.optimality.audit import Claim
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.traces.routines import blank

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
    if steps is not None and steps < 0:
        raise ValueError(f"`steps` cannot be negative, but is {steps}.")
    return reduce(lambda later, earlier: Succession(earlier, later, steps, always), methods[::-1])


class _Memory(NamedTuple):
    turn: Array
    first: tuple[Iterate, PyTree]
    second: tuple[Iterate, PyTree]  # zeros until its turn


@dataclass(frozen=True)
class Succession(Method[_Memory]):
    """One method, then another. Handing over takes a call of `step`, but counts as no step."""

    first: Method
    second: Method
    steps: int | None
    always: bool

    def _steps(self, recorded: bool = False) -> int:
        return 2 * max(self.first._steps(recorded), self.second._steps(recorded))

    def _follows_kinks(self) -> bool:
        return self.second._follows_kinks()

    def _stays_feasible(self) -> bool:
        return self.second._stays_feasible()

    def _needs_traces(self) -> bool:
        return self.first._needs_traces() or self.second._needs_traces()

    def _view(self, form: Form) -> Form:
        self.first._view(form)
        self.second._view(form)
        return form

    def _prepared(self, form: Form) -> Form:
        """Each method takes its own view, which may be of a problem too large for a dense one."""
        return self._view(form)

    def _begin(self, form: Form, request: Request) -> tuple[Iterate, _Memory]:
        limit = request.max_steps
        share = (limit + 1) // 2 if self.steps is None else xp.minimum(self.steps, limit)
        first = self.first._begin(self.first._view(form), request._replace(max_steps=share))
        key = self, "second", jax.tree.structure(form)
        second = blank(key, lambda: self._hand_over(form, first[0], limit))
        return self._report(_Memory(count(FIRST), first, second), limit)

    def _hand_over(self, form: Form, ended: Iterate, limit: Array) -> tuple[Iterate, PyTree]:
        # After INFEASIBLE the multipliers are a proof of that, and no estimate.
        multipliers = xp.where(ended.status == Status.INFEASIBLE.value, 0, ended.check.multipliers)
        request = Request(ended.x, multipliers, ended.criteria.tol, limit - ended.steps)
        return self.second._begin(self.second._view(form), request)

    def _take(self, form: Form, iterate: Iterate, memory: _Memory) -> tuple[Iterate, _Memory, Info]:
        def run_first() -> tuple[_Memory, Array]:
            *carry, info = self.first._take(self.first._view(form), *memory.first)
            return memory._replace(first=(carry[0], carry[1])), info.restoring

        def hand_over() -> tuple[_Memory, Array]:
            second = self._hand_over(form, memory.first[0], iterate.max_steps)
            return _Memory(count(SECOND), memory.first, second), xp.asarray(False)

        def run_second() -> tuple[_Memory, Array]:
            *carry, info = self.second._take(self.second._view(form), *memory.second)
            return memory._replace(second=(carry[0], carry[1])), info.restoring

        after, restoring = flow.switch(memory.turn, [run_first, hand_over, run_second])
        result, after = self._report(after, iterate.max_steps)
        details = {"second": memory.turn != FIRST}
        return result, after, Info(norm(result.x - iterate.x), restoring, details)

    def _claim(self, form: Form, iterate: Iterate, memory: _Memory) -> Claim | None:
        return flow.cond(
            memory.turn == SECOND,
            lambda: self.second._claim(self.second._view(form), *memory.second),
            lambda: self.first._claim(self.first._view(form), *memory.first),
        )

    def _from_jax(self, form: Form) -> Sequence[bool]:
        both = (method._from_jax(method._view(form)) for method in (self.first, self.second))
        return list(map(all, zip(*both, strict=True)))

    def _report(self, memory: _Memory, limit: Array) -> tuple[Iterate, _Memory]:
        """The iterate of whichever method has the turn, with the totals of both."""
        first, second = (
            # The two may store their Jacobians in different ways, and nobody else needs one.
            iterate._replace(point=iterate.point._replace(jacobian=None))
            for iterate, _ in (memory.first, memory.second)
        )
        final = first.status == Status.INVALID_INPUT.value
        final = final | (first.status == Status.SOLVED.value) & (
            (not self.always) | (first.steps >= limit)
        )
        waiting = (memory.turn != SECOND) & ~first.running & ~final & (first.steps < limit)
        current = select(memory.turn == SECOND, second, first)
        iterate = current._replace(
            status=xp.where(waiting, Status.MAX_STEPS.value, current.status),
            steps=first.steps + second.steps,
            evaluations=jax.tree.map(xp.add, first.evaluations, second.evaluations),
            max_steps=limit,
        )
        return iterate, memory._replace(turn=xp.where(waiting, HANDING_OVER, memory.turn))
