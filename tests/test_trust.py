"""Success can be trusted: in any units, on kinks and corners, and with noise."""

import math
import zlib

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import METHODS, WORKED, square

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, Verdict, between, black_box, certify, eq, ge, le, solve
from jaxopt_sqp.control import ControlProblem
from jaxopt_sqp.scipy import minimize

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def in_units(example):
    """A problem whose args are the units of the variables and of the functions, and a shift."""

    def objective(z, units, factors, shift):
        return factors[0] * (example.objective(units * z) + shift)

    def rows(z, units, factors, _):
        return factors[1:] * jnp.stack([f(units * z) for f, _, _ in example.constraints])

    def restate(rng):
        limits = np.array([limit for _, *limit in example.constraints], float).T
        units, factors = (
            10 ** rng.uniform(-6, 6, n) for n in (len(example.x), 1 + limits.shape[1])
        )
        bounds = tuple(np.array(bound) / units for bound in example.bounds)
        constraints = between(rows, *(limits * factors[1:]))
        problem = Problem(objective, constraints, bounds, (units, factors, 10 ** rng.uniform(0, 4)))
        return problem, np.array(example.start) / units, units

    return restate


# Each has one KKT point, since units may change which of several a method reaches.
NAMES = ["parabola", "ellipsoid", "cut disk", "half disk", "truss", "rosenbrock in a disk"]
RESTATED = {name: in_units(WORKED[name]) for name in NAMES}


@every_method
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_units_and_shifts_change_neither_the_verdict_nor_the_point(method, seed):
    rng, wrong = np.random.default_rng(seed), {}
    for name, restate in RESTATED.items():
        problem, start, units = restate(rng)
        solution = solve(problem, start, method, execution="stepwise")
        if not (solution.success and np.allclose(units * solution.x, WORKED[name].x, 1e-4, 1e-4)):
            wrong[name] = Status(int(solution.status)).name, units * solution.x
    assert wrong == {}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_certify_in_any_units(name):
    rng = np.random.default_rng(0)
    for _ in range(4):
        problem, start, _ = RESTATED[name](rng)
        x = solve(problem, start).x
        assert certify(problem, x).verdict == Verdict.MINIMUM
        assert certify(problem, x * 1.01).verdict >= Verdict.NOT_STATIONARY


def bell(p):
    return p[0] * jnp.exp(-(((jnp.linspace(0, 1, 40) - p[1]) / p[2]) ** 2))


