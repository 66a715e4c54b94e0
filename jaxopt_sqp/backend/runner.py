"""Run the solver's tasks stepwise or compiled, and keep what was compiled for one problem.

A *task* is a function such as a whole solve or a single step. A *stepwise* run executes it in
Python on NumPy arrays, and compiles only its *routines*, the parts that must be JAX code, such as
the user's functions. A *trip* is one iteration of a stepwise loop. Trips are counted as the measure
of work, so that `algebra/execute.py` can tell when a task has become worth compiling.
"""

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
# The cost of a stepwise call apart from its loops, in trips.
TRIPS_PER_CALL = 20
# A runner empties its caches rather than hold more programs than this. A method that holds
# functions, such as an Optax optimiser, may count as a new one in every call.
MAX_PROGRAMS = 32
# The name by which a compiled task appears in a trace.
PROGRAM = "jaxopt_sqp_program"


@dataclass
class _Program:
    """The compiled versions of one task with one set of options, and its count of trips."""

    jitted: dict[Hashable, Callable[..., Any]] = field(default_factory=dict)
    trips: int = 0  # the total over all stepwise runs so far


@dataclass
class Meter:
    """A counter of the trips of a batch that is run stepwise, one member after another.

    While `meter` holds one, every solve must run stepwise. A solve that cannot do so raises
    `OutOfTrips`, and the batch is then compiled as a whole.
    """

    # Whether a solve also raises `OutOfTrips` if earlier calls have made its task worth compiling.
    remembers: bool
    trips: int = 0
    programs: list[_Program] = field(default_factory=list)  # holds the latest run's program

    def pay(self) -> None:
        """Mark the task as worth compiling, so that later batches do not start stepwise again."""
        for program in self.programs:
            program.trips = max(program.trips, TRIPS_WORTH_COMPILING)


# The meter of the batch that is being run member by member, if there is one.
meter = ContextVar[Meter | None]("meter", default=None)


class Runner:
    """Runs the tasks of one problem, and caches their compiled programs and routines.

    A task is a function `task(options, *args)` that is written with `xp` and `flow`, so that it
    works on both NumPy and JAX arrays. Nothing that a runner compiles refers back to the runner, so
    JAX's own caches release those programs once the runner is dropped.
    """

    def __init__(self) -> None:
        self._programs: dict[Hashable, _Program] = {}
        self._routines: dict[Hashable, Any] = {}

    def _program(self, task: Callable[..., Any], options: Hashable) -> _Program:
        """Return the record of a task and its options, creating it if there is none."""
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
        """Return `task(options, *args)`, computed by a program that `compiler` builds once.

        The program is compiled even under `jax.disable_jit`.
        """
        jitted = self._program(task, options).jitted
        # Only the leaves are passed to the program. JAX's caches would otherwise keep the structure
        # of the arguments alive, and with it the problem's constants.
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
        """Return `task(options, *args)`, computed on NumPy and converted to JAX arrays.

        The run raises `OutOfTrips` once this task's runs, including earlier ones, have together
        taken more than `most_trips` trips. `stand_ins` replace any functions that cannot be
        compiled.
        """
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
        """Return whether stepwise runs of this task have taken about as long as compiling would."""
        return self._program(task, options).trips >= TRIPS_WORTH_COMPILING


def _traced(
    task: Callable[..., Result],
    options: Hashable,
    execution: Execution,
    structure: Any,
    *leaves: Any,
) -> Result:
    """Rebuild the arguments from their leaves, and call the task on JAX arrays."""
    with mode.tracing(execution):
        return task(options, *jax.tree.unflatten(structure, leaves))


def on_cpu(tree: PyTree) -> bool:
    """Return whether JAX would compute with these concrete arrays on the CPU."""
    if jax.default_backend() == "cpu":
        return True
    placed = [leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False)]
    devices = [d for leaf in placed for d in leaf.devices()] or [config.jax_default_device]
    return all(getattr(device, "platform", device) == "cpu" for device in devices)
