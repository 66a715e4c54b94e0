"""Kinks in problems too large for the bundle method, and those of eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from problems import squares

from jaxopt_sqp import Problem, ge, le, solve
from jaxopt_sqp.control import ControlProblem, per_stage
from jaxopt_sqp.traces.facts import kinks_in
from jaxopt_sqp.traces.smoothing import can_smooth, smoothed
from jaxopt_sqp.traces.walk import trace

KNOTS, TABLE = np.array([-1.0, 0, 2]), np.array([3.0, 0, 1])
KINKED = {
    "abs": jnp.abs,
    "maximum": lambda x: jnp.maximum(x, -np.inf) + jnp.maximum(x, 0),
    "minimum": lambda x: jnp.minimum(x, x[::-1]),
    "relu": jax.nn.relu,
    "clip": lambda x: jnp.clip(x, -1, 2),
    "norm": lambda x: jnp.linalg.norm(x[2:3]) * jnp.ones(5),
    "interp": lambda x: jnp.interp(x, KNOTS, TABLE),
    "extrapolate": lambda x: jnp.interp(x, KNOTS, TABLE, "extrapolate", "extrapolate"),
    "in a loop": lambda x: lax.scan(lambda s, _: (s / 2 + jnp.abs(x), None), x, length=2)[0],
}


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.slow
def test_a_smoothed_kink_is_near_the_function_and_has_its_own_slope(name):
    x = jnp.array([-3.0, -1, 0, 2, 5])  # on the kinks, and beyond them
    traced = trace(KINKED[name], x)[0]
    assert can_smooth(traced)
    smooth = smoothed(traced, x)

    @jax.jit
    def value(x, width):
        return smooth((), jnp.full(5, width), x)

    np.testing.assert_array_equal(value(x, 0.0), KINKED[name](x))
    np.testing.assert_allclose(value(x, 1e-3), KINKED[name](x), atol=3e-3)
    along = jnp.arange(1.0, 6)
    slope = jax.jvp(lambda x: value(x, 1e-3), (x,), (along,))[1]
    differences = (value(x + 1e-7 * along, 1e-3) - value(x - 1e-7 * along, 1e-3)) / 2e-7
    np.testing.assert_allclose(slope, differences, atol=1e-5)


def test_what_does_not_depend_on_x_is_no_kink():
    def masked(x):
        return jnp.tril(x).sum() + jnp.abs(jnp.arange(2.0)).sum()

    assert not kinks_in(trace(masked, jnp.ones((2, 2)))[0])
    assert kinks_in(trace(lambda x: jnp.where(x > 0, x, 2 * x), jnp.ones(2))[0])


LOSSES = {
    "abs": lambda u: u - 0.1 * jnp.abs(u),
    "maximum": lambda u: 1.1 * u - 0.2 * jnp.maximum(u, 0),
    "interp": lambda u: jnp.interp(u, jnp.array([-3.0, 0, 3]), jnp.array([-3.3, 0, 2.7])),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_a_store_with_losses(name):
    """It charges up to one level of the load, and discharges down to 1.1 / 0.9 of that."""
    load = 2 + np.sin(2 * np.pi * np.arange(96) / 96)

    def best(level):
        return np.clip(load, level, level * 1.1 / 0.9) - load

    inputs = best(scipy.optimize.brentq(lambda a: (best(a) - 0.1 * abs(best(a))).sum(), 1, 3))
    problem = ControlProblem(
        lambda stored, u, _: stored + 0.25 * LOSSES[name](u),
        lambda _, u, load: (load + u) ** 2,
        10.0,
        96,
        terminal_constraints=ge(lambda stored: stored, 10),
        input_bounds=(-2, 2),
        args=(per_stage(load),),
    )
    solution = solve(problem, problem.rollout(jnp.zeros(96)), execution="stepwise")
    assert solution.success and solution.accuracy == pytest.approx(1e-5)
    np.testing.assert_allclose(solution.x.inputs, inputs, atol=1e-4)
    missed = np.diff(solution.x.states) - 0.25 * LOSSES[name](solution.x.inputs)
    assert abs(missed).max() <= 1e-8


@pytest.mark.parametrize("execution", ["stepwise", "compiled"])
def test_a_sparse_lasso(execution):
    target = np.random.default_rng(0).normal(size=1200)
    problem = Problem(lambda x: squares(x - target) / 2 + 0.5 * jnp.abs(x).sum())
    solution = solve(problem, np.ones(1200), execution=execution)
    assert solution.success
    np.testing.assert_allclose(solution.x, target - np.clip(target, -0.5, 0.5), atol=1e-4)


@pytest.mark.parametrize("singular", [False, True], ids=["eigenvalue", "singular value"])
@pytest.mark.slow
def test_the_nearest_matrix_within_a_limit_on_its_spectrum(singular):
    """It has the same vectors, and its values are clipped."""
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    given, upper = (vectors * [3, 2, 0.5]) @ vectors.T, np.triu_indices(3)

    def matrix(x):
        half = jnp.zeros((3, 3)).at[upper].set(x)
        return half + half.T

    def largest(x):
        return jnp.linalg.svdvals(matrix(x))[0] if singular else jnp.linalg.eigvalsh(matrix(x))[-1]

    problem = Problem(lambda x: ((matrix(x) - given) ** 2).sum(), le(largest, 1))
    solution = solve(problem, np.arange(6) / 20)
    assert solution.success
    np.testing.assert_allclose(solution.value, 2**2 + 1**2, 1e-6)