FAULTS = {
    "a stiff variable": (
        Problem(lambda x: (x[0] - 1) ** 2 + 1e20 * x[1] ** 2, bounds=(0, None)),
        [3.0, 0.0],
        [1, 0],
    ),
    "a steep variable held by a constraint": (
        Problem(lambda x: jnp.cosh(x[0] - 1) + 1e10 * x[1], ge(lambda x: x[1], 1)),
        [3.0, 2.0],
        [1, 1],
    ),
    "megohms and nanofarads": (
        Problem(lambda x: 1e-6 * x[0] + 4e9 * x[1], eq(lambda x: x[0] * x[1], 1e-3), (0, None)),
        [1e5, 1e-9],
        [2e6, 5e-10],
    ),
    "a tiny amplitude": (
        Problem(lambda p: ((bell(p) - bell([3e-9, 0.5, 0.2])) ** 2).sum(), bounds=(0, None)),
        [5e-9, 0.7, 0.4],
        [3e-9, 0.5, 0.2],
    ),
    "far from a start of zero": (
        Problem(lambda x: jnp.cosh(1e-7 * x[0] - 1) + jnp.cosh(1e7 * x[1] - 1)),
        [0.0, 0.0],
        [1e7, 1e-7],
    ),
    "a norm at zero": (
        Problem(lambda x: -x.sum(), le(jnp.linalg.norm, 1)),
        [0.0, 0.0],
        [0.5**0.5] * 2,
    ),
    "a corner of complementarity": (
        Problem(
            lambda v: v[0] ** 2 + (v[1] - 1) ** 2,
            [ge(lambda v: 3 * v[0] - 1), eq(lambda v: (3 * v[0] - 1) * v[1])],
            ([None, 0], None),
        ),
        [0.0, 0.0],
        [1 / 3, 1],
    ),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("model", [None, jsqp.BFGS()], ids=["exact", "BFGS"])
def test_faults_that_users_report(name, model):
    problem, start, x = FAULTS[name]
    solution = solve(problem, start, jsqp.SQP(model))
    assert solution.success
    np.testing.assert_allclose(solution.x, x, rtol=1e-4, atol=1e-18)


# What a method cannot solve, with how it must end instead.
BEYOND = {
    (jsqp.GRG, "a corner of complementarity"): Status.STALLED,
    (jsqp.GradientProjection, "a corner of complementarity"): Status.STALLED,
    (jsqp.FeasibleDirections, "a stiff variable"): Status.MAX_STEPS,
}
CURVED_EQUALITIES = "megohms and nanofarads", "a corner of complementarity"


@every_method
@pytest.mark.slow
def test_every_method_solves_them_or_says_that_it_has_not(method):
    for name, (problem, start, x) in FAULTS.items():
        if isinstance(method, jsqp.FeasibleDirections) and name in CURVED_EQUALITIES:
            with pytest.raises(ValueError, match="nonlinear equality"):
                solve(problem, start, method)
            continue
        solution = solve(problem, start, method, max_steps=150, execution="stepwise")
        assert solution.status == BEYOND.get((type(method), name), Status.SOLVED), name
        assert solution.success == np.allclose(solution.x, x, 1e-3, 1e-12), name


@every_method
@pytest.mark.parametrize("start", [[0.0, 0.0], [0.5, 0.5]])
def test_complementarity_ends_on_a_branch_or_claims_nothing(method, start):
    """Two of the feasible methods cannot leave the corner, where the value is 2."""
    trapped = isinstance(method, jsqp.GradientProjection) and start == [0, 0]
    trapped |= isinstance(method, jsqp.FeasibleDirections)
    rule = le if isinstance(method, jsqp.FeasibleDirections) else eq
    problem = Problem(lambda x: square(x - 1), rule(lambda x: x[0] * x[1]), (0, None))
    solution = solve(problem, start, method, max_steps=150, execution="stepwise")
    assert solution.status == (Status.STALLED if trapped else Status.SOLVED)
    assert solution.success == np.isclose(solution.value, 1)


def test_a_variable_whose_forces_are_only_rounding():
    """A lossless line to a bus without load carries nothing, so that bus's voltage is free."""

    def balances(x):
        flow = x[1] * jnp.sin(x[2] - 0.1)
        return jnp.array([x[0] - flow - 1, flow + 1e-17 * x[1] ** 2])

    certificate = certify(Problem(lambda x: x[0] ** 2, eq(balances)), np.array([1, 0.9, 0.1]))
    assert certificate.verdict < Verdict.NOT_STATIONARY


def test_a_force_that_a_constraint_balances_does_not_shorten_the_steps():
    problem = Problem(lambda x: 10 * x[0] + jnp.cos(x[1]), eq(lambda x: x[0]))
    method = jsqp.SQP()
    state = method.init(problem, [0.0, 1.0])
    for _ in range(2):
        state, info = method.step(problem, state)
    assert info.step_norm > 1 and np.isclose(solve(problem, [0.0, 1.0]).value, -1)


def test_a_species_that_ends_twenty_powers_of_ten_down():
    energy = lambda n: n @ (jnp.array([0, 1, 50.0]) + jnp.log(n))  # noqa: E731
    solution = solve(Problem(energy, eq(jnp.sum, 1), (1e-20, None)), np.ones(3))
    assert solution.success and np.isclose(solution.value, -math.log(1 + 1 / math.e))


@pytest.mark.slow
def test_quasi_newton_steps_keep_a_rope_near_its_length():
    pieces = lambda y: jnp.sqrt((10 / 39) ** 2 + jnp.diff(y) ** 2)  # noqa: E731
    ends = eq(lambda y: jnp.array([y[0] - 1, y[-1] - 1, pieces(y).sum() - 12]))
    problem = Problem(lambda y: y[:-1] @ pieces(y), ends)
    found = solve(problem, np.ones(40), jsqp.SQP(jsqp.BFGS()), history=True)
    assert found.success and found.history.violation.max() < 100
    np.testing.assert_allclose(found.value, solve(problem, np.ones(40)).value, rtol=1e-6)


def test_derivatives_and_history_are_in_the_users_units():
    def cheapest(product):
        problem = FAULTS["megohms and nanofarads"][0].replace(
            constraints=eq(lambda x: x[0] * x[1], product)
        )
        solution = solve(problem, [1e5, 1e-9], history=True, max_steps=50)
        return solution.x, solution.history.x

    slopes, history = jax.jacfwd(cheapest, has_aux=True)(1e-3)
    np.testing.assert_allclose(slopes, np.array([2e6, 5e-10]) / 2e-3, rtol=1e-6)
    np.testing.assert_allclose(history[np.array([0, -1])], [[1e5, 1e-9], [2e6, 5e-10]], rtol=1e-6)


def test_control_with_states_in_other_units():
    def plan(units):
        def dynamics(z, force):
            state = units * z
            return (state + 0.3 * jnp.array([state[1], force - jnp.sin(state[0])])) / units

        problem = ControlProblem(
            dynamics,
            lambda z, force: square(units * z) + force**2,
            np.array([1, 0.5]) / units,
            6,
            input_bounds=(-0.5, 0.5),
        )
        solution = solve(problem, problem.rollout(np.zeros(6)))
        assert solution.success
        return solution.x.states * units[None]

    np.testing.assert_allclose(plan(np.array([1e-5, 1e6])), plan(np.ones(2)), atol=1e-6)


RNG = np.random.default_rng(0)
DATA, TARGET, HELD = RNG.normal(size=(16, 8)), RNG.normal(size=16), np.full(8, 1 / 8)


def misfit(x):
    return ((DATA @ x - TARGET) ** 2).sum()


def split_in_two(objective, start, limit, rules=()):
    """The least value by SciPy, with x − start as the difference of two positive vectors."""
    rules = [{"type": "ineq", "fun": lambda v: limit - v.sum()}, *rules]
    function = lambda v: objective(start + v[:8] - v[8:], v.sum())  # noqa: E731
    options = {"method": "SLSQP", "bounds": [(0, None)] * 16, "constraints": rules, "tol": 1e-13}
    return scipy.optimize.minimize(function, np.zeros(16), **options).fun


@pytest.mark.parametrize("library", [jnp, np], ids=["autodiff", "differences"])
@pytest.mark.slow
def test_a_limit_on_turnover_and_a_lasso(library):
    rules = [
        {"type": "eq", "fun": lambda w: library.sum(w) - 1},
        {"type": "ineq", "fun": lambda w: 0.3 - library.abs(w - HELD).sum()},
    ]
    turnover = minimize(lambda w: library.asarray(misfit(w)), HELD, constraints=rules)
    lasso = minimize(lambda x: misfit(x) + 6 * library.abs(x).sum(), np.ones(8))
    balanced = [{"type": "eq", "fun": lambda v: v[:8].sum() - v[8:].sum()}]
    assert turnover.success and lasso.success and (lasso.nhev > 0) == (library is jnp)
    expected = (
        split_in_two(lambda w, _: misfit(w), HELD, 0.3, balanced),
        split_in_two(lambda x, total: misfit(x) + 6 * total, 0, 1e3),
    )
    np.testing.assert_allclose([turnover.fun, lasso.fun], expected, rtol=1e-6)


@pytest.mark.compiled
@pytest.mark.slow
def test_a_batch_with_minima_on_and_off_a_kink():
    def shrunk(target):
        solution = solve(Problem(lambda x: square(x - target) / 2 + jnp.abs(x).sum()), jnp.ones(2))
        return solution.x, solution.success

    x, success = jax.jit(jax.vmap(shrunk))(jnp.array([[3.0, 0.4], [3.0, -2.0], [0.2, -0.7]]))
    assert success.all()
    np.testing.assert_allclose(x, [[2, 0], [2, -1], [0, 0]], atol=1e-5)


def test_the_tip_of_a_cone_and_the_advice_where_a_kink_is_not_followed():
    problem = Problem(lambda x: jnp.linalg.norm(x - 0.3) + x[0] / 2)
    solution = solve(problem, [1.0, 2.0])
    assert solution.success and np.allclose(solution.x, 0.3) and solution.accuracy > 1e-8
    assert "kink" in Status.STALLED.message and "-t <= u <= t" in Status.STALLED.message


def test_a_kink_beside_where_the_objective_is_not_defined():
    problem = Problem(lambda x: 3 * jnp.abs(x[0] - x[1]) + x.sum() - 1e-3 * jnp.log(x[0]))
    solution = solve(problem, [1.0, 2.0])
    assert solution.success and np.allclose(solution.x, 5e-4, rtol=1e-3)


def test_a_kink_that_fades_on_the_way_to_a_smooth_minimum():
    def valley(x):
        kink = 8 * jnp.abs(x[0] ** 2 - x[1]) * jnp.maximum(0.5 - x[0], 0) ** 2
        return kink + (1 - x[0]) ** 2 + 0.1 * (x[1] - 1) ** 2

    solution = solve(Problem(valley), [-1.0, 2.0])
    assert solution.success and np.allclose(solution.x, 1)


def test_smooth_problems_carry_no_code_for_kinks():
    def loops(function):
        return (
            jax.jit(lambda x: solve(Problem(function), x).x)
            .lower(jnp.ones(2))
            .as_text()
            .count("stablehlo.while")
        )

    assert loops(square) < loops(lambda x: jnp.abs(x).sum())


def test_differences_suit_a_small_variable():
    result = minimize(lambda x: np.log(x[0]) + 2e-6 / x[0], [1e-5], bounds=[(1e-12, 1)])
    assert result.success and np.isclose(result.x[0], 2e-6, rtol=1e-5, atol=0)


def scattered(value, x):
    return value * (1 + 1e-6 * np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1))


