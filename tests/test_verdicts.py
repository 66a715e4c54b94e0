"""Each verdict has its evidence, and rounding is no reason to give none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxopt_sqp import BFGS, SQP, InteriorPoint, Problem, Status, eq, solve
from jaxopt_sqp.optimality.criteria import Runaway


@pytest.mark.parametrize(
    ("objective", "unbounded"),
    [(lambda x: -x, True), (lambda x: -np.log(x), True), (lambda x: 1 / x**0.5, False)],
)
def test_unbounded_needs_an_objective_that_keeps_falling(objective, unbounded):
    runaway = Runaway.at(jnp.asarray(objective(1.0)))
    for x in 3.0 ** np.arange(1, 34):
        runaway = runaway.after(x, value := jnp.asarray(objective(x)))
    assert runaway.shows_no_minimum(x, value) == unbounded


@pytest.mark.parametrize("method", [SQP(), InteriorPoint()], ids=["SQP", "interior"])
def test_infeasible_needs_a_violation_above_the_tolerance(method):
    def status(gap):
        rows = eq(lambda x: jnp.stack([x.sum(), x.sum()]), jnp.array([1, 1 + gap]))
        return solve(
            Problem(lambda x: jnp.cosh(x).sum(), rows), jnp.ones(2), method, None, 100
        ).status

    assert status(1e-6) == Status.INFEASIBLE
    assert status(1.5e-8) != Status.INFEASIBLE  # each row can be met to 0.75e-8


def test_a_valley_that_falls_for_ever_has_no_solution():
    """Two exponentials near a parabola as their rates vanish and their weights grow."""
    times = np.linspace(0, 1, 20)

    def misfit(p):
        fit = p[0] + p[1] * jnp.exp(-p[3] * times) + p[2] * jnp.exp(-p[4] * times)
        return ((fit - (1 + times - times**2) - 0.1 * np.cos(40 * times)) ** 2).sum()

    solution = solve(Problem(misfit), [100.0, 100, -200, 0.1, 0.05], max_steps=150)
    infimum = np.polyfit(times, 0.1 * np.cos(40 * times), 2, full=True)[1][0]
    assert solution.status == Status.MAX_STEPS and solution.value > infimum


def surprise_of(dtype):
    """Of a Gaussian process, whose Cholesky factor loses most of the digits."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (60, 2)).astype(dtype)
    seen = (np.sin(2 * inputs[:, 0]) + inputs[:, 1] ** 2 + 0.03 * rng.normal(size=60)).astype(dtype)

    def surprise(p):
        scaled = inputs / p[None, :2]
        kernel = p[2] * jnp.exp(-((scaled[:, None] - scaled[None]) ** 2).sum(-1) / 2)
        lower = jnp.linalg.cholesky(kernel + p[3] * jnp.eye(60, dtype=dtype))
        white = jax.scipy.linalg.solve_triangular(lower, seen, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(lower)).sum()

    return surprise


@pytest.mark.parametrize("method", [SQP(), SQP(BFGS()), InteriorPoint()], ids=str)
@pytest.mark.slow
def test_rounding_inside_the_function_sets_the_accuracy(method):
    exact = jax.jit(jax.value_and_grad(lambda logs: surprise_of(np.float64)(jnp.exp(logs))))
    truth = scipy.optimize.minimize(exact, np.zeros(4), jac=True, bounds=[(-12, np.log(300))] * 4)
    problem = Problem(surprise_of(np.float32), bounds=(1e-5, 300))
    solution = solve(problem, np.ones(4, np.float32), method, execution="stepwise")
    assert solution.success and 1e-4 < solution.accuracy < 1
    # Where a solve stops within the rounding depends on the order in which BLAS sums, and so on the
    # machine. The rounding is measured against float64 at points around the true minimum.
    around = np.exp(truth.x + 1e-5 * np.random.default_rng(0).normal(size=(40, 4)))
    errors = [surprise_of(np.float32)(np.float32(p)) - exact(np.log(p))[0] for p in around]
    start, end = (exact(np.log(np.float64(x)))[0] - truth.fun for x in (np.ones(4), solution.x))
    assert end < 3 * np.std(errors) < start / 50


@pytest.mark.slow
def test_rounding_that_one_line_hides_by_chance_still_lets_steps_pass():
    def rough(x, seed):
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)
        key = jax.random.fold_in(jax.random.key(seed), bits.sum())
        noise = jax.random.normal(key, dtype=x.dtype)
        return 10 + jnp.cosh((x - 1) * np.float32([1, 2, 0.5])).sum() + 1e-2 * noise

    def solved(seed):
        return solve(Problem(rough, args=(seed,)), jnp.zeros(3), SQP(BFGS()))

    with jax.enable_x64(False):
        found = jax.vmap(solved)(jnp.arange(10_000))
    # Once in 2,500 times the noise keeps its sign on both lines, as a bend does, and is missed.
    above = np.cosh((np.asarray(found.x, float) - 1) * np.array([[1, 2, 0.5]])).sum(axis=1) - 3
    # The exact gradient leads to within the rounding of float32, which is far below the noise.
    assert (found.success & (above < 3e-5)).mean() > 0.998
    # Even where it is missed, a success is within the noise of the minimum.
    assert above[found.success].max() < 3e-2


def test_a_wrong_gradient_is_not_taken_for_rounding():
    @jax.custom_jvp
    def bowl(x):
        return (x - 1) @ (x - 1)

    bowl.defjvp(lambda x, change: (bowl(*x), 2 * (x[0] + 1) @ change[0]))
    assert solve(Problem(bowl), jnp.zeros(2)).status == Status.STALLED


def test_a_masked_nan_is_named_with_its_cure():
    seen = np.where(np.arange(12) % 4, 1.0, np.nan)
    known = ~np.isnan(seen)

    def fit(seen):
        return solve(Problem(lambda x: jnp.where(known, (x - seen) ** 2, x**2).sum()), np.ones(12))

    failed = fit(seen)
    assert failed.status == Status.NON_FINITE
    assert "nan_to_num" in repr(failed) and "elsewhere" not in repr(failed)
    np.testing.assert_allclose(fit(np.nan_to_num(seen)).x, known, atol=1e-9)
