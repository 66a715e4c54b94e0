"""Stepwise and compiled execution: that they agree, and when each is chosen."""

import ast
import gc
import pickle
import signal
import warnings
import weakref
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import DISK, HS71, HS71_START, HS71_X, METHODS, rosenbrock, square
from test_control import STAGED, zeros

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, le, solve
from jaxopt_sqp.algebra import execute
from jaxopt_sqp.backend import namespace, runner

CURVED = Problem(rosenbrock, [le(square, 1), jsqp.eq(lambda x: x[2] - x[0])], (-2, 2))
CASES = {name: (CURVED, np.array([-1.0, 1.5, 0.3]), method) for name, method in METHODS.items()}
CASES |= {
    "staged": (STAGED, zeros(), None),
    "matrix-free": (HS71, np.array(HS71_START), jsqp.AugmentedLagrangian(optax.lbfgs())),
    "chain": (HS71, np.array(HS71_START), jsqp.chain(jsqp.SQP(), jsqp.SQP(jsqp.SR1()), steps=2)),
}


def kinds(tree):
    return jax.tree.map(lambda leaf: (isinstance(leaf, jax.Array), leaf.dtype, leaf.shape), tree)


# The default methods, and each algebra.
ON_THE_NEWEST_JAX = "SQP", "InteriorPoint", "staged", "matrix-free"


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.compiled] * (n in ON_THE_NEWEST_JAX)) for n in CASES],
)
@pytest.mark.slow
def test_the_two_ways_agree(name):
    stepwise, compiled = (
        solve(*CASES[name], 1e-7, 400, history=True, execution=execution)
        for execution in ("stepwise", "compiled")
    )
    assert stepwise.success and compiled.success and kinds(stepwise) == kinds(compiled)
    for found, expected in [
        ((stepwise.x, stepwise.multipliers), (compiled.x, compiled.multipliers)),
        (stepwise.history.value[:5], compiled.history.value[:5]),
    ]:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-5), found, expected)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_numpy_never_widens_float32(name, monkeypatch):
    def where(*operands):
        result = namespace._where(*operands)
        assert result.dtype != np.float64
        return result

    monkeypatch.setitem(namespace._ON_NUMPY, "where", where)
    problem, start, method = CASES[name]
    start, method = jax.tree.map(np.float32, start), method or jsqp.SQP()
    assert solve(problem, start, method, 1e-3, execution="stepwise").success
    state = method.step(problem, method.init(problem, start))
    traced = jax.eval_shape(lambda x: method.step(problem, method.init(problem, x)), start)
    assert jax.tree.map(lambda a: a.dtype, state) == jax.tree.map(lambda a: a.dtype, traced)


def test_the_solvers_source_updates_no_array_in_place():
    root = Path(jsqp.__file__).parent
    found = [
        f"{path.name}:{node.lineno}"
        for path in root.rglob("*.py")
        if "xp." in path.read_text()
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.AugAssign)
    ]
    assert found == []


def test_a_direct_call_compiles_only_the_functions_until_it_has_paid_for_more(
    compilations, monkeypatch
):
    for module in (runner, execute):
        monkeypatch.setattr(module, "TRIPS_WORTH_COMPILING", 500)
    problem = Problem(lambda x: rosenbrock(x), le(lambda x: square(x), 1))
    counts = []
    for _ in range(12):
        before = len(compilations)
        np.testing.assert_allclose(solve(problem, [0.0, 0.0]).x, [0.786415, 0.617698], atol=1e-6)
        counts.append(len(compilations) - before)
    assert 0 < counts[0] <= 6 and counts[1] == counts[-1] == 0 and sum(counts[1:]) == 1


def test_stepwise_under_a_transformation_is_refused():
    with pytest.raises(ValueError, match="cannot run under `jit`"):
        jax.jit(lambda x: solve(DISK, x, execution="stepwise"))(jnp.zeros(2))


