"""The table that `verbose=True` prints."""

import jax
from jax import Array

from jaxopt_sqp.methods.iterate import Info, Iterate
from jaxopt_sqp.problem.solution import Status

_HEADER = " step            value  violation  stationarity  step norm  evaluations"


def print_header(iterate: Iterate) -> None:
    _print(iterate, True, 0.0, False)


def print_row(old: Iterate, new: Iterate, info: Info) -> None:
    _print(new, new.steps > old.steps, info.step_norm, info.restoring)


def _print(iterate: Iterate, stepped: Array | bool, *step: Array | float) -> None:
    check, calls = iterate.check, iterate.evaluations.function
    numbers = iterate.steps, iterate.point.value, check.violation, check.stationarity
    ending = iterate.running, iterate.status
    jax.debug.callback(_write, stepped, *numbers, *step, calls, *ending, ordered=True)


def _write(*values: Array) -> None:
    stepped, steps, value, violation, stationarity, norm, restoring, calls, running, status = (
        value.item() for value in map(jax.device_get, values)
    )
    if stepped and not steps:
        print(_HEADER)
    if stepped:
        row = f"{steps:5d} {value:16.8e} {violation:10.2e} {stationarity:13.2e} {norm:10.2e}"
        print(f"{row} {calls:12d}{'  restoring' * restoring}", flush=True)
    if not running:
        print(f"{Status(status).name}: {Status(status).message}", flush=True)
