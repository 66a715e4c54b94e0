"""What a trace shows to be constant is worked out once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_sqp import Problem, eq, ge, solve
from jaxopt_sqp.traces.degree import degree_of
from jaxopt_sqp.traces.walk import equations, trace

DEGREES = [
    (0, lambda p, x: jnp.sin(p)),
    (1, lambda p, x: jnp.where(p > 0, x, 2).at[1].set(x[0]).cumsum() / jnp.exp(p)),
    (1, lambda p, x: x[p.argmax()] + jnp.outer(p, p) @ x),
    (2, lambda p, x: x @ jnp.diag(p) @ x + jnp.square(x - p).mean() + x**2.0),
    (3, lambda p, x: (x[0] * x[1]) * x + x**3),
    (np.inf, lambda p, x: p / x),
    (np.inf, lambda p, x: x**-2),
    (np.inf, lambda p, x: x**1.5),
    (np.inf, lambda p, x: x**1.0),  # whose second derivative JAX makes NaN at zero
    (np.inf, lambda p, x: jnp.where(x > 0, p, 0)),
    (np.inf, lambda p, x: p[x.argmax()]),
    (np.inf, lambda p, x: x.astype(int) * p),
    (np.inf, lambda p, x: x.at[0].apply(jnp.sin)),
    (np.inf, lambda p, x: lax.stop_gradient(x) * x),
]


@pytest.mark.compiled
@pytest.mark.parametrize(("degree", "function"), DEGREES)
def test_degrees(degree, function):
    assert degree_of(trace(function, np.ones(3), np.ones(3))[0]) == degree


def test_a_convex_qp_takes_one_subproblem_however_far_its_solution():
    target = np.array([300.0, -500.0, 40.0])
    solution = solve(
        Problem(lambda x: ((x - target) ** 2).sum(), eq(jnp.sum, 100), (0, None)), np.ones(3)
    )
    np.testing.assert_allclose(solution.x, [100, 0, 0], atol=1e-9)
    assert solution.success and solution.steps == solution.evaluations.hessian == 1


def test_a_qp_that_is_not_convex_still_leaves_its_saddle():
    solution = solve(
        Problem(lambda x: x[0] ** 2 - x[1] ** 2, ge(lambda x: x[0], -1), (-2, 2)), [1.0, 0.0]
    )
    assert solution.success and np.isclose(solution.value, -4)


@pytest.mark.slow
def test_a_hessian_that_a_batch_shares_has_its_derivative():
    rng = np.random.default_rng(0)
    root, slopes = rng.normal(size=(6, 6)), rng.normal(size=(5, 6))

    def layer(root, slope):
        def objective(x):
            return x @ (jnp.tanh(root @ root.T / 50) + jnp.eye(6)) @ x / 2 - slope @ x

        return solve(Problem(objective), jnp.zeros(6)).x

    def exact(root, slope):
        return jnp.linalg.solve(jnp.tanh(root @ root.T / 50) + jnp.eye(6), slope)

    def loss(function):
        return jax.value_and_grad(lambda r: (jax.vmap(function, (None, 0))(r, slopes) ** 3).sum())

    jax.tree.map(np.testing.assert_allclose, jax.jit(loss(layer))(root), loss(exact)(root))


def test_a_members_few_weights_are_not_kept_as_a_whole_hessian():
    def layer(weights):
        return solve(Problem(lambda x: weights @ (x - 1) ** 2), jnp.zeros(9)).x

    found = equations(jax.make_jaxpr(jax.vmap(layer))(np.ones((5, 9))).jaxpr)
    kernel, _audit = (e for e in found if e.primitive.name == "jaxopt_sqp_kernel")
    assert max(variable.aval.size for variable in kernel.invars) == 5 * 9


def test_a_random_key_stays_in_its_function():
    def objective(x, key, root):
        keys = jax.random.split(key)
        noise = lax.scan(lambda c, k: (c + x[0] * jax.random.normal(k), None), 0.0, keys)[0]
        return ((x - (root @ root)[0, :2]) ** 2).sum() + noise

    key = jax.random.key(0)
    solution = solve(Problem(objective, args=(key, jnp.eye(40))), np.zeros(2))
    total = sum(jax.random.normal(k) for k in jax.random.split(key))
    np.testing.assert_allclose(solution.x, [1 - total / 2, 0], atol=1e-9)
