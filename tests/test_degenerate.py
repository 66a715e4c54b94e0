"""Limits without an interior, rows that repeat each other, and solutions that are not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO
from problems import METHODS, squares

from jaxopt_sqp import SQP, InteriorPoint, Problem, Status, between, eq, ge, le, solve
from jaxopt_sqp.control import ControlProblem, per_stage

INF = np.inf
every_algebra = pytest.mark.parametrize("algebra", ["auto", "dense", "sparse"])


def assert_gives(solution, value, rtol=1e-6):
    assert solution.success, solution
    np.testing.assert_allclose(solution.value, value, rtol)


def cart(x, u):
    return x + 0.25 * jnp.array([x[1], u])


def turn(x, u):
    cos, sin = jnp.cos(0.1 * x[2]), jnp.sin(0.1 * x[2])
    return jnp.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1], x[2] + 0.1 * (u - x[1])])


def effort(x, u):
    return u**2


# The values are IPOPT's: for the pendulum without its repeated row, and for the tank with
# sqrt(h + 1e-16).
CONTROL = {
    "a target on its own bound": (
        ControlProblem(
            cart,
            effort,
            jnp.zeros(2),
            20,
            terminal_constraints=eq(lambda x: x, jnp.array([4.0, 0])),
            state_bounds=([-INF, 0], None),
            input_bounds=(-1, 1),
        ),
        0.0,
        6.1593985,
    ),
    "a landing with drag": (
        ControlProblem(
            lambda x, u: cart(x, u - 1.5 - 0.05 * x[1] ** 2),
            effort,
            jnp.array([10.0, -2]),
            20,
            terminal_constraints=eq(lambda x: x),
            state_bounds=([0, -INF], None),
            input_bounds=(0, 4),
        ),
        1.5,
        96.6426654,
    ),
    "a unit length that the dynamics keep": (
        ControlProblem(
            turn,
            effort,
            jnp.array([1.0, 0, 0]),
            30,
            constraints=eq(lambda x, u: x[:2] @ x[:2], 1),
            terminal_constraints=eq(lambda x: x[1:], jnp.array([0.8, 0])),
            input_bounds=(-3, 3),
        ),
        0.0,
        4.33656135,
    ),
    "a tank that starts empty": (
        ControlProblem(
            lambda h, u, weight: h + 0.5 * (u - 0.3 * jnp.sqrt(h)),
            lambda h, u, weight: (h - 1) ** 2 + weight * u**2,
            0.0,
            20,
            state_bounds=(0, 3),
            input_bounds=(0, 1),
            args=(0.1,),
        ),
        0.3,
        1.62536992,
    ),
}


@every_algebra
@pytest.mark.parametrize("name", CONTROL)
@pytest.mark.slow
def test_control(name, algebra):
    problem, guess, value = CONTROL[name]

    def is_quick(offset):
        start = problem.rollout(jnp.full(problem.horizon, guess + offset))
        solution = solve(problem, start, InteriorPoint(), algebra=algebra, execution="stepwise")
        assert_gives(solution, value)
        return solution.steps <= 40

    # With dependent rows, rounding decides the first steps. So two of three starts must be quick.
    assert is_quick(0) or (is_quick(1e-9) and is_quick(1e-6))


@pytest.mark.parametrize("seed", range(6))
def test_a_target_on_a_bound_is_as_easy_by_stage_as_with_dense_algebra(seed):
    """An equality's weight must not grow with that of the bound, or the recursion loses all."""
    problem, guess, value = CONTROL["a landing with drag"]
    start = problem.rollout(guess + np.random.default_rng(seed).uniform(-0.1, 0.1, 20))
    staged, dense = (solve(problem, start, InteriorPoint(), algebra=a) for a in ("auto", "dense"))
    assert_gives(staged, value)
    assert staged.steps <= dense.steps + 6


@pytest.mark.compiled
@pytest.mark.slow
def test_no_derivative_is_taken_by_a_given_first_state():
    """The value's derivative by the weight is the effort, by the envelope theorem."""
    problem, guess, value = CONTROL["a tank that starts empty"]
    start = problem.rollout(jnp.full(20, guess))

    def best(weight):
        solution = solve(problem.replace(args=(weight,)), start, SQP())
        return solution.value, solution

    slope, solution = jax.grad(best, has_aux=True)(0.1)
    assert_gives(solution, value)
    np.testing.assert_allclose(slope, squares(solution.x.inputs), 1e-6)


