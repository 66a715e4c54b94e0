"""Train a classifier on minibatches, with a limit on how much more it favours one group.

A fixed penalty needs a weight, and no weight gives the limit. Writes fair_classifier.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxopt_sqp as jsqp
from jaxopt_sqp.optax import constrained

LIMIT, SIZE, BATCH, EPOCHS = 0.05, 8000, 200, 50

# Made-up applicants. Five of their twenty features are higher in one group.
rng = np.random.default_rng(0)
group = rng.random(SIZE) < 0.4
features = rng.normal(size=(SIZE, 20)) + 0.5 * group[:, None] * (np.arange(20) < 5)
accepted = features[:, :8].sum(axis=1) + rng.normal(size=SIZE) > 1
data = jnp.array(features), jnp.array(accepted, float), jnp.array(group, float)
order = np.stack([rng.permutation(SIZE).reshape(-1, BATCH) for _ in range(EPOCHS)])
start = {
    "hidden": jnp.array(rng.normal(size=(20, 32)) / 5),
    "bias": jnp.zeros(32),
    "output": jnp.array(rng.normal(size=32) / 6),
}


def logits(params, features):
    return jnp.tanh(features @ params["hidden"] + params["bias"][None]) @ params["output"]


def loss(params, features, accepted, group):
    return optax.sigmoid_binary_cross_entropy(logits(params, features), accepted).mean()


def gap(params, features, accepted, group):
    """Between the two groups' mean chances."""
    return jax.nn.sigmoid(logits(params, features)) @ (
        group / group.sum() - (1 - group) / (1 - group).sum()
    )


def train(optimiser, weight=0.0):
    """The loss and the gap on all data, after each epoch."""

    def penalised(params, *batch):
        excess = jnp.maximum(abs(gap(params, *batch)) - LIMIT, 0)
        return loss(params, *batch) + weight * excess**2

    def step(carry, rows):
        (params, state), batch = carry, tuple(column[rows] for column in data)
        grads = jax.grad(penalised)(params, *batch)
        updates, state = optimiser.update(grads, state, params, args=batch)
        return (optax.apply_updates(params, updates), state), None

    def epoch(carry, batches):
        carry = jax.lax.scan(step, carry, batches)[0]
        return carry, (loss(carry[0], *data), gap(carry[0], *data))

    return jax.lax.scan(epoch, (start, optimiser.init(start)), order)[1]


adam = optax.adam(optax.cosine_decay_schedule(0.005, order.size // BATCH))
runs = {"constrained": train(constrained(adam, jsqp.between(gap, -LIMIT, LIMIT), args=data))}
for weight in 1, 10, 100:
    runs[f"penalty of {weight}"] = train(adam, weight)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for name, (losses, gaps) in runs.items():
    print(f"{name:15s} loss {losses[-1]:.3f}, gap {gaps[-1]:.4f}")
    left.plot(np.arange(1, EPOCHS + 1), gaps, label=name)
    right.plot(np.arange(1, EPOCHS + 1), losses)
left.axhline(LIMIT, color="black", linestyle=":", label="limit")
left.set(xlabel="epoch", ylabel="gap between the groups")
right.set(xlabel="epoch", ylabel="loss")
figure.legend(loc="outside upper center", ncols=5)
figure.savefig("fair_classifier.png", dpi=100)
