"""Problems with known answers, from textbooks and from Hock and Schittkowski (1981)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, between, eq, ge, le
from jaxopt_sqp.traces.routines import _older_emitters

ROOT3 = 3**0.5
# The tests compile without XLA's optimiser, unless they ask for it with these options.
OPTIMISED = {"xla_backend_optimization_level": 3}


def quickly(function):
    """`jit` in half the time. Only for programs without a kernel, which needs XLA's defaults."""
    return jax.jit(function, compiler_options=_older_emitters())


def slow_but_for(cases, *quick):
    """The values of a dict as parameters, of which only the named ones are in the quick tier."""
    return [
        pytest.param(case, id=name, marks=[pytest.mark.slow] * (name not in quick))
        for name, case in cases.items()
    ]


METHODS = {
    "SQP": jsqp.SQP(),
    "SQP-BFGS": jsqp.SQP(hessian=jsqp.BFGS()),
    "TrustRegionSQP": jsqp.TrustRegionSQP(),
    "InteriorPoint": jsqp.InteriorPoint(),
    "GRG": jsqp.GRG(),
    "GradientProjection": jsqp.GradientProjection(hessian=jsqp.BFGS()),
    "FeasibleDirections": jsqp.FeasibleDirections(),
    "QuadraticPenalty": jsqp.QuadraticPenalty(),
    "AugmentedLagrangian": jsqp.AugmentedLagrangian(),
    "Barrier": jsqp.Barrier(),
}


class Example(NamedTuple):
    objective: object
    constraints: list  # of (function, low, high)
    bounds: tuple
    start: list
    x: list
    value: float
    multipliers: list | None = None

    @property
    def problem(self):
        constraints = [
            eq(f, low) if low == high else between(f, low, high)
            for f, low, high in self.constraints
        ]
        return Problem(self.objective, constraints, self.bounds)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def squares(x):
    return jnp.sum(x**2)


def square(x):
    return x[0] ** 2 + x[1] ** 2


def total(x):
    return x[0] + x[1]


FREE, POSITIVE, INF = (-np.inf, np.inf), (0, np.inf), np.inf
TWO_REGIONS = [
    (lambda x: x[1] ** 2 - 1.5 * x[0] ** 2 + 2 * x[0] - 1, 0, INF),
    (lambda x: x[1] ** 2 + 2 * x[0] ** 2 - 2 * x[0] - 4.25, -INF, 0),
]


def bowl(x):
    return 4 * x[0] ** 2 - x[0] - x[1] - 2.5


