"""The parts from which `multistart` and `global_search` are built.

`moves.py` makes new starts, `population.py` keeps the best minima of a global search, and
`optima.py` groups many solutions into distinct optima.
"""
