"""The SciPy front, on SciPy's own tests (run from the installed package) and on its own."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize.tests import test_constraint_conversion as conversion
from scipy.optimize.tests import test_minimize_constrained as constrained
from scipy.optimize.tests import test_slsqp as slsqp

from jaxopt_sqp import GRG, SQP, Exact
from jaxopt_sqp.scipy import minimize

# These test what docs/scipy.md lists as deliberate differences.
DIFFERENT = {"test_warn_mixed_constraints", "test_warn_ignored_options"}
CLASSES = (
    slsqp.TestSLSQP,
    conversion.TestOldToNew,
    conversion.TestNewToOld,
    conversion.TestNewToOldSLSQP,
    constrained.TestEmptyConstraint,
)
SUITE = [
    (owner, name)
    for owner in CLASSES
    for name in vars(owner)
    if name.startswith("test_") and name not in DIFFERENT
]
SUITE += [
    (constrained.TestTrustRegionConstr, f"test_{name}")
    for name in ("default_jac_and_hess", "no_constraints", "hessp", "args")
]


@pytest.mark.parametrize(
    ("owner", "name"), SUITE, ids=[f"{owner.__name__}.{name}" for owner, name in SUITE]
)
@pytest.mark.slow
def test_scipys_own(owner, name, monkeypatch):
    def fmin_slsqp(
        func,
        x0,
        eqcons=(),
        f_eqcons=None,
        ieqcons=(),
        f_ieqcons=None,
        bounds=(),
        fprime=None,
        fprime_eqcons=None,
        fprime_ieqcons=None,
        args=(),
        full_output=0,
        **_,
    ):
        groups = [("eq", f, None) for f in eqcons] + [("ineq", f, None) for f in ieqcons]
        groups += [("eq", f_eqcons, fprime_eqcons), ("ineq", f_ieqcons, fprime_ieqcons)]
        constraints = [
            {"type": kind, "fun": f, "jac": jac, "args": args} for kind, f, jac in groups if f
        ]
        result = minimize(func, x0, args, jac=fprime, bounds=bounds, constraints=constraints)
        return (
            (result.x, result.fun, result.nit, result.status, result.message)
            if full_output
            else result.x
        )

    def minimize_once(*args, method=None, **options):
        """SciPy repeats a problem for each of its methods, and here they are all the same."""
        key = tuple(map(id, (*args, *options.values())))
        if key not in solved:
            solved[key] = minimize(*args, method=method, **options), args, options
        return solved[key][0]

    solved = {}
    for module in (slsqp, conversion, constrained):
        monkeypatch.setattr(module, "minimize", minimize_once if module is conversion else minimize)
    monkeypatch.setattr(slsqp, "assert_allclose", partial(slsqp.assert_allclose, atol=1e-12))
    monkeypatch.setattr(slsqp, "fmin_slsqp", fmin_slsqp)
    instance = owner()
    getattr(instance, "setup_method", lambda: None)()
    with jax.numpy_rank_promotion("allow"):
        getattr(instance, name)()


def test_float64_without_the_global_setting():
    with jax.enable_x64(False):
        exact = minimize(
            lambda x: jnp.sum((x - 1 / 3) ** 2),
            [0, 0],
            constraints={"type": "ineq", "fun": lambda x: x[0] - 1},
        )
        boxed = minimize(
            scipy.optimize.rosen, [0.0, 0.0], jac=scipy.optimize.rosen_der, method=GRG()
        )
        assert jnp.ones(1).dtype == np.float32
    assert isinstance(exact, scipy.optimize.OptimizeResult) and exact.nhev > 0
    np.testing.assert_allclose(
        [*exact.x, *exact.multipliers, *exact.jac], [1, 1 / 3, 4 / 3, 4 / 3, 0], atol=1e-12
    )
    np.testing.assert_allclose(boxed.x, [1, 1], atol=1e-7)


def test_callbacks_in_each_convention_and_unknown_options():
    values = []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 2:
            raise StopIteration

    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: colour"):
        result = minimize(
            lambda x: jnp.sum(x**4), [2.0], callback=stop, options={"colour": 1, "eps": 1e-8}
        )
    assert (result.success, result.status, result.nit, result.fun) == (False, 99, 2, values[-1])
    assert (
        minimize(
            lambda x: jnp.sum(x**4),
            [2.0],
            method="trust-constr",
            callback=lambda x, state: state.nit == 3,
        ).nit
        == 3
    )


def interior(x):
    try:
        return (math.log(x[0]) - 1) ** 2 + (x[1] - 2) ** 2
    except Exception:
        return 1e10


def guarded_in_jax(x):
    try:
        first = float(x[0])
    except Exception:
        first = 1.0
    return jnp.square(first - np.e) + jnp.square(x[1] - 2)


def in_place(x):
    def normalise(weights):
        weights /= weights.sum()

    weights = x.copy()
    normalise(weights)
    return jnp.square(weights[0] - np.e / (np.e + 2)) + jnp.square(x[1] - 2)


@pytest.mark.parametrize("function", [interior, guarded_in_jax, in_place])
def test_a_function_that_traces_to_something_else_is_called_as_scipy_calls_it(function):
    result = minimize(function, [1.0, 0.0] if function is in_place else [1.0, 1.0])
    assert result.success and result.nhev == 0
    np.testing.assert_allclose(result.x, [np.e, 2], rtol=1e-4)


def test_numpy_code_sees_only_numpy_arrays_and_compiles_nothing(compilations):
    seen = []

    def objective(x):
        seen.append(type(x))
        return x @ x

    rules = iter(
        [scipy.optimize.LinearConstraint([1, 1], 3), {"type": "eq", "fun": lambda x: x[0] - 1}]
    )
    result = minimize(objective, [5, 5], bounds=zip([0, 0], [9, 9], strict=True), constraints=rules)
    np.testing.assert_allclose(result.x, [1, 2])
    assert set(seen) == {np.ndarray} and result.nfev <= len(seen) and not compilations
    with pytest.raises(IndexError):
        minimize(lambda x: x[2] ** 2, [1.0, 1.0])


def test_functions_that_need_jax_arrays_or_a_method_that_needs_a_trace():
    by_method = minimize(lambda x: (x[0] - 1) ** 2, [0.0], method=SQP(Exact()))
    by_update = minimize(lambda x: (x.at[0].add(-1) ** 2).sum(), [0.0])
    assert by_method.nhev > 0 and by_update.nhev > 0
    np.testing.assert_allclose([by_method.x, by_update.x], 1)


def test_a_jac_that_differs_from_autodiff_is_the_one_that_counts():
    blind = lambda x: jnp.sum(jax.lax.stop_gradient(x - 1) ** 2)  # noqa: E731
    np.testing.assert_allclose(minimize(blind, [0.0, 3.0], jac=lambda x: 2 * (x - 1)).x, 1)


def test_as_scipys_custom_method_and_with_its_other_names():
    options = {"maxiter": 2}
    limited = scipy.optimize.minimize(
        scipy.optimize.rosen, [0, 0], method=minimize, options=options
    )
    assert (limited.nit, limited.status) == (2, 9)
    assert minimize(scipy.optimize.rosen, [0, 0], method="Nelder-Mead").success
    stop = lambda x, state=None: True  # noqa: E731
    assert minimize(scipy.optimize.rosen, [0, 0], method="trust-constr", callback=stop).nit == 1


def test_the_state_of_trust_constr_has_its_counts_and_its_optimality():
    seen = []
    result = minimize(
        scipy.optimize.rosen,
        np.zeros(2),
        method="trust-constr",
        callback=lambda _, s: seen.append(s),
    )
    assert 0 < seen[0].nfev < seen[-1].nfev and seen[-1].niter == result.nit
    assert seen[-1].optimality == result.optimality < seen[0].optimality


@pytest.mark.parametrize("most", [10**10, np.inf])
def test_no_limit_on_the_steps_and_bounds_that_are_nan(most):
    bounds = [(np.nan, 0.5), (0, np.nan)]
    result = minimize(scipy.optimize.rosen, np.zeros(2), bounds=bounds, options={"maxiter": most})
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-5)
