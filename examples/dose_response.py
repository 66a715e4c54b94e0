"""Fit a dose-response curve under constraints, with its band of uncertainty.

It prints the standard errors, and writes dose_response.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxopt_sqp as jsqp

NOISE = 4.0


def response(p, dose):
    """Hill's equation, in per cent of the largest response that is possible."""
    return p["floor"] + p["rise"] / (1 + (p["midpoint"] / dose) ** p["steepness"])


truth = {"floor": 10.0, "rise": 90.0, "midpoint": 30.0, "steepness": 1.2}
doses = np.geomspace(0.3, 60, 12).repeat(2)
seen = response(truth, doses) + NOISE * np.random.default_rng(3).normal(size=len(doses))
seen[5] += 35  # one well was contaminated

# The doses stop short of the plateau, so the data alone say little about it. The constraint adds
# what is known: a large enough dose gives the full response.
free = jsqp.Problem(
    jsqp.sum_of_squares(lambda p: response(p, doses) - seen, loss="huber", scale=1.5 * NOISE),
    bounds=({"floor": 0, "rise": 0, "midpoint": 0.01, "steepness": 0.1}, None),
)
constrained = free.replace(constraints={"plateau": jsqp.eq(lambda p: p["floor"] + p["rise"], 100)})
start = {"floor": 1.0, "rise": 50.0, "midpoint": 1.0, "steepness": 1.0}

grid = jnp.geomspace(0.2, 1000, 200)
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for label, problem in {"free": free, "plateau at 100": constrained}.items():
    fit = jsqp.solve(problem, start)
    uncertainty = jsqp.covariance(problem, fit)
    print(label, uncertainty, "", sep="\n")

    # To first order, the variance of the curve at each dose is gᵀCg, where g is its gradient.
    flat, unravel = ravel_pytree(fit.x)
    slopes = jax.jacfwd(lambda flat, unravel=unravel: response(unravel(flat), grid))(flat)
    band = 2 * jnp.sqrt(jnp.maximum(((slopes @ uncertainty.matrix) * slopes).sum(axis=1), 0))
    curve = response(fit.x, grid)
    axes.plot(grid, curve, label=label)
    axes.fill_between(grid, curve - band, curve + band, alpha=0.2)
axes.plot(doses, seen, "k.", label="data")
axes.set(xscale="log", xlabel="dose", ylabel="response (%)", ylim=(0, 130))
axes.legend(title="fit ± 2 standard errors", loc="upper left")
figure.savefig("dose_response.png", dpi=100)
