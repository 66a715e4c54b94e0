"""Handle Jacobians that a black box returns as SciPy's sparse matrices.

A *black box* is a user's Python function that JAX cannot trace. The *pattern* of its Jacobian is
the set of entries that can be nonzero, which is read from the matrices that it returns near the
start.
"""

from typing import Any

import numpy as np

# With fewer variables than this, a black box's `gradient` is not called in advance to see whether
# its result is sparse.
MIN_VARIABLES = 100


class PatternGrew(ValueError):
    """Raised when a black box's Jacobian has a nonzero entry outside its recorded pattern.

    The box has already added the new entries to its pattern, so repeating the solve will get
    further.
    """


def is_sparse(matrix: object) -> bool:
    return hasattr(matrix, "tocsr")


def as_rows(matrix: Any, shape: tuple[int, int]) -> Any:
    """Return a float64 copy of a sparse matrix in CSR format, after checking its shape."""
    from scipy.sparse import csr_array

    if matrix.shape != shape:
        raise ValueError(f"A black box's gradient has shape {matrix.shape}, but needs {shape}.")
    return csr_array(matrix, dtype=np.float64, copy=True)


def stored_entries(rows: Any) -> Any:
    """Return a boolean matrix that marks every entry stored in a CSR matrix, even a stored zero."""
    return type(rows)((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape, copy=True)
