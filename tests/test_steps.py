"""`init` and `step` as a protocol: users' own methods, honest states, and settings as leaves."""

import pickle
import runpy
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import HS71, HS71_START, HS71_X, METHODS, OPTIMISED, WORKED, rosenbrock

import jaxopt_sqp as jsqp
from jaxopt_sqp import SQP, Problem, State, Status, blocks, eq, ge, le, parts, solve

EXAMPLE = Path(__file__).parent.parent / "examples" / "textbook_sqp.py"
TextbookSQP = runpy.run_path(str(EXAMPLE), run_name="imported")["TextbookSQP"]

DISK = Problem(
    lambda x, t: ((x - t) ** 2).sum(), le(lambda x, t: x @ x, 1), args=np.array([3.0, 4])
)
START, NEAREST = np.array([0.1, -0.5]), np.array([0.6, 0.8])
NO_INFO = jsqp.Info(0.0, False, {})

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@dataclass(frozen=True)
class Edited(jsqp.Method):
    """Another method, with `edit(old, new)` applied to each state that it returns."""

    inner: jsqp.Method
    edit: object = lambda old, new: new

    def init(self, problem, x0, tol=None, max_steps=None):
        return self.inner.init(problem, x0, tol, max_steps)

    def step(self, problem, state):
        new, info = self.inner.step(problem, state)
        return self.edit(state, new), info


def halved(old, new):
    return replace(new, x=jax.tree.map(lambda a, b: (a + b) / 2, old.x, new.x))


def halved_at_first(old, new):
    return replace(new, x=jnp.where(new.steps <= 2, halved(old, new).x, new.x))


def finished(method, problem, state):
    for _ in range(300):
        state = method.step(problem, state)[0]
        if state.done:
            return state
    raise AssertionError("It did not end.")


@every_method
def test_a_wrapper_that_changes_nothing_gives_the_same_solve(method):
    plain, wrapped = (solve(DISK, START, m, history=True) for m in (method, Edited(method)))
    assert wrapped.success
    np.testing.assert_allclose(wrapped._details.values, plain._details.values)
    public = (replace(solution, _details=None) for solution in (wrapped, plain))
    jax.tree.map(np.testing.assert_allclose, *public)


@pytest.mark.parametrize("inner", [SQP(jsqp.BFGS()), jsqp.TrustRegionSQP(), jsqp.GRG()])
@pytest.mark.parametrize("edit", [halved, halved_at_first])
def test_a_transform_that_moves_x_is_solved_and_reported_at_its_own_points(inner, edit):
    solution = solve(DISK, START, Edited(inner, edit), history=True)
    assert solution.success
    np.testing.assert_allclose(solution.x, NEAREST, atol=1e-6)
    path = solution.history
    np.testing.assert_allclose(path.value, ((path.x - DISK.args[0][None]) ** 2).sum(axis=1))


def test_an_overridden_step_is_used():
    class Still(SQP):
        def step(self, problem, state):
            new, info = super().step(problem, state)
            return replace(new, x=state.x), info

    solution = solve(DISK, START, Still(), max_steps=12)
    assert solution.status == Status.MAX_STEPS and solution.steps == 12
    np.testing.assert_array_equal(solution.x, START)


@dataclass(frozen=True)
class Loose(Edited):
    def init(self, problem, x0, tol=None, max_steps=None):
        return self.inner.init(problem, x0, 0.3, max_steps)


@dataclass(frozen=True)
class Elsewhere(Edited):
    def step(self, problem, state):
        return self.inner.step(problem.replace(args=np.zeros(2)), state)


FALSE_CLAIMS = {
    "status": Edited(SQP(), lambda old, new: replace(old, status=0 * old.status, done=~old.done)),
    "point": Edited(SQP(), lambda old, new: replace(new, x=new.x * (1 - 0.1 * new.done))),
    "not finite": Edited(SQP(), lambda old, new: replace(new, x=new.x * np.nan)),
    "no step": Edited(SQP(), lambda old, new: old),
    "tolerance": Loose(jsqp.QuadraticPenalty()),
    "problem": Elsewhere(SQP()),
}


