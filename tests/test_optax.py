"""The Optax transformation that keeps parameters feasible."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxopt_sqp import eq, ge, le
from jaxopt_sqp.optax import keep_feasible
from jaxopt_sqp.traces.walk import equations


def project(transform, params, updates):
    updates, state = transform.update(updates, transform.init(params), params)
    return optax.apply_updates(params, updates), state


@pytest.mark.parametrize(
    ("transform", "reference"),
    [
        (keep_feasible(eq(jnp.sum, 1), (0, None)), optax.projections.projection_simplex),
        (keep_feasible(le(lambda x: x @ x, 1)), optax.projections.projection_l2_ball),
        (keep_feasible(bounds=(0.1, 0.3)), lambda x: x.clip(0.1, 0.3)),
    ],
    ids=["simplex", "ball", "box"],
)
def test_agrees_with_known_projections(transform, reference):
    rng, params = np.random.default_rng(0), jnp.full(8, 0.125)
    for size in [0.01, 0.1, 1, 10, 100] * 4:
        updates = jnp.array(size * rng.normal(size=8))
        new, state = project(transform, params, updates)
        assert state.feasible
        np.testing.assert_allclose(new, reference(params + updates), atol=1e-7)


@pytest.mark.slow
def test_trains_100_000_parameters_in_float32_without_a_large_matrix():
    target = np.random.default_rng(0).normal(size=(1000, 100)).astype(np.float32)
    constraints = [eq(lambda p: jnp.mean(p["w"] ** 2), 0.25), ge(lambda p: jnp.mean(p["w"]), 0.1)]
    optimiser = optax.chain(optax.sgd(0.1), keep_feasible(constraints, (-0.7, 0.7)))

    @jax.jit
    def step(params, state):
        updates, state = optimiser.update(
            jax.grad(lambda p: ((p["w"] - target) ** 2).sum() / 2)(params), state, params
        )
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.full((1000, 100), 0.5, jnp.float32)}
    state = optimiser.init(params)
    assert (
        max(
            v.aval.size for e in equations(step.trace(params, state).jaxpr.jaxpr) for v in e.outvars
        )
        <= 200_000
    )
    for _ in range(25):
        params, state = step(params, state)
        weights = np.asarray(params["w"], float)
        assert (
            abs(np.mean(weights**2) - 0.25) < 1e-5
            and weights.mean() > 0.1 - 1e-5
            and np.abs(params["w"]).max() <= np.float32(0.7)
        )
    assert np.corrcoef(weights.ravel(), target.ravel())[0, 1] > 0.9


def test_reports_constraints_that_cannot_be_met():
    new, state = project(keep_feasible(eq(lambda x: x @ x, -1)), jnp.zeros(2), jnp.ones(2))
    assert not state.feasible and state.violation == 1 and not new.any()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
@pytest.mark.slow
def test_rounded_parameters_keep_their_bounds_and_report_their_violation(dtype, compiled):
    rng, transform = np.random.default_rng(0), keep_feasible(eq(jnp.sum, 4.1), (0.1, 0.3))
    run = jax.jit(project, static_argnums=0) if compiled else project
    for size in (0.01, 1, 100):
        params, updates = (jnp.asarray(size * rng.normal(size=20), dtype) for _ in range(2))
        new, state = run(transform, params.clip(0, 0.4), updates)
        new = np.asarray(new, float)
        assert new.min() >= np.float32(0.1) and new.max() <= np.float32(0.3)
        assert abs(new.sum() - 4.1) < 0.05 and np.isclose(
            state.violation, abs(new.sum() - 4.1), atol=1e-5
        )
        assert state.feasible == (dtype == jnp.float32)


def test_any_pytree_of_parameters():
    params = {"w": jnp.array([0.25]), "none": None, "empty": [], "numbers": [0.1, 0.2]}
    new, _ = project(keep_feasible(bounds=(0, 0.3)), params, params)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(new)), [0.2, 0.3, 0.3])
    assert new["empty"] == []


def test_needs_the_parameters():
    with pytest.raises(ValueError, match="needs the parameters"):
        keep_feasible(bounds=(0, 1)).update(jnp.ones(2), None)
