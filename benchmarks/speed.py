"""Speed beside other solvers: taskset -c 0 python -m benchmarks.speed [--plot FILE] [WORKLOAD ...]

Every solver gets the same starts (the slow ones only the first few), in a process of its own, and
the same judge. A solver that is not installed is skipped. Prints a Markdown table.
"""

import argparse

import jax
import numpy as np

from benchmarks.timed_solvers import SOLVERS
from benchmarks.timing import first_call, in_new_process, peak_megabytes, seconds
from benchmarks.workloads import WORKLOADS


def measure(name, solver):
    jax.config.update("jax_enable_x64", True)
    (workload, count), (make, most, _) = WORKLOADS[name], SOLVERS[solver]
    model, starts = workload.model(name), workload.starts(count)[:most]
    making, run = first_call(make, workload, model)
    first, _ = first_call(run, starts)
    batch, points = seconds(run, starts)
    memory = peak_megabytes()
    single = batch
    if len(starts) > 1:
        first_call(run, starts[:1])
        single, _ = seconds(run, starts[:1], budget=0.2)
    solved = np.mean([model.is_solved(x) for x in np.asarray(points)[:128]])
    return batch / len(starts), single, max(making + first - batch, 0), memory, solved


def plot(times, path):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    names = list(dict.fromkeys(name for name, _ in times))
    for solver, marker in zip(SOLVERS, "os^vDX", strict=True):
        row = [times.get((name, solver), np.nan) * 1e6 for name in names]
        ax.semilogx(row, names, marker, label=solver, markersize=9 if solver == "jaxopt_sqp" else 6)
    ax.set(xlabel="microseconds a solve, in a batch (lower is better)")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    ax.figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--plot", help="where to save a picture")
    options, times = parser.parse_args(), {}
    print("| workload | solver | µs a solve | µs for one | compile s | peak MB | solved |")
    print("|---" * 7 + "|")
    for name in options.names:
        for solver, (_, _, largest) in SOLVERS.items():
            if len(WORKLOADS[name][0].lower) > largest:
                continue
            try:
                each, single, compiling, memory, solved = in_new_process(measure, name, solver)
            except ImportError as error:
                print(f"| {name} | {solver} | skipped: {error} |")
                continue
            times[name, solver] = each
            cells = f"{each * 1e6:,.1f} | {single * 1e6:,.0f} | {compiling:.1f} | {memory:.0f}"
            print(f"| {name} | {solver} | {cells} | {solved:.0%} |", flush=True)
    if options.plot:
        plot(times, options.plot)


if __name__ == "__main__":
    main()
