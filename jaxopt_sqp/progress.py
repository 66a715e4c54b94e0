"""How a solve is watched: the table of `verbose=True`, a callback, and a bar on a terminal."""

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

SECONDS_BEFORE_PROGRESS = 2

_HEADER = " step            value  violation  stationarity  step norm  evaluations"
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
    """One of tqdm's, which appears after a while. None if there is no terminal or no tqdm."""
    if not getattr(sys.stderr, "isatty", bool)() or jax.process_index():
        return None
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm(*args, unit=unit, total=total, delay=SECONDS_BEFORE_PROGRESS, leave=False)


@contextmanager
def showing_solves(total: int | None) -> Iterator[Callable[[int, float], None]]:
    """Gives a function that shows on a terminal some more solves, and the best value so far."""
    bar = progress_bar(unit=" solves", total=total)

    def show(solves: int, best: float) -> None:
        if bar is not None:
            bar.set_postfix_str(f"best {best:.8g}", refresh=False)
            bar.update(solves)

    with nullcontext() if bar is None else bar:
        yield show


@contextmanager
def showing_steps(wanted: bool) -> Iterator[Callable[[Iterate], None]]:
    """Gives a function that shows a step on a terminal, in a stepwise run."""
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


_BRIEF = "value {:.8g}, violation {:.1e}, stationarity {:.1e}"


@dataclass(frozen=True)
class Detailed:
    """A callback of our own, which also gets the iterate."""

    call: Callable[[State, Latest], bool]

    def __call__(self, state: State, iterate: Latest = None) -> bool:
        return self.call(state, iterate)


class Watching(NamedTuple):
    """How a solve is watched."""

    history_rows: int
    verbose: bool
    callback: Carried | None = None
    reason: str = ""  # for the choice of the method
    earlier: Array | int = 0  # the steps that other methods have taken

    def after(self, steps: Array) -> "Watching":
        return self._replace(earlier=self.earlier + steps)

    def start(self, method: object, form: Form, iterate: Latest, memory: PyTree) -> Loop:
        """The loop at its start. A user's own method is given by its name."""
        if self.verbose:
            title = f"{_described(method, form)}: {form.n:,} variables and {form.m:,} constraints"
            write = partial(
                _write_start, title + f". Chosen because {self.reason}." * bool(self.reason)
            )
            flow.report(write, *_numbers(iterate), iterate.running, iterate.status)
        return Loop.at(iterate, memory, self.history_rows)

    def step(self, form: Form, old: Loop, new: Loop, info: Info) -> Loop:
        """The loop after a step, which a callback may stop."""
        stepped = new.iterate.steps > old.iterate.steps
        if self.callback is not None and stepped:
            counted = new.iterate._replace(steps=self.earlier + new.iterate.steps)
            new = new.stopped() if _stops(self.callback.value, form, counted) else new
        if self.verbose:
            last, step = new.iterate, (stepped, info.step_norm, info.restoring)
            flow.report(_write, *_numbers(last), last.running, last.status, *step)
        return new


def _stops(callback: Any, form: Form, iterate: Latest) -> bool:
    """Call back. Only a flag counts as an answer, since a plot or a log may return anything."""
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
    if isinstance(method, str):
        return method
    model = getattr(method, "hessian", None)
    name = type(method).__name__ + ("" if model is None else f" with {type(model).__name__}")
    return f"{name}, {_ALGEBRAS[type(form).__name__]}"


def _numbers(iterate: Latest) -> tuple[Array, ...]:
    check, calls = iterate.check, iterate.evaluations.function
    return iterate.steps, iterate.value, check.violation, check.stationarity, calls


def _write_start(title: str, *numbers: float) -> None:
    print(title, _HEADER, sep="\n")
    _write(*numbers, True, 0.0, False)


def _write(*numbers: float) -> None:
    steps, value, violation, stationarity, calls, running, code, stepped, norm, restoring = numbers
    if stepped:
        row = f"{steps:5d} {value:16.8e} {violation:10.2e} {stationarity:13.2e} {norm:10.2e}"
        print(f"{row} {calls:12d}{'  restoring' if restoring else ''}", flush=True)
    if not running:
        print(f"{Status(int(code)).name}: {Status(int(code)).message}", flush=True)
