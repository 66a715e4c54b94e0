"""Choose between running stepwise and compiling, and keep what was compiled for one problem."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.mode import Execution, config

Result = TypeVar("Result")

# A trip through a stepwise loop takes about 0.1 ms, so this many take about as long as compiling.
TRIPS_WORTH_COMPILING = 60_000
# What a call costs apart from its loops, in trips.
TRIPS_PER_CALL = 20
# Methods that hold functions, such as an Optax optimiser, may be new in every call.
MAX_PROGRAMS = 32
# The name by which a compiled task appears in a trace.
PROGRAM = "jaxopt_sqp_program"


@dataclass
class _Program:
    """One task with one set of options, in both its ways of running."""

    jitted: dict[Hashable, Callable[..., Any]] = field(default_factory=dict)
    trips: int = 0


@dataclass
class Meter:
    """Counts the trips of the solves of a batch's members, which all run stepwise while it is set.

    A solve that cannot run so raises `OutOfTrips`, and the batch is then compiled as a whole.
    """

    remembers: bool  # whether a solve also does so if earlier calls have paid for compiling
    trips: int = 0
    programs: list[_Program] = field(default_factory=list)

    def pay(self) -> None:
        """Let later batches know that these solves have been compiled."""
        for program in self.programs:
            program.trips = max(program.trips, TRIPS_WORTH_COMPILING)


meter = ContextVar[Meter | None]("meter", default=None)


class Runner:
    """Runs tasks, which are functions `task(options, *args)` written with `xp` and `flow`.

    Nothing that it compiles refers back to it, so JAX's own caches let go once it is dropped.
    """

    def __init__(self) -> None:
        self._programs: dict[Hashable, _Program] = {}
        self._routines: dict[Hashable, Any] = {}

    def _program(self, task: Callable[..., Any], options: Hashable) -> _Program:
        if (task, options) not in self._programs and len(self._programs) >= MAX_PROGRAMS:
            self._programs, self._routines = {}, {}
        return self._programs.setdefault((task, options), _Program())

    def compiled(
        self,
        task: Callable[..., Result],
        options: Hashable,
        execution: Execution,
        *args: PyTree,
        compiler: Callable[..., Any] = jax.jit,
    ) -> Result:
        jitted = self._program(task, options).jitted
        # JAX would keep the structure of the arguments, and with it the problem's constants.
        leaves, structure = jax.tree.flatten(args)
        key = execution, structure, compiler
        if key not in jitted:
            program: Any = partial(_traced, task, options, execution, structure)
            program.__name__ = PROGRAM
            jitted[key] = compiler(program)
        with jax.disable_jit(False):
            return jitted[key](*leaves)

    def stepwise(
        self,
        task: Callable[..., Result],
        options: Hashable,
        dtype: np.dtype,
        stand_ins: mode.StandIns,
        *args: PyTree,
        most_trips: float = np.inf,
    ) -> Result:
        """Raises `OutOfTrips` once all runs of this task have taken `most_trips`."""
        program = self._program(task, options)
        running = mode.Mode("stepwise", dtype, self._routines, stand_ins, program.trips, most_trips)
        try:
            return mode.run_stepwise(running, lambda: jax.device_put(task(options, *args)))
        finally:
            if (counting := meter.get()) is not None:
                counting.trips = counting.trips + running.trips - program.trips + TRIPS_PER_CALL
                counting.programs[:] = [program]
            program.trips = running.trips + TRIPS_PER_CALL

    def has_paid_for(self, task: Callable[..., Any], options: Hashable) -> bool:
        """Whether stepwise runs of this task have done as much work as compiling it would."""
        return self._program(task, options).trips >= TRIPS_WORTH_COMPILING


def _traced(
    task: Callable[..., Result],
    options: Hashable,
    execution: Execution,
    structure: Any,
    *leaves: Any,
) -> Result:
    with mode.tracing(execution):
        return task(options, *jax.tree.unflatten(structure, leaves))


def on_cpu(tree: PyTree) -> bool:
    """Whether JAX would compute with these concrete arrays on the CPU."""
    if jax.default_backend() == "cpu":
        return True
    placed = [leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False)]
    devices = [d for leaf in placed for d in leaf.devices()] or [config.jax_default_device]
    return all(getattr(device, "platform", device) == "cpu" for device in devices)
