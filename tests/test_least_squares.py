"""Sums of squares reach the minima that closed forms, publications and SciPy give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import METHODS, slow_but_for

import jaxopt_sqp as jsqp
from jaxopt_sqp import GaussNewton, Problem, Status, black_box, solve, sum_of_squares

TIMES = np.linspace(0, 5, 40)
SEEN = 3 * np.exp(-TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
OUTLIERS = SEEN + 3 * (np.arange(40) % 7 == 3)
START = np.array([1.0, 2.0, 0.1])
LOSSES = "linear", "soft_l1", "huber", "cauchy", "arctan"
MARQUARDT = jsqp.TrustRegionSQP(GaussNewton(), region="ellipsoid")


def decay(p, seen=SEEN, library=jnp):
    return p[0] * library.exp(-p[1] * TIMES) + p[2] - seen


def by_scipy(residuals, start, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residuals, start, "3-point", **tight, **options)


BEST = by_scipy(lambda p: decay(p, library=np), START)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
def test_each_loss_reaches_scipys_minimum(loss, boxed):
    def on_numpy(p, seen):
        return decay(p, seen, np)

    objective = sum_of_squares(black_box(on_numpy) if boxed else decay, loss, 0.2)
    found = solve(Problem(objective, args=(OUTLIERS,)), START)
    truth = by_scipy(on_numpy, BEST.x, loss=loss, f_scale=0.2, args=(OUTLIERS,))
    assert found.success and found.steps < 25
    np.testing.assert_allclose(found.value, 2 * truth.cost, rtol=1e-8)
    np.testing.assert_allclose(found.x, truth.x, rtol=1e-4)


@pytest.mark.parametrize("method", slow_but_for(METHODS, "SQP"))
def test_every_method_takes_it_as_an_objective(method):
    found = solve(Problem(sum_of_squares(decay)), START, method)
    assert found.success
    np.testing.assert_allclose(found.x, BEST.x, rtol=1e-5)


@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
@pytest.mark.parametrize(
    "method",
    [
        None,
        *(
            kind(GaussNewton())
            for kind in (jsqp.SQP, jsqp.TrustRegionSQP, jsqp.InteriorPoint, jsqp.GRG)
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_fit_with_a_curved_constraint_and_a_bound(method, boxed):
    """On the constraint and the bound, one parameter is left, which SciPy fits."""
    residuals = black_box(lambda p: decay(p, library=np)) if boxed else decay
    area = jsqp.eq(lambda p: p[0] / p[1], 2.0)
    problem = Problem(sum_of_squares(residuals), area, ([0, 0.1, 0], [10, 10, 0.4]))
    found = solve(problem, START, method)
    rate = by_scipy(lambda k: decay([2 * k[0], k[0], 0.4], library=np), [1.0]).x[0]
    assert found.success
    np.testing.assert_allclose(found.x, [2 * rate, rate, 0.4], rtol=1e-5)


@pytest.mark.parametrize(
    ("first", "span", "degree", "dtype"),
    [(1990, 30, 3, np.float64), (2.46e6, 300, 2, np.float64), (1990, 40, 2, np.float32)],
)
def test_a_trend_whose_normal_equations_are_singular(first, span, degree, dtype):
    rng, shares = np.random.default_rng(1), np.linspace(-1, 1, 40)
    centred = np.vander(shares, degree + 1)
    seen = centred @ rng.uniform(10, 50, degree + 1) + 300 + rng.normal(size=40)
    powers = np.vander(first + span * (shares + 1) / 2, degree + 1)
    assert np.linalg.cond(powers / abs(powers).max(axis=0)) ** 2 > 1 / np.finfo(dtype).eps
    trend = Problem(sum_of_squares(lambda p, a, b: a @ p - b), args=(dtype(powers), dtype(seen)))
    found = solve(trend, np.zeros(degree + 1, dtype))
    reached = ((powers @ np.float64(found.x) - seen) ** 2).sum()
    assert found.success
    assert reached < np.linalg.lstsq(centred, seen)[1][0] * (
        1.02 if dtype is np.float32 else 1.0001
    )


def brown_and_dennis(x, library):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def jennrich_and_sampson(x, library):
    i = np.arange(1, 11)
    return 2 + 2 * i - library.exp(i * x[0]) - library.exp(i * x[1])


@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
@pytest.mark.parametrize(
    ("residuals", "start", "least"),
    [(brown_and_dennis, [25.0, 5, -5, -1], 85822.2), (jennrich_and_sampson, [0.3, 0.4], 124.362)],
)
def test_large_residuals_do_not_make_it_crawl(residuals, start, least, boxed):
    """The values are those of Moré, Garbow and Hillstrom (1981)."""
    own = black_box(lambda x: residuals(x, np)) if boxed else lambda x: residuals(x, jnp)
    found = solve(Problem(sum_of_squares(own)), start, MARQUARDT)
    assert found.success and found.steps < 35
    np.testing.assert_allclose(found.value, least, rtol=1e-5)


def test_a_narrow_curved_valley_is_followed_to_its_end():
    """The model of NIST's Bennett5, whose data here lie on it exactly but for one wave."""
    x = np.linspace(7.4, 12.3, 154)

    def curve(b):
        return b[0] * (b[1] + x) ** (-1 / b[2])

    truth = np.array([-2523.5, 46.74, 0.932])
    slopes, wave = np.asarray(jax.jacfwd(curve)(truth)), 2e-3 * np.sin(40 * x)
    basis = np.linalg.qr(slopes)[0]
    seen = curve(truth) + wave - basis @ (basis.T @ wave)
    problem = Problem(sum_of_squares(lambda b: curve(b) - seen))
    for start in [-2000.0, 50, 0.8], [-1500.0, 45, 0.85], [-2400.0, 30, 0.7]:
        found = solve(problem, start)
        assert found.success and found.steps < 200
        np.testing.assert_allclose(found.x, truth, rtol=1e-4)


