"""Trace a problem's functions, and find what has been built for equal traces before.

The result has two parts. The `Layout` is all that shapes a compiled program, and the *data* are the
arrays that the program reads. Problems that differ only in their data share one layout.
"""

import secrets
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, compress
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree, is_concrete
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.backend.runner import Runner
from jaxopt_sqp.backend.unstable import Tracer
from jaxopt_sqp.problem.black_box import with_shapes_found
from jaxopt_sqp.problem.constraints import is_constraint
from jaxopt_sqp.problem.excess import without_excess
from jaxopt_sqp.problem.inputs import shapes_of
from jaxopt_sqp.problem.problem import Arguments, Problem, StagedProblem
from jaxopt_sqp.problem.slips import warn_of_indices
from jaxopt_sqp.problem.smooth import MAX_FORWARD_SIZE, Smooth
from jaxopt_sqp.problem.stages import Stages, Staging
from jaxopt_sqp.problem.tracing import (
    Stated,
    explained,
    flat_results,
    trace_functions,
    users_functions,
)
from jaxopt_sqp.traces.cache import Known, Opened, TraceCache
from jaxopt_sqp.traces.deferred import defers
from jaxopt_sqp.traces.facts import black_boxes
from jaxopt_sqp.traces.keys import digest_of
from jaxopt_sqp.traces.kinks import Kinks, kinks_in
from jaxopt_sqp.traces.rolling import rolled
from jaxopt_sqp.traces.routines import MAX_UNOPTIMISED_WORK
from jaxopt_sqp.traces.smoothing import Widths, smoothed
from jaxopt_sqp.traces.table import optional
from jaxopt_sqp.traces.walk import Traced, pruned, trace
from jaxopt_sqp.traces.work import work_of


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a problem without its numbers: its shapes and its traced functions."""

    objective: Smooth | None
    constraints: tuple[Smooth, ...]  # one of these may compute several stated constraints
    stated: tuple[Stated, ...]
    variables: PyTree  # shapes, in the structure of the user's x
    multipliers: PyTree  # shapes, in the structure of the user's constraints
    stages: Stages | None  # None unless it is a control problem
    # The value of `Stages.first_state`, which is still needed if the stages are dropped.
    first_state: tuple[np.ndarray, np.ndarray] | None = None
    # Which of the data are numbers that the functions closed over, each with its place in `known`.
    closed_over: dict[int, int] = field(default_factory=dict)
    known: Known = field(default_factory=lambda: Known({}))
    source: tuple[object, ...] = ()  # what identifies the traces, as `Opened.source` does
    shortcuts: bool = True  # false in the `plain` layout
    kinks: int = 0  # the number of smoothed kinks that have a width of their own
    place: int = 0  # the position of their `Widths` in the data
    sharp: "Layout | None" = None  # the same problem without that smoothing

    @property
    def functions(self) -> list[Smooth]:
        return [f for f in (self.objective, *self.constraints) if f is not None]

    @property
    def residuals(self) -> Smooth | None:
        """The objective's residuals, if it is a sum of squares."""
        return self.objective and self.objective.residuals

    def with_residuals(self, change: Callable[[Smooth], Smooth | None]) -> "Layout":
        if self.objective is None or self.objective.residuals is None:
            return self
        residuals = change(self.objective.residuals)
        return replace(self, objective=replace(self.objective, residuals=residuals))

    @property
    def widths(self) -> slice:
        """The part of the data that holds the kinks' `Widths`."""
        return slice(self.place, self.place + len(Widths._fields))

    def with_functions(self, functions: list[Smooth]) -> "Layout":
        objective = functions[0] if self.objective else None
        return replace(self, objective=objective, constraints=tuple(functions[bool(objective) :]))

    @cached_property
    def plain(self) -> "Layout":
        """The same problem without this library's shortcuts, so that JAX does all the work."""
        layout = self.with_functions([replace(f, shortcuts=False) for f in self.functions])
        layout = layout.with_residuals(lambda residuals: replace(residuals, shortcuts=False))
        return replace(layout, stages=None, shortcuts=False)

    @cached_property
    def digest(self) -> int:
        """A number of 64 bits that is equal only for layouts with the same functions."""
        return digest_of(self.source) or secrets.randbits(64)

    @cached_property
    def calls_python(self) -> bool:
        return any(function.calls_python for function in self.functions)

    @cached_property
    def defers(self) -> bool:
        """Whether a function holds an inner solve that can run stepwise, in Python."""
        return any(defers(function.traced) for function in self.functions)

    @cached_property
    def work_of_derivatives(self) -> float:
        """A rough count of the operations in the first derivatives.

        It is infinite if a function has a side effect that would show an extra evaluation.
        """
        if any(function.may_be_watched for function in self.functions):
            return np.inf
        return sum(work_of(f.program) * f.arguments[1].size for f in self.functions)

    @cached_property
    def is_costly(self) -> bool:
        """Whether the functions are slow to run or to compile, and `has_cheap_derivatives`."""
        slow = self.work > MAX_UNOPTIMISED_WORK or any(f.is_long for f in self.functions)
        return slow and self.has_cheap_derivatives

    @cached_property
    def work(self) -> float:
        """A rough count of the operations in the functions' values."""
        return sum(f.work for f in self.functions)

    @cached_property
    def has_cheap_derivatives(self) -> bool:
        """Whether the first derivatives take only a few times as long as the values."""
        work = sum(f.work * f.passes for f in self.functions)
        return work <= MAX_FORWARD_SIZE * self.work and not self.calls_python

    @cached_property
    def m(self) -> int:
        """The number of constraint values."""
        return sum(function.shape[0] for function in self.constraints)

    @cached_property
    def stated_equal(self) -> np.ndarray:
        """Which of the constraints' values were stated as equalities."""
        marks = np.array([constraint.equality for constraint in self.stated], bool)
        return marks.repeat([constraint.size for constraint in self.stated])

    @cached_property
    def is_excess(self) -> np.ndarray:
        """Which of the variables are the excess of a soft constraint, and not the user's own."""
        own, n = (
            sum(leaf.size for leaf in jax.tree.leaves(a))
            for a in (without_excess(self.variables), self.variables)
        )
        return np.arange(n) >= own

    @cached_property
    def linear_rows(self) -> np.ndarray:
        """Which of the constraints' values are plainly linear in x."""
        return np.concatenate([np.zeros(0, bool), *(f.linear_rows for f in self.constraints)])

    @cached_property
    def kinked_rows(self) -> np.ndarray:
        """Which of the constraints' values may have kinks."""
        marks = [np.full(f.shape, f.may_kink) for f in self.constraints]
        return np.concatenate([np.zeros(0, bool), *marks])

    @property
    def dense_entries(self) -> int:
        """The number of entries in a dense Jacobian and a dense Hessian together."""
        n = sum(leaf.size for leaf in jax.tree.leaves(self.variables))
        return n * (n + self.m)

    @cached_property
    def difference_step(self) -> float:
        """The longest step that a black box without a gradient asks for, or else zero."""
        boxes = (box for function in self.functions for box in black_boxes(function.traced))
        return max((box.step for box in boxes if box.gradient is None), default=0.0)


