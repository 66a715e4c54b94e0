"""A fault in a shortcut, put there on purpose, costs time and never truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import squares

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, le, solve
from jaxopt_sqp.algebra.sparse import structure
from jaxopt_sqp.control import ControlProblem
from jaxopt_sqp.problem import layout, smooth
from jaxopt_sqp.traces import rolling
from jaxopt_sqp.traces.cache import TraceCache
from jaxopt_sqp.traces.kernel import rewrite
from jaxopt_sqp.traces.lanes import rules
from jaxopt_sqp.traces.table import ShortcutWarning
from jaxopt_sqp.traces.tape.graph import Graph
from jaxopt_sqp.traces.walk import trace


@pytest.fixture(autouse=True)
def _keep_faults_out_of_the_cache(monkeypatch):
    monkeypatch.setattr(layout, "_cache", TraceCache())


def recovered():
    return pytest.warns(ShortcutWarning, match="starts again without it")


def lose_a_column(monkeypatch, rows):
    """From each pattern that has so many rows."""
    found = structure.pattern_of

    def faulty(*args):
        pattern = found(*args)
        if pattern.shape[0] == rows:
            pattern.data[pattern.indices == 0] = False
            pattern.eliminate_zeros()
        return pattern

    monkeypatch.setattr(structure, "pattern_of", faulty)


# The nearest point to (1, 1) with 2a + b <= 2 is (0.6, 0.8).
HALF_PLANE = Problem(lambda x: squares(x - 1), le(lambda x: 2 * x[:1] + x[1:], 2.0))


@pytest.mark.slow
def test_an_entry_that_a_pattern_lacks(monkeypatch):
    lose_a_column(monkeypatch, rows=1)
    with recovered():
        solution = solve(HALF_PLANE, np.zeros(2), algebra="sparse")
    assert solution.success and np.allclose(solution.x, [0.6, 0.8])
    # With the wrong Jacobian, (1, 0) is a KKT point.
    claimed = jax.jit(lambda x: solve(HALF_PLANE, x, algebra="sparse"))(np.array([1.0, 0.0]))
    assert claimed.status == Status.STALLED


def test_a_certificate_and_a_state_are_checked_too(monkeypatch):
    lose_a_column(monkeypatch, rows=1)
    problem = Problem(lambda x: squares(x - 1), le(lambda x: 2 * x[:1] + x[1:2], 2.0))
    wrong, method = np.r_[1.0, 0.0, np.ones(118)], jsqp.InteriorPoint()
    with recovered():
        assert jsqp.certify(problem, wrong).verdict == jsqp.Verdict.NOT_STATIONARY
    state = method.init(problem, wrong)
    while not state.done:
        state, _ = method.step(problem, state)
    assert state.status == Status.STALLED and np.allclose(state.x, wrong, atol=1e-6)


@pytest.mark.slow
def test_a_derivative_from_a_wrong_hessian_is_not_a_number(monkeypatch):
    monkeypatch.setattr(smooth, "degree_of", lambda _: 2)

    def nearest(**options):
        def best(a):
            return solve(Problem(lambda x: jnp.exp(x) - a * x), np.log(2.0), **options).x

        return jax.jvp(best, (2.0,), (1.0,))

    np.testing.assert_allclose(nearest(execution="compiled"), [np.log(2), np.nan])
    np.testing.assert_allclose(nearest(algebra="sparse"), [np.log(2), np.nan])
    np.testing.assert_allclose(nearest(), [np.log(2), 0.5])  # which takes no shortcut


def test_a_constraint_that_is_taken_for_linear(monkeypatch):
    monkeypatch.setattr(smooth, "degree_of", lambda traced: 1 if traced.output.shape else 2)
    problem = Problem(lambda x: squares(x - 2), le(lambda x: jnp.exp(x[0]) + x[1], 2.0))
    with recovered():
        x = solve(problem, np.zeros(2)).x
    np.testing.assert_allclose(
        [x[0] - 2, np.exp(x[0]) + x[1]], [(x[1] - 2) * np.exp(x[0]), 2], 1e-7
    )


def test_a_wrong_constant_on_a_tape(monkeypatch):
    constant = Graph.constant
    monkeypatch.setattr(
        Graph, "constant", lambda graph, a: constant(graph, 0.5001 if a == 0.5 else a)
    )
    problem = ControlProblem(
        lambda s, u: s + 0.5 * u,
        lambda s, u: squares(s) + u**2,
        initial_state=np.ones(1),
        horizon=2,
    )
    with recovered():
        solution = solve(problem, problem.rollout(np.zeros(2)))
    assert solution.success and np.allclose(solution.x.inputs, [-0.4, 0], atol=1e-8)


@pytest.mark.slow
def test_a_wrong_rewrite_in_a_kernel(monkeypatch):
    monkeypatch.setattr(rewrite, "_running_sum", lambda axis, reverse, values: values)
    problem = Problem(lambda x: squares(x.cumsum() - 1))
    assert jax.jit(solve)(problem, np.zeros(2)).status == Status.STALLED
    with recovered():
        solution = solve(problem, np.zeros(2), execution="compiled")
    assert solution.success and np.allclose(solution.x, [1, 0])


@pytest.mark.slow
def test_a_wrong_rule_for_lanes(monkeypatch):
    monkeypatch.setitem(rules._RULES, "cumsum", lambda equation, size, value: value.array)
    problem = Problem(lambda x: squares(x.cumsum() - 1))
    run = jax.vmap(lambda x: solve(problem, x, jsqp.SQP(), execution="vectorised").status)
    assert run(np.zeros((2, 2))).tolist() == [Status.STALLED] * 2


def test_a_wrong_constant_on_the_tape_of_a_long_function(monkeypatch):
    constant = Graph.constant
    monkeypatch.setattr(Graph, "constant", lambda graph, a: constant(graph, 8 if a == 7 else a))
    with recovered():
        solution = solve(Problem(lambda x: sum((x - i) ** 2 for i in range(25))), 0.0)
    assert solution.success and np.isclose(solution.x, 12)


def test_a_loop_that_is_rolled_up_wrongly_stays_as_it_is(monkeypatch):
    long = trace(
        lambda x: jnp.stack([i * jnp.sin(x[i % 7]) + x[i % 5] for i in range(60)]), np.ones(7)
    )[0]
    assert rolling.rolled(long) is not long
    rows = rolling._rows
    monkeypatch.setattr(rolling, "_rows", lambda stack, which: rows(stack, np.sort(which)))
    assert rolling.rolled(long) is long


def test_a_shortcut_that_raises_is_left_out(monkeypatch):
    monkeypatch.setattr(structure, "pattern_of", lambda *_: 1 / 0)
    with pytest.warns(ShortcutWarning, match="without patterns"):
        np.testing.assert_allclose(solve(Problem(lambda x: squares(x - 1)), np.zeros(120)).x, 1)