@pytest.mark.parametrize("start", [[0.0, 0, 1, 0], [1.0, 2, 2, 0]])
def test_a_saddle_at_the_start_and_a_redundant_parameter(start):
    found = solve(Problem(sum_of_squares(lambda p: decay([p[0] * p[1], p[2], p[3]]))), start)
    assert found.success
    np.testing.assert_allclose(found.value, 2 * BEST.cost, rtol=1e-8)


def test_the_first_steps_stay_near_the_size_of_the_start():
    """The second rate hardly matters at the start, so its Gauss-Newton step is huge."""
    tried = []

    def residuals(k):
        tried.append(k.max())
        return np.exp(-1e4 * k[0] * TIMES) + np.exp(-1e4 * k[1] * (TIMES + 1)) - seen

    seen = np.exp(-3 * TIMES) + np.exp(-0.5 * (TIMES + 1))
    found = solve(Problem(sum_of_squares(black_box(residuals)), bounds=(0, None)), [1e-3, 1e-3])
    assert found.success and found.value < 1e-12 and max(tried) < 0.1


@pytest.mark.parametrize("boxed", [False, True], ids=["jax", "black box"])
@pytest.mark.parametrize(("unit", "dtype"), [(1e-12, np.float64), (1e-6, np.float32)])
def test_tiny_data_from_a_start_of_ones(unit, dtype, boxed):
    residuals = black_box(lambda p, seen: decay(p, seen, np)) if boxed else decay
    found = solve(Problem(sum_of_squares(residuals), args=(unit * SEEN,)), np.ones(3, dtype))
    assert found.success
    np.testing.assert_allclose(found.x, BEST.x * np.array([unit, 1, unit]), rtol=3e-3)


