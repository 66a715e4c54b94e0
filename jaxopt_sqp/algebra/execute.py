"""Build the form of a problem, and run a task on it either stepwise or compiled.

The file uses these terms:

- A *form* is a problem's flat functions and limits, with their linear algebra (see `form.py`).
- A *task* is a function `task(options, form, *args)`, such as a whole solve or one step.
- A *stepwise* run executes the solver in Python on NumPy arrays, and compiles little more than the
  user's functions. Its work is counted in *trips*, which are iterations of the solver's loops. A
  task is compiled once its stepwise runs have taken `TRIPS_WORTH_COMPILING` trips in all.
- A *direct* call is one outside `jit`, `vmap`, `grad` and every other transformation.
- A *shortcut* is a faster replacement for JAX's own way to evaluate or differentiate a function. An
  *audit* compares the shortcuts' results with JAX's.
- A *deferred* call is kept out of the compiled code around it, so that it can still run stepwise.
"""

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
from jaxopt_sqp.problem.simulator import remembering_results
from jaxopt_sqp.problem.stand_ins import stand_ins
from jaxopt_sqp.traces.deferred import defer, remembering
from jaxopt_sqp.traces.eager import Eager
from jaxopt_sqp.traces.facts import has_effects, length_of
from jaxopt_sqp.traces.routines import to_numpy
from jaxopt_sqp.traces.table import warn


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Numbers:
    """The inputs for building a form, with the constraints' limits as the user wrote them."""

    layout: Layout = field(metadata={"static": True})
    algebra: Algebra = field(metadata={"static": True})
    bounded: bool = field(metadata={"static": True})  # whether the user gave bounds
    data: list[Array]  # all that the functions take besides x, as in `TracedProblem`
    limits: list[tuple[PyTree, PyTree]]  # the lower and upper limit of each constraint

    @staticmethod
    def of(problem: Problem, traced: TracedProblem, algebra: Algebra) -> "Numbers":
        constraints = jax.tree.leaves(problem.constraints, is_leaf=is_constraint)
        limits = [(constraint.low, constraint.high) for constraint in constraints]
        return Numbers(traced.layout, algebra, problem.bounds is not None, traced.data, limits)

    def plainer(self) -> "Numbers | None":
        """Return the same problem with fewer shortcuts, to run again after a failed audit.

        A problem that fits in dense algebra drops all shortcuts. A larger control problem goes from
        algebra by stage to sparse algebra. For any other problem the result is None.
        """
        if self.layout.dense_entries <= MAX_DENSE_ENTRIES:
            return replace(self, layout=self.layout.plain, algebra="dense")
        by_stage = self.layout.stages is not None and self.algebra == "auto"
        return replace(self, algebra="sparse") if by_stage else None

    def form(self) -> Form:
        """Build the unscaled form, which is staged for a control problem and otherwise dense."""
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
    """Return the form of a problem that has been through `normalise`, for use on JAX arrays."""
    return Numbers.of(problem, trace_problem(problem, x), algebra).form()


class Audited(NamedTuple):
    """The result of a task that has compared its shortcuts with JAX."""

    result: PyTree
    agreed: Array  # whether the shortcuts gave the same numbers as JAX
    # Whether a compiled run has left out further attempts that a stepwise run would have made.
    unfinished: Array | None = None


class Apart(NamedTuple):
    """A task split into two halves, so that it can run stepwise even when it is differentiated."""

    # The first half, which is a task that computes the result without derivatives.
    numbers: Callable[..., PyTree]
    # The second half, which attaches the derivatives. It is a task that takes a `Stepwise` as its
    # options, and the first half's result ahead of the args. It is None if the result has no
    # derivative.
    derivatives: Callable[..., PyTree] | None
    # A task whose result has the same shapes as the first half's, or None if those shapes are not
    # known in advance.
    blank: Callable[..., PyTree] | None


@dataclass(frozen=True)
class Stepwise:
    """A handle through which traced code can have tasks run stepwise by a `Runner`.

    The reference is weak, so that compiled code does not keep the runner alive.
    """

    runner: weakref.ref[Runner]
    nested: bool  # whether the solve is called inside a function of another problem

    def __call__(
        self, task: Callable[..., PyTree], like: PyTree, *args: PyTree, by_row: bool = False
    ) -> PyTree:
        """Call `task(None, *args)` as a deferred call. The first of `args` must be the form.

        `like` has the shapes of the result, or is None to have them found by tracing. `by_row` is
        passed on to `defer`.
        """
        like = jax.eval_shape(partial(task, None), *args) if like is None else like
        return defer(partial(self._run, task), like, *args, by_row=by_row)

    @property
    def _runner(self) -> Runner:
        return self.runner() or Runner()

    def _run(self, task: Callable[..., PyTree], form: Form, *args: PyTree) -> PyTree:
        """Run the task stepwise if its inputs allow that, until it is worth compiling."""
        runner, given = self._runner, (form, *args)
        if is_concrete(given) and on_cpu(given) and not runner.has_paid_for(task, None):
            return runner.stepwise(task, None, form.dtype, mode.StandIns(), *map(_on_host, given))
        return runner.compiled(task, None, "compiled", *given)


def _on_host(tree: PyTree) -> PyTree:
    """Convert a pytree's arrays to NumPy, except for the data that only a form's functions read."""
    if not isinstance(tree, Form):
        return to_numpy(tree)
    data = _placed(tree.functions.given)
    return to_numpy(tree.with_functions(given=[])).with_functions(given=data)


