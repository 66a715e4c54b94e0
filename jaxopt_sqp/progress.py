"""The ways to watch a solve: the table of `verbose=True`, a callback, and a progress bar.

A solve runs either compiled or *stepwise*, which means in a Python loop on NumPy arrays. The table
works in both cases, but a callback or a bar of steps needs a loop in Python. A *form* holds the
problem's flat functions, and its class decides which linear algebra is used. An *iterate* holds the
current point with its residuals, counts and status.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.methods.iterate import Info, Iterate
from jaxopt_sqp.methods.loop import Latest, Loop
from jaxopt_sqp.methods.method import State, state_of
from jaxopt_sqp.problem.carried import Carried, restored
from jaxopt_sqp.problem.solution import Status

# A progress bar appears only after this many seconds, so that a short run shows none.
SECONDS_BEFORE_PROGRESS = 2

_HEADER = " step            value  violation  stationarity  step norm  evaluations"
# How the table's title describes the linear algebra of each class of form.
_ALGEBRAS = {
    "DenseForm": "dense algebra",
    "SparseForm": "sparse algebra",
    "StagedForm": "algebra by stage",
    "LowRankForm": "low-rank algebra",
    "SparseLowRankForm": "low-rank algebra with sparse rows",
    "MatrixFreeForm": "no matrices",
}

Callback = Callable[[State], object]


def progress_bar(*args: object, unit: str, total: int | None = None) -> Any:
    """Return a tqdm progress bar, which appears after `SECONDS_BEFORE_PROGRESS` seconds.

    The result is None if standard error is not a terminal, if tqdm is not installed, or in any
    process but the first of a distributed JAX program.
    """
    if not getattr(sys.stderr, "isatty", bool)() or jax.process_index():
        return None
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm(*args, unit=unit, total=total, delay=SECONDS_BEFORE_PROGRESS, leave=False)


@contextmanager
def showing_solves(total: int | None) -> Iterator[Callable[[int, float], None]]:
    """Yield a function `show(solves, best)` that advances a progress bar of solves.

    `solves` is the number of solves since the last call, and `best` is the best value so far. The
    function does nothing if there is no bar.
    """
    bar = progress_bar(unit=" solves", total=total)

    def show(solves: int, best: float) -> None:
        if bar is not None:
            bar.set_postfix_str(f"best {best:.8g}", refresh=False)
            bar.update(solves)

    with nullcontext() if bar is None else bar:
        yield show


@contextmanager
def showing_steps(wanted: bool) -> Iterator[Callable[[Iterate], None]]:
    """Yield a function `show(iterate)` that advances a progress bar by one step of a solve.

    The function does nothing unless a bar is `wanted`, the solve is stepwise and a bar can be
    shown.
    """
    bar = progress_bar(unit=" steps") if wanted and mode.is_stepwise() else None

    def show(iterate: Iterate) -> None:
        if bar is not None:
            numbers = iterate.point.value, iterate.check.violation, iterate.check.stationarity
            bar.set_postfix_str(_BRIEF.format(*numbers), refresh=False)
            bar.update()

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


# The text beside the progress bar of steps.
_BRIEF = "value {:.8g}, violation {:.1e}, stationarity {:.1e}"


@dataclass(frozen=True)
class Detailed:
    """An internal callback, which gets the iterate as well as the public `State`.

    The SciPy interface uses it to report evaluation counts and stationarity.
    """

    call: Callable[[State, Latest], bool]

    def __call__(self, state: State, iterate: Latest = None) -> bool:
        return self.call(state, iterate)


class Watching(NamedTuple):
    """The settings for watching a solve, with the hooks that its loop calls."""

    history_rows: int  # the number of rows of history to record, or 0 for no history
    verbose: bool  # whether to print the table
    callback: Carried | None = None  # the callback, wrapped since it is not an array
    reason: str = ""  # why the method was chosen, for the table's title
    earlier: Array | int = 0  # the steps that earlier methods have taken in the same solve

    def after(self, steps: Array) -> "Watching":
        """Return the settings for a method that follows one which took `steps` steps."""
        return self._replace(earlier=self.earlier + steps)

    def start(self, method: object, form: Form, iterate: Latest, memory: PyTree) -> Loop:
        """Return the loop's initial state, and print the head of the table if `verbose` is set.

        `method` is a built-in method, or the name of a user's own. `memory` is the method's own
        state.
        """
        if self.verbose:
            title = f"{_described(method, form)}: {form.n:,} variables and {form.m:,} constraints"
            write = partial(
                _write_start, title + f". Chosen because {self.reason}." * bool(self.reason)
            )
            flow.report(write, *_numbers(iterate), iterate.running, iterate.status)
        return Loop.at(iterate, memory, self.history_rows)

    def step(self, form: Form, old: Loop, new: Loop, info: Info) -> Loop:
        """Report the step from `old` to `new`, and return `new`, stopped if the callback asks.

        The callback is called, and a row of the table is printed, only if the count of steps has
        grown.
        """
        stepped = new.iterate.steps > old.iterate.steps
        if self.callback is not None and stepped:
            counted = new.iterate._replace(steps=self.earlier + new.iterate.steps)
            new = new.stopped() if _stops(self.callback.value, form, counted) else new
        if self.verbose:
            last, step = new.iterate, (stepped, info.step_norm, info.restoring)
            flow.report(_write, *_numbers(last), last.running, last.status, *step)
        return new


def _stops(callback: Any, form: Form, iterate: Latest) -> bool:
    """Call the callback, and return whether it asks to stop the solve.

    It asks by raising `StopIteration` or by returning True. Only a boolean counts as an answer,
    since a callback that plots or logs may happen to return anything.
    """
    state = restored(jax.device_put(state_of(form, iterate)))

    def ask() -> bool:
        try:
            answer = callback(state, iterate) if isinstance(callback, Detailed) else callback(state)
        except StopIteration:
            return True
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_flag and bool(answer)

    return mode.call_users(ask)


def _described(method: object, form: Form) -> str:
    """Return the names of the method, its Hessian model and the algebra, for the table's title."""
    if isinstance(method, str):
        return method
    model = getattr(method, "hessian", None)
    name = type(method).__name__ + ("" if model is None else f" with {type(model).__name__}")
    return f"{name}, {_ALGEBRAS[type(form).__name__]}"


def _numbers(iterate: Latest) -> tuple[Array, ...]:
    """Return the steps, value, violation, stationarity and function evaluations of an iterate."""
    check, calls = iterate.check, iterate.evaluations.function
    return iterate.steps, iterate.value, check.violation, check.stationarity, calls


def _write_start(title: str, *numbers: float) -> None:
    """Print the title, the header and the row for the start."""
    print(title, _HEADER, sep="\n")
    _write(*numbers, True, 0.0, False)


def _write(*numbers: float) -> None:
    """Print a row of the table if a step was taken, and the status if the solve has ended.

    The arguments are those from `_numbers`, then whether the solve is running, its status code,
    whether it took a step, the step's norm, and whether that step was restoring feasibility.
    """
    steps, value, violation, stationarity, calls, running, code, stepped, norm, restoring = numbers
    if stepped:
        row = f"{steps:5d} {value:16.8e} {violation:10.2e} {stationarity:13.2e} {norm:10.2e}"
        print(f"{row} {calls:12d}{'  restoring' if restoring else ''}", flush=True)
    if not running:
        print(f"{Status(int(code)).name}: {Status(int(code)).message}", flush=True)
