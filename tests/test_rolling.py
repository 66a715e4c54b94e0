"""Long traces are rolled up without changing what they compute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_sqp import Problem, solve
from jaxopt_sqp.traces import rolling
from jaxopt_sqp.traces.probe import agree
from jaxopt_sqp.traces.walk import equations, trace

OPERATIONS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - c * b,
    lambda a, b, c: jnp.sin(a) * b,
    lambda a, b, c: jnp.where(a > c, a, b),
    lambda a, b, c: jax.nn.softplus(a) + 1,
    lambda a, b, c: jnp.tanh(jnp.array([a, b, c]) @ np.array([1.0, c, 2.0])),
    lambda a, b, c: jax.lax.cond(a > 0, lambda: jnp.sqrt(a), lambda: b),
]


def random_program(seed):
    def program(x):
        rng = np.random.default_rng(seed)
        body, results = rng.integers(len(OPERATIONS), size=4), []
        for _ in range(16):
            values = [
                x[rng.integers(5)],
                x[rng.integers(4) :][:2].sum(),
                *results[-1:] * (seed % 2),
            ]
            for choice in [*body, *rng.integers(len(OPERATIONS), size=rng.integers(2))]:
                operands = (values[i] for i in (-1, rng.integers(len(values))))
                values.append(OPERATIONS[choice](*operands, rng.normal()))
            results.append(values[-1])
        return jnp.array([*results, sum(results) - results[0], x[0]])

    return program


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_values_and_derivatives_are_unchanged(seed):
    program, x = random_program(seed), np.random.default_rng(seed).normal(size=5)
    traced = trace(program, x)[0]
    rolled = rolling.roll(traced)
    assert len(rolled.jaxpr.eqns) < len(traced.jaxpr.eqns) and agree(traced, rolled)
    found, expected = (
        jax.jit(lambda x, f=f: (f(x), jax.jacrev(f)(x)))(x)
        for f in (lambda x: rolled((), x), program)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def hs25(x):
    total = 0.0
    for i in range(1, 100):
        u = 25 + (-50 * jnp.log(0.01 * i)) ** (2 / 3)
        total += (jnp.exp(-((u - x[1]) ** x[2]) / x[0]) - 0.01 * i) ** 2
    return total


def test_a_python_loop_over_terms_keeps_its_exact_hessian():
    assert len(rolling.rolled(trace(hs25, np.ones(3))[0]).jaxpr.eqns) < 60
    solution = solve(Problem(hs25, bounds=([0.1, 0, 0], [100, 25.6, 5])), [60.0, 20.0, 1.6])
    assert solution.success and solution.evaluations.hessian > 0
    np.testing.assert_allclose(solution.x, [50, 25, 1.5], rtol=1e-5)


def test_a_loop_inside_a_jit_is_rolled_up_too():
    assert len(list(equations(rolling.rolled(trace(jax.jit(hs25), np.ones(3))[0]).jaxpr))) < 60


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_no_derivative_is_taken_where_jax_takes_none(mode):
    """Each root is at zero for one i, where it is constant or is only compared."""

    def function(x):
        roots = [
            (jnp.sqrt(x[0] + i), jnp.sqrt(jnp.float64(i)), jnp.sqrt(x[1] + i)) for i in range(9)
        ]
        return jnp.stack([a + b + (c > 1) for a, b, c in roots])

    rolled, x = rolling.roll(trace(function, np.ones(2))[0]), np.array([1.0, 0.0])
    expected = np.stack([0.5 / np.sqrt(1 + np.arange(9)), np.zeros(9)], axis=1)
    np.testing.assert_allclose(jax.jit(mode(lambda x: rolled((), x)))(x), expected)


def test_a_long_recurrence_gets_a_quasi_newton_model():
    def compounded(rate):
        for _ in range(1100):
            rate = rate * 1.001 + 0.001
        return rate**2

    solution = solve(Problem(compounded), 1.0)
    assert solution.success and solution.evaluations.hessian == 0
    np.testing.assert_allclose(solution.x, 1.001**-1100 - 1)
