"""The solver for large QPs, which the sparse, staged and low-rank algebras share."""
