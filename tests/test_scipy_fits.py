"""SciPy's own tests of `least_squares` and `curve_fit` run through ours."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize.tests import test_least_squares as of_residuals
from scipy.optimize.tests import test_minpack as of_curves

from jaxopt_sqp.scipy import curve_fit, least_squares

# These test what docs/scipy.md lists as deliberate differences.
DIFFERENT = {
    # They expect an error for options that change nothing here, or for what "lm" cannot do.
    *("test_x_scale_options", "test_x_scale_jac_scale", "test_wrong_parameters", "test_bounds"),
    *("test_exact_tr_solver", "test_linear_operator", "test_small_tolerances_for_lm"),
    "test_inconsistent_shape",
    # They count evaluations.
    *("test_nfev", "test_numerical_jac", "test_full_result", "test_gh13670"),
    # They ask for MINPACK's factors, for its forward differences, or for an exact zero.
    *("test_full_output", "test_gh4555b", "test_bounds_shape"),
    # It expects one of several local minima.
    "test_bvp",
}


def cases(owner):
    """Each test with each set of its parameters."""
    for name, test in inspect.getmembers(owner, inspect.isfunction):
        if name.startswith("test_") and name not in DIFFERENT:
            settings = [{}]
            for mark in getattr(test, "pytestmark", ()):
                if mark.name == "parametrize":
                    settings = [s | {mark.args[0]: a} for s in settings for a in mark.args[1]]
            label = f"{owner.__name__.split('.')[-1]}.{name}"
            yield from (pytest.param(owner, name, setting, id=label) for setting in settings)


# SciPy's three methods are one here, so its classes for the other two would repeat these.
OWNERS = of_residuals.TestTRF, of_residuals, of_curves.TestCurveFit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "setting"), [c for owner in OWNERS for c in cases(owner)]
)
def test_scipys_own(owner, name, setting, monkeypatch):
    monkeypatch.setattr(of_residuals, "least_squares", least_squares)
    monkeypatch.setattr(of_curves, "curve_fit", curve_fit)
    monkeypatch.setattr(scipy.optimize, "curve_fit", curve_fit)
    instance = owner() if inspect.isclass(owner) else owner
    getattr(instance, "setup_method", lambda: None)()
    getattr(instance, name)(**setting)


TIMES = np.linspace(0, 4, 30)
SEEN = 2.5 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize("library", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 0.1 + TIMES, "absolute_sigma": True}, {"bounds": (0, 2), "loss": "soft_l1"}],
    ids=["plain", "weighted", "bounded and robust"],
)
def test_curve_fit_agrees_with_scipy(library, options):
    def model(library):
        return lambda t, a, k, c: a * library.exp(-k * t) + c

    truth = scipy.optimize.curve_fit(model(np), TIMES, SEEN, ftol=1e-14, **options)
    for ours, theirs in zip(curve_fit(model(library), TIMES, SEEN, **options), truth, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)


def test_equal_bounds_fix_a_parameter():
    bounds = [0, 0, 0.5], [5, 5, 0.5]
    matrix = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, TIMES, SEEN, bounds=bounds)[1]
    truth = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 0.5, TIMES, SEEN)[1]
    np.testing.assert_allclose(matrix, np.pad(truth, (0, 1)), rtol=1e-3)


def test_constraints_hold_the_fit_and_its_covariance():
    starts_at_three = scipy.optimize.LinearConstraint([1, 0, 1], 3, 3)
    found, matrix = curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c, TIMES, SEEN, constraints=starts_at_three
    )
    truth, known = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t) + 3 - a, TIMES, SEEN)
    np.testing.assert_allclose(found, [*truth, 3 - truth[0]], rtol=1e-5)
    np.testing.assert_allclose(matrix[:2, :2], known, rtol=1e-3)


@pytest.mark.parametrize("library", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.slow
def test_a_sparse_jacobian_is_returned_sparse(library):
    def residuals(x):
        return library.concatenate([x[1:] - x[:-1] ** 2, x - 1])

    size = 200
    slopes = scipy.sparse.eye(size - 1, size, k=1) - 2 * scipy.sparse.eye(size - 1, size)
    slopes = scipy.sparse.vstack([slopes, scipy.sparse.eye(size)])
    found = least_squares(residuals, np.full(size, 0.5), jac_sparsity=slopes, bounds=(0, 1.0))
    assert found.success and found.cost < 1e-14
    np.testing.assert_allclose(found.jac.toarray(), slopes.toarray(), atol=1e-6)
