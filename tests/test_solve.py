"""What `solve` takes and gives, with the default method."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from problems import (
    DISK,
    FREE,
    HS71,
    HS71_START,
    HS71_VALUE,
    HS71_X,
    INF,
    WORKED,
    Example,
    Family,
    rosenbrock,
    square,
    total,
)

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, between, eq, ge, le, parts, solve

HARD = {
    "maximum at the start": Example(total, [(square, 2, 2)], FREE, [1, 1], [-1, -1], -2),
    "no constraint gradient": Example(total, [(square, 2, 2)], FREE, [0, 0], [-1, -1], -2),
    "saddle": Example(
        lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2 / 4, [], (0, INF), [0, 0], [1, 1], 0
    ),
    "saddle that bounds block": Example(lambda x: x[0] * x[1], [], (0, 1), [0, 0], [0, 0], 0),
    "hidden maximum": Example(
        lambda x: -square(x),
        [(lambda x: x[0] ** 2 + x[1] ** 2 / 4, 1, 1)],
        ([-9, 0], 9),
        [1, 0],
        [0, 2],
        -4,
    ),
    "no multiplier": Example(
        total, [(lambda x: (square(x) - 2) ** 2, 0, 0)], FREE, [-2, -0.5], [-1, -1], -2
    ),
    "cusp": Example(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [(lambda x: (1 - x[0]) ** 3 - x[1], 0, INF)],
        (0, INF),
        [-2, -2],
        [1, 0],
        1,
    ),
    "constraint tangent to a bound": Example(
        lambda x: jnp.exp(x[0]) * (4 * x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[0] * x[1] + 2 * x[1] + 1),
        [(lambda x: x[0] ** 2 + x[1], 1, 1)],
        (-1, 1),
        [0.99, -0.99],
        [-0.75287909, 0.43317307],
        1.5093,
    ),
    "violation at a blocked maximum": Example(
        lambda x: x[0] + x[1],
        [(lambda x: x[0] * x[1], 1, 1), (lambda x: x[0] - 2 * x[1], 0, INF)],
        (0, INF),
        [0, 0],
        [2**0.5, 2**-0.5],
        2.1213,
    ),
    "maratos": Example(
        lambda x: 1e-6 * square(x) - x[0], [(square, 1, 1)], FREE, [1.1, 0.1], [1, 0], -1
    ),
    "steep bound": Example(
        lambda x: -1e8 * x[0] + (x[1] - 0.5) ** 4, [], (-1, 1), [0, -1], [1], -1e8
    ),
    "infinite gradient at a bound": Example(
        lambda x: -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36,
        [(total, 5000, 5000)],
        (0, 5000),
        [2500, 2500],
        [3901.691544, 1098.308456],
        -14.9122,
    ),
    "valley to infinity": Example(lambda x: (x[0] - x[1]) ** 2 - x[0], [], FREE, [0, 0], [], 0),
}
FAMILY = Family(HARD)


@pytest.mark.parametrize("name", [name for name in HARD if HARD[name].x])
def test_degenerate_and_badly_scaled_problems(name):
    solution, example = solve(*FAMILY(name)), HARD[name]
    assert solution.success
    np.testing.assert_allclose(solution.x[: len(example.x)], example.x, rtol=1e-4, atol=1e-4)


def test_running_away_along_a_valley_is_no_success():
    assert not solve(*FAMILY("valley to infinity")).success


def test_hs71_with_its_history_and_warm_start():
    solution = solve(HS71, HS71_START, history=True, max_steps=30)
    np.testing.assert_allclose(solution.x, HS71_X, rtol=1e-6)
    np.testing.assert_allclose(solution.value, HS71_VALUE, rtol=1e-8)
    duals = (
        solution.multipliers["sphere"],
        solution.multipliers["product"],
        *solution.bound_multipliers,
    )
    np.testing.assert_allclose(duals, [-0.16146857, 0.55229366, 1.08787123, 0, 0, 0], atol=1e-6)
    history = solution.history
    assert (
        history.x.shape == (31, 4)
        and history.x[0].tolist() == HS71_START
        and history.violation[0] == 12
    )
    np.testing.assert_array_equal(
        history.x[solution.steps :], np.tile(solution.x, (31 - solution.steps, 1))
    )
    assert "SOLVED" in str(solution) and "17.014017" in str(solution)
    warm = solve(HS71, solution)
    assert warm.success and warm.steps == 0


def test_powells_plain_method_follows_the_printed_path():
    method = jsqp.SQP(
        jsqp.BFGS(),
        parts.MultiplierMerit(),
        parts.Backtracking(0.5, correction=False),
        scaling=False,
    )
    problem = WORKED["parabola"].problem
    state, path = method.init(problem, [-1.0, 4.0]), []
    for step in range(5):
        state, _ = method.step(problem, state)
        path.append(state.x)
        if step == 0:
            np.testing.assert_allclose(
                state._carry.own.memory.estimate.state,
                [[17.7529, 5.3882], [5.3882, 1.9137]],
                atol=1e-4,
            )
    printed = [
        (-1.5, 1.75),
        (-0.4960, -0.8155),
        (-0.3565, -0.0108),
        (0.2532, -0.1581),
        (0.3522, 0.4705),
    ]
    np.testing.assert_allclose(path, printed, atol=1e-4)


def test_equations_get_newtons_iterates_and_no_hessian():
    problem = Problem(None, eq(lambda x: x + 2 - jnp.exp(x)))
    solution = solve(problem, 2, history=True)
    np.testing.assert_allclose(solution.history.x[1:4], [1.469553, 1.207329, 1.148806], atol=1e-6)
    np.testing.assert_allclose(solution.x, 1.1461932206)
    assert solution.success and solution.evaluations.hessian == 0 and solution.multipliers == 0


def test_equations_with_a_singular_start_or_no_root():
    problem = Problem(None, eq(lambda x, c: x**2 - c), args=(2.0,))
    np.testing.assert_allclose(abs(solve(problem, 0.0).x), 2**0.5)
    assert solve(problem.replace(args=(-1.0,)), 3.0).status == Status.INFEASIBLE


def test_pytrees_in_variables_constraints_and_bounds():
    problem = Problem(
        lambda x, power: ((x["a"] - 2) ** 2).sum() + (x["b"][0] + 1) ** int(power),
        {
            "both": between(
                lambda x, _: {"sum": x["a"].sum(), "b": x["b"][0]}, {"sum": None, "b": 0}, 3
            )
        },
        bounds=(None, {"a": [[0.5, None]], "b": None}),
        args=("2",),
    )
    solution = solve(problem, {"a": np.zeros((1, 2), int), "b": (3,)})
    np.testing.assert_allclose(solution.x["a"], [[0.5, 2]])
    np.testing.assert_allclose(solution.bound_multipliers["a"], [[-3, 0]])
    np.testing.assert_allclose([solution.multipliers["both"][key] for key in ("b", "sum")], [2, 0])


def test_more_equalities_than_variables():
    problem = Problem(rosenbrock, eq(lambda x: jnp.array([[0, 1], [2, 3], [4, 5]]) @ x, 1))
    np.testing.assert_allclose(solve(problem, [1, 1]).x, [-1, 1])


def test_new_values_compile_nothing(compilations):
    problem = DISK.replace(bounds=(-5, 5))
    solve(problem, jnp.zeros(2))
    target, before = np.array([0.0, -2.0]), len(compilations)
    assert before
    constraint = le(problem.constraints.function, 4.0)
    solution = solve(
        problem.replace(args=(target,), bounds=([-1.5, -0.5], np.inf), constraints=constraint),
        [1, 0],
        tol=1e-9,
        max_steps=50,
    )
    assert len(compilations) == before
    np.testing.assert_allclose(solution.x, [0, -0.5], atol=1e-9)


@pytest.mark.slow
def test_steps_in_a_scan_reach_what_solve_does():
    method = jsqp.SQP()

    def run(start):
        return lax.scan(
            lambda state, _: method.step(HS71, state), method.init(HS71, start), length=20
        )

    state, infos = jax.vmap(run)(jnp.array([HS71_START, [2.0, 4.0, 4.0, 2.0]]))
    assert (
        state.done.all()
        and (state.status == Status.SOLVED).all()
        and (infos.step_norm[:, -1] == 0).all()
    )
    np.testing.assert_allclose(state.x, [HS71_X] * 2, rtol=1e-6)


def cube_by_loop(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]


@jax.custom_vjp
def cube_in_reverse_only(x):
    return x**3


def host_slope(x):
    return jax.pure_callback(lambda x: 3 * np.asarray(x) ** 2, x, x, vmap_method="sequential")


cube_in_reverse_only.defvjp(lambda x: (x**3, x), lambda x, weight: (host_slope(x) * weight,))


def cube_by_ode(x):
    return odeint(lambda _, t, x: x**3 * jnp.ones(()), 0.0, jnp.array([0.0, 1.0]), x)[1]


@pytest.mark.parametrize(
    ("cube", "exact"), [(cube_by_loop, True), (cube_in_reverse_only, False), (cube_by_ode, True)]
)
@pytest.mark.slow
def test_functions_with_limited_derivatives(cube, exact):
    solution = solve(
        Problem(
            lambda x: (x[0] - 3) ** 2 + x[1] ** 2, le(lambda x: cube(x[0]) - x[1] ** 2 / 100, 8)
        ),
        [0.5, 1.0],
    )
    assert solution.success and (solution.evaluations.hessian > 0) == exact
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-6)


def test_a_problem_large_enough_for_lapack():
    targets = np.random.default_rng(0).normal(size=130)
    solution = solve(
        Problem(lambda x: ((x - targets) ** 2).sum(), le(lambda x: x @ x, 4), (0, None)),
        np.ones(130),
    )
    positive = targets.clip(0)
    np.testing.assert_allclose(solution.x, 2 * positive / np.linalg.norm(positive), atol=1e-8)


def test_an_infeasible_solve_names_the_conflict():
    constraints = {
        "sum": eq(jnp.sum, 1),
        "first": ge(lambda x: x[0], 2),
        "idle": le(lambda x: x @ x, 100),
    }
    solution = solve(Problem(lambda x: x @ x, constraints, (0, None)), [1.0, 2.0])
    assert solution.conflicts == ["sum", "first", "lower bound on x[1]"]
    assert "lower bound on x[1]" in str(solution) and "multistart" in str(solution)


def test_verbose_prints_a_row_for_each_step_and_is_absent_otherwise(capsys):
    solution = solve(DISK, [0.0, 0.0], verbose=True)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines[2:-1]] == list(range(solution.steps + 1))
    assert lines[-1].startswith("SOLVED")
    assert "callback" not in str(jax.make_jaxpr(lambda x: solve(DISK, x))(jnp.zeros(2)))


def test_importing_changes_no_setting():
    code = """if True:
        import os, jax
        before = dict(os.environ), dict(jax.config.values)
        import jaxopt_sqp.control, jaxopt_sqp.scipy
        assert before == (dict(os.environ), dict(jax.config.values))
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_one_variable_that_starts_at_zero():
    solution = solve(Problem(lambda x: (x - 0.5) ** 2, le(lambda x: x, 1)), 0.0)
    assert solution.success and np.isclose(solution.x, 0.5) and solution.violation == 0


def test_under_strict_dtype_promotion():
    def value(target):
        return solve(DISK.replace(args=(target,)), jnp.zeros(2)).value

    with jax.numpy_dtype_promotion("strict"):
        slope = jax.grad(value)(jnp.array([3.0, 4.0]))
    np.testing.assert_allclose(slope, [4.8, 6.4])
