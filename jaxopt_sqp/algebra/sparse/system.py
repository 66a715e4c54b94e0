"""Hold a sparse KKT system as plain arrays, and choose where it is solved.

The *host* is the Python process, in which `SymmetricSolver` calls the factorisation libraries. A
*stepwise* (uncompiled) run calls that solver directly, and compiled code reaches it by a callback.
There are two exceptions. A *kernel*, which is a part of a solve compiled to one native CPU
function, computes a small factor with loops of its own. A program made by `jax.export` solves
densely.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.algebra.sparse.pattern import Pattern
from jaxopt_sqp.algebra.sparse.symmetric import ACCURATE, Matrix, SymmetricSolver
from jaxopt_sqp.backend import mode, xp
from jaxopt_sqp.backend.arrays import entries
from jaxopt_sqp.backend.host import call_back, lifetime, one_by_one
from jaxopt_sqp.backend.unstable import (
    Primitive,
    ShapedArray,
    is_exporting,
    lower_fun,
    new_primitive,
)

# An exported program cannot call the host, so it solves densely up to this order.
MAX_EXPORTED_ORDER = 2**14
# A kernel makes at most this many passes of iterative refinement, counting the first solve, before
# it hands the system to the host.
KERNEL_REFINEMENTS = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem:
    """The `System` of sparse algebra.

    The bounds have no rows in the matrix. Their weights, which are one over their regularisation,
    have been added to the Hessian's diagonal instead.
    """

    matrix: Matrix
    bound_weights: Array  # empty if there are no bounds
    # Entry 0 is one if the inertia is right, and zero if not. Any further entries hold the factor
    # that a kernel has made.
    factor: Array
    solver: SymmetricSolver = field(metadata={"static": True})
    pivoting: bool = field(metadata={"static": True})  # whether the factorisation must pivot

    @staticmethod
    def of(
        matrix: Matrix, bound_weights: Array, solver: SymmetricSolver, pivoting: bool
    ) -> "SparseSystem":
        nothing = matrix.nudge[:0]
        system = SparseSystem(matrix, bound_weights, nothing, solver, pivoting)
        return replace(system, factor=system._ask(nothing, rough=False))

    @property
    def positive(self) -> Array:
        return self.factor[0] > 0

    def solve(self, gradient: Array, targets: Array, rough: bool = False) -> tuple[Array, Array]:
        n, weights = len(gradient), self.bound_weights
        m = len(self.matrix.nudge) - n
        top = weights * targets[m:] - gradient if len(weights) else -gradient
        solution = self._ask(xp.concatenate([top, targets[:m]]), rough)
        step, multipliers = solution[:n], -solution[n:]
        if len(weights):
            multipliers = xp.concatenate([multipliers, weights * (targets[m:] - step)])
        return step, multipliers

    def _ask(self, right: Array, rough: bool) -> Array:
        """Solve for the right-hand side `right` or, if that is empty, compute `factor`."""
        solver, arrays = self.solver, (*self.matrix, self.factor, right)
        settings: dict[str, Any] = {"solver": solver, "pivoting": self.pivoting, "rough": rough}
        if mode.is_stepwise():
            return _on_host(*arrays, **settings, size=len(right) or 1)
        loops = None if self.pivoting or right.dtype != np.float64 else solver.elimination
        settings["size"] = len(right) or 1 + (len(loops.sources) if loops else 0)
        in_kernel = loops and partial(_in_kernel, **settings)
        return _solve.bind(*arrays, **settings, in_kernel=in_kernel, lifetime=lifetime())


def _on_host(
    *arrays: Any, solver: SymmetricSolver, pivoting: bool, rough: bool, size: int, **_: object
) -> Any:
    """Do the work of `_ask` on the host, with NumPy arrays."""
    matrix, right = Matrix(*arrays[:3]), arrays[-1]
    if len(right):
        return solver.solve(matrix, right, pivoting, rough).astype(right.dtype, copy=False)
    return np.full(size, solver.is_positive(matrix, pivoting), right.dtype)


def _in_kernel(*arrays: Array, **settings: Any) -> Array:
    """Do the work of `_ask` inside a kernel, with the loops of `Elimination`.

    The host is still called if the factor is not finite, or if refinement does not converge.
    """
    (values, nudge, scales, factor, right), solver = arrays, settings["solver"]
    loops = solver.elimination

    def ask_host() -> Array:
        return _solve.bind(*arrays, **settings, in_kernel=None, lifetime=lifetime())

    if not len(right):
        factor = loops.factorise(values, nudge)
        positive = (factor[: len(nudge)] > 0).sum() == solver.variables
        found = jnp.concatenate([positive.astype(values.dtype)[None], factor])
        return lax.cond(jnp.isfinite(factor @ factor), lambda: found, ask_host)
    if settings["rough"]:
        return loops.solve(factor[1:], right)
    whole = entries(values, solver.sources.astype(np.int32))
    enough = ACCURATE**2 * ((scales * right) ** 2).sum()

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        solution = carry[0] + loops.solve(factor[1:], carry[1])
        residual = right - Pattern(solver.whole).push(whole, solution)
        return solution, residual, ((scales * residual) ** 2).sum() <= enough, carry[3] + 1

    start = jnp.zeros_like(right), right, jnp.asarray(False), jnp.int32(0)
    solution, _, done, _ = lax.while_loop(
        lambda c: ~c[2] & (c[3] < KERNEL_REFINEMENTS), refine, start
    )
    return lax.cond(done, lambda: solution, ask_host)


def _densely(*arrays: Array, solver: SymmetricSolver, size: int, **_: object) -> Array:
    """Do the work of `_ask` with dense matrices, for an exported program."""
    (values, nudge, scales, *_unused, right), pattern = arrays, Pattern(solver.whole)
    matrix = jnp.zeros(solver.whole.shape, values.dtype)
    matrix = matrix.at[pattern.rows, pattern.columns].set(values[solver.sources])
    matrix = scales[:, None] * matrix * scales[None]
    nudged = matrix + jnp.diag(nudge * scales**2)
    if not len(right):
        return jnp.full(
            size, (jnp.linalg.eigvalsh(nudged) > 0).sum() == solver.variables, right.dtype
        )
    solve = partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(nudged))
    first = solve(scales * right)
    return scales * (first + solve(scales * right - matrix @ first))


def _shape(*arrays: Array | ShapedArray, size: int, **_: object) -> ShapedArray:
    return ShapedArray((size,), arrays[-1].dtype)


def _by_callback(*arrays: Array, **params: Any) -> Array:
    needed = *arrays[:3], arrays[-1]
    return call_back(partial(_on_host, **params), _shape(*arrays, **params), *needed)


def _lower(context: Any, *arrays: Any, **params: Any) -> Any:
    """Lower the primitive outside a kernel: to dense algebra for an export, or to a callback."""
    dense = is_exporting(context) and params["solver"].whole.shape[0] <= MAX_EXPORTED_ORDER
    answer = _densely if dense else _by_callback
    return lower_fun(answer, multiple_results=False)(context, *arrays, **params)


_solve: Primitive = new_primitive(
    "jaxopt_sqp_sparse_solve",
    _shape,
    _lower,
    single=True,
    run=lambda *arrays, **params: jnp.asarray(_on_host(*map(np.array, arrays), **params)),
    batch=lambda *given, **params: one_by_one(_solve, *given, **params),
    cacheable=False,
)
