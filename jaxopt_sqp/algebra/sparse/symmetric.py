"""Solve sparse KKT systems that share one pattern, outside compiled code and in float64.

Two libraries compute the LDLᵀ factorisation. QDLDL is ten times as fast as FERAL while the factor
is *thin*, meaning that its columns have few entries, but QDLDL does not pivot. So it factorises the
matrix with a *nudge*, a small regularisation of the diagonal. GMRES then removes the error that the
nudge causes, and FERAL takes over if that fails.

A result depends on the arguments alone. Factors are kept only in case the same matrix comes again.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import feral
import numpy as np
import qdldl
from scipy.sparse import block_array, csc_array, csr_array, diags_array, triu

from jaxopt_sqp.algebra.sparse.loops import Elimination
from jaxopt_sqp.algebra.sparse.pattern import filled

# A factor is thin if its typical column has at most this many entries. With more, FERAL's dense
# blocks are faster.
MAX_THIN_COLUMN = 40
# A factorisation of up to this many multiplications can also run inside compiled CPU code, as an
# `Elimination`.
MAX_KERNEL_PRODUCTS = 2**17
# A solution is refined until its residual is this fraction of the right-hand side.
ACCURATE = 1e-6
# The most GMRES steps that the refinement of one solution takes.
MAX_GMRES_STEPS = 12
# A solution from QDLDL whose residual is above this fraction of the right-hand side has failed, and
# FERAL is tried.
USABLE = 1e-3
# With pivoting, this fraction of the nudge is enough to keep dependent constraints from making the
# matrix singular.
PIVOTED_NUDGE = 1e-4


class Factors(NamedTuple):
    """A factorised matrix, from either library."""

    solve: Callable[[np.ndarray], np.ndarray]
    positives: int  # the number of positive eigenvalues


def _for_feral(upper: csc_array) -> feral.CscMatrix:
    """Convert the upper triangle of a symmetric matrix to the lower triangle that FERAL takes."""
    lower = upper.tocsr()  # the upper triangle by rows is the lower triangle by columns
    indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    return feral.CscMatrix(upper.shape[0], *indices, lower.data.astype(float))


def column_counts(upper: csc_array) -> np.ndarray:
    """Return the number of entries in each column of the factor, without computing the factor."""
    return np.asarray(feral.analyze(_for_feral(upper), ordering="amd").col_counts, float)


class WithoutPivots:
    """A wrapper of QDLDL. Like FERAL, QDLDL analyses the pattern once and holds one factor."""

    def __init__(self, upper: csc_array) -> None:
        # QDLDL's constructor raises on a zero pivot, so it is given the identity matrix.
        identity = filled(upper, np.zeros(upper.nnz))
        identity.data[upper.indptr[1:] - 1] = 1
        self._solver = qdldl.Solver(identity, upper=True)

    def pattern(self) -> tuple[csc_array, np.ndarray]:
        """Return the pattern of the factor L, and the order of elimination."""
        lower, _, order = self._solver.factors()
        lower.sort_indices()
        return lower, np.asarray(order)

    def factorise(self, upper: csc_array) -> Factors | None:
        """Factorise the matrix, or return None if a pivot is zero or not finite."""
        self._solver.update(upper, upper=True)
        pivots = self._solver.factors()[1]
        if not (pivots.all() and np.isfinite(pivots).all()):
            return None
        return Factors(self._solver.solve, int(np.count_nonzero(pivots > 0)))


# Holds the FERAL solver of each `WithPivots` thread.
_own = threading.local()


class WithPivots:
    """A wrapper of FERAL, which runs it on a thread of its own.

    FERAL's solver must be made, used and dropped on one thread, but XLA calls from several.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "jaxopt_sqp_feral")

    def factorise(self, upper: csc_array, scales: np.ndarray) -> Factors | None:
        """Factorise the matrix, scaled by `scales` on both sides, or return None on failure."""
        both = scales[upper.indices] * np.repeat(scales, np.diff(upper.indptr))
        positives = self._thread.submit(_factorise, filled(upper, both * upper.data)).result()

        def solve(right: np.ndarray) -> np.ndarray:
            return scales * self._thread.submit(lambda: _own.solver.solve(scales * right)).result()

        return None if positives is None else Factors(solve, positives)


