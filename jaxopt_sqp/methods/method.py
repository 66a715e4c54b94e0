"""The base of all methods, with the public `init` and `step`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import dense_view
from jaxopt_sqp.algebra.execute import execute
from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow
from jaxopt_sqp.backend.arrays import PyTree, count, finite_or_zero, is_concrete, norm
from jaxopt_sqp.backend.sharding import on_device_of_arguments
from jaxopt_sqp.methods.iterate import Info, Iterate, Request
from jaxopt_sqp.methods.nonsmooth.levels import next_level
from jaxopt_sqp.methods.nonsmooth.smoothing import as_smoothed, follow_kinks, with_continuation
from jaxopt_sqp.methods.units import is_due, remeasured, with_rounding
from jaxopt_sqp.optimality.audit import Claim, agrees, claim_at, upheld
from jaxopt_sqp.optimality.noise import may_be_rough, measure_noise, no_rounding
from jaxopt_sqp.optimality.scales import Origin, scale_for
from jaxopt_sqp.parts.hessians import Exact
from jaxopt_sqp.parts.limited_memory import LBFGS
from jaxopt_sqp.problem.carried import holds_carried, restored
from jaxopt_sqp.problem.inputs import ravel, read_start, read_tolerance
from jaxopt_sqp.problem.normalise import completed, normalise, read_point, uses_differences
from jaxopt_sqp.problem.problem import Problem, Statement
from jaxopt_sqp.problem.solution import Solution, Status
from jaxopt_sqp.problem.units import Noise, Units
from jaxopt_sqp.traces.kernel.primitive import fuse
from jaxopt_sqp.traces.routines import blank

# A limited-memory model converges only linearly.
LIMITED_MEMORY_STEPS = 10_000

Memory = TypeVar("Memory")  # what a method remembers between steps, as a pytree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """The state of a method between steps, as a pytree.

    Attributes:
        x, value, multipliers, violation, steps: as in `Solution`.
        status: a `Status`. It is `MAX_STEPS` until the method ends in another way.
        done: whether the method has ended. Further steps change nothing.
    """

    x: PyTree
    value: Array
    multipliers: PyTree
    violation: Array
    status: Array
    steps: Array
    done: Array
    _carry: tuple[Iterate, PyTree] | None


class Choice(NamedTuple):
    method: "Method"
    reason: str = ""
    second: Callable[[], "Method | None"] = lambda: None  # to try if it fails
    steps: int | None = None  # its own, in place of those that the two would share
    # In place of `second`: a method of the other family with its most steps. It is not worth
    # compiling, so only a stepwise run tries it.
    other: tuple["Method", int] | None = None


class Method(Generic[Memory]):
    """The base of all methods. A method is immutable, and static under `jit`."""

    _default_steps: ClassVar[int] = 1000
    # Whether each step keeps the linear equalities that hold, and so a given first state.
    _keeps_first_state: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(cls)

    @on_device_of_arguments
    def init(
        self, problem: Statement, x0: PyTree, tol: float | None = None, max_steps: int | None = None
    ) -> State:
        """The state at the start. The arguments are those of `solve`."""
        stated, request = prepare(problem, x0, self, tol, max_steps)
        return _as_given(execute(_init, self, stated, request.x, request), x0)

    @on_device_of_arguments
    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        """Take one step on the problem that `init` was given."""
        if state._carry is None:
            raise ValueError("A callback's state cannot be stepped. Give it to `init` or `solve`.")
        x = read_start(state.x) if _has_other_leaves(state.x) else state.x
        x = completed(problem, x)
        new, info = execute(_step, self, normalise(problem, x), x, *state._carry)
        return _as_given(new, state.x), info

    def _chosen(self, form: Form, warm: bool) -> Choice:
        """The method that this one stands for on a problem."""
        return Choice(self)

    def _view(self, form: Form) -> Form:
        """The form that this method works on. Raises if it cannot solve the problem."""
        return dense_view(form, type(self).__name__)

    def _prepared(self, form: Form) -> Form:
        """`_view`, for a whole solve."""
        return self._view(form).with_constants()

    def _posed(self, form: Form, tol: Array) -> Form:
        return form.with_first_state(tol) if self._keeps_first_state else form

    def _begin(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        """`_start`, in the units that suit a flat start in the user's."""
        form = self._posed(form, request.tol)
        limits = form.limits.rescaled(form.scale)
        request = request._replace(x=limits.placed(request.x))
        origin = Origin.at(request.x, limits.lower, limits.upper)
        form = form.in_units(Units(scale_for(origin.size)))
        x = request.x / form.scale
        if form.layout.difference_step:
            noise = self._first_noise(form, form.limits.clip(x))
            form = form.in_units(Units(form.scale, noise))
        elif may_be_rough(form):
            form = form.in_units(Units(form.scale, no_rounding(form)))
        iterate, memory = self._start(form, request._replace(x=x, origin=origin))
        return (with_continuation(form, iterate) if self._follows_kinks() else iterate), memory

    def _first_noise(self, form: Form, x: Array) -> Noise:
        return measure_noise(form, x)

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

    def _is_due(self, iterate: Iterate, memory: Memory) -> Array:
        """Whether to examine the units after this step."""
        return is_due(iterate)

    def _rescaled(self, form: Form, iterate: Iterate, memory: Memory) -> Memory:
        """The memory without what held only in the old units."""
        return memory

    def _resumed(self, form: Form, iterate: Iterate, memory: Memory) -> Memory:
        """The memory with which to go on after the widths of the kinks, and x, have changed."""
        return self._rescaled(form, iterate, memory)

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Memory]:
        """The first iterate, and what the method remembers between steps."""
        raise NotImplementedError

    def _advance(
        self, form: Form, iterate: Iterate, memory: Memory
    ) -> tuple[Iterate, Memory, Info]:
        raise NotImplementedError

    def _claim(self, form: Form, iterate: Iterate, memory: Memory) -> Claim | None:
        """The numbers that the iterate's status rests on."""
        point = as_smoothed(iterate).point
        return claim_at(form.in_units(iterate.units), point, iterate.criteria.tol)

    def _from_jax(self, form: Form) -> Sequence[bool]:
        """Which functions of a prepared form need no audit."""
        return form.from_jax

    def _steps(self, recorded: bool = False) -> int:
        """The default limit. If they are `recorded`, each takes memory even if it is unused."""
        limited = isinstance(getattr(self, "hessian", None), LBFGS)
        return LIMITED_MEMORY_STEPS if limited and not recorded else self._default_steps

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

    def _needs_traces(self) -> bool:
        """Whether it would refuse a problem with black boxes."""
        return isinstance(getattr(self, "hessian", None), Exact)


