"""Derivatives from a tape, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_sqp.algebra.staged.form import Evaluator
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.problem.stages import Segment
from jaxopt_sqp.traces.kernel.primitive import fuse
from jaxopt_sqp.traces.tape.stage import tape_of
from jaxopt_sqp.traces.walk import trace

pytestmark = pytest.mark.compiled  # it reads the parameters of JAX's primitives

MATRIX = np.array([[1.0, 0, 2], [0, -1, 0.5], [3, 0, 0]])
TAPED = {
    "own rule": lambda x, p: jax.nn.softplus(x * p),
    "arithmetic": lambda x, p: jnp.array([x[0] * x[1] / x[2], -(x[0] ** 3), x[1] ** -2, 2.0, x[2]]),
    "functions": lambda x, p: jnp.concatenate(
        [jnp.tanh(x) * jnp.exp(p), x**1.5, jnp.arctan2(x, x[::-1])]
    ),
    "products": lambda x, p: jnp.cross(x, MATRIX @ x) @ jnp.outer(x, p) + (jnp.sin(p) * x).sum(),
    "batched": lambda x, p: jnp.einsum("ij,ij->i", jnp.outer(x, x), MATRIX * x[None]),
    "choices": lambda x, p: jnp.where(x > p, x**2, jnp.cos(x)) + jnp.clip(x, 0.7, 1.2) * abs(x - 1),
    "indices": lambda x, p: (
        x.at[1].set(x[0] * p[2]).at[np.array([0, 0, 2])].add(x**2)[np.array([2, 0, 1, 1])]
    ),
    "loops": lambda x, p: (
        lax.scan(lambda c, a: (jnp.sin(c) * a[0] + a[1], c @ c), x, (p, x), reverse=True)[1]
        + lax.fori_loop(0, 3, lambda i, c: c * x[i], x)
    ),
    "signed zero": lambda x, p: jnp.arctan2(-(x - x), -x) + jnp.arctan2((x - x) * -p, -x),
    "constant": lambda x, p: p**2,
}
PLAIN = {
    "library": lambda x, p: jnp.linalg.solve(MATRIX + jnp.diag(x), p),
    "counting": lambda x, p: x * jnp.zeros(3, int).at[np.array([0, 0, 1])].add(jnp.int64(x > 1)),
    "moving index": lambda x, p: p[x.astype(int)] * x**2,
}


@pytest.mark.parametrize("name", [*TAPED, *PLAIN])
@pytest.mark.slow
def test_values_jacobians_and_hessians(name):
    """With more stages than one group of lanes holds."""
    function, rng = (TAPED | PLAIN)[name], np.random.default_rng(0)
    points, data = jnp.asarray(rng.uniform(0.5, 1.5, (2, 70, 3)))
    traced = trace(lambda data, stage, x: function(x, data[stage]), data, np.int32(0), points[0])[0]
    smooth = Smooth(name, traced, (0, -1), False)
    evaluator = Evaluator(Segment(smooth, 0, 70, None))
    weights = rng.normal(size=(70, *traced.output.shape))

    def found():
        return [
            evaluator(k, [data], points, weights if k == 2 else weights[:, :0]) for k in range(3)
        ]

    def truth(x, p, w):
        return [
            function(x, p),
            jax.jacfwd(function)(x, p),
            jax.hessian(lambda x: w @ function(x, p))(x),
        ]

    pairs = zip(
        jax.jit(lambda: fuse(found))(), jax.jit(jax.vmap(truth))(points, data, weights), strict=True
    )
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)
    assert (tape_of(smooth.traced) is not None) == (name in TAPED)


def test_a_nan_that_is_not_chosen_stays_out_of_the_jacobian():
    traced = trace(lambda x: jnp.where(x > 0, jnp.sqrt(x), x), np.ones(1))[0]
    evaluator = Evaluator(Segment(Smooth("root", traced, (), False), 0, 2, None))
    found = fuse(lambda: evaluator(1, [], np.array([[-1.0], [4.0]]), np.zeros((2, 0))))
    np.testing.assert_allclose(found.ravel(), [1, 0.25])


def test_a_function_applied_in_place_is_not_taken_for_a_move():
    traced = trace(lambda x: x.at[1].apply(jnp.tanh), np.ones(2))[0]
    assert tape_of(traced) is None