def test_floating_point_trouble_at_trial_points_does_not_reach_the_user():
    problem = Problem(lambda x: 10 * x - jnp.log(x))
    with warnings.catch_warnings(), np.errstate(all="raise"), jax.debug_nans(True):
        warnings.simplefilter("error")
        np.testing.assert_allclose(solve(problem, 5.0).x, 0.1)


def test_a_users_model_is_jax_code_in_a_stepwise_solve():
    @dataclass(frozen=True)
    class Diagonal(jsqp.BFGS):
        def update(self, state, step, change):
            updated = super().update(state, step, change)
            return jax.lax.cond(True, lambda: updated.at[0, 0].mul(1.0), lambda: state)

    for problem, start in ((HS71, HS71_START), (STAGED, zeros())):
        own, plain = (solve(problem, start, jsqp.SQP(m)) for m in (Diagonal(), jsqp.BFGS()))
        assert own.success and np.isclose(own.value, plain.value)


@pytest.mark.slow
def test_steps_begun_by_hand_go_on_in_a_scan():
    method = jsqp.fallback(jsqp.SQP(), jsqp.SQP(jsqp.BFGS()), steps=2)
    state, _ = method.step(HS71, method.init(HS71, HS71_START))
    state, _ = jax.lax.scan(lambda state, _: method.step(HS71, state), state, length=30)
    np.testing.assert_allclose(state.x, HS71_X, rtol=1e-6)
    after, info = method.step(HS71, state)
    assert after.done and after.steps == state.steps and info.step_norm == 0


def test_an_interrupt_stops_a_stepwise_solve(capsys):
    def objective(x):
        if capsys.readouterr().out.count("\n"):  # `verbose` has printed while the solve runs
            signal.raise_signal(signal.SIGINT)
        return rosenbrock(x)

    # A background shell starts its commands with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(Problem(jsqp.black_box(objective)), [-1.2, 1.0], verbose=True)
    finally:
        signal.signal(signal.SIGINT, inherited)


@pytest.mark.slow
def test_without_jit_the_functions_see_numbers():
    seen = []

    def objective(x):
        seen.append(not isinstance(x, jax.core.Tracer))
        return square(x - 1)

    with jax.disable_jit():
        np.testing.assert_allclose(solve(Problem(objective), [0.0, 0.0]).x, 1)
        np.testing.assert_allclose(
            jax.vmap(lambda x: solve(DISK, x).x)(jnp.zeros((1, 2))), [[0.6, 0.8]]
        )
    assert any(seen)


