"""Optax optimisers under `constrained`, against closed forms and a QP solver."""

import pickle

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxopt_sqp import between, eq, ge, le
from jaxopt_sqp.optax import constrained, keep_feasible

RNG = np.random.default_rng(0)
WEIGHTS, TARGET = np.logspace(-1, 0.5, 12), 2 * RNG.normal(size=12)
A, G = RNG.normal(size=(2, 12)), RNG.normal(size=(4, 12)) * np.c_[[1, 1, 1, 0.01]]


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def train(optimiser, loss, params, batches, keywords=lambda *_: {}):
    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, batch)
        updates, state = optimiser.update(grads, state, params, **keywords(batch, value, grads))
        return (optax.apply_updates(params, updates), state), state.violation

    (params, state), violations = jax.lax.scan(step, (params, optimiser.init(params)), batches)
    return params, state, violations


def misfit(x, _=None):
    return WEIGHTS @ (x - TARGET) ** 2 / 2


@pytest.mark.parametrize(
    "optimiser",
    [optax.sgd(0.1), optax.adam(0.01), optax.adamw(0.01, weight_decay=0), optax.lbfgs()],
    ids=["sgd", "adam", "adamw", "lbfgs"],
)
@pytest.mark.slow
def test_reaches_the_optimum_of_a_convex_problem(optimiser):
    upper, lower = (
        np.r_[[0.8] * 12, [0.3] * 2, [0.2] * 4],
        np.r_[[-0.6] * 12, [0.3] * 2, [-1e9] * 4],
    )
    x, _, _, info = daqp.solve(np.diag(WEIGHTS), -WEIGHTS * TARGET, np.r_[A, G], upper, lower)
    duals = -info["lam"]
    assert duals[:12].any() and duals[14:].any() and not duals[14:].all()
    rows = {"equal": eq(lambda x: A @ x, 0.3), "below": le(lambda x: G @ x, 0.2)}
    found, state, violations = train(
        constrained(optimiser, rows, (-0.6, 0.8)),
        misfit,
        jnp.zeros(12),
        jnp.arange(1000),
        lambda _, value, grads: {"value": value, "grad": grads, "value_fn": misfit},
    )
    np.testing.assert_allclose(found, x, atol=1e-4)
    np.testing.assert_allclose(state.multipliers["equal"], duals[12:14], atol=1e-4)
    np.testing.assert_allclose(state.multipliers["below"], duals[14:], atol=1e-4)
    assert found.dtype == np.float32 and violations.max() < 1e-5


