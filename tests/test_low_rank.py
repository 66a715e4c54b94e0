"""The limited-memory model and its algebra, against dense matrices and closed forms."""

from functools import partial

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import quickly

import jaxopt_sqp as jsqp
from jaxopt_sqp import LBFGS, SQP, InteriorPoint, Problem, Status, TrustRegionSQP, Verdict
from jaxopt_sqp.algebra import choice
from jaxopt_sqp.algebra.execute import execute
from jaxopt_sqp.algebra.low_rank import krylov
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.optimality.gain import MAX_DIRECTIONS
from jaxopt_sqp.problem.normalise import normalise

N = 150
RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(220, N)) / 12, RNG.normal(size=220), RNG.normal(size=(4, N))
ROWS = {
    "bounds alone": [],
    "dense rows": [
        jsqp.eq(lambda x: C[:2] @ x, 1),
        jsqp.le(lambda x: C[2:] @ x),
        jsqp.le(lambda x: x @ x, 8),
    ],
    "sparse rows": [jsqp.between(jnp.diff, -0.13, 0.11), jsqp.eq(jnp.sum, 1)],
}
METHODS = SQP(LBFGS()), InteriorPoint(LBFGS()), TrustRegionSQP(LBFGS(5))

solve = partial(jsqp.solve, execution="stepwise")
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def misfit(x):
    return jnp.log(jnp.cosh(A @ x - B)).sum()


def fit(rows, units=1.0):
    def scaled(constraint):
        return type(constraint)(
            lambda x: constraint.function(x / units), *list(vars(constraint).values())[1:]
        )

    bounds = -0.3 * units, 0.4 * units
    return Problem(lambda x: misfit(x / units), list(map(scaled, ROWS[rows])), bounds)


def trained(rng, size, steps, memory=4):
    """The model after some steps on a quadratic, and those that it remembers."""
    root = rng.normal(size=(size, size))
    hessian, model = root @ root.T / size + np.eye(size), LBFGS(memory)
    state, pairs = model.init(jnp.eye(size)), []
    for step in rng.normal(size=(steps, size)):
        state = model.update(state, step, hessian @ step)
        pairs.append((step, hessian @ step))
    return state, pairs[-memory:]


@pytest.mark.parametrize("steps", [1, 4, 9])
@pytest.mark.slow
def test_the_compact_form_is_the_last_updates_of_its_base(steps):
    state, pairs = trained(np.random.default_rng(steps), 12, steps)
    expected = np.diag(state.matrix.base)
    for step, change in pairs:
        curved = expected @ step
        expected = expected + np.outer(change, change) / (step @ change)
        expected = expected - np.outer(curved, curved) / (step @ curved)
    np.testing.assert_allclose(LBFGS(4).matrix(state), expected, atol=1e-10)


def _subproblem(_, form, qp, sides):
    found = choice.low_rank_view(form).solve_qp(qp, sides, form.number(1))
    return found.step, found.multipliers, found.solved


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_subproblem_agrees_with_another_solver(seed, monkeypatch):
    """From a random working set, which often makes the guesses cycle."""
    monkeypatch.setattr("jaxopt_sqp.algebra.low_rank.form.INEXACT", 0)
    rng, x = np.random.default_rng(seed), np.zeros(N)
    hessian, gradient = trained(rng, N, 6)[0].matrix, 10.0 ** (seed % 3) * rng.normal(size=N)
    inside = rng.uniform(-0.1, 0.1, N)
    low = np.r_[C @ inside - [0, 0.1, 1, np.inf], np.full(N, -0.1)]
    high = np.r_[C @ inside + [0, 0.1, np.inf, 0], np.full(N, 0.1)]
    qp = QP(hessian, gradient, C, low, high, np.full(4, 1e6), np.full(N + 4, 1e-14))
    problem = normalise(Problem(jnp.sum, jsqp.le(lambda x: C @ x), (0, 1)), x)
    sides = rng.integers(-1, 2, N + 4).astype(np.int32)
    step, multipliers, solved = execute(_subproblem, None, problem, x, qp, sides)
    limits = (np.roll(side, N).clip(-1e20, 1e20) for side in (high, low))
    kinds = np.r_[np.zeros(N), 5, 0, 0, 0].astype(np.int32)
    expected, _, code, _ = daqp.solve(np.array(hessian.dense()), gradient, C, *limits, kinds)
    assert solved and code == 1
    np.testing.assert_allclose(step, expected, atol=1e-6)
    np.testing.assert_allclose(
        gradient + hessian @ step, multipliers[:4] @ C + multipliers[4:], atol=1e-6
    )


