"""Replacements for SciPy's `minimize`, `least_squares` and `curve_fit` that use this library.

They take SciPy's arguments and return its results. docs/scipy.md lists the differences.
"""

from jaxopt_sqp.scipy.fit_curve import curve_fit
from jaxopt_sqp.scipy.fit_residuals import least_squares
from jaxopt_sqp.scipy.front import minimize

__all__ = ["curve_fit", "least_squares", "minimize"]
