"""Trace a function to a jaxpr, and inspect, interpret or rearrange the result.

A *trace* is the jaxpr of a function. A *body* is a jaxpr inside an equation, as in a call, a loop
or a branch. A trace has *captured* the tracers of outer transformations that its function closed
over.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard, TypeVar

import jax
import numpy as np

from jaxopt_sqp.backend.arrays import PyTree
from jaxopt_sqp.backend.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Tracer,
    Var,
    dce_jaxpr,
    eval_jaxpr,
    jaxprs_in_params,
    with_constvars,
)

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Traced:
    """A traced function, called as `traced(captured, *args)`.

    `captured` holds the tracers that the original function closed over. Concrete values that it
    closed over stay in `constants`, so that XLA can fold them.
    """

    jaxpr: Jaxpr
    constants: tuple[Any, ...]  # None where a captured value goes
    output: PyTree  # the shapes and dtypes of the result, in its structure

    def __call__(self, captured: Sequence[object], *args: PyTree) -> PyTree:
        supply = iter(captured)
        constants = [next(supply) if value is None else value for value in self.constants]
        results = eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.output), results)

    @property
    def inputs(self) -> list[ShapedArray]:
        """The types of the arguments' leaves."""
        return list(map(type_of, self.jaxpr.invars))


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, list[Tracer]]:
    """Trace a function, and return the trace and the tracers that the function closed over.

    This is closure conversion: the caller passes those tracers back in when it calls the trace.
    """
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
    constants = tuple(None if isinstance(c, Tracer) else c for c in closed.consts)
    captured = [c for c in closed.consts if isinstance(c, Tracer)]
    return Traced(with_constvars(closed.jaxpr, closed.jaxpr.constvars), constants, output), captured


def pruned(traced: Traced, kept: int = 0) -> tuple[Traced, list[bool]]:
    """Remove dead code and unused arguments from a trace.

    The results are the new trace, and a flag for each old argument that says whether the trace
    still takes it. The last `kept` arguments stay even if they are unused.
    """
    jaxpr = traced.jaxpr
    keep = [False] * (len(jaxpr.invars) - kept) + [True] * kept
    jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep)
    return replace(traced, jaxpr=jaxpr), list(used)


def grouped(
    jaxpr: Jaxpr,
    runs: Iterable[tuple[list[JaxprEqn], bool]],
    finish: Callable[[JaxprEqn], JaxprEqn],
) -> Jaxpr:
    """Rebuild a jaxpr from consecutive `runs` of its equations, joining each flagged run into one.

    Each item of `runs` is a list of equations and a flag. A joined equation has its run as the
    parameter `body`. It is passed through `finish`, which must make it runnable, for example by
    giving it a primitive.
    """
    needed, pieces = set(variables_in(jaxpr.outvars)), list[JaxprEqn]()
    for run, joined in reversed(list(runs)):
        pieces[:0] = [finish(_as_one(jaxpr, run, needed))] if joined else run
        needed.update(v for equation in run for v in variables_in(equation.invars))
    return jaxpr.replace(eqns=pieces)


def _as_one(jaxpr: Jaxpr, run: list[JaxprEqn], needed: set[Var]) -> JaxprEqn:
    """Return one equation that takes what a run reads, and gives its results that are `needed`."""
    made = [variable for equation in run for variable in equation.outvars]
    read, own = (v for equation in run for v in variables_in(equation.invars)), set(made)
    inputs: list[Any] = list(dict.fromkeys(variable for variable in read if variable not in own))
    outputs = [variable for variable in made if variable in needed]
    body = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=run)
    return run[0].replace(params={"body": body}, invars=inputs, outvars=outputs)


def type_of(variable: Any) -> ShapedArray:
    """Return the shape and dtype of a variable or a literal of a trace."""
    return variable.aval


def types_in(equation: JaxprEqn) -> list[ShapedArray]:
    """Return the types of an equation's operands, followed by those of its results."""
    return [type_of(variable) for variable in (*equation.invars, *equation.outvars)]


