"""Derivatives of the solution against closed forms."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from test_solve import cube_by_loop, cube_by_ode, cube_in_reverse_only

from jaxopt_sqp import Problem, between, certify, eq, ge, le, solve
from jaxopt_sqp.backend import runner
from jaxopt_sqp.backend.runner import PROGRAM


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def distance(x, target):
    return ((x - target) ** 2).sum()


@pytest.mark.parametrize(("copies", "mode"), [(1, jax.jacfwd), (2, jax.jacrev)])
def test_projection_onto_a_line(copies, mode):
    def project(target, start):
        return solve(
            Problem(distance, [eq(lambda x, _: x.sum(), 1)] * copies, args=(target,)), start
        ).x

    by_target, by_start = mode(project, (0, 1))(jnp.array([0.3, 2.0]), jnp.zeros(2))
    close(by_target, [[0.5, -0.5], [-0.5, 0.5]])
    assert not by_start.any()


@pytest.mark.slow
def test_largest_box_to_second_order():
    """Each side is √(S/6), and the multiplier is the derivative of the value."""

    def box(surface):
        area = le(lambda x: 2 * (x[0] * x[1] + x[1] * x[2] + x[0] * x[2]), surface)
        solution = solve(Problem(lambda x: -x[0] * x[1] * x[2], area, (0, None)), jnp.ones(3))
        return jnp.array([solution.x[0], solution.value, solution.multipliers])

    first, second = jax.jit(lambda s: (jax.jacrev(box)(s), jax.hessian(box)(s)))(24.0)
    close(first, [1 / 24, -1 / 2, -1 / 96])
    close(second, [-1 / 1152, -1 / 96, 1 / 4608], 1e-8)


def test_softmax_by_a_value_that_the_objective_closes_over():
    def first_share(b):
        problem = Problem(
            lambda x: -0.6 * x[0] - b * x[1] + 0.01 * (x * jnp.log(x)).sum(), eq(jnp.sum, 1), (0, 1)
        )
        return solve(problem, jnp.array([0.9, 0.1])).x[0]

    close(jax.grad(first_share)(0.6), -25)


def test_by_bounds_and_both_sides_of_a_range():
    def outputs(limits):
        problem = Problem(
            lambda x: distance(x, jnp.array([5.0, -5.0, 5.0])),
            between(lambda x: 2 * x[2], limits[2], limits[3]),
            (limits[0], limits[1]),
        )
        solution = solve(problem, jnp.zeros(3))
        return solution.x, solution.bound_multipliers, solution.value

    x, duals, value = jax.jacrev(outputs)(jnp.array([-1.0, 2.0, 0.0, 1.0]))
    close(x, [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0.5]])
    close(duals, [[0, 2, 0, 0], [2, 0, 0, 0], [0, 0, 0, 0]])
    close(value, [8, -6, 0, -4.5])


@pytest.mark.slow
def test_a_weakly_active_constraint_counts_as_inactive_and_is_flagged():
    def outputs(target):
        problem = Problem(distance, ge(lambda x, _: x, 0), args=(target,))
        solution = solve(problem, 1.0)
        return solution.x, certify(problem, solution).differentiable

    slopes, trusted = jax.jit(jax.vmap(jax.grad(outputs, has_aux=True)))(
        jnp.array([-1.0, 0.0, 1.0])
    )
    close(slopes, [0, 1, 1])
    assert trusted.tolist() == [True, False, True]


def test_a_solution_that_is_not_isolated_moves_as_little_as_it_can():
    close(
        jax.jacrev(lambda t: solve(Problem(lambda x: (x.sum() - t) ** 2), jnp.zeros(2)).x)(1.0),
        [0.5, 0.5],
    )


@pytest.mark.slow
def test_inside_a_scan_and_inside_another_objective():
    def nearest(target):
        return solve(Problem(distance, le(lambda x, _: x, 1), args=(target,)), 0.0).x

    close(
        jax.grad(lambda t: lax.scan(lambda x, _: (nearest(x / 2), None), t, length=3)[0])(1.0),
        1 / 8,
    )
    outer = solve(Problem(lambda t: (nearest(t) - 0.5) ** 2 + t**2), 0.9)
    assert outer.success and outer.evaluations.hessian > 0
    close(outer.x, 0.25)


@pytest.mark.parametrize("cube", [cube_by_loop, cube_by_ode])
@pytest.mark.slow
def test_through_functions_with_one_mode(cube):
    close(
        jax.grad(lambda a: solve(Problem(lambda x: -x, le(lambda x: cube(a * x), 8)), 1.0).x)(0.5),
        -8,
        1e-5,
    )


def once_differentiable(function):
    """With a gradient that comes from the host, which also checks that x is not negative."""

    def on_host(x):
        assert (np.asarray(x) >= 0).all()
        return x

    @jax.custom_vjp
    def wrapped(x, data):
        return function(x, data)

    def backward(given, weights):
        x = jax.pure_callback(on_host, given[0], given[0], vmap_method="sequential")
        return jax.vjp(function, x, given[1])[1](weights)

    wrapped.defvjp(lambda *given: (function(*given), given), backward)
    return wrapped


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 1e-2)])
@pytest.mark.parametrize("mode", [jax.jacrev, lambda f: jax.jit(jax.jacfwd(f))], ids=["rev", "jit"])
@pytest.mark.slow
def test_a_function_with_one_derivative_is_differenced_within_the_bounds(dtype, error, mode):
    def energy(x, pull):
        return (jnp.exp(x) - pull * x).sum() + x[0] * x[2]

    def reach(x, pull):
        return x @ x * pull[0]

    def best(wrap, pull):
        problem = Problem(wrap(energy), le(wrap(reach), 2.5), (0, None), args=(pull,))
        found = solve(problem, np.full(3, 0.5, dtype))
        return jnp.hstack([found.x, found.multipliers, found.value])

    pull = np.array([3, 4, 0.5], dtype)
    exact = jax.jacrev(partial(best, lambda f: f))(pull)
    assert not exact[2].any() and exact[3].any()
    close(mode(partial(best, once_differentiable))(pull), exact, error)


@pytest.mark.parametrize(("size", "algebra"), [(150, "sparse"), (9000, "auto")])
def test_many_variables_with_one_derivative_and_few_parameters(size, algebra):
    """The first takes differences by colour, and the second along conjugate gradients."""
    slopes = np.linspace(2, 3, size)

    def best(factor):
        def terms(x):
            return cube_in_reverse_only(x) - 3 * factor * slopes * x

        if algebra == "sparse":
            problem = Problem(jnp.sum, ge(lambda x: terms(x) + 2 * factor * slopes * x), (0.1, 9))
            return solve(problem, np.full(size, 3.0), algebra=algebra).x.sum()
        return solve(Problem(lambda x: terms(x).sum(), bounds=(0, 9)), np.ones(size)).x.sum()

    close(jax.grad(best)(1.0), np.sqrt(slopes).sum() / 2, 1e-5)


@pytest.mark.parametrize(("size", "offset", "shift"), [(110, 0, 1e-5), (1, 300, 1)])
def test_differences_suit_a_parameter_near_zero_and_a_large_offset(size, offset, shift):
    energy = once_differentiable(lambda x, a: (jnp.exp(x - offset) - (3 + a) * (x - offset)).sum())
    start = np.full(size, offset + 1, np.float32)
    slope = jax.grad(lambda a: solve(Problem(energy, bounds=(0, None), args=(a,)), start).x[0])
    np.testing.assert_allclose(slope(np.float32(shift)), 1 / (3 + shift), rtol=0.02)


@pytest.mark.slow
def test_outside_jit_with_a_random_key():
    def nearest(factor, key=jax.random.key(0)):  # noqa: B008
        def misfit(x, key):
            return (x - factor * jax.random.normal(key)) ** 2

        return solve(Problem(misfit, args=(key,)), 0.0).x

    close(jax.grad(nearest)(2.0), nearest(1.0))
    close(nearest(solve(Problem(lambda factor: (nearest(factor) - 1) ** 2), 0.0).x), 1)


@pytest.mark.slow
def test_smoothing_gives_the_derivative_of_the_barrier_solution():
    """Minimising c·x − μ·log(x) − μ·log(1 − x) has a closed form."""
    barrier = 0.1

    def vertex(cost, smoothing):
        return solve(
            Problem(lambda x: cost * x, le(lambda x: x, 1), (0, None)), 0.5, smoothing=smoothing
        ).x

    def centre(cost):
        return (cost + 2 * barrier - jnp.sqrt(cost**2 + 4 * barrier**2)) / (2 * cost)

    def orders(function):
        return jax.vmap(lambda c: (function(c), jax.grad(function)(c), jax.hessian(function)(c)))

    costs = jnp.array([2.0, 0.05, -1.0])
    x, *derivatives = jax.jit(orders(lambda cost: vertex(cost, barrier)))(costs)
    close(x, [0, 0, 1], 1e-12)
    close(derivatives, orders(centre)(costs)[1:])
    assert jax.grad(vertex)(2.0, None) == 0


def test_memory_does_not_grow_with_the_step_limit():
    def residual_size(max_steps):
        function = lambda t: solve(Problem(distance, args=(t,)), 0.0, max_steps=max_steps).x  # noqa: E731
        return sum(
            leaf.size
            for leaf in jax.tree.leaves(jax.eval_shape(lambda t: jax.vjp(function, t)[1], 1.0))
        )

    assert 0 < residual_size(10) == residual_size(10_000)


def nearest_in_disk(radius, **options):
    disk = le(lambda x: x @ x, radius**2)
    return solve(Problem(lambda x: ((x - 3) ** 2).sum(), disk), np.zeros(2), **options).x[0] ** 3


def forward(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


@pytest.mark.parametrize(
    ("derivative", "truth"),
    [
        (jax.grad, lambda r: 3 * r**2),
        (forward, lambda r: 3 * r**2),
        (jax.hessian, lambda r: 6 * r),
        (lambda f: jax.grad(jax.grad(forward(f))), lambda r: 6),
    ],
    ids=["grad", "jvp", "hessian", "third"],
)
def test_outside_jit_the_solver_is_not_compiled_and_the_rest_once(derivative, truth, compilations):
    close(derivative(nearest_in_disk)(1.0), truth(1.0) * 0.5**1.5)
    before = len(compilations)
    close(derivative(nearest_in_disk)(2.0), truth(2.0) * 0.5**1.5)
    assert len(compilations) == before and not any(PROGRAM in name for name in compilations)


@pytest.mark.slow
def test_a_pullback_from_outside_jit_can_be_compiled():
    pull = jax.vjp(nearest_in_disk, 1.0)[1]
    close(jax.jit(jax.vmap(pull))(jnp.array([1.0, 2]))[0], np.array([3, 6]) * 0.5**1.5)


def leader(**options):
    """The follower buys (10 − p) / 2 up to a limit of 3, so the best price is 6 and not 1."""

    def loss(price):
        follower = Problem(lambda q: q**2 - (10 - price) * q, bounds=(0, 3))
        return -(price - 2) * solve(follower, 1.0).x

    return solve(Problem(loss, bounds=(0, 9)), 1.0, **options)


@pytest.mark.slow
def test_a_solve_in_a_direct_calls_objective_runs_stepwise_until_it_has_paid(
    compilations, monkeypatch
):
    close(leader().x, 6)
    assert not any(PROGRAM in name for name in compilations)
    monkeypatch.setattr(runner, "TRIPS_WORTH_COMPILING", 0)
    close(leader().x, 6)
    assert any(PROGRAM in name for name in compilations)


@pytest.mark.compiled
@pytest.mark.slow
def test_a_derivative_that_is_zero_warns_outside_jit_and_names_the_cause():
    def limited(radius, steps=1):
        return nearest_in_disk(radius, max_steps=steps)

    with pytest.warns(RuntimeWarning, match="of a solve is zero, since it ended as MAX_STEPS"):
        assert jax.grad(limited)(1.0) == 0
    with pytest.warns(RuntimeWarning, match="of a solve is zero, since it ended on a kink"):
        jax.grad(lambda a: solve(Problem(lambda x: jnp.where(x > a, x - a, a - x)), 0.0).x)(1.0)
    with pytest.warns(RuntimeWarning, match="ended as MAX_STEPS"):
        solve(Problem(lambda radius: limited(radius) + (radius - 1) ** 2), 2.0)
    with pytest.warns(RuntimeWarning, match="of 2 of 3 solves is zero"):
        jax.vmap(jax.grad(limited))(jnp.ones(3), jnp.array([1, 1, 99]))
    with warnings.catch_warnings(action="error"):
        limited(1.0)
        assert solve(Problem(lambda x: (x - limited(1.0)) ** 2), 0.0).success
        assert jax.grad(limited)(1.0, 99) > 0
