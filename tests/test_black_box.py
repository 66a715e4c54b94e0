"""NumPy functions as objectives and constraints."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxopt_sqp import AugmentedLagrangian, Problem, black_box, le, solve
from jaxopt_sqp.control import ControlProblem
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


@pytest.mark.slow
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


def test_a_black_box_is_an_ordinary_python_call(compilations):
    seen = set()

    def simulate(x, key, label):
        seen.add((threading.current_thread(), type(x), np.geterr()["invalid"], label))
        return np.cosh(x - 1).sum() + np.exp(-720.0) * 1e300 * 1e13

    key = jax.random.key(0)
    before, label = len(compilations), object()
    solution = solve(Problem(black_box(simulate), args=(key, label)), [0.0, 0.0])
    assert seen == {(threading.current_thread(), np.ndarray, "warn", label)}
    assert len(compilations) == before
    np.testing.assert_allclose(solution.value, 2 + 2.03223, rtol=1e-5)


@pytest.mark.parametrize("execution", ["auto", "compiled"])
@pytest.mark.parametrize("error", [KeyError, StopIteration])
@pytest.mark.slow
def test_one_inside_a_jax_function_may_call_jax_and_raise(error, execution):
    threads, failing, inner = set(), [], Problem(lambda y, x: (y - x) ** 2 + x**2)

    def simulate(x):
        threads.add(threading.current_thread())
        if failing:
            raise error
        return float(solve(inner.replace(args=(x,)), 0.0).value)

    box = black_box(simulate)
    problem = Problem(lambda x: jax.vmap(jax.jit(box))(x - 1).sum() + x[0], le(jnp.sum, 5))
    np.testing.assert_allclose(solve(problem, [0.0, 0.0], execution=execution).x, [0.5, 1], 1e-6)
    assert threads == {threading.current_thread()}
    failing.append(True)
    with pytest.raises(error):
        solve(problem, [0.0, 0.0], execution=execution)


@pytest.mark.slow
def test_black_box_dynamics_and_an_optax_minimiser():
    box = black_box(lambda z: z[:1] + np.sin(z[1:]), shape=1)
    problem = ControlProblem(
        lambda s, u: box(jnp.append(s, u)), lambda s, u: s @ s + u**2, [1.0], 2
    )
    plain = problem.replace(dynamics=lambda s, u: s + jnp.sin(u))
    start = plain.rollout(jnp.zeros(2))
    np.testing.assert_allclose(
        solve(problem, start).x.inputs, solve(plain, start).x.inputs, atol=1e-6
    )
    disk = Problem(black_box(np.sum), le(black_box(lambda x: x @ x), 2))
    solution = solve(disk, [0.0, 0.5], AugmentedLagrangian(optax.lbfgs()), 1e-4)
    np.testing.assert_allclose(solution.x, -1, atol=1e-3)


@pytest.mark.slow
def test_a_random_key_reaches_it_under_jit():
    box = black_box(lambda x, key: (x - np.asarray(jax.random.key_data(key))[1]) ** 2)
    solution = jax.jit(lambda key: solve(Problem(box, args=(key,)), 0.0))(jax.random.key(3))
    np.testing.assert_allclose(solution.x, 3)


def test_differences_of_a_narrow_peak_are_right_at_its_inflections_too():
    offsets = np.array([-2, -1, 0.3, 1.0])

    def peak(x):
        return np.exp(-((offsets - (x - 574) / 0.01) ** 2) / 2)

    slopes = jax.jacfwd(black_box(peak, shape=4))(574.0)
    np.testing.assert_allclose(slopes, offsets * peak(574.0) / 0.01, rtol=1e-4)


def test_a_wrong_shape_is_explained():
    with pytest.raises(ValueError, match=r"returned shape \(2,\) where \(\) was expected"):
        solve(Problem(black_box(lambda x: x)), [1.0, 2.0])


@pytest.mark.parametrize(("lower", "upper"), [(-9, 9), (1, 9), (-9, 1), (1 - 1e-7, 1 + 1e-6)])
def test_differences_are_second_order_beside_bounds(lower, upper):
    slope = differences(lambda x: np.exp(x), np.ones(1), ([lower], [upper]), RELATIVE_STEP)
    np.testing.assert_allclose(slope, [[np.e]], rtol=1e-8)
