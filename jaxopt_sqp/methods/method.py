"""The protocol of all methods: `init`, `step`, and the `State` that passes between them.

The helpers here convert between the user's pytrees and the flat vectors on which the built-in
methods work. A *form* is a problem's functions and limits on such vectors.
"""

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
from jaxopt_sqp.problem.slips import warn_of_tolerance
from jaxopt_sqp.problem.solution import Solution

# The default `max_steps` of a method that has no default of its own.
DEFAULT_STEPS = 1000

# The type of the pytree that a method keeps between steps.
Memory = TypeVar("Memory")


class Carry(NamedTuple):
    """The private part of a `State`, which holds what a method needs for its next step."""

    tol: Array  # the tolerance that `init` was given
    allowance: Array  # the `max_steps` that `init` was given, which each new problem gets anew
    record: Record | None  # the result of the last KKT test, if there has been one
    own: PyTree  # the private data of the method that made the state


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """The state of a method between steps, as a pytree.

    `Method.init` makes the first state, and `Method.step` makes each later one. The callback of
    `solve` also receives a state, and `solve` accepts one as a warm start.

    You may change `x` or `multipliers` with `dataclasses.replace`, and the next step then starts
    from the new values. Until that step is taken, the other fields still describe the old point.

    Attributes:
        x: The current point, in the structure and the units of the start.
        value: The objective at `x`.
        multipliers: The Lagrange multipliers, in the structure of the problem's constraints.
        violation: The largest violation of a constraint at `x`.
        status: A `Status` code. It is `MAX_STEPS` until the method ends in another way.
        steps: The number of steps that have been taken.
        done: Whether the method has ended. Further steps then change nothing, unless the point,
            the problem or the method changes.
        memory: Any pytree that a method of your own keeps between steps. The built-in methods pass
            it on unchanged.

    Examples:
        Take steps until the method has ended, and read the result from the state.

        >>> import jaxopt_sqp as jsqp
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> method = jsqp.SQP()
        >>> state = method.init(problem, [3.0, 1.0])
        >>> print(state.value, state.steps, state.done)
        10.0 0 False
        >>> while not state.done:
        ...     state, info = method.step(problem, state)
        >>> print(state.x.round(2), state.status == jsqp.Status.SOLVED)
        [1. 1.] True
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
    """The base class of all methods, including your own.

    A method is a pair of pure functions, `init` and `step`, as an optimiser is in Optax. You can
    call them in a loop of your own. To make a new method, subclass `Method` as a frozen dataclass
    and write both, either by wrapping another method or from the routines in `jaxopt_sqp.blocks`.
    `solve`, `chain`, `fallback` and `multistart` then accept it. Whatever status its states report,
    a solve succeeds only at a point that has passed the library's KKT test.

    A method is a pytree. Its floats and arrays are leaves, so they can be batched with `jax.vmap`,
    and changing them causes no new compilation. Its other attributes are static.

    Examples:
        This method is local SQP, which always takes the full step of its quadratic subproblem.

        >>> import jaxopt_sqp as jsqp
        >>> from jaxopt_sqp import blocks
        >>> class LocalSQP(jsqp.Method):
        ...     def init(self, problem, x0, tol=None, max_steps=None):
        ...         return blocks.start(problem, x0, tol, max_steps)
        ...
        ...     def step(self, problem, state):
        ...         point = blocks.linearise(problem, state.x)
        ...         hessian = blocks.hessian(problem, point, state.multipliers)
        ...         qp = blocks.solve_qp(problem, point, hessian)
        ...         return blocks.conclude(problem, state, state.x + qp.direction, qp.multipliers)
        >>> problem = jsqp.Problem(lambda x: x @ x, jsqp.ge(lambda x: x.sum(), 2))
        >>> print(jsqp.solve(problem, [3.0, 1.0], LocalSQP()).x.round(2))
        [1. 1.]
    """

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
            x0: The start, as a pytree of arrays. A `Solution` or a `State` gives a warm start from
                its point and its multipliers.
            tol: The tolerance of the KKT test. `None` means 1e-4 in float32 and 1e-8 in float64, or
                1e-6 in float64 with finite differences.
            max_steps: The limit on the number of steps. `None` means the method's own limit, which
                is 1,000 for most methods.

        Returns:
            The `State` to pass to the first call of `step`.

        Raises:
            NotImplementedError: If a subclass does not define this method.
        """
        raise NotImplementedError(f"The method {type(self).__name__} must define `init`.")

    def step(self, problem: Statement, state: State) -> tuple[State, Info]:
        """Take one step from the point and the multipliers of a state.

        Args:
            problem: The problem to solve. For a built-in method, it may differ from the problem of
                the previous step.
            state: The state that `init` or an earlier step returned.

        Returns:
            The new `State`, and an `Info` that describes the step.

        Raises:
            NotImplementedError: If a subclass does not define this method.
        """
        raise NotImplementedError(f"The method {type(self).__name__} must define `step`.")

    def _is_built_in(self) -> bool:
        """Return whether `solve` can run its own loop in place of calling `init` and `step`."""
        return False

    def _steps(self, recorded: bool = False) -> int:
        """Return the default `max_steps`, which is the largest default of any inner method.

        `recorded` says that the solve keeps a history. Every allowed step then takes memory even if
        it is never made, so a subclass may choose a lower limit.
        """
        inner = (part._steps(recorded) for part in self._inner() if isinstance(part, Method))
        return max(inner, default=DEFAULT_STEPS)

    def _needs_traces(self) -> bool:
        """Return whether the method would refuse a black box, which JAX cannot trace into."""
        return any(part._needs_traces() for part in self._inner() if isinstance(part, Method))


