"""With a planted solution and active set, what does not bear on them changes no derivative."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import METHODS

import jaxopt_sqp as jsqp
from jaxopt_sqp import LBFGS, SQP, InteriorPoint, Problem, between, certify, solve
from jaxopt_sqp.algebra import choice
from jaxopt_sqp.control import ControlProblem, per_stage

CORE = 6
ADDITIONS = "nothing", "unused variable", "far row", "repeated row", "steep term", "other units"
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Data(NamedTuple):
    """x has `CORE` variables and one more, which has a term and a row of its own."""

    units: np.ndarray
    optimum: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray
    weight: np.ndarray  # of the last variable's term
    rows: np.ndarray
    bends: np.ndarray  # of each row
    moves: np.ndarray  # how the parameters move each row
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray


def objective(z, change, data):
    offset = z * data.units - data.optimum
    core = offset[:CORE]
    own = core @ data.curvature @ core / 2 + (data.slope + change[:CORE]) @ core + (core**4).sum()
    return own + data.weight * offset[CORE] ** 2


def rows(z, change, data):
    offset = z * data.units - data.optimum
    return data.rows @ offset - data.bends * (offset[:CORE] ** 2).sum() - data.moves @ change[CORE:]


def planted(seed, addition, dtype):
    """The data, a weight for each core variable, and the gradient of their weighted sum.

    An equality, two inequalities and the bound of x[0] are active. The fourth row and the bound of
    x[1] are near their limits, but inactive.
    """
    rng = np.random.default_rng(seed)
    root, normals = rng.normal(size=(CORE, CORE)), rng.normal(size=(4, CORE))
    curvature, optimum = root @ root.T / CORE + np.eye(CORE) / 2, rng.uniform(-1, 1, CORE + 1)
    active = np.r_[normals[:3], np.eye(CORE)[:1]]
    multipliers, bends = 10 ** rng.uniform(-1.5, 0.5, 4), np.array([0, 0.3, 0, 0, 0])
    near, weights = 3e-3 if dtype == np.float32 else 3e-5, rng.normal(size=CORE)

    matrix, moves = np.pad(normals, ((0, 1), (0, 1))), np.eye(5, 3)
    low, high = np.array([0, 0, 0, -near, -np.inf]), np.r_[0, np.full(4, np.inf)]
    if addition == "far row":
        matrix[4], low[4] = 1e4, -1e7
    if addition == "repeated row":
        matrix[4], moves[4], low[4] = 3 * matrix[2], 3 * moves[2], 0
    weight = {"unused variable": 0, "steep term": 1e6}.get(addition, 1)
    units = 10 ** rng.uniform(-4, 4, CORE + 1) if addition == "other units" else np.ones(CORE + 1)
    lower = (optimum - np.r_[0, near, np.full(CORE - 1, np.inf)]) / units
    given = units, optimum, curvature, multipliers @ active, weight, matrix, bends, moves
    data = Data(*(np.asarray(a, dtype) for a in (*given, low, high, lower)))

    hessian = curvature + 2 * bends[1] * multipliers[1] * np.eye(CORE)
    kkt = np.block([[hessian, active.T], [active, np.zeros((4, 4))]])
    adjoint = np.linalg.solve(kkt, np.r_[weights, np.zeros(4)])
    return data, weights.astype(dtype), np.r_[-adjoint[:CORE], adjoint[CORE:-1]]


def layer(change, data, weights, certified=False, **options):
    problem = Problem(
        objective, between(rows, data.low, data.high), (data.lower, None), (change, data)
    )
    solution = solve(problem, (data.optimum + 0.3) / data.units, **options)
    trusted = certify(problem, solution).differentiable if certified else solution.success
    return weights @ (solution.x * data.units)[:CORE], (solution.success, trusted)


def error_of(found, truth):
    return np.linalg.norm(found - truth, axis=-1) / np.linalg.norm(truth, axis=-1)


def check(dtype, seeds, **options):
    """Outside `jit`, where a doubt would be a warning."""
    errors = {}
    for seed in seeds:
        for addition in ADDITIONS:
            data, weights, truth = planted(seed, addition, dtype)
            gradient = jax.grad(partial(layer, certified=True, **options), has_aux=True)
            with warnings.catch_warnings(record=True, action="always") as caught:
                found, (success, trusted) = gradient(np.zeros(CORE + 3, dtype), data, weights)
            if success:
                assert not caught, (seed, addition, str(caught[0].message))
                assert trusted == (addition not in ("unused variable", "repeated row")), addition
                errors[seed, addition] = error_of(found, truth)
    assert len(errors) >= 0.8 * len(seeds) * len(ADDITIONS)
    allowed = 1e-2 if dtype == np.float32 else 1e-4
    assert {case: error for case, error in errors.items() if not error < allowed} == {}


@both_precisions
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(
            method, id=name, marks=[pytest.mark.slow] * (name not in ("SQP", "InteriorPoint"))
        )
        for name, method in METHODS.items()
    ],
)
def test_after_every_method(method, dtype):
    check(dtype, range(2), method=method)


@both_precisions
@pytest.mark.parametrize("method", [SQP(), InteriorPoint()], ids=["SQP", "interior"])
@pytest.mark.slow
def test_in_sparse_algebra(method, dtype):
    check(dtype, range(2), method=method, algebra="sparse")


@both_precisions
@pytest.mark.slow
def test_with_a_hessian_of_products(dtype, monkeypatch):
    for name in "MAX_PRODUCTS_SAVED", "MAX_EXAMINING_WORK", "MIN_SPARSE_VARIABLES":
        monkeypatch.setattr(choice, name, 0)
    jax.clear_caches()
    check(dtype, range(2), method=SQP(LBFGS()))


@pytest.mark.parametrize(
    ("execution", "dtype"), [("auto", np.float32), ("auto", np.float64), ("vectorised", np.float32)]
)
@pytest.mark.compiled
@pytest.mark.slow
def test_in_a_batch_through_the_kernel_and_on_the_accelerators_path(execution, dtype):
    cases = [planted(seed, addition, dtype) for seed in range(8) for addition in ADDITIONS]
    data, weights, truth = jax.tree.map(lambda *a: np.stack(a), *cases)
    gradient = jax.vmap(jax.grad(partial(layer, execution=execution), has_aux=True))
    given = np.zeros((len(cases), CORE + 3), dtype), data, weights
    lowered = jax.jit(gradient).lower(*given)
    assert ("xla_cpu_small_call" in lowered.as_text()) == (execution == "auto")
    found, (success, _) = lowered.compile()(*given)
    assert success.mean() > 0.9
    assert error_of(found, truth)[success].max() < (1e-2 if dtype == np.float32 else 1e-4)


def tracked(reference, weight, speed, method):
    """A cart follows a reference with limited force and speed. A second input moves nothing."""

    def step(x, u, *_):
        return jnp.array([x[0] + 0.2 * x[1], x[1] + 0.2 * u[0]])

    def cost(x, u, goal, weight):
        return 10 * (x[0] - goal) ** 2 + 0.1 * u[0] ** 2 + weight * (u[1] - 0.5) ** 2

    limits = jnp.stack([jnp.full_like(speed, np.inf), speed])
    problem = ControlProblem(
        step,
        cost,
        jnp.zeros(2, speed.dtype),
        len(reference),
        input_bounds=(-1, 1),
        state_bounds=(-limits, limits),
        args=(per_stage(reference), weight),
    )
    start = problem.rollout(jnp.zeros((len(reference), 2), speed.dtype))
    solution = jsqp.solve(problem, start, method)
    return np.cos(np.arange(len(reference))) @ solution.x.inputs[:, 0]


@both_precisions
@pytest.mark.parametrize("method", [SQP(), InteriorPoint()], ids=["SQP", "interior"])
@pytest.mark.slow
def test_by_stage(method, dtype):
    """The truth is from differences of solves in float64, between which the solution is linear."""
    rng = np.random.default_rng(0)
    for _ in range(3):
        reference, along = 0.6 + 0.4 * rng.normal(size=12), rng.normal(size=12)
        speed = np.float64(rng.uniform(0.25, 0.55))
        ahead, behind = (
            tracked(reference + h * along, 1.0, speed + h, SQP()) for h in (1e-5, -1e-5)
        )
        for weight in 1, 0, 1e6 if isinstance(method, InteriorPoint) else 1e3:
            given = (np.asarray(a, dtype) for a in (reference, weight, speed))
            with warnings.catch_warnings(action="error"):
                by_reference, by_speed = jax.grad(tracked, (0, 2))(*given, method)
            found = by_reference @ along + by_speed
            np.testing.assert_allclose(found, (ahead - behind) / 2e-5, rtol=1e-2)
