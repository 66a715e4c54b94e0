"""Reliability on CUTEst: python -m benchmarks.cutest [options] [SOLVER ...]

A solver is `slsqp`, `ipopt`, or an expression such as 'SQP(hessian=BFGS())'. A run counts as solved
if the solver says so and the judge in model.py agrees. Prints a Markdown table.
"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
import optax

import jaxopt_sqp as jsqp
from benchmarks import callback_peers, cutest_problems
from benchmarks.model import CLEARLY_WRONG

PEERS = {"slsqp": callback_peers.slsqp, "ipopt": callback_peers.ipopt}
MODELS = "Exact()", "BFGS()", "SR1()", "SR1Positive()"
COMBINATIONS = [
    f"{method}({model}, {rule})"
    for method in ("SQP", "TrustRegionSQP")
    for model in MODELS
    for rule in ("L1Merit()", "MultiplierMerit()", "Filter()")
]
COMBINATIONS += [f"TrustRegionSQP.henriksen_poulsen({model})" for model in MODELS[1:]]


def attempt(model, run, solver, options):
    """The point, the claim of success, function and gradient counts, and a note."""
    if solver in PEERS:
        return *PEERS[solver](model, run.start, run.scale), ""
    method = eval(solver, vars(jsqp) | vars(jsqp.parts) | {"optax": optax})
    start = run.start.astype(np.float32 if options.float32 else np.float64)
    with jax.enable_x64(not options.float32):
        problem = model.problem.replace(args=(run.scale,))
        solution = jsqp.solve(problem, start, method, max_steps=options.max_steps)
    note = f"{jsqp.Status(int(solution.status)).name} after {solution.steps}"
    return solution.x, bool(solution.success), *map(int, solution.evaluations[:2]), note


def measure(options, entry):
    jax.config.update("jax_enable_x64", True)
    model, runs = cutest_problems.load(entry)
    limits, wrong = ((1e-3, 1e-3), 1e-1) if options.float32 else ((), CLEARLY_WRONG)
    results = []
    for solver in options.solvers:
        for run in runs[:1] if options.standard else runs:
            try:
                x, claimed, functions, gradients, note = attempt(model, run, solver, options)
            except ValueError as error:
                if "FeasibleDirections cannot" not in str(error):
                    raise
                continue
            errors = model.errors(x)
            results.append(
                {
                    "solver": solver,
                    "kind": run.kind,
                    "curved": model.has_curved_inequalities(runs[0].start),
                    "solved": claimed and model.is_solved(x, *limits),
                    "false": claimed and max(errors) > wrong,
                    "counts": (functions, gradients),
                    "note": f"{model.name} {run.kind}: {note} ({errors[0]:.0e}, {errors[1]:.0e})",
                }
            )
    jax.clear_caches()
    solved = "".join(str(int(r["solved"])) for r in results)
    print(entry["name"], solved, file=sys.stderr, flush=True)
    return results


def row(solver, results):
    def share(chosen):
        return f"{sum(r['solved'] for r in chosen)}/{len(chosen)}" if chosen else "-"

    kinds = [[r for r in results if r["kind"] == kind] for kind in ("standard", "far", "units")]
    medians = np.median([r["counts"] for r in results if r["solved"]] or [(0, 0)], axis=0)
    cells = [*map(share, kinds), share(results), sum(r["false"] for r in results)]
    cells += [f"{medians[0]:g}", f"{medians[1]:g}", share([r for r in results if r["curved"]])]
    return f"| `{solver}` | {' | '.join(map(str, cells))} |"


def in_workers(function, entries):
    """A process a core. Threads of NumPy's BLAS would only fight over those cores."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, entries))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=["SQP()", "ipopt", "slsqp"])
    parser.add_argument("--standard", action="store_true", help="only the published starts")
    parser.add_argument("--only", help="problem names, separated by commas")
    parser.add_argument("--every", type=int, default=1, help="take every n-th problem")
    parser.add_argument("--max-steps", type=int, default=1000)
    parser.add_argument("--skip", default="", help="problem names, separated by commas")
    parser.add_argument("--float32", action="store_true", help="solve in float32, judge at 1e-3")
    parser.add_argument("--combinations", action="store_true", help="all parts of the two SQPs")
    parser.add_argument("--misses", action="store_true", help="list the runs that are not solved")
    options = parser.parse_args()
    if options.combinations:
        options.solvers = COMBINATIONS
    entries = [
        e
        for e in cutest_problems.ENTRIES[:: options.every]
        if not options.only or e["name"] in options.only.split(",")
    ]
    entries = [e for e in entries if e["name"] not in options.skip.split(",")]
    results = [r for found in in_workers(partial(measure, options), entries) for r in found]
    print(
        "| solver | standard | far | units | all | false successes | functions | gradients "
        "| with nonlinear inequalities |"
    )
    print("|---" * 9 + "|")
    for solver in options.solvers:
        print(row(solver, [r for r in results if r["solver"] == solver]))
    for result in sorted(results, key=lambda r: r["solver"]) if options.misses else []:
        if not result["solved"]:
            print(
                result["solver"], "FALSE SUCCESS" if result["false"] else "missed", result["note"]
            )


if __name__ == "__main__":
    main()