WORKED = {
    "linear equality": Example(
        lambda x: 3 * x[0] + 2 * x[1] + square(x) / 2,
        [(lambda x: x[0] + 3 * x[1], -5, -5)],
        FREE,
        [0, 0],
        [-2.6, -0.8],
        -5.7,
        [0.4],
    ),
    "parabola": Example(
        lambda x: x[0] ** 4 - 2 * x[1] * x[0] ** 2 + x[1] ** 2 + x[0] ** 2 - 2 * x[0] + 5,
        [(lambda x: -((x[0] + 0.25) ** 2) + 0.75 * x[1], 0, INF)],
        FREE,
        [-1, 4],
        [0.5, 0.75],
        4.5,
        [4 / 3],
    ),
    "ellipse": Example(
        lambda x: x[0] ** 2 + 3 * x[1] ** 2,
        [(lambda x: 2 * x[0] + x[1], 6, 6)],
        FREE,
        [0, 0],
        [36 / 13, 6 / 13],
        108 / 13,
        [36 / 13],
    ),
    "ellipsoid": Example(
        lambda x: 4 * x[0] ** 2 + x[1] ** 2 + 3 * x[2] ** 2,
        [(lambda x: 2 * x[0] + 4 * x[1] - x[2], 10, 10)],
        FREE,
        [2, 2, 2],
        [0.288462, 2.307692, -0.192308],
        5.769231,
    ),
    "cut disk": Example(
        lambda x: x[0] ** 2 + x[1],
        [(square, -INF, 9), (total, -INF, 1)],
        FREE,
        [2.56155, -1.56155],
        [0, -3],
        -3,
        [-1 / 6, 0],
    ),
    "four variables": Example(
        lambda x: square(x) + square(x[2:]) - 2 * x[0] - 3 * x[3],
        [
            (lambda x: 2 * x[0] + x[1] + x[2] + 4 * x[3], 7, INF),
            (lambda x: x[0] + x[1] + x[2] ** 2 + x[3], 5.1, INF),
        ],
        POSITIVE,
        [2, 2, 1, 0],
        [1.5, 0.5, 1.1**0.5, 2],
        -1.4,
    ),
    "truss": Example(
        lambda x: 3 * x[0] + ROOT3 * x[1],
        [(lambda x: 3 - 18 / x[0] - 6 * ROOT3 / x[1], 0, INF)],
        ([5.73, 7.17], INF),
        [11.61, 7.17],
        [9.464102] * 2,
        44.78461,
    ),
    "rosenbrock in a disk": Example(
        rosenbrock, [(square, -INF, 1)], FREE, [0, 0], [0.786415, 0.617698], 0.045675, [-0.121497]
    ),
    "upper region": Example(bowl, TWO_REGIONS, FREE, [0.5, 1.5], [0.164438, 2.127157], -4.683435),
    "lower region": Example(bowl, TWO_REGIONS, FREE, [0.3, -0.9], [0.229145, -0.787700], -1.731415),
    "circle": Example(total, [(square, 2, 2)], FREE, [0.5, -1.5], [-1, -1], -2, [-0.5]),
    "disk": Example(total, [(square, -INF, 2)], FREE, [0.5, 0.2], [-1, -1], -2, [-0.5]),
    "arc": Example(
        lambda x: -x[0] * x[1], [(square, 2, 2)], POSITIVE, [1.3, 0.4], [1, 1], -1, [-0.5]
    ),
    "half disk": Example(
        total,
        [(square, -INF, 2), (lambda x: x[1], 0, INF)],
        FREE,
        [1, 0.5],
        [-(2**0.5), 0],
        -(2**0.5),
        [-(8**-0.5), 1],
    ),
}

HS71 = Problem(
    lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    {"sphere": eq(lambda x: x @ x, 40), "product": ge(lambda x: x[0] * x[1] * x[2] * x[3], 25)},
    (1, 5),
)
HS71_START = [1.0, 5.0, 5.0, 1.0]
HS71_X = [1, 4.7429994, 3.8211503, 1.3794082]
HS71_VALUE = 17.0140173
DISK = Problem(
    lambda x, target: ((x - target) ** 2).sum(),
    le(lambda x, _: x @ x, 1),
    args=(jnp.array([3.0, 4.0]),),
)


def pick(functions, index, x):
    """One of several scalar functions, so that a single compilation serves them all."""
    return lax.switch(index, [lambda x, f=f: jnp.asarray(f(x), x.dtype) for f in functions], x)


class Family:
    """Examples as one problem whose argument selects the example. Unused variables are fixed."""

    def __init__(self, examples, variables=4, rows=2):
        self.examples, self.variables, self.rows = examples, variables, rows
        every = list(examples.values())
        objectives = [e.objective for e in every]
        columns = [
            [e.constraints[row][0] if row < len(e.constraints) else lambda x: 0 for e in every]
            for row in range(rows)
        ]
        self.objective = lambda x, index, scale, _: scale * pick(objectives, index, x)
        self.constraints = lambda x, index, _, scale: (
            scale * jnp.stack([pick(column, index, x) for column in columns])
        )

    def __call__(self, name, scales=(1.0, 1.0), dtype=float):
        example, size = self.examples[name], len(self.examples[name].start)
        limits = [limit for _, *limit in example.constraints] + [FREE] * (
            self.rows - len(example.constraints)
        )
        start, *bounds = (
            np.pad(np.broadcast_to(np.array(a, float), size), (0, self.variables - size))
            for a in (example.start, *example.bounds)
        )
        constraints = between(self.constraints, *(scales[1] * np.array(limits, float).T))
        args = (list(self.examples).index(name), *scales)
        return Problem(self.objective, constraints, tuple(bounds), args), start.astype(dtype)
