"""Trace a problem's functions, and find what was built for equal traces before."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.identity import ByIdentity
from jaxopt_sqp.backend.runner import Runner
from jaxopt_sqp.problem.black_box import BlackBox
from jaxopt_sqp.problem.carried import restored
from jaxopt_sqp.problem.constraints import is_constraint, named
from jaxopt_sqp.problem.excess import OfExcess
from jaxopt_sqp.problem.inputs import checked_result, ravel, shapes_of, unravel
from jaxopt_sqp.problem.problem import Arguments, Problem, StagedProblem
from jaxopt_sqp.problem.smooth import MAX_FORWARD_SIZE, Smooth, trace_function
from jaxopt_sqp.problem.stages import Stages, Staging
from jaxopt_sqp.traces.cache import Known, Opened, TraceCache
from jaxopt_sqp.traces.deferred import defers
from jaxopt_sqp.traces.facts import black_boxes
from jaxopt_sqp.traces.rolling import rolled
from jaxopt_sqp.traces.routines import MAX_UNOPTIMISED_WORK
from jaxopt_sqp.traces.walk import Traced, pruned
from jaxopt_sqp.traces.work import work_of


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a problem before its numbers are."""

    objective: Smooth | None
    constraints: tuple[Smooth, ...]
    equalities: tuple[bool, ...]
    variables: PyTree  # shapes, in the structure of the user's x
    multipliers: PyTree  # shapes, in the structure of the user's constraints
    stages: Stages | None  # of a control problem
    first_state: tuple[np.ndarray, np.ndarray] | None = None  # as `Stages.first_state`
    # Which of the data are numbers that the functions closed over, each with its place in `known`.
    closed_over: dict[int, int] = field(default_factory=dict)
    known: Known = field(default_factory=lambda: Known({}))
    shortcuts: bool = True

    @property
    def functions(self) -> list[Smooth]:
        return [f for f in (self.objective, *self.constraints) if f is not None]

    def with_functions(self, functions: list[Smooth]) -> "Layout":
        objective = functions[0] if self.objective else None
        return replace(self, objective=objective, constraints=tuple(functions[bool(objective) :]))

    @cached_property
    def plain(self) -> "Layout":
        """The same problem, of which all is left to JAX."""
        layout = self.with_functions([replace(f, shortcuts=False) for f in self.functions])
        return replace(layout, stages=None, shortcuts=False)

    @cached_property
    def smoothed(self) -> "Layout":
        """The same problem, with its kinks rounded off."""
        widths, stages = self.functions[0].arguments[1], self.stages
        with mode.tracing(), jax.core.eval_context(), jax.disable_jit(False):
            if stages is not None:
                segments = (
                    replace(a, function=a.function.smoothed(widths)) for a in stages.segments
                )
                stages = replace(stages, segments=tuple(segments))
            layout = self.with_functions([f.smoothed(widths) for f in self.functions])
        return replace(layout, stages=stages)

    @cached_property
    def calls_python(self) -> bool:
        return any(function.calls_python for function in self.functions)

    @cached_property
    def defers(self) -> bool:
        """Whether a function holds a solve that can run stepwise."""
        return any(defers(function.traced) for function in self.functions)

    @cached_property
    def work_of_derivatives(self) -> float:
        """Of the first, roughly. It is infinite if a function may show how it was called."""
        if any(function.may_be_watched for function in self.functions):
            return np.inf
        return sum(work_of(f.traced) * f.arguments[1].size for f in self.functions)

    @cached_property
    def is_costly(self) -> bool:
        """Whether the functions are slow to run or to compile, and their first derivatives take
        only a few times as long."""
        slow = self.work > MAX_UNOPTIMISED_WORK or any(f.is_long for f in self.functions)
        return slow and self.has_cheap_derivatives

    @cached_property
    def work(self) -> float:
        """Of the values, roughly."""
        return sum(f.work for f in self.functions)

    @cached_property
    def has_cheap_derivatives(self) -> bool:
        work = sum(f.work * f.passes for f in self.functions)
        return work <= MAX_FORWARD_SIZE * self.work and not self.calls_python

    @cached_property
    def m(self) -> int:
        return sum(function.shape[0] for function in self.constraints)

    @property
    def dense_entries(self) -> int:
        """Of the Jacobian and the Hessian together."""
        n = sum(leaf.size for leaf in jax.tree.leaves(self.variables))
        return n * (n + self.m)

    @cached_property
    def difference_step(self) -> float:
        """The longest that any black box without a gradient asks for, or zero if there is none."""
        boxes = (box for function in self.functions for box in black_boxes(function.traced))
        return max((box.step for box in boxes if box.gradient is None), default=0.0)


class TracedProblem(NamedTuple):
    layout: Layout
    # All that the functions take besides x: two bounds, widths of differences, args, and then
    # the numbers and tracers that they closed over.
    data: list[Array]
    runner: Runner


_cache: TraceCache[tuple[Layout, Runner]] = TraceCache()


def users_functions(problem: Problem) -> list[Callable[..., Any]]:
    """In the order of `Layout.functions`."""
    functions = [problem.objective, *(c.function for _, c in named(problem.constraints))]
    return [function for function in functions if function is not None]


