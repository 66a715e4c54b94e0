"""Linear algebra with no n by n matrix, for a Hessian that is diagonal plus low rank."""
