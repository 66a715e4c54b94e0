"""Derivatives on CUTEst against central differences: python -m benchmarks.derivatives [EVERY]

At each standard run whose solution `certify` calls differentiable, all right-hand sides move in one
random direction. The derivatives of x and of the value are compared with differences of two fresh
solves, at the best of three step lengths.
"""

import sys
from collections import Counter

import jax
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks import cutest_problems
from benchmarks.cutest import in_workers

AGREEMENT = 1e-4


def compare(entry):
    jax.config.update("jax_enable_x64", True)
    model, (run, *_) = cutest_problems.load(entry)
    direction = np.random.default_rng(0).normal(size=len(model.high))

    def outputs(distance, start):
        low = distance * direction
        rows = jsqp.between(lambda x, _: model.stacked(x)[1:], low, low + model.high)
        solution = jsqp.solve(model.problem.replace(constraints=rows), start, tol=1e-10)
        return jax.numpy.append(solution.x, solution.value), solution.success

    found, slopes, success = jax.jvp(lambda d: outputs(d, run.start), (0.0,), (1.0,), has_aux=True)
    x = np.asarray(found[:-1])
    if not (success and jsqp.certify(model.problem, x).differentiable):
        return "no regular solution", model.name
    errors = []
    for step in (1e-4, 1e-6, 1e-8):
        differences = (outputs(step, x)[0] - outputs(-step, x)[0]) / (2 * step)
        errors.append(np.abs(differences - slopes).max() / max(1, np.abs(slopes).max()))
    jax.clear_caches()
    return (
        ("agree", model.name)
        if min(errors) <= AGREEMENT
        else ("disagree", f"{model.name} {min(errors):.0e}")
    )


if __name__ == "__main__":
    results = in_workers(
        compare, cutest_problems.ENTRIES[:: int(sys.argv[1]) if sys.argv[1:] else 1]
    )
    print(dict(Counter(verdict for verdict, _ in results)))
    print("disagree:", [name for verdict, name in results if verdict == "disagree"])
