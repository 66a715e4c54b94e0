"""The CUTEst problems of the benchmarks, as transcribed to JAX by the sif2jax package.

cutest_problems.json lists them. `best` is the lowest objective at which a peer reached a KKT point.
`flip` marks inequalities that sif2jax 0.0.8 gives with the wrong sign. `far` is a second, distant
start, and `scale` multiplies the objective in a third run.
"""

import importlib
import importlib.machinery
import importlib.util
import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.model import Model

ENTRIES = json.loads(Path(__file__).with_suffix(".json").read_text())


class Run(NamedTuple):
    kind: str
    start: np.ndarray
    scale: float


def _import_problem(module):
    """Import one file, without the packages above it, which would build all 849 problems."""
    folder = Path(importlib.machinery.PathFinder.find_spec("sif2jax").origin).parent
    name = "sif2jax"
    for part in ["cutest", *module.split(".")]:
        if name not in sys.modules:
            spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations.append(str(folder))
            sys.modules[name] = importlib.util.module_from_spec(spec)
        name, folder = f"{name}.{part}", folder / part
    return importlib.import_module(name)


def load(entry):
    """The model of an entry, and its runs."""
    source = getattr(_import_problem(entry["module"]), entry["name"].replace("-", "_"))()
    start, unravel = ravel_pytree(source.y0)

    def constraints(index, sign):
        return lambda x: (
            sign * ravel_pytree(source.constraint(unravel(x))[index])[0].astype(x.dtype)
        )

    def objective(x):
        return jnp.reshape(source.objective(unravel(x), source.args), ()).astype(x.dtype)

    unlimited = np.full(start.size, np.inf)
    lower, upper = (
        np.array(ravel_pytree(b)[0], float) for b in source.bounds or (-unlimited, unlimited)
    )
    functions = objective, constraints(0, 1), constraints(1, -1 if entry.get("flip") else 1)
    runs = [Run("standard", np.array(start, float), 1.0)]
    if "far" in entry:
        runs.append(Run("far", np.array(entry["far"], float), 1.0))
    if "scale" in entry:
        runs.append(Run("units", runs[0].start, entry["scale"]))
    return Model(entry["name"], *functions, lower, upper, entry["best"]), runs
