"""Train a network whose last layer is a solve, so that every output obeys the constraints."""

import jax
import jax.numpy as jnp
import optax

import jaxopt_sqp as jsqp

# Outputs are shares that sum to one, and are not too concentrated.
nearest = jsqp.Problem(
    lambda shares, raw: ((shares - raw) ** 2).sum(),
    [jsqp.eq(lambda shares, _: shares.sum(), 1), jsqp.le(lambda shares, _: shares @ shares, 0.6)],
    bounds=(0, 1),
)


def network(weights, features):
    raw = jnp.tanh(features @ weights["hidden"]) @ weights["out"] + weights["bias"]
    return jsqp.solve(nearest.replace(args=(raw,)), jnp.full(3, 1 / 3), smoothing=1e-3)


def loss(weights, features, targets):
    outputs = jax.vmap(network, (None, 0))(weights, features)
    return jnp.mean((outputs.x - targets) ** 2), outputs


keys = jax.random.split(jax.random.key(0), 4)
features = jax.random.normal(keys[0], (64, 4))
targets = 0.1 + 0.7 * jax.nn.softmax(features @ jax.random.normal(keys[1], (4, 3)))
weights = {
    "hidden": jax.random.normal(keys[2], (4, 16)) / 2,
    "out": jax.random.normal(keys[3], (16, 3)) / 4,
    "bias": jnp.zeros(3),
}
optimiser = optax.adam(0.02)


@jax.jit
def train(carry, _):
    weights, state = carry
    (value, outputs), gradient = jax.value_and_grad(loss, has_aux=True)(weights, features, targets)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(weights, updates), state), (value, outputs.x, outputs.success)


_, (losses, outputs, solved) = jax.lax.scan(train, (weights, optimiser.init(weights)), length=150)
print(f"loss {losses[0]:.5f} -> {losses[-1]:.5f}; {solved.sum()} of {solved.size} solves succeeded")
