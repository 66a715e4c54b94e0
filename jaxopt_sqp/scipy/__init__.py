"""SciPy's optimisers, solved by this library. docs/scipy.md lists the differences."""

from jaxopt_sqp.scipy.fit_curve import curve_fit
from jaxopt_sqp.scipy.fit_residuals import least_squares
from jaxopt_sqp.scipy.front import minimize

__all__ = ["curve_fit", "least_squares", "minimize"]
