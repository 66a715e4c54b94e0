"""What `InteriorPoint` promises beyond the contract of every method."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import HS71, HS71_START, HS71_VALUE, HS71_X, square

import jaxopt_sqp as jsqp
from jaxopt_sqp import InteriorPoint, Problem, Status, eq, ge, le, solve
from jaxopt_sqp.control import ControlProblem

both_algebras = pytest.mark.parametrize("algebra", ["dense", "sparse"])


@both_algebras
def test_the_answer_sits_on_its_bound_and_idle_multipliers_are_zero(algebra):
    problem = HS71.replace(constraints=HS71.constraints | {"idle": le(jnp.sum, 12)})
    solution = solve(
        problem, HS71_START, InteriorPoint(), history=True, max_steps=30, algebra=algebra
    )
    assert solution.success and solution.x[0] == 1 and solution.multipliers["idle"] == 0
    assert (solution.bound_multipliers[1:] == 0).all() and solution.history.x.min() >= 1
    np.testing.assert_allclose(solution.x, HS71_X, rtol=1e-6)


@both_algebras
@pytest.mark.slow
def test_restoration_solves_the_example_of_waechter_and_biegler(algebra):
    """From here every line search along Newton's steps jams against the bounds (2000)."""
    rules = eq(lambda x: jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]))
    problem = Problem(lambda x: x[0], rules, ([None, 0, 0], None))
    solution = solve(problem, [-2.0, 3.0, 1.0], InteriorPoint(), algebra=algebra)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 0, 0.5], atol=1e-7)


def test_corrections_keep_full_steps_on_the_example_of_maratos():
    problem = Problem(lambda x: 2 * (square(x) - 1) - x[0], eq(square, 1))
    solution = solve(problem, [np.cos(0.3), np.sin(0.3)], InteriorPoint())
    assert solution.success and solution.steps <= 6 and np.allclose(solution.x, [1, 0], atol=1e-7)


@both_algebras
@pytest.mark.parametrize(
    "problem, value",
    [
        (Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2), 0),
        (Problem(lambda x: x[0] * x[1], bounds=(-1, 1)), -1),
        (Problem(lambda x: x[0] ** 2 + 2 * x[1] ** 2, eq(square, 1)), 1),
    ],
    ids=["objective", "within bounds", "violation"],
)
def test_a_start_on_a_saddle(problem, value, algebra):
    solution = solve(problem, [0.0, 0.0], InteriorPoint(), algebra=algebra)
    assert solution.success and np.isclose(solution.value, value, atol=1e-8)


@both_algebras
def test_a_conflict_is_named(algebra):
    rules = {"high": ge(jnp.sum, 3), "idle": le(lambda x: x[0] - x[1], 9), "disk": le(square, 1)}
    solution = solve(Problem(square, rules), [0.3, 0.1], InteriorPoint(), algebra=algebra)
    assert solution.status == Status.INFEASIBLE and sorted(solution.conflicts) == ["disk", "high"]


@pytest.mark.parametrize(
    "rule", [le(square, 1), eq(lambda x: square(x) - x[2] ** 2)], ids=["room", "none"]
)
def test_a_constraint_whose_gradient_starts_at_rounding_level(rule):
    problem = Problem(lambda x: ((x - jnp.array([3, 4, -3])) ** 2).sum(), rule)
    solution = solve(problem, np.full(3, 1e-16), InteriorPoint())
    assert solution.success and solution.steps < 30
    np.testing.assert_allclose(solution.value, 2 if rule.equality else 16, rtol=1e-7)


def test_multipliers_that_fade_along_a_chain():
    """The last variables have no force on them but the barrier's."""
    links = eq(lambda x: x[1:-1] - 0.1 * x[:-2] + x[2:] ** 2 / 9)
    problem = Problem(lambda x: (x[0] - 1) ** 2, links, (-2, 2))
    solution = solve(problem, np.zeros(120), InteriorPoint())
    assert solution.success and solution.steps < 20 and np.isclose(solution.x[0], 1)


def test_with_a_quasi_newton_model_and_black_boxes():
    boxed = HS71.replace(objective=jsqp.black_box(HS71.objective))
    for problem, method in (HS71, InteriorPoint(jsqp.BFGS())), (boxed, InteriorPoint()):
        solution = solve(problem, HS71_START, method)
        assert solution.success and np.isclose(solution.value, HS71_VALUE, rtol=1e-6)


def test_in_a_sequence_and_by_hand():
    for method in (
        jsqp.chain(InteriorPoint(), jsqp.SQP(), steps=3),
        jsqp.fallback(jsqp.GRG(), InteriorPoint(), steps=1),
    ):
        np.testing.assert_allclose(solve(HS71, HS71_START, method).x, HS71_X, rtol=1e-6)
    method, barriers = InteriorPoint(), []
    state = method.init(HS71, HS71_START)
    while not state.done:
        state, info = method.step(HS71, state)
        barriers.append(info.details["barrier"])
    assert np.allclose(state.x, HS71_X) and barriers[-1] < 1e-6 * barriers[0]


@pytest.mark.parametrize(
    "algebra, execution",
    [
        ("auto", "stepwise"),
        ("dense", "stepwise"),
        ("sparse", "stepwise"),
        pytest.param("auto", "compiled", marks=pytest.mark.compiled),
    ],
)
@pytest.mark.slow
def test_control_on_every_algebra(algebra, execution):
    def dynamics(state, force):
        return state + 0.2 * jnp.array(
            [state[1], (1 - state[0] ** 2) * state[1] - state[0] + force]
        )

    problem = ControlProblem(
        dynamics,
        lambda state, force: square(state) + force**2,
        np.array([1.0, 0.0]),
        20,
        input_bounds=(-0.75, 0.75),
        constraints=ge(lambda state, _: state[1], -0.5),
    )
    start = problem.rollout(np.zeros(20))
    found = solve(problem, start, InteriorPoint(), algebra=algebra, execution=execution)
    assert found.success
    np.testing.assert_allclose(found.x.inputs, solve(problem, start).x.inputs, atol=1e-6)
