"""Train an Equinox network whose last layer is a solve, so that every output obeys the constraints.

It needs `pip install equinox`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxopt_sqp as jsqp


class Shares(eqx.Module):
    """The nearest shares that sum to one and are not too concentrated. The limit is learnt too."""

    limit: jax.Array

    def __call__(self, raw):
        rules = [jsqp.eq(jnp.sum, 1), jsqp.le(lambda shares: shares @ shares, self.limit)]
        nearest = jsqp.Problem(lambda shares: ((shares - raw) ** 2).sum(), rules, bounds=(0, 1))
        return jsqp.solve(nearest, jnp.full(3, 1 / 3), smoothing=1e-3)


class Network(eqx.Module):
    body: eqx.nn.MLP
    head: Shares

    def __call__(self, features):
        return self.head(self.body(features))


def loss(network, features, targets):
    outputs = jax.vmap(network)(features)
    return jnp.mean((outputs.x - targets) ** 2), outputs


@eqx.filter_jit
def train(network, state):
    (value, outputs), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(
        network, features, targets
    )
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value, outputs


keys = jax.random.split(jax.random.key(0), 3)
features = jax.random.normal(keys[0], (64, 4))
targets = 0.1 + 0.7 * jax.nn.softmax(features @ jax.random.normal(keys[1], (4, 3)))
network = Network(eqx.nn.MLP(4, 3, 16, 1, jnp.tanh, key=keys[2]), Shares(jnp.float32(0.4)))
optimiser = optax.adam(0.02)
state = optimiser.init(eqx.filter(network, eqx.is_array))

record = []
for _ in range(150):
    limit = network.head.limit
    network, state, value, outputs = train(network, state)
    record.append((value, limit, outputs.x, outputs.success))

losses, limits, shares, solved = (jnp.stack(column) for column in zip(*record, strict=True))
print(f"loss {losses[0]:.5f} -> {losses[-1]:.5f}; limit {limits[0]:.2f} -> {limits[-1]:.2f}")
print(f"{solved.sum()} of {solved.size} solves succeeded")
