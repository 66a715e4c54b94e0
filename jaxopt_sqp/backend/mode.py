"""Record whether the solver's code is running on NumPy or is being traced for XLA.

A *stepwise* run executes the solver in Python on NumPy arrays. It compiles only *routines*, which
are the parts that must be JAX code, such as the user's functions and their derivatives. The
optimisation methods need not ask how they are running: they are written once, with `xp` and `flow`,
and those read the mode that is kept here.
"""

import contextvars
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from jaxopt_sqp.backend.unstable import eval_context, get_opaque_trace_state

# The values of the `execution` argument of `solve`, whose docstring explains them.
Execution = Literal["auto", "stepwise", "compiled", "unfused", "vectorised"]


config: Any = jax.config  # typed as Any, since JAX adds the settings as attributes at run time
Function = TypeVar("Function")
Result = TypeVar("Result")


@dataclass
class StandIns:
    """Objects to call in place of traced functions, for a problem that cannot be compiled whole.

    Each dictionary maps a traced function to its replacement.
    """

    stepwise: dict[Any, Any] = field(default_factory=dict)  # for calls from NumPy code
    eager: dict[Any, Any] = field(default_factory=dict)  # for calls from uncompiled JAX code


@dataclass
class Mode:
    """The settings and the state of one stepwise run, or of one trace of the solver's code."""

    execution: Execution
    dtype: np.dtype | None = None  # the float dtype of a stepwise run, given to Python's floats
    # The routines that `traces/routines.py` has traced or compiled so far, by their keys.
    routines: dict[Hashable, Any] = field(default_factory=dict)
    stand_ins: StandIns = field(default_factory=StandIns)
    trips: int = 0  # iterations of stepwise loops so far, which are the measure of work
    most_trips: float = np.inf  # with more iterations than this, the run raises `OutOfTrips`
    warnings: dict[str, Any] = field(default_factory=dict)  # the caller's `np.geterr()`
    serves_stepwise: bool = False  # whether this is the trace of a routine for a stepwise run


class OutOfTrips(Exception):
    """Raised to abandon a stepwise run, usually once it has taken as long as compiling would."""


class _Stopped(Exception):
    """A wrapper that takes a user's `StopIteration` through generators, which would swallow it."""


_mode: contextvars.ContextVar[Mode | None] = contextvars.ContextVar("mode", default=None)
current = _mode.get


def is_stepwise() -> bool:
    mode = _mode.get()
    return mode is not None and mode.execution == "stepwise"


def serves_stepwise() -> bool:
    """Return whether the code that is being traced is a routine for a stepwise run."""
    mode = _mode.get()
    return mode is not None and mode.serves_stepwise


def execution() -> Execution:
    """Return how the solver is running. Outside any run or trace, the answer is "compiled"."""
    mode = _mode.get()
    return "compiled" if mode is None else mode.execution


def stand_in(function: Function) -> Function:
    """Return the current mode's replacement for a traced function, or else the function itself."""
    mode = _mode.get()
    if mode is None:
        return function
    stand_ins = mode.stand_ins.stepwise if mode.execution == "stepwise" else mode.stand_ins.eager
    return stand_ins.get(function, function)


def is_direct() -> bool:
    """Return whether the caller is outside `jit`, `vmap`, `grad` and every other transformation."""
    with eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


_function_trace: contextvars.ContextVar[object] = contextvars.ContextVar("trace", default=None)


@contextmanager
def in_stepwise_function() -> Iterator[None]:
    """Mark the current trace as that of a user's function which a stepwise run is likely to call.

    A solve inside that function can then learn from `is_nested` that it may run stepwise too.
    """
    token = _function_trace.set(get_opaque_trace_state())
    try:
        yield
    finally:
        _function_trace.reset(token)


def is_nested() -> bool:
    """Return whether the caller is directly inside a trace that `in_stepwise_function` has marked.

    The answer is false if a transformation or a JAX loop lies between that trace and the caller.
    """
    return get_opaque_trace_state() == _function_trace.get()


@contextmanager
def _entered(mode: Mode | None) -> Iterator[None]:
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


@contextmanager
def tracing(execution: Execution = "compiled", stand_ins: StandIns | None = None) -> Iterator[None]:
    """Make the solver's code act on JAX arrays within this context.

    The context also overrides the user's settings for dtype promotion and for the precision of
    matrix products. An accelerator's default precision for float32 products is too low for a
    factorisation.
    """
    serves = is_stepwise() or serves_stepwise()
    with (
        _entered(Mode(execution, stand_ins=stand_ins or StandIns(), serves_stepwise=serves)),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def run_stepwise(mode: Mode, function: Callable[[], Result]) -> Result:
    """Return `function()`, with the solver's code acting on NumPy arrays.

    NumPy's floating-point warnings are turned off, because the solver itself deals with NaNs at
    trial points.
    """
    mode.warnings = dict(np.geterr())
    try:
        with _entered(mode), np.errstate(all="ignore"), eval_context():
            return function()
    except _Stopped as stopped:
        raise stopped.args[0] from None


def call_users(function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's Python function from a stepwise run, as if the user had called it.

    The function sees no mode, and has the user's own settings for NumPy's floating-point warnings.
    """
    mode = _mode.get()
    if mode is None or not (mode.execution == "stepwise" or mode.stand_ins.eager):
        return function(*args)
    token = _mode.set(None)
    try:
        with np.errstate(**mode.warnings):
            return function(*args)
    except StopIteration as error:
        raise _Stopped(error) from None
    finally:
        _mode.reset(token)