def _placed(data: Sequence[Array]) -> list[Array]:
    """Put a problem's data where a stepwise run needs them.

    The solver itself reads the first three arrays (the two bounds and the widths of finite
    differences), so they become NumPy arrays. The rest go only to the user's functions, and become
    JAX arrays.
    """
    return [*to_numpy(data[:3]), *jax.device_put(data[3:])]


class _Job(NamedTuple):
    """A task, with the settings that say how to run it."""

    key: tuple[Callable[..., PyTree], Hashable]  # a task and its options
    execution: Execution = "auto"
    repeatable: bool = True  # whether a stepwise run may be abandoned and done again compiled
    # Builds what a stepwise run calls in place of the functions that cannot be compiled.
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
    """Run `task(options, form, *args)` on the form of a problem, and return the result.

    The problem must have been through `normalise`, and `x` gives the structure of its variables. If
    the task is `repeatable`, a long stepwise run may be abandoned and done again compiled. A direct
    call that fails its audit is done again with fewer shortcuts. `apart` is the same task in two
    halves, which lets it run stepwise under differentiation or inside another problem's function.
    """
    with within_mesh_of((problem, args)), remembering_results():
        debugging, nested = config.jax_disable_jit, mode.is_nested()
        traced = trace_problem(problem, x, stepwise=True)
        numbers, runner = Numbers.of(problem, traced, algebra), traced.runner
        job, given = _Job((task, options), execution, repeatable), (numbers, *args)
        uncompiled = traced.layout.calls_python or debugging
        if apart is not None and execution == "auto" and not uncompiled:
            handle = Stepwise(weakref.ref(runner), nested)
            if nested and apart.blank is not None:
                return runner.compiled(_nested, (apart, options, handle), "unfused", *given)
            # `Eager` calls the functions again for the derivative, which would repeat any side
            # effect that they have.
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


# The `execution` and `algebra` of the enclosing `solve`, while it runs a user's own method.
_asked = ContextVar[tuple[Execution, Algebra] | None]("asked", default=None)


@contextmanager
def running_as(execution: Execution, algebra: Algebra) -> Iterator[None]:
    """Pass a solve's `execution` and `algebra` on to the steps and blocks of a user's method."""
    token = _asked.set((execution, algebra))
    try:
        yield
    finally:
        _asked.reset(token)


def execute_part(
    task: Callable[..., PyTree], options: Hashable, problem: Problem, x: PyTree, *args: PyTree
) -> PyTree:
    """Run a part of a solve, such as one step, as `execute` does.

    Inside `solve`, the part uses that solve's `execution` and `algebra`. It is also cut off from
    differentiation, since the derivative comes from the solution instead.
    """
    if (asked := _asked.get()) is None:
        return execute(task, options, problem, x, *args)
    execution, algebra = asked
    if execution == "stepwise" and not mode.is_direct():
        execution = "auto"  # the part is being traced, only for the shapes of its result
    way: dict[str, Any] = {"execution": execution, "algebra": algebra, "repeatable": False}
    apart = Apart(_frozen, derivatives=None, blank=None)
    return execute(_frozen, (task, options), problem, x, *args, **way, apart=apart)


def _frozen(key: tuple[Callable[..., PyTree], Hashable], *args: PyTree) -> PyTree:
    """Run the task in `key` with `stop_gradient` applied to all its arguments."""
    task, options = key
    return task(options, *flow.frozen(args))


def _nested(settings: tuple[Apart, Hashable, Stepwise], numbers: Numbers, *args: PyTree) -> PyTree:
    """Run a task that is called inside a function of another problem, which is solved stepwise.

    The task's first half becomes a deferred call, and its second half attaches the derivatives.
    """
    apart, options, handle = settings

    def run(*given: PyTree) -> PyTree:
        return _audited(_Job((apart.numbers, options)), handle._runner, *given)

    assert apart.blank is not None and apart.derivatives is not None
    like = jax.eval_shape(partial(_on_form, (apart.blank, options)), numbers, *args)
    pure = not any(function.may_be_watched for function in numbers.layout.functions)
    found = defer(remembering(run) if pure else run, like, *flow.frozen((numbers, *args)))
    return apart.derivatives(handle, numbers.form(), found, *args)


def _audited(job: _Job, runner: Runner, numbers: Numbers, *args: PyTree) -> PyTree:
    """Run a job, and unwrap its result if that is `Audited`.

    A direct call runs again stepwise if its compiled run was `unfinished`, and again with fewer
    shortcuts if the audit failed.
    """
    direct = is_concrete((numbers, args)) and mode.is_direct()
    while True:
        found = _run(job, runner, numbers, args)
        if not isinstance(found, Audited):
            return found
        if direct and job.execution == "auto" and found.unfinished and on_cpu((numbers, args)):
            # A direct call must not fail, once compiled, on a problem that it would solve stepwise.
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
    """Run a job once, stepwise if that is required or likely to be faster, and else compiled."""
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
    # If the problem's functions contain a deferred solve, the outer solve stays stepwise. The inner
    # solve does most of the work, and is compiled on its own once it has taken enough trips.
    unpaid, counting = layout.defers or not runner.has_paid_for(_on_form, key), meter.get()
    if counting is not None:
        # This solve is one member of a batch that is being run stepwise. Its trips are counted
        # under a separate key, since a compiled batch is of no use to a single solve. Each member
        # is traced again, and tracing one equation takes about as long as one trip.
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
    """Build the form, and call the task in `key` on it with the options in `key`."""
    task, options = key[:2]
    return task(options, numbers.form(), *args)
