"""The base of our own methods, which work on the flat form of a problem in scaled variables.

A subclass writes `_start` and `_advance`. This class surrounds them with the units and the kinks,
and makes the public `init` and `step` of them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxopt_sqp.algebra.choice import dense_view
from jaxopt_sqp.algebra.execute import execute_part
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import Number, PyTree, count, flag, norm, same_types, select
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.methods.iterate import Info, Iterate, Request, add
from jaxopt_sqp.methods.method import (
    DEFAULT_STEPS,
    Carry,
    Memory,
    Method,
    State,
    checked_state,
    flatten_request,
    prepare,
    state_of,
    with_users_leaves,
)
from jaxopt_sqp.methods.nonsmooth.levels import next_level
from jaxopt_sqp.methods.nonsmooth.smoothing import as_smoothed, follow_kinks, with_continuation
from jaxopt_sqp.methods.record import Record, as_words, checksum_of
from jaxopt_sqp.methods.units import is_due, remeasured, with_rounding
from jaxopt_sqp.optimality.audit import Claim, agrees, claim_at, upheld
from jaxopt_sqp.optimality.noise import may_be_rough, measure_noise, no_rounding
from jaxopt_sqp.optimality.scales import Origin, scale_for
from jaxopt_sqp.parts.hessians import Exact
from jaxopt_sqp.parts.limited_memory import LBFGS
from jaxopt_sqp.parts.settings import in_dtype
from jaxopt_sqp.problem.point import Noise, Units
from jaxopt_sqp.problem.problem import Statement
from jaxopt_sqp.problem.solution import Status
from jaxopt_sqp.traces.kernel.primitive import fuse
from jaxopt_sqp.traces.routines import blank

# A limited-memory model converges only linearly.
LIMITED_MEMORY_STEPS = 10_000


class FlatMethod(Method[Memory]):
    # Whether each step keeps the linear equalities that hold, and so a given first state.
    _keeps_first_state: ClassVar[bool] = False

    @on_device_of_arguments
    def init(
        self,
        problem: Statement,
        x0: PyTree,
        tol: Number | None = None,
        max_steps: int | Array | None = None,
    ) -> State:
        stated, request = prepare(problem, x0, self, tol, max_steps)
        structure, leaves = in_dtype(self, request.x)
        return with_users_leaves(
            execute_part(_init, structure, stated, request.x, leaves, request), x0
        )

    @on_device_of_arguments
    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        carry = checked_state(state, "The second argument of `step`")._carry
        tol, steps = (None, None) if carry is None else carry[:2]
        stated, request = prepare(problem, state, self, tol, steps)
        structure, leaves = in_dtype(self, request.x)
        given = leaves, request, state.status, state.steps, carry
        new, info = execute_part(_step, structure, stated, request.x, *given)
        return replace(with_users_leaves(new, state.x), memory=state.memory), info

    def _is_built_in(self) -> bool:
        return type(self).init is FlatMethod.init and type(self).step is FlatMethod.step

    def _steps(self, recorded: bool = False) -> int:
        limited = isinstance(getattr(self, "hessian", None), LBFGS)
        return LIMITED_MEMORY_STEPS if limited and not recorded else DEFAULT_STEPS

    def _needs_traces(self) -> bool:
        return isinstance(getattr(self, "hessian", None), Exact)

    # What each subclass writes.

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        """The first iterate, and what the method remembers between steps."""
        raise NotImplementedError

    def _advance(
        self, form: Form, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Info]:
        """One step, which must end in `conclude`."""
        raise NotImplementedError

    # What a subclass may change.

    def _view(self, form: Form) -> Form:
        """The form that this method works on. Raises if it cannot solve the problem."""
        return dense_view(form, type(self).__name__)

    def _first_noise(self, form: Form, x: Array) -> Noise:
        return measure_noise(form, x)

    def _is_due(self, iterate: Iterate, memory: Memory) -> Array:
        """Whether to examine the units after this step."""
        return is_due(iterate)

    def _rescaled(self, form: Form, iterate: Iterate, memory: Memory) -> Memory:
        """The memory without what held only in the old units."""
        return memory

    def _resumed(self, form: Form, iterate: Iterate, memory: Memory) -> Memory:
        """The memory with which to go on after the widths of the kinks, and x, have changed."""
        return self._rescaled(form, iterate, memory)

    def _inherited(self, fresh: Memory, old: Memory, ended: Array) -> Memory:
        """A fresh memory with what still holds of an old one, after the user has changed the
        problem or moved x a little. The method had `ended` with the old one, or was running."""
        return fresh

    def _claim(self, form: Form, iterate: Iterate, memory: Memory) -> Claim | None:
        """The numbers that the iterate's status rests on."""
        point = as_smoothed(iterate).point
        return claim_at(form.in_units(iterate.units), point, iterate.criteria.tol)

    def _follows_kinks(self) -> bool:
        """Whether it may go on after it has stalled on a kink."""
        return True

    def _stays_feasible(self) -> bool:
        """Whether it promises that a feasible iterate is followed by one that is no worse."""
        return False

    def _measures_rounding(self) -> bool:
        """Whether a stall may be due to rounding, which is measured by evaluating nearby."""
        return self._follows_kinks()

    def _returns_its_last(self) -> bool:
        """Whether a solve that has not succeeded gives the last iterate, in place of the best."""
        return False

    def _last_subproblem(self, memory: Memory) -> tuple[Array, Array] | None:
        """Its working set and multipliers, if they give a derivative when the steps run out."""
        return None

    # What all share.

    def _posed(self, form: Form, tol: Array) -> Form:
        return form.with_first_state(tol) if self._keeps_first_state else form

    def _begin(
        self, form: Form, request: Request, rescale: Callable[[Array], Array] = lambda a: a
    ) -> tuple[Iterate, Memory]:
        """`_start`, in the units that suit a flat start in the user's, or those of `rescale`."""
        form = self._posed(form, request.tol)
        limits = form.limits.rescaled(form.scale)
        request = request._replace(x=limits.placed(request.x))
        origin = Origin.at(request.x, limits.lower, limits.upper)
        if form.layout.difference_step and form.functions.loss is not None:
            # Differences cannot discover that a parameter is tiny, since they step right over it.
            origin = origin._replace(size=xp.where(request.x == 0, origin.size, abs(request.x)))
        form = form.in_units(Units(rescale(scale_for(origin.size))))
        x = request.x / form.scale
        if form.layout.difference_step:
            noise = self._first_noise(form, form.limits.clip(x))
            form = form.in_units(Units(form.scale, noise))
        elif may_be_rough(form):
            form = form.in_units(Units(form.scale, no_rounding(form)))
        iterate, memory = self._start(form, request._replace(x=x, origin=origin))
        valid = reduce(lambda a, b: a & b, (part._is_valid() for part in self._nested()))
        if valid is not True:  # as it is for plain numbers, which were checked long before
            iterate = iterate._replace(
                status=xp.where(valid, iterate.status, Status.INVALID_INPUT.value)
            )
        return (with_continuation(form, iterate) if self._follows_kinks() else iterate), memory

    def _take(self, form: Form, shown: Iterate, memory: Memory) -> tuple[Iterate, Memory, Info]:
        """`_advance`, in the iterate's units and with its kinks' widths. Both may then change."""
        form = self._posed(form, shown.criteria.tol).in_units(shown.units)
        iterate = as_smoothed(shown)._replace(continuation=None)
        stepped, learnt, info = self._advance(form, iterate, memory)

        def adapt() -> tuple[Iterate, Memory]:
            new, changed = remeasured(form, iterate.point, stepped)
            if new.units.noise is not None and new.units.step is None and self._measures_rounding():
                new, noisier = with_rounding(form.in_units(new.units), new)
                changed = changed | noisier
            scaled = form.in_units(new.units)
            return new, flow.pick(
                changed, [lambda: learnt, lambda: self._rescaled(scaled, new, learnt)]
            )

        new, after = flow.cond(self._is_due(stepped, learnt), adapt, lambda: (stepped, learnt))
        if shown.continuation is not None:
            new, ended = follow_kinks(form, shown, new, self._stays_feasible())
            new, after = flow.when(ended, partial(self._next_level, form), (new, after))
        return new, after, info._replace(step_norm=norm(new.x - shown.x))

    def _next_level(self, form: Form, last: tuple[Iterate, Memory]) -> tuple[Iterate, Memory]:
        (new, changed), memory = next_level(form, last[0]), last[1]
        form, own = form.in_units(new.units), as_smoothed(new)
        return new, flow.pick(changed, [lambda: memory, lambda: self._resumed(form, own, memory)])


