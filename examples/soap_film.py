"""A soap film on a square wire, pushed up by a ball: 6,400 variables, and the force on the ball."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxopt_sqp as jsqp

SIDE, RADIUS = 80, 0.4
across, along = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
on_wire, spacing = np.maximum(abs(across), abs(along)) == 1, 2 / (SIDE - 1)
depth = RADIUS**2 - across**2 - along**2


def area(heights):
    rise, run = jnp.diff(heights, axis=0)[:, 1:], jnp.diff(heights, axis=1)[1:]
    return spacing * jnp.sqrt(spacing**2 + rise**2 + run**2).sum()


def film(centre):
    """The film stays on the wire, and above the ball whose centre is at this height."""
    ball = jnp.where(depth > 0, centre + np.sqrt(depth.clip(0)), -jnp.inf)
    bounds = jnp.where(on_wire, 0, ball), np.where(on_wire, 0, np.inf)
    solution = jsqp.solve(jsqp.Problem(area, bounds=bounds), jnp.zeros((SIDE, SIDE)))
    return (solution.value, solution.x), solution


# The sparsity is found from `area`. The force is the derivative of the least area by the height.
_, (force, lift), solution = jax.jvp(film, (0.0,), (1.0,), has_aux=True)
print(solution, f"\nforce on the ball: {force:.4f} times the surface tension")

figure = plt.figure(figsize=(9, 3.8), layout="constrained")
shape, change = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
shape.plot_surface(across, along, np.asarray(solution.x), cmap="viridis")
shape.set(title="The film", box_aspect=(2, 2, 0.8), zticks=[0, 0.2, 0.4])
figure.colorbar(change.pcolormesh(across, along, lift))
change.set(title="How fast it rises with the ball", aspect="equal")
figure.savefig("soap_film.png", dpi=100)
