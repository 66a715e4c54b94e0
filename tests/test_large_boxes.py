"""NumPy functions of many variables, with their gradients and sparse Jacobians."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxopt_sqp as jsqp
from jaxopt_sqp.scipy import minimize

SIZE = 20_000
TARGET = np.random.default_rng(0).normal(size=SIZE)
GROUPS = scipy.sparse.kron(scipy.sparse.eye(SIZE // 4), np.ones((1, 4))).tocsr()
LENGTHS = np.sqrt(GROUPS @ TARGET**2)
IN_BALLS = TARGET / np.repeat(np.maximum(LENGTHS, 1), 4)


def distance(x):
    return ((x - TARGET) ** 2).sum(), 2 * (x - TARGET)


def squares(x):
    return GROUPS @ x**2


def slopes(x):
    """It stores no zeros, so its pattern at a start of zero is empty."""
    return GROUPS @ scipy.sparse.diags(2 * x)


def test_bounds_as_l_bfgs_b_takes_them():
    options = {"maxcor": 5, "maxfun": 100, "maxls": 20}
    result = minimize(
        distance, np.zeros(SIZE), (), "L-BFGS-B", True, bounds=[(0, 1)] * SIZE, options=options
    )
    assert result.success
    np.testing.assert_allclose(result.x, TARGET.clip(0, 1), atol=1e-7)


@pytest.mark.parametrize(
    "constraint, expected",
    [
        (LinearConstraint(GROUPS, 0, 0), TARGET - GROUPS.T @ (GROUPS @ TARGET) / 4),
        (NonlinearConstraint(squares, -np.inf, 1, jac=slopes), IN_BALLS),
    ],
)
def test_sparse_matrices_as_trust_constr_takes_them(constraint, expected):
    result = minimize(distance, np.zeros(SIZE), (), "trust-constr", True, constraints=constraint)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize(
    "rows", [jsqp.black_box(squares, slopes), lambda x: (x**2).reshape(-1, 4).sum(1)]
)
def test_a_black_box_beside_sparse_rows(rows):
    objective = jsqp.black_box(lambda x: distance(x)[0], lambda x: distance(x)[1])
    solution = jsqp.solve(jsqp.Problem(objective, jsqp.le(rows, 1)), np.zeros(SIZE))
    assert solution.success
    np.testing.assert_allclose(solution.x, IN_BALLS, atol=1e-6)


def test_an_entry_that_the_start_did_not_store():
    """Each row is max(x - 0.5, 0)² + y <= 0.25, whose first term is flat at the start."""
    half = 150

    def rows(v):
        return np.maximum(v[:half] - 0.5, 0) ** 2 + v[half:]

    def jacobian(v):
        first = np.diag(2 * np.maximum(v[:half] - 0.5, 0))
        return scipy.sparse.csr_array(np.hstack([first, np.eye(half)]))

    def gain(v):
        return -v[:half].sum() - v[half:].sum() / 2, -np.repeat([1, 0.5], half)

    start, limits = np.zeros(2 * half), Bounds(0, 5)
    rule = NonlinearConstraint(rows, -np.inf, 0.25, jac=jacobian)
    result = minimize(gain, start, jac=True, bounds=limits, constraints=rule)
    assert result.success
    np.testing.assert_allclose(result.x, np.repeat([1, 0], half), atol=1e-6)
    boxes = (
        jsqp.black_box(lambda v: gain(v)[0], lambda v: gain(v)[1]),
        jsqp.black_box(rows, jacobian),
    )
    with pytest.raises(ValueError, match="did not store at the start"):
        jsqp.solve(jsqp.Problem(boxes[0], jsqp.le(boxes[1], 0.25), (0, 5)), start)


@pytest.mark.parametrize("group", [4, 120])
@pytest.mark.slow
def test_a_jax_constraint_with_a_sparse_jac_keeps_its_hessian(group):
    sums, target = (
        scipy.sparse.kron(scipy.sparse.eye(120 // group), np.ones((1, group))),
        TARGET[:120],
    )
    rule = NonlinearConstraint(
        lambda x: jnp.square(x).reshape(-1, group).sum(1),
        1,
        1,
        jac=lambda x: sums @ scipy.sparse.diags(2 * x),
    )
    result = minimize(
        lambda x: -jnp.dot(target, x), np.ones(120), method=jsqp.SQP(jsqp.Exact()), constraints=rule
    )
    np.testing.assert_allclose(result.x, target / np.repeat(sums @ target**2, group) ** 0.5, 1e-6)


def test_other_args_may_have_another_pattern():
    def chosen(_, places):
        return scipy.sparse.csr_array((np.ones(50), (np.arange(50), places)), (50, 400))

    rule = jsqp.ge(jsqp.black_box(lambda x, places: x[places], chosen), 1)
    for places in np.arange(50), np.arange(50) + 200:
        problem = jsqp.Problem(lambda x, _: x @ x, rule, args=(places,))
        solution = jsqp.solve(problem, np.zeros(400))
        np.testing.assert_allclose(solution.x, np.isin(np.arange(400), places), atol=1e-8)
