"""Pack 26 circles in a unit square so that their radii have the largest sum. Writes circles.png.

The best sum that has been published is 2.635983. The search takes about a minute.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxopt_sqp as jsqp
from jaxopt_sqp import plot

COUNT, RECORD = 26, 2.635983
first, second = np.triu_indices(COUNT, 1)


def gaps(x):
    """The squared distance between each two centres, less that at which the circles touch."""
    offsets, reaches = (
        x["centres"][first] - x["centres"][second],
        x["radii"][first] + x["radii"][second],
    )
    return (offsets**2).sum(axis=1) - reaches**2


def margins(x):
    """The distances from each circle to the four sides."""
    return jnp.hstack([x["centres"], 1 - x["centres"]]) - x["radii"][:, None]


with jax.enable_x64(True):  # the best packings differ in the sixth digit
    problem = jsqp.Problem(
        lambda x: -x["radii"].sum(),
        {"apart": jsqp.ge(gaps), "inside": jsqp.ge(margins)},
        bounds=(0, {"centres": np.ones((COUNT, 2)), "radii": np.full(COUNT, 0.5)}),
    )
    result = jsqp.global_search(problem, jax.random.key(0), 5000, target=1e-6 - RECORD)
    print(result)
    best = jax.tree.map(np.asarray, result.best.x)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for centre, radius in zip(best["centres"], best["radii"], strict=True):
        left.add_patch(plt.Circle(centre, radius, alpha=0.5))
    left.set(aspect=1, xticks=[], yticks=[], title=f"sum of radii {best['radii'].sum():.6f}")
    plot.convergence(result, ax=right)
    figure.savefig("circles.png", dpi=100)