class TracedProblem(NamedTuple):
    """A layout, its data, and the runner that keeps the programs compiled for it."""

    layout: Layout
    # All that the functions take besides x: two bounds, widths of differences, args, and then
    # the numbers and tracers that they closed over. The widths of any kinks come last.
    data: list[Array]
    runner: Runner


_cache: TraceCache[tuple[Layout, Runner]] = TraceCache()


def trace_problem(problem: Problem, x: PyTree, stepwise: bool = False) -> TracedProblem:
    """Trace a normalised problem. For a `stepwise` run, solves inside its functions are deferred.

    By default an accelerator rounds the factors of a float32 product to about three digits, with
    which no solve can converge. So products get full precision, unless the user has chosen another.
    """
    with jax.default_matmul_precision(mode.config.jax_default_matmul_precision or "highest"):
        known = is_concrete((x, problem.bounds, problem.args))
        run = partial(_evaluate, problem, x) if known else None
        return with_shapes_found(partial(_trace_problem, problem, x, stepwise), run)


def _data(problem: Problem, x: PyTree) -> tuple[list[Any], Arguments]:
    """Return the first entries of `TracedProblem.data`, and the rest of the problem's args."""
    (arrays, arguments), leaves = Arguments.split(problem.args), jax.tree.leaves(x)
    unlimited = np.full(sum(leaf.size for leaf in leaves), np.inf, leaves[0].dtype)
    bounds = problem.bounds or (-unlimited, unlimited)
    return [*bounds, np.zeros_like(unlimited), *arrays], arguments


