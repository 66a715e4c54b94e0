"""NumPy functions as objectives and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_sqp import Problem, black_box, le, solve
from jaxopt_sqp.problem.differences import RELATIVE_STEP, differences


def test_finite_differences_stay_within_the_problems_bounds():
    seen = []

    def objective(x, target):
        seen.append(x)
        return float(np.sum((x - target) ** 2))

    constraints = le(black_box(lambda x, _: np.array([np.hypot(x[0], x[1]), x[0]])), 1)
    solution = solve(
        Problem(
            black_box(objective),
            constraints,
            ([0, 0, 2], [0.6, 5, 2]),
            (np.array([3.0, 3.0, 0.0]),),
        ),
        [0.0, 0.1, 0.0],
    )
    assert solution.success and solution.evaluations.hessian == 0
    np.testing.assert_allclose(solution.x, [0.6, 0.8, 2], atol=1e-6)
    assert (np.min(seen, axis=0) >= [0, 0, 2]).all() and (np.max(seen, axis=0) <= [0.6, 5, 2]).all()


def test_a_given_gradient_pytrees_float32_and_vmap():
    box = black_box(
        lambda x, t: np.sum((x["a"] - t) ** 2) + np.cosh(x["b"]),
        lambda x, t: {"a": 2 * (x["a"] - t), "b": np.sinh(x["b"])},
    )
    start = {"a": jnp.zeros(2, jnp.float32), "b": jnp.float32(1)}
    solutions = jax.vmap(lambda t: solve(Problem(box, args=(t,)), start))(jnp.array([1.0, 2.0]))
    assert solutions.success.all() and solutions.x["a"].dtype == np.float32
    np.testing.assert_allclose(solutions.x["a"], [[1, 1], [2, 2]], atol=1e-4)


def test_nan_rejects_a_step_and_exceptions_reach_the_caller():
    class Crash(Exception):
        pass

    def simulator(x, crash):
        if x < 0.05 and crash:
            raise Crash("the mesh folded")
        return 10 * x - np.log(x) if x >= 0.05 else np.nan

    problem = Problem(black_box(simulator), args=(0,))
    np.testing.assert_allclose(solve(problem, 5.0).x, 0.1, rtol=1e-6)
    with pytest.raises(Crash, match="the mesh folded"):
        solve(problem.replace(args=(1,)), 5.0)


def test_a_wrong_shape_is_explained():
    with pytest.raises(ValueError, match=r"returned shape \(2,\) where \(\) was expected"):
        solve(Problem(black_box(lambda x: x)), [1.0, 2.0])


@pytest.mark.parametrize(("lower", "upper"), [(-9, 9), (1, 9), (-9, 1), (1 - 1e-7, 1 + 1e-6)])
def test_differences_are_second_order_beside_bounds(lower, upper):
    slope = differences(lambda x: np.exp(x), np.ones(1), ([lower], [upper]), RELATIVE_STEP)
    np.testing.assert_allclose(slope, [[np.e]], rtol=1e-8)
