"""A costly model is compiled once, and the program that serves it computes what JAX would."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.costly_problems import kriging
from jaxopt_sqp import BFGS, SQP, InteriorPoint, Problem, le, solve
from jaxopt_sqp.backend import mode
from jaxopt_sqp.traces import requests
from jaxopt_sqp.traces.kernel import primitive
from jaxopt_sqp.traces.routines import call_routine
from jaxopt_sqp.traces.walk import equations


def turn(x, weight):
    return jnp.arctan(weight * jnp.roll(x, 1)) + 0.3 * x, x.sum()


def twist(x):
    return jnp.tanh(x[::-1]) - 0.1


def random_program(rng, depth):
    """Calls of two routines, nested in sequences, branches, loops and scans."""
    kind, weight = rng.integers(8), rng.normal()
    if depth == 0:
        if rng.random() < 0.3:
            return lambda x: call_routine(twist, twist, x)
        return lambda x: (found := call_routine(turn, turn, x, weight * x[0]))[0] + found[1] / 9
    a, b = random_program(rng, depth - 1), random_program(rng, depth - 1)
    trips, reverse = int(rng.integers(0, 4)), bool(rng.integers(2))

    def swapping(x):
        state = lax.while_loop(
            lambda s: (s[0] < trips) & (b(s[1])[0] > -0.5),
            lambda s: (s[0] + 1, s[2], a(s[1])),
            (0, x, -x),
        )
        return state[1] + state[2] / 2 + x

    def scanning(x):
        rows = jnp.linspace(0, 1, trips)
        last, stack = lax.scan(lambda c, row: (a(c + row), c), x, rows, reverse=reverse)
        return last + rows @ stack

    return [
        lambda x: a(x) * b(x) + x,
        lambda x: b(a(x)) - x,
        lambda x: lax.cond(x[1] > 0, a, b, x) + x,
        lambda x: lax.switch(jnp.argmax(x), [a, jnp.cos, b], x),
        lambda x: jax.jit(a)(x) + lax.fori_loop(0, trips, lambda _, c: jnp.sin(c), x),
        swapping,
        swapping,
        scanning,
    ][kind]


@pytest.fixture
def free_loop(monkeypatch):
    for name in "LOOP_COST", "COPYING_WORK", "TASK_WORK":
        monkeypatch.setattr(requests, name, 0)


@pytest.mark.compiled
def test_a_routine_runs_only_when_it_is_called(free_loop):
    seen = []

    def watched(x):
        return jax.pure_callback(lambda a: seen.append(float(a)) or np.asarray(a) + 1, x, x)

    def program(x):
        def trip(_, x):
            x = call_routine("other", jnp.abs, call_routine("other", jnp.abs, x))
            return call_routine("watched", watched, x)

        return [call_routine("watched", watched, lax.fori_loop(0, 3, trip, x))]

    with mode.tracing():
        plain = jax.make_jaxpr(program)(np.float64(1))
    routines = requests.costly_routines([plain.jaxpr])
    assert len(routines) == 2
    served = jax.jit(requests.serving(routines, jax.extend.core.jaxpr_as_fun(plain)))
    assert served(np.float64(1)) == [5]
    assert seen == [1, 2, 3, 4]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_serving_changes_no_result(seed, free_loop):
    rng = np.random.default_rng(seed)
    program, points = random_program(rng, 3), rng.normal(size=(6, 3))
    with mode.tracing():
        plain = jax.make_jaxpr(lambda x: [program(program(x))])(points[0])
    routines = requests.costly_routines([plain.jaxpr])
    original = jax.extend.core.jaxpr_as_fun(plain)
    served = jax.jit(requests.serving(routines, original))
    names = [e.primitive.name for e in equations(served.trace(points[0]).jaxpr.jaxpr)]
    assert routines and names.count("atan") <= 1 and names.count("tanh") <= 1
    original = jax.jit(original)
    for x in points:
        np.testing.assert_allclose(served(x)[0], original(x)[0], rtol=1e-11, atol=1e-13)


def likelihood(p):
    """Of independent data, by way of a covariance matrix that is too large for a kernel."""
    root = jnp.linalg.cholesky(jnp.exp(p[1]) * jnp.eye(len(DATA)))
    scaled = jax.scipy.linalg.solve_triangular(root, DATA - p[0], lower=True)
    return scaled @ scaled / 2 + jnp.log(jnp.diag(root)).sum()


DATA = np.random.default_rng(0).normal(2, 0.5, 260)


@pytest.mark.compiled
@pytest.mark.parametrize("method", [SQP(BFGS()), InteriorPoint(BFGS())])
@pytest.mark.slow
def test_a_program_holds_the_model_once(method):
    problem = Problem(likelihood, le(lambda p: p[0], 1.5))
    lowered = jax.jit(jax.vmap(lambda x: solve(problem, x, method))).lower(jnp.eye(2))
    compiled = lowered.compile()
    assert len(re.findall(r"\[260,260\].*target=.lapack_dpotrf", compiled.as_text())) == 1
    solution = compiled(jnp.eye(2))
    assert solution.success.all()
    expected = [1.5, np.log(((DATA - 1.5) ** 2).mean())]
    np.testing.assert_allclose(solution.x, [expected] * 2, rtol=1e-6)


@pytest.mark.parametrize("execution", ["stepwise", "compiled"])
@pytest.mark.slow
def test_a_trial_costs_one_pass_forward_and_one_back(execution):
    passes, matrix = [], np.random.default_rng(0).normal(size=(400, 400)) / 20

    @jax.custom_vjp
    def layer(x):
        return forward(x)[0]

    def forward(x):
        jax.debug.callback(lambda: passes.append("forward"))
        return matrix @ x, None

    def backward(_, weights):
        jax.debug.callback(lambda: passes.append("back"))
        return (weights @ matrix,)

    layer.defvjp(forward, backward)
    problem = Problem(lambda p: jnp.cosh(layer(jnp.tile(p, 200)) - matrix.sum(1)).sum())
    solution = solve(problem, np.zeros(2), SQP(BFGS()), tol=1e-6, execution=execution)
    np.testing.assert_allclose(solution.x, 1, rtol=1e-6)
    jax.effects_barrier()
    audit = 3 * (execution == "compiled")
    assert passes.count("forward") == passes.count("back") == solution.evaluations.gradient + audit


def test_rounding_in_a_costly_value_wastes_no_trials():
    """A covariance that is nearly singular leaves its likelihood about twelve digits."""
    model = kriging(150)
    solution = solve(model.problem(), model.start, SQP(BFGS()))
    assert solution.success and solution.evaluations.function <= 1.5 * solution.steps
    exact = solve(model.problem(), solution, SQP(), tol=1e-6)
    np.testing.assert_allclose(solution.x, exact.x, atol=1e-6)


def test_a_model_that_is_quicker_than_the_loop_keeps_its_copies(monkeypatch):
    """The loop would make a batch of these several times slower."""
    served, serving = [], requests.serving
    monkeypatch.setattr(requests, "LOOP_COST", 0)
    monkeypatch.setattr(primitive, "serving", lambda *a: served.append(a[0]) or serving(*a))
    problem = Problem(lambda x: jnp.log(jnp.cosh(x - DATA[:40])).sum(), bounds=(0, 3))
    jax.jit(lambda x: solve(problem, x)).lower(jnp.ones(1))
    assert served and not any(served)


@pytest.mark.slow
def test_a_simulation_whose_gradient_was_taken_before():
    """JAX keeps one record of the results of a custom derivative, which the key must not spoil."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)

    def misfit(rate):
        end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, jnp.ones(1), rate, max_steps=2)
        return ((end.ys - 0.25) ** 2).sum()

    start = jnp.array([0.3])
    before = jax.grad(misfit)(start)
    solution = solve(Problem(misfit, bounds=(0, 1.5)), start, SQP(BFGS()))
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, rtol=1e-6)
    np.testing.assert_allclose(jax.grad(misfit)(start), before)
