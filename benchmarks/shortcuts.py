"""What each shortcut gains: taskset -c 0 python -m benchmarks.shortcuts [SHORTCUT ...]

Each workload is compiled with the shortcut and without it, and the two then run in turns.
"""

import sys
from contextlib import nullcontext
from functools import cache, partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxopt_sqp as jsqp
from benchmarks.control_problems import TASKS
from benchmarks.layers import LAYERS
from benchmarks.timing import first_call, in_turn
from benchmarks.workloads import WORKLOADS, packing
from jaxopt_sqp.algebra import choice
from jaxopt_sqp.problem import layout, smooth
from jaxopt_sqp.traces import table
from jaxopt_sqp.traces.cache import TraceCache
from jaxopt_sqp.traces.kernel import primitive


def without(shortcut, names=None):
    """The table, with these primitives or all but calls and loops left to JAX."""
    holders = table.CALL | table.FLOW
    rows = {
        name: row._replace(flags=row.flags & ~shortcut)
        for name, row in table.TABLE.items()
        if (name in names.split() if names else not row.flags & holders)
    }
    return mock.patch.dict(table.TABLE, rows)


def compiled(function, argument):
    return partial(jax.jit(function).lower(argument).compile(), argument)


def batch(problem, starts, **options):
    return compiled(jax.vmap(lambda x: jsqp.solve(problem, x, **options).success), starts)


def workload(name, **options):
    found, count = WORKLOADS[name]
    return batch(found.model(name).problem, found.starts(count // 2), **options)


def control(name):
    problem = TASKS[name].problem()
    return compiled(lambda x: jsqp.solve(problem, x).success, TASKS[name].start())


def direct(problem, start):
    return lambda: jsqp.solve(problem, start, execution="stepwise").success


def experiments():
    """A decay fitted to 60 experiments of 400 readings, in a Python loop over the experiments."""
    times = np.random.default_rng(0).uniform(0, 3, (60, 400))

    def misfit(x):
        return sum(((x[0] * jnp.exp(-x[1] * t) + x[2] - 1 / (1 + t)) ** 2).sum() for t in times)

    return direct(jsqp.Problem(misfit), np.array([1.0, 1.0, 0.0]))


def savings():
    """The share of its output that an economy consumes in each of 40 years, a year at a time."""

    def regret(shares):
        capital, utility = 10.0, 0.0
        for year in range(40):
            utility += 0.97**year * jnp.log(shares[year] * capital**0.3)
            capital = 0.9 * capital + (1 - shares[year]) * capital**0.3
        return -utility

    return direct(jsqp.Problem(regret, bounds=(0.05, 1)), np.full(40, 0.5))


def blend():
    """The cheapest mix of 200 ingredients, each of which is a named variable."""

    def cost(amounts):
        return sum(jnp.exp(a) - (1 + i % 5) * a for i, a in enumerate(amounts.values()))

    start = {f"ingredient {i}": 1.0 for i in range(200)}
    return direct(jsqp.Problem(cost, bounds=(0, 1.5)), start)


def stock():
    """Production over 12 periods, whose running sum must cover that of the demand."""
    rng = np.random.default_rng(0)
    covered = jsqp.ge(lambda x: jnp.cumsum(jnp.log1p(x)), rng.uniform(0.5, 1, 12).cumsum())
    return batch(jsqp.Problem(lambda x: x @ x, covered, (0, 9)), rng.uniform(1, 2, (256, 12)))


def simulation():
    """Two rates of a chain of pendulums, fitted through an adaptive integrator."""

    def end(p):
        def rates(state, _):
            angles, speeds = state
            pull = jnp.diff(angles, 2, prepend=0.0, append=0.0)
            return speeds, pull - p[0] * jnp.sin(angles) - p[1] * speeds

        return odeint(rates, (jnp.linspace(0, 1, 20), jnp.zeros(20)), jnp.linspace(0, 5, 11))[0]

    seen = end(jnp.array([1.0, 0.3]))

    def miss(p):
        return ((end(p) - seen) ** 2).sum()

    starts = np.random.default_rng(0).uniform(0.2, 1.5, (8, 2))
    return batch(jsqp.Problem(miss, bounds=(0, 2)), starts)


def layer(name):
    problem, start, _ = LAYERS[name]
    costs = np.random.default_rng(1).normal(size=(128, len(start)))
    return compiled(jax.vmap(lambda cost: jsqp.solve(problem(cost), start).success), costs)


MAKERS = {
    **{name: partial(workload, name) for name in ("hs71", "control", "dense200")},
    "quadrotor": partial(control, "quadrotor"),
    "hs71 in lockstep": partial(workload, "hs71", execution="vectorised"),
    **{name: partial(layer, name) for name in ("qp10", "qp50")},
    "packing5": lambda: batch(packing(5).model("packing5").problem, packing(5).starts(256)),
    "experiments": experiments,
    "savings": savings,
    "blend": blend,
    "stock": stock,
    "simulation": simulation,
}
patch = mock.patch.object
# How to switch each off, and the workloads that use it.
SHORTCUTS = {
    "rolling": (patch(layout, "rolled", lambda traced: traced), "experiments"),
    "tapes of long traces": (patch(smooth, "shortened", lambda traced: traced), "savings"),
    "degrees": (patch(smooth, "degree_of", lambda _: np.inf), "qp50"),
    "patterns": (patch(choice, "MIN_SPARSE_VARIABLES", 10**6), "dense200"),
    "constants in NumPy": (without(table.NUMPY), "blend"),
    "tapes of stages": (without(table.TAPE), "quadrotor"),
    "kernel": (without(table.KERNEL), "hs71"),
    "scatters as loops": (without(table.LOOP, "scatter scatter-add"), "packing5"),
    "running sums as loops": (without(table.LOOP, "cumsum"), "stock"),
    "products as loops": (without(table.LOOP, "dot_general"), "qp10"),
    "updates in place": (without(table.LOOP, "cond optimization_barrier"), "control"),
    "requests": (patch(primitive, "costly_routines", lambda _: frozenset()), "simulation"),
    "lanes": (without(table.LANES), "hs71 in lockstep"),
    "stored values in lanes": (patch(primitive, "computed_once", lambda a: a), "hs71 in lockstep"),
}


def built(name, switch):
    """The first call's time, and the function, which goes on using the cache that it filled."""
    jax.clear_caches()
    own = patch(layout, "_cache", TraceCache())
    with switch, own:
        making, run = first_call(MAKERS[name])
        wait, solved = first_call(run)
    assert np.mean(solved) > 0.95

    def again():
        with switch, own:
            return run()

    return making + wait, again


@cache
def usual(name):
    return built(name, nullcontext())


def row(shortcut, name):
    (wait, run), (longer, other) = usual(name), built(name, SHORTCUTS[shortcut][0])
    run()  # JAX's caches have been cleared since
    (time, _), (slower, _) = in_turn(run, other, rounds=5)
    return f"| {shortcut} | {name} | {longer / wait:.2f} | {slower / time:.2f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| without | workload | first call | later calls |\n|---|---|---|---|")
    for shortcut in sys.argv[1:] or SHORTCUTS:
        for name in SHORTCUTS[shortcut][1:]:
            print(row(shortcut, name), flush=True)