def _evaluate(problem: Problem, x: PyTree) -> None:
    """Call each of the problem's functions on numbers, at the point of the bounds nearest to x."""
    data, arguments = _data(problem, x)
    flat = jax.device_put(np.clip(np.hstack(list(map(np.ravel, jax.tree.leaves(x)))), *data[:2]))
    for name, function in users_functions(problem).items():
        with suppress(Exception):
            next(flat_results({name: function}, shapes_of(x, flat.dtype), arguments, data, flat))


def _trace_problem(problem: Problem, x: PyTree, stepwise: bool) -> TracedProblem:
    (data, arguments), dtype = _data(problem, x), jax.tree.leaves(x)[0].dtype
    draft, traces = _draft(problem, shapes_of(x, dtype), arguments, data, stepwise)
    # The stages of a control problem skip the work on zeros in constants, so those must stay zero.
    (layout, runner), operands = _cache.find(
        traces,
        _outline(draft),
        lambda opened: (_finished(draft, opened, len(data)), Runner()),
        fixes_zeros=draft.stages is not None,
    )
    widths = _no_widths(layout.kinks, dtype) if layout.kinks else ()
    return TracedProblem(layout, [*data, *operands, *widths], runner)


def _draft(
    problem: Problem, variables: PyTree, arguments: Arguments, data: list[Array], stepwise: bool
) -> tuple[Layout, list[tuple[Traced, list[Tracer]]]]:
    """Return a layout whose functions cannot be called yet, and their traces with any tracers."""
    given = list(map(jax.typeof, data))
    functions, traces, stated = trace_functions(problem, variables, arguments, given, stepwise)
    objective = functions.pop(0) if problem.objective is not None else None

    def of_stage(function: Any, width: int) -> Smooth:
        def flat(data: list[Array], x: Array) -> Array:
            with explained("a stage"):
                return function(x, data[-1], *arguments.join_for_jax(data[3:-1]))

        own, number = jax.ShapeDtypeStruct((width,), given[0].dtype), jax.typeof(np.int32(0))
        traces.append(trace(flat, [*given, number], own))
        return Smooth("a stage", traces[-1][0], (), declared_linear=False, may_shorten=False)

    structure = jax.tree.structure(problem.constraints, is_leaf=is_constraint)
    multipliers = jax.tree.unflatten(structure, [constraint.results for constraint in stated])
    stages = None
    if isinstance(problem, StagedProblem):
        staging = cast(Staging, problem.objective)
        stages = staging.stages(problem.constraints, variables, multipliers, of_stage)
    return Layout(objective, tuple(functions), stated, variables, multipliers, stages), traces


