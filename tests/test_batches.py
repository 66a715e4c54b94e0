"""Multi-start, chunks and devices."""

import itertools
import os
import socket
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DISK, WORKED

from jaxopt_sqp import Problem, Status, ge, le, map_batch, multistart, solve

TARGETS = 3 * np.random.default_rng(0).normal(size=(11, 2))
NEAREST = TARGETS / np.linalg.norm(TARGETS, axis=1, keepdims=True).clip(1)


def nearest(target, problem):
    return solve(problem.replace(args=(target,)), jnp.zeros(2)).x


def test_finds_both_optima_from_a_latin_hypercube():
    problem = WORKED["upper region"].problem.replace(bounds=([-2, -3], [2, 3]))
    result = multistart(problem, key=jax.random.key(0), count=40)
    np.testing.assert_allclose(
        result.optima.x, [WORKED[name].x for name in ("upper region", "lower region")], atol=1e-6
    )
    np.testing.assert_array_equal(result.best.x, result.optima.x[0])
    assert result.hits.tolist() == [(result.labels == label).sum() for label in (0, 1)]
    assert result.hits.sum() == result.solutions.success.sum()
    parts = np.floor((result.starts + np.array([[2, 3]])) / np.array([[4, 6]]) * 40)
    np.testing.assert_array_equal(np.sort(parts.T), [np.arange(40)] * 2)
    assert "-4.68343" in str(result)


@pytest.mark.slow
def test_finds_the_best_packing_of_ten_points():
    first, second = np.array(list(itertools.combinations(range(10), 2))).T
    apart = ge(
        lambda x: ((x["points"][first] - x["points"][second]) ** 2).sum(axis=1) - x["square"]
    )
    centre = {"points": np.zeros((10, 2)), "square": 0.0}
    result = multistart(
        Problem(lambda x: -x["square"], apart, (0, 1)),
        key=jax.random.key(0),
        count=300,
        centre=centre,
    )
    np.testing.assert_allclose(result.best.x["square"] ** 0.5, 0.421280, atol=1e-6)


@pytest.mark.slow
def test_best_under_jit_and_grad_or_when_all_fail():
    def best(tilt, limit):
        problem = Problem(
            lambda x: (x**2 - 1) ** 2 + tilt * x, le(lambda x: (x**2 - 1) ** 2 - 0.1 * x, limit)
        )
        result = multistart(problem, jnp.array([-1.2, 1.2, 1.1]))
        return result.best.value, result

    run = jax.jit(jax.grad(best, has_aux=True))
    slope, result = run(0.1, 5.0)
    assert result.hits.tolist() == [1, 2, 0] and result.best.x < 0
    np.testing.assert_allclose(slope, result.best.x)
    slope, result = run(0.1, -1.0)
    assert (
        result.best.status == Status.INFEASIBLE
        and result.best.x > 0
        and slope == 0
        and not result.hits.any()
    )


@pytest.mark.slow
def test_chunks_and_neighbours_do_not_change_an_answer(capsys, monkeypatch):
    whole = map_batch(nearest, TARGETS, DISK, chunk_size=len(TARGETS))
    np.testing.assert_allclose(whole, NEAREST, atol=1e-8)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxopt_sqp.progress.SECONDS_BEFORE_PROGRESS", 0)
    np.testing.assert_array_equal(
        map_batch(nearest, TARGETS[::-1], DISK, chunk_size=4)[::-1], whole
    )
    assert "0/3" in capsys.readouterr().err
    np.testing.assert_array_equal(
        jax.jit(lambda: map_batch(nearest, TARGETS, DISK, chunk_size=4))(), whole
    )


@pytest.mark.slow
def test_two_devices_with_a_batch_that_does_not_divide():
    mesh = jax.make_mesh((2,), ("devices",))

    def total(targets):
        found = map_batch(nearest, targets, DISK, mesh=mesh)
        return (found**2).sum(), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(TARGETS)
    assert len(found.sharding.device_set) == 2
    np.testing.assert_allclose(found, NEAREST, atol=1e-8)
    np.testing.assert_allclose(
        slopes, 2 * TARGETS * (np.linalg.norm(TARGETS, axis=1, keepdims=True) < 1), atol=1e-7
    )


@pytest.mark.slow
def test_inside_the_users_own_shard_map():
    mesh, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    sharded = jax.shard_map(
        jax.vmap(lambda target: nearest(target, DISK)),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )
    np.testing.assert_allclose(jax.jit(sharded)(TARGETS[:10]), NEAREST[:10], atol=1e-8)


HOST = """
    import sys
    import jax, numpy as np
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]),
        coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate")
    import jaxopt_sqp as jsqp
    problem = jsqp.Problem(lambda x: (x**2 - 1) ** 2 + 0.1 * x)
    mesh = jax.make_mesh((jax.device_count(),), ("hosts",))
    starts = np.array([-2, -1.1, 0.7, 1.2, 2, 3, -0.8])
    result = jsqp.multistart(problem, starts, chunk_size=4, mesh=mesh)
    print("hits", jax.device_count(), result.hits.tolist())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="JAX's CPU collectives need Linux")
@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", textwrap.dedent(HOST), address, str(index)],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for index in range(2)
    ]
    try:
        assert ["hits 2 [3, 4]" in host.communicate(timeout=120)[0] for host in hosts] == [
            True,
            True,
        ]
    finally:
        for host in hosts:
            host.kill()
