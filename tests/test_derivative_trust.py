"""A derivative is right in float32 on plain programs, and says so when it may not be."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from jaxopt_sqp import SQP, InteriorPoint, Problem, certify, eq, ge, le, solve
from jaxopt_sqp.control import ControlProblem, per_stage

both_families = pytest.mark.parametrize("method", [SQP(), InteriorPoint()], ids=["SQP", "interior"])
# Logits whose least probability is about 1e-14.
SPREAD = np.array([-7.4, -6.3, -7.7, -4.7, 12, 1.6, -1, -18.5, 11.8, -0.8])


@pytest.fixture(autouse=True)
def _in_float32_and_without_warnings():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        yield


def gradient_of(loss, problem_for, start, data, method=None):
    """The gradient by the data, and whether `certify` calls the solution differentiable."""

    def layer(data):
        solution = solve(problem := problem_for(data), start, method)
        return loss(solution.x), certify(problem, solution).differentiable

    return jax.grad(layer, has_aux=True)(jnp.asarray(data))


def close(found, expected, share=1e-2):
    assert np.linalg.norm(found - np.asarray(expected)) <= share * np.linalg.norm(expected)


def test_an_unused_variable_leaves_a_soft_one_its_slope():
    def problem(a):
        return Problem(lambda x: 100 * x[0] ** 2 + (2 * x[1] - a) ** 2 / 100)

    close(gradient_of(lambda x: x[1], problem, jnp.ones(3), 1.0)[0], 0.5, 1e-4)


@pytest.mark.parametrize("extra", ["dead", "repeated"])
def test_regression_with_features_that_add_nothing(extra):
    """The predictions are the same at all solutions."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 4)) + 4 * rng.normal(size=(40, 1))
    features = np.c_[features, features[:, :2].sum(axis=1) * (extra == "repeated")]
    weights = rng.normal(size=40) @ features

    def problem(y):
        return Problem(lambda w: ((features @ w - y) ** 2).mean())

    found, trusted = gradient_of(lambda w: weights @ w, problem, jnp.zeros(5), rng.normal(size=40))
    close(found, weights @ np.linalg.pinv(features))
    assert not trusted


def test_the_projector_of_a_basis_that_is_free_to_turn():
    rng = np.random.default_rng(0)
    turn, start = (np.linalg.qr(rng.normal(size=(6, k)))[0] for k in (6, 2))
    matrix, weights = turn * np.array([0.2, 0.4, 0.6, 0.9, 1, 3]) @ turn.T, rng.normal(size=(6, 6))

    def loss(basis):
        return (basis @ basis.T * weights).sum()

    def problem(a):
        return Problem(lambda q: -jnp.trace(q.T @ a @ q), eq(lambda q: q.T @ q, np.eye(2)))

    truth = jax.grad(lambda a: loss(jnp.linalg.eigh(a)[1][:, -2:]))(jnp.asarray(matrix))
    close(gradient_of(loss, problem, jnp.asarray(start), matrix)[0], truth)


@both_families
def test_a_steep_variable_hides_no_bound(method):
    weights, targets = np.array([300, 0.01, 0.01, 300]), np.array([1, -0.05, 0.05, -2])

    def problem(targets):
        return Problem(lambda x: weights @ (x - targets) ** 2, bounds=(0, None))

    found, _ = gradient_of(jnp.sum, problem, jnp.ones(4), targets, method)
    close(found, targets > 0, 1e-4)


@both_families
@pytest.mark.parametrize("logits", [np.array([9.0, 1, -2, -11]), SPREAD], ids=["four", "ten"])
@pytest.mark.slow
def test_an_entropy_layer_that_is_confidently_wrong(method, logits):
    least, start = logits.argmin(), jnp.ones(len(logits)) / len(logits)

    def problem(z):
        return Problem(lambda p: p @ jnp.log(p) - z @ p, eq(jnp.sum, 1), (0, None))

    found, trusted = gradient_of(lambda p: -jnp.log(p[least]), problem, start, logits, method)
    close(found, jax.nn.softmax(logits) - np.eye(len(logits))[least])
    assert trusted or isinstance(method, InteriorPoint) or logits is SPREAD


@pytest.mark.slow
def test_tracking_with_limited_inputs():
    """SciPy's bounded least squares gives the active set."""
    rng, n = np.random.default_rng(1), 12
    lags = np.arange(n)[:, None] - np.arange(n)[None]
    response = np.where(lags > 0, 0.01 * (lags - 0.5), 0)
    matrix, weights = np.r_[10 * response, np.eye(n)], rng.normal(size=n)

    def problem(reference):
        return ControlProblem(
            lambda x, u, _: jnp.array([x[0] + 0.1 * x[1] + 0.005 * u, x[1] + 0.1 * u]),
            lambda x, u, goal: 10 * (x[0] - goal) ** 2 + 0.1 * u**2,
            jnp.zeros(2),
            n,
            input_bounds=(-1, 1),
            args=(per_stage(reference),),
        )

    for reference in 0.5 * rng.normal(size=(6, n)) + 0.2:
        inputs = lsq_linear(matrix, np.r_[10 * reference, np.zeros(n)], (-1, 1), "bvls", 1e-14).x
        free = matrix[:, abs(inputs) < 1 - 1e-9]
        truth = 10 * (free @ np.linalg.solve(free.T @ free, weights[abs(inputs) < 1 - 1e-9]))[:n]
        start = problem(reference).rollout(jnp.zeros(n))
        found, trusted = gradient_of(lambda x: weights @ x.inputs, problem, start, reference)
        close(found, truth)
        assert trusted


