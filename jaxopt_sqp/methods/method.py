"""The base of all methods, with the public `init` and `step`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import count, solver_settings
from jaxopt_sqp.backend.tracing import is_concrete
from jaxopt_sqp.methods.iterate import Info, Iterate, Request
from jaxopt_sqp.problem.black_box import original_errors
from jaxopt_sqp.problem.flatten import flatten, normalise, uses_differences
from jaxopt_sqp.problem.form import Form
from jaxopt_sqp.problem.inputs import ravel, read_start, read_tolerance
from jaxopt_sqp.problem.problem import Problem, Statement
from jaxopt_sqp.problem.solution import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """The state of a method between steps, as a pytree.

    Attributes:
        x, value, multipliers, violation, steps: as in `Solution`.
        status: a `Status`. It is `MAX_STEPS` until the method ends in another way.
        done: whether the method has ended. Further steps change nothing.
    """

    x: Any
    value: Array
    multipliers: Any
    violation: Array
    status: Array
    steps: Array
    done: Array
    _carry: tuple[Iterate, Any]


class Method:
    """The base of all methods. A method is immutable, and static under `jit`."""

    _default_steps: ClassVar[int] = 1000

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def init(
        self, problem: Statement, x0: Any, tol: float | None = None, max_steps: int | None = None
    ) -> State:
        """The state at the start. The arguments are those of `solve`."""
        with original_errors():
            return _init(self, *prepare(problem, x0, self, tol, max_steps))

    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        """Take one step on the problem that `init` was given."""
        with original_errors():
            return _step(self, normalise(problem, state.x), state)

    def _view(self, form: Form) -> Form:
        """The form that this method works on. Raises if it cannot solve the problem."""
        form = form.viewed_as(Form)
        form.check_size()
        return form

    def _start(self, form: Form, request: Request) -> tuple[Iterate, Any]:
        """The first iterate, and what the method remembers between steps."""
        raise NotImplementedError

    def _advance(self, form: Form, iterate: Iterate, memory: Any) -> tuple[Iterate, Any, Info]:
        raise NotImplementedError

    def _steps(self) -> int:
        return self._default_steps


def prepare(
    statement: Statement, x0: Any, method: Any, tol: Any, max_steps: Any
) -> tuple[Problem, Request]:
    """Check the arguments of a solve while they are concrete, and fill in the defaults."""
    if not isinstance(method, Method):
        advice = f": write {method.__name__}()" if isinstance(method, type) else ""
        raise TypeError(f"`method` must be a method such as SQP(), but got {method!r}{advice}.")
    x0, multipliers = (x0.x, x0.multipliers) if isinstance(x0, Solution | State) else (x0, None)
    x = read_start(x0)
    problem, dtype = normalise(statement, x), jax.tree.leaves(x)[0].dtype
    if tol is None:
        tol = 1e-4 if dtype.itemsize < 8 else 1e-6 if uses_differences(problem) else 1e-8
    max_steps = method._steps() if max_steps is None else max_steps
    if is_concrete(max_steps):
        if not 0 <= max_steps < 2**31 or max_steps != int(max_steps):
            raise ValueError(f"`max_steps` must be a whole number from 0, but is {max_steps}.")
        max_steps = np.int32(max_steps)
    return problem, Request(x, multipliers, read_tolerance(tol, dtype), max_steps)


def flatten_request(form: Form, x: Array, request: Request) -> Request:
    multipliers = request.multipliers
    if multipliers is not None:
        multipliers = ravel(multipliers, form.dtype)
        if len(multipliers) != form.m:
            raise ValueError(
                f"The warm start has {len(multipliers)} multipliers, but the problem has {form.m} "
                "constraint values. Start from `solution.x` instead."
            )
        multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
    return Request(x, multipliers, form.number(request.tol), count(request.max_steps))


@partial(jax.jit, static_argnums=0)
def _init(method: Method, problem: Problem, request: Request) -> State:
    form, x = flatten(problem, request.x)
    form = method._view(form)
    with solver_settings():
        return _state(form, *method._start(form, flatten_request(form, x, request)))


@partial(jax.jit, static_argnums=0)
def _step(method: Method, problem: Problem, state: State) -> tuple[State, Info]:
    form = method._view(flatten(problem, state.x)[0])
    with solver_settings():
        advance = jax.jit(lambda carry: method._advance(form, *carry))
        idle = jax.tree.map(jnp.zeros_like, advance.eval_shape(state._carry)[2])
        *carry, info = lax.cond(state.done, lambda carry: (*carry, idle), advance, state._carry)
    return _state(form, *carry), info


def _state(form: Form, iterate: Iterate, memory: Any) -> State:
    point, check = iterate.point, iterate.check
    return State(
        form.variables(point.x),
        point.value,
        form.by_constraint(check.multipliers),
        check.violation,
        iterate.status,
        iterate.steps,
        ~iterate.running,
        (iterate, memory),
    )