@pytest.mark.parametrize("method", FALSE_CLAIMS.values(), ids=FALSE_CLAIMS)
def test_success_is_given_only_by_the_kkt_test(method):
    solution = solve(DISK, START, method, max_steps=8)
    assert solution.status in (Status.STALLED, Status.MAX_STEPS)
    np.testing.assert_allclose(solution.value, ((solution.x - DISK.args[0]) ** 2).sum())


@dataclass(frozen=True)
class Descent(jsqp.Method):
    """It makes its own states, and never says that it is done."""

    rate: float = 0.3

    def init(self, problem, x0, tol=None, max_steps=None):
        return State(
            x0, *(jnp.zeros(()), (), jnp.zeros(())), jnp.int32(3), jnp.int32(0), jnp.bool_(0)
        )

    def step(self, problem, state):
        x = state.x - self.rate * jax.grad(problem.objective)(state.x)
        return replace(state, x=x, steps=state.steps + 1), NO_INFO


def test_a_method_without_any_of_our_parts_is_solved_and_combined():
    bowl = Problem(lambda x: jnp.cosh(x - 1).sum())
    for method in Descent(0.9), jsqp.chain(Descent(0.01), SQP(), steps=2):
        solution = solve(bowl, START, method)
        assert solution.success and solution.steps < 30
        np.testing.assert_allclose(solution.x, 1, atol=1e-6)


def test_a_users_method_is_watched_like_ours(capsys):
    seen = []
    stop = lambda state: seen.append(state.x) or len(seen) == 2  # noqa: E731
    solution = solve(DISK, START, Edited(SQP(), halved), verbose=True, callback=stop)
    assert solution.status == Status.STOPPED and solution.steps == 2
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Edited: 2 variables") and len(lines) == 6


def test_the_algebra_that_a_solve_asks_for_reaches_the_steps():
    with pytest.raises(ValueError, match="GRG needs dense matrices"):
        solve(DISK, START, Edited(jsqp.GRG()), algebra="sparse")


@pytest.mark.parametrize(
    "method, message",
    [
        (type("Empty", (jsqp.Method,), {})(), "Empty must define `init`"),
        (Edited(SQP(), lambda old, new: new.x), "must be a State"),
        (Edited(SQP(), lambda old, new: replace(new, x=new.x[:1])), "must be like the start"),
        (jsqp.TrustRegionSQP(radius=parts.Radius(np.ones(2))), "`initial` must be one number"),
    ],
)
def test_a_method_that_breaks_the_protocol_is_told_how(method, message):
    with pytest.raises((NotImplementedError, TypeError, ValueError), match=message):
        solve(DISK, START, method)


@pytest.mark.slow
def test_a_users_method_in_a_fallback_is_batched_and_differentiated():
    method = jsqp.fallback(Edited(SQP(), halved_at_first), jsqp.GRG(), steps=3)

    def first_entry(target):
        return solve(DISK.replace(args=target), START, method).x[0]

    targets, expected = jnp.array([[3.0, 4], [0.2, 0.1]]), [[0.128, -0.096], [1, 0]]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(first_entry)))(targets), expected, atol=1e-6
    )


def test_a_users_method_has_a_derivative_outside_jit():
    def first_entry(target):
        problem = Problem(lambda x: ((x - target) ** 2).sum(), le(lambda x: x @ x, 1))
        return solve(problem, START, Edited(SQP(), halved_at_first)).x[0]

    np.testing.assert_allclose(jax.grad(first_entry)(DISK.args[0]), [0.128, -0.096], atol=1e-6)


@pytest.mark.slow
def test_multistart_takes_a_users_method():
    wells = Problem(lambda x: ((x**2 - 1) ** 2).sum() + 0.1 * x[0])
    found = jsqp.multistart(wells, np.array([[-2.0], [2.0]]), Edited(SQP(), halved_at_first))
    np.testing.assert_allclose(found.optima.x[:, 0], np.sort(np.roots([4, 0, -4, 0.1]))[::2])


@every_method
def test_a_moved_state_goes_on_from_there(method):
    wells = Problem(lambda x: ((x**2 - 1) ** 2).sum())
    state = method.step(wells, method.init(wells, np.full(2, 1.5)))[0]
    state = finished(method, wells, replace(state, x=jnp.full(2, -1.2)))
    assert state.status == Status.SOLVED
    np.testing.assert_allclose(state.x, -1, atol=1e-6)


