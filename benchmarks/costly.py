"""Costly and dense models, beside the solvers that their users pick.

Run as `taskset -c 0 python -m benchmarks.costly [NAME ...]`. Each solver has a process of its own,
and its time is that of its first call, with compiling.
"""

import sys
import time

import jax
import numpy as np
import scipy.optimize

import jaxopt_sqp as jsqp
from benchmarks.costly_problems import MODELS, deblurring
from benchmarks.timing import first_call, in_new_process, peak_megabytes

TOL = 1e-4


def _on_numpy(function):
    both = jax.jit(jax.value_and_grad(function))
    return lambda x: jax.tree.map(np.array, both(x))


def ours(model):
    solution = jsqp.solve(model.problem(), model.start, tol=TOL)
    assert solution.success
    return solution.x, int(solution.evaluations.gradient)


def l_bfgs_b(model):
    bounds = scipy.optimize.Bounds(*model.bounds)
    found = scipy.optimize.minimize(
        _on_numpy(model.objective), model.start, jac=True, bounds=bounds, method="L-BFGS-B"
    )
    return found.x, found.njev


def mma(model):
    import nlopt

    def filling(function):
        def call(x, gradient):
            value, gradient[:] = function(x)
            return float(value)

        return call

    solver = nlopt.opt(nlopt.LD_MMA, len(model.start))
    solver.set_min_objective(filling(_on_numpy(model.objective)))
    solver.add_inequality_constraint(filling(_on_numpy(model.limit)), 1e-6)
    solver.set_lower_bounds(model.bounds[0])
    solver.set_upper_bounds(model.bounds[1])
    solver.set_ftol_rel(1e-6)
    solver.set_maxeval(2000)
    return solver.optimize(model.start), solver.get_numevals()


def _measure(name, solver):
    model = MODELS[name]()
    jax.jit(lambda a: a + 1)(1.0)
    taken, (x, gradients) = first_call(solver, model)
    assert model.limit is None or model.limit(x) <= TOL
    return f"{taken:.1f} | {gradients} | {peak_megabytes():.0f} | {model.objective(x):.6g}"


def beside_a_peer(name):
    model = MODELS[name]()
    peer = l_bfgs_b if model.limit is None else mma
    cells = (in_new_process(_measure, name, solver) for solver in (ours, peer))
    return f"| {name} | {len(model.start):,} | {' | '.join(cells)} | {peer.__name__} |"


def growth(size):
    """With bounds and one dense constraint. Memory is counted from after a small solve."""

    def run(model, **options):
        method = jsqp.SQP(jsqp.LBFGS())
        return jsqp.solve(model.problem(), model.start, method, max_steps=30, **options)

    run(deblurring(1000, limited=True))
    before, times = peak_megabytes(), []
    run(deblurring(size, limited=True), callback=lambda _: times.append(time.perf_counter()))
    step, memory = np.diff(times).mean(), peak_megabytes() - before
    return f"| {size:,} | {step / size * 1e6:.2f} | {memory / size * 2**10:.2f} |"


if __name__ == "__main__":
    for name in sys.argv[1:] or [*MODELS, "growth"]:
        if name == "growth":
            for size in 10**4, 10**5, 10**6:
                print(in_new_process(growth, size), flush=True)
        else:
            print(beside_a_peer(name), flush=True)