@pytest.mark.parametrize("rows", ROWS)
def test_every_method_reaches_what_the_exact_hessian_does(rows, capsys):
    exact = solve(fit(rows), np.zeros(N), SQP(), tol=1e-10)
    for method in METHODS:
        found = solve(fit(rows), np.zeros(N), method, verbose=True)
        title = capsys.readouterr().out.splitlines()[0]
        assert "low-rank" in title and ("sparse" in title) == (rows == "sparse rows")
        assert found.success and found.evaluations.hessian == 0
        np.testing.assert_allclose(found.x, exact.x, atol=1e-5)
        jax.tree.map(
            partial(np.testing.assert_allclose, atol=1e-5), found.multipliers, exact.multipliers
        )
        assert solve(fit(rows), found, method).steps <= 3


@every_method
def test_units_and_float32(method):
    units = 10.0 ** np.random.default_rng(1).integers(-6, 7, N)
    expected = solve(fit("dense rows"), np.zeros(N), method).x
    scaled = solve(fit("dense rows", units), 0.1 * units, method)
    single = solve(fit("dense rows"), np.zeros(N, np.float32), method)
    assert scaled.success and single.success and single.x.dtype == np.float32
    np.testing.assert_allclose(scaled.x / units, expected, atol=1e-5)
    np.testing.assert_allclose(single.x, expected, atol=1e-2)


@every_method
def test_failures_and_degenerate_rows(method):
    def status(*statement):
        return Status(int(solve(Problem(*statement), np.zeros(N), method).status))

    assert status(lambda x: x @ x, jsqp.ge(jnp.sum, N), (0, 0.5)) == Status.INFEASIBLE
    assert status(jnp.sum, jsqp.ge(lambda x: x[0] - x[1])) == Status.UNBOUNDED
    assert status(lambda x: jnp.log(x - 1).sum()) == Status.NON_FINITE
    twice = Problem(lambda x: B[:N] @ x, [jsqp.eq(jnp.sum, 10)] * 2, (0, 1))
    cheapest = solve(twice, np.zeros(N), method)
    assert cheapest.success
    np.testing.assert_allclose(cheapest.value, np.sort(B[:N])[:10].sum(), rtol=1e-7)


