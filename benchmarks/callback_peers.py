"""SciPy's SLSQP and IPOPT on a model's compiled JAX derivatives.

Each returns the point, whether it claims success, and its counts of function and gradient calls.
"""

import numpy as np
import scipy.optimize


def _functions(model, scale):
    weights = np.append(scale, np.ones(len(model.high)))
    return [lambda x, f=f: (np.asarray(f(np.ravel(x))).T * weights).T for f in model.derivatives]


def slsqp(model, start, scale=1.0):
    values, jacobian, _ = _functions(model, scale)
    split = 1 + model.counts[0]
    constraints = [
        {
            "type": kind,
            "fun": lambda x, r=rows: values(x)[r],
            "jac": lambda x, r=rows: jacobian(x)[r],
        }
        for kind, rows, size in zip(
            ("eq", "ineq"), (slice(1, split), slice(split, None)), model.counts, strict=True
        )
        if size
    ]
    result = scipy.optimize.minimize(
        lambda x: values(x)[0],
        start,
        jac=lambda x: jacobian(x)[0].copy(),
        bounds=scipy.optimize.Bounds(model.lower, model.upper),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return result.x, result.success, result.nfev, result.njev


def ipopt(model, start, scale=1.0):
    import casadi

    class Callback(casadi.Callback):
        def __init__(self, name, function, inputs, outputs):
            super().__init__()
            self.function, self.inputs, self.outputs, self.calls = function, inputs, outputs, 0
            self.construct(name, {})

        def get_n_in(self):
            return len(self.inputs)

        def get_n_out(self):
            return len(self.outputs)

        def get_sparsity_in(self, index):
            return casadi.Sparsity.dense(self.inputs[index], 1)

        def get_sparsity_out(self, index):
            return self.outputs[index]

        def eval(self, inputs):
            self.calls += 1
            results = self.function(*(value.full().ravel() for value in inputs))
            return [
                casadi.project(casadi.DM(r), s) for r, s in zip(results, self.outputs, strict=True)
            ]

    def lagrangian(x, _, weight, multipliers):
        return [np.tensordot(np.append(weight, multipliers), hessians(x), 1)]

    values, jacobian, hessians = _functions(model, scale)
    n, m, dense = len(start), len(model.high), casadi.Sparsity.dense
    f = Callback("f", lambda x: [values(x)[0]], [n], [dense(1, 1)])
    g = Callback("g", lambda x: [values(x)[1:]], [n], [dense(m, 1)])
    derivatives = {
        "grad_f": Callback(
            "df", lambda x, _: [values(x)[0], jacobian(x)[0]], [n, 0], [dense(1, 1), dense(n, 1)]
        ),
        "jac_g": Callback(
            "dg", lambda x, _: [values(x)[1:], jacobian(x)[1:]], [n, 0], [dense(m, 1), dense(m, n)]
        ),
        "hess_lag": Callback("h", lagrangian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    settings = {"print_level": 0, "sb": "yes", "max_iter": 1000, "bound_relax_factor": 0.0}
    x = casadi.MX.sym("x", n)
    solver = casadi.nlpsol(
        "s", "ipopt", {"x": x, "f": f(x), "g": g(x)}, derivatives | quiet | {"ipopt": settings}
    )
    result = solver(x0=start, lbx=model.lower, ubx=model.upper, lbg=0, ubg=model.high)
    return (
        result["x"].full().ravel(),
        solver.stats()["success"],
        f.calls,
        derivatives["grad_f"].calls,
    )