@pytest.mark.slow
def test_a_kernel_machine_by_its_width():
    """Its Hessian is all but singular. The truth is from differences of solves in float64."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(80, 3))
    signs = np.sign(np.sin(2 * points[:, 0]) + 0.3 * rng.normal(size=80))
    gaps = ((points[:, None] - points[None, :40]) ** 2).sum(axis=2)

    def loss(width, tol=None):
        kernel = jnp.exp(-jnp.exp(width) * gaps) * signs[None, :40]
        problem = Problem(
            lambda a: (a * signs[:40]) @ kernel[:40] @ a / 2 - a.sum(),
            eq(lambda a: a @ signs[:40]),
            (0, 30),
        )
        found = solve(problem, jnp.zeros(40), tol=tol)
        return jax.nn.softplus(-signs[40:] * (kernel[40:] @ found.x - found.multipliers)).mean()

    with jax.enable_x64(True):
        truth = float(loss(-3 + 1e-5, 1e-11) - loss(-3 - 1e-5, 1e-11)) / 2e-5
    close(jax.grad(loss)(-3.0), truth, 2e-2)


@both_families
@pytest.mark.parametrize(("gap", "slope"), [(1e-3, 1), (-1e-3, 0)])
def test_a_row_near_its_limit_is_active_only_if_it_holds(method, gap, slope):
    def problem(target):
        return Problem(lambda x: (x - target) ** 2 + 1, le(lambda x: 3 * x, 3 * (1 + gap)))

    found, trusted = gradient_of(lambda x: x, problem, 0.0, 1.0, method)
    assert abs(found - slope) < 1e-4 and trusted


def test_a_plain_vertex_is_differentiable():
    problem = Problem(lambda x: x[0] + (x[1] + 0.05) ** 2, bounds=(0, None))
    assert certify(problem, solve(problem, jnp.ones(2))).differentiable


def test_a_limit_that_is_touched_without_force_warns():
    def problem(target):
        return Problem(lambda x: (x - target) ** 2, ge(lambda x: x, 1))

    with pytest.warns(RuntimeWarning, match="may be wrong, since a constraint .* one side only"):
        assert not gradient_of(lambda x: x, problem, 3.0, 1.0)[1]


@pytest.mark.slow
def test_a_batch_says_how_many_are_in_doubt():
    def nearest(target):
        return solve(Problem(lambda x: (x - target) ** 2, bounds=(1, None)), 3.0).x

    with pytest.warns(RuntimeWarning, match="of 1 of 3 solves may be wrong"):
        jax.vmap(jax.grad(nearest))(jnp.arange(3.0))


def test_a_hessian_that_jax_cannot_give_warns():
    """Both eigenvalues are x[0]·x[1], so x[0] is 2·√limit."""

    def problem(limit):
        def eigenvalues(x):
            return jnp.linalg.eigvalsh(x[0] * x[1] * jnp.eye(2))

        return Problem(lambda x: x[0] + 4 * x[1], ge(eigenvalues, limit), (0.01, None))

    with pytest.warns(RuntimeWarning, match="may be wrong, since JAX's second derivative"):
        assert not gradient_of(lambda x: x[0], problem, jnp.array([2.0, 0.5]), 1.0)[1]


def test_curvature_that_vanishes_at_the_solution_warns():
    """The minimum of x⁴ + a·x moves infinitely fast as a leaves zero."""
    with pytest.warns(RuntimeWarning, match="may be wrong, since the Hessian .* singular"):
        found = gradient_of(lambda x: x, lambda a: Problem(lambda x: 1 + x**4 + a * x), 1.0, 0.0)
    assert not found[1]


@both_families
def test_a_vertex_of_strongly_curved_rows_is_differentiable(method):
    """A beam of least weight is four times as deep as it is wide, so its depth is ∛(48·load/σ)."""

    def problem(load):
        rules = [le(lambda x: 12 * load / (x[0] * x[1] ** 2), 2.5e8), le(lambda x: x[1] / x[0], 4)]
        return Problem(lambda x: 15700 * x[0] * x[1], rules, (1e-3, 1))

    found, trusted = gradient_of(lambda x: x[1], problem, jnp.ones(2), 1e4, method)
    close(found, (48e4 / 2.5e8) ** (1 / 3) / 3e4, 1e-4)
    assert trusted


def test_a_constraint_whose_gradient_vanishes_at_the_solution_warns():
    """The least x with x² ≤ a moves infinitely fast as a leaves zero."""

    def problem(a):
        return Problem(lambda x: x, le(lambda x: x**2, a))

    with pytest.warns(RuntimeWarning, match="may be wrong, since .* Jacobian .* singular"):
        assert not gradient_of(lambda x: x, problem, -1.0, 0.0)[1]
