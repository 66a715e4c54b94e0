"""Standard errors agree with closed forms, with SciPy, and with the scatter of repeated fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, black_box, covariance, solve, sum_of_squares

TIMES = np.linspace(0, 4, 30)
POWERS = np.vander(TIMES, 3)
SEEN = POWERS @ [0.5, -1.0, 2.0] + 0.1 * np.random.default_rng(0).normal(size=30)
PARABOLA = sum_of_squares(lambda p: POWERS @ p - SEEN)


def of(problem, start, method=None, **options):
    solution = solve(problem, start, method)
    assert solution.success
    return covariance(problem, solution, **options)


def linear(matrix, seen):
    """The textbook's covariance of a linear fit."""
    variance = np.linalg.lstsq(matrix, seen)[1][0] / (len(matrix) - matrix.shape[1])
    return variance * np.linalg.inv(matrix.T @ matrix)


def test_a_linear_fit_with_and_without_known_errors():
    found, truth = of(Problem(PARABOLA), np.zeros(3)), linear(POWERS, SEEN)
    np.testing.assert_allclose(found.matrix, truth, rtol=1e-9)
    np.testing.assert_allclose(found.errors, errors := np.sqrt(np.diag(truth)), rtol=1e-9)
    np.testing.assert_allclose(found.correlation, truth / np.outer(errors, errors), rtol=1e-9)
    assert found.degrees_of_freedom == 27
    weighted = of(Problem(PARABOLA), np.zeros(3), weighted=True)
    np.testing.assert_allclose(weighted.matrix, np.linalg.inv(POWERS.T @ POWERS), rtol=1e-9)


@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
def test_named_parameters_in_unlike_units_agree_with_scipy(boxed):
    def curve(t, size, rate, library=np):
        return size * library.exp(1e6 * rate * t)

    def residuals(p):
        return curve(TIMES, p["size"], p["rate"], np if boxed else jnp) - 1e9 * SEEN

    problem = Problem(sum_of_squares(black_box(residuals) if boxed else residuals))
    found = of(problem, {"size": 1e9, "rate": 1e-7})
    truth = np.diag(scipy.optimize.curve_fit(curve, TIMES, 1e9 * SEEN, [1e9, 1e-7])[1]) ** 0.5
    np.testing.assert_allclose([found.errors["size"], found.errors["rate"]], truth, rtol=1e-3)
    table = str(found)
    assert "x['rate']" in table and "%)" in table and "-0.9" in table.splitlines()[-1]


@pytest.mark.parametrize("method", [None, jsqp.InteriorPoint()], ids=["default", "interior"])
def test_only_the_active_constraints_and_bounds_hold_the_parameters(method):
    rules = [jsqp.eq(lambda p: p[0] + p[1], -0.4), jsqp.le(lambda p: p @ p, 50)]
    found = of(Problem(PARABOLA, rules, ([-9, -9, -9], [9, 9, 1.5])), np.zeros(3), method)
    column, rest = POWERS[:, :1] - POWERS[:, 1:2], SEEN - POWERS @ [0, -0.4, 1.5]
    truth = linear(column, rest) * np.outer([1, -1, 0], [1, -1, 0])
    np.testing.assert_allclose(found.matrix, truth, rtol=1e-5)
    assert found.errors[2] == 0 and "held by a limit" in str(found)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("likelihood", [False, True], ids=["squares", "likelihood"])
def test_what_the_data_do_not_determine_has_an_infinite_error(dtype, likelihood):
    def residuals(p):
        return dtype(POWERS) @ jnp.stack([p[0] * p[1], p[2], p[3]]) - dtype(SEEN) + 0 * p[4]

    objective = sum_of_squares(residuals)
    problem = Problem((lambda p: objective(p) / 2) if likelihood else objective)
    found = of(problem, dtype([1, 2, 1, 1, 1]), weighted=True)
    known = np.diag(np.linalg.inv(POWERS.T @ POWERS))[1:] ** 0.5
    np.testing.assert_allclose(found.errors, [np.inf, np.inf, *known, np.inf], rtol=1e-2)
    assert found.correlation[0, 1] < -0.999 and "not determined" in str(found)