@pytest.mark.parametrize(
    "blur", [scattered, lambda value, _: float(f"{value:.5e}")], ids=["noise", "digits"]
)
def test_a_simulation_good_to_six_digits(blur):
    example = WORKED["parabola"]
    rule = ge(black_box(lambda x: blur(example.constraints[0][0](x) + 1, x)), 1)
    solution = solve(
        Problem(black_box(lambda x: blur(example.objective(x), x)), rule), example.start
    )
    assert solution.success and 1e-5 < solution.accuracy < 1e-2 and "accuracy" in str(solution)
    np.testing.assert_allclose(solution.x, example.x, atol=3 * solution.accuracy)


def test_noise_that_has_died_down_excuses_nothing():
    """At the cusp of Hock and Schittkowski's problem 13, a huge multiplier magnifies the noise."""
    objective = black_box(lambda x: scattered((x[0] - 2) ** 2 + x[1] ** 2, x))
    rule = ge(black_box(lambda x: scattered((1 - x[0]) ** 3 - x[1], x)))
    solution = solve(Problem(objective, rule, (0, None)), [0.0, 0.0])
    np.testing.assert_allclose(solution.value, 1, atol=5e-3)


def test_a_flat_point_is_not_taken_for_a_kink():
    solution = solve(Problem(lambda x: jnp.abs(x[0]) ** 3 + x[1] ** 4), [1.0, 2.0], tol=1e-14)
    assert solution.success and solution.accuracy == 1e-14


