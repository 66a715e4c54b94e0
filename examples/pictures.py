"""Paths, convergence and basins. Writes paths.png and basins.png."""

import jax
import matplotlib.pyplot as plt

import jaxopt_sqp as jsqp
from jaxopt_sqp import plot

rosenbrock = jsqp.Problem(
    lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, jsqp.le(lambda x: x @ x, 1)
)
methods = {"SQP": jsqp.SQP(), "GRG": jsqp.GRG(jsqp.BFGS())}
solutions = {
    name: jsqp.solve(rosenbrock, [-0.9, 1.0], method, max_steps=100, history=True)
    for name, method in methods.items()
}
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
plot.contours(rosenbrock, solutions, window=((-1.2, 1.2), (-1.1, 1.2)), ax=left)
plot.convergence(solutions, ax=right)
figure.savefig("paths.png", dpi=100)

two_regions = jsqp.Problem(
    lambda x: 4 * x[0] ** 2 - x[0] - x[1] - 2.5,
    [
        jsqp.ge(lambda x: x[1] ** 2 - 1.5 * x[0] ** 2 + 2 * x[0], 1),
        jsqp.le(lambda x: x[1] ** 2 + 2 * x[0] ** 2 - 2 * x[0], 4.25),
    ],
    bounds=([-2, -3], [3, 3]),
)
result = jsqp.multistart(two_regions, key=jax.random.key(0), count=400)
plot.basins(two_regions, result).figure.savefig("basins.png", dpi=100)