@pytest.mark.parametrize("floor", [0.1, 1e-18])
def test_differences_follow_a_tiny_start(floor):
    """The time constant is a microsecond. A floor that starts at 1e-18 stands for zero."""
    residuals = black_box(lambda p: decay([p[0], 1e-6 / p[1], p[2]], library=np))
    found = solve(Problem(sum_of_squares(residuals), bounds=(0, None)), [1, 2e-6, floor])
    assert found.success
    np.testing.assert_allclose(found.x, [BEST.x[0], 1e-6 / BEST.x[1], BEST.x[2]], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_no_peak_is_lost_on_a_bound(seed):
    axis, rng = np.linspace(0, 100, 300), np.random.default_rng(seed)

    def spectrum(p):
        return (
            jnp.exp(-(((axis[:, None] - p[None, 6:12]) / p[None, 12:18]) ** 2) / 2) @ p[:6] + p[18]
        )

    truth = np.r_[rng.uniform(0.2, 3, 6), np.linspace(10, 90, 6), rng.uniform(2, 5, 6), 0.2]
    start = np.r_[np.ones(6), truth[6:12] + rng.uniform(-2, 2, 6), np.full(6, 3), 0]
    bounds = (
        np.repeat([0, 0, 0.3, -np.inf], [6, 6, 6, 1]),
        np.repeat([np.inf, 100, 15, np.inf], [6, 6, 6, 1]),
    )
    problem = Problem(
        sum_of_squares(lambda p, seen: spectrum(p) - seen), bounds=bounds, args=(spectrum(truth),)
    )
    np.testing.assert_allclose(solve(problem, start).x, truth, rtol=1e-5)


def test_a_fit_runs_with_jit_disabled():
    with jax.disable_jit():
        np.testing.assert_allclose(
            solve(Problem(sum_of_squares(decay)), START).x, BEST.x, rtol=1e-6
        )


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_complex_residuals_in_a_pytree_count_by_their_modulus(loss):
    seen = 2 / (1 + 3j * TIMES) + (OUTLIERS - SEEN) * (0.1 + 0.2j) + 0.01 * np.cos(9 * TIMES)

    def residuals(p):
        return {"spectrum": p["r"] / (1 + 1j * TIMES * p["tau"]) - seen, "prior": 0.1 * p["r"]}

    def moduli(p):
        return np.append(abs(p[0] / (1 + 1j * TIMES * p[1]) - seen), 0.1 * p[0])

    found = solve(Problem(sum_of_squares(residuals, loss, 0.1)), {"r": 1.0, "tau": 1.0})
    truth = by_scipy(moduli, [2.0, 3.0], loss=loss, f_scale=0.1)
    assert found.success and found.steps < 15
    np.testing.assert_allclose([found.x["r"], found.x["tau"]], truth.x, rtol=1e-4)


def test_a_kink_in_the_model_and_a_soft_constraint():
    seen = 2 * np.maximum(3 - TIMES, 0) + 1
    hinge = sum_of_squares(lambda p: p[0] * jnp.maximum(p[1] - TIMES, 0) + p[2] - seen)
    np.testing.assert_allclose(solve(Problem(hinge), START).x, [2, 3, 1], rtol=1e-6)
    # The price of 1 balances the slope 2·(2 − x) at x = 1.5.
    soft = jsqp.soft(jsqp.le(lambda x: x, 1), 1.0)
    found = solve(Problem(sum_of_squares(lambda x: x - 2), soft), 0.0)
    np.testing.assert_allclose([found.x, found.value], [1.5, 0.75], rtol=1e-7)


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_a_sparse_jacobian_is_found(loss, capsys):
    """The residuals are those of Broyden's tridiagonal system, each stated twice with an error."""
    size = 3000

    def system(x):
        return (3 - 2 * x) * x - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1)) + 1

    objective = sum_of_squares(lambda x: [system(x) - 0.1, system(x) + 0.1], loss, 0.5)
    found = solve(Problem(objective), -np.ones(size), verbose=True)
    assert "GaussNewton, sparse" in capsys.readouterr().out and found.success and found.steps < 12
    np.testing.assert_allclose(system(found.x), 0, atol=1e-6)


def test_many_dense_parameters_with_bounds():
    rng = np.random.default_rng(0)
    matrix, seen = rng.normal(size=(400, 120)), rng.normal(size=400)
    found = solve(
        Problem(sum_of_squares(lambda x: matrix @ x - seen), bounds=(0, None)), np.ones(120)
    )
    np.testing.assert_allclose(found.x, scipy.optimize.nnls(matrix, seen)[0], atol=1e-8)