@pytest.mark.parametrize("seed", range(5))
def test_a_close_fit_whose_residuals_cancel_large_terms(seed):
    powers = np.vander(np.linspace(1, 2, 30), 5)
    data = powers @ np.full(5, 100.0) + 1e-2 * np.random.default_rng(seed).normal(size=30)
    solution = solve(Problem(lambda x: ((powers @ x - data) ** 2).sum()), np.ones(5))
    assert solution.success
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(powers, data)[0], rtol=1e-6)


@pytest.mark.parametrize(
    "gradient", [None, lambda x, target: 2 * (x - target)], ids=["none", "given"]
)
@pytest.mark.slow
def test_derivatives_of_a_black_box_solution(gradient):
    """The nearest point of a disk of radius r to t is r·t/|t|."""
    box = black_box(lambda x, target: square(x - target), gradient)

    def nearest(target, squared_radius):
        rule = le(black_box(lambda x, _: x @ x, shape=()), squared_radius)
        return solve(Problem(box, rule, args=(target,)), jnp.zeros(2)).x

    by_target, by_limit = jax.jacrev(nearest, (0, 1))(jnp.array([3.0, 4.0]), 1.0)
    np.testing.assert_allclose(by_target, [[0.128, -0.096], [-0.096, 0.072]], atol=1e-5)
    np.testing.assert_allclose(by_limit, [0.3, 0.4], atol=1e-5)


