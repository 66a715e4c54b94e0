"""Linear algebra with dense matrices, including a dual active-set QP solver."""
