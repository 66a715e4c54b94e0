"""Build the flat form of a problem from its numbers, and run a task on it, stepwise or compiled."""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.algebra.choice import MAX_DENSE_ENTRIES
from jaxopt_sqp.algebra.dense.form import DenseForm
from jaxopt_sqp.algebra.form import Algebra, Form
from jaxopt_sqp.algebra.staged.form import StagedForm
from jaxopt_sqp.backend import flow, mode, xp
from jaxopt_sqp.backend.arrays import PyTree, beneath, is_concrete
from jaxopt_sqp.backend.mode import Execution, config
from jaxopt_sqp.backend.runner import TRIPS_WORTH_COMPILING, Runner, meter, on_cpu
from jaxopt_sqp.backend.sharding import refuse_varying, within_mesh_of
from jaxopt_sqp.backend.unstable import eval_context
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.functions import Functions
from jaxopt_sqp.problem.inputs import spread
from jaxopt_sqp.problem.layout import Layout, TracedProblem, trace_problem
from jaxopt_sqp.problem.limits import Limits
from jaxopt_sqp.problem.problem import Problem
from jaxopt_sqp.problem.stand_ins import stand_ins
from jaxopt_sqp.traces.deferred import defer, remembering
from jaxopt_sqp.traces.eager import Eager
from jaxopt_sqp.traces.facts import has_effects, length_of
from jaxopt_sqp.traces.routines import to_numpy
from jaxopt_sqp.traces.table import warn


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Numbers:
    """A form whose right-hand sides are still as the user wrote them."""

    layout: Layout = field(metadata={"static": True})
    algebra: Algebra = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})
    data: list[Array]
    limits: list[tuple[PyTree, PyTree]]

    @staticmethod
    def of(problem: Problem, traced: TracedProblem, algebra: Algebra) -> "Numbers":
        constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
        limits = [(constraint.low, constraint.high) for constraint in constraints]
        return Numbers(traced.layout, algebra, problem.bounds is not None, traced.data, limits)

    def plainer(self) -> "Numbers | None":
        """With fewer shortcuts, if there is room for that."""
        if self.layout.dense_entries <= MAX_DENSE_ENTRIES:
            return replace(self, layout=self.layout.plain, algebra="dense")
        by_stage = self.layout.stages is not None and self.algebra == "auto"
        return replace(self, algebra="sparse") if by_stage else None

    def form(self) -> Form:
        layout, (lower, upper) = self.layout, map(xp.asarray, self.data[:2])
        lows, highs = [np.zeros(0, lower.dtype)], [np.zeros(0, lower.dtype)]
        for (name, results, equality), (low, high) in zip(layout.stated, self.limits, strict=True):
            spreading = lower.dtype, f"right-hand side of {name}"
            lows.append(spread(low, results, -np.inf, *spreading))
            highs.append(lows[-1] if equality else spread(high, results, np.inf, *spreading))
        kind = StagedForm if layout.stages else DenseForm
        functions = Functions(layout, layout.objective is not None, self.data, xp.ones_like(lower))
        limits = Limits(lower, upper, xp.concatenate(lows), xp.concatenate(highs), self.bounded)
        return kind(functions, limits, None, self.algebra)


def flatten(problem: Problem, x: PyTree, algebra: Algebra = "auto") -> Form:
    """The form of a normalised problem, for use on JAX arrays."""
    return Numbers.of(problem, trace_problem(problem, x), algebra).form()


class Audited(NamedTuple):
    """What a task returns if it has compared its shortcuts with JAX."""

    result: PyTree
    agreed: Array
    unfinished: Array | None = None  # whether it would have tried more if it had run stepwise


class Apart(NamedTuple):
    """A task in two halves, so that the first can run stepwise although it is differentiated."""

    numbers: Callable[..., PyTree]
    # It takes a `Stepwise` for its options, and the first half's result ahead of the args.
    # It is None if the result has no derivative.
    derivatives: Callable[..., PyTree] | None
    blank: Callable[..., PyTree] | None  # has the first half's shapes, where they are known


