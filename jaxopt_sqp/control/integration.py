"""Integrators that turn a differential equation into the dynamics of one time step (a stage)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_sqp.backend.arrays import ROUNDINGS, PyTree
from jaxopt_sqp.problem.inputs import as_arrays, checked_result, ravel, unravel

# The Butcher matrix of the two-point Radau IIA method. Its second point is the end of the step.
RADAU = np.array([[5, -1], [9, 3]]) / 12
# An implicit step takes at most this many Newton iterations.
MAX_IMPLICIT_STEPS = 50
# A Newton correction that overshoots is halved at most this many times.
MAX_HALVINGS = 20

Rates = Callable[[Array], Array]


def discretise(
    rates: Callable[..., PyTree], duration: Any, *, substeps: int = 1, implicit: bool = False
) -> Callable[..., PyTree]:
    """Turn a differential equation into the `dynamics` of a `ControlProblem`.

    The result integrates d(state)/dt = `rates(state, input, *args)` over one stage, with the input
    held constant.

    Args:
        rates: A function `rates(state, input, *args)` that returns the time derivative of the
            state, in the structure and shapes of the state.
        duration: The length of a stage in time. It is a number, or a function with the arguments of
            `rates`, as is needed for a free final time.
        substeps: The number of equal steps of the integrator in each stage. More are more accurate.
        implicit: False selects the classical Runge-Kutta method, of order 4. True selects Radau
            IIA, of order 3, which is stable however stiff the model is. If its Newton iteration
            fails, the next state is not finite, and the solver tries a shorter step.

    Returns:
        A function `dynamics(state, input, *args)` that returns the next state. It raises a
        `ValueError` if `rates` returns other shapes than the state has, or if the duration is not a
        scalar.

    Raises:
        TypeError: If `rates` is not a function.
        ValueError: If `substeps` is not an integer of at least 1.

    References:
        Hairer and Wanner, "Solving Ordinary Differential Equations II", Springer, 1996.

    Examples:
        From rest, an acceleration of 2 for 3 seconds gives a position of 9 and a speed of 6.

        >>> import jax.numpy as jnp
        >>> from jaxopt_sqp.control import discretise
        >>> dynamics = discretise(lambda state, input: jnp.array([state[1], input]), 3.0)
        >>> print(dynamics(jnp.zeros(2), 2.0).round(2))
        [9. 6.]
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
    """Return the state after one step of the classical Runge-Kutta method, of order 4."""
    first = rates(x)
    second = rates(x + step / 2 * first)
    third = rates(x + step / 2 * second)
    return x + step / 6 * (first + 2 * (second + third) + rates(x + step * third))


def _radau(rates: Rates, step: Array, x: Array) -> Array:
    """Return the state after one step of the implicit Radau IIA method, of order 3.

    `lax.custom_root` takes the derivatives from the implicit equations, so Newton's iteration is
    never differentiated.
    """

    def residual(points: Array) -> Array:
        points = points.reshape(2, -1)
        return (points - x[None] - step * (RADAU.astype(x.dtype) @ jax.vmap(rates)(points))).ravel()

    def linear(product: Rates, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(product)(right), right)

    return lax.custom_root(residual, jnp.tile(x, 2), _newton, linear)[len(x) :]


def _newton(residual: Rates, guess: Array) -> Array:
    """Find a root of `residual` by a damped Newton iteration. On failure the result is not finite.

    The iteration has converged when the correction of every entry is small relative to that entry
    (about eps^0.75 of it), or is within the rounding error that the terms of the residual pass on
    to that entry.

    The tests compare squares and not magnitudes, since a call of `abs` would make the solver treat
    the dynamics as having a kink.
    """
    eps = np.finfo(guess.dtype).eps
    noise = (ROUNDINGS * eps) ** 2

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Advance (x, whether converged, whether acceptable, number of steps) by one step."""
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
        # An entry near zero may be swamped by the rounding of constant terms, whose size the
        # Jacobian does not show. So if the iterations run out, a small absolute error is accepted.
        return x - share * change, settled, (change**2 <= allowed + noise).all(), steps + 1

    start = guess, jnp.asarray(False), jnp.asarray(False), jnp.int32(0)
    x, _, good, _ = lax.while_loop(lambda c: ~c[1] & (c[3] < MAX_IMPLICIT_STEPS), iterate, start)
    return x / good.astype(x.dtype)