class _Own(NamedTuple):
    """What a flat method keeps in a state."""

    maker: Array  # a checksum of the method and its algebra
    iterate: Iterate
    memory: PyTree
    inherited: Array  # whether that memory holds something from before a change


def _maker(method: FlatMethod, form: Form) -> Array:
    return xp.asarray(as_words(method._digest(type(form))))


def _init(structure: PyTreeDef, stated: Form, leaves: list[Array], request: Request) -> State:
    method, request = jax.tree.unflatten(structure, leaves), flatten_request(stated, request)
    form = method._view(stated)
    iterate, memory = fuse(lambda: method._begin(form, request))
    own = _Own(_maker(method, form), iterate, memory, flag(False))
    return _audited_state(method, stated, request, own, ~iterate.running, checksum_of(stated))


def _step(
    structure: PyTreeDef,
    stated: Form,
    leaves: list[Array],
    request: Request,
    status: Array,
    steps: Array,
    carry: Carry | None,
) -> tuple[State, Info]:
    method, checksum = jax.tree.unflatten(structure, leaves), checksum_of(stated)
    form, request = method._view(stated), flatten_request(stated, request, strict=False)
    maker = _maker(method, form)
    record, kept = (None, None) if carry is None else (carry.record, carry.own)

    def step() -> tuple[tuple[Iterate, PyTree, Info], Array, Array]:
        last = _Last(count(status), count(steps), record, kept, checksum, maker)
        iterate, memory, inherited = _brought_up_to_date(method, form, request, last)
        advance = flow.shared(lambda: method._take(form, iterate, memory))

        def idle() -> tuple[Iterate, PyTree, Info]:
            return iterate, memory, blank((structure, jax.tree.structure(form)), advance)[2]

        return flow.cond(iterate.running, advance, idle), iterate.running, inherited

    (iterate, memory, info), stepped, inherited = fuse(step)
    # What was inherited may be the cause of a stall, so the next step starts afresh without it.
    retries = inherited & (iterate.status == Status.STALLED.value)
    iterate = iterate._replace(status=xp.where(retries, Status.MAX_STEPS.value, iterate.status))
    own = _Own(xp.where(retries, ~maker, maker), iterate, memory, inherited)
    return _audited_state(method, stated, request, own, stepped & ~iterate.running, checksum), info