@every_method
def test_a_finished_state_follows_new_args_and_another_method(method):
    state = finished(SQP(), DISK, SQP().init(DISK, START))
    for sign in -1, 1:
        state = finished(method, DISK.replace(args=sign * DISK.args[0]), state)
        assert state.status == Status.SOLVED
        np.testing.assert_allclose(state.x, sign * NEAREST, atol=1e-5)


def pulled_to(target, limit=9.0, upper=9.0, power=2):
    return Problem(lambda x: ((x - target) ** power).sum(), le(jnp.sum, limit), (None, upper))


CHANGES = {
    "a closed-over number": (pulled_to(2.0), [2, 2]),
    "a right-hand side": (pulled_to(1.0, limit=1.0), [0.5, 0.5]),
    "a bound": (pulled_to(1.0, upper=0.25), [0.25, 0.25]),
    "the function": (pulled_to(1.0).replace(objective=lambda x: ((x + 1.0) ** 2).sum()), [-1, -1]),
    "the constraints": (pulled_to(1.0).replace(constraints=[eq(lambda x: x, 3.0)]), [3, 3]),
    "a black box": (Problem(jsqp.black_box(lambda x: ((x - 4) ** 2).sum())), [4, 4]),
}


@pytest.mark.parametrize("problem, expected", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("method", [SQP(), jsqp.fallback(SQP(), jsqp.GRG())], ids=["one", "two"])
def test_any_change_of_the_problem_reopens_a_state(method, problem, expected):
    state = finished(method, pulled_to(1.0), method.init(pulled_to(1.0), START))
    again = method.step(pulled_to(1.0), state)[0]
    assert again.done and again.steps == state.steps
    np.testing.assert_allclose(finished(method, problem, state).x, expected, atol=1e-5)


def test_tracking_keeps_the_hessian_model_and_outlasts_the_step_limit():
    """With a model that started afresh, each step would be one of steepest descent."""
    weights, method = np.array([1.0, 30]), SQP(jsqp.BFGS())
    problem = Problem(lambda x, t: weights @ (x - t) ** 2, args=np.ones(2))
    state = method.init(problem, np.zeros(2), max_steps=5)
    for time in np.arange(60) / 50:
        target = np.array([np.cos(time), np.sin(time)])
        state = method.step(problem.replace(args=target), state)[0]
    assert state.steps == 60
    np.testing.assert_allclose(state.x, target, atol=1e-3)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tracking_in_a_scan_reopens_only_what_has_changed(dtype):
    targets = np.repeat(np.array([[3, 4], [-4, 3]], dtype), 12, axis=0)

    def advance(state, target):
        state = SQP().step(DISK.replace(args=target), state)[0]
        return state, (state.x, state.done, state.steps)

    first = SQP().init(DISK.replace(args=targets[0]), START.astype(dtype))
    track = jax.jit(lambda first: jax.lax.scan(advance, first, targets), compiler_options=OPTIMISED)
    path, done, steps = track(first)[1]
    np.testing.assert_allclose(path[11::12], targets[::12] / 5, atol=1e-4)
    assert done[10] and steps[10] == steps[11] and not done[12]


def test_a_chain_is_stepped_with_a_function_among_the_variables():
    problem, method = (
        Problem(lambda x: (x["f"](x["a"]) - 2) ** 2),
        jsqp.chain(SQP(), SQP(), steps=1),
    )
    state = finished(method, problem, method.init(problem, {"a": 0.0, "f": jnp.exp}))
    assert state.x["f"] is solve(problem, state).x["f"] is jnp.exp
    np.testing.assert_allclose(state.x["a"], np.log(2))


def test_a_stored_state_and_a_callbacks_state_can_be_stepped():
    seen = []
    solve(HS71, HS71_START, callback=seen.append)
    stored = pickle.loads(pickle.dumps(SQP().step(HS71, SQP().init(HS71, HS71_START))[0]))
    for state in seen[0], stored:
        np.testing.assert_allclose(finished(SQP(), HS71, state).x, HS71_X, rtol=1e-6)


SETTINGS = {
    "radius": lambda a: jsqp.TrustRegionSQP(radius=parts.Radius(a)),
    "shrink": lambda a: SQP(line_search=parts.Backtracking(a)),
    "slack": lambda a: jsqp.TrustRegionSQP(acceptance=parts.CostRatio(a)),
    "target": lambda a: jsqp.GradientProjection(target=a),
    "push_off": lambda a: jsqp.FeasibleDirections(push_off=a),
    "penalty": lambda a: jsqp.AugmentedLagrangian(penalty=a),
    "barrier": lambda a: jsqp.Barrier(barrier=a),
}


@pytest.mark.parametrize("make", SETTINGS.values(), ids=SETTINGS)
def test_settings_are_leaves_and_plain_ones_stay_hashable(make):
    assert 0.25 in jax.tree.leaves(make(0.25))
    assert jax.tree.structure(make(0.25)) == jax.tree.structure(make(0.5))
    assert len({make(0.25), make(0.25), make(0.5), jax.tree.map(lambda a: a, make(0.5))}) == 2
    solution = solve(DISK, START.astype(np.float32), make(np.float64(0.25)), max_steps=3)
    assert solution.x.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("make", SETTINGS.values(), ids=SETTINGS)
def test_a_batch_of_settings_is_each_of_them_alone(make):
    values = jnp.array([1e-3, 0.5, -1.0])
    batch = jax.vmap(lambda a: solve(DISK, START, make(a), max_steps=2))(values)
    for value, x in zip(values[:2].tolist(), batch.x, strict=False):
        np.testing.assert_allclose(x, solve(DISK, START, make(value), max_steps=2).x, atol=1e-9)
    assert (batch.status[2] == Status.INVALID_INPUT) == (make is not SETTINGS["slack"])


def test_another_setting_compiles_nothing(compilations):
    problem, make = Problem(rosenbrock), SETTINGS["radius"]
    small = solve(problem, START, make(1e-3), max_steps=1, execution="compiled")
    compilations.clear()
    large = solve(problem, START, make(1), max_steps=1, execution="compiled")
    assert compilations == []
    assert abs(small.x - START).max() == pytest.approx(1e-3) and large.value < small.value


@dataclass(frozen=True)
class Given(jsqp.HessianModel):
    given: jax.Array
    factor: float = 1.0

    def update(self, matrix, step, change):
        return self.given * self.factor if self.factor > 0 else matrix  # a branch on a number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Registered(jsqp.HessianModel):
    given: jax.Array

    def update(self, matrix, step, change):
        return self.given


@pytest.mark.parametrize("kind, library", [(Given, np), (Given, jnp), (Registered, jnp)])
def test_a_hessian_model_may_hold_an_array(kind, library, compilations):
    """With the true Hessian, the step after the first one is the last."""
    weights = np.array([1.0, 5])
    bowl, true = Problem(lambda x: weights @ (x - 1) ** 2), library.diag(2 * weights)
    poor = solve(bowl, START, SQP(kind(true + 1)))
    compilations.clear()
    good = solve(bowl, START, SQP(kind(true)))
    assert compilations == []
    assert poor.success and good.success and good.steps <= 3 < poor.steps


@dataclass(frozen=True)
class Short(parts.L1Merit):
    """It also refuses more than a share of each step."""

    most: float = 0.5

    def judge(self, memory, proposal, trial):
        judgement = super().judge(memory, proposal, trial)
        return judgement._replace(
            accepted=jnp.where(trial.fraction > self.most, False, judgement.accepted)
        )


def test_an_acceptance_rule_of_the_users_own():
    method = SQP(acceptance=Short(0.3))
    assert 0 < method.step(DISK, method.init(DISK, START))[1].details["fraction"] <= 0.3
    np.testing.assert_allclose(solve(DISK, START, method, tol=1e-6).x, NEAREST, atol=1e-5)


@pytest.mark.parametrize("name", WORKED)
@pytest.mark.slow
def test_the_textbooks_method_solves_the_worked_examples(name):
    example = WORKED[name]
    solution = solve(example.problem, example.start, TextbookSQP())
    assert solution.success
    np.testing.assert_allclose(solution.x, example.x, atol=1e-5)


@pytest.mark.parametrize("acceptance", [parts.L1Merit(), parts.Filter()])
def test_the_blocks_take_named_variables_and_soft_constraints_in_float32(acceptance):
    """The price of 1 is paid until the objective's slope has fallen to that."""
    rows = {"most": jsqp.soft(le(lambda x: x["a"], 0.0), 1.0), "least": ge(lambda x: x["b"], 2.0)}
    problem = Problem(lambda x: (x["a"] - 3) ** 2 + (x["b"] ** 2).sum(), rows)
    start = {"a": np.float32(0), "b": np.zeros(2, np.float32)}
    solution = solve(problem, start, TextbookSQP(acceptance=acceptance))
    assert solution.success and solution.x["a"].dtype == np.float32
    np.testing.assert_allclose([solution.x["a"], *solution.x["b"]], [2.5, 2, 2], atol=1e-3)


def test_the_blocks_agree_with_closed_forms():
    point = blocks.linearise(DISK, np.array([1.0, 0]))
    np.testing.assert_array_equal([point.gradient, point.jacobian[0]], [[-4, -8], [2, 0]])
    hessian = blocks.hessian(DISK, point, -1.0)
    np.testing.assert_array_equal(hessian, 4 * np.eye(2))
    step = blocks.solve_qp(DISK, point, hessian)
    assert step.solved and not step.elastic
    np.testing.assert_allclose([*step.direction, *step.multipliers], [0, 2, -2], atol=1e-12)
    boxed = blocks.solve_qp(DISK, replace(point, upper=point.x + 0.5), hessian)
    np.testing.assert_allclose(boxed.direction, [0, 0.5], atol=1e-12)
    assert not blocks.search(DISK, point, step._replace(direction=-step.direction)).accepted


def test_tracking_follows_an_optimum_on_a_kink():
    lasso = Problem(lambda x, t: ((x - t) ** 2).sum() + abs(x).sum(), args=np.array([2, 0.2]))
    method = SQP()
    state = method.init(lasso, START)
    for first in [2.0] * 40 + list(np.linspace(2, 2.5, 40)):
        state, _ = method.step(lasso.replace(args=np.array([first, 0.2])), state)
    assert abs(state.x[0] - 2) < 1e-2 and abs(state.x[1]) < 0.1
    still = finished(method, lasso.replace(args=np.array([2.5, 0.2])), state)
    np.testing.assert_allclose(still.x, [2, 0], atol=1e-6)


@dataclass(frozen=True)
class Boastful(jsqp.Method):
    def init(self, problem, x0, tol=None, max_steps=None):
        return SQP().init(problem, x0, tol, max_steps)

    def step(self, problem, state):
        new, info = SQP().step(problem, state)
        return replace(new, done=True, status=jnp.int32(Status.SOLVED.value)), info


def test_a_fallback_does_not_believe_a_claim_of_success():
    valley = Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    found = solve(valley, START, jsqp.fallback(Boastful(), SQP()))
    assert found.success
    np.testing.assert_allclose(found.x, 1, rtol=1e-6)


def test_a_stall_on_an_inherited_model_is_not_the_end():
    bowl, method = Problem(lambda x, w, t: w * ((x - t) ** 2).sum()), jsqp.GRG(jsqp.BFGS())
    state = method.init(bowl.replace(args=(1e8, 2.0)), np.float32(START))
    for args in (1e8, 2.0), (1.0, 2.5):
        for _ in range(60):
            state, _ = method.step(bowl.replace(args=args), state)
    assert state.status == Status.SOLVED
    np.testing.assert_allclose(state.x, 2.5, rtol=1e-3)


def test_a_plain_hessian_model_may_read_its_arrays_as_numbers():
    class Scaled(jsqp.BFGS):
        def __init__(self, size):
            object.__setattr__(self, "size", size)

        def init(self, matrix):
            return float(self.size) * jnp.eye(len(matrix))

    assert solve(
        Problem(lambda x: ((x - 1) ** 2).sum()), START, SQP(Scaled(jnp.array(2.0)))
    ).success
