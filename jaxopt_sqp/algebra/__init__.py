"""Dense, staged and matrix-free forms of a problem, each with its factorisation and QP solver."""
