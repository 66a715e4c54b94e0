"""Solves as layers, in float32: taskset -c 0 python -m benchmarks.layers [NAME ...]

Each layer maps 512 random inputs to a solution. The time is that of the value and the gradient of
a random sum of its entries. A gradient is right if it is within 1% of that in float64.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks.timing import in_turn

BATCH = 512


def quadratic(size):
    """A strictly convex QP with twice as many inequalities as variables, and one equality."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size))
    hessian = root @ root.T / size + np.eye(size) / 10
    rows, limits = rng.normal(size=(2 * size, size)), rng.uniform(0.1, 1, 2 * size)

    def problem(cost):
        rules = [jsqp.le(lambda x: rows @ x, limits), jsqp.eq(jnp.sum, 0)]
        return jsqp.Problem(lambda x: x @ (hessian @ x / 2 + cost), rules)

    def peer(cost):
        import qpax

        data = hessian, cost, np.ones((1, size)), np.zeros(1), rows, limits
        return qpax.solve_qp_primal(*(jnp.asarray(a.astype("f")) for a in data), solver_tol=1e-4)

    return problem, np.zeros(size), peer


def capped_softmax(size):
    def problem(scores):
        return jsqp.Problem(lambda p: p @ (jnp.log(p) - 3 * scores), jsqp.eq(jnp.sum, 1), (0, 0.3))

    return problem, np.full(size, 1 / size), None


LAYERS = {"qp10": quadratic(10), "qp50": quadratic(50), "softmax20": capped_softmax(20)}


def row(name):
    problem, start, peer = LAYERS[name]
    weights, *inputs = np.random.default_rng(1).normal(size=(BATCH + 1, len(start))).astype("f")

    def loss(given):
        solution = jsqp.solve(problem(given), start.astype(given.dtype))
        return weights @ solution.x, solution.success

    def compiled(function, dtype):
        batch = jnp.asarray(np.array(inputs), dtype)
        run = jax.jit(jax.vmap(jax.value_and_grad(function, has_aux=True))).lower(batch).compile()
        return partial(run, batch)

    with jax.enable_x64(True):
        exact = np.asarray(compiled(loss, np.float64)()[1])
    functions = [loss, lambda q: (weights @ peer(q), None)][: 1 + bool(peer)]
    (time, ((_, solved), gradients)), *other = in_turn(
        *(compiled(function, np.float32) for function in functions), rounds=5
    )
    errors, lengths = (np.linalg.norm(a, axis=1) for a in (gradients - exact, exact))
    right = errors <= lengths / 100 + 1e-4
    theirs = f"{other[0][0] / BATCH * 1e6:,.0f}" if peer else "-"
    cells = f"{time / BATCH * 1e6:,.0f} | {theirs} | {solved.mean():.1%} | {right.mean():.1%}"
    return f"| `{name}` | {cells} |"


if __name__ == "__main__":
    print("| layer | µs | qpax µs | solved | right gradients |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or LAYERS:
        print(row(name), flush=True)
