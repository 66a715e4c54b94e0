"""Decide whether a point is a solution, and find the active set and the KKT system there.

`kkt.py` has the test of optimality. This package also measures the scales and the noise that the
test relies on, and checks the solver's numbers against JAX's own.
"""
