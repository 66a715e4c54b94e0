"""The values, Jacobians and Hessians of a segment of a control problem, at each of its stages.

In a CPU kernel they come from a tape, which skips the zeros and compiles as fast for any model.
Elsewhere, and for a function that a tape cannot hold, they come from JAX's own derivatives.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_sqp.problem.stages import Segment
from jaxopt_sqp.traces.kernel.alternative import call_either
from jaxopt_sqp.traces.tape.stage import StageTape, tape_of


class Evaluator:
    def __init__(self, segment: Segment) -> None:
        self._function = segment.function
        self._stages = np.arange(segment.start, segment.stop, dtype=np.int32)

    def __call__(
        self, order: int, data: Sequence[Array], variables: Array, weights: Array
    ) -> Array:
        """Values for order 0, Jacobians for 1, and for 2 the Hessians of the weighted sums."""
        (count, width), size = variables.shape, self._function.shape[0]
        shape = count, *((size,), (size, width), (width, width))[order]
        arrays = variables, weights, *(data[index] for index in self._function.uses if index >= 0)
        plain, tape = partial(self._plain, order), tape_of(self._function.traced)
        if tape is None:
            return plain(*arrays)
        return call_either(plain, partial(self._taped, tape, order), shape, *arrays)

    def _data(self, used: Sequence[Array], stage: Array) -> Any:
        """The stage's number comes after all else that the function uses."""
        return dict(zip(self._function.uses, (*used, stage), strict=False))

    def _plain(self, order: int, variables: Array, weights: Array, *used: Array) -> Array:
        function, units = self._function, jnp.eye(variables.shape[1], dtype=variables.dtype)

        def at(stage: Array, x: Array, weights: Array) -> Array:
            data = self._data(used, stage)
            if order == 0:
                return function(data, x)
            along = (
                partial(function.push, data, x)
                if order == 1
                else partial(function.curve, data, x, weights)
            )
            return jax.vmap(along, out_axes=1)(units)

        return jax.vmap(at)(jnp.asarray(self._stages), variables, weights)

    def _taped(
        self, tape: StageTape, order: int, variables: Array, weights: Array, *used: Array
    ) -> Array:
        if (program := tape.program(order)) is None:
            return self._plain(order, variables, weights, *used)

        def parameters(stage: Array) -> Array:
            return tape.parameters((), list(self._data(used, stage).values()))

        given = variables, jax.vmap(parameters)(jnp.asarray(self._stages)), weights
        return program(jnp.concatenate(given, axis=1))


_evaluators: WeakKeyDictionary[Segment, Evaluator] = WeakKeyDictionary()


def evaluator_of(segment: Segment) -> Evaluator:
    if segment not in _evaluators:
        _evaluators[segment] = Evaluator(segment)
    return _evaluators[segment]
