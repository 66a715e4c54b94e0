"""Learn a controller's cost weights from the inputs of an expert. Writes learn_costs.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxopt_sqp as jsqp
from jaxopt_sqp.control import ControlProblem

STEP, HORIZON = 0.2, 15
pendulum = ControlProblem(
    lambda state, torque, _: state + STEP * jnp.array([state[1], torque - jnp.sin(state[0])]),
    lambda state, torque, weights: (weights * state**2).sum() + torque**2,
    initial_state=jnp.zeros(2),
    horizon=HORIZON,
    input_bounds=(-1, 1),
    args=(jnp.ones(2),),
)


def plan(weights, state):
    problem = pendulum.replace(initial_state=state, args=(weights,))
    return jsqp.solve(problem, problem.rollout(jnp.zeros(HORIZON))).x.inputs


expert = jnp.array([4.0, 0.5])
states = jax.random.uniform(jax.random.key(0), (6, 2), minval=-1, maxval=1)
plans = jax.vmap(plan, (None, 0))
demonstrations = plans(expert, states)
optimiser = optax.adam(0.1, b1=0.7)


def loss(log_weights):
    return jnp.mean((plans(jnp.exp(log_weights), states) - demonstrations) ** 2)


def train(carry, _):
    log_weights, state = carry
    updates, state = optimiser.update(jax.grad(loss)(log_weights), state)
    return (optax.apply_updates(log_weights, updates), state), jnp.exp(log_weights)


_, weights = jax.lax.scan(train, (jnp.zeros(2), optimiser.init(jnp.zeros(2))), length=80)
print(f"learnt {weights[-1]}, and the expert's are {expert}")

figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(weights, label=["angle", "speed"])
ax.hlines(expert, 0, len(weights), color="0.6", linestyle="--", label="expert")
ax.set(xlabel="step of Adam", ylabel="weight")
ax.legend()
figure.savefig("learn_costs.png", dpi=100)
