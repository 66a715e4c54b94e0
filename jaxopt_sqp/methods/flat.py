"""The base class of the built-in methods, which work on flat vectors of scaled variables.

A subclass writes `_start` and `_advance`. `FlatMethod` wraps them as `_begin` and `_take`, which
also manage the units and the kinks, and builds the public `init` and `step` from those.

- A *form* is a problem's functions and limits on flat vectors. Its *algebra* is the way in which it
  stores and factorises matrices. `stated` is the form before a method has chosen either its algebra
  or its units.
- The *units* of a solve are the scale of each variable, the measured noise of the functions, and
  the widths over which kinks are smoothed.
- A *kink* is a point where a derivative jumps. A method that stalls on one goes on with a sequence
  of smoothed problems, called *levels*. The iterate's `continuation` keeps track of them.
- A method's *memory* is whatever it keeps between steps besides the iterate.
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

# The default `max_steps` with `LBFGS`, which is high because that model converges only linearly.
LIMITED_MEMORY_STEPS = 10_000


class FlatMethod(Method[Memory]):
    """A built-in method, which `driver.py` can run as one program without calling `step`."""

    # Whether every step preserves the linear equalities that already hold. If so, the given first
    # state of a control problem can be treated as data.
    _keeps_first_state: ClassVar[bool] = False

    @on_device_of_arguments
    def init(
        self,
        problem: Statement,
        x0: PyTree,
        tol: Number | None = None,
        max_steps: int | Array | None = None,
    ) -> State:
        """Return the state at the start of a solve.

        Args:
            problem: The problem to solve.
            x0: The start, as a pytree of arrays. A `Solution` or a `State` gives a warm start.
            tol: The tolerance of the KKT test. `None` means the same default as in `solve`.
            max_steps: The limit on the number of steps. `None` means the method's own limit.

        Returns:
            The `State` to pass to the first call of `step`.
        """
        stated, request = prepare(problem, x0, self, tol, max_steps)
        structure, leaves = in_dtype(self, request.x)
        return with_users_leaves(
            execute_part(_init, structure, stated, request.x, leaves, request), x0
        )

    @on_device_of_arguments
    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        """Take one step from the point and the multipliers of a state.

        If the point, the multipliers, the problem or the method has changed since the state was
        made, the step evaluates the functions afresh and goes on as from a warm start.

        Args:
            problem: The problem to solve, which may differ from that of the previous step.
            state: The state that `init` or an earlier step returned.

        Returns:
            The new `State`, and an `Info` that describes the step.

        Raises:
            TypeError: If `state` is not a `State`.
        """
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

    # Every subclass writes these two methods.

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        """Return the first iterate and the method's first memory."""
        raise NotImplementedError

    def _advance(
        self, form: Form, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Info]:
        """Take one step. The new iterate must come from `conclude`, which makes the KKT test."""
        raise NotImplementedError

    # A subclass may override the following hooks.

    def _view(self, form: Form) -> Form:
        """Return the form in this method's algebra, or raise if the method cannot solve it."""
        return dense_view(form, type(self).__name__)

    def _first_noise(self, form: Form, x: Array) -> Noise:
        """Measure the functions' noise at the start, which sets the step of finite differences."""
        return measure_noise(form, x)

    def _is_due(self, iterate: Iterate, memory: Memory) -> Array:
        """Return whether the units should be examined after this step."""
        return is_due(iterate)

    def _rescaled(self, form: Form, iterate: Iterate, memory: Memory) -> Memory:
        """Return the memory after a change of units, without what held only in the old ones."""
        return memory

    def _resumed(self, form: Form, iterate: Iterate, memory: Memory) -> Memory:
        """Return the memory for a new level, at which x and the kinks' widths have changed."""
        return self._rescaled(form, iterate, memory)

    def _inherited(self, fresh: Memory, old: Memory, ended: Array) -> Memory:
        """Return the `fresh` memory, with those parts of the `old` one that are still useful.

        This is called after the user has changed the problem or moved x a little. `ended` says
        whether the method had already finished with the old memory.
        """
        return fresh

    def _claim(self, form: Form, iterate: Iterate, memory: Memory) -> Claim | None:
        """Return the values and derivatives behind the status, for comparison with JAX's own."""
        point = as_smoothed(iterate).point
        return claim_at(form.in_units(iterate.units), point, iterate.criteria.tol)

    def _follows_kinks(self) -> bool:
        """Return whether a stall on a kink may be followed by smoothing or the bundle method."""
        return True

    def _stays_feasible(self) -> bool:
        """Return whether a feasible iterate is always followed by a feasible one, no higher."""
        return False

    def _measures_rounding(self) -> bool:
        """Return whether to measure the functions' rounding at nearby points after a stall."""
        return self._follows_kinks()

    def _returns_its_last(self) -> bool:
        """Return whether an unsuccessful solve reports its last iterate instead of its best."""
        return False

    def _last_subproblem(self, memory: Memory) -> tuple[Array, Array] | None:
        """Return the working set and the multipliers of the last subproblem, or None.

        If a method supplies them, a solve that has run out of steps still has a derivative.
        """
        return None

    # The remaining methods are the same for all subclasses.

    def _posed(self, form: Form, tol: Array) -> Form:
        """Return the form with a control problem's first state as data, if the method allows."""
        return form.with_first_state(tol) if self._keeps_first_state else form

    def _begin(
        self, form: Form, request: Request, rescale: Callable[[Array], Array] = lambda a: a
    ) -> tuple[Iterate, Memory]:
        """Choose the first units, and call `_start` in them.

        The request is flat and in the user's units. `rescale` may replace the scales that are
        chosen from the start, as a restart does in order to keep its old ones.
        """
        form = self._posed(form, request.tol)
        limits = form.limits.rescaled(form.scale)
        request = request._replace(x=limits.placed(request.x))
        origin = Origin.at(request.x, limits.lower, limits.upper)
        if form.layout.difference_step and form.functions.loss is not None:
            # Finite differences would step right over a tiny parameter of a fit and never discover
            # its size, so the size is taken from the start.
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
        # Traced settings can only be checked here. Plain numbers give a Python `True`, and were
        # checked when the method was built.
        if valid is not True:
            iterate = iterate._replace(
                status=xp.where(valid, iterate.status, Status.INVALID_INPUT.value)
            )
        return (with_continuation(form, iterate) if self._follows_kinks() else iterate), memory

    def _take(self, form: Form, shown: Iterate, memory: Memory) -> tuple[Iterate, Memory, Info]:
        """Call `_advance` in the iterate's units, and then adapt the units and the smoothing.

        `shown` is the iterate that was last reported, which describes the user's own problem. While
        kinks are smoothed, `_advance` gets the corresponding iterate of the smoothed problem
        instead.
        """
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
        """Return the iterate and the memory with which to begin the next smoothed problem."""
        (new, changed), memory = next_level(form, last[0]), last[1]
        form, own = form.in_units(new.units), as_smoothed(new)
        return new, flow.pick(changed, [lambda: memory, lambda: self._resumed(form, own, memory)])


