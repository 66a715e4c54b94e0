"""Fit two decays to data, with a known initial value and a known area under the curve."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_sqp as jsqp


def curve(parameters, times):
    return jnp.exp(-jnp.outer(times, parameters["rates"])) @ parameters["amounts"]


def residuals(parameters, times, data):
    return curve(parameters, times) - data


truth = {"amounts": jnp.array([0.7, 0.3]), "rates": jnp.array([3.0, 0.4])}
times = jnp.linspace(0, 5, 60)
data = curve(truth, times) + 0.005 * np.random.default_rng(0).normal(size=60)

problem = jsqp.Problem(
    jsqp.sum_of_squares(residuals),
    constraints={
        "initial value": jsqp.eq(lambda p, *_: p["amounts"].sum(), 1),
        "area": jsqp.eq(lambda p, *_: (p["amounts"] / p["rates"]).sum(), 0.7 / 3 + 0.3 / 0.4),
        "order": jsqp.ge(lambda p, *_: p["rates"][0] - p["rates"][1]),
    },
    bounds=({"amounts": 0, "rates": 0.05}, {"amounts": 1, "rates": 10}),
    args=(times, data),
)
result = jsqp.multistart(problem, key=jax.random.key(0), count=32, centre=truth)
print(result)
