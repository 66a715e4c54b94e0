"""Algebra with no n by n matrix: a Hessian that is a diagonal plus a matrix of low rank."""
