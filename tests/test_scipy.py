"""The SciPy front, on SciPy's own tests (run from the installed package) and on its own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize.tests import test_constraint_conversion as conversion
from scipy.optimize.tests import test_minimize_constrained as constrained
from scipy.optimize.tests import test_slsqp as slsqp

from jaxopt_sqp import GRG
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
            lambda x: x[0] ** 4, [2.0], callback=stop, options={"colour": 1, "eps": 1e-8}
        )
    assert (result.success, result.status, result.nit, result.fun) == (False, 99, 2, values[-1])
    assert (
        minimize(
            lambda x: x[0] ** 4,
            [2.0],
            method="trust-constr",
            callback=lambda x, state: state.nit == 3,
        ).nit
        == 3
    )
