"""A solve follows the rules that JAX's own functions follow, and survives a newer JAX."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import squares

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, solve
from jaxopt_sqp.backend import unstable
from jaxopt_sqp.problem.layout import trace_problem
from jaxopt_sqp.traces.kernel.primitive import fuse
from jaxopt_sqp.traces.walk import equations


@pytest.mark.slow
def test_a_pullback_keeps_what_a_ref_held():
    ref = jax.new_ref(jnp.array(2.0))

    def nearest(p):
        return solve(Problem(lambda x, p: (x - p * ref[...]) ** 2, args=(p,)), 0.0).x

    pull = jax.vjp(nearest, 1.0)[1]
    ref[...] = 3.0
    np.testing.assert_allclose(pull(1.0), [2], 1e-6)


@pytest.mark.slow
def test_a_pullback_of_a_function_with_ordered_effects_can_be_compiled():
    def objective(x, p):
        jax.debug.callback(lambda _: None, x, ordered=True)
        return (x - p) ** 2

    pull = jax.vjp(lambda p: solve(Problem(objective, args=(p,)), 0.0).x, 2.0)[1]
    np.testing.assert_allclose(jax.jit(pull)(1.0), [1], 1e-6)


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_products_have_full_precision_unless_the_user_has_chosen_another(chosen):
    def precisions(jaxpr):
        return [e.params["precision"] for e in equations(jaxpr) if "precision" in e.params]

    objective, x = jax.jit(lambda x: (x @ x).sum()), np.eye(2, dtype=np.float32)
    with jax.default_matmul_precision(chosen):
        found = trace_problem(Problem(objective), x).layout.objective.traced.jaxpr
    with jax.default_matmul_precision(chosen or "highest"):
        assert precisions(found) == precisions(jax.make_jaxpr(objective)(x).jaxpr) != [None]


def test_float64_inside_a_float32_function():
    """In float32 the offset would swallow x."""
    target = np.array([1.0, 2.0]) + 1e9

    def objective(x):
        with jax.enable_x64(True):
            return squares(x.astype(jnp.float64) + 1e9 - target).astype(jnp.float32)

    with jax.enable_x64(False):
        np.testing.assert_allclose(solve(Problem(objective), jnp.zeros(2)).x, [1, 2], 1e-4)


def test_results_stay_on_the_device_of_a_committed_start():
    device, problem = jax.devices()[-1], Problem(lambda x: squares(x - 1))
    start = jax.device_put(jnp.zeros(2), device)
    found = solve(problem, start), jsqp.certify(problem, start), jsqp.SQP().init(problem, start)
    assert device != jax.devices()[0] and all(a.value.devices() == {device} for a in found)


@pytest.mark.compiled
def test_no_tracer_is_kept():
    with jax.checking_leaks():
        found = jax.eval_shape(
            lambda p: trace_problem(Problem(lambda x: x * p), np.zeros(())).data, 2.0
        )
    assert found[-1].shape == ()


def test_a_log_can_stand_for_stderr():
    with contextlib.redirect_stderr(types.SimpleNamespace(write=len, flush=bool)):
        assert solve(Problem(squares), np.ones(2)).success


def test_an_untested_jaxlib_gets_no_tag(monkeypatch):
    def lowered():
        return jax.jit(lambda x: fuse(lambda: jnp.sin(x * 2 + 1) * x - 3)).lower(1.0).as_text()

    assert "xla_cpu_small_call" in lowered()
    monkeypatch.setattr(unstable, "UNTESTED_JAXLIB", (0, 1))
    assert "xla_cpu_small_call" not in lowered()