USES = {
    "solve": lambda f: solve(Problem(f), np.zeros(2)),
    "compiled": lambda f: solve(Problem(f), np.zeros(2), execution="compiled"),
    "black box": lambda f: solve(Problem(jsqp.black_box(f)), np.zeros(2)),
    "certify": lambda f: jsqp.certify(Problem(f), np.zeros(2)),
    "multistart": lambda f: jsqp.multistart(Problem(f), np.zeros((2, 2))),
    "minimize": lambda f: jsqp.scipy.minimize(f, np.zeros(2)),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.slow
def test_no_cache_keeps_a_function_or_its_data_alive(use):
    def run():
        data = np.ones(2)
        function = lambda x: square(x - data)  # noqa: E731
        USES[use](function)
        return weakref.ref(function), weakref.ref(data)

    references = run()
    for _ in range(4):  # each collection frees the cache entries that hold the next
        gc.collect()
    assert [reference() is None for reference in references] == [True, True]


def test_results_stored_in_format_1_open_whole():
    """The file was written by release 8a21a47."""
    stored = pickle.loads((Path(__file__).parent / "data" / "format_1.pickle").read_bytes())
    solution, control = stored["solution"], stored["control"]
    np.testing.assert_allclose(
        [*solution.x["a"], solution.multipliers["disk"]], [0.6, 0.8, -4], 1e-3
    )
    assert solution.success and "SOLVED" in repr(solution) and solution.evaluations.hessian > 0
    assert solution.history.x["a"].shape == (11, 2) and stored["certificate"].differentiable
    assert len(jax.tree.leaves(solution)) == 18
    assert stored["multistart"].hits.tolist() == [1, 2] and "3 of 3" in repr(stored["multistart"])
    assert isinstance(stored["trajectory"], jsqp.control.Trajectory)
    np.testing.assert_allclose(jsqp.control.shift(control).x.states[:, 0], [0.5] * 3, atol=1e-4)
    assert stored["feasible"] == jsqp.optax.FeasibleState(0.5, False)
    disk = Problem(
        lambda x: square(x["a"] - np.array([3, 4])), {"disk": le(lambda x: square(x["a"]), 1)}
    )
    assert solve(disk, solution).steps <= 1


def test_results_stored_in_format_2_open_whole():
    """The file was written by release a4e61c7."""
    stored = pickle.loads((Path(__file__).parent / "data" / "format_2.pickle").read_bytes())
    solution, control = stored["solution"], stored["control"]
    np.testing.assert_allclose([*solution.x, solution.multipliers["disk"]], [0.6, 0.8, -4], 1e-3)
    assert solution.success and "accuracy of 1e-04" in repr(solution)
    assert stored["multistart"].hits.tolist() == [1, 2] and stored["multistart"].best.accuracy > 0
    np.testing.assert_allclose(control.x.shared, 2, 1e-3)
    np.testing.assert_allclose(control.x.excess["state_bounds"].above[:, 0], [1, 0, 0], atol=1e-3)
    assert isinstance(stored["trajectory"], jsqp.control.Trajectory)
    assert jax.tree.structure(jsqp.control.shift(control).x) == jax.tree.structure(
        stored["trajectory"]
    )
    assert stored["feasible"] == jsqp.optax.FeasibleState(0.5, False)


def test_results_stored_in_format_3_open_whole():
    """The file was written by release 42fa8a3."""
    stored = pickle.loads((Path(__file__).parent / "data" / "format_3.pickle").read_bytes())
    solution, state, constrained = stored["solution"], stored["state"], stored["constrained"]
    assert isinstance(state, jsqp.State) and state.steps == solution.steps
    for result in solution, state:
        np.testing.assert_allclose([*result.x, result.multipliers["disk"]], [0.6, 0.8, -4], 1e-3)
    disk = Problem(lambda x: square(x - np.array([3, 4])), {"disk": le(square, 1)})
    assert solve(disk, state).steps <= 1
    assert isinstance(constrained, jsqp.optax.ConstrainedState)
    np.testing.assert_allclose(constrained.multipliers["sum"], 2, 1e-3)


def test_results_stored_in_format_4_open_whole():
    """This format adds what the reports need to a solution, a state and a certificate."""
    stored = pickle.loads((Path(__file__).parent / "data" / "format_4.pickle").read_bytes())
    for result in stored["solution"], stored["state"], stored["multistart"].best:
        np.testing.assert_allclose([*result.x, result.multipliers["disk"]], [0.6, 0.8, -4], 1e-3)
    disk = Problem(lambda x: square(x - np.array([3, 4])), {"disk": le(square, 1)})
    assert solve(disk, stored["state"]).steps <= 1
    assert sorted(stored["infeasible"].conflicts) == ["high", "low"]
    assert "no effect of x['idle']" in repr(stored["infeasible"])
    assert stored["certificate"].differentiable and "active" in repr(stored["certificate"])


def test_a_solution_stored_in_format_3_can_be_the_carry_of_a_scan_with_todays():
    old, new = (
        pickle.loads((Path(__file__).parent / "data" / f"format_{n}.pickle").read_bytes())
        for n in (3, 4)
    )
    assert jax.tree.map(np.shape, old["solution"]) == jax.tree.map(np.shape, new["solution"])
