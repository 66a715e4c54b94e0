"""Soft constraints of a plain `Problem`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import METHODS

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, between, black_box, certify, eq, ge, le, soft, solve
from jaxopt_sqp.optax import keep_feasible


def safety_filter(wanted, least, price=10.0):
    """The sum of two inputs should reach `least`, but the first is at most 1.

    The second one must make up the rest, which is worth the price only up to wanted + price / 2.
    """
    return Problem(
        lambda u, wanted: ((u - wanted) ** 2).sum(),
        {"safe": soft(ge(lambda u, _: u.sum(), least), price), "power": le(lambda u, _: u[0], 1)},
        args=(wanted,),
    )


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_it_is_exact_while_it_is_worth_its_price_and_gives_way_after(method):
    kept, exceeded = (solve(safety_filter(np.zeros(2), a), np.zeros(2), method) for a in (3.0, 9.0))
    assert kept.success and exceeded.success
    np.testing.assert_allclose([*kept.x, kept.multipliers["safe"]], [1, 2, 4], atol=1e-5)
    np.testing.assert_allclose([*exceeded.x, exceeded.multipliers["safe"]], [1, 5, 10], atol=1e-5)
    np.testing.assert_allclose(exceeded.value, 1 + 25 + 10 * 3, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "run", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["direct", "jit"]
)
def test_limits_that_conflict_have_a_gradient(run, dtype):
    def second(wanted, least, price):
        solution = solve(safety_filter(wanted, least, price), np.zeros(2, dtype))
        return solution.x[1]

    gradient = run(jax.grad(second, (0, 1, 2)))
    for least, expected in (3, [0, 0, 1, 0]), (9, [0, 1, 0, 0.5]):
        found = gradient(np.zeros(2, dtype), dtype(least), dtype(10))
        np.testing.assert_allclose(np.hstack(found), expected, atol=1e-4)


def test_each_value_has_its_price_on_both_sides():
    """A value that is pulled with a force of 2 · distance stops where that equals the price."""
    prices = {"a": 2.0, "b": np.array([4.0, 100.0])}
    rules = [soft(between(lambda x: x, -1, 1), prices), soft(eq(lambda x: x["a"], 6), 1)]
    goal = {"a": 5.0, "b": np.array([-5.0, 5.0])}
    problem = Problem(lambda x: sum(jnp.sum((x[k] - goal[k]) ** 2) for k in goal), rules)
    solution = solve(problem, {"a": 0.0, "b": np.zeros(2)}, history=True)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(solution.x)), [4.5, -3, 1], atol=1e-7)
    assert solution.history.x.keys() == solution.bound_multipliers.keys() == goal.keys()
    certificate = certify(problem, solution)
    assert certificate.differentiable and np.isclose(certificate.value, solution.value)
    assert solve(problem, solution).steps == 0


def test_without_an_objective_it_finds_the_least_violation():
    rules = [soft(ge(lambda x: x, 2), 3), soft(le(lambda x: x, 1), 1)]
    assert (
        solve(Problem(None, [rule.constraint for rule in rules]), 0.0).status == Status.INFEASIBLE
    )
    solution = solve(Problem(None, rules), 0.0)
    assert solution.success and np.allclose([solution.x, solution.value], [2, 1])


def test_steps_and_callbacks_show_only_the_users_variables():
    problem, method, seen = safety_filter(np.zeros(2), 9.0), jsqp.SQP(), []
    state = method.init(problem, np.zeros(2))
    while not state.done:
        state, _ = method.step(problem, state)
    solve(problem, np.zeros(2), callback=lambda state: seen.append(state.x))
    np.testing.assert_allclose([state.x, seen[-1]], [[1, 5]] * 2, atol=1e-7)


@pytest.mark.slow
def test_from_many_starts():
    problem = safety_filter(np.zeros(2), 9.0).replace(bounds=(np.full(2, -9.0), 9))
    found = jsqp.multistart(problem, key=jax.random.key(0), count=4)
    assert found.starts.shape == (4, 2) and found.hits.tolist() == [4]
    np.testing.assert_allclose(found.best.x, [1, 5], atol=1e-7)


def test_a_black_box_stays_within_the_bounds():
    def reach(x):
        assert (x <= 1).all()
        return np.array([x.sum(), x[0]])

    rule = soft(ge(black_box(reach), np.array([3, 0])), 10)
    solution = solve(Problem(black_box(lambda x: x @ x), rule, (None, 1)), np.zeros(2))
    assert solution.success and np.allclose([*solution.x, solution.value], [1, 1, 12])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(None, bounds=soft((0, 1), 1)), "`bounds` cannot be soft"),
        (lambda: Problem(None, soft((0, 1), 1)), "needs a constraint"),
        (
            lambda: solve(Problem(None, soft(le(jnp.sin), [1, 2])), np.zeros(3)),
            "price of constraint",
        ),
        (
            lambda: solve(Problem(jnp.sin, soft(le(jnp.sin), 1)), np.zeros(3)),
            "must return a scalar",
        ),
        (
            lambda: optax.chain(keep_feasible(soft(le(jnp.sum), 1))).init(np.ones(2)),
            "cannot be soft",
        ),
    ],
)
def test_misuse_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
