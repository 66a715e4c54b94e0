"""What is solved is the function with the data that it reads now, and equal code compiles once."""

import dataclasses
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from problems import squares

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, eq, le, solve
from jaxopt_sqp.control import ControlProblem
from jaxopt_sqp.problem import layout
from jaxopt_sqp.traces import cache

TARGET = 1.0


@dataclasses.dataclass(slots=True)
class Body:
    mass: float


def changes():
    """Pairs of a function that reads two numbers, and one that changes them."""
    frame, body, array, zero = pd.DataFrame({"a": [1.0, 2.0]}), Body(1.0), np.ones(2), np.ones(())
    plant = types.SimpleNamespace(summer={"load": 1.0}, winter={"load": 9.0}, matrix=np.tri(2))
    plant.season, picks, ref, key = plant.summer, np.array([0, 1]), jax.new_ref(jnp.ones(2)), [0]
    yield lambda: frame["a"].to_numpy(), lambda: frame.update({"a": [5.0, 6.0]})
    yield lambda: body.mass, lambda: setattr(body, "mass", 3.0)
    yield lambda: array, lambda: array.fill(4)
    yield lambda: zero, lambda: zero.fill(4)
    yield lambda: plant.season["load"], lambda: setattr(plant, "season", plant.winter)
    yield lambda: plant.matrix[0], lambda: setattr(plant, "matrix", plant.matrix.T)
    yield lambda: jnp.array([3.0, 8.0])[picks], lambda: picks.fill(1)
    yield lambda: ref[...], lambda: jax.ref.set(ref, ..., jnp.array([2.0, 3.0]))
    yield lambda: jax.random.normal(jax.random.key(key[0]), (2,)), lambda: key.insert(0, 1)
    yield lambda: jnp.arctan2(0.0 * body.mass, -1.0), lambda: setattr(body, "mass", -1.0)
    yield lambda: TARGET, lambda: globals().update(TARGET=TARGET + 1)


@pytest.mark.parametrize("number", range(len(list(changes()))))
def test_a_change_is_seen_wherever_it_is_made(number):
    target, change = list(changes())[number]
    problem, found = Problem(lambda x: squares(x - target())), []
    for _ in range(2):
        found.append(solve(problem, np.zeros(2)).x)
        np.testing.assert_allclose(found[-1], np.broadcast_to(target(), 2), atol=1e-8)
        change()
    assert not np.allclose(*found)


def test_batches_see_changes_too():
    shift = [1.0]
    problem, shifted = Problem(lambda x: (x - shift[0]) ** 2), lambda a: a + shift[0]
    for shift[0] in (1.0, 2.0):
        np.testing.assert_allclose(jsqp.map_batch(shifted, jnp.zeros(2)), shift[0])
        np.testing.assert_allclose(jsqp.multistart(problem, np.zeros(2)).best.x, shift[0])


def test_the_rule_of_a_custom_derivative_is_part_of_the_function():
    """Each rule has a zero at `root`, of which the function itself says nothing."""
    root = [1.0]
    forward, reverse = jax.custom_jvp(lambda x: 0 * x), jax.custom_vjp(lambda x: 0 * x)
    forward.defjvp(lambda x, t: (forward(*x), (x[0] - root[0]) * t[0]))
    reverse.defvjp(lambda x: (reverse(x), x), lambda x, weight: ((x - root[0]) * weight,))
    for root[0] in (1.0, 3.0):
        for function in forward, reverse:
            stationary = jsqp.certify(Problem(function), 1.0).stationarity
            np.testing.assert_allclose(stationary, root[0] - 1)


def in_loops(x, a):
    scanned = lax.scan(lambda c, _: (c + a / 4, None), 0.0, length=2)[0]
    looped = lax.while_loop(lambda c: c[1] < 2, lambda c: (c[0] + a / 4, c[1] + 1), (0.0, 0))[0]
    return squares(x - lax.cond(x[0] < 99, lambda: scanned + looped + 0 * a, lambda: -a))


SWEEPS = {
    "a number": lambda a: lambda x: squares(x - a),
    "a number in loops": lambda a: lambda x: in_loops(x, a),
    "a Python loop": lambda a: lambda x: sum(squares(x - a + i - 30) for i in range(61)),
    "small arrays": lambda a: lambda x: sum(squares(x - np.full(2, a + i)) for i in range(-30, 31)),
    "an array": lambda a: lambda x: squares(x - np.full(2, a)),
    "integers": lambda a: lambda x: squares(x - np.full(2, int(a))),
    "a custom derivative": lambda a: lambda x: squares(jax.nn.relu(x + 1) - 1 - a),
    "an inner jit": lambda a: lambda x: jax.jit(lambda v: squares(jax.nn.relu(v + 9) - 9))(x - a),
    "a print": lambda a: lambda x: jax.debug.callback(id, x) or squares(x - a),
    "a callback": lambda a: lambda x: squares(x - jax.pure_callback(lambda v: v, jax.typeof(a), a)),
}