def trace_problem(problem: Problem, x: PyTree, stepwise: bool = False) -> TracedProblem:
    """For a problem with flat bounds. For a `stepwise` run, inner solves are deferred."""
    (arrays, arguments), leaves = Arguments.split(problem.args), jax.tree.leaves(x)
    unlimited = np.full(sum(leaf.size for leaf in leaves), np.inf, leaves[0].dtype)
    bounds = problem.bounds or (-unlimited, unlimited)
    data: list[Any] = [*bounds, np.zeros_like(unlimited), *arrays]
    draft, traces = _draft(problem, shapes_of(x, unlimited.dtype), arguments, data, stepwise)
    # A tape leaves out the work on zeros that it can see.
    (layout, runner), operands = _cache.find(
        traces,
        _outline(draft),
        lambda opened: (_finished(draft, opened, len(data)), Runner()),
        fixes_zeros=draft.stages is not None,
    )
    return TracedProblem(layout, [*data, *operands], runner)


def _draft(
    problem: Problem, variables: PyTree, arguments: Arguments, data: list[Array], stepwise: bool
) -> tuple[Layout, list[tuple[Traced, list[Tracer]]]]:
    """A layout whose functions cannot be called yet, and their traces with what they captured."""
    given, traces = list(map(jax.typeof, data)), []
    x = jax.ShapeDtypeStruct(given[0].shape, given[0].dtype)

    def smooth(function: Any, name: str, scalar: bool) -> Smooth:
        shapes: list[PyTree] = []
        flat = flat_function(function, name, scalar, variables, arguments, shapes.append)
        flat = mode.in_stepwise_function()(flat) if stepwise else flat
        traces.append(trace_function(flat, name[0].upper() + name[1:], given, x))
        if not isinstance(function, BlackBox):
            return Smooth(name, traces[-1][0], (), shapes[0], declared_linear=False)
        # Only a stepwise run would notice an entry outside the pattern.
        pattern = function.pattern(variables, problem.args) if mode.is_direct() else None
        return Smooth(name, traces[-1][0], (), shapes[0], function.linear, declared_pattern=pattern)

    def of_stage(function: Any, width: int) -> Smooth:
        def flat(data: list[Array], x: Array) -> Array:
            return function(x, data[-1], *arguments.join(data[3:-1]))

        own, number = jax.ShapeDtypeStruct((width,), x.dtype), jax.ShapeDtypeStruct((), np.int32)
        traces.append(trace_function(flat, "A stage", [*given, number], own))
        return Smooth("a stage", traces[-1][0], (), traces[-1][0].output, declared_linear=False)

    objective = None
    if problem.objective is not None:
        objective = smooth(problem.objective, "the objective", scalar=True)
    constraints = named(problem.constraints)
    found = [smooth(c.function, f"constraint `{name}`", scalar=False) for name, c in constraints]
    structure = jax.tree.structure(problem.constraints, is_leaf=is_constraint)
    multipliers = jax.tree.unflatten(structure, [function.results for function in found])
    stages = None
    if isinstance(problem, StagedProblem):
        staging = cast(Staging, problem.objective)
        stages = staging.stages(problem.constraints, variables, multipliers, of_stage)
    equalities = tuple(constraint.equality for _, constraint in constraints)
    return Layout(objective, tuple(found), equalities, variables, multipliers, stages), traces


def _outline(layout: Layout) -> Hashable:
    """All of a layout but its traces."""
    shapes, structure = jax.tree.flatten((layout.variables, layout.multipliers))
    functions = (
        (f.name, f.declared_linear, ByIdentity(f.declared_pattern)) for f in layout.functions
    )
    stages = layout.stages and layout.stages.outline
    return structure, *shapes, *functions, layout.equalities, stages


def _finished(draft: Layout, opened: Opened, given: int) -> Layout:
    """The operands follow the `given` data."""
    operands, traces = range(given, given + len(opened.traced)), iter(opened.traces)

    def finished(function: Smooth, rolls: bool) -> Smooth:
        traced, used = pruned(next(traces), kept=1)
        uses = compress([*operands, *range(given), -1], used[:-1])
        return replace(function, traced=rolled(traced) if rolls else traced, uses=tuple(uses))

    # A control problem's flat functions are seldom differentiated twice.
    functions = [finished(f, draft.stages is None or f.is_long) for f in draft.functions]
    layout, stages = draft.with_functions(functions), None
    if draft.stages is not None:
        segments = (replace(a, function=finished(a.function, False)) for a in draft.stages.segments)
        stages = replace(draft.stages, segments=tuple(segments))
    closed_over = {given + i: i for i, is_traced in enumerate(opened.traced) if not is_traced}
    layout = replace(layout, first_state=stages.first_state if stages else None)
    return replace(layout, stages=stages, closed_over=closed_over, known=opened.known)


def flat_function(
    function: Callable[..., Any],
    name: str,
    scalar: bool,
    variables: PyTree,
    arguments: Arguments,
    note_shapes: Callable[[PyTree], None] = lambda _: None,
) -> Callable[[list[Array], Array], Array]:
    """The user's function as one of `data` and a flat x, with a flat result."""

    def flat(data: list[Array], x: Array) -> Array:
        guides, arrays = data[:3], data[3 : 3 + arguments.count]
        call = function
        if isinstance(function, BlackBox | OfExcess):
            call = partial(function.within, guides)
        result = checked_result(
            call(restored(unravel(x, variables)), *arguments.join(arrays)), name, scalar
        )
        note_shapes(shapes_of(result, x.dtype))
        values = ravel(result, x.dtype)
        return values.reshape(()) if scalar else values

    return flat
