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
from jax.experimental.ode import odeint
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


@pytest.mark.slow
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
@pytest.mark.slow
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


def test_an_entry_keeps_no_array_of_its_first_caller():
    def problem(target):
        return Problem(jax.jit(lambda x: squares(x - target)))

    first = np.array([1.0, 2.0])
    solve(problem(first), np.zeros(2))
    first[:] = 7
    # Sparse algebra traces the derivatives again, from what the entry holds.
    found = solve(problem(np.array([1.0, 2.0])), np.zeros(2), algebra="sparse")
    np.testing.assert_allclose(found.x, [1, 2])


def test_an_entry_outlives_an_array_that_is_deleted():
    first, second = jnp.array([3.0, 5.0]), jnp.array([3.0, 5.0])
    solve(Problem(jax.jit(lambda x: squares(2 * x - first))), np.zeros(2))
    first.delete()
    found = jsqp.certify(Problem(jax.jit(lambda x: squares(2 * x - second))), second / 2)
    assert found.verdict == jsqp.Verdict.MINIMUM


@pytest.mark.compiled
@pytest.mark.parametrize("reverse", [False, True])
def test_an_entry_keeps_no_rule_of_its_first_caller(reverse):
    def problem(model, p):
        pull = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x, p: model.gain * p * x)
        if reverse:
            pull.defvjp(
                lambda x, p: (pull(x, p), (x, p)),
                lambda saved, g: (model.gain * saved[1] * g, model.gain * saved[0] * g),
            )
        else:
            pull.defjvps(
                lambda t, _, x, p: model.gain * p * t, lambda t, _, x, p: model.gain * x * t
            )
        return Problem(lambda x, p: x**2 / 2 - pull(x, p), args=(p,))

    first, second = (types.SimpleNamespace(gain=np.ones(())) for _ in range(2))
    solve(problem(first, 2.0), 0.0)
    first.gain += 4
    found = jax.value_and_grad(lambda p: solve(problem(second, p), 0.0).x)(2.0)
    np.testing.assert_allclose(found, [2, 1], 1e-6)


def test_a_key_leaves_a_rule_with_symbolic_zeros_alone():
    def forward(x, p):
        slope = 2 * (x.value - p.value)
        saved = slope if x.perturbed else None, -slope if p.perturbed else None
        return squares(x.value - p.value), saved

    distance = jax.custom_vjp(lambda x, p: squares(x - p))
    distance.defvjp(
        forward,
        lambda saved, g: tuple(a if a is None else a * g for a in saved),
        symbolic_zeros=True,
    )
    loss, target = jax.jit(lambda x, p: distance(x, p)), jnp.array([1.0, 2.0])
    np.testing.assert_allclose(solve(Problem(loss, args=(target,)), jnp.zeros(2)).x, target)
    np.testing.assert_allclose(
        jax.grad(loss, (0, 1))(jnp.zeros(2), target), [-2 * target, 2 * target]
    )


def test_a_number_in_a_batched_loop_may_change():
    for a in 2.0, 3.0:

        def root(v, a=a):
            return lax.while_loop(
                lambda c: abs(c * c - v - a) > 1e-12, lambda c: (c + (v + a) / c) / 2, v + 1
            )

        found = solve(
            Problem(lambda x, f=root: squares(jax.vmap(f)(x) - 2), bounds=(0, 9)), np.ones(2)
        )
        np.testing.assert_allclose(found.x, 4 - a, 1e-6)


def test_a_hessian_model_that_has_changed_is_compiled_again():
    class Fixed(jsqp.HessianModel):
        size = 2.0

        def update(self, matrix, step, change):
            return self.size * jnp.eye(2)

    problem, model, fresh = Problem(lambda x: squares(x - 3) + x[0] ** 4), Fixed(), Fixed()
    first = solve(problem, np.ones(2), jsqp.SQP(model), max_steps=3).x
    model.size = fresh.size = 500.0
    old, new = (solve(problem, np.ones(2), jsqp.SQP(m), max_steps=3).x for m in (model, fresh))
    assert np.allclose(old, new) and not np.allclose(old, first)


def test_a_rule_whose_function_closes_over_an_array_is_found_again():
    def objective(x):
        return odeint(lambda y, _: -y * np.array([1.0, 2.0]), x, np.array([0.0, 1.0]))[1].sum()

    first, second = (layout.trace_problem(Problem(objective), np.ones(2)) for _ in range(2))
    assert first.layout is second.layout
