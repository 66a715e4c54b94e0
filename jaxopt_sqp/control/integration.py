"""Turn continuous-time dynamics into a step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import ROUNDINGS, PyTree
from jaxopt_sqp.problem.inputs import as_arrays, checked_result, ravel, unravel

# Radau IIA with two stages. The second ends the step.
RADAU = np.array([[5, -1], [9, 3]]) / 12
MAX_IMPLICIT_STEPS, MAX_HALVINGS = 50, 20

Rates = Callable[[Array], Array]


def discretise(
    rates: Callable[..., PyTree], duration: Any, *, substeps: int = 1, implicit: bool = False
) -> Callable[..., PyTree]:
    """The `dynamics` of a `ControlProblem`, with the input held constant over each stage.

    Args:
        rates: `rates(state, input, *args)` gives the state's derivative by time.
        duration: of a stage: a number, or a function with the arguments of `rates`, as for a free
            final time.
        substeps: how many equal steps of the integrator make a stage.
        implicit: False is the classical Runge-Kutta method, of order 4. True is Radau IIA, of
            order 3, which is stable however stiff the model. If its Newton iteration fails, the
            result is not finite, and the solver tries a shorter step.
    """
    if not callable(rates):
        raise TypeError(f"`rates` must be a function, but is a {type(rates).__name__}.")
    if not isinstance(substeps, int | np.integer) or substeps < 1:
        raise ValueError(f"`substeps` must be a whole number from 1, but is {substeps!r}.")

    def dynamics(state: PyTree, input: PyTree, *args: object) -> PyTree:
        state = as_arrays(state)
        dtype = jnp.result_type(*jax.tree.leaves(state), float)
        time = duration(state, input, *args) if callable(duration) else duration
        step = checked_result(time, "`duration`", scalar=True).astype(dtype) / substeps

        def flat_rates(x: Array) -> Array:
            result = checked_result(rates(unravel(x, state), input, *args), "`rates`", scalar=False)
            found, wanted = (jax.tree.map(np.shape, tree) for tree in (result, state))
            if found != wanted:
                raise ValueError(f"`rates` must return the state's shape {wanted}, not {found}.")
            return ravel(result, dtype)

        advance = partial(_radau if implicit else _runge_kutta, flat_rates, step)
        x = ravel(state, dtype)
        x = advance(x) if substeps == 1 else lax.fori_loop(0, substeps, lambda _, x: advance(x), x)
        return unravel(x, state)

    return dynamics


def _runge_kutta(rates: Rates, step: Array, x: Array) -> Array:
    first = rates(x)
    second = rates(x + step / 2 * first)
    third = rates(x + step / 2 * second)
    return x + step / 6 * (first + 2 * (second + third) + rates(x + step * third))


def _radau(rates: Rates, step: Array, x: Array) -> Array:
    """Derivatives come from the implicit equations, and not from Newton's iteration."""

    def residual(points: Array) -> Array:
        points = points.reshape(2, -1)
        return (points - x[None] - step * (RADAU.astype(x.dtype) @ jax.vmap(rates)(points))).ravel()

    def linear(product: Rates, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(product)(right), right)

    return lax.custom_root(residual, jnp.tile(x, 2), _newton, linear)[len(x) :]


def _newton(residual: Rates, guess: Array) -> Array:
    """Each entry must settle on its own scale, or on that of the terms whose rounding reaches it.

    Squares stand for magnitudes, since `abs` would mark the dynamics as having a kink.
    """
    eps = np.finfo(guess.dtype).eps
    noise = (ROUNDINGS * eps) ** 2

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, steps = carry[0], carry[3]
        jacobian = jax.jacfwd(residual)(x)
        inverse = jnp.linalg.inv(jacobian)
        change = inverse @ residual(x)
        allowed = eps**1.5 * x**2 + noise * (inverse**2 @ (jacobian**2 @ x**2 + guess**2))
        settled = (change**2 <= allowed).all()

        def overshoots(share: Array) -> Array:
            left = inverse @ residual(x - share * change)
            return ~settled & ~(left @ left < change @ change) & (share > 2.0**-MAX_HALVINGS)

        share = lax.while_loop(overshoots, lambda share: share / 2, jnp.ones((), x.dtype))
        # An entry near zero may be lost among constants, whose size no derivative shows.
        return x - share * change, settled, (change**2 <= allowed + noise).all(), steps + 1

    start = guess, jnp.asarray(False), jnp.asarray(False), jnp.int32(0)
    x, _, good, _ = lax.while_loop(lambda c: ~c[1] & (c[3] < MAX_IMPLICIT_STEPS), iterate, start)
    return x / good.astype(x.dtype)
