"""The stiffest bracket that fills 40% of its box, and how it changes as a second load grows."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxopt_sqp as jsqp

jax.config.update("jax_enable_x64", True)  # stiffnesses differ by a factor of 1,000
ACROSS, UP, POISSON = 48, 24, 0.3


def element_stiffness():
    """Of a square in plane stress, by Gauss's rule."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    material = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])
    total = np.zeros((8, 8))
    for point in corners / 3**0.5:
        along, above = (corners * (1 + corners * point)[:, ::-1]).T / 4
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = (
            along,
            above,
            above,
            along,
        )
        total += strain.T @ material @ strain
    return total / (1 - POISSON**2)


# An element joins two columns of nodes, so the stiffness matrix is tridiagonal by blocks.
SIDE = 2 * (UP + 1)
first = 2 * np.arange(UP)[:, None]
places = first + np.array([0, 1, SIDE, SIDE + 1, SIDE + 2, SIDE + 3, 2, 3])
ELEMENT = element_stiffness()


def filtered(design):
    """Each density is a mean over its neighbours, which keeps members from being too thin."""
    cone = np.maximum(0, 1.8 - np.hypot(*np.mgrid[-1:2, -1:2]))
    blur = jax.scipy.signal.convolve2d
    return blur(design, cone, "same") / blur(jnp.ones_like(design), cone, "same")


def compliance(design, pull):
    """The work of a unit weight at the tip, and of a pull there. The left edge is clamped."""

    def condense(stiffness, densities):
        """The stiffness at the next column of nodes, with all before it eliminated."""
        moduli = 1e-3 + densities**3
        strip = jnp.zeros((2 * SIDE, 2 * SIDE)).at[places[:, :, None], places[:, None]]
        strip = strip.add(moduli[:, None, None] * ELEMENT)
        near, coupling, far = strip[:SIDE, :SIDE], strip[:SIDE, SIDE:], strip[SIDE:, SIDE:]
        return far - coupling.T @ jnp.linalg.solve(stiffness + near, coupling), None

    at_tip = jax.lax.scan(condense, 1e9 * jnp.eye(SIDE), filtered(design))[0]
    load = jnp.zeros(SIDE).at[:2].set(jnp.array([pull, -1.0]))
    return load @ jnp.linalg.solve(at_tip, load)


def bracket(pull, start):
    volume = jsqp.le(lambda design, _: filtered(design).mean(), 0.4)
    return jsqp.solve(jsqp.Problem(compliance, volume, (0, 1), (pull,)), start, tol=1e-5)


solution = bracket(0.0, np.full((ACROSS, UP), 0.4))
print(solution)
change = jax.jvp(lambda pull: bracket(pull, solution), (0.0,), (1.0,))[1]
print(f"the compliance changes by {change.value:.2f} for a unit of pull")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.6), layout="constrained")
left.imshow(filtered(solution.x).T, cmap="gray_r", origin="lower")
left.set(title="The bracket, with a weight at its lower right", xticks=[], yticks=[])
growth = filtered(change.x).T
most = abs(growth).max()
figure.colorbar(right.imshow(growth, cmap="RdBu", vmin=-most, vmax=most, origin="lower"))
right.set(title="Material added per unit of pull to the right", xticks=[], yticks=[])
figure.savefig("topology.png", dpi=100)