@pytest.mark.parametrize("method", [InteriorPoint(), SQP()], ids=["interior", "SQP"])
@pytest.mark.slow
def test_a_first_state_meets_its_bounds_to_the_tolerance(method):
    problem = ControlProblem(
        cart, lambda x, u: (x[0] - 2) ** 2 + u**2, jnp.zeros(2), 8, state_bounds=(None, [INF, 1])
    )

    def plan(speed, tol=None):
        now = problem.replace(initial_state=jnp.array([0, speed]))
        return solve(now, problem.rollout(jnp.zeros(8)), method, tol, execution="stepwise")

    on, inside = plan(1.0), plan(1 - 1e-5)
    assert on.success and on.x.states[0, 1] == 1 and not on.bound_multipliers.states[0].any()
    slope = (on.value - inside.value) / 1e-5
    np.testing.assert_allclose(on.multipliers["initial_state"][1], slope, 1e-3)
    for solution in plan(1 - 1e-11), plan(1 + 5e-9), plan(1 + 5e-7, tol=1e-6):
        assert_gives(solution, on.value, 1e-5)
        assert solution.x.states[0, 1] <= 1
    assert plan(1.001).status == Status.INFEASIBLE


@pytest.mark.parametrize("algebra", ["dense", "sparse"])
@pytest.mark.parametrize("excess", [0, 1e-10, 4e-9])
def test_margins_whose_totals_agree_only_to_the_tolerance(excess, algebra):
    rng = np.random.default_rng(1)
    (supply, demand), costs = (w / w.sum() for w in rng.random((2, 6)) + 0.1), rng.random((6, 6))
    rows = np.r_[np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))]
    truth = scipy.optimize.linprog(costs.ravel(), A_eq=rows, b_eq=np.r_[supply, demand]).fun
    margins = eq(lambda x: rows @ x, np.r_[supply * (1 + excess), demand])
    problem = Problem(lambda x: costs.ravel() @ x, margins, (0, None))
    assert_gives(solve(problem, np.ones(36), InteriorPoint(), algebra=algebra), truth)


def planted_qp(rng, rank):
    """Built from its optimality conditions. Rows repeat, limits are active without a multiplier,
    an equality holds variables on their bounds, and two variables can grow together for ever."""
    n, m = 120, 60
    root, rows = (rng.normal(size=(k, n)) * (rng.random((k, n)) < 0.03) for k in (rank, m))
    x = rng.random(n) * 10.0 ** rng.integers(0, 5, n) * (rng.random(n) < 0.5)
    rows[-1], rows[-2], rows[-3] = rows[0] + 2 * rows[1], rows[2], (x == 0) & (np.arange(n) < 9)
    duals = rng.random(n) * (x == 0) * (rng.random(n) < 0.8)
    for matrix in root, rows:
        matrix[:, -1] = -matrix[:, -2]
    duals[-2:], one_sided = 0, (np.arange(m) >= 10) & (np.arange(m) < 30)
    multipliers = np.where(one_sided, rng.random(m) * (rng.random(m) < 0.6), rng.normal(size=m))
    hessian, values = root.T @ root / 100, rows @ x
    linear = multipliers @ rows + duals - hessian @ x
    return (hessian, linear, rows), values, np.where(one_sided, INF, values), x


