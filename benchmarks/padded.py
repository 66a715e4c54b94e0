"""Solve many models with few compilations, for tables of many methods.

Each model is padded to one of a few shapes, with fixed variables and unlimited constraints, and
its exact derivatives are fetched by callbacks. The method then compiles once for each shape.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_sqp as jsqp

SHAPES = [(8, 10), (32, 20), (9, 280)]  # variables and constraints
_current = {}


@cache
def _problem(n, m):
    def derivative(order, rows):
        shape = (rows.stop - rows.start,) + (n,) * order

        def fetch(x):
            model = _current["model"]
            found = np.asarray(model.derivatives[order](np.asarray(x)[: len(model.lower)]))[rows]
            padded = np.zeros(shape)
            padded[tuple(map(slice, found.shape))] = found
            return padded

        def function(x):
            result = jax.ShapeDtypeStruct(shape, x.dtype)
            return jax.pure_callback(fetch, result, x, vmap_method="sequential")

        if order == 2:
            return function
        following, smooth = derivative(order + 1, rows), jax.custom_jvp(function)
        smooth.defjvp(lambda x, step: (smooth(x[0]), following(x[0]) @ step[0]))
        return smooth

    objective, constraints = derivative(0, slice(0, 1)), derivative(0, slice(1, m + 1))
    return (lambda x, scale: scale * objective(x)[0]), (lambda x, _: constraints(x))


def shape_for(model):
    """None for the few large models, which gain nothing."""
    return next(((n, m) for n, m in SHAPES if len(model.lower) <= n and len(model.high) <= m), None)


def solve(model, run, method, max_steps):
    size, count = len(model.lower), len(model.high)
    n, m = shape_for(model)
    objective, constraints = _problem(n, m)
    unlimited = np.full(m - count, np.inf)
    limits = np.append(np.zeros(count), -unlimited), np.append(model.high, unlimited)
    start, *bounds = (np.pad(a, (0, n - size)) for a in (run.start, model.lower, model.upper))
    problem = jsqp.Problem(
        objective, jsqp.between(constraints, *limits), tuple(bounds), (run.scale,)
    )
    _current["model"] = model
    solution = jax.block_until_ready(
        jsqp.solve(problem, jnp.asarray(start), method, max_steps=max_steps)
    )
    return np.asarray(solution.x)[:size], solution
