"""The wait for a first answer: taskset -c 0 python -m benchmarks.first_answer [WORKLOAD ...]

Each figure is from a new process, after its imports and one trivial compilation. SciPy's SLSQP
calls compiled JAX functions, so it waits for those too.
"""

import sys

import jax
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks import callback_peers
from benchmarks.timing import first_call, in_new_process
from benchmarks.workloads import WORKLOADS

WAYS = {
    "direct": lambda model, start: jsqp.solve(model.problem, start).x,
    "SciPy": lambda model, start: callback_peers.slsqp(model, start)[0],
    "jit(vmap)": lambda model, start: jax.jit(jax.vmap(lambda x: jsqp.solve(model.problem, x).x))(
        np.tile(start, (8, 1))
    )[0],
}


def wait(name, way):
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0)
    workload = WORKLOADS[name][0]
    model = workload.model(name)
    time, x = first_call(WAYS[way], model, workload.starts(1)[0])
    return f"{time:.2f}" if model.is_solved(x) else "not solved"


if __name__ == "__main__":
    print(f"| workload | {' | '.join(f'{way} s' for way in WAYS)} |\n{'|---' * (len(WAYS) + 1)}|")
    for name in sys.argv[1:] or ("hs71", "hs100", "packing", "control"):
        print(f"| {name} | {' | '.join(in_new_process(wait, name, way) for way in WAYS)} |")
