"""The lightest four-bar truss, and how its design responds to the limit on deflection."""

import jax
import jax.numpy as jnp

import jaxopt_sqp as jsqp

ROOT3 = 3**0.5
LEAST_AREAS = jnp.array([5.73, 7.17])  # from the limits on stress


def weight(areas):
    return 3 * areas[0] + ROOT3 * areas[1]


def deflection(areas):
    return 18 / areas[0] + 6 * ROOT3 / areas[1]


def truss(limit):
    return jsqp.Problem(weight, {"deflection": jsqp.le(deflection, limit)}, (LEAST_AREAS, None))


def design(limit):
    solution = jsqp.solve(truss(limit), jnp.array([11.61, 7.17]))
    return solution.x, solution.value


solution = jsqp.solve(truss(3.0), [11.61, 7.17])
print(solution)
print(jsqp.certify(truss(3.0), solution))

# As the limit loosens, stress takes over from deflection, one bar at a time.
limits = jnp.array([2.0, 3.0, 4.2, 5.0])
(areas, weights), (area_slopes, weight_slopes) = jax.vmap(
    lambda limit: jax.jvp(design, (limit,), (1.0,))
)(limits)
print("limit  weight  d weight  d areas")
for row in zip(limits, weights, weight_slopes, *area_slopes.T, strict=True):
    print("{:5.1f} {:7.3f} {:9.3f} {:8.3f} {:7.3f}".format(*row))
