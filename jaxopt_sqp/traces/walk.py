"""Trace a function, and walk through the result."""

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

    `captured` holds the tracers that the original closed over. Concrete values stay inside, where
    XLA can fold them.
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
    """Closure conversion: the traced function, and the tracers that it captured."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
    constants = tuple(None if isinstance(c, Tracer) else c for c in closed.consts)
    captured = [c for c in closed.consts if isinstance(c, Tracer)]
    return Traced(with_constvars(closed.jaxpr, closed.jaxpr.constvars), constants, output), captured


def pruned(traced: Traced, kept: int = 0) -> tuple[Traced, list[bool]]:
    """Without dead code, and which arguments it still takes. The last so many are `kept`."""
    jaxpr = traced.jaxpr
    keep = [False] * (len(jaxpr.invars) - kept) + [True] * kept
    jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep)
    return replace(traced, jaxpr=jaxpr), list(used)


def grouped(
    jaxpr: Jaxpr,
    runs: Iterable[tuple[list[JaxprEqn], bool]],
    finish: Callable[[JaxprEqn], JaxprEqn],
) -> Jaxpr:
    """The trace from its consecutive `runs` of equations, of which those with a flag become one.

    That equation has the run as its `body`, and `finish` gives it a primitive.
    """
    needed, pieces = set(variables_in(jaxpr.outvars)), list[JaxprEqn]()
    for run, joined in reversed(list(runs)):
        pieces[:0] = [finish(_as_one(jaxpr, run, needed))] if joined else run
        needed.update(v for equation in run for v in variables_in(equation.invars))
    return jaxpr.replace(eqns=pieces)


def _as_one(jaxpr: Jaxpr, run: list[JaxprEqn], needed: set[Var]) -> JaxprEqn:
    """An equation that takes what the run reads, and gives what is `needed` of its results."""
    made = [variable for equation in run for variable in equation.outvars]
    read, own = (v for equation in run for v in variables_in(equation.invars)), set(made)
    inputs: list[Any] = list(dict.fromkeys(variable for variable in read if variable not in own))
    outputs = [variable for variable in made if variable in needed]
    body = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=run)
    return run[0].replace(params={"body": body}, invars=inputs, outvars=outputs)


def type_of(variable: Any) -> ShapedArray:
    """The shape and dtype of one of a trace's variables."""
    return variable.aval


def types_in(equation: JaxprEqn) -> list[ShapedArray]:
    """Of the operands, and then of the results."""
    return [type_of(variable) for variable in (*equation.invars, *equation.outvars)]


def is_numeric(kind: object) -> TypeGuard[ShapedArray]:
    """Whether NumPy can hold a value of this type, unlike a random key, a ref or a token."""
    dtype = kind.dtype if isinstance(kind, ShapedArray) else None
    return isinstance(dtype, np.dtype) and dtype != jax.dtypes.float0


def is_inexact(kind: object) -> bool:
    return is_numeric(kind) and jax.dtypes.issubdtype(kind.dtype, np.inexact)


def has_state(equation: JaxprEqn) -> bool:
    """Whether it takes or makes a ref, through which values travel unseen."""
    return not all(isinstance(kind, ShapedArray) for kind in types_in(equation))


def variables_in(atoms: Sequence[Var | Literal]) -> list[Var]:
    """The operands or results of a trace that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def opened(body: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """The body of a call, a loop or a branch, and its constants."""
    return getattr(body, "jaxpr", body), getattr(body, "consts", ())


def body_of(call: JaxprEqn) -> ClosedJaxpr:
    return call.params.get("jaxpr") or call.params["call_jaxpr"]


def bind(equation: JaxprEqn, *operands: object) -> list[jax.Array]:
    """The results of an equation's operation on other operands, by JAX's own rules."""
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
    """Run a trace on values of another kind, given for its constants and then its arguments."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Value]:
        return [literal(atom) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def pushed(equation: JaxprEqn, operands: list[Any], tangents: dict[int, Any]) -> list[jax.Array]:
    """The tangents of an equation's results, given those of the operands at some positions."""

    def moved(own: dict[int, Any]) -> list[jax.Array]:
        return bind(equation, *(own.get(i, operand) for i, operand in enumerate(operands)))

    return jax.jvp(moved, ({i: operands[i] for i in tangents},), (tangents,))[1]


def as_matrices(left: Any, right: Any, axes: Any) -> tuple[Any, Any, list[int]]:
    """The factors of a `dot_general` with the axes (batch, free, summed), and its shape."""
    factors, shape = [], [left.shape[axis] for axis in axes[1][0]]
    for factor, summed, batched in zip((left, right), *axes, strict=True):
        free = [axis for axis in range(factor.ndim) if axis not in (*summed, *batched)]
        sides = [math.prod(factor.shape[axis] for axis in own) for own in (batched, free, summed)]
        factors.append(factor.transpose(*batched, *free, *summed).reshape(sides))
        shape.extend(factor.shape[axis] for axis in free)
    return factors[0], factors[1], shape


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for equation in jaxpr.eqns:
        yield from equations_in(equation)


def equations_in(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """An equation, and those inside it."""
    yield equation
    for inner in inner_jaxprs(equation):
        yield from equations(inner)


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    yield from jaxprs_in_params(equation.params)
    yield from (section.jaxpr for section in equation.params.get("sections", ()))


def with_inner(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation with its bodies changed."""

    def changed(value: object) -> object:
        if isinstance(value, Jaxpr):
            return change(value)
        if isinstance(value, ClosedJaxpr):
            jaxpr = change(value.jaxpr)
            return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
        return tuple(map(changed, value)) if type(value) is tuple else value

    params = {name: changed(value) for name, value in equation.params.items()}
    return equation if params == equation.params else equation.replace(params=params)
