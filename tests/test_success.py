"""`SOLVED` means solved: ill conditioning, far starts and old scales do not fool the test."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from problems import METHODS, slow_but_for

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, Verdict, between, black_box, certify, eq, ge, le, solve
from jaxopt_sqp.algebra.choice import examining_view
from jaxopt_sqp.algebra.execute import Audited, execute
from jaxopt_sqp.control import ControlProblem
from jaxopt_sqp.optimality.conflict import conflict
from jaxopt_sqp.optimality.criteria import Criteria
from jaxopt_sqp.optimality.kkt import Means, check_kkt
from jaxopt_sqp.optimality.scales import Origin
from jaxopt_sqp.problem.normalise import normalise
from jaxopt_sqp.problem.point import Units


def misfit(p, powers, seen):
    return ((powers @ p - seen) ** 2).sum()


def trend(first, span, degree, seed=0):
    """A polynomial in raw calendar units, and its least misfit, which centred powers give."""
    rng, centred = np.random.default_rng(seed), np.vander(np.linspace(-1, 1, 40), degree + 1)
    seen = centred @ rng.uniform(10, 50, degree + 1) + 300 + rng.normal(size=40)
    powers = np.vander(first + span * np.linspace(0, 1, 40), degree + 1)
    return (powers, seen), np.linalg.lstsq(centred, seen)[1][0]


TRENDS = {
    "line on years in float32": (trend(1990, 20, 1), np.float32),
    "line on timestamps": (trend(1.7e9, 1e4, 1), np.float64),
    "parabola on years": (trend(1990, 20, 2), np.float64),
}
BEYOND = {
    "cubic on years": (trend(1990, 40, 3), np.float64),
    "parabola on years in float32": (trend(1990, 40, 2), np.float32),
    "line on Julian days in float32": (trend(2.46e6, 400, 1), np.float32),
}


def fit_trend(case, method=None, wrap=lambda f: f):
    """Whether the solve succeeded, and how far above the least misfit it ended, as a share."""
    (data, least), dtype = case
    problem = Problem(wrap(misfit), args=tuple(a.astype(dtype) for a in data))
    found = solve(
        problem, np.zeros(data[0].shape[1], dtype), method, None, 120, execution="stepwise"
    )
    return bool(found.success), misfit(np.asarray(found.x, float), *data) / least - 1


@pytest.mark.parametrize("name", TRENDS)
@pytest.mark.parametrize("method", ["SQP", "SQP-BFGS", "TrustRegionSQP", "InteriorPoint"])
def test_a_trend_in_calendar_units_is_fitted(name, method):
    success, excess = fit_trend(TRENDS[name], METHODS[method])
    assert success and excess < (1e-2 if "float32" in name else 1e-6)


def test_a_black_box_follows_the_valley_of_a_parabola_on_years():
    success, excess = fit_trend(TRENDS["parabola on years"], wrap=black_box)
    assert success and excess < 1e-4


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.slow
def test_a_trend_beyond_the_precision_is_fitted_or_not_claimed(method):
    results = {name: fit_trend(case, method) for name, case in BEYOND.items()}
    assert {name: r for name, r in results.items() if r[0] and r[1] > 2e-2} == {}


def test_certify_refutes_a_point_on_the_floor_of_a_valley():
    """It is the best line that has a tenth of the true slope, so its gradient is tiny."""
    (powers, seen), _ = trend(1.7e9, 1e4, 1)
    slope = np.polyfit(powers[:, 0] - 1.7e9, seen, 1)[0]
    lines = [np.array([a, (seen - a * powers[:, 0]).mean()]) for a in (slope / 10, slope)]
    wrong, right = (certify(Problem(misfit, args=(powers, seen)), x).verdict for x in lines)
    assert wrong == Verdict.NOT_STATIONARY and right in (Verdict.MINIMUM, Verdict.INCONCLUSIVE)


@pytest.mark.parametrize(
    ("centre", "width", "dtype", "boxed"),
    [(3e4, 0.01, np.float64, False), (3e4, 0.01, np.float64, True), (1500, 1, np.float32, False)],
)
def test_a_narrow_peak_far_from_zero(centre, width, dtype, boxed):
    offsets, xp = np.linspace(-4, 4, 41), np if boxed else jnp
    times = (centre + width * offsets).astype(dtype)
    seen = 250 * np.exp(-((offsets - 0.3) ** 2) / 2) + np.random.default_rng(0).normal(size=41)

    def error(p):
        return (
            (p[2] * xp.exp(-(((times - p[0]) / p[1]) ** 2) / 2) - seen.astype(dtype)) ** 2
        ).sum()

    truth = scipy.optimize.least_squares(
        lambda z: z[2] * np.exp(-(((offsets - z[0]) / z[1]) ** 2) / 2) - seen, [0, 1, 200]
    )
    bounds = [-np.inf, width / 5, 0], [np.inf, 5 * width, np.inf]
    start = np.array([centre, 0.7 * width, 200], dtype)
    found = solve(Problem(black_box(error) if boxed else error, bounds=bounds), start)
    assert found.success
    np.testing.assert_allclose(found.value, 2 * truth.cost, rtol=1e-2 if width == 1 else 1e-5)


def rotor(x):
    """The pairs of a small helicopter's design in which the first must be at least the second."""
    power, radius, mass, inflow, battery = x
    return (
        (2.4 * np.pi * radius**2 * inflow**2, 9.81 * mass),
        (power, 9.81 * mass * inflow / 0.7),
        (battery, power / 600),
        (mass, 150 + battery + 3 * radius**2.5),
    )