def test_bad_residuals_get_an_error_or_a_status():
    with pytest.raises(ValueError, match="no residuals"):
        solve(Problem(sum_of_squares(lambda x: x[:0])), START)
    with pytest.raises(TypeError, match="residual function returned None"):
        solve(Problem(sum_of_squares(lambda x: None)), START)
    with pytest.raises(ValueError, match="`loss` must be one of"):
        sum_of_squares(decay, "l1")
    with pytest.raises(ValueError, match="one positive number"):
        sum_of_squares(decay, "huber", 0.0)
    with pytest.raises(TypeError, match="takes the function"):
        sum_of_squares(SEEN)
    with pytest.raises(ValueError, match="State the objective as `sum_of_squares"):
        solve(Problem(lambda x: x @ x), START, MARQUARDT)
    missing = Problem(sum_of_squares(decay), args=(np.where(TIMES > 4, np.nan, SEEN),))
    assert solve(missing, START).status == Status.NON_FINITE


def test_fewer_residuals_than_parameters_give_a_minimum_with_infinite_errors():
    problem = Problem(sum_of_squares(lambda x: x @ x - 2))
    found = solve(problem, START)
    assert found.success and abs(found.x @ found.x - 2) < 1e-8
    assert np.isinf(jsqp.covariance(problem, found).errors).all()


def test_derivatives_of_the_solution_use_the_exact_hessian():
    def fitted(scale):
        return solve(Problem(sum_of_squares(decay, "soft_l1", scale), args=(OUTLIERS,)), START).x[1]

    def truth(scale):
        return by_scipy(lambda p: decay(p, OUTLIERS, np), BEST.x, loss="soft_l1", f_scale=scale).x[
            1
        ]

    np.testing.assert_allclose(jax.grad(fitted)(0.5), (truth(0.51) - truth(0.49)) / 0.02, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("execution", ["auto", "vectorised"])
def test_a_batch_in_float32_with_errors_and_a_gradient(execution):
    def fit(seen):
        problem = Problem(sum_of_squares(decay), bounds=(0, 10), args=(seen,))
        found = solve(problem, np.float32(START), execution=execution)
        return found.x[0], (found, jsqp.covariance(problem, found).errors)

    with jax.enable_x64(False):
        batch = np.float32([SEEN, 2 * SEEN, np.nan * SEEN])
        slopes, (found, errors) = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(batch)
    assert found.success.tolist() == [True, True, False] and np.isnan(errors[2]).all()
    np.testing.assert_allclose(found.x[:2], [BEST.x, BEST.x * np.array([2, 1, 2])], rtol=1e-3)
    truth = np.sqrt(np.diag(np.linalg.inv(BEST.jac.T @ BEST.jac)) * 2 * BEST.cost / 37)
    np.testing.assert_allclose(errors[0], truth, rtol=1e-2)
    # The amplitude is proportional to the data.
    np.testing.assert_allclose(slopes[0] @ SEEN, BEST.x[0], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constrained", "sparse", "black box", "tall"])
def test_compiled_solves_agree_with_stepwise_ones(kind):
    wide = np.linspace(0, 5, 3000)
    problem, start = {
        "constrained": (
            Problem(sum_of_squares(decay, "cauchy"), jsqp.le(lambda p: p @ p, 9.0)),
            START,
        ),
        "sparse": (
            Problem(sum_of_squares(lambda x: [10 * (x[1:] - x[:-1] ** 2), x - 0.9]), bounds=(0, 2)),
            np.full(300, 0.5),
        ),
        "black box": (
            Problem(sum_of_squares(black_box(lambda p: decay(p, library=np), shape=40))),
            START,
        ),
        "tall": (
            Problem(sum_of_squares(lambda p: jnp.polyval(p, wide) ** 2 - np.exp(wide))),
            START,
        ),
    }[kind]
    stepwise, compiled = solve(problem, start), jax.jit(lambda x: solve(problem, x))(start)
    assert stepwise.success and compiled.success
    np.testing.assert_allclose(compiled.x, stepwise.x, rtol=1e-5, atol=1e-8)
