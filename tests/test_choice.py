"""`method=None` chooses by cost, and falls back on the exact Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import quickly

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, solve
from jaxopt_sqp.methods import default
from jaxopt_sqp.problem import smooth
from jaxopt_sqp.problem.batches import jacobian_in_batches
from jaxopt_sqp.traces.walk import trace
from jaxopt_sqp.traces.work import work_of


def soft(x):
    return jnp.log(jnp.cosh(x[:, None] - x[None])).sum()


def table(x):
    return jnp.cos(jnp.outer(jnp.arange(4e6), x)).sum()


@pytest.mark.parametrize(
    "problem, size, title, reason",
    [
        (Problem(soft), 20, "SQP, dense", "costs little"),
        (Problem(table), 8, "SQP with BFGS, dense", "times as much"),
        (Problem(soft), 600, "SQP with LBFGS, low-rank", "times as much"),
        (Problem(lambda x: x.sum() ** 4), 10_000, "SQP with LBFGS, low-rank", "would not fit"),
        (Problem(lambda x: x.sum() ** 4, bounds=(0, 2)), 300, "InteriorPoint, dense", "limits"),
        (Problem(jsqp.black_box(np.sum, np.ones_like)), 300, "SQP with LBFGS", "no Hessian"),
        (Problem(jsqp.black_box(np.sum)), 300, "SQP with BFGS", "no Hessian"),
    ],
)
def test_verbose_says_what_and_why(problem, size, title, reason, capsys):
    solve(problem, np.linspace(0.1, 1, size), max_steps=0, verbose=True)
    first = capsys.readouterr().out.splitlines()[0]
    assert first.startswith(title) and reason in first


def test_work_counts_each_loop_by_its_own_length():
    def loop(x, length):
        return jax.lax.scan(lambda c, _: (jnp.sin(c), None), x, length=length)[0]

    def work(function):
        return work_of(trace(function, np.zeros(10))[0])

    assert work(lambda x: loop(loop(x, 100), 200)) == 10 * 300
    assert work(lambda x: jax.lax.scan(lambda c, _: (loop(c, 7), None), x, length=5)[0]) == 350


@pytest.fixture
def nothing_is_cheap(monkeypatch):
    monkeypatch.setattr(default, "RELIABILITY", -np.inf)


def saddle(x):
    """With its minima at x = (0, ±1)."""
    return x[0] ** 2 + (x[1] ** 2 - 1) ** 2


@pytest.mark.slow
def test_a_start_on_a_saddle_is_left_by_the_exact_hessian(nothing_is_cheap):
    def run(x):
        return solve(Problem(saddle), x, max_steps=30, history=True, execution="unfused")

    batch = quickly(jax.vmap(run))(np.array([[0.0, 0.0], [0.5, 0.6]]))
    assert batch.success.all() and (batch.evaluations.hessian > 0).tolist() == [True, False]
    np.testing.assert_allclose(abs(batch.x), [[0, 1]] * 2, atol=1e-7)
    np.testing.assert_array_equal(batch.history.x[:, -1], batch.x)


def test_a_saddle_that_the_second_try_has_left_is_no_success(nothing_is_cheap):
    problem = Problem(lambda x: saddle(x / 7))
    short = solve(problem, np.zeros(2), max_steps=3)
    assert short.status == Status.MAX_STEPS and short.value < 1
    assert solve(problem, np.zeros(2), callback=lambda _: True).status == Status.STOPPED


def test_the_steps_of_both_methods_add_up(nothing_is_cheap):
    def apart(x):
        return jnp.stack([x @ x - 1, ((x - 3) ** 2).sum() - 1])

    seen, problem = [], Problem(jnp.sum, jsqp.le(apart))
    both = solve(problem, [0.0, 1.0], history=True, callback=lambda s: seen.append(int(s.steps)))
    alone = [solve(problem, [0.0, 1.0], jsqp.SQP(model)) for model in (jsqp.BFGS(), None)]
    assert both.status == Status.INFEASIBLE and both.steps == alone[0].steps + alone[1].steps
    assert seen == list(range(1, both.steps + 1))
    stopped = solve(problem, [0.0, 1.0], callback=lambda state: state.done)
    assert (stopped.status, stopped.steps) == (Status.STOPPED, alone[0].steps)
    np.testing.assert_array_equal(both.history.x[both.steps], alone[1].x)


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("together", [None, 1, 3, 9])
def test_a_jacobian_in_batches_is_the_same(forward, together):
    def function(weights, x):
        return jnp.sin(weights @ x), x.sum()

    args = np.random.default_rng(0).normal(size=(5, 7)), np.arange(7.0)
    found, extra = jacobian_in_batches(forward, together, function, 1, has_aux=True)(*args)
    np.testing.assert_allclose(found, np.cos(args[0] @ args[1])[:, None] * args[0], rtol=1e-12)
    assert extra == 21


def test_an_exact_hessian_keeps_to_its_budget_of_memory(monkeypatch):
    """All at once, its products would hold 200 arrays of 200 by 200."""
    monkeypatch.setattr(smooth, "MAX_DERIVATIVE_ENTRIES", 2**20)
    x, mixing = np.linspace(0, 1, 200), np.random.default_rng(0).normal(size=(200, 200)) / 20

    def function(data, x):
        return jnp.cosh(mixing @ jnp.sin(jnp.outer(x, x))).sum()

    traced = trace(function, [], x)[0]
    own = smooth.Smooth("it", traced, (), declared_linear=False)
    compiled = jax.jit(lambda x: own.hessian([], x, 1.0)).lower(x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 2**22
    product = jax.jvp(jax.grad(lambda x: function([], x)), (x,), (x,))[1]
    np.testing.assert_allclose(compiled(x) @ x, product, rtol=1e-9)
