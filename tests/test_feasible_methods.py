"""GRG, gradient projection and feasible directions against the textbooks' intermediate values."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import FREE, HS71, HS71_START, INF, WORKED, Example, Family, rosenbrock, square, total

import jaxopt_sqp as jsqp
from jaxopt_sqp import GRG, GradientProjection, Problem, eq, solve
from jaxopt_sqp.parts import Ending, SteepestDescent

ENDINGS = {
    "MINIMUM": Example(square, [(total, 2, 2)], FREE, [2, 0], [], 0),
    "BOUND": Example(
        lambda x: (x[1] - 9) ** 2,
        [(lambda x: 5 * x[0] + x[1], 5, 5)],
        ([0, -INF], INF),
        [1, 0],
        [],
        0,
    ),
    "CONSTRAINT": Example(lambda x: square(x - 9), [(square, -INF, 1)], FREE, [0.1, 0], [], 0),
    "NEWTON_FAILED": Example(lambda x: (x[1] - 3) ** 2, [(square, 1, 1)], FREE, [1, 0], [], 0),
}
OTHERS = {
    "reduced": WORKED["ellipsoid"]._replace(bounds=([-INF, 1.99, -INF], INF)),
    "degenerate vertex": Example(
        lambda x: -total(x),
        [(lambda x: x[0] - x[1], -INF, 0), (lambda x: x[1] - x[0] ** 3, 0, INF)],
        (0, 1),
        [0, 0],
        [1, 1],
        -2,
    ),
}
FAMILY = Family(WORKED | ENDINGS | OTHERS)


def first_info(name, method):
    problem, start = FAMILY(name)
    return method.step(problem, method.init(problem, start))[1].details


def test_reduced_gradient_in_the_variables():
    """A bound beside x₂ leaves x₁ as the dependent variable, as in the book."""
    details = first_info("reduced", GRG())
    assert details["dependent"].tolist() == [True, False, False, False]
    np.testing.assert_allclose(details["reduced_gradient"][1:3], [-28, 20])


def test_reduced_gradient_in_the_slacks():
    np.testing.assert_allclose(
        first_info("cut disk", GRG())["slack_gradient"], [-0.50, -2.56], atol=5e-3
    )


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.slow
def test_endings_of_the_line_search(ending):
    assert first_info(ending, GRG())["ending"] == Ending[ending]


@pytest.mark.parametrize("method", [GRG(), GRG(jsqp.BFGS())])
@pytest.mark.slow
def test_once_feasible_always_feasible_and_no_worse(method):
    rng = np.random.default_rng(0)
    for name in [*WORKED, "degenerate vertex"]:
        problem, start = FAMILY(name)
        for offset in (0, *rng.normal(size=(3, 4))):
            solution = solve(problem, start + offset, method, max_steps=100, history=True)
            first = np.argmax(solution.history.violation <= 1e-6)
            assert solution.success, name
            assert solution.history.violation[first:].max() <= 1e-8, name
            assert np.diff(solution.history.value[first:]).max() <= 1e-10, name


def test_function_evaluations_on_the_books_example():
    problem = WORKED["parabola"].problem
    assert solve(problem, [-1, 4], GRG()).evaluations.function <= 50
    assert solve(problem, [-1, 4]).evaluations.function <= 25


def test_the_dependent_variable_changes_on_the_way_round_a_circle():
    problem, method = Problem(lambda x: x[0] - 0.01 * x[1], eq(square, 1)), GRG()
    state, dependent = method.init(problem, [1.0, 0.0]), []
    while not state.done:
        state, info = method.step(problem, state)
        dependent.append(int(info.details["dependent"].argmax()))
    np.testing.assert_allclose(state.x, np.array([-1, 0.01]) / np.hypot(1, 0.01), atol=1e-7)
    assert dependent[0] == dependent[-1] == 0 and 1 in dependent


def test_haug_and_aroras_moves():
    four = solve(*FAMILY("four variables"), GradientProjection(target=0.1), history=True)
    np.testing.assert_allclose(four.history.x[1], [2.02614, 1.82159, 1.12614, 0], atol=1e-5)
    np.testing.assert_allclose(four.history.value[1], 4.6393, atol=1e-4)
    truss = solve(*FAMILY("truss"), GradientProjection(target=0.05), history=True)
    np.testing.assert_allclose(truss.history.x[1:3, :2], [(10.34, 8.01), (9.52, 9.10)], atol=0.015)
    assert four.success and truss.success
    np.testing.assert_allclose([four.value, truss.value], [-1.4, 44.78461], atol=1e-5)


def test_steepest_descent_follows_the_projected_gradient():
    solution = solve(*FAMILY("ellipsoid"), GradientProjection(SteepestDescent()), history=True)
    normal, gradient = np.array([2, 4, -1]), np.array([16, 4, 12])
    projected = gradient - normal * (normal @ gradient) / (normal @ normal)
    step = (solution.history.x[1] - solution.history.x[0])[:3]
    np.testing.assert_allclose(step / np.linalg.norm(step), -projected / np.linalg.norm(projected))
    np.testing.assert_allclose(solution.x[:3], WORKED["ellipsoid"].x, atol=1e-6)


def test_feasible_directions_push_off_the_boundary_and_follow_linear_equalities():
    problem = Problem(rosenbrock, [jsqp.le(square, 1), eq(lambda x: x[2] - x[0])])
    solution = solve(problem, [0.0, -1.0, 0.0], jsqp.FeasibleDirections(), history=True)
    np.testing.assert_allclose(solution.x, [0.786415, 0.617698, 0.786415], atol=1e-6)
    assert solution.history.violation.max() < 1e-12 and square(solution.history.x[1]) < 0.99


def test_projection_with_the_exact_hessian():
    np.testing.assert_allclose(
        solve(HS71, jnp.array(HS71_START), GradientProjection()).value, 17.0140173
    )