@dataclass(frozen=True)
class Stepwise:
    """Lets traced code hand tasks to a runner, without keeping it alive."""

    runner: weakref.ref[Runner]
    nested: bool  # in another problem's function

    def __call__(
        self, task: Callable[..., PyTree], like: PyTree, *args: PyTree, by_row: bool = False
    ) -> PyTree:
        """`task(None, form, *args)`, with the shapes of `like` if that is not None."""
        like = jax.eval_shape(partial(task, None), *args) if like is None else like
        return defer(partial(self._run, task), like, *args, by_row=by_row)

    @property
    def _runner(self) -> Runner:
        return self.runner() or Runner()

    def _run(self, task: Callable[..., PyTree], form: Form, *args: PyTree) -> PyTree:
        runner, given = self._runner, (form, *args)
        if is_concrete(given) and on_cpu(given) and not runner.has_paid_for(task, None):
            return runner.stepwise(task, None, form.dtype, mode.StandIns(), *map(_on_host, given))
        return runner.compiled(task, None, "compiled", *given)


def _on_host(tree: PyTree) -> PyTree:
    if not isinstance(tree, Form):
        return to_numpy(tree)
    data = _placed(tree.functions.given)
    return to_numpy(tree.with_functions(given=[])).with_functions(given=data)


def _placed(data: Sequence[Array]) -> list[Array]:
    """The solver reads the first three, and the others go only to the functions."""
    return [*to_numpy(data[:3]), *jax.device_put(data[3:])]


class _Job(NamedTuple):
    key: tuple[Callable[..., PyTree], Hashable]  # a task and its options
    execution: Execution = "auto"
    repeatable: bool = True
    stand_ins: Callable[[Layout], mode.StandIns] = lambda _: mode.StandIns()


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
        debugging, nested = config.jax_disable_jit, mode.is_nested()
        traced = trace_problem(problem, x, stepwise=True)
        numbers, runner = Numbers.of(problem, traced, algebra), traced.runner
        job, given = _Job((task, options), execution, repeatable), (numbers, *args)
        uncompiled = traced.layout.calls_python or debugging
        if apart is not None and execution == "auto" and not uncompiled:
            handle = Stepwise(weakref.ref(runner), nested)
            if nested and apart.blank is not None:
                return runner.compiled(_nested, (apart, options, handle), "unfused", *given)
            # `Eager` calls the functions again for the derivative, which an effect would show.
            pure = not any(has_effects(function.traced) for function in traced.layout.functions)
            if pure and (under := beneath(given)) and under.differentiated and not under.batched:
                with eval_context():
                    found = _audited(job._replace(key=(apart.numbers, options)), runner, *under[0])
                if apart.derivatives is None:
                    return found
                key, more = (apart.derivatives, handle), (found, *args)
                return runner.compiled(_on_form, key, "unfused", numbers, *more, compiler=Eager)
        stepwise = execution in ("auto", "stepwise") and mode.is_direct()
        if traced.layout.defers and not (stepwise and on_cpu(given)):
            traced = trace_problem(problem, x)
            numbers, runner = Numbers.of(problem, traced, algebra), traced.runner
        if uncompiled:
            job = job._replace(stand_ins=partial(stand_ins, problem, traced.data, debugging))
        return _audited(job, runner, numbers, *args)


_asked = ContextVar[tuple[Execution, Algebra] | None]("asked", default=None)


@contextmanager
def running_as(execution: Execution, algebra: Algebra) -> Iterator[None]:
    """Pass a solve's choices on to the steps and blocks that a user's own method calls."""
    token = _asked.set((execution, algebra))
    try:
        yield
    finally:
        _asked.reset(token)


def execute_part(
    task: Callable[..., PyTree], options: Hashable, problem: Problem, x: PyTree, *args: PyTree
) -> PyTree:
    """`execute` for a part of a solve, such as one step.

    Inside `solve` it is cut off from any derivative, which comes from the solution instead.
    """
    if (asked := _asked.get()) is None:
        return execute(task, options, problem, x, *args)
    execution, algebra = asked
    if execution == "stepwise" and not mode.is_direct():
        execution = "auto"  # since only the shapes of the result are wanted
    way: dict[str, Any] = {"execution": execution, "algebra": algebra, "repeatable": False}
    apart = Apart(_frozen, derivatives=None, blank=None)
    return execute(_frozen, (task, options), problem, x, *args, **way, apart=apart)


