"""Solves, derivatives and certificates on sparse algebra, and how it is chosen."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import HS71, HS71_START, WORKED, Family

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, Verdict, certify, eq, ge, le, solve
from jaxopt_sqp.algebra import choice
from jaxopt_sqp.algebra.sparse import system

METHODS = {
    "InteriorPoint": jsqp.InteriorPoint(),
    "SQP": jsqp.SQP(),
    "TrustRegionSQP": jsqp.TrustRegionSQP(),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
FAMILY = Family(WORKED)


def misfit(x, data):
    return ((x - data) ** 2).sum() / 2


def rising_fit(size, seed=0):
    """Isotonic regression within bounds, whose answer is SciPy's, clipped."""
    data = np.linspace(-1, 1, size) + 0.1 * np.random.default_rng(seed).normal(size=size)
    return Problem(misfit, RISING, (-0.9, 0.9), (data,))


RISING = ge(lambda x, _: jnp.diff(x))


def best_fit(data):
    return scipy.optimize.isotonic_regression(data).x.clip(-0.9, 0.9)


def circles(points, radii):
    """Each point is to be on its circle, as far right as a pull to its neighbour allows."""
    return Problem(CIRCLES[0], eq(CIRCLES[1], radii**2), (-5, 1.5)), jnp.full((points, 2), 0.5)


CIRCLES = (
    lambda x: (jnp.diff(x[:, 1] - 1) ** 2).sum() - x[:, 0].sum() - x[0, 1],
    lambda x: (x**2).sum(axis=1),
)


@every_method
def test_the_worked_examples(method):
    for name, example in WORKED.items():
        solution = solve(*FAMILY(name), method, algebra="sparse", execution="stepwise")
        assert solution.success, name
        np.testing.assert_allclose(solution.value, example.value, 1e-5, 1e-5, err_msg=name)


@every_method
def test_a_fit_with_thousands_of_inequalities(method):
    problem = rising_fit(2000)
    solution = solve(problem, np.zeros(2000), method)
    expected = best_fit(problem.args[0])
    assert solution.success
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
    assert (np.asarray(solution.multipliers)[np.diff(expected) > 1e-3] == 0).all()


@every_method
def test_a_warm_start_takes_few_steps(method):
    radii = np.linspace(1, 2, 200)
    first = solve(*circles(200, radii))
    changed, start = circles(200, 1.001 * radii)
    warm = solve(changed, first, method, algebra="sparse")
    assert warm.success and warm.steps <= 5
    np.testing.assert_allclose(warm.value, solve(changed, start).value, rtol=1e-9)


def test_more_variables_than_dense_algebra_takes(monkeypatch):
    """The solve, its derivatives and its certificate, with dense matrices forbidden."""
    for name in "dense_view", "low_rank_view":
        monkeypatch.setattr(f"jaxopt_sqp.algebra.choice.{name}", None)
    size = 10_000
    data = np.linspace(1, 2, size)
    problem = Problem(misfit, le(lambda x, _: x[::2] + x[1::2], 3), args=(data,))
    excess = np.repeat(np.maximum(data[::2] + data[1::2] - 3, 0), 2)
    x, pull = jax.vjp(lambda data: solve(problem.replace(args=data), np.zeros(size)).x, data)
    np.testing.assert_allclose(x, data - excess / 2, atol=1e-5)
    weights = np.zeros(size)
    weights[[0, -1]] = 1
    np.testing.assert_allclose(
        pull(weights)[0][np.array([0, 1, -2, -1])], [1, 0, -0.5, 0.5], atol=1e-8
    )
    certificate = certify(problem, data - excess / 2)
    assert certificate.differentiable and np.isclose(certificate.curvature, 1)
    assert certify(problem, data - excess).verdict == Verdict.NOT_STATIONARY


@pytest.mark.parametrize(
    "objective, rows, x",
    [
        (lambda x: (x**2).sum() - 2.5 * x[1:] @ x[:-1], lambda x: x[::7], 0.0),
        (lambda x: (x**2).sum() - 1.5 * x[1:] @ x[:-1], lambda x: x[::7], 0.0),
        (lambda x: (x**2).sum() - x[0], lambda x: jnp.concatenate([x[:9], 2 * x[:1]]), 0.0),
        (jnp.sum, lambda x: x**2 - 1, -1.0),
    ],
    ids=["saddle", "minimum", "dependent rows", "vertex"],
)
@pytest.mark.slow
def test_certificates_agree_with_dense_ones(objective, rows, x, monkeypatch):
    found = certify(Problem(objective, eq(rows)), np.full(120, x))
    monkeypatch.setattr(choice, "MIN_SPARSE_VARIABLES", 1000)
    expected = certify(Problem(objective, eq(rows)), np.full(120, x))
    assert (found.verdict, found.independent) == (expected.verdict, expected.independent)
    np.testing.assert_allclose(found.curvature, expected.curvature, rtol=1e-3)


@pytest.mark.parametrize("name", [pytest.param("InteriorPoint", marks=pytest.mark.compiled), "SQP"])
@pytest.mark.slow
def test_a_batch_of_gradients_with_a_failing_member(name):
    """Each fitted value is the mean of its block of the data, or else on a bound."""
    problem, weights = rising_fit(100), np.random.default_rng(1).normal(size=100)
    data = np.stack([problem.args[0], np.full(100, np.nan), rising_fit(100, 1).args[0]])

    def loss(data):
        solution = solve(problem.replace(args=data), np.zeros(100), METHODS[name], algebra="sparse")
        return weights @ solution.x, solution.status

    gradients, status = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(data)
    assert status.tolist() == [0, Status.NON_FINITE, 0] and (gradients[1] == 0).all()
    for member in 0, 2:
        changes = [
            best_fit(data[member] + 1e-7 * unit) - best_fit(data[member]) for unit in np.eye(100)
        ]
        np.testing.assert_allclose(gradients[member], np.array(changes) @ weights / 1e-7, atol=1e-5)


