"""Derivatives of the solution, by implicit differentiation of the KKT conditions."""