class _Own(NamedTuple):
    """The private data that a `FlatMethod` keeps in a `State`."""

    maker: Array  # a checksum of the method and the algebra that made the state
    iterate: Iterate
    memory: PyTree
    inherited: Array  # whether the memory holds something from before the problem or x was changed


def _maker(method: FlatMethod, form: Form) -> Array:
    return xp.asarray(as_words(method._digest(type(form))))


def _init(structure: PyTreeDef, stated: Form, leaves: list[Array], request: Request) -> State:
    """Do the work of `init` for the method that `structure` and `leaves` make up."""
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
    """Do the work of `step`. `status`, `steps` and `carry` come from the given state."""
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
    # Inherited memory may be the cause of a stall. The stall is then withdrawn, and the method's
    # checksum is inverted so that the next step starts afresh.
    retries = inherited & (iterate.status == Status.STALLED.value)
    iterate = iterate._replace(status=xp.where(retries, Status.MAX_STEPS.value, iterate.status))
    own = _Own(xp.where(retries, ~maker, maker), iterate, memory, inherited)
    return _audited_state(method, stated, request, own, stepped & ~iterate.running, checksum), info


class _Last(NamedTuple):
    """What a step reads from the given state, with the checksums that a valid state would have."""

    status: Array
    steps: Array
    record: Record | None
    own: PyTree  # an `_Own`, unless another kind of method made the state
    checksum: Array  # the checksum of the problem that this step was given
    maker: Array  # the checksum of the method that is taking this step


def _brought_up_to_date(
    method: FlatMethod, form: Form, request: Request, last: _Last
) -> tuple[Iterate, PyTree, Array]:
    """Return the iterate and the memory for a step, and whether that memory was inherited.

    They are the state's own if the method, the problem, x and the multipliers are all unchanged.
    Otherwise they come from a warm start. If the method is the same and no variable has moved by
    more than half of its magnitude or scale, the warm start keeps the scales, any smoothing of
    kinks that is under way, and whatever `_inherited` takes from the old memory.
    """
    record, own = last.record, last.own
    # After `INFEASIBLE` the multipliers are weights that prove the conflict, and not estimates.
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
    """Return the iterate of a warm start, with its counts continuing from the last state.

    If `renewed` is true, the iterate gets a full `max_steps` from here on, and otherwise it keeps
    the old limit. A status of `SOLVED` is withdrawn. Only a step may give that status, because a
    step also examines the units and the curvature.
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
    """Return the public state, after checking its numbers against JAX's if it has just `ended`.

    If they disagree, the status becomes `STALLED`. A direct call of `solve` would start again in a
    plainer algebra, but a state cannot change its algebra.
    """
    form, iterate = method._view(stated), own.iterate
    due = ended & (iterate.status != Status.INVALID_INPUT.value)
    agreed = flow.cond(
        due, lambda: agrees(form, method._claim(form, iterate, own.memory)), lambda: ~due
    )
    own = own._replace(iterate=iterate._replace(status=upheld(iterate.status, agreed)))
    record = Record.of(stated, own.iterate, checksum)
    return state_of(form, record, Carry(request.tol, request.max_steps, record, own))
