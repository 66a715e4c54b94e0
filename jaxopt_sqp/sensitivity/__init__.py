"""Differentiate a solution by applying the implicit function theorem to the KKT conditions.

`tangents.py` has the JVP rule, `system.py` solves its linear system, and `ending.py` decides
whether the way in which a solve ended allows a derivative.
"""
