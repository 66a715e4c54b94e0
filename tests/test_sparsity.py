"""Patterns and coloured derivatives, against dense autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from jaxopt_sqp import Problem, eq
from jaxopt_sqp.algebra.choice import sparse_view
from jaxopt_sqp.algebra.execute import flatten
from jaxopt_sqp.algebra.sparse import products
from jaxopt_sqp.problem.normalise import normalise

N = 24
RNG = np.random.default_rng(0)
NEAR, FAR = RNG.integers(N, size=(2, 30))
BAND = np.triu(np.tril(RNG.uniform(1, 2, (N, N)), 1), -2)


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (x**3, x), lambda x, weights: (3 * x**2 * weights,))


@jax.custom_jvp
def shifted_slope(x):
    return x


shifted_slope.defjvp(lambda x, change: (x[0], jnp.roll(change[0], 1)))


def filled_in_a_loop(x, _):
    def body(i, out):
        return out.at[i].set(x[i] * x[i + 1])

    return lax.fori_loop(0, N - 1, body, jnp.zeros(N - 1))


def solved_in_pairs(x, _):
    return jax.vmap(lambda v: jnp.linalg.solve(jnp.outer(v, v) + jnp.eye(2), v))(x.reshape(-1, 2))


def halved_until_small(x, _):
    return lax.while_loop(lambda v: v[1] < 3, lambda v: (jnp.sin(v[0]), v[1] + 1), (x, 0))[0]


# Each has a pattern that is found exactly, for all x and all values of the argument.
EXACT = {
    "slices": lambda x, a: a[2:] * x[2:] * x[:-2] - x[::-1][1:-1] + jnp.pad(x[::2][:3], (4, 15)),
    "reshapes": lambda x, a: (
        jnp.tile(x.reshape(4, 6).T[1], 2) * jnp.stack(jnp.split(x, 6)[:2]).ravel()
    ),
    "gathers": lambda x, a: x[NEAR] * jnp.sin(x[-FAR]),
    "segment_sum": lambda x, a: jax.ops.segment_sum(x[NEAR] ** 2, FAR, N),
    "set": lambda x, a: (x**2).at[NEAR[:9]].set(x[FAR[:9]] ** 3).at[3].add(x[0]),
    "computed indices": lambda x, a: x[(3 * jnp.arange(N) + 1) % N] * x,
    "a constant mask": lambda x, a: jnp.where(np.arange(N) % 3 == 0, x**2, jnp.roll(x, 2)),
    "a changing mask": lambda x, a: jnp.where(x > a, x**2, jnp.roll(x, 2) ** 2),
    "zeros in a matrix": lambda x, a: jnp.exp((BAND * a[None]) @ x) + (x @ jnp.eye(N, k=3)),
    "a quadratic form": lambda x, a: x @ BAND @ x,
    "products of matrices": lambda x, a: jnp.einsum("bij,bjk", *[x.reshape(6, 2, 2)] * 2),
    "BCOO": lambda x, a, matrix=sparse.BCOO.fromdense(BAND): (matrix @ x) ** 2,  # noqa: B008
    "BCSR": lambda x, a, matrix=sparse.BCSR.fromdense(BAND): matrix @ x**2,  # noqa: B008
    "convolution": lambda x, a: jnp.convolve(x, np.array([1.0, 0, -2]), "valid") ** 2,
    "a scan with a delay": lambda x, a: lax.scan(lambda c, v: (v, c * v), 1.0, x)[1],
    "a scan backwards": lambda x, a: lax.scan(lambda c, v: (v, c * v), x[0], x, reverse=True)[1],
    "a scan that sums": lambda x, a: lax.scan(
        lambda c, v: (c + v[0] * v[1], None), 0.0, x.reshape(-1, 2)
    )[0],
    "short scans": lambda x, a: jax.vmap(lambda v: lax.scan(lambda c, u: (c * u,) * 2, 1.0, v)[1])(
        x.reshape(-1, 3)
    ),
    "a loop with a counter": filled_in_a_loop,
    "while": halved_until_small,
    "linear solves": solved_in_pairs,
    "checkpoint": lambda x, a: jax.checkpoint(lambda v: v[1:] * v[:-1])(x),
    "complex numbers": lambda x, a: (jnp.exp(1j * x[1:]) * x[:-1]).imag,
    "custom_vjp": lambda x, a: cubed(x[1:] - x[:-1]),
    "custom_jvp": lambda x, a: shifted_slope(x),
    "stop_gradient": lambda x, a: x**2 * lax.stop_gradient(x.sum()),
    "a row and a column": lambda x, a: jnp.append(x[0] * x**2, x.sum()),
}
# These are only covered.
COVERED = {
    "cond": lambda x, a: lax.cond(a[0] > 0, lambda: x**2, lambda: jnp.roll(x, 1) ** 2),
    "sort": lambda x, a: jnp.sort(x.reshape(6, 4)) ** 2,
    "cumsum": lambda x, a: x.reshape(6, 4).cumsum(axis=1) ** 2,
    "fft": lambda x, a: jnp.fft.fft(x.reshape(6, 4)).real ** 2,
    "indices from args": lambda x, a: x[jnp.argsort(a)][1:] * x[:-1],
    "a scatter by args": lambda x, a: x.at[jnp.argsort(a)[:5]].set(x[:5] ** 2),
    "a window by args": lambda x, a: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x**2, [a.argmax()], [3]), [a.argmin()]
    ),
    "a recurrence": lambda x, a: lax.scan(lambda c, v: (jnp.sin(c + v),) * 2, 0.0, x)[1],
    "an unknown primitive": lambda x, a: lax.reduce_window(x**2, 0.0, lax.add, (3,), (1,), "VALID"),
}
FUNCTIONS = EXACT | COVERED


def form_of(function, argument, size=N):
    x, problem = jnp.zeros(size), Problem(None, eq(function), args=argument)
    return sparse_view(flatten(normalise(problem, x), x, "sparse"))


def as_matrix(pattern, values):
    matrix = np.zeros(pattern.matrix.shape)
    matrix[pattern.rows, pattern.columns] = values
    return matrix


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.compiled] * ("scan" in name or "loop" in name))
        for name in FUNCTIONS
    ],
)
@pytest.mark.slow
def test_patterns_hold_everywhere_and_entries_are_right(name):
    function, rng, seen = FUNCTIONS[name], np.random.default_rng(1), [0, 0]
    mode = jax.jacfwd if name == "while" else jax.jacrev
    structure = form_of(function, np.zeros(N)).structure

    @jax.jit
    def both(x, argument, multipliers):
        form = form_of(function, argument)
        hessian = mode(mode(lambda x: -multipliers @ jnp.ravel(function(x, argument))))(x)
        jacobian = mode(lambda x: jnp.ravel(function(x, argument)))(x)
        return (form.jacobian(x).values, form.hessian(x, multipliers)), (jacobian, hessian)

    patterns = structure.jacobian, structure.hessian
    for _ in range(12):
        found, expected = both(
            *rng.normal(size=(2, N)), rng.normal(size=patterns[0].matrix.shape[0])
        )
        for i in range(2):
            np.testing.assert_allclose(as_matrix(patterns[i], found[i]), expected[i], 1e-9, 1e-11)
            seen[i] = seen[i] | (expected[i] != 0)
    if name in EXACT:
        assert (patterns[0].matrix.toarray() == seen[0]).all()
        assert (structure.curved.toarray() == seen[1]).all()


def test_a_budget_and_a_shared_parameter_cost_few_colours_and_no_fill():
    size = 3000
    structure = form_of(
        lambda x, _: jnp.append(jnp.exp(x[0] * x[1:-1]) - x[2:], x @ x), 0.0, size
    ).structure
    first, second = structure.jacobian_colouring, structure.hessian_colouring
    assert sum(a.number for a in first.products) <= 4 and second.products[0].number <= 2
    assert structure.solver.column_counts.sum() < 10 * size


def test_colours_in_several_passes(monkeypatch):
    monkeypatch.setattr(products, "MAX_ENTRIES_AT_ONCE", 0)
    matrix = RNG.normal(size=(N, N)) * (RNG.uniform(size=(N, N)) < 0.15)
    form, x = form_of(lambda x, _: jnp.sin(matrix @ x), 0.0), RNG.normal(size=N)
    assert len(form.structure.hessian_colouring.products[0].groups) > 1
    found = jax.jit(lambda: (form.jacobian(x).values, form.hessian(x, np.ones(N))))()
    expected = (
        np.cos(matrix @ x)[:, None] * matrix,
        matrix.T @ (np.sin(matrix @ x)[:, None] * matrix),
    )
    np.testing.assert_allclose(
        as_matrix(form.structure.jacobian, found[0]), expected[0], atol=1e-12
    )
    np.testing.assert_allclose(as_matrix(form.structure.hessian, found[1]), expected[1], atol=1e-12)