def test_adam_on_a_sphere_from_outside_it_and_outside_jit():
    """Adam's steps are alike in each entry, so projecting them would end at equal entries."""
    slopes = {"a": jnp.array([3.0, 0.4]), "b": jnp.array(-1.0)}
    optimiser = constrained(optax.adam(0.05), le(lambda p: optax.tree.vdot(p, p), 1), (0, None))
    params = jax.tree.map(jnp.ones_like, slopes)
    state = optimiser.init(params)
    assert state.violation == 2
    for _ in range(200):
        updates, state = optimiser.update(jax.tree.map(jnp.negative, slopes), state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(params["a"], slopes["a"] / np.hypot(3, 0.4), atol=1e-3)
    assert params["b"] == 0 and state.violation < 1e-6
    np.testing.assert_allclose(state.multipliers, -np.hypot(3, 0.4) / 2, rtol=1e-3)
    assert b"jaxopt_sqp.optax." not in pickle.dumps(state)


@pytest.mark.parametrize(
    ("make", "rate", "unit"), [(optax.adam, 0.02, 1e3), (optax.sgd, 0.1, 1e-3)]
)
@pytest.mark.slow
def test_on_minibatches_the_mean_holds_and_the_multiplier_is_learnt(make, rate, unit):
    """The row's noise is as large as the row, and is in the gradient too. One batch is NaN."""
    noise, row = RNG.normal(size=(6000, 12)) / 2, np.linspace(0.2, 1, 12)
    rows = row + noise - noise.mean(axis=0)
    rows[100, 0] = np.nan
    limit, inverse = row @ TARGET - 2, row / WEIGHTS
    multiplier = -2 / (row @ inverse)
    constraints = [le(lambda x, a: unit * a @ x, unit * limit), ge(lambda x, a: a @ x, -99)]
    inner = make(optax.cosine_decay_schedule(rate, len(rows)))
    found, state, _ = train(
        constrained(inner, constraints, args=(rows[0],)),
        lambda x, a: misfit(x) + 0.2 * jnp.nan_to_num(a - row) @ x,
        jnp.zeros(12),
        jnp.array(rows),
        lambda batch, *_: {"args": (batch,)},
    )
    assert abs(row @ found - limit) < 0.15 and state.multipliers[1] == 0
    np.testing.assert_allclose(found, TARGET + multiplier * inverse, atol=0.15)
    np.testing.assert_allclose(state.multipliers[0] * unit, multiplier, rtol=0.25)


@pytest.mark.slow
def test_a_limit_that_changes_with_the_args_is_followed_within_the_bounds():
    totals = jnp.repeat(jnp.array([1.0, 3.0]), 400)
    budget = between(lambda x, total: x.sum() - total, -9, 0)
    found, _, _ = train(
        constrained(optax.adam(0.02), budget, (0, None), args=(1.0,)),
        lambda x, _: ((x - jnp.array([3, 2, -1])) ** 2).sum(),
        jnp.zeros(3),
        totals,
        lambda total, *_: {"args": (total,)},
    )
    np.testing.assert_allclose(found, [2, 1, 0], atol=0.02)


@pytest.mark.slow
def test_sixteen_bits_find_the_limits_that_they_cannot_reach_exactly():
    """With x₀ on its bound, the other two share 0.3 so that their slopes are equal."""
    inner = optax.MultiSteps(optax.adam(0.02), 2)
    found, state, _ = train(
        constrained(inner, le(jnp.sum, 1), (-1, 0.7)),
        lambda x, _: (x.astype(float) - jnp.array([9, 1, 0])) ** 2 @ jnp.array([1, 1, 3]),
        jnp.zeros(3, jnp.bfloat16),
        jnp.arange(600),
    )
    np.testing.assert_allclose(found.astype(float), [0.7, 0.475, -0.175], atol=0.02)
    np.testing.assert_allclose(state.multipliers, -1.05, atol=0.1)


def test_misuse():
    with pytest.raises(TypeError, match="optax.adam"):
        constrained(optax.adam, eq(jnp.sum))
    optimiser = constrained(optax.sgd(0.1), (), (0, 1))
    state = optimiser.init(x := jnp.full(2, 0.95))
    with pytest.raises(ValueError, match="needs the parameters"):
        optimiser.update(x, state)
    with pytest.raises(TypeError, match="eqx.filter"):
        optimiser.init((x, jnp.tanh))
    assert np.isnan(optimiser.update(jnp.array([np.nan, 1]), state, x)[0]).any()
    np.testing.assert_allclose(
        optimiser.update(jnp.array([1.0, -1]), state, x)[0], [-0.1, 0.05], 1e-5
    )


@pytest.mark.parametrize("constraints", [(), {"sphere": eq(lambda x: x @ x, 1)}])
def test_the_state_can_be_mapped_over_and_saved(constraints):
    """Optax users shard a state with `tree_map_params`, and Orbax refuses empty arrays."""
    adam, params = optax.adam(0.1), jnp.ones(3)
    for optimiser in (
        constrained(adam, constraints, (0, 2)),
        optax.chain(adam, keep_feasible(constraints, (0, 2))),
    ):
        state = optimiser.init(params)
        marked = optax.tree_map_params(optimiser, lambda _: "parameter", state)
        assert sum(isinstance(leaf, str) for leaf in jax.tree.leaves(marked)) == 2
        assert all(leaf.size for leaf in jax.tree.leaves(state))


def test_minibatches_with_bounds_alone_keep_the_structure_of_the_state():
    optimiser, params = constrained(optax.sgd(1.0), (), (0, 2), args=(1.0,)), jnp.ones(3)
    state = optimiser.init(params)
    updates, after = optimiser.update(jnp.array([3.0, 0, -3]), state, params, args=(2.0,))
    np.testing.assert_allclose(updates, [-1, 0, 1])
    assert jax.tree.structure(after) == jax.tree.structure(state)
