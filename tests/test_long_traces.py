"""Long traces are rolled up or run from tapes, without changing what they compute."""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, eq, ge, le, solve
from jaxopt_sqp.problem.layout import trace_problem
from jaxopt_sqp.traces.facts import length_of
from jaxopt_sqp.traces.rolling import roll, rolled
from jaxopt_sqp.traces.tape.shortening import on_tapes, shortened
from jaxopt_sqp.traces.walk import trace

OPERATIONS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - c * b,
    lambda a, b, c: jnp.sin(a) * b,
    lambda a, b, c: jnp.where(a > c, a, b),
    lambda a, b, c: jax.nn.softplus(a) + 1,
    lambda a, b, c: jnp.tanh(jnp.array([a, b, c]) @ np.array([1.0, c, 2.0])),
    lambda a, b, c: jax.lax.cond(a > 0, lambda: jnp.sqrt(a), lambda: b),
]


def random_program(seed):
    def program(x):
        rng = np.random.default_rng(seed)
        body, results = rng.integers(len(OPERATIONS), size=4), []
        for _ in range(16):
            values = [
                x[rng.integers(5)],
                x[rng.integers(4) :][:2].sum(),
                *results[-1:] * (seed % 2),
            ]
            for choice in [*body, *rng.integers(len(OPERATIONS), size=rng.integers(2))]:
                operands = (values[i] for i in (-1, rng.integers(len(values))))
                values.append(OPERATIONS[choice](*operands, rng.normal()))
            results.append(values[-1])
        return jnp.array([*results, sum(results) - results[0], x[0]])

    return program


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_values_and_derivatives_are_unchanged(seed):
    program, x = random_program(seed), np.random.default_rng(seed).normal(size=5)
    traced = trace(program, x)[0]
    *found, expected = (
        jax.jit(lambda x, f=f: (f((), x), jax.jacrev(f, 1)((), x)))(x)
        for f in (on_tapes(traced, least=10), roll(traced), traced)
    )
    for own in found:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), own, expected)


def hs25(x):
    total = 0.0
    for i in range(1, 100):
        u = 25 + (-50 * jnp.log(0.01 * i)) ** (2 / 3)
        total += (jnp.exp(-((u - x[1]) ** x[2]) / x[0]) - 0.01 * i) ** 2
    return total


def test_a_python_loop_over_terms_keeps_its_exact_hessian():
    solution = solve(Problem(hs25, bounds=([0.1, 0, 0], [100, 25.6, 5])), [60.0, 20.0, 1.6])
    assert solution.success and solution.evaluations.hessian > 0
    np.testing.assert_allclose(solution.x, [50, 25, 1.5], rtol=1e-5)


@pytest.mark.parametrize("function", [hs25, jax.jit(hs25)])
def test_what_is_left_to_compile_does_not_grow_with_the_terms(function):
    traced = trace(function, np.ones(3))[0]
    assert length_of(shortened(traced)) < 10 and length_of(rolled(traced)) < 60


def test_a_loop_over_large_arrays_and_tables_is_rolled_up():
    def misfit(x):
        rows = np.linspace(0, 3, 60 * 400).reshape(60, 400)
        return sum((jnp.interp(x * row, row, row**2) ** 2).sum() for row in rows)

    traced = trace(misfit, 0.7)[0]
    assert length_of(rolled(traced)) < length_of(traced) / 20


def test_what_a_tape_cannot_hold_stays_between_two_tapes():
    def function(x):
        matrix = jnp.array([[hs25(x), x[0]], [x[1], 2.0]])
        return hs25(x + jnp.linalg.solve(matrix, x[:2]).sum() / 100)

    x = np.array([60.0, 20.0, 1.6])
    short = shortened(trace(function, x)[0])
    assert length_of(short) < 150
    np.testing.assert_allclose(short((), x), function(x), 1e-12)


def test_a_product_with_zero_is_still_not_a_number():
    short = on_tapes(trace(lambda x: x + 0 * jnp.log(x), 1.0)[0], least=0)
    assert np.isnan(short((), -1.0)) and short((), 2.0) == 2


@pytest.mark.parametrize("shorten", [roll, partial(on_tapes, least=0)])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_no_derivative_is_taken_where_jax_takes_none(mode, shorten):
    """Each root is at zero for one i, where it is constant or is only compared."""

    def function(x):
        roots = [
            (jnp.sqrt(x[0] + i), jnp.sqrt(jnp.float64(i)), jnp.sqrt(x[1] + i)) for i in range(9)
        ]
        return jnp.stack([a + b + (c > 1) for a, b, c in roots])

    short, x = shorten(trace(function, np.ones(2))[0]), np.array([1.0, 0.0])
    expected = np.stack([0.5 / np.sqrt(1 + np.arange(9)), np.zeros(9)], axis=1)
    np.testing.assert_allclose(jax.jit(mode(lambda x: short((), x)))(x), expected)


def test_a_long_recurrence_keeps_its_exact_hessian():
    def compounded(rate):
        for _ in range(1100):
            rate = rate * 1.001 + 0.001
        return rate**2

    solution = solve(Problem(compounded), 1.0)
    assert solution.success and solution.evaluations.hessian > 0
    np.testing.assert_allclose(solution.x, 1.001**-1100 - 1)


def chain(size, pull):
    """Named variables that are pulled upwards, each at most one above the last."""
    names = [f"x{i:03}" for i in range(size)]
    rows = {
        f"gap after {a}": le(lambda x, _, a=a, b=b: x[b] - x[a], 1.0) for a, b in pairwise(names)
    }
    rows["start"] = eq(lambda x, _: jnp.sinh(x[names[0]]))

    def cost(x, pull):
        return sum((x[name] - pull * i) ** 2 for i, name in enumerate(names))

    return Problem(cost, rows, args=(pull,)), dict.fromkeys(names, 0.5)