def _outline(layout: Layout) -> Hashable:
    """Return all of a layout but its traces, as a key for the cache."""
    shapes, structure = jax.tree.flatten((layout.variables, layout.multipliers))
    functions = (
        (f.name, f.loss, f.declared_linear, ByIdentity(f.declared_pattern))
        for f in layout.functions
    )
    stages = layout.stages and layout.stages.outline
    stated = ((constraint.name, constraint.equality) for constraint in layout.stated)
    return structure, *shapes, *functions, *stated, stages


def _finished(draft: Layout, opened: Opened, given: int) -> Layout:
    """Return the layout with functions that can be called.

    The data have `given` entries so far. The values that the traces closed over come after those.
    """
    operands, traces = range(given, given + len(opened.traced)), iter(opened.traces)

    def finished(function: Smooth) -> Smooth:
        warn_of_indices(function.name, function.traced)
        traced, used = pruned(next(traces), kept=1)
        uses = compress([*operands, *range(given), -1], used[:-1])
        short = rolled(traced) if function.may_shorten else traced
        return replace(function, traced=short, unrolled=traced, uses=tuple(uses))

    layout, stages = draft.with_functions(list(map(finished, draft.functions))), None
    layout = layout.with_residuals(finished)
    if draft.stages is not None:
        segments = (replace(a, function=finished(a.function)) for a in draft.stages.segments)
        stages = replace(draft.stages, segments=tuple(segments))
    closed_over = {given + i: i for i, is_traced in enumerate(opened.traced) if not is_traced}
    layout = replace(layout, first_state=stages.first_state if stages else None)
    layout = replace(layout, stages=stages, closed_over=closed_over, known=opened.known)
    layout = replace(layout, source=opened.source)
    with optional("a search for kinks"):
        return _with_kinks(layout, given + len(opened.traced))
    return layout


def _no_widths(kinks: int, dtype: np.dtype) -> Widths:
    return Widths(*(cast(Array, np.zeros(shape, dtype)) for shape in (kinks, kinks, (), (), ())))


def _with_kinks(layout: Layout, place: int) -> Layout:
    """Return the layout with its visible kinks smoothed, over widths at this `place` in the data.

    Each kink has its own width. But the stages of a control problem are traced apart from its flat
    functions, and the same kinks cannot be matched up between the two, so there all share one.
    """
    found = [kinks_in(function.traced) for function in layout.functions]
    if layout.residuals is not None:
        # Huber's loss has branches, but their slopes agree where they meet.
        in_residuals = kinks_in(layout.residuals.traced)
        found[0].hidden = in_residuals.hidden
    total = 0 if layout.calls_python else sum(kinks.count for kinks in found)
    each = zip(layout.functions, found, strict=True)
    sharp = layout.with_functions(
        [replace(f, hides_kinks=bool(f.calls_python or a.hidden or a.count)) for f, a in each]
    )
    if not total:
        return sharp
    stages, dtype = layout.stages, layout.functions[0].arguments[1].dtype
    layout = replace(layout, kinks=1 if stages else total, place=place, sharp=sharp)
    widths, uses = _no_widths(layout.kinks, dtype), range(place, layout.widths.stop)

    def smooth(function: Smooth, kinks: Kinks, first: int = 0) -> Smooth:
        function = replace(function, hides_kinks=kinks.hidden)
        if not kinks.count:
            return function
        own, distances = (
            replace(function, traced=traced, uses=(*uses, *function.uses))
            for traced in smoothed(function.traced, kinks, widths, first)
        )
        return replace(own, distances=distances)

    if stages is not None:
        segments = (
            replace(a, function=smooth(a.function, kinks_in(a.function.traced)))
            for a in stages.segments
        )
        stages = replace(stages, segments=tuple(segments))
    firsts = accumulate((kinks.count for kinks in found), initial=0)
    layout = layout.with_functions(list(map(smooth, layout.functions, found, firsts)))
    # The residuals have the objective's kinks, in the same order, and so share their widths.
    layout = layout.with_residuals(lambda residuals: smooth(residuals, in_residuals))
    return replace(layout, stages=stages)
