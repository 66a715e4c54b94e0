"""Trace a function once, and look inside the result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.core import Tracer
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr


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


def without_dead_code(traced: Traced) -> Traced:
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)
    return Traced(jaxpr, traced.constants, traced.output)


def inputs_used(traced: Traced) -> list[bool]:
    """For each argument leaf, whether the result depends on it."""
    return list(dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars))[1])


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
        for stage in equation.params.get("stages", ()):
            yield from equations(stage.jaxpr)


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
