"""The path of a batch on an accelerator: lanes, rare work, and the method that suits them."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import HS71, HS71_X, METHODS, OPTIMISED, WORKED, quickly, rosenbrock

from jaxopt_sqp import Problem, Status, eq, ge, le, solve
from jaxopt_sqp.algebra.execute import flatten
from jaxopt_sqp.backend import mode
from jaxopt_sqp.control import ControlProblem
from jaxopt_sqp.methods.interior.then_sqp import InteriorThenSQP
from jaxopt_sqp.traces.kernel.reuse import computed_once
from jaxopt_sqp.traces.lanes.refill import in_lockstep


def sprinted(problem, x0, **options):
    return solve(problem, x0, InteriorThenSQP(), execution="stepwise", **options)


@pytest.mark.compiled
def test_lanes_give_what_vmap_does():
    def function(table, index, shared):
        row, picks = table[index], np.array([2, 0, 2])
        halved = lax.while_loop(lambda v: v @ v > 0.1, lambda v: v / 2, row)
        summed = lax.scan(lambda c, r: (c + r[0] * r[1], c), shared[0], (table, shared))
        branches = [
            lambda: row,
            lambda: lax.fori_loop(0, index, lambda i, v: v * i, row),
            lambda: shared[1],
        ]
        return [
            halved,
            *summed,
            lax.switch(index, branches),
            table @ shared.T + jnp.einsum("ij,ij->i", table, shared)[:, None],
            jnp.tile(table, (3, 1)).T @ jnp.tile(shared, (3, 1)),
            row @ table.T,
            jnp.pad(table[::2, 1:4], 1).T.reshape(-1),
            table[:, picks].max(axis=0) + table.at[picks, 1].add(row[:3]).sum(),
            lax.dynamic_update_slice(table, shared[:1], (index, 0)).cumsum(axis=1).argmax(axis=0),
            jnp.where(row > 0, jnp.sort(row), jnp.stack([row, shared[0]]).min(axis=0)),
            abs(row * 1j + shared[0]),
        ]

    rng = np.random.default_rng(0)
    args = rng.normal(size=(5, 4, 12)), np.array([0, 1, 2, 3, 1]), rng.normal(size=(4, 12))
    closed = jax.make_jaxpr(lambda *a: in_lockstep(function, [True, True, False], *a))(*args)
    found = jax.jit(lambda *a: jax.core.eval_jaxpr(computed_once(closed.jaxpr), closed.consts, *a))
    expected = jax.jit(jax.vmap(function, (0, 0, None)))(*args)
    for ours, theirs in zip(found(*args), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12, strict=True)


def test_work_is_done_only_while_an_active_member_needs_it():
    trips = []

    def function(rare, left):
        def advance(left):
            jax.debug.callback(lambda: trips.append(1))
            return left - 1

        return [
            lax.cond(rare, lambda: lax.while_loop(lambda n: n > 0, advance, left), lambda: left)
        ]

    run = jax.jit(lambda rare: in_lockstep(function, [True, True], rare, jnp.array([2, 5, 9]))[0])
    for rare, left, count in ([0, 0, 0], [2, 5, 9], 0), ([1, 1, 0], [0, 0, 9], 5):
        trips.clear()
        assert run(np.array(rare, bool)).tolist() == left and len(trips) == count


def test_a_users_branches_mean_what_they_do_under_vmap():
    form = flatten(Problem(lambda x: equinox.error_if(x, x[0] < 0, "negative").sum()), np.ones(2))

    def values(x):
        with mode.tracing("vectorised"):
            return [form.functions.objective(x)]

    run = jax.jit(lambda points: in_lockstep(values, [True], points)[0])
    assert run(np.ones((3, 2))).tolist() == [2, 2, 2] and run(np.ones((0, 2))).shape == (0,)


@pytest.mark.parametrize("name", WORKED)
def test_a_sprint_reaches_the_worked_examples(name):
    example = WORKED[name]
    solution = sprinted(example.problem, example.start)
    assert solution.success
    np.testing.assert_allclose(solution.x, example.x, atol=1e-5)


def test_sqp_takes_over_at_a_saddle_or_where_the_sprint_is_lost():
    saddle = sprinted(Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2), [1.0, 0.0])
    assert saddle.success and np.allclose(np.abs(saddle.x), [0, 1], atol=1e-6)
    apart = Problem(lambda x: x @ x, [le(lambda x: x @ x, 1), ge(jnp.sum, 3)])
    assert sprinted(apart, [0.5, 0.0]).status == Status.INFEASIBLE
    assert sprinted(HS71, [1.0, 5.0, 5.0, 1.0], max_steps=8).success


def test_a_sprint_that_runs_out_of_steps_keeps_its_progress():
    assert sprinted(Problem(rosenbrock), [-1.2, 1.0], max_steps=30).success


def test_a_sprint_ends_on_its_bounds_unless_they_are_singular():
    assert sprinted(HS71, [1.0, 5.0, 5.0, 1.0]).x[0] == 1
    scores = np.array([0.0, 1.0, 22.0])
    softmax = Problem(lambda p: p @ jnp.log(p) - scores @ p, eq(jnp.sum, 1), (0, None))
    solution = sprinted(softmax, np.full(3, 1 / 3))
    assert solution.success and solution.x.min() > 0
    np.testing.assert_allclose(solution.x, jax.nn.softmax(scores), atol=1e-8)


@pytest.mark.slow
def test_the_default_makes_one_trip_a_step_and_keeps_members_apart(monkeypatch):
    original, trips = lax.while_loop, []

    def counting(running, advance, carry):
        def counted(carry):
            jax.debug.callback(lambda: trips.append(1))
            return advance(carry)

        return original(running, counted, carry)

    monkeypatch.setattr(lax, "while_loop", counting)
    run = quickly(jax.vmap(lambda x: solve(HS71, x, execution="vectorised")))
    starts = np.clip([1, 5, 5, 1] + np.random.default_rng(0).uniform(-1, 1, (8, 4)), 1, 5)
    clean = jax.block_until_ready(run(starts))
    assert clean.success.all() and clean.steps.max() <= len(trips) <= clean.steps.max() + 3
    np.testing.assert_allclose(clean.x, [HS71_X] * 8, rtol=1e-6)
    starts[0] = np.nan
    spoilt = run(starts)
    assert spoilt.status[0] == Status.INVALID_INPUT
    np.testing.assert_array_equal(spoilt.x[1:], clean.x[1:])


@pytest.mark.parametrize("size", [pytest.param(4, marks=pytest.mark.compiled), 120])
@pytest.mark.slow
def test_gradients_lower_for_accelerators_without_the_host(size):
    """The larger problem is sparse, which on the CPU takes calls to the host."""

    def loss(target):
        rule = ge(lambda x: x[1:] * x[:-1], 1)
        problem = Problem(lambda x: ((x - target) ** 2).sum(), rule, (0, 5))
        return solve(problem, jnp.ones(size), execution="vectorised").x.sum()

    traced = jax.jit(jax.vmap(jax.grad(loss))).trace(np.zeros((3, size)))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, dtype",
    [
        ("GRG", np.float64),
        ("AugmentedLagrangian", np.float64),
        (None, np.float32),
        ("GRG", np.float32),
    ],
)
def test_other_methods_and_float32_in_lockstep(name, dtype):
    """The members are outside the disk, inside it, and spoilt."""

    def nearest(target):
        problem = Problem(lambda x: ((x - target) ** 2).sum(), le(lambda x: x @ x, 1), (-2, 2))
        return solve(problem, np.ones(2, dtype), METHODS.get(name), execution="vectorised")

    options = OPTIMISED if name is None else {}
    targets = np.array([[3, 4], [0.1, -0.2], [np.nan, 0]], dtype)
    found = jax.jit(jax.vmap(nearest), compiler_options=options)(targets)
    assert found.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.NON_FINITE]
    assert found.x.dtype == dtype
    tolerance = 10 * np.finfo(dtype).eps ** 0.5
    np.testing.assert_allclose(found.x[:2], [[0.6, 0.8], [0.1, -0.2]], atol=tolerance)


@pytest.mark.slow
def test_control_in_lockstep():
    """To go from x to zero with the least effort takes equal inputs, and none can from too far."""

    def plan(x):
        problem = ControlProblem(
            dynamics=lambda x, u: x + jnp.sin(u),
            stage_cost=lambda x, u: u @ u,
            initial_state=x,
            horizon=8,
            input_bounds=(-1, 1),
            terminal_constraints=eq(lambda x: x),
        )
        return solve(problem, problem.rollout(jnp.zeros((8, 1))), execution="vectorised")

    starts = np.array([[2.0], [-5.0], [7.0]])
    found = quickly(jax.vmap(plan))(starts)
    assert found.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    expected = np.arcsin(-starts[:2] / 8).repeat(8, axis=1)
    np.testing.assert_allclose(found.x.inputs[:2, :, 0], expected, atol=1e-6)
