"""Find the sparsity patterns of a problem's Jacobian and Hessian, once for each problem.

The patterns are read from the traces (jaxprs) of the functions' derivatives. They may depend on the
values of arrays that the functions closed over, such as indices. If those values change, the
patterns are found again, and the cache reuses compiled code only if they are the same.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array, eye_array, vstack

from jaxopt_sqp.algebra.sparse.pattern import Pattern
from jaxopt_sqp.algebra.sparse.products import Colouring, colour, colour_symmetric
from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.unstable import eval_context
from jaxopt_sqp.problem.layout import Layout
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.cache import Values
from jaxopt_sqp.traces.patterns.dependence import pattern_of
from jaxopt_sqp.traces.patterns.sets import TooDense
from jaxopt_sqp.traces.table import optional
from jaxopt_sqp.traces.walk import pruned, trace

if TYPE_CHECKING:
    from jaxopt_sqp.algebra.sparse.symmetric import SymmetricSolver

# A sparse Jacobian or Hessian may have this many entries, whatever the problem's size.
MAX_PATTERN_ENTRIES = 2**23
# Beyond `MAX_PATTERN_ENTRIES`, it may have this many for each variable and each constraint.
MAX_ENTRIES_PER_ROW = 50


@dataclass(frozen=True, eq=False)
class Structure:
    """A problem's sparsity patterns, with the colourings and the KKT solver built from them."""

    jacobian: Pattern
    hessian: Pattern  # including the whole diagonal, so that the Hessian can be shifted
    curved: csr_array  # the Hessian's pattern as it was detected, without the added diagonal
    pulled: np.ndarray  # marks the constraints that can be differentiated only in reverse mode

    @cached_property
    def jacobian_colouring(self) -> Colouring:
        return colour(self.jacobian.matrix, self.pulled)

    @cached_property
    def hessian_colouring(self) -> Colouring:
        return colour_symmetric(self.curved, self.hessian.matrix)

    @cached_property
    def solver(self) -> "SymmetricSolver":
        # Imported late, as it is slow.
        from jaxopt_sqp.algebra.sparse.symmetric import SymmetricSolver

        return SymmetricSolver(self.hessian.matrix, self.jacobian.matrix)


_found: WeakKeyDictionary[Layout, dict[tuple[bool, int], Structure | None]] = WeakKeyDictionary()
# Equal structures are the same object. The cache relies on that to tell whether new values of the
# closed-over arrays leave the structure unchanged.
_by_digest: WeakValueDictionary[bytes, Structure] = WeakValueDictionary()


def entry_limit(size: int) -> int:
    """Return the most entries allowed in a pattern, where `size` is variables plus constraints."""
    return MAX_PATTERN_ENTRIES + MAX_ENTRIES_PER_ROW * size


def structure_of(layout: Layout, curved: bool = True, most: float = np.inf) -> Structure | None:
    """Return a problem's structure, or None if a pattern has too many entries or cannot be found.

    If `curved` is false, the Hessian's pattern is not looked for and is taken to be diagonal. A
    caller that has no use for more than `most` entries can say so, which lets the search give up
    sooner.
    """
    size = layout.functions[0].arguments[1].size + layout.m
    key = curved, int(min(entry_limit(size), most + MAX_ENTRIES_PER_ROW * size))
    if key not in (found := _found.setdefault(layout, {})):
        found[key] = layout.known.derived(_Detector(layout, *key))
    return found[key]


class _Map:
    """A function's derivative as a linear map, traced once so that its pattern can be read."""

    def __init__(self, function: Smooth, apply: Callable[..., Array], *others: Any) -> None:
        """Trace `apply(data, x, *others)`, which must be linear in the last of `others`."""
        data, x = function.arguments
        self._traced, used = pruned(trace(apply, data, x, *others)[0], kept=1)
        self._uses = list(compress(sorted(data), used))
        self._pattern: csr_array | None = None

    def pattern(self, known: dict[int, np.ndarray], limit: int) -> csr_array:
        """Return the map's pattern, given the `known` values of some data, by their index.

        The pattern is cached if the map uses none of those values. `TooDense` is raised if it has
        more than `limit` entries.
        """
        values = [known.get(index) for index in self._uses]
        if any(value is not None for value in values):
            return pattern_of(self._traced, values, limit)
        if self._pattern is None:
            self._pattern = pattern_of(self._traced, values, limit)
        return self._pattern