@pytest.mark.parametrize("rank", [0, 30], ids=["LP", "QP"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_degenerate_quadratic_programs(seed, rank):
    (hessian, linear, rows), low, high, x = planted_qp(np.random.default_rng(seed), rank)
    curve, push = BCOO.fromdense(hessian), BCOO.fromdense(rows)
    problem = Problem(
        lambda x: x @ (curve @ x) / 2 + linear @ x, between(lambda x: push @ x, low, high), (0, INF)
    )
    solution = solve(problem, np.zeros(120), algebra="sparse")
    assert_gives(solution, x @ hessian @ x / 2 + linear @ x)
    rejected = solution.evaluations.function - solution.evaluations.gradient
    assert solution.steps <= 35 and rejected <= solution.steps
    assert solution.x.max() < 1e10


def restated(x, centre, rows, kinds):
    """Each of the last rows is a first one again, a bound, or an equality that the answer meets."""
    first = jnp.stack([rows[0] @ x, squares(x)])
    return jnp.concatenate([first, kinds * jnp.stack([2 * first[0], first[1], x[0], rows[1] @ x])])


@pytest.mark.parametrize(
    ("name", "algebra"),
    [(name, "dense") for name in METHODS]
    + [(name, "sparse") for name in ("SQP", "TrustRegionSQP", "InteriorPoint")],
)
@pytest.mark.slow
def test_a_restated_limit_changes_neither_the_verdict_nor_the_value(name, algebra):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        centre, rows = rng.normal(size=4) + np.array([-2, 1, 1, 1]), rng.normal(size=(2, 4))
        truth = scipy.optimize.minimize(
            lambda x, centre=centre: np.cosh(x - centre).sum(),
            np.zeros(4),
            bounds=[(0, None)] + [(None, None)] * 3,
            constraints=[
                {"type": "eq", "fun": lambda x, rows=rows: rows[0] @ x - 0.2},
                {"type": "ineq", "fun": lambda x: 1 - x @ x},
            ],
            tol=1e-14,
        )
        met = rows[1] @ truth.x
        for kinds in np.r_[np.zeros((1, 4)), np.eye(4)]:
            low = np.r_[0.2, -INF, np.where(kinds, [0.4, -INF, 0, met], -INF)]
            high = np.r_[0.2, 1, np.where(kinds, [0.4, 1, INF, met], INF)]
            limits = [
                between(lambda *args: restated(*args)[::2], low[::2], high[::2]),
                le(lambda *args: restated(*args)[1:4:2], high[1:4:2]),
                between(lambda *args: restated(*args)[5], low[5], high[5]),
            ]
            problem = Problem(
                lambda x, centre, *_: jnp.cosh(x - centre).sum(),
                limits,
                ([0, None, None, None], None),
                args=(centre, rows, kinds),
            )
            start = np.full(4, 0.1)
            solution = solve(problem, start, METHODS[name], algebra=algebra, execution="stepwise")
            assert_gives(solution, truth.fun)


def test_a_minimum_along_a_ray_is_not_unbounded_but_a_logarithm_is():
    ray = Problem(lambda x: jnp.cosh(x[0] - x[1] - 1), ge(lambda x: x[0] + x[1], 1), (0, None))
    solution = solve(ray, [5.0, 1.0], InteriorPoint())
    assert_gives(solution, 1)
    assert solution.x.max() < 1e6
    for method in InteriorPoint(), SQP():
        falling = Problem(lambda x: -jnp.log(x), bounds=(1, None))
        assert solve(falling, 2.0, method).status == Status.UNBOUNDED


@pytest.mark.parametrize("excess", [1e-5, 0.1])
def test_an_infeasible_qp_is_recognised_without_a_search(excess):
    costs, margin = np.random.default_rng(0).random((6, 6)), np.full(6, 1 / 6)
    limits = [ge(lambda x: x.sum(1), margin * (1 + excess)), le(lambda x: x.sum(0), margin)]
    problem = Problem(lambda x: ((costs + x) * x).sum(), limits, (0, None))
    solution = solve(problem, np.ones((6, 6)), InteriorPoint(), max_steps=200)
    assert solution.status == Status.INFEASIBLE


@pytest.mark.parametrize("seed", [0, 3])
def test_inequalities_written_with_squared_slacks_are_solved_from_far_starts(seed):
    """This is BT12 of CUTEst. The slacks have no curvature while the multipliers are zero, and
    the first step lands where the objective's gradient vanishes but the constraints are violated.
    """

    def limits(x):
        sides = jnp.array([x[0] + x[1] - 25, x[0] ** 2 + x[1] ** 2 - 25, x[0] - 2])
        return sides - x[2:] ** 2

    problem = Problem(lambda x: x[0] ** 2 / 100 + x[1] ** 2, eq(limits))
    starts = 15 * np.random.default_rng(seed).normal(size=(12, 5))
    found = [solve(problem, start, SQP(), execution="stepwise") for start in starts]
    assert sum(bool(a.success and np.isclose(a.value, 625 / 101)) for a in found) == 12
    assert np.median([a.steps for a in found]) < 70


def test_a_peak_of_the_violation_is_left_although_the_scales_are_tiny():
    """The first escapes are only as long as the start. The local minima are (√2, 0) and (0, 1)."""
    outside = le(lambda x: jnp.exp(-(x[0] ** 2) - 2 * x[1] ** 4), np.exp(-2))
    solution = solve(Problem(lambda x: x @ x, outside), [1e-7, 2e-7], SQP())
    assert solution.success and np.isclose(solution.value, [1, 2]).any()


@pytest.mark.parametrize("expanded", [False, True])
def test_an_exact_fit_whose_solution_touches_its_bounds_is_solved_promptly(expanded):
    """The objective's slope and all multipliers vanish, so the KKT error ends as mere rounding."""
    generator = np.random.default_rng(0)
    spikes = generator.uniform(1, 5, 200) * (generator.random(200) < 0.3)

    def blur(x):
        return jnp.convolve(x, jnp.array([0.2, 1, 0.3]), "same")

    def misfit(x, seen):
        if expanded:
            return blur(x) @ blur(x) - 2 * blur(x) @ seen + seen @ seen
        return ((blur(x) - seen) ** 2).sum()

    problem = Problem(misfit, bounds=(0, None), args=(blur(spikes),))
    solution = solve(problem, np.ones(200), InteriorPoint(), max_steps=36)
    assert solution.success
    np.testing.assert_allclose(solution.x, spikes, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("curved", [False, True])
def test_a_plan_that_needs_none_of_its_slacks_is_solved_at_no_cost(curved, dtype):
    """An objective of exactly zero leaves no room for the rounding in the multipliers."""
    demand = np.random.default_rng(0).uniform(20, 80, 150).astype(dtype)

    def balance(plan):
        made, overtime, stock = plan
        made = 10 * jnp.sqrt(made + 1) if curved else 0.97 * made
        return jnp.diff(stock, prepend=10) - made - overtime + demand

    problem = Problem(lambda plan: 3 * plan[1].sum(), eq(balance), (0, 90))
    solution = solve(problem, np.full((3, 150), 40, dtype), InteriorPoint(), max_steps=16)
    assert solution.success and solution.value == 0


@pytest.mark.parametrize("shortage", [3e-9, 8e-9, 1e-4])
def test_a_slack_that_is_barely_needed_is_not_dropped(shortage):
    """Two of these shortages are within the tolerance, and could pass for a violation."""
    demand = np.full(20, 0.5)
    demand[0] = 1 + shortage

    def balance(plan):
        made, overtime, stock = plan
        return jnp.diff(stock, prepend=0) - made - overtime + demand

    problem = Problem(lambda plan: 1e6 * plan[1].sum(), eq(balance), (0, 1))
    assert_gives(solve(problem, np.zeros((3, 20)), InteriorPoint()), 1e6 * shortage, rtol=1e-3)


@pytest.mark.parametrize("seed", [2, 5])
def test_a_reference_that_saturates_the_inputs_is_followed_promptly(seed):
    """The bounds are touched with multipliers of zero, so landing on them upsets the dynamics."""
    inputs = np.clip(1.5 * np.random.default_rng(seed).normal(size=31), -1, 1)

    def swing(x, u, *_):
        return x + 0.1 * jnp.array([x[1], u - jnp.sin(x[0])])

    def cost(x, u, state, wanted):
        return ((x - state) ** 2).sum() + 0.1 * (u - wanted) ** 2

    states = ControlProblem(swing, effort, jnp.zeros(2), 30).rollout(inputs[:30]).states
    references = per_stage(states * (1 + 1e-6)), per_stage(inputs)
    problem = ControlProblem(swing, cost, jnp.zeros(2), 30, input_bounds=(-1, 1), args=references)
    solution = solve(problem, problem.rollout(jnp.zeros(30)), InteriorPoint(), max_steps=35)
    assert solution.success
    np.testing.assert_allclose(solution.x.inputs, inputs[:30], atol=1e-5)
