"""The fused kernel, and the other ways of running a batch, give the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import DISK, HS71, HS71_X, OPTIMISED

from jaxopt_sqp import Problem, eq, solve
from jaxopt_sqp.backend import mode
from jaxopt_sqp.control import ControlProblem, discretise
from jaxopt_sqp.traces.kernel import partition, sizes
from jaxopt_sqp.traces.kernel.primitive import fuse, fuse_loop
from jaxopt_sqp.traces.lanes import refill

pytestmark = pytest.mark.compiled

STARTS = np.clip([1, 5, 5, 1] + np.random.default_rng(0).uniform(-1, 1, (12, 4)), 1, 5)


def kernels(function, *args):
    return jax.jit(function).lower(*args).as_text().count("xla_cpu_small_call")


@pytest.mark.slow
def test_a_batch_agrees_with_and_without_the_kernel():
    results = {}
    for execution, expected in {"auto": 1, "unfused": 0}.items():
        lowered = jax.jit(jax.vmap(lambda x, e=execution: solve(HS71, x, execution=e))).lower(
            STARTS
        )
        assert lowered.as_text().count("xla_cpu_small_call") == expected
        results[execution] = lowered.compile(OPTIMISED if expected else {})(STARTS)
    np.testing.assert_allclose(results["auto"].x, [HS71_X] * 12, rtol=1e-6)
    for result in results.values():
        np.testing.assert_allclose(result.x, results["auto"].x, atol=1e-10)
        np.testing.assert_array_equal(result.steps, results["auto"].steps)


@pytest.mark.slow
def test_nested_batches_are_one_kernel():
    targets = jnp.array([[3.0, 4.0], [0.0, -2.0], [0.1, 0.2]])
    one = lambda start, target: solve(DISK.replace(args=(target,)), start).x  # noqa: E731
    nested = jax.vmap(jax.vmap(one, (None, 0)), (1, None))
    starts = jnp.arange(8.0).reshape(2, 4)
    assert kernels(nested, starts, targets) == 1
    np.testing.assert_allclose(
        jax.jit(nested)(starts, targets), [[[0.6, 0.8], [0, -1], [0.1, 0.2]]] * 4, atol=1e-8
    )


def test_a_short_control_problem_is_one_kernel():
    """Cut into several, it takes over half as long again."""
    problem = ControlProblem(
        discretise(lambda x, u: jnp.array([(1 - x[1] ** 2) * x[0] - x[1] + u, x[0]]), 0.5),
        lambda x, u: x @ x + u**2,
        initial_state=jnp.array([0.0, 1.0]),
        horizon=20,
        state_bounds=(jnp.array([-0.25, -jnp.inf]), jnp.inf),
        input_bounds=(-1, 1),
    )
    assert kernels(lambda inputs: solve(problem, problem.rollout(inputs)).x, jnp.zeros(20)) == 1


@pytest.mark.slow
def test_functions_that_a_kernel_cannot_hold():
    data = np.random.default_rng(0).normal(size=(5000, 3))

    def objective(x):
        fit = jnp.mean((data - x[None]) ** 2)
        return fit + 0 * (
            jnp.sort(x)[0]
            + jnp.linalg.slogdet(jnp.eye(3) * (2 + x @ x))[1]
            + jnp.fft.fft(x)[1].real
        )

    problem = Problem(objective, eq(lambda x: x[np.array([0, 0, 1])].sum() - x[0] - x[1], 1))
    solution = solve(problem, np.zeros(3), execution="compiled")
    np.testing.assert_allclose(solution.x, [1, *data.mean(axis=0)[1:]], atol=1e-8)


def test_a_batch_lowers_for_cuda_without_the_tag():
    exported = jax.export.export(jax.jit(jax.vmap(lambda x: solve(HS71, x).x)), platforms=["cuda"])(
        STARTS
    )
    assert "xla_cpu_small_call" not in exported.mlir_module() and exported.out_avals[0].shape == (
        12,
        4,
    )


def test_operands_that_xla_finds_no_use_for():
    """JAX 0.10 aborts the process on these unless the kernel takes care."""

    def function(x, empty, ignored):
        constant = jnp.ones(3) * 2
        return fuse(lambda: x * constant + empty.sum() + jnp.where(False, ignored, 0))

    np.testing.assert_array_equal(jax.jit(function)(jnp.ones(3), jnp.ones(0), 1.0), [2, 2, 2])


UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor
    log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_allow_list_compiles_at_its_limits(dtype, monkeypatch):
    sides = sizes.MAX_REDUCTION, sizes.MAX_VECTOR_SIDE, sizes.MAX_MATRIX_SIDE

    def everything(long, wide, small):
        short = long[:9]
        elementwise = [getattr(lax, name)(short) for name in UNARY.split()]
        binary = [
            function(short, short[::-1])
            for function in (lax.atan2, lax.pow, lax.rem, lax.max, lax.min)
        ]
        reduced = [
            function(long)
            for function in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
        ]
        reduced += [(long > 0.5).any(), (long > 0.5).all(), long.reshape(63, 65).sum(axis=0)]
        products = [
            wide @ wide[0],
            wide[0] @ wide,
            wide[0] @ wide[1],
            small @ small,
            wide[:2] @ wide[0],
        ]
        moved = [
            jnp.tile(short, 2),
            jnp.pad(short, 1),
            short[np.array([3, 1])],
            jnp.stack(jnp.unstack(small)),
        ]
        return elementwise, binary, reduced, products, moved

    rng = np.random.default_rng(0)
    args = [
        rng.uniform(size=shape).astype(dtype)
        for shape in (sides[0], (sides[1],) * 2, (sides[2],) * 2)
    ]
    fused = lambda *args: fuse(lambda: everything(*args))  # noqa: E731
    monkeypatch.setattr(partition, "_is_tiny", lambda _: True)
    assert kernels(fused, *args) == 1
    for found, expected in zip(
        *(jax.tree.leaves(jax.jit(f)(*args)) for f in (fused, everything)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_scatters_products_and_running_sums_as_loops():
    def everything(table, rows):
        return (
            table.at[rows].add(table[:4]),
            table.at[:, rows].add(1.0, mode="clip"),
            table.at[rows[:2], 2:5].set(table[:2, :3]),
            table.at[1, 1].set(7.0),
            table @ table.T,
            jnp.tensordot(table.reshape(3, 3, 10), table, (2, 1)),
            lax.cumsum(table, 1, reverse=True),
        )

    args = np.random.default_rng(0).normal(size=(9, 10)), np.array([3, 40, 3, -1])
    fused = lambda *args: fuse(lambda: everything(*args))  # noqa: E731
    text = jax.jit(fused).lower(*args).as_text()
    assert "stablehlo.scatter" not in text and text.count("xla_cpu_small_call") == 1
    jax.tree.map(np.testing.assert_allclose, jax.jit(fused)(*args), jax.jit(everything)(*args))


def test_refilling_slots_saves_steps():
    needs = np.where(np.arange(64) % 16 == 0, 50, 5)

    def advance(need, running, done):
        return [done + 1 < need, done + 1]

    start = [jnp.ones(64, bool), jnp.zeros(64, int)]
    (_, lockstep), lockstep_passes = refill.refill_loop(
        advance, [jnp.array(needs)], [True], start, 64
    )
    (_, refilled), refill_passes = refill.refill_loop(advance, [jnp.array(needs)], [True], start, 8)
    assert lockstep.tolist() == refilled.tolist() == needs.tolist()
    assert 64 * lockstep_passes == 3200 and needs.sum() <= 8 * refill_passes < 1000


def test_a_large_vectorised_batch_goes_through_its_slots(monkeypatch):
    def halvings(value, least):
        with mode.tracing("vectorised"):
            return fuse_loop(
                lambda: (value, jnp.int32(0)),
                lambda carry: carry[0] > least,
                lambda carry: (carry[0] / 2, carry[1] + 1),
                lambda carry: carry[0] * carry[1],
            )

    monkeypatch.setattr(refill, "MIN_SLOTS", 4)
    powers = np.random.default_rng(0).integers(0, 30, 21)
    run = jax.jit(jax.vmap(halvings, (0, None)))
    assert "sort" in run.lower(2.0**powers, 1.0).as_text()
    np.testing.assert_array_equal(run(2.0**powers, 1.0), powers)