ROTOR = Problem(
    lambda x: x[0], ge(lambda x: jnp.stack([a - b for a, b in rotor(x)])), bounds=(0, None)
)


@pytest.mark.parametrize("start", [1.0, 10.0, 100.0])
def test_a_design_is_sized_from_a_start_that_knows_no_sizes(start):
    """In logarithms the problem is convex, and SciPy solves it."""
    margins = {"type": "ineq", "fun": lambda z: np.log(np.divide(*np.array(rotor(np.exp(z))).T))}
    truth = scipy.optimize.minimize(lambda z: z[0], np.full(5, 2.0), constraints=margins, tol=1e-12)
    found = solve(ROTOR, np.full(5, start))
    assert found.success and np.isclose(found.value, np.exp(truth.fun), rtol=1e-6)


def test_gradients_that_have_collapsed_prove_no_conflict_and_the_default_tries_again():
    problem = Problem(lambda x: x @ x, ge(lambda x: x[0] ** 2 * x[1] ** 3, 1), (0, None))
    assert solve(problem, np.zeros(2), jsqp.SQP()).status != Status.INFEASIBLE
    found = solve(problem, np.zeros(2))
    assert found.success and np.isclose(found.x[1] ** 2 / found.x[0] ** 2, 1.5)


@pytest.mark.slow
def test_a_direct_call_tries_again_after_it_has_been_compiled(monkeypatch):
    """SQP cannot leave the origin, where the gradient and the Hessian both vanish."""
    problem = Problem(lambda x: x.sum(), ge(lambda x: (x**2).prod(), 1), (0, None))
    monkeypatch.setattr("jaxopt_sqp.backend.runner.TRIPS_WORTH_COMPILING", 0)
    compiled = solve(problem, np.zeros(3), execution="compiled", max_steps=1)
    assert not compiled.success
    np.testing.assert_allclose(solve(problem, np.zeros(3)).x, 1, rtol=1e-6)


def test_a_plateau_is_no_conflict():
    problem = Problem(lambda x: x @ x, ge(lambda x: jnp.tanh(x[0] - 100), 0.5))
    assert solve(problem, np.zeros(2), jsqp.SQP()).status == Status.STALLED


