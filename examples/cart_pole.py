"""Swing a pole up on a cart by model predictive control. Writes cart_pole.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxopt_sqp as jsqp
from jaxopt_sqp.control import ControlProblem, shift

STEP, HORIZON, MAX_FORCE, TRACK = 0.05, 40, 10.0, 0.8
CART, POLE, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81


def rates(state, force):
    """The state is position, angle from upright, and their speeds."""
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + POLE * sin * (LENGTH * spin**2 - GRAVITY * cos)) / (CART + POLE * sin**2)
    return jnp.array([speed, spin, push, (GRAVITY * sin - cos * push) / LENGTH])


def dynamics(state, force):
    return state + STEP * rates(state + STEP / 2 * rates(state, force), force)


def error(state):
    return state[0] ** 2 + 5 * state[1] ** 2 + 0.1 * (state[2] ** 2 + state[3] ** 2)


limits = jnp.array([TRACK, jnp.inf, jnp.inf, jnp.inf])
problem = ControlProblem(
    dynamics,
    lambda state, force: error(state) + 0.02 * force**2,
    initial_state=jnp.array([0, jnp.pi, 0, 0]),
    horizon=HORIZON,
    terminal_cost=lambda state: 20 * error(state),
    state_bounds=(-limits, limits),
    input_bounds=(-MAX_FORCE, MAX_FORCE),
)


def control(carry, _):
    state, guess = carry
    plan = jsqp.solve(problem.replace(initial_state=state), guess)
    force = plan.x.inputs[0]
    return (dynamics(state, force), shift(plan)), (state, force, plan.success)


first = jsqp.solve(problem, problem.rollout(jnp.zeros(HORIZON)))
_, (states, forces, solved) = jax.lax.scan(control, (problem.initial_state, first), length=100)
print(f"{solved.sum()} of {len(solved)} plans solved; the final angle is {states[-1, 1]:.4f}")

figure, axes = plt.subplots(3, sharex=True, figsize=(6, 5), layout="constrained")
curves = {
    "angle (rad)": (states[:, 1], None),
    "position (m)": (states[:, 0], TRACK),
    "force (N)": (forces, MAX_FORCE),
}
for ax, (label, (values, limit)) in zip(axes, curves.items(), strict=True):
    ax.plot(STEP * jnp.arange(len(values)), values)
    ax.set_ylabel(label)
    for level in (0,) if limit is None else (-limit, limit):
        ax.axhline(level, color="0.6", linestyle="--", linewidth=0.8)
axes[-1].set_xlabel("time (s)")
figure.savefig("cart_pole.png", dpi=100)
