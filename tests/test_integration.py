"""`discretise`, against closed forms and SciPy's integrators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

from jaxopt_sqp import solve
from jaxopt_sqp.control import ControlProblem, discretise


def pendulum(state, torque):
    return {"angle": state["spin"], "spin": torque - jnp.sin(state["angle"])}


@pytest.mark.parametrize(("implicit", "order"), [(False, 4), (True, 3)])
def test_the_order_of_the_error(implicit, order):
    truth = scipy.integrate.solve_ivp(
        lambda _, y: [y[1], 0.2 - np.sin(y[0])], (0, 1), [1, 0], rtol=1e-12, atol=1e-12
    ).y[:, -1]

    def error(substeps):
        step = discretise(pendulum, 1.0, substeps=substeps, implicit=implicit)
        return np.linalg.norm(np.array(jax.tree.leaves(step({"angle": 1, "spin": 0}, 0.2))) - truth)

    assert abs(np.log2(error(8) / error(16)) - order) < 0.2


def test_a_stiff_reaction_in_one_step_and_a_step_that_has_no_solution():
    def rates(y, _):
        first, second = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return jnp.array([first, -first - second, second])

    truth = scipy.integrate.solve_ivp(
        lambda _, y: np.array(jax.jit(rates)(y, 0)),
        (0, 0.4),
        [1, 0, 0],
        "Radau",
        rtol=1e-6,
        atol=1e-12,
    )
    found = discretise(rates, 0.4, substeps=4, implicit=True)([1.0, 0, 0], 0)
    np.testing.assert_allclose(found, truth.y[:, -1], rtol=1e-3)
    assert not np.isfinite(discretise(lambda y, _: 1 + y**2, 10.0, implicit=True)(1.0, 0))


@pytest.mark.parametrize("large", [1, 1e5, 1e12])
def test_a_saturating_model_needs_damping_and_a_large_neighbour_excuses_nothing(large):
    def equations(points):
        return points - 3 + 10 * np.array([[5, -1], [9, 3]]) / 12 @ np.tanh(points)

    step = discretise(lambda x, _: jnp.array([0, -10 * jnp.tanh(x[1])]), 1.0, implicit=True)
    truth = scipy.optimize.fsolve(equations, [0, 0])[1]
    np.testing.assert_allclose(step(np.float32([large, 3]), 0), [large, truth], rtol=1e-4)


def test_a_stiff_state_that_rests_within_the_rounding_of_a_constant():
    step = discretise(lambda x, _: 1e4 * (1 - (1 + x)), 1.0, implicit=True)
    assert abs(step(1e-17, 0)) < 1e-15


@pytest.mark.compiled
@pytest.mark.slow
def test_control_through_a_stiff_actuator_is_that_of_the_limit_without_lag():
    def plan(dynamics):
        problem = ControlProblem(dynamics, lambda x, u: x[0] ** 2 + u**2, [1.0, 0], 10)
        solution = solve(problem, problem.rollout(np.zeros(10)))
        assert solution.success and solution.accuracy == 1e-8
        return solution.x.inputs

    def lagging(x, u):
        return jnp.array([x[1] - x[0] ** 3, 1e6 * (u - x[1])])

    direct = discretise(lambda x, u: jnp.array([u - x[0] ** 3, 0]), 0.1)
    np.testing.assert_allclose(
        plan(discretise(lagging, 0.1, implicit=True)), plan(direct), atol=1e-3
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"state's shape \(2,\), not \(\)"):
        discretise(lambda x, u: u, 0.1)(np.zeros(2), 0.0)
    with pytest.raises(ValueError, match="`substeps`"):
        discretise(pendulum, 0.1, substeps=0)