@pytest.mark.parametrize("method", ["SQP", "InteriorPoint"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_conflicts_of_linear_rows_and_of_convex_sets_are_proved_quickly(method, dtype):
    rng = np.random.default_rng(0)
    rows, start = rng.normal(size=(5, 6)), (3 * rng.normal(size=6)).astype(dtype)
    rows[-1] = -rng.uniform(0.5, 2, 4) @ rows[:-1]  # so the rows cannot all be negative
    linear = le(lambda x: rows.astype(dtype) @ x, -1)
    balls = le(lambda x: jnp.stack([x @ x, (x - 2) @ (x - 2)]), 1)
    for constraints in linear, balls:
        found = solve(Problem(lambda x: (x - 1) @ (x - 1), constraints), start, METHODS[method])
        assert found.status == Status.INFEASIBLE and found.steps <= 30


def test_a_far_start_leaves_no_allowance_behind():
    target = np.float32([3, 4, 0, 0])
    problem = Problem(lambda x: (x - target) @ (x - target), ge(lambda x: 1e3 * (1 - x @ x)))
    found = solve(problem, np.float32([2e6, -7e6, 1e7, 3e5]))
    assert found.success and found.violation < 1e-2
    np.testing.assert_allclose(found.x, target / 5, atol=1e-3)


@pytest.mark.parametrize("n", [20, 40])
def test_a_shaft_that_tapers_to_nothing(n):
    """The torque at the tip is zero, and its coefficient is the radius to the power of −4. By
    Lagrange's rule each radius is in proportion to the sixth root of its weight."""
    weights = np.r_[0.5, np.ones(n - 2), 0.5] / (n - 1) * np.linspace(1, 0, n) / (500 * np.pi)

    def equations(x):
        radius, torque, twist = x.reshape(3, n)
        rate = torque / (500 * np.pi * radius**4)
        turned = jnp.diff(twist) - (rate[1:] + rate[:-1]) / (2 * n - 2)
        return jnp.concatenate([jnp.diff(torque) + 1 / (n - 1), turned, torque[-1:], twist[:1]])

    lower = np.r_[np.full(n, 1e-6), np.full(2 * n, -np.inf)]
    volume = le(lambda x: (x[:n] ** 2).mean(), 0.01)
    problem = Problem(lambda x: x[-1], [volume, eq(equations)], (lower, None))
    found = solve(problem, np.r_[np.ones(n), np.zeros(2 * n)])
    least = np.cbrt(weights).sum() ** 3 / (0.01 * n) ** 2
    assert found.success and np.isclose(found.value, least, rtol=1e-6)


def test_a_target_on_a_bound_with_a_free_final_time():
    """Brake from a speed of 2, then return to the wall and stop: 2 + 2√3 in continuous time."""

    def step(x, push, time):
        h = time / 40
        return x + jnp.array([h * x[1] + h * h * push / 2, h * push])

    problem = ControlProblem(
        step,
        lambda x, push, time: 0.0,
        jnp.array([1.0, 2]),
        40,
        lambda x, time: time,
        terminal_constraints=eq(lambda x: x),
        state_bounds=(np.array([0.0, -2]), np.array([5.0, 3])),
        input_bounds=(-1, 1),
        shared=10.0,
        shared_bounds=(0, None),
    )
    found = solve(problem, problem.rollout(jnp.zeros(40)), jsqp.InteriorPoint())
    assert found.success and found.steps <= 50
    np.testing.assert_allclose(found.value, 2 + 2 * 3**0.5, rtol=1e-3)


# A convex problem whose minimum is at z = 0, where z = matrix·(x − shift) − target.


def planted_objective(x, matrix, shift, target, pull, _):
    z = matrix @ (x - shift) - target
    return 1 + z @ z / 2 + 0.1 * jnp.sqrt(1 + z**2).sum() + pull @ z


def planted_rows(x, matrix, shift, target, _, normals):
    z = matrix @ (x - shift) - target
    return normals @ z - jnp.array([0, 0.05, 0.05], z.dtype) * (z @ z)


def planted(rng, dtype):
    """The problem, its minimum and its matrix, whose condition takes up to 40% of the digits."""
    digits = rng.uniform(0, 0.4) * -np.log10(np.finfo(dtype).eps)
    left, right = (np.linalg.qr(rng.normal(size=(5, 5)))[0] for _ in range(2))
    matrix = left * np.logspace(0, digits, 5) @ right
    matrix = (matrix * 10 ** (rng.uniform(-2, 2, 5) - rng.uniform(0, digits))).astype(dtype)
    shift = (rng.normal(size=5) * 10 ** rng.uniform(0, digits / 2) / abs(matrix).max(0)).astype(
        dtype
    )
    normals, target, active = rng.normal(size=(3, 5)), rng.normal(size=5), rng.random() < 0.6
    pull = active * np.array([rng.normal(), rng.uniform(0.3, 2), 0]) @ normals
    limits = ([0, 0, -3], [0, np.inf, np.inf]) if active else ([-np.inf, -5, -3], np.inf)
    args = tuple(a.astype(dtype) for a in (matrix, shift, target, pull, normals))
    problem = Problem(planted_objective, between(planted_rows, *limits), args=args)
    return problem, shift + np.linalg.solve(matrix.astype(float), target), matrix.astype(float)


WAYS = {name: (method, "auto") for name, method in METHODS.items() if "Directions" not in name} | {
    "sparse SQP": (jsqp.SQP(), "sparse"),
    "sparse InteriorPoint": (jsqp.InteriorPoint(), "sparse"),
    "low-rank SQP": (jsqp.SQP(jsqp.LBFGS()), "sparse"),
    "matrix-free": (jsqp.AugmentedLagrangian(optax.lbfgs()), "auto"),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "way", slow_but_for({way: way for way in WAYS}, "SQP", "sparse InteriorPoint")
)
def test_a_success_is_the_minimum_after_any_linear_change_and_certify_agrees(way, dtype):
    """The starts take turns: a far one, zeros, and an old solution farther along the valley."""
    (method, algebra), errors, verdicts = WAYS[way], [], set()
    for seed in range(9):
        rng = np.random.default_rng([seed, 34])
        problem, best, matrix = planted(rng, dtype)
        start = best + np.linalg.solve(matrix, rng.normal(size=5)) * 10 ** rng.uniform(0, 3)
        start = (start * (seed % 3 != 1)).astype(dtype)
        with jax.enable_x64(dtype == np.float64):
            if seed % 3 == 2:
                args = list(problem.args)
                args[2] = (args[2] + 0.3 * np.linalg.svd(matrix)[0][:, -1]).astype(dtype)
                start = solve(problem.replace(args=tuple(args)), start, execution="stepwise")
            found = solve(problem, start, method, None, 150, execution="stepwise", algebra=algebra)
            if found.success:
                errors.append(np.linalg.norm(matrix @ (np.asarray(found.x, float) - best)))
                verdicts.add(Verdict(int(certify(problem, found).verdict)))
    assert len(errors) >= (2 if way == "matrix-free" else 5)
    assert max(errors) < (0.1 if dtype == np.float32 else 1e-3)
    assert verdicts <= {Verdict.MINIMUM, Verdict.INCONCLUSIVE}


def in_scales(scale, form, x):
    """Return the form, the point and the criteria of a method that has these scales at x."""
    form = examining_view(form).with_bounds()
    origin = Origin.at(x, form.limits.lower, form.limits.upper)
    form = form.in_units(Units(np.float32(scale)))
    point = form.point_at(x / form.scale)
    return form, point, Criteria.at(form, point, form.number(1e-4), origin, form.number(1))


def passes_the_test(scale, form, x, multipliers):
    form, point, criteria = in_scales(scale, form, x)
    return Audited(check_kkt(form, point, multipliers, criteria, Means(True))[0].optimal, True)


@pytest.mark.parametrize("scale", [1, 2**10, 2**20])
@pytest.mark.parametrize("radius", [1, 0.995])
def test_an_inflated_scale_does_not_excuse_a_multiplier_on_a_slack_constraint(scale, radius):
    """The gradient is balanced at both radii, but the twist at 0.995 is 10% above its least."""
    rows = [eq(lambda x: x[1] - x[0] ** -20), le(lambda x: x[0], 1)]
    x, multipliers = np.float32([radius, radius**-20]), np.float32([1, -20 * radius**-21])
    problem = normalise(Problem(lambda x: x[1], rows), x)
    assert execute(passes_the_test, (1, scale), problem, x, x, multipliers) == (radius == 1)


@pytest.mark.parametrize("method", [jsqp.SQP(), jsqp.InteriorPoint()], ids=["SQP", "interior"])
def test_a_tiny_violation_counts_if_mending_it_would_wreck_another_constraint(method):
    """At the start the friction is only 1e-12 short, but the head must be 1e15 times the friction.
    So the least head is 1,000, and not the zero that the start seems to allow."""
    rows = [ge(lambda x: x[0], 1e-12), ge(lambda x: x[1] - 1e15 * x[0])]
    problem = Problem(lambda x: x[1], rows, bounds=(0, None))
    assert certify(problem, np.zeros(2)).verdict == Verdict.INFEASIBLE
    found = solve(problem, np.zeros(2), method)
    assert found.success and np.isclose(found.value, 1000)


def proves_a_conflict(scale, form, x):
    form, point, criteria = in_scales(scale, form, x)
    return Audited(conflict(form, point, np.float32([1]), criteria, np.True_).proven, True)


@pytest.mark.parametrize("scale", [1, 2**-20])
@pytest.mark.parametrize("heaviest", [np.inf, 0])
def test_a_shrunken_scale_does_not_prove_a_conflict(scale, heaviest):
    """The mass is 200 short. That is a conflict only if a bound keeps it from rising."""
    mass = ge(lambda x: x[0] - 3 * x[1] ** 2, 200)
    x = np.zeros(2, np.float32)
    problem = normalise(Problem(lambda x: x[0], mass, (None, np.float32([heaviest, np.inf]))), x)
    assert execute(proves_a_conflict, (scale, 1), problem, x, x) == (heaviest == 0)
