"""A sparse KKT system as plain arrays, which the host solves whenever it is asked."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxopt_sqp.algebra.sparsity.colouring import row_of_entries
from jaxopt_sqp.algebra.sparsity.symmetric import Matrix, SymmetricSolver
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.host import call_back, one_by_one
from jaxopt_sqp.backend.tracing import lifetime

# An exported program cannot call the host, so it solves densely up to this order.
MAX_EXPORTED_ORDER = 2**14

_solve = Primitive("jaxopt_sqp_sparse_solve")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem:
    """The springs of `Form.springs`. Those of the bounds are on the Hessian's diagonal."""

    matrix: Matrix
    bound_weights: Array  # empty without bounds
    solver: SymmetricSolver = field(metadata={"static": True})
    pivoting: bool = field(metadata={"static": True})

    @property
    def positive(self) -> Array:
        return self._ask(xp.zeros(0, self.bound_weights.dtype))[0] > 0

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        n, weights = len(gradient), self.bound_weights
        m = len(self.matrix.nudge) - n
        top = weights * targets[m:] - gradient if len(weights) else -gradient
        solution = self._ask(xp.concatenate([top, targets[:m]]), rough)
        step, forces = solution[:n], -solution[n:]
        if len(weights):
            forces = xp.concatenate([forces, weights * (targets[m:] - step)])
        return step, forces

    def _ask(self, right: Array, rough: bool = False) -> Array:
        settings: dict[str, Any] = {
            "rough": rough,
            "solver": self.solver,
            "pivoting": self.pivoting,
        }
        if mode.is_stepwise():
            return _answer(*self.matrix, right, **settings)
        return _solve.bind(*self.matrix, right, **settings, lifetime=lifetime())


def _answer(*arrays: Any, solver: SymmetricSolver, pivoting: bool, rough: bool, **_: Any) -> Any:
    """The solution or, for an empty right-hand side, whether the matrix has the right inertia."""
    matrix, right = Matrix(*arrays[:-1]), arrays[-1]
    if len(right):
        return solver.solve(matrix, right, pivoting, rough).astype(right.dtype, copy=False)
    return np.array([solver.is_positive(matrix, pivoting)], right.dtype)


def _answer_densely(*arrays: Array, solver: SymmetricSolver, **_: Any) -> Array:
    (values, nudge, scales), right = arrays[:-1], arrays[-1]
    places = row_of_entries(solver.whole), solver.whole.indices
    matrix = jnp.zeros(solver.whole.shape, values.dtype).at[places].set(values[solver.sources])
    matrix = scales[:, None] * matrix * scales[None]
    nudged = matrix + jnp.diag(nudge * scales**2)
    if not len(right):
        positives = (jnp.linalg.eigvalsh(nudged) > 0).sum()
        return (positives == solver.variables).astype(right.dtype)[None]
    solve = partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(nudged))
    first = solve(scales * right)
    return scales * (first + solve(scales * right - matrix @ first))


def _shape(*arrays: Any, **_: Any) -> Any:
    return jax.core.ShapedArray((max(arrays[-1].size, 1),), arrays[-1].dtype)


def _answer_by_callback(*arrays: Array, **params: Any) -> Array:
    return call_back(partial(_answer, **params), _shape(*arrays), *arrays)


def _lower(context: Any, *arrays: Any, **params: Any) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    dense = exported and params["solver"].whole.shape[0] <= MAX_EXPORTED_ORDER
    answer = _answer_densely if dense else _answer_by_callback
    return mlir.lower_fun(answer, multiple_results=False)(context, *arrays, **params)


_solve.def_impl(lambda *arrays, **params: jnp.asarray(_answer(*map(np.array, arrays), **params)))
_solve.def_abstract_eval(_shape)
batching.primitive_batchers[_solve] = partial(one_by_one, _solve)
mlir.register_lowering(_solve, _lower, cacheable=False)
