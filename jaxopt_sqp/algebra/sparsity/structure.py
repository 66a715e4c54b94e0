"""The patterns of a problem's derivatives, found once for each problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, eye_array

from jaxopt_sqp.algebra.sparsity.colouring import Colouring, colour, colour_symmetric
from jaxopt_sqp.algebra.sparsity.dependence import pattern_of
from jaxopt_sqp.algebra.sparsity.pattern import Pattern
from jaxopt_sqp.algebra.sparsity.sets import TooDense
from jaxopt_sqp.algebra.sparsity.symmetric import SymmetricSolver
from jaxopt_sqp.backend import mode
from jaxopt_sqp.problem.layout import Layout

# A derivative may have the first number of entries, and the second for each variable and row.
MAX_ENTRIES, MAX_ENTRIES_PER_ROW = 2**23, 50


@dataclass(frozen=True, eq=False)
class Structure:
    jacobian: Pattern
    hessian: Pattern  # with the whole diagonal
    curved: csr_array  # the Hessian as it was found

    @cached_property
    def jacobian_colouring(self) -> Colouring:
        return colour(self.jacobian.matrix)

    @cached_property
    def hessian_colouring(self) -> Colouring:
        return colour_symmetric(self.curved, self.hessian.matrix)

    @cached_property
    def solver(self) -> SymmetricSolver:
        return SymmetricSolver(self.hessian.matrix, self.jacobian.matrix)


_found: WeakKeyDictionary[Layout, Structure | None] = WeakKeyDictionary()


def entry_limit(size: int) -> int:
    return MAX_ENTRIES + MAX_ENTRIES_PER_ROW * size


def structure_of(layout: Layout) -> Structure | None:
    """None if a derivative has too many entries."""
    if layout not in _found:
        with mode.tracing(), jax.core.eval_context(), jax.disable_jit(False):
            try:
                _found[layout] = _detect(layout)
            except TooDense:
                _found[layout] = None
    return _found[layout]


def _detect(layout: Layout) -> Structure:
    functions, constraints = layout.functions, layout.constraints
    x = functions[0].arguments[1]
    limit = entry_limit(x.size + sum(f.traced.output.size for f in constraints))
    data = {index: shape for f in functions for index, shape in f.arguments[0].items()}
    weights = [f.traced.output for f in functions]

    def push(given: Any, direction: Array) -> Array:
        return jnp.concatenate(
            [direction[:0], *(f.push(given[0], given[1], direction) for f in constraints)]
        )

    def curve(given: Any, direction: Array) -> Array:
        terms = zip(functions, given[2], strict=True)
        return sum(
            (f.curve(given[0], given[1], w, direction) for f, w in terms), jnp.zeros_like(direction)
        )

    jacobian = pattern_of(push, (data, x), x, limit)
    hessian = pattern_of(curve, (data, x, weights), x, limit)
    hessian = (hessian + hessian.T).tocsr()
    whole = hessian + eye_array(x.size, dtype=np.bool_, format="csr")
    return Structure(Pattern.of(jacobian), Pattern.of(whole), hessian)
