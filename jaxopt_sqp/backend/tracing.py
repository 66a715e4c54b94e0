"""Trace a function once, and look inside the result."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import jax
from jax.core import ShapedArray, Tracer
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

# The primitive by which a black box appears in a trace.
PYTHON_CALL = "jaxopt_sqp_black_box"
CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
# These only give another name or shape to entries, and compute nothing.
VIEWS = frozenset({"broadcast_in_dim", "copy", "reshape", "slice", "squeeze"})
_HOLDERS = CALLS | {"cond", "while", "scan", "jaxopt_sqp_kernel"}

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Traced:
    """A traced function, called as `traced(captured, *args)`.

    `captured` holds the tracers that the original closed over. Concrete values stay inside, where
    XLA can fold them.
    """

    jaxpr: Jaxpr
    constants: tuple[Any, ...]  # None where a captured value goes
    output: Any  # the shapes and dtypes of the result, in its structure

    def __call__(self, captured: Sequence[Any], *args: Any) -> Any:
        supply = iter(captured)
        constants = [next(supply) if value is None else value for value in self.constants]
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.output), results)


def trace(function: Callable[..., Any], *args: Any) -> tuple[Traced, list[Any]]:
    """Closure conversion: the traced function, and the tracers that it captured."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
    constants = tuple(None if isinstance(c, Tracer) else c for c in closed.consts)
    captured = [c for c in closed.consts if isinstance(c, Tracer)]
    return Traced(closed.jaxpr, constants, output), captured


def pruned(traced: Traced) -> tuple[Traced, list[bool]]:
    """A trace that takes its captured values as its first arguments, and has no dead code.

    Also returns which of those values and of the old arguments it takes. The last is always kept.
    """
    jaxpr = traced.jaxpr
    captured = [jaxpr.constvars[i] for i, value in enumerate(traced.constants) if value is None]
    inputs = [variable.aval for variable in (*captured, *jaxpr.invars)]
    if captured:
        opened = trace(lambda *a: traced(a[: len(captured)], *a[len(captured) :]), *inputs)[0]
        traced = replace(opened, output=traced.output)
    kept = [False] * (len(inputs) - 1) + [True]
    jaxpr, used = dce_jaxpr(traced.jaxpr, [True] * len(jaxpr.outvars), instantiate=kept)
    return replace(traced, jaxpr=jaxpr), list(used)


def type_of(variable: Any) -> ShapedArray:
    """The shape and dtype of one of a trace's variables."""
    return variable.aval


def variables_in(atoms: Sequence[Any]) -> list[Any]:
    """The operands or results of a trace that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """The results of an equation's operation on other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    jaxpr: Jaxpr,
    given: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    literal: Callable[[Literal], Value],
) -> list[Value]:
    """Run a trace on values of another kind, given for its constants and then its arguments."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Sequence[Any]) -> list[Value]:
        return [literal(atom) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are its carry."""
    body = equation.params["jaxpr"].jaxpr
    given, carried = (
        sum(type_of(a).ndim == type_of(b).ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return given - carried, carried


def as_matrices(left: Any, right: Any, axes: Any) -> tuple[Any, Any, list[int]]:
    """The factors of a `dot_general` with the axes (batch, free, summed), and its shape."""
    factors, shape = [], [left.shape[axis] for axis in axes[1][0]]
    for factor, summed, batched in zip((left, right), *axes, strict=True):
        free = [axis for axis in range(factor.ndim) if axis not in (*summed, *batched)]
        sides = [math.prod(factor.shape[axis] for axis in own) for own in (batched, free, summed)]
        factors.append(factor.transpose(*batched, *free, *summed).reshape(sides))
        shape.extend(factor.shape[axis] for axis in free)
    return factors[0], factors[1], shape


def inputs_used(traced: Traced) -> list[bool]:
    """For each argument leaf, whether the result depends on it."""
    return list(dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars))[1])


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for equation in jaxpr.eqns:
        yield from equations_in(equation)


def equations_in(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """An equation, and those inside it."""
    yield equation
    for inner in jaxprs_in_params(equation.params):
        yield from equations(inner)
    for stage in equation.params.get("stages", ()):
        yield from equations(stage.jaxpr)


def work_of(jaxpr: Jaxpr) -> float:
    """A rough count of operations, which is infinite if a size or a loop's length is not known."""
    total, trips = 0, 1
    for equation in equations(jaxpr):
        if equation.primitive.name == "while":
            return math.inf
        trips = trips * equation.params.get("length", 1)
        arrays = (*equation.invars, *equation.outvars)
        sizes = [math.prod(getattr(variable.aval, "shape", ())) for variable in arrays]
        if not all(isinstance(size, int) for size in sizes):
            return math.inf
        product = equation.primitive.name == "dot_general"
        total = total + (math.isqrt(math.prod(sizes)) if product else max(sizes, default=0))
    return total * trips


def with_inner(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation with the bodies of its calls, loops and branches changed."""

    def changed(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return change(value)
        if isinstance(getattr(value, "jaxpr", None), Jaxpr):
            jaxpr = change(value.jaxpr)
            return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
        return tuple(map(changed, value)) if type(value) is tuple else value

    if equation.primitive.name not in _HOLDERS:
        return equation
    params = {name: changed(value) for name, value in equation.params.items()}
    return equation if params == equation.params else equation.replace(params=params)


def lifetime() -> Jaxpr:
    """A parameter that keeps JAX's caches from holding a primitive's other parameters for ever.

    They drop an entry when a jaxpr in it dies, and this one lives only as long as its equation.
    """
    return _empty_jaxpr().replace()


@cache
def _empty_jaxpr() -> Jaxpr:
    return jax.make_jaxpr(lambda: None)().jaxpr


def calls_python(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name == PYTHON_CALL for equation in equations(jaxpr))


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
