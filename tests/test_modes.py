"""A function with one mode of differentiation works in every algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from problems import squares

from jaxopt_sqp import Problem, le, solve
from jaxopt_sqp.algebra import choice
from jaxopt_sqp.control import ControlProblem


def in_a_while_loop(x):
    return lax.while_loop(
        lambda c: c[1] < 2, lambda c: (c[0] * jnp.exp(x / 2), c[1] + 1), (x**0, 0)
    )[0]


def with_pullback(pullback):
    function = jax.custom_vjp(jnp.exp)
    function.defvjp(lambda x: (function(x), x), lambda x, weights: (pullback(x, weights),))
    return function


def on_the_host(method):
    def product(x, weights):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x, w: np.exp(x) * w, shape, x, weights, vmap_method=method)

    return with_pullback(product)


# Each is exp(x).
FUNCTIONS = {
    "forward": in_a_while_loop,
    "reverse": with_pullback(lambda x, weights: jnp.exp(x) * weights),
    "an adjoint": lambda x: jax.vmap(
        lambda rate: odeint(
            lambda y, t, k: k * y, 1.0, np.array([0.0, 1.0]), rate, rtol=1e-11, atol=1e-11
        )[1]
    )(x),
    "one derivative": on_the_host("broadcast_all"),
    "one derivative, in turn": on_the_host(None),
}


@pytest.mark.parametrize(
    ("name", "algebra"),
    [
        (name, a)
        for name in FUNCTIONS
        for a in ("dense", "sparse")
        if "turn" not in name or a == "dense"
    ],
)
@pytest.mark.slow
def test_a_constraint(name, algebra):
    """The first variable ends on its bound."""
    problem = Problem(lambda x: squares(x - 2), le(FUNCTIONS[name], 2.0), (None, [0.5, 9, 9]))
    solution = solve(problem, np.zeros(3), algebra=algebra)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.5, np.log(2), np.log(2)], atol=1e-7)


@pytest.mark.parametrize("name", ["forward", "reverse", "one derivative"])
def test_dynamics(name):
    """The cost is (u − 1)² + 2·exp(u), which is least at zero."""
    problem = ControlProblem(
        lambda s, u: s * FUNCTIONS[name](u),
        lambda s, u: squares(u - 1),
        initial_state=np.ones(1),
        horizon=1,
        terminal_cost=lambda s: 2 * s[0],
    )
    solution = solve(problem, problem.rollout(np.ones((1, 1))))
    assert solution.success and abs(solution.x.inputs[0, 0]) < 1e-7


def test_a_large_problem_takes_differences_of_gradients_within_the_bounds(monkeypatch):
    monkeypatch.setattr(choice, "MAX_DENSE_ENTRIES", 10)
    upper = np.tile([0.5, 9], 100)

    def product(x, weights):
        inside = jax.pure_callback(lambda x: x, jax.typeof(x), x, vmap_method="broadcast_all")
        jax.debug.callback(lambda x: seen.append((x <= upper).all()), x)
        return jnp.exp(inside) * weights

    seen = []
    problem = Problem(lambda x: squares(x - 2), le(with_pullback(product), 2.0), (None, upper))
    solution = solve(problem, np.zeros(200))
    assert solution.success and solution.steps < 20 and seen and all(seen)
    np.testing.assert_allclose(solution.x, np.minimum(upper, np.log(2)), atol=1e-7)
