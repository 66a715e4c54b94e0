"""Trace the user's functions as functions of one flat x and a list of other arrays, the data.

All of them are traced together, so that x is taken apart into its leaves only once. The trace is
then cut into one for each function. Long runs of small constraints stay joined, since each separate
function has a fixed cost in every derivative.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.unstable import Tracer
from jaxopt_sqp.problem.black_box import BlackBox, guiding
from jaxopt_sqp.problem.carried import restored
from jaxopt_sqp.problem.constraints import named
from jaxopt_sqp.problem.excess import OfExcess, as_stated
from jaxopt_sqp.problem.inputs import checked_result, ravel, shapes_of, unravel
from jaxopt_sqp.problem.problem import Arguments, Problem, StagedProblem
from jaxopt_sqp.problem.smooth import MAX_HESSIAN_EQUATIONS, Smooth
from jaxopt_sqp.problem.squares import RESIDUALS, Loss, SumOfSquares, Tap
from jaxopt_sqp.traces.cutting import Cutter
from jaxopt_sqp.traces.degree import hides_degree
from jaxopt_sqp.traces.facts import length_of
from jaxopt_sqp.traces.snapshot import with_refs_read
from jaxopt_sqp.traces.tape.shortening import MIN_STEPWISE_EQUATIONS, is_scalar_work
from jaxopt_sqp.traces.walk import Traced, trace

OBJECTIVE = "the objective"
# With fewer functions than this, none are joined.
MIN_JOINED = 8


class Stated(NamedTuple):
    """A constraint as the user has stated it."""

    name: str
    results: PyTree  # the shapes of what its function returns
    equality: bool

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.results))


def users_functions(problem: Problem) -> dict[str, Callable[..., Any]]:
    """Return any objective and then the constraints, by the names that messages use."""
    functions = {} if problem.objective is None else {OBJECTIVE: problem.objective}
    for place, (path, constraint) in enumerate(named(problem.constraints)):
        name = f"constraint `{path}`"  # which the key "a[0]" shares with the first entry of "a"
        functions[f"{name} (number {place})" if name in functions else name] = constraint.function
    return functions


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Explain the failures of tracing that come from a function's not being written in JAX."""
    subject = name[0].upper() + name[1:]
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{subject} branches on the value of an array, which JAX cannot trace. Use `jnp.where` "
            "or `lax.cond`, or wrap the function in `jaxopt_sqp.black_box`."
        ) from error
    except KeyError as error:
        error.add_note(
            f"Raised while tracing {name}. The variables are those of the start. Without a "
            "`centre`, `multistart` and `global_search` know only those that have bounds."
        )
        raise
    except (TypeError, ValueError) as error:
        converted = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
        if not isinstance(error, converted) and not isinstance(error.__cause__, converted):
            error.add_note(f"Raised while tracing {name}.")
            raise
        raise TypeError(
            f"{subject} uses NumPy, `math` or `float` on its argument, so JAX cannot differentiate "
            "it. Write it with `jax.numpy`, or wrap it in `jaxopt_sqp.black_box`. The problem's "
            "`args` follow x and are traced too, so they cannot give a shape or an axis."
        ) from error


def flat_results(
    functions: dict[str, Callable[..., Any]],
    variables: PyTree,
    arguments: Arguments,
    data: list[Array],
    x: Array,
    tap: Tap | None = None,
) -> Iterator[tuple[Array, PyTree]]:
    """Yield the flat result of each function in turn, and the shapes of what it has returned.

    `data` is as in `layout.TracedProblem`. An objective that is a sum of squares also appends its
    residuals to the list `tap`.
    """
    leaves, structure = jax.tree.flatten(restored(unravel(x, variables)))
    arrays = data[3 : 3 + arguments.count]
    for name, function in functions.items():
        if isinstance(function, BlackBox | OfExcess | SumOfSquares):
            taps = name == OBJECTIVE and isinstance(as_stated(function), SumOfSquares)
            options: dict[str, Any] = {"tap": tap} if taps else {}
            function = partial(function.within, data[:3], **options)
        # Each function gets containers of its own, in case it changes them.
        given = jax.tree.unflatten(structure, leaves), *arguments.join_for_jax(arrays)
        with guiding(leaves, data[:3]):
            result = checked_result(function(*given), name, scalar=name == OBJECTIVE)
        values = ravel(result, x.dtype)
        yield values.reshape(()) if name == OBJECTIVE else values, shapes_of(result, x.dtype)


