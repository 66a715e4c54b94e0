"""SciPy's `curve_fit`, extended to take general constraints on the parameters."""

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

# These options of SciPy's `leastsq` tune what this solver does not have, so they change nothing.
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
    """Fit a model to data, with the arguments and the results of `scipy.optimize.curve_fit`.

    It finds the parameters p that minimise Σᵢ ((f(xdata, p)ᵢ − ydataᵢ) / σᵢ)². Unlike SciPy's
    function, it takes general constraints, and differentiates a model that computes with JAX
    automatically. The computation is in float64. docs/scipy.md lists the differences from SciPy.

    Args:
        f: The model `f(xdata, *parameters)`.
        xdata: The independent variable. A list, a tuple or an array is converted to a NumPy array,
            and any other object is passed to `f` as it is.
        ydata: The measurements.
        p0: The initial parameters. With None, their number is read from the signature of `f`. Each
            then starts at 1, or midway between its two bounds, or at a distance of 1 from its only
            bound.
        sigma: The uncertainty of `ydata`: one standard deviation for all, a vector of them, or a
            covariance matrix. None means a standard deviation of 1.
        absolute_sigma: If True, `sigma` is taken as the true uncertainty. If False, it gives only
            relative weights, and the covariance is scaled to match the variance of the residuals.
        check_finite: Whether to refuse data that hold NaN or infinity. None means True, unless
            there is a `nan_policy`.
        bounds: A `scipy.optimize.Bounds`, or `(lower, upper)` with a scalar or a vector on each
            side. The default is to have no bounds.
        method: A method of this library. None, "trf", "dogbox" and "lm" all mean the default of
            `solve`.
        jac: The model's Jacobian `jac(xdata, *parameters)`, with a row for each measurement. None,
            "2-point", "3-point" and "cs" mean automatic differentiation for a JAX model, and
            central differences for any other.
        full_output: Whether to return three further results.
        nan_policy: "raise" refuses data that hold NaN, and "omit" leaves those measurements out.
            None does neither.
        constraints: General constraints on the vector of parameters, in any form that `minimize`
            takes. The default is to have none.
        **kwargs: Further arguments of `least_squares`, such as `loss`. `maxfev` stands for
            `max_nfev`, and `epsfcn`, `factor` and `diag` change nothing.

    Returns:
        The parameters and their covariance matrix. The covariance is taken along the active
        `constraints`, and like SciPy's it ignores the bounds. With `full_output`, these are
        followed by a dict with `nfev` and `fvec`, a message, and the status of `least_squares`.

    Raises:
        ValueError: If the data are empty or not finite, `sigma` has the wrong shape or is not
            positive definite, `nan_policy` is unknown, the number of parameters cannot be
            determined, `args` is among the keywords, or `least_squares` refuses an argument.
        TypeError: If there are more parameters than measurements (and more than one of those), with
            no bounds or constraints, and `method` is None or "lm".
        RuntimeError: If the solve does not succeed.

    Warns:
        OptimizeWarning: If the covariance cannot be estimated. All its entries are then infinite.

    Examples:
        >>> from jaxopt_sqp.scipy import curve_fit
        >>> def line(x, slope, intercept):
        ...     return slope * x + intercept
        >>> parameters, covariance = curve_fit(line, [0, 1, 2, 3], [3, 5, 7, 9])
        >>> print(parameters.round(2))
        [2. 3.]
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
    """Return `xdata`, `ydata` and `sigma` as arrays, with `nan_policy` applied.

    If `checked` is true, data that are not finite are refused. An `xdata` that is not a list, a
    tuple or an array is left as it is.
    """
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
    """Return SciPy's default start for the parameters in the model's signature.

    Each starts at 1, or midway between its two bounds, or at a distance of 1 from its only bound.
    """
    parameters = inspect.signature(model).parameters.values()
    size = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if size < 1:
        raise ValueError("Unable to determine the number of fit parameters. Give `p0`.")
    lower, upper = read_fit_bounds(bounds, size)
    low = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper - 2, 0))
    return (low + np.where(np.isfinite(upper), upper, low + 2)) / 2


def _whitening(sigma: np.ndarray | None, size: int) -> Callable[[Any], Any]:
    """Return the linear map that makes the residuals' errors independent and of unit variance.

    The map applies to a vector of `size` residuals, or to their Jacobian.
    """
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
    """Return the covariance of the fitted parameters, by SciPy's conventions.

    An active bound does not reduce a parameter's variance, unless the two bounds are equal. If any
    entry cannot be estimated, there is a warning and all entries are infinite.
    """
    with eval_context(), jax.enable_x64(True):
        estimate = covariance_of(found.problem, found.solution, weighted=True, within_bounds=False)
    matrix, freedom = np.array(estimate.matrix), int(estimate.degrees_of_freedom)
    if not np.isfinite(matrix).all() or not (freedom or absolute_sigma):
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        return np.full_like(matrix, np.inf)
    return matrix if absolute_sigma else matrix * 2 * found.result.cost / freedom
