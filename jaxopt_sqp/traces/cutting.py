"""Cut one trace (jaxpr) of several functions, which were called in turn, into a trace for each."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
from jax import Array, lax

from jaxopt_sqp.backend.unstable import JaxprEqn, Tracer, Var, with_constvars
from jaxopt_sqp.traces.walk import Traced, equations_in, type_of, variables_in


class Cutter:
    """A joint trace of several functions, from which the trace of any of them can be cut.

    The joint trace must have one result for each function, and that result must have passed through
    `marked` before the next function was called. A function is known by the index of its result.
    """

    def __init__(self, traced: Traced, captured: Sequence[Tracer]) -> None:
        jaxpr, supply = traced.jaxpr, iter(captured)
        values = (next(supply) if value is None else value for value in traced.constants)
        self._jaxpr, self._constants = jaxpr, dict(zip(jaxpr.constvars, values, strict=True))
        self._makers = {v: i for i, equation in enumerate(jaxpr.eqns) for v in equation.outvars}
        marks = [self._makers[result] for result in variables_in(jaxpr.outvars)]
        self._results = [jaxpr.eqns[mark].invars[0] for mark in marks]
        self._spans = [range(start + 1, end) for start, end in pairwise([-1, *marks])]

    @staticmethod
    def marked(result: Array, x: Array) -> Array:
        """Return the result unchanged, through an equation that marks where its function ends.

        That equation also takes x, so that JAX cannot fold it away if the result is a constant.
        """
        return lax.optimization_barrier((result, x))[0]

    def own(self, index: int) -> list[JaxprEqn]:
        """Return the equations that were traced during the call of one function."""
        return [self._jaxpr.eqns[position] for position in self._spans[index]]

    def length(self, indices: Sequence[int]) -> int:
        """Count the equations of these functions, including those inside calls and loops."""
        return sum(1 for i in indices for equation in self.own(i) for _ in equations_in(equation))

    def part(
        self, indices: Sequence[int], inside: Sequence[int] = ()
    ) -> tuple[Traced, list[Tracer]]:
        """Return a trace of the functions at `indices`, and the tracers that it captures.

        The results of several functions are concatenated. The trace has the equations that the
        results depend on, and those of the functions' own equations that have effects. If the
        results were computed during the calls of other functions, `inside` lists those, and their
        effects are kept too.
        """
        everything, results = self._jaxpr.eqns, [self._results[index] for index in indices]
        kept = {
            i for index in (*indices, *inside) for i in self._spans[index] if everything[i].effects
        }
        pending = [*results, *(atom for position in kept for atom in everything[position].invars)]
        constants: dict[Var, Any] = {}
        while pending:
            for variable in variables_in([pending.pop()]):
                if variable in self._constants:
                    constants[variable] = self._constants[variable]
                elif (maker := self._makers.get(variable)) is not None and maker not in kept:
                    kept.add(maker)
                    pending += everything[maker].invars
        own = [everything[position] for position in sorted(kept)]
        if len(results) > 1:
            own.append(_concatenation(results))
            results = list(own[-1].outvars)
        return self._traced(own, constants, results[0])

    def _traced(
        self, own: list[JaxprEqn], constants: dict[Var, Any], result: Any
    ) -> tuple[Traced, list[Tracer]]:
        """Assemble a trace from equations and their constants, and list the tracers among those."""
        effects = set().union(*(equation.effects for equation in own))
        jaxpr = with_constvars(
            self._jaxpr, list(constants), outvars=[result], eqns=own, effects=effects
        )
        values = tuple(None if isinstance(a, Tracer) else a for a in constants.values())
        output = jax.ShapeDtypeStruct(type_of(result).shape, type_of(result).dtype)
        return Traced(jaxpr, values, output), [
            a for a in constants.values() if isinstance(a, Tracer)
        ]


def _concatenation(vectors: list[Any]) -> JaxprEqn:
    """Return an equation that concatenates these variables of a trace."""
    traced = jax.make_jaxpr(lambda *arrays: lax.concatenate(arrays, 0))(*map(type_of, vectors))
    return traced.eqns[-1].replace(invars=vectors)