def _frozen(key: tuple[Callable[..., PyTree], Hashable], *args: PyTree) -> PyTree:
    task, options = key
    return task(options, *flow.frozen(args))


def _nested(settings: tuple[Apart, Hashable, Stepwise], numbers: Numbers, *args: PyTree) -> PyTree:
    """The task inside the function of another, which is to run stepwise."""
    apart, options, handle = settings

    def run(*given: PyTree) -> PyTree:
        return _audited(_Job((apart.numbers, options)), handle._runner, *given)

    assert apart.blank is not None and apart.derivatives is not None
    like = jax.eval_shape(partial(_on_form, (apart.blank, options)), numbers, *args)
    pure = not any(function.may_be_watched for function in numbers.layout.functions)
    found = defer(remembering(run) if pure else run, like, *flow.frozen((numbers, *args)))
    return apart.derivatives(handle, numbers.form(), found, *args)


def _audited(job: _Job, runner: Runner, numbers: Numbers, *args: PyTree) -> PyTree:
    direct = is_concrete((numbers, args)) and mode.is_direct()
    while True:
        found = _run(job, runner, numbers, args)
        if not isinstance(found, Audited):
            return found
        if direct and job.execution == "auto" and found.unfinished and on_cpu((numbers, args)):
            # A direct call must not solve less once it has been compiled.
            job = job._replace(execution="stepwise")
            continue
        if not direct or found.agreed:
            return found.result
        plainer = numbers.plainer()
        outcome = "gives no verdict" if plainer is None else "starts again without it"
        warn(f"A shortcut disagreed with JAX, so the solve {outcome}.")
        if plainer is None:
            return found.result
        numbers = plainer


def _run(job: _Job, runner: Runner, numbers: Numbers, args: tuple[PyTree, ...]) -> PyTree:
    (_, execution, repeatable, _), layout = job, numbers.layout
    key: tuple[Any, ...] = job.key
    concrete = is_concrete((numbers, args))
    if execution == "stepwise" and not concrete:
        raise ValueError(
            'execution="stepwise" needs numbers, so it cannot run under `jit`, `vmap` or `grad`. '
            'Use execution="auto".'
        )
    direct, debugging = concrete and mode.is_direct(), config.jax_disable_jit
    forced = execution == "stepwise" or (direct and (layout.calls_python or debugging))
    # An inner solve does most of the work, and is compiled on its own once that has paid.
    unpaid, counting = layout.defers or not runner.has_paid_for(_on_form, key), meter.get()
    if counting is not None:
        # Members have an account of their own, since a compiled batch is of no use to one solve.
        # To trace an equation again takes about as long as a trip.
        key, repeatable = (*key[:2], "member"), False
        unpaid = not (counting.remembers and runner.has_paid_for(_on_form, key))
        counting.trips = counting.trips + sum(
            length_of(f.unrolled or f.traced) for f in layout.functions
        )
    cheaper = execution == "auto" and direct and unpaid
    if forced or (cheaper and on_cpu((numbers, args))):
        data, callers = _placed(numbers.data), job.stand_ins(layout)
        on_numpy = replace(numbers, data=data, limits=to_numpy(numbers.limits)), *to_numpy(args)
        repeatable = repeatable and not (forced or layout.is_costly or layout.defers)
        most = TRIPS_WORTH_COMPILING if repeatable else np.inf
        try:
            return runner.stepwise(
                _on_form, key, data[0].dtype, callers, *on_numpy, most_trips=most
            )
        except mode.OutOfTrips:
            pass
    if counting is not None:
        raise mode.OutOfTrips
    refuse_varying((numbers, args))
    if not layout.shortcuts:
        execution = "unfused"
    elif execution == "auto":  # under a transformation, an accelerator is likely to have a batch
        execution = "compiled" if direct or on_cpu(()) else "vectorised"
    return runner.compiled(_on_form, key, execution, numbers, *args)


def _on_form(key: tuple[Any, ...], numbers: Numbers, *args: PyTree) -> PyTree:
    task, options = key[:2]
    return task(options, numbers.form(), *args)
