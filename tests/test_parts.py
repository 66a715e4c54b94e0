"""Parts combine freely, and methods compose."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DISK, HS71, HS71_START, HS71_X, WORKED, Family
from test_contract import is_right

import jaxopt_sqp as jsqp
from jaxopt_sqp import SQP, Problem, Status, TrustRegionSQP, parts, solve
from jaxopt_sqp.parts.acceptance import Proposal, Trial, judge_merit

NAMES = ["parabola", "cut disk", "ellipsoid", "circle"]
FAMILY = Family({name: WORKED[name] for name in NAMES})
MODELS = [jsqp.Exact(), jsqp.BFGS(), jsqp.SR1(), jsqp.SR1Positive()]
RULES = [parts.L1Merit(), parts.MultiplierMerit(), parts.Filter(4)]
COMBINATIONS = [
    kind(model, rule)
    for kind, model, rule in itertools.product((SQP, TrustRegionSQP), MODELS, RULES)
]
COMBINATIONS += [TrustRegionSQP.henriksen_poulsen(model) for model in MODELS[1:]]
COMBINATIONS += [TrustRegionSQP(jsqp.Exact(), parts.CostRatio()), TrustRegionSQP(region="hessian")]


@pytest.mark.parametrize(
    "method",
    COMBINATIONS,
    ids=lambda m: "-".join(type(p).__name__ for p in (m, m.hessian, m.acceptance)),
)
def test_every_combination_solves(method):
    solutions = {name: solve(*FAMILY(name), method) for name in NAMES}
    assert {name: s for name, s in solutions.items() if not is_right(s, WORKED[name], 3e-6)} == {}


@pytest.mark.parametrize("model", MODELS[1:])
def test_updates_satisfy_the_secant_equation(model):
    step, change = jnp.array([1.0, 2.0]), jnp.array([3.0, 4.0])
    np.testing.assert_allclose(model.update(jnp.eye(2), step, change) @ step, change)


def test_updates_on_negative_curvature():
    lowest = [
        jnp.linalg.eigvalsh(
            model.update(jnp.eye(2), jnp.array([1.0, 0.0]), jnp.array([-0.5, 0.0]))
        )[0]
        for model in MODELS[1:]
    ]
    np.testing.assert_allclose(lowest, [0.2, -0.5, 0.5])


def test_sr1_skips_an_update_that_would_divide_by_nothing():
    np.testing.assert_array_equal(
        jsqp.SR1().update(jnp.eye(2), jnp.array([1.0, 0.0]), jnp.array([1 + 1e-9, 1.0])), np.eye(2)
    )


@pytest.mark.parametrize("slope", [-1.0, 1.0])
def test_rounding_excuses_a_tiny_step_only_if_it_points_downhill(slope):
    """A subproblem that is not convex can point uphill, and only a failed search replaces it."""
    none, one = jnp.zeros(0), jnp.ones(())
    proposal = Proposal(
        one, none, none, slope * one, 0 * one, none, one, none, 1e-7 * one, none, none > 0
    )
    judgement = judge_merit(1, none, proposal, Trial(1e-9 * one, one, none, none))
    assert judgement.accepted == (slope < 0)


def test_a_full_filter_still_forbids_all_that_it_forbade():
    rule, one, zero = parts.Filter(2), jnp.ones(1), jnp.zeros(())

    def at(value, violation):
        return Proposal(
            value + zero,
            violation * one,
            0 * one,
            zero + 1,
            zero,
            one,
            zero + 1,
            one,
            zero,
            0 * one,
            one > 0,
        )

    def trial(value, violation):
        return Trial(zero + 1, value + zero, one, violation * one)

    memory, points = rule.prepare(rule.init(one), at(0, 1)), [(1, 8), (2, 4), (3, 2), (4, 1)]
    for point in points:
        memory = rule.record(memory, at(*point), trial(0, 0))
    assert not any(
        rule.judge(memory, at(0, 100), trial(value + 0.1, violation + 0.1)).accepted
        for value, violation in points
    )
    assert rule.judge(memory, at(0, 100), trial(9, 0.5)).accepted


def test_the_box_limits_each_step_and_leaves_no_multipliers():
    problem = Problem(lambda x: ((x - 10) ** 2).sum(), bounds=(-50, 50))
    method = TrustRegionSQP(radius=parts.Radius(0.1))
    early = solve(problem, [0.0, 0.0], method, max_steps=1)
    np.testing.assert_allclose(early.x, [0.1, 0.1])
    assert not early.bound_multipliers.any() and not early.success


def test_a_collapsed_radius_is_stalled():
    @jax.custom_jvp
    def misleading(x):
        return x**2

    misleading.defjvp(lambda x, step: (x[0] ** 2, -2 * x[0] * step[0]))
    assert solve(Problem(misleading), 1.0, TrustRegionSQP()).status == Status.STALLED


def test_the_papers_first_step_only_learns():
    method = TrustRegionSQP.henriksen_poulsen()
    state, info = method.step(HS71, method.init(HS71, HS71_START))
    assert state.x.tolist() == HS71_START and state.steps == 1 and info.step_norm == 0


def test_chain_hands_over_the_point_and_multipliers():
    """Given both, the second method finds itself at a solution."""
    alone = solve(HS71, HS71_START, jsqp.QuadraticPenalty())
    chained = solve(HS71, HS71_START, jsqp.chain(jsqp.QuadraticPenalty(), SQP()))
    assert chained.success and chained.steps == alone.steps
    assert chained.evaluations.function == alone.evaluations.function + 1
    np.testing.assert_allclose(chained.x, HS71_X, rtol=1e-6)


@pytest.mark.slow
def test_fallback_runs_only_after_a_failure_under_jit_vmap_and_grad():
    method = jsqp.fallback(SQP(), TrustRegionSQP(jsqp.BFGS()), steps=2)

    def first_entry(target):
        solution = solve(DISK.replace(args=(target,)), jnp.zeros(2), method)
        return solution.x[0], solution

    slopes, solutions = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True)))(
        jnp.array([[0.1, 0.2], [3.0, 4.0]])
    )
    assert solutions.success.all() and solutions.steps[0] == 1 and solutions.steps[1] > 2
    assert solutions.evaluations.hessian.tolist() == [2, 2]
    np.testing.assert_allclose(slopes, [[1, 0], [0.128, -0.096]], atol=1e-7)