def test_a_cubic_in_years_keeps_its_finite_errors():
    """Its leading coefficient is that of the same fit in centred time."""
    years = 1990 + 8 * TIMES
    found = of(Problem(sum_of_squares(lambda p: np.vander(years, 4) @ p - SEEN)), np.zeros(4))
    truth = linear(np.vander(years - years.mean(), 4), SEEN)[0, 0] ** 0.5
    np.testing.assert_allclose(found.errors[0], truth, rtol=1e-5)


@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
def test_a_likelihood_on_the_simplex_has_the_multinomial_covariance(boxed):
    counts = np.array([20.0, 30, 50])
    surprise = black_box(lambda p: -counts @ np.log(p)) if boxed else lambda p: -counts @ jnp.log(p)
    found, shares = (
        of(Problem(surprise, jsqp.eq(jnp.sum, 1), (0.01, 1)), np.ones(3) / 3),
        counts / 100,
    )
    truth = (np.diag(shares) - np.outer(shares, shares)) / 100
    np.testing.assert_allclose(found.matrix, truth, rtol=1e-3)


@pytest.mark.slow
def test_a_robust_fit_scatters_as_its_errors_say():
    rng, fits, errors = np.random.default_rng(0), [], []
    matrix = np.vander(np.linspace(0, 1, 200), 2)
    problem = Problem(sum_of_squares(lambda p, seen: matrix @ p - seen, "huber", 1.0))
    for _ in range(100):
        own = problem.replace(args=(rng.standard_t(2, size=200),))
        found = of(own, np.zeros(2))
        fits.append(found.x), errors.append(found.errors)
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(fits, axis=0), rtol=0.2)


@pytest.mark.parametrize("decimals", [4, 6])
def test_a_black_box_that_rounds_its_results(decimals):
    rounded = black_box(lambda p: (POWERS @ p).round(decimals) - SEEN)
    found = of(Problem(sum_of_squares(rounded)), np.ones(3))
    np.testing.assert_allclose(found.errors, np.diag(linear(POWERS, SEEN)) ** 0.5, rtol=0.03)


def test_parameters_with_leaves_that_are_not_numbers_are_printed():
    problem = Problem(sum_of_squares(lambda p: p["link"](POWERS @ p["weights"]) - SEEN))
    assert "x['weights'][2]" in str(of(problem, {"link": jnp.negative, "weights": np.ones(3)}))


def test_a_soft_constraint_that_gives_way_holds_nothing():
    soft = jsqp.soft(jsqp.le(lambda p: p[2], 1.0), 1e-3)
    found = of(Problem(PARABOLA, soft), np.zeros(3), weighted=True)
    np.testing.assert_allclose(found.matrix, np.linalg.inv(POWERS.T @ POWERS), rtol=1e-7)


def test_a_failed_solve_and_misuse():
    problem = Problem(sum_of_squares(lambda p: jnp.exp(p) - 5))
    found = covariance(problem, solve(problem, np.zeros(2), max_steps=1))
    assert np.isnan(found.errors).all() and "did not succeed" in str(found)
    with pytest.raises(TypeError, match="takes the result of `solve`"):
        covariance(problem, np.zeros(2))


@pytest.mark.slow
def test_errors_have_derivatives_through_the_data_and_the_constraints():
    def error(stretch):
        residuals = sum_of_squares(lambda p: jnp.polyval(p, stretch * TIMES) - SEEN)
        problem = Problem(residuals, jsqp.eq(lambda p: stretch * p[0] * p[2], 0.9))
        return covariance(problem, solve(problem, np.ones(3), tol=1e-11)).errors[1]

    truth = (error(1.1001) - error(1.0999)) / 2e-4
    np.testing.assert_allclose(jax.grad(error)(1.1), truth, rtol=1e-4)
