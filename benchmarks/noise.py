"""Noisy black boxes: python -m benchmarks.noise [RELATIVE_NOISE]

The standard CUTEst runs of up to 20 variables, with every value multiplied by 1 + noise·u. Here u
is uniform in (-1, 1) and fixed for each point, as a simulator's error is. Points are judged on the
exact functions. A run is near if it ends within 1% of the best objective and of feasibility. A
claim is false if it is not near, and an exact solve from there gains more than 1%.
"""

import sys
import zlib
from functools import partial

import jax
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks import cutest_problems
from benchmarks.cutest import in_workers

MAX_VARIABLES, NEAR = 20, 0.01


def noisy_problem(model, noise):
    def values(x):
        exact = np.asarray(model.derivatives[0](x))
        rng = np.random.default_rng(zlib.crc32(x.tobytes()))
        return exact * (1 + noise * rng.uniform(-1, 1, exact.shape))

    constraints = jsqp.between(jsqp.black_box(lambda x: values(x)[1:]), 0, model.high)
    objective = jsqp.black_box(lambda x: values(x)[0])
    return jsqp.Problem(objective, constraints, (model.lower, model.upper))


def measure(noise, entry):
    jax.config.update("jax_enable_x64", True)
    model, runs = cutest_problems.load(entry)
    if len(model.lower) > MAX_VARIABLES:
        return None
    solution = jsqp.solve(noisy_problem(model, noise), runs[0].start)
    x = np.asarray(solution.x)

    def reaches(best):
        excess = (float(model.derivatives[0](x)[0]) - best) / max(1, abs(best))
        return excess <= NEAR and model.errors(x)[0] <= NEAR

    near, claimed = reaches(model.best), bool(solution.success)
    false = claimed and not near and not reaches(float(jsqp.solve(model.problem, x).value))
    jax.clear_caches()
    if not (near and claimed):
        status = jsqp.Status(int(solution.status)).name
        print(entry["name"], status, f"near={near} false={false}", file=sys.stderr, flush=True)
    return near, claimed, false, float(solution.accuracy)


def main():
    noise = float(sys.argv[1]) if sys.argv[1:] else 1e-6
    results = np.array(
        [r for r in in_workers(partial(measure, noise), cutest_problems.ENTRIES) if r]
    )
    near, claimed, false = results[:, :3].sum(axis=0).astype(int)
    accuracy = np.median(results[results[:, 1] > 0, 3])
    print(f"{len(results)} runs: {near} near, {claimed} claimed, {false} false")
    print(f"median reported accuracy {accuracy:.0e}")


if __name__ == "__main__":
    main()