class _Detector:
    """A callable that finds the structure for given values of the arrays that were closed over."""

    def __init__(self, layout: Layout, curved: bool, limit: int) -> None:
        self._functions, self._constraints = layout.functions * curved, layout.constraints
        self._closed_over, self._x = layout.closed_over, layout.functions[0].arguments[1]
        self._limit = limit
        self._maps: dict[tuple[Smooth, int], _Map] = {}

    def __call__(self, values: Values) -> Structure | None:
        known = {index: values[i] for index, i in self._closed_over.items() if i in values}
        with mode.tracing(), eval_context(), jax.disable_jit(False), optional("patterns"):
            try:
                return self._detect(known)
            except TooDense:
                pass
        return None

    def _map(self, function: Smooth, order: int) -> _Map:
        """Return the traced product with a function's Jacobian (order 1) or Hessian (order 2).

        For a function that has only reverse mode, order 1 gives the Jacobian's transpose.
        """
        if (function, order) not in self._maps:
            weights, x = function.traced.output, self._x
            if order == 2:
                found = _Map(function, function.curve, weights, x)
            elif function.pushes:
                found = _Map(function, function.push, x)
            else:
                flat = jax.ShapeDtypeStruct((weights.size,), x.dtype)
                found = _Map(function, partial(_pull, function), flat)
            self._maps[function, order] = found
        return self._maps[function, order]

    def _jacobian(self, function: Smooth, known: Values) -> csr_array:
        if function.declared_pattern is not None:
            return function.declared_pattern
        pattern = self._map(function, 1).pattern(known, self._limit)
        return pattern if function.pushes else pattern.T.tocsr()

    def _hessian(self, function: Smooth, known: Values) -> csr_array:
        """Return the pattern of a function's Hessian.

        If the function has no second derivative to read, any two variables that appear in the same
        row of its Jacobian are assumed to interact.
        """
        if function.second_modes:
            return self._map(function, 2).pattern(known, self._limit)
        rows = self._jacobian(function, known)
        if (np.diff(rows.indptr).astype(float) ** 2).sum() > self._limit:
            raise TooDense
        return rows.T @ rows

    def _detect(self, known: Values) -> Structure:
        size = self._x.size
        blocks = [self._jacobian(function, known) for function in self._constraints]
        jacobian = vstack([csr_array((0, size), dtype=bool), *blocks], format="csr")
        hessian = csr_array((size, size), dtype=bool)
        for function in self._functions:
            hessian = hessian + self._hessian(function, known)
            if max(jacobian.nnz, hessian.nnz) > self._limit:
                raise TooDense
        hessian = (hessian + hessian.T).tocsr()
        whole = hessian + eye_array(size, dtype=np.bool_, format="csr")
        pulled = np.repeat(*_modes(self._constraints))
        found = Structure(
            Pattern.of(jacobian), Pattern.of(whole), Pattern.of(hessian).matrix, pulled
        )
        digest = hashlib.blake2b(pulled.tobytes())
        for matrix in jacobian, hessian:
            for array in matrix.indptr, matrix.indices:
                digest.update(np.append(array, -1).astype(np.int64).data)
        return _by_digest.setdefault(digest.digest(), found)


def _modes(constraints: Sequence[Smooth]) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each constraint function, whether it has only reverse mode, and its size."""
    pulled = np.array([not function.pushes for function in constraints], bool)
    return pulled, np.array([function.shape[0] for function in constraints], int)


def _pull(function: Smooth, data: Sequence[Array], x: Array, weights: Array) -> Array:
    """Multiply flat `weights` by the transpose of a function's Jacobian."""
    return function.pull(data, x, weights.reshape(function.shape))
