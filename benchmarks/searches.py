"""Global search beside SciPy's: taskset -c 0 python -m benchmarks.searches [NAME ...]

Each solver runs until it has a feasible point within 1e-5 of the best known value, or for a minute.
Times include compiling. SciPy gets the same JAX functions, with their derivatives, and its methods
start again whenever they end. `dual_annealing` takes no constraints.
"""

import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_sqp as jsqp

SECONDS = 60


class Case(NamedTuple):
    objective: object
    lower: np.ndarray
    upper: np.ndarray
    best: float
    positive: object = None  # the constraints, which must not be negative

    @property
    def target(self):
        return self.best + 1e-5 * max(abs(self.best), 1)


def distances(points):
    first, second = np.triu_indices(len(points), 1)
    return jnp.sqrt(((points[first] - points[second]) ** 2).sum(axis=1))


def atoms19():
    """A Lennard-Jones cluster, at the energy of Wales and Doye (1997)."""

    def energy(x):
        sixth = distances(x.reshape(19, 3)) ** -6
        return 4 * (sixth * (sixth - 1)).sum()

    return Case(energy, np.full(57, -2.5), np.full(57, 2.5), -72.659782)


def schwefel20():
    """Its minimum is far from the next best, with every variable at 420.9687."""
    objective = lambda x: -(x * jnp.sin((x * x + 1e-3) ** 0.25)).sum()  # noqa: E731
    return Case(objective, np.full(20, -500.0), np.full(20, 500.0), -418.9829 * 20)


def points20():
    """Twenty points in a square, as far apart as can be (de Groot, Peikert and Würtz, 1990)."""
    first, second = np.triu_indices(20, 1)

    def apart(x):
        points = x[:-1].reshape(20, 2)
        return ((points[first] - points[second]) ** 2).sum(axis=1) - x[-1] ** 2

    return Case(lambda x: -x[-1], np.zeros(41), np.ones(41), -(6 - 2**0.5) / 16, apart)


def ours(case, deadline):
    rules = [jsqp.ge(case.positive)] if case.positive else []
    problem = jsqp.Problem(case.objective, rules, (case.lower, case.upper))
    late = lambda _: time.perf_counter() > deadline  # noqa: E731
    found = jsqp.global_search(problem, jax.random.key(0), 10**6, target=case.target, callback=late)
    return bool(found.best.success and found.best.value <= case.target)


class EndedError(Exception):
    """Leaves one of SciPy's methods, and says whether it had reached the target."""


def by_scipy(name, case, deadline):
    both, rng = jax.jit(jax.value_and_grad(case.objective)), np.random.default_rng(0)
    box, rules = scipy.optimize.Bounds(case.lower, case.upper), []
    if case.positive:
        rows, slopes = jax.jit(case.positive), jax.jit(jax.jacfwd(case.positive))
        functions = lambda x: np.array(rows(x)), lambda x: np.array(slopes(x))
        rules = [scipy.optimize.NonlinearConstraint(functions[0], 0, np.inf, functions[1])]

    def value(x):
        found = float(both(x)[0])
        reached = found <= case.target and (not rules or rules[0].fun(x).min() > -1e-7)
        if reached or time.perf_counter() > deadline:
            raise EndedError(reached)
        return found

    def in_time(*_, **__):
        if time.perf_counter() > deadline:
            raise EndedError(False)

    local = {"jac": lambda x: np.array(both(x)[1]), "bounds": box, "constraints": rules}
    local["method"] = "SLSQP" if rules else "L-BFGS-B"
    try:
        while True:
            if name == "basinhopping":
                start, step = rng.uniform(box.lb, box.ub), np.median(box.ub - box.lb) / 10
                scipy.optimize.basinhopping(
                    value, start, 1000, stepsize=step, minimizer_kwargs=local, rng=rng
                )
            elif name == "dual_annealing":
                scipy.optimize.dual_annealing(value, box, minimizer_kwargs=local, rng=rng)
            else:
                scipy.optimize.differential_evolution(
                    value, box, constraints=rules, callback=in_time, rng=rng
                )
    except EndedError as ended:
        return ended.args[0]


def timed(search, *args):
    began = time.perf_counter()
    reached = search(*args, began + SECONDS)
    return f"{time.perf_counter() - began:.1f}" if reached else "missed"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("atoms19", "schwefel20", "points20"):
        case = globals()[name]()
        peers = ["basinhopping", "differential_evolution", "dual_annealing"][
            : 2 if case.positive else 3
        ]
        times = [timed(ours, case), *(timed(by_scipy, peer, case) for peer in peers)]
        print(f"| `{name}` | {len(case.lower)} | {' | '.join(times)} |", flush=True)