class _Last(NamedTuple):
    """A state's status, steps and carry, and the checksums that it has if it is still valid."""

    status: Array
    steps: Array
    record: Record | None
    own: PyTree
    checksum: Array
    maker: Array


def _brought_up_to_date(
    method: FlatMethod, form: Form, request: Request, last: _Last
) -> tuple[Iterate, PyTree, Array]:
    """The iterate and memory of a state, or those of a warm start if anything has changed.

    After a small change, the warm start keeps the units, any smoothing of kinks that is under way,
    and whatever the method can inherit. The last result says whether the memory has done so.
    """
    record, own = last.record, last.own
    # After INFEASIBLE the multipliers are a proof of that, and no estimate.
    proof, given = last.status == Status.INFEASIBLE.value, request.multipliers
    warm = request._replace(multipliers=None if given is None else xp.where(proof, 0, given))
    if record is None or not (isinstance(own, _Own) and same_types(record.x, request.x)):
        iterate, memory = method._begin(form, warm)
        return _reopened(iterate, last, flag(True)), memory, flag(False)

    old, same_method = own.iterate, (own.maker == last.maker).all()
    same = same_method & xp.array_equal(last.checksum, record.checksum)
    intact = same & record.is_at(form, request)
    near = (
        same_method & (2 * abs(request.x - old.x) <= xp.maximum(abs(old.x), old.units.scale)).all()
    )

    @flow.shared
    def restart() -> tuple[Iterate, PyTree, Array]:
        view, widths, kept = form, form.functions.widths, flag(False)
        smooths = old.continuation is not None and same_types(widths, old.units.widths)
        smooths, under_way = smooths and not method._stays_feasible(), near & old.running
        if smooths:
            view = replace(
                form,
                functions=form.functions.with_widths(select(under_way, old.units.widths, widths)),
            )
        iterate, memory = method._begin(view, warm, lambda a: xp.where(near, old.units.scale, a))
        if smooths and iterate.continuation is not None and old.continuation is not None:
            resumed = iterate.continuation.resuming(old.continuation, same)
            iterate = iterate._replace(
                continuation=select(under_way, resumed, iterate.continuation)
            )
        if same_types(memory, own.memory):
            kept = near & (iterate.units.scale == old.units.scale).all()
            memory = select(kept, method._inherited(memory, own.memory, ~old.running), memory)
        return _reopened(iterate, last, ~(same & old.running)), memory, kept

    known = old, own.memory, own.inherited
    if not (mode.is_stepwise() or same_types(jax.eval_shape(restart), known)):
        return restart()
    return flow.cond(intact, lambda: known, restart)


def _reopened(fresh: Iterate, last: _Last, renewed: Array) -> Iterate:
    """A warm start that counts on from the last state, with a new limit if that is `renewed`.

    Only a step may call it solved, since that also examines the units and the curvature.
    """
    limit = last.steps + xp.minimum(fresh.max_steps, np.iinfo(np.int32).max - last.steps)
    if last.record is not None:
        limit = xp.where(renewed, limit, last.record.max_steps)
        fresh = fresh._replace(evaluations=add(last.record.evaluations, fresh.evaluations))
    status = xp.where(fresh.status == Status.SOLVED.value, Status.MAX_STEPS.value, fresh.status)
    return fresh._replace(status=status, steps=last.steps, max_steps=limit)


def _audited_state(
    method: FlatMethod, stated: Form, request: Request, own: _Own, ended: Array, checksum: Array
) -> State:
    """A state, without its verdict if JAX disagrees. It cannot go on in another algebra."""
    form, iterate = method._view(stated), own.iterate
    due = ended & (iterate.status != Status.INVALID_INPUT.value)
    agreed = flow.cond(
        due, lambda: agrees(form, method._claim(form, iterate, own.memory)), lambda: ~due
    )
    own = own._replace(iterate=iterate._replace(status=upheld(iterate.status, agreed)))
    record = Record.of(stated, own.iterate, checksum)
    return state_of(form, record, Carry(request.tol, request.max_steps, record, own))
