"""What couples the stages of a control problem, against the same problem written out."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, between, eq, ge, le, solve
from jaxopt_sqp.control import ControlProblem, Trajectory, discretise, per_stage, shift, soft
from jaxopt_sqp.traces.walk import equations

HORIZON, FIRST = 8, np.array([0.7, 0.0])
START = Trajectory(np.zeros((HORIZON + 1, 2)), np.zeros(HORIZON))
WEIGHTS = np.linspace(1, 2, HORIZON)


def step(state, force, time=0.3):
    return state + time * jnp.array([state[1], force - jnp.sin(state[0])])


def effort(state, force):
    return (state**2).sum() + force**2


def staged(**fields):
    return ControlProblem(**{"dynamics": step, "stage_cost": effort} | BASE | fields)


BASE = {"initial_state": FIRST, "horizon": HORIZON, "input_bounds": (-0.6, 0.6)}


def written(extra=lambda x: 0, time=lambda x: 0.3, bounds=(None, None), **constraints):
    """Its variables are the states, the inputs, and any others."""

    def defects(x):
        return x[0][1:] - jax.vmap(step, (0, 0, None))(x[0][:-1], x[1], time(x))

    rules = {"initial_state": eq(lambda x: x[0][0], FIRST), "dynamics": eq(defects)} | constraints
    limits = (None, -0.6, bounds[0]), (None, 0.6, bounds[1])
    return Problem(lambda x: jax.vmap(effort)(x[0][:-1], x[1]).sum() + extra(x), rules, limits)


def shared(number):
    problem = staged(
        dynamics=lambda state, force, own: step(state, force, own["step"]),
        stage_cost=lambda state, force, own: effort(state, force) + number * own["step"],
        terminal_constraints=eq(lambda state, own: state[0], 0.1),
        constraints=le(lambda state, force, own: -state[1] - own["speed"]),
        terminal_cost=lambda state, own: own["speed"] ** 2,
        shared={"step": 0.3, "speed": 0.0},
        shared_bounds=({"step": 0.05, "speed": 0}, {"step": 1, "speed": number / 2}),
    )
    plain = written(
        lambda x: HORIZON * number * x[2]["step"] + x[2]["speed"] ** 2,
        lambda x: x[2]["step"],
        problem.shared_bounds,
        terminal_constraints=eq(lambda x: x[0][-1, 0], 0.1),
        constraints=le(lambda x: -x[0][:-1, 1] - x[2]["speed"]),
    )
    return problem, plain, problem.shared


def changes(number, previous=True):
    def differences(x):
        return jnp.diff(x[1], prepend=number / 3) if previous else jnp.diff(x[1])

    problem = staged(
        dynamics=lambda state, force, _: step(state, force),
        stage_cost=lambda state, force, _: effort(state, force),
        change_cost=lambda change, weight: number * weight * change**2,
        change_bounds=(-0.12, None),
        change_constraints=le(lambda change: change + change**2, 0.1 * number),
        previous_input=number / 3 if previous else None,
        args=(per_stage(WEIGHTS),),
    )
    plain = written(
        lambda x: number * WEIGHTS[1 - previous :] @ differences(x) ** 2,
        change_bounds=ge(differences, -0.12),
        change_constraints=le(lambda x: differences(x) + differences(x) ** 2, 0.1 * number),
    )
    return problem, plain, None


def changes_from_stage_one(number):
    return changes(number, previous=False)


def orbit(number):
    def joined(first, last):
        return last + number * first + 0.1 * first[0] * last

    problem = staged(
        boundary_constraints=eq(joined),
        free_initial=[False, True],
        initial_state=jnp.array([number, np.nan]),
    )
    plain = written(
        initial_state=between(
            lambda x: x[0][0], jnp.array([number, -np.inf]), jnp.array([number, np.inf])
        ),
        boundary_constraints=eq(lambda x: joined(x[0][0], x[0][-1])),
    )
    return problem, plain, None


def estimate(number):
    def prior(state):
        return 20 * ((state - number) ** 2).sum()

    plain = written(lambda x: prior(x[0][0]), initial_state=ge(lambda x: x[0][0], -np.inf))
    return staged(free_initial=True, initial_cost=prior), plain, None


def softened(number):
    lowest, last = np.array([-1, -0.1]), lambda state: state[0]
    problem = staged(
        state_bounds=soft((lowest, None), 2 * number),
        terminal_constraints={"goal": soft(eq(last, -0.8), number), "hard": le(last, 5)},
    )
    plain = written(
        lambda x: 2 * number * x[2][0].sum() + number * (x[2][1] + x[2][2]),
        bounds=(0, None),
        state_bounds=ge(lambda x: x[0] + x[2][0], lowest),
        terminal_constraints={
            "goal": eq(lambda x: x[0][-1, 0] + x[2][1] - x[2][2], -0.8),
            "hard": le(lambda x: x[0][-1, 0], 5),
        },
    )
    return problem, plain, (np.zeros((HORIZON + 1, 2)), 0.0, 0.0)


KINDS = [shared, changes, changes_from_stage_one, orbit, estimate, softened]


def numbers(solution):
    """In an order that both statements share."""
    found = solution.x, solution.value, solution.multipliers, solution.bound_multipliers
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(found)])


def expected(kind, number):
    _, plain, others = kind(number)
    solution = solve(plain, (*START, others), tol=1e-11)
    assert solution.success
    return numbers(solution)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_solutions_and_multipliers_are_those_of_the_plain_problem(kind):
    problem, truth = kind(0.6)[0], expected(kind, 0.6)
    for method in None, jsqp.SQP(), jsqp.TrustRegionSQP(), jsqp.SQP(jsqp.BFGS()):
        solution = solve(problem, START, method)
        assert solution.success, method
        np.testing.assert_allclose(numbers(solution), truth, atol=1e-5)
    assert solve(problem, solution).steps <= 1
    assert jax.tree.structure(shift(solution)) == jax.tree.structure(solution)
    assert jsqp.certify(problem, solution).verdict == jsqp.Verdict.MINIMUM
    further = set(solution.multipliers) - {"initial_state", "dynamics", "constraints"}
    assert kind is estimate or any(
        np.any(leaf) for name in further for leaf in jax.tree.leaves(solution.multipliers[name])
    )


@pytest.mark.parametrize("kind", [shared, changes, orbit, softened])
@pytest.mark.slow
def test_derivatives_are_the_differences_of_the_plain_problem(kind):
    found = jax.jit(jax.jacfwd(lambda a: numbers(solve(kind(a)[0], START))))(0.6)
    truth = (expected(kind, 0.6 + 1e-5) - expected(kind, 0.6 - 1e-5)) / 2e-5
    np.testing.assert_allclose(found, truth, atol=2e-4, rtol=1e-4)


def rest_to_rest(distance, horizon=20):
    return ControlProblem(
        discretise(
            lambda state, force, _: jnp.array([state[1], force]),
            lambda state, force, own: own["time"] / horizon,
        ),
        lambda state, force, own: own["time"] / horizon,
        np.zeros(2),
        horizon,
        terminal_constraints=eq(lambda state: state, jnp.array([distance, 0])),
        input_bounds=(-1, 1),
        shared={"time": 1.0},
        shared_bounds=(0, None),
    )


@pytest.mark.compiled
@pytest.mark.slow
def test_the_least_time_of_a_double_integrator_is_twice_the_root_of_the_distance():
    def time(distance):
        problem = rest_to_rest(distance)
        return solve(problem, problem.rollout(np.zeros(20))).x.shared["time"]

    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(time)))(jnp.array([1.0, 4.0, 0.25]))
    np.testing.assert_allclose([times, slopes], [[2, 4, 1], [1, 0.5, 2]], rtol=1e-6)


@pytest.mark.parametrize("horizon", [2, 10, 50, 200])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_the_least_time_on_any_even_horizon(horizon, dtype):
    start = Trajectory(np.zeros((horizon + 1, 2), dtype), np.zeros(horizon, dtype))
    with jax.enable_x64(dtype is np.float64):
        solution = solve(rest_to_rest(1.0, horizon), start, execution="stepwise")
    states, inputs = solution.x
    assert solution.success and states.dtype == dtype and len(inputs) == horizon
    np.testing.assert_allclose(
        solution.x.shared["time"], 2, rtol=1e-6 if dtype is np.float64 else 5e-3
    )


@pytest.mark.slow
def test_a_soft_limit_is_exact_while_it_can_be_met_and_gives_way_after():
    limits = np.array([np.inf, 0.3])
    hard = staged(state_bounds=(-limits, limits))
    yielding = staged(state_bounds=soft((-limits, limits), 100))
    met = solve(yielding, START)
    np.testing.assert_allclose(met.x.inputs, solve(hard, START).x.inputs, atol=1e-6)
    assert np.abs(met.x.states[:, 1]).max() > 0.299

    pushed = np.array([0.0, 0.8])
    assert solve(hard.replace(initial_state=pushed), START).status == Status.INFEASIBLE
    braking = solve(yielding.replace(initial_state=pushed), met)
    assert braking.success and np.allclose(braking.x.inputs[:2], -0.6)
    np.testing.assert_allclose(braking.x.excess["state_bounds"].above[0], [0, 0.5], atol=1e-7)
    assert (
        jsqp.certify(yielding.replace(initial_state=pushed), Trajectory(*braking.x)).violation
        < 1e-8
    )
    assert solve(hard, braking.x).x.excess is None


def test_the_program_is_the_same_and_memory_linear_on_a_longer_horizon():
    def measure(horizon):
        problem = rest_to_rest(1.0, horizon).replace(
            change_bounds=soft((-0.1, 0.1), 5),
            previous_input=0.0,
            boundary_constraints=eq(lambda first, last: first[1] - last[1]),
            free_initial=[False, True],
        )
        start = Trajectory(np.zeros((horizon + 1, 2)), np.zeros(horizon))
        found = list(equations(jax.make_jaxpr(lambda x: solve(problem, x).x)(start).jaxpr))
        return len(found), max(v.aval.size for equation in found for v in equation.outvars)

    (short, small), (long, large) = measure(1000), measure(10_000)
    assert short == long and large <= 10 * small


def test_a_guess_of_shared_unknowns_follows_the_dtype():
    problem = rest_to_rest(1.0, 2).replace(initial_state=np.zeros(2, np.float32))
    assert {a.dtype.name for a in jax.tree.leaves(problem.rollout(np.float32([1, 1])))} == {
        "float32"
    }


def test_a_horizon_of_one():
    problem = staged(horizon=1, change_bounds=(0, 0), terminal_cost=lambda state: state[1] ** 2)
    solution = solve(problem, problem.rollout([0.0]))
    np.testing.assert_allclose(solution.x.inputs, 0.09 * np.sin(0.7) / 1.09, rtol=1e-6)


def test_a_trajectory_is_a_pair_that_keeps_its_further_fields():
    x = Trajectory(np.ones(3), np.ones(2), shared={"time": 2.0})
    for copy in pickle.loads(pickle.dumps(x)), x._replace(inputs=0), jax.tree.map(abs, x):
        assert len(copy) == 2 and copy.shared == {"time": 2.0} and "shared" in repr(copy)
    assert Trajectory(1, 2, 3) != Trajectory(1, 2, 4) and Trajectory(1, 2) == (1, 2)
    assert jax.tree.leaves(Trajectory(1, None), is_leaf=lambda a: a is None) == [1, None]
    assert repr(Trajectory(1, 2)) == "Trajectory(states=1, inputs=2)"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: staged(shared_bounds=(0, 1)), "needs `shared`"),
        (lambda: staged(initial_state=None), "free_initial=True"),
        (lambda: staged(free_initial=[True] * 3), r"`free_initial` has shape \(3,\)"),
        (lambda: staged(free_initial=[1]), "not indices"),
        (lambda: staged(previous_input=[0, 0]), r"`previous_input` has shape \(2,\)"),
        (lambda: staged(change_cost=lambda _: jnp.ones(2)), "`change_cost` must return a scalar"),
        (lambda: staged(boundary_constraints=[max]), "bare function"),
        (lambda: staged(input_bounds=soft((0, 1), 1)), "cannot be soft"),
        (lambda: staged(constraints=soft((0, 1), 1)), "needs a constraint"),
        (lambda: staged(state_bounds=soft((0, 1), 0)), "must be positive"),
        (lambda: staged(state_bounds=soft((0, 1), [1, 2, 3])), r"price has shape \(3,\)"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(make(), START)