def _factorise(upper: csc_array) -> int | None:
    """Factorise with this thread's FERAL solver.

    Returns the number of positive eigenvalues, or None if the factorisation fails.
    """
    # FERAL's own scaling is turned off, since it would be kept from one matrix to the next.
    if not hasattr(_own, "solver"):
        _own.solver = feral.Solver(parallel=False, ordering="amd", scaling="none")
    try:
        inertia = _own.solver.factor(_for_feral(upper))[1]
    except feral.FeralError:
        return None
    return None if inertia is None else inertia.n_pos


class Matrix(NamedTuple):
    """The numbers of the KKT matrix `[[H, Jᵀ], [J, −C]]`, where C is diagonal."""

    values: Any  # the entries of H, then those of J, and then the diagonal of −C
    nudge: Any  # the vector that is added to the diagonal before factorising
    scales: Any  # a factor for each row, which scales the residuals and the matrix that FERAL gets


class SymmetricSolver:
    """A solver for all KKT matrices with the given patterns. Several threads may use it at once.

    `whole` is the pattern of the KKT matrix, and `upper` is that of its upper triangle. For each of
    their entries, `sources` and `upper_sources` give its index in `Matrix.values`. `diagonal` gives
    the positions of the diagonal entries in `upper`.
    """

    def __init__(self, hessian: csr_array, jacobian: csr_array) -> None:
        (m, n), first, second = jacobian.shape, hessian.nnz, hessian.nnz + jacobian.nnz
        numbers = np.arange(1, second + m + 1)
        curvature, rows = filled(hessian, numbers[:first]), filled(jacobian, numbers[first:second])
        last = diags_array(numbers[second:], shape=(m, m), dtype=numbers.dtype)
        whole = block_array([[curvature, rows.T], [rows, last]], format="csr")
        whole.sort_indices()
        self.variables, self.whole, self.upper = n, whole, csc_array(triu(whole))
        self.sources, self.upper_sources = whole.data - 1, self.upper.data - 1
        self.diagonal = self.upper.indptr[1:].astype(int) - 1
        self._idle: list[_Workspace] = []
        self._lock = threading.Lock()

    @cached_property
    def column_counts(self) -> np.ndarray:
        return column_counts(self.upper)

    @cached_property
    def is_thin(self) -> bool:
        """Whether the mean column count, weighted by those counts, is at most `MAX_THIN_COLUMN`."""
        counts = self.column_counts
        return bool(counts @ counts <= MAX_THIN_COLUMN * counts.sum())

    @cached_property
    def elimination(self) -> Elimination | None:
        """The factorisation as loops for compiled code, or None if it is too large or diagonal."""
        counts = self.column_counts
        if not 0 < counts @ (counts - 1) / 2 <= MAX_KERNEL_PRODUCTS:
            return None
        return Elimination.of(self.upper, *WithoutPivots(self.upper).pattern())

    def is_positive(self, matrix: Matrix, pivoting: bool) -> bool:
        """Return whether H + JᵀC⁻¹J is positive definite, taking the limit where C is zero."""
        with self._workspace(matrix) as workspace:
            factors = workspace.factors(pivoting)
            return factors is not None and factors.positives == self.variables

    def solve(self, matrix: Matrix, right: np.ndarray, pivoting: bool, rough: bool) -> np.ndarray:
        """Solve for the right-hand side `right`, with refinement unless `rough` is true.

        The result is NaN if the matrix is not finite. If the matrix is singular, the result is the
        solution for the nudged matrix.
        """
        with self._workspace(matrix) as workspace:
            if rough and (factors := workspace.factors(pivoting)):
                return factors.solve(np.asarray(right, float))
            best, error = workspace.refined(right, pivoting)
            if error > USABLE and not pivoting:
                other, other_error = workspace.refined(right, pivoting=True)
                best = other if other_error < error else best
            return best

    @contextmanager
    def _workspace(self, matrix: Matrix) -> Iterator["_Workspace"]:
        """Lend a workspace that no other thread is using, with `matrix` loaded.

        An idle workspace that already holds this matrix is preferred, since it has the factors.
        """
        with self._lock:
            same = next((idle for idle in self._idle if idle.holds(matrix)), None)
            workspace = same or (self._idle[-1] if self._idle else _Workspace())
            self._idle = [idle for idle in self._idle if idle is not workspace]
        workspace.solver = self
        if same is None:
            workspace.load(matrix)
        with np.errstate(all="ignore"):
            yield workspace
        del workspace.solver  # so that no reference cycle keeps the factors alive
        with self._lock:
            self._idle.append(workspace)


