"""Kinks are found by their primitives, and smoothing changes a function only near them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_sqp.traces.kinks import kinks_in
from jaxopt_sqp.traces.smoothing import Widths, smoothed
from jaxopt_sqp.traces.walk import trace

KNOTS, TABLE = np.array([-1.0, 0, 2]), np.array([3.0, 0, 1])
X = np.array([-3.0, -1, 0, 2, 5])  # on the kinks, and beyond them
VISIBLE = {
    "abs": jnp.abs,
    "complex abs": lambda x: jnp.abs(x * (1 + 2j)),
    "maximum": lambda x: jnp.maximum(x, -np.inf) + jnp.maximum(x, 0),
    "minimum": lambda x: jnp.minimum(x, x[::-1]),
    "max": lambda x: jnp.stack([x, -x, 0 * x - np.inf]).max(axis=0),
    "min": lambda x: jnp.stack([x, x[::-1] / 2]).min(axis=0),
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
    "clip": lambda x: x.clip(-1, 2),
    "clamp": lambda x: lax.clamp(-1.0, x, 2.0),
    "norm": lambda x: jnp.linalg.norm(x[:, None] * np.ones((1, 2)), axis=1),
    "root of squares": lambda x: sum(a**2 for a in (x, x / 2)) ** 0.5,
    "interp": lambda x: jnp.interp(x, KNOTS, TABLE),
    "extrapolate": lambda x: jnp.interp(x, KNOTS, TABLE, "extrapolate", "extrapolate"),
    "a table each": lambda x: jax.vmap(jnp.interp, (0, None, 0))(x, KNOTS, np.tile(TABLE, (5, 1))),
    "in a loop": lambda x: lax.scan(lambda s, _: (s / 2 + jnp.abs(x), None), x, length=2)[0],
    "in a branch": lambda x: lax.cond(x[0] < 0, jnp.abs, jax.nn.relu, x),
    "of a gradient": lambda x: jnp.abs(jax.grad(lambda x: jnp.cosh(x / 9).sum())(x)),
}
HIDDEN = {
    "where": lambda x: jnp.where(x > 0, x, 2 * x) * x[0],
    "in a gradient": jax.grad(lambda x: x.max() ** 2),
    "sort": jnp.sort,
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
    "while": lambda x: lax.while_loop(lambda s: s.sum() < 9, lambda s: jnp.abs(s) + 1, x),
}
SMOOTH = {
    "a mask": lambda x: jnp.tril(jnp.outer(x, x)).sum() + jnp.abs(jnp.arange(2.0)).sum(),
    "a diagonal": lambda x: jnp.diag(jnp.outer(x, x)),
    "logsumexp": jax.nn.logsumexp,
    "softmax": jax.nn.softmax,
    "softplus": jax.nn.softplus,
    "arc length": lambda x: jnp.sqrt(1 + x**2),
}


@pytest.mark.parametrize("name", VISIBLE)
@pytest.mark.slow
def test_a_smoothed_kink_is_near_the_function_and_has_its_own_slope(name):
    function, along = VISIBLE[name], np.arange(1.0, 6)
    kinks = kinks_in(traced := trace(function, X)[0])
    assert kinks.count and not kinks.hidden
    ones = np.ones(kinks.count)
    smooth = smoothed(traced, kinks, Widths(ones, ones, 0.0, 0.0, 0.0), 0)[0]

    @jax.jit
    def at(x, share):
        return jax.jvp(lambda x: smooth((), Widths(ones, ones, share, 0.5, 0.0), x), (x,), (along,))

    np.testing.assert_array_equal(at(X, 0.0), jax.jvp(function, (X,), (along,)))
    for x in X, X + 4e-4, X + 0.3:
        value, slope = at(x, 1e-3)
        ahead, behind = (at(x + h * along, 1e-3)[0] for h in (1e-8, -1e-8))
        np.testing.assert_allclose(value, function(x), atol=3e-3)
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-8, atol=1e-4)
    assert abs(at(X + 1e-9, 1e-3)[1] - at(X - 1e-9, 1e-3)[1]).max() < 1e-3


@pytest.mark.parametrize("name", HIDDEN | SMOOTH)
def test_what_smoothing_cannot_reach_and_what_needs_none(name):
    kinks = kinks_in(trace((HIDDEN | SMOOTH)[name], X)[0])
    assert (kinks.count, kinks.hidden) == (0, name in HIDDEN)
