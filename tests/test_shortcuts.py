"""Every idiom through every shortcut, against JAX's own values, Jacobians and Hessians."""

from functools import cache, partial
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from idioms import IDIOMS
from problems import quickly

from jaxopt_sqp.backend import mode
from jaxopt_sqp.backend.unstable import JAX_PRIMITIVES
from jaxopt_sqp.problem.smooth import Smooth
from jaxopt_sqp.traces.degree import degree_of
from jaxopt_sqp.traces.facts import has_effects
from jaxopt_sqp.traces.kernel.primitive import fuse
from jaxopt_sqp.traces.kernel.reuse import computed_once
from jaxopt_sqp.traces.keys import key_of
from jaxopt_sqp.traces.lanes.refill import in_lockstep
from jaxopt_sqp.traces.on_numpy import evaluate
from jaxopt_sqp.traces.opening import numbers_of, with_operands
from jaxopt_sqp.traces.patterns.dependence import pattern_of
from jaxopt_sqp.traces.patterns.sets import TooDense
from jaxopt_sqp.traces.rolling import MIN_GROUP, roll
from jaxopt_sqp.traces.table import TABLE, Shortcut, understands
from jaxopt_sqp.traces.tape.shortening import on_tapes
from jaxopt_sqp.traces.tape.stage import tape_of
from jaxopt_sqp.traces.walk import equations, interpret, is_numeric, trace

XS, PS = np.random.default_rng(0).uniform(0.5, 1.5, (2, MIN_GROUP, 6))
# Their second derivatives take long to compile.
FIRST_ORDER = "odeint", "diffrax"


class Case(NamedTuple):
    function: Any  # of p and x, with a flat result
    smooth: Smooth
    modes: list  # of the Jacobian, and then of the Hessian, as far as JAX has them
    weights: np.ndarray

    def derivatives(self, function, p, x):
        """The values, the Jacobian, and the Hessian of a weighted sum."""
        found = [function(p, x), *(first(function, 1)(p, x) for first in self.modes[:1])]
        for inner, outer in self.modes[1:]:
            found.append(outer(inner(lambda x: self.weights @ function(p, x)))(x))
        return found


@cache
def case_of(name):
    def function(p, x):
        return jnp.concatenate([jnp.ravel(a) for a in jax.tree.leaves(IDIOMS[name](x, p))])

    smooth = Smooth(name, trace(function, PS[0], XS[0])[0], (0,), False)
    modes = [jax.jacfwd] if smooth.forward else [jax.jacrev] * smooth.reverse
    if modes and name not in FIRST_ORDER and smooth.second_modes:
        modes.append(smooth.second_modes)
    return Case(function, smooth, modes, np.random.default_rng(1).normal(size=smooth.shape))


def at_each_point(function):
    return [np.stack(a) for a in zip(*map(function, PS, XS), strict=True)]


def close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11, equal_nan=False)


def through_the_kernel(case, truth):
    close(
        at_each_point(jax.jit(lambda *a: fuse(partial(case.derivatives, case.function, *a)))), truth
    )


def through_lanes(case, truth):
    def member(p, x):
        with mode.tracing("vectorised"):
            return case.derivatives(lambda p, x: case.smooth([p], x), p, x)

    closed = jax.make_jaxpr(partial(in_lockstep, member, [True, True]))(PS, XS)
    close(
        quickly(partial(jax.core.eval_jaxpr, computed_once(closed.jaxpr), closed.consts))(PS, XS),
        truth,
    )


def through_rolling(case, truth):
    def loop(ps, xs):
        return jnp.stack([case.smooth([ps[i]], xs[i]) for i in range(MIN_GROUP)])

    long = trace(loop, PS, XS)[0]
    if has_effects(long) or case.smooth.name in FIRST_ORDER:
        return  # the first is never rolled, and the second is one call
    short = roll(long)

    def shifted(_, change):
        return short((), PS, XS + change[None])

    def total(change):
        return (shifted(None, change) @ case.weights) @ shares

    shares = np.arange(1.0, MIN_GROUP + 1)
    found = quickly(
        lambda zero: [
            shifted(None, zero),
            *(first(shifted, 1)(None, zero) for first in case.modes[:1]),
            *(outer(inner(total))(zero) for inner, outer in case.modes[1:]),
        ]
    )(np.zeros(6))
    close(found, truth[:2] + [np.tensordot(shares, a, 1) for a in truth[2:]])


def on_its_own_tapes(case):
    """With a tape for whatever one can hold, however short."""
    traced = case.smooth.traced
    return traced if has_effects(traced) else on_tapes(traced, least=0)


def through_tapes(case, truth):
    if case.smooth.name in FIRST_ORDER:
        return
    short = on_its_own_tapes(case)
    close(at_each_point(quickly(partial(case.derivatives, partial(short, ())))), truth)
    taped = case._replace(smooth=Smooth(case.smooth.name, short, (0,), False, may_shorten=False))
    through_patterns(taped, truth)


def through_the_tape_of_a_stage(case, truth):
    if (tape := tape_of(case.smooth.traced)) is None:
        return

    def run(ps, xs):
        given = jnp.concatenate([xs, jax.vmap(lambda p: tape.parameters((), [p]))(ps)], axis=1)
        weighted = jnp.concatenate([given, jnp.tile(case.weights, (len(xs), 1))], axis=1)
        return [tape.program(k)(weighted if k == 2 else given) for k in range(len(truth))]

    # It computes one triangle of the Hessian, and a custom rule need not give a symmetric one.
    found = quickly(run)(PS, XS)
    close([*found[:2], *map(np.tril, found[2:])], [*truth[:2], *map(np.tril, truth[2:])])


