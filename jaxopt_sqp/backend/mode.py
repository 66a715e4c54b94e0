"""Whether the solver's source is running on NumPy or being traced for XLA.

The methods never ask: they are written once, with `xp` and `flow`.
"""

import contextvars
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from jaxopt_sqp.backend.unstable import eval_context, get_opaque_trace_state

Execution = Literal["auto", "stepwise", "compiled", "unfused", "vectorised"]


config: Any = jax.config  # its settings are attributes that it adds as it runs
Function = TypeVar("Function")
Result = TypeVar("Result")


@dataclass
class StandIns:
    """What to call in place of a traced function: from NumPy code, and from eager JAX code."""

    stepwise: dict[Any, Any] = field(default_factory=dict)
    eager: dict[Any, Any] = field(default_factory=dict)


@dataclass
class Mode:
    """One run or one trace of the solver's source."""

    execution: Execution
    dtype: np.dtype | None = None  # of a stepwise run, in which it is that of Python's floats
    routines: dict[Hashable, Any] = field(default_factory=dict)  # see `traces/routines.py`
    stand_ins: StandIns = field(default_factory=StandIns)
    trips: int = 0  # through stepwise loops, which is the measure of work
    most_trips: float = np.inf
    warnings: dict[str, Any] = field(default_factory=dict)  # the caller's `np.geterr()`
    serves_stepwise: bool = False  # whether it traces a routine of a stepwise run


class OutOfTrips(Exception):
    """A stepwise run has done as much work as compiling it would."""


class _Stopped(Exception):
    """Carries a user's `StopIteration` through generators, which would swallow it."""


_mode: contextvars.ContextVar[Mode | None] = contextvars.ContextVar("mode", default=None)
current = _mode.get


def is_stepwise() -> bool:
    mode = _mode.get()
    return mode is not None and mode.execution == "stepwise"


def serves_stepwise() -> bool:
    mode = _mode.get()
    return mode is not None and mode.serves_stepwise


def execution() -> Execution:
    mode = _mode.get()
    return "compiled" if mode is None else mode.execution


def stand_in(function: Function) -> Function:
    mode = _mode.get()
    if mode is None:
        return function
    stand_ins = mode.stand_ins.stepwise if mode.execution == "stepwise" else mode.stand_ins.eager
    return stand_ins.get(function, function)


def is_direct() -> bool:
    """Whether the caller is outside `jit`, `vmap`, `grad` and every other transformation."""
    with eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


_function_trace: contextvars.ContextVar[object] = contextvars.ContextVar("trace", default=None)


@contextmanager
def in_stepwise_function() -> Iterator[None]:
    """The present trace is of a function that a stepwise run is likely to call."""
    token = _function_trace.set(get_opaque_trace_state())
    try:
        yield
    finally:
        _function_trace.reset(token)


def is_nested() -> bool:
    """Whether the caller is such a function, with no transformation or loop between."""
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
    """The solver's source acts on JAX arrays, whatever settings the user has for theirs.

    An accelerator's default precision for float32 products is too low for a factorisation.
    """
    serves = is_stepwise() or serves_stepwise()
    with (
        _entered(Mode(execution, stand_ins=stand_ins or StandIns(), serves_stepwise=serves)),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def run_stepwise(mode: Mode, function: Callable[[], Result]) -> Result:
    """The solver's source acts on NumPy arrays. NaNs at trial points are its own business."""
    mode.warnings = dict(np.geterr())
    try:
        with _entered(mode), np.errstate(all="ignore"), eval_context():
            return function()
    except _Stopped as stopped:
        raise stopped.args[0] from None


def call_users(function: Callable[..., Any], *args: Any) -> Any:
    """Call a Python function of the user's from a stepwise run, as if the user had called it."""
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
