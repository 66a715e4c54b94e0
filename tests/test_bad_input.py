"""Misuse raises at once and names its cause; values that only `jit` sees give a status."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DISK, square

import jaxopt_sqp as jsqp
from jaxopt_sqp import Problem, Status, between, eq, ge, le, parts, solve

PLAIN, START = Problem(square), [1.0, 2.0]
ERRORS = {
    "must return a scalar, but returned shape": lambda: solve(Problem(lambda x: x), START),
    "returned None": lambda: solve(Problem(lambda x: None), START),
    "returned a comparison": lambda: solve(Problem(square, eq(lambda x: x[0] > 1)), START),
    "returned a complex": lambda: solve(Problem(lambda x: x[0] * 1j), START),
    r"lower bound has shape \(3,\), but must fit \(2,\)": lambda: solve(
        Problem(square, bounds=([0, 0, 0], 1)), START
    ),
    "upper bound has structure": lambda: solve(Problem(square, bounds=(0, {"b": 1})), {"a": START}),
    "lower bound is above the upper one at entry 1": lambda: Problem(square, bounds=([0, 2], 1)),
    "lower bound holds a NaN": lambda: Problem(square, bounds=(np.nan, 1)),
    "not a pair for each variable": lambda: Problem(square, bounds=[(0, 1), (0, 1)]),
    "limit of `between` is above": lambda: between(square, 2, 1),
    "which no value can meet": lambda: ge(square, np.inf),
    "right-hand side of constraint `disk` has shape": lambda: solve(
        Problem(square, {"disk": le(square, [1, 2])}), START
    ),
    r"`constraints\[1\]` is a bare function. Wrap it in `eq`, `le` or `ge`": lambda: Problem(
        square, [eq(square), square]
    ),
    "SciPy's forms": lambda: Problem(square, [{"type": "eq", "fun": square}]),
    "The objective uses NumPy": lambda: solve(Problem(lambda x: np.sin(x).sum()), START),
    "cannot give a shape or an axis": lambda: solve(Problem(jnp.sum, args=2.0), START),
    "Constraint `c` uses NumPy": lambda: solve(
        Problem(square, {"c": eq(lambda x: math.exp(x[0]))}), START
    ),
    "branches on the value": lambda: solve(Problem(lambda x: x[0] if x[0] > 0 else x[1]), START),
    "start is empty": lambda: solve(PLAIN, []),
    "start is complex": lambda: solve(PLAIN, [1j, 0]),
    "start is not finite": lambda: solve(PLAIN, [np.nan, 0]),
    "start must hold numbers": lambda: solve(PLAIN, "1, 2"),
    "Expected a Problem": lambda: solve(square, START),
    r"write SQP\(\)": lambda: solve(PLAIN, START, jsqp.SQP),
    "`tol` must be above 0": lambda: solve(PLAIN, START, tol=0),
    "`max_steps` must be a whole number": lambda: solve(PLAIN, START, max_steps=-1),
    "`smoothing` must be positive": lambda: solve(PLAIN, START, smoothing=0),
    "`execution` must be one of": lambda: solve(PLAIN, START, execution="fast"),
    "100,000 variables .*LBFGS": lambda: solve(
        Problem(lambda x: x.sum() ** 2), np.zeros(100_000), jsqp.InteriorPoint()
    ),
    "Jacobian is too dense .* AugmentedLagrangian": lambda: solve(
        Problem(jnp.sum, jsqp.le(lambda x: x * x.sum())), np.zeros(100_000)
    ),
    "`memory` must be a whole number": lambda: jsqp.LBFGS(0),
    "`callback` must be a function": lambda: solve(PLAIN, START, callback=1),
    "`callback` needs a stepwise solve": lambda: jax.jit(
        lambda: solve(PLAIN, START, callback=id)
    )(),
    "too large for dense linear algebra": lambda: solve(
        Problem(jnp.sum), np.zeros(100_000), jsqp.GRG()
    ),
    "`hessian` must be a model": lambda: jsqp.SQP(hessian="bfgs"),
    "must define `update`": lambda: jsqp.SQP(hessian=jsqp.HessianModel()),
    "needs second derivatives": lambda: solve(
        Problem(jsqp.black_box(square)), START, jsqp.SQP(jsqp.Exact())
    ),
    "relies on a trust region": lambda: jsqp.SQP(acceptance=parts.CostRatio()),
    "trains a quasi-Newton model": lambda: jsqp.TrustRegionSQP(jsqp.Exact(), exploring=True),
    r"`circle` is not plainly linear. Use GRG\(\)": lambda: solve(
        Problem(square, {"circle": eq(square, 1)}), START, jsqp.FeasibleDirections()
    ),
    "takes no `hessian`": lambda: jsqp.GradientProjection(jsqp.BFGS(), target=0.1),
    "or an Optax optimiser": lambda: jsqp.Barrier(inner="lbfgs"),
    "Only methods": lambda: jsqp.chain(jsqp.SQP(), None),
    "either `starts`, or both": lambda: jsqp.multistart(PLAIN, count=3),
    "Give a typical x as `centre`": lambda: jsqp.multistart(PLAIN, key=jax.random.key(0), count=3),
    "first axes have one length": lambda: jsqp.map_batch(square, (np.ones(2), np.ones(3))),
    "cannot be differentiated": lambda: jax.grad(
        lambda x: jsqp.SQP().step(PLAIN, jsqp.SQP().init(PLAIN, x))[0].value
    )(jnp.ones(2)),
}


@pytest.mark.parametrize("message", ERRORS)
def test_raises_with_the_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()


def test_traced_values_give_a_status():
    @jax.jit
    def run(start, lower, target):
        return solve(
            DISK.replace(bounds=(lower, 1.0), args=(jnp.full(2, target),)), jnp.full(2, start)
        )

    cases = {
        (0.0, 0.0, 1.0): Status.SOLVED,
        (0.0, 2.0, 1.0): Status.INVALID_INPUT,
        (0.0, np.nan, 1.0): Status.INVALID_INPUT,
        (np.inf, 0.0, 1.0): Status.INVALID_INPUT,
        (0.0, 0.0, np.nan): Status.NON_FINITE,
    }
    assert {case: run(*case).status for case in cases} == cases
    assert np.isfinite(run(0.0, np.nan, 1.0).x).all()
