"""The protocol of all methods: `init`, `step`, and the `State` that passes between them."""

from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend.arrays import Number, PyTree, count, finite_or_zero, is_concrete
from jaxopt_sqp.methods.iterate import Info, Iterate, Request
from jaxopt_sqp.methods.record import Record
from jaxopt_sqp.parts.settings import Settings
from jaxopt_sqp.problem.carried import as_given
from jaxopt_sqp.problem.inputs import ravel, read_tolerance
from jaxopt_sqp.problem.normalise import normalise, read_point, uses_differences
from jaxopt_sqp.problem.problem import Problem, Statement
from jaxopt_sqp.problem.solution import Solution

# The usual limit on the steps of a method.
DEFAULT_STEPS = 1000

Memory = TypeVar("Memory")  # what a method remembers between steps, as a pytree


class Carry(NamedTuple):
    """The private part of a state."""

    tol: Array  # as `init` was given it
    allowance: Array  # the `max_steps` that `init` was given, which each new problem gets anew
    record: Record | None
    own: PyTree  # what the method that made the record needs to go on


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """The state of a method between steps, as a pytree.

    You may change `x` or `multipliers` with `dataclasses.replace`, and the next step starts from
    there. The other fields describe the last step until then.

    Attributes:
        x, value, multipliers, violation, steps: as in `Solution`.
        status: a `Status`. It is `MAX_STEPS` until the method ends in another way.
        done: whether the method has ended. Further steps change nothing, unless the point, the
            problem or the method changes.
        memory: any pytree that a method of your own keeps between steps. Ours pass it on as it is.
    """

    x: PyTree
    value: Array
    multipliers: PyTree
    violation: Array
    status: Array
    steps: Array
    done: Array
    _carry: Carry | None = None
    memory: PyTree = None


class Method(Settings, Generic[Memory]):
    """The base of all methods. To make your own, write `init` and `step` in a frozen dataclass.

    `solve` and all else that takes a method then accept it. Whatever its states say, a solve
    succeeds only at a point that has passed our KKT test.

    A method is a pytree. Its floats and arrays are leaves, so they can be batched with `jax.vmap`,
    and changing them compiles nothing.
    """

    def init(
        self,
        problem: Statement,
        x0: PyTree,
        tol: Number | None = None,
        max_steps: int | Array | None = None,
    ) -> State:
        """The state at the start. The arguments are those of `solve`."""
        raise NotImplementedError(f"The method {type(self).__name__} must define `init`.")

    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        """Take one step from the state's point, and return the new state and what the step did."""
        raise NotImplementedError(f"The method {type(self).__name__} must define `step`.")

    def _is_built_in(self) -> bool:
        """Whether `solve` knows what `init` and `step` do, and so need not call them."""
        return False

    def _steps(self, recorded: bool = False) -> int:
        """The default limit. If they are `recorded`, each takes memory even if it is unused."""
        inner = (part._steps(recorded) for part in self._inner() if isinstance(part, Method))
        return max(inner, default=DEFAULT_STEPS)

    def _needs_traces(self) -> bool:
        """Whether it would refuse a problem with black boxes."""
        return any(part._needs_traces() for part in self._inner() if isinstance(part, Method))


def prepare(
    statement: Statement,
    x0: PyTree,
    method: Method,
    tol: Any,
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
        max_steps = np.asarray(max_steps).item()
        if not 0 <= max_steps < 2**31 or max_steps != int(max_steps):
            raise ValueError(f"`max_steps` must be a whole number from 0, but is {max_steps}.")
        max_steps = np.int32(max_steps)
    return problem, Request(x, multipliers, read_tolerance(tol, dtype), max_steps)


def flatten_request(form: Form, request: Request, strict: bool = True) -> Request:
    """With flat vectors. Unless it is `strict`, multipliers that do not fit are dropped."""
    multipliers = request.multipliers
    if multipliers is not None:
        multipliers = finite_or_zero(ravel(multipliers, form.dtype))
        if len(multipliers) != form.m and strict:
            raise ValueError(
                f"The warm start has {len(multipliers)} multipliers, but the problem has {form.m} "
                "constraint values. Start from `solution.x` instead."
            )
        multipliers = multipliers if len(multipliers) == form.m else None
    x = ravel(request.x, form.dtype)
    return Request(x, multipliers, form.number(request.tol), count(request.max_steps))


def state_of(form: Form, last: Iterate | Record, carry: Carry | None = None) -> State:
    functions, check = form.functions, last.check
    x, multipliers = functions.variables(last.x), functions.by_constraint(check.multipliers)
    return State(
        x, last.value, multipliers, check.violation, last.status, last.steps, ~last.running, carry
    )


def checked_state(state: object, source: str) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"{source} must be a State, but is a {type(state).__name__}. Make one with a method's "
            "`init` or with `blocks.start`, and keep anything of your own in its `memory`."
        )
    return state


def with_x(start: PyTree, x: PyTree) -> PyTree:
    """A start like this one, which may be warm, at another point."""
    return replace(start, x=x) if isinstance(start, Solution | State) else x


def x_of(start: PyTree) -> PyTree:
    return start.x if isinstance(start, Solution | State) else start


def with_users_leaves(state: State, start: PyTree) -> State:
    """The state with the leaves of x that are not numbers as the start had them."""
    return replace(state, x=as_given(state.x, x_of(start)))
