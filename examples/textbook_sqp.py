"""The textbook's SQP, written from the building blocks, and run under `jit`, `vmap` and `grad`.

It is Algorithm 18.3 of Nocedal and Wright: a BFGS model, and a line search on a merit function.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

import jaxopt_sqp as jsqp
from jaxopt_sqp import blocks, parts


@dataclass(frozen=True)
class TextbookSQP(jsqp.Method):
    curvature: float = 1.0  # of the first Hessian model
    acceptance: parts.Acceptance = parts.L1Merit()

    def init(self, problem, x0, tol=None, max_steps=None):
        state = blocks.start(problem, x0, tol, max_steps)
        point = blocks.linearise(problem, state.x)
        hessian = self.curvature * jnp.eye(point.x.size, dtype=point.x.dtype)
        return replace(state, memory=(hessian, self.acceptance.init(point.constraints)))

    def step(self, problem, state):
        hessian, penalties = state.memory
        point = blocks.linearise(problem, state.x)
        step = blocks.solve_qp(problem, point, hessian)
        found = blocks.search(problem, point, step, self.acceptance, penalties)
        new = blocks.linearise(problem, found.x)
        hessian = blocks.update_hessian(jsqp.BFGS(), hessian, point, new, step.multipliers)
        state = replace(state, memory=(hessian, found.memory))
        return blocks.conclude(problem, state, found.x, step.multipliers, stuck=~found.accepted)


def nearest(target, method):
    """The point of the unit disk that is nearest to a target."""
    problem = jsqp.Problem(lambda x: ((x - target) ** 2).sum(), jsqp.le(lambda x: x @ x, 1))
    return jsqp.solve(problem, jnp.array([0.5, -0.5]), method)


def first_entry(target, curvature):
    solution = nearest(target, TextbookSQP(curvature))
    return solution.x[0], solution


if __name__ == "__main__":
    print(nearest(jnp.array([3.0, 4.0]), TextbookSQP()))

    # A batch of targets, each with a setting of its own, and the derivative of each solution.
    targets, curvatures = jnp.array([[3.0, 4.0], [0.1, 0.2]]), jnp.array([1.0, 10.0])
    slopes, solutions = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True)))(targets, curvatures)
    print(solutions, slopes, sep="\n")
