"""Control problems: the staged algebra against the dense, and against closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, eq, le, solve
from jaxopt_sqp.control import ControlProblem, Trajectory, per_stage, replan, shift
from jaxopt_sqp.traces.walk import equations

HORIZON, STEP = 8, 0.3
REFERENCE = np.linspace(0, -0.3, HORIZON + 1)


def dynamics(state, force, damping, _):
    return state + STEP * jnp.array(
        [state[1], damping * (1 - state[0] ** 2) * state[1] - state[0] + force[0]]
    )


def cost(state, force, _, reference):
    return (state[0] - reference) ** 2 + state[1] ** 2 + force[0] ** 2


def terminal(state, _, reference):
    return 3 * (state[0] - reference) ** 2


def power(state, force, *_):
    return (force[0] * state[1]) ** 2


LIMITS = np.array([np.inf, 0.37])
STAGED = ControlProblem(
    dynamics,
    cost,
    np.array([0.7, 0.0]),
    HORIZON,
    terminal,
    {"power": le(power, 0.06)},
    eq(lambda state: state[1], -0.2),
    (-LIMITS, LIMITS),
    (-0.75, 0.75),
    (1.0, per_stage(REFERENCE)),
)


def zeros(horizon=HORIZON):
    return Trajectory(jnp.zeros((horizon + 1, 2)), jnp.zeros((horizon, 1)))


def dense(initial_state, damping):
    """The same problem, written out without `ControlProblem`."""

    def each(function, x):
        return jax.vmap(function, (0, 0, None, 0))(x.states[:-1], x.inputs, damping, REFERENCE[:-1])

    constraints = {
        "initial_state": eq(lambda x: x.states[0], initial_state),
        "dynamics": eq(lambda x: x.states[1:] - each(dynamics, x)),
        "constraints": {"power": le(lambda x: each(power, x), 0.06)},
        "terminal_constraints": eq(lambda x: x.states[-1, 1], -0.2),
    }
    bounds = Trajectory(-LIMITS, -0.75), Trajectory(LIMITS, 0.75)
    return Problem(
        lambda x: each(cost, x).sum() + terminal(x.states[-1], None, REFERENCE[-1]),
        constraints,
        bounds,
    )


def staged(initial_state, damping):
    return STAGED.replace(initial_state=initial_state, args=(damping, per_stage(REFERENCE)))


@pytest.mark.slow
def test_solutions_multipliers_and_derivatives_agree_with_the_dense_form():
    def run(make):
        def outputs(data):
            solution = solve(make(data[:2], data[2]), zeros())
            found = solution.x, solution.value, solution.multipliers, solution.bound_multipliers
            return found, (found, solution.status)

        return jax.jit(jax.jacrev(outputs, has_aux=True))

    ours, theirs = run(staged), run(dense)
    for data in ([0.7, 0.0, 1.0], [0.8, 0.1, 0.5], [0.3, 0.2, 2.0], [0.2, -0.25, 1.0]):
        found, expected = ours(jnp.array(data)), theirs(jnp.array(data))
        assert found[1][1] == Status.SOLVED
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-6), found, expected)
    duals = ours(jnp.array([0.8, 0.1, 0.5]))[1][0][2:]
    assert (
        duals[0]["constraints"]["power"].any() and duals[1].states.any() and duals[1].inputs.any()
    )


@pytest.mark.parametrize(
    "method",
    [jsqp.TrustRegionSQP(), jsqp.SQP(jsqp.BFGS()), jsqp.AugmentedLagrangian()],
    ids=["region", "BFGS", "dense"],
)
def test_other_methods(method):
    solution = solve(STAGED, zeros(), method)
    assert solution.success and jsqp.certify(STAGED, solution).verdict == jsqp.Verdict.MINIMUM


@pytest.mark.slow
def test_an_infeasible_initial_state():
    """One is outside the bounds, and from the other no input can keep the state inside."""
    for state in ([0.0, 0.9], [4.0, 0.0]):
        solution = solve(staged(np.array(state), 0.0), zeros())
        assert solution.status == Status.INFEASIBLE and "initial_state" in "".join(
            solution.conflicts
        )
        assert (np.abs(solution.x.inputs) <= 0.75).all()


A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
COST_TO_GO = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))


def regulator(horizon, dtype=float):
    return ControlProblem(
        lambda x, u: A @ x + B @ u,
        lambda x, u: x @ x + u @ u,
        np.array([1, 0], dtype),
        horizon,
        lambda x: x @ COST_TO_GO @ x,
    )


@pytest.mark.slow
def test_closed_loop_in_a_scan_is_the_lqr_controller_in_float32():
    problem = regulator(30, np.float32)

    def loop(state):
        def advance(carry, _):
            state, guess = carry
            plan = solve(problem.replace(initial_state=state), guess)
            return (plan.x.states[1], shift(plan)), (state, plan.x.inputs[0], plan.success)

        first = solve(
            problem.replace(initial_state=state), problem.rollout(jnp.zeros((30, 1), np.float32))
        )
        return jax.lax.scan(advance, (state, first), length=10)[1]

    states, inputs, success = jax.jit(jax.vmap(loop))(jnp.array([[1, 0], [-2, 1]], np.float32))
    gain = np.linalg.solve(1 + B.T @ COST_TO_GO @ B, B.T @ COST_TO_GO @ A)
    assert success.all() and inputs.dtype == np.float32
    np.testing.assert_allclose(inputs, -states @ gain.T, atol=1e-3)


def test_the_program_is_the_same_and_memory_linear_on_a_longer_horizon():
    def measure(horizon):
        found = list(
            equations(
                jax.make_jaxpr(lambda x: solve(regulator(horizon), x).x)(zeros(horizon)).jaxpr
            )
        )
        return len(found), max(v.aval.size for equation in found for v in equation.outvars)

    (short, small), (long, large) = measure(1000), measure(10_000)
    assert short == long and large <= 10 * small


@pytest.mark.parametrize(
    ("changes", "start", "message"),
    [
        (
            {"dynamics": lambda *_: jnp.zeros(3)},
            zeros(),
            r"`dynamics` must return a state of shape \(2,\), but returned \(3,\)",
        ),
        ({"stage_cost": lambda x, *_: x}, zeros(), "`stage_cost` must return a scalar"),
        ({}, zeros(5), r"needs states of shape \(9, 2\) and 8 inputs"),
        ({}, np.zeros(3), "starts from a Trajectory"),
        ({"horizon": 0}, zeros(), "`horizon` must be a whole number"),
        ({"horizon": 20}, zeros(20), "needs 20 or 21 rows"),
    ],
)
def test_wrong_shapes_are_named(changes, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(STAGED.replace(**changes), start)


def test_a_cold_start_is_by_interior_point_and_a_warm_one_by_sqp(capsys):
    solve(STAGED, solve(STAGED, zeros(), verbose=True), verbose=True)
    assert solve(STAGED, zeros(), max_steps=8, verbose=True).success
    titles = [
        line.split(":")[0] for line in capsys.readouterr().out.splitlines() if "algebra" in line
    ]
    assert titles == ["InteriorPoint, algebra by stage", *["SQP, algebra by stage"] * 2]


@pytest.mark.slow
def test_a_small_step_limit_means_the_same_to_multistart():
    assert jsqp.multistart(STAGED, [zeros()], max_steps=8).best.success


@pytest.mark.slow
def test_an_infeasible_start_is_recognised_through_the_rounding_of_float32():
    problem = ControlProblem(
        lambda x, u: x + 0.08 * jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]),
        lambda x, u: x @ x + u @ u,
        np.array([1.32, 0.03]),
        50,
        state_bounds=([None, -0.5], [None, 0.5]),
        input_bounds=(-0.75, 0.75),
    )
    with jax.enable_x64(False):
        assert solve(problem, zeros(50), max_steps=200).status == Status.INFEASIBLE


def test_real_time_steps_keep_the_bounds_and_claim_only_what_they_reach():
    problem = STAGED.replace(terminal_constraints=(), args=(1.0, per_stage(0 * REFERENCE)))
    plan = solve(problem.replace(initial_state=np.zeros(2)), zeros())
    # The shifted plan is feasible for the new reference, and one step from it is not.
    moved = problem.replace(initial_state=np.zeros(2), args=(1.0, per_stage(0 * REFERENCE + 3)))
    first, truth = replan(moved, plan), solve(moved, zeros())
    assert first.status == Status.MAX_STEPS and first.steps == 1 and first.violation > 1e-6
    assert np.abs(first.x.inputs).max() <= 0.75 and first.x.inputs[0] > truth.x.inputs[0] / 2
    many = replan(moved, plan, steps=20)
    assert many.success and np.allclose(many.x.inputs, truth.x.inputs, atol=1e-6)
    broken = replan(moved.replace(initial_state=np.array([5.0, 5]), input_bounds=(0, 0.1)), many, 3)
    assert not broken.success and ((broken.x.inputs >= 0) & (broken.x.inputs <= 0.1)).all()


@pytest.mark.slow
def test_a_plan_whose_steps_ran_out_has_the_derivative_of_its_subproblem():
    """One step from the last plan is near the solution, whose differences are the truth."""
    plan = solve(STAGED, zeros())

    def inputs(planner, given):
        moved = STAGED.replace(
            initial_state=plan.x.states[1] + given[:2], args=(given[2], per_stage(REFERENCE))
        )
        found = planner(moved)
        return found.x.inputs[:, 0], found.status

    given, exact = jnp.array([0.01, -0.01, 1.0]), partial(solve, x0=shift(plan))
    slopes, status = jax.jacrev(inputs, 1, True)(partial(replan, plan=plan), given)
    changes = [inputs(exact, given + e)[0] - inputs(exact, given - e)[0] for e in 1e-5 * np.eye(3)]
    truth = np.transpose(changes) / 2e-5
    assert status == Status.MAX_STEPS and np.abs(truth).max() > 0.5
    np.testing.assert_allclose(slopes, truth, atol=0.05 * np.abs(truth).max())
