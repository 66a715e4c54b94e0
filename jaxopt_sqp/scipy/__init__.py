"""SciPy's `minimize`, solved by this library. docs/scipy.md lists the differences."""

from jaxopt_sqp.scipy.front import minimize

__all__ = ["minimize"]
