"""What is particular to the penalty and barrier methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import HS71, HS71_START, HS71_X, square

from jaxopt_sqp import (
    AugmentedLagrangian,
    Barrier,
    Problem,
    QuadraticPenalty,
    Status,
    eq,
    ge,
    le,
    solve,
)
from jaxopt_sqp.traces.walk import equations


@pytest.mark.parametrize(
    ("method", "tol"),
    [(Barrier(), 1e-8), (Barrier(kind="inverse"), 1e-8), (Barrier(optax.lbfgs()), 1e-5)],
)
def test_a_barrier_never_evaluates_the_objective_outside(method, tol):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return x[0] + x[1]

    solution = solve(
        Problem(objective, [le(square, 2), ge(lambda x: x[1], 0)]), [3.0, -2.0], method, tol
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [-(2**0.5), 0], atol=100 * tol)
    np.testing.assert_allclose(solution.multipliers, [-(8**-0.5), 1], atol=100 * tol)
    assert seen and all(square(x) < 2 and x[1] > 0 for x in np.array(seen))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("execution", ["stepwise", "compiled"])
@pytest.mark.slow
def test_a_barrier_that_ends_outside_keeps_its_verdict_and_leaves_the_objective_alone(execution):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return x[0] + x[1]

    problem = Problem(objective, [le(square, 1), ge(lambda x: x[1], 2)])
    solution = solve(problem, [3.0, -2.0], Barrier(), execution=execution)
    assert solution.status == Status.INFEASIBLE and solution.value == np.inf
    jax.effects_barrier()
    assert not seen


def test_the_penalty_follows_its_schedule_and_approaches_from_outside():
    problem = Problem(lambda x: x, ge(lambda x: x, 0))
    method = QuadraticPenalty(penalty=2, growth=5)
    state, visited = method.init(problem, 0.0), {}
    while not state.done:
        state, info = method.step(problem, state)
        visited[float(info.details["parameter"])] = float(state.x)
    assert list(visited)[:3] == [2, 10, 50] and state.status == 0
    np.testing.assert_allclose([visited[penalty] for penalty in (2, 10, 50)], [-0.5, -0.1, -0.02])


@pytest.mark.parametrize(
    ("inner", "tol"),
    [(optax.lbfgs(), 1e-7), (optax.adam(optax.exponential_decay(0.03, 100, 0.3)), 1e-3)],
    ids=["lbfgs", "adam"],
)
@pytest.mark.slow
def test_optax_as_the_inner_minimiser(inner, tol):
    solution = solve(HS71, HS71_START, AugmentedLagrangian(inner), tol)
    assert solution.success and solution.evaluations.hessian == 0
    np.testing.assert_allclose(solution.x, HS71_X, atol=30 * tol)


@pytest.mark.slow
def test_optax_forms_no_matrix():
    """Each of 100 blocks is projected onto the unit sphere."""
    targets = np.random.default_rng(0).normal(size=(100, 100))
    problem = Problem(lambda x: ((x - targets) ** 2).sum(), eq(lambda x: (x**2).sum(axis=1), 1))
    run = jax.jit(lambda x: solve(problem, x, AugmentedLagrangian(optax.lbfgs(memory_size=5))))
    start = jnp.full((100, 100), 0.1)
    jaxpr = run.trace(start).jaxpr.jaxpr
    assert (
        max(v.aval.size for equation in equations(jaxpr) for v in equation.outvars)
        <= 10 * start.size
    )
    solution = run(start)
    assert solution.success
    np.testing.assert_allclose(
        solution.x, targets / np.linalg.norm(targets, axis=1, keepdims=True), atol=1e-6
    )


@pytest.mark.slow
def test_many_coupled_variables_keep_their_units():
    """In any step some stand nearly still. Rescaling those would restart the optimiser for ever."""
    targets = np.random.default_rng(0).normal(size=(20, 100))

    def objective(x):
        return ((x - targets) ** 2).sum() + ((x[1:] - x[:-1]) ** 2).sum() + (x**4).sum()

    problem = Problem(objective, eq(lambda x: (x**2).sum(axis=1), 1))
    method = AugmentedLagrangian(optax.lbfgs())
    solution = solve(problem, np.full(targets.shape, 0.1), method, max_steps=500)
    assert solution.success
    x, gradient = np.asarray(solution.x), np.asarray(jax.grad(objective)(solution.x))
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(gradient, (gradient * x).sum(axis=1, keepdims=True) * x, atol=1e-6)
