"""The dense QP solver against DAQP, and against the optimality conditions."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_sqp.algebra.dense.active_set import solve_dense
from jaxopt_sqp.algebra.dense.basis import Rows, span
from jaxopt_sqp.algebra.qp import QP
from jaxopt_sqp.backend import mode

solve = jax.jit(solve_dense)


def random_qp(seed, n=6, m=9, degenerate=False, cap=np.inf):
    rng = np.random.default_rng(seed)
    root, rows, inside = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    if degenerate:
        rows[-3:] = rows[0], -2 * rows[1], rows[2] + rows[3]
    rows *= 10.0 ** rng.integers(-3, 4, (m, 1))
    values = np.concatenate([rows @ inside, inside])
    # A degenerate problem has many rows through one point.
    rooms = rng.choice([0, 0, 1, np.inf] if degenerate else [0.1, 1, np.inf], (2, m + n))
    rooms[:, : m // 4] = 0
    scales = np.append(np.abs(rows).sum(axis=1), np.ones(n))
    limits = values - rooms[0] * scales, values + rooms[1] * scales
    return QP(
        root @ root.T + 0.1 * np.eye(n),
        10 * rng.normal(size=n),
        rows,
        *limits,
        np.full(m, cap),
        1e-13 * scales,
    )


def reference(qp):
    norms = np.linalg.norm(qp.jacobian, axis=1)
    m = len(norms)
    low, high = (np.clip(np.append(a[m:], a[:m] / norms), -1e30, 1e30) for a in (qp.low, qp.high))
    step, _, flag, _ = daqp.solve(
        qp.hessian,
        qp.gradient,
        qp.jacobian / norms[:, None],
        high + 1e-11,
        low - 1e-11,
        np.zeros(len(low), np.int32),
        primal_tol=1e-10,
    )
    return step, flag > 0


def assert_optimal(qp, solution, tolerance=1e-8):
    step, duals = np.asarray(solution.step), np.asarray(solution.multipliers)
    rows = np.vstack([qp.jacobian, np.eye(len(step))])
    norms, caps = np.abs(rows).sum(axis=1), np.append(qp.cap, np.full(len(step), np.inf))
    above, below = (rows @ step - qp.low) / norms, (qp.high - rows @ step) / norms
    assert solution.solved
    np.testing.assert_allclose(
        qp.gradient + qp.hessian @ step,
        duals @ rows,
        atol=tolerance * (1 + np.abs(duals * norms).max()),
    )
    assert (above[duals < caps * (1 - 1e-9)] > -tolerance).all() and (
        below[duals > -caps * (1 - 1e-9)] > -tolerance
    ).all()
    assert (above[duals > 0] < tolerance).all() and (below[duals < 0] < tolerance).all()


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("warm", [False, True])
def test_agrees_with_daqp(degenerate, warm):
    for seed in range(150):
        qp = random_qp(seed, degenerate=degenerate)
        sides = np.random.default_rng(seed).integers(-1, 2, len(qp.low), np.int32) * warm
        solution = solve(qp, sides, 1.0)
        assert_optimal(qp, solution)
        np.testing.assert_allclose(solution.step, reference(qp)[0], atol=1e-6)


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.slow
def test_large_problems_agree_with_daqp(degenerate):
    qp = random_qp(0, n=120, m=60, degenerate=degenerate)
    cold = solve(qp, np.zeros(180, np.int32), 1.0)
    for solution in (cold, solve(qp, cold.sides, 1.0), solve(qp, np.ones(180, np.int32), 1.0)):
        np.testing.assert_allclose(solution.step, reference(qp)[0], atol=1e-6)


def shifted(qp, seed):
    """Limits moved at random, so that most such problems are infeasible."""
    offsets = np.random.default_rng(seed).normal(size=len(qp.low)) * qp.tolerance * 1e13
    return qp._replace(low=qp.low + offsets, high=qp.high + offsets)


def test_tells_infeasible_problems_from_feasible_ones():
    problems = [shifted(random_qp(seed), seed) for seed in range(100)]
    verdicts = [bool(solve(qp, np.zeros(15, np.int32), 1.0).solved) for qp in problems]
    assert verdicts == [reference(qp)[1] for qp in problems]
    assert 0 < sum(verdicts) < 100


@pytest.mark.parametrize("cap", [0.3, 1e4])
def test_elastic_rows_minimise_the_penalty_function(cap):
    elastic = 0
    for seed in range(100):
        qp = shifted(random_qp(seed, degenerate=seed % 2, cap=cap), seed)
        solution = solve(qp, np.random.default_rng(seed).integers(-1, 2, 15, np.int32), 1.0)
        assert_optimal(qp, solution)
        elastic += solution.elastic
    assert elastic > 50


def test_a_hessian_that_is_positive_only_on_the_tangent_space_is_not_shifted():
    qp = QP(
        np.diag([2.0, -5.0]),
        np.array([-2.0, 1.0]),
        np.array([[0.0, 1.0]]),
        np.ones(1),
        np.ones(1),
        np.full(1, np.inf),
        np.zeros(1),
    )
    solution = solve(qp, np.ones(1, np.int32), 1.0)
    assert solution.factor.shift == 0
    np.testing.assert_allclose(np.append(solution.step, solution.multipliers), [1, 1, -4])


def test_float32_keeps_its_accuracy_on_nearly_parallel_rows():
    rows = np.array([[1, 0, 0], [1, 1e-3, 0]])
    limits = rows @ [1.0, 2.0, 0.0]
    qp = QP(
        np.eye(3), np.array([0, 0, -1.0]), rows, limits, limits, np.full(2, np.inf), np.zeros(2)
    )
    solution = solve(jax.tree.map(jnp.float32, qp), np.zeros(2, np.int32), jnp.float32(1))
    np.testing.assert_allclose(solution.step, [1, 2, 1], atol=1e-3)


def test_a_start_that_violates_thousands_of_rows_looks_at_few_of_them():
    """The rows leave the last variable out, so they never fill the basis."""
    rows = np.pad(np.random.default_rng(0).normal(size=(5000, 3)), ((0, 0), (0, 1)))
    running = mode.Mode("stepwise", np.dtype(float))
    basis = mode.run_stepwise(running, lambda: span(Rows.of(rows, 5000), np.ones(5000, bool), 1e-8))
    assert sorted(basis.row_in_slot) == [-1, 0, 1, 2] and running.trips <= 4
