"""Run a task on the flat form of a problem, stepwise or compiled."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import MAX_DENSE_ENTRIES
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Algebra, Form
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import PyTree, is_concrete, primal_values
from jaxopt_sqp.backend.mode import Execution, config
from jaxopt_sqp.backend.runner import TRIPS_WORTH_COMPILING, on_cpu
from jaxopt_sqp.backend.sharding import refuse_varying, within_mesh_of
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.functions import Functions
from jaxopt_sqp.problem.inputs import spread
from jaxopt_sqp.problem.layout import Layout, TracedProblem, trace_problem
from jaxopt_sqp.problem.limits import Limits
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.stand_ins import stand_ins
from jaxopt_sqp.traces.routines import to_numpy
from jaxopt_sqp.traces.table import warn


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Numbers:
    """A form whose right-hand sides are still as the user wrote them."""

    layout: Layout = field(metadata={"static": True})
    algebra: Algebra = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})
    data: list[Array]
    limits: list[tuple[PyTree, PyTree]]

    @staticmethod
    def of(problem: Problem, traced: TracedProblem, algebra: Algebra) -> "_Numbers":
        constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
        limits = [(constraint.low, constraint.high) for constraint in constraints]
        return _Numbers(traced.layout, algebra, problem.bounds is not None, traced.data, limits)

    def plainer(self) -> "_Numbers | None":
        """With fewer shortcuts, if there is room for that."""
        if self.layout.dense_entries <= MAX_DENSE_ENTRIES:
            return replace(self, layout=self.layout.plain, algebra="dense")
        by_stage = self.layout.stages is not None and self.algebra == "auto"
        return replace(self, algebra="sparse") if by_stage else None

    def form(self) -> Form:
        layout, (lower, upper) = self.layout, map(xp.asarray, self.data[:2])
        lows, highs = [np.zeros(0, lower.dtype)], [np.zeros(0, lower.dtype)]
        for function, equality, (low, high) in zip(
            layout.constraints, layout.equalities, self.limits, strict=True
        ):
            spreading = lower.dtype, f"right-hand side of {function.name}"
            lows.append(spread(low, function.results, -np.inf, *spreading))
            highs.append(
                lows[-1] if equality else spread(high, function.results, np.inf, *spreading)
            )
        kind = StagedForm if layout.stages else DenseForm
        functions = Functions(layout, layout.objective is not None, self.data, xp.ones_like(lower))
        limits = Limits(lower, upper, xp.concatenate(lows), xp.concatenate(highs), self.bounded)
        return kind(functions, limits, None, self.algebra)


def flatten(problem: Problem, x: PyTree, algebra: Algebra = "auto") -> Form:
    """The form of a normalised problem, for use on JAX arrays."""
    return _Numbers.of(problem, trace_problem(problem, x), algebra).form()


class Audited(NamedTuple):
    """What a task returns if it has compared its shortcuts with JAX."""

    result: PyTree
    agreed: Array


class Apart(NamedTuple):
    """A task in two halves, so that under `grad` or `jvp` the first can run as a direct call."""

    numbers: Callable[..., PyTree]
    derivatives: Callable[..., PyTree]  # which takes the first one's result ahead of the args


def execute(
    task: Callable[..., PyTree],
    options: Hashable,
    problem: Problem,
    x: PyTree,
    *args: PyTree,
    execution: Execution = "auto",
    algebra: Algebra = "auto",
    repeatable: bool = True,
    apart: Apart | None = None,
) -> PyTree:
    """`task(options, form, *args)` for a normalised problem whose variables are like x.

    A `repeatable` task that runs long stepwise may be dropped, and done again compiled. A direct
    call that fails its audit is done again without shortcuts.
    """
    with within_mesh_of((problem, args)):
        traced = trace_problem(problem, x)
        numbers = _Numbers.of(problem, traced, algebra)
        run = partial(_audited, problem, execution, repeatable)
        splits = execution == "auto" and not (traced.layout.calls_python or config.jax_disable_jit)
        if apart is None or not splits or (values := primal_values((numbers, args))) is None:
            return run((task, options), traced, numbers, args)
        with jax.core.eval_context():
            found = run((apart.numbers, options), traced._replace(data=values[0].data), *values)
        key = apart.derivatives, None
        return traced.runner.compiled(_on_form, key, "compiled", numbers, found, *args)


def _audited(
    problem: Problem,
    execution: Execution,
    repeatable: bool,
    key: tuple[Callable[..., PyTree], Hashable],
    traced: TracedProblem,
    numbers: _Numbers,
    args: tuple[PyTree, ...],
) -> PyTree:
    direct = is_concrete((numbers, args)) and mode.is_direct()
    while True:
        found = _run(key, problem, traced, numbers, args, execution, repeatable)
        if not isinstance(found, Audited):
            return found
        if not direct or found.agreed:
            return found.result
        plainer = numbers.plainer()
        outcome = "gives no verdict" if plainer is None else "starts again without it"
        warn(f"A shortcut disagreed with JAX, so the solve {outcome}.")
        if plainer is None:
            return found.result
        numbers, traced = plainer, traced._replace(layout=plainer.layout)


def _run(
    key: tuple[Callable[..., PyTree], Hashable],
    problem: Problem,
    traced: TracedProblem,
    numbers: _Numbers,
    args: tuple[PyTree, ...],
    execution: Execution,
    repeatable: bool,
) -> PyTree:
    runner, concrete = traced.runner, is_concrete((numbers, args))
    if execution == "stepwise" and not concrete:
        raise ValueError(
            'execution="stepwise" needs numbers, so it cannot run under `jit`, `vmap` or `grad`. '
            'Use execution="auto".'
        )
    direct, debugging = concrete and mode.is_direct(), config.jax_disable_jit
    forced = execution == "stepwise" or (direct and (traced.layout.calls_python or debugging))
    cheaper = execution == "auto" and direct and not runner.has_paid_for(_on_form, key)
    if forced or (cheaper and on_cpu((numbers, args))):
        apart = traced.layout.calls_python or debugging
        callers = stand_ins(problem, traced, debugging) if apart else mode.StandIns()
        data = [*to_numpy(traced.data[:3]), *jax.device_put(traced.data[3:])]
        on_numpy = replace(numbers, data=data, limits=to_numpy(numbers.limits)), *to_numpy(args)
        repeatable = repeatable and not (forced or traced.layout.is_costly)
        most = TRIPS_WORTH_COMPILING if repeatable else np.inf
        try:
            return runner.stepwise(
                _on_form, key, data[0].dtype, callers, *on_numpy, most_trips=most
            )
        except mode.OutOfTrips:
            pass
    refuse_varying((numbers, args))
    if not traced.layout.shortcuts:
        execution = "unfused"
    elif execution == "auto":  # under a transformation, an accelerator is likely to have a batch
        execution = "compiled" if direct or on_cpu(()) else "vectorised"
    return runner.compiled(_on_form, key, execution, numbers, *args)


def _on_form(
    key: tuple[Callable[..., PyTree], Hashable], numbers: _Numbers, *args: PyTree
) -> PyTree:
    task, options = key
    return task(options, numbers.form(), *args)
