"""How a solve is watched: the table of `verbose=True`, a callback, and a bar on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.form import Form
from jaxopt_sqp.backend import flow, mode
from jaxopt_sqp.methods.compose import Succession
from jaxopt_sqp.methods.iterate import Info, Iterate
from jaxopt_sqp.methods.method import Method, State, state_of
from jaxopt_sqp.problem.carried import restored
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


def progress_bar(*args: object, unit: str) -> Any:
    """One of tqdm's, which appears after a while. None if there is no terminal or no tqdm."""
    if not getattr(sys.stderr, "isatty", bool)() or jax.process_index():
        return None
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm(*args, unit=unit, delay=SECONDS_BEFORE_PROGRESS, leave=False)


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

    call: Callable[[State, Iterate], bool]

    def __call__(self, state: State) -> bool:
        assert state._carry is not None
        return self.call(state, state._carry[0])


def stops(callback: Callback, form: Form, iterate: Iterate) -> bool:
    """Call back. Only a flag counts as an answer, since a plot or a log may return anything."""
    state = jax.device_put(replace(state_of(form, iterate, None), _carry=None))
    state = replace(state, _carry=(iterate, None)) if isinstance(callback, Detailed) else state

    def ask() -> bool:
        try:
            answer = callback(replace(state, x=restored(state.x)))
        except StopIteration:
            return True
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_flag and bool(answer)

    return mode.call_users(ask)


def _described(method: Method, form: Form) -> str:
    if isinstance(method, Succession):
        return f"{_described(method.first, form)}; then {_described(method.second, form)}"
    model = getattr(method, "hessian", None)
    name = type(method).__name__ + ("" if model is None else f" with {type(model).__name__}")
    return f"{name}, {_ALGEBRAS[type(method._view(form)).__name__]}"


def print_start(method: Method, reason: str, form: Form, iterate: Iterate) -> None:
    title = f"{_described(method, form)}: {form.n:,} variables and {form.m:,} constraints"
    title += f". Chosen because {reason}." * bool(reason)
    flow.report(partial(_write_start, title), *_numbers(iterate), iterate.running, iterate.status)


def print_step(old: Iterate, new: Iterate, info: Info) -> None:
    step = new.steps > old.steps, info.step_norm, info.restoring
    flow.report(_write, *_numbers(new), new.running, new.status, *step)


def _numbers(iterate: Iterate) -> tuple[Array, ...]:
    check, calls = iterate.check, iterate.evaluations.function
    return iterate.steps, iterate.point.value, check.violation, check.stationarity, calls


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
