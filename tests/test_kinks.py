"""Solutions that lie on kinks, and their derivatives, against closed forms and linear programs."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import slow_but_for, squares

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, eq, ge, le, solve
from jaxopt_sqp.control import ControlProblem, per_stage
from jaxopt_sqp.problem import layout
from jaxopt_sqp.traces.table import ShortcutWarning

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
TARGET = np.array([3.0, 0.4, -0.3, 0.2, -2, 2.5])
TIMES = np.linspace(-1, 1, 5)


def shrunk_groups(weight):
    groups = TARGET.reshape(3, 2)
    lengths = np.linalg.norm(groups, axis=1, keepdims=True)
    return (groups * jnp.maximum(1 - weight / lengths, 0)).ravel()


def lengths_of(x):
    return jnp.linalg.norm(x[:6].reshape(3, 2), axis=1)


# For a weight of about one, each has a problem, the size of its x, and the start of its solution.
MODELS = {
    "lasso": (
        lambda w: Problem(lambda x: squares(x - TARGET) / 2 + w * jnp.abs(x).sum()),
        6,
        lambda w: TARGET - jnp.clip(TARGET, -w, w),
    ),
    "group lasso": (
        lambda w: Problem(lambda x: squares(x - TARGET) / 2 + w * lengths_of(x).sum()),
        6,
        shrunk_groups,
    ),
    "cones at their apex": (
        lambda w: Problem(
            lambda x: squares(x[:6] - TARGET) / 2 + w * x[6:].sum(),
            ge(lambda x: x[6:] - lengths_of(x)),
        ),
        9,
        shrunk_groups,
    ),
    "hinge": (
        lambda w: Problem(lambda x: x @ x / 2 + jax.nn.relu(1 - w * x[0] - 2 * x[1])),
        2,
        lambda w: jnp.array([w, 2]) / (w**2 + 4),
    ),
    "minimax": (
        lambda w: Problem(lambda x: jnp.abs(x[0] + x[1] * TIMES - w * TIMES**2 - TIMES).max()),
        2,
        lambda w: jnp.array([w / 2, 1]),
    ),
    "total variation": (
        lambda w: Problem(
            lambda x: squares(x - np.array([0, 0.4, 5, 4.8])) / 2 + w * jnp.abs(jnp.diff(x)).sum()
        ),
        4,
        lambda w: jnp.repeat(jnp.array([0.2 + w / 2, 4.9 - w / 2]), 2),
    ),
}


def check_model(name, dtype, transform=lambda function: function, **options):
    problem, size, truth = MODELS[name]
    expected = jax.jvp(truth, (1.1,), (1.0,))
    along = np.cos(np.arange(len(expected[0])))

    def layer(weight):
        solution = solve(problem(weight), np.ones(size, dtype), **options)
        return solution.x[: len(along)] @ along, solution

    with jax.enable_x64(dtype == np.float64), warnings.catch_warnings(action="error"):
        slope, solution = transform(jax.grad(layer, has_aux=True))(dtype(1.1))
    allowed = 1e-6 if dtype == np.float64 else 2e-3
    assert np.all(solution.success)
    assert abs(np.array(solution.x)[..., : len(along)] - np.array(expected[0])).max() < allowed
    assert abs(slope - expected[1] @ along).max() < 5 * allowed


@both_precisions
@pytest.mark.parametrize("name", slow_but_for({name: name for name in MODELS}, "lasso"))
def test_a_solution_moves_along_its_kinks(name, dtype):
    check_model(name, dtype)


@pytest.mark.parametrize(
    ("name", "execution"), [("cones at their apex", "auto"), ("lasso", "vectorised")]
)
@pytest.mark.compiled
@pytest.mark.slow
def test_the_same_in_a_compiled_batch(name, execution):
    def batched(function):
        return lambda weight: jax.jit(jax.vmap(function))(jnp.full(2, weight))

    check_model(name, np.float32, batched, execution=execution)


@both_precisions
def test_kinks_in_units_that_are_far_apart(dtype):
    def cost(x):
        steep = 1e4 * jnp.abs(x[1] + 1e-4 * x[2] - 2e-4)
        return jnp.abs(x[0] - 1.5e6) / 1e6 + x[0] / 3e6 + steep + (x[2] - 1) ** 2

    with jax.enable_x64(dtype == np.float64):
        solution = solve(Problem(cost), np.array([1e5, 1e-3, 0], dtype))
    assert solution.success
    np.testing.assert_allclose(solution.x, [1.5e6, 1e-4, 1], rtol=1e-2)


@pytest.mark.parametrize("method", [jsqp.SQP(), jsqp.InteriorPoint()], ids=["SQP", "interior"])
def test_a_kink_on_a_bound_makes_no_false_minimum(method):
    """At zero the slope by x[1] is −0.3 inside the bound, and 0.7 beyond it."""

    def cost(x):
        return 5 * jnp.abs(x[0] - 1) + 0.7 * x[1] - x[1].clip(0, 9) + 3 * x[1] ** 2 + x[0]

    solution = solve(Problem(cost, bounds=(0, 9)), np.array([4.0, 2]), method)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 0.05], atol=1e-6)


@pytest.mark.parametrize("method", [jsqp.GRG(), jsqp.GradientProjection()], ids=["GRG", "Rosen"])
def test_a_feasible_method_stays_feasible_and_never_gets_worse(method):
    problem = Problem(lambda x: 3 * jnp.abs(x[0] - 2 * x[1]) - x.sum(), eq(squares, 1))
    solution = solve(problem, np.array([0.6, 0.8]), method, history=True, max_steps=300)
    assert solution.success and np.allclose(solution.x, np.array([2, 1]) / 5**0.5)
    assert solution.history.violation.max() < 1e-8 and np.diff(solution.history.value).max() < 1e-7

    hidden = problem.replace(objective=lambda x: jnp.sort(x * np.array([1, 2]))[-1] - 2 * x.sum())
    solution = solve(hidden, np.array([0.6, 0.8]), method, history=True, max_steps=300)
    assert solution.history.violation.max() < 1e-8 and np.diff(solution.history.value).max() < 1e-7


def test_steps_of_the_users_own_loop_report_the_users_function():
    problem, method = MODELS["lasso"][0](1.0), jsqp.SQP()
    state = method.init(problem, np.ones(6))
    while not state.done:
        state, _ = method.step(problem, state)
        assert np.isclose(state.value, problem.objective(state.x), rtol=1e-12)
    assert state.status == Status.SOLVED and np.allclose(state.x, MODELS["lasso"][2](1.0))


@pytest.mark.parametrize("size", [jnp.linalg.norm, lambda t: jnp.abs(t).max()], ids=["2", "max"])
@pytest.mark.slow
def test_a_constraint_that_holds_only_on_its_kink_under_jit(size):
    problem = Problem(lambda x: squares(x - 1), le(lambda x: size(x[:2]), 0))
    solution = jax.jit(lambda start: solve(problem, start))(np.array([1.0, 2, 3]))
    assert solution.success and np.allclose(solution.x, [0, 0, 1], atol=1e-6)


def test_a_kink_that_is_not_reached_changes_no_step():
    def cost(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    plain, clipped = (
        solve(Problem(f), [-1.2, 1.0]) for f in (cost, lambda x: cost(x.clip(-50, 50)))
    )
    assert clipped.success and clipped.steps == plain.steps and clipped.accuracy == plain.accuracy


def test_a_fault_in_the_search_for_kinks_does_not_end_the_solve(monkeypatch):
    monkeypatch.setattr(layout, "smoothed", None)
    with pytest.warns(ShortcutWarning, match="without a search for kinks"):
        solution = solve(Problem(lambda x: squares(x - 7.25) + jnp.abs(x).sum()), np.ones(5))
    assert solution.success and np.allclose(solution.x, 6.75)


def test_an_empty_gather_beside_a_kink():
    def cost(x):
        return squares(x - 1) + jnp.take(x, np.zeros(0, int)).sum() + 3 * jnp.abs(x).sum()

    solution = solve(Problem(cost), np.ones(3))
    assert solution.success and np.allclose(solution.x, 0)


@pytest.mark.parametrize("size", [jnp.abs, lambda t: jnp.where(t > 0, t, -t)], ids=["abs", "where"])
@pytest.mark.slow
def test_many_rows_beside_a_kink_make_no_square_matrix(size):
    angles = np.linspace(0, 6.28, 100_000)
    rule = le(lambda x: np.c_[np.cos(angles), np.sin(angles)] @ x, 1)
    program = jax.make_jaxpr(lambda x: solve(Problem(lambda x: size(x - 2).sum(), rule), x).x)
    assert "100000,100000" not in str(program(np.zeros(2)))


@pytest.mark.parametrize("shift", [0, 1e5], ids=["on it", "off it"])
@pytest.mark.slow
def test_a_kink_that_couples_too_many_variables_for_a_matrix(shift):
    target = np.linspace(0, 1, 9000)
    problem = Problem(lambda x: squares(x - target) + 5 * jnp.abs(x.sum() + shift))
    solution = solve(problem, np.ones(9000))
    assert solution.success
    np.testing.assert_allclose(solution.x, target - (2.5 if shift else 0.5), atol=1e-4)


@both_precisions
@pytest.mark.slow
def test_a_battery_with_a_table_reaches_the_value_of_its_linear_program(dtype):
    """The program has a variable for each piece of the table at each stage."""
    knots, table = np.linspace(-2, 2, 5), np.array([-2.4, -1.1, 0, 0.92, 1.7])
    prices = 1 + np.sin(np.arange(96) / 7.6) / 2 + np.random.default_rng(0).normal(size=96) / 10
    gains = np.kron(np.tri(96), np.diff(table)) / 4
    stored, least = 1 + table[0] * np.arange(1, 97) / 4, np.eye(96)[-1]
    limits = np.r_[4 - stored, stored - least]
    program = scipy.optimize.linprog(prices.repeat(4), np.r_[gains, -gains], limits, bounds=(0, 1))
    with jax.enable_x64(dtype == np.float64):
        problem = ControlProblem(
            lambda stored, u, _, table: stored + jnp.interp(u, knots, table) / 4,
            lambda _, u, price, table: price * u,
            1.0,
            96,
            terminal_constraints=ge(lambda stored: stored, 1),
            input_bounds=(-2, 2),
            state_bounds=(0, 4),
            args=(per_stage(prices), per_stage(np.tile(table, (96, 1)))),
        )
        solution = solve(problem, problem.rollout(jnp.zeros(96)), execution="stepwise")
    assert solution.success
    expected = program.fun - 2 * prices.sum()
    np.testing.assert_allclose(solution.value, expected, 1e-7 if dtype == np.float64 else 1e-4)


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


@pytest.mark.parametrize(
    "execution", ["stepwise", pytest.param("compiled", marks=pytest.mark.slow)]
)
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


# Each has a problem, a start and the least value. The method lands exactly on a kink, where the
# slope that JAX gives would pass the KKT test or prove a conflict.
TIES = {
    "a clip to the bounds": (Problem(lambda x: 0.7 * x - x.clip(0, 1), bounds=(0, 1)), 0.0, -0.3),
    "a step onto the bound": (
        Problem(lambda x: (x.clip(0, 1) - 0.9) ** 2 + 1.2 * x, bounds=(0, 1)),
        1.0,
        0.72,
    ),
    "a dead relu": (Problem(lambda x: (jax.nn.relu(x) - 1) ** 2, bounds=(0, 5)), 0.0, 0.0),
    "one side falls": (Problem(lambda x: x**2 + x - abs(x)), 0.0, -1.0),
    "a ridge": (Problem(lambda x: jnp.minimum((x - 1) ** 2, (x + 1) ** 2)), 0.0, 0.0),
    "a false conflict": (
        Problem(lambda x: x**2, ge(lambda x: jnp.maximum(x, 0) - 0.7 * x, 1.0), (0, 9)),
        0.0,
        100 / 9,
    ),
}


@pytest.mark.parametrize("method", [None, jsqp.TrustRegionSQP(), jsqp.GRG()], ids=repr)
@pytest.mark.parametrize("name", TIES)
def test_the_slope_exactly_on_a_kink_gives_no_verdict(name, method):
    problem, start, least = TIES[name]
    solution = solve(problem, start, method, execution="stepwise")
    assert solution.success
    np.testing.assert_allclose(solution.value, least, atol=1e-6)


def test_certify_calls_no_ridge_a_minimum():
    assert jsqp.certify(*TIES["a ridge"][:2]).verdict == jsqp.Verdict.NOT_STATIONARY


def test_a_kink_on_a_bound_that_changes_nothing_is_not_smoothed():
    problem = Problem(lambda x: squares(x - TARGET) / 2 + jnp.abs(x).sum(), bounds=(0, 9))
    solution = solve(problem, np.ones(6))
    assert solution.success and solution.steps <= 3
    np.testing.assert_allclose(solution.x, np.maximum(TARGET - 1, 0), atol=1e-12)


def test_a_solution_that_lands_exactly_on_a_kink_moves_along_it():
    def best(shift):
        problem = Problem(lambda x: jnp.maximum(x[0], x[1] - shift) + x @ x / 2)
        return solve(problem, np.array([1.0, 2.0])).x

    np.testing.assert_allclose(jax.jacrev(best)(0.0), [-0.5, 0.5], atol=1e-5)


def test_small_entries_beside_huge_ones_are_resolved_in_float32():
    target = np.float32([3e6, 2e6, 1e6, 0.4, 1.1])
    problem = Problem(lambda x: squares(x - target) / 2 + jnp.abs(x).sum())
    solution = solve(problem, np.ones(5, np.float32))
    assert solution.success
    np.testing.assert_allclose(solution.x[3:], [0, 0.1], atol=1e-2)


@pytest.mark.slow
def test_a_steep_kink_does_not_hide_the_slope_along_it():
    problem = Problem(lambda x: 1e6 * abs(x[0] - x[1]) + squares(x - np.float32([1, 3])))
    solution = solve(problem, np.zeros(2, np.float32), jsqp.TrustRegionSQP())
    assert solution.success == (solution.value < 2.5)  # the minimum is 2


@pytest.mark.parametrize(
    "magnitudes",
    [
        jax.checkpoint(jnp.abs),
        lambda x: jnp.sign(x) * x,
        lambda x: jax.lax.cummax(jnp.stack([x, -x]))[1],
        lambda x: x.at[:].max(-x),
    ],
    ids=["checkpoint", "sign", "cummax", "scatter"],
)
def test_other_ways_to_write_a_magnitude(magnitudes):
    problem = Problem(lambda x: squares(x - TARGET[:2]) / 2 + magnitudes(x).sum())
    solution = solve(problem, np.ones(2), execution="stepwise")
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-5)