def is_numeric(kind: object) -> TypeGuard[ShapedArray]:
    """Return whether NumPy can hold a value of this type, unlike a random key, a ref or a token."""
    dtype = kind.dtype if isinstance(kind, ShapedArray) else None
    return isinstance(dtype, np.dtype) and dtype != jax.dtypes.float0


def is_inexact(kind: object) -> bool:
    """Return whether a type is that of an array of real or complex floats."""
    return is_numeric(kind) and jax.dtypes.issubdtype(kind.dtype, np.inexact)


def has_state(equation: JaxprEqn) -> bool:
    """Return whether an equation takes or makes a ref (a mutable array) or another non-array.

    Values can travel through a ref without appearing as the operands and results of equations.
    """
    return not all(isinstance(kind, ShapedArray) for kind in types_in(equation))


def variables_in(atoms: Sequence[Var | Literal]) -> list[Var]:
    """Return those of the given operands or results that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def opened(body: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """Return the plain jaxpr and the constants of a body, which may or may not be closed."""
    return getattr(body, "jaxpr", body), getattr(body, "consts", ())


def body_of(call: JaxprEqn) -> ClosedJaxpr:
    """Return the body of a call or a scan."""
    return call.params.get("jaxpr") or call.params["call_jaxpr"]


def bind(equation: JaxprEqn, *operands: object) -> list[jax.Array]:
    """Apply an equation's primitive to other operands, and return a list of the results."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    jaxpr: Jaxpr,
    given: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    literal: Callable[[Literal], Value] = lambda literal: literal.val,
) -> list[Value]:
    """Run a jaxpr on values of any kind, and return the values of its outputs.

    `given` has values for the jaxpr's constants and then for its arguments. `apply(equation,
    values)` computes the results of one equation, and `literal` turns a literal into a value.
    """
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Value]:
        return [literal(atom) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def pushed(equation: JaxprEqn, operands: list[Any], tangents: dict[int, Any]) -> list[jax.Array]:
    """Return the tangents of an equation's results, given those of some operands by position."""

    def moved(own: dict[int, Any]) -> list[jax.Array]:
        return bind(equation, *(own.get(i, operand) for i, operand in enumerate(operands)))

    return jax.jvp(moved, ({i: operands[i] for i in tangents},), (tangents,))[1]


def as_matrices(left: Any, right: Any, axes: Any) -> tuple[Any, Any, list[int]]:
    """Reshape both factors of a `dot_general` to have three axes: batch, free and summed.

    `axes` is the product's `dimension_numbers`. The results are the two reshaped factors and the
    shape of the product.
    """
    factors, shape = [], [left.shape[axis] for axis in axes[1][0]]
    for factor, summed, batched in zip((left, right), *axes, strict=True):
        free = [axis for axis in range(factor.ndim) if axis not in (*summed, *batched)]
        sides = [math.prod(factor.shape[axis] for axis in own) for own in (batched, free, summed)]
        factors.append(factor.transpose(*batched, *free, *summed).reshape(sides))
        shape.extend(factor.shape[axis] for axis in free)
    return factors[0], factors[1], shape


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation of a jaxpr, including those inside calls, loops and branches."""
    for equation in jaxpr.eqns:
        yield from equations_in(equation)


def equations_in(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield an equation, and then every equation inside it."""
    yield equation
    for inner in inner_jaxprs(equation):
        yield from equations(inner)


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """Yield the bodies of an equation.

    These include the `sections` in which the primitive of `kernel/primitive.py` holds a solve.
    """
    yield from jaxprs_in_params(equation.params)
    yield from (section.jaxpr for section in equation.params.get("sections", ()))


def with_inner(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """Return the equation with `change` applied to each jaxpr among its parameters."""

    def changed(value: object) -> object:
        if isinstance(value, Jaxpr):
            return change(value)
        if isinstance(value, ClosedJaxpr):
            jaxpr = change(value.jaxpr)
            return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
        return tuple(map(changed, value)) if type(value) is tuple else value

    params = {name: changed(value) for name, value in equation.params.items()}
    return equation if params == equation.params else equation.replace(params=params)