def trace_functions(
    problem: Problem, variables: PyTree, arguments: Arguments, given: list[Any], stepwise: bool
) -> tuple[list[Smooth], list[tuple[Traced, list[Tracer]]], tuple[Stated, ...]]:
    """Return the functions, their traces, and a description of each stated constraint.

    `given` has the types of the data. The functions cannot be called until `layout.py` has told
    them which data they read. The trace of any residuals comes after the other traces.
    """
    functions, shapes, losses = users_functions(problem), list[PyTree](), list[Loss]()

    def together(data: list[Array], x: Array) -> list[Array]:
        tap: Tap = []
        results, found = flat_results(functions, variables, arguments, data, x, tap), []
        with mode.in_stepwise_function() if stepwise else nullcontext():
            for name in functions:
                with explained(name):
                    values, own = next(results)
                found.append(Cutter.marked(values, x))
                shapes.append(own)
        losses.extend(loss for _, loss in tap)
        return found + [Cutter.marked(residuals, x) for residuals, _ in tap]

    names = list(functions)
    cutter = Cutter(*trace(together, given, jax.ShapeDtypeStruct(given[0].shape, given[0].dtype)))
    groups = list(_groups(problem, cutter, len(names)))
    traces = [with_refs_read(*cutter.part(group)) for group in groups]
    smooths = [
        _smooth(problem, variables, {names[i]: functions[names[i]] for i in group}, traced)
        for group, (traced, _) in zip(groups, traces, strict=True)
    ]
    if losses:
        traces.append(with_refs_read(*cutter.part([len(names)], inside=[0])))
        residuals = Smooth(RESIDUALS, traces[-1][0], (), declared_linear=False)
        smooths[0] = replace(smooths[0], residuals=residuals, loss=losses[0])
    first, constraints = problem.objective is not None, (c for _, c in named(problem.constraints))
    each = zip(names[first:], shapes[first:], constraints, strict=True)
    return smooths, traces, tuple(Stated(name, own, c.equality) for name, own, c in each)


def _groups(problem: Problem, cutter: Cutter, count: int) -> Iterator[Sequence[int]]:
    """Yield the positions of the functions, with each run of small constraints as one group."""
    first = int(problem.objective is not None)
    yield from [[0]] * first
    joins = not (isinstance(problem, StagedProblem) or mode.config.jax_disable_jit)
    joins = joins and count >= MIN_JOINED
    equalities = [False] * first + [c.equality for _, c in named(problem.constraints)]

    def may_join(index: int) -> bool:
        # Only a function of its own can be found linear if it has a loop or a custom derivative.
        hidden = equalities[index] and hides_degree(cutter.own(index))
        return is_scalar_work(cutter.own(index)) and not hidden

    for small, found in groupby(range(first, count), lambda i: joins and may_join(i)):
        run = list(found)
        if small and cutter.length(run) >= MIN_STEPWISE_EQUATIONS:
            yield run
        else:
            yield from ([index] for index in run)


def _smooth(
    problem: Problem, variables: PyTree, functions: dict[str, Callable[..., Any]], traced: Traced
) -> Smooth:
    """Return one function for a group of named functions that share a trace."""
    (name, function), *others = functions.items()
    name = f"the constraints from {name} to {others[-1][0]}" if others else name
    if isinstance(function, BlackBox):
        # Only a stepwise run would notice an entry outside the pattern.
        pattern = function.pattern(variables, problem.args) if mode.is_direct() else None
        return Smooth(name, traced, (), function.linear, declared_pattern=pattern)
    # A control problem's flat functions check its stages, so they stay as JAX has traced them.
    checks = isinstance(problem, StagedProblem) and length_of(traced) <= MAX_HESSIAN_EQUATIONS
    return Smooth(name, traced, (), declared_linear=False, may_shorten=not checks)
