"""The problem that a user states, the results that come back, and the solver's view of both.

The solver sees the user's functions as functions of one flat vector (`functions.py`), and the
constraints and bounds as vectors of limits (`limits.py`).
"""