class _Workspace:
    """The libraries' solvers, which keep their analysis of the pattern, and the last matrix."""

    solver: SymmetricSolver

    def __init__(self) -> None:
        self._thin: WithoutPivots | None = None
        self._pivoting: WithPivots | None = None

    def holds(self, matrix: Matrix) -> bool:
        return all(a is b or np.array_equal(a, b) for a, b in zip(self._given, matrix, strict=True))

    def load(self, matrix: Matrix) -> None:
        self._given = matrix
        self._matrix = Matrix(*(np.asarray(array, float) for array in matrix))
        self._factors: dict[bool, Factors | None] = {}
        self._whole: csr_array | None = None

    def factors(self, pivoting: bool) -> Factors | None:
        """Return the loaded matrix's factors, computed on first use, or None if that fails.

        FERAL is used if `pivoting` is true, if the factor is not thin, or if QDLDL fails.
        """
        pivoting = pivoting or not self.solver.is_thin
        if pivoting not in self._factors:
            finite = np.isfinite(self._matrix.values.sum() + self._matrix.nudge.sum())
            make = self._with_pivots if pivoting else self._without_pivots
            self._factors[pivoting] = make() if finite else None
        return self._factors[pivoting]

    def _nudged(self, share: float) -> csc_array:
        """Return the upper triangle, with `share` times the nudge added to its diagonal."""
        upper = filled(self.solver.upper, self._matrix.values[self.solver.upper_sources])
        upper.data[self.solver.diagonal] += share * self._matrix.nudge
        return upper

    def _without_pivots(self) -> Factors | None:
        self._thin = self._thin or WithoutPivots(self.solver.upper)
        return self._thin.factorise(self._nudged(1)) or self.factors(pivoting=True)

    def _with_pivots(self) -> Factors | None:
        self._pivoting = self._pivoting or WithPivots()
        return self._pivoting.factorise(self._nudged(PIVOTED_NUDGE), self._matrix.scales)

    def refined(self, right: np.ndarray, pivoting: bool) -> tuple[np.ndarray, float]:
        """Return a refined solution, and its scaled residual relative to the right-hand side."""
        factors, scales = self.factors(pivoting), self._matrix.scales
        if factors is None:
            return np.full(len(right), np.nan), np.inf
        if self._whole is None:
            self._whole = filled(self.solver.whole, self._matrix.values[self.solver.sources])
        whole, right = self._whole, np.asarray(right, float)
        first, size = factors.solve(right), np.linalg.norm(scales * right) or 1
        residual = scales * (right - whole @ first)
        error = float(np.linalg.norm(residual) / size)
        if not error > ACCURATE:
            return first, error if error == error else np.inf
        better = first + _gmres(
            lambda v: scales * (whole @ v),
            lambda v: factors.solve(v / scales),
            residual,
            ACCURATE * size,
        )
        left = float(np.linalg.norm(scales * (right - whole @ better)) / size)
        return (better, left) if left < error / 2 else (first, error)


def _gmres(
    product: Callable[[np.ndarray], np.ndarray],
    guess: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    enough: float | np.floating,
) -> np.ndarray:
    """Return a correction that reduces the norm of `residual` to `enough`, if GMRES gets there.

    `product` multiplies by the matrix, and `guess` applies the preconditioner. GMRES is written in
    the form of generalised conjugate residuals: the product of each new direction is made
    orthogonal to the products of the earlier ones.
    """
    solution = np.zeros_like(residual)
    earlier: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MAX_GMRES_STEPS):
        step = guess(residual)
        image = product(step)
        for old_step, old_image in earlier:
            overlap = old_image @ image
            step, image = step - overlap * old_step, image - overlap * old_image
        size = np.linalg.norm(image)
        if not size > 0:
            break
        earlier.append((step / size, image / size))
        share = image @ residual / size**2
        solution, residual = solution + share * step, residual - share * image
        if np.linalg.norm(residual) <= enough:
            break
    return solution
