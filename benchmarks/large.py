"""Large problems: taskset -c 0 python -m benchmarks.large [NAME ...]

A name is that of a problem, or choice, growth or derivative. Each measurement has its own process.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks.large_problems import PROBLEMS, band, oscillator, power_flow
from benchmarks.timing import first_call, in_new_process, in_turn, peak_megabytes, seconds

jax.config.update("jax_enable_x64", True)


def timed(large, **options):
    """The first call, the best later one, and the solution."""
    run = partial(jsqp.solve, large.problem(), large.start, **options)
    first, _ = first_call(run)
    again, solution = seconds(run)
    assert solution.success
    return first, again, solution


def beside_ipopt(name):
    large = PROBLEMS[name]()
    run = partial(jsqp.solve, large.problem(), large.start, execution="stepwise")
    first, _ = first_call(run)
    (ours, solution), (theirs, (value, steps)) = in_turn(run, large.ipopt(), rounds=2)
    assert solution.success
    times = f"{first:.1f} | {ours:.3f} | {theirs:.3f}"
    outcome = f"{solution.steps}, {steps} | {solution.value / value - 1:.0e}"
    return f"| {name} | {len(large.start):,} | {times} | {outcome} |"


def both_algebras(size, width):
    large, cells = band(size, width) if width else oscillator(size // 3), []
    for execution in "stepwise", "compiled":
        times = [timed(large, execution=execution, algebra=a)[1] for a in ("dense", "sparse")]
        cells.append(", ".join(f"{1e3 * time:.3g}" for time in times))
    name = f"band of {width}" if width else "oscillator"
    return f"| {name} | {len(large.start)} | {' | '.join(cells)} |"


def growth(size):
    """Memory is counted from after a small solve, which loads and compiles as much."""
    timed(band(200))
    before = peak_megabytes()
    first, again, solution = timed(band(size), execution="stepwise")
    time, memory = again / solution.steps / size * 1e6, (peak_megabytes() - before) / size * 2**10
    return f"| {size:,} | {first:.1f} | {solution.steps} | {time:.2f} | {memory:.1f} |"


def derivative():
    """Of the active power generated, by the loads."""
    large = power_flow("case300_ieee")
    problem, rng = large.problem(), np.random.default_rng(0)

    def dispatch(loads):
        return jsqp.solve(problem.replace(args=loads), large.start).x[600:669]

    change, weights, loads = rng.normal(size=300), rng.normal(size=69), large.data
    plain, both = jax.jit(dispatch), jax.jit(jax.value_and_grad(lambda a: weights @ dispatch(a)))
    expected = weights @ (plain(loads + 1e-3 * change) - plain(loads - 1e-3 * change)) / 2e-3
    error = both(loads)[1] @ change / expected - 1
    alone, together = (seconds(function, loads, budget=3)[0] for function in (plain, both))
    return (
        f"error {error:.0e}; a solve {alone:.3f} s, its gradient {together / alone - 1:.2f} of that"
    )


STUDIES = {
    "choice": [
        partial(both_algebras, *case)
        for case in ((50, 0), (100, 0), (200, 0), (300, 10), (300, 40))
    ],
    "growth": [partial(growth, size) for size in (10**4, 10**5, 10**6)],
    "derivative": [derivative],
}

if __name__ == "__main__":
    for name in sys.argv[1:] or [*PROBLEMS, *STUDIES]:
        for measurement in STUDIES.get(name, [partial(beside_ipopt, name)]):
            print(in_new_process(measurement), flush=True)
