"""Derivatives of the solution against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from test_solve import cube_by_loop, cube_by_ode, cube_in_reverse_only

from jaxopt_sqp import Problem, between, certify, eq, ge, le, solve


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
def test_through_functions_with_one_mode(cube):
    close(
        jax.grad(lambda a: solve(Problem(lambda x: -x, le(lambda x: cube(a * x), 8)), 1.0).x)(0.5),
        -8,
        1e-5,
    )


def test_needs_second_derivatives():
    with pytest.raises(TypeError, match="cannot differentiate the objective twice"):
        jax.grad(lambda a: solve(Problem(lambda x: cube_in_reverse_only(x) - a * x), 1.0).x)(3.0)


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


def test_outside_jit_only_the_derivative_is_compiled_and_only_once(compilations):
    def nearest(radius):
        disk = le(lambda x: x @ x, radius**2)
        return solve(Problem(lambda x: ((x - 3) ** 2).sum(), disk), np.zeros(2)).x[0]

    np.testing.assert_allclose(jax.grad(nearest)(1.0), 0.5**0.5, rtol=1e-7)
    before = len(compilations)
    np.testing.assert_allclose(jax.grad(nearest)(2.0), 0.5**0.5, rtol=1e-7)
    assert len(compilations) == before
