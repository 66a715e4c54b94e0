"""Arrays on a mesh with explicit axes, and batches whose size is not yet known."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DISK

from jaxopt_sqp import Problem, Verdict, certify, le, map_batch, solve
from jaxopt_sqp.control import ControlProblem, Trajectory

TARGETS = np.array([[3, 4], [0, -2], [0.1, 0.2], [-4, 3]])
NEAREST = np.array([[0.6, 0.8], [0, -1], [0.1, 0.2], [-0.8, 0.6]])
MESH = jax.make_mesh((2,), ("batch",))

with_and_without_a_set_mesh = pytest.mark.parametrize(
    "context", [nullcontext, lambda: jax.set_mesh(MESH)], ids=["unset", "set"]
)


def split(array):
    return jax.device_put(array, jax.NamedSharding(MESH, jax.P("batch")))


def nearest(target, **options):
    return solve(DISK.replace(args=(target,)), np.zeros(2), **options).x


@pytest.mark.parametrize(
    "context",
    [pytest.param(nullcontext, marks=pytest.mark.compiled), lambda: jax.set_mesh(MESH)],
    ids=["unset", "set"],
)
@pytest.mark.slow
def test_a_split_batch_stays_split_with_its_gradient_and_certificate(context):
    def member(target):
        problem = Problem(lambda x: ((x - target) ** 2).sum(), le(lambda x: x @ x, 1))
        solution = solve(problem, np.zeros(2))
        return solution.value, (solution.x, certify(problem, solution).verdict)

    with context():
        slopes, (x, verdicts) = jax.jit(jax.vmap(jax.grad(member, has_aux=True)))(split(TARGETS))
    assert x.sharding.spec[0] == "batch" and (np.asarray(verdicts) == Verdict.MINIMUM).all()
    np.testing.assert_allclose([x, slopes], [NEAREST, 2 * (TARGETS - NEAREST)], atol=1e-7)


@with_and_without_a_set_mesh
def test_one_solve_on_split_data_from_a_split_start(context):
    problem = Problem(lambda x, data: ((x[None] - data) ** 2).sum(), args=(split(TARGETS),))
    with context():
        found = [run(problem, split(np.zeros(2))).x for run in (solve, jax.jit(solve))]
    np.testing.assert_allclose(found, [TARGETS.mean(axis=0)] * 2)


@with_and_without_a_set_mesh
@pytest.mark.parametrize("mesh", [None, MESH])
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_map_batch_takes_split_inputs(context, mesh, chunk_size):
    with context():
        found = map_batch(lambda a: 2 * a, split(TARGETS), chunk_size=chunk_size, mesh=mesh)
    np.testing.assert_array_equal(found, 2 * TARGETS)


def test_a_split_batch_of_right_hand_sides_with_its_gradient():
    problem = ControlProblem(lambda x, u: jnp.array([x[1], u - x[0]]), lambda x, u: u**2, [0, 0], 2)

    def first_input(state):
        start = Trajectory(np.zeros((3, 2)), np.zeros(2))
        return solve(problem.replace(initial_state=state), start).x.inputs[0]

    with jax.set_mesh(MESH):
        slopes = jax.jit(jax.vmap(jax.grad(first_input))).trace(split(TARGETS)).out_info
    assert slopes.shape == (4, 2) and slopes.sharding.spec[0] == "batch"


@pytest.mark.slow
def test_verbose_on_a_mesh(capsys):
    map_batch(lambda target: nearest(target, verbose=True), TARGETS[:2], mesh=MESH)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("SOLVED") >= 2


def test_a_shard_map_that_tracks_varying_axes_is_told_what_to_do():
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.shard_map(jax.vmap(nearest), mesh=MESH, out_specs=jax.P("batch"))(split(TARGETS))


@pytest.mark.compiled
@pytest.mark.slow
def test_export_with_a_symbolic_batch():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(nearest)), platforms=["cpu", "cuda"])(batch)
    np.testing.assert_allclose(exported.call(TARGETS), NEAREST, atol=1e-8)
