"""The promises that every method keeps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    FREE,
    INF,
    METHODS,
    WORKED,
    Example,
    Family,
    quickly,
    rosenbrock,
    slow_but_for,
    square,
    total,
)

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, le

solve = partial(jsqp.solve, execution="stepwise")

AWKWARD = {
    "interior": Example(rosenbrock, [(square, -INF, 9)], FREE, [-1.2, 1], [1, 1], 0, [0]),
    "already optimal": Example(
        lambda x: (x[0] - 0.1) ** 2 + (x[1] - 0.3) ** 2, [], FREE, [0.1, 0.3], [0.1, 0.3], 0
    ),
    "duplicate": Example(square, [(total, 2, INF)] * 2, FREE, [5, 0], [1, 1], 2),
    "nan beyond": Example(
        lambda x: 10 * x[0] - jnp.log(x[0]), [], FREE, [5], [0.1], 1 + np.log(10)
    ),
    "log at a bound": Example(lambda x: x[0] - jnp.log(x[0]), [], (0, INF), [-3], [1], 1),
    "entropy at a bound": Example(
        lambda x: x[0] * jnp.log(x[0]), [], (1e-12, 1), [0], [np.exp(-1)], -np.exp(-1)
    ),
}
FAILING = {
    "INFEASIBLE": Example(
        total, [(square, -INF, 1), (lambda x: square(x - 3), -INF, 1)], FREE, [0, 1], [], 0
    ),
    "UNBOUNDED": Example(lambda x: x[0], [(lambda x: x[1] - x[0], 0, INF)], FREE, [0, 1], [], 0),
    "NON_FINITE": Example(lambda x: jnp.sqrt(x[0]), [], FREE, [-1], [], 0),
    "kink": Example(
        lambda x: jnp.abs(x[0] - 0.3) + jnp.abs(x[1] + np.pi), [], FREE, [1, 1], [0.3, -np.pi], 0
    ),
}
SOLVABLE = WORKED | AWKWARD
FAMILY = Family(SOLVABLE | FAILING)

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def applicable(method):
    curved_equalities = {"circle", "arc"} if isinstance(method, jsqp.FeasibleDirections) else set()
    return [name for name in SOLVABLE if name not in curved_equalities]


def is_right(solution, example, tolerance, scales=(1, 1)):
    if example is WORKED["lower region"] and solution.x[1] > 0:
        example = WORKED["upper region"]  # a penalty method may cross over to the better minimum
    right = bool(solution.success) and np.allclose(
        solution.x[: len(example.x)], example.x, tolerance, tolerance
    )
    right &= np.isclose(solution.value / scales[0], example.value, tolerance, tolerance)
    duals = solution.multipliers[: len(example.multipliers or [])] * scales[1] / scales[0]
    return right and np.allclose(duals, example.multipliers or [], 10 * tolerance, 10 * tolerance)


@pytest.mark.parametrize("method", slow_but_for(METHODS, "SQP", "InteriorPoint"))
@pytest.mark.parametrize(
    "scales",
    [(1e-6, 1e6), *(pytest.param(s, marks=pytest.mark.slow) for s in [(1.0, 1.0), (1e6, 1e-6)])],
)
def test_reaches_known_optima_in_any_units(method, scales):
    solutions = {name: solve(*FAMILY(name, scales), method) for name in applicable(method)}
    assert {
        name: s for name, s in solutions.items() if not is_right(s, SOLVABLE[name], 3e-6, scales)
    } == {}


@every_method
@pytest.mark.parametrize("status", ["INFEASIBLE", "UNBOUNDED", "NON_FINITE"])
def test_names_the_failure_and_returns_a_finite_point(method, status):
    solution = solve(*FAMILY(status), method)
    assert Status(int(solution.status)).name == status
    assert np.isfinite(solution.x).all() and not np.isnan(solution.value)


@every_method
def test_a_minimum_on_a_kink_is_found_or_not_claimed(method):
    solution = solve(*FAMILY("kink"), method)
    assert solution.value < 1e-8 if solution.success else isinstance(method, jsqp.Barrier)


@every_method
def test_stops_at_the_step_limit_and_resumes_from_there(method):
    problem, start = FAMILY("rosenbrock in a disk")
    early = solve(problem, start, method, max_steps=2)
    assert (early.status, early.steps) == (Status.MAX_STEPS, 2)
    assert is_right(solve(problem, early.x, method), WORKED["rosenbrock in a disk"], 3e-6)


@every_method
def test_float32_solves_the_worked_examples(method):
    names = [name for name in applicable(method) if name in WORKED]
    solutions = {name: solve(*FAMILY(name, dtype=np.float32), method) for name in names}
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solutions)} == {"float32", "int32"}
    assert {name: s for name, s in solutions.items() if not is_right(s, WORKED[name], 1e-3)} == {}


# The derivative is the same code for every method, so the newest JAX checks it with one.
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(method, id=name, marks=[pytest.mark.compiled] * (name == "SQP"))
        for name, method in METHODS.items()
    ],
)
@pytest.mark.slow
def test_batched_gradients_ignore_failing_members_and_respect_bounds(method):
    """The nearest point of a disk of radius r to t is r·t/|t|, where the bounds allow it."""
    seen = []

    def loss(scale, squared_radii):
        def member(squared_radius):
            def objective(x):
                jax.debug.callback(seen.append, x)
                return ((x - scale * jnp.array([3.0, 4.0])) ** 2).sum() + 0 * jnp.sqrt(
                    squared_radius + 5
                )

            problem = Problem(objective, le(lambda x: x @ x, squared_radius), (-0.5, 1.7))
            return jsqp.solve(problem, jnp.array([5.0, -2.0]), method, max_steps=200)

        solutions = jax.vmap(member)(squared_radii)
        return jnp.where(
            solutions.success, solutions.value + solutions.x[:, 0], 0
        ).sum(), solutions.success

    gradients, success = quickly(jax.grad(loss, (0, 1), has_aux=True))(
        1.0, jnp.array([1.0, -1.0, -9.0, 4.0])
    )
    assert success.tolist() == [True, False, False, True]
    np.testing.assert_allclose(gradients[0], 2 * 5 * (4 + 3), rtol=1e-5)
    np.testing.assert_allclose(gradients[1], [-4 + 0.3, 0, 0, -1.5 + 0.15], rtol=1e-5)
    seen = np.array(seen)
    assert len(seen) and seen.min() >= -0.5 and seen.max() <= 1.7