def linear_maps(case):
    smooth, weights = case.smooth, case.weights
    if case.modes and smooth.pushes:
        yield 1, lambda a: a, trace(smooth.push, [PS[0]], XS[0], XS[0])[0]
    if case.modes and smooth.reverse:
        yield 1, np.transpose, trace(smooth.pull, [PS[0]], XS[0], weights)[0]
    if case.modes[1:]:
        yield 2, lambda a: a | a.T, trace(smooth.curve, [PS[0]], XS[0], weights, XS[0])[0]


def through_patterns(case, truth):
    """With p unknown, and with p known, which lets more be worked out."""
    for order, turned, linear in linear_maps(case):
        for known, seen in ([], truth[order]), ([PS[0]], truth[order][:1]):
            try:
                pattern = turned(pattern_of(linear, known, 10**6).toarray())
            except TooDense:
                assert case.smooth.name == "refs"
            else:
                assert (pattern | (abs(seen).max(axis=0) < 1e-13)).all()


def through_numpy(case, truth):
    traced = case.smooth.traced
    if case.smooth.is_plain or not case.smooth.may_be_watched:
        found = interpret(traced.jaxpr, [*traced.constants, PS[0], XS[0]], evaluate)
        close(found, [truth[0][0]])


def through_degrees(case, truth):
    """One more difference than its degree makes a polynomial vanish."""
    if (degree := degree_of(case.smooth.traced)) < np.inf:
        function, count = quickly(case.function), int(degree) + 1
        terms = (
            comb(count, k) * (-1) ** k * function(PS[0], XS[0] + k * XS[1])
            for k in range(count + 1)
        )
        np.testing.assert_allclose(sum(terms), 0, atol=1e-5)


def through_the_cache(case, truth):
    """With every number as an operand."""
    traced = case.smooth.traced
    numbers = numbers_of(traced)
    moving = [i for i, number in enumerate(numbers) if is_numeric(jax.typeof(number))]
    operands = [np.asarray(numbers[i]) for i in moving]
    places = {number: (place, None) for place, number in enumerate(moving)}
    opened = with_operands(traced, numbers, places, list(map(jax.typeof, operands)))
    close(at_each_point(quickly(lambda p, x: [opened((), operands, p, x)])), truth[:1])
    # As in a solve, a key is taken before anything differentiates the trace.
    first, second = (trace(lambda p, x: case.function(p, x), PS[0], XS[0])[0] for _ in range(2))
    assert (key_of(first) == key_of(second)) == (case.smooth.name not in MADE_ANEW)


# These hold an object that is made for each trace, so no two traces have one key. For diffrax that
# is a rule with symbolic zeros.
MADE_ANEW = "kernel", "alternative", "sparse solve", "diffrax"
WAYS = [function for name, function in list(globals().items()) if name.startswith("through_")]
# They read the parameters that differ most between versions of JAX.
ON_THE_NEWEST_JAX = "moves scatters gathers scans long_scans branches custom_jvp refs".split()  # noqa: SIM905


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.compiled] * (n in ON_THE_NEWEST_JAX)) for n in IDIOMS],
)
@pytest.mark.slow
def test_no_shortcut_changes_a_meaning(name):
    case = case_of(name)
    truth = at_each_point(quickly(partial(case.derivatives, case.function)))
    for way in WAYS:
        way(case, truth)


def on_a_mesh():
    with jax.set_mesh(jax.make_mesh((2,), ("batch",))):
        linear = trace(lambda x: jax.sharding.reshard(jnp.diff(x), jax.P()), XS[0])[0]
        return linear, pattern_of(linear, [], 100).toarray()


def test_a_pattern_on_a_mesh():
    assert (on_a_mesh()[1] == np.eye(5, 6) + np.eye(5, 6, 1)).all()


def reached(name):
    """Each shortcut, with a trace that the test above gives it."""
    case = case_of(name)
    traced, whole = (
        case.smooth.traced,
        trace(partial(case.derivatives, case.function), PS[0], XS[0]),
    )
    yield from (
        (shortcut, whole[0]) for shortcut in (Shortcut.KERNEL, Shortcut.LOOP, Shortcut.LANES)
    )
    yield from ((Shortcut.PATTERN, linear) for *_, linear in linear_maps(case))
    yield from (
        (shortcut, on_its_own_tapes(case)) for shortcut in (Shortcut.PATTERN, Shortcut.LOOP)
    )
    yield from [(Shortcut.TAPE, traced)] * (on_its_own_tapes(case) is not traced)
    yield from [(Shortcut.ROLLING, traced)] * (not has_effects(traced) and name not in FIRST_ORDER)
    yield from [(Shortcut.NUMPY, traced)] * (case.smooth.is_plain or not case.smooth.may_be_watched)
    yield from [(Shortcut.DEGREE, traced)] * (degree_of(traced) < np.inf)
    yield from [(Shortcut.TAPE, traced)] * (tape_of(traced) is not None)


@pytest.mark.slow
def test_the_idioms_reach_all_of_the_table():
    traces = [pair for name in IDIOMS if name not in FIRST_ORDER for pair in reached(name)]
    found = {
        (equation.primitive.name, shortcut.name)
        for shortcut, traced in [*traces, (Shortcut.PATTERN, on_a_mesh()[0])]
        for equation in equations(traced.jaxpr)
        if understands(shortcut, equation)
    }
    listed = {(name, a.name) for name, row in TABLE.items() for a in Shortcut if a & row.flags}
    newer = {"log2", "one_minus_square"} - set(JAX_PRIMITIVES)  # than this JAX
    missed = sorted(pair for pair in listed - found if pair[0] not in newer)
    assert not missed, " ".join(map(str, missed))