def test_smoothed_derivatives_agree_with_dense_ones():
    problem = rising_fit(12)

    def slopes(algebra):
        def fitted(data):
            return solve(
                problem.replace(args=data), np.zeros(12), smoothing=1e-3, algebra=algebra
            ).x

        return jax.jvp(fitted, problem.args, (np.cos(np.arange(12.0)),))[1]

    np.testing.assert_allclose(slopes("sparse"), slopes("dense"), atol=1e-6)


def test_threads_get_the_numbers_that_they_would_alone():
    problems = [rising_fit(500, seed) for seed in range(6)]

    def fit(problem):
        return np.asarray(solve(problem, np.zeros(500), execution="stepwise").x)

    alone = [fit(problem) for problem in problems]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(fit, problems[::-1])), alone[::-1])


def test_float32():
    problem = rising_fit(300)
    solution = solve(
        problem.replace(args=problem.args[0].astype(np.float32)), np.zeros(300, np.float32)
    )
    assert solution.success and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, best_fit(problem.args[0]), atol=3e-3)


@pytest.mark.slow
def test_a_kernel_calls_the_host_only_where_its_own_factor_fails(monkeypatch):
    calls, problem, on_host = [], rising_fit(100), system._on_host
    monkeypatch.setattr(system, "_on_host", lambda *a, **k: calls.append(1) or on_host(*a, **k))
    counts = []
    for execution in "compiled", "stepwise":
        solution = solve(problem, np.zeros(100), execution=execution)
        np.testing.assert_allclose(solution.x, best_fit(problem.args[0]), atol=1e-5)
        counts.append(len(calls))
    assert counts[0] == 0 < counts[1]


@pytest.mark.slow
def test_an_exported_solve_needs_no_host():
    problem = rising_fit(100)
    exported = jax.export.export(jax.jit(lambda x: solve(problem, x).x))(np.zeros(100))
    np.testing.assert_allclose(exported.call(np.zeros(100)), best_fit(problem.args[0]), atol=1e-5)


def test_a_grid_whose_factor_is_thick():
    """A membrane between two planes, for which the maximum principle gives a plane."""
    side = 14
    plane = np.broadcast_to(np.linspace(0, 1, side)[:, None, None], (side,) * 3)
    problem = Problem(
        lambda u: sum((jnp.diff(u, axis=axis) ** 2).sum() for axis in range(3)),
        [eq(lambda u: u[0], 0), eq(lambda u: u[-1], 1)],
    )
    np.testing.assert_allclose(solve(problem, np.zeros_like(plane)).x, plane, atol=1e-8)


@pytest.mark.parametrize(
    "problem, start, options, title",
    [
        (HS71, HS71_START, {}, "SQP, dense algebra: 4 variables and 2 constraints"),
        (HS71, HS71_START, {"algebra": "sparse"}, "InteriorPoint, sparse"),
        (rising_fit(200), np.zeros(200), {}, "InteriorPoint, sparse"),
        (rising_fit(200), np.zeros(200), {"method": jsqp.SQP()}, "SQP, dense"),
        (rising_fit(600), np.zeros(600), {"method": jsqp.SQP()}, "SQP, sparse"),
        (rising_fit(200), np.zeros(200), {"algebra": "dense"}, "SQP, dense"),
        (rising_fit(200), np.zeros(200), {"method": jsqp.SQP(jsqp.BFGS())}, "SQP with BFGS, dense"),
        (Problem(lambda x: jnp.cosh(x.sum()) + x @ x), np.ones(200), {}, "SQP, dense"),
    ],
)
def test_verbose_says_what_was_chosen(problem, start, options, title, capsys):
    solve(problem, start, max_steps=0, verbose=True, **options)
    assert capsys.readouterr().out.startswith(title)


@pytest.mark.parametrize(
    "problem, options, message",
    [
        (HS71, {"algebra": "banded"}, "`algebra` must be one of"),
        (HS71, {"algebra": "sparse", "method": jsqp.GRG()}, "GRG needs dense matrices"),
        (HS71, {"algebra": "sparse", "method": jsqp.SQP(jsqp.BFGS())}, "quasi-Newton model needs"),
        (Problem(jsqp.black_box(np.sum)), {"algebra": "sparse"}, "the objective calls a black box"),
    ],
)
def test_misuse(problem, options, message):
    with pytest.raises(ValueError, match=message):
        solve(problem, HS71_START, **options)


def test_a_factor_that_would_not_fit_is_refused():
    """A random graph has no small separators, so its factor is nearly dense."""
    size = 60_000
    near, far = np.random.default_rng(0).integers(size, size=(2, 4 * size))
    with pytest.raises(ValueError, match=r"60,000 variables.*factor would have [\d,]{11} entries"):
        solve(Problem(lambda x: ((x[near] - x[far]) ** 2).sum()), np.zeros(size), algebra="sparse")


@pytest.mark.slow
def test_small_problems_import_nothing_sparse():
    code = (
        "import sys, jaxopt_sqp as j; j.solve(j.Problem(lambda x: x @ x), [1.0]); "
        "sys.exit(bool({'feral', 'qdldl'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