@pytest.mark.compiled
@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_with_new_functions_compiles_nothing(name, compilations):
    """Arrays of floats are operands at once, and other numbers once they have changed."""
    for number, a in enumerate((2.0, 3.0, 4.0, 2.0)):
        before = len(compilations)
        found = np.asarray(solve(Problem(SWEEPS[name](a)), np.zeros(2)).x)
        np.testing.assert_allclose(found, a, rtol=1e-8)
        assert len(compilations) == before or number < (1 if "array" in name else 2)


def test_a_sweep_through_minimize_or_map_batch_compiles_nothing(compilations):
    for number, a in enumerate(np.array([[1.0, 2.0], [3.0, 4.0]])):
        before = len(compilations)
        found = jsqp.scipy.minimize(lambda x, a=a: jnp.sum((x - a) ** 2), np.zeros(2)).x
        np.testing.assert_allclose(
            [found, *jsqp.map_batch(lambda v, a=a: v * a, np.ones(1))], [a, a]
        )
        assert len(compilations) == before or not number


def test_a_jitted_function_is_traced_once():
    traces = []

    @jax.jit
    def objective(x):
        traces.append(1)
        return squares(x - 1)

    assert all(solve(Problem(objective), np.zeros(2)).success for _ in range(3))
    assert len(traces) == 1


@pytest.mark.parametrize("kind", ["indices", "zeros", "a threshold", "a weight"])
@pytest.mark.slow
def test_a_pattern_follows_the_numbers_that_it_came_from(kind, compilations, capsys):
    """Each row ties a variable to the one that stands so many places on."""
    size, target = 120, np.linspace(1, 2, 120)
    rows = np.arange(0, size, 6)

    def rule(offset, weight):
        matrix = np.eye(size)[rows + offset]
        return {
            "indices": lambda x: x[rows] - weight * x[rows + offset],
            "zeros": lambda x: x[rows] - (weight * matrix) @ x,
            "a threshold": lambda x: (
                x[rows] - weight * jnp.where(matrix + 1 > jnp.float64(1.5), 1, 0) @ x
            ),
            "a weight": lambda x: (
                x[rows] - weight * lax.dynamic_slice(jnp.tile(x, 2), [offset], [size])[rows]
            ),
        }[kind]

    for offset, weight in (1, 2.0), (2, 3.0), (3, 4.0), (2, 5.0):
        before = len(compilations)
        problem = Problem(lambda x: squares(x - target), eq(rule(offset, weight)))
        x = np.asarray(solve(problem, np.zeros(size), verbose=True).x)
        assert "sparse" in capsys.readouterr().out
        other = (weight * target[rows] + target[rows + offset]) / (1 + weight**2)
        np.testing.assert_allclose([x[rows], x[rows + offset]], [weight * other, other], rtol=1e-7)
    assert len(compilations) == before


def test_control_follows_its_matrices():
    for gain in 0.5, 2.0, 0.0:
        matrix = np.diag([1.0, 1.0]) + np.array([[0, gain], [0, 0]])
        problem = ControlProblem(
            lambda s, u, matrix=matrix: matrix @ s + u,
            lambda s, u: u @ u,
            initial_state=np.ones(2),
            horizon=1,
            terminal_cost=squares,
        )
        solution = solve(problem, problem.rollout(np.zeros((1, 2))))
        np.testing.assert_allclose(solution.x.inputs[0], [-(1 + gain) / 2, -0.5], atol=1e-7)


def test_threads_with_other_numbers_share_code_and_nothing_else():
    def nearest(a):
        with jax.enable_x64(True):
            return solve(Problem(lambda x: squares(x - a), le(jnp.sum, 100)), np.zeros(3)).x[0]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(nearest, np.arange(1.0, 13))), np.arange(1, 13))


def test_the_cache_keeps_within_its_bytes(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 20_000)
    monkeypatch.setattr(layout, "_cache", cache.TraceCache())
    for size in range(1000, 1004):
        layout.trace_problem(Problem(lambda x, size=size: (x * np.ones(size)).sum()), np.ones(()))
    assert [entry.size for entry in layout._cache._entries] == [8 * 1002, 8 * 1003]
