"""Jacobians that a black box returns as SciPy's sparse matrices."""

from typing import Any

import numpy as np

# With fewer variables, a gradient is not called to see whether it is sparse.
MIN_VARIABLES = 100


class PatternGrew(ValueError):
    """The box has noted the new entries, so the same solve will get further."""


def is_sparse(matrix: object) -> bool:
    return hasattr(matrix, "tocsr")


def as_rows(matrix: Any, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    if matrix.shape != shape:
        raise ValueError(f"A black box's gradient has shape {matrix.shape}, but needs {shape}.")
    return csr_array(matrix, dtype=np.float64, copy=True)


def stored_entries(rows: Any) -> Any:
    """The pattern of a matrix, with any zeros that it stores."""
    return type(rows)((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape, copy=True)
