"""SciPy's `curve_fit`, with general constraints besides."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeWarning

from jaxopt_sqp.backend.unstable import eval_context
from jaxopt_sqp.covariance import covariance_of
from jaxopt_sqp.methods.method import Method
from jaxopt_sqp.scipy.fit_residuals import UNUSED, Fit, fit, least_squares, read_fit_bounds

# The options of SciPy's `leastsq` that tune what this solver does not have.
_IGNORED = "epsfcn", "factor", "diag"


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: np.typing.ArrayLike,
    p0: np.typing.ArrayLike | None = None,
    sigma: np.typing.ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | Method | None = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, with the arguments and results of SciPy's own.

    A model that computes with JAX is differentiated automatically. Further keywords go to
    `least_squares`. docs/scipy.md lists the differences from SciPy.

    Args:
        constraints: general constraints on the vector of parameters, in any form that `minimize`
            takes. The covariance is taken along those that are active.

    Returns:
        The parameters and their covariance. With `full_output`, also a dict with `nfev` and `fvec`,
        a message, and the status.

    Raises:
        ValueError: if the data are empty or not finite.
        RuntimeError: if the solve does not succeed.
    """
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    checked = nan_policy is None if check_finite is None else check_finite
    xdata, ydata, sigma = _read_data(xdata, ydata, sigma, checked, nan_policy)
    start = _first_guess(f, bounds) if p0 is None else np.atleast_1d(p0)
    whiten = _whitening(sigma, ydata.size)

    def residuals(parameters: Any) -> Any:
        return whiten(f(xdata, *parameters) - ydata)

    def jacobian(parameters: Any) -> Any:
        assert callable(jac)
        return whiten(np.asarray(jac(xdata, *parameters)))

    free = np.isinf(read_fit_bounds(bounds, len(start))).all() and not constraints
    if free and method in (None, "lm") and 1 < ydata.size < len(start):
        raise TypeError(
            f"The number of func parameters={len(start)} must not exceed the number of data "
            f"points={ydata.size}."
        )
    kwargs = {name: value for name, value in kwargs.items() if name not in _IGNORED}
    kwargs.setdefault("max_nfev", kwargs.pop("maxfev", None) or None)
    given = (
        residuals,
        start,
        jacobian if callable(jac) else jac or "2-point",
        bounds,
        method or "trf",
    )
    call = inspect.signature(least_squares).bind(*given, constraints=constraints, **kwargs)
    call.apply_defaults()
    found = fit(**{name: value for name, value in call.arguments.items() if name not in UNUSED})
    if not (result := found.result).success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    more = {"nfev": result.nfev, "fvec": result.fun}, result.message, result.status
    return result.x, _covariance(found, absolute_sigma), *(more if full_output else ())


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, checked: bool, nan_policy: str | None
) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """`xdata` may be any object, which is then left as it is."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}.")
    read = np.asarray_chkfinite if checked else np.asarray
    ydata = read(ydata, complex if np.iscomplexobj(ydata) else float)
    if numeric := isinstance(xdata, list | tuple | np.ndarray | jax.Array):
        xdata = read(xdata, complex if np.iscomplexobj(xdata) else float)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    sigma = None if sigma is None else np.asarray(sigma, float)
    if nan_policy is None:
        return xdata, ydata, sigma
    missing = np.isnan(ydata)
    if numeric:
        missing = missing | np.isnan(xdata).any(axis=tuple(range(xdata.ndim - 1)))
    if not missing.any():
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values.")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[~missing] * sigma.ndim)]
    return np.asarray(xdata)[..., ~missing], ydata[~missing], sigma


def _first_guess(model: Callable[..., Any], bounds: Any) -> np.ndarray:
    """As in SciPy: one, or the middle of two bounds, or one away from a single bound."""
    parameters = inspect.signature(model).parameters.values()
    size = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if size < 1:
        raise ValueError("Unable to determine the number of fit parameters. Give `p0`.")
    lower, upper = read_fit_bounds(bounds, size)
    low = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper - 2, 0))
    return (low + np.where(np.isfinite(upper), upper, low + 2)) / 2


def _whitening(sigma: np.ndarray | None, size: int) -> Callable[[Any], Any]:
    """The map that gives residuals independent errors of one size. It also takes a Jacobian."""
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (size,):
        return lambda rows: (rows.T / sigma.ravel()).T
    if sigma.shape != (size, size):
        raise ValueError(f"`sigma` has shape {sigma.shape}, but there are {size} data.")
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(sigma))
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    return lambda rows: (jnp if isinstance(rows, jax.Array) else np).matmul(inverse, rows)


def _covariance(found: Fit, absolute_sigma: bool) -> np.ndarray:
    """As in SciPy, a bound does not hold a parameter here, and one infinite error makes all so."""
    with eval_context(), jax.enable_x64(True):
        estimate = covariance_of(found.problem, found.solution, weighted=True, within_bounds=False)
    matrix, freedom = np.array(estimate.matrix), int(estimate.degrees_of_freedom)
    if not np.isfinite(matrix).all() or not (freedom or absolute_sigma):
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        return np.full_like(matrix, np.inf)
    return matrix if absolute_sigma else matrix * 2 * found.result.cost / freedom
