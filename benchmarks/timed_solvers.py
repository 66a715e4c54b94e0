"""The solvers of the speed benchmark. Each maker returns a function from starts to solutions, and
raises ImportError if its solver is not installed."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_sqp as jsqp
from benchmarks import callback_peers


def ours(_, model):
    return jax.jit(jax.vmap(lambda start: jsqp.solve(model.problem, start).x))


def _symbolic(workload):
    import casadi

    x = casadi.SX.sym("x", len(workload.lower))
    objective, *groups = workload.functions(x)
    return casadi, x, objective, *(casadi.vertcat(casadi.SX(0, 1), *group) for group in groups)


def nlopt(workload, model):
    casadi, x, objective, equalities, inequalities = _symbolic(workload)
    source = casadi.CodeGenerator("model.c")
    for name, values in {"f": objective, "h": equalities, "g": -inequalities}.items():
        outputs = [casadi.densify(values), casadi.densify(casadi.jacobian(values, x).T)]
        source.add(casadi.Function(f"{name}_value", [x], outputs[:1]))
        source.add(casadi.Function(f"{name}_both", [x], outputs))
    with tempfile.TemporaryDirectory() as folder:
        source.generate(f"{folder}/")
        driver, built = Path(__file__).with_name("nlopt_driver.c"), f"{folder}/driver.so"
        command = [
            "cc",
            "-O2",
            "-march=native",
            "-shared",
            "-fPIC",
            "-I",
            folder,
            driver,
            "-o",
            built,
        ]
        try:
            subprocess.run([*command, "-lnlopt", "-lm"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise ImportError("NLopt needs a C compiler and libnlopt-dev") from error
        library = ctypes.CDLL(built)

    def run(starts):
        points = np.array(starts)
        arrays = model.lower, model.upper, np.full(len(model.high), 1e-7), points
        library.solve_all(
            *points.shape, *model.counts, *(ctypes.c_void_p(a.ctypes.data) for a in arrays)
        )
        return points

    return run


def ipopt(workload, model):
    casadi, x, objective, *groups = _symbolic(workload)
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-6, "bound_relax_factor": 0.0}
    nlp = {"x": x, "f": objective, "g": casadi.vertcat(*groups)}
    solver = casadi.nlpsol("s", "ipopt", nlp, {"print_time": False, "ipopt": settings})
    limits = {"lbx": model.lower, "ubx": model.upper, "lbg": 0, "ubg": model.high}
    limits = {name: casadi.DM(values) for name, values in limits.items()}
    return lambda starts: np.array(
        [solver(x0=start, **limits)["x"].full().ravel() for start in starts]
    )


def scipy_slsqp(_, model):
    return lambda starts: np.array([callback_peers.slsqp(model, start)[0] for start in starts])


def septal(_, model):
    from septal.jax.sqp import ParametricNLPProblem, SQPConfig
    from septal.jax.sqp.solver import sqp_solve_single

    problem = ParametricNLPProblem(
        objective=lambda x, _: model.objective(x),
        constraints=lambda x, _: model.stacked(x)[1:],
        constraint_lhs=jnp.zeros(len(model.high)),
        constraint_rhs=jnp.asarray(model.high),
        bounds=[jnp.asarray(model.lower), jnp.asarray(model.upper)],
        n_decision=len(model.lower),
        n_params=1,
    )
    return jax.jit(
        jax.vmap(lambda start: sqp_solve_single(problem, start, jnp.zeros(1), SQPConfig()).x)
    )


def slsqp_jax(_, model):
    import optimistix
    from slsqp_jax import SLSQP

    equalities, inequalities = model.counts
    solver = SLSQP(
        eq_constraint_fn=(lambda x, _: model.equalities(x)) if equalities else None,
        n_eq_constraints=equalities,
        ineq_constraint_fn=(lambda x, _: model.inequalities(x)) if inequalities else None,
        n_ineq_constraints=inequalities,
        bounds=jnp.stack([model.lower, model.upper], axis=1),
    )

    def one(start):
        settings = {"has_aux": True, "max_steps": 100, "throw": False}
        return optimistix.minimise(
            lambda x, _: (model.objective(x), None), solver, start, **settings
        ).value

    return jax.jit(jax.vmap(one))


# Each with the most starts that it is given, and the most variables: beyond those it takes minutes.
SOLVERS = {
    "jaxopt_sqp": (ours, 2048, 2000),
    "NLopt in C": (nlopt, 2048, 200),
    "IPOPT": (ipopt, 32, 2000),
    "SciPy": (scipy_slsqp, 32, 200),
    "septal": (septal, 32, 10),
    "slsqp-jax": (slsqp_jax, 32, 10),
}