def _has_other_leaves(x: PyTree) -> bool:
    return not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(x))


def _as_given(state: State, x: PyTree) -> State:
    return state if holds_carried(x) else replace(state, x=restored(state.x))


def prepare(
    statement: Statement,
    x0: PyTree,
    method: Method,
    tol: float | None,
    max_steps: Any,
    recorded: bool = False,
) -> tuple[Problem, Request]:
    """Check the arguments of a solve while they are concrete, and fill in the defaults."""
    if not isinstance(method, Method):
        advice = f": write {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"`method` must be a method such as SQP(), but got {method!r}{advice}.")
    x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution | State) else (x0, None)
    x = read_point(statement, x0, exact=multipliers is not None)
    problem, dtype = normalise(statement, x), jax.tree.leaves(x)[0].dtype
    if tol is None:
        tol = 1e-4 if dtype.itemsize < 8 else 1e-6 if uses_differences(problem) else 1e-8
    max_steps = method._steps(recorded) if max_steps is None else max_steps
    if is_concrete(max_steps):
        if not 0 <= max_steps < 2**31 or max_steps != int(max_steps):
            raise ValueError(f"`max_steps` must be a whole number from 0, but is {max_steps}.")
        max_steps = np.int32(max_steps)
    return problem, Request(x, multipliers, read_tolerance(tol, dtype), max_steps)


def flatten_request(form: Form, request: Request) -> Request:
    multipliers = request.multipliers
    if multipliers is not None:
        multipliers = ravel(multipliers, form.dtype)
        if len(multipliers) != form.m:
            raise ValueError(
                f"The warm start has {len(multipliers)} multipliers, but the problem has {form.m} "
                "constraint values. Start from `solution.x` instead."
            )
        multipliers = finite_or_zero(multipliers)
    x = ravel(request.x, form.dtype)
    return Request(x, multipliers, form.number(request.tol), count(request.max_steps))


def _init(method: Method, form: Form, request: Request) -> State:
    form = method._view(form)
    iterate, memory = fuse(lambda: method._begin(form, flatten_request(form, request)))
    return state_of(form, _checked(method, form, iterate, memory, ~iterate.running), memory)


def _step(
    method: Method[Memory], form: Form, iterate: Iterate, memory: Memory
) -> tuple[State, Info]:
    form = method._view(form)
    advance = flow.shared(lambda: method._take(form, iterate, memory))

    def idle() -> tuple[Iterate, Memory, Info]:
        return iterate, memory, blank((method, jax.tree.structure(form)), advance)[2]

    new, after, info = fuse(lambda: flow.cond(iterate.running, advance, idle))
    return state_of(
        form, _checked(method, form, new, after, iterate.running & ~new.running), after
    ), info


def _checked(method: Method, form: Form, iterate: Iterate, memory: object, ended: Array) -> Iterate:
    """Without its verdict if JAX disagrees. A state cannot go on in another algebra."""
    due = ended & (iterate.status != Status.INVALID_INPUT.value)
    agreed = flow.cond(
        due, lambda: agrees(form, method._claim(form, iterate, memory)), lambda: ~due
    )
    return iterate._replace(status=upheld(iterate.status, agreed))


def state_of(form: Form, iterate: Iterate, memory: object) -> State:
    point, check = iterate.point, iterate.check
    return State(
        form.functions.variables(iterate.x),
        point.value,
        form.functions.by_constraint(check.multipliers),
        check.violation,
        iterate.status,
        iterate.steps,
        ~iterate.running,
        (iterate, memory),
    )