@pytest.mark.parametrize("size", [40, 120])
def test_many_named_variables_and_constraints(size):
    """The larger one is sparse."""
    problem, start = chain(size, 2.0)
    solution = solve(problem, start)
    assert solution.success
    np.testing.assert_allclose(list(solution.x.values()), np.arange(size), atol=1e-6)
    np.testing.assert_allclose(
        solution.multipliers[f"gap after x{size - 2:03}"], 2 - 2 * size, 1e-6
    )
    functions = trace_problem(problem, jax.tree.map(np.float64, start)).layout.functions
    assert sum(length_of(function.stepwise_program) for function in functions) < 100


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("execution", ["auto", "vectorised"])
def test_a_batch_of_them_has_derivatives(execution):
    """With a pull below one, no gap is at its limit."""

    def last(pull):
        problem, start = chain(70, pull)
        return solve(problem, start, execution=execution).x["x069"]

    found = jax.jit(jax.vmap(jax.value_and_grad(last)))(np.array([0.5, 2.0]))
    np.testing.assert_allclose(found, [[34.5, 69], [69, 0]], atol=1e-5)


def test_joined_constraints_keep_their_names_and_their_linearity():
    problem, start = chain(70, 2.0)
    with pytest.raises(ValueError, match="constraint `start` is not plainly linear"):
        solve(problem, start, jsqp.FeasibleDirections())
    rows = problem.constraints | {"end": ge(lambda x, _: x["x069"] - x["x000"], 70.0)}
    assert solve(Problem(problem.objective, rows, args=(2.0,)), start).status == Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_terms_with_kinks_and_custom_derivatives(dtype):
    inputs, labels = np.random.default_rng(0).normal(size=(2, 30)).tolist()

    def loss(w, add=jnp.logaddexp):
        terms = (add(0, -y * (w[0] * a + w[1] + 1)) for a, y in zip(inputs, labels, strict=True))
        return sum(terms) + 50 * abs(w[0])

    solution = solve(Problem(loss), np.ones(2, dtype))
    least = scipy.optimize.minimize_scalar(lambda b: loss([0, b], np.logaddexp))
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, least.x], atol=1e-3)


def test_a_tape_takes_a_batch_that_is_split_or_empty_or_of_any_size():
    def plain(x):
        return jnp.sin(x[0]) * x[1]

    short, points = on_tapes(trace(plain, np.ones(2))[0], least=0), np.arange(8.0).reshape(4, 2)
    slopes = jax.jit(jax.vmap(jax.grad(partial(short, ()))))
    expected = jax.vmap(jax.grad(plain))(points)
    open_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size, 2"), points.dtype)
    np.testing.assert_allclose(jax.export.export(slopes)(open_size).call(points), expected)
    assert slopes(points[:0]).shape == (0, 2)
    with jax.set_mesh(jax.make_mesh((2,), ("batch",))):
        np.testing.assert_allclose(slopes(jax.device_put(points, jax.P("batch"))), expected)


def chain_of(x, links=40):
    """A long scalar computation whose result is x[0] + x[1]."""
    total = x[0] + x[1]
    for _ in range(links):
        total = 2 * total - total
    return total


def test_a_loop_that_ends_only_for_the_given_data_is_not_run_on_other_data():
    def objective(x, ratio):
        tail = jax.lax.while_loop(lambda r: r > 1e-6, lambda r: r * ratio.max(), 1.0)
        return sum((x[i % 4] - 1) ** 2 for i in range(400)) + tail

    solution = solve(Problem(objective, args=(np.full(20, 0.5),)), np.zeros(4))
    np.testing.assert_allclose(solution.x, 1)


@pytest.mark.parametrize(
    "total", [jnp.sum, lambda x: jax.lax.scan(lambda s, a: (s + a, a), 0.0, x)[0][None]]
)
def test_a_linear_equality_stays_linear_among_many_curved_constraints(total):
    rows = [le(lambda x, i=i: x[i % 5] ** 2 + x[i % 3] ** 2, 4.0 + i) for i in range(120)]
    problem = Problem(lambda x: x @ x, [eq(total, 1.0), *rows])
    solution = solve(problem, np.eye(5)[0], jsqp.FeasibleDirections())
    np.testing.assert_allclose(solution.x, 0.2, atol=1e-6)


def test_a_tape_keeps_out_an_infinite_slope_where_jax_does():
    def clamped(x):
        return jnp.sqrt(jax.lax.clamp(0.0, x[0], 1.0)) + x[1] ** 2

    short = partial(on_tapes(trace(clamped, np.ones(2))[0], least=0), ())
    np.testing.assert_array_equal(jax.grad(short)(np.array([-1.0, 3])), [0, 6])


def test_long_functions_with_empty_results_flags_and_equal_names():
    flipped = jax.custom_jvp(lambda a, flag: jnp.where(flag, a, -a))
    flipped.defjvp(lambda given, changes: (flipped(*given), flipped(changes[0], given[1])))
    rows = {
        "a": [le(lambda x: jnp.diff(jnp.stack([chain_of(x)])))],
        "a[0]": ge(lambda x: flipped(chain_of(x), x[1] > -9), 2.0),
    }
    np.testing.assert_allclose(solve(Problem(lambda x: x @ x, rows), np.zeros(2)).x, 1)


def test_a_constant_function_may_be_folded_while_it_is_traced():
    problem = Problem(lambda x: 1.0, eq(lambda x: x**3, 8.0))
    with jax.ensure_compile_time_eval():
        np.testing.assert_allclose(solve(problem, 1.0).x, 2)
