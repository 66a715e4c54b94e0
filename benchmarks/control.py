"""Optimal control beside Fatrop and IPOPT: taskset -c 0 python -m benchmarks.control [HORIZON ...]

The problem is the `control` workload, from a start of zeros. The peers are timed at a tolerance of
1e-6, where their barrier still adds to the cost; the last column is IPOPT's cost at 1e-12.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks.timing import first_call, seconds
from jaxopt_sqp.control import ControlProblem, Trajectory

LIMITS = np.array([np.inf, 0.5, 0.75])


def rates(state, force):
    return state[1], (1 - state[0] ** 2) * state[1] - state[0] + force[0]


def ours(horizon):
    step = 4 / horizon
    problem = ControlProblem(
        lambda state, force: state + step * jnp.array(rates(state, force)),
        lambda state, force: step * ((state**2).sum() + (force**2).sum()),
        jnp.array([1.0, 0.0]),
        horizon,
        lambda state: step * (state**2).sum(),
        state_bounds=(-LIMITS[:2], LIMITS[:2]),
        input_bounds=(-LIMITS[2], LIMITS[2]),
    )
    start = Trajectory(jnp.zeros((horizon + 1, 2)), jnp.zeros((horizon, 1)))
    compiling, run = first_call(
        lambda: jax.jit(lambda x: jsqp.solve(problem, x)).lower(start).compile()
    )
    return compiling, run.memory_analysis().temp_size_in_bytes, *seconds(run, start)


def peer(plugin, horizon, tol=1e-6):
    import casadi

    step, z, gaps = 4 / horizon, casadi.SX.sym("z", 3 * horizon + 2), []
    for at in range(0, 3 * horizon, 3):  # in the order of stages, as Fatrop needs
        state, force = z[at : at + 2], z[at + 2]
        gaps.append(z[at + 3 : at + 5] - state - step * casadi.vertcat(*rates(state, force)))
        if at == 0:
            gaps.append(state - [1, 0])
    options = {"print_time": False, plugin: {"print_level": 0, "tol": tol}}
    if plugin == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * (2 * horizon + 2)}
    else:
        options[plugin] |= {"sb": "yes"} | ({"bound_relax_factor": 0.0} if tol < 1e-6 else {})
    solver = casadi.nlpsol(
        "s", plugin, {"x": z, "f": step * z.T @ z, "g": casadi.vertcat(*gaps)}, options
    )
    limits = casadi.DM(np.resize(LIMITS, z.numel()))
    inputs = {"x0": casadi.DM.zeros(z.numel()), "lbx": -limits, "ubx": limits, "lbg": 0, "ubg": 0}
    return seconds(lambda: float(solver(**inputs)["f"]), budget=1.0 if tol >= 1e-6 else 1e-12)


def main():
    jax.config.update("jax_enable_x64", True)
    print(
        "| horizon | ms | steps | compile s | kB | cost "
        "| Fatrop ms | IPOPT ms | Fatrop's cost | exact cost |"
    )
    print("|---" * 10 + "|")
    for horizon in map(int, sys.argv[1:] or (20, 200, 2000)):
        compiling, memory, time, solution = ours(horizon)
        assert solution.success, solution
        row = f"| {horizon} | {time * 1e3:.2f} | {solution.steps} | {compiling:.0f} |"
        row += f" {memory / 1e3:,.0f} | {solution.value:.7f} |"
        try:
            (fatrop, cost), (ipopt, _) = peer("fatrop", horizon), peer("ipopt", horizon)
            row += f" {fatrop * 1e3:.2f} | {ipopt * 1e3:.2f} | {cost:.7f} |"
            row += f" {peer('ipopt', horizon, 1e-12)[1]:.7f} |"
        except ImportError:
            row += " skipped: CasADi is not installed |"
        print(row, flush=True)


if __name__ == "__main__":
    main()