def test_bounds_alone_take_about_as_many_gradients_as_l_bfgs_b():
    """To reach the value at which that stops."""
    size, rng = 3000, np.random.default_rng(0)
    gains = 1 / (1 + (np.arange(size // 2 + 1) / 200) ** 2)
    seen = rng.exponential(size=size) * (rng.random(size) < 0.1) + 0.1 * rng.normal(size=size)

    def blur(x):
        return (jnp.fft.irfft(gains * jnp.fft.rfft(x - seen), size) ** 2).sum() + 1e-3 * x @ x

    both, start = jax.jit(jax.value_and_grad(blur)), np.full(size, 0.1)
    peer = scipy.optimize.minimize(
        lambda x: jax.tree.map(np.array, both(x)), start, jac=True, bounds=[(0, None)] * size
    )
    problem = Problem(blur, bounds=(0, None))
    ours = solve(problem, start, SQP(LBFGS()), callback=lambda state: state.value <= peer.fun)
    assert ours.value <= peer.fun and ours.evaluations.gradient <= 1.1 * peer.njev


def test_a_constraint_on_a_mean_of_many_is_not_taken_for_a_degenerate_one():
    """The largest mean of w·x on a sphere is at x = w, scaled."""
    weights = np.linspace(1, 2, 20_000)
    problem = Problem(lambda x: -(weights * x).mean(), jsqp.eq(lambda x: (x**2).mean(), 1))
    solution = solve(problem, np.full(len(weights), 0.5), SQP(LBFGS()), tol=1e-4)
    assert solution.success and solution.steps < 20
    np.testing.assert_allclose(solution.x, weights / np.sqrt((weights**2).mean()), rtol=1e-3)


def test_a_flat_variable_among_many_is_not_hidden():
    """Its curvature is 1e-12 of the others'."""
    curvatures, centre = np.r_[1e-12, np.linspace(1, 3, 4999)], np.r_[1e6, np.ones(4999)]
    problem = Problem(lambda x: curvatures @ (x - centre) ** 2)
    solution = solve(problem, np.zeros(5000), SQP(LBFGS()))
    assert solution.success
    np.testing.assert_allclose(solution.x, centre, rtol=1e-5)


def nearest(radius, execution="auto"):
    """In a ball, to a target that is a vector of ones."""
    problem = Problem(lambda x: ((x - 1) ** 2).sum(), jsqp.le(lambda x: x @ x, radius**2), (0, 2))
    return jsqp.solve(problem, np.linspace(0, 1, N), SQP(LBFGS(3)), execution=execution)


@pytest.mark.compiled
@pytest.mark.slow
def test_a_batch_in_lockstep_calls_no_host():
    radii = np.array([1.0, np.nan, 20.0])
    traced = quickly(jax.vmap(partial(nearest, execution="vectorised"))).trace(radii)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    batch = traced.lower().compile()(radii)
    assert batch.success.tolist() == [True, False, True]
    np.testing.assert_allclose(batch.x[::2], np.outer([N**-0.5, 1], np.ones(N)), rtol=1e-6)


@pytest.fixture
def by_products(monkeypatch):
    monkeypatch.setattr(choice, "MAX_PRODUCTS_SAVED", 0)
    monkeypatch.setattr(choice, "MAX_EXAMINING_WORK", 0)


@pytest.mark.slow
def test_the_default_and_its_gradient_hold_no_matrix():
    """Of 20,000 variables, whose Hessian is dense. The truth is from fresh solves."""
    size = 20_000
    target, gains = np.sin(np.arange(size)), np.linspace(1, 2, size // 2 + 1)

    def answer(limit):
        def objective(x):
            return jnp.cosh(jnp.fft.irfft(gains * jnp.fft.rfft(x - target), size)).mean()

        problem = Problem(objective, jsqp.le(lambda x: (x**2).mean(), limit), (-0.5, None))
        found = jsqp.solve(problem, np.zeros(size), tol=1e-9, execution=execution)
        return found.x[:3].sum() + found.multipliers

    execution = "stepwise"
    expected = (answer(0.2 + 1e-5) - answer(0.2 - 1e-5)) / 2e-5
    execution = "unfused"
    compiled = quickly(jax.grad(answer)).lower(0.2).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 2000 * size
    np.testing.assert_allclose(compiled(0.2), expected, rtol=1e-3)


@pytest.mark.parametrize("rows", ["bounds alone", "dense rows"])
@pytest.mark.slow
def test_a_certificate_by_products_agrees_with_the_dense_one(rows, request):
    solution = solve(fit(rows), np.zeros(N), SQP())
    dense = jsqp.certify(fit(rows), solution)
    request.getfixturevalue("by_products")
    found = jsqp.certify(fit(rows), solution)
    assert found.verdict == dense.verdict == Verdict.MINIMUM and found.differentiable
    assert found.curvature != dense.curvature
    np.testing.assert_allclose(found.curvature, dense.curvature, rtol=0.03)
    np.testing.assert_allclose(found.bound_multipliers, dense.bound_multipliers, atol=1e-6)


@pytest.mark.parametrize("lowest", [-1e-3, 1e-3])
def test_certify_finds_one_low_eigenvalue_among_more_than_a_matrix_could_hold(lowest):
    size = 20_000
    spectrum = np.linspace(1, 2, size // 2 + 1)
    spectrum[7] = lowest
    problem = Problem(lambda x: x @ jnp.fft.irfft(spectrum * jnp.fft.rfft(x), size) / 2)
    certificate = jsqp.certify(problem, np.zeros(size))
    assert certificate.verdict == (Verdict.MINIMUM if lowest > 0 else Verdict.NOT_MINIMUM)
    np.testing.assert_allclose(certificate.curvature, lowest, rtol=0.05)


def test_a_saddle_is_seen_although_all_other_eigenvalues_are_equal():
    """The random start then looks like an eigenvector, the more so if it has little of this one."""
    index = int(abs(krylov.random_like(np.zeros(10_000))[:100]).argmin())
    problem = Problem(lambda x: x @ x / 2 - x[index] ** 2 + x.sum() ** 4)
    certificate = jsqp.certify(problem, np.zeros(10_000))
    assert certificate.verdict == Verdict.NOT_MINIMUM
    np.testing.assert_allclose(certificate.curvature, -1, rtol=0.05)


def test_products_leave_flat_directions_out_of_a_derivative(by_products):
    """Too few equations: the shortest change of x is by the pseudo-inverse."""

    def first(seen):
        problem = Problem(lambda x: ((A[:40] @ x - seen) ** 2).sum())
        return jsqp.solve(problem, np.zeros(N), SQP(LBFGS())).x[0]

    np.testing.assert_allclose(jax.grad(first)(B[:40]), np.linalg.pinv(A[:40])[0], atol=1e-6)


def test_other_methods_take_the_model_too():
    expected = solve(fit("bounds alone"), np.zeros(N), SQP()).value
    both = jsqp.fallback(SQP(LBFGS(1)), InteriorPoint(LBFGS()), steps=3)
    for method in both, TrustRegionSQP(LBFGS(), exploring=True):
        found = solve(fit("bounds alone"), np.zeros(N), method, history=True)
        assert found.success and len(found.history.value) <= 2001
        np.testing.assert_allclose(found.value, expected, rtol=1e-9)


def test_float32_keeps_a_long_sum_at_its_limit():
    size = 20_000
    gains, seen = np.linspace(1, 0.2, size // 2 + 1), np.sin(np.arange(size) / 7)

    def blurred(x):
        return ((jnp.fft.irfft(gains * jnp.fft.rfft(x), size) - seen) ** 2).mean()

    problem = Problem(blurred, jsqp.le(jnp.mean, 0.25), bounds=(0, None))
    exact = solve(problem, np.zeros(size), tol=1e-5)
    with jax.enable_x64(False):
        found = solve(problem, np.zeros(size, np.float32))
    in_searches = found.evaluations.function - MAX_DIRECTIONS  # the others are the KKT test's
    assert found.success and in_searches <= 2 * found.steps
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-6)