@pytest.mark.slow
def test_a_module_as_the_variable():
    model = equinox.nn.MLP(1, 1, 1, 0, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 9)[:, None]
    problem = Problem(
        lambda net: ((jax.vmap(net)(inputs) - 2 * inputs) ** 2).sum(),
        eq(lambda net: net(jnp.zeros(1))),
        (-5, 5),
    )
    solution = solve(problem, model)
    assert solution.success and solution.x.activation is jnp.tanh
    assert (
        certify(problem, solution).verdict == Verdict.MINIMUM
        and solve(problem, solution).steps <= 1
    )
    method = jsqp.SQP()
    assert method.step(problem, method.init(problem, model))[0].x.activation is jnp.tanh
    compiled = equinox.filter_jit(lambda net: solve(problem, net).x)(model)
    np.testing.assert_allclose(
        [solution.x.layers[0].weight, compiled.layers[0].weight], 2, rtol=1e-6
    )


SINGULAR = {
    "no value": lambda p: p @ jnp.log(p),
    "no gradient": lambda p: -jax.scipy.special.entr(p).sum(),
}


@pytest.mark.parametrize("method", ["SQP", "TrustRegionSQP"])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_bound_does_not_make_the_steps_crawl(name, method):
    """The least share is about 1e-6, and each step gains a digit on it."""
    scores = 3 * np.random.default_rng(1).normal(size=20)
    problem = Problem(lambda p: SINGULAR[name](p) - scores @ p, eq(jnp.sum, 1), (0, None))
    solution = solve(problem, np.full(20, 0.05), METHODS[method])
    np.testing.assert_allclose(solution.x, jax.nn.softmax(scores), rtol=1e-5)
    assert solution.success and solution.steps <= 12


def test_steps_along_negative_curvature_more_than_double():
    """Doubling the distance from the top would take twenty steps."""
    solution = solve(Problem(lambda x: jnp.cos(x).sum() + x[1] ** 2), [1e-6, 1e-6])
    np.testing.assert_allclose(np.cos(solution.x), [-1, 1])
    assert solution.success and solution.steps <= 10


@pytest.mark.slow
def test_degenerate_linear_programs_whose_entries_span_seven_digits():
    """Each has a feasible vertex of the box, at which many rows are on their limits."""
    rng = np.random.default_rng(0)

    def cost(x, slope, _):
        return slope @ x

    def rows(x, _, matrix):
        return matrix @ x

    for _ in range(150):
        matrix = rng.integers(-1, 2, (4, 5)) * 10.0 ** rng.integers(-5, 3, (4, 5))
        slope, (vertex, start) = rng.integers(-1, 2, 5) * 1.0, rng.integers(0, 2, (2, 5)) * 1.0
        limits = matrix @ vertex - rng.integers(0, 2, 4), matrix @ vertex + rng.integers(0, 2, 4)
        solution = solve(Problem(cost, between(rows, *limits), (0, 1), (slope, matrix)), start)
        assert solution.success and solution.value <= slope @ vertex + 1e-6