def prepare(
    statement: Statement,
    x0: PyTree,
    method: Method,
    tol: Any,
    max_steps: Any,
    recorded: bool = False,
) -> tuple[Problem, Request]:
    """Check the arguments of a solve, and return the normalised problem and a `Request`.

    Call this before tracing, while the arguments are still concrete and their values can be
    checked. It fills in the defaults of `tol` and `max_steps`. `recorded` says that the solve keeps
    a history.
    """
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
    warn_of_tolerance(tol := read_tolerance(tol, dtype), dtype)
    return problem, Request(x, multipliers, tol, max_steps)


def flatten_request(form: Form, request: Request, strict: bool = True) -> Request:
    """Return the request with x and the multipliers as flat vectors in the form's dtype.

    A wrong number of multipliers raises a `ValueError` if `strict` is true. Otherwise those
    multipliers are dropped, which makes the start a cold one.
    """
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
    """Return the public `State`, in the user's structure, for a flat iterate or record."""
    functions, check = form.functions, last.check
    x, multipliers = functions.variables(last.x), functions.by_constraint(check.multipliers)
    return State(
        x, last.value, multipliers, check.violation, last.status, last.steps, ~last.running, carry
    )


def checked_state(state: object, source: str) -> State:
    """Return `state`, or raise a `TypeError` that names its `source` if it is not a `State`."""
    if not isinstance(state, State):
        raise TypeError(
            f"{source} must be a State, but is a {type(state).__name__}. Make one with a method's "
            "`init` or with `blocks.start`, and keep anything of your own in its `memory`."
        )
    return state


def with_x(start: PyTree, x: PyTree) -> PyTree:
    """Return the start moved to x. A warm start keeps its multipliers."""
    return replace(start, x=x) if isinstance(start, Solution | State) else x


def x_of(start: PyTree) -> PyTree:
    """Return the point of a start, which may be a `Solution`, a `State` or a plain pytree."""
    return start.x if isinstance(start, Solution | State) else start


def with_users_leaves(state: State, start: PyTree) -> State:
    """Return the state with the non-numeric leaves of x restored from the user's start."""
    return replace(state, x=as_given(state.x, x_of(start)))
